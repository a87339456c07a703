"""Fitting the row fluxes of a strip of rows, trace by trace from left to right and back. Each row is a vector's lane.

A row's system is tridiagonal, so all that its elimination keeps of the traces passed is the row's last row flux.
"""

import math
from typing import NamedTuple

import numpy as np

from ...core import flags
from ...core.compiled import inline, kernel
from ...core.vectors import LANES, Mask, Vector, at_least, at_most, load, prefetch, store, vector, where
from . import profiles
from .profiles import Sampling
from .strips import Source, fetch, rows_of, take

# What is kept of each row flux. One that was not made has zeros.
AMPLITUDE = 0  # DN/s in the row
VARIANCE = 1  # with what the neighbours and the stripes add
PLAIN_VARIANCE = 2  # Horne's, without them. A tile makes it negative where the row flux has lost a saturated pixel
COVERAGE = 3  # the share of the profile on usable pixels
EVEN = 4  # the amplitude that comes of giving all usable pixels one weight
QUANTITIES = 5

# What a strip holds of each row flux. The sums of `profiles.sum_rows` turn into the solution.
# The fit with even weights has the same four, from _EVEN on.
_SIGNAL, _LEVEL, _DIAGONAL, _LINK, _EVEN = range(5)
_PLAIN, _SPREAD, _X, _BIN, _BEYOND, _LEFT, WORKING = range(8, 15)

# Pixels. Where traces meet head to tail, the one that is further past its end gives way to another this near, from its
# last row on. The two could not be told apart, and the row's elimination would run wild.
CLOSEST = 3.0
RIDGE = 1e-5
_ROWS = np.arange(LANES, dtype=np.float32)
_WHOLE = np.float32(1.5 * 2**23)  # adding this rounds off a fraction


class RowFluxes(NamedTuple):
    """The fit of some traces in some rows."""

    first_row: np.ndarray  # (lenslet,): at the start of a strip
    values: np.ndarray  # (lenslet, quantity, row - first_row)


class TraceEdges(NamedTuple):
    edge_x: np.ndarray
    edge_y: np.ndarray
    order: np.ndarray  # the lenslets from left to right
    ends: np.ndarray  # (2, in that order): the y at which the band begins and ends
    overhang: float  # rows beyond those that get a row flux


class Work(NamedTuple):
    bin: np.ndarray  # (lenslet,): how far each has been followed
    crossing: np.ndarray  # the places in `order` of the traces that cross the strip
    strip: np.ndarray  # (trace, WORKING, row); _LEFT is the profile's first column, or 0 for no row flux
    last: np.ndarray  # (WORKING, row): of the last row flux in each row
    sampling: Sampling


@kernel
def fit_strips(
    source: Source,
    paths: TraceEdges,
    dx: float,
    dy: float,
    stripes: float,
    prior: float,
    work: Work,
    fluxes: RowFluxes,
    models: np.ndarray,
) -> None:
    """Fit the traces, shifted by (dx, dy), and fill `fluxes` and `models` unless they are empty.

    The models are the light of the row fluxes that fit the image, and of those that would fit an image of ones.
    """
    for top in range(0, rows_of(source), LANES):
        y = top - (dy - source.window.y0)
        count = _list_crossing(paths, y, work)
        saturates = count > 0 and take(source, top, work.sampling)
        _fit_strip(source, paths, top, count, dx, y, prior, work)
        _hand_over(source, paths, top, count, stripes, work, fluxes, models)
        for n in range(count if saturates and fluxes.values.size else 0):
            _mark_saturated(work.strip[n], paths.order[work.crossing[n]], top, source, work.sampling, fluxes)


@inline
def _fit_strip(
    source: Source, paths: TraceEdges, top: int, count: int, dx: float, y: float, prior: float, work: Work
) -> None:
    """The rows from `top`, which is `y` to the paths."""
    for i in range(0 if top else len(work.bin)):
        work.bin[i] = 0
    _clear(work)
    for n in range(count - 1, -1, -1):
        ahead = paths.order[work.crossing[max(n - 4, 0)]]
        for edges in (paths.edge_x, paths.edge_y):
            prefetch(edges, (ahead, work.bin[ahead]))
            prefetch(edges, (ahead, work.bin[ahead] + LANES))
        _follow(paths, n, dx, source.window.x0, y, rows_of(source) - top, work)
    _clear(work)
    for n in range(count):
        i, own = paths.order[work.crossing[n]], work.strip[n]
        prefetch(work.sampling.field, (paths.order[work.crossing[min(n + 2, count - 1)]], 0))
        profiles.sum_terms(i, int(own[_BIN, 0]), int(own[_BIN, LANES - 1]), work.sampling)
        fetch(source, top + LANES, n, count)
        _place(n, source.window.x1 - source.window.x0, work)
        profiles.sum_rows(n, work.sampling, own)
        _eliminate(own, prior, work.last)
    _clear(work)
    for n in range(count - 1, -1, -1):
        _substitute(work.strip[n], work.last)


