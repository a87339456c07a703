"""Refining a mosaic: each pair of fields that overlap gives the difference of their pointings' errors.

Pairs are matched by the correlation of their white images. One least-squares fit then takes all pairs, and the
headers, which alone place a field whose overlaps show nothing. The pairs' ratios of light give the transparencies.
"""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, sparse
from scipy.sparse.csgraph import connected_components

from ..core import robust
from .pointings import Pointings
from .star import binned, binning, filled, pixel_noise
from .transparency import brightest_group, snapped

_PARTNERS = 6  # that each exposure is matched with, at most
_SEARCH = 4.0  # times the pointing's error, in which a match is looked for
_BLUR = 1.0  # the σ in pixels by which a sketch is smoothed, so that noise in 4π of them is as one sample
_INDEPENDENT = 1 / (4 * np.pi * _BLUR**2)
_SIGNIFICANT = 7.0  # σ of a match
_FEWEST = 4  # independent samples in an overlap
_LIT, _UNLIKE = 5.0, 0.5  # two images that vary by so many times their noise, and correlate less, show different things
_ALIKE = 0.9  # the correlation from which the ratio of two images is that of their light
_TRUSTED = 0.2  # the weight that a match must keep for its ratio to count
_BEST = 0.1  # pixels of a sketch; no match is trusted further


class Sketch(NamedTuple):
    """One exposure's smoothed white image, north up, on the grid's pixels or blocks of them; NaN off the field."""

    image: np.ndarray
    corner: np.ndarray  # the y and x on the binned grid of its first pixel
    noise: float


class Match(NamedTuple):
    """What an overlap says of two exposures."""

    first: int
    second: int
    offset: np.ndarray  # y and x in pixels: the first's correction less the second's
    precision: np.ndarray  # the inverse of its covariance; 0 if both show something, but not the same
    log_ratio: float  # of the first's light to the second's; NaN if it is not known
    ratio_error: float


class Refined(NamedTuple):
    """For each exposure."""

    correction: np.ndarray  # x + iy, to add to the place of its centre
    error: np.ndarray
    transparency: np.ndarray
    transparency_error: np.ndarray
    contradicted: np.ndarray  # its overlaps show other things than it does


def farthest_correction(pointings: Pointings) -> float:
    """In pixels."""
    return min(_SEARCH * pointings.error, min(pointings.shape) / 4)


def partners(pointings: Pointings, at: int) -> list[int]:
    """The exposures that one is matched with: of those that may overlap it, some near and some far."""
    apart = np.abs(pointings.centre - pointings.centre[at])
    near = [k for k in np.argsort(apart, kind="stable").tolist() if k != at and apart[k] < 0.95 * min(pointings.shape)]
    picks = np.linspace(0, len(near) - 1, min(len(near), _PARTNERS)).round().astype(int)
    return [near[k] for k in picks]


def sketch(white: np.ndarray, pointings: Pointings, at: int) -> Sketch:
    step, white = binning(white.shape), binned(white)
    known, light = np.isfinite(white).astype(float), filled(white)
    calm = ndimage.median_filter(light, 3)
    light = np.minimum(light, 6 * calm.clip(0) + robust.CLIP * pixel_noise(white))  # without cosmic rays
    noise = pixel_noise(light) * np.sqrt(_INDEPENDENT)
    light, known = ndimage.gaussian_filter(light, _BLUR), ndimage.gaussian_filter(known, _BLUR, mode="constant")

    centre, reach = pointings.centre[at] / step, int(pointings.reach()[at] / step) + 1
    corner = np.round([centre.imag, centre.real]).astype(int) - reach
    y, x = np.indices((2 * reach + 1,) * 2) + corner[:, None, None]
    on_field = (pointings.on_field(at, step * (x + 1j * y)) - (step - 1) / 2 * (1 + 1j)) / step
    places = [on_field.imag, on_field.real]
    image = ndimage.map_coordinates(light, places, np.float32, mode="nearest")
    return Sketch(np.where(ndimage.map_coordinates(known, places, order=1) > 0.95, image, np.nan), corner, noise)


