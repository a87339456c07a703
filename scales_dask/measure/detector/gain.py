"""The gain, by photon transfer: two equal exposures of a pixel differ by more when they hold more signal.

Take one flat from another, and then each read from the next. Across the pixels, these differences have the covariance

    signal / gain + read noise² × (sₖ² + sₖ₊₁²)      on the diagonal
                  − read noise² × sₖ₊₁²              beside it, since two neighbours share a read

where sₖ is the slope of the linearity correction at read k. The correction stretches the read noise, the more the
fuller the pixel is. Left out of the model, that would pass for photon noise and make the gain too low. The gain and
the read noise are fitted to the measured covariances by maximum likelihood.

What two flats differ by in their pattern of light is told from differences that share no read, and is left out.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...core import robust
from ...core.errors import InputError
from ...detector.linearity import curve
from ...instrument.geometry import BORDER, CHANNELS
from .stack import Ramp

DEPTH = 0.6  # of a pixel's range; an error in the linearity would show beyond it
MOST_READS = 32  # of a longer flat, evenly spaced reads are taken
FEWEST_PIXELS = 30
NOISE_ERROR = (
    0.2  # of the reference pixels' variance, as a guess at the others'. It decides only for flats of two reads
)
LEAST_PHOTON_NOISE = 0.05  # of the read noise's variance; less is lost in that one's own error


class _Flat(NamedTuple):
    """Some reads of a flat, after the linearity correction."""

    signal: np.ndarray  # (read, y, x)
    stretch: np.ndarray  # (read,): s² of a typical pixel

    def reads(self, start: int, stop: int) -> "_Flat":
        chosen = slice(start, stop, -((start - stop) // MOST_READS))
        return _Flat(self.signal[chosen], self.stretch[chosen])


class _Covariance(NamedTuple):
    """Matrices (difference, difference) of a pair of flats. `measured` should be photon / gain + read × read noise²."""

    measured: np.ndarray
    photon: np.ndarray
    read: np.ndarray
    pattern: np.ndarray  # what the flats' different patterns of light have added, and `measured` is without
    pixels: int


def photon_transfer(sample: list[Ramp], top: np.ndarray, terms: np.ndarray, noise: float, name: str) -> float:
    """e⁻/DN, from flats whose linearity correction has these `terms` (term,) up to the signal `top` (y, x).

    A flat with no twin is compared with itself, early reads against later ones.
    """
    flats = [_linearised(ramp.signal, top, terms) for ramp in sample]
    pairs = list(_covariances(_twins(flats, top))) or list(_covariances(_halves(flats, top)))
    if pairs:
        dn_per_electron = _most_likely(pairs, noise)
        if dn_per_electron * max(np.trace(pair.photon) for pair in pairs) > LEAST_PHOTON_NOISE * noise**2:
            return float(1 / dn_per_electron)
    raise InputError(name, "the flats show no photon noise to measure the gain", "take two flats that rise steadily")


def _most_likely(pairs: list[_Covariance], noise: float) -> float:
    """1 / gain, by Fisher's scoring. Each round weights the covariances by those that the round before expects."""
    prior_precision = np.diag([0, (NOISE_ERROR * noise**2) ** -2])
    unknowns = np.array([0, noise**2])  # 1 / gain, and the read noise's variance
    for _ in range(6):
        information, weighted_sum = prior_precision.copy(), prior_precision @ [0, noise**2]
        for pair in pairs:
            expected = max(unknowns[0], 0) * pair.photon + max(unknowns[1], noise**2 / 100) * pair.read
            expected += pair.pattern
            shapes = np.linalg.solve(expected, np.array([pair.photon, pair.read]))
            information += pair.pixels / 2 * np.einsum("aij,bji->ab", shapes, shapes)
            weighted_sum += pair.pixels / 2 * np.einsum("aij,ji->a", shapes, np.linalg.solve(expected, pair.measured))
        unknowns = np.linalg.solve(information, weighted_sum)
    return float(unknowns[0])


def _linearised(signal: np.ndarray, top: np.ndarray, terms: np.ndarray) -> _Flat:
    correction, extra_slope = curve(signal / top, terms)
    stretch = (1 + robust.median(extra_slope.reshape(len(signal), -1), axis=1)) ** 2
    return _Flat(signal + top * correction, stretch)


