"""What a fit is given: the options, the reads, and each exposure's masters. They are checked without reading any."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Literal
from uuid import uuid4

import numpy as np
import xarray as xr
from dask.task_spec import Task

from ..calibration.parts import BAD_PIXEL_MASKS, Parts
from ..core.corrections import DETECTOR_CORRECTIONS, checked_skip
from ..core.errors import InputError, choose
from ..core.graphs import Graph
from ..core.variables import IMAGE
from ..instrument.exposure import Exposure
from ..instrument.geometry import BORDER, CHANNELS
from ..instrument.labels import exposures_of, with_edits
from .bad_pixels import HALO

BAND_ROWS = 128
FALLBACK_GAIN = 1.0  # e⁻/DN; no H2RG is set much lower, so photon noise is not understated


@dataclass(frozen=True)
class RampOptions:
    """The options of `fit_ramps`."""

    read_noise: float | None = None
    gain: float | None = None
    reference_pixels: bool = True
    fill: Literal["median", "gaussian"] | None = "median"
    estimator: Literal["likelihood", "weighted"] = "likelihood"
    skip: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        heeded = tuple(name for name in checked_skip("skip", self.skip) if name in (*DETECTOR_CORRECTIONS, "stripes"))
        object.__setattr__(self, "skip", heeded)
        for name, value, unit in (("read_noise", self.read_noise, "DN"), ("gain", self.gain, "e⁻/DN")):
            if value is not None and not (np.ndim(value) == 0 and 0 < value < np.inf):
                raise InputError("fit_ramps", f"{name} is not a positive number", f"give one number, in {unit}")
        object.__setattr__(self, "fill", choose("fill", self.fill, HALO))
        object.__setattr__(self, "estimator", choose("estimator", self.estimator, ("likelihood", "weighted")))


@dataclass(frozen=True)
class Masters:
    """One exposure's calibration, under some rows and columns of its frame. Any kind of part may be absent."""

    parts: Parts
    exposure: Exposure
    rows: slice
    columns: slice
    cut_reads: int = 0  # those of the file that the user has left out

    def image(self, kind: str, name: str) -> np.ndarray | None:
        variable = self.parts[kind].load().variables.get(name) if kind in self.parts else None
        return None if variable is None else variable.values[..., self.rows, self.columns]

    def number(self, kind: str, name: str) -> Any:
        return self.parts[kind].attrs.get(name) if kind in self.parts else None

    def bias(self) -> np.ndarray | None:
        bias = self.image("bias", "bias")
        return self.image("response", "pedestal") if bias is None else bias

    def bad_pixels(self) -> np.ndarray | None:
        masks = [mask for kind, name in BAD_PIXEL_MASKS.items() if (mask := self.image(kind, name)) is not None]
        return reduce(np.logical_or, masks).astype(bool, copy=False) if masks else None

    def gain(self, options: RampOptions, default: float = FALLBACK_GAIN) -> float:
        return float(options.gain or self.number("response", "gain") or default)

    def read_noise_weight(self) -> float:
        """A faint pixel's variance in DN²/s², for each DN² in its reads; 0 if their number or timing is unknown."""
        reads, frame_time = self.exposure.reads, self.exposure.frame_time
        return 12 / (reads * (reads**2 - 1) * frame_time**2) if reads > 1 and frame_time > 0 else 0

    def odd_even_variance(self, options: RampOptions) -> float:
        """In DN²/s², of the odd/even difference that the border leaves and that is to be removed from the slope."""
        wanted = options.reference_pixels and "oddeven" not in options.skip
        return float(wanted * (self.number("noise", "oddeven_variance") or 0) * self.read_noise_weight())

    def channel_variance(self, options: RampOptions) -> float:
        """In DN²/s², of whole channels' offsets. `extract` takes them for background, so they are no pixel's noise."""
        wanted = options.reference_pixels and "stripes" not in options.skip and self.exposure.camera == "IFS"
        spectrum = self.number("noise", "stripe_rows")
        return float(spectrum[0] / self.exposure.shape[0] * self.read_noise_weight()) if wanted and spectrum else 0.0

    def has_stripes(self, options: RampOptions) -> bool:
        """Whether the fit is to remove stripes. The spectrograph's are seen better between its traces."""
        wanted = options.reference_pixels and "stripes" not in options.skip and self.exposure.camera == "Imager"
        return bool(wanted and self.number("noise", "stripe_size"))

    def as_task(self, graph: Graph, rows: slice) -> Task:
        """The masters under some of these rows, as a task's argument. Each part enters the graph once."""
        exposure, rows = self.exposure, slice(self.rows.start + rows.start, self.rows.start + rows.stop)
        parts: Any = {kind: graph.data(f"part-{p.identity}-{exposure.shape}", p) for kind, p in self.parts.items()}
        return Task(None, Masters, Task(None, dict, **parts), exposure, rows, self.columns, self.cut_reads)


