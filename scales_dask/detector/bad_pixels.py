"""Flagging bad and reference pixels, and filling the bad ones from their neighbours."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..core import flags
from ..core.compiled import inline, inner, kernel
from .lanes import Slope, f32, plain, u64

if TYPE_CHECKING:
    from .inputs import Masters

MEDIAN_REACH = 5  # the box grows to 11 × 11
ENOUGH = 0.45  # the share of a box that must be good
GAUSSIAN_SIGMA, GAUSSIAN_REACH = 3.0, 9
HALO = {None: 0, "median": MEDIAN_REACH, "gaussian": GAUSSIAN_REACH}  # the rows that each fill looks at

_GAUSSIAN = np.exp(-0.5 * (np.arange(GAUSSIAN_REACH + 1) / GAUSSIAN_SIGMA) ** 2)
_SATURATED_OUT = flags.DO_NOT_USE | flags.SATURATED
_DEFECT = flags.BAD_PIXEL | flags.NO_CALIBRATION
_BLOCK = 16  # pixels that are passed over at once if none has a flag


@kernel
def flagged(dq: np.ndarray, bits: int) -> np.ndarray:
    """The indices of the pixels (flattened) that have any of these bits. It is quick if they are few."""
    found, count, whole = np.empty(dq.size, np.int64), 0, dq.size - dq.size % _BLOCK
    for start in range(0, dq.size, _BLOCK):
        seen = np.uint16(0 if start < whole else bits)
        if start < whole:
            for i in range(_BLOCK):
                seen = np.uint16(seen | dq[u64(start + i)])
        for i in range(start, min(start + _BLOCK, dq.size) if seen & bits else start):
            found[u64(count)] = i
            count += dq[u64(i)] & bits != 0
    return found[:count]


def flag(dq: np.ndarray, masters: "Masters") -> None:
    """Flag the calibration's bad pixels and the reference pixels in whole rows, in place."""
    if (bad := masters.bad_pixels()) is not None:
        _mark(dq.reshape(-1), plain(bad, bool).reshape(-1))
    masters.layout.flag_reference(dq, masters.rows, flags.REFERENCE | flags.DO_NOT_USE)


@kernel
def _mark(dq: np.ndarray, bad: np.ndarray) -> None:
    for i in range(dq.size):
        dq[i] |= bad[i] * np.uint16(flags.DO_NOT_USE | flags.BAD_PIXEL)


def filled_band(rows: slice, fill: str | None, spans: list[slice], tiles: list[Slope]) -> Slope:
    """Some rows with their bad pixels filled, from the tiles that cover them and their halo, at these spans of rows."""
    start, stop = max(rows.start - HALO[fill], 0), rows.stop + HALO[fill]
    cuts = [slice(max(start - span.start, 0), stop - span.start) for span in spans]
    band = [np.concatenate([tile[k][cut] for tile, cut in zip(tiles, cuts, strict=True)]) for k in range(3)]
    own, dq = slice(rows.start - start, rows.stop - start), band[2]
    if fill:
        targets = flagged(dq[own].ravel(), flags.DO_NOT_USE) + own.start * dq.shape[1]
        _fill(*band, targets, _GAUSSIAN if fill == "gaussian" else None)
    return tuple(image[own] for image in band)


@kernel
def _fill(rate: np.ndarray, variance: np.ndarray, dq: np.ndarray, targets: np.ndarray, weights: Any) -> None:
    """Fill those of `targets`, flattened indices of DO_NOT_USE pixels, that are defective or have no reads.

    A good pixel that saturated is never filled. A bad one beside it becomes NaN, since its usable neighbours are
    fainter than the light on it. The variance becomes the mean of the neighbours'. `weights` are those of the
    Gaussian, or None for the median, for which numba then compiles no more than it needs.
    """
    values, width = np.empty((2 * MEDIAN_REACH + 1) ** 2, f32), u64(dq.shape[1])
    for target in targets:
        y, x = u64(target) // width, u64(target) % width  # unsigned indices need no test for wrapping round
        row, column = np.int64(y), np.int64(x)
        if dq[y, x] & (flags.REFERENCE | flags.FILLED):
            continue
        if not dq[y, x] & _DEFECT and (dq[y, x] & flags.SATURATED or not np.isnan(rate[y, x])):
            continue
        if weights is None and _is_alone(dq, y, x):
            value, spread = _median_of_eight(rate, variance, y, x)
        elif _beside_saturation(dq, row, column):
            value = spread = np.nan
        elif weights is not None:
            value, spread = _weighted_mean(rate, variance, dq, row, column, weights)
        else:
            value, spread = _growing_median(rate, variance, dq, row, column, values)
        rate[y, x], variance[y, x] = value, spread
        if not np.isnan(value):
            dq[y, x] = dq[y, x] & ~(flags.SATURATED | flags.JUMP) | flags.FILLED


