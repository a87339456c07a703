"""Bringing a strip of rows into the cache, for its row fluxes to be fitted."""

from typing import NamedTuple

import numpy as np

from ...core.compiled import inline
from ...core.vectors import LANES, prefetch
from ..weights import Offsets, SlopeTile, weigh_row
from ..window import Window
from . import profiles
from .profiles import Sampling


class Source(NamedTuple):
    """A window's pixels: its `data` and `weight`, or else a tile that is weighed strip by strip, within the cache."""

    window: Window
    data: np.ndarray
    weight: np.ndarray
    tile: SlopeTile
    offsets: Offsets


@inline
def rows_of(source: Source) -> int:
    return source.window.y1 - source.window.y0


@inline
def take(source: Source, top: int, sampling: Sampling) -> bool:
    """Fill the strip's `pixels`, and return whether any is saturated."""
    (y0, _, x0, x1), margin, saturates = source.window, profiles.width_of(sampling), False
    for r in range(min(LANES, rows_of(source) - top)):
        data, weight = sampling.pixels[r, 0, margin:], sampling.pixels[r, 1, margin:]
        if source.tile.rate.size:
            saturates |= weigh_row(source.tile, y0 + top + r, x0, x1, source.offsets, data, weight)
        else:
            profiles.copy(source.data[top + r], data, x1 - x0)
            profiles.copy(source.weight[top + r], weight, x1 - x0)
    return saturates


@inline
def fetch(source: Source, top: int, n: int, count: int) -> None:
    """Have the nth of `count` pieces of a tile's strip come into the cache, while the strip before is fitted."""
    (y0, _, x0, x1), tile = source.window, source.tile
    pieces = (x1 - x0) // (2 * LANES) + 1 if tile.rate.size and top < rows_of(source) else 0
    for piece in range(n * pieces * LANES // count, (n + 1) * pieces * LANES // count):
        y, x = y0 + top - tile.y0 + piece % LANES, x0 + piece // LANES * 2 * LANES
        for image in (tile.rate, tile.variance):
            prefetch(image, (y, x))
            prefetch(image, (y, x + LANES))
        prefetch(tile.dq, (y, x))
