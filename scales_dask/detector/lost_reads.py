"""Reads that are not what the detector saw: filled in, repeated, reset or out of order.

The frame's edges show which rows and channels of a read hold no fresh noise. A few rows across the frame, the probe,
show which reads break the steady rise.

- A filler or a copy of the read before costs those rows, or that channel, of that read.
- A single pixel at 0 is left out if the frame has a pedestal, and the pixel's other reads are not 0.
- A reset in the ramp, or a read that is missing, doubled or out of order, makes the probe's step odd. That read is left
  out. So is a first read that is the reset frame or an older one, whose step is under HALVED or over DOUBLED.
- A channel that gathers nothing is left out if its neighbours are lit up to its edges.

The file fails if all its reads are the same, if its counts fall, or if no two reads in a row are good.
"""

from typing import NamedTuple

import numpy as np

from ..core import robust
from ..core.errors import InputError, Notice, warn
from ..instrument.geometry import BORDER, CHANNELS

PROBE_ROWS, PROBE_COLUMNS = 8, 256
BLANKS = (0, 32767, 32768)  # zeros, and bytes of all ones or all zeros in a FITS file of unsigned numbers
ALL_ONES = (4095, 65535)
FEWEST_PROBED = 200  # pixels; in fewer, cosmic rays could pass for a fault of the whole read
LIT_PIXELS = 20  # the fewest that can speak for the frame
LIT = 4  # read noises that a pixel gathers in each read, to count as lit
PLAIN = 30  # read noises over the whole ramp, by which a pixel plainly rises or falls
# A step between reads, over the usual one. Sky and seeing change it by far less than a missing read, which doubles it.
STEADY = 0.2  # how far from 1 it is in a steady ramp
REPEATED, HALVED, DOUBLED = 0.1, 0.5, (1.7, 2.3)


class Lost(NamedTuple):
    """Where each read is to be left out."""

    rows: np.ndarray  # (read, y)
    channels: np.ndarray  # (read, channel)
    blank: float  # the value that marks a single pixel's read as lost; NaN if none does


def none_lost(reads: int, height: int) -> Lost:
    return Lost(np.zeros((reads, height), bool), np.zeros((reads, CHANNELS), bool), np.nan)


