"""What a fit is given: the options, the reads, and each exposure's masters. They are checked without reading any."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Literal
from uuid import uuid4

import numpy as np
import xarray as xr
from dask.task_spec import Task

from ..calibration.parts import BAD_PIXEL_MASKS, Parts
from ..core.corrections import CALIBRATION_CORRECTIONS, DETECTOR_CORRECTIONS, READ_CORRECTIONS, checked_skip
from ..core.errors import InputError, choose
from ..core.graphs import Graph
from ..core.thresholds import DEFAULTS, Thresholds
from ..core.variables import CORRECTED_WITH, IMAGE
from ..instrument.exposure import Exposure
from ..instrument.geometry import BORDER, CHANNELS
from ..instrument.labels import with_exposures
from . import slow_noise
from .bad_pixels import HALO
from .layout import Layout, layout_of

BAND_ROWS = 128
FALLBACK_GAIN = 1.0  # e⁻/DN; no H2RG is set much lower, so photon noise is not understated
_READ_THRESHOLDS = ("saturation", "reference", "lost_read", "pickup", "snowball")  # those that `correct_reads` uses up


@dataclass(frozen=True)
class RampOptions:
    """The options of `fit_ramps`, and of the measuring of the detector's calibration."""

    read_noise: float | None = None
    gain: float | None = None
    reference_pixels: bool = True
    fill: Literal["median", "gaussian"] | None = "median"
    estimator: Literal["likelihood", "weighted"] = "likelihood"
    skip: tuple[str, ...] = ()
    thresholds: Thresholds = DEFAULTS
    layout: Layout | None = None  # in place of the header's, for a window that has been padded to be measured

    def __post_init__(self) -> None:
        heeded = (*DETECTOR_CORRECTIONS, "stripes", *CALIBRATION_CORRECTIONS)
        object.__setattr__(self, "skip", tuple(name for name in checked_skip("skip", self.skip) if name in heeded))
        for name, value, unit in (("read_noise", self.read_noise, "DN"), ("gain", self.gain, "e⁻/DN")):
            if value is not None and not (np.ndim(value) == 0 and 0 < value < np.inf):
                raise InputError("fit_ramps", f"{name} is not a positive number", f"give one number, in {unit}")
        object.__setattr__(self, "fill", choose("fill", self.fill, HALO))
        object.__setattr__(self, "estimator", choose("estimator", self.estimator, ("likelihood", "weighted")))

    @property
    def finds_snowballs(self) -> bool:
        return self.estimator == "likelihood" and not {"snowballs", "jumps"} & set(self.skip)

    def without(self, *corrections: str) -> "RampOptions":
        return replace(self, skip=(*self.skip, *corrections))

    def as_text(self) -> str:
        """What `correct_reads` was given."""
        given = {"read_noise": self.read_noise and float(self.read_noise), "reference_pixels": self.reference_pixels}
        return json.dumps(given | {"skip": self.skip, "thresholds": self.thresholds.changed("slope")})

    def after(self, reads: Any) -> "RampOptions":
        """The options for these reads. If they come from `correct_reads`, they bring its options along."""
        if CORRECTED_WITH not in getattr(reads, "coords", ()):
            return self
        if len(texts := set(reads[CORRECTED_WITH].values.flat)) > 1:
            raise InputError("reads", "were corrected with different options", "fit each kind by itself")
        before, own = json.loads(texts.pop()), self.thresholds.changed("slope")
        late = [name for name in self.skip if name in READ_CORRECTIONS and name not in before["skip"]]
        late += [name for name in _READ_THRESHOLDS if name in own and own[name] != before["thresholds"].get(name)]
        late += ["read_noise"] * (self.read_noise not in (None, before["read_noise"]))
        if late:
            raise InputError(
                "reads", f"are corrected already, so {late[0]!r} comes too late", "give it to correct_reads"
            )
        return replace(
            self,
            read_noise=before["read_noise"],
            reference_pixels=self.reference_pixels and before["reference_pixels"],
            skip=(*self.skip, *before["skip"]),
            thresholds=Thresholds(**before["thresholds"] | own),
        )


