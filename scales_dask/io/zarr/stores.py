"""Zarr groups with a format version, which are whole or absent. stores/README.md describes the layouts.

A group's own `zarr.json` is written last and removed first. No reader opens a group without it, so it is the
mark of completion, on a disk and in an object store alike.
"""

import json
import os
from collections.abc import Container, Iterable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Literal

import numcodecs
import numpy as np
import xarray as xr

from ... import __version__
from ...core.errors import InputError
from ...core.variables import TextList
from .. import files

if TYPE_CHECKING:  # zarr is slow to import, and `reduce` can do without
    import zarr

Layout = Literal["raw", "calibration", "products", "lean"]
FORMAT_VERSIONS: dict[Layout, int] = {"raw": 1, "calibration": 1, "products": 2, "lean": 1}
MARK = "zarr.json"
DAMAGED = ".damaged"  # a file that `status --verify` leaves in a group, which then is not whole
_OURS = "scales_dask"  # the attribute that holds the layout, its version, and the size and checksum of each file

CHUNK_KEYS: Any = {"name": "default", "separator": "."}  # no folder for each axis
_MEMBERS = b', "consolidated_metadata": '  # where `write_attrs` begins a document's last entry
_PACK_ABOVE = 4096  # bytes
_WORDS = {"name": "bytes", "configuration": {"endian": "little"}}
_TEXT = {"name": "vlen-utf8", "configuration": {}}
_ZSTD = {"name": "zstd", "configuration": {"level": 1, "checksum": False}}


class Damaged(Exception):
    """A file is missing, or not as it was written."""


def write_dataset(path: files.PathLike, dataset: xr.Dataset, layout: Layout) -> dict[str, int]:
    """Write a group at a new path, and return the size of each of its files. Lazy variables are computed."""
    dataset = dataset.compute() if dataset.chunks else dataset
    return write_variables(path, dataset.variables, dataset.data_vars, dataset.attrs, layout)


def write_variables(
    path: files.PathLike, variables: Mapping[Any, xr.Variable], data: Container[Any], group: Any, layout: Layout
) -> dict[str, int]:
    """As `write_dataset`, given the attrs of the group. Variables that are not among the `data` are coordinates.

    Each variable is one chunk. Flags are compressed; floats are noise, which would cost much and gain little.
    The chunks are written here because `to_zarr` spends longer on each array, holding the GIL, than its pixels take.
    """
    coordinates = {name: set(c.dims) for name, c in variables.items() if name not in data and name not in c.dims}
    arrays = {}
    contents: dict[str, files.Buffer] = {}
    for name, variable in variables.items():
        values, attrs = variable.values, dict(variable.attrs)
        in_document = layout == "products" and not values.ndim  # as its fill value, which saves a file
        if values.dtype.kind not in "biuf" and not in_document:
            raise TypeError(f"{name} is of type {values.dtype}; a store holds numbers, and text only in attrs")
        if name in data and (own := [c for c, dims in coordinates.items() if dims <= set(variable.dims)]):
            attrs["coordinates"] = " ".join(own)
        packed = values.dtype.kind in "biu" and values.nbytes > _PACK_ABOVE
        arrays[name] = {**_array_document(values, variable.dims, packed), "attributes": attrs}
        if not in_document:
            chunk = np.ascontiguousarray(values, values.dtype.newbyteorder("<")).reshape(-1).view(np.uint8).data
            contents[_chunk_of(name, values.ndim)] = numcodecs.Zstd(1).encode(chunk) if packed else chunk
        elif values == values:
            arrays[name]["fill_value"] = values.item()
        contents[f"{name}/{MARK}"] = to_json(arrays[name])
    sizes = files.write_all(path, contents)
    durable = layout != "products"  # an exposure's groups are synced together, for its record
    return {**sizes, MARK: write_attrs(path, layout, group, sizes, arrays, durable=durable)}


def _array_document(values: np.ndarray, dims: Iterable[Any], packed: bool) -> dict[str, Any]:
    """An array of one chunk, as zarr would describe it."""
    kind = values.dtype.kind
    codecs = [_TEXT if kind == "O" else _WORDS if values.itemsize > 1 else {"name": "bytes"}, *[_ZSTD] * packed]
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": values.shape,
        "dimension_names": list(dims),
        "data_type": "string" if kind == "O" else values.dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [max(n, 1) for n in values.shape]}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": {"f": "NaN", "b": False, "O": ""}.get(kind, 0),
        "codecs": codecs,
        "storage_transformers": [],
    }


def _chunk_of(name: str, ndim: int) -> str:
    return f"{name}/c{'.0' * ndim}"


