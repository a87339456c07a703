"""Blocks of lenslets, each fitted with its halo as one task, and the chunks of the cube that they fill.

The halo is every lenslet that passes the block more than INFLUENCE of its flux, through any chain of traces that share
pixels. In low resolution a χ² block is about 50 rows by 20 columns. The optimal fit is far quicker, so its block is a
whole row of those. In medium resolution a block is traces that lie side by side on the detector, and a chunk is a
column of lenslets.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from ..calibration.parts import CalibrationPart
from ..core.graphs import spans
from ..instrument.geometry import SLICER_COLUMNS
from .passband import stored_passband
from .psflet import Optics, spectral_basis
from .trace_model import TraceModel, trace_model
from .traces import Flexure, Traces, build_traces
from .window import Window

# A halo holds every lenslet that passes more than this share of its flux on to the block, by any chain of traces.
INFLUENCE = 3e-7
BLOCK_VOXELS = 28_000  # more would make a spaxel dearer, and fewer the halos
TALLNESS = 2  # of a block: traces run along y, so a halo is twice as thick above and below as beside it
DEAD_LENSLET = 0.1  # of the median throughput


class Block(NamedTuple):
    traces: Traces  # its own and its halo's
    own: np.ndarray  # True for its own


class Layout(NamedTuple):
    """How one method shares out the lenslets."""

    blocks: list[Block]
    windows: list[Window]  # that they light before any flexure
    chunks: tuple[tuple[int, ...], tuple[int, ...]]  # of the cube, along lens_y and lens_x
    owners: dict[tuple[int, int], list[int]]  # for each chunk, the blocks that have its lenslets


@dataclass(frozen=True)
class Blocks:
    traces: Traces
    layouts: dict[str, Layout]  # by method
    starts: list[tuple[int, np.ndarray]]  # for each χ² block: the optimal block that holds it, and its places there
    stripe_sample: Block  # a few lenslets

    @property
    def nbytes(self) -> int:
        blocks = {id(block): block for layout in self.layouts.values() for block in layout.blocks}
        return self.traces.nbytes + sum(4 * block.traces.tables.edge_x.nbytes for block in blocks.values())


class Setup(NamedTuple):
    """The calibration of one extraction, as handles that are cheap to send. Each process works the rest out once."""

    optics: CalibrationPart
    lens_flat: CalibrationPart | None
    bins: int | None = None
    block: int | None = None
    shift: CalibrationPart | None = None  # of the night's own spots

    @property
    def measured_flexure(self) -> Flexure:
        """What the night's spots showed, along the traces too."""
        return _flexure_of(self.shift)

    @property
    def expected_flexure(self) -> Flexure:
        return _flexure_of(self.shift or self.lens_flat)

    @property
    def expected_error(self) -> float:
        """Of the expected place, along the traces. Spots have next to none."""
        part = self.shift or self.lens_flat
        return float(part.attrs.get("drift_error", 0.0)) if part else 0.0

    @property
    def trace_model(self) -> TraceModel:
        attrs = (self.lens_flat or self.optics).attrs
        passband = (tuple(attrs.get(name, ())) for name in ("passband", "passband_covariance"))
        model: TraceModel = self.optics.derive(_make_trace_model, *passband)
        return model

    @property
    def traces(self) -> Traces:
        return self.blocks.traces

    @property
    def blocks(self) -> Blocks:
        blocks: Blocks = self.optics.derive(_make_blocks, self.bins, self.block, self.trace_model.guard_reach)
        return blocks

    @property
    def throughputs(self) -> CalibrationPart | None:
        """The part that has the lenslet flat: the lamp's, or else the scan's own."""
        return self.lens_flat or (self.optics if "lens_flat_error" in self.optics.attrs else None)

    @property
    def flat_error(self) -> float:
        """The relative error of a lenslet's throughput."""
        return float(self.throughputs.attrs.get("lens_flat_error", 0)) if self.throughputs else 0.0

    def throughput(self, lenslets: np.ndarray) -> np.ndarray:
        """The lenslet flat as (bin, lenslet), in rising wavelength; NaN for a dead lenslet."""
        optics, centres = self.traces.optics, self.traces.bins.centres
        if self.throughputs is None:
            return np.tile(np.where(optics.lit[lenslets], 1, np.nan).astype(np.float32), (len(centres), 1))
        table: np.ndarray = self.throughputs.derive(_tabulate_flat, centres.tobytes(), tuple(optics.band))
        return table.take(optics.spaxels[lenslets], axis=1)


def _tabulate_flat(part: xr.Dataset, centres: bytes, band: tuple[float, float]) -> np.ndarray:
    terms = part.variables["lens_flat"].values.astype(np.float32)
    flat = spectral_basis(np.frombuffer(centres), band, len(terms)).astype(np.float32) @ terms.reshape(len(terms), -1)
    return np.where(flat > DEAD_LENSLET, flat, np.float32(np.nan))


