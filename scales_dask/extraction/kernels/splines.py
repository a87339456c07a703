"""The psflet's basis: cubic B-splines with `steps` coefficients a pixel."""

import numpy as np

from ...core.compiled import inline
from ...core.vectors import Vector
from .vectors import load, splat


@inline
def taps(position: float, steps: int) -> tuple[int, int, tuple[float, float, float, float]]:
    """Where a spot at `position` falls, and how to evaluate it on pixels.

    Returns the nearest pixel, a start below `steps`, and four weights. Pixel k of a stamp, counted from its edge,
    takes the four coefficients from index steps × k + start.
    """
    pixel = np.ceil(position - 0.5)
    phase = steps * (pixel - position + 0.5)
    start = min(int(phase), steps - 1)
    t = phase - start
    s = 1 - t
    sixth = 1 / 6
    return int(pixel), start, (s**3 * sixth, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - s * s * (1 - s / 2), t**3 * sixth)


@inline
def places_of(start: int, steps: int, plane: int) -> tuple[int, int, int, int]:
    """Where the four taps lie when every `steps`-th coefficient is in one plane."""
    second = _next_place(start * plane, steps, plane)
    third = _next_place(second, steps, plane)
    return start * plane, second, third, _next_place(third, steps, plane)


@inline
def _next_place(place: int, steps: int, plane: int) -> int:
    return place + plane if place < (steps - 1) * plane else place + 1 - (steps - 1) * plane


@inline
def apply_taps(source: np.ndarray, at: int, places: tuple, weights: tuple) -> Vector:
    summed = splat(weights[0]) * load(source, at + places[0])
    for tap in range(1, 4):
        summed += splat(weights[tap]) * load(source, at + places[tap])
    return summed


def grid_size(reach: int, steps: int) -> int:
    """The coefficients along one axis of a stamp that reaches this many pixels from its central one."""
    return steps * (2 * reach + 1 + -(-3 // steps))


def reach_of(size: int, steps: int) -> int:
    return (size - grid_size(0, steps)) // (2 * steps)


def offsets(size: int, steps: int) -> np.ndarray:
    """Each coefficient's distance from the spot's centre, in pixels."""
    return (np.arange(size) - 1) / steps - reach_of(size, steps) - 0.5


def resized(coefficients: np.ndarray, reach: int, steps: int) -> np.ndarray:
    """The same splines on the larger grid of another stamp."""
    margin = (grid_size(reach, steps) - coefficients.shape[-1]) // 2
    return np.pad(coefficients, [(0, 0)] * (coefficients.ndim - 2) + [(margin, margin)] * 2)
