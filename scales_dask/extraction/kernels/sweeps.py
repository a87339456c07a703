"""The χ² fit's kernels: each lenslet's normal matrix, and Gauss–Seidel sweeps over lenslets on one residual image."""

from typing import NamedTuple

import numpy as np
from numba import uint64 as index

from ...core.compiled import inline, kernel
from ...core.vectors import prefetch, store, total
from . import banded
from .columns import Columns, dot, footprint_for, footprint_rows, gather, subtract, width_of
from .memory import zeros
from .vectors import HALF_LANES, load, splat

RIDGE = 1e-6  # of the diagonal: it keeps very narrow bins solvable with float32 columns
MOST_SWEEPS = 200


class Normal(NamedTuple):
    matrix: np.ndarray  # (lenslet, bin, band): RᵀWR within each lenslet, with the ridge
    lags: tuple[int, ...]
    factor: np.ndarray
    active: np.ndarray  # (lenslet, bin): banded.FREE, LOW or HIGH
    ridge: np.ndarray  # (lenslet, bin)


class Links(NamedTuple):
    """A sparse matrix of all lenslets' neighbours, and where those that are fitted lie in it."""

    pointers: np.ndarray
    neighbours: np.ndarray
    strengths: np.ndarray
    fitted: np.ndarray
    caution: float  # a factor on the strengths


def normal_equations(columns: Columns, weight: np.ndarray, prior: float, band: int) -> Normal:
    """`prior` is the inverse variance of a voxel that no pixel sees."""
    count, bins, length = columns.values.shape
    matrix, factor = np.zeros((count, bins, band)), np.empty((count, bins, band))
    normal = Normal(matrix, tuple(range(band)), factor, np.zeros((count, bins), np.int8), np.zeros((count, bins)))
    _fill(columns, weight, prior, normal, footprint_for(columns), zeros((1 << (band - 1).bit_length(), 2 * length)))
    return normal


@kernel
def _fill(
    columns: Columns, weight: np.ndarray, prior: float, normal: Normal, footprint: np.ndarray, weighted: np.ndarray
) -> None:
    """`weighted` is a ring of the last few columns times their weights, each followed by as many zeros."""
    (values, start, _, span, _), width = columns, width_of(columns)
    count, bins, length = values.shape
    matrix, band, ring = normal.matrix, len(normal.lags), len(weighted) - 1
    for i in range(count):
        first, last = span[i, 0], span[i, 1]
        gather(columns, i, weight, footprint)
        for b in range(first, last):
            column, row, own = (i * bins + b) * length, start[i, b] * width, (b & ring) * 2 * length
            for r in range(0, length, width):
                for k in range(0, width, HALF_LANES):
                    store(weighted, own + r + k, load(values, column + r + k) * load(footprint, row + r + k))
            for lag in range(0, band, 4):
                sums = _four_dots(columns, i, b, lag, weighted)
                for k in range(4):
                    if b - lag - k >= first:
                        matrix[i, index(b - lag - k), lag + k] = sums[k]
        for b in range(index(first), index(last)):
            normal.ridge[i, b] = RIDGE * matrix[i, b, 0] + prior
            matrix[i, b, 0] += normal.ridge[i, b]
        banded.factorise(matrix[i], normal.lags, normal.active[i], first, last, normal.factor[i])


@inline
def _four_dots(columns: Columns, i: int, b: int, lag: int, weighted: np.ndarray) -> tuple:
    """A column's products with the weighted ones from `lag` bins before it."""
    (_, bins, length), width = columns.values.shape, width_of(columns)
    (one, shared), (two, _) = _place(columns, i, b, lag, weighted), _place(columns, i, b, lag + 1, weighted)
    (three, _), (four, _) = _place(columns, i, b, lag + 2, weighted), _place(columns, i, b, lag + 3, weighted)
    first = second = third = fourth = splat(0)
    for r in range(0, shared, width):
        if not lag:
            prefetch(columns.values, (i * bins + b + 2) * length + r)
        for k in range(0, width, HALF_LANES):
            values = load(columns.values, (i * bins + b) * length + r + k)
            first += values * load(weighted, one + r + k)
            second += values * load(weighted, two + r + k)
            third += values * load(weighted, three + r + k)
            fourth += values * load(weighted, four + r + k)
    return total(first), total(second), total(third), total(fourth)


