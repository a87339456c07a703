"""What the bending of one group of flats says of each pixel's linearity terms, as normal equations."""

import math
from typing import Any

import numpy as np

from ...core.compiled import inner, kernel
from ...core.robust import median_of_vectors
from ...core.vectors import LANES, Vector, at_least, load, scratch, store, vector, vectors_at, where
from ...detector.lanes import f32, plain
from ...detector.linearity import TERMS, curve, factors

OUTLIER = 6  # σ of a step
LAMP_CHANGE = 0.05  # by which the ramps of one level may differ
# The rows of scratch, which have a vector for each difference. Those before _RATE are the columns of the fit.
_MISFIT, _RATE, _WORST, _NOISE, _SORTED = range(TERMS, TERMS + 5)


def of_pixel(
    ramps: np.ndarray, top: float, mean: np.ndarray, noise: float, gain: float, tolerance: float
) -> np.ndarray:
    """The method in NumPy, for one pixel's ramps (ramp, read) of one level. The kernel is tested against it.

    After the right correction, the mean ramp rises by equal steps. This is the generalised least-squares fit for the
    change of the terms from `mean` that makes it so, with the rate free. It returns the information (term, term), and
    as one more column the weighted sums of the residuals. A step is left out if it is further from the rate than noise
    and `tolerance` allow.
    """
    signal, count = ramps.mean(axis=0), len(ramps)
    shapes = top * np.diff([curve((signal / top).clip(0, 1), term)[0] for term in np.eye(TERMS)])
    steps = np.diff(signal) + mean @ shapes
    saturated = np.logical_or.accumulate((ramps >= top).any(axis=0))
    use = ~saturated[1:] & np.isfinite(steps)
    if not use.any():
        return np.zeros((TERMS, TERMS + 1))
    rate = np.median(steps[use])
    photon = max(rate, 0) / gain
    limit = OUTLIER * np.sqrt(photon + 4 * noise**2)
    has_cosmic_ray = ~(np.diff(ramps).max(axis=0) - np.diff(signal) < limit + LAMP_CHANGE * rate)
    use &= (steps > 0) & ~has_cosmic_ray & (np.abs(steps - rate) < limit / np.sqrt(count) + tolerance * rate)

    to_steps = np.diff(np.eye(len(signal)), axis=0)[use]
    read_variance = np.nan_to_num(noise * (1 + curve(signal / top, mean)[1])) ** 2
    weight = count * np.linalg.inv(to_steps * read_variance @ to_steps.T + photon * np.eye(use.sum()))
    weight -= np.outer(weight.sum(axis=0), weight.sum(axis=0)) / max(weight.sum(), 1e-30)  # this frees the rate
    # A shape's step shares its noise with the signal's, and would bias the fit. Their ratio does not.
    columns = np.array([*(-shapes * rate / steps), steps - rate])[:, use]
    return np.asarray(columns[:TERMS] @ weight @ columns.T)


def normal_equations(
    ramps: list[np.ndarray], top: np.ndarray, mean: np.ndarray, noise: float, gain: float, tolerance: float
) -> np.ndarray:
    """For ramps (read, pixel) of one level: each pixel's (term, term + 1, pixel), as `of_pixel` gives it."""
    pixels = len(top)
    width = pixels + -pixels % LANES
    stack, sums = np.zeros((len(ramps), len(ramps[0]), width), f32), np.empty((TERMS, TERMS + 1, width), f32)
    for place, ramp in zip(stack, ramps, strict=True):
        place[:, :pixels] = ramp
    work, numbers = scratch(_SORTED + 1, stack.shape[1]), np.array([noise, gain, tolerance], f32)
    _sum_strips(stack, plain(np.resize(top, width)), plain(mean), numbers, work, sums)
    return sums[..., :pixels]


