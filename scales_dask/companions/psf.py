"""The image of a point source, from exposures of a star with no mask."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table
from scipy import ndimage

from ..core import robust
from ..core.errors import InputError
from ..sequence.align import align, tell
from ..sequence.frames import Frames
from ..sequence.response import jansky_per_count, jansky_per_count_of, measure_response
from .geometry import places_about
from .stacking import Grid, stacked

_HALF_SIDE = 4.0  # FWHM
_SAMPLES = 3.0  # across a FWHM, which are enough. The imager's pixels are summed down to that
_ANY_BAND = (3.4, 4.1)  # µm. A flat spectrum is the same in every band, so an imager's filter need not be known
_FLAT = Table({"wavelength": np.geomspace(0.5, 6, 100) * u.um, "flux": np.ones(100) * u.Jy})

Compute = Callable[..., tuple[Any, ...]]  # as `dask.compute`


@dataclass(frozen=True)
class SourceImage:
    image: np.ndarray  # (plane, y, x): the share of a source's light in each pixel; NaN in planes that did not show it
    fwhm: np.ndarray  # (plane), in those pixels
    step: int  # pixels of an exposure along each side of one of those
    counts: np.ndarray  # (exposure, plane): all of the star's DN/s
    covariance: np.ndarray  # (plane, plane): of the logarithm of the counts
    shared_error: float  # the response's relative error that the counts have too, and that so cancels in a flux


def source_image(
    frames: Frames, response: Any, compute: Compute, keep: Iterable[str], coarse: bool = True
) -> SourceImage:
    """The mean image of a star, over all the light that it has. If `coarse`, it is sampled no finer than it need be.

    The light is counted as a standard star's is, so the image goes with the `response`, which is computed or None.
    """
    role = f"the source's image ({frames.first.target or frames.first.name})"
    remedy = "name short exposures of a star with no mask, with --psf"
    (table,) = compute(align(frames.dataset, "star", None, keep))
    if (found := table["aligned_on"].item()) != "star":
        cause = "shows no star" if found == "field centre" else "is saturated, or is behind the mask"
        raise InputError(role, cause, remedy)
    tell(table)
    try:
        (light,) = compute(measure_response(frames.dataset, _FLAT, band=_ANY_BAND, keep=keep))
    except InputError as error:
        raise InputError(role, "is saturated, or too faint to measure", remedy) from error
    width = float(np.nanmedian(table["star_fwhm"]))
    step = max(1, int(width / _SAMPLES)) if coarse else 1
    half = int(np.ceil(_HALF_SIDE * width / step))
    per_count = jansky_per_count(light, frames.column("airmass"))
    covariance, shared_error = light["covariance"].values, 0.0
    if "aperture_share" in getattr(response, "data_vars", ()) and 0.85 < light["radius"] / response["radius"] < 1.15:
        # The light beyond an aperture is poorly known. With one guess for both stars, it drops out of their ratio.
        per_count = per_count * response["aperture_share"].values / light["aperture_share"].values
        covariance, shared_error = covariance - float(light["aperture_error"]) ** 2, float(response["aperture_error"])
    (stack,) = compute(stacked(frames, table, Grid((2 * half + 1,) * 2, half * (1 + 1j), step), per_count))

    image, radius = (
        robust.masked_mean(stack, np.isfinite(stack), 0),
        np.abs(places_about(half * (1 + 1j), stack.shape[2:])),
    )
    whole = np.isfinite(image[:, radius <= width / step]).all(axis=1)
    if not whole.any():
        raise InputError(role, "is saturated, or is at the field's edge", remedy)
    level = np.nan_to_num(robust.median(image[:, radius > 0.9 * half], axis=1))[:, None, None]
    image = np.where(whole[:, None, None], np.nan_to_num(image - level), np.nan).astype(np.float32)
    fwhm = np.full(len(image), np.nan)
    fwhm[whole] = _widths(image[whole], frames.wavelength[whole])
    return SourceImage(image, fwhm, step, 1 / per_count, covariance, shared_error)


def star_flux(frames: Frames, source: SourceImage, response: Any, scale: float) -> np.ndarray:
    """(plane): the flux of the star that these exposures show `scale` times too faint, in Jy or DN/s."""
    per_count = 1 if response is None else jansky_per_count_of(response, frames)
    return scale * np.mean(source.counts * per_count, axis=0)


def check_scale(scale: float | None, has_psf: bool = True) -> None:
    if scale is not None and not has_psf:
        raise InputError("--psf-scale", "needs the exposures that it scales", "add --psf NAME")
    if scale is not None and not 0 < scale < np.inf:
        raise InputError("--psf-scale", f"is {scale:g}", "give the star's rates over those of --psf")


def _widths(image: np.ndarray, wavelength: np.ndarray) -> np.ndarray:
    """Each plane's FWHM, on a straight line through those of a few parts of the band."""
    half, parts = image.shape[-1] // 2, np.array_split(np.arange(len(image)), min(len(image), 6))
    radii, widths = np.arange(0, half, 0.1), []
    circles = half * (1 + 1j) + radii[:, None] * np.exp(2j * np.pi * np.arange(24) / 24)
    for part in parts:
        profile = ndimage.map_coordinates(np.median(image[part], axis=0), [circles.imag, circles.real]).mean(axis=1)
        widths.append(2 * np.interp(-profile[0] / 2, -np.minimum.accumulate(profile), radii))
    if len(parts) == 1:
        return np.array(widths)
    return np.polyval(np.polyfit([wavelength[part].mean() for part in parts], widths, 1), wavelength)
