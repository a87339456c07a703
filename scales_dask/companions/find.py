"""From a sequence to its companions: a map of significance, limits, and each companion's place and spectrum."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from ..core import robust
from ..core.errors import InputError, warn
from ..sequence.align import align, tell
from ..sequence.combine import combine
from ..sequence.frames import Frames
from ..sequence.response import jansky_per_count_of
from .geometry import Rings, places_about
from .mask import mask_throughput
from .psf import Compute, SourceImage, check_scale, source_image, star_flux
from .results import Sky, results
from .search import MOST, search
from .significance import RingNoise
from .speckles import INNER, Field, Stack
from .spectra import Bands, measure
from .stacking import Grid, runs, stacked, star_places
from .subtract import alike, check_turning, checked_reference, residuals, usual_place

REACH = 128  # pixels of the stack from the star, to which the imager's field is searched


def find_companions(
    cubes: xr.Dataset,
    psf: xr.Dataset,
    response: xr.Dataset | None = None,
    *,
    reference: xr.Dataset | None = None,
    psf_scale: float | None = None,
    at: Iterable[tuple[float, float]] = (),
    mask: Any = None,
    centre: tuple[float, float] | None = None,
    keep: str | Iterable[str] = (),
) -> xr.Dataset:
    """Subtract the star, search for point sources beside it, and measure them.

    It computes at once, on dask's current scheduler, since the result's shape depends on what is found.

    Parameters
    ----------
    cubes : xarray.Dataset
        Cubes, or the imager's slopes, along `exposure`, with the star still in them; best from `subtract_sky`.
    psf : xarray.Dataset
        Exposures that show a point source: of the same star with no mask, or of the standard.
    response : xarray.Dataset, optional
        From `measure_response`. Without it fluxes are in DN/s.
    reference : xarray.Dataset, optional
        Exposures of another star, whose speckles are subtracted too. The sky need not then turn.
    psf_scale : float, optional
        The star's rates over those of `psf`, for contrasts. By default it is 1, or if `psf` is the response's
        standard, there are no contrasts.
    at : list of (float, float)
        Known sources to measure however faint they are: arcseconds from the star, and degrees east of north.
    mask : path, URL or astropy.table.Table, optional
        The mask's throughput against separation. **Without it, that is not corrected.**
    centre : (float, float), optional
        The star's 0-based x and y in every exposure, in place of the measured ones.
    keep : str or list of str
        Names or globs of exposures to use even if their loop seems open or their verdict is bad; "*" for all.

    Returns
    -------
    xarray.Dataset
        What `combine` gives for `subtract_star`'s residuals, and on its grid `sigma`, the significance of a source.
        Along `separation`, the 5σ `flux_limit` and `contrast_limit`. Along `companion`, from the star outward:
        `companion_separation`, `companion_angle`, each with its `_error`, `companion_sigma`, and for each bin
        `companion_flux`, `companion_covariance` and `companion_contrast`.

    Raises
    ------
    InputError
        As `subtract_star`; or if `psf` is saturated or shows no star, or a place in `at` is outside the field.

    Examples
    --------
    >>> found = sd.find_companions(target, unmasked, response, psf_scale=100)
    >>> found.contrast_limit.plot(yscale="log")
    >>> found.companion_flux.isel(companion=0).plot()
    """
    request = Request(psf_scale, tuple(at), mask, centre, [keep] if isinstance(keep, str) else list(keep))
    return run_search(cubes, psf, response, reference, request, dask.compute)


@dataclass(frozen=True)
class Request:
    """The options of `find_companions`."""

    psf_scale: float | None = None
    at: Sequence[tuple[float, float]] = ()
    mask: Any = None
    centre: tuple[float, float] | None = None
    keep: Sequence[str] = ()  # of the target's exposures
    keep_psf: Sequence[str] = ()
    keep_reference: Sequence[str] = ()

    def __post_init__(self) -> None:
        check_scale(self.psf_scale)
        for place in self.at:
            if np.shape(place) != (2,) or not np.isfinite(place).all() or place[0] <= 0:
                raise InputError("--at", f"is {place}", "give arcseconds and degrees, in Python as at=[(0.4, 210)]")


def run_search(
    cubes: xr.Dataset, psf: Any, response: Any, reference: xr.Dataset | None, request: Request, compute: Compute
) -> xr.Dataset:
    """`find_companions`, with the function that computes lazy arrays."""
    frames, passed = Frames(cubes, "the target"), mask_throughput(request.mask)
    if psf is None:
        raise InputError("the source's image", "is lacking", "give exposures of the star with no mask, or the standard")
    unmasked = alike(frames, psf, "the source's image")
    others = None if reference is None else checked_reference(frames, reference)
    table = align(frames.dataset, "star", request.centre, request.keep)
    if others is None:
        check_turning(table["angle"].values)  # before any pixel is read, and again when some are left out
    (response,) = compute(response)
    source = source_image(unmasked, response, compute, request.keep_psf)
    (table,) = compute(table)
    if table["aligned_on"].item() == "field centre":
        raise InputError("the target", "shows no star about which the sky turns", "give its place with --centre X Y")
    if others is None:
        check_turning(table["angle"].values[table["left_out"].values == ""])
        library = None
    else:
        library = others, compute(align(others.dataset, "star", request.centre, request.keep_reference))[0]
        tell(library[1])

    # The search is for a source of even flux density. With no standard, the star shows what the air and optics pass.
    per_count = 1 / source.counts.mean(axis=0) if response is None else jansky_per_count_of(response, frames)
    per_count = np.broadcast_to(per_count, (len(frames), frames.shape[0]))
    grid = _grid(frames, table, source.step)
    lazy = [stacked(frames, table, grid, per_count)]
    if library:
        lazy.append(stacked(*library, grid, per_count.mean(axis=0, keepdims=True)))
    edge = None if library else False  # a sequence's own halo takes the sky's level with it
    cube, values = compute(combine(residuals(frames, table, library), response, edge=edge), da.concatenate(lazy))

    unit = source.counts.mean(axis=0) if response is None else np.ones(frames.shape[0])  # the stack's, in the cube's
    variance = robust.median(cube["variance"].values.reshape(len(unit), -1), axis=1) / unit**2
    usable = _usable_bins(frames, values, source, per_count, variance)
    stack = _stack(values if usable.all() else values[:, usable], frames, table, grid, source, usable)
    del values
    bands = Bands(stack.wavelength, variance[usable])
    field = Field(banded := bands.of(stack))
    pixel = float(cube["plate_scale"]) * source.step
    found = search(banded, field, _asked(request.at, field, pixel))
    if sum(not each.fixed for each in found.outcome.sources) >= MOST:
        warn(f"the target: the search stopped at {MOST} sources, and others may be left; see the map")
    is_standard = _is_standard(unmasked, response)
    scale = request.psf_scale or (None if is_standard else 1.0)
    star = star_flux(unmasked, source, response, scale) if scale else None
    sky = Sky(table, source, usable, unit, star, passed, request.mask is not None, is_standard)
    return results(cube, found, measure(stack, bands, found), sky)


def _grid(frames: Frames, table: xr.Dataset, step: int) -> Grid:
    """The field, or its part within REACH of the star's usual place."""
    star = complex(usual_place(star_places(table), frames.shape[1:])) / step
    ny, nx = (size // step for size in frames.shape[1:])
    left, bottom = (max(int(at) - REACH, 0) for at in (star.real, star.imag))
    shape = min(ny, int(star.imag) + REACH) - bottom, min(nx, int(star.real) + REACH) - left
    return Grid(shape, star - complex(left, bottom), step)


def _usable_bins(
    frames: Frames, values: np.ndarray, source: SourceImage, per_count: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    usable = np.isfinite(values).any(axis=(0, 2, 3)) & np.isfinite(source.fwhm) & (variance > 0)
    if not usable.any():
        raise InputError("the target", "has no bin with both usable light and a source's image", "see the report")
    if lost := (np.isfinite(per_count).all(axis=0) & (variance > 0) & np.isnan(source.fwhm)).sum():
        cause = f"is saturated or too faint in {lost} of {frames.shape[0]} bins, which are left out"
        warn(f"the source's image: {cause}; name other exposures with --psf")
    return usable


def _stack(
    values: np.ndarray, frames: Frames, table: xr.Dataset, grid: Grid, source: SourceImage, usable: np.ndarray
) -> Stack:
    """The target's frames, and after them any of the reference. `values` lose their halo, in place."""
    angles = np.radians(np.unwrap(table["angle"].values, period=360))
    angles[table["left_out"].values != ""] = np.nan
    ends = np.cumsum(runs(len(frames), frames.shape[0] * grid.shape[0] * grid.shape[1]))
    angle, smear = np.full(len(values), np.nan), np.zeros(len(values))
    for number, run in enumerate(np.split(angles, ends[:-1])):
        if np.isfinite(run).any():
            angle[number], smear[number] = np.nanmean(run), np.nanstd(run)
    rings, known = (
        Rings(np.abs(places_about(grid.star, grid.shape))),
        np.isfinite(values).reshape(*values.shape[:2], -1),
    )
    for frame, mask in zip(values, known, strict=True):
        frame[:] = rings.removed(frame.reshape(mask.shape), mask).reshape(frame.shape)
    psf = frames.wavelength[usable], source.image[usable], source.fwhm[usable]
    return Stack(values, known, grid.star, angle, smear, *psf)


def _asked(at: Sequence[tuple[float, float]], field: Field, pixel: float) -> list[complex]:
    """The places that were asked for, in pixels on the sky. They, and some ring, must be searched."""
    noise = RingNoise(field, np.cos(field.places.real))  # any map shows which places have enough samples
    if not noise.known.any():
        cause = f'has too small a field about its star for sources {field.fwhm * pixel:.3f}" wide'
        raise InputError("the target", cause, "check the star's place, or use subtract_star and combine alone")
    places = [1j * separation / pixel * np.exp(1j * np.radians(angle)) for separation, angle in at]
    for (separation, angle), place in zip(at, np.array(places)[:, None] if places else (), strict=True):
        if not field.holds(place)[0] or np.isnan(noise.student(np.ones(1), place)[0]):
            where = "too near the star" if abs(place[0]) < INNER * field.fwhm else "outside the field in most exposures"
            inner, outer = noise.thresholds()[0][[0, -1]] * pixel
            remedy = f'give arcseconds and degrees east of north; the search reaches from {inner:.2f}" to {outer:.2f}"'
            raise InputError("--at", f'{separation:g}" at {angle:g}° is {where}', remedy)
    return places


def _is_standard(unmasked: Frames, response: Any) -> bool:
    responses = [] if response is None else response if isinstance(response, list) else [response]
    return any(each["target"].item() == unmasked.first.target for each in responses)
