"""The columns of the rectification matrix, for some lenslets at one shift.

A lenslet's footprint is the `width` pixels about its trace in each detector row that it lights. A voxel's column is
2 × reach + 1 successive rows of that footprint, so it is one run of memory. Building columns costs about as much as
reading them back from memory would, so they are built where they are used, at the exposure's own shift.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64 as index

from ...core.compiled import inline, kernel
from ...core.vectors import Vector, prefetch, store, total
from ..traces import Tables
from ..window import NOWHERE, Window
from .memory import empty, zeros
from .splines import apply_taps, places_of, taps
from .vectors import HALF_LANES, load, splat

GROUP = 64  # lenslets that are drawn bin by bin: both a bin's terms and their columns then stay in the cache


class Columns(NamedTuple):
    values: np.ndarray  # (lenslet, bin, row × width)
    start: np.ndarray  # (lenslet, bin): the footprint row at which the column begins
    footprint: np.ndarray  # (lenslet, footprint row): where the row begins in the flattened window
    span: np.ndarray  # (lenslet, 2): the range of bins that were built
    pieces: tuple[int, ...]  # see `Tables`


def build_columns(tables: Tables, shift: np.ndarray, within: Window) -> tuple[Columns, Window, np.ndarray]:
    """The columns of the voxels that can reach `within`, the window that holds them, and who has any."""
    x, y = tables.x + np.float64(shift[0]), tables.y + np.float64(shift[1])
    reach, half = tables.reach, tables.width // 2
    near = (y > within.y0 - reach) & (y < within.y1 + reach) & (x > within.x0 - half) & (x < within.x1 + half)
    present = near.any(axis=1)
    x, y, near = x[present], y[present], near[present]
    span = np.stack([near.argmax(axis=1), near.shape[1] - near[:, ::-1].argmax(axis=1)], axis=1)
    slope = np.diff(tables.edge_x[present]) / np.diff(tables.edge_y[present])
    start, rows, left = _lay_footprints(x, y, slope, span, reach, tables.width)
    window = NOWHERE
    if present.any():
        window = Window(int(rows.min()), int(rows.max()) + 1, int(left.min()), int(left.max()) + tables.width)
    footprint = (rows - window.y0) * window.shape[1] + left - window.x0
    columns = Columns(empty((*x.shape, (2 * reach + 1) * tables.width)), start, footprint, span, tables.pieces)
    steps = tables.stamps.shape[1]
    sampled = zeros((2 * reach + 2, steps, 2 * tables.width))  # zeros lie either side of each row's values
    _draw(tables.stamps, tables.field[present], x, y, left, columns, tuple(range(steps)), sampled)
    return columns, window, present


@kernel
def _lay_footprints(
    x: np.ndarray, y: np.ndarray, slope: np.ndarray, span: np.ndarray, reach: int, width: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each column's first footprint row, and each footprint row's detector y and first x."""
    count, bins = x.shape
    start = np.zeros((count, bins), np.int64)
    longest = 0
    for i in range(count):
        for b in range(span[i, 0], span[i, 1]):
            start[i, b] = taps(y[i, b], 1)[0] - taps(y[i, span[i, 0]], 1)[0]
            longest = max(longest, start[i, b] + 2 * reach + 1)
    rows, left = np.empty((count, longest), np.int64), np.empty((count, longest), np.int64)
    for i in range(count):
        b = span[i, 0]
        first = taps(y[i, b], 1)[0] - reach
        for r in range(longest):
            rows[i, r] = first + min(r, start[i, span[i, 1] - 1] + 2 * reach)
            # The neighbour above or below is found among all bins, so that a footprint does not depend on the span.
            while b > 0 and y[i, b] > rows[i, r]:
                b -= 1
            while b < bins - 1 and y[i, b + 1] <= rows[i, r]:
                b += 1
            left[i, r] = int(np.floor(x[i, b] + (rows[i, r] - y[i, b]) * slope[i, b])) + 1 - width // 2
    return start, rows, left


@kernel
def _draw(
    stamps: np.ndarray,
    field: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    left: np.ndarray,
    columns: Columns,
    steps: tuple,
    rows: np.ndarray,
) -> None:
    """Each column's spline from the field terms, and that on the pixels' rows, and then on the pixels."""
    count, bins, _ = columns.values.shape
    for group in range(0, count, GROUP):
        for b in range(bins):
            for i in range(np.uint64(group), np.uint64(min(group + GROUP, count))):
                if columns.span[i, 0] <= b < columns.span[i, 1]:
                    _sample_rows(stamps, b, field, i, y[i, b], len(steps), width_of(columns), rows)
                    _sample_pixels(rows, b, i, x[i, b], len(steps), left, columns)


