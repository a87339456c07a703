"""From a slope to a cube, as a dask graph.

One task measures the frame, one makes the optimal extraction, one for each block makes the χ² fit, and one lays
the spectra out as a cube. Cubes of one slope that are computed together share the first two.
"""

from collections.abc import Callable
from hashlib import blake2b
from typing import Any, Literal
from uuid import uuid4

import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, List, Task, TaskRef

from ..instrument import flags
from ..instrument.variables import CUBE, IMAGE, labelled
from .chi2 import Bounds, Fit, Piece, fit_block, join_blocks
from .frame import Frame, measure_frame
from .layout import SCALARS, coordinates, lay_out
from .optimal import Optimal, extract_optimal
from .pixels import weigh
from .setup import Setup

Method = Literal["chi2", "optimal"]
Shift = tuple[float, float] | None


class _Graph:
    """Tasks that are named after their arguments, so that equal work has one key."""

    def __init__(self) -> None:
        self.tasks: dict[Any, Any] = {}
        self.inputs: list[Any] = []

    def data(self, key: str, value: object) -> TaskRef:
        self.tasks[key] = DataNode(key, value)
        return TaskRef(key)

    def task(self, label: str, function: Callable[..., Any], *args: Any) -> TaskRef:
        """Arguments are references, lists of them, or plain values."""
        key = f"{label}-{_digest(args)}"
        self.tasks[key] = Task(key, function, *(List(*arg) if isinstance(arg, list) else arg for arg in args))
        return TaskRef(key)

    def tiles(self, slope: xr.Dataset) -> list[list[TaskRef]]:
        """The tiles of whole rows of the slope's rate, variance and flags."""
        images = [slope.variables[name].transpose(*IMAGE).data for name in ("rate", "variance", "dq")]
        lazy = [image for image in images if isinstance(image, da.Array)]
        if not lazy:  # hashing or copying the arrays would take longer than the extraction
            return [[self.data(f"slope-{uuid4().hex}", image)] for image in images]
        self.inputs = [da.asarray(image).rechunk((lazy[0].chunks[0], image.shape[1:])) for image in images]
        return [[TaskRef(row[0]) for row in image.__dask_keys__()] for image in self.inputs]

    def variables(self, outputs: dict[str, tuple[TaskRef, dict[str, int], Any]]) -> dict[str, xr.Variable]:
        """For each name, the item of a task's result, with the sizes of its dimensions and its type."""
        layer = str(next(reversed(self.tasks)))
        shared = HighLevelGraph.from_collections(layer, self.tasks, self.inputs)
        variables = {}
        for name, (source, sizes, dtype) in outputs.items():
            array = f"{name}-{source.key}"
            key = (array, *[0] * len(sizes))
            layers = {**shared.layers, array: MaterializedLayer({key: Task(key, dict.get, source, name)})}
            graph = HighLevelGraph(layers, {**shared.dependencies, array: {layer}})
            chunks, meta = tuple((size,) for size in sizes.values()), np.empty([0] * len(sizes), dtype)
            variables[name] = xr.Variable(tuple(sizes), da.Array(graph, array, chunks, meta=meta))
        return variables


def _digest(value: object) -> str:
    return blake2b(repr(value).encode(), digest_size=16).hexdigest()


def extract_cube(
    slope: xr.Dataset,
    setup: Setup,
    method: Method,
    *,
    bounds: Bounds = "paper",
    shift: Shift = None,
    block: int | None = None,
    residuals: bool = False,
) -> xr.Dataset:
    """The lazy cube of a slope. The arguments are those of `scales_dask.extract`, already checked."""
    traces, graph = setup.traces, _Graph()
    near_stripes, far_stripes = (float(slope.attrs.get(key, 0)) for key in ("STRIPE2", "STRIPE20"))
    handles = graph.data(f"traces-{_digest(setup.identity)}", setup)
    frame = graph.task("flexure", _frame, handles, *graph.tiles(slope), shift, far_stripes)
    optimal = graph.task("optimal", _optimal, handles, frame, near_stripes)
    fit = None
    if method == "chi2":
        numbers = range(len(traces.blocks(block)))
        pieces = [graph.task("chi2", _piece, handles, frame, optimal, block, number, bounds) for number in numbers]
        fit = graph.task("join", join_blocks, frame, optimal, pieces)
    cube = graph.task(
        "cube", lay_out, handles, frame, optimal, fit, 1 - far_stripes / near_stripes if near_stripes else 0
    )

    optics, count = traces.optics, len(traces.bins.cube_edges) - 1
    voxels = dict(zip(CUBE, (count, *optics.grid), strict=True))
    outputs: dict[str, tuple[TaskRef, dict[str, int], Any]] = {
        "flux": (cube, voxels, np.float32),
        "variance": (cube, voxels, np.float32),
        "dq": (cube, voxels, flags.DTYPE),
        "correlation": (cube, {"lag": traces.lags, **voxels}, np.float32),
        **{name: (cube, {}, float) for name in SCALARS if fit or name != "reduced_chi2"},
    }
    if residuals:
        images = (
            graph.task("residual", _residual, frame, fit),
            dict(zip(IMAGE, optics.shape, strict=True)),
            np.float32,
        )
        outputs |= {"model": images, "residual": images}
    attrs = {**slope.attrs, "REFWAVE": optics.middle}
    return labelled(xr.Dataset(graph.variables(outputs), coordinates(traces), attrs))


def _frame(setup: Setup, rates: list, variances: list, qualities: list, shift: Shift, stripes: float) -> Frame:
    return measure_frame(weigh(rates, variances, qualities), setup.traces, shift, stripes)


def _optimal(setup: Setup, frame: Frame, stripes: float) -> Optimal:
    return extract_optimal(frame.pixels, setup.traces, frame.shift, frame.background.level, stripes)


def _piece(setup: Setup, frame: Frame, optimal: Optimal, side: int | None, number: int, bounds: Bounds) -> Piece | None:
    traces = setup.traces
    return fit_block(frame, optimal, traces, traces.blocks(side)[number], bounds)


def _residual(frame: Frame, fit: Fit) -> dict[str, np.ndarray]:
    pixels = frame.pixels
    return {"model": fit.model, "residual": np.where(pixels.weight > 0, pixels.data - fit.model, np.float32(np.nan))}
