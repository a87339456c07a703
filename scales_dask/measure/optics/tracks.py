"""Smooth tracks through the spots: each lenslet's detector x and y as a polynomial in wavelength.

A track is the sum of the mean lenslet's, a smooth change over the field, and the lenslet's own small departure.

The mean track's degree is the lowest that best predicts a frame which is left out. The departures are shrunk by how
much lenslets truly differ, so they add no noise where they are not needed.
"""

from typing import NamedTuple

import numpy as np
from astropy.stats import mad_std

from ...extraction.psflet import centred, spectral_basis
from .grid import surface

FIELD_DEGREES = (5, 3, 3, 2, 1)  # for each spectral term
OWN_TERMS = 3
MOST_TERMS = 9


class Tracks(NamedTuple):
    terms: np.ndarray  # (x or y, site, spectral term)
    frame_offsets: np.ndarray  # (frame, x and y): of a frame's spots from the smooth tracks
    frame_scatter: np.ndarray  # (frame,): of its spots about their places, in each axis
    mean_track: np.ndarray  # (frame, x and y), as measured


def fit_tracks(xy: np.ndarray, sites: np.ndarray, wavelengths: np.ndarray, band: tuple[float, float]) -> Tracks:
    """`xy` is (frame, site, 2), NaN where unknown, and `sites` (site, column and row)."""
    frames = len(wavelengths)
    spectral = spectral_basis(wavelengths, band, MOST_TERMS)
    known = np.isfinite(xy[..., 0])
    highest = max(1, int(np.sqrt(known.sum(axis=1).mean()) / 3))
    u, v = map(centred, sites.T)
    fields = [surface(u, v, min(degree, highest))[:, 1:] for degree in FIELD_DEGREES[: max(2, frames // 3)]]
    field = np.concatenate(fields, axis=1)
    order = np.repeat(np.arange(len(fields)), [block.shape[1] for block in fields])
    own_basis = spectral[:, : min(OWN_TERMS, len(fields))]

    used, xy = known, np.nan_to_num(xy)
    for _ in range(3):
        mean, smooth = _fit_field(xy, used, field, spectral[:, order])
        rest = xy - mean[:, None] - field @ (spectral[:, order, None] * smooth)
        own = _fit_own(rest, used & (np.abs(rest).max(axis=-1) < 1.5), own_basis)
        rest -= np.tensordot(own_basis, own, (1, 1))
        scatter = np.array(
            [np.mean(mad_std(r[k], axis=0)) if k.any() else np.nan for r, k in zip(rest, known, strict=True)]
        )
        used = known & (np.abs(rest).max(axis=-1) < 5 * scatter[:, None] + 1e-3)

    count = best_terms(wavelengths, mean, band)[0]
    common = np.linalg.lstsq(spectral[:, :count], mean)[0]
    terms = np.zeros((len(sites), max(count, len(fields)), 2))
    terms[:, :count] = common
    terms[:, : own.shape[1]] += own
    for term, block in enumerate(fields):
        terms[:, term] += block @ smooth[order == term]
    return Tracks(np.moveaxis(terms, -1, 0), mean - spectral[:, :count] @ common, scatter, mean)


def _fit_field(
    xy: np.ndarray, used: np.ndarray, field: np.ndarray, spectral: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A free mean for each frame, and the coefficient of each field term × its spectral term."""
    normal, rhs = np.zeros((field.shape[1],) * 2), np.zeros((field.shape[1], 2))
    centres, means = [], []
    for points, mask, scale in zip(xy, used, spectral, strict=True):
        design = field[mask] * scale
        centres.append(design.mean(axis=0))
        means.append(points[mask].mean(axis=0))
        design -= centres[-1]
        normal += design.T @ design
        rhs += design.T @ (points[mask] - means[-1])
    smooth = np.linalg.lstsq(normal, rhs, rcond=1e-9)[0]
    return np.array(means) - np.array(centres) @ smooth, smooth


def _fit_own(rest: np.ndarray, used: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Each lenslet's departure (site, term, x and y), shrunk by how much the lenslets truly differ."""
    normal = np.einsum("fs,fi,fj->sij", used, basis, basis, optimize=True)
    own = []
    for values in np.moveaxis(rest * used[..., None], -1, 0):
        rhs = values.T @ basis
        free = np.linalg.solve(normal + 1e-6 * np.eye(len(basis.T)), rhs[..., None])[..., 0]
        noise = mad_std((values - basis @ free.T)[used]) ** 2 / max(1 - len(basis.T) / len(basis), 0.3) + 1e-10
        own.append(shrunk_fit(normal / noise, rhs / noise, used.sum(axis=0) >= np.median(used.sum(axis=0))))
    return np.stack(own, axis=-1)


def shrunk_fit(normal: np.ndarray, rhs: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """Solve many small least-squares problems, each term under a prior as wide as its true scatter among them.

    `typical` marks the problems that are well enough determined to show that scatter.
    """
    unit = np.eye(rhs.shape[1])
    errors = np.linalg.inv(normal[typical] + 1e-9 * normal[typical].max() * unit)
    free, noise = (errors @ rhs[typical, :, None])[..., 0], np.median(errors.diagonal(axis1=1, axis2=2), axis=0)
    spread = np.maximum(mad_std(free, axis=0) ** 2 + np.median(free, axis=0) ** 2 - noise, 0.05 * noise)
    prior = np.broadcast_to(1 / spread, rhs.shape)
    for _ in range(3):  # heavy tails: one that clearly differs from the rest is left to differ
        solution = np.linalg.solve(normal + prior[..., None] * unit, rhs[..., None])[..., 0]
        prior = 5 / (4 * spread + solution**2)
    return solution


def best_terms(wavelengths: np.ndarray, track: np.ndarray, band: tuple[float, float]) -> tuple[int, float]:
    """The number of terms that best predicts a frame left out of the fit, and its mean miss in pixels."""
    misses = []
    for count in range(2, max(min(MOST_TERMS, len(wavelengths) - 2), 2) + 1):
        basis = np.linalg.qr(spectral_basis(wavelengths, band, count))[0]
        residual = np.hypot(*(track - basis @ (basis.T @ track)).T)
        misses.append(np.mean((residual / np.maximum(1 - (basis**2).sum(axis=1), 1e-9))[1:-1]))
    best = int(np.argmax(np.array(misses) < 1.2 * min(misses) + 0.002))
    return best + 2, float(misses[best])


def stray_frame(wavelengths: np.ndarray, track: np.ndarray, band: tuple[float, float]) -> tuple[int, float] | None:
    """A frame that lies far off the track of all the others, and how far, as when its wavelength is misstated."""
    if len(wavelengths) < 8:
        return None
    others = [np.arange(len(wavelengths)) != frame for frame in range(len(wavelengths))]
    fits = [best_terms(wavelengths[rest], track[rest], band) for rest in others]
    frame = int(np.argmin([miss for _, miss in fits]))
    (count, miss), rest = fits[frame], others[frame]
    basis = spectral_basis(wavelengths, band, count)
    leverage = np.linalg.norm(basis[frame] @ np.linalg.pinv(basis[rest]))
    off = float(np.hypot(*(track[frame] - basis[frame] @ np.linalg.lstsq(basis[rest], track[rest])[0])))
    return (frame, off) if off > max(0.3, 8 * miss * max(1, float(leverage))) else None


def trusted_range(wavelengths: np.ndarray, track: np.ndarray, band: tuple[float, float]) -> tuple[float, float]:
    """As far beyond the scan as one more term moves the track by under 0.3 pixels; at most a fifth of the band."""
    count = best_terms(wavelengths, track, band)[0]
    ends = []
    for end, outward in ((wavelengths[0], -1), (wavelengths[-1], 1)):
        beyond = end + outward * np.linspace(0, 0.2, 41) * (band[1] - band[0])
        one, other = (
            spectral_basis(beyond, band, n) @ np.linalg.lstsq(spectral_basis(wavelengths, band, n), track)[0]
            for n in (count, count + 1)
        )
        agreed = np.cumprod(np.hypot(*(one - other).T) < 0.3).sum()
        ends.append(float(beyond[max(agreed - 1, 0)]))
    return ends[0], ends[1]
