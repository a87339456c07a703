"""The running stack of a target: north up, with the star subtracted, and with the significance of each place."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr
from scipy import ndimage

from ..core.errors import InputError, collected_warnings, one_line
from ..core.graphs import local_scheduler
from ..pipeline.process import default_scheduler
from ..report.entries import Entry
from ..report.metrics import collapsed
from ..report.star import spot_of
from ..sequence.star import SURE
from .target import Target

_REACH = 240  # pixels of the imager about the star, which are stacked
_SEARCHED = 0.3  # the share of an interpolation's weight that must fall on places which are searched


def running_stack(cubes: xr.Dataset, skies: xr.Dataset | None = None, psf: xr.Dataset | None = None) -> xr.Dataset:
    """As much of the search for companions as these exposures allow. All are along `exposure`, with the sky in them.

    With `psf`, exposures of a star with no mask, it is `find_companions`. Without them it is `subtract_star` and
    `combine`, and until the sky has turned enough only `combine`.

    Returns
    -------
    xarray.Dataset
        What that function gives, with the mean over wavelength as `image`. The attribute `star_subtracted` says whether
        it is, and `lacks` why there is no map `sigma`, if there is none.
    """
    # These are imported late, since they take a second that the first exposure should not wait for.
    from ..companions.find import find_companions
    from ..companions.subtract import subtract_star
    from ..sequence.combine import combine

    cubes, result, subtracted = _less_sky(cubes, skies), None, True
    lacks = "no exposure of this set-up shows a star with no mask, which would give the image of a point source"
    if psf is not None:
        try:
            result, lacks = find_companions(cubes, _less_sky(psf, skies)), ""
        except InputError as error:
            lacks = f"{error.source}: {error.cause}"  # its remedy is for another command
    if result is None:
        try:
            result = combine(subtract_star(cubes), edge=False).compute()
        except InputError as error:
            result, subtracted = combine(cubes, align="star").compute(), False
            lacks = f"{error.source}: {error.cause}"
    image = collapsed(result) if "wavelength" in result.flux.dims else result.flux.values
    return result.assign(image=(result.flux.dims[-2:], image)).assign_attrs(star_subtracted=subtracted, lacks=lacks)


def significance_at(stack: xr.Dataset, separation: float, angle: float) -> float:
    """In σ, so many arcseconds from the star and degrees east of north. It is NaN where the search does not reach."""
    sigma, radius = stack["sigma"].values, separation / float(stack["plate_scale"])
    x = sigma.shape[1] // 2 - radius * np.sin(np.radians(angle))
    y = sigma.shape[0] // 2 + radius * np.cos(np.radians(angle))
    images = np.nan_to_num(sigma), np.isfinite(sigma).astype(float)
    total, weight = (ndimage.map_coordinates(image, [[y], [x]], order=1)[0] for image in images)
    return float(total / weight) if weight > _SEARCHED else np.nan


def _less_sky(exposures: xr.Dataset, skies: xr.Dataset | None) -> xr.Dataset:
    from ..sequence.sky import subtract_sky

    sky: xr.Dataset | Literal["edge"] = "edge" if skies is None else skies
    return exposures if exposures.attrs.get("NSKY") else subtract_sky(exposures, sky)


@dataclass(frozen=True)
class Stacked:
    target: Target
    stack: xr.Dataset | None
    remarks: tuple[str, ...]  # its warnings, or why there is no stack


class Stacker:
    """Stacks one target at a time, on a thread of its own, for all visitors.

    `join` opens some entries' products. `give_way` is called before each task, and returns once no new exposure waits.
    """

    def __init__(self, join: Callable[[Sequence[Entry]], xr.Dataset], give_way: Callable[[], None]) -> None:
        self._join, self._give_way = join, give_way
        self._done: list[Stacked] = []
        self._thread: threading.Thread | None = None
        self._lock = threading.Lock()

    def latest(self, target: Target) -> tuple[Stacked | None, bool]:
        """The last stack of this target, and whether it is up to date. If it is not, a new one is begun when free."""
        with self._lock:
            last = next((each for each in self._done if _label(each.target) == _label(target)), None)
            current = last is not None and _inputs(last.target) == _inputs(target)
            if not current and not (self._thread and self._thread.is_alive()):
                self._thread = threading.Thread(target=self._run, args=(target,), name="stack", daemon=True)
                self._thread.start()
        return last, current

    def _run(self, target: Target) -> None:
        scheduler = local_scheduler(None, lambda *task: self._give_way())
        with collected_warnings() as remarks, default_scheduler(scheduler):
            try:
                self._give_way()
                stack = self._stack(target)
            except Exception as error:  # the page must go on
                stack, remarks = None, [one_line("the target", error)]
        with self._lock:
            others = [each for each in self._done if _label(each.target) != _label(target)]
            self._done = [Stacked(target, stack, tuple(remarks)), *others[:3]]

    def _stack(self, target: Target) -> xr.Dataset:
        if not target.used:
            raise InputError("the target", "has no exposure that can be used", "see their verdicts")
        skies = [sky for sky in target.skies if sky.verdict != "bad"]
        cubes = self._join(target.used)
        window = _around_the_star(target, cubes) if "rate" in cubes else {}
        sky, psf = (self._join(each).isel(window) if each else None for each in (skies, target.unmasked))
        return running_stack(cubes.isel(window), sky, psf)


def _around_the_star(target: Target, slopes: xr.Dataset) -> dict[str, slice]:
    """The part of the imager's frame that holds every star of the stack. A whole frame would take minutes."""
    spots = [spot for entry in (*target.used, *target.unmasked) if (spot := spot_of(entry.metrics))]
    window = {}
    for axis in "xy":
        places = [getattr(spot, axis) for spot in spots if spot.contrast > SURE]
        scale = float(np.max(slopes["plate_scale"]))
        pixels = (slopes.sizes[axis] - 1) / 2 + np.array(places or [0.0]) / scale
        window[axis] = slice(max(round(pixels.min()) - _REACH, 0), round(pixels.max()) + _REACH)
    return window


def _label(target: Target) -> tuple[str, str, int]:
    first = target.exposures[0]
    return first.target, first.mode, int(first.order)


def _inputs(target: Target) -> list[list[str]]:
    return [[entry.identity for entry in each] for each in (target.used, target.skies, target.unmasked)]
