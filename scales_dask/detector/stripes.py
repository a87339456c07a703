"""The stripes of an image with no gaps in its light: offsets of each channel's rows, of columns and of channels.

The steps between neighbouring rows, averaged where the scene is plain, add up to a profile of stripes and scene.
The calibration knows the stripes' power at each frequency, and only that share of the profile's is taken. So what
is removed is never stronger than the stripes, and least where a star's halo or a nebula has the power.

With S the stripes' power and P the profile's own, that share is S / max(P, S). The channels' offsets come from the
steps at their edges. The variance falls by what is removed, to no less than a quarter.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, ndimage

from ..core import flags, robust
from ..instrument.geometry import BORDER, CHANNELS
from .lanes import Slope

SEGMENT = 8  # pixels along a stripe that are averaged first
SMOOTHING = 15  # frequencies over which the profile's power is averaged
EDGE = 24  # columns on each side of a channel's edge that tell its step


class ImageStripes(NamedTuple):
    """What is to be subtracted, and the variance that leaves with it."""

    rows: np.ndarray  # (y, channel)
    columns: np.ndarray  # (x,)
    variance: float


def octaves(size: int) -> np.ndarray:
    """For each frequency of a cosine transform, its band: 0 for the mean, then one for each octave."""
    return np.frexp(np.arange(size))[1]


def measure(tiles: list[Slope], noise: Mapping[str, Any], weight: float) -> ImageStripes:
    """From the tiles of a whole frame. The stripes have `weight` times the variance of those in the `noise` part."""
    rate, variance, dq = (np.concatenate(images) for images in zip(*tiles, strict=True))
    rate[dq & flags.DO_NOT_USE > 0] = np.nan
    # In a calibration of an earlier release, a term that was measured as zero is absent.
    (height, width), power = (
        rate.shape,
        weight * np.array(noise.get("stripe_rows") or np.zeros(octaves(len(rate))[-1] + 1)),
    )
    rows, removed = np.zeros((height, CHANNELS), np.float32), 0.0
    spectrum = np.where(np.arange(height) > 0, power[octaves(height)], 0)
    for channel, images in enumerate(zip(*(np.split(i, CHANNELS, axis=1) for i in (rate, variance)), strict=True)):
        rows[:, channel], share = _filtered(_profile(*images), spectrum)
        removed += share / CHANNELS
    profile, white = _profile(rate.T, variance.T), weight * noise.get("stripe_columns", 0)
    channels, share = _channels(profile, power[0] / height)
    columns, more = _filtered(profile - channels, np.where(np.arange(width) > 0, white, 0))
    return ImageStripes(rows, (channels + columns).astype(np.float32), removed + share + more)


def subtracted(slope: Slope, stripes: ImageStripes, rows: slice) -> Slope:
    """These rows of the slope, less their stripes."""
    rate, variance, dq = slope
    offsets = stripes.rows[rows].repeat(rate.shape[1] // CHANNELS, axis=1) + stripes.columns
    return rate - offsets, np.maximum(variance - np.float32(stripes.variance), variance / 4), dq


def _profile(rate: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The level of each row, from its steps to the next where the scene is plain."""
    whole = rate.shape[1] // SEGMENT * SEGMENT
    steps, errors = np.diff(rate[:, :whole], axis=0), variance[1:, :whole] + variance[:-1, :whole]
    weights = np.where(np.isfinite(steps + errors), 1 / errors, 0)
    steps = np.where(weights > 0, steps * weights, 0)
    total, information = (sum(image[:, k::SEGMENT] for k in range(SEGMENT)) for image in (steps, weights))
    with np.errstate(invalid="ignore", divide="ignore"):
        step = np.divide(total, information)
        misfit = np.nan_to_num((step - robust.median(step, axis=1)[:, None]) ** 2 * information)
        weight = information / (1 + 4 * np.maximum(ndimage.uniform_filter1d(misfit, 7, axis=0) - 2.5, 0))
        mean = np.nansum(weight * step, axis=1, dtype=np.float64) / weight.sum(axis=1)
    return np.r_[0, np.nan_to_num(mean).cumsum()]


def _filtered(profile: np.ndarray, spectrum: np.ndarray) -> tuple[np.ndarray, float]:
    """The stripes in the profile by a Wiener filter, and their expected variance."""
    waves = fft.dct(profile - profile.mean(), norm="ortho")
    gain = spectrum / np.maximum(np.maximum(ndimage.uniform_filter1d(waves**2, SMOOTHING), spectrum), 1e-30)
    return fft.idct(waves * gain, norm="ortho"), float(np.mean(gain * spectrum))


def _channels(profile: np.ndarray, prior: float) -> tuple[np.ndarray, float]:
    """The channels' offsets (x,), from the profile's steps at their edges, and their expected variance."""
    span = profile.size // CHANNELS
    x = np.arange(-(reach := min(EDGE, span - BORDER)), reach) + 0.5
    design = np.c_[x > 0, np.vander(x / reach, 4)]
    around = np.transpose([profile[edge - reach : edge + reach] for edge in range(span, profile.size, span)])
    fit = np.linalg.pinv(design) @ around
    error = np.mean((around - design @ fit) ** 2, axis=0) * np.linalg.pinv(design.T @ design)[0, 0]
    steps = np.diff(np.eye(CHANNELS), axis=0)
    gain = prior * steps.T @ np.linalg.pinv(prior * steps @ steps.T + np.diag(error))
    return (gain @ fit[0]).repeat(span), float(prior * np.trace(gain @ steps) / CHANNELS)
