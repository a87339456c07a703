"""Both extractions misjudge a curved spectrum, by a share of its second difference.

The χ² fit takes it as flat within each bin, which sharpens it by a twelfth. The optimal one keeps the psflet's blur
along the trace, and adds that of sharing rows between bins. Left in, either moves flux at the foot of every slope.

For the optimal cube, the filter undoes as much of the measured blur as it can before a line gets dips of 1% of its
flux. Its coefficient is never beyond −0.1.
"""

import numpy as np

from ..core import flags
from ..core.compiled import inline, inner, kernel
from .rebin import Spectra

STEPS = 1 / 12
EXTRA_LAGS = 2  # of the covariance that goes in, over those that can come out
_ZERO, _ONE = np.float32(0), np.float32(1)


def smoothed(spectra: Spectra, share: float | np.ndarray, lags: int) -> Spectra:
    """Usable neighbours trade this share of their difference, which may differ from one pair of bins to the next."""
    bins, count = spectra.flux.shape
    new = Spectra(np.empty_like(spectra.flux), np.empty((lags + 1, bins, count), np.float32), spectra.dq)
    links, near = np.zeros((bins + lags + 1, count), np.float32), np.empty((lags + EXTRA_LAGS + 1, count), np.float32)
    _filter(spectra, np.full(bins - 1, share, np.float32), links, near, new)
    return new


@kernel
def _filter(old: Spectra, shares: np.ndarray, links: np.ndarray, near: np.ndarray, new: Spectra) -> None:
    """`links[b]` joins bin b to the one before. `near` gets the covariance of the new bin with the old b + m - 1."""
    (flux, bands, dq), none = old, links[0]

    def between(one: int, other: int) -> np.ndarray:
        first, lag = min(one, other), abs(one - other)
        return bands[lag, first] if first >= 0 and first + lag < len(flux) and lag < len(bands) else none

    for b in range(1, len(flux)):
        for i in range(len(none)):
            usable = (
                ((dq[b - 1, i] | dq[b, i]) & flags.DO_NOT_USE == 0) & (bands[0, b - 1, i] > 0) & (bands[0, b, i] > 0)
            )
            links[b, i] = shares[b - 1] * np.float32(usable)
    for b in range(len(flux)):
        _mix(flux[max(b - 1, 0)], flux[b], flux[min(b + 1, len(flux) - 1)], links[b], links[b + 1], new.flux[b])
        for i in range(len(none)):
            new.flux[b, i] += _ZERO * flux[b, i]  # NaN stays
        for m in range(len(near)):
            _mix(
                between(b - 1, b + m - 1),
                between(b, b + m - 1),
                between(b + 1, b + m - 1),
                links[b],
                links[b + 1],
                near[m],
            )
        for lag in range(len(new.covariance)):
            _mix(near[lag], near[lag + 1], near[lag + 2], links[b + lag], links[b + lag + 1], new.covariance[lag, b])


@inner
def _mix(
    before: np.ndarray, own: np.ndarray, after: np.ndarray, back: np.ndarray, on: np.ndarray, mixed: np.ndarray
) -> None:
    """NaN counts as zero."""
    for i in range(len(mixed)):
        mixed[i] = back[i] * _known(before[i]) + (_ONE - back[i] - on[i]) * _known(own[i]) + on[i] * _known(after[i])


@inline
def _known(value: float) -> float:
    return _ZERO if np.isnan(value) else value  # type: ignore[return-value]