def _usable_reads(flat: _Flat, top: np.ndarray) -> int:
    """Those below DEPTH, or else the first two if they are not saturated."""
    fill = robust.median((flat.signal / top).reshape(len(flat.signal), -1), axis=1)
    return max(int((fill < DEPTH).sum()), 2 * int(fill[1] < 1))


def _twins(flats: list[_Flat], top: np.ndarray) -> Iterator[tuple[_Flat, _Flat]]:
    """Flats that have about the same light."""
    ordered = sorted(flats, key=lambda flat: float(np.nan_to_num(robust.median(flat.signal[0]))))
    for one, other in pairwise(ordered):
        light, other_light = (robust.median(flat.signal[1] - flat.signal[0]) for flat in (one, other))
        reads = min(_usable_reads(one, top), _usable_reads(other, top))
        if reads > 1 and 0.8 * light < other_light < 1.25 * light:
            yield one.reads(0, reads), other.reads(0, reads)


def _halves(flats: list[_Flat], top: np.ndarray) -> Iterator[tuple[_Flat, _Flat]]:
    for flat in flats:
        if len(flat.signal) >= 4:
            half = max(_usable_reads(flat, top) // 2, 2)
            yield flat.reads(0, half), flat.reads(half, 2 * half)


def _covariances(pairs: Iterator[tuple[_Flat, _Flat]]) -> Iterator[_Covariance]:
    for one, other in pairs:
        known = np.isfinite(one.stretch + other.stretch)  # a lost read is not
        first, second = (np.diff(flat.signal[known], axis=0) for flat in (one, other))
        total = (first + second).sum(axis=0)
        usual = np.abs(total - robust.median(total)) < robust.median(total) / 2  # neither dead nor hot
        if usual.sum() < FEWEST_PIXELS:
            continue
        # The lamp may have changed, so the second flat is scaled to the first.
        first_light, second_light = (robust.clipped_mean(each[:, usual], axis=1, floor=1) for each in (first, second))
        ratio = float(first_light.sum() / second_light.sum())
        differences = _without_stripes(np.where(usual, first - ratio * second, np.nan))
        differences = differences[:, _without_outliers(differences)].astype(float)
        if (pixels := differences.shape[1]) < FEWEST_PIXELS:
            continue
        photon = np.diag(np.maximum(first_light + ratio**2 * second_light, 0))
        to_differences = np.diff(np.eye(known.sum()), axis=0)
        read = to_differences * (one.stretch + ratio**2 * other.stretch)[known] @ to_differences.T
        scale = 1 + ratio**2  # so that these are the matrices of one flat
        measured = differences @ differences.T / pixels / scale
        pattern = _pattern(measured, pixels)
        yield _Covariance(measured - pattern, photon / scale, read / scale, pattern, pixels)


def _pattern(measured: np.ndarray, pixels: int) -> np.ndarray:
    """If two flats are not lit alike, a pixel is off by as much in all differences, even those that share no read."""
    distant = measured[np.triu_indices(len(measured), 2)]
    significant = distant.sum() > robust.CLIP * measured.diagonal().mean() * np.sqrt(distant.size / pixels)
    return np.full_like(measured, distant.mean() if significant else 0)


def _without_outliers(differences: np.ndarray) -> np.ndarray:
    """Which pixels of (difference, pixel) have no cosmic ray or unstable read, in any difference or in their sum."""
    values = np.vstack([differences, differences.sum(axis=0)])
    limit = robust.CLIP * np.maximum(robust.sigma(values, axis=1), 0.5)  # whole numbers may have a robust σ of 0
    return (np.abs(values) <= limit[:, None]).all(axis=0)


def _without_stripes(differences: np.ndarray) -> np.ndarray:
    """(difference, y, x) as (difference, pixel), less the mean of each channel's rows. White noise keeps its variance.

    The few offsets of channels in a pair of reads would else make each covariance scatter far beyond its error.
    """
    rows = np.pad(differences, ((0, 0), (0, 0), (BORDER, BORDER)), constant_values=np.nan)
    rows = rows.reshape(len(differences), -1, rows.shape[2] // CHANNELS)
    count = np.isfinite(rows).sum(axis=2, keepdims=True)
    scale = np.where(count > 5, np.sqrt(count / np.maximum(count - 1, 1)), np.nan)
    rows = (rows - robust.clipped_mean(rows, axis=2, floor=1)[..., None]) * scale
    return rows.reshape(len(differences), -1)