@inline
def _hand_over(
    source: Source,
    paths: TraceEdges,
    top: int,
    count: int,
    stripes: float,
    work: Work,
    fluxes: RowFluxes,
    models: np.ndarray,
) -> None:
    for n in range(count if fluxes.values.size else 0):
        ahead = paths.order[work.crossing[min(n + 6, count - 1)]]
        for quantity in range(QUANTITIES):
            prefetch(fluxes.values, (ahead, quantity, source.window.y0 + top - fluxes.first_row[ahead]))
        _keep(work.strip[n], paths.order[work.crossing[n]], source.window.y0 + top, stripes, fluxes)
    if models.size:
        profiles.clear(work.sampling)
        for n in range(count):
            profiles.paint(n, work.strip[n, _SIGNAL], work.strip[n, _LEVEL], work.sampling)
        for plane in range(len(models)):
            profiles.give(work.sampling, plane, models[plane], top)
        profiles.clear(work.sampling)


@inline
def _list_crossing(paths: TraceEdges, y: float, work: Work) -> int:
    count, low, high = 0, np.float32(y - paths.overhang), np.float32(y + (LANES - 1) + paths.overhang)
    for k in range(len(paths.order)):
        work.crossing[np.uint64(count)] = k
        count += (paths.ends[0, k] <= high) & (paths.ends[1, k] >= low)
    return count


@inline
def _clear(work: Work) -> None:
    for quantity in range(WORKING):
        store(work.last, (quantity, 0), vector(-math.inf if quantity >= _X else 0))


@inline
def _swap(last: np.ndarray, quantity: int, rows: Mask, new: Vector) -> Vector:
    """Put a new value in some rows, and return the old."""
    old = load(last, (quantity, 0))
    store(last, (quantity, 0), where(rows, new, old) + 0)  # the sum spares a masked store, which is slow
    return old


@inline
def _follow(paths: TraceEdges, n: int, dx: float, x0: int, y: float, rows: int, work: Work) -> None:
    """A trace's x and bin in each row, and whether it crosses the row without giving way to the trace on its right."""
    k = work.crossing[n]
    i, edge_x, edge_y, final = np.uint64(paths.order[k]), paths.edge_x, paths.edge_y, paths.edge_x.shape[1] - 2
    b, row, first = work.bin[i], load(_ROWS, (0,)), np.float32(y)
    while b < final and edge_y[i, np.uint64(b + 1)] < first:
        b += 1
    x, bins, work.bin[i], entered = vector(0), vector(0), b, np.float32(-1)
    while entered < LANES - 1:
        at, after = np.uint64(b), np.uint64(b + 1)
        slope = (edge_x[i, after] - edge_x[i, at]) / (edge_y[i, after] - edge_y[i, at])
        x = where(row > entered, (row + (first - edge_y[i, at])) * slope + edge_x[i, at], x)
        bins = where(row > entered, b, bins)
        b, entered = b + 1, edge_y[i, after] - first if b < final else np.float32(LANES)
    beyond = at_least((paths.ends[0, k] - y) - row, row + (y - paths.ends[1, k]))
    x = (x + dx) - x0  # rounded on the detector, so that it is the same in every block's window
    crosses, own = (beyond <= paths.overhang) & (row < rows), work.strip[n]
    near, other = _pass(work.last, crosses, x, beyond)
    store(own, (_X, 0), x)
    store(own, (_BIN, 0), bins)
    store(own, (_BEYOND, 0), where(crosses, beyond, math.inf))
    store(own, (_LEFT, 0), vector(crosses & ~(near & (other < beyond))))


@inline
def _pass(last: np.ndarray, crosses: Mask, x: Vector, beyond: Vector) -> tuple[Mask, Vector]:
    """Make a trace the last in its rows. Returns where it may have to give way, and the other's `beyond`."""
    return (beyond > -0.5) & (abs(x - _swap(last, _X, crosses, x)) < CLOSEST), _swap(last, _BEYOND, crosses, beyond)


