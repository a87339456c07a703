"""Taking the sky off each exposure of a sequence: from sky exposures, from the other nod, or from the field's edge."""

from functools import partial
from typing import Any, Literal

import numpy as np
import xarray as xr

from ..core import flags
from ..core.errors import InputError, choose, warn
from ..core.graphs import Graph, lazy_arrays
from ..core.variables import CUBE, labelled
from ..extraction.sky import subtract_mean
from ..instrument.exposure import Exposure
from .edge import edge_level, edge_of
from .frames import Frame, Frames
from .star import SURE, brightest, filled, locate, white_image

METHODS = ("edge", "nod")
_VISIT = 8  # skies in a row that count as one, at most
_SLEW = 0.03  # the change of airmass that parts two visits
_NOD_REACH = 8  # exposures on each side in which the other nod is looked for
_LEFT_BEHIND = 0.2  # the share of the star's peak that the other nod may have in its place


def subtract_sky(exposures: xr.Dataset, sky: xr.Dataset | Literal["edge", "nod"] = "edge") -> xr.Dataset:
    """Subtract the sky from each exposure, lazily.

    Parameters
    ----------
    exposures : xarray.Dataset
        Cubes, or the imager's slopes, in DN/s: one, or many along `exposure`.
    sky : xarray.Dataset, "nod" or "edge"
        Exposures of blank sky, of any exposure time, are interpolated in time; that suits any target. "nod" takes
        the nearest exposures in which the star is elsewhere. "edge" takes each plane's median far from the star,
        which suits only a point source.

    Returns
    -------
    xarray.Dataset
        The exposures, with the skies' variance added and their flags joined. `sky_variance` is the part that the
        skies brought, and `sky_index` and `sky_weight` (exposure, slot) say which they were, so that `combine` knows
        what exposures share. With "edge", `level_variance` is the error that all of a plane shares.

    Raises
    ------
    InputError
        If there is no sky, or it is of another mode or grid.

    Examples
    --------
    >>> cubes = sd.open_products("out")
    >>> target, sky = (cubes.sel(exposure=cubes.target == name) for name in ("HR 8799", "sky"))
    >>> clean = sd.subtract_sky(target, sky)
    >>> nodded = sd.subtract_sky(target, "nod")
    """
    frames = Frames(exposures, "the target")
    if sky is None or isinstance(sky, str):
        choose("sky", sky, METHODS)
    if isinstance(sky, str) and sky == "edge":
        result = _less_edge(frames)
    elif "NSKY" in exposures.attrs or "sky_variance" in exposures:
        raise InputError(frames.first.name, "has had a sky subtracted already", "give no second one")
    else:
        skies, choice = (frames, _nods(frames)) if isinstance(sky, str) else _in_time(frames, Frames(sky, "the sky"))
        result = subtract_mean(frames.dataset, [skies.dataset], choice)
        result = result.assign(
            sky_index=(("exposure", "slot"), choice[0]), sky_weight=(("exposure", "slot"), choice[1])
        )
    result = labelled(result)
    return result if "exposure" in exposures.dims else result.isel(exposure=0)


