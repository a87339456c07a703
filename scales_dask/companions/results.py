"""What a search found, in the units of the sky, beside the combined cube."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage

from ..core import robust
from .geometry import places_about
from .psf import SourceImage
from .search import Found
from .spectra import Measurement

# A matched filter has 4/3 of the variance of a plain sum of a source's photons. Resampling has hidden a quarter of that
# sum's, and an aperture of one FWHM holds nine tenths of it.
_PHOTON_FACTOR = 4 / 3 / 0.75 / 0.9


@dataclass(frozen=True)
class Sky:
    """What turns a stack's numbers into the sky's."""

    table: xr.Dataset  # `align`'s, of the target
    source: SourceImage
    usable: np.ndarray  # (plane): which are in the stack
    unit: np.ndarray  # (plane): the stack's unit of flux, in Jy or DN/s
    star: np.ndarray | None  # (plane): its flux
    passed: Callable[[np.ndarray], np.ndarray]  # by the mask, at so many arcseconds
    mask_corrected: bool
    psf_is_standard: bool


def results(cube: xr.Dataset, found: Found, measurements: list[Measurement], sky: Sky) -> xr.Dataset:
    """The combined cube, with the map, the limits and the companions."""
    pixel, units = float(cube["plate_scale"]) * sky.source.step, cube["flux"].attrs["units"]
    grid, bins = cube["flux"].dims[-2:], cube["flux"].dims[:-2]
    variables: dict[str, Any] = {}

    def add(name: str, dims: tuple[Any, ...], values: Any, long_name: str, unit: str) -> None:
        sizes = [len(values), *(len(sky.unit) for _ in dims[1:])] if dims[0] == "companion" else np.shape(values)
        variables[name] = dims, np.reshape(values, sizes), {"long_name": long_name, "units": unit}

    add("sigma", grid, _on_grid(found, cube["flux"].shape[-1], sky.source.step), "significance of a source", "1")
    radii, limits = found.limits()
    limits = limits * sky.unit[sky.usable].mean() / sky.passed(radii * pixel)
    add("separation", ("separation",), radii * pixel, "distance from the star", "arcsec")
    add("flux_limit", ("separation",), limits, "mean flux of a source that would reach 5σ", units)

    order = np.argsort([abs(each.place) for each in found.outcome.sources])
    places = np.array([each.place for each in found.outcome.sources], complex)[order]
    measured = [measurements[number] for number in order]
    used, radius = sky.table["left_out"].values == "", np.abs(places)
    # What misleads the measure of the star's place does so in every exposure, so its error does not average down.
    star_error = np.nan_to_num(robust.median(sky.table["star_error"].values[used])) / sky.source.step
    turn_error = np.nan_to_num(robust.median(sky.table["angle_error"].values[used]))
    outward = np.hypot([each.outward_error for each in measured], star_error) * pixel
    sideways = np.degrees(np.hypot([each.sideways_error for each in measured], star_error) / radius)
    spectra = [_spectrum(cube, *each, sky) for each in zip(places, measured, strict=True)]
    flux, covariance = np.array([each[0] for each in spectra]), np.array([each[1] for each in spectra])
    one, pairs = ("companion",), ("wavelength", "wavelength_2")[: 2 * len(bins)]
    add("companion_separation", one, radius * pixel, "distance from the star", "arcsec")
    add("companion_separation_error", one, outward, "error of the separation", "arcsec")
    add("companion_angle", one, np.degrees(np.angle(places / 1j)) % 360, "angle east of north", "degree")
    add("companion_angle_error", one, np.hypot(sideways, turn_error), "error of the angle", "degree")
    add("companion_sigma", one, np.array(found.sigmas)[order], "significance", "1")
    add("companion_flux", (*one, *bins), flux, "the companion's flux", units)
    add("companion_covariance", (*one, *pairs), covariance, "its covariance", cube["variance"].attrs["units"])
    if sky.star is not None:
        add("contrast_limit", ("separation",), limits / np.nanmean(sky.star[sky.usable]), "5σ contrast", "1")
        add(
            "companion_contrast", (*one, *bins), flux.reshape(-1, len(sky.star)) / sky.star, "flux over the star's", "1"
        )
    coords = {"wavelength_2": cube["wavelength"].values} if bins and "wavelength_2" not in cube.coords else {}
    return cube.assign(variables).assign_coords(coords).assign_attrs(MASKCORR=sky.mask_corrected)


def _on_grid(found: Found, side: int, step: int) -> np.ndarray:
    """The map of significance on the combined cube's grid."""
    sigma = found.sigma_map()
    corner = len(sigma) // 2 - side // 2 / step
    values, known = (
        ndimage.affine_transform(each, np.full(2, 1 / step), corner, (side, side), np.float32, order=1)
        for each in (np.nan_to_num(sigma), np.isfinite(sigma).astype(float))
    )
    return np.where(known > 0.99, values, np.nan)


def _spectrum(cube: xr.Dataset, place: complex, measured: Measurement, sky: Sky) -> tuple[np.ndarray, np.ndarray]:
    """A companion's flux and covariance in every bin, with the errors that go with its own light."""
    count, pairs = len(sky.unit), np.ix_(sky.usable, sky.usable)
    flux, covariance = np.full(count, np.nan), np.full((count, count), np.nan)
    flux[sky.usable], covariance[pairs] = measured.flux, measured.covariance
    flux, covariance = flux * sky.unit, covariance * np.outer(sky.unit, sky.unit)
    covariance += np.diag(_own_photons(cube, place * sky.source.step, np.nanmean(sky.source.fwhm) * sky.source.step))
    relative = np.zeros((count, count)) if sky.psf_is_standard else sky.source.covariance
    if "response_covariance" in cube:
        relative = relative + cube["response_covariance"].values - sky.source.shared_error**2
    passed = sky.passed(np.array(abs(place) * sky.source.step * float(cube["plate_scale"])))
    return flux / passed, (covariance + relative * np.outer(flux, flux)) / passed**2


def _own_photons(cube: xr.Dataset, place: complex, fwhm: float) -> np.ndarray:
    """(plane): the variance from a source's own light, which the rest of its ring does not show."""
    side = cube["variance"].shape[-1]
    places, variance = places_about(side // 2 * (1 + 1j), (side, side)), cube["variance"].values.reshape(-1, side, side)
    near = np.abs(places - place) <= fwhm
    opposite_ring = (np.abs(np.abs(places) - abs(place)) <= fwhm) & ~near
    excess = variance[:, near] - robust.median(variance[:, opposite_ring], axis=1)[:, None]
    return _PHOTON_FACTOR * np.maximum(np.nansum(excess, axis=1), 0)
