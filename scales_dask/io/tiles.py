"""Lazy arrays over images in files, whose slices become reads of their own."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.task_spec import Task
from xarray.core import indexing

from ..core.graphs import Array, Chunks, Graph, lazy_arrays, normalize_chunks, spans
from ..core.identity import digest
from .fits.images import Image

TILE_BYTES = 4 << 20
_LONG_RAMP_BYTES = 32 << 20  # a tile of a long ramp grows up to this, rather than have fewer than 16 rows
_NARROW = 16  # columns
_NARROW_SPAN = 64 << 20  # bytes of whole rows that a narrow section's task passes over

Axis = range | tuple[int, ...] | int  # an int drops the axis


@dataclass(frozen=True)
class Section:
    """The same pixels of one image or of several: for each axis of an image, which of its indices."""

    images: tuple[Image, ...]
    stacked: bool  # whether the images make a first axis
    image_shape: tuple[int, ...]
    dtype: np.dtype
    axes: tuple[Axis, ...]

    @classmethod
    def whole(cls, images: Image | list[Image], shape: tuple[int, ...], dtype: Any) -> "Section":
        listed = tuple(images) if isinstance(images, list) else (images,)
        return cls(listed, isinstance(images, list), shape, np.dtype(dtype), tuple(map(range, shape)))

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.images),) * self.stacked + tuple(len(axis) for axis in self.axes if not isinstance(axis, int))

    def __getitem__(self, index: tuple[Any, ...]) -> "Section":
        """A part, given a slice, an int or an array of ints for each axis that the section keeps."""
        picks = iter(index)
        images: Any = _pick(self.images, next(picks)) if self.stacked else self.images[0]
        axes = tuple(axis if isinstance(axis, int) else _pick(axis, next(picks)) for axis in self.axes)
        stacked = isinstance(images, tuple)
        return replace(self, images=images if stacked else (images,), stacked=stacked, axes=axes)

    def read(self) -> np.ndarray:
        *leading, rows, columns = ((axis,) if isinstance(axis, int) else axis for axis in self.axes)
        planes = [0]
        for axis, length in zip(leading, self.image_shape, strict=False):
            planes = [plane * length + index for plane in planes for index in axis]
        is_run = isinstance(columns, range) and columns.step == 1
        out = np.empty((len(self.images), len(planes), len(rows), len(columns)), self.dtype)
        for image, target in zip(self.images, out, strict=True) if out.size else ():
            across, done = slice(columns[0], columns[-1] + 1) if is_run else np.array(columns), 0
            for run in _runs(rows):
                image.read(planes, slice(run.start, run.stop), across, target[:, done : done + len(run)])
                done += len(run)
        return out.reshape(self.shape)


def _pick(items: Any, index: Any) -> Any:
    return tuple(items[i] for i in index) if isinstance(index, np.ndarray) else items[index]


def _runs(rows: range | tuple[int, ...]) -> list[range]:
    """The rows as stretches of consecutive ones."""
    if isinstance(rows, range) and rows.step == 1:
        return [rows]
    groups = ([row for _, row in group] for _, group in itertools.groupby(enumerate(rows), lambda p: p[1] - p[0]))
    return [range(group[0], group[-1] + 1) for group in groups]


class _BackendArray(xr.backends.BackendArray):
    def __init__(self, section: Section) -> None:
        self.section, self.shape, self.dtype = section, section.shape, section.dtype

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, lambda index: self.section[index].read())


def lazily_indexed(section: Section) -> Any:
    """The section as the data of an xarray backend's variable, which needs no dask."""
    return indexing.LazilyIndexedArray(_BackendArray(section))


def _add_tiles(section: Section, chunks: Chunks, graph: Graph) -> None:
    for index, span in zip(np.ndindex(*map(len, chunks)), itertools.product(*map(spans, chunks)), strict=True):
        graph.output("read", index, Task(None, Section.read, section[(*graph.index, *span)]), ...)


