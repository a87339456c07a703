"""The terms of the linearity's curve, fitted so that the flats rise at a steady rate.

One pixel's flats measure them poorly, so the mean curve and the real spread about it serve each pixel as a prior.

What the prior withholds from a whole REGION is given back, since so many pixels together need none. The first two reads
are left out if the first rise is off both a line and a parabola through the later ones, as with a reset anomaly.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...core import robust
from ...detector.linearity import TERMS, curve
from ...detector.reference import channel_of
from ...instrument.geometry import BORDER, CHANNELS
from . import bending
from .stack import Ramp

ANOMALY_READS = 2  # those that may hold a reset anomaly
ANOMALY_SHARE = 0.02  # how far the first rise must be off the trend to show that
LONG_RAMP = 12
LEAST_SLOPE = 0.5
WIDEST = 3  # the most that pixels may differ in any mix of terms, over their spread in the best measured one
REGION = 31  # pixels
_BLOCK = 2048  # pixels that are fitted together, to stay in the processor's cache


class Model(NamedTuple):
    """What the pixels have in common."""

    mean: np.ndarray  # (term,)
    spread: np.ndarray  # the terms' covariance over pixels
    groups: list[tuple[list[int], int]]  # ramps that may be averaged, and the first read to use
    noise: float
    gain: float
    main: np.ndarray = np.zeros(TERMS)  # the change of the terms that one pixel's flats measure best, at 1σ
    errors: np.ndarray = np.zeros((CHANNELS, TERMS))  # what each channel's own noise adds to its pixels' terms


def apply(signal: np.ndarray, top: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The true signal (read, ...) up to `top`, for terms (term,) or (term, ...)."""
    return signal + top * curve(signal / top, terms)[0]


def fit_detector(sample: list[Ramp], top: np.ndarray, noise: float, gain: float) -> Model:
    """The mean curve and its spread, from a sample of the pixels."""
    model = Model(np.zeros(TERMS), np.zeros((TERMS, TERMS)), _groups(sample, top), noise, gain)
    signals = [ramp.signal.reshape(len(ramp.signal), -1) for ramp in sample]
    for tolerance in (np.inf, 0.2, 0.1):
        information, weighted_sum = _normal_equations(signals, top.ravel(), model, tolerance)
        usual = (
            np.abs(weighted_sum - robust.median(weighted_sum, axis=0))
            <= robust.CLIP * robust.sigma(weighted_sum, axis=0)
        ).all(axis=1)
        information, weighted_sum = information[usual], weighted_sum[usual]
        # A weak prior about zero fixes the terms that short flats cannot tell apart.
        step = np.linalg.solve(information.sum(axis=0) + 10 * np.eye(TERMS), weighted_sum.sum(axis=0) - 10 * model.mean)
        model = model._replace(mean=model.mean + step)
    # The weighted sums scatter by A·spread·A + A, where A is a pixel's information.
    values, vectors = np.linalg.eigh(information.mean(axis=0))
    whiten = vectors[:, values > 1e-2] / np.sqrt(values[values > 1e-2])
    scatter, axes = np.linalg.eigh((weighted_sum @ whiten).T @ (weighted_sum @ whiten) / len(weighted_sum))
    real = np.where(scatter > 1.15, scatter - 1, 0)  # the noise model is no better than that
    spread = (whiten @ axes * real) @ (whiten @ axes).T
    # In a poorly measured mix, the least misfit near saturation passes for a wide spread, and would bend faint ramps.
    lever, best = curve(1.0, np.eye(TERMS))[1], vectors[:, -1]  # each term's slope at the top
    variances, mixes = np.linalg.eigh(spread * np.outer(lever, lever))
    most = WIDEST**2 * (best @ spread @ best) * np.sum((lever * best) ** 2)
    spread = (mixes * variances.clip(0, most)) @ mixes.T / np.outer(lever, lever)
    mean = model.mean if _rises(model.mean[None])[0] else np.zeros(TERMS)
    return model._replace(mean=mean, spread=spread, main=whiten[:, -1] if whiten.size else model.main)


def channel_errors(sample: list[Ramp], top: np.ndarray, model: Model) -> np.ndarray:
    """The part of each channel's mean terms (channel, term) that the flats do not agree on.

    A channel's offset in one read bends all its pixels' ramps alike, so it does not average out over a trace.
    """
    signals, width = [ramp.signal.reshape(len(ramp.signal), -1) for ramp in sample], top.shape[1]
    channel = np.tile(channel_of(np.arange(width) + BORDER, width + 2 * BORDER), len(top))
    if len(sample) < 2 or np.bincount(channel, minlength=CHANNELS).min() < 100:
        return model.errors
    informations, weighted_sums = [], []
    for alone in [([index], first) for members, first in model.groups for index in members]:
        information, weighted_sum = _normal_equations(signals, top.ravel(), model._replace(groups=[alone]), 0.1)
        means = np.array([robust.clipped_mean(weighted_sum[channel == c]) for c in range(CHANNELS)])
        informations.append(information.mean(axis=0))
        weighted_sums.append(means - means.mean(axis=0))
    terms = sum(weighted_sums) @ np.linalg.pinv(sum(informations), 1e-6)
    agreed = np.sum(terms * sum(weighted_sums))
    each = sum(np.sum(p @ np.linalg.pinv(a, 1e-6) * p) for p, a in zip(weighted_sums, informations, strict=True))
    noise = (each - agreed) / (len(weighted_sums) - 1)  # what `agreed` would be if the channels did not truly differ
    return terms * (min(2 * noise / agreed, 1) if agreed > 0 else 0)