def _in_time(frames: Frames, skies: Frames) -> tuple[Frames, tuple[np.ndarray, np.ndarray]]:
    """Each exposure's skies and their weights: a straight line in time between the visits before and after it."""
    frames.check_setup(skies.first, f"the sky {skies.first.name}", "give a sky in the same set-up")
    if skies.shape != frames.shape or not np.allclose(skies.wavelength, frames.wavelength):
        raise InputError("the sky", "has other lenslets, bins or pixels than the exposures", "reduce both in one way")
    own = {(each.source, each.name, each.mjd) for each in frames.exposures if each.source}
    if both := [each.name for each in skies.exposures if (each.source, each.name, each.mjd) in own]:
        raise InputError(both[0], "is both a sky and an exposure of the target", 'select them apart, or give "nod"')
    skies = _without_bad(skies)
    seconds = np.array([(each.reads or each.fitted_reads or 1) * (each.frame_time or 1) for each in skies.exposures])
    times, sky_times = (np.array([each.mjd for each in part.exposures], float) for part in (frames, skies))
    if np.isnan(times).any() or np.isnan(sky_times).any():
        if len(skies) > 1:
            warn("the sky: not every exposure has a time, so the mean of all skies is used; give them DATE-OBS")
        return skies, (
            np.tile(np.arange(len(skies)), (len(frames), 1)),
            np.tile(seconds / seconds.sum(), (len(frames), 1)),
        )

    visits = _visits(skies.exposures, sky_times, np.sort(times))
    middles = [np.average(sky_times[visit], weights=seconds[visit]) for visit in visits]
    rows = []
    for place in np.interp(times, middles, np.arange(len(visits))):
        shares = {int(place): 1 - place % 1, int(place) + 1: place % 1}
        pairs = [(visits[at], share) for at, share in shares.items() if share]
        rows.append({k: share * seconds[k] / seconds[visit].sum() for visit, share in pairs for k in visit})
    index = np.full((len(rows), max(map(len, rows))), -1)
    weight = np.zeros(index.shape)
    for at, row in enumerate(rows):
        index[at, : len(row)], weight[at, : len(row)] = list(row), list(row.values())
    return skies, (index, weight)


def _without_bad(skies: Frames) -> Frames:
    """A verdict that is not known yet cannot choose the skies, so there a bad sky spoils the exposures that use it."""
    if "verdict" not in skies.arrays:
        return skies
    dataset = skies.dataset
    if dataset["verdict"].chunks:
        spoilt = xr.where(dataset.variables["verdict"] == "bad", flags.DO_NOT_USE, 0).astype(flags.DTYPE)
        return Frames(dataset.assign(dq=dataset.variables["dq"] | spoilt), "the sky")
    bad = skies.arrays["verdict"] == "bad"
    if bad.all():
        raise InputError("the sky", "has only exposures whose verdict is bad", "give other skies, or none")
    for at in np.flatnonzero(bad):
        warn(f"{skies.exposures[at].name}: has the verdict bad, and is left out of the sky")
    return Frames(dataset.isel(exposure=~bad), "the sky") if bad.any() else skies


def _visits(skies: list[Exposure], times: np.ndarray, others: np.ndarray) -> list[list[int]]:
    """Runs of skies with no exposure of the target, no pause and no slew between them, in order of time."""
    steps = np.diff(np.unique([*times, *others]))
    pause, visits = 1.5 * np.median(steps) if steps.size else 0, list[list[int]]()
    for k in np.argsort(times, kind="stable").tolist():
        last = visits[-1][-1] if visits else k
        apart = np.ptp(np.searchsorted(others, times[[last, k]])) or times[k] - times[last] > pause
        slewed = abs((skies[k].airmass or 0) - (skies[last].airmass or 0)) > _SLEW
        if not visits or (times[k] > times[last] and (apart or slewed or len(visits[-1]) >= _VISIT)):
            visits.append([])
        visits[-1].append(k)
    return visits


def _nods(frames: Frames) -> tuple[np.ndarray, Any]:
    """Each exposure's neighbours in time, and lazy weights that choose among them."""
    if len(frames) < 2:
        raise InputError(frames.first.name, "is alone, so it has no other nod", "give both nods, or a sky")
    times = np.array([each.mjd for each in frames.exposures], float)
    times = times if np.isfinite(times).all() and len(set(times)) == len(times) else np.arange(len(times), dtype=float)
    order, index = np.argsort(times), np.full((len(frames), min(2 * _NOD_REACH, len(frames) - 1)), -1)
    for rank, at in enumerate(order):
        near = [*order[max(rank - _NOD_REACH, 0) : rank], *order[rank + 1 : rank + 1 + _NOD_REACH]]
        index[at, : len(near)] = near
    outputs = {"sky_weight": (((1,) * len(frames), index.shape[1:]), float)}
    build = partial(_build_nods, frames, index, times)
    return index, lazy_arrays(build, outputs, f"nod-{frames.token}", frames.arrays.values())["sky_weight"]


