"""The fused kernel, and its two estimators: Brandt's likelihood fit (PASP 136, 045004) and a weighted line."""

from math import inf, nan, sqrt

import numpy as np

from ..core import flags
from ..core.compiled import inline, kernel
from ..core.vectors import (
    LANES,
    Mask,
    Vector,
    anywhere,
    at_least,
    at_most,
    load,
    prefetch,
    store,
    vector,
    vectors_at,
    where,
)
from . import jumps, linearity, saturation
from .lanes import BRIGHT, RESTLESS, Fit, Slope, Strip, Tile, u64

AHEAD = 128  # pixels; the processor does not foresee loads from so many planes in turn


@kernel
def fit_strips(
    tile: Tile, likelihood: bool, work: np.ndarray, slope: Slope, ends: np.ndarray, record: np.ndarray
) -> None:
    """Every step from the raw reads to `slope`, strip by strip. The tile's width is a multiple of LANES.

    `ends` gets the reads that each pixel has before it fills. Unless it is empty, `record` (4, read, x) gets a row's
    corrected signal, its read noise's variance, the good reads, and the differences that were used.
    """
    (reads, height, width), (rate, variance, dq) = tile.raw.shape, slope
    strip = Strip(
        reads,
        vectors_at(work, (0, 0)),
        vectors_at(work, (1, 0)),
        vectors_at(work, (2, 0)),
        vectors_at(work, (3, 0)),
        vectors_at(work, (4, 0)),
        vectors_at(work, (5, 0)),
        vectors_at(work, (6, 0)),
        vectors_at(work, (7, 0)),
        vectors_at(work, (8, 0)),
    )
    dn_per_electron, per_second = 1 / tile.gain, vector(1 / tile.frame_time)
    straight = _most_chi2(vector(reads - 1))
    changes = np.empty(width // LANES, np.bool_)
    for x in range(0, width, LANES):
        changes[x // LANES] = _offsets_change(tile, x)
    _trust_all(strip)
    for y in range(height):
        for x in range(0, width, LANES):
            if changes[u64(x) // u64(LANES)]:
                _load_offsets(tile, y, x, strip)
            marks, gaps = _load_reads(tile, y, x, strip, ends)
            if likelihood:
                fit, jumped = _fit_likelihood(strip, dn_per_electron, gaps)
            else:
                fit, jumped = _fit_line(strip, dn_per_electron), vector(0)
            void = 0 * (fit.rate + fit.variance)  # NaN unless both are finite
            if gaps or anywhere(~(fit.chi2 + void + straight * jumped < straight)):  # few strips have anything to flag
                void = where(fit.used > 0, void, nan)
                marks += _flags_of(fit, jumped, void == 0, load(tile.read_noise, (y, x)))
            store(rate, (y, x), fit.rate * per_second + void)
            store(variance, (y, x), fit.variance * per_second * per_second + void)
            store(dq, (y, x), marks)
            for i in range(reads if record.size else 0):
                store(record, (0, i, x), strip.signal[i])
                store(record, (1, i, x), strip.noise[i])
                store(record, (2, i, x), strip.good[i])
                store(record, (3, i, x), strip.use[i])
            if gaps or anywhere(jumped > 0):
                _trust_all(strip)


@inline
def _most_chi2(used: Vector) -> Vector:
    """The χ² beyond which a ramp is not straight: 1 in 300 by chance."""
    return 1.45 * used + 10


@inline
def _flags_of(fit: Fit, jumped: Vector, fitted: Mask, noise: Vector) -> Vector:
    restless = ((jumped > 0) | (fit.chi2 > _most_chi2(fit.used))) & (fit.rate > BRIGHT * noise)
    return (~fitted | (jumped > 1)) * flags.DO_NOT_USE + (jumped > 0) * flags.JUMP + restless * RESTLESS


@inline
def _trust_all(strip: Strip) -> None:
    """Mark every read and difference as usable, which is how each strip starts."""
    for i in range(strip.reads):
        strip.good[i], strip.use[i] = vector(1), vector(i > 0)


@inline
def _load_reads(tile: Tile, y: int, x: int, strip: Strip, ends: np.ndarray) -> tuple[Vector, bool]:
    """Take off the border's offsets and the bias, linearise, and mark the reads that are not usable.

    Returns the flags so far, and whether there may be such reads.
    """
    at, (a, b, c, d) = (y, x), tile.linearity
    bias, top, noise = load(tile.bias, at), load(tile.top, at), load(tile.read_noise, at)
    peak, least, highest, total = vector(0), vector(inf), vector(0), vector(0)
    for i in range(u64(strip.reads)):
        raw = load(tile.raw, (i, y, x))
        prefetch(tile.raw, (i, y, x + AHEAD))
        signal = raw - (bias + strip.offset[i])
        strip.signal[i] = signal
        peak, least, highest, total = (
            at_least(raw, peak),
            at_most(raw, least),
            at_least(signal, highest),
            total + signal,
        )
    terms = load(a, at), load(b, at), load(c, at), load(d, at)
    unknown = 0 * (bias + top + noise + terms[0] + terms[1] + terms[2] + terms[3])  # NaN unless all are finite
    level = top if tile.has_saturation else vector(inf)
    # One comparison, since joining masks is slow. Every term is positive where nothing is amiss.
    margin = at_most(saturation.from_clipping(peak, tile.ceiling), at_most(level - highest, at_most(noise, top)))
    gaps = anywhere(~(at_most(least - tile.blank, margin) + (unknown + 0 * total) > 0))  # few strips have any
    end, blanks, marks, usable = vector(strip.reads), vector(0), vector(0), vector(1)
    if gaps:
        usable = vector(at_most(noise, top) + unknown > 0)
        end, peak, blanks = saturation.mark_reads(tile, y, x, strip, usable > 0, level)
    linearity.linearise(strip, terms, top, noise, highest)
    if not tile.has_saturation:
        room = at_most(tile.ceiling, saturation.FULL_SCALE) - bias if tile.has_bias else vector(inf)
        end = where(end < strip.reads, end, saturation.plateau_start(strip, 1 / tile.gain, room))
        gaps |= anywhere(end < strip.reads)
        marks = where(peak - bias > 1.1 * top, flags.NO_CALIBRATION, 0)
    store(ends, at, vector(min(strip.reads, 65535)))
    if gaps:
        kept, full = saturation.cut(strip, end), (usable > 0) & (end < strip.reads)
        charged = (kept > 0) | ((strip.signal[0] > saturation.CHARGED * noise) & tile.has_bias)  # not only stuck high
        store(ends, at, where(full & charged, kept, load(ends, at)))
        marks = where(usable > 0, marks, flags.NO_CALIBRATION) + where(full, flags.SATURATED, 0)
        marks += where((blanks > 0) & (blanks < strip.reads), flags.LOST_READS, 0)
    return marks, gaps


@inline
def _offsets_change(tile: Tile, x: int) -> bool:
    """Whether the strip at x has other offsets than the one before. Within a tidy channel it has not."""
    change = x == 0 or len(tile.shapes) > 0 or len(tile.settling) > 0
    for i in range(0 if change else len(tile.raw)):
        change |= anywhere(load(tile.column_offsets, (i, x)) != load(tile.column_offsets, (i, x - LANES)))
    return change


@inline
def _load_offsets(tile: Tile, y: int, x: int, strip: Strip) -> None:
    """How far each read is from the bias with no light: by its column, its row, its settling and the waves."""
    settling = load(tile.settling, (y, x)) if len(tile.settling) else vector(0)
    for i in range(u64(strip.reads)):
        offset = load(tile.column_offsets, (i, x)) + tile.row_offsets[i, u64(y)]
        strip.offset[i] = offset + tile.profile[i] * settling if tile.profile[i] else offset
        prefetch(tile.column_offsets, (i, x + LANES))
    for term in range(u64(len(tile.shapes))):
        shape = load(tile.shapes, (term, x))
        for i in range(u64(strip.reads)):
            strip.offset[i] += tile.waves[i, u64(y), term] * shape


@inline
def _fit_likelihood(strip: Strip, dn_per_electron: float, gaps: bool) -> tuple[Fit, Vector]:
    """Fit, and search for jumps. Only a lane whose χ² passes the threshold can have one; in a short ramp few do.

    Also returns 1 for a jump, or 2 where two differences are left and disagree, so that either may be the jump.
    """
    jumped = vector(0)
    while True:
        fit = _fit_twice(strip, dn_per_electron, gaps)
        if not anywhere(fit.chi2 > jumps.ONE_OMITTED):
            return fit, jumped
        omit = jumps.search(strip, fit)
        jumped = where(omit != 0, where(fit.used > 2, 1, 2), jumped)
        omit = where(fit.used > 2, omit, 0)
        if not anywhere(omit != 0):
            return fit, jumped
        jumps.leave_out(strip, omit)
        gaps = True


@inline
def _mean_rate(strip: Strip) -> tuple[Vector, Vector]:
    """The mean of the usable differences, and their number."""
    total = used = vector(0)
    for i in range(1, strip.reads):
        strip.step[i] = step = strip.signal[i] - strip.signal[i - 1]
        total += strip.use[i] * step
        used += strip.use[i]
    return total / used, used


@inline
def _fit_twice(strip: Strip, dn_per_electron: float, gaps: bool) -> Fit:
    """Generalised least squares on the differences, each time with the covariance of the rate found before."""
    guess, used = _unbroken_rate(strip, dn_per_electron), vector(strip.reads - 1)
    if gaps:
        mean, used = _mean_rate(strip)
        guess = where(used < strip.reads - 1, mean, guess)
    while True:
        rate, variance, chi2 = _solve(strip, guess, dn_per_electron)
        if not gaps:
            return Fit(rate, variance, guess, chi2, used)
        guess, gaps = where(used < strip.reads - 1, rate, guess), False


@inline
def _unbroken_rate(strip: Strip, dn_per_electron: float) -> Vector:
    """The first fit in closed form, for a ramp that has all its n reads. They are taken to have the same noise.

    Difference i has the weight S(i)·S(n − i), where S(i) = 1 + r + … + rⁱ⁻¹ and r + 1/r = 2 + photon / noise.
    """
    last = strip.reads - 1
    photon = at_least((strip.signal[last] - strip.signal[0]) * (dn_per_electron / last), 0)
    twice = 2 * strip.noise[last // 2]
    r = twice / (twice + photon + sqrt(photon * (photon + 2 * twice)))
    series = steps = ones = total = weight = vector(0)
    for i in range(1, strip.reads):
        strip.step[i] = step = strip.signal[i] - strip.signal[i - 1]
        series = 1 + r * series
        steps, ones = r * steps + series * step, r * ones + series
        total, weight = total + steps, weight + ones
    return total / weight


@inline
def _solve(strip: Strip, guess: Vector, dn_per_electron: float) -> tuple[Vector, Vector, Vector]:
    """The rate, its variance, and the guess's χ². The factors stay in the strip."""
    photon = at_least(guess * dn_per_electron, 0)
    level = strip.noise[0] + photon
    u = w = total = information = chi2 = vector(0)
    for i in range(1, strip.reads):
        # D is built from `level`, the variance of this read's true value given those before, because
        # the textbook recursion subtracts, and loses long faint ramps to rounding.
        noise, use, before = strip.noise[i], strip.use[i], strip.noise[i - 1]
        strip.inverse[i] = inverse = use / (level + noise)
        level = level * noise * inverse + (noise - noise * use + photon)
        ones, residual = 1 + before * u, strip.step[i] - guess + before * w
        u, w = ones * inverse, residual * inverse
        strip.ones[i], strip.residual[i] = ones, residual
        information += u * ones
        total += u * residual
        chi2 += w * residual
    variance = 1 / information
    return guess + total * variance, variance, chi2


@inline
def _fit_line(strip: Strip, dn_per_electron: float) -> Fit:
    """A straight line through the reads, each weighted by its read and photon noise, and that line's true variance."""
    guess, used = _mean_rate(strip)
    photon, middle = at_least(guess * dn_per_electron, 0), (strip.reads - 1) / 2
    weights = moment = level = span = total = variance = vector(0)
    for i in range(strip.reads):
        strip.inverse[i] = weight = strip.good[i] / (strip.noise[i] + photon * (i + 1))
        weights += weight
        moment += weight * (i - middle)
    centre = moment / weights
    for i in range(strip.reads - 1, 0, -1):
        lever = strip.inverse[i] * (i - middle - centre)
        level += lever  # the weight that the line gives to the charge gathered since the read before
        span += level
        total += level * strip.step[i]
        variance += lever * lever * strip.noise[i] + level * level * photon
    scale = 1 / span
    return Fit(total * scale, (variance + level * level * strip.noise[0]) * scale * scale, guess, vector(0), used)
