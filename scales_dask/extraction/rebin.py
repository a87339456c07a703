"""Optimal spectra: the vectorised twin of `optimal.bin_weights`. Each lenslet is a vector's lane."""

import math
from typing import NamedTuple

import numpy as np
from numba import uint64 as index

from ..core import flags
from ..core.compiled import inline, kernel
from ..core.vectors import Vector, at_least, at_most, lowest, prefetch, store, total, where
from .kernels.memory import LINE, empty
from .kernels.rows import AMPLITUDE, COVERAGE, EVEN, PLAIN_VARIANCE, QUANTITIES, VARIANCE, RowFluxes
from .kernels.vectors import HALF_LANES, load, splat, transpose
from .traces import Traces

USABLE_ROW = 0.25  # shares of the light that must fall on usable pixels
USABLE_VOXEL = 0.5
ANY_DATA = 0.1
POOR = flags.LOW_COVERAGE | flags.DO_NOT_USE
# What a row has besides its row flux: 1 if that is usable, ½ if it is bridged, 1 if either, and the coverage around it.
_KEPT, _BRIDGED, _USED, _SEEN, _ROW = range(QUANTITIES, QUANTITIES + 5)
_FLUX, _EVEN, _INFLATION, _DQ, _LACKING, _COVARIANCE = range(6)


class Spectra(NamedTuple):
    """Extracted spectra as (bin, lenslet), with bins in the order of rising y, before the lenslet flat."""

    flux: np.ndarray
    covariance: np.ndarray  # (lag, bin, lenslet), with bin + lag; lag 0 is the variance
    dq: np.ndarray


class Optimal(NamedTuple):
    spectra: Spectra
    even: np.ndarray  # the fluxes that come of giving all usable pixels one weight
    inflation: np.ndarray  # the factor by which neighbouring traces and stripes raise each voxel's variance
    blank: np.ndarray  # True where there are no data to speak of

    def only(self, lenslets: np.ndarray) -> "Optimal":
        spectra = Spectra(*(each.take(lenslets, -1) for each in self.spectra))
        return Optimal(spectra, *(each.take(lenslets, -1) for each in self[1:]))


class _Work(NamedTuple):
    """Room for a vector of lenslets. Their rows are counted from just before the trace; row r spans r to r + 1."""

    starts: np.ndarray  # (lane,): where its row 0 lies among all row fluxes
    edges: np.ndarray  # (2 + bin + 1, lane): how far the light spills at both ends, and then the bins' edges
    rows: np.ndarray  # (row, _ROW, lane)
    spans: np.ndarray  # (bin, 2): the rows that have a share in it, in any lane
    shares: np.ndarray  # (the last few bins, row, lane): the row fluxes' weights


def optimal_spectra(fluxes: RowFluxes, traces: Traces) -> Optimal:
    """The spectra of these traces. Each bin is scaled up by the share of it that has no usable row."""
    (count, bins), rows, recent = traces.tables.x.shape, fluxes.values.shape[2] + 2 * HALF_LANES, traces.lags + 1
    found = empty((_COVARIANCE + recent, bins, max(count, HALF_LANES)))
    scratch = empty((bins + 3, HALF_LANES)), empty((rows, _ROW, HALF_LANES)), np.empty((bins, 2), int)
    work = _Work(np.empty(HALF_LANES, int), *scratch, empty((1 << traces.lags.bit_length(), rows, HALF_LANES)))
    offsets = (traces.tables.lean + traces.shift[1] + 0.5).astype(np.float32)
    _rebin(fluxes, traces.tables.edge_y, offsets, traces.overhang + 1, work, found)
    found = np.ascontiguousarray(found[:, :, :count])
    spectra = Spectra(found[_FLUX], found[_COVARIANCE:], found[_DQ].astype(flags.DTYPE))
    return Optimal(spectra, found[_EVEN], found[_INFLATION], found[_LACKING] > 0)


@kernel
def _rebin(
    fluxes: RowFluxes, edges: np.ndarray, offsets: np.ndarray, overhang: float, work: _Work, found: np.ndarray
) -> None:
    size = HALF_LANES * fluxes.values[0].size
    for first in range(0, len(edges), HALF_LANES):
        first = min(first, found.shape[2] - HALF_LANES)
        rows = _line_up(fluxes, edges, offsets, overhang, first, work)
        for quantity in range(QUANTITIES):
            for r in range(0, rows, HALF_LANES):
                at = quantity * fluxes.values.shape[2] + r
                transpose(
                    fluxes.values, work.starts, at, work.rows, (r * _ROW + quantity) * HALF_LANES, _ROW * HALF_LANES
                )
        bridges = _mark_rows(rows, work.rows)
        for b in range(len(work.spans)):
            _sum_bin(b, bridges, first, work, found)
            for at in range(b * LINE, size, len(work.spans) * LINE):  # the next lenslets' row fluxes
                prefetch(fluxes.values, (first + HALF_LANES) * fluxes.values[0].size + at)


