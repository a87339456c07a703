"""Each exposure's place, angle and transparency, with their errors, and whether it can be used.

An exposure is placed by its star, as a sample of the sequence shows it. Where the headers hold several pointings and
the light shows no one star, it is placed by its pointing, which the overlaps refine.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.task_spec import TaskRef

from ..core.errors import InputError, choose, warn
from ..core.graphs import Graph, lazy_arrays
from ..core.variables import CUBE, labelled
from ..core.verdict import TEXT
from . import agreement, air, overlaps
from .frames import Frame, Frames, nights_of, sample_of
from .pointings import Pointings, one_star, pointings_of
from .star import VISIBLE, Spot, along_wavelength, locate, odd_star, usual_spot, white_image
from .transparency import Clear, Light, clear_light, measure_light, transparency

METHODS = ("star", "header")
NO_VALUE = "has no usable value"
_WRONG_ANGLE, _WRONG_AIRMASS = 2.0, 0.1  # by which a header must miss what its neighbours say
_ANGLE_ERROR = 0.1  # degrees, for the rotator, and for the time at which the header was read
_NUMBERS = ("star_error", "star_fwhm", "transparency", "transparency_error")


@dataclass(frozen=True)
class Placement:
    """One exposure's row of the table."""

    star_x: np.ndarray  # (plane)
    star_y: np.ndarray
    left_out: str = ""
    star_error: float = np.nan
    star_fwhm: float = np.nan
    transparency: float = 1.0
    transparency_error: float = np.nan


class Origin(NamedTuple):
    """What the exposures are aligned on, and where that is on the sky."""

    aligned_on: str
    origin_ra: float
    origin_dec: float


@dataclass(frozen=True)
class Plan:
    """What the headers and the user say, before any pixel is read."""

    method: str | None  # None if the light must decide
    centre: tuple[float, float] | None
    kept: np.ndarray
    faults: list[str]  # of the headers
    wavelength: np.ndarray
    bins: tuple[np.ndarray, np.ndarray] | None
    airmass: np.ndarray
    night: np.ndarray
    pointings: Pointings


def align(
    exposures: xr.Dataset,
    method: str | None = None,
    centre: tuple[float, float] | None = None,
    keep: str | Iterable[str] = (),
) -> xr.Dataset:
    """Measure how each exposure saw the sky, lazily. `tell` then says what the user should know of it.

    Parameters
    ----------
    exposures : xarray.Dataset
        Cubes, or the imager's slopes, along `exposure`; best from `subtract_sky`.
    method : {"star", "header"}, optional
        By default it is "header" only where the pointings differ and the light shows no one star.
    centre : (float, float), optional
        The star's 0-based x and y in every exposure, in place of the measured ones.
    keep : str or list of str
        Names or globs of exposures to use however they look.

    Returns
    -------
    xarray.Dataset
        Along `exposure`: `star_x` and `star_y`, for cubes in each bin, which are the indices of the star or of a
        mosaic's centre; their `star_error`; `star_fwhm`; north's `angle` in degrees clockwise from +y, and its
        `angle_error`; the `transparency` and `transparency_error`; and why it is `left_out`, or "". An error is NaN
        where nothing was measured. `aligned_on` is "star", "masked star", "given", "field centre" or "header", and
        `origin_ra` and `origin_dec` are where that lies. `combine` uses these variables if its exposures have them.
    """
    frames = Frames(exposures, "the target")
    if blind := [each.name for each in frames.exposures if each.north_angle is None]:
        cause = "has no PA or PARANG, or a ROTMODE that holds neither the sky nor the pupil, so north is unknown"
        raise InputError(blind[0], cause, "reduce it with --set PA=DEGREES")
    plan = plan_of(frames, method, centre, keep)
    each, planes = (1,) * len(frames), frames.shape[: len(frames.grid) - 2]
    outputs: dict[str, Any] = dict.fromkeys(("star_x", "star_y"), ((each, *((n,) for n in planes)), float))
    outputs |= dict.fromkeys(_NUMBERS, ((each,), float)) | {"left_out": ((each,), TEXT)}
    outputs |= {"aligned_on": ((), TEXT), "origin_ra": ((), float), "origin_dec": ((), float)}
    token = tokenize(frames.token, plan)
    arrays = lazy_arrays(partial(_build, frames, plan, outputs, token), outputs, token, frames.arrays.values())

    variables: dict[str, Any] = {name: (("exposure", CUBE[0])[: array.ndim], array) for name, array in arrays.items()}
    variables["angle"] = ("exposure", frames.column("north_angle"))
    variables["angle_error"] = ("exposure", np.full(len(frames), _ANGLE_ERROR))
    coords = {dim: frames.dataset.variables[dim] for dim in ("exposure", CUBE[0]) if dim in frames.dataset.indexes}
    return labelled(xr.Dataset(variables, coords))


