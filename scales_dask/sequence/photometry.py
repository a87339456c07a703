"""All the light of a standard star in one exposure.

The light is summed in a wide aperture, less the level at the field's edge. The spectrum's detail comes from the star's
core, which has less of the sky's noise. A bad voxel in the peak is filled from its lenslet's other bins, or in the
imager from its neighbours.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.ndimage import uniform_filter1d

from ..core import flags
from ..extraction.covariance import full_matrix
from .align import Placement
from .aperture import REACH, Profile, profile_of
from .edge import edge_level, edge_of
from .frames import Frame
from .star import Spot, brightest, distances, filled, white_image
from .stripes import image_stripes, shared_stripes

_WIDE, _CORE, _PEAK = 3.5, 1.5, 0.75  # radii in FWHM
_WIDE_STAR, _FEW_HOLES = 5.0, 0.15  # a star of that FWHM in pixels may lack that share of its peak's
_FEW = 10  # bins, below which the wide aperture stands alone


class Counts(NamedTuple):
    """The DN/s in each bin, and the aperture in which they lie."""

    total: np.ndarray
    covariance: np.ndarray
    sky_share: float
    place: complex
    radius: float
    fwhm: float
    profile: Profile
    transparency: float  # by which the light has been divided
    cloud_error: float  # its relative error; 0 if it is 1


def count_light(frame: Frame, microns: np.ndarray, usual: Spot | None, star: Placement, *places: Any) -> Counts | str:
    """The light in a wide aperture, or why there is none. `places` are the lenslets' detector x and y, or None."""
    if star.left_out or usual is None:
        return star.left_out or "shows no star"
    (ny, nx), x, y = frame.values.shape[1:], star.star_x.mean(), star.star_y.mean()
    radius = min(_WIDE * usual.fwhm, 0.42 * min(ny, nx), x + 0.5, y + 0.5, nx - 0.5 - x, ny - 0.5 - y)
    if max(ny, nx) > 2 * REACH * usual.fwhm:  # the sky near the star says more than that at a wide field's edge
        top, left = (max(int(at - REACH * usual.fwhm), 0) for at in (y, x))
        near = np.s_[..., top : int(y + REACH * usual.fwhm) + 1, left : int(x + REACH * usual.fwhm) + 1]
        frame = replace(frame, values=frame.values[near], variance=frame.variance[near], dq=frame.dq[near])
        places, x, y = tuple(each if each is None else each[near] for each in places), x - left, y - top
    shape, distance = frame.values.shape, distances(frame.values.shape, x, y)
    level = edge_level(frame, edge_of(shape, x, y, REACH * usual.fwhm))
    light, level_variance, correlation = (
        frame.values - level.over(shape),
        level.variance + frame.starlight_variance,
        frame.correlation[..., None],
    )
    profile = profile_of(light / star.transparency, distance, frame.noise / star.transparency**2, usual.fwhm)
    peak = distance <= _PEAK * usual.fwhm
    saturated = frame.dq[:, peak] & flags.SATURATED > 0
    light[:, peak] = _mended(light[:, peak], saturated, microns)
    # Unless the star is wide, its neighbours do not tell what a pixel of its peak held.
    holes, may_lack = np.isnan(light[:, peak]), _FEW_HOLES if usual.fwhm > _WIDE_STAR else 0
    known = ~(holes & saturated).any(axis=1) & (holes.mean(axis=1) <= may_lack)
    dark, light = -filled(white_image(light)), filled(light)
    if dark[trough := brightest(dark)] > 0.2 * usual.peak:  # a star in a sky that `reduce` subtracted
        radius = min(radius, np.hypot(trough[1] - x, trough[0] - y) / 2)
    stripes = xr.Dataset({name: frame.number(name) for name in ("stripe_variance", "stripe_fall", "bin_rows")})

    def within(inside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        variance = np.where(np.isnan(frame.values[:, inside]), frame.noise[:, None], frame.variance[:, inside])
        variance = np.nan_to_num(variance.sum(axis=1, dtype=float) + inside.sum() ** 2 * level_variance)
        covariance = full_matrix(variance[:, None], correlation)
        if places[0] is not None:
            covariance += shared_stripes(stripes, [each[inside] for each in places], correlation)
        elif len(covariance) == 1:
            covariance += image_stripes(stripes, inside.sum(axis=1))
        return light[:, inside].sum(axis=1, dtype=float), covariance

    total, covariance = within(distance <= radius)
    if (known := known & (covariance.diagonal() > 0)).sum() >= _FEW and radius > _CORE * usual.fwhm:
        total, covariance = _scaled_core(microns, known, total, covariance, *within(distance <= _CORE * usual.fwhm))
    total[~known] = np.nan
    passed, place = star.transparency, complex(star.star_x.mean(), star.star_y.mean())
    cloud = passed, 0.0 if passed == 1 else star.transparency_error / passed
    sky_share = float(frame.sky_share.mean())
    return Counts(total / passed, covariance / passed**2, sky_share, place, radius, usual.fwhm, profile, *cloud)


def _mended(peak: np.ndarray, saturated: np.ndarray, microns: np.ndarray) -> np.ndarray:
    """The peak (bin, lenslet). A lost voxel gets the share of the light that its lenslet has in the nearest bins."""
    lost = np.isnan(peak)
    usable = lost.mean(axis=1) < 2 * _FEW_HOLES
    light = peak[:, ~lost[usable].any(axis=0)].sum(axis=1)  # of the lenslets that are whole
    mended = peak.copy()
    for lenslet in np.flatnonzero(lost[usable].any(axis=0)):
        known, wanted = usable & ~lost[:, lenslet] & (light > 0), usable & lost[:, lenslet] & ~saturated[:, lenslet]
        if known.sum() > wanted.sum():
            share = np.interp(microns[wanted], microns[known], peak[known, lenslet] / light[known])
            mended[wanted, lenslet] = share * light[wanted]
    return mended


def _scaled_core(
    microns: np.ndarray,
    known: np.ndarray,
    wide: np.ndarray,
    wide_covariance: np.ndarray,
    core: np.ndarray,
    core_covariance: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The core has far less of the sky's noise, and its share of the wide aperture's light is smooth in wavelength."""
    terms = np.vander(microns - microns.mean(), 4 if microns.max() > 1.5 * microns.min() else 3)
    smooth = uniform_filter1d(core * known, 3 + len(core) // 20)  # weights that followed the noise would bias the fit
    weights = np.divide(smooth, wide_covariance.diagonal(), out=np.zeros(len(core)), where=known)[:, None] * terms
    solution = np.linalg.pinv(weights.T @ (core[:, None] * terms)) @ weights.T
    ratio, fit = terms @ solution @ wide, core[:, None] * terms @ solution
    rest = (np.eye(len(core)) - fit) * ratio
    return core * ratio, fit @ wide_covariance @ fit.T + rest @ core_covariance @ rest.T
