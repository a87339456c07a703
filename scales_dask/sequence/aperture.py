"""The share of a standard star's light that its aperture holds.

The rest is in diffraction rings, whose mean falls as the cube of the radius, and in the seeing's halo, a Moffat
profile. Both are fitted to the star's wings, with a constant, since the level at the field's edge holds some of
the halo. Halos of many shapes fit nearly as well, and the spread of their answers goes into the error.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from ..core import robust

REACH = 20.0  # FWHM, to which the wings are measured
_STEP, _MERGED = 0.25, 3  # a ring's width in FWHM, and how many are fitted as one, which evens out diffraction's
_WINGS = 1.75  # FWHM, from which the core adds little
_SLOPES = (11 / 6, 2.5, 4.0, 10.0, 100.0)  # of a Moffat profile: from the wings of Kolmogorov's seeing to a Gaussian
_WIDTHS = 16  # of the halo that are tried
_ROUGH = 0.03  # the share by which a ring may miss a smooth profile, whatever its noise
_UNSEEN = 0.1  # the share of the correction by which wings that were not measured may differ from any of these
_DETECTED = 25.0  # the fall of χ² from which there are wings
_FEWEST = 4  # rings


class Profile(NamedTuple):
    """One exposure's star in rings. They are NaN where the field does not reach."""

    radius: np.ndarray  # (ring), in pixels
    light: np.ndarray  # (bin, ring): the median of a pixel
    variance: np.ndarray


class Correction(NamedTuple):
    """All the light over that in the aperture."""

    factor: np.ndarray  # (bin)
    error: float


def profile_of(light: np.ndarray, distance: np.ndarray, noise: np.ndarray, fwhm: float) -> Profile:
    """`light` is (bin, y, x), `distance` (y, x) from the star, and `noise` a pixel's variance in each bin."""
    edges = fwhm * np.arange(_WINGS, REACH, _STEP)
    radius, medians, count = np.full(len(edges), np.nan), np.full((len(light), len(edges)), np.nan), np.ones(len(edges))
    ring = np.floor((distance - edges[0]) / (_STEP * fwhm))
    for number in range(len(edges)):
        inside = ring == number
        if inside.sum() >= max(0.25 * 2 * np.pi * edges[number] * _STEP * fwhm, 1):
            radius[number], count[number] = np.median(distance[inside]), inside.sum()
            medians[:, number] = robust.median(light[:, inside], axis=1)
    return Profile(radius, medians, np.pi / 2 * noise[:, None] / count)


def aperture_correction(
    profiles: Sequence[Profile], totals: np.ndarray, radius: float, fwhm: float, microns: np.ndarray
) -> Correction:
    """`totals` (exposure, bin) is the light within `radius`. Where no wings are seen the factor is 1."""
    radii, light, variance = (np.mean(each, axis=0) for each in zip(*profiles, strict=True))
    total, reached = totals.mean(axis=0), np.flatnonzero(np.isfinite(radii))
    rings = reached[: len(reached) // _MERGED * _MERGED].reshape(-1, _MERGED)
    light, variance = light[:, rings].mean(axis=2), variance[:, rings].mean(axis=2) / _MERGED / len(profiles)
    known = np.isfinite(light + variance).all(axis=1) & (total > 0)
    if len(rings) < _FEWEST or not known.any():
        return Correction(np.ones(len(total)), 0.0)
    weight = total[known] / variance[known].mean(axis=1)
    weight /= weight @ total[known]  # so that the aperture's light is 1
    white, noise = weight @ light[known], np.sqrt(weight**2 @ variance[known])
    errors = np.hypot(noise, _ROUGH * (white - white.min()))

    shapes = product(np.geomspace(fwhm, radii[rings].max(), _WIDTHS), _SLOPES)
    fits = [_fit(radii[rings], white, errors, radius, *shape) for shape in shapes]
    chi2, outside, spread = np.transpose([fit[:3] for fit in fits])
    misfit = max(chi2.min() / max(len(rings) - 3, 1), 1)
    flat = (((white - np.average(white, weights=errors**-2)) / errors) ** 2).sum()
    if flat - chi2.min() < _DETECTED * misfit:
        return Correction(np.ones(len(total)), 0.0)
    likelihood = np.exp((chi2.min() - chi2) / (2 * misfit))
    mean = np.average(outside, weights=likelihood)
    error = np.sqrt(np.average((outside - mean) ** 2 + misfit * spread**2, weights=likelihood))
    error = np.hypot(error, _UNSEEN * mean)
    colour = _colour(
        fits[chi2.argmin()][3], errors, light[known] / total[known, None], total[known] * weight, microns[known]
    )
    return Correction(1 + mean * colour(microns), float(error))


def _fit(
    radii: np.ndarray, white: np.ndarray, errors: np.ndarray, aperture: float, half_width: float, slope: float
) -> tuple[float, float, float, np.ndarray]:
    """For one shape of halo: χ², the light that the aperture's sum lacks, its error, and the fitted wings."""
    scale = half_width**2 / (2 ** (1 / slope) - 1)
    halo, rings = ((1 + radii**2 / scale) ** -slope).mean(axis=1), ((aperture / radii) ** 3).mean(axis=1)
    terms = np.stack([halo, rings, np.ones(len(white)), -np.ones(len(white))], axis=1)  # the constant has either sign
    area = np.pi * aperture**2
    lacking = np.array([np.pi * scale / (slope - 1) * (1 + aperture**2 / scale) ** (1 - slope), 2 * area, -area, area])
    amounts, norm = nnls(terms / errors[:, None], white / errors)
    free = np.r_[amounts[:2] > 0, True, False]
    by_value = lacking[free] @ np.linalg.pinv(terms[:, free] / errors[:, None])
    return norm**2, lacking @ amounts, float(np.linalg.norm(by_value)), terms[:, :2] @ amounts[:2]


def _colour(
    wings: np.ndarray, errors: np.ndarray, shares: np.ndarray, weight: np.ndarray, microns: np.ndarray
) -> np.polynomial.Polynomial:
    """The strength of the wings against wavelength, as a straight line about 1. `shares` is (bin, ring)."""
    varying = (wings - np.average(wings, weights=errors**-2)) / errors**2
    strength = shares @ varying
    if len(microns) < 4:
        return np.polynomial.Polynomial([1.0])
    return np.polynomial.Polynomial.fit(microns, strength / (weight @ strength), 1, w=np.sqrt(weight))
