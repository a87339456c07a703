"""Keeping the flux of bright lines that the bins do not resolve.

Neither extraction's model matches such a line, and weights of 1 / variance make a fit follow its faint wings and
miss its peak. Equal weights are noisier but conserve flux, so they measure what a fit has missed.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64 as index

from ..core import flags
from ..core.compiled import inline, kernel
from .optimal import fit_rows
from .rebin import Spectra, optimal_spectra
from .traces import Traces
from .weights import WeightedImage

LOSS = 0.15  # roughly the most that a fit loses of a line, for each e-fold by which the line raises the variance
CONTINUUM = 4.0  # pixels along the trace from a line to what lies beside it
REACH = 6.0  # pixels from a line within which a fit may put its light


class Lines(NamedTuple):
    """The voxels around the lines, each with the nearest."""

    lenslets: np.ndarray  # those that have a line, in rising order
    voxels: np.ndarray  # flat indices into (bin, lenslet), one lenslet after another
    line: np.ndarray  # of each of those voxels, numbered from 0
    variance: np.ndarray  # of each line's voxels together

    def only(self, lenslets: np.ndarray, count: int) -> "Lines | None":
        """Those of some of the `count` lenslets, given in rising order and numbered afresh."""
        place = np.full(count, -1)
        place[lenslets] = np.arange(len(lenslets))
        bins, own = self.voxels // count, place[self.voxels % count]
        if not (kept := own >= 0).any():
            return None
        old, line = np.unique(self.line[kept], return_inverse=True)
        return Lines(np.unique(own[kept]), (bins * len(lenslets) + own)[kept], line, self.variance[old])

    def restore(self, flux: np.ndarray, missed: np.ndarray, lowest: float = -np.inf) -> None:
        """Add each line's missed light, as far as it stands above the noise, to the voxels that lack it."""
        missed = np.nan_to_num(missed.take(self.voxels))
        total = np.bincount(self.line, missed)
        due = total * (1 - self.variance / np.maximum(total**2, self.variance))
        claim = np.where(missed * total[self.line] > 0, missed, 0)
        claims = np.bincount(self.line, claim)
        added = claim * (due / np.where(claims == 0, 1, claims))[self.line]
        flux.put(self.voxels, np.maximum(flux.take(self.voxels) + added, lowest))


def left_in(residual: WeightedImage, traces: Traces, lenslets: np.ndarray, prior: float) -> np.ndarray:
    """What these lenslets have in a fit's residual, by equal weights. The others have left only noise, and get NaN."""
    flux, few = np.full(traces.tables.x.shape[::-1], np.nan, np.float32), traces.only(lenslets)
    flux[:, lenslets] = optimal_spectra(fit_rows(residual, few, 0.0, prior), few).even
    return flux


def find_lines(spectra: Spectra, width: float) -> Lines | None:
    """The features that may have lost more than their noise. Bins are `width` pixels."""
    step, reach = max(round(CONTINUUM / width), 1), int(REACH / width + 0.5)
    voxels, peaks = _find_voxels(spectra.flux, spectra.covariance[0], spectra.dq, step, reach)
    if not len(voxels):
        return None
    line, lenslets = np.diff(peaks, prepend=peaks[0]).astype(bool).cumsum(), np.unique(peaks % spectra.flux.shape[1])
    return Lines(lenslets, voxels.copy(), line, np.bincount(line, spectra.covariance[0].take(voxels)))


@kernel
def _find_voxels(flux: np.ndarray, variance: np.ndarray, dq: np.ndarray, step: int, reach: int) -> tuple:
    """The flat indices of the usable voxels within `reach` of a line's peak, and of the nearest peak of each."""
    bins, count = flux.shape
    suspect, strength, is_peak = np.zeros(count, np.int32), np.empty(bins), np.empty(bins, np.bool_)
    for b in range(bins):
        for i in range(count):
            suspect[i] |= _may_have_lost(*_feature(flux, variance, dq, b, i, step))
    voxels, peaks, found = np.empty(flux.size, np.intp), np.empty(flux.size, np.intp), 0
    for i in range(count):
        if not suspect[i]:
            continue
        for b in range(bins):
            height, own, around = _feature(flux, variance, dq, b, i, step)
            lost = LOSS * height * np.log(own / around) if _may_have_lost(height, own, around) else 0.0
            strength[b] = lost * own if lost > np.sqrt(own + around / 2) else 0.0
        if not strength.any():
            continue
        for b in range(bins):  # a line makes the bins beside it look like dips, and outranks them
            is_peak[b] = strength[b] > 0
            for other in range(max(b - step, 0), min(b + step + 1, bins) if is_peak[b] else 0):
                is_peak[b] &= strength[other] <= strength[b]
        for b in range(bins):
            for n in range(1, 2 * reach + 2 if variance[b, i] > 0 and not dq[b, i] & flags.DO_NOT_USE else 0):
                near = b + n // 2 if n % 2 else b - n // 2
                if 0 <= near < bins and is_peak[near]:
                    voxels[found], peaks[found], found = b * count + i, near * count + i, found + 1
                    break
    return voxels[:found], peaks[:found]


@inline
def _may_have_lost(height: float, own: float, around: float) -> bool:
    """More than its noise, by a bound that needs no logarithm."""
    most = np.float32(LOSS) * height * (own - around) / min(own, around)
    return bool(most * abs(most) > own)


@inline
def _feature(flux: np.ndarray, variance: np.ndarray, dq: np.ndarray, b: int, i: int, step: int) -> tuple:
    """A voxel's height above those beside it, its variance, and theirs. NaN stands for one that may not be used."""
    at, low, high, half = index(b), index(max(b - step, 0)), index(min(b + step, len(flux) - 1)), np.float32(0.5)
    own, around, unknown = variance[at, i], half * (variance[low, i] + variance[high, i]), np.float32(np.nan)
    return (
        flux[at, i] - half * (flux[low, i] + flux[high, i]),
        unknown if dq[at, i] & flags.DO_NOT_USE else own,
        unknown if (dq[low, i] | dq[high, i]) & flags.DO_NOT_USE else around,
    )