@kernel
def _sum_strips(
    ramps: np.ndarray, tops: np.ndarray, mean: np.ndarray, numbers: np.ndarray, work: np.ndarray, sums: np.ndarray
) -> None:
    count, steps = ramps.shape[0], ramps.shape[1] - 1
    for x in range(0, len(tops), LANES):
        _differences(ramps, x, load(tops, (x,)), mean, numbers[0], work)
        rate = median_of_vectors(vectors_at(work, (_SORTED, 0)), steps)
        _whiten(work, steps, rate, count, numbers[0], numbers[1], numbers[2])
        for a in range(TERMS + 1):  # the rate goes first, since float32 could not take it out of the sums
            share = _dot(work, a, _RATE, steps) / at_least(_dot(work, _RATE, _RATE, steps), 1e-30)
            for i in range(steps):
                vectors_at(work, (a, 0))[i] -= share * vectors_at(work, (_RATE, 0))[i]
        for a in range(TERMS):
            for b in range(TERMS + 1):
                store(sums, (a, b, x), count * _dot(work, a, b, steps))


@inner
def _differences(ramps: np.ndarray, x: int, top: Vector, mean: np.ndarray, noise: float, work: np.ndarray) -> None:
    """The steps of each term's shape and of the corrected mean ramp, and by how much one ramp's step exceeds that."""
    last, below = vector(0), vector(1) > 0
    shapes = last, last, last, last
    for read in range(ramps.shape[1]):
        signal, greatest = vector(0), vector(-np.inf)
        for member in range(ramps.shape[0]):
            value = load(ramps, (member, read, x))
            signal, below = signal + value, below & ~(value >= top)
            greatest = at_least(value - load(ramps, (member, max(read - 1, 0), x)), greatest)
        signal /= ramps.shape[0]
        stretched = noise * (1 + curve(signal / top, mean)[1])
        vectors_at(work, (_NOISE, 0))[read] = stretched * stretched
        left, right = factors(signal / top, (1, 1, 1, 1))
        before, shapes = shapes, (left[0] * right[0], left[1] * right[1], left[2] * right[2], left[3] * right[3])
        if read:
            step = signal - last
            vectors_at(work, (_WORST, 0))[read - 1] = greatest - step
            for term in range(TERMS):
                vectors_at(work, (term, 0))[read - 1] = change = (shapes[term] - before[term]) * top
                step += mean[term] * change
            step = where(below, step, np.nan)
            vectors_at(work, (_MISFIT, 0))[read - 1] = vectors_at(work, (_SORTED, 0))[read - 1] = step
        last = signal


@inner
def _whiten(work: Any, steps: int, rate: Vector, count: int, read_noise: float, gain: float, tolerance: float) -> None:
    """Make the columns of the fit, times the inverse Cholesky factor of the differences' covariance."""
    photon, noise = at_least(rate, 0) / gain, vectors_at(work, (_NOISE, 0))
    limit, root = OUTLIER * math.sqrt(photon + 4 * read_noise * read_noise), vector(0)
    for i in range(steps):
        step = vectors_at(work, (_MISFIT, 0))[i]
        use = (step > 0) & (
            vectors_at(work, (_WORST, 0))[i] < limit + LAMP_CHANGE * rate
        )  # a cosmic ray in one of the ramps
        use = use & (abs(step - rate) < limit / math.sqrt(count) + tolerance * rate)
        link = noise[i] * root
        root = where(use, 1 / math.sqrt(photon + noise[i] + noise[i + 1] - link * link), 0)
        for a in range(_RATE + 1):
            column = vectors_at(work, (a, 0))
            if a < TERMS:
                value = column[i] * (0 - rate / step)
            elif a == _MISFIT:
                value = step - rate
            else:
                value = vector(1)
            column[i] = where(use, root * (value + link * column[i - 1] if i else value), 0)


@inner
def _dot(work: np.ndarray, a: int, b: int, steps: int) -> Vector:
    total = vector(0)
    for i in range(steps):
        total += vectors_at(work, (a, 0))[i] * vectors_at(work, (b, 0))[i]
    return total
