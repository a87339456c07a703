"""A slope as the extractions see it: values and weights, in the window or the rows that a task needs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core import flags
from ..core.compiled import inner, kernel
from ..core.variables import SLOPE_TYPES
from .window import NOWHERE, Window


class SlopeTile(NamedTuple):
    """Some whole rows of a slope."""

    y0: int
    rate: np.ndarray
    variance: np.ndarray
    dq: np.ndarray


class Offsets(NamedTuple):
    """An image to subtract: whole rows between which it runs straight, and a term for each row of each channel."""

    lines: np.ndarray  # (y // spacing, x), each in the middle of its rows
    spacing: int
    rows: np.ndarray  # (y, channel)
    variance: float  # of the noise that it removes, which the slope's variance includes


def uniform(level: float, shape: tuple[int, int]) -> Offsets:
    return Offsets(np.full((2, shape[1]), level, np.float32), shape[0], np.zeros((1, 1), np.float32), 0.0)


class WeightedImage(NamedTuple):
    data: np.ndarray  # zero where the weight is
    weight: np.ndarray  # 1 / variance, or zero for a pixel that may not be used
    saturated: np.ndarray  # for such a pixel, whether that is why
    window: Window


def as_tile(y0: int, *images: np.ndarray) -> SlopeTile:
    """The arrays contiguous and read-only, so that the kernel is compiled for one type only."""
    views = [np.ascontiguousarray(a, dtype).view() for a, dtype in zip(images, SLOPE_TYPES.values(), strict=True)]
    for view in views:
        view.flags.writeable = False
    return SlopeTile(y0, *views)


def weigh(
    tiles: Sequence[SlopeTile],
    window: Window | None = None,
    rows: np.ndarray | None = None,
    offsets: Offsets | None = None,
) -> WeightedImage:
    """A window of the slope, by default all that the tiles hold, or only some of its rows. No tile, no weight."""
    held = Window(tiles[0].y0, tiles[-1].y0 + len(tiles[-1].rate), 0, tiles[0].rate.shape[1]) if tiles else NOWHERE
    window = window or held
    rows = np.arange(window.y0, window.y1) if rows is None else rows
    shape = (len(rows), window.shape[1])
    new = np.empty if window.common(held) == window else np.zeros
    image = WeightedImage(new(shape, np.float32), new(shape, np.float32), np.zeros(shape, np.bool_), window)
    offsets = offsets or uniform(0, (1, held.x1))
    for tile in (tile for tile in tiles if tile.y0 < window.y1 and tile.y0 + len(tile.rate) > window.y0):
        _weigh(tile, rows, offsets, image)
    return image


@kernel
def _weigh(tile: SlopeTile, rows: np.ndarray, offsets: Offsets, image: WeightedImage) -> None:
    low, high = max(image.window.x0, 0), min(image.window.x1, tile.rate.shape[1])
    start = low - image.window.x0
    for k in range(len(rows)):
        if 0 <= rows[k] - tile.y0 < len(tile.rate):
            weight, dq, saturated = (
                image.weight[k, start:],
                tile.dq[rows[k] - tile.y0, low:],
                image.saturated[k, start:],
            )
            has_any = weigh_row(tile, rows[k], low, high, offsets, image.data[k, start:], weight)
            for x in range(high - low if has_any else 0):
                saturated[x] = ((dq[x] & flags.SATURATED) != 0) & (weight[x] == 0)


@inner
def weigh_row(
    tile: SlopeTile, y: int, low: int, high: int, offsets: Offsets, data: np.ndarray, weight: np.ndarray
) -> bool:
    """The pixels from `low` to `high` of a detector row. Returns whether any is saturated."""
    zero, removed, channels = np.float32(0), np.float32(offsets.variance), offsets.rows.shape[1]
    place = min(max((y + 0.5) / offsets.spacing - 0.5, 0), len(offsets.lines) - 1)
    line, width = min(int(place), len(offsets.lines) - 2), tile.rate.shape[1]
    share, row, marks = np.float32(place - line), y - tile.y0, np.uint16(0)
    for channel in range(channels):
        first, last = max(channel * width // channels, low), min((channel + 1) * width // channels, high)
        offset = offsets.rows[min(y, len(offsets.rows) - 1), channel]
        below, above = offsets.lines[line, first:], offsets.lines[line + 1, first:]
        rate, variance, dq = tile.rate[row, first:], tile.variance[row, first:], tile.dq[row, first:]
        values, weights = data[first - low :], weight[first - low :]
        for x in range(last - first):
            usable = ((dq[x] & flags.DO_NOT_USE) == 0) & (abs(rate[x]) < np.float32(np.inf)) & (variance[x] > zero)
            less, least = variance[x] - removed, variance[x] * np.float32(0.5)
            inverse = np.float32(1) / (less if less > least else least)
            light = rate[x] - (below[x] + share * (above[x] - below[x]) + offset)
            values[x], weights[x] = light if usable else zero, inverse if usable else zero
            marks = np.uint16(marks | dq[x])
    return marks & flags.SATURATED != 0
