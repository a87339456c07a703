"""A stack of calibration ramps, visited tile by tile on dask."""

import sys
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np
import xarray as xr
from dask.task_spec import Task

from ...calibration.parts import Parts
from ...core import robust
from ...core.graphs import Graph, lazy_arrays
from ...detector import reset_anomaly, whole_ramp
from ...detector.fit_ramps import side_spans, split
from ...detector.inputs import Masters, RampOptions, checked
from ...detector.reference import ReadOffsets
from ...instrument.exposure import Exposure
from ...instrument.geometry import BORDER
from ...instrument.labels import exposures_of

TILE_VALUES = 1 << 22  # raw values in a tile of the whole stack
SAMPLE_PIXELS, SAMPLE_VALUES, SAMPLE_BANDS = 1 << 15, 1 << 24, 8
USUAL_NOISE = 10.0  # DN, to compare single reads by
INNER = np.s_[..., BORDER:-BORDER, BORDER:-BORDER]


class Ramp(NamedTuple):
    """Some pixels of one ramp, less the reads' offsets, and the bias and the reset anomaly if they are known."""

    signal: np.ndarray  # (read, y, x), DN
    frame_time: float


class Image(NamedTuple):
    """An argument (y, x) of which each tile needs its own rows."""

    values: np.ndarray


class Stack:
    """The ramps of `shortest` reads or more among some frames, cut to `reads`. Making it measures their offsets."""

    def __init__(
        self,
        frames: list[xr.DataArray],
        parts: Parts,
        options: RampOptions,
        reads: int = sys.maxsize,
        shortest: int = 2,
    ) -> None:
        self.name, self.height, self.width = sources_of(frames), frames[0].sizes["y"], frames[0].sizes["x"]
        options = options.without("snowballs")  # the clipped means of several ramps leave those out
        ramps = [
            checked(f, lambda _: parts, options, to_fit=False) for f in frames if f.sizes.get("read", 0) >= shortest
        ]
        self.arrays = [array.data for array, _ in ramps]
        self.ramps = [
            (array.data, at, replace(m, exposure=replace(m.exposure, reads=min(m.exposure.reads, reads))))
            for array, night in ramps
            for at, m in zip(np.ndindex(array.shape[:-3]), night, strict=True)
        ]
        self.lengths = [masters.exposure.reads for *_, masters in self.ramps]

        def task(graph: Graph, ramp: tuple[Any, ...]) -> tuple[Any, ...]:
            data, at, masters = ramp
            return whole_ramp.task_for(graph, data, masters, options, side_spans(data), at)

        self.wholes = computed(task, self.ramps, self.arrays)
        self.offsets = [whole.offsets for whole in self.wholes]
        self.has_reference = options.layout is None and "reference" not in options.skip  # on all sides, and in use
        noises = [offsets.read_noise for offsets in self.offsets if len(offsets.rows) > 1]
        self.read_noise = float(robust.median(np.array(noises or [USUAL_NOISE])))

    def __len__(self) -> int:
        return len(self.ramps)

    def map(self, function: Callable[..., tuple[np.ndarray, ...]], *args: Any) -> list[np.ndarray]:
        """The images (..., y, x) that `function(ramps, *args)` gives tile by tile.

        An argument that is an `Image` is cut to the tile.
        """
        spans = split(self.height, TILE_VALUES // (sum(self.lengths) * self.width))
        return [np.concatenate(tiles, axis=-2) for tiles in zip(*self._visit(spans, function, args), strict=True)]

    def sample(self, bands: int = SAMPLE_BANDS, rows: int = sys.maxsize) -> list[Ramp]:
        """The light-sensitive pixels of a few bands of rows, spread over the frame, with at most so many in all."""
        pieces = self._visit(self._sample_spans(bands, rows), list, ())
        return [
            Ramp(np.concatenate([band.signal[..., BORDER:-BORDER] for band in ramp], axis=1), ramp[0].frame_time)
            for ramp in zip(*pieces, strict=True)
        ]

    def sampled(self, image: np.ndarray) -> np.ndarray:
        """The pixels of an image (..., y, x) that `sample` takes."""
        return np.concatenate([image[..., span, BORDER:-BORDER] for span in self._sample_spans()], axis=-2)

    def _sample_spans(self, bands: int = SAMPLE_BANDS, rows: int = sys.maxsize) -> list[slice]:
        rows = min(rows, SAMPLE_PIXELS // self.width, SAMPLE_VALUES // (sum(self.lengths) * self.width))
        edges = np.unique(np.linspace(BORDER, self.height - BORDER, bands + 1).astype(int)).tolist()
        step = max(rows // bands, 1)
        return [slice(low, min(low + step, high)) for low, high in pairwise(edges)]

    def _visit(self, spans: list[slice], function: Callable[..., Any], args: tuple[Any, ...]) -> list[Any]:
        def call(graph: Graph, rows: slice) -> tuple[Any, ...]:
            ramps = []
            for (data, at, masters), whole in zip(self.ramps, self.wholes, strict=True):
                raw = graph.region(data, slice(masters.exposure.reads), rows, slice(None), at=at)
                offsets = whole.offsets._replace(rows=whole.offsets.rows[:, rows], waves=whole.offsets.waves[:, rows])
                ramps.append(Task(None, _corrected, raw, offsets, whole.blank, masters.as_task(graph, rows)))
            return function, ramps, *(arg.values[rows] if isinstance(arg, Image) else arg for arg in args)

        return computed(call, spans, self.arrays)


def computed(call: Callable[[Graph, Any], tuple[Any, ...]], items: list[Any], inputs: list[Any]) -> list[Any]:
    """For each item, the result of a task whose function and arguments `call` gives. They may be of any type."""
    token = uuid4().hex

    def build(graph: Graph) -> None:
        for i, item in enumerate(items):
            result = graph.add(f"measure-{token}", (i,), *call(graph, item))
            graph.output("result", (i,), graph.add(f"object-{token}", (i,), np.fromiter, [result], object), ...)

    outputs = {"result": (((1,) * len(items),), object)}
    return list(lazy_arrays(build, outputs, token, inputs)["result"].compute()) if items else []


def exposures_in(frames: list[xr.DataArray]) -> list[Exposure]:
    return [each for f in frames for each in exposures_of(f, [dim for dim in f.dims if dim not in ("read", "y", "x")])]


def sources_of(frames: list[xr.DataArray]) -> str:
    """The frames, for a message."""
    first = exposures_in(frames[:1])[0].source
    return first if len(frames) == 1 else f"{first} and {len(frames) - 1} more"


def with_margin(image: np.ndarray, value: Any) -> np.ndarray:
    """The light-sensitive pixels of an image (..., y, x), with one value around them."""
    return np.pad(image, [(0, 0)] * (image.ndim - 2) + [(BORDER, BORDER)] * 2, constant_values=value)


def _corrected(raw: np.ndarray, offsets: ReadOffsets, blank: float, masters: Masters) -> Ramp:
    signal = raw.astype(np.float32)
    if raw.dtype.kind == "f" or not np.isnan(blank):
        signal[np.isinf(signal) | (signal == blank)] = np.nan
    signal -= offsets.at(np.arange(raw.shape[1])[:, None], np.arange(raw.shape[2]))
    if (first := reset_anomaly.first_read(masters)) is not None:
        for read in np.flatnonzero(offsets.anomaly):
            signal[read] -= offsets.anomaly[read] * first
    if (bias := masters.bias()) is not None:
        signal -= bias
    return Ramp(signal, masters.exposure.frame_time)
