"""Shifting, turning and smoothing planes, and their rings about the star.

A place is a complex number of pixels, x + iy. On the sky it is counted from the star, with north up and east left.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal, sparse

_LOBES = 4  # of the Lanczos kernel, which moves a source 2.5 pixels wide with errors under 1% of its peak
_RING = 1.5  # pixels between the radii at which the halo is fitted
_KERNEL_RADIUS = 1.5  # FWHM


def shifted(planes: np.ndarray, corner: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Planes (..., y, x) on a grid of this shape, whose first pixel lies at the place `corner` (...) in them."""
    down = _interpolation(corner.imag, planes.shape[-2], shape[0])
    across = _interpolation(corner.real, planes.shape[-1], shape[1])
    return down @ planes @ across.swapaxes(-1, -2)


def _interpolation(start: np.ndarray, old: int, new: int) -> np.ndarray:
    """(..., new, old): the weights that give the values at start, start + 1 and so on. Beyond the ends they are 0."""
    distance = np.arange(1 - new, old) - start[..., None]
    taps = np.where(np.abs(distance) < _LOBES, np.sinc(distance) * np.sinc(distance / _LOBES), 0).astype(np.float32)
    weights = sliding_window_view(taps, old, axis=-1)[..., ::-1, :]
    total = weights.sum(axis=-1, keepdims=True)
    return weights / np.where(total > 0.5, total, np.float32(np.inf))


def places_about(centre: complex, shape: tuple[int, ...]) -> np.ndarray:
    """(y, x): each pixel's place, counted from the centre."""
    y, x = np.indices(shape)
    return x + 1j * y - centre


def turning(places: np.ndarray, star: complex, angles: np.ndarray, shape: tuple[int, ...]) -> sparse.csr_array:
    """The matrix that takes frames (frame, y, x), flattened, to their sum at these places on the sky.

    `angles` are those of north, in radians clockwise from +y. A frame whose angle is NaN adds nothing.
    """
    (ny, nx), parts = shape, []
    for angle in angles:
        at = star + places * np.exp(-1j * angle)
        inside = np.flatnonzero((at.real >= 0) & (at.real < nx - 1) & (at.imag >= 0) & (at.imag < ny - 1))
        (dx, x), (dy, y) = np.modf(at.real[inside]), np.modf(at.imag[inside])
        weights = np.array([(1 - dx) * (1 - dy), dx * (1 - dy), (1 - dx) * dy, dx * dy], np.float32)
        pixels = (y * nx + x + np.array([0, 1, nx, nx + 1])[:, None]).astype(np.int32)
        rows = np.tile(inside.astype(np.int32), 4)
        parts.append(sparse.csc_array((weights.ravel(), (rows, pixels.ravel())), shape=(len(places), ny * nx)))
    return sparse.hstack(parts).tocsr()


def matched_filter(planes: np.ndarray, fwhm: np.ndarray) -> np.ndarray:
    """Planes (..., plane, y, x) correlated with a Gaussian of each one's FWHM, less its mean, which drops levels."""
    half, fwhm = int(_KERNEL_RADIUS * fwhm.max() + 1), fwhm[:, None, None]
    radius = np.abs(places_about(half + 1j * half, (2 * half + 1,) * 2))
    disc = np.clip(_KERNEL_RADIUS * fwhm - radius + 0.5, 0, 1)
    peak = disc * np.exp(-4 * np.log(2) * (radius / fwhm) ** 2)
    kernel = peak - disc * peak.sum(axis=(1, 2), keepdims=True) / disc.sum(axis=(1, 2), keepdims=True)
    kernel = kernel.astype(np.float32).reshape((1,) * (planes.ndim - 3) + kernel.shape)
    return signal.fftconvolve(planes, kernel, "same", axes=(-2, -1))


class Rings:
    """Smooth functions of the distance from the star alone. Values are (..., pixel), with the pixels flattened."""

    def __init__(self, radius: np.ndarray) -> None:
        share, inner = np.modf((radius.ravel() - radius.min()) / _RING)
        pixels, rings = np.tile(np.arange(radius.size), 2), np.r_[inner, inner + 1].astype(int)
        self._tents = sparse.csr_array((np.r_[1 - share, share].astype(np.float32), (pixels, rings)))

    def mean(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        """At each pixel, the mean of the known values at its radius. Values that are not known must be 0."""
        counts = self._sums(known.astype(np.float32))
        means = self._sums(values) / np.maximum(counts, np.float32(1e-6))
        return (self._tents @ means.reshape(-1, means.shape[-1]).T).T.reshape(values.shape)

    def _sums(self, values: np.ndarray) -> np.ndarray:
        return (values.reshape(-1, values.shape[-1]) @ self._tents).reshape(*values.shape[:-1], -1)

    def removed(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        """The known values less their mean at each radius, and 0 elsewhere."""
        values = np.where(known, values, np.float32(0))
        for _ in range(2):  # the means blur a steep halo, and a second pass takes what the first one left
            values = (values - self.mean(values, known)) * known
        return values

    def inverse_rms(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        """One over the rms at each radius, over the first axis too. It is 0 where there is no scatter."""
        rms = np.sqrt(self.mean(np.mean(values**2, axis=0), known.mean(axis=0)))
        return np.divide(1, rms, out=np.zeros_like(rms), where=rms > 1e-6 * rms.max())
