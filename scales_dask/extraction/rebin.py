"""Optimal spectra: the cuts along each trace, added up into the wavelength bins."""

import math
from typing import NamedTuple

import numpy as np

from ..core import flags
from ..core.compiled import inline, kernel
from .kernels.cuts import AMPLITUDE, COVERAGE, EVEN, PLAIN_VARIANCE, SATURATED, STRIPE_VARIANCE, VARIANCE, Cuts
from .kernels.memory import zeros
from .kernels.vectors import LANES, Lanes, least, load, masked, most, splat, store, total, totals
from .traces import Traces

USABLE_CUT = 0.25  # shares of the light that must fall on usable pixels
USABLE_VOXEL = 0.5
ANY_DATA = 0.1
_ROWS = np.arange(LANES, dtype=np.float32)
_KEPT, _BRIDGED, _SEEN = range(3)
_SHARED = 8  # the sums of a bin alone, after which come those that it shares with the next few


class Spectra(NamedTuple):
    """Extracted spectra as (lenslet, bin), with bins in the order of rising y, before the lenslet flat."""

    flux: np.ndarray
    covariance: np.ndarray  # (lag, lenslet, bin), with bin + lag; lag 0 is the variance
    dq: np.ndarray

    def of(self, lenslets: np.ndarray) -> "Spectra":
        """Those for which `lenslets` is True."""
        return Spectra(self.flux[lenslets], self.covariance.compress(lenslets, axis=1), self.dq[lenslets])


class Optimal(NamedTuple):
    spectra: Spectra
    even: np.ndarray  # the fluxes that come of giving all usable pixels one weight
    inflation: np.ndarray  # the factor by which neighbouring traces and stripes raise each voxel's variance
    stripe_share: np.ndarray  # of each voxel's variance
    blank: np.ndarray  # True where there are no data to speak of


class _Work(NamedTuple):
    """Room for one lenslet. Row r of its cuts spans r to r + 1."""

    pieces: tuple[int, ...]  # the vectors that hold a bin's rows; a tuple, so that their number is known when compiling
    first: np.ndarray  # (bin,): the first of those rows
    marks: np.ndarray  # (3, 1 + row): 1 for a usable cut, ½ for one that is bridged, and the coverage around it
    shares: np.ndarray  # (bin, row - first): the cuts' weights, followed by as many zeros
    parts: np.ndarray  # (sum, bin, LANES)


