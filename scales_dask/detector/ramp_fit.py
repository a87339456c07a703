"""The ramp fit: Brandt's likelihood fit (PASP 136, 045004), and a weighted line.

The differences between successive reads all measure the rate. Each has photon noise of its own, and shares a read's
noise with the next, so their covariance C is tridiagonal. With u = C⁻¹1, the rate is u·differences / Σu, and its
variance is 1 / Σu.

`likelihood_fit` and `line_fit` are the methods in NumPy, for one pixel. The kernel `fit_strips` is tested against them.
It also corrects the reads before the fit, and for that its NumPy twin is `corrected` in correct_reads.py.
"""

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
from . import charge_migration, jumps, linearity, saturation
from .lanes import BRIGHT, POOR_FIT, Fit, RampTile, Slope, Strip, u64

AHEAD = 128  # pixels; the processor does not foresee loads from so many planes in turn
BEYOND_FLATS = 1.1  # times the signal that the flats reached; further on, the linearity is only a guess


def likelihood_fit(
    signal: np.ndarray, read_variance: np.ndarray, gain: float, jump_limits: tuple[float, float]
) -> tuple[float, float, np.ndarray]:
    """One pixel's rate in DN a read, its variance, and the differences that were used.

    `signal` is in DN, with NaN for a read that is left out. `gain` is in e⁻/DN.
    """
    differences = np.diff(signal)
    usable = np.isfinite(differences)
    to_differences = np.diff(np.eye(len(signal)), axis=0)
    from_reads = to_differences * read_variance @ to_differences.T
    while True:
        # The photon noise depends on the rate, so the fit is made twice. Once would leave a bias from noisy weights.
        rate = differences[usable].mean()
        for _ in range(2):
            covariance = from_reads + max(rate, 0) / gain * np.eye(len(differences))
            u = np.linalg.inv(covariance[usable][:, usable]).sum(axis=1)
            rate = u @ differences[usable] / u.sum()
        left_out = jumps.search(differences, covariance, usable, jump_limits)
        if not left_out or usable.sum() == 2:
            return float(rate), float(1 / u.sum()), usable
        usable[left_out] = False


def line_fit(signal: np.ndarray, read_variance: np.ndarray, gain: float) -> tuple[float, float]:
    """The slope of a line through one pixel's reads, weighted by their read and photon noise, and its true variance."""
    time = np.arange(1, len(signal) + 1)
    photon = max(np.diff(signal).mean(), 0) / gain
    weight = 1 / (read_variance + photon * time)
    lever = weight * (time - np.average(time, weights=weight))
    lever /= lever @ time
    covariance = np.diag(read_variance) + photon * np.minimum.outer(time, time)  # reads share the earlier photons
    return float(lever @ signal), float(lever @ covariance @ lever)


# The kernel. A Vector holds one number for each of a strip's 16 pixels; see lanes.py.


