"""FITS headers: finding a file's images without reading them, and cards to and from plain values."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import IO, Any

from astropy.io import fits

from ...core import limits
from ...core.errors import InputError
from ...core.variables import TextList

BLOCK, CARD = 2880, 80
COMMENTARY = ("COMMENT", "HISTORY")
COPY_AGAIN = "copy the file again, or leave it out"

# Cards that say how an array is stored. They are not facts of the exposure, and would be wrong in a product.
STRUCTURAL = re.compile(
    r"SIMPLE|XTENSION|EXTEND|EXT(NAME|VER|LEVEL)|INHERIT|GROUPS|[PG]COUNT|BSCALE|BZERO|Z?BLANK|CHECKSUM|DATASUM|END"
    r"|Z?BITPIX|Z?NAXIS\d*|TFIELDS|THEAP|T(TYPE|FORM|UNIT|SCAL|ZERO|NULL|DIM)\d+|CONTINUE|LONGSTRN"
    r"|Z(IMAGE|SIMPLE|TENSION|EXTEND|BLOCKED|[PG]COUNT|HECKSUM|DATASUM|CMPTYPE|QUANTIZ|DITHER0|(TILE|NAME|VAL)\d+)"
)
_END = re.compile(rb"END(?:[ \0]{5}|[ \0]*\Z)")
_ASCII = bytes(code if 32 <= code < 127 else ord(" " if code in b"\0\t" else "?") for code in range(256))
# The standard fixes the type of these keywords' values.
_TEXT = re.compile(r"OBJECT|ORIGIN|TELESCOP|INSTRUME|OBSERVER|AUTHOR|REFERENC|RADESYS")
_NUMBER = re.compile(r"EQUINOX|EPOCH|MJD-(OBS|AVG)|OBSGEO-[XYZ]")
_DATE = re.compile(r"\d{4}-(0[1-9]|1[0-2])-[0-3]\d(T[0-2]\d:[0-5]\d:[0-6]\d(\.\d+)?)?")


@dataclass(frozen=True)
class HDU:
    """A header, and the place of its data in the (unpacked) file."""

    index: int
    raw: bytes
    cards: dict[str, Any]
    offset: int
    size: int  # bytes, without padding
    shape: tuple[int, ...]  # of the image; empty if there is none
    bitpix: int

    @property
    def tiled(self) -> bool:
        """Whether the image is tile-compressed."""
        return self.cards.get("ZIMAGE") is True

    @property
    def name(self) -> str:
        return str(self.cards.get("EXTNAME", "")).strip().upper()

    @property
    def end(self) -> int:
        return self.offset + self.size + -self.size % BLOCK


def hdus(file: IO[bytes], source: str) -> Iterator[HDU]:
    """Each header in turn, with the limits enforced.

    astropy reads a header of any length, and seeks past a gzip's data before it returns one, so the walk is ours.
    """
    position = 0
    for index in range(limits.MAX_EXTENSIONS):
        file.seek(position)
        raw = file.read(BLOCK)
        if not raw.startswith(b"XTENSION" if index else b"SIMPLE"):
            if index and not (raw and b"XTENSION".startswith(raw)):
                return
            raise InputError(source, "is cut short" if index else "is not a FITS file", COPY_AGAIN)
        raw = _rest_of_header(file, raw, source)
        hdu = _hdu(index, raw, position + len(raw), source)
        yield hdu
        position = hdu.end
    raise InputError(source, f"has more than {limits.MAX_EXTENSIONS} extensions", "split the file")


def _rest_of_header(file: IO[bytes], block: bytes, source: str) -> bytes:
    blocks = [block]
    while _end_in(block) is None:
        if len(block) < BLOCK:
            raise InputError(source, "is cut short inside a header", COPY_AGAIN)
        if len(blocks) * BLOCK > limits.MAX_CARDS * CARD:
            raise InputError(source, f"has a header of more than {limits.MAX_CARDS} cards", "shorten the header")
        blocks.append(block := file.read(BLOCK))
    return b"".join(blocks)


def _end_in(raw: bytes) -> int | None:
    """Where the first END card begins."""
    starts = (match.start() for match in _END.finditer(raw))
    return next((at for at in starts if not at % CARD), None)


def _hdu(index: int, raw: bytes, offset: int, source: str) -> HDU:
    cards = parse_cards(raw)

    def count(key: str, default: int | None = None) -> int:
        value = cards.get(key, default)
        if not isinstance(value, int) or (value not in (8, 16, 32, 64, -32, -64) if "BITPIX" in key else value < 0):
            raise InputError(source, f"has a broken header ({key} is {value!r})", COPY_AGAIN)
        return value

    def layout(prefix: str) -> tuple[tuple[int, ...], int]:
        shape = tuple(count(f"{prefix}NAXIS{axis}") for axis in range(count(f"{prefix}NAXIS"), 0, -1))
        return shape, count(f"{prefix}BITPIX")

    shape, bitpix = layout("")
    groups = cards.get("GROUPS") is True
    items = math.prod(shape[:-1] if groups else shape) if shape else 0
    size = count("GCOUNT", 1) * (count("PCOUNT", 0) + items) * abs(bitpix) // 8
    if cards.get("ZIMAGE") is True:
        shape, bitpix = layout("Z")
    elif groups or not items or str(cards.get("XTENSION", "IMAGE")).upper() != "IMAGE":
        shape = ()
    claimed = offset + max(size, math.prod(shape) * abs(bitpix) // 8)
    if claimed > limits.MAX_BYTES:
        cause = f"claims to hold more than the limit of {limits.MAX_BYTES >> 30} GiB"
        raise InputError(source, cause, "check the NAXIS cards, or split the file")
    return HDU(index, raw, cards, offset, size, shape, bitpix)


def parse_cards(raw: bytes) -> dict[str, Any]:
    """A header's values by upper-case keyword, as JSON can hold them.

    COMMENT and HISTORY are lists. Undefined values are left out, a card that breaks the standard is kept as
    text, and of a repeated keyword the first value counts.
    """
    text = raw[: _end_in(raw)].translate(_ASCII).decode()
    text += " " * (-len(text) % CARD)
    images = [text[at : at + CARD] for at in range(0, len(text), CARD)]
    cards: dict[str, Any] = {}
    for key, value in map(_parse_card, _joined(images) if "CONTINUE " in text else images):
        if key in COMMENTARY:
            cards.setdefault(key, []).append(str(value))
        elif key and value is not None:
            cards.setdefault(key, value)
    return cards


def _joined(images: list[str]) -> list[str]:
    """Each card with those that continue it."""
    cards: list[str] = []
    for image in images:
        if image.startswith("CONTINUE ") and cards and "&'" in cards[-1][-CARD:]:
            cards[-1] += image
        else:
            cards.append(image)
    return cards


@lru_cache(4096)  # the exposures of a night share most of their cards
def _parse_card(image: str) -> tuple[str, Any]:
    if image[:8].strip().upper() in COMMENTARY:
        return image[:8].strip().upper(), image[8:].strip()
    # astropy warns of a keyword that breaks the standard, so it is given only the value.
    key, equals, rest = image[:CARD].partition("=")
    key = " ".join(key.upper().removeprefix("HIERARCH ").split())
    if not equals or not image[:8].strip() or not re.fullmatch(r"[\w .-]+", key):
        return "", None
    try:
        value = fits.Card.fromstring(f"KEY     = {rest.strip()[:70]:70}{image[CARD:]}").rawvalue
    except (fits.VerifyError, ValueError):
        value = ...
    if isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return key, value
    return key, re.split(r"(?:^|\s)/", rest)[0].strip().strip("'\"&").strip() or None


def format_header(cards: Mapping[str, Any]) -> bytes:
    """The bytes of a header. A value may be a (value, comment) tuple. None and NaN are left out."""
    images = []
    for key, entry in sorted(cards.items(), key=lambda card: card[0] in COMMENTARY):
        value, comment = entry if isinstance(entry, tuple) else (entry, "")
        if key in COMMENTARY:
            images += [_format_card(key, line, "") for line in TextList(value)]
        elif value is not None and value == value:
            value = ",".join(map(str, value)) if isinstance(value, list | dict | TextList) else value
            images.append(_format_card(key, value, comment))
    if any(image[CARD:].startswith("CONTINUE") for image in images):
        images.append(_format_card("LONGSTRN", "OGIP 1.0", "long strings go on in CONTINUE cards"))
    header = "".join(images) + "END"
    return (header + " " * (-len(header) % BLOCK)).encode("ascii")


@lru_cache(4096, typed=True)
def _format_card(key: str, value: Any, comment: str) -> str:
    """A card that is legal. What cannot be one is kept as a comment."""
    if isinstance(value, str) or _TEXT.fullmatch(key):
        value = re.sub(r"[^ -~]", lambda match: ascii(match[0])[1:-1], str(value))
    if key in COMMENTARY:
        lines = (value[at : at + CARD - 8] for at in range(0, len(value) or 1, CARD - 8))
        return "".join(f"{key:8}{line}".ljust(CARD) for line in lines)
    standard = re.fullmatch(r"[A-Z0-9_-]{1,8}", key)
    is_date = standard and key.startswith("DATE")
    mistyped = not _DATE.fullmatch(str(value)) if is_date else _NUMBER.fullmatch(key) and isinstance(value, str)
    with suppress(ValueError):  # such as an infinity
        if not mistyped and key.isascii():
            start = f"{key:8}= " if standard else f"HIERARCH {key} = "
            field = _format_value(value)
            if len(image := (start + (field if standard else field.strip())).rstrip()) <= CARD:
                return (f"{image:30} / {comment}" if comment and len(image) < 60 else image)[:CARD].ljust(CARD)
            if isinstance(value, str) and len(start) < CARD - 5:
                return _continued(start, value)
    return _format_card("COMMENT", f"{key} = {value}", "")


def _format_value(value: Any) -> str:
    """What follows a card's equals sign. astropy would take some strings for records, and break up long ones."""
    if isinstance(value, str):
        return "'{:8}'".format(value.replace("'", "''")) if value else "''"
    return str(fits.Card("KEY", value).image[10:])


def _continued(start: str, text: str) -> str:
    """A long string. astropy may cut a doubled quote in two, or overfill a HIERARCH card; neither is legal."""
    images = [start + "'"]
    for character in text:
        character = character.replace("'", "''")
        if len(images[-1] + character) > CARD - 2:
            images[-1:] = images[-1] + "&'", "CONTINUE  '"
        images[-1] += character
    return "".join(image.ljust(CARD) for image in [*images[:-1], images[-1] + "'"])
