"""Leaving out saturated reads: by the pixel's level, by the converter's top, or by the shape of the ramp."""

from math import inf, sqrt

from ..core.compiled import inline
from ..core.vectors import Mask, Vector, anywhere, at_least, at_most, load, vector, where
from .lanes import Strip, Tile

FULL_SCALE = 65535
# With no saturation level: a first read beyond this share of the converter's range is light, not a drift of the bias,
# and the second read has saturated if it adds less than this share of that.
BRIGHT_START, STALLED = 0.25, 0.85
CHARGED = 50  # read noises above the bias


@inline
def mark_reads(tile: Tile, y: int, x: int, strip: Strip, usable: Mask, level: Vector) -> tuple[Vector, ...]:
    """A read is not good if it is undefined, or from where the signal reaches `level` or the converter clips.

    Returns the first read that is saturated, the highest raw value, and the number of reads that are blank.
    """
    end = at_peak = vector(strip.reads)
    peak = blanks = vector(0)
    for i in range(strip.reads):
        raw, signal = load(tile.raw, (i, y, x)), strip.signal[i]
        defined = (abs(signal) < inf) & (raw != tile.blank)
        end = where(defined & (signal >= level), at_most(end, i), end)
        higher = defined & (raw > peak)
        peak, at_peak, blanks = where(higher, raw, peak), where(higher, i, at_peak), blanks + (raw == tile.blank)
        strip.signal[i] = where(defined, signal, 0)
        strip.good[i] = vector(defined & usable)
    return where(from_clipping(peak, tile.ceiling) == 0, at_most(end, at_peak), end), peak, blanks


@inline
def from_clipping(peak: Vector, ceiling: float) -> Vector:
    """How far a raw value is from those at which a converter clips."""
    return at_most(abs(peak - ceiling), abs(peak - FULL_SCALE))


@inline
def cut(strip: Strip, end: Vector) -> Vector:
    """Leave out the reads from `end` on, and mark the usable differences. Returns the read after the last good one."""
    before = after = vector(0)
    for i in range(strip.reads):
        good = where(end > i, strip.good[i], 0)
        strip.good[i], strip.use[i] = good, good * before
        before, after = good, at_least(after, good * (i + 1))
    return after


@inline
def plateau_start(strip: Strip, dn_per_electron: float, room: Vector) -> Vector:
    """The first read of the plateau on which a steadily rising ramp ends, or the number of reads if there is none.

    `room` is the converter's range above the bias. If the first read takes much of it, its rise counts too.
    """
    reads, start = strip.reads, strip.signal[0]
    bright = (strip.good[0] > 0) & (start > BRIGHT_START * room)
    stalled = bright & (strip.good[1] > 0) & (strip.signal[1] < (1 + STALLED) * start)
    last, tolerance = strip.signal[reads - 1], 7 * sqrt(strip.noise[reads - 1])  # 5σ of a difference
    risen = (last - start >= 4 * tolerance) & (strip.good[0] * strip.good[reads - 1] > 0)
    first, level = vector(reads - 1), last
    for i in range(reads - 2, 0, -1):
        flat = risen & (first == i + 1) & (abs(strip.signal[i] - last) < tolerance)
        if not anywhere(flat):
            break
        first, level = where(flat, i, first), where(flat, strip.signal[i], level)
    rise = (level - start) / first
    missing, rising = rise * (reads - 1 - first), vector(bright)
    short = risen & (missing >= 3 * tolerance + 5 * sqrt(missing * dn_per_electron))
    for i in range(reads - 1 if anywhere(short) else 0):
        rising += (first > i) & (strip.signal[i + 1] - strip.signal[i] > rise / 4)
    steady = (rising >= 2) & (2 * rising > first)  # a dark ramp with a jump also ends flat
    return where(stalled, 1, where(short & steady, first, reads))
