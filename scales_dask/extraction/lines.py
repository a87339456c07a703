"""Keeping the flux of bright lines that the bins do not resolve.

Neither extraction's model matches such a line, and weights of 1 / variance make a fit follow its faint wings and
miss its peak. Equal weights are noisier but conserve flux, so they measure what a fit has missed.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64 as index
from scipy import ndimage

from ..core.compiled import kernel
from .optimal import fit_cuts
from .rebin import optimal_spectra
from .traces import Traces
from .weights import WeightedImage

LOSS = 0.15  # roughly the most that a fit loses of a line, for each e-fold by which the line raises the variance
CONTINUUM = 4.0  # pixels along the trace from a line to what lies beside it
REACH = 6.0  # pixels from a line within which a fit may put its light


class Lines(NamedTuple):
    """The voxels around the lines, each with the nearest."""

    lenslets: np.ndarray  # those that have a line, in rising order
    voxels: np.ndarray  # flat indices into (lenslet, bin)
    line: np.ndarray  # of each of those voxels, numbered from 0
    variance: np.ndarray  # of each line's voxels together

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
    flux, few = np.full(traces.tables.x.shape, np.nan, np.float32), traces.only(lenslets)
    flux[lenslets] = optimal_spectra(fit_cuts(residual, few, 0.0, prior), few).even
    return flux


def find_lines(flux: np.ndarray, variance: np.ndarray, usable: np.ndarray, width: float) -> Lines | None:
    """The features of (lenslet, bin) spectra that may have lost more than their noise. Bins are `width` pixels."""
    step = max(round(CONTINUUM / width), 1)
    (variance := variance.copy())[~usable] = np.nan
    _find_risk(flux, variance, step, risk := np.zeros_like(flux))
    lenslets = np.unique(np.flatnonzero(risk > 0) // flux.shape[1])
    if not len(lenslets):
        return None
    risk, variance = risk[lenslets], variance[lenslets]
    sharp = risk > 0
    strength = np.where(sharp, risk * variance, 0)  # a line makes the bins beside it look like dips, and outranks them
    peaks = sharp & (strength == ndimage.maximum_filter1d(strength, 2 * step + 1, axis=1))
    distance, (_, nearest) = ndimage.distance_transform_edt(~peaks, (2 * REACH, width), return_indices=True)
    rows, bins = np.nonzero((distance <= REACH + width / 2) & (variance > 0))
    count = flux.shape[1]
    line = np.unique(rows * count + nearest[rows, bins], return_inverse=True)[1]
    return Lines(lenslets, lenslets[rows] * count + bins, line, np.bincount(line, variance[rows, bins]))


@kernel
def _find_risk(flux: np.ndarray, variance: np.ndarray, step: int, risk: np.ndarray) -> None:
    """What each voxel may have lost, where that exceeds its noise. One with no data is NaN, and never counts."""
    last, half = flux.shape[1] - 1, np.float32(0.5)
    for i in range(index(len(flux))):
        for at in range(last + 1):
            b, low, high = index(at), index(max(at - step, 0)), index(min(at + step, last))
            own, around = variance[i, b], half * (variance[i, low] + variance[i, high])
            height = flux[i, b] - half * (flux[i, low] + flux[i, high])
            most = (
                np.float32(LOSS) * height * (own - around) / min(own, around)
            )  # which spares most voxels the logarithm
            if most * most > own:
                lost = LOSS * height * np.log(own / around)
                risk[i, b] = lost if lost > np.sqrt(own + around / 2) else 0