def optimal_spectra(cuts: Cuts, traces: Traces) -> Optimal:
    """The spectra of these traces, from their cuts. Each bin is scaled up by the share of it that has no usable cut."""
    edges = traces.tables.edge_y + (traces.tables.lean + traces.shift[1] + 0.5).astype(np.float32)
    edges -= cuts.first_row[:, None].astype(np.float32)
    (count, bins), widths, length, spill = traces.tables.x.shape, np.diff(edges), cuts.values.shape[2], traces.spill + 1
    inner, outer = (
        min(int(widths.max(initial=0) + more + 3 + LANES) // LANES * LANES, length) for more in (0, 2 * spill)
    )
    sums = zeros((_SHARED + traces.lags, count * bins + LANES))
    scratch = (3, length + LANES), (bins, 2 * outer), (len(sums), bins + LANES, LANES)
    work = _Work(tuple(range(0, inner, LANES)), np.zeros(bins, int), *map(zeros, scratch))
    _rebin(cuts.values, edges, spill, widths.min(initial=1), work, sums)
    sums = sums[:, : count * bins].reshape(-1, count, bins)
    used, covered, saturated, flux, even, white, plain, striped = sums[:_SHARED]
    covariance, lost = np.empty((traces.lags + 1, count, bins), np.float32), used == 0
    with np.errstate(divide="ignore", invalid="ignore"):
        scale, variance = widths / used, white + striped
        inflation, stripe_share = variance / plain, striped / variance
    scale[lost], inflation[lost] = 0, 1
    for lag, (band, shared) in enumerate(
        zip(covariance.reshape(-1, scale.size), (variance, *sums[_SHARED:]), strict=True)
    ):
        np.multiply(shared.ravel(), scale.ravel(), out=band)
        band[: max(band.size - lag, 0)] *= scale.ravel()[lag:]
    scale[lost] = covariance[0][lost] = np.nan
    poor = np.minimum(covered, used) < USABLE_VOXEL * widths
    dq = (saturated > 0) * np.uint16(flags.SATURATED) | poor * np.uint16(flags.LOW_COVERAGE | flags.DO_NOT_USE)
    spectra = Spectra(flux * scale, covariance, dq)
    return Optimal(spectra, even * scale, inflation, stripe_share, covered < ANY_DATA * widths)


@kernel
def _rebin(
    values: np.ndarray, edges: np.ndarray, spill: float, narrowest: float, work: _Work, sums: np.ndarray
) -> None:
    for i in range(len(edges)):
        _sum_spectrum(values, edges, i, spill, narrowest, work, sums)


@inline
def _sum_spectrum(
    values: np.ndarray, edges: np.ndarray, i: int, spill: float, narrowest: float, work: _Work, sums: np.ndarray
) -> None:
    """The band's end bins also take the light that spills beyond them."""
    own, bins, outer = values[i], len(work.first), work.shares.shape[1] // 2
    shared_rows = 3 if _mark_rows(own, work.marks) else 1
    for b in range(1, bins - 1):
        _sum_bin(own, edges[i], b, np.float32(0), np.float32(0), LANES * len(work.pieces), work)
    for b in range(0, bins, max(bins - 1, 1)):
        _sum_bin(own, edges[i], b, np.float32(spill * (b == 0)), np.float32(spill * (b == bins - 1)), outer, work)
    lags = min(math.ceil(shared_rows / narrowest), len(sums) - _SHARED)
    for lag in range(1, lags + 1):
        for b in range(1, bins - lag):
            _sum_shared(own, b, lag, LANES * len(work.pieces), work)
        if lag < bins:
            _sum_shared(own, 0, lag, outer, work)
    for b in range(0, bins, LANES):
        for n in range(_SHARED + lags):
            store(sums, n * sums.shape[1] + i * bins + b, totals(work.parts, (n * work.parts.shape[1] + b) * LANES))


@inline
def _mark_rows(values: np.ndarray, marks: np.ndarray) -> bool:
    """One lost row between two usable ones is bridged. Returns whether any is."""
    length, plane, one, bridges = values.shape[1], marks.shape[1], splat(1), splat(0)
    for r in range(0, length, LANES):
        at = COVERAGE * length + r
        before, own, after = load(values, at - 1), load(values, at), load(values, at + 1)
        kept = masked(one, own - splat(USABLE_CUT))
        bridged = masked(splat(0.5) * (one - kept), least(before, after) - splat(USABLE_CUT))
        store(marks, _KEPT * plane + 1 + r, kept)
        store(marks, _BRIDGED * plane + 1 + r, bridged)
        store(marks, _SEEN * plane + 1 + r, splat(0.5) * own + splat(0.25) * (before + after))
        bridges += bridged
    return total(bridges) > 0


@inline
def _overlap(rows: Lanes, low: Lanes, high: Lanes) -> Lanes:
    return most(least(rows + splat(1), high) - most(rows, low), splat(0))


@inline
def _sum_bin(values: np.ndarray, edges: np.ndarray, b: int, below: float, above: float, size: int, work: _Work) -> None:
    length, plane, marks, one = values.shape[1], work.marks.shape[1], work.marks, splat(1)
    low, high = edges[np.uint64(b)], edges[np.uint64(b + 1)]
    first, start, end = min(max(int(low - below) - 1, 0), length - size), splat(low - below), splat(high + above)
    work.first[np.uint64(b)] = first
    used = covered = saturated = flux = even = white = plain = striped = splat(-0.0)
    for k in range(0, size, LANES):
        r = first + k
        rows, kept = load(_ROWS, 0) + splat(r), load(marks, _KEPT * plane + 1 + r)
        within = _overlap(rows, splat(low), splat(high))
        share = _overlap(rows, start, end) * kept + _overlap(rows - one, start, end) * load(marks, _BRIDGED * plane + r)
        share += _overlap(rows + one, start, end) * load(marks, _BRIDGED * plane + 2 + r)
        store(work.shares, b * work.shares.shape[1] + k, share)
        used += within * (kept + splat(2) * load(marks, _BRIDGED * plane + 1 + r))
        covered += within * load(marks, _SEEN * plane + 1 + r)
        saturated += within * load(values, SATURATED * length + r)
        flux += share * load(values, AMPLITUDE * length + r)
        even += share * load(values, EVEN * length + r)
        white += share * share * load(values, VARIANCE * length + r)
        plain += share * share * load(values, PLAIN_VARIANCE * length + r)
        striped += share * share * load(values, STRIPE_VARIANCE * length + r)
    found = used, covered, saturated, flux, even, white, plain, striped
    for k in range(_SHARED):
        store(work.parts, (k * work.parts.shape[1] + b) * LANES, found[k])


@inline
def _sum_shared(values: np.ndarray, b: int, lag: int, size: int, work: _Work) -> None:
    """The noise of the cuts that a bin shares with one further on."""
    length, shares, plane = values.shape[1], work.shares, work.shares.shape[1]
    own, common = work.first[np.uint64(b)], splat(-0.0)
    later = (b + lag) * plane + min(max(own - work.first[np.uint64(b + lag)], -size), plane - size)
    for k in range(0, size, LANES):
        noise = load(values, VARIANCE * length + own + k) + load(values, STRIPE_VARIANCE * length + own + k)
        common += load(shares, b * plane + k) * load(shares, later + k) * noise
    store(work.parts, ((_SHARED + lag - 1) * work.parts.shape[1] + b) * LANES, common)
