"""Both extractions misjudge a curved spectrum, by a share of its second difference.

The χ² fit takes it as flat within each bin, which sharpens it by a twelfth. The optimal one keeps the psflet's blur
along the trace, and adds that of sharing rows between bins. Left in, either moves flux at the foot of every slope.
"""

import numpy as np

from ..core import flags
from ..core.compiled import inline, kernel
from .kernels.vectors import LANES, load, masked, most, splat, store
from .rebin import Spectra

STEPS = 1 / 12
EXTRA_LAGS = 2  # of the covariance that goes in, over those that can come out


def smoothed(spectra: Spectra, share: float | np.ndarray, lags: int) -> Spectra:
    """Usable neighbours trade this share of their difference, which may differ from one pair of bins to the next."""
    flux, covariance, dq = spectra
    usable = (dq & flags.DO_NOT_USE == 0) & (covariance[0] > 0)
    # The spectra lie end to end, with no link between them and nothing before the first or after the last.
    size, links = flux.size, np.zeros(flux.size + lags + 2 * LANES, np.float32)
    links[1 : size + 1].reshape(flux.shape)[:, :-1] = (usable[:, 1:] & usable[:, :-1]) * share
    old = np.zeros((lags + EXTRA_LAGS + 1, len(links)), np.float32)
    old[: len(covariance), 1 : size + 1] = covariance.reshape(len(covariance), -1)
    bands = np.empty((lags + 1) * size + LANES, np.float32)[:-LANES].reshape(lags + 1, size)
    _filter_bands(old, links, np.empty((len(old), LANES), np.float32), bands)
    values = np.zeros(size + 2, np.float32)
    np.copyto(values[1:-1], flux.ravel(), where=usable.ravel())
    traded = np.diff(links[: size + 1] * np.diff(values))
    return Spectra(flux + traded.reshape(flux.shape), bands.reshape(lags + 1, *flux.shape), dq)


@kernel
def _filter_bands(old: np.ndarray, links: np.ndarray, near: np.ndarray, bands: np.ndarray) -> None:
    """`near` gets the covariance of each new bin b with the old bin b + m - 1. NaN counts as zero."""
    for b in range((bands.shape[1] - 1) // LANES * LANES, -1, -LANES):  # the last vector runs over into the next band
        weights = _weights(links, b)
        for m in range(len(old)):
            summed = splat(0)
            for j in range(3):
                value = load(old, abs(m - j) * old.shape[1] + min(j, m) + b)
                summed += weights[j] * masked(value, most(value, splat(0) - value))
            store(near, m * LANES, summed)
        for lag in range(len(bands)):
            weights, summed = _weights(links, b + lag), splat(0)
            for j in range(3):
                summed += weights[j] * load(near, (lag + j) * LANES)
            store(bands, lag * bands.shape[1] + b, summed)


@inline
def _weights(links: np.ndarray, b: int) -> tuple:
    """Of the bin before, the bin itself, and the next."""
    return load(links, b), splat(1) - load(links, b) - load(links, b + 1), load(links, b + 1)