def checked(
    reads: Any, parts_of: Callable[[Exposure], Parts], options: RampOptions, to_fit: bool = True
) -> tuple[Any, list[Masters]]:
    """The reads (..., read, y, x) or rates (..., y, x) on dask, and the masters of each exposure in row-major order."""
    if not isinstance(reads, xr.DataArray):
        raise InputError("reads", f"is a {type(reads).__name__}", "give what open_reads returns")
    reads = with_edits(reads)
    own = ("read", *IMAGE) if "read" in reads.dims else IMAGE
    leading = [dim for dim in reads.dims if dim not in own]
    if not reads.size:
        raise InputError("reads", f"is empty, with sizes {dict(reads.sizes)}", "check the selection")
    exposures = exposures_of(reads, leading)
    source = exposures[0].source
    unnamed = own == IMAGE and "read_count" not in reads.coords and set(leading) - {"exposure"}  # perhaps the reads
    if unnamed or not set(IMAGE) <= set(reads.dims):
        raise InputError(source, f"has dimensions {reads.dims}", "name its last three read, y and x")
    if to_fit and reads.sizes.get("read") == 1:
        raise InputError(source, "has fewer than two reads, which gives no rate", "give at least two")
    if "read" in reads.indexes and (np.diff(reads.indexes["read"]) != 1).any():
        raise InputError(source, "skips or reorders reads", "set unwanted reads to NaN instead")
    reads = reads if reads.dims == (*leading, *own) else reads.transpose(*leading, *own)
    if reads.chunks is None:
        reads = reads.chunk({**dict.fromkeys(leading, 1), "y": BAND_ROWS}, token=uuid4().hex)
    shape, spans = reads.shape[-2:], {frame: _spans(reads, frame) for frame in {each.shape for each in exposures}}
    night = [_masters(_timed(e, reads), parts_of(e), shape, spans[e.shape], options) for e in exposures]
    return reads, [
        replace(m, cut_reads=max(e.reads - m.exposure.reads, 0)) for m, e in zip(night, exposures, strict=True)
    ]


def _timed(exposure: Exposure, reads: xr.DataArray) -> Exposure:
    """The exposure, with the number of reads that are to be fitted, or that its rates were fitted from."""
    if reads.sizes.get("read", 0) > 1 and not 0 < exposure.frame_time < np.inf:
        raise InputError(exposure.source, "has no time between reads", "give open_reads or the array a frame_time")
    if "read" not in reads.dims and exposure.reads and "missing" not in reads.coords:  # a slope has that coordinate
        raise InputError(exposure.source, "is one read of a ramp, not an image of rates", "give all the reads")
    return replace(exposure, reads=reads.sizes.get("read") or exposure.reads or int(exposure.fitted_reads or 0))


def _spans(reads: xr.DataArray, frame: tuple[int, int]) -> list[slice]:
    """The rows and the columns that the reads take up in the frame; none unless `y` and `x` show one rectangle."""
    spans = []
    for axis, size in zip(IMAGE, frame, strict=True):
        at = reads.coords[axis].values if axis in reads.coords else None
        whole = np.arange(size)
        if reads.sizes[axis] == size and (at is None or at.ndim > 1 or not np.isin(at, whole).all()):
            at = whole  # with no coordinate, or with a user's own
        if at is None or at.dtype.kind not in "iuf" or (np.diff(at) != 1).any() or not np.isin(at, whole).all():
            return []
        spans.append(slice(int(at[0]), int(at[-1]) + 1))
    return spans


def _masters(exposure: Exposure, parts: Parts, shape: Any, spans: list[slice], options: RampOptions) -> Masters:
    source, frame = exposure.source, exposure.shape
    if not parts and not options.reference_pixels:
        return Masters(parts, replace(exposure, shape=shape), slice(0, shape[0]), slice(0, shape[1]))
    if not spans:
        raise InputError(source, "has a y or x that is reordered, or not one rectangle", "slice the slope instead")
    if options.reference_pixels and shape != frame:
        remedy = "slice the slope instead, which fits only the rows that it needs, or use reference_pixels=False"
        raise InputError(source, "is cut out of its frame, and so lacks its border", remedy)
    if options.reference_pixels and (shape[1] % CHANNELS or min(shape[0], shape[1] // 2) <= 2 * BORDER):
        cause = f"has {shape[0]} × {shape[1]} pixels, which is not {CHANNELS} channels with a border"
        raise InputError(source, cause, "use reference_pixels=False")
    return Masters(parts, exposure, spans[0], spans[1])