def tell(table: xr.Dataset) -> None:
    """Warn of what a computed table holds that the user should know. Raises InputError if no exposure is left."""
    names, faults = table["exposure"].values, table["left_out"].values
    if all(faults):
        raise InputError(names[0], f"{faults[0]}, and no other exposure can be used", "see the report, or --keep it")
    for name, fault, passed in zip(names, faults, table["transparency"].values, strict=True):
        if fault:
            warn(f"{name}: {fault}, and is left out" + "; --keep overrules that" * (fault != NO_VALUE))
        elif passed != 1:
            warn(cloud_warning(name, passed))
    if table["aligned_on"].item() == "field centre":
        warn(f"{names[0]}: its sequence shows no star, so it is turned about the field's centre; see --centre")
    used = faults == ""
    places = (table["star_x"] + 1j * table["star_y"]).values.reshape(len(names), -1).mean(axis=1)
    if table["aligned_on"].item() == "star" and (axis := _circled(places[used], table["angle"].values[used])):
        cause = f"what is taken for its star circles ({axis.real:.1f}, {axis.imag:.1f}) as the sky turns"
        warn(f"{names[0]}: {cause}; if that is the companion of a star behind a mask, give the star with --centre")


def _circled(places: np.ndarray, angles: np.ndarray) -> complex | None:
    """The point about which these places turn with the sky, if that explains them far better than a drift does."""
    if len(places) < 5 or np.abs(places - places[0]).max() < 2:
        return None
    ones, turns = np.ones(len(places)), np.radians(np.unwrap(angles, period=360))
    circle, line = np.c_[ones, np.exp(-1j * turns)], np.c_[ones, turns]
    around, along = (np.linalg.lstsq(terms, places)[0] for terms in (circle, line))
    return (
        complex(around[0])
        if 4 * np.linalg.norm(places - circle @ around) < np.linalg.norm(places - line @ along)
        else None
    )


def cloud_warning(name: str, passed: float) -> str:
    cause = ", as under cloud" if passed < 1 else ""
    return f"{name}: has {passed:.0%} of the light of the clear exposures{cause}, and is scaled to them"


def may_be_mosaic(frames: Frames, method: str | None, centre: tuple[float, float] | None) -> bool:
    if method is None:
        return centre is None and pointings_of(frames).differ
    return choose("--align", method, METHODS) == "header"


