"""Covariance between the bins of a spectrum, kept as bands: band[k, b] is that of bin b with bin b + k."""

import numpy as np

from ..core.compiled import kernel


def ahead(values: np.ndarray, lag: int, fill: float = 0) -> np.ndarray:
    """For each bin along the first axis, the value `lag` bins further on."""
    moved = np.full_like(values, fill)
    moved[: max(len(values) - lag, 0)] = values[lag:]
    return moved


def to_correlation(bands: np.ndarray) -> np.ndarray:
    """The correlations at lags from 1 up; zero where either bin is missing, whatever the bands hold there."""
    correlation = np.empty(bands[1:].shape, bands.dtype)
    rows = np.ascontiguousarray(bands).reshape(len(bands), -1)
    _correlate(rows, bands[0, 0].size, np.empty_like(rows[0]), correlation.reshape(len(correlation), rows.shape[1]))
    return correlation


@kernel
def _correlate(bands: np.ndarray, size: int, precision: np.ndarray, correlation: np.ndarray) -> None:
    """Each band is flattened from planes of `size` spaxels."""
    zero, variance = np.float32(0), bands[0]
    for k in range(len(variance)):
        precision[k] = np.float32(1) / np.sqrt(variance[k])
    for lag in range(1, len(bands)):
        band, later, own = bands[lag], precision[lag * size :], correlation[lag - 1]
        for k in range(len(later)):
            scaled = band[k] * precision[k] * later[k]
            own[k] = (
                scaled if abs(scaled) < np.float32(np.inf) else zero
            ) + zero  # the sum spares a masked store, which is slow
        own[len(later) :] = 0


def from_correlation(variance: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    error = np.sqrt(np.nan_to_num(variance))
    return np.stack([variance, *(band * error * ahead(error, k) for k, band in enumerate(correlation, 1))])


def extend(correlation: np.ndarray, lags: int) -> np.ndarray:
    """Correlations up to `lags`, from those that are stored.

    Bins further apart share no pixels, so the inverse of the covariance is banded, and that fixes the rest:
    each bin depends on the far ones only through the next few.
    """
    known = len(correlation)
    if lags <= known:
        return correlation[:lags]
    bands = [np.ones(correlation.shape[1:]), *correlation.astype(float)]
    following = [[ahead(bands[abs(j - k)], min(j, k) + 1, j == k) for k in range(known)] for j in range(known)]
    matrix = np.moveaxis(np.array(following), (0, 1), (-2, -1)) + 1e-9 * np.eye(known)
    regression = np.moveaxis(np.linalg.solve(matrix, np.stack(bands[1:], axis=-1)[..., None])[..., 0], -1, 0)
    for lag in range(known + 1, lags + 1):
        bands.append(sum(weight * ahead(bands[lag - m], m) for m, weight in enumerate(regression, 1)))
    return np.array(bands[1:])


def merge_bands(bands: np.ndarray, merge: int) -> np.ndarray:
    """The bands of the sums of each `merge` successive bins."""
    count, stored = bands.shape[1], len(bands) - 1
    bands = from_correlation(bands[0], extend(to_correlation(bands), min(count - 1, 8 * stored)))
    merged = np.zeros((stored + 1, count // merge, *bands.shape[2:]))
    for lag, band in enumerate(bands):
        for place in range(merge):
            apart = (place + lag) // merge
            if apart <= stored:
                merged[apart] += band[place::merge] * (2 if lag and not apart else 1)
    return merged.astype(np.float32)


def full_matrix(variance: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """The covariance matrix of the sum of independent spectra, given as (bin, spectrum)."""
    count = len(variance)
    bands = from_correlation(variance, extend(correlation, min(count - 1, 40 * len(correlation)))).sum(axis=-1)
    upper = sum(np.diag(band[: count - lag], lag) for lag, band in enumerate(bands[1:], 1)) + np.zeros((count, count))
    return np.diag(bands[0]) + upper + upper.T


def with_flat_error(flux: np.ndarray, variance: np.ndarray, share: float) -> np.ndarray:
    """The variance, with this share of the squared flux added to it, or taken from it.

    That error is the same in all of a lenslet's bins, which no band can hold, so `spectrum` adds its covariance.
    """
    total = variance + np.float32(share) * flux * flux if share else variance
    return np.maximum(total, variance * np.float32(1e-4)) if share < 0 else total
