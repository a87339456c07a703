"""Saturation. A full pixel gathers no more charge, so its first saturated read and all later ones are left out.

A read is saturated if

1. its signal above the bias has reached the pixel's saturation level, which flats that saturate have measured; or
2. the analogue-to-digital converter has clipped it, at 65535 or, with 12 bits, at 4095.

Where no level was measured, the ramp's shape has to tell instead. Only then are these two rules asked:

3. it rises steadily and then ends on a plateau; or
4. its first read is already far above the bias, and its second adds too little.

`first_saturated` is rules 1 and 2 in NumPy, and `plateau_start` is rules 3 and 4. The functions whose names end in
`_strip` are the same inside the ramp kernel, and are tested against them. Signals are in DN above the bias. Reads are
counted from 0, and a pixel that never saturates gets the number of reads.
"""

from math import inf, sqrt
from typing import Any

import numpy as np

from ..core.compiled import inline
from ..core.vectors import Mask, Vector, anywhere, at_least, at_most, load, vector, where
from .lanes import RampTile, Strip

FULL_SCALE = 65535  # the top of a converter of 16 bits

# Rule 3. A dark ramp that a cosmic ray has struck also ends flat, so the rise must be large and spread over many reads.
TOLERANCE = 7  # read noises within which a read lies on the plateau: 5σ for the difference of two reads
LEAST_RISE = 4  # tolerances, from the first read to the last
LEAST_SHORTFALL = 3  # tolerances by which the last read lies below the line of the rise,
SHORTFALL_SIGMAS = 5  # and on top of those, so many σ of that shortfall's photon noise
RISING_STEP = 0.25  # of the mean step before the plateau; a smaller step does not count as rising

# Rule 4. The first read comes one interval after the reset, so a pixel that is not full gains as much by the second.
BRIGHT_START = 0.25  # of the converter's range above the bias; no drift of the bias is so large, so this is light
STALLED = 0.85  # of the first read's signal; the bend of an uncorrected ramp should take less than the other 15%


def first_saturated(raw: np.ndarray, signal: np.ndarray, level: Any, ceiling: float) -> np.ndarray:
    """Each pixel's (y, x) first read that rule 1 or 2 calls saturated.

    `raw` and `signal` are (read, y, x). The signal is before the linearity correction, and NaN where a read is lost.
    `level` (y, x) is infinite if it is unknown. `ceiling` is 4095, or infinite once some pixel has shown that the
    converter has more than 12 bits.
    """
    counts = np.where(np.isnan(signal), 0, raw)
    peak = counts.max(axis=0)
    # 4095 is an ordinary value in a ramp that goes on to rise above it.
    clipped = (counts == peak) & ((peak == ceiling) | (peak == FULL_SCALE))
    saturated = (signal >= level) | clipped
    return np.where(saturated.any(axis=0), saturated.argmax(axis=0), len(signal))


def plateau_start(signal: np.ndarray, read_noise: Any, gain: float, room: Any) -> np.ndarray:
    """Each pixel's (y, x) first read that rule 3 or 4 calls saturated.

    `signal` (read, y, x) is after any linearity correction, and NaN where a read is lost. `read_noise` is that of the
    last read, and `gain` is in e⁻/DN. `room` is the converter's range above the bias, or infinite if that is unknown.
    """
    reads = len(signal)
    first, last = signal[0], signal[-1]
    bright_start = first > BRIGHT_START * room
    stalled = bright_start & (signal[1] - first < STALLED * first)

    # The plateau is the run of reads at the ramp's end that agree with the last one.
    tolerance = TOLERANCE * read_noise
    agrees = np.abs(signal[1:] - last) < tolerance
    on_plateau = np.logical_and.accumulate(agrees[::-1], axis=0)  # from the last read back, until one disagrees
    start = reads - np.maximum(on_plateau.sum(axis=0), 1)
    has_risen = last - first >= LEAST_RISE * tolerance

    # Had the pixel gone on rising as it did before the plateau, its last read would be higher by `shortfall`.
    mean_step = (np.take_along_axis(signal, start[None], axis=0)[0] - first) / start
    shortfall = mean_step * (reads - 1 - start)
    photon_noise = np.sqrt(np.maximum(shortfall, 0) / gain)
    falls_short = shortfall >= LEAST_SHORTFALL * tolerance + SHORTFALL_SIGMAS * photon_noise

    # Over half of the known steps before the plateau must rise, and at least two. A bright start counts as one.
    steps = np.diff(signal, axis=0)
    known = (np.arange(1, reads)[:, None, None] <= start) & np.isfinite(steps)
    rising = (known & (steps > RISING_STEP * mean_step)).sum(axis=0) + bright_start
    rose_steadily = (rising >= 2) & (2 * rising > known.sum(axis=0))

    return np.select([stalled, has_risen & falls_short & rose_steadily], [1, start], reads)


