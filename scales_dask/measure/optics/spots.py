"""Finding the spots of one monochromator frame, with no model of them.

Peaks above the thermal background get centroids, in a Gaussian window that adapts to their width.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...instrument.geometry import BORDER

SMOOTHING = 1.3  # pixels
REACH = 6  # of a stamp; spots lie at least 18 pixels apart
SATURATED = 0.85  # of the spots; the others must show the psflet's core
FAINTEST = 0.15  # of a typical spot
FLUX_WINDOW = 2.0  # the least σ, in pixels: in a narrower one a spot's flux depends on its place within a pixel
SIGMA_TO_FWHM = 2.355


class ScanError(ValueError):
    """Why a scan gives no solution."""


class Spots(NamedTuple):
    xy: np.ndarray  # (spot, 2)
    flux: np.ndarray  # relative to the median spot
    whole: np.ndarray  # False near the detector's edge, where the centroid is biased
    fwhm: float
    peak: float = 0.0  # of a typical spot in the smoothed image
    moments: np.ndarray = np.eye(2)  # the covariance in x and y of the Gaussian that fits the spots best
    saturated: bool = False  # whether nearly all are


NO_SPOTS = Spots(np.empty((0, 2)), np.empty(0), np.empty(0, bool), np.nan)


def stamps(image: np.ndarray, centres: np.ndarray, reach: int) -> np.ndarray:
    """Squares about pixels (spot, x and y) of the image, with zeros beyond it."""
    padded = np.pad(image, reach)
    squares = np.lib.stride_tricks.sliding_window_view(padded, (2 * reach + 1, 2 * reach + 1))
    return squares[centres[:, 1], centres[:, 0]]


def find_spots(image: np.ndarray, noise: float, saturated: np.ndarray) -> Spots:
    """The spots in an image without background, whose pixels scatter by `noise`."""
    smooth = ndimage.gaussian_filter(image, SMOOTHING, truncate=3)
    floor = float(np.quantile(smooth[BORDER:-BORDER:5, BORDER:-BORDER:5], 0.25))
    smooth -= floor
    y, x = _peaks(smooth, 3 * noise)
    if not len(x):
        return NO_SPOTS
    peaks = smooth[y, x]
    typical = np.median(peaks[peaks > FAINTEST * np.quantile(peaks, 0.9)])
    if typical < 4 * noise:  # the dimmer lenslets would go missing
        return NO_SPOTS
    centres = np.stack([x, y], axis=1)[peaks > FAINTEST * typical]
    squares = stamps(image - floor, centres, REACH)

    # Centroids in a Gaussian window that adapts to the spots' size.
    pixels, offset, width = np.arange(-REACH, REACH + 1), np.zeros(centres.shape), 1.5
    for _ in range(6):
        distance = pixels - offset[:, :, None]
        window = np.exp(-0.5 * (distance / width) ** 2)
        profiles = [np.einsum("nyx,ny->nx", squares, window[:, 1]), np.einsum("nyx,nx->ny", squares, window[:, 0])]
        weighted = np.stack(profiles, axis=1) * window
        flux = np.maximum(weighted.sum(axis=-1), 1e-9)
        offset = np.clip(offset + 2 * (weighted * distance).sum(axis=-1) / flux, -3, 3)
        width = float(np.sqrt(np.clip(2 * np.median((weighted * distance**2).sum(axis=-1) / flux), 0.4, 16)))
    xy = centres + offset
    window = np.exp(-0.5 * ((pixels - offset[:, :, None]) / max(width, FLUX_WINDOW)) ** 2)
    flux = np.einsum("nyx,ny,nx->n", squares, window[:, 1], window[:, 0], optimize=True)
    margin = BORDER + 2 * width
    whole = ((xy > margin) & (xy < np.array(image.shape[::-1]) - 1 - margin)).all(axis=1)
    few, full = np.s_[:: 1 + len(xy) // 500], saturated[centres[:, 1], centres[:, 0]].mean() > SATURATED
    moments = _moments(squares[few], offset[few], width)
    return Spots(xy, flux / np.median(flux), whole, SIGMA_TO_FWHM * width, float(typical), moments, full)


def _peaks(image: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """The pixels above `least` that are the greatest of their stamp. Four neighbours spare most the search."""
    high = image > max(least, 0)
    for before, after in (np.s_[:-1], np.s_[1:]), (np.s_[:, :-1], np.s_[:, 1:]):
        high[before] &= image[before] >= image[after]
        high[after] &= image[after] >= image[before]
    y, x = np.divmod(np.flatnonzero(high), image.shape[1])
    greatest = image[y, x] == stamps(image, np.stack([x, y], axis=1), REACH - 1).max(axis=(1, 2))
    return y[greatest], x[greatest]


def _moments(squares: np.ndarray, offset: np.ndarray, width: float) -> np.ndarray:
    """A Gaussian window that has the spots' own shape halves their second moments."""
    distance = np.moveaxis(np.mgrid[-REACH : REACH + 1, -REACH : REACH + 1][::-1], 0, -1) - offset[:, None, None]
    distance, light, moments = distance.reshape(-1, 2), squares.ravel(), width**2 * np.eye(2)
    for _ in range(8):
        weighted = light * np.exp(-0.5 * (distance @ np.linalg.inv(moments) * distance).sum(axis=1))
        sizes, axes = np.linalg.eigh(2 * (distance.T * weighted) @ distance / max(weighted.sum(), 1e-9))
        moments = axes * np.clip(sizes, 0.4, 16) @ axes.T
    return moments
