"""Which sky exposures each exposure takes: a straight line in time between the visits to the sky before and after it.

A sky that has a star in it, or is much brighter or fainter than those around it, gets no weight.
"""

from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask.base import tokenize

from ..core import flags, robust
from ..core.errors import InputError, warn
from ..core.graphs import Graph, lazy_arrays
from .frames import Frame, Frames, nights_of
from .star import SURE, binned, locate, pixel_noise, white_image

_VISIT = 8  # skies in a row that count as one, at most
_SLEW = 0.03  # the change of airmass that parts two visits
_AROUND = 2  # skies on each side with which one is compared
_ODD_LEVEL = 0.1  # the share by which a sky's level must differ from theirs, beyond what they and the airmass explain


class _Slots(NamedTuple):
    """The skies that one exposure may take."""

    skies: np.ndarray
    visit: np.ndarray
    lag: np.ndarray  # days after the exposure
    seconds: np.ndarray


class _Look(NamedTuple):
    """What a sky is compared by."""

    level: float
    white: np.ndarray
    airmass: float


def in_time(frames: Frames, skies: Frames) -> tuple[Frames, tuple[np.ndarray, Any]]:
    """The skies that can be used, and (exposure, slot) the numbers and the lazy weights of each exposure's."""
    frames.check_setup(skies.first, f"the sky {skies.first.name}", "give a sky in the same set-up")
    if skies.shape != frames.shape or not np.allclose(skies.wavelength, frames.wavelength):
        raise InputError("the sky", "has other lenslets, bins or pixels than the exposures", "reduce both in one way")
    own = {(each.source, each.name, each.mjd) for each in frames.exposures if each.source}
    if both := [each.name for each in skies.exposures if (each.source, each.name, each.mjd) in own]:
        raise InputError(both[0], "is both a sky and an exposure of the target", 'select them apart, or give "nod"')
    skies = _without_bad(skies)
    times, sky_times = frames.column("mjd"), skies.column("mjd")
    if np.isnan(times).any() or np.isnan(sky_times).any():
        if len(skies) > 1:
            warn("the sky: not every exposure has a time, so the mean of all skies is used; give them DATE-OBS")
        times, sky_times = np.zeros(len(frames)), np.zeros(len(skies))
    rows = _slots(frames, skies, times, sky_times)
    index = np.full((len(rows), max(len(row.skies) for row in rows)), -1)
    for at, row in enumerate(rows):
        index[at, : len(row.skies)] = row.skies
    outputs, token = (
        {"sky_weight": (((index.shape[1],),), float)},
        tokenize(skies.token, frames.names, times, sky_times),
    )
    build = partial(_build, frames.names, skies, _neighbours(sky_times), rows, index.shape[1], token)
    return skies, (index, lazy_arrays(build, outputs, token, skies.arrays.values(), (len(frames),))["sky_weight"])


def _without_bad(skies: Frames) -> Frames:
    """A verdict that is not known yet cannot choose the skies, so there a bad sky spoils the exposures that use it."""
    if "verdict" not in skies.arrays:
        return skies
    dataset = skies.dataset
    if dataset["verdict"].chunks is not None:
        spoilt = xr.where(dataset.variables["verdict"] == "bad", flags.DO_NOT_USE, 0).astype(flags.DTYPE)
        return Frames(dataset.assign(dq=dataset.variables["dq"] | spoilt), "the sky")
    bad = skies.arrays["verdict"] == "bad"
    if bad.all():
        raise InputError("the sky", "has only exposures whose verdict is bad", "give other skies, or none")
    for at in np.flatnonzero(bad):
        warn(f"{skies.names[at]}: has the verdict bad, and is left out of the sky")
    return Frames(dataset.isel(exposure=~bad), "the sky") if bad.any() else skies


def _slots(frames: Frames, skies: Frames, times: np.ndarray, sky_times: np.ndarray) -> list[_Slots]:
    """Of its own night's visits, those next to each exposure, and beyond a visit of one sky a spare."""
    night, sky_night = np.split(nights_of(np.r_[times, sky_times]), [len(times)])
    visit = _visits(np.nan_to_num(skies.column("airmass")), sky_times, np.sort(times))
    seconds, sizes = np.where(skies.column("seconds") > 0, skies.column("seconds"), 1), np.bincount(visit)
    middles = np.bincount(visit, seconds * (sky_times - sky_times[0])) / np.bincount(visit, seconds) + sky_times[0]
    nearest = np.abs(times[:, None] - sky_times).argmin(axis=1)
    if (lone := np.flatnonzero(~np.isin(night, sky_night))).size:
        cause = f"has no sky of its own night, and takes one {abs(times - sky_times[nearest])[lone[0]]:.1f} days away"
        warn(f"{frames.names[lone[0]]}: {cause} ({len(lone)} exposures do); give skies of that night, or --sky nod")
    rows = []
    for time, own in zip(times, np.where(np.isin(night, sky_night), night, sky_night[nearest]), strict=True):
        offered, chosen = np.unique(visit[sky_night == own]), list[int]()
        for side in (offered[middles[offered] <= time][::-1], offered[middles[offered] > time]):
            chosen += side[: 2 if len(side) and sizes[side[0]] == 1 else 1].tolist()
        (index,) = np.nonzero(np.isin(visit, chosen))
        rows.append(_Slots(index, visit[index], sky_times[index] - time, seconds[index]))
    return rows


