"""One cube from a sequence: calibrated, aligned, turned north up and averaged."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.task_spec import TaskRef

from ..core import flags
from ..core.errors import warn
from ..core.graphs import Graph, lazy_arrays, name_of, spans
from ..core.variables import CUBE, labelled, portable
from ..core.verdict import TEXT
from ..instrument import keywords, observatory
from . import air, overlaps, stacking
from . import align as aligning
from .frames import Frames
from .members import TERMS, Plan, measure_member, summarise
from .pointings import pointings_of
from .rereading import with_own_reads
from .response import Responses, matched_responses, terms_of
from .response import jansky_per_count as jansky_per_count

_FAN_IN = 3
_LABELS = ("camera", "mode", "filter", "target", "plate_scale", "time")
_PLACEMENT = tuple(field.name for field in fields(aligning.Placement))
# The result's lazy variables, by their dimensions. The imager has no wavelength, and y and x for the lenslets.
_STACKED = {CUBE: ("flux", "variance", "sky_variance", "dq", "count"), CUBE[1:]: ("flat_share",)}
_SUMMARY = {
    ("wavelength",): ("scale", "edge_level", "level_variance", "aperture_share"),
    ("lag", "wavelength"): ("correlation",),
    ("wavelength", "wavelength_2"): ("response_covariance",),
    ("member", "wavelength"): ("star_x", "star_y"),
    ("member",): ("weight", "left_out", "star_error", "transparency", "transparency_error"),
    (): (
        *TERMS,
        "edge_removed",
        "aligned_on",
        "cloud_error",
        "exposure_time",
        "mjd_start",
        "mjd_end",
        "aperture_error",
    ),
}
_TYPES = {"dq": flags.DTYPE, "count": np.int32, "left_out": TEXT, "aligned_on": TEXT, "edge_removed": bool}
_TYPES |= dict.fromkeys(("flux", "variance", "sky_variance", "flat_share"), np.float32)


def combine(
    exposures: xr.Dataset,
    response: Responses | None = None,
    *,
    centre: tuple[float, float] | None = None,
    edge: bool | None = None,
    keep: str | Iterable[str] = (),
    align: str | None = None,
) -> xr.Dataset:
    """Combine a sequence into one cube or image, lazily, with the star in the middle, north up and east left.

    Parameters
    ----------
    exposures : xarray.Dataset
        Cubes, or the imager's slopes, along `exposure`; best from `subtract_sky`. The residuals of `subtract_star`
        bring the star's places with them.
    response : xarray.Dataset, or a list of them, optional
        From `measure_response`. Of several, each exposure takes the nearest in time. With none the result is in DN/s.
    centre : (float, float), optional
        The star's 0-based x and y in every exposure, in place of the measured ones.
    edge : bool, optional
        Whether the edge of the field is blank sky, whose level is then removed. By default it is taken to be if it
        is flat, and its level is no further from zero than it wanders between exposures.
    keep : str or list of str
        Names or globs of exposures to use even if their loop seems open or their verdict is bad; "*" for all.
    align : {"star", "header"}, optional
        "header" makes a mosaic: the exposures are placed by their pointings, which their overlaps refine, on a grid
        that holds them all. That is the default where the pointings differ and the light shows no one star.

    Returns
    -------
    xarray.Dataset
        `flux` in Jy a spaxel, `variance`, `dq` and the `count` of exposures, on (wavelength, lens_y, lens_x), or for
        the imager (y, x). Each is one chunk, or for a large mosaic strips of rows. Along `member`, the exposures:
        `star_x`, `star_y`, `transparency`, `weight`, and why one was `left_out`. `variance` lacks the errors that a
        whole plane shares, such as the response's. `spectrum` adds them, and the covariance that resampling and
        shared skies bring.

    Raises
    ------
    InputError
        If an exposure has no angle, or the response is of another set-up; when computed, if all are left out.

    Examples
    --------
    >>> cube = sd.combine(sd.subtract_sky(target, sky), response).compute()
    >>> middle = cube.sizes["lens_x"] // 2
    >>> planet = sd.spectrum(cube, x=middle - 5, y=middle + 3, radius=2)  # 0.1" east and 0.06" north of the star
    """
    frames = Frames(exposures, "the target")
    if align is None and centre is None and all(name in exposures for name in (*_PLACEMENT, *aligning.Origin._fields)):
        return Combination(frames, frames.dataset, response, edge).result()
    table = aligning.align(exposures, align, centre, keep)
    if aligning.may_be_mosaic(frames, align, centre):  # then no exposure's place is known until all have been read
        return Combination(frames, with_own_reads(table), response, edge, mosaic=True).result()
    return Combination(frames, table, response, edge).result()


class Combination:
    """The graph of `combine`, for exposures with their table from `align`.

    It has two layers: the small facts of each member with their summary, and the strips of the stack.
    """

    def __init__(
        self, frames: Frames, table: xr.Dataset, response: Responses | None, edge: bool | None, mosaic: bool = False
    ) -> None:
        if len(targets := {keywords.plain_name(each.target): each.target for each in frames.exposures}) > 1:
            names = ", ".join(list(targets.values())[:5])
            warn(f"the target: its exposures have several names ({names}), and all are combined")
        self.frames, self.table, count = frames, table, len(frames)
        self.responses, nearest = matched_responses(response, frames)
        self.skies = {
            "sky_index": np.full((count, 1), 0 if frames.mean_skies else -1),
            "sky_weight": np.ones((count, 1)),
        }
        self.skies |= {name: frames.along(name) for name in self.skies if name in frames.dataset}
        self.aligned_on = table["aligned_on"].data.reshape(1)
        mosaic |= isinstance(self.aligned_on, np.ndarray) and self.aligned_on.item() == "header"
        self.velocity = np.array([each.barycentric_correction for each in frames.exposures], float)
        side, self.rows_of = _grid(frames, mosaic)
        self.strips = stacking.strip_heights(frames.shape[0], side)
        self.plan = Plan(
            names=frames.names,
            angle=frames.column("north_angle"),
            airmass=frames.column("airmass"),
            seconds=frames.column("seconds"),
            start=frames.column("mjd"),
            stretch=1 + np.nan_to_num(self.velocity - self.velocity.mean()) / observatory.LIGHT_SPEED,
            response=nearest,
            pivots=tuple(float(each["airmass"]) for each in self.responses),
            bins=air.bins_of(self.responses[0] if self.responses else frames.dataset, frames.first.filter),
            edge=True if edge is None and "level_variance" in frames.dataset else edge,
            shape=(frames.shape[1], frames.shape[2]),
            side=side,
        )
        self.placements = {name: table[name].transpose("exposure", ...).data for name in _PLACEMENT}
        self.terms = [terms_of(each) for each in self.responses]
        self.inputs = [self.aligned_on, *self.skies.values(), *frames.arrays.values()]
        small = [*self.placements.values(), *(array for terms in self.terms for array in terms.values())]
        self.token = tokenize(frames.token, self.plan, list(map(name_of, [*self.inputs[:3], *small])))
        outputs: dict[str, Any] = {"members": (((1,) * count,), object), "summary": (((1,),), object)}
        arrays = lazy_arrays(self._add_members, outputs, self.token, [*self.inputs, *small])
        self.members: Any = arrays["members"]
        self.summary: Any = arrays["summary"]

    def measure(self, compute: Callable[[xr.Dataset], xr.Dataset]) -> None:
        """Compute the first layer now, so that strips which are computed one by one need not each do it."""
        small: dict[str, Any] = {"members": ("member", self.members), "summary": ("one", self.summary)}
        known = compute(xr.Dataset(small | {name: (("member", "slot"), each) for name, each in self.skies.items()}))
        self.members, self.summary = known["members"].values, known["summary"].values
        self.skies = {name: known[name].values for name in self.skies}

    def _add_members(self, graph: Graph) -> None:
        plan, aligned_on = graph.data(f"plan-{self.token}", self.plan), graph.region(self.aligned_on, at=(0,))
        terms = [self._named(graph, "terms", number, each) for number, each in enumerate(self.terms)]
        members = []
        for at, number in enumerate(self.plan.response):
            row, response = self._named(graph, "row", at, self.placements, (at,)), terms[number] if terms else None
            given = plan, at, self.frames.task(graph, at), aligned_on, row, response
            members.append(graph.add(f"member-{self.token}", (at,), measure_member, *given))
            graph.output("members", (at,), graph.add(f"held-{self.token}", (at,), _held, members[-1]), ...)
        skies = self._named(graph, "skies", 0, self.skies)
        # dask takes a task's inputs in any order. If one task took every member, the exposures would be read in no
        # order, and most batches would wait half full in memory. So the members come in the stack's batches.
        batches = stacking.batches(np.arange(len(members)), math.prod(self.frames.shape))
        parts = [
            graph.add(f"some-members-{self.token}", (number,), list, [members[at] for at in batch])
            for number, batch in enumerate(batches)
        ]
        everyone = _in_a_tree(graph, f"more-members-{self.token}", (), _chained, parts)
        summary = graph.add(f"summarise-{self.token}", (), summarise, plan, everyone, aligned_on, skies, terms)
        graph.output("summary", (0,), graph.add(f"held-summary-{self.token}", (), _held, summary), ...)

    def _named(
        self, graph: Graph, name: str, number: int, arrays: Mapping[str, Any], at: tuple[int, ...] = ()
    ) -> TaskRef:
        """The task that gives these arrays, or one exposure's part of them, by name."""
        regions = [graph.region(array, *[slice(None)] * (array.ndim - len(at)), at=at) for array in arrays.values()]
        return graph.add(f"{name}-{self.token}", (number,), _by_name, tuple(arrays), regions)

    def _add_strips(self, outputs: Mapping[str, Any], token: str, graph: Graph) -> None:
        plan, aligned_on = graph.data(f"plan-{self.token}", self.plan), graph.region(self.aligned_on, at=(0,))
        summary = graph.add(f"summed-{token}", (), np.ndarray.item, graph.region(self.summary, at=(0,)))
        skies, (first, last) = self._named(graph, "skies", 0, self.skies), self.rows_of
        for strip, rows in enumerate(spans(outputs["flux"][0][1])):
            sums: list[TaskRef] = []
            for batch in stacking.batches(
                np.flatnonzero((first < rows.stop) & (last >= rows.start)), math.prod(self.frames.shape)
            ):
                layers = [
                    graph.add(
                        f"layer-{token}",
                        (strip, at),
                        stacking.layer_of,
                        plan,
                        rows,
                        at,
                        graph.region(self.members, at=(at,)),
                        self.frames.task(graph, at),
                    )
                    for at in batch
                ]
                given = self.plan.side, rows, aligned_on, layers
                sums.append(graph.add(f"batch-{token}", (strip, len(sums)), stacking.stack_batch, *given))
            total = _in_a_tree(graph, f"sum-{token}", (strip,), stacking.added, sums)
            mean = graph.add(f"mean-{token}", (strip,), stacking.mean, plan, rows, total, summary, skies)
            for name in _STACKED[CUBE]:
                graph.output(name, (0, strip, 0), mean, name)
            graph.output("flat_share", (strip, 0), mean, "flat_share")
        for name in outputs.keys() - {name for names in _STACKED.values() for name in names}:
            graph.output(name, (0,) * len(outputs[name][0]), summary, name)

    def result(self) -> xr.Dataset:
        frames, side, planes = self.frames, self.plan.side, self.frames.shape[0]
        sizes = {"wavelength": planes, "wavelength_2": planes, "lens_x": side, "member": len(frames)}
        chunks = {dim: (size,) for dim, size in (sizes | {"lag": frames.dataset.sizes.get("lag", 1)}).items()}
        layout = {name: dims for dims, names in (_STACKED | _SUMMARY).items() for name in names}
        if not self.responses:
            del layout["response_covariance"], layout["aperture_share"], layout["aperture_error"]
        each = {**chunks, "lens_y": self.strips}
        outputs = {name: (tuple(each[dim] for dim in dims), _TYPES.get(name, float)) for name, dims in layout.items()}
        token = tokenize(self.token, name_of(self.members))
        inputs = [*self.inputs, self.members, self.summary]
        arrays = lazy_arrays(partial(self._add_strips, outputs, token), outputs, token, inputs)

        variables: dict[str, Any] = {name: (dims, arrays[name]) for name, dims in layout.items()}
        variables |= {name: (("member", "slot"), array) for name, array in self.skies.items()}
        result = xr.Dataset(variables, self._coordinates(chunks["lag"][0]), portable(frames.dataset.attrs))
        for key in ("STDFILES", "STDTABLE"):
            if stated := dict.fromkeys(each.attrs[key] for each in self.responses if key in each.attrs):
                result.attrs[key] = ", ".join(stated)
        if frames.grid != CUBE:
            result = result.drop_vars(["correlation", "lag"]).rename(lens_y="y", lens_x="x")
            result = result.isel(wavelength=0, wavelength_2=0, missing_dims="ignore")
        return labelled(result, "Jy" if self.responses else "DN/s")

    def _coordinates(self, lags: int) -> dict[Any, Any]:
        frames, plan, dataset = self.frames, self.plan, self.frames.dataset
        coords: dict[Any, Any] = {name: xr.Variable((), frames.along(name)[0], dataset[name].attrs) for name in _LABELS}
        coords |= {name: self.table.variables[f"origin_{name}"].squeeze() for name in ("ra", "dec")}
        coords |= {"member": np.array(plan.names, object), "member_angle": ("member", plan.angle), "north_angle": 0.0}
        coords |= {"field_y": plan.shape[0], "field_x": plan.shape[1], "star_index": plan.side // 2}
        coords |= {"lag": np.arange(1, lags + 1)} | {dim: np.arange(plan.side) for dim in CUBE[1:]}
        bins = self.responses[0] if self.responses else dataset
        coords |= {name: bins.variables[name] for name in bins.coords if str(name).startswith("wavelength")}
        if self.responses:
            coords |= {"wavelength_2": bins["wavelength"].values, "aperture": self.responses[0]["radius"].variable}
            coords["standard"] = self.responses[0]["target"].values
        if frames.grid == CUBE:
            coords |= {name: (CUBE[1:], _centred(frames, name, plan.side)) for name in ("detector_x", "detector_y")}
        if np.isfinite(self.velocity).all():
            coords["barycentric_correction"] = self.velocity.mean()
        if "line_width" in dataset.variables:
            coords["line_width"] = dataset.variables["line_width"].to_base_variable().mean()
        return coords


def _grid(frames: Frames, mosaic: bool) -> tuple[int, np.ndarray]:
    """The side of the square grid, and (2, exposure) the first and last of its rows that each exposure may reach."""
    half = int(np.ceil(np.hypot(*frames.shape[1:]) / 2))
    if not mosaic:
        return 2 * half + 1, np.array([[0], [2 * half]]).repeat(len(frames), axis=1)
    pointings = pointings_of(frames)
    reach = pointings.reach() + overlaps.farthest_correction(pointings)
    centre = np.where(pointings.stray, 0, pointings.centre)
    half = max(half, int(np.ceil((np.maximum(np.abs(centre.real), np.abs(centre.imag)) + reach).max())))
    return 2 * half + 1, half + centre.imag + np.array([-reach, reach])


def _in_a_tree(
    graph: Graph, name: str, index: tuple[int, ...], join: Callable[[list[Any]], Any], parts: list[TaskRef]
) -> TaskRef:
    """Join a few neighbours at a time, until one is left."""
    while len(parts) > 1:
        groups = [parts[at : at + _FAN_IN] for at in range(0, len(parts), _FAN_IN)]
        parts = [graph.add(name, (*index, len(parts), at), join, group) for at, group in enumerate(groups)]
    return parts[0]


def _chained(lists: list[list[Any]]) -> list[Any]:
    return [each for part in lists for each in part]


def _by_name(names: Sequence[str], arrays: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
    return dict(zip(names, arrays, strict=True))


def _held(value: object) -> np.ndarray:
    """Any object as a chunk of an array."""
    return np.full(1, value, object)


def _centred(frames: Frames, name: str, side: int) -> Any:
    """The lenslets' places on the detector, laid on the middle of the grid as if the sky had not turned."""
    places = frames.along(name)[0] if name in frames.dataset.variables else np.full(frames.shape[1:], np.nan)
    margins = [((side - size) // 2, side - size - (side - size) // 2) for size in places.shape]
    return np.pad(places.astype(float), margins, constant_values=np.nan)
