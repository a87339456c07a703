"""Snowballs and showers: charge that arrives between two reads, over a patch of hundreds of pixels or more.

The search for jumps finds a snowball's core. Its halo is too weak for any one pixel to show, and would make them all a
little too bright. It is plain in the mean of many.

So the ramp is looked at coarsely, in cells. A cell is the mean of CELL pixels in a column, in every CELLth column. Its
step in each interval is its difference between two reads, less its median difference. A box of cells holds an event if
its mean step is significant, is far greater than in the other intervals, and is more than a change of the light could
make. The pixels in a disc around the event then lose one read, which parts their ramps at the step.

Pixels near the core also get the flag JUMP. A frame needs 54 pixels a side to be searched. A ramp of over MOST_READS is
sampled, and so loses more than one read. The whole disc shares the error of its channel's offset, which a lost middle
read doubles.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..core import flags, robust

CELL = 12  # pixels. Reading every 12th column costs a twentieth of a ramp fit
MOST_READS = 32  # of a longer ramp, evenly spaced reads are looked at
FEWEST_READS = 4  # in fewer, no median tells which difference is the odd one
BOXES = (2, 4, 8)  # their sides, in cells
CELL_LIMIT = 4.0  # σ at which a cell's step is clipped, so that the cosmic ray of one pixel cannot make an event
ALONE = 2.0  # times the greatest step of the same box in any interval but the next ones; seeing changes them all
LIGHT_CHANGE = 0.05  # of the sky's light, by which it may change in one place alone. A star's may double
BRIGHT_START = 6  # times the scatter of the pedestal, above which a first read holds light
NEGLIGIBLE = 0.1  # read noises; such a step moves a faint pixel's rate by under a fifth of its error
HALO_POWER = 3  # where a halo is too faint to measure, it is taken to fall as this power of the radius,
FARTHEST = 2.5  # out to at most so many times the radius at which it was last measured


class Snowball(NamedTuple):
    y: float
    x: float
    radius: float  # pixels, like the next
    core: float  # within this, single pixels would have shown a jump
    reads: slice  # those that its pixels lose


class _Steps(NamedTuple):
    """Of the cells (interval, row, column)."""

    size: np.ndarray  # DN, beyond what the whole channel shares
    sigmas: np.ndarray  # the same in σ, clipped
    beyond_light: np.ndarray  # DN, beyond what a change of the light could make


def sampled_columns(width: int) -> np.ndarray:
    return np.arange(CELL // 2, width - CELL // 2, CELL)


def read_stride(reads: int) -> int:
    return -(-reads // MOST_READS)


def cell_means(values: np.ndarray) -> np.ndarray:
    """The means of CELL rows of (read, y, ...)."""
    rows = values.shape[1] // CELL
    grouped = values[:, : rows * CELL].reshape(len(values), rows, CELL, *values.shape[2:])
    return grouped.sum(axis=2, dtype=np.float32) / np.float32(CELL)


def find(
    cells: np.ndarray,
    channel: np.ndarray,
    stride: int,
    read_noise: float,
    gain: float,
    knows_anomaly: bool,
    threshold: float,
    jump: float,
) -> tuple[Snowball, ...]:
    """The events in the signal (read, row, column) of every `stride`th read.

    `channel` is each column's. `threshold` is that of an event, and `jump` that of one pixel's jump, both in σ.
    The first interval is searched only if the reset anomaly is known, and has been taken off.
    """
    if len(cells) < FEWEST_READS or min(cells.shape[1:]) < 2 * BOXES[0]:
        return ()
    steps, found = _steps(cells, channel, read_noise, gain, knows_anomaly), []
    for _, interval, box, least in sorted(_candidates(steps, threshold), key=lambda each: -each[0]):
        if steps.sigmas[interval][box].mean() > least:  # or else an event that was found before explains it
            y, x = _centre(steps.size[interval], box)
            distance = np.hypot(*(_positions(steps.size[interval]) - np.array([y, x])[:, None, None]))
            radius = _radius(steps, interval, distance, NEGLIGIBLE * read_noise)
            plain = (distance < radius) & (steps.size[interval] > jump * np.sqrt(2) * read_noise)
            read = _read_to_lose(steps.sigmas[:, box[0], box[1]].mean(axis=(1, 2)), interval)
            reads = slice(max(read - 1, 0) * stride + (read > 0), (read + 1) * stride)
            found.append(Snowball(y, x, radius, CELL * float(np.sqrt(plain.sum() / np.pi)), reads))
            steps.sigmas[max(read - 1, 0) : read + 1, distance < radius] = 0
    return tuple(found)


def _steps(cells: np.ndarray, channel: np.ndarray, read_noise: float, gain: float, knows_anomaly: bool) -> _Steps:
    differences = np.diff(cells, axis=0)
    light = robust.median(differences, axis=0)
    sky = robust.median(light[::2, ::2])
    size = differences - light
    for each in np.unique(channel):  # channels drift, the sky changes, and the ramps bend
        (columns,) = np.nonzero(channel == each)
        within_channel = size[..., columns[0] : columns[-1] + 1]
        within_channel -= robust.median(_sample(within_channel, 500), axis=1)[:, None, None]
    sigmas = size / np.sqrt((2 * read_noise**2 + np.maximum(light, 0) / gain) / CELL)
    sigmas /= 2 * _scatter(_box_means(sigmas[:, :64, :64]), 0.5)  # so that the smallest box has the noise of four cells
    sigmas = np.clip(sigmas, -CELL_LIMIT, CELL_LIMIT)
    sigmas[np.isnan(sigmas)] = 0

    # What the whole frame's rise changes by, as under cloud or when it saturates, one place may change by too.
    frame_rise = robust.median(_sample(differences, 500), axis=1)
    frame_change = np.abs(frame_rise - sky)
    if frame_rise[-1] < frame_rise[0] / 2 - read_noise:  # it fills, and some places later than others
        frame_change = np.maximum(frame_change, frame_rise[0] - frame_rise)
    beyond_light = size - np.maximum(light - sky, 0)
    beyond_light -= (LIGHT_CHANGE * abs(sky) + frame_change)[:, None, None]
    # A star that fills its pixels early rises only at the start. Its light shows in the first read.
    start = cells[0] - light
    start -= robust.median(start[::3, ::3])
    beyond_light -= np.where(start > BRIGHT_START * robust.sigma(start[::3, ::3]), 2 * start, 0)
    if not knows_anomaly:
        beyond_light[0] = -np.inf
    return _Steps(size, sigmas, beyond_light)


def _scatter(sigmas: np.ndarray, least: float) -> float:
    """As measured, since stripes add noise that cells share. The first interval may hold a reset anomaly."""
    return float(np.fmax(robust.sigma(_sample(sigmas[1:], 500)), least))


def _sample(images: np.ndarray, about: int) -> np.ndarray:
    """About so many values (interval, value) of each image."""
    step = max(int(np.sqrt(images[0].size / about)), 1)
    return images[:, ::step, ::step].reshape(len(images), -1)


def _box_means(images: np.ndarray) -> np.ndarray:
    """Of every two by two, so that the boxes overlap by half."""
    pairs = images[:, 1:] + images[:, :-1]
    return (pairs[..., 1:] + pairs[..., :-1]) / 4


def _candidates(steps: _Steps, threshold: float) -> Iterator[tuple[float, int, tuple[slice, slice], float]]:
    """The boxes that hold an event. Each has its significance, its interval, its cells, and the mean that it needed."""
    coarse, intervals = steps.sigmas, np.arange(len(steps.sigmas))
    for side in BOXES:
        if min(coarse.shape[1:]) < 2:
            return
        means = _box_means(coarse)
        least = threshold * _scatter(means, 1 / side)
        for index in np.flatnonzero(means > least):
            interval, row, column = map(int, np.unravel_index(index, means.shape))
            history = means[:, row, column]
            others = history[(np.abs(intervals - interval) > 1) & (intervals > 0)]
            box = slice(row * side // 2, (row + 2) * side // 2), slice(column * side // 2, (column + 2) * side // 2)
            alone = history[interval] > ALONE * np.abs(others).max(initial=0)
            if alone and robust.median(steps.beyond_light[interval][box]) > 0:
                yield history[interval] / least, interval, box, least
        coarse = means[:, ::2, ::2]


def _positions(image: np.ndarray) -> np.ndarray:
    """The cells' y and x (2, row, column) in pixels."""
    return np.indices(image.shape) * CELL + CELL // 2


