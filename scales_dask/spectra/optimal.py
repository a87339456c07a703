"""The optimal extraction: cuts along each trace, added up into the wavelength bins."""

from typing import NamedTuple

import numpy as np

from ..instrument import flags
from ..instrument.compiled import kernel
from .cuts import Cuts, fit_cuts
from .pixels import Pixels
from .traces import Traces

USABLE_CUT = 0.25  # shares of the light that must fall on usable pixels
USABLE_VOXEL = 0.5
ANY_DATA = 0.1


class Spectra(NamedTuple):
    """Extracted spectra as (lenslet, bin), with bins in the order of rising y, before the lenslet flat."""

    flux: np.ndarray
    covariance: np.ndarray  # (lag, lenslet, bin), with bin + lag; lag 0 is the variance
    dq: np.ndarray


class Optimal(NamedTuple):
    spectra: Spectra
    inflation: np.ndarray  # the factor by which neighbouring traces and stripes raise each voxel's variance
    blank: np.ndarray  # True where there are no data to speak of


def extract_optimal(pixels: Pixels, traces: Traces, shift: np.ndarray, background: float, stripes: float) -> Optimal:
    tables = traces.tables
    cuts = fit_cuts(pixels, tables, traces.queue, traces.spill, shift, background, stripes)
    flux, covariance, dq, inflation, blank = _rebin(cuts, tables.edge_y, tables.lean + shift[1], traces.lags)
    return Optimal(Spectra(flux, covariance, dq), inflation, blank)


@kernel
def _rebin(cuts: Cuts, edge_y: np.ndarray, offset: np.ndarray, lags: int) -> tuple:
    """Share each row among the bins that it overlaps. The end bins also take the light that spills beyond the band."""
    amplitude, variance, plain, coverage = cuts.amplitude, cuts.variance, cuts.plain_variance, cuts.coverage
    count, bins, length = len(edge_y), edge_y.shape[1] - 1, amplitude.shape[1]
    flux, covariance = np.empty((count, bins), np.float32), np.zeros((lags + 1, count, bins), np.float32)
    dq, blank = np.zeros((count, bins), np.uint16), np.zeros((count, bins), np.bool_)
    inflation = np.ones((count, bins), np.float32)
    shares, ends = np.zeros((bins, length)), np.zeros((bins, 2), np.int64)
    for i in range(count):
        for b in range(bins):
            low = edge_y[i, b] + offset[b] - cuts.first_row[i] + 0.5  # row r spans r to r + 1
            high = edge_y[i, b + 1] + offset[b + 1] - cuts.first_row[i] + 0.5
            first = 1 if b == 0 else min(max(int(low), 1), length - 2)
            last = length - 2 if b == bins - 1 else min(int(high), length - 2)
            for r in range(first - 1, last + 2):
                shares[b, r] = 0
            covered = used = 0.0
            quality = 0
            for r in range(first, last + 1):
                within = max(min(r + 1, high) - max(r, low), 0)
                share = (r + 1 if b == bins - 1 else min(r + 1, high)) - (r if b == 0 else max(r, low))
                covered += within * (0.5 * coverage[i, r] + 0.25 * (coverage[i, r - 1] + coverage[i, r + 1]))
                quality |= flags.SATURATED if cuts.saturated[i, r] and within > 0 else 0
                if coverage[i, r] > USABLE_CUT:
                    shares[b, r] += share
                    used += within
                elif min(coverage[i, r - 1], coverage[i, r + 1]) > USABLE_CUT:  # one lost row is bridged
                    shares[b, r - 1] += share / 2
                    shares[b, r + 1] += share / 2
                    used += within
            covered /= high - low
            scale = (high - low) / used if used > 0 else np.nan
            summed = spread = plain_spread = 0.0
            for r in range(first - 1, last + 2):
                shares[b, r] *= scale
                summed += shares[b, r] * amplitude[i, r]
                spread += shares[b, r] ** 2 * variance[i, r]
                plain_spread += shares[b, r] ** 2 * plain[i, r]
            flux[i, b], covariance[0, i, b] = summed, spread
            if used > 0:
                inflation[i, b] = spread / plain_spread
            if covered < USABLE_VOXEL or scale > 2 or used == 0:
                quality |= flags.LOW_COVERAGE | flags.DO_NOT_USE
            dq[i, b], blank[i, b] = quality, covered < ANY_DATA
            ends[b, 0], ends[b, 1] = first - 1, last + 2
            for k in range(1, min(lags, b) + 1):
                for r in range(ends[b, 0], ends[b - k, 1]):
                    covariance[k, i, b - k] += shares[b, r] * shares[b - k, r] * variance[i, r]
    return flux, covariance, dq, inflation, blank
