"""A long sequence as a short stack: each exposure moved onto one grid, and runs of them averaged.

The speckles are judged from the stack, which fits in memory however many exposures there are.
"""

from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import is_dask_collection, tokenize

from ..core import flags, robust
from ..core.graphs import Graph, lazy_arrays, name_of
from ..sequence.frames import Frames
from .geometry import shifted

MOST_FRAMES = 64
_MOST_VOXELS, _FEWEST_FRAMES = 50_000_000, 12  # in a stack; large images give fewer frames, but no fewer than this
_SPIKE = 6.0  # σ above its neighbours, and
_SHARPEST = 2.0  # times their light, by which a voxel stands out only if no optics made it
_KNOWN = 0.8  # the share of an interpolation's weight that must fall on usable voxels


@dataclass(frozen=True)
class Grid:
    """Where the frames of a stack lie."""

    shape: tuple[int, int]
    star: Any  # its place, x + iy; perhaps a lazy array with no dimensions
    step: int = 1  # pixels of an exposure along each side of one of the grid's


def planes_of(frames: Frames, name: str) -> da.Array:
    """A variable as (exposure, plane, y, x), with a chunk for each exposure."""
    array = da.asarray(frames.arrays[name])
    return (array if array.ndim == 4 else array[:, None]).rechunk((1, -1, -1, -1))


def star_places(table: xr.Dataset) -> Any:
    """(exposure, plane): the star's place, x + iy, as lazy as `align`'s table. It is NaN in exposures left out."""
    places = (table.variables["star_x"] + 1j * table.variables["star_y"]).where(table.variables["left_out"] == "")
    return places.transpose("exposure", ...).data.reshape(table.sizes["exposure"], -1)


def runs(count: int, voxels: int) -> tuple[int, ...]:
    """How many exposures, each of so many voxels, go into each frame of a stack."""
    frames = min(count, MOST_FRAMES, max(_MOST_VOXELS // voxels, _FEWEST_FRAMES))
    return tuple(len(run) for run in np.array_split(np.arange(count), frames))


def stacked(frames: Frames, table: xr.Dataset, grid: Grid, scale: Any = 1.0) -> da.Array:
    """(frame, plane, y, x), lazily and in one chunk, with NaN where nothing is known.

    Each exposure is divided by its transparency, and multiplied by `scale` (exposure, plane).
    """
    count, planes = len(frames), frames.shape[0]
    # Each task carries its own row of a table that is in memory. As tasks of their own, a cluster might leave those
    # rows for last, and hold every exposure until then.
    factor = scale / table["transparency"].data[:, None]
    inputs = [*(frames.arrays[name] for name in (frames.value, "variance", "dq")), star_places(table), factor]
    star = grid.star if is_dask_collection(grid.star) else np.asarray(grid.star)
    token = tokenize([name_of(each) for each in (*inputs, star)], grid.shape, grid.step)

    def build(graph: Graph) -> None:
        own = [graph.region(each, *[slice(None)] * (each.ndim - 1)) for each in inputs]
        task = graph.add(f"move-{token}", (), _moved, *own, graph.region(star, at=()), grid.shape, grid.step)
        graph.output("moved", (0, 0, 0), task, ...)

    chunks = tuple((size,) for size in (planes, *grid.shape))
    moved = lazy_arrays(build, {"moved": (chunks, np.float32)}, token, [*inputs, star], (count,))["moved"]
    by_run = moved.rechunk({0: runs(count, planes * grid.shape[0] * grid.shape[1])})
    return by_run.map_blocks(_mean, chunks=(1, planes, *grid.shape), meta=moved._meta).rechunk(-1)


def _mean(run: np.ndarray) -> np.ndarray:
    return run if len(run) == 1 else robust.masked_mean(run, np.isfinite(run), 0)[None].astype(np.float32)


def _moved(
    values: np.ndarray,
    variance: np.ndarray,
    dq: np.ndarray,
    stars: np.ndarray,
    factor: np.ndarray,
    star: np.ndarray,
    shape: tuple[int, int],
    step: int,
) -> np.ndarray:
    """One exposure on the grid, as (plane, y, x)."""
    planes = mended(*(each.reshape(-1, *each.shape[-2:]) for each in (values, variance, dq)))
    planes = planes * factor.astype(np.float32)[:, None, None]
    corner = stars - (star * step + (step - 1) / 2 * (1 + 1j))
    fine = moved(planes, corner, (shape[0] * step, shape[1] * step))
    return fine.reshape(-1, shape[0], step, shape[1], step).sum(axis=(2, 4)) if step > 1 else fine


def moved(planes: np.ndarray, corner: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """As `shifted`, for planes that hold NaN. A plane whose corner is NaN gives only NaN."""
    known = np.isfinite(planes) & np.isfinite(corner)[:, None, None]
    both = np.stack([np.where(known, planes, np.float32(0)), known])
    values, weight = shifted(both, np.nan_to_num(corner), shape)
    return values / np.where(weight > _KNOWN, weight, np.float32(np.nan))


def mended(values: np.ndarray, variance: np.ndarray, dq: np.ndarray) -> np.ndarray:
    """Planes whose unusable voxels and cosmic rays take the mean of their neighbours, or NaN if those are lost."""
    usable = (dq & (flags.DO_NOT_USE | flags.REFERENCE) == 0) & np.isfinite(values) & np.isfinite(variance)
    planes = np.where(usable, values, np.nan).astype(np.float32, copy=False)
    count, total = _neighbours(usable.astype(np.float32)), _neighbours(np.where(usable, planes, np.float32(0)))
    around = total / np.where(count >= 2, count, np.float32(np.nan))
    level = robust.median(planes[:, ::3, ::3].reshape(len(planes), -1), axis=1)[:, None, None]
    excess = (planes - around) ** 2
    spike = (excess > _SPIKE**2 * variance) & (excess > (_SHARPEST * (around - level)) ** 2) & (count == 4)
    return np.where(usable & ~spike, planes, around)


def _neighbours(planes: np.ndarray) -> np.ndarray:
    """The sum of the four beside each voxel."""
    padded = np.pad(planes, ((0, 0), (1, 1), (1, 1)))
    return padded[:, :-2, 1:-1] + padded[:, 2:, 1:-1] + padded[:, 1:-1, :-2] + padded[:, 1:-1, 2:]