def _build_nods(frames: Frames, index: np.ndarray, times: np.ndarray, graph: Graph) -> None:
    images = [graph.add(f"white-{frames.token}", (at,), _white, frames.task(graph, at)) for at in range(len(frames))]
    for at, row in enumerate(index):
        near = row[row >= 0]
        given = (frames.exposures[at].name, len(row), times[near] - times[at], images[at], [images[k] for k in near])
        graph.output("sky_weight", (at, 0), graph.add(f"nod-{frames.token}", (at,), _other_nod, *given), None)


def _white(frame: Frame) -> np.ndarray | None:
    return None if frame.small.get("verdict") == "bad" else filled(white_image(frame.values))


def _other_nod(name: str, slots: int, lags: np.ndarray, own: Any, images: list[Any]) -> np.ndarray:
    """The weights of the nearest exposures, before and after, whose star is clear of this one's. NaN if none is."""
    weights, apart = np.zeros(slots), np.zeros(len(images), bool)
    for at, other in enumerate(images):
        if own is not None and other is not None:
            here, there = brightest(own - other), brightest(other - own)  # the difference has no fixed pattern
            clear = other[here] < _LEFT_BEHIND * own[here] and own[there] < _LEFT_BEHIND * other[there]
            alike = _LEFT_BEHIND * own[here] < other[there] < own[here] / _LEFT_BEHIND
            apart[at] = clear and alike and locate(own - other).contrast > SURE / 2
    chosen = [*np.flatnonzero(apart & (lags < 0))[-1:], *np.flatnonzero(apart & (lags > 0))[:1]]
    if not chosen:
        warn(f"{name}: no exposure near it has the star clearly elsewhere, so it has no sky; give sky exposures")
        weights[0] = np.nan
    weights[chosen] = 1 / np.abs(lags[chosen])
    return weights / weights.sum() if chosen else weights


def _less_edge(frames: Frames) -> xr.Dataset:
    dataset, sizes = frames.dataset, frames.shape[-len(frames.grid) :]
    planes = frames.grid[:-2]
    outputs = {"level": (tuple((n,) for n in sizes[:-2]), np.float32)}
    outputs["level_variance"] = outputs["level"]
    build = partial(_build_edge, frames)
    arrays = lazy_arrays(build, outputs, f"edge-{frames.token}", frames.arrays.values(), (len(frames),))
    level, variance = (xr.Variable(("exposure", *planes), array) for array in arrays.values())
    result = dataset.assign({frames.value: dataset.variables[frames.value] - level, "level_variance": variance})
    if frames.grid == CUBE and "common_variance" in result:  # the background's error goes with the level
        result["common_variance"] = xr.zeros_like(result.variables["common_variance"])
    return result if dataset.chunks else result.compute(scheduler="synchronous")


def _build_edge(frames: Frames, graph: Graph) -> None:
    shape = frames.shape[: len(frames.grid) - 2]
    task = graph.add(f"edge-{frames.token}", (), _edge, frames.task(graph, *graph.index), shape)
    for item, name in enumerate(("level", "level_variance")):
        graph.output(name, (0,) * len(shape), task, item)


def _edge(frame: Frame, shape: tuple[int, ...]) -> list[np.ndarray]:
    spot = locate(white_image(frame.values))
    x, y = spot[:2] if spot.contrast > SURE else np.subtract(frame.values.shape[:0:-1], 1) / 2
    level = edge_level(frame, edge_of(frame.values.shape, x, y))
    return [each.astype(np.float32).reshape(shape) for each in (level.middle, level.variance)]