@inline
def _place(columns: Columns, i: int, b: int, lag: int, weighted: np.ndarray) -> tuple[int, int]:
    """Where a column begins within an earlier one in the ring, and how many values they share."""
    other, length, at = max(b - lag, columns.span[index(i), 0]), columns.values.shape[2], index(i)
    apart = min((columns.start[at, index(b)] - columns.start[at, index(other)]) * width_of(columns), length)
    return (other & (len(weighted) - 1)) * 2 * length + apart, length - apart


@kernel
def covariances(normal: Normal, span: np.ndarray, lenslets: np.ndarray, lags: int) -> np.ndarray:
    """(lag, lenslet, bin) of the inverse of these lenslets' normal matrices. Call it before any bound is active."""
    _, bins, band = normal.matrix.shape
    result = np.zeros((lags + 1, len(lenslets), bins), np.float32)
    inverse = np.zeros((bins + band, band))
    for n, i in enumerate(lenslets):
        banded.invert(normal.factor[i], normal.lags, span[i, 0], span[i, 1], inverse)
        for k in range(index(min(lags + 1, band))):
            for b in range(index(span[i, 0]), index(span[i, 1])):
                result[k, index(n), b] = inverse[b, k]
    return result


@kernel
def sweep(
    columns: Columns,
    normal: Normal,
    links: Links,
    weight: np.ndarray,
    residual: np.ndarray,
    lower: float,
    upper: np.ndarray,
    tolerance: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit the image `residual`, which becomes the residual. Returns the fluxes, their last steps, and who still waits.

    A lenslet is solved again only when a neighbour's step may have moved it by more than `tolerance`, in units of
    the noise.
    """
    (count, bins, _), width = columns.values.shape, width_of(columns)
    pointers, neighbours, strengths, fitted, caution = links
    flux, moved = np.zeros((count, bins)), np.zeros((count, bins), np.float32)
    gradient, step, scratch, room = np.empty(bins), np.empty(bins), np.empty(bins), np.empty((2, bins))
    footprint = np.empty(columns.footprint.shape[1] * width, np.float32)
    waiting = np.ones(len(pointers), np.bool_)
    for _ in range(MOST_SWEEPS):
        busy = False
        for i in range(count):
            if not waiting[fitted[i]]:
                continue
            busy = True
            first, last = columns.span[i, 0], columns.span[i, 1]
            for r in range(footprint_rows(columns, i)):
                for k in range(0, width, HALF_LANES):
                    at = columns.footprint[i, r] + k
                    store(footprint, r * width + k, load(weight, at) * load(residual, at))
            for b in range(index(first), index(last)):
                gradient[b] = dot(columns, i, np.int64(b), footprint) - normal.ridge[i, b] * flux[i, b]
                room[0, b], room[1, b] = lower - flux[i, b], upper[i, b] - flux[i, b]
            banded.bounded_step(
                normal.matrix[i],
                normal.lags,
                normal.factor[i],
                normal.active[i],
                first,
                last,
                gradient,
                room,
                step,
                scratch,
            )
            subtract(columns, i, step, residual, footprint)
            waiting[fitted[i]], largest = False, 0.0
            for b in range(index(first), index(last)):
                flux[i, b] += step[b]
                moved[i, b] = abs(step[b]) * np.sqrt(normal.matrix[i, b, 0])
                largest = max(largest, moved[i, b])
            for link in range(pointers[fitted[i]], pointers[fitted[i] + 1]):
                waiting[neighbours[link]] |= largest * min(caution * strengths[link], 1) > tolerance
        if not busy:
            break
    return flux, moved, waiting