@inline
def _eight(image: np.ndarray, y: np.uint64, x: np.uint64) -> tuple[Any, ...]:
    """The neighbours of a pixel that is not on the edge."""
    down, up, left, right = y - u64(1), y + u64(1), x - u64(1), x + u64(1)
    a, b, c, d = image[down, left], image[down, x], image[down, right], image[y, left]
    return a, b, c, d, image[y, right], image[up, left], image[up, x], image[up, right]


@inline
def _is_alone(dq: np.ndarray, y: np.uint64, x: np.uint64) -> bool:
    """Whether the pixel has eight good neighbours, as most bad pixels do."""
    if not (0 < np.int64(y) < dq.shape[0] - 1 and 0 < np.int64(x) < dq.shape[1] - 1):
        return False
    a, b, c, d, e, f, g, h = _eight(dq, y, x)
    return not (a | b | c | d | e | f | g | h) & flags.DO_NOT_USE


@inline
def _ordered(a: Any, b: Any) -> tuple[Any, Any]:
    return (a if a < b else b), (b if b > a else a)


@inline
def _sorted_four(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, ...]:
    (a, b), (c, d) = _ordered(a, b), _ordered(c, d)
    (a, c), (b, d) = _ordered(a, c), _ordered(b, d)
    b, c = _ordered(b, c)
    return a, b, c, d


@inline
def _median_of_eight(rate: np.ndarray, variance: np.ndarray, y: np.uint64, x: np.uint64) -> tuple[float, float]:
    """Two sorted fours, paired in opposite orders, give the lower half and the upper half."""
    a, b, c, d, e, f, g, h = _eight(rate, y, x)
    (a, b, c, d), (e, f, g, h) = _sorted_four(a, b, c, d), _sorted_four(e, f, g, h)
    (a, h), (b, g), (c, f), (d, e) = _ordered(a, h), _ordered(b, g), _ordered(c, f), _ordered(d, e)
    spread = 0.0
    for each in _eight(variance, y, x):
        spread += each
    return (max(a, b, c, d) + min(e, f, g, h)) / 2, spread / 8


@inner
def _around(centre: int, reach: int, size: int) -> range:
    return range(np.uint64(max(centre - reach, 0)), np.uint64(min(centre + reach + 1, size)))


@inner
def _beside_saturation(dq: np.ndarray, y: int, x: int) -> bool:
    found = False
    for row in _around(y, 1, dq.shape[0]):
        for column in _around(x, 1, dq.shape[1]):
            found |= dq[row, column] & (_SATURATED_OUT | _DEFECT) == _SATURATED_OUT
    return found


@inner
def _growing_median(
    rate: np.ndarray, variance: np.ndarray, dq: np.ndarray, y: int, x: int, values: np.ndarray
) -> tuple[float, float]:
    for reach in range(1, MEDIAN_REACH + 1):
        count, spread = 0, 0.0
        for row in _around(y, reach, dq.shape[0]):
            for column in _around(x, reach, dq.shape[1]):
                if not dq[row, column] & flags.DO_NOT_USE:
                    value = rate[row, column]
                    for k in range(count):  # an insertion sort with no branch to mispredict
                        other = values[k]
                        values[k] = (other if other < value else value) + f32(0)
                        value = other if other > value else value
                    values[count] = value
                    count += 1
                    spread += variance[row, column]
        if count >= ENOUGH * (2 * reach + 1) ** 2:
            break
    if not count:
        return np.nan, np.nan
    return (values[(count - 1) // 2] + values[count // 2]) / 2, spread / count


@inner
def _weighted_mean(
    rate: np.ndarray, variance: np.ndarray, dq: np.ndarray, y: int, x: int, weights: np.ndarray
) -> tuple[float, float]:
    total = value = spread = 0.0
    for row in _around(y, GAUSSIAN_REACH, dq.shape[0]):
        for column in _around(x, GAUSSIAN_REACH, dq.shape[1]):
            if not dq[row, column] & flags.DO_NOT_USE:
                weight = weights[abs(np.int64(row) - y)] * weights[abs(np.int64(column) - x)]
                total += weight
                value += weight * rate[row, column]
                spread += weight * variance[row, column]
    return value / total, spread / total
