"""What the steps of the fused kernel share. A row is fitted in strips, and each pixel of a strip is a vector's lane.

Signals are in DN, and rates in DN a read until they are written out.
"""

from typing import Any, NamedTuple

import numpy as np

from ..core.vectors import Vector

f32, u64 = np.float32, np.uint64
RESTLESS = 1 << 15  # the kernel's own flag, for a bright pixel whose ramp is not straight
BRIGHT = 3  # read noises in each read
Slope = tuple[np.ndarray, ...]  # rate, variance and dq


class Strip(NamedTuple):
    """A vector of each kind for each read. The differences' covariance is C = L·D·Lᵀ."""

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


class Tile(NamedTuple):
    """Some pixels' reads, and their calibration."""

    raw: np.ndarray  # (read, y, x)
    column_offsets: np.ndarray  # (read, x)
    row_offsets: np.ndarray  # (read, y)
    waves: np.ndarray  # (read, y, term); each term, times its shape, is one more offset
    shapes: np.ndarray  # (term, x)
    settling: np.ndarray  # (y, x); empty if the profile is all zero
    profile: np.ndarray  # (read,)
    bias: np.ndarray  # (y, x), like the next two
    read_noise: np.ndarray
    top: np.ndarray  # the signal up to which the linearity holds
    linearity: tuple[np.ndarray, ...]  # (y, x) for each term
    gain: float
    frame_time: float
    ceiling: float  # the converter's top, if it has fewer than 16 bits
    blank: float  # the value of a read that was lost, or NaN
    has_saturation: bool  # whether `top` is the saturation level too
    has_bias: bool  # whether signals count from the reset


def plain(array: np.ndarray, dtype: type = np.float32) -> np.ndarray:
    """A contiguous, read-only view or copy, so that a kernel is compiled for one type only."""
    view: np.ndarray = np.ascontiguousarray(array, dtype).view()
    view.flags.writeable = False
    return view