def plan_of(
    frames: Frames,
    method: str | None,
    centre: tuple[float, float] | None,
    keep: str | Iterable[str],
    angles_matter: bool = True,
) -> Plan:
    """Check the options against the headers, and the headers against each other."""
    pointings, times = pointings_of(frames), frames.column("mjd")
    method = method if method is None else choose("--align", method, METHODS)
    if method == "header" and centre is not None:
        raise InputError("--centre", "places a star, and --align header uses none", "give only one of them")
    if method == "header" and (lost := np.flatnonzero(np.isnan(pointings.centre))).size:
        raise InputError(frames.names[lost[0]], "has no RA or DEC", "reduce it with --set, or give --align star")
    if not may_be_mosaic(frames, method, centre):
        method = "star"

    faults, airmass = [""] * len(frames), frames.column("airmass")
    for at in np.flatnonzero(miss := agreement.misses(times, airmass, _WRONG_AIRMASS)):
        faults[at] = f"has the AIRMASS {airmass[at]:.2f}, where those around it say {airmass[at] - miss[at]:.2f}"
    if angles_matter:
        for at in np.flatnonzero(miss := agreement.misses(times, frames.column("north_angle"), _WRONG_ANGLE, 360)):
            faults[at] = f"has an angle {abs(miss[at]):.1f}° from what those around it say"
    kept, bins = frames.matching(keep, "--keep"), air.bins_of(frames.dataset, frames.first.filter)
    centre = _checked_centre(centre, frames)
    return Plan(method, centre, kept, faults, frames.wavelength, bins, airmass, nights_of(times), pointings)


def _checked_centre(centre: tuple[float, float] | None, frames: Frames) -> tuple[float, float] | None:
    if centre is None:
        return None
    (x, y), (ny, nx) = map(float, centre), frames.shape[1:]
    if not (abs(x - (nx - 1) / 2) <= nx and abs(y - (ny - 1) / 2) <= ny):
        raise InputError("the star's centre", f"({x:g}, {y:g}) is outside the {nx} × {ny} field", "give 0-based x, y")
    return x, y


def _build(frames: Frames, plan: Plan, outputs: dict[str, Any], token: str, graph: Graph) -> None:
    _, origin, rows = add_placements(graph, frames, plan, token)
    for name in Origin._fields:
        graph.output(name, (), origin, Origin._fields.index(name))
    for at, row in enumerate(rows):
        values = graph.add(f"row-{token}", (at,), _as_row, row, frames.grid == CUBE)
        for name in outputs.keys() - set(Origin._fields):
            graph.output(name, (at, 0)[: len(outputs[name][0])], values, name)


def _as_row(placement: Placement, is_cube: bool) -> dict[str, np.ndarray]:
    row = {name: np.array([value], object if name == "left_out" else float) for name, value in vars(placement).items()}
    return row if is_cube else row | {name: row[name][0] for name in ("star_x", "star_y")}


def add_placements(graph: Graph, frames: Frames, plan: Plan, token: str) -> tuple[TaskRef, TaskRef, list[TaskRef]]:
    """Add the tasks that give the usual `Spot`, the `Origin`, and each exposure's `Placement`."""
    shared, everyone = graph.data(f"aligning-{token}", plan), range(len(frames))

    def add(function: Any, at: int | None, *args: Any) -> TaskRef:
        return graph.add(f"{function.__name__.strip('_')}-{token}", () if at is None else (at,), function, *args)

    sample = sample_of(np.arange(len(frames)))
    spots = [add(_first_look, at, frames.task(graph, at)) for at in sample]
    usual = add(usual_spot, None, spots)
    origin = add(_origin, None, shared, tuple(sample), spots, usual)
    stars = [add(_by_star, at, shared, at, frames.task(graph, at), usual, origin) for at in everyone]
    clear = [
        add(_clear, night, [stars[at] for at in sample_of(np.flatnonzero(plan.night == night))])
        for night in range(plan.night.max() + 1)
    ]
    rows = [add(_under_cloud, at, stars[at], clear[plan.night[at]]) for at in everyone]
    if plan.method == "star":
        return usual, origin, rows

    sketches = [add(_sketch, at, shared, at, frames.task(graph, at), origin) for at in everyone]
    pairs = {tuple(sorted((at, other))) for at in everyone for other in overlaps.partners(plan.pointings, at)}
    matches = [add(_match, n, shared, a, b, sketches[a], sketches[b]) for n, (a, b) in enumerate(sorted(pairs))]
    refined = add(_refine, None, shared, matches, origin)
    return usual, origin, [add(_by_header, at, shared, at, rows[at], refined) for at in everyone]