def match(pointings: Pointings, first: int, second: int, one: Sketch, other: Sketch) -> Match | None:
    """None if the overlap shows nothing."""
    step = binning(pointings.shape)
    search = int(np.ceil(farthest_correction(pointings) / step))
    a, b = _overlap(one, other, search)
    if min(a.shape) <= 2 * search:
        return None
    count, variance_a, variance_b, covariance = _moments(a, b, search)
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = np.where(count * _INDEPENDENT > _FEWEST, covariance / np.sqrt(variance_a * variance_b), np.nan)
        log_ratio = np.log((variance_a - one.noise**2) / (variance_b - other.noise**2)) / 2
    best = row, column = np.unravel_index(np.nan_to_num(correlation, nan=-1).argmax(), correlation.shape)
    around = np.s_[max(row - 1, 0) : row + 2, max(column - 1, 0) : column + 2]
    top, samples = _top(correlation[around]), count[best] * _INDEPENDENT
    if top is None or top.height * np.sqrt(samples / (1 - top.height**2)) < _SIGNIFICANT:
        lit = min(variance_a[search, search] / one.noise**2, variance_b[search, search] / other.noise**2) > _LIT**2
        unlike = Match(first, second, np.zeros(2), np.zeros((2, 2)), np.nan, np.nan)
        return unlike if lit and correlation[best] < _UNLIKE else None

    scatter = np.linalg.inv(top.curvature) * (1 - top.height**2) / (top.height * samples) + _BEST**2 * np.eye(2)
    # A source that the overlap's edge cuts makes the ratio depend on the shift, and so less sure.
    slope = np.array(np.gradient(log_ratio[around]))[:, 1, 1]
    ratio = log_ratio[best] + slope @ top.shift if top.height > _ALIKE else np.nan
    ratio_error = np.linalg.norm([0.01, np.sqrt(1 - top.height**2) / 3, *slope])
    offset = step * (np.add(best, top.shift) - search)
    return Match(first, second, offset, np.linalg.inv(scatter) / step**2, ratio, float(ratio_error))


def _overlap(one: Sketch, other: Sketch, margin: int) -> list[np.ndarray]:
    """Both images on the box that they share, with a margin."""
    start = np.maximum(one.corner, other.corner) - margin
    size = np.maximum(np.minimum(one.corner + one.image.shape, other.corner + other.image.shape) + margin - start, 0)
    boxes = []
    for each in (one, other):
        top, left = start - each.corner + margin
        boxes.append(np.pad(each.image, margin, constant_values=np.nan)[top : top + size[0], left : left + size[1]])
    return boxes


