"""Suppressing the speckles of a stack: first those that its frames share, then those that its bands share.

Speckles stay put as the sky turns, and move outward in proportion to wavelength. A companion does neither. In each
step the strongest patterns that the images share are scaled down to the level of the rest, which approaches the best
linear filter for a faint source. docs/companions.md has the equations.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from .geometry import Rings, matched_filter, places_about, shifted, turning

INNER = 1.25  # FWHM from the star, within which a ring has too few samples to judge a source
COVERED = 0.5  # the share of the frames that must hold a place for it to be searched
_FIRST_ZONE = 3.0  # FWHM from the star. Each further zone is twice as far out, and has weights of its own
_SAMPLES_FOR_A_MODE = 6  # with fewer independent samples, a mode would fit the noise and the companions


@dataclass(frozen=True)
class Stack:
    """A sequence in memory, in units in which the source that is looked for has one flux in every plane."""

    frames: np.ndarray  # (frame, plane, y, x), less the mean at each radius
    known: np.ndarray  # (frame, plane, pixel). The frames are 0 elsewhere
    star: complex  # its place in every frame
    angle: np.ndarray  # (frame): of north, in radians; NaN in a frame of the reference star
    smear: np.ndarray  # (frame): the rms of the angles of the exposures that were averaged into it
    wavelength: np.ndarray  # (plane)
    psf: np.ndarray  # (plane, y, x): a source of unit flux, on the middle pixel
    fwhm: np.ndarray  # (plane), in pixels

    def planes(self, which: slice) -> "Stack":
        chosen = {name: getattr(self, name)[which] for name in ("wavelength", "psf", "fwhm")}
        return replace(self, frames=self.frames[:, which], known=self.known[:, which], **chosen)

    def source(self, place: complex) -> np.ndarray:
        """(frame, plane, y, x): what a source of unit flux at this place on the sky adds to the frames."""
        middle, seen = (self.psf.shape[-1] // 2) * (1 + 1j), np.isfinite(self.angle)
        angles = [self.angle + self.smear, self.angle - self.smear] if self.smear.any() else [self.angle]
        frames = np.zeros(self.frames.shape, np.float32)
        for angle in angles:
            corner = middle - self.star - place * np.exp(-1j * angle[seen])
            frames[seen] += shifted(self.psf / len(angles), corner[:, None], frames.shape[2:])
        return frames * self.known.reshape(frames.shape)


class Field:
    """The geometry of a stack: its rings and zones, and the grid on the sky, which has the star on its middle pixel."""

    def __init__(self, stack: Stack) -> None:
        shape, self.fwhm = stack.frames.shape[2:], float(np.mean(stack.fwhm))
        self.radius = np.abs(places_about(stack.star, shape)).ravel()
        self.rings, self.half = Rings(self.radius), int(self.radius.max())
        self.places = places_about(self.half * (1 + 1j), (2 * self.half + 1,) * 2)
        self.turning = turning(self.places.ravel(), stack.star, stack.angle, shape) / np.isfinite(stack.angle).sum()
        self.coverage = self.north_up(stack.known.mean(axis=1, keepdims=True, dtype=np.float32))[0]
        self.searched = (self.coverage > COVERED) & (np.abs(self.places) >= INNER * self.fwhm)
        self.sky_rings = Rings(np.abs(self.places))
        outer = np.abs(self.places[self.searched]).max(initial=1)
        self.zone_count = max(1, 1 + int(np.log2(outer / (_FIRST_ZONE * self.fwhm))))

    def north_up(self, frames: np.ndarray) -> np.ndarray:
        """(plane, y, x): the mean on the sky of frames (frame, plane, pixel)."""
        columns = frames.transpose(0, 2, 1).reshape(-1, frames.shape[1])
        return (self.turning @ columns).T.reshape(-1, *self.places.shape).astype(np.float32, copy=False)

    def zones(self, radius: np.ndarray) -> np.ndarray:
        """(zone, ...): each zone's share at these radii. The shares change smoothly, and add up to one."""
        octave = np.log2(np.maximum(radius / (_FIRST_ZONE * self.fwhm), 1))
        return np.array([np.interp(octave, np.arange(self.zone_count), one) for one in np.eye(self.zone_count)], "f4")

    def at(self, plane: np.ndarray, places: np.ndarray, order: int = 1) -> np.ndarray:
        """A plane of the sky at these places. For a cubic `order` it must hold the spline's coefficients."""
        indices = [self.half + places.imag, self.half + places.real]
        return ndimage.map_coordinates(plane, indices, float, order, prefilter=False)

    def holds(self, places: np.ndarray) -> np.ndarray:
        """Whether these places are searched."""
        return (self.at(self.coverage, places) > COVERED) & (np.abs(places) >= INNER * self.fwhm)


