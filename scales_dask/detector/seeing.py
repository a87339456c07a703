"""Light that changes during a ramp is no cosmic ray: a hit strikes a few pixels, and seeing changes all around them.

Where the ramps of several bright pixels are not straight, each is compared with the median light curve of
its 5 × 5 box. Its rate is then its mean over the ramp, so that neighbours weight the reads alike.

If the peers have the median share cₖ of their light in interval k, the pixel's differences should be dₖ = A·cₖ, with A
from its other differences. One is a jump if it misses that by the jump's threshold, in an error that includes the
peers' scatter and a share of the light's change. Where the peers' ramps are nearly straight, this can only excuse a
jump that they share. A mean is slightly noisier than the best fit to a steady ramp.
"""

from typing import Any

import numpy as np

from ..core import flags
from ..core.compiled import inner, kernel, median_of_first
from ..core.vectors import LANES
from .lanes import BRIGHT, Slope

REACH = 2
CROWD = 3  # poor fits in a box, for its middle one to be looked at; a bright pixel with a jump always is
PEERS = 4  # the fewest neighbours that tell the light curve; each has at least a third of the pixel's rate
SHARED = 3.0  # the least fall in a pixel's χ² that shows that it follows its peers' light curve
# The peers' ramps are plainly not straight if their median reduced χ² exceeds 1.4, and 1 by 5σ of that median.
LEAST_MISFIT, MISFIT_SCATTER = 1.4, 7
_BOX = (2 * REACH + 1) ** 2


