"""Reading some rows of one image, from a plain, packed or tile-compressed FITS file or an ingested store.

A task reads only its own rows of a plain file, and at a URL exactly their bytes, so there the side columns cost one
more pass. A packed file is read from a copy that each process unpacks once. An ingested store keeps its side columns
apart, and needs one pass.
"""

import math
import mmap
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from threading import Condition
from typing import IO, Any, Protocol

import dask.config
import numpy as np
from cachetools import LRUCache, cached

from ...core.compiled import kernel
from ...core.errors import InputError, Notice, warn
from .. import files
from .headers import COPY_AGAIN, HDU
from .packing import open_stream

STORED_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
UNPACKED_BYTES = 8 << 30  # of temporary files that a process keeps
_PIECE = 4 << 20
_TAIL = 64 << 20  # bytes that a packed file may hold beyond the arrays that we use


class Image(Protocol):
    """A stack of planes, of which a task can read a part. It pickles as an address."""

    @property
    def dtype(self) -> np.dtype: ...

    def read(self, planes: Sequence[int], rows: slice, columns: slice | np.ndarray, out: np.ndarray) -> None:
        """Fill `out` (plane, y, x). The rows are consecutive."""


@dataclass(frozen=True)
class File:
    """One version of a FITS file."""

    source: str
    stamp: str
    packing: str  # empty if there is none
    needed: int  # bytes, once unpacked, up to the end of the last array that we use

    def unpacked(self) -> "Unpacked":
        """A packed file's content, unpacked once in each process."""
        return _unpack(_unpacked_pieces, self)


@dataclass(frozen=True)
class FitsImage:
    """An image in a FITS file, with the values that astropy gives it, and NaN for BLANK."""

    file: File
    index: int
    offset: int
    shape: tuple[int, ...]
    bitpix: int
    tiled: bool
    scale: float
    zero: float
    blank: int | None

    @classmethod
    def of(cls, file: File, hdu: HDU) -> "FitsImage":
        cards = hdu.cards
        try:
            scale, zero = float(cards.get("BSCALE", 1)), float(cards.get("BZERO", 0))
            blank = cards.get("BLANK", cards.get("ZBLANK")) if hdu.bitpix > 0 else None
            blank = None if blank is None else int(blank)
        except ValueError:
            raise InputError(file.source, "has a BSCALE, BZERO or BLANK that is no number", "correct it") from None
        return cls(file, hdu.index, hdu.offset, hdu.shape, hdu.bitpix, hdu.tiled, scale, zero, blank)

    @property
    def dtype(self) -> np.dtype:
        """A type that holds the values without loss."""
        if (self.bitpix, self.scale, self.zero, self.blank) == (16, 1, 32768, None):
            return np.dtype(np.uint16)
        return np.dtype(np.float32 if self.bitpix in (8, 16, -32) else np.float64)

    def read(self, planes: Sequence[int], rows: slice, columns: slice | np.ndarray, out: np.ndarray) -> None:
        stored = np.dtype(STORED_TYPES[self.bitpix])
        ny, nx = self.shape[-2:]
        first = 0 if self.tiled else self.offset
        starts = [first + (plane * ny + rows.start) * nx * stored.itemsize for plane in planes]
        length = (rows.stop - rows.start) * nx * stored.itemsize
        with files.reading(self.file.source):
            for block, target in zip(self._blocks(starts, length, out), out, strict=True):
                if len(block) != length:
                    raise InputError(self.file.source, "has been cut short since it was opened", COPY_AGAIN)
                whole = np.frombuffer(block, stored).reshape(-1, nx)
                self._decode(whole[:, columns] if isinstance(columns, slice) else whole.take(columns, axis=1), target)
        if (self.bitpix, self.scale, self.zero) == (16, 1, 0) and math.prod(self.shape[:-3]) == 1:
            self._drop_wrapped(out[::-1] if planes[0] > planes[-1] else out)

    def _drop_wrapped(self, reads: np.ndarray) -> None:
        """Unsigned counts that were stored as signed, with no BZERO, fall by 65536 as they pass 32767."""
        if (reads < 0).any() and (wrapped := np.diff(reads, axis=0) < -32768).any():
            reads[1:][np.logical_or.accumulate(wrapped)] = np.nan
            cause = "its reads wrap round at 32768, and are left out from there on"
            warn(Notice(self.file.source, cause, "save them as unsigned, with BZERO"))

    def _decode(self, stored: np.ndarray, out: np.ndarray) -> None:
        if self.dtype == np.uint16:
            counts = out if out.dtype == np.uint16 and out.flags.c_contiguous else np.empty(out.shape, np.uint16)
            counts[...] = stored.view(np.uint16)  # numpy copies nothing when they are one array
            _make_unsigned(counts.reshape(-1))
            out[...] = counts
            return
        values = stored.astype(self.dtype)
        if (self.scale, self.zero) != (1, 0):
            values *= self.scale
            values += self.zero
        if self.bitpix == 64 and (self.scale, self.zero) == (1, 2**63):  # the sum above has rounded them away
            values = (stored.view(">u8") ^ np.uint64(2**63)).astype(self.dtype)
        if self.blank is not None:
            values[stored == self.blank] = np.nan
        values[np.isinf(values)] = np.nan
        out[...] = values

    def _blocks(self, starts: list[int], length: int, out: np.ndarray) -> Iterator[Any]:
        """These byte ranges of the stored pixels, in turn. Each is valid until the next is asked for.

        Counts that fill their plane of `out` may be read into it.
        """
        if self.tiled or self.file.packing:
            view = (self.untiled() if self.tiled else self.file.unpacked()).view
            yield from _ranges(view, starts, length)
        elif not files.is_local(self.file.source):
            fs, path = files.filesystem(self.file.source)
            ends = [start + length for start in starts]
            for block in fs.cat_ranges([path] * len(starts), starts, ends):
                if isinstance(block, Exception):  # asynchronous file systems return errors, whatever on_error says
                    raise block
                yield block
        else:
            with files.open_binary(self.file.source) as file:
                mapped = _mapped(file) if out.shape[-1] * 8 < self.shape[-1] else None  # a map copies only what is used
                if mapped is not None:
                    yield from _ranges(mapped, starts, length)
                    return
                direct = out.dtype == self.dtype == np.uint16 and out[0].nbytes == length and out[0].flags.c_contiguous
                spare = np.empty(0 if direct else length, np.uint8)  # one plane's rows, which stay in the cache
                for start, plane in zip(starts, out, strict=True):
                    buffer = plane.reshape(-1).view(np.uint8) if direct else spare
                    file.seek(start)
                    yield buffer[: file.readinto(buffer)]  # type: ignore[attr-defined]

    def untiled(self) -> "Unpacked":
        """The tile-compressed pixels as a plain file would store them, unpacked once in each process."""
        return _unpack(_untile, self)


