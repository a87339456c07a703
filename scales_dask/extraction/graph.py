"""The graph of an extraction.

flexure ─▶ gaps (a tile) ─▶ terms (with the background) ─▶ optimal (a row of blocks) ─▶ chi2 (a block) ─▶ cube (a chunk)
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.task_spec import Task

from ..core import flags
from ..core.corrections import EXTRACTION_CORRECTIONS
from ..core.errors import InputError
from ..core.findings import Finding
from ..core.graphs import Graph, lazy_arrays, name_of, spans
from ..core.variables import CUBE, IMAGE, SCALARS, SLOPE_TYPES, labelled
from ..core.verdict import TEXT, VERDICT, findings_of
from ..instrument.labels import exposures_of
from . import cube, frame, tasks
from .blocks import Setup
from .flexure import FURTHEST_MOVE, align
from .options import ExtractOptions
from .weights import as_tile

TILE_ROWS = 128  # whatever the slope's chunks are, so that they change no sum
NO_LENSLET_FLAT = Finding("no_lenslet_flat", "doubtful")
_VOXELS = {"flux": np.float32, "variance": np.float32, "dq": flags.DTYPE}


@dataclass(frozen=True)
class _Plan:
    """What the graph needs to know of one calibration."""

    setup: Setup
    token: str
    rows: dict[str, list[tuple[int, int]]]  # that each block of each method may light
    starts: list[int]  # the optimal block of each χ² block
    owners: dict[tuple[int, int], list[int]]


def leading_dims(slope: xr.Dataset) -> list[Any]:
    for name in SLOPE_TYPES:
        if not isinstance(slope, xr.Dataset) or name not in slope or not set(IMAGE) <= set(slope.variables[name].dims):
            raise InputError("the slope", f"has no {name!r} on (y, x)", "give what fit_ramps returns")
    return [dim for dim in slope.variables["rate"].dims if dim not in IMAGE]


def extract_with(slope: xr.Dataset, setups: Sequence[Setup], options: ExtractOptions) -> xr.Dataset:
    """`extract`, of a slope that has its labels and whose exposures' calibrations are chosen."""
    dims = leading_dims(slope)
    sizes, height = {dim: slope.sizes[dim] for dim in dims}, slope.sizes["y"]
    images = [slope.variables[name].set_dims(sizes | {d: slope.sizes[d] for d in IMAGE}).data for name in SLOPE_TYPES]
    heights, facts = tuple(np.diff([*range(0, height, TILE_ROWS), height]).tolist()), _facts(slope, sizes)
    distinct = {setup: facts[at].source for at, setup in reversed(list(enumerate(setups)))}
    _check_grids(slope, distinct)
    plans = {setup: _plan(setup, options) for setup in distinct}
    exposures = [(plans[setup], own) for setup, own in zip(setups, facts, strict=True)]
    # Cubes of one slope that are computed together share all but their last steps.
    inputs = [*map(name_of, images), *(repr((plan.token, own)) for plan, own in exposures)]
    shared = tokenize(repr((inputs, options.shift, options.skip)))
    token = tokenize(shared, repr(options))

    traces, lags = setups[0].traces, min(setup.traces.lags for setup in distinct)
    spaxels = setups[0].blocks.layouts[options.method].chunks
    voxels = dict(zip(CUBE, ((len(traces.bins.cube_edges) - 1,), *spaxels), strict=True))
    outputs: dict[str, tuple[dict[str, tuple[int, ...]], Any]] = {
        **{name: (voxels, dtype) for name, dtype in _VOXELS.items()},
        "correlation": ({"lag": (lags,), **voxels}, np.float32),
        **{name: ({}, float) for name in SCALARS if options.method == "chi2" or name != "reduced_chi2"},
        **dict.fromkeys(VERDICT, ({}, TEXT)),
    }
    if options.residuals:
        outputs |= dict.fromkeys(("model", "residual"), ({"y": heights, "x": (slope.sizes["x"],)}, np.float32))
    leading = tuple(sizes.values())
    build = partial(_build, images, spans(heights), exposures, leading, options, lags, shared, token)
    shapes = {name: (tuple(axes.values()), dtype) for name, (axes, dtype) in outputs.items()}
    arrays = lazy_arrays(build, shapes, token, images, leading)

    variables = {name: ((*dims, *outputs[name][0]), array) for name, array in arrays.items()}
    dropped = set() if options.residuals else set(IMAGE)
    coords: dict[Any, Any] = {n: slope.variables[n] for n in slope.coords if not dropped & set(slope.variables[n].dims)}
    coords |= cube.coordinates(setups, sizes, lags) | {name: variables.pop(name) for name in VERDICT}
    coords["corrections"] = _corrections(slope, options)
    attrs = {
        key: value for key, value in slope.attrs.items() if key not in ("VERDICT", "REASONS", "FINDINGS", "CORRECT")
    }
    return labelled(xr.Dataset(variables, coords, attrs | {"REFWAVE": traces.optics.middle}))


def _facts(slope: xr.Dataset, sizes: dict[Any, int]) -> list[frame.SlopeFacts]:
    def along(name: str, default: Any) -> list[Any]:
        variable = slope.variables.get(name, xr.Variable((), default))
        return variable.to_base_variable().set_dims(sizes).values.ravel().tolist()

    sources, kinds = zip(*((each.source, each.kind) for each in exposures_of(slope, list(sizes))), strict=True)
    stripes = map(
        frame.StripeCovariance, *(np.nan_to_num(along(f"stripe_covariance_{lag}", 0.0)).tolist() for lag in (2, 20))
    )
    return list(
        map(frame.SlopeFacts, sources, kinds, stripes, map(findings_of, *(along(name, "") for name in VERDICT)))
    )