def whitening(samples: np.ndarray, weights: np.ndarray, independent: float) -> np.ndarray:
    """The inverse of the covariance of some images (image, sample), with only its strongest modes.

    `weights` (image, sample) are 0 where an image is not known. `independent` counts the independent samples.
    """
    weighted = samples * np.sqrt(weights)
    products, count = (weighted @ weighted.T).astype(float), len(samples)
    if not (seen := products.diagonal() > 0).any():
        return np.zeros((count, count))
    norm = np.sqrt(np.where(seen, products.diagonal(), np.inf))
    strengths, modes = np.linalg.eigh(products / np.outer(norm, norm))
    kept = min(seen.sum() // 2, int(independent / _SAMPLES_FOR_A_MODE))
    floor = max(strengths[-1 - kept], 1e-6)  # float32 holds no more
    rms = norm / np.sqrt(np.maximum(weights.sum(axis=1), 1e-6))
    return (modes * floor / np.maximum(strengths, floor)) @ modes.T / np.outer(rms, rms)


class Filter:
    """The linear filter that suits the speckles of these frames, which should hold no bright companion."""

    def __init__(self, stack: Stack, field: Field, frames: np.ndarray) -> None:
        self.stack, self.field = stack, field
        self._zones = field.zones(field.radius)
        self._across_frames = self._frame_weights(frames)
        self.cube = self.image(frames)
        self._across_bands = self._band_weights()

    def image(self, frames: np.ndarray, stack: Stack | None = None) -> np.ndarray:
        """(plane, y, x): frames filtered across time, turned north up, averaged and matched to a point source.

        The result holds the coefficients of a cubic spline. `stack` is that of the frames, if they have other planes.
        """
        stack = stack or self.stack
        field, speckles = self.field, frames.reshape(stack.known.shape)
        left = np.zeros_like(speckles)
        for share, weights in zip(self._zones, self._across_frames, strict=True):
            left += share * np.tensordot(weights, speckles, 1)
        cube = field.north_up(left * stack.known)
        # The frames have lost their mean at each radius, a source's part of it too. This takes the same from a model.
        cube = field.sky_rings.removed(cube.reshape(len(cube), -1), field.coverage.ravel() > 0).reshape(cube.shape)
        cube = matched_filter(cube, stack.fwhm)
        return ndimage.spline_filter1d(ndimage.spline_filter1d(cube, axis=1), axis=2)

    def terms(self, cube: np.ndarray, places: np.ndarray) -> np.ndarray:
        """(band, other band, place): what each band of an `image` adds to the evidence for a source in each band."""
        wavelength = self.stack.wavelength
        seen_at = places * (wavelength / wavelength[:, None])[..., None]  # where the same speckle lies in the others
        values = np.stack([self.field.at(plane, seen_at[:, band], 3) for band, plane in enumerate(cube)], axis=1)
        zones = self.field.zones(np.abs(places) * (wavelength.mean() / wavelength)[:, None])
        return np.einsum("zbp,zbo->bop", zones, self._across_bands) * values

    def evidence(self, cube: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The filter's output for a source with one flux in every band. Its noise is even around a ring."""
        coverage = np.maximum(self.field.at(self.field.coverage, places), COVERED)
        return self.terms(cube, places).sum(axis=(0, 1)) / np.sqrt(coverage)

    def _frame_weights(self, frames: np.ndarray) -> list[np.ndarray]:
        field, known = self.field, self.stack.known
        speckles = matched_filter(frames, self.stack.fwhm).reshape(known.shape) * known
        speckles *= field.rings.inverse_rms(speckles, known)  # or the few brightest speckles would decide all
        weights = []
        for share in self._zones * (field.radius > field.fwhm):
            inside = share > 0
            shares = (known[..., inside] * share[inside]).reshape(len(frames), -1)
            # The speckles of all bands are alike, so the bands count only as the root of their number.
            independent = shares.sum() / len(frames) / np.sqrt(known.shape[1]) / field.fwhm**2
            weights.append(whitening(speckles[..., inside].reshape(shares.shape), shares, independent).astype("f4"))
        return weights

    def _band_weights(self) -> np.ndarray:
        field, wavelength = self.field, self.stack.wavelength
        stretched = field.places.ravel() * (wavelength / wavelength.mean())[:, None]
        known = (field.at(field.coverage, stretched) > COVERED) & field.searched.ravel()
        speckles = np.zeros(known.shape, np.float32)
        for band, plane in enumerate(self.cube):
            speckles[band, known[band]] = field.at(plane, stretched[band, known[band]], 3)
        speckles *= field.sky_rings.inverse_rms(speckles, known)
        zones = field.zones(np.abs(field.places.ravel()))
        return np.array([whitening(speckles, z * known, (z * known).mean(0).sum() / field.fwhm**2) for z in zones])
