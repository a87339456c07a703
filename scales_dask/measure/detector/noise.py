"""The read noise of each pixel, with the 1/f noise that the reference pixels leave in it.

The dark current's photon noise and the jumps are taken out. Each pixel's variance is drawn toward the detector's mean
by the share of the map's scatter that sampling explains.
"""

from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from ...calibration.parts import Parts
from ...core import robust
from ...detector.charge_migration import CHARGED
from ...detector.coupling import shares_of
from ...detector.inputs import RampOptions
from ...detector.labels import STRIPE_LAGS
from ...detector.reference import ROUNDING_NOISE
from ...instrument.geometry import BORDER, CHANNELS
from . import coupling, rejection, shared_noise
from .products import check_mask, part, warn
from .shrinkage import shrink_variances
from .stack import INNER, Ramp, Stack, with_margin

FEW_SAMPLES = 20
SLOW_READS = (
    6,
    32,
)  # the fewest reads of a dark that show whether its noise is white in time, and the most that are used
SLOW_GROWTH = 0.1  # the share by which the variance must grow from the shortest lag to the longest
_FIVE_SIGMA = 2.9e-7  # the probability of exceeding it


def measure_noise(frames: list[xr.DataArray], parts: Parts, options: RampOptions) -> xr.Dataset | None:
    """The read noise from the scatter of unlit reads about their lines, and the pixels where it is far too high.

    attrs: the typical `read_noise`, and `stripe_2` and `stripe_20`, the covariance in DN² of one read's noise
    between pixels that far apart in a row. shared_noise.py gives those of the other patterns. `slow_noise` is there
    if the noise is not white in time.
    """
    if not (frames := [frame for frame in frames if frame.sizes.get("read", 0) > 1]):
        return None
    frames, bias = rejection.unlit(frames, options), {kind: found for kind, found in parts.items() if kind == "bias"}
    stack = Stack(frames, bias, options)
    lengths = stack.lengths
    freedom = sum(length - 2 for length in lengths) + max(lengths.count(2) - 1, 0)
    if freedom < FEW_SAMPLES:
        warn(frames, "has too few reads to tell each pixel's read noise from the typical one", "take more BIAS frames")
    if not freedom:
        shape = (stack.height, stack.width)
        images = {"read_noise": np.full(shape, stack.read_noise), "unstable": np.zeros(shape, bool)}
        return part(images, read_noise=stack.read_noise, unstable_pixels=0)

    gain = ("response" in parts and parts["response"].attrs["gain"]) or np.inf
    *maps, rows = stack.map(_scatter, stack.read_noise, gain)
    squares, outliers, rise = (image[INNER] for image in maps)
    measured = squares / freedom
    usual = max(float(robust.median(measured)) * freedom / special.chdtri(freedom, 0.5), ROUNDING_NOISE**2)
    # Beyond what the noisiest good pixel would show at random, or more outliers than cosmic rays explain.
    limit = options.thresholds.unstable**2 * usual * special.chdtri(freedom, _FIVE_SIGMA) / freedom
    # A hot pixel that fills bends its neighbours' ramps, in reads that a fit leaves out.
    hot = np.where(rise > CHARGED * stack.read_noise, rise, 0)
    leak = coupling.leaked(hot, shares_of(bias["bias"].attrs if bias else {}))
    excused = (leak > stack.read_noise) & (measured < limit + (0.2 * leak) ** 2) & (hot == 0)
    measured[excused] = usual
    unstable = ~(measured < limit) | (~excused & (outliers > 2 + 0.02 * sum(lengths)))
    check_mask(frames, unstable, "unstable", "check that the BIAS and DARK frames saw no light")
    noise = np.sqrt(np.maximum(shrink_variances(measured, freedom, ~unstable), ROUNDING_NOISE**2))
    typical = float(robust.median(noise))
    ramps, good = stack.sample(), ~stack.sampled(with_margin(unstable, True))
    sample = _residuals(ramps, stack.read_noise)[0]
    numbers: dict[str, Any] = _stripes(sample, good, stack.read_noise, freedom)
    numbers |= shared_noise.numbers(rows, sample, stack.offsets, freedom, typical)
    numbers |= shared_noise.drifts(stack.offsets) if stack.has_reference else {}
    numbers |= _slow_noise(ramps, good, gain)
    images = {"read_noise": with_margin(noise, typical), "unstable": with_margin(unstable, False)}
    return part(images, read_noise=typical, unstable_pixels=unstable.sum(), **numbers)


