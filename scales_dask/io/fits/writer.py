"""FITS HDUs as a stream of bytes.

astropy does not write images, because it swaps the bytes of the caller's array in place and back,
which other threads would see, and passes over the data three times.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from ..files import Buffer
from .headers import BLOCK, format_header

_BITPIX = {"uint8": 8, "int16": 16, "int32": 32, "float32": -32, "float64": -64}
_PIECE = 1 << 17  # values that are converted at once, within the processor's cache


def image(name: str | None, values: np.ndarray, cards: Mapping[str, Any], dtype: str = "float32") -> Iterator[Buffer]:
    """An image extension, or with no name the primary HDU."""
    return image_in_pieces(name, values.shape, pieces(values), cards, dtype)


def pieces(values: np.ndarray) -> Iterator[np.ndarray]:
    """The values in row-major order, a few at a time."""
    flat = values.reshape(-1)
    return (flat[start : start + _PIECE] for start in range(0, flat.size, _PIECE))


def image_in_pieces(
    name: str | None,
    shape: tuple[int, ...],
    values: Iterable[np.ndarray],
    cards: Mapping[str, Any],
    dtype: str = "float32",
) -> Iterator[Buffer]:
    """As `image`, for values that come in pieces and are never in memory all at once."""
    axes = {f"NAXIS{axis}": length for axis, length in enumerate(reversed(shape), 1)}
    layout = {"BITPIX": _BITPIX[dtype], "NAXIS": len(shape), **axes}
    if name is None:
        yield format_header({"SIMPLE": True, **layout, "EXTEND": True, **cards})
    else:
        yield format_header({"XTENSION": "IMAGE", **layout, "PCOUNT": 0, "GCOUNT": 1, "EXTNAME": name, **cards})
    stored = np.dtype(dtype).newbyteorder(">")
    for piece in values:
        yield piece.reshape(-1).astype(stored).view(np.uint8).data
    yield bytes(-math.prod(shape) * stored.itemsize % BLOCK)


def table(name: str, columns: Mapping[str, np.ndarray], unit: str) -> bytes:
    """A table of float64 columns of one shape, in one unit. The first axis of each is the row."""
    rows = np.ascontiguousarray(np.stack(list(columns.values()), axis=1), ">f8")
    cards = {"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2, "NAXIS1": rows[0].nbytes, "NAXIS2": len(rows)}
    cards |= {"PCOUNT": 0, "GCOUNT": 1, "TFIELDS": len(columns)}
    form, dim = f"{rows[0, 0].size}D", str(rows.shape[:1:-1]).replace(" ", "") if rows.ndim > 2 else None
    for n, label in enumerate(columns, 1):
        cards |= {f"TTYPE{n}": label, f"TFORM{n}": form, f"TUNIT{n}": unit, f"TDIM{n}": dim}
    return format_header(cards | {"EXTNAME": name}) + rows.tobytes() + bytes(-rows.nbytes % BLOCK)
