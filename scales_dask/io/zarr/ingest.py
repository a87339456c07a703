"""Raw files as chunked, compressed zarr, without loss. An exposure is the group STORE/<name>.zarr."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ...core.errors import InputError
from ...instrument.geometry import BORDER
from .. import files, names, staging
from ..fits import raw
from ..tiles import default_rows
from . import stores

_VARIABLES = {"DATA": "reads", "UNCERT": "uncert", "DQ": "dq"}
_SIDES = "sides"
_SHARD_BYTES = 128 << 20  # a shard is written at once, from memory


@dataclass(frozen=True)
class StoredImage:
    """An array of an ingested exposure."""

    path: str
    document: str  # its zarr.json, so that a task need not fetch it
    identity: str
    sides: "StoredImage | None" = None  # a copy of the side columns, so that the border pass need not unpack all

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(json.loads(self.document)["data_type"])

    def read(self, planes: Sequence[int], rows: slice, columns: slice | np.ndarray, out: np.ndarray) -> None:
        array = stores.open_array(self.path, self.document)
        wanted, copied = np.arange(array.shape[-1])[columns], _side_columns(array.shape[-1])
        if self.sides and np.isin(wanted, copied).all():
            return self.sides.read(planes, rows, np.searchsorted(copied, wanted), out)
        height, per_ramp = array.chunks[-2], math.prod(array.shape[-3:-2])
        ramps, reads = np.divmod(planes, per_ramp)
        edges = [rows.start, *range(rows.start - rows.start % height + height, rows.stop, height), rows.stop]
        with files.reading(self.path):
            for ramp in np.unique(ramps):
                outer: Any = np.unravel_index(ramp, array.shape[:-3]) if array.ndim > 3 else ()
                for low, high in pairwise(edges):
                    block = np.reshape(array[(*outer, ..., slice(low, high), slice(None))], (per_ramp, high - low, -1))
                    if not (block.flat[0] or block.any()):  # zarr gives zeros for a lost shard, with no error
                        shard = (*outer, *[0] * (array.ndim > 2), low // (array.shards or array.chunks)[-2], 0)
                        files.info(files.join(self.path, array.metadata.encode_chunk_key(shard)))
                    for plane in np.flatnonzero(ramps == ramp):
                        out[plane, low - rows.start : high - rows.start] = block[reads[plane]][:, columns]


def _side_columns(width: int) -> np.ndarray:
    columns = np.arange(width)
    return columns[(columns < BORDER) | (columns >= width - BORDER)]


def open_input(source: str) -> raw.InputFile:
    """A FITS file or an ingested exposure. The two have one identity, since they give one result."""
    if not names.is_store(source):
        return raw.open_fits(source)
    path = staging.located(source)
    attrs, document = stores.read_attrs(path, "raw"), stores.read_document(path)
    if attrs is None or document is None:
        raise InputError(source, "is not a whole ingested exposure", "run ingest again")
    if "identity" not in attrs:
        raise InputError(source, "is a store of many exposures", "name one of the .zarr groups in it")
    arrays = document["consolidated_metadata"]["metadata"]
    shape = tuple(arrays["reads"]["shape"])
    raw.check_limits(source, shape)
    stored = {name: StoredImage(files.join(path, name), json.dumps(arrays[name]), attrs["identity"]) for name in arrays}
    images: dict[str, Any] = {key: stored[name] for key, name in _VARIABLES.items() if name in stored}
    images["DATA"] = replace(stored["reads"], sides=stored.get(_SIDES))
    cards = {key: value for key, value in attrs.items() if key == key.upper()}
    return raw.InputFile(source, attrs["identity"], attrs["header"], cards, shape, images)


def ingest_file(source: files.PathLike, store: files.PathLike, name: str | None = None) -> bool:
    """Copy one input into the store under this name, by default its stem. False if it is there already.

    A file that has changed since it was ingested is copied again. A file of the same name that is
    another exposure, as its header shows, is refused.
    """
    if staged := stage_file(source, store, name):
        staged.install()
        if stores.read_attrs(store, "raw") is None:
            stores.write_attrs(store, "raw", {})
    return bool(staged)


def stage_file(source: files.PathLike, store: files.PathLike, name: str | None = None) -> staging.Staged | None:
    """The part of `ingest_file` that any worker may do, since it touches no file that was there."""
    found = open_input(files.resolve(source))
    path = files.join(store, files.check_name(name or names.stem_of(source)) + names.STORE)
    if old := stores.read_attrs(staging.located(path), "raw"):
        if old["identity"] == found.identity:
            return None
        dates = ("DATE-OBS", "MJD", "UTC")
        if old["original"] != found.source and any(old.get(key) != found.cards.get(key) for key in dates):
            cause = f"has the name of another exposure in the store, from {old['original']}"
            raise InputError(source, cause, "ingest each night into a folder of its own, or their parent folder")
    own = (*_VARIABLES.values(), _SIDES, stores.MARK)
    if any(entry not in own and not entry.startswith(".") for entry in files.listdir(path)):
        raise InputError(path, "is in the way, and is not an ingested exposure", "choose another store, or move it")
    raw.verify(found)
    with staging.attempt(path) as draft:
        arrays = {_VARIABLES[key]: _copy(found, key, files.join(draft, _VARIABLES[key])) for key in found.images}
        if math.prod(found.shape[:-2]) > 1:
            arrays[_SIDES] = _copy(found, "DATA", files.join(draft, _SIDES), _side_columns(found.shape[-1]))
        attrs = {**found.cards, "identity": found.identity, "original": found.source, "header": found.header}
        stores.write_attrs(draft, "raw", attrs, files.sizes(draft), arrays)
    return staging.Staged(path, draft, partial(stores.read_attrs, draft, "raw"))


def _copy(found: raw.InputFile, key: str, path: str, sides: np.ndarray | None = None) -> dict[str, Any]:
    """Write an image or its sides, shard by shard, in chunks that are the default tiles. Returns its zarr.json."""
    import zarr
    from zarr.codecs import BloscCodec

    pixels, shape = found.images[key], found.shape if sides is None else (*found.shape[:-1], len(sides))
    dims = ("ramp", "read", "y", "x" if sides is None else "side_x")
    (ny, nx), reads, outer = shape[-2:], shape[-3:-2], (1,) * len(shape[:-3])
    row = math.prod(reads) * found.shape[-1] * pixels.dtype.itemsize
    height = min(default_rows(row), ny)
    tall = height * min(max(_SHARD_BYTES // (height * row), 1), -(-ny // height))
    height = height if sides is None else tall
    units = {"DQ": "1"}.get(key, "DN" if math.prod(reads) > 1 else "DN/s")
    array = zarr.create_array(
        stores.zarr_store(path, read_only=False),
        shape=shape,
        dtype=pixels.dtype,
        chunks=(*outer, *reads, height, nx),
        shards=(*outer, *reads, tall, nx),
        compressors=BloscCodec(cname="lz4", shuffle="shuffle"),
        chunk_key_encoding=stores.CHUNK_KEYS,
        dimension_names=[*(f"axis_{n}" for n in range(len(shape) - 4)), *dims[-len(shape) :]],
        attributes={"units": units},
        config={"write_empty_chunks": True},
    )
    for number, ramp in enumerate(np.ndindex(shape[:-3])):
        planes = range(number * math.prod(reads), (number + 1) * math.prod(reads))
        for low in range(0, ny, tall):
            rows = slice(low, min(low + tall, ny))
            block = np.empty((len(planes), rows.stop - low, nx), pixels.dtype)
            pixels.read(planes, rows, slice(None) if sides is None else sides, block)
            array[(*ramp, ..., rows, slice(None))] = block.reshape(*reads, -1, nx)
    return dict(json.loads(files.read_bytes(files.join(path, stores.MARK))))
