"""Shifting and turning exposures onto one grid with a single cubic interpolation, and what that does to noise.

The grid has the star on its middle pixel, north up and east left. The kernel is Keys's cubic convolution of six
weights, which add up to one. It keeps the flux, the place and the second moments of a well-sampled source.
"""

from typing import NamedTuple

import numpy as np

from ..core import flags, robust
from ..core.compiled import inline, kernel, median_of_first

MISSING = 0.12  # the weight that may fall on unusable voxels before an exposure gives nothing to a voxel
CHANGE = 0.3  # the share of the peak nearby by which a value may differ, as the seeing changes, and be no outlier
_TAPS = 6
_CLIP, _MAD_TO_SIGMA = robust.CLIP, robust.MAD_TO_SIGMA
_JUMP, _SATURATED, _INFORMATIVE = flags.JUMP, flags.SATURATED, 0xFFFF & ~flags.DO_NOT_USE


class Views(NamedTuple):
    """How each exposure saw the sky: the star's indices, and the angle of north in radians, clockwise from +y."""

    x: np.ndarray
    y: np.ndarray
    angle: np.ndarray
    shape: tuple[int, int]


@inline
def _near(s: float) -> float:
    return (4 / 3 * s - 7 / 3) * s * s + 1


@inline
def _middle(s: float) -> float:
    return ((3 - 7 / 12 * s) * s - 59 / 12) * s + 5 / 2


@inline
def _far(s: float) -> float:
    return ((s / 12 - 2 / 3) * s + 7 / 4) * s - 3 / 2


@inline
def _kernel(at: float) -> tuple[int, tuple[float, ...]]:
    """The first of the samples that give the value at a place above -1, and their weights."""
    below = int(at + 1) - 1
    t = at - below
    return below - 2, (_far(2 + t), _middle(1 + t), _near(t), _near(1 - t), _middle(2 - t), _far(3 - t))


@inline
def _interpolate(plane: np.ndarray, x: float, y: float) -> tuple[float, float, float, float]:
    """At a place in a plane (y, x, 3): the value, or NaN if too much is lost, both variances and the peak nearby."""
    ny, nx, _ = plane.shape
    (left, across), (top, down) = _kernel(x), _kernel(y)
    value = own = sky = total = lost = peak = 0.0
    for j in range(_TAPS):
        for i in range(_TAPS):
            weight, row, column = down[j] * across[i], top + j, left + i
            if 0 <= row < ny and 0 <= column < nx and not np.isnan(plane[row, column, 0]):
                total += weight
                value += weight * plane[row, column, 0]
                own += weight * weight * plane[row, column, 1]
                sky += weight * weight * plane[row, column, 2]
                if 0 < i < _TAPS - 1 and 0 < j < _TAPS - 1:
                    peak = max(peak, abs(plane[row, column, 0]))
            else:
                lost += abs(weight)
    if lost > MISSING:
        return np.nan, 0.0, 0.0, 0.0
    return value / total, own / (total * total), sky / (total * total), peak


@inline
def _reject(found: np.ndarray, count: int, scratch: np.ndarray) -> bool:
    """Set to NaN the values that lie far from the median, for their errors and for the scatter of the rest."""
    low, high, least = np.inf, -np.inf, np.inf
    for k in range(count):
        low, high, least = min(low, found[k, 0]), max(high, found[k, 0]), min(least, found[k, 1] + found[k, 2])
        scratch[k] = found[k, 0]
    if count < 3 or (high - low) ** 2 <= _CLIP**2 * least:
        return False
    middle = median_of_first(scratch, count)
    for k in range(count):
        scratch[k] = abs(scratch[k] - middle)
    scatter, rejected = _MAD_TO_SIGMA * median_of_first(scratch, count), False
    for k in range(count):
        scratch[k] = found[k, 3]
    seeing = CHANGE * median_of_first(scratch, count)
    for k in range(count):
        if abs(found[k, 0] - middle) > _CLIP * max(np.sqrt(found[k, 1] + found[k, 2]), scatter) + seeing:
            found[k, 0], rejected = np.nan, True
    return rejected