def _read_chunk(path: str) -> np.ndarray:
    """The bytes in memory of numpy's, which the system maps in large pages."""
    if files.is_local(path):
        return np.fromfile(files.resolve(path), np.uint8)
    return np.frombuffer(files.read_bytes(path), np.uint8).copy()


def _decoded(chunk: np.ndarray, document: Mapping[str, Any]) -> np.ndarray:
    """The values of an array of `write_variables`."""
    if document["codecs"][-1]["name"] == _ZSTD["name"]:
        chunk = np.frombuffer(numcodecs.Zstd().decode(chunk), np.uint8).copy()
    dtype = np.dtype(document["data_type"])
    return chunk.view(dtype.newbyteorder("<")).astype(dtype, copy=False).reshape(document["shape"])


def write_attrs(
    path: files.PathLike,
    layout: Layout,
    attrs: Mapping[Any, Any],
    sizes: Mapping[str, int] | None = None,
    members: Mapping[Any, Any] | None = None,
    durable: bool = True,
) -> int:
    """Write a group's own document, which marks it as whole, and return its size.

    `sizes` are those of the files that must be below it. `members` are the documents of all below it, by relative
    path, without a copy of which xarray warns. A group that gains members later has no copy, which would go stale.
    If it is `durable`, those files are on the disk before the mark is.
    """
    ours = format_mark(layout, files=sizes or {}, checksums=checksums_of(sizes or {}))
    document: dict[str, Any] = {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": {key: list(v) if isinstance(v, TextList) else v for key, v in attrs.items()} | ours,
    }
    if members is not None:
        document["consolidated_metadata"] = {"kind": "inline", "must_understand": False, "metadata": members}
    if durable and sizes:
        files.sync(path, sizes)
    written = files.write_whole(files.join(path, MARK), to_json(document), durable=durable)
    if durable:
        files.sync(files.parent(path))
    return written


def format_mark(layout: Layout, **more: Any) -> dict[str, Any]:
    """The attribute that tells a layout and its version."""
    return {_OURS: {"layout": layout, "format_version": FORMAT_VERSIONS[layout], "version": __version__, **more}}


def without_mark(path: files.PathLike, attrs: Mapping[str, Any], layout: Layout) -> dict[str, Any]:
    """The attributes but for their `format_mark`. Another layout or a newer version is refused."""
    ours = attrs[_OURS]
    if ours["layout"] != layout:
        raise InputError(path, f"is a {ours['layout']} store, not a {layout} store", "check the path")
    if ours["format_version"] > FORMAT_VERSIONS[layout]:
        cause = (
            f"has {layout} format {ours['format_version']}, from scales-dask {ours['version']}, "
            f"and this release reads up to {FORMAT_VERSIONS[layout]}"
        )
        raise InputError(path, cause, "upgrade scales-dask")
    return {key: value for key, value in attrs.items() if key != _OURS}


def checksums_of(sizes: Mapping[str, int]) -> dict[str, int]:
    return {name: size.checksum for name, size in sizes.items() if isinstance(size, files.Written)}


def read_checksums(path: files.PathLike, layout: Layout) -> tuple[dict[str, Any], dict[str, int]]:
    """A group's attributes and the checksums of its files, whatever has become of those; empty if it is absent."""
    if (document := read_document(path, members=False)) is None:
        return {}, {}
    return without_mark(path, document["attributes"], layout), document["attributes"][_OURS].get("checksums", {})


def read_checked(path: files.PathLike, arrays: Iterable[str], checksums: Mapping[str, int]) -> dict[str, np.ndarray]:
    """Arrays of `write_variables` below a path, from the very bytes that matched their checksums. Raises Damaged."""

    def checked(name: str) -> np.ndarray:
        with suppress(OSError):
            content = _read_chunk(files.join(path, name))
            if files.Written.of([content.data]).checksum == checksums.get(name):
                return content
        raise Damaged(files.join(path, name))

    def values(name: str) -> np.ndarray:
        document = json.loads(checked(f"{name}/{MARK}").tobytes())
        return _decoded(checked(_chunk_of(name, len(document["shape"]))), document)

    return {name: values(name) for name in arrays}


def damaged_files(path: files.PathLike) -> list[str]:
    """A group's files that are missing or not as they were written. The first release kept only their sizes."""
    if (document := read_document(path)) is None:
        return [files.join(path, MARK)]
    ours = document["attributes"][_OURS]
    with files.reading(path):
        sizes = files.sizes(path)
    names = {name for name, size in ours["files"].items() if sizes.get(name) != size}
    names |= {name for name, crc in ours.get("checksums", {}).items() if not files.matches(files.join(path, name), crc)}
    return [files.join(path, name) for name in sorted(names)]


