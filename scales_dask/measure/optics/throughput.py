"""The lenslet flat that the scan's own spots give, for nights with no FLATLENS frames."""

import numpy as np
from astropy.stats import mad_std

from ...extraction.psflet import Optics, spectral_basis
from .tracks import shrunk_fit

TERMS = 4
LEAST_SCATTER = 0.001  # of a spot's flux


def fit_throughput(
    flux: np.ndarray, error: np.ndarray, wavelengths: np.ndarray, optics: Optics
) -> tuple[np.ndarray, float]:
    """Legendre terms (term, lenslet), NaN for a dark lenslet, and the relative error of a typical one at a wavelength.

    `flux` and its `error` are (frame, lenslet), and NaN where a spot was not measured. The lamp may differ by frame.
    """
    known, basis = np.isfinite(flux), spectral_basis(wavelengths, optics.band, TERMS)
    whole = known.sum(axis=0) >= np.median(known.sum(axis=0)[known.any(axis=0)])
    fitted, floor, outlying = np.ones_like(flux), LEAST_SCATTER**2, np.zeros_like(known)
    for _ in range(4):
        # Each frame's lamp is measured against the fit, since not all frames have the same lenslets on the detector.
        lamp = np.nanmedian(flux / fitted, axis=1, keepdims=True)
        ratio, noise = np.where(known, flux / lamp, 1), np.where(known, error / lamp, 1)
        weight = (known & ~outlying) / (noise**2 + floor)
        normal = np.einsum("fs,fi,fj->sij", weight, basis, basis, optimize=True)
        terms = shrunk_fit(normal, (weight * (ratio - 1)).T @ basis, whole)
        terms[:, 0] += 1
        fitted, information = basis @ terms.T, np.median(weight.sum(axis=0)[whole])
        # A term counts as fitted as far as it has been let vary.
        fitted_terms = np.minimum(
            information * mad_std(terms[whole], axis=0) ** 2 / (2 * np.arange(TERMS) + 1), 1
        ).sum()
        # Spots also scatter by what the pixels' flat and the psflet miss, however bright they are.
        scatter = mad_std((ratio - fitted)[known]) ** 2 / (1 - fitted_terms / len(flux))
        floor = max(scatter - np.median(noise[known]) ** 2, LEAST_SCATTER**2)
        sigmas = known * np.abs(ratio - fitted) / np.sqrt(noise**2 + floor)
        outlying = sigmas > np.maximum(
            5, 0.7 * sigmas.max(axis=0)
        )  # only the worst, which drags the fit from the others
    terms[~optics.lit] = np.nan
    return terms.T / np.nanmedian(terms[whole, 0]), float(np.sqrt(max(fitted_terms, 1) / information))