@kernel
def fit_strips(
    tile: RampTile, likelihood: bool, work: np.ndarray, slope: Slope, ends: np.ndarray, record: np.ndarray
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
                fit, jumped = _fit_likelihood(strip, dn_per_electron, gaps, tile.jump_limits)
            else:
                fit, jumped = _fit_line(strip, dn_per_electron), vector(0)
            nan_mask = 0 * (fit.rate + fit.variance)  # NaN unless both are finite
            # One comparison, since joining masks is slow. It fails for a poor fit, for a jump and for NaN.
            is_plain = fit.chi2 + nan_mask + straight * jumped < straight
            if gaps or anywhere(~is_plain):  # few strips have anything to flag
                nan_mask = where(fit.used > 0, nan_mask, nan)
                marks += _flags_of(fit, jumped, nan_mask == 0, load(tile.read_noise, (y, x)))
            store(rate, (y, x), fit.rate * per_second + nan_mask)
            store(variance, (y, x), fit.variance * per_second * per_second + nan_mask)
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
    poor_fit = ((jumped > 0) | (fit.chi2 > _most_chi2(fit.used))) & (fit.rate > BRIGHT * noise)
    return (~fitted | (jumped > 1)) * flags.DO_NOT_USE + (jumped > 0) * flags.JUMP + poor_fit * POOR_FIT


@inline
def _trust_all(strip: Strip) -> None:
    """Mark every read and difference as usable, which is how each strip starts."""
    for i in range(strip.reads):
        strip.good[i], strip.use[i] = vector(1), vector(i > 0)


@inline
def _load_reads(tile: RampTile, y: int, x: int, strip: Strip, ends: np.ndarray) -> tuple[Vector, bool]:
    """Take off the offsets and the bias, linearise, and mark the reads that are not usable.

    Returns the flags so far, and whether there may be such reads.
    """
    at, (a, b, c, d) = (y, x), tile.linearity
    bias, top, noise = load(tile.bias, at), load(tile.top, at), load(tile.read_noise, at)
    peak, least = vector(0), vector(inf)  # of the raw values
    highest, total = vector(0), vector(0)  # of the signals
    for i in range(u64(strip.reads)):
        raw = load(tile.raw, (i, y, x))
        prefetch(tile.raw, (i, y, x + AHEAD))
        signal = raw - (bias + strip.offset[i])
        strip.signal[i] = signal
        peak = at_least(raw, peak)
        least = at_most(raw, least)
        highest = at_least(signal, highest)
        total = total + signal
    terms = load(a, at), load(b, at), load(c, at), load(d, at)
    level = top * tile.saturation if tile.has_saturation else vector(inf)

    # Few strips have anything amiss. Joining masks is slow, so each test is a margin that is positive if all is well.
    nan_if_uncalibrated = 0 * (bias + top + noise + terms[0] + terms[1] + terms[2] + terms[3])
    nan_if_undefined = 0 * total
    calibration_margin = at_most(noise, top)
    saturation_margin = at_most(saturation.distance_from_clipping(peak, tile.ceiling), level - highest)
    blank_margin = least - tile.blank  # NaN if no value marks a lost read, and `at_most` then passes over it
    margin = at_most(blank_margin, at_most(saturation_margin, calibration_margin))
    gaps = anywhere(~(margin + (nan_if_uncalibrated + nan_if_undefined) > 0))

    end, blanks, marks, calibrated = vector(strip.reads), vector(0), vector(0), vector(1)
    if gaps:
        calibrated = vector(calibration_margin + nan_if_uncalibrated > 0)
        end, peak, blanks = saturation.first_saturated_strip(tile, y, x, strip, calibrated > 0, level)
    linearity.correct_strip(strip, terms, top, noise, highest)
    for i in range(len(tile.read_variance)):
        strip.noise[i] = load(tile.read_variance, (i, y, x))
    if not tile.has_saturation:
        room = at_most(tile.ceiling, saturation.FULL_SCALE) - bias if tile.has_bias else vector(inf)
        end = where(end < strip.reads, end, saturation.plateau_start_strip(strip, 1 / tile.gain, room))
        gaps |= anywhere(end < strip.reads)
        marks = where(peak - bias > BEYOND_FLATS * top, flags.NO_CALIBRATION, 0)
    store(ends, at, vector(min(strip.reads, 65535)))
    if gaps:
        kept = saturation.leave_out_from(strip, end)
        full = (calibrated > 0) & (end < strip.reads)
        charged = (kept > 0) | ((strip.signal[0] > charge_migration.CHARGED * noise) & tile.has_bias)
        store(ends, at, where(full & charged, kept, load(ends, at)))
        marks = where(calibrated > 0, marks, flags.NO_CALIBRATION) + where(full, flags.SATURATED, 0)
        marks += where((blanks > 0) & (blanks < strip.reads), flags.LOST_READS, 0)
    return marks, gaps


@inline
def _offsets_change(tile: RampTile, x: int) -> bool:
    """Whether the strip at x has other offsets than the one before. Within a tidy channel it has not."""
    change = x == 0 or len(tile.shapes) > 0 or len(tile.anomaly) > 0
    for i in range(0 if change else len(tile.raw)):
        change |= anywhere(load(tile.column_offsets, (i, x)) != load(tile.column_offsets, (i, x - LANES)))
    return change


@inline
def _load_offsets(tile: RampTile, y: int, x: int, strip: Strip) -> None:
    """How far each read is from the bias with no light: by its column, its row, its reset anomaly and the waves."""
    anomaly = load(tile.anomaly, (y, x)) if len(tile.anomaly) else vector(0)
    for i in range(u64(strip.reads)):
        offset = load(tile.column_offsets, (i, x)) + tile.row_offsets[i, u64(y)]
        strip.offset[i] = offset + tile.anomaly_profile[i] * anomaly if tile.anomaly_profile[i] else offset
        prefetch(tile.column_offsets, (i, x + LANES))
    for term in range(u64(len(tile.shapes))):
        shape = load(tile.shapes, (term, x))
        for i in range(u64(strip.reads)):
            strip.offset[i] += tile.waves[i, u64(y), term] * shape


@inline
def _fit_likelihood(
    strip: Strip, dn_per_electron: float, gaps: bool, limits: tuple[float, float]
) -> tuple[Fit, Vector]:
    """Fit, and search for jumps. Only a pixel whose χ² passes the threshold can have one; in a short ramp few do.

    Also returns 1 for a jump, or 2 where two differences are left and disagree, so that either may be the jump.
    """
    jumped = vector(0)
    while True:
        fit = _fit_twice(strip, dn_per_electron, gaps)
        if not anywhere(fit.chi2 > limits[0]):
            return fit, jumped
        omit = jumps.search_strip(strip, fit, limits)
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
    """As `line_fit`."""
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