@dataclass(frozen=True)
class Planes:
    """Images of one plane each, as a stack."""

    images: tuple[FitsImage, ...]

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*(image.dtype for image in self.images))

    def read(self, planes: Sequence[int], rows: slice, columns: slice | np.ndarray, out: np.ndarray) -> None:
        for at, plane in enumerate(planes):
            self.images[plane].read([0], rows, columns, out[at : at + 1])


@kernel
def _make_unsigned(counts: np.ndarray) -> None:
    """Swap the bytes and add a BZERO of 32768, in place. numpy takes four times as long."""
    for i in range(counts.size):
        counts[i] = (counts[i] << 8 | counts[i] >> 8) ^ 0x8000


def _mapped(file: IO[bytes]) -> memoryview | None:
    """None where the file system cannot map files, or the file has become empty."""
    try:
        return memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
    except (OSError, ValueError):
        return None


def _ranges(view: memoryview, starts: list[int], length: int) -> Iterator[memoryview]:
    """Ranges of a map in turn. Each is let go afterwards, or a long ramp's pages would count as our memory."""
    for start in starts:
        yield view[start : start + length]
        if isinstance(view.obj, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
            view.obj.madvise(mmap.MADV_DONTNEED)


class Unpacked:
    """Bytes in a temporary file with no name, which not even a killed process leaves behind."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self.file = tempfile.TemporaryFile(dir=dask.config.get("temporary-directory", None))  # noqa: SIM115
        weakref.finalize(self, self.file.close)
        self.size = sum(map(self.file.write, pieces))
        self.file.flush()

    @property
    def view(self) -> memoryview:
        """A map of the bytes, which counts as the process's memory only while it is held."""
        return memoryview(mmap.mmap(self.file.fileno(), 0, access=mmap.ACCESS_READ))


@cached(
    # Each entry counts for 1/128 to 1/8 of the cache: open files are few, and a stack of long ramps still fits.
    LRUCache(UNPACKED_BYTES, getsizeof=lambda entry: np.clip(entry.size, UNPACKED_BYTES // 128, UNPACKED_BYTES // 8)),
    condition=Condition(),  # tiles of one exposure wait for the first
)
def _unpack(pieces: Any, what: File | FitsImage) -> Unpacked:
    try:
        return Unpacked(pieces(what))
    except OSError as error:
        source = what.source if isinstance(what, File) else what.file.source
        cause = f"cannot be unpacked into the temporary folder ({error.strerror})"
        raise InputError(source, cause, "set TMPDIR to a folder with room") from None


def _unpacked_pieces(file: File) -> Iterator[bytes]:
    """Read to the end, where the packing's own checksum is, unless that is beyond all reason."""
    size = 0
    with open_stream(file.source, file.packing, _PIECE) as stream:
        while piece := stream.read(_PIECE):
            if size < file.needed:
                yield piece
            if (size := size + len(piece)) > 4 * file.needed + _TAIL:
                cause = "unpacks to far more than the image that its header describes"
                raise InputError(file.source, cause, "copy the file again, or unpack it yourself")
    if size < file.needed:
        raise InputError(file.source, f"is cut short: it unpacks to {size} of {file.needed} bytes", COPY_AGAIN)


def _untile(image: FitsImage) -> Iterator[bytes]:
    from astropy.io import fits

    with open_stream(image.file.source, image.file.packing, _PIECE) as stream:
        try:
            with fits.open(stream, do_not_scale_image_data=True, memmap=False) as hdus:
                section = hdus[image.index].section
                for plane in np.ndindex(image.shape[:-2]):
                    yield section[(*plane, slice(None))].astype(STORED_TYPES[image.bitpix]).tobytes()
        except Exception as error:  # astropy's codecs share no base class
            raise InputError(image.file.source, f"has broken compressed tiles ({error})", COPY_AGAIN) from None