def _first_look(frame: Frame) -> Spot | None:
    return None if frame.small.get("verdict") == "bad" else locate(white_image(frame.values))


def _origin(plan: Plan, sample: tuple[int, ...], spots: list[Spot | None], usual: Spot | None) -> Origin:
    place = one_star(plan.pointings, sample, spots, usual) if plan.pointings.differ else 0j
    if plan.method == "header" or (plan.method is None and place is None):
        return Origin("header", *plan.pointings.origin)
    star = "field centre" if usual is None else "masked star" if usual.masked else "star"
    return Origin("given" if plan.centre else star, *plan.pointings.on_sky(place or 0j))


def _by_star(plan: Plan, at: int, frame: Frame, usual: Spot | None, origin: Origin) -> tuple[Placement, Light | None]:
    """An exposure's star and its light. With no star to look for, the place is the given one or the field's centre."""
    count, ny, nx = frame.values.shape
    x, y = (np.full(count, each, float) for each in plan.centre or ((nx - 1) / 2, (ny - 1) / 2))
    fault, error, fwhm, light = "", np.nan, np.nan, None
    if usual and origin.aligned_on != "header":
        spot = locate(white_image(frame.values), usual.masked, usual)
        fault, visible = odd_star(spot, usual), spot.contrast > VISIBLE
        if not plan.centre:
            x, y = along_wavelength(frame.values, plan.wavelength, spot if visible else usual)
            error = spot.error if visible else np.nan
        if visible and not usual.masked:
            fwhm = spot.fwhm
            light = (
                None if fault else measure_light(frame, spot, usual.fwhm, *air.clear_bins(plan.bins, plan.airmass[at]))
            )
    if frame.small.get("verdict") == "bad":
        fault = f"has the verdict bad ({frame.small.get('verdict_reasons') or 'no reason is recorded'})"
    fault = fault or plan.faults[at]
    left_out = NO_VALUE if not (frame.noise > 0).any() else "" if plan.kept[at] else fault
    return Placement(x, y, left_out, error, fwhm), None if fault else light


def _clear(stars: list[tuple[Placement, Light | None]]) -> Clear | None:
    return clear_light([light for _, light in stars])


def _under_cloud(star: tuple[Placement, Light | None], clear: Clear | None) -> Placement:
    passed, error = transparency(star[1], clear)
    return replace(star[0], transparency=passed, transparency_error=error)


def _sketch(plan: Plan, at: int, frame: Frame, origin: Origin) -> overlaps.Sketch | None:
    if origin.aligned_on != "header" or frame.small.get("verdict") == "bad":
        return None
    passed, _ = air.clear_bins(plan.bins, plan.airmass[at])
    return overlaps.sketch(white_image(frame.values) / np.float32(np.nanmean(passed)), plan.pointings, at)


def _match(plan: Plan, first: int, second: int, one: Any, other: Any) -> overlaps.Match | None:
    return overlaps.match(plan.pointings, first, second, one, other) if one and other else None


def _refine(plan: Plan, matches: list[overlaps.Match | None], origin: Origin) -> overlaps.Refined | None:
    return overlaps.refine(plan.pointings, list(filter(None, matches))) if origin.aligned_on == "header" else None


def _by_header(plan: Plan, at: int, row: Placement, refined: overlaps.Refined | None) -> Placement:
    if refined is None:
        return row
    place, fault = plan.pointings.on_field(at, -refined.correction[at]), row.left_out
    if plan.pointings.stray[at]:
        fault = fault or f"points {abs(plan.pointings.centre[at]) * plan.pointings.scale:.0f}″ from the other exposures"
    elif refined.contradicted[at] and not plan.kept[at]:
        fault = fault or "shows other things than the exposures that overlap it, as when its pointing is wrong"
    x, y = (np.full_like(row.star_x, each) for each in (place.real, place.imag))
    return Placement(x, y, fault, refined.error[at], np.nan, refined.transparency[at], refined.transparency_error[at])