class TiledArray(Array):
    """Each chunk is one task with no dependency, and a slice of the array is a new set of such tasks.

    dask pushes a slice into a read only when nothing else uses the chunk. The border pass and the ramp fit use
    the same chunks, so the whole ramp would wait in memory between them.
    """

    __slots__ = ("section", "section_name")
    section: Section
    section_name: str

    @classmethod
    def over(cls, section: Section, chunks: Chunks) -> "TiledArray":
        """The section in these chunks, of which those along the axis of images must be 1."""
        own, leading = chunks[section.stacked :], section.shape[: section.stacked]
        build, token = partial(_add_tiles, section, own), digest(repr((section, own)))
        array: Any = lazy_arrays(build, {"read": (own, section.dtype)}, token, (), leading, cls)["read"]
        array.section, array.section_name = section, array.name
        return array

    def copy(self) -> Array:
        return self.over(self.section, self.chunks) if self._unchanged else super().copy()

    @property
    def _unchanged(self) -> bool:
        """False once something has been assigned to the array."""
        return self.name == getattr(self, "section_name", None)

    def reading_task(self, index: tuple[Any, ...]) -> Task | None:
        """A task that reads these pixels from the file; see `Graph.region`."""
        return Task(None, Section.read, self.section[index]) if self._unchanged else None

    def __getitem__(self, index: Any) -> Array:
        parts = list(index) if isinstance(index, tuple) else [index]
        at = next((at for at, part in enumerate(parts) if part is ...), len(parts))
        parts[at : at + 1] = [slice(None)] * (self.ndim - len(parts) + (at < len(parts)))
        lists = sum(isinstance(part, list | np.ndarray) for part in parts)
        plain = all(isinstance(part, slice | int | np.integer | list | np.ndarray) for part in parts)
        if not (self._unchanged and plain and lists <= 1 and len(parts) == self.ndim):
            return super().__getitem__(index)
        picks: list[Any] = [
            p if isinstance(p, slice) else np.arange(n)[p] for p, n in zip(parts, self.shape, strict=True)
        ]
        picks = [int(pick) if isinstance(pick, np.integer) else pick for pick in picks]
        if any(np.ndim(pick) > 1 for pick in picks) or (lists and any(isinstance(pick, int) for pick in picks)):
            return super().__getitem__(index)
        chunks = [_chunks_after(c, p) for c, p in zip(self.chunks, picks, strict=True) if not isinstance(p, int)]
        if not chunks or not all(chunks):
            return super().__getitem__(index)
        section = self.section[tuple(picks)]
        if section == self.section:
            return self
        (rows, columns), width = section.axes[-2:], section.image_shape[-1]
        if not isinstance(rows, int) and not isinstance(columns, int) and len(columns) <= _NARROW < width:
            planes = math.prod(max(lengths) for lengths in chunks[:-2])
            tall = _power_of_two(_NARROW_SPAN / (planes * width * section.dtype.itemsize))
            chunks[-2:] = normalize_chunks((tall, -1), (len(rows), len(columns)))
        return self.over(section, tuple(chunks))


def _chunks_after(chunks: tuple[int, ...], pick: slice | np.ndarray) -> tuple[int, ...]:
    """The lengths of the stretches of an index that fall in one chunk."""
    owner = np.repeat(np.arange(len(chunks)), chunks)[pick]
    return tuple(np.diff(np.flatnonzero(np.diff(owner, prepend=-1, append=-1))).tolist())


def _power_of_two(rows: float) -> int:
    return 2 ** max(0, round(math.log2(rows)))


def default_rows(row_bytes: int) -> int:
    """The height of a tile, given the bytes that all reads of one row take."""
    return _power_of_two(max(TILE_BYTES / row_bytes, min(16, _LONG_RAMP_BYTES / row_bytes)))


def tile_chunks(sizes: Mapping[str, int], dtype: Any, chunks: Any = None) -> Chunks:
    """The chunks for these dimensions. By default one is all reads of some rows of one ramp.

    `chunks` is as in xarray: a mapping that overrides the default for some dimensions, or anything that dask takes.
    """
    if chunks is None or isinstance(chunks, Mapping):
        if unknown := set(chunks or ()) - set(sizes):
            raise ValueError(f"chunks names {sorted(unknown)}, but the dimensions are {list(sizes)}")
        row = sizes.get("read", 1) * sizes["x"] * np.dtype(dtype).itemsize
        wanted = {"exposure": 1, "ramp": 1, "y": default_rows(row), **(chunks or {})}
        chunks = tuple(wanted.get(dim, -1) for dim in sizes)
    elif isinstance(chunks, int | str):  # a ramp fit needs all reads in one chunk
        chunks = tuple({"exposure": 1, "ramp": 1, "read": -1}.get(dim, chunks) for dim in sizes)
    chunks = normalize_chunks(chunks, tuple(sizes.values()), dtype=dtype)
    if "exposure" in sizes and max(chunks[0]) > 1:
        raise ValueError("chunks joins exposures, but a chunk lies in one file; use .chunk(exposure=...) afterwards")
    return chunks
