"""From a slope to a cube, as a dask graph.

One task measures the frame, one makes the optimal extraction, one for each block makes the χ² fit, and one lays
the spectra out as a cube. Cubes of one slope that are computed together share the first two.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple
from uuid import uuid4

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef

from ..instrument import flags
from ..instrument.variables import CUBE, IMAGE, Loadable, labelled
from .chi2 import Bounds, Fit, Piece, fit_block, join_blocks
from .frame import Frame, measure_frame
from .layout import lay_out
from .neighbours import partition
from .optics import spectral_basis
from .optimal import Optimal, extract_optimal
from .pixels import weigh
from .traces import Traces, build_traces

Method = Literal["chi2", "optimal"]
DEAD_LENSLET = 0.1  # of the median throughput


class Setup(NamedTuple):
    """Handles from which a task gets its traces."""

    optics: Loadable
    lens_flat: Loadable | None
    bins: int | None

    @property
    def traces(self) -> Traces:
        traces: Traces = self.optics.derive(build_traces, self.bins)
        return traces

    def throughput(self) -> np.ndarray:
        """The lenslet flat as (bin, lenslet), in rising wavelength; NaN for a dead lenslet."""
        traces = self.traces
        optics, centres = traces.optics, traces.bins.centres
        if self.lens_flat is None:
            return np.tile(np.where(optics.lit, 1, np.nan).astype(np.float32), (len(centres), 1))
        terms = self.lens_flat.load().lens_flat.values
        terms = terms.reshape(len(terms), -1)[:, optics.spaxels]
        flat = spectral_basis(centres, optics.band, len(terms)).astype(np.float32) @ terms.astype(np.float32)
        flat[~(flat > DEAD_LENSLET)] = np.nan
        return flat


def extract_cube(
    slope: xr.Dataset,
    setup: Setup,
    method: Method,
    *,
    bounds: Bounds = "paper",
    shift: tuple[float, float] | None = None,
    block: int | None = None,
    residuals: bool = False,
) -> xr.Dataset:
    """The lazy cube of a slope. The arguments are those of `scales_dask.extract`, already checked."""
    traces = setup.traces
    optics, edges = traces.optics, traces.bins.cube_edges
    stripes, far_stripes = (float(slope.attrs.get(key, 0)) for key in ("STRIPE2", "STRIPE20"))
    graph: dict[Any, Any] = {}

    def add(label: str, function: Callable[..., Any], token: tuple, *args: Any) -> TaskRef:
        key = f"{label}-{tokenize(*token)}"
        graph[key] = Task(key, function, *args)
        return TaskRef(key)

    handles_key = "traces-" + tokenize(*(part and part.identity for part in setup[:2]), setup.bins)
    graph[handles_key] = DataNode(handles_key, setup)
    handles = TaskRef(handles_key)
    images, tiles = _tiles(slope, graph)
    token: tuple = ([[tile.key for tile in image] for image in tiles], handles_key, shift, stripes, far_stripes)
    frame = add("flexure", _frame, token, handles, *(List(*image) for image in tiles), shift, far_stripes)
    optimal = add("optimal", _optimal, token, handles, frame, stripes)
    fit = None
    if method == "chi2":
        token = (*token, bounds, block)
        count = len(partition(optics, block, len(traces.bins.centres)))
        pieces = [add("chi2", _piece, (*token, n), handles, frame, optimal, block, n, bounds) for n in range(count)]
        fit = add("join", join_blocks, token, frame, optimal, List(*pieces))
    cube = add("cube", _cube, token, handles, frame, optimal, fit)

    shape = (len(edges) - 1, *optics.grid)
    outputs: dict[str, tuple[tuple[str, ...], tuple[int, ...], Any]] = {
        "flux": (CUBE, shape, np.float32),
        "variance": (CUBE, shape, np.float32),
        "dq": (CUBE, shape, flags.DTYPE),
        "correlation": (("lag", *CUBE), (traces.lags, *shape), np.float32),
    }
    scalars = [
        "shift_x",
        "shift_y",
        "shift_error",
        "background",
        "stripe_variance",
        "common_variance",
        *(["reduced_chi2"] if fit else []),
    ]
    outputs |= dict.fromkeys(scalars, ((), (), float))
    sources = dict.fromkeys(outputs, cube)
    if residuals:
        outputs |= dict.fromkeys(("model", "residual"), (IMAGE, optics.shape, np.float32))
        sources |= dict.fromkeys(("model", "residual"), add("residual", _residual, token, frame, fit))
    shared = HighLevelGraph.from_collections(str(cube.key), graph, images)
    variables = {}
    for name, (dims, size, dtype) in outputs.items():
        key = (f"{name}-{sources[name].key}", *(0,) * len(size))
        layers = {**shared.layers, key[0]: {key: Task(key, dict.get, sources[name], name)}}
        whole = HighLevelGraph(layers, {**shared.dependencies, key[0]: {str(cube.key)}})
        meta = np.empty((0,) * len(size), dtype)
        variables[name] = xr.Variable(dims, da.Array(whole, key[0], tuple((n,) for n in size), meta=meta))

    x, y = optics.on_grid(optics.positions(optics.middle))
    coords = {
        "wavelength": (edges[1:] + edges[:-1]) / 2,
        "wavelength_low": ("wavelength", edges[:-1]),
        "wavelength_high": ("wavelength", edges[1:]),
        "lens_y": np.arange(optics.grid[0]),
        "lens_x": np.arange(optics.grid[1]),
        "lag": np.arange(1, traces.lags + 1),
        "detector_x": (CUBE[1:], x),
        "detector_y": (CUBE[1:], y),
    }
    rows = float(np.diff(optics.mean_track(optics.band)[1])[0]) / shape[0]
    return labelled(xr.Dataset(variables, coords, {**slope.attrs, "REFWAVE": optics.middle, "BINROWS": round(rows, 4)}))


def _tiles(slope: xr.Dataset, graph: dict) -> tuple[list[da.Array], list[list[TaskRef]]]:
    """The slope's dask arrays, and the tiles of whole rows of its rate, variance and flags."""
    images = [slope[name].variable.transpose(*IMAGE).data for name in ("rate", "variance", "dq")]
    lazy = [image for image in images if isinstance(image, da.Array)]
    if not lazy:  # hashing or copying the arrays would take longer than the extraction
        nodes = [DataNode(f"slope-{uuid4().hex}", image) for image in images]
        graph.update({node.key: node for node in nodes})
        return [], [[node.ref()] for node in nodes]
    images = [da.asarray(image).rechunk((lazy[0].chunks[0], image.shape[1:])) for image in images]
    return images, [[TaskRef(row[0]) for row in image.__dask_keys__()] for image in images]