def members_of(path: files.PathLike, groups: Iterable[str]) -> dict[str, Any]:
    """The documents of these groups below a path, and of their arrays, for `write_attrs`."""
    members = {}
    for group in groups:
        document = json.loads(files.read_bytes(files.join(path, group, MARK)))
        listing = document["consolidated_metadata"]
        members[group] = {**document, "consolidated_metadata": {**listing, "metadata": {}}}
        members |= {f"{group}/{name}": array for name, array in listing["metadata"].items()}
    return members


def to_json(document: Mapping[str, Any]) -> bytes:
    def plain(value: Any) -> Any:
        return os.fspath(value) if isinstance(value, os.PathLike) else value.tolist()

    return json.dumps(document, default=plain).encode()


def read_document(path: files.PathLike, members: bool = True) -> dict[str, Any] | None:
    """The `zarr.json` of one of our groups, or None if there is no such group. Its `members` are most of it."""
    with files.reading(path):
        try:
            text = files.read_bytes(files.join(path, MARK))
            own, listed, _ = (text, b"", b"") if members else text.partition(_MEMBERS)
            document = json.loads(own + b"}" if listed and text.endswith(b"}}}") else text)
            document["attributes"][_OURS]["layout"]
        except (FileNotFoundError, NotADirectoryError, json.JSONDecodeError, UnicodeError, KeyError, TypeError):
            return None
    return dict(document)


def layout_of(path: files.PathLike) -> str | None:
    """The layout of the group at this path, or None if it is not one of ours."""
    document = read_document(path, members=False)
    return document and document["attributes"][_OURS]["layout"]  # type: ignore[return-value]


def read_attrs(path: files.PathLike, layout: Layout, *, check_files: bool = True) -> dict[str, Any] | None:
    """A group's attributes, or None if it is absent or not whole. Another layout or a newer version is refused.

    zarr reads a missing chunk as fill values, with no error, so each file's size is checked too.
    """
    if (document := read_document(path, members=False)) is None:
        return None
    attrs, ours = without_mark(path, document["attributes"], layout), document["attributes"][_OURS]
    if check_files and ours["files"]:
        with files.reading(path):
            sizes = files.sizes(path, [DAMAGED, *ours["files"]])
            if DAMAGED in sizes or not ours["files"].items() <= sizes.items():
                return None
    return attrs


def open_dataset(path: files.PathLike, layout: Layout) -> xr.Dataset:
    """A whole group. Its variables are read when they are first used, without dask."""
    attrs = _whole_attrs(path, layout)
    with files.reading(path):
        dataset = xr.open_zarr(zarr_store(path), chunks=None, decode_timedelta=False, zarr_format=3)
    dataset.attrs = attrs
    return dataset.drop_encoding()


def load_dataset(path: files.PathLike, layout: Layout) -> xr.Dataset:
    """A whole group of `write_dataset`, in memory. zarr would hold each array twice, and copy it."""
    attrs, variables, coordinates = _whole_attrs(path, layout), {}, set()
    with files.reading(path):
        document = json.loads(files.read_bytes(files.join(path, MARK)))
        for name, array in document["consolidated_metadata"]["metadata"].items():
            coordinates.update(array["attributes"].pop("coordinates", "").split())
            values = _decoded(_read_chunk(files.join(path, _chunk_of(name, len(array["shape"])))), array)
            variables[name] = xr.Variable(array["dimension_names"], values, array["attributes"])
    return xr.Dataset(variables, attrs=attrs).set_coords(coordinates)


def _whole_attrs(path: files.PathLike, layout: Layout) -> dict[str, Any]:
    if (attrs := read_attrs(path, layout)) is None:
        raise InputError(path, f"is not a whole {layout} store", "check the path, or make the store again")
    return attrs


def zarr_store(path: files.PathLike, *, read_only: bool = True) -> Any:
    """The path as zarr takes it. Given as text, a local path with `::` in it would be taken for a URL."""
    import zarr
    from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper

    if files.is_local(path):
        return zarr.storage.LocalStore(files.resolve(path), read_only=read_only)
    fs, key = files.filesystem(path)
    if not type(fs).async_impl:  # a cache passes for the store behind it, which misleads zarr
        return zarr.storage.FsspecStore(AsyncFileSystemWrapper(fs, asynchronous=True), read_only, key)
    return zarr.storage.FsspecStore.from_mapper(fs.get_mapper(key), read_only=read_only)


def open_array(path: files.PathLike, document: str) -> "zarr.Array":
    """The array at a path, given the text of its `zarr.json`, which saves a task from fetching it."""
    import zarr

    return zarr.Array.from_dict(zarr.storage.StorePath(zarr_store(path)), json.loads(document))
