"""The χ² extraction of one block: all its traces fitted together, within bounds.

Within a lenslet the normal matrix RᵀWR is banded. Each lenslet is solved exactly within its bounds, by block principal
pivoting on a banded Cholesky factor, and Gauss–Seidel sweeps over one residual image repeat that. The variance is the
diagonal of that matrix's inverse, by Takahashi's recurrence, raised by what the neighbouring traces add in the
row-by-row fit.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import correlate1d

from ..core import flags
from .curvature import EXTRA_LAGS, STEPS, smoothed
from .kernels.sweeps import covariances
from .least_squares import pose
from .options import Bounds, ExtractOptions
from .rebin import Optimal, Spectra
from .traces import Traces
from .weights import WeightedImage

TOLERANCE = 0.01  # of the noise: a step that is not worth telling the neighbours about


class Chi2Fit(NamedTuple):
    spectra: Spectra
    model: np.ndarray  # of the block's own lenslets, in the residual's window
    residual: WeightedImage


def lower_bound(bounds: Bounds) -> float:
    return -np.inf if bounds == "none" else 0.0


def upper_bounds(optimal: Spectra, traces: Traces) -> np.ndarray:
    """Twice all the light that the optimal extraction found within a spot's width or so, and ten times its noise.

    Even an unresolved line stays well below that. Next to a voxel that cannot be trusted there is no bound.
    """
    around = np.ones(2 * int(np.ceil(traces.optics.fwhm / traces.bins.width)) + 1, np.float32)
    flux = np.where(optimal.dq & flags.DO_NOT_USE, np.nan, np.maximum(optimal.flux, 0))
    light, variance = (correlate1d(a, around, axis=0, mode="constant") for a in (flux, optimal.covariance[0]))
    return np.fmin(2 * light + 10 * np.sqrt(variance), np.inf)


def fit_chi2(
    image: WeightedImage,
    traces: Traces,
    own: np.ndarray,
    optimal: Optimal,
    prior: float,
    options: ExtractOptions,
) -> Chi2Fit:
    """Fit an image with no background. `optimal` gives the coverage, and what neighbours and stripes add to errors."""
    bounds, extra = options.bounds, 0 if "curvature" in options.skip else EXTRA_LAGS
    shape, lags = optimal.spectra.flux.shape, traces.lags + extra
    spectra = Spectra(np.zeros(shape, np.float32), np.zeros((lags + 1, *shape), np.float32), optimal.spectra.dq.copy())
    problem = pose(image, traces, prior)
    fitted, own = np.flatnonzero(problem.present), own[problem.present]
    bands = covariances(problem.normal, problem.columns.span, np.flatnonzero(own), lags)
    spectra.covariance.swapaxes(1, 2)[:, fitted[own]] = bands
    model = problem.window.cut(image.data, image.window)
    residual = model.copy()
    upper = upper_bounds(optimal.spectra, traces).T[fitted] if bounds == "paper" else None
    flux, still_moving = problem.solve(residual, TOLERANCE, lower_bound(bounds), upper)
    active = problem.normal.active
    flux[active < 0] = 0  # exactly
    spectra.flux.T[fitted] = flux
    quality = np.where(active != 0, flags.AT_BOUND, 0) | np.where(still_moving > 10 * TOLERANCE, flags.DO_NOT_USE, 0)
    spectra.dq.T[fitted] |= quality.astype(flags.DTYPE)
    spread = np.sqrt(optimal.inflation)
    for lag, band in enumerate(spectra.covariance[: flux.shape[1]]):
        band[: len(band) - lag] *= spread[lag:] * spread[: len(band) - lag]
    if extra:
        spectra = smoothed(spectra, STEPS, traces.lags)
    model -= residual
    problem.take_out(flux, np.flatnonzero(~own), model)  # the halo has far fewer lenslets to draw than the block
    return Chi2Fit(spectra, model, WeightedImage(residual, problem.weight, image.saturated[:0], problem.window))
