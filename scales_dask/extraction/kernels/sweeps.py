"""The χ² fit's kernels: each lenslet's normal matrix, and Gauss–Seidel sweeps over lenslets on one residual image."""

from typing import NamedTuple

import numpy as np
from numba import uint64 as index

from ...core.compiled import inline, kernel
from . import banded
from .columns import Columns, dot, gather, ribbon_for, ribbon_rows, subtract, width_of
from .memory import zeros
from .vectors import LANES, load, splat, store, total

RIDGE = 1e-6  # of the diagonal: it keeps very narrow bins solvable with float32 columns
MOST_SWEEPS = 200


class Normal(NamedTuple):
    matrix: np.ndarray  # (lenslet, bin, band): RᵀWR within each lenslet, with the ridge
    factor: np.ndarray
    active: np.ndarray  # (lenslet, bin): banded.FREE, LOW or HIGH
    ridge: np.ndarray  # (lenslet, bin)


def normal_equations(columns: Columns, weight: np.ndarray, prior: float) -> Normal:
    """`prior` is the inverse variance of a voxel that no pixel sees."""
    count, bins, length = columns.values.shape
    band = _band(columns)
    matrix, factor = np.zeros((count, bins, band)), np.empty((count, bins, band))
    normal = Normal(matrix, factor, np.zeros((count, bins), np.int8), np.zeros((count, bins)))
    _fill(columns, weight, prior, normal, ribbon_for(columns), zeros((1 << (band - 1).bit_length(), 2 * length)))
    return normal


def _band(columns: Columns) -> int:
    """The most columns of a lenslet that share one row."""
    start, side, band = columns.start, columns.values.shape[2] // width_of(columns), 1
    bins = np.arange(start.shape[1])
    built = (bins >= columns.span[:, :1]) & (bins < columns.span[:, 1:])
    while (built[:, band:] & built[:, :-band] & (start[:, band:] - start[:, :-band] < side)).any():
        band += 1
    return band


@kernel
def _fill(
    columns: Columns, weight: np.ndarray, prior: float, normal: Normal, ribbon: np.ndarray, weighted: np.ndarray
) -> None:
    """`weighted` is a ring of the last few columns times their weights, each followed by as many zeros."""
    (values, start, _, span, _), width = columns, width_of(columns)
    count, bins, length = values.shape
    matrix, band, ring = normal.matrix, normal.matrix.shape[2], len(weighted) - 1
    places = np.empty(band + 3, np.int64)
    for i in range(count):
        first, last = span[i, 0], span[i, 1]
        gather(columns, i, weight, ribbon)
        for b in range(first, last):
            column, row, own = (i * bins + b) * length, start[i, b] * width, (b & ring) * 2 * length
            for k in range(0, length, LANES):
                store(weighted, own + k, load(values, column + k) * load(ribbon, row + k))
            lags = min(band, b + 1 - first)
            for lag in range(lags + 3):
                other = b - min(lag, lags - 1)
                places[lag] = (other & ring) * 2 * length + min(row - start[i, index(other)] * width, length)
            for lag in range(0, lags, 4):
                shared = length - min(row - start[i, b - lag] * width, length)
                sums = _four_dots(values, column, weighted, places, lag, shared)
                for k in range(lag, min(lag + 4, lags)):
                    matrix[i, index(b - k), index(k)] = sums[k - lag]
            normal.ridge[i, b] = RIDGE * matrix[i, b, 0] + prior
            matrix[i, b, 0] += normal.ridge[i, b]
        banded.factorise(matrix[i], normal.active[i], first, last, normal.factor[i])


@inline
def _four_dots(one: np.ndarray, at: int, others: np.ndarray, places: np.ndarray, first: int, length: int) -> tuple:
    a = b = c = d = splat(0)
    for k in range(0, length, LANES):
        values = load(one, at + k)
        a += values * load(others, places[first] + k)
        b += values * load(others, places[first + 1] + k)
        c += values * load(others, places[first + 2] + k)
        d += values * load(others, places[first + 3] + k)
    return total(a), total(b), total(c), total(d)


@kernel
def covariances(normal: Normal, span: np.ndarray, lenslets: np.ndarray, lags: int) -> np.ndarray:
    """(lag, lenslet, bin) of the inverse of these lenslets' normal matrices. Call it before any bound is active."""
    _, bins, band = normal.matrix.shape
    result = np.zeros((lags + 1, len(lenslets), bins), np.float32)
    inverse = np.zeros((bins, band))
    for n, i in enumerate(lenslets):
        banded.invert(normal.factor[i], span[i, 0], span[i, 1], inverse)
        for k in range(min(lags + 1, band)):
            for b in range(span[i, 0], span[i, 1]):
                result[k, n, b] = inverse[b, k]
    return result


@kernel
def sweep(
    columns: Columns,
    normal: Normal,
    links: tuple[np.ndarray, np.ndarray, np.ndarray],
    weight: np.ndarray,
    residual: np.ndarray,
    lower: float,
    upper: np.ndarray,
    tolerance: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Fit the image `residual`, which becomes the residual. Returns the fluxes, and last steps if sweeps ran out.

    `links` is the pointers, indices and strengths of a sparse matrix of neighbours. A lenslet is solved again only when
    a neighbour's step may have moved it by more than `tolerance`. Steps are in units of the noise.
    """
    values, width = columns.values, width_of(columns)
    count, bins, length = values.shape
    pointers, neighbours, strengths = links
    flux, moved = np.zeros((count, bins)), np.zeros((count, bins), np.float32)
    gradient, step, scratch, room = np.empty(bins), np.empty(bins), np.empty(bins), np.empty((2, bins))
    ribbon = np.empty(columns.ribbon.shape[1] * width, np.float32)
    waiting = np.ones(count, np.bool_)
    for _ in range(MOST_SWEEPS):
        busy = False
        for i in range(count):
            if not waiting[i]:
                continue
            busy = True
            first, last = columns.span[i, 0], columns.span[i, 1]
            for r in range(ribbon_rows(columns, i)):
                for k in range(0, width, LANES):
                    at = columns.ribbon[i, r] + k
                    store(ribbon, r * width + k, load(weight, at) * load(residual, at))
            for b in range(first, last):
                pull = dot(ribbon, columns.start[i, b] * width, values, (i * bins + b) * length, length)
                gradient[b] = pull - normal.ridge[i, b] * flux[i, b]
                room[0, b], room[1, b] = lower - flux[i, b], upper[i, b] - flux[i, b]
            banded.bounded_step(
                normal.matrix[i], normal.factor[i], normal.active[i], first, last, gradient, room, step, scratch
            )
            subtract(columns, i, step, residual, ribbon)
            waiting[i], largest = False, 0.0
            for b in range(first, last):
                flux[i, b] += step[b]
                moved[i, b] = abs(step[b]) * np.sqrt(normal.matrix[i, b, 0])
                largest = max(largest, moved[i, b])
            for link in range(pointers[i], pointers[i + 1]):
                waiting[neighbours[link]] |= largest * strengths[link] > tolerance
        if not busy:
            break
    return flux, moved * waiting.reshape(-1, 1)
