"""An exposure's record as the last extension of a FITS file, which then needs no other file to vouch for it.

The extension is JSON. Its last two members give its length, so that it can be read from the file's end, and the CRC-32
of all that comes before them. A file that is cut short has lost them.
"""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

from zlib_ng import zlib_ng

from .. import files
from ..zarr import stores
from .headers import BLOCK, format_header

_END = ', "size": {:10d}, "crc32": {:10d}}}'
_END_BYTES = len(_END.format(0, 0))
_ENDING = re.compile(rb', "size": ([ \d]{9}\d), "crc32": ([ \d]{9}\d)}')
_USUAL = 8 * BLOCK  # few records are longer, and take a second read


def with_record(hdus: Iterable[files.Buffer], record: Mapping[str, Any]) -> Iterator[files.Buffer]:
    text = stores.to_json({**record, **stores.format_mark("lean")})[:-1]
    text += b" " * (-(len(text) + _END_BYTES) % BLOCK)
    size, checksum = len(text) + _END_BYTES, 0
    cards = {"XTENSION": "IMAGE", "BITPIX": 8, "NAXIS": 1, "NAXIS1": size, "PCOUNT": 0, "GCOUNT": 1}
    for pieces in (hdus, [format_header({**cards, "EXTNAME": "RECORD"}), text]):
        for piece in pieces:
            checksum = zlib_ng.crc32(piece, checksum)
            yield piece
    yield _END.format(size, checksum).encode()


def read_record(path: str) -> dict[str, Any] | None:
    """None if the file is not there, or does not end with a record."""
    with files.reading(path), suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError):
        tail = files.read_tail(path, _USUAL)
        if ending := _ENDING.fullmatch(tail[-_END_BYTES:]):
            size = int(ending[1])
            with suppress(json.JSONDecodeError, UnicodeError, KeyError, TypeError):
                record = json.loads(tail[-size:] if size <= len(tail) else files.read_tail(path, size))
                return stores.without_mark(path, record, "lean")
    return None


def is_intact(path: str, record: Mapping[str, Any]) -> bool:
    """Whether the file that holds this record is as it was written. All of it is read."""
    return files.matches(path, zlib_ng.crc32(_END.format(record["size"], record["crc32"]).encode(), record["crc32"]))
