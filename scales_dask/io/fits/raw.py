"""What an input holds, from its headers alone. Every check of a file's structure is here."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import IO, Any

import numpy as np

from ...core import limits
from ...core.errors import InputError, Notice, NotScalesError, warn
from ...core.identity import digest
from .. import files, names
from . import headers, layout
from .headers import BLOCK, COPY_AGAIN, HDU
from .images import File, FitsImage, Image, Planes
from .packing import open_stream, packing_of

COMPANIONS = ("UNCERT", "DQ")  # the extensions of a file of rates
_is_structural = lru_cache(1024)(headers.STRUCTURAL.fullmatch)


@dataclass(frozen=True)
class InputFile:
    """An input, before its keywords are interpreted."""

    source: str
    identity: str  # changes when the file does
    header: str  # every card, as the file has it
    cards: dict[str, Any]
    shape: tuple[int, ...]
    images: dict[str, Image]  # "DATA", and any COMPANIONS
    hdus: tuple[HDU, ...] = ()
    file: File | None = None

    @property
    def packing(self) -> str:
        return self.file.packing if self.file else ""


def open_fits(source: str, extensions: bool = False) -> InputFile:
    """The image of a FITS file that holds the exposure, with the cards of its own header over those of the primary one.

    With `extensions` that is the first image, and all that follow it are taken too. Otherwise only the COMPANIONS
    of a 2-D image are.
    """
    with files.reading(source):
        info = files.info(source)
        if info["type"] != "file":
            raise InputError(source, "is not a file", "name one FITS file")
        if not info["size"]:
            raise InputError(source, "is empty", COPY_AGAIN)
        stamp = f"{info['size']}-{info['stamp']}"
        with files.open_binary(source, 4 * BLOCK) as stream:
            packing = packing_of(start := stream.read(6))
            size = 0 if packing else info["size"]  # once unpacked; 0 if only unpacking would tell
            if packing == "gzip":
                stream.seek(max(info["size"] - 4, 0))
                size = int.from_bytes(stream.read(4), "little")
            if packing:
                every = (_walk_packed if size else _walk_once)(File(source, stamp, packing, 0), size, info["size"])
            elif start == b"SIMPLE" or names.is_fits(source):
                every = _walk(stream, source, size)
            else:
                raise NotScalesError(source, "is not a FITS file", "leave it out")

    primary = every[0]
    data, others = _choose(source, every, extensions)
    image, taken = data[0], (*data, *others.values())
    shape = (len(data), *image.shape[-2:]) if data[1:] else image.shape
    check_limits(source, shape)
    last = max(taken, key=lambda hdu: hdu.offset)
    file = File(source, stamp, packing, last.offset + last.size)
    unpacked = sum(math.prod(hdu.shape) * abs(hdu.bitpix) // 8 for hdu in taken if packing or hdu.tiled)
    if unpacked > max(limits.FREELY_PACKED_BYTES, limits.MAX_PACKING * info["size"]):
        cause = f"is too small to hold the {unpacked >> 20} MiB of reads that it claims"
        raise InputError(source, cause, "copy the file again, or unpack it yourself")
    if packing == "gzip" and not (size >= last.end and size % BLOCK == 0) and size != last.end % 2**32:
        # A gzip ends with its length. This one is cut, unpadded or in several members: only unpacking tells which.
        file.unpacked()
    elif not packing and size < file.needed:
        raise InputError(source, f"is cut short: it has {size} of {file.needed} bytes", COPY_AGAIN)
    if file.needed <= size < last.end:
        warn(Notice(source, "lacks the padding at its end", "every pixel is there", "remark"))

    used = (primary,) if image is primary else (primary, image)
    if not all(map(_header_sum_holds, used)):
        warn(Notice(source, "its CHECKSUM does not match, so it has changed since it was written"))
    header = b"".join(hdu.raw for hdu in used).decode("latin-1")
    identity = digest([names.stem_of(source), file.stamp, header])
    planes = tuple(FitsImage.of(file, hdu) for hdu in data)
    images: dict[str, Image] = {"DATA": Planes(planes) if data[1:] else planes[0]}
    images |= {name: FitsImage.of(file, hdu) for name, hdu in others.items()}
    cards = facts([hdu.cards for hdu in (used[::-1] if data[1:] else used)])  # one read's EXPTIME is not the ramp's
    return InputFile(source, identity, header, cards, shape, images, taken, file)


def facts(all_cards: list[dict[str, Any]]) -> dict[str, Any]:
    """The cards of several headers, later over earlier, less those that describe the storage."""
    merged: dict[str, Any] = {}
    for cards in all_cards:
        for key, value in cards.items():
            if not _is_structural(key):
                merged[key] = merged.get(key, []) + value if key in headers.COMMENTARY else value
    return merged


def _walk(stream: IO[bytes], source: str, size: int, packed_size: int = 0) -> tuple[HDU, ...]:
    """A file's headers. Its unpacked `size` spares looking for one more at its end."""
    found, held = [], 0
    for hdu in headers.hdus(stream, source):
        found.append(hdu)
        if (held := held + len(hdu.raw)) > limits.MAX_TEXT_BYTES // 4:
            raise InputError(source, f"has over {held >> 20} MiB of headers", "split the file")
        if len(hdu.shape) >= 2:
            check_limits(source, hdu.shape)
        # Passing over a packed array means unpacking it.
        if hdu.end == size or (packed_size and hdu.size > 2 * limits.FREELY_PACKED_BYTES):
            break
        if packed_size and hdu.end > max(limits.FREELY_PACKED_BYTES, limits.MAX_PACKING * packed_size):
            raise InputError(source, "unpacks to far more than reads can", "unpack it yourself")
    return tuple(found)