def _visits(airmass: np.ndarray, times: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The number of each sky's visit: a run with no exposure of the target, no pause and no slew in it."""
    steps, order = np.diff(np.unique([*times, *others])), np.argsort(times, kind="stable")
    pause, visit, size = 1.5 * np.median(steps) if steps.size else 0, np.zeros(len(times), int), 1
    for last, at in pairwise(order):
        apart = np.ptp(np.searchsorted(others, times[[last, at]])) or times[at] - times[last] > pause
        ended = times[at] > times[last] and (apart or abs(airmass[at] - airmass[last]) > _SLEW or size >= _VISIT)
        visit[at], size = visit[last] + bool(ended), 1 if ended else size + 1
    return visit


def _neighbours(times: np.ndarray) -> list[list[int]]:
    """For each sky, those of its night that are next to it in time."""
    night, neighbours = nights_of(times), [list[int]() for _ in times]
    for number in np.unique(night):
        order = [at for at in np.argsort(times, kind="stable").tolist() if night[at] == number]
        for rank, at in enumerate(order):
            start = max(min(rank - _AROUND, len(order) - 2 * _AROUND - 1), 0)
            neighbours[at] = [other for other in order[start : start + 2 * _AROUND + 1] if other != at]
    return neighbours


def _build(
    names: list[str],
    skies: Frames,
    neighbours: list[list[int]],
    rows: list[_Slots],
    slots: int,
    token: str,
    graph: Graph,
) -> None:
    (at,), common = graph.index, Graph((), {})  # a sky is judged once, for all the exposures that take it
    row = rows[at]
    looks = {
        k: common.add(f"look-{token}", (k,), _look, skies.task(common, k), skies.exposures[k].airmass or np.nan)
        for k in {other for sky in row.skies.tolist() for other in (sky, *neighbours[sky])}
    }
    odd = [
        common.add(f"odd-{token}", (k,), _is_odd, skies.names[k], looks[k], [looks[other] for other in neighbours[k]])
        for k in row.skies.tolist()
    ]
    graph.tasks |= common.tasks
    graph.output(
        "sky_weight", (0,), graph.add(f"weights-{token}", (), partial(_weights, names[at], row, slots), odd), ...
    )


def _look(frame: Frame, airmass: float) -> _Look | None:
    white = binned(white_image(frame.values))
    if np.isnan(white).all():
        return None
    levels = robust.median(frame.values[:, :: 1 + frame.values.shape[1] // 128].reshape(len(frame.values), -1), axis=1)
    return _Look(float(robust.median(levels)), white, airmass)


def _is_odd(name: str, sky: _Look | None, around: list[_Look | None]) -> bool:
    others = [each for each in around if each]
    if not (sky and others):
        return False
    levels, fault = np.array([each.level for each in others]), ""
    nearest = np.clip(sky.level, levels.min(), levels.max())
    slew = np.nan_to_num(np.median([abs(sky.airmass / each.airmass - 1) for each in others]))
    allowed = (_ODD_LEVEL + slew) * abs(nearest) + np.ptp(levels) + 3 * pixel_noise(sky.white)
    if len(others) > 1 and abs(sky.level - nearest) > allowed:
        fault = f"has a level of {sky.level:.3g} DN/s, where the skies around it have {np.median(levels):.3g}"
    else:
        scales = sky.level / levels if levels.min() > 0.5 * sky.level > 0 else np.ones(len(levels))
        usual = robust.median(np.array([scale * each.white for scale, each in zip(scales, others, strict=True)]), 0)
        if locate(sky.white - usual, masked=False).contrast > SURE:
            fault = "has a source in it that the skies around it lack"
    if fault:
        warn(f"{name}: {fault}, and is left out of the sky")
    return bool(fault)


def _weights(name: str, row: _Slots, slots: int, odd: list[bool]) -> np.ndarray:
    """Within a visit the skies count by their exposure times."""
    if all(odd):
        warn(f"{name}: has no sky near it but those that were left out, and takes them after all; give other skies")
    seconds = row.seconds * (all(odd) | ~np.array(odd))
    visits = [seconds * (row.visit == number) for number in np.unique(row.visit[seconds > 0])]
    place = np.interp(0, [np.average(row.lag, weights=visit) for visit in visits], np.arange(len(visits)))
    weights = sum(max(1 - abs(place - number), 0) * visit / visit.sum() for number, visit in enumerate(visits))
    return np.pad(weights, (0, slots - len(seconds)))