def _corrections(slope: xr.Dataset, options: ExtractOptions) -> xr.Variable:
    """Those that are switched on. They are the same for both methods, so that the two cubes can be merged."""
    unmeasured: tuple[str, ...] = ("flexure", "drift") if options.shift or "flexure" in options.skip else ()
    own = [name for name in ("stripes", *EXTRACTION_CORRECTIONS) if name not in (*options.skip, *unmeasured)]
    before = slope.variables.get("corrections", xr.Variable((), np.array(""), fastpath=True))
    joined = [",".join(filter(None, dict.fromkeys([*str(each).split(","), *own]))) for each in before.values.ravel()]
    return xr.Variable(before.dims, np.array(joined, object).reshape(before.shape), fastpath=True)


def _check_grids(slope: xr.Dataset, sources: dict[Setup, str]) -> None:
    first = next(iter(sources))
    for setup, source in sources.items():
        optics, (edges, wanted) = setup.traces.optics, (each.traces.bins.edges for each in (setup, first))
        for axis, size in zip(IMAGE, optics.shape, strict=True):
            if not np.array_equal(slope.variables[axis].values, np.arange(size)):
                cause = f"the slope is cut to {slope.sizes['y']} × {slope.sizes['x']} pixels, or reordered"
                raise InputError(source, cause, "extract the whole frame, and slice the cube")
        if optics.grid != first.traces.optics.grid or len(edges) != len(wanted) or not np.allclose(edges, wanted):
            cause = f"its scan gives other lenslets or wavelength bins than that of {sources[first]}"
            raise InputError(source, cause, "extract them apart, or with one scan")


def _plan(setup: Setup, options: ExtractOptions) -> _Plan:
    reach = int(abs(options.shift[1])) + 1 if options.shift else FURTHEST_MOVE
    layouts, starts = setup.blocks.layouts, [number for number, _ in setup.blocks.starts]
    rows = {method: [(each.y0 - reach, each.y1 + reach) for each in own.windows] for method, own in layouts.items()}
    token = tokenize([getattr(field, "identity", field) for field in setup], setup.flat_error)
    return _Plan(setup, token, rows, starts, layouts[options.method].owners)


def _build(
    images: list[Any],
    bands: list[slice],
    exposures: list[tuple[_Plan, frame.SlopeFacts]],
    leading: tuple[int, ...],
    options: ExtractOptions,
    lags: int,
    shared: str,
    token: str,
    graph: Graph,
) -> None:
    plan, facts = exposures[int(np.ravel_multi_index(graph.index, leading)) if leading else 0]
    if plan.setup.throughputs is None:
        facts = facts._replace(findings=(*facts.findings, NO_LENSLET_FLAT))
    setup, skip = graph.data(f"setup-{plan.token}", plan.setup), options.skip
    tiles = [
        graph.add(f"tile-{shared}", (i,), as_tile, rows.start, *(graph.region(a, rows, slice(None)) for a in images))
        for i, rows in enumerate(bands)
    ]
    alignment = graph.add(f"flexure-{shared}", (), align, setup, tiles, options.shift, skip)
    gaps = [graph.add(f"gaps-{shared}", (i,), frame.survey_tile, setup, t, alignment) for i, t in enumerate(tiles)]
    terms = graph.add(f"terms-{shared}", (), frame.frame_terms, gaps, alignment, facts, skip)
    under = {
        method: [[i for i, rows in enumerate(bands) if rows.start < y1 and rows.stop > y0] for y0, y1 in own]
        for method, own in plan.rows.items()
    }
    pixels = {method: [[tiles[i] for i in own] for own in each] for method, each in under.items()}
    blocks = [
        graph.add(f"optimal-{shared}", (n,), tasks.optimal_block, setup, n, own, terms, skip)
        for n, own in enumerate(pixels["optimal"])
    ]
    if options.method == "chi2":
        blocks = [
            graph.add(f"chi2-{token}", (n,), tasks.chi2_block, setup, n, own, blocks[plan.starts[n]], terms, options)
            for n, own in enumerate(pixels["chi2"])
        ]
        models = []
        for i, tile in enumerate(tiles):
            lit = [block for block, own in zip(blocks, under["chi2"], strict=True) if i in own]
            models.append(graph.add(f"rows-{token}", (i,), tasks.model_tile, tile, lit, terms, options.residuals))
            for name in ("model", "residual") if options.residuals else ():
                graph.output(name, (i, 0), models[-1], name)
        total = graph.add(f"sum-{token}", (), tasks.reduced_chi2, models, blocks)
        graph.output("reduced_chi2", (), total, "reduced_chi2")
    for at, owners in plan.owners.items():
        chunk = graph.add(
            f"cube-{token}", at, cube.lay_out, setup, options.method, at, [blocks[n] for n in owners], lags
        )
        for name in (*_VOXELS, "correlation"):
            graph.output(name, (0,) * (1 + (name == "correlation")) + at, chunk, name)
    scalars = graph.add(f"scalars-{token}", (), tasks.scalars, setup, tiles, terms, options)
    for name in SCALARS.keys() - {"reduced_chi2"}:
        graph.output(name, (), scalars, name)
    for name in VERDICT:
        graph.output(name, (), Task(None, frame.verdict_arrays, terms), name)