def probe_rows(height: int) -> np.ndarray:
    return np.unique((np.arange(PROBE_ROWS) + 0.5) * height // PROBE_ROWS).astype(int)


def probe_columns(width: int) -> np.ndarray:
    return np.arange(width)[BORDER : -BORDER : width // PROBE_COLUMNS | 1] if width > 4 * BORDER else np.arange(width)


def stale(ends: np.ndarray, sides: np.ndarray, probe: np.ndarray, reference: bool, source: str) -> Lost:
    """The rows and channels that hold a filler or a copy of the read before, with a warning.

    `ends` and `probe` are (read, row, x) and `sides` is (read, y, 8). Only reference pixels never saturate.
    """
    reads = len(ends)
    if reads > 1 and (probe == probe[0]).all() and (np.ptp(probe) or probe.flat[0] in BLANKS):
        raise InputError(source, "has reads that are all the same", "take it again, or leave it out")
    blank = 0.0 if _has_pedestal(ends if reference else probe, reference) else np.nan
    fillers = [*BLANKS[int(np.isnan(blank)) :], *ALL_ONES * reference]
    lines = np.ascontiguousarray(sides.transpose(0, 2, 1))
    filled, copied = _without_noise(lines, fillers, reference)
    filler = _is_among(lines[:, 0], fillers)
    filled, copied = (_in_runs(rows) | (rows & filler) for rows in (filled, copied))
    if reads > 5:  # it may be the earlier of two equal reads that is the copy
        copied[:-2] |= copied[1:-1] & ~copied[2:]
    rows = filled | copied
    if rows.any():  # a loss may begin or end within a row
        left, right = (np.logical_or(*_without_noise(half, fillers, reference)) for half in np.array_split(lines, 2, 1))
        rows |= _beside(rows) & (left | right)
    channels = np.zeros((reads, CHANNELS), bool)
    if reference:
        blocks = ends.reshape(reads, ends.shape[1], CHANNELS, -1).swapaxes(1, 2).reshape(reads, CHANNELS, -1)
        channels = (blocks == blocks[..., :1]).all(axis=2)
        channels[1:] |= (blocks[1:] == blocks[:-1]).all(axis=2)
        channels &= ~channels.all(axis=1, keepdims=True)
    lit = slice(BORDER, -BORDER) if reference else slice(None)
    for mask, what in ((filled[:, lit], "hold one value"), (copied[:, lit], "repeat another read")):
        if mask.any():
            _tell(source, mask.any(axis=1), f"{what} in {mask.any(axis=0).sum()} of {mask.shape[1]} rows")
    for channel in np.flatnonzero(channels.any(axis=0)):
        _tell(source, channels[:, channel], f"are blank or repeated in channel {channel + 1}")
    return Lost(rows, channels, blank)


def unsteady(signal: np.ndarray, noise: float, threshold: float, early: float, source: str) -> np.ndarray:
    """The reads (read,) that break the rise of the probe's pixels (read, pixel), with a warning.

    `noise` bounds what all pixels of a read may share, and a step is odd if it is off by `threshold` times that. The
    first two steps may be off by `early`, for a reset anomaly.
    """
    steps, lost = np.diff(signal, axis=0), np.zeros(len(signal), bool)
    rate = robust.median(steps, axis=0)
    rise, typical = rate * len(steps), robust.median(rate)
    falling, rising = (-rise > PLAIN * noise).sum(), (rise > PLAIN * noise).sum()
    most_fall = falling > max(4 * rising, LIT_PIXELS)
    all_fall = len(steps) > 4 and typical * len(steps) < -robust.CLIP * noise
    if most_fall or all_fall:
        remedy = "store the reads in the order in which they were taken, with counts that rise"
        raise InputError(source, "has counts that fall from read to read", remedy)

    lit = rate > LIT * noise
    steps = steps[:, lit] if lit.sum() > LIT_PIXELS else steps[:, np.abs(rate - typical) <= LIT * noise]
    step = robust.masked_mean(steps, np.isfinite(steps), axis=1)  # step k leads from read k to read k + 1
    limit = np.where(np.arange(len(step)) < 2, max(early, threshold * noise), threshold * noise)
    usual = float(robust.median(step))
    normal = np.abs(step - usual) < np.maximum(STEADY * usual, noise)
    steady = usual > noise / 2 and normal.sum() >= max(3, 0.6 * np.isfinite(step).sum())
    for k in np.flatnonzero(np.abs(step - usual) > limit):
        ratio = step[k] / usual if steady else np.nan
        falls = step[k] < -limit[k]
        doubled = DOUBLED[0] < ratio < DOUBLED[1]
        repeated = ratio < REPEATED and normal[k:].any()  # if the ramp never rises again, it has saturated
        if k == 0 and (falls or ratio < HALVED or ratio > DOUBLED[0]):  # the reset frame, or an older one
            lost[0] = True
        elif falls:  # a reset, or two reads that have changed places
            lost[k + 1] = True
            lost[k] |= len(step) > 5  # a short ramp cannot spare both
        elif (doubled or repeated) and not lost[k]:  # a read is missing, or is there twice
            next_comes_back = k + 1 < len(step) and not step[k + 1] > -limit[k]
            if next_comes_back:  # two reads have changed places, and the next round takes both
                lost[k] = True
            else:
                lost[k + 1] = True
    if lost.any():
        _tell(source, lost, "break the steady rise, as after a reset or when one is missing or out of order")
    return lost


def unlit_channel(signal: np.ndarray, width: int, noise: float, source: str) -> np.ndarray:
    """The channels (channel,) whose pixels in the probe (read, row, column) gather nothing, while all others do."""
    rate, channel = robust.median(np.diff(signal, axis=0), axis=0), probe_columns(width) * CHANNELS // width
    level = np.array([np.mean(np.sort(rate[:, channel == c].ravel())[: -rate.size // 40]) for c in range(CHANNELS)])
    others = np.sort(level)[1]
    dead = (level < 0.02 * others + noise / 2) & (others > LIT * noise)
    for c in np.flatnonzero(dead):
        columns = np.flatnonzero(channel == c)
        beside = [rate[:, max(start, 0) : max(start + 4, 0)] for start in (columns[0] - 4, columns[-1] + 1)]
        dead[c] = all(np.mean(side) > others / 4 for side in beside if side.size)  # else it is the scene that fades
        if dead[c]:
            _tell(source, np.ones(len(signal), bool), f"show no light in channel {c + 1} alone")
    return dead


def _has_pedestal(lines: np.ndarray, reference: bool) -> bool:
    """Whether a read of 0 is impossible. It is not where the first read or a bias has been subtracted."""
    sample = lines.reshape(len(lines), -1)[:, :: lines[0].size // 200 | 1].astype(np.float32)
    sample[sample == 0] = np.nan
    level = robust.median(sample, axis=1)
    if not (known := np.flatnonzero(np.isfinite(level))).size:
        return False
    step = 0 if reference else max(float(np.nan_to_num(robust.median(np.diff(level)))), 0)
    start = level[known[0]] - step * (known[0] + 1)
    return bool(start > max(step / 10, 50) and np.nanmin(sample) > 0)


def _without_noise(lines: np.ndarray, fillers: list[int], reference: bool) -> tuple[np.ndarray, np.ndarray]:
    """For pixels (read, column, y): the rows that hold a filler, and those that repeat the read before."""
    even = (lines == lines[:, :1]).all(axis=1)
    filled = even & _is_among(lines[:, 0], fillers)
    if reference:
        filled |= even & ~even.all(axis=0) & _in_runs(even)
    copied = np.zeros_like(even)
    copied[1:] = (lines[1:] == lines[:-1]).all(axis=1) & ~even[1:]
    return filled, copied & ~copied[1:].all(axis=0)  # pixels that never change have no noise to tell it by


def _is_among(values: np.ndarray, few: list[int]) -> np.ndarray:
    """As `np.isin`, which takes ten times as long."""
    return np.any([values == each for each in few], axis=0)


def _in_runs(rows: np.ndarray) -> np.ndarray:
    """Those that are among three in a row, which chance does not give."""
    middle = np.zeros_like(rows)
    middle[:, 1:-1] = rows[:, :-2] & rows[:, 1:-1] & rows[:, 2:]
    return _beside(middle)


def _beside(rows: np.ndarray) -> np.ndarray:
    wider = rows.copy()
    wider[:, 1:] |= rows[:, :-1]
    wider[:, :-1] |= rows[:, 1:]
    return wider


def _tell(source: str, reads: np.ndarray, fault: str) -> None:
    runs = np.split(numbers := np.flatnonzero(reads) + 1, np.flatnonzero(np.diff(numbers) > 1) + 1)
    which = ", ".join(f"{run[0]} to {run[-1]}" if run.size > 1 else f"{run[0]}" for run in runs)
    cause = f"reads that {fault} are left out ({which} of {reads.size})"
    warn(Notice(source, cause, "their pixels have the flag LOST_READS"))