@inline
def _sample_rows(
    stamps: np.ndarray, b: int, field: np.ndarray, i: int, y: float, steps: int, width: int, rows: np.ndarray
) -> None:
    """Down each strip of the spline, with the last four of its coefficients in hand."""
    _, phase, weights = taps(y, steps)
    terms = splat(field[i, 1]), splat(field[i, 2]), splat(field[i, 3]), splat(field[i, 4]), splat(field[i, 5])
    w0, w1, w2, w3 = splat(weights[0]), splat(weights[1]), splat(weights[2]), splat(weights[3])
    knots, size, plane = stamps.shape[3], 6 * HALF_LANES, 2 * width
    for strip in range(steps * width // HALF_LANES):
        at = ((b * (steps * width // HALF_LANES) + strip) * knots + phase) * size
        target = width + strip * HALF_LANES // width * plane + strip * HALF_LANES % width
        c0 = c1 = c2 = c3 = splat(0)
        for _ in range(4 - steps):
            c1, c2, c3, at = c2, c3, _coefficient(stamps, at, terms), at + size
        for r in range(len(rows) - 1):
            for _ in range(steps):
                c0, c1, c2, c3, at = c1, c2, c3, _coefficient(stamps, at, terms), at + size
            store(rows, target + r * steps * plane, w0 * c0 + w1 * c1 + w2 * c2 + w3 * c3)


@inline
def _coefficient(stamps: np.ndarray, at: int, terms: tuple) -> Vector:
    summed = load(stamps, at)
    for term in range(5):
        summed += terms[term] * load(stamps, at + (term + 1) * HALF_LANES)
    return summed


@inline
def _sample_pixels(rows: np.ndarray, b: int, i: int, x: float, steps: int, left: np.ndarray, columns: Columns) -> None:
    width, (_, bins, length) = width_of(columns), columns.values.shape
    centre, phase, weights = taps(x, steps)
    across, column, first = places_of(phase, steps, 2 * width), (np.int64(i) * bins + b) * length, columns.start[i, b]
    for r in range(len(rows) - 1):
        prefetch(columns.values, column + bins * length + r * width)  # the next lenslet's
        at = r * steps * 2 * width + min(max(left[i, index(first + r)] - centre + 3 * width // 2 - 1, 0), 2 * width - 2)
        for k in range(0, width, HALF_LANES):
            store(columns.values, column + r * width + k, apply_taps(rows, at + k, across, weights))


@inline
def width_of(columns: Columns) -> int:
    return HALF_LANES * len(columns.pieces)


def footprint_for(columns: Columns) -> np.ndarray:
    """Scratch space for any lenslet's footprint."""
    return zeros((columns.footprint.shape[1] * width_of(columns),))


@inline
def footprint_rows(columns: Columns, i: int) -> int:
    return columns.start[i, columns.span[i, 1] - 1] + columns.values.shape[2] // width_of(columns)


@inline
def gather(columns: Columns, i: int, image: np.ndarray, footprint: np.ndarray) -> None:
    """Copy a lenslet's footprint out of an image."""
    width = width_of(columns)
    for r in range(footprint_rows(columns, i)):
        for k in range(0, width, HALF_LANES):
            store(footprint, r * width + k, load(image, columns.footprint[i, r] + k))


@inline
def dot(columns: Columns, i: int, b: int, footprint: np.ndarray) -> float:
    """A column's product with its lenslet's footprint."""
    (_, bins, length), width = columns.values.shape, width_of(columns)
    column, at, sums = (i * bins + b) * length, columns.start[index(i), index(b)] * width, (splat(0), splat(0))
    for r in range(0, length, width):
        for k in range(0, width, HALF_LANES):  # two sums in turn, so that neither waits
            sums = sums[1], sums[0] + load(footprint, at + r + k) * load(columns.values, column + r + k)
    return total(sums[0] + sums[1])


@inline
def subtract(columns: Columns, i: int, flux: np.ndarray, image: np.ndarray, footprint: np.ndarray) -> None:
    """Take a lenslet's spectrum out of an image; `footprint` is scratch space."""
    values, width = columns.values, width_of(columns)
    bins, length = values.shape[1:]
    rows = footprint_rows(columns, i)
    for k in range(0, rows * width, HALF_LANES):
        store(footprint, k, splat(0))
    for b in range(columns.span[i, 0], columns.span[i, 1]):
        column, at, amount = (i * bins + b) * length, columns.start[i, b] * width, splat(flux[b])
        for r in range(0, length, width):
            prefetch(values, column + bins * length + r)  # the next lenslet's
            for k in range(0, width, HALF_LANES):
                store(footprint, at + r + k, load(footprint, at + r + k) + amount * load(values, column + r + k))
    for r in range(rows):
        for k in range(0, width, HALF_LANES):
            at = columns.footprint[i, r] + k
            store(image, at, load(image, at) - load(footprint, r * width + k))


@kernel
def take_out(
    columns: Columns, flux: np.ndarray, lenslets: np.ndarray, image: np.ndarray, footprint: np.ndarray
) -> None:
    """`subtract`, for some lenslets of the fluxes (lenslet, bin)."""
    for i in lenslets:
        subtract(columns, i, flux[i], image, footprint)