def fit_pixels(ramps: list[Ramp], top: np.ndarray, model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's terms (term, y, x), and in σ what the prior withheld. A curve that would not rise is the mean."""
    terms, withheld = np.tile(model.mean, (top.size, 1)), np.zeros(top.size, np.float32)
    signals = [ramp.signal.reshape(len(ramp.signal), -1) for ramp in ramps]
    channel = np.tile(channel_of(np.arange(top.shape[1]), top.shape[1]), len(top))
    for start in range(0, top.size if model.spread.any() else 0, _BLOCK):
        block = slice(start, start + _BLOCK)
        information, weighted_sum = _normal_equations(
            [signal[:, block] for signal in signals], top.ravel()[block], model, 0.1
        )
        weighted_sum = weighted_sum - np.einsum("pab,pb->pa", information, model.errors[channel[block]])
        system = np.eye(TERMS) + (information.reshape(-1, TERMS) @ model.spread).reshape(information.shape)
        left = np.linalg.solve(system, weighted_sum[..., None])[..., 0]
        own, withheld[block] = model.mean + left @ model.spread, left @ model.main
        terms[block] = np.where(_rises(own)[:, None], own, model.mean)
    return terms.T.reshape(TERMS, *top.shape).astype(np.float32), withheld.reshape(top.shape)


def regional(withheld: np.ndarray, model: Model) -> np.ndarray:
    """The terms (term, y, x) that a region's pixels lack together. Many pixels need no prior."""
    shared = ndimage.uniform_filter(np.nan_to_num(withheld).clip(-robust.CLIP, robust.CLIP), REGION)
    return model.main.astype(np.float32)[:, None, None] * shared


def residual(sample: list[Ramp], top: np.ndarray, terms: np.ndarray, model: Model) -> float:
    """The rms by which a typical pixel's corrected mean flat departs from a straight line, in per cent."""
    members, first = max(model.groups, key=lambda group: len(group[0]) * len(sample[group[0][0]].signal))
    ramps = np.stack([sample[index].signal[first:] for index in members])
    use, straight = ramps.max(axis=0) < top, apply(ramps.mean(axis=0), top, terms)
    time = np.arange(len(straight))[:, None, None] + np.zeros(top.shape)
    time -= robust.masked_mean(time, use, axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        rate = robust.masked_mean(time * straight, use, axis=0) / robust.masked_mean(time**2, use, axis=0)
        line = robust.masked_mean(straight, use, axis=0) + rate * time
        return float(100 * np.sqrt(robust.median(robust.masked_mean((straight / line - 1) ** 2, use, axis=0))))


def _rises(terms: np.ndarray) -> np.ndarray:
    slopes = curve(np.linspace(0, 1, 13)[:, None], np.eye(TERMS))[1]  # (place, term)
    return 1 + (slopes @ terms.T).min(axis=0) > LEAST_SLOPE


def _groups(sample: list[Ramp], top: np.ndarray) -> list[tuple[list[int], int]]:
    """Ramps of one length whose levels agree to 5%."""
    levels = [float(robust.median(ramp.signal[1] - ramp.signal[0])) for ramp in sample]
    groups: list[list[int]] = []
    for index in sorted(range(len(sample)), key=lambda index: (len(sample[index].signal), levels[index])):
        leader = groups[-1][0] if groups else index
        if groups and len(sample[index].signal) == len(sample[leader].signal) and levels[index] < 1.05 * levels[leader]:
            groups[-1].append(index)
        else:
            groups.append([index])
    return [(members, _first_read(sample, members, top)) for members in groups]


def _first_read(sample: list[Ramp], members: list[int], top: np.ndarray) -> int:
    """0, since the first reads pin the slope at zero signal, unless their rise is off the trend of the next ones."""
    if robust.median((sample[members[0]].signal < top).sum(axis=0)) < LONG_RAMP:
        return 0
    steps = np.diff(np.mean([sample[index].signal[:7] for index in members], axis=0), axis=0)
    rise = robust.median(steps.reshape(len(steps), -1), axis=1)
    # A line through the later rises misses the first if the ramp bends strongly, and a parabola if they are noisy.
    later = np.arange(ANOMALY_READS, len(rise))
    expected = np.array([np.polyfit(later, rise[later], degree)[-1] for degree in (1, 2)])
    return ANOMALY_READS if (np.abs(rise[0] - expected) > ANOMALY_SHARE * expected).all() else 0


def _normal_equations(
    signals: list[np.ndarray], top: np.ndarray, model: Model, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The information (pixel, term, term) and the weighted sum of residuals (pixel, term) about the mean curve."""
    total = np.zeros((TERMS, TERMS + 1, top.size))
    for members, first in model.groups:
        ramps = [signals[index][first:] for index in members]
        total += bending.normal_equations(ramps, top, model.mean, model.noise, model.gain, tolerance)
    return total[:, :-1].transpose(2, 0, 1).copy(), total[:, -1].T