def _residuals(ramps: list[Ramp], typical: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The reads (read, y, x) about their lines, without jumps; the number of jumps; and the signal in a second."""
    times = np.concatenate([np.full(len(ramp.signal) - 1, ramp.frame_time, np.float32) for ramp in ramps])
    steps = np.concatenate([np.diff(ramp.signal, axis=0) for ramp in ramps])
    rate = robust.median(steps / times[:, None, None], axis=0)
    steps -= rate * times[:, None, None]
    sigma = np.fmax(robust.MAD_TO_SIGMA * robust.median(np.abs(steps), axis=0), 1.7 * typical)
    jumped = ~(np.abs(steps) <= robust.CLIP * sigma)
    steps[jumped] = 0
    residuals, pairs = [], []
    for own in np.split(steps, np.cumsum([len(ramp.signal) - 1 for ramp in ramps])[:-1]):
        if len(own) == 1:  # two reads fit any line, so such ramps are compared with each other
            pairs.append(own[0] / np.float32(np.sqrt(2)))
        else:
            residuals.append(np.tensordot(_off_line(len(own) + 1), own, 1))
    if pairs:
        residuals.append(pairs - np.mean(pairs, axis=0))
    return np.concatenate(residuals), jumped.sum(axis=0), rate


@cache
def _off_line(reads: int) -> np.ndarray:
    """The matrix (read, difference) from a ramp's differences to its residuals about a straight line."""
    line = np.vander(np.arange(reads), 2)
    return ((np.eye(reads) - line @ np.linalg.pinv(line)) @ np.tri(reads, reads - 1, -1)).astype(np.float32)


def _scatter(ramps: list[Ramp], typical: float, gain: float) -> tuple[np.ndarray, ...]:
    """The sum of squared residuals less the photon noise, the jumps, the longest ramp's rise, and `row_patterns`."""
    residuals, jumps, rate = _residuals(ramps, typical)
    # N reads of a random walk leave (N² − 4) / 15 of a step's variance about their line.
    walk = sum((len(ramp.signal) ** 2 - 4) / 15 * ramp.frame_time for ramp in ramps)
    squares = np.einsum("ryx,ryx->yx", residuals, residuals)
    # In faint pixels the rate is mostly noise, so it is not clipped at zero, which would bias the rest.
    squares = np.maximum(squares - walk * rate / gain, squares / 20)
    longest = max(ramps, key=lambda ramp: len(ramp.signal) * ramp.frame_time).signal
    return squares, jumps.astype(np.int32), longest[-1] - longest[0], shared_noise.row_patterns(residuals, typical)


def _slow_noise(ramps: list[Ramp], good: np.ndarray, gain: float) -> dict[str, Any]:
    """D(L) of detector/slow_noise.py, if it grows. It comes from the differences of the longest darks, in pairs.

    Those are free of the dark current, but not of its photon noise, which grows with L too. The gain removes that.
    """
    longest = max((len(ramp.signal), ramp.frame_time) for ramp in ramps)
    darks = [ramp.signal[: SLOW_READS[1], good] for ramp in ramps if (len(ramp.signal), ramp.frame_time) == longest]
    if len(darks) < 2 or longest[0] < SLOW_READS[0] or np.isinf(gain) or not good.any():
        return {}
    growth = []
    for one, other in pairwise(darks[:4]):
        reads, difference = len(one), (one - other) / np.sqrt(2)
        rise = robust.clipped_mean((one + other)[-1] - (one + other)[2], floor=1) / 2
        photon = max(float(rise), 0) / (reads - 3) / gain
        by_lag = []
        for lag in range(1, reads - 1):  # without the first read, whose reset anomaly may vary
            steps = (difference[1 + lag :] - difference[1:-lag])[:: max((reads - lag) // 3, 1)]
            by_lag.append(np.mean([robust.clipped_variance(step) for step in steps]) - lag * photon)
        growth.append(by_lag)
    mean = np.mean(growth, axis=0)
    error = np.sqrt(2 / good.sum())
    return {"slow_noise": mean} if mean[-1] > mean[0] * (1 + SLOW_GROWTH + robust.CLIP * error) else {}


def _stripes(residuals: np.ndarray, good: np.ndarray, typical: float, freedom: int) -> dict[str, float]:
    power = (residuals**2).sum(axis=0)
    good = good & (power < 4 * robust.median(power) + 25 * typical**2)  # hot pixels would only add noise
    channel = (np.arange(good.shape[1]) + BORDER) * CHANNELS // (good.shape[1] + 2 * BORDER)
    covariances = {}
    for lag in STRIPE_LAGS:
        pairs = good[:, lag:] & good[:, :-lag] & (channel[lag:] == channel[:-lag])
        if pairs.any():
            products = np.einsum("ryx,ryx->yx", residuals[..., lag:], residuals[..., :-lag])
            covariances[f"stripe_{lag}"] = max(float(products[pairs].mean()) / freedom, 0)
    return covariances