# The kernel's version. A Vector holds one number for each of a strip's 16 pixels; see lanes.py.


@inline
def first_saturated_strip(
    tile: RampTile, y: int, x: int, strip: Strip, calibrated: Mask, level: Vector
) -> tuple[Vector, ...]:
    """As `first_saturated`. Also returns the highest raw value, and the number of reads that are blank.

    A blank read holds the value that the file has for missing data. A read that is lost gets a signal of 0
    and is marked as not good, as is every read of a pixel with no calibration.
    """
    end = peak_read = vector(strip.reads)
    peak = blanks = vector(0)
    for i in range(strip.reads):
        raw, signal = load(tile.raw, (i, y, x)), strip.signal[i]
        defined = (abs(signal) < inf) & (raw != tile.blank)
        end = where(defined & (signal >= level), at_most(end, i), end)
        higher = defined & (raw > peak)
        peak = where(higher, raw, peak)
        peak_read = where(higher, i, peak_read)
        blanks = blanks + (raw == tile.blank)
        strip.signal[i] = where(defined, signal, 0)
        strip.good[i] = vector(defined & calibrated)
    clipped = distance_from_clipping(peak, tile.ceiling) == 0
    return where(clipped, at_most(end, peak_read), end), peak, blanks


@inline
def distance_from_clipping(peak: Vector, ceiling: float) -> Vector:
    """How far a raw value is from those at which a converter clips."""
    return at_most(abs(peak - ceiling), abs(peak - FULL_SCALE))


@inline
def plateau_start_strip(strip: Strip, dn_per_electron: float, room: Vector) -> Vector:
    """As `plateau_start`. Each loop ends as soon as no pixel of the strip can have a plateau."""
    reads, first, last = strip.reads, strip.signal[0], strip.signal[strip.reads - 1]
    bright_start = (strip.good[0] > 0) & (first > BRIGHT_START * room)
    stalled = bright_start & (strip.good[1] > 0) & (strip.signal[1] < (1 + STALLED) * first)

    tolerance = TOLERANCE * sqrt(strip.noise[reads - 1])
    has_both_ends = strip.good[0] * strip.good[reads - 1] > 0
    has_risen = (last - first >= LEAST_RISE * tolerance) & has_both_ends
    start, height = vector(reads - 1), last
    for i in range(reads - 2, 0, -1):
        on_plateau = has_risen & (start == i + 1) & (abs(strip.signal[i] - last) < tolerance)
        if not anywhere(on_plateau):
            break
        start = where(on_plateau, i, start)
        height = where(on_plateau, strip.signal[i], height)

    mean_step = (height - first) / start
    shortfall = mean_step * (reads - 1 - start)
    photon_noise = sqrt(shortfall * dn_per_electron)
    falls_short = has_risen & (shortfall >= LEAST_SHORTFALL * tolerance + SHORTFALL_SIGMAS * photon_noise)

    rising, known_steps = vector(bright_start), vector(0)
    for i in range(reads - 1 if anywhere(falls_short) else 0):
        known = (start > i) & (strip.good[i] * strip.good[i + 1] > 0)
        known_steps += known
        rising += known & (strip.signal[i + 1] - strip.signal[i] > RISING_STEP * mean_step)
    rose_steadily = (rising >= 2) & (2 * rising > known_steps)
    return where(stalled, 1, where(falls_short & rose_steadily, start, reads))


@inline
def leave_out_from(strip: Strip, end: Vector) -> Vector:
    """Mark the reads from `end` on as not good, and a difference as usable only if both its reads are good.

    Returns the number of the read after the last good one.
    """
    before_is_good = after_last = vector(0)
    for i in range(strip.reads):
        good = where(end > i, strip.good[i], 0)
        strip.good[i] = good
        strip.use[i] = good * before_is_good
        before_is_good = good
        after_last = at_least(after_last, good * (i + 1))
    return after_last