@inline
def _place(n: int, columns: int, work: Work) -> None:
    """Which of a trace's row fluxes are made, and where their profiles are to be sampled."""
    own, weights, places = work.strip[n], work.sampling.weights, work.sampling.places
    steps, width = work.sampling.steps, profiles.width_of(work.sampling)
    plane = width + profiles.HALF_LANES
    x, beyond = load(own, (_X, 0)), load(own, (_BEYOND, 0))
    near, other = _pass(work.last, beyond < math.inf, x, beyond)
    made = (load(own, (_LEFT, 0)) > 0) & ~(near & (other <= beyond)) & (x >= 0) & (x < columns)
    x = where(made, x, 0)
    after = _floor(x) + 1
    left, phase = where(made, after + width // 2, 0), steps * (after - x + 0.5)
    store(own, (_LEFT, 0), left)
    store(places, (n, profiles.LEFT, 0), left)
    store(
        places, (n, profiles.UNDER, 0), at_least(at_most(left - _swap(work.last, _LEFT, made, left), width) + width, 0)
    )
    start, spline = _floor(phase), (load(own, (_BIN, 0)) - own[_BIN, 0]) * work.sampling.splines.shape[1]
    for tap in range(4):  # every `steps`-th coefficient is in one plane
        cell = _floor((start + (tap + 0.5)) * (1 / steps))
        store(places, (n, tap, 0), spline + (start + tap) * plane + cell * (1 - steps * plane))
    t = phase - start
    s = 1 - t
    store(weights, (0, 0), s * s * s * (1 / 6))
    store(weights, (1, 0), 2 / 3 - t * t * (1 - 0.5 * t))
    store(weights, (2, 0), 2 / 3 - s * s * (1 - 0.5 * s))
    store(weights, (3, 0), t * t * t * (1 / 6))


@inline
def _floor(x: Vector) -> Vector:
    """A whole number may give the one below, which is the same to a spline."""
    return (x - 0.5 + _WHOLE) - _WHOLE


@inline
def _eliminate(own: np.ndarray, prior: float, last: np.ndarray) -> None:
    """Take the row fluxes to the left out of a trace's equations, in both fits."""
    made = load(own, (_LEFT, 0)) > 0
    for fit in range(_EVEN, -1, -_EVEN):
        diagonal, link = (
            load(own, (fit + _DIAGONAL, 0)) * (1 + RIDGE) + (1e-10 if fit else prior),
            load(own, (fit + _LINK, 0)),
        )
        multiplier = link * load(last, (fit + _DIAGONAL, 0))
        inverse = made / at_least(diagonal - link * multiplier, diagonal * RIDGE)
        _settle(own, fit + _DIAGONAL, inverse, last, made)
        for side in range(fit, fit + (1 if fit else 2)):
            _settle(own, side, load(own, (side, 0)) - multiplier * load(last, (side, 0)), last, made)
        store(own, (_SPREAD if fit else _PLAIN, 0), made / diagonal)


@inline
def _substitute(own: np.ndarray, last: np.ndarray) -> None:
    """Solve for a trace's row fluxes, given those to the right. The inverse of each pivot becomes the variance."""
    made = load(own, (_LEFT, 0)) > 0
    for fit in range(_EVEN, -1, -_EVEN):
        inverse = load(own, (fit + _DIAGONAL, 0))
        multiplier = inverse * _swap(last, fit + _LINK, made, load(own, (fit + _LINK, 0)))
        _settle(own, fit + _DIAGONAL, inverse + multiplier * multiplier * load(last, (fit + _DIAGONAL, 0)), last, made)
        for side in range(fit, fit + (1 if fit else 2)):
            _settle(own, side, load(own, (side, 0)) * inverse - multiplier * load(last, (side, 0)), last, made)


@inline
def _settle(own: np.ndarray, quantity: int, new: Vector, last: np.ndarray, made: Mask) -> None:
    store(own, (quantity, 0), new)
    _swap(last, quantity, made, new)


@inline
def _keep(own: np.ndarray, i: int, top: int, stripes: float, fluxes: RowFluxes) -> None:
    values, r = fluxes.values, top - fluxes.first_row[i]
    response, alone, coverage = load(own, (_LEVEL, 0)), load(own, (_PLAIN, 0)), load(own, (_EVEN + _LEVEL, 0))
    shared = response * response - load(own, (_SPREAD, 0))  # less what is in the pixels' variances, for even weights
    store(values, (i, AMPLITUDE, r), load(own, (_SIGNAL, 0)))
    store(values, (i, VARIANCE, r), load(own, (_DIAGONAL, 0)) + stripes * at_least(shared, 0))
    store(values, (i, PLAIN_VARIANCE, r), alone)
    store(values, (i, COVERAGE, r), coverage)
    store(values, (i, EVEN, r), load(own, (_EVEN + _SIGNAL, 0)))


@inline
def _mark_saturated(own: np.ndarray, i: int, top: int, source: Source, sampling: Sampling, fluxes: RowFluxes) -> None:
    (y0, _, x0, x1), dq = source.window, source.tile.dq
    for row in range(LANES):
        if own[_PLAIN, row] > 0 and own[_EVEN + _LEVEL, row] < 0.9:
            for x in range(int(own[_X, row]), min(int(own[_X, row]) + 2, x1 - x0)):
                is_lost = sampling.pixels[row, 1, profiles.width_of(sampling) + x] == 0
                if is_lost and dq[y0 + top + row - source.tile.y0, x0 + x] & flags.SATURATED:
                    fluxes.values[i, PLAIN_VARIANCE, y0 + top + row - fluxes.first_row[i]] = -own[_PLAIN, row]
