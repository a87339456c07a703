"""The response of the atmosphere and the instrument together, from a standard star, and how it follows the airmass.

A bin is flagged if the standard is too faint there to measure, or has under 2% of its usual efficiency, or under 30%
where the model's air is opaque.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize

from ..core import flags, robust
from ..core.errors import InputError, warn
from ..core.graphs import Graph, lazy_arrays
from ..core.variables import CUBE, labelled
from ..io import files
from . import align
from .air import MODEL_ERROR, air_path, depth, model_extinction
from .aperture import aperture_correction
from .frames import ANOTHER_NIGHT, Frames, nights_of, setup_of
from .photometry import Counts, count_light
from .standard import filter_band, true_spectrum

Responses = xr.Dataset | Sequence[xr.Dataset]

TERMS = ("response", "extinction", "covariance", "cross_covariance", "extinction_covariance")
APERTURE = ("aperture_share", "aperture_error")
_NARROW = 2.0  # the radius, in FWHM, below which an aperture loses much light
_SPAN = 0.2  # of airmass, over which the extinction is measured and not taken from the model
_SPAN_OF_TIME = ("mjd_start", "mjd_end")
_OPAQUE = 0.2  # the transmission below which a bin is flagged
_SIGNIFICANT = 3  # times its error, that a bin's response must be


def measure_response(
    standard: xr.Dataset, spectrum: Any, *, band: tuple[float, float] | None = None, keep: str | Iterable[str] = ()
) -> xr.Dataset:
    """Measure the DN/s that one Jy gives in each bin, lazily, from exposures of a standard star.

    Parameters
    ----------
    standard : xarray.Dataset
        Its cubes, or the imager's slopes, best from `subtract_sky`. What is left of the sky is taken from the field's
        edge. With exposures 0.2 or more apart in airmass the extinction is measured, and otherwise it is a model's.
    spectrum : path, URL or astropy.table.Table
        The star's true spectrum: wavelength and flux density, with units, as CALSPEC, ECSV, CSV or FITS.
    band : (float, float), optional
        For the imager, the filter's ends in µm. Those of the Mauna Kea filters are known.
    keep : str or list of str
        Names or globs of exposures to use even if their loop seems open or their verdict is bad.

    Returns
    -------
    xarray.Dataset
        Along wavelength: `response` in DN/s/Jy at the coordinate `airmass`, its `variance`, the `extinction` in
        e-foldings an airmass, and `dq`. Opaque bins are flagged and NaN. `covariance` is that of the response's
        logarithm. The response is to all of the star's light: `radius` is that of the aperture, and `aperture_share`
        the share of the light that it held, with the relative error `aperture_error`.

    Raises
    ------
    InputError
        If the table has no units or is short of the band; when computed, if no exposure shows a star.

    Examples
    --------
    >>> response = sd.measure_response(sd.subtract_sky(standard, sky), "hd210501.ecsv")
    >>> response.response.plot()
    """
    frames = Frames(standard, "the standard")
    if frames.grid == CUBE:
        low, high = (frames.dataset[f"wavelength_{end}"].values for end in ("low", "high"))
    else:
        low, high = np.reshape(filter_band(frames.first.filter, band), (2, 1))
    jansky, aligning = (
        true_spectrum(spectrum, low, high),
        align.plan_of(frames, "star", None, keep, angles_matter=False),
    )
    airmass, times = frames.column("airmass"), frames.column("mjd")
    if nights := nights_of(times).max():
        warn(f"the standard: its exposures of {nights + 1} nights give one response; combine takes a list, one a night")
    pivot = float(np.nanmean(airmass)) if np.isfinite(airmass).any() else np.nan
    extras = {n: frames.along(n) for n in ("sky_index", "sky_weight", "detector_x", "detector_y") if n in standard}
    plan = _Plan(frames.names, frames.first.target, low, high, jansky, airmass, pivot)

    bins, token = ((len(low),),), tokenize(frames.token, plan, aligning)
    outputs: dict[str, Any] = {name: (bins * (1 + ("covariance" in name)), float) for name in (*TERMS, "variance")}
    outputs |= {
        "dq": (bins, flags.DTYPE),
        "aperture_share": (bins, float),
        "radius": ((), float),
        "aperture_error": ((), float),
    }
    build = partial(_build, frames, plan, aligning, extras, outputs, token)
    arrays = lazy_arrays(build, outputs, token, [*frames.arrays.values(), *extras.values()])
    coords = {"wavelength": (low + high) / 2, "wavelength_low": ("wavelength", low)}
    coords |= {"wavelength_high": ("wavelength", high), "airmass": pivot, "target": plan.target}
    coords |= dict(zip(_SPAN_OF_TIME, (np.fmin.reduce(times), np.fmax.reduce(times)), strict=True))
    variables = {name: (("wavelength", "wavelength_2")[: array.ndim], array) for name, array in arrays.items()}
    result = labelled(xr.Dataset(variables, coords | {"setup": setup_of(frames.first)}))
    result.attrs["STDFILES"] = ", ".join(frames.names)
    result.attrs["STDTABLE"] = (
        files.basename(files.resolve(spectrum)) if isinstance(spectrum, str | PathLike) else "a table"
    )
    result["variance"].attrs["units"], result["covariance"].attrs["units"] = "DN2/(s2 Jy2)", "1"
    return result


def check_response(response: xr.Dataset, frames: Frames) -> None:
    """Refuse a response that does not suit these exposures."""
    if not isinstance(response, xr.Dataset) or not all(name in response for name in (*TERMS, "setup")):
        raise InputError("the response", "is not one", "give what measure_response returns")
    if (setup := str(response["setup"].values)) != setup_of(frames.first):
        cause = f"is in {setup}, and the target in {setup_of(frames.first)}"
        raise InputError("the standard", cause, "give a standard that was observed in the target's set-up")
    microns = response["wavelength"].values
    if frames.grid == CUBE and (
        microns.shape != frames.wavelength.shape or not np.allclose(microns, frames.wavelength)
    ):
        raise InputError("the standard", "has other bins than the target", "reduce both with one scan and --bins")
    if np.isnan(response["airmass"].values) or any(each.airmass is None for each in frames.exposures):
        warn("AIRMASS: not every exposure has it, so those are taken to see the same air as the standard")


def listed(response: Responses | None) -> list[Any]:
    return [] if response is None else list(response) if isinstance(response, list | tuple) else [response]


def matched_responses(response: Responses | None, frames: Frames) -> tuple[list[xr.Dataset], np.ndarray]:
    """The responses, checked, and for each exposure the number of the nearest in time."""
    responses = listed(response)
    for each in responses:
        check_response(each, frames)
    if not responses:
        return [], np.zeros(len(frames), int)
    starts, ends = (np.array([float(each.get(name, np.nan)) for each in responses]) for name in _SPAN_OF_TIME)
    times = frames.column("mjd")[:, None]
    apart = np.maximum(starts - times, times - ends).clip(0)
    nearest = np.nan_to_num(apart, nan=np.inf).argmin(axis=1)
    days = apart[np.arange(len(frames)), nearest]
    if (far := np.flatnonzero(days > ANOTHER_NIGHT)).size:
        cause = f"was observed {days[far[0]]:.1f} days from {frames.names[far[0]]}, under another sky"
        warn(
            f"the standard: {cause}, so {len(far)} of the exposures may be calibrated wrongly; give one of their night"
        )
    return responses, nearest


def terms_of(response: xr.Dataset) -> dict[str, Any]:
    """The arrays that `combine` needs. A response of an earlier release has no aperture correction."""
    lacking = {"aperture_share": np.ones(response.sizes["wavelength"]), "aperture_error": np.zeros(())}
    return lacking | {name: response[name].data for name in (*TERMS, *APERTURE) if name in response}


def jansky_per_count(response: xr.Dataset, airmass: Any) -> np.ndarray:
    """(airmass, bin), from a response in memory; NaN in opaque bins."""
    low, high, pivot = response["wavelength_low"].values, response["wavelength_high"].values, float(response["airmass"])
    return np.exp(response["extinction"].values * air_path(low, high, airmass, pivot)) / response["response"].values


def jansky_per_count_of(response: Responses, frames: Frames) -> np.ndarray:
    """(exposure, bin), each from the response of its night, which is computed."""
    responses, nearest = matched_responses(response, frames)
    scales = np.array([jansky_per_count(each.compute(), frames.column("airmass")) for each in responses])
    return scales[nearest, np.arange(len(frames))]


def covariance_at(terms: dict[str, np.ndarray], path: np.ndarray) -> np.ndarray:
    """Of the logarithm of the response, at one `air_path`."""
    cross = terms["cross_covariance"] * path
    return terms["covariance"] - cross - cross.T + terms["extinction_covariance"] * np.outer(path, path)


@dataclass(frozen=True)
class _Plan:
    names: list[str]
    target: str
    low: np.ndarray
    high: np.ndarray
    jansky: np.ndarray
    airmass: np.ndarray
    pivot: float


def _build(
    frames: Frames, plan: _Plan, aligning: align.Plan, extras: Any, outputs: Any, token: str, graph: Graph
) -> None:
    def whole(name: str, *at: int) -> Any:
        return (
            graph.region(extras[name], *[slice(None)] * (extras[name].ndim - len(at)), at=at)
            if name in extras
            else None
        )

    usual, _, stars = align.add_placements(graph, frames, aligning, token)
    microns = graph.data(f"wavelength-{token}", frames.wavelength)
    counts = [
        graph.add(
            f"counts-{token}",
            (at,),
            count_light,
            *(frames.task(graph, at), microns, usual, star, whole("detector_x", at), whole("detector_y", at)),
        )
        for at, star in enumerate(stars)
    ]
    fit = graph.add(f"fit-{token}", (), _fit, plan, counts, whole("sky_index"), whole("sky_weight"))
    for name, (chunks, _) in outputs.items():
        graph.output(name, (0,) * len(chunks), fit, name)


def _fit(plan: _Plan, found: list[Counts | str], sky_index: Any, sky_weight: Any) -> dict[str, Any]:
    used = [at for at, each in enumerate(found) if not isinstance(each, str)]
    counts = [each for each in found if not isinstance(each, str)]
    source = f"the standard {plan.target}".strip()
    if not used:
        raise InputError(source, f"has no exposure to use: {plan.names[0]} {found[0]}", "check its name and its sky")
    for name, each in zip(plan.names, found, strict=True):
        if isinstance(each, str):
            warn(f"{name}: {each}, and is left out of the response; --keep overrules that")
        elif each.transparency != 1:
            warn(align.cloud_warning(name, each.transparency))
    if (radius := min(each.radius for each in counts)) < _NARROW * counts[0].fwhm:
        cause = f"the field's edge or a star in its sky leaves an aperture of only {radius / counts[0].fwhm:.1f} FWHM"
        warn(f"{source}: {cause}, so fluxes will be too high; centre it, and keep its sky blank")

    totals, microns = np.array([each.total for each in counts]), (plan.low + plan.high) / 2
    radius = float(np.mean([each.radius for each in counts]))
    whole = aperture_correction([each.profile for each in counts], totals, radius, counts[0].fwhm, microns)
    values = totals / plan.jansky
    noise = np.array([each.covariance.diagonal() for each in counts]) / plan.jansky**2
    weight = np.divide(1, noise, out=np.zeros_like(noise), where=np.isfinite(values) & (noise > 0))
    path, model = air_path(plan.low, plan.high, plan.airmass[used], plan.pivot), model_extinction(plan.low, plan.high)
    airmass = np.where(weight > 0, np.nan_to_num(plan.airmass[used], nan=plan.pivot)[:, None], np.nan)
    measured = np.fmax.reduce(airmass) - np.fmin.reduce(airmass) >= _SPAN
    with np.errstate(all="ignore"):  # bins with no light come out as NaN, and are flagged
        response, extinction, by_response, by_extinction = _solve(np.nan_to_num(values), weight, path, model, measured)
        fitted = response * np.exp(-extinction * path)
        by_response, by_extinction = (
            np.nan_to_num(by / plan.jansky, posinf=0, neginf=0) for by in (by_response, by_extinction)
        )
        by_grey = np.nan_to_num(weight * fitted / np.nansum(weight * fitted**2, axis=1, keepdims=True))

    shared = _shared_skies(counts, *(None if each is None else each[used] for each in (sky_index, sky_weight)))
    pairs = (by_response, by_response), (by_response, by_extinction), (by_extinction, by_extinction)
    terms = dict(zip(TERMS[2:], (_propagated(counts, shared, *pair) for pair in pairs), strict=True))
    # Seeing and thin cloud change all bins of an exposure together, beyond what its noise explains.
    if (freedom := len(counts) - 1 - measured.any()) > 0:
        scatter = (np.nansum(by_grey * (values - fitted), axis=1) ** 2).sum() / freedom
        expected = np.mean([by @ each.covariance @ by for by, each in zip(by_grey / plan.jansky, counts, strict=True)])
        terms["covariance"] += max(scatter - expected, 0) / len(counts)
    terms["extinction_covariance"] += np.outer(*[MODEL_ERROR * model * ~measured] * 2)
    cloud = np.array([each.cloud_error for each in counts])[:, None] * np.nan_to_num(fitted) * plan.jansky
    for name, (left, right) in zip(TERMS[2:], pairs, strict=True):
        terms[name] += np.outer((left * cloud).sum(axis=0), (right * cloud).sum(axis=0))

    opaque = _opaque(plan, response, terms["covariance"].diagonal())
    if opaque.all():
        raise InputError(source, "has no bin with usable light", "take a standard that is neither faint nor saturated")
    response[opaque] = extinction[opaque] = np.nan
    response, aperture_error = response * whole.factor, whole.error / whole.factor.mean()
    terms["covariance"] += aperture_error**2
    terms |= {"aperture_share": 1 / whole.factor, "aperture_error": aperture_error}
    dq = (opaque * (flags.DO_NOT_USE | flags.NO_CALIBRATION)).astype(flags.DTYPE)
    variance = response**2 * terms["covariance"].diagonal()
    return terms | {"response": response, "extinction": extinction, "variance": variance, "dq": dq, "radius": radius}


def _solve(
    values: np.ndarray, weight: np.ndarray, path: np.ndarray, model: np.ndarray, measured: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Fit response × exp(-extinction × path) in each bin, by Gauss-Newton, since a logarithm would bias faint bins.

    It also returns how the response's logarithm and the extinction change with each value.
    """
    extinction = model.copy()
    for _ in range(12):
        air = np.exp(-extinction * path)
        response = (weight * air * values).sum(axis=0) / (weight * air**2).sum(axis=0)
        fitted = response * air
        total = (weight * fitted**2).sum(axis=0)
        middle = (weight * fitted**2 * path).sum(axis=0) / total
        lever = path - middle
        by_extinction = np.where(measured, -weight * fitted * lever / (weight * (fitted * lever) ** 2).sum(axis=0), 0)
        extinction += np.clip((by_extinction * (values - fitted)).sum(axis=0), -0.5, 0.5)
    return response, extinction, weight * fitted / total + middle * by_extinction, by_extinction