@kernel
def crowded(dq: np.ndarray, poor_fits: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Given the pixels with a poor fit, those to look at and those in their boxes, all as flat indices.

    The latter are filled up to whole strips with repeats. Also gives each one's place among them, on (y, x).
    """
    height, width = dq.shape
    count, needed = np.zeros(dq.shape, np.uint8), np.zeros(dq.shape, np.uint8)
    targets = np.empty(min(dq.size, _BOX * poor_fits.size), np.int64)
    place, found, listed = np.empty(dq.shape, np.int32), 0, 0
    for index in poor_fits:
        y, x = divmod(index, width)
        for row in _around(y, height):
            for column in _around(x, width):
                before = count[row, column]
                count[row, column] += CROWD if row == y and column == x and dq[y, x] & flags.JUMP else 1
                if before < CROWD <= count[row, column]:
                    targets[found], found = row * width + column, found + 1
    around = np.empty(min(dq.size, _BOX * found) + LANES, np.int64)
    for n in range(found):
        y, x = divmod(targets[n], width)
        for row in _around(y, height):
            for column in _around(x, width):
                if not needed[row, column]:
                    needed[row, column], place[row, column], around[listed] = 1, listed, row * width + column
                    listed += 1
    while listed % LANES:
        around[listed], listed = around[0], listed + 1
    return targets[:found], around[:listed], place


@kernel
def refit(
    record: np.ndarray,
    place: np.ndarray,
    targets: np.ndarray,
    ends: np.ndarray,
    gain: float,
    time: float,
    limits: tuple[float, float],
    slope: Slope,
) -> np.ndarray:
    """Fit again those `targets` whose light changes, from their reads before `ends`, and tell which those are.

    `place` (y, x) is each pixel's index in the `record` of reads. The `limits` are the χ² of a jump, and the share of
    the light's change by which a pixel may differ from its peers, besides their spread.
    """
    reads, pixels = record.shape[1:]
    steps, errors = np.empty((pixels, reads - 1)), np.empty((pixels, reads - 1))
    mean, misfit = np.empty(pixels), np.empty(pixels)
    for p in range(pixels):
        mean[p], misfit[p] = _differences(record[:, :, p], gain, steps[p], errors[p])
    peers, values, work = np.empty(_BOX, np.int64), np.empty((2, _BOX)), np.empty((3, reads - 1))
    own, light_curve, scatter = work[0], work[1], work[2]
    followed = np.zeros(targets.size, np.bool_)
    for n, target in enumerate(targets):
        y, x = divmod(target, place.shape[1])
        p, count = place[y, x], 0
        if not mean[p] > BRIGHT * np.sqrt(record[1, 0, p]):
            continue
        for row in _around(y, place.shape[0]):
            for column in _around(x, place.shape[1]):
                q = place[row, column]
                if q != p and 3 * mean[q] > mean[p] and misfit[q] >= 0:
                    peers[count], values[0, count] = q, misfit[q]
                    count += 1
        if count < PEERS:
            continue
        plain = median_of_first(values[0], count) > max(
            LEAST_MISFIT, 1 + MISFIT_SCATTER / np.sqrt(count * max(reads - 2, 1))
        )
        if not (plain or slope[2][y, x] & flags.JUMP):
            continue
        for k in range(reads - 1):
            own[k] = steps[p, k] if k + 1 < ends[y, x] else np.nan
        if _peers_light_curve(own, steps, peers[:count], values, light_curve, scatter):
            jumps = _leave_out_hits(own, errors[p], light_curve, scatter, limits)
            rate, variance = _mean_rate(own, light_curve, record[1, :, p], gain)
            # A change of the light that is not plain can only excuse a jump, and only if the peers share it.
            if np.isfinite(rate + variance) and (
                plain or (not jumps and _shared(own, errors[p], light_curve) > SHARED)
            ):
                slope[0][y, x], slope[1][y, x] = rate / time, variance / time**2
                found = (flags.JUMP if jumps else 0) | (flags.DO_NOT_USE if jumps < 0 else 0)
                slope[2][y, x] = slope[2][y, x] & ~(flags.JUMP | flags.DO_NOT_USE) | found
                followed[n] = True
    return followed


@inner
def _around(centre: int, size: int) -> range:
    return range(max(centre - REACH, 0), min(centre + REACH + 1, size))


@inner
def _differences(reads: np.ndarray, gain: float, steps: np.ndarray, errors: np.ndarray) -> tuple[float, float]:
    """One pixel's differences and their variances. Returns their mean, and their reduced χ² about it."""
    total = chi2 = count = 0.0
    for k in range(steps.size):
        steps[k] = np.nan
        if reads[2, k] * reads[2, k + 1] > 0:
            steps[k] = reads[0, k + 1] - reads[0, k]
            errors[k] = reads[1, k] + reads[1, k + 1] + max(steps[k], 0) / gain
            total, count = total + steps[k], count + 1
    for k in range(steps.size):
        if np.isfinite(steps[k]):
            chi2 += (steps[k] - total / count) ** 2 / errors[k]
    return total / count, chi2 / (count - 1) if count > 1 else np.nan


@inner
def _peers_light_curve(own: Any, steps: Any, peers: Any, values: Any, light_curve: Any, scatter: Any) -> bool:
    """The peers' median light in each interval, as a share of its sum over the pixel's own, and their scatter.

    False if too few peers have those intervals, or if one of them holds twice the light of any other: that is a hit.
    """
    sums, scratch = values[0], values[1]
    for i in range(peers.size):
        sums[i] = 0
        for k in range(own.size):
            sums[i] += steps[peers[i], k] if np.isfinite(own[k]) else 0
    most = second = 0.0
    for k in range(own.size):
        count = 0
        for i in range(peers.size):
            if sums[i] > 0 and np.isfinite(steps[peers[i], k]):
                scratch[count] = steps[peers[i], k] / sums[i]
                count += 1
        if count < PEERS:
            light_curve[k] = np.nan
            if np.isfinite(own[k]):
                return False
            continue
        light_curve[k] = median_of_first(scratch, count)
        for i in range(count):
            scratch[i] = abs(scratch[i] - light_curve[k])
        scatter[k] = 1.5 * median_of_first(scratch, count)
        most, second = max(most, light_curve[k]), max(second, min(most, light_curve[k]))
    return most < 2 * second


@inner
def _shared(own: Any, errors: Any, light_curve: Any) -> float:
    """The fall in the pixel's χ² if its light follows the peers' light curve and is not steady."""
    total = light = count = fall = 0.0
    for k in range(own.size):
        if np.isfinite(own[k]):
            total, light, count = total + own[k], light + light_curve[k], count + 1
    for k in range(own.size):
        if np.isfinite(own[k]):
            fall += ((own[k] - total / count) ** 2 - (own[k] - total * light_curve[k] / light) ** 2) / errors[k]
    return fall


@inner
def _leave_out_hits(own: Any, errors: Any, light_curve: Any, scatter: Any, limits: tuple[float, float]) -> int:
    """Make NaN each difference that the light curve does not explain. Returns how many, or −1 if that is unclear."""
    jumps = 0
    while True:
        total = light = squares = count = 0.0
        for k in range(own.size):
            if np.isfinite(own[k]):
                total, light, squares, count = (
                    total + own[k],
                    light + light_curve[k],
                    squares + light_curve[k] ** 2,
                    count + 1,
                )
        usual, worst, most = light / count, -1, limits[0]
        for k in range(own.size):
            scale = (total - own[k]) / (light - light_curve[k])  # from the other differences
            change = max((light_curve[k] - usual) ** 2, squares / count - usual**2)
            allowed = errors[k] + scale**2 * (scatter[k] ** 2 + limits[1] ** 2 * change)
            excess = (own[k] - scale * light_curve[k]) ** 2 / allowed * (count - 1) / count
            if count > 1 and excess > most:
                worst, most = k, excess
        if worst < 0 or count == 2:
            return jumps if worst < 0 else -1
        own[worst], jumps = np.nan, jumps + 1


@inner
def _mean_rate(own: Any, light_curve: Any, noise: Any, gain: float) -> tuple[float, float]:
    """The mean over all intervals of known light, in DN a read, and its variance."""
    total = light = variance = everything = count = 0.0
    before = False
    for k in range(own.size + 1):
        used = k < own.size and np.isfinite(own[k])
        variance += noise[k] * (used != before)  # the reads within a run of differences cancel
        before = used
        if used:
            total, light = total + own[k], light + light_curve[k]
        if k < own.size and np.isfinite(light_curve[k]):
            everything, count = everything + light_curve[k], count + 1
    scale = everything / count / light
    return total * scale, (variance + max(total, 0) / gain) * scale**2