def _walk_packed(file: File, size: int, packed_size: int) -> tuple[HDU, ...]:
    with open_stream(file.source, file.packing, 4 * BLOCK) as stream:
        return _walk(stream, file.source, size, packed_size)


_walk_once = lru_cache(64)(_walk_packed)


def _choose(source: str, hdus: tuple[HDU, ...], extensions: bool) -> tuple[list[HDU], dict[str, HDU]]:
    """The images of the exposure, and the others that are taken, by name."""
    if not (images := [hdu for hdu in hdus if len(hdu.shape) >= 2]):
        raise NotScalesError(source, "holds no image", "leave it out")
    stem, cards = names.stem_of(source), hdus[0].cards
    is_made = extensions or names.raw_stem(stem) != stem or "RAWFILE" in cards
    data = images[:1] if is_made or not images[1:] else layout.data_images(source, images, cards.get("NREADS"))
    rates = len(data) == math.prod(data[0].shape[:-2]) == 1
    later = hdus[data[0].index + 1 :]
    wanted = [hdu for hdu in later if extensions or (rates and hdu.name in COMPANIONS and hdu.shape == data[0].shape)]
    others: dict[str, HDU] = {}
    for hdu in wanted:
        others.setdefault(hdu.name, hdu)
    return data, others


def check_limits(source: str, shape: tuple[int, ...]) -> None:
    if max(shape[-2:]) > limits.MAX_SIDE:
        cause = f"has frames of {shape[-2]} × {shape[-1]} pixels, beyond the limit of {limits.MAX_SIDE} a side"
        raise InputError(source, cause, "check NAXIS1 and NAXIS2")
    if (reads := math.prod(shape[:-2])) > limits.MAX_READS:
        raise InputError(source, f"has {reads} reads, beyond the limit of {limits.MAX_READS}", "split the ramp")


def _ones_complement_sum(data: bytes, total: int = 0) -> int:
    """The FITS checksum of these bytes, modulo 2³² − 1, in which its two zeros are one."""
    words = np.frombuffer(data + bytes(-len(data) % 4), ">u4")
    return (total + int(words.sum(dtype=np.uint64))) % 0xFFFFFFFF


def _stated_sum(hdu: HDU) -> int | None:
    stated = str(hdu.cards.get("DATASUM", "")).strip()
    return int(stated) % 0xFFFFFFFF if stated.isdecimal() else None


def _header_sum_holds(hdu: HDU) -> bool:
    """CHECKSUM makes the sums of header and data cancel, so DATASUM lets us test it with no pixel read."""
    stated = _stated_sum(hdu)
    return "CHECKSUM" not in hdu.cards or stated is None or _ones_complement_sum(hdu.raw, stated) == 0


def verify(raw: InputFile) -> None:
    """Check what only the pixels can show: that a packed file unpacks, and that any DATASUM holds."""
    for hdu in raw.hdus:
        assert raw.file
        image = FitsImage.of(raw.file, hdu)
        if image.tiled:
            image.untiled()
        elif image.file.packing:
            image.file.unpacked()
        if (stated := _stated_sum(hdu)) is not None:
            total, piece = 0, 4 << 20
            with open_stream(raw.source, image.file.packing, piece) as stream:
                stream.seek(hdu.offset)
                for done in range(0, hdu.size, piece):
                    total = _ones_complement_sum(stream.read(min(piece, hdu.size - done)), total)
            if total != stated:
                warn(Notice(raw.source, "its DATASUM does not match, so its pixels have changed since it was written"))
