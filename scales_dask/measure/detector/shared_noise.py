"""The noise that pixels share, measured in the residuals of unlit reads. Variances are in DN² for one read."""

from typing import Any

import numpy as np
from scipy import fft

from ...core import robust
from ...detector.odd_even import signs
from ...detector.reference import ReadOffsets
from ...detector.stripes import octaves
from ...instrument.geometry import BORDER, CHANNELS

# The shares of a pixel's variance from which each pattern is worth removing. The side columns' own noise leaves
# about a twentieth in the rows of any detector.
ROWS, COLUMNS, CHANNEL_OFFSETS, ODD_EVEN = 0.08, 0.008, 0.015, 0.008


def row_patterns(residuals: np.ndarray, noise: float) -> np.ndarray:
    """For each channel's rows (pattern, read, y, channel): the mean, the odd/even part, and a part of pure noise."""
    width = residuals.shape[2]
    lit = (np.arange(width) >= BORDER) & (np.arange(width) < width - BORDER)
    patterns = np.array([np.ones(width), signs(width), signs(width)[np.arange(width) // 2]], np.float32) * lit
    patterns = patterns.reshape(3, CHANNELS, -1)
    patterns[1:] -= patterns[1:].mean(axis=2, keepdims=True)
    patterns /= np.abs(patterns).sum(axis=2, keepdims=True)
    values = residuals.clip(-6 * noise, 6 * noise).reshape(-1, CHANNELS, width // CHANNELS)
    sums = np.array([values[:, channel] @ patterns[:, channel].T for channel in range(CHANNELS)])
    return sums.T.reshape(3, *residuals.shape[:2], CHANNELS)


def numbers(
    rows: np.ndarray, sample: np.ndarray, offsets: list[ReadOffsets], freedom: int, noise: float
) -> dict[str, Any]:
    """The noise part's attrs, from the frame's `row_patterns` and the residuals (read, y, x) of some rows."""
    rows[:, :, :BORDER] = rows[:, :, -BORDER:] = 0
    height = rows.shape[2]
    _, alternation, white = np.square(rows[:, :, BORDER:-BORDER]).sum(axis=1).mean(axis=(1, 2), dtype=float) / freedom
    power = np.square(fft.dct(rows[0], axis=1, norm="ortho")).sum(axis=0).mean(axis=1) / freedom - white
    spectrum = np.maximum(np.bincount(octaves(height), power) / np.bincount(octaves(height)), 0)
    halves = [half.mean(axis=1) for half in np.array_split(sample.clip(-6 * noise, 6 * noise), 2, axis=1)]
    first, second = (half[:, 2:] - half[:, :-2] for half in halves)  # which leaves out the rows and the channels
    columns = max(float(np.mean(first * second) * len(sample) / freedom / 2), 0)
    variances = np.array([power[1:].sum() / height, columns, spectrum[0] / height])
    found: dict[str, Any] = {"hum": robust.median(np.array([each.pickup for each in offsets]))}
    if (variances > np.array([ROWS, COLUMNS, CHANNEL_OFFSETS]) * noise**2).any():
        found |= {"stripe_size": np.sqrt(variances.sum()), "stripe_rows": spectrum, "stripe_columns": columns}
    left = (alternation - white) * (alternation - white > ODD_EVEN * noise**2 + white / 4)
    removed = robust.median(np.array([each.odd_even for each in offsets]))
    found |= {"oddeven": np.sqrt(left + removed**2), "oddeven_variance": left}
    return found


def drifts(offsets: list[ReadOffsets]) -> dict[str, float]:
    """The rms in DN of what the reference pixels take off the channels and off the rows, which a window may keep."""
    longer = [each for each in offsets if len(each.rows) > 1]
    channels = [np.nanmean(np.diff(each.channels, axis=0) ** 2) / 2 for each in longer]
    rows = [np.nanmean(np.diff(each.rows, axis=0) ** 2) / 2 for each in longer]
    return {"channel_drift": float(np.sqrt(np.mean(channels))), "flicker": float(np.sqrt(np.mean(rows)))}
