"""The psflet's basis: cubic B-splines at half-pixel steps."""

import numpy as np

from .simd import inline

STEPS = 2  # coefficients a pixel


@inline
def taps(position: float) -> tuple[int, int, tuple[float, float, float, float]]:
    """Where a spot at `position` falls, and how to evaluate it on pixels.

    Returns the nearest pixel, a start (0 or 1) and four weights. With coefficients from -(2m + 2) half-pixels on,
    the pixel k of -m..m about the nearest takes the four from index 2(k + m) + start.
    """
    pixel = np.ceil(position - 0.5)
    phase = 2 * (pixel - position) + 1
    start = min(int(phase), 1)
    t = phase - start
    s = 1 - t
    sixth = 1 / 6
    return int(pixel), start, (s**3 * sixth, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - s * s * (1 - s / 2), t**3 * sixth)


def grid_size(reach: int) -> int:
    """The coefficients along one axis of a stamp that reaches this many pixels from its central one."""
    return 4 * reach + 6


def offsets(size: int) -> np.ndarray:
    """Each coefficient's distance from the spot's centre, in pixels."""
    return (np.arange(size) - (size // 2 - 1)) / STEPS


def resized(coefficients: np.ndarray, reach: int) -> np.ndarray:
    """The same splines on the larger grid of another stamp."""
    margin = (grid_size(reach) - coefficients.shape[-1]) // 2
    return np.pad(coefficients, [(0, 0)] * (coefficients.ndim - 2) + [(margin, margin)] * 2)