@inline
def _line_up(
    fluxes: RowFluxes, edges: np.ndarray, offsets: np.ndarray, overhang: float, first: int, work: _Work
) -> int:
    """Fill `starts` and `edges` for the lenslets from `first`, and return how many rows they need."""
    length, rows = fluxes.values.shape[2], 0
    for lane in range(HALF_LANES):
        i = min(first + lane, len(edges) - 1)
        own, origin = edges[i], fluxes.first_row[i]
        low, high = (
            max(own[0] + offsets[0] - origin - overhang, 0),
            min(own[-1] + offsets[-1] - origin + overhang, length),
        )
        start = int(low) - 2
        work.starts[lane], rows = i * QUANTITIES * length + start, max(rows, int(high) - start + 3)
        work.edges[0, lane], work.edges[1, lane], top = low - start, high - start, np.float32(origin + start)
        for b in range(index(len(own))):
            work.edges[index(2) + b, lane] = (own[b] + offsets[b]) - top
    return rows


@inline
def _mark_rows(count: int, rows: np.ndarray) -> bool:
    """One lost row between two usable ones is bridged. Returns whether any is."""
    bridges = splat(0)
    for r in range(count):
        before, own = _of(rows, max(r - 1, 0), COVERAGE), _of(rows, r, COVERAGE)
        after = _of(rows, min(r + 1, count - 1), COVERAGE)
        kept = where(own > USABLE_ROW, 1, 0)
        bridged = where(at_most(before, after) > USABLE_ROW, 0.5 * (1 - kept), 0)
        store(rows, (r, _KEPT, 0), kept)
        store(rows, (r, _BRIDGED, 0), bridged)
        store(rows, (r, _USED, 0), kept + bridged + bridged)
        store(rows, (r, _SEEN, 0), 0.5 * own + 0.25 * (before + after))
        bridges += bridged
    return total(bridges) > 0


@inline
def _of(rows: np.ndarray, r: int, quantity: int) -> Vector:
    return load(rows, (r * _ROW + quantity) * HALF_LANES)


@inline
def _overlap(row: Vector, low: Vector, high: Vector) -> Vector:
    return at_least(at_most(row + 1, high) - at_least(row, low), 0)


@inline
def _sum_bin(b: int, bridges: bool, first: int, work: _Work, found: np.ndarray) -> None:
    """The band's end bins also take the light that spills beyond them."""
    rows, plane = work.rows, found[0].size
    low, high = load(work.edges, (2 + b) * HALF_LANES), load(work.edges, (3 + b) * HALF_LANES)
    start, end = low if b else load(work.edges, 0), high if b < len(work.spans) - 1 else load(work.edges, HALF_LANES)
    top, bottom = int(lowest(start)) - bridges, math.ceil(-lowest(0 - end)) + bridges
    work.spans[index(b), 0], work.spans[index(b), 1], row = top, bottom, splat(top)
    used = covered = saturated = flux = even = variance = plain = splat(0)
    for r in range(top, bottom):
        within, share = _overlap(row, low, high), _overlap(row, start, end) * _of(rows, r, _KEPT)
        if bridges:
            share += _overlap(row - 1, start, end) * _of(rows, r - 1, _BRIDGED)
            share += _overlap(row + 1, start, end) * _of(rows, r + 1, _BRIDGED)
        store(work.shares, _recent(b, r, work), share)
        used, covered = used + within * _of(rows, r, _USED), covered + within * _of(rows, r, _SEEN)
        saturated, row = saturated - within * at_most(_of(rows, r, PLAIN_VARIANCE), 0), row + 1
    for r in range(top, bottom):  # apart, since the sums would not fit in the registers
        share = load(work.shares, _recent(b, r, work))
        flux, even = flux + share * _of(rows, r, AMPLITUDE), even + share * _of(rows, r, EVEN)
        variance += share * share * _of(rows, r, VARIANCE)
        plain += share * share * abs(_of(rows, r, PLAIN_VARIANCE))
    width, at = high - low, b * found.shape[2] + first
    for quantity in range(len(found)):  # the processor does not foresee stores to so many rows in turn
        prefetch(found, quantity * plane + at + LINE)
    scale, lost = where(used > 0, width / used, 0), 0 / used  # NaN with no usable row flux
    poor = where(at_most(covered, used) < USABLE_VOXEL * width, POOR, 0)
    store(found, _FLUX * plane + at, flux * scale + lost)
    store(found, _EVEN * plane + at, even * scale + lost)
    store(found, _INFLATION * plane + at, where(used > 0, variance / plain, 1))
    store(found, _DQ * plane + at, poor + where(saturated > 0, flags.SATURATED, 0))
    store(found, _LACKING * plane + at, ANY_DATA * width - covered)
    store(found, _COVARIANCE * plane + at, variance * scale * scale + lost)
    store(work.shares, _recent(b, 0, work), scale)  # no bin has a share of row 0
    for lag in range(1, len(found) - _COVARIANCE):
        store(found, (_COVARIANCE + lag) * plane + at, splat(0))
        if lag <= b:
            shared = _sum_shared(b - lag, b, work) * scale * load(work.shares, _recent(b - lag, 0, work))
            store(found, (_COVARIANCE + lag) * plane + at - lag * found.shape[2], shared)


@inline
def _recent(b: int, r: int, work: _Work) -> int:
    return ((b & (len(work.shares) - 1)) * work.shares.shape[1] + r) * HALF_LANES


@inline
def _sum_shared(earlier: int, b: int, work: _Work) -> Vector:
    """The noise of the row fluxes that two bins share."""
    common = splat(0)
    for r in range(work.spans[index(b), 0], work.spans[index(earlier), 1]):
        noise = _of(work.rows, r, VARIANCE)
        common += load(work.shares, _recent(earlier, r, work)) * load(work.shares, _recent(b, r, work)) * noise
    return common