def _shared_skies(counts: list[Counts], index: np.ndarray | None, weight: Any) -> np.ndarray:
    """The correlation between two exposures' sums: they share skies as far as their apertures overlap."""
    mix = np.ones((len(counts), 1))
    if index is not None:
        mix = np.array([np.bincount(i[i >= 0], w[i >= 0], index.max() + 1) for i, w in zip(index, weight, strict=True)])
    mix *= np.sqrt([[each.sky_share] for each in counts]) / np.linalg.norm(mix, axis=1, keepdims=True)
    places = np.array([each.place for each in counts])
    apart = np.minimum(np.abs(places[:, None] - places) / (2 * counts[0].radius), 1)
    overlap = 2 / np.pi * (np.arccos(apart) - apart * np.sqrt(1 - apart**2))
    return np.where(np.eye(len(counts)), 1, mix @ mix.T * overlap)


def _propagated(counts: list[Counts], shared: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The covariance of two sums over exposures, each with a factor for every exposure and bin."""
    errors = np.sqrt([each.covariance.diagonal() for each in counts])
    typical = sum(each.covariance for each in counts)
    scale = np.sqrt(np.maximum((errors**2).sum(axis=0), 1e-300))
    return (left * errors).T @ shared @ (right * errors) * typical / np.outer(scale, scale)


def _opaque(plan: _Plan, response: np.ndarray, relative_variance: np.ndarray) -> np.ndarray:
    """Bins in which the standard is lost in the noise, or in which both it and the model say that little passes."""
    lost = ~(response > 0) | ~np.isfinite(response) | (relative_variance > _SIGNIFICANT**-2)
    if lost.all():
        return lost
    clear = np.exp(-depth(plan.low, plan.high, np.nan_to_num(plan.pivot, nan=1.0)))
    efficiency = response * (plan.high + plan.low) / (plan.high - plan.low)  # counts for each photon
    usual = robust.median(np.where(lost | (clear < np.median(clear)), np.nan, efficiency))
    return lost | ((clear < _OPAQUE) & (efficiency < 1.5 * _OPAQUE * usual)) | (efficiency < 0.1 * _OPAQUE * usual)