def _moments(a: np.ndarray, b: np.ndarray, search: int) -> tuple[np.ndarray, ...]:
    """For each shift of b: the pixels that both have, and there their variances and covariance (Padfield 2012)."""
    shape = [fft.next_fast_len(size + search, real=True) for size in a.shape]
    (ones_a, a1, a2), (ones_b, b1, b2) = (
        [fft.rfft2(np.where(np.isnan(image), 0, image.astype(float) ** power), shape) for power in range(3)]
        for image in (a, b)
    )
    shifts = np.arange(-search, search + 1)

    def summed(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return fft.irfft2(left.conj() * right, shape)[np.ix_(shifts, shifts)]

    count = np.maximum(summed(ones_a, ones_b).round(), 1)
    mean_a, mean_b = summed(a1, ones_b) / count, summed(ones_a, b1) / count
    variance_a, variance_b = summed(a2, ones_b) / count - mean_a**2, summed(ones_a, b2) / count - mean_b**2
    return count, variance_a, variance_b, summed(a1, b1) / count - mean_a * mean_b


class _Top(NamedTuple):
    shift: np.ndarray  # y and x
    curvature: np.ndarray
    height: float


def _top(around: np.ndarray) -> _Top | None:
    """Of a paraboloid through 3 × 3 correlations, from the middle one; None if it has no top among them."""
    if around.shape != (3, 3) or np.isnan(around).any():
        return None
    slope = np.array([around[2, 1] - around[0, 1], around[1, 2] - around[1, 0]]) / 2
    mixed = (around[0, 2] + around[2, 0] - around[0, 0] - around[2, 2]) / 4
    down, across = 2 * around[1, 1] - around[::2, 1].sum(), 2 * around[1, 1] - around[1, ::2].sum()
    curvature = np.array([[down, mixed], [mixed, across]])
    shift = np.linalg.pinv(curvature) @ slope
    if np.linalg.eigvalsh(curvature)[0] <= 0 or np.abs(shift).max() > 1:
        return None
    return _Top(shift, curvature, min(around[1, 1] + slope @ shift / 2, 1 - 1e-6))


def refine(pointings: Pointings, found: Sequence[Match]) -> Refined:
    count = len(pointings.centre)
    matches = [each for each in found if each.precision.any()]
    trust = np.ones(len(matches))
    for _ in range(8):  # a match of the wrong stars loses its weight
        normal, pulls = np.eye(2 * count).reshape(count, 2, count, 2) / pointings.error**2, np.zeros((count, 2))
        for (first, second, offset, precision, *_), weight in zip(matches, trust, strict=True):
            for at, other, sign in ((first, second, 1), (second, first, -1)):
                normal[at, :, at] += weight * precision
                normal[at, :, other] -= weight * precision
                pulls[at] += sign * weight * precision @ offset
        covariance = np.linalg.inv(normal.reshape(2 * count, -1))
        correction = (covariance @ pulls.ravel()).reshape(count, 2)
        missed = [correction[each.first] - correction[each.second] - each.offset for each in matches]
        trust = np.array(
            [1 / (1 + miss @ each.precision @ miss / 9) for miss, each in zip(missed, matches, strict=True)]
        )
    # What all share moves the whole mosaic, and blurs nothing.
    variance = covariance.diagonal().reshape(count, 2).mean(axis=1) - pointings.error**2 / count

    def tally(pairs: Sequence[Match]) -> np.ndarray:
        return np.bincount(np.array([each[:2] for each in pairs], int).ravel(), minlength=count)

    agreed = tally(matches) > 0
    denied = tally([each for each in found if not each.precision.any() and agreed[[each.first, each.second]].any()])
    passed, passed_error = _transparencies(count, list(compress(matches, trust > _TRUSTED)))
    errors = np.sqrt(np.maximum(variance, 0))
    return Refined(
        correction @ [1j, 1],
        errors,
        passed,
        passed_error,
        ~agreed & (denied > 0),
    )


def _transparencies(count: int, matches: list[Match]) -> np.ndarray:
    """(2, exposure): each one's transparency among those to which ratios link it, and its error."""
    result = np.array([np.ones(count), np.full(count, np.nan)])
    pairs = [each for each in matches if np.isfinite(each.log_ratio)]
    first, second = np.array([each[:2] for each in pairs], int).reshape(-1, 2).T
    ratio, error = np.array([each[4:] for each in pairs], float).reshape(-1, 2).T
    design = (np.eye(count)[first] - np.eye(count)[second]) / error[:, None]
    covariance = np.linalg.pinv(design.T @ design, hermitian=True)
    light, errors = np.exp(covariance @ design.T @ (ratio / error)), np.sqrt(covariance.diagonal().clip(0))
    _, group = connected_components(sparse.coo_array((ratio * 0 + 1, (first, second)), shape=(count, count)))
    for linked in (np.flatnonzero(group == number) for number in np.unique(group[first])):
        clear = np.median(light[linked][brightest_group(light[linked], errors[linked])])
        result[:, linked] = np.transpose([snapped(light[k] / clear, errors[k]) for k in linked])
    return result
