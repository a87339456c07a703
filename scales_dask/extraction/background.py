"""All that a frame holds besides its traces: a smooth surface, the psflets' far wings, and stripes."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.ndimage import uniform_filter

from ..core import robust
from ..core.compiled import kernel
from ..core.findings import Finding, graded
from ..instrument.geometry import CHANNELS
from .gaps import CELL, COUNT, LIGHT, NOISE, PRECISION, SQUARES, WEIGHTED_SUM, Gaps
from .stripes import row_offsets, shrunk
from .weights import Offsets
from .wings import wing_terms

DEGREE = 16  # of the surface
APERTURE = 100  # pixels: the side of the region under a star's lenslets
OUTLIER = 5.0  # σ


class Background(NamedTuple):
    offsets: Offsets  # what is subtracted
    level: float  # its mean under the traces
    variance: float  # of the smooth part, at a typical place
    row_variance: float | None  # of the offsets of rows that are left, if any were subtracted
    findings: tuple[Finding, ...]


def fit_background(bands: Sequence[Gaps], level: float, skip: Sequence[str]) -> Background:
    """`level` has been taken off already. What is switched off is still fitted, to say what leaving it in costs.

    Each band but the last has whole cells.
    """
    weighted_sum, precision = (
        np.concatenate([band.segments[quantity] for band in bands]) for quantity in (WEIGHTED_SUM, PRECISION)
    )
    (height, cells), width = weighted_sum.shape, bands[0].columns.shape[1]
    light = np.concatenate([_in_cells(band.segments[LIGHT]) for band in bands]) / CELL**2
    channel = np.minimum((np.arange(cells) + 0.5) * CELL * CHANNELS // width, CHANNELS - 1).astype(int)
    by_channel, terms = np.eye(CHANNELS, dtype=np.float32)[channel], wing_terms(light)
    # The channels' offsets are steps, which would spoil the surface unless they are fitted with it.
    terms = np.concatenate([terms, np.broadcast_to(by_channel.T[:, None], (CHANNELS, *light.shape))], dtype=float)
    rows, left, prior_precision = np.zeros((height, CHANNELS), np.float32), weighted_sum.copy(), None
    ends = np.searchsorted(channel, np.arange(CHANNELS + 1))
    for final in (False, True):
        surface, wings, steps, variance, prior_precision = _fit_smooth(
            _in_cells(left), _in_cells(precision), terms, prior_precision
        )
        fitted = surface + wings + steps[channel]
        _subtract(weighted_sum, precision, fitted, 0 * rows, ends, left)
        rows, row_variance = row_offsets(left @ by_channel, precision @ by_channel)
        _subtract(weighted_sum, precision, fitted, rows, ends, left)
        if not final:
            _distrust_outliers(weighted_sum.ravel(), precision.ravel(), left.ravel())
            _subtract(weighted_sum, precision, 0 * fitted, rows, ends, left)
    columns = _column_offsets(bands, fitted, rows, ends)

    lit = _lit(light)
    middle = float(np.average(surface + steps.mean(), weights=lit))
    stripes = rows + steps - steps.mean()
    effects = {
        "background": (surface + steps.mean() - middle, "the background's changes over the detector"),
        "wings": (wings - np.average(wings, weights=lit), "the psflets' wings"),
        "stripes": ((_in_cells(stripes) / CELL).take(channel, axis=1), "the stripes"),
    }
    pixels, information = (sum(band.segments[quantity].sum() for band in bands) for quantity in (COUNT, PRECISION))
    noise = float(np.sqrt(pixels / max(information, 1e-30)))
    # A background changes a spectrum by about its share of this.
    scale = uniform_filter(np.maximum(light, 0), 3) + noise
    findings = list(_judge_pattern(left, precision, lit, scale))
    findings += _judge_scatter(np.concatenate([band.segments[:, ::4] for band in bands], axis=1), float(stripes.var()))
    smooth = np.full(light.shape, level + middle + np.average(wings, weights=lit), np.float32)
    for name, (effect, words) in effects.items():
        if name in skip:
            error = float(np.quantile(np.abs(effect / scale)[scale >= 0.8 * np.median(scale[lit > 0])], 0.99))
            findings += graded("background_left", error, what=words)
        elif name != "stripes":
            smooth += effect
    mean = float(np.average(smooth, weights=lit))
    if "stripes" in skip:
        return Background(_offsets(smooth, 0 * stripes, 0 * columns), mean, variance, None, tuple(findings))
    return Background(_offsets(smooth, stripes, columns), mean, variance, row_variance, tuple(findings))


@kernel
def _subtract(
    weighted_sum: np.ndarray,
    precision: np.ndarray,
    smooth: np.ndarray,
    rows: np.ndarray,
    ends: np.ndarray,
    left: np.ndarray,
) -> None:
    """The weighted sum that is `left` without each cell's level and each row's offset. `ends` part the channels."""
    for y in range(len(weighted_sum)):
        for channel in range(CHANNELS):
            offset, cell = rows[y, channel], y // CELL
            for x in range(np.uint64(ends[channel]), np.uint64(ends[channel + 1])):
                left[y, x] = weighted_sum[y, x] - precision[y, x] * (smooth[cell, x] + offset)


@kernel
def _distrust_outliers(weighted_sum: np.ndarray, precision: np.ndarray, left: np.ndarray) -> None:
    """As of a hit or a hot pixel that the flags missed. All arrays are flattened."""
    for k in range(len(weighted_sum)):
        misfit, least = left[k] * left[k] * np.float32(OUTLIER**-2), precision[k] + np.float32(1e-30)
        trust = precision[k] / (misfit if misfit > least else least)
        weighted_sum[k] *= trust
        precision[k] *= trust


def _in_cells(segments: np.ndarray) -> np.ndarray:
    padded = np.pad(segments, ((0, -len(segments) % CELL), (0, 0))) if len(segments) % CELL else segments
    return padded.reshape(-1, CELL, segments.shape[1]).sum(axis=1)


def _lit(light: np.ndarray) -> np.ndarray:
    """1 in the cells that have traces, or in all if none has."""
    lit = light != 0
    return (lit if lit.any() else ~lit).astype(np.float32)


def _fit_smooth(
    weighted_sum: np.ndarray, precision: np.ndarray, terms: np.ndarray, start: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float, np.ndarray]:
    """The surface, the wings, the channels' offsets, and the variance of the first two, by linear least squares.

    Each degree of the surface, each term of the wings and the channels together have a Gaussian prior, whose width is
    the one that makes the frame most likely (MacKay 1992). So what the frame does not show is left out. The
    priors' inverse variances are returned too, as the `start` of another fit.
    """
    along_y, along_x = (legvander(np.linspace(-1, 1, size), DEGREE) for size in weighted_sum.shape)
    i, j = np.nonzero(np.add.outer(np.arange(DEGREE + 1), np.arange(DEGREE + 1)) <= DEGREE)

    def projected(images: np.ndarray) -> np.ndarray:
        return (along_y.T @ images @ along_x)[..., i, j]

    first, second = np.triu_indices(DEGREE + 1)  # each product of two polynomials, once
    pair = np.zeros((DEGREE + 1, DEGREE + 1), int)
    pair[first, second] = pair[second, first] = np.arange(len(first))
    pairs_y, pairs_x = (basis[:, first] * basis[:, second] for basis in (along_y, along_x))
    among = (pairs_y.T @ precision @ pairs_x).take(pair[i][:, i] * len(first) + pair[j][:, j])
    flat = terms.reshape(len(terms), -1)
    weighted = flat * precision.ravel()
    mixed = projected(weighted.reshape(terms.shape))
    normal = np.block([[among, mixed.T], [mixed, weighted @ flat.T]])
    gradient = np.r_[projected(weighted_sum), flat @ weighted_sum.ravel()]
    count = len(terms) - CHANNELS
    group = np.r_[i + j, DEGREE + 1 + np.minimum(np.arange(len(terms)), count)]
    typical = np.bincount(group, normal.diagonal()) / np.bincount(group) + 1e-30
    prior_precision = 1e-4 * typical if start is None else start
    doubt = 1 + 2 * np.sqrt(2 / np.bincount(group))  # a group must stand 2σ above its noise
    for _ in range(4):
        prior_precision[0] = 1e-9 * typical[0]  # the mean is free
        covariance = np.linalg.inv(normal + np.diag(prior_precision[group]))
        amounts = covariance @ gradient
        measured = np.bincount(group, 1 - prior_precision[group] * covariance.diagonal())
        prior_precision = np.clip(
            doubt * measured / (np.bincount(group, amounts**2) + 1e-30), 1e-8 * typical, 1e6 * typical
        )
    coefficients = np.zeros((DEGREE + 1, DEGREE + 1))
    coefficients[i, j] = amounts[: len(i)]
    wings = (amounts[len(i) : -CHANNELS] @ flat[:count]).reshape(weighted_sum.shape)
    freedom = max(np.sum((gain := covariance @ normal) * gain.T), 1)
    freedom = min(freedom, max(weighted_sum.size * (CELL / APERTURE) ** 2, 1))  # errors on finer scales average out
    variance = float(freedom / max(precision.sum(), 1e-30))
    surface, steps = along_y @ coefficients @ along_x.T, amounts[-CHANNELS:]
    return surface.astype(np.float32), wings.astype(np.float32), steps.astype(np.float32), variance, prior_precision


def _column_offsets(bands: Sequence[Gaps], smooth: np.ndarray, rows: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """From what each band of rows has left in each column. A band that differs from the rest counts for less."""
    known, y = [], 0
    for own in (band.segments[PRECISION] for band in bands):
        _subtract(0 * own, own, smooth[y // CELL :], rows[y:], ends, left := np.empty_like(own))
        known.append(-left.sum(axis=0) / (own.sum(axis=0) + 1e-30))
        y += len(own)
    weighted_sum, precision = np.array([band.columns for band in bands]).swapaxes(0, 1).copy()
    weighted_sum -= precision * np.repeat(known, CELL, axis=1)[:, : weighted_sum.shape[1]]
    left = weighted_sum - precision * shrunk(weighted_sum.sum(axis=0), precision.sum(axis=0))[0]
    _distrust_outliers(weighted_sum.ravel(), precision.ravel(), left.astype(np.float32).ravel())
    return shrunk(weighted_sum.sum(axis=0), precision.sum(axis=0))[0]


def _offsets(smooth: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> Offsets:
    place = np.clip((np.arange(len(columns)) + 0.5) / CELL - 0.5, 0, smooth.shape[1] - 1)
    left = np.minimum(place.astype(int), smooth.shape[1] - 2)
    share = (place - left).astype(np.float32)
    lines = smooth.take(left, axis=1) * (1 - share) + smooth.take(left + 1, axis=1) * share + columns
    return Offsets(
        np.ascontiguousarray(lines, np.float32), CELL, np.ascontiguousarray(rows, np.float32), float(columns.var())
    )


def _judge_pattern(left: np.ndarray, precision: np.ndarray, lit: np.ndarray, scale: np.ndarray) -> Iterator[Finding]:
    """Light between the traces that no term explains."""
    weighted_sum, weight = (_coarse(_in_cells(each) * lit) for each in (left, precision))
    sure = (np.abs(weighted_sum) - OUTLIER * np.sqrt(weight)) / (weight * _coarse(scale) / 9 + 1e-30)
    pattern = float(np.quantile(sure[weight > 0], 0.99)) if weight.any() else 0.0
    yield from graded("stray_light", pattern)


def _judge_scatter(segments: np.ndarray, stripes: float) -> Iterator[Finding]:
    """Faint pixels should scatter as their variance says, which may include that of the stripes."""
    few = segments.reshape(len(segments), -1)
    few = few.compress((few[COUNT] == CELL) & (few[NOISE] > 0.8 * CELL), axis=1)
    if few.shape[1] > 200:
        scatter = (few[SQUARES] - few[WEIGHTED_SUM] ** 2 / (few[PRECISION] + 1e-30)) / few[NOISE]
        ratio = float(
            np.sqrt(max(float(robust.median(scatter)), 1e-6) / 0.65)
        )  # that is the median, after the row fits and a level
        white = np.sqrt(max(1 - stripes * robust.median(few[PRECISION] / few[NOISE]) * 2, 0.1))
        yield from graded("wrong_errors", max(ratio, 0.9 * white / ratio), ratio=round(ratio, 3))


def _coarse(cells: np.ndarray) -> np.ndarray:
    """Sums over about a lenslet's area, in which the lattice's own pattern averages out."""
    return np.add.reduceat(np.add.reduceat(cells, np.arange(0, len(cells), 3)), np.arange(0, cells.shape[1], 3), axis=1)
