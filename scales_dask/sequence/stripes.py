"""The covariance that stripes bring between lenslets.

1/f noise that the side pixels cannot see is common to the pixels of a detector row, the more so the nearer they
are. So two voxels share it when they lie in the same rows, whatever their wavelengths.
"""

import numpy as np
import xarray as xr
from scipy.linalg import toeplitz

from ..extraction.covariance import extend


def shared_stripes(cube: xr.Dataset, places: list[np.ndarray], correlation: np.ndarray) -> np.ndarray:
    """What to add to the covariance of the sum of the spectra at these detector x and y.

    `correlation` (lag, bin, spectrum) is that between the bins of one spectrum, which its stripes have too.
    """
    count, variance = correlation.shape[1], float(cube.get("stripe_variance", 0))
    if not (variance > 0 and len(places[0]) > 1):
        return np.zeros((count, count))
    dx, dy = (place[:, None] - place for place in places)
    apart = ~np.eye(len(dx), dtype=bool) & np.isfinite(dx)
    strength = _strength(cube, np.abs(dx[apart]))

    lags = min(count - 1, 8 * len(correlation))
    typical = np.median(extend(correlation, lags)[:, : max(count - lags, 1)], axis=(1, 2))
    shape, knots = np.r_[0, typical[::-1], 1, typical, 0], np.arange(-lags - 1, lags + 2)
    bins_apart = dy[apart] / float(cube.bin_rows)
    return variance * toeplitz([strength @ np.interp(lag + bins_apart, knots, shape) for lag in range(count)])


def image_stripes(image: xr.Dataset, lengths: np.ndarray) -> np.ndarray:
    """(1, 1): the same for a sum over an image, which takes so many pixels side by side in each of its rows."""
    apart = np.arange(1, lengths.max(initial=1))
    pairs = 2 * (lengths[:, None] - apart).clip(0).sum(axis=0)
    return np.full((1, 1), float(image["stripe_variance"]) * pairs @ _strength(image, apart))


def _strength(cube: xr.Dataset, pixels: np.ndarray) -> np.ndarray:
    """For 1/f noise, covariance falls by the same amount for each tenfold distance along a row."""
    return np.clip(1 - float(cube["stripe_fall"]) * np.log10(np.maximum(pixels, 2) / 2), 0, 1)