def _make_trace_model(part: xr.Dataset, edges: tuple[float, ...], covariance: tuple[float, ...]) -> TraceModel:
    optics = Optics.from_dataset(part)
    return trace_model(optics, stored_passband(optics, edges, covariance))


def _flexure_of(part: CalibrationPart | None) -> Flexure:
    x, y, turn = (part.attrs.get(name, 0.0) if part else 0.0 for name in ("shift_x", "shift_y", "turn"))
    return Flexure(np.array([x, y]), turn)


def partition(traces: Traces, side: int | None, wide: bool = False) -> list[np.ndarray]:
    """Each block's lenslets: a rectangle on the sky or a `wide` row of those; with the slicer, traces side by side."""
    optics = traces.optics
    row, column = np.unravel_index(optics.spaxels, optics.grid)
    x = traces.tables.x.mean(axis=1)
    if optics.sliced and side:
        label = np.argsort(np.argsort(x)) // side**2
    elif optics.sliced:  # the columns of lenslets that the slits interleave
        label = np.argsort(np.ravel(SLICER_COLUMNS))[column] % len(SLICER_COLUMNS[0])
    else:
        rows, columns = (np.repeat(np.arange(len(sizes)), sizes) for sizes in _chunks(traces, side, wide))
        label = rows[row] * len(columns) + columns[column]
    return [np.flatnonzero(label == number) for number in np.unique(label)]


def with_halo(own: np.ndarray, coupling: sparse.csr_array) -> np.ndarray:
    """These lenslets and their halo, in rising order."""
    cost = coupling.copy()
    cost.data = -np.log(cost.data)
    return np.flatnonzero(np.isfinite(dijkstra(cost, indices=own, limit=-np.log(INFLUENCE), min_only=True)))


def _chunks(traces: Traces, side: int | None, wide: bool) -> tuple[tuple[int, ...], tuple[int, ...]]:
    height, width = traces.optics.grid
    if traces.optics.sliced:
        return (height,), (1,) * width
    if side:
        counts = -(-height // side), -(-width // side)
    else:
        area = BLOCK_VOXELS / len(traces.bins.centres)
        counts = round(height / np.sqrt(area * TALLNESS)), round(width / np.sqrt(area / TALLNESS))
    rows, columns = (
        tuple(map(len, np.array_split(np.arange(n), np.clip(count, 1, n))))
        for n, count in zip((height, width), counts, strict=True)
    )
    return rows, (width,) if wide else columns


def _make_blocks(part: xr.Dataset, bins: int | None, side: int | None, guard_reach: tuple[float, float]) -> Blocks:
    """The optimal fit is so quick that small blocks would spend much of their time on halos and on being tasks."""
    traces = build_traces(part, bins, guard_reach)
    optimal, owner = _layout(traces, side, wide=side is None)
    chi2 = optimal if side or traces.optics.sliced else _layout(traces, side, wide=False)[0]
    starts = []
    for fitted, own in chi2.blocks:
        number = int(owner[fitted.lenslets[own][0]])
        starts.append((number, np.searchsorted(optimal.blocks[number].traces.lenslets, fitted.lenslets)))
    return Blocks(traces, {"optimal": optimal, "chi2": chi2}, starts, _stripe_sample(traces))


def _layout(traces: Traces, side: int | None, wide: bool) -> tuple[Layout, np.ndarray]:
    """With each lenslet's block."""
    blocks, owner = [], np.empty(len(traces.lenslets), int)
    for number, own in enumerate(partition(traces, side, wide)):
        fitted = with_halo(own, traces.links)
        blocks.append(Block(traces.only(fitted), np.isin(fitted, own)))
        owner[own] = number
    chunks, on_grid = _chunks(traces, side, wide), traces.optics.on_grid(owner, -1)
    owners = {
        (i, j): sorted(set(on_grid[rows, columns].ravel().tolist()) - {-1})
        for i, rows in enumerate(spans(chunks[0]))
        for j, columns in enumerate(spans(chunks[1]))
    }
    return Layout(blocks, [block.traces.window() for block in blocks], chunks, owners), owner


def _stripe_sample(traces: Traces) -> Block:
    """Lenslets away from the middle, where a star would be, on the line along which a turn does not move them."""
    x, y = traces.tables.x.mean(axis=1), traces.tables.y.mean(axis=1)
    middle = np.quantile(y, 0.2)
    beside = x - np.median(x) - (y - np.median(y)) * traces.along[0] / traces.along[1]
    nearest = np.argsort(np.hypot(beside, 0 if traces.optics.sliced else (y - middle) / 1.5))
    few = 3 + 150 // len(traces.bins.centres)
    fitted = np.sort(nearest[: 2 * few])
    return Block(traces.only(fitted), np.isin(fitted, nearest[:few]))