def _frame(
    setup: Setup, rates: list, variances: list, qualities: list, shift: tuple[float, float] | None, stripes: float
) -> Frame:
    return measure_frame(weigh(rates, variances, qualities), setup.traces, shift, stripes)


def _optimal(setup: Setup, frame: Frame, stripes: float) -> Optimal:
    return extract_optimal(frame.pixels, setup.traces, frame.shift, frame.background.level, stripes)


def _piece(setup: Setup, frame: Frame, optimal: Optimal, side: int | None, number: int, bounds: Bounds) -> Piece | None:
    traces = setup.traces
    return fit_block(frame, optimal, traces, traces.blocks(side)[number], bounds)


def _residual(frame: Frame, fit: Fit) -> dict[str, np.ndarray]:
    pixels = frame.pixels
    return {"model": fit.model, "residual": np.where(pixels.weight > 0, pixels.data - fit.model, np.float32(np.nan))}


def _cube(setup: Setup, frame: Frame, optimal: Optimal, fit: Fit | None) -> dict[str, np.ndarray]:
    spectra = (fit or optimal).spectra
    sample = slice(None, None, 1 + len(spectra.flux) // 100)
    striped = (spectra.covariance[0, sample] * optimal.stripe_share[sample])[spectra.dq[sample] & flags.DO_NOT_USE == 0]
    scalars = {
        "stripe_variance": np.median(striped) * setup.traces.bins.merge if striped.size else 0,
        "common_variance": frame.background.voxel_variance * setup.traces.bins.merge**2,
        "shift_x": frame.shift[0],
        "shift_y": frame.shift[1],
        "shift_error": frame.shift_error,
        "background": frame.background.level,
        "reduced_chi2": fit.reduced_chi2 if fit else np.nan,
    }
    arrays = lay_out(spectra, optimal.blank, setup.traces, setup.throughput())
    return arrays | {name: np.array(value, float) for name, value in scalars.items()}