def _centre(size: np.ndarray, box: tuple[slice, slice]) -> tuple[float, float]:
    """Of the box and the cells around it. The root keeps one bright cell from deciding."""
    around = tuple(slice(max(span.start - 1, 0), span.stop + 1) for span in box)
    weights = np.sqrt(np.nan_to_num(size[around], posinf=0).clip(0))
    y, x = (float(np.average(position[around], weights=weights)) for position in _positions(size))
    return y, x


def _radius(steps: _Steps, interval: int, distance: np.ndarray, negligible: float) -> float:
    """From the disc in which the event is most significant, outward through each ring that shows it, and then on."""
    ring = (distance // CELL).astype(int).ravel()
    cells = np.maximum(np.bincount(ring), 1)
    sums = np.bincount(ring, steps.sigmas[interval].ravel())
    last = int(np.argmax((sums.cumsum() / np.sqrt(cells.cumsum()))[: 2 * BOXES[-1]]))
    while last + 1 < len(sums) and sums[last + 1] > max(3 * np.sqrt(cells[last + 1]), cells[last + 1] / 2):
        last += 1
    step = np.nan_to_num(robust.median(steps.size[interval].ravel()[ring == last]))
    farther = min(max(step / negligible, 1) ** (1 / HALO_POWER), FARTHEST)
    return float(max((last + 0.5) * farther, last + 2) * CELL)


def _read_to_lose(history: np.ndarray, interval: int) -> int:
    """The read before the step or the one after it. Each takes a second difference along, so choose the worse one.

    That also mends a patch of one read that is too high or too low, and charge that arrives over two intervals.
    """
    before = abs(history[interval - 1]) if interval > 0 else CELL_LIMIT / 4  # the first read costs no second difference
    after = abs(history[interval + 1]) if interval + 1 < len(history) else CELL_LIMIT / 4
    return interval if before > after else interval + 1


def within(snowball: Snowball, radius: float, rows: slice, width: int) -> np.ndarray:
    """The pixels (y, x) of these rows that lie within a radius of it."""
    return np.hypot(np.arange(rows.start, rows.stop)[:, None] - snowball.y, np.arange(width) - snowball.x) < radius


def touching(found: tuple[Snowball, ...], rows: slice) -> list[Snowball]:
    return [each for each in found if rows.start - each.radius < each.y < rows.stop + each.radius]


def left_out(raw: np.ndarray, found: tuple[Snowball, ...], rows: slice) -> np.ndarray:
    """The reads (read, y, x) of these rows, with NaN for those that snowballs cost."""
    if near := touching(found, rows):
        raw = raw.astype(np.float32)
        for each in near:
            raw[each.reads, within(each, each.radius, rows, raw.shape[2])] = np.nan
    return raw


def flags_of(snowball: Snowball, rows: slice, width: int) -> np.ndarray:
    """Its flags (y, x) in these rows."""
    halo, core = (within(snowball, radius, rows, width) for radius in (snowball.radius, snowball.core))
    return (halo * flags.SNOWBALL | core * flags.JUMP).astype(flags.DTYPE)
