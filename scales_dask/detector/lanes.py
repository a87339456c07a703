"""What the steps of the ramp kernel share.

For speed, one kernel takes each pixel from its raw reads to its slope. It works along a row in strips of 16 pixels.
A `Vector` holds one number for each pixel of a strip, and arithmetic acts on all of them at once, as in NumPy.
Each step's file states its method in plain NumPy first, and the tests hold the kernel to that twin.

Signals are in DN, and rates in DN a read until they are written out.
"""

from typing import Any, NamedTuple

import numpy as np

from ..core.vectors import Vector

f32, u64 = np.float32, np.uint64
POOR_FIT = 1 << 15  # the kernel's own flag, for a bright pixel whose ramp is not straight
BRIGHT = 3  # read noises gathered in each read, from which a change of the light can show
Slope = tuple[np.ndarray, ...]  # rate, variance and dq


class Strip(NamedTuple):
    """A strip's working arrays, with a vector for each read. The differences' covariance is C = L·D·Lᵀ."""

    reads: int
    offset: Any  # of the pixel's zero from the bias
    signal: Any
    step: Any  # its difference from the read before
    noise: Any  # its variance
    good: Any  # 1 for a usable read
    use: Any  # 1 for a usable difference
    inverse: Any  # 1/D
    ones: Any  # L⁻¹1
    residual: Any  # L⁻¹(d − guess)


class Fit(NamedTuple):
    """A strip's rates, from `used` differences. The covariance and χ² are those of the `guess`."""

    rate: Vector
    variance: Vector
    guess: Vector
    chi2: Vector
    used: Vector


class RampTile(NamedTuple):
    """The kernel's input: some pixels' reads, and their calibration."""

    raw: np.ndarray  # (read, y, x)
    column_offsets: np.ndarray  # (read, x)
    row_offsets: np.ndarray  # (read, y)
    waves: np.ndarray  # (read, y, term); each term, times its shape, is one more offset
    shapes: np.ndarray  # (term, x)
    anomaly: np.ndarray  # (y, x): the reset anomaly of the first read; empty if there is none
    anomaly_profile: np.ndarray  # (read,): the share of that in each read
    bias: np.ndarray  # (y, x), like the next two
    read_noise: np.ndarray
    top: np.ndarray  # the signal up to which the linearity holds
    linearity: tuple[np.ndarray, ...]  # (y, x) for each term
    read_variance: np.ndarray  # (read, y, x), in place of `read_noise` for reads that are linear already; else empty
    gain: float
    frame_time: float
    ceiling: float  # the converter's top, if it has fewer than 16 bits
    blank: float  # the value of a read that was lost, or NaN
    saturation: float  # the share of `top` from which reads are saturated, if `has_saturation`
    jump_limits: tuple[float, float]  # see `jumps.limits`
    has_saturation: bool  # whether `top` is a measured saturation level
    has_bias: bool  # whether signals count from the reset


def plain(array: np.ndarray, dtype: type = np.float32) -> np.ndarray:
    """A contiguous, read-only view or copy, so that a kernel is compiled for one type only."""
    view: np.ndarray = np.ascontiguousarray(array, dtype).view()
    view.flags.writeable = False
    return view