@kernel
def stack(
    cubes: np.ndarray,
    dq: np.ndarray,
    views: Views,
    weight: np.ndarray,
    level: np.ndarray,
    grid: tuple[int, int, int],
    with_level: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Weighted sums over exposures, without outliers. `grid` is the start and stop of its rows, and its side.

    `cubes` is (exposure, wavelength, y, x, 3): the value, its own variance, and its sky's. The star's places are
    (exposure, wavelength). `level` is (exposure, wavelength, 3): what was taken off the first pixel, and its slopes
    along x and y. Outliers are judged `with_level` where the exposures' edges see different things. It returns the
    sums (wavelength, y, x, 5) of the weight, the three and the level, then the number of exposures, and the flags.
    """
    count, planes, ny, nx, _ = cubes.shape
    start, stop, side = grid
    shape = planes, stop - start, side
    sums, number, quality = np.zeros((*shape, 5), np.float32), np.zeros(shape, np.int32), np.zeros(shape, np.uint16)
    found, scratch, owner = np.empty((count, 5)), np.empty(count), np.empty((count, 2), np.int64)
    cos, sin = np.cos(views.angle), np.sin(views.angle)
    for w in range(planes):
        for row in range(stop - start):
            for column in range(side):
                dx, dy, seen, bits = column - side // 2, start + row - side // 2, 0, 0
                for e in range(count):
                    x, y = views.x[e, w] + cos[e] * dx + sin[e] * dy, views.y[e, w] - sin[e] * dx + cos[e] * dy
                    if not (-0.5 < x < nx - 0.5 and -0.5 < y < ny - 0.5):
                        continue
                    found[seen, 0], found[seen, 1], found[seen, 2], found[seen, 3] = _interpolate(cubes[e, w], x, y)
                    found[seen, 4] = level[e, w, 0] + level[e, w, 1] * x + level[e, w, 2] * y
                    found[seen, 0] += with_level * found[seen, 4]
                    owner[seen, 0], owner[seen, 1] = e, dq[e, w, int(y + 0.5), int(x + 0.5)]
                    bits |= owner[seen, 1] & _SATURATED
                    seen += not np.isnan(found[seen, 0])
                if _reject(found, seen, scratch):
                    bits |= _JUMP
                for k in range(seen):
                    if not np.isnan(found[k, 0]):
                        share = weight[owner[k, 0]]
                        sums[w, row, column, 0] += share
                        sums[w, row, column, 1] += share * (found[k, 0] - with_level * found[k, 4])
                        sums[w, row, column, 2] += share * share * found[k, 1]
                        sums[w, row, column, 3] += share * share * found[k, 2]
                        sums[w, row, column, 4] += share * found[k, 4]
                        number[w, row, column] += 1
                        bits |= owner[k, 1] & _INFORMATIVE
                quality[w, row, column] = bits
    return sums, number, quality


@kernel
def noise_gain(
    points: np.ndarray, views: Views, source: np.ndarray, exposure: np.ndarray, share: np.ndarray
) -> np.ndarray:
    """The variance of sums over the grid, if each source of noise is a white field of unit variance on the lenslets.

    `points` is (sum, point, 3): the offsets dx and dy from the star, and a factor. The other arrays list, source by
    source, each exposure that has that noise and its share. A sum is traced back to the lenslets, where the parts
    that one source gives through several exposures add before they are squared.
    """
    ny, nx = views.shape
    field, gain = np.zeros(ny * nx), np.zeros(len(points))
    touched, marked = np.empty(ny * nx, np.int64), np.zeros(ny * nx, np.bool_)
    cos, sin = np.cos(views.angle), np.sin(views.angle)
    for at in range(len(points)):
        count = 0
        for term, e in enumerate(exposure):
            for p in range(points.shape[1]):
                dx, dy, factor = points[at, p, 0], points[at, p, 1], points[at, p, 2] * share[term]
                x, y = views.x[e] + cos[e] * dx + sin[e] * dy, views.y[e] - sin[e] * dx + cos[e] * dy
                if not (-0.5 < x < nx - 0.5 and -0.5 < y < ny - 0.5):
                    continue
                (left, across), (top, down) = _kernel(x), _kernel(y)
                for j in range(max(-top, 0), min(ny - top, _TAPS)):
                    for i in range(max(-left, 0), min(nx - left, _TAPS)):
                        lenslet = (top + j) * nx + left + i
                        field[lenslet] += factor * down[j] * across[i]
                        if not marked[lenslet]:
                            marked[lenslet], touched[count] = True, lenslet
                            count += 1
            if term + 1 == len(source) or source[term + 1] != source[term]:
                for k in range(count):
                    gain[at] += field[touched[k]] ** 2
                    field[touched[k]], marked[touched[k]] = 0.0, False
                count = 0
    return gain