@dataclass(frozen=True)
class Masters:
    """One exposure's calibration, under some rows and columns of its frame. Any kind of part may be absent."""

    parts: Parts
    exposure: Exposure
    rows: slice
    columns: slice
    layout: Layout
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
        """In DN²/s², of the odd/even difference that the reference pixels leave, to be removed from the slope."""
        wanted = self.layout.is_full and "oddeven" not in options.skip
        return float(wanted * (self.number("noise", "oddeven_variance") or 0) * self.read_noise_weight())

    def channel_variance(self, options: RampOptions) -> float:
        """In DN²/s², of whole channels' offsets. `extract` takes them for background, so they are no pixel's noise."""
        wanted = self.layout.is_full and "stripes" not in options.skip and self.exposure.camera == "IFS"
        spectrum = self.number("noise", "stripe_rows")
        return float(spectrum[0] / self.exposure.shape[0] * self.read_noise_weight()) if wanted and spectrum else 0.0

    def has_stripes(self, options: RampOptions) -> bool:
        """Whether the fit is to remove stripes. The spectrograph's are seen better between its traces."""
        wanted = self.layout.is_full and "stripes" not in options.skip and self.exposure.camera == "Imager"
        return bool(wanted and self.number("noise", "stripe_size"))

    def drift_variance(self, options: RampOptions) -> np.ndarray:
        """In DN² for each column: the offsets that a full frame's reference pixels remove, and this frame's do not.

        The noise map was measured without them.
        """
        variance = np.zeros(self.layout.shape[1], np.float32)
        if not options.reference_pixels or (self.layout.is_full and "reference" not in options.skip):
            return variance[:0]
        bottom, top, left, right = np.equal(self.layout.margins, BORDER) & ("reference" not in options.skip)
        if not (bottom or top):
            channels = self.layout.channels
            has_side = (left & (channels == channels[0])) | (right & (channels == channels[-1]))
            variance[~has_side] += (self.number("noise", "channel_drift") or 0) ** 2
        if not (left or right):
            variance += (self.number("noise", "flicker") or 0) ** 2
        return variance

    def slow_variance(self, options: RampOptions) -> float:
        """In DN²/s², what a slope's variance lacks if the read noise is not white in time."""
        growth, reads = self.number("noise", "slow_noise"), self.exposure.reads
        if options.read_noise or not growth or not self.read_noise_weight():
            return 0.0
        white = self.number("noise", "read_noise") ** 2 * self.read_noise_weight()
        return float(slow_noise.slope_variance(growth, reads) / self.exposure.frame_time**2 - white)

    def as_task(self, graph: Graph, rows: slice) -> Task:
        """The masters under some of these rows, as a task's argument. Each part enters the graph once."""
        exposure, rows = self.exposure, slice(self.rows.start + rows.start, self.rows.start + rows.stop)
        parts: Any = {kind: graph.data(f"part-{part.key}", part) for kind, part in self.parts.items()}
        return Task(None, Masters, Task(None, dict, **parts), exposure, rows, self.columns, self.layout, self.cut_reads)


def checked(
    reads: Any, parts_of: Callable[[Exposure], Parts], options: RampOptions, to_fit: bool = True
) -> tuple[Any, list[Masters]]:
    """The reads (..., read, y, x) or rates (..., y, x) on dask, and the masters of each exposure in row-major order."""
    if not isinstance(reads, xr.DataArray):
        raise InputError("reads", f"is a {type(reads).__name__}", "give what open_reads returns")
    own = ("read", *IMAGE) if "read" in reads.dims else IMAGE
    leading = [dim for dim in reads.dims if dim not in own]
    if not reads.size:
        raise InputError("reads", f"is empty, with sizes {dict(reads.sizes)}", "check the selection")
    reads, exposures = with_exposures(reads, leading)
    source = exposures[0].source
    unnamed = own == IMAGE and "read_count" not in reads.coords and set(leading) - {"exposure"}  # perhaps the reads
    if unnamed or not set(IMAGE) <= set(reads.dims):
        raise InputError(source, f"has dimensions {reads.dims}", "name its last three read, y and x")
    if to_fit and reads.sizes.get("read") == 1:
        raise InputError(source, "has fewer than two reads, which gives no rate", "give at least two")
    if CORRECTED_WITH in reads.coords and (lacking := {"dq", "variance"} - set(reads.coords)):
        remedy = "put them back, with .assign_coords(dq=corrected.dq, variance=corrected.variance)"
        raise InputError(source, f"its corrected reads have lost their {' and '.join(sorted(lacking))}", remedy)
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
        rows, columns = (slice(0, size) for size in shape)
        return Masters(parts, replace(exposure, shape=shape), rows, columns, Layout.full(shape, False))
    if not spans:
        raise InputError(source, "has a y or x that is reordered, or not one rectangle", "slice the slope instead")
    if options.reference_pixels and shape != frame:
        remedy = "slice the slope instead, which fits only the rows that it needs, or use reference_pixels=False"
        raise InputError(source, "is cut out of its frame, and so lacks its reference pixels", remedy)
    layout = (options.layout or layout_of(exposure, parts)) if options.reference_pixels else Layout.full(shape, False)
    if any(layout.margins) and min(shape) < 2 * BORDER and not layout.is_full:
        raise InputError(source, f"is a window of only {shape[0]} × {shape[1]} pixels", "use reference_pixels=False")
    if layout.is_full and (shape[1] % CHANNELS or min(shape[0], shape[1] // 2) <= 2 * BORDER):
        cause = f"has {shape[0]} × {shape[1]} pixels, which is not {CHANNELS} channels with reference pixels"
        raise InputError(source, cause, "use reference_pixels=False")
    return Masters(parts, exposure, spans[0], spans[1], layout)
