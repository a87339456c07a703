"""The measured optics of one mode: where each lenslet's light falls, and in what shape."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from .kernels.splines import offsets

FIELD_TERMS = 6


def spectral_basis(wavelength: ArrayLike, band: tuple[float, float], terms: int) -> np.ndarray:
    """Legendre polynomials in wavelength over the band, along a new last axis."""
    scaled = (2 * np.asarray(wavelength, float) - band[0] - band[1]) / (band[1] - band[0])
    return legendre.legvander(scaled, terms - 1).reshape(*scaled.shape, terms)


def track_basis(wavelength: ArrayLike, band: tuple[float, float], terms: int) -> np.ndarray:
    """As `spectral_basis`, but straight beyond the band, where polynomials would swerve."""
    within = np.clip(wavelength, *band)
    excess = (2 * (wavelength - within) / (band[1] - band[0]))[..., None]
    degree = np.arange(terms)
    slope_at_end = degree * (degree + 1) / 2 * np.sign(excess) ** (degree + 1)
    return spectral_basis(within, band, terms) + excess * slope_at_end


def centred(values: np.ndarray) -> np.ndarray:
    """The values, moved and scaled to span -1 to 1."""
    return (2 * values - values.min() - values.max()) / max(np.ptp(values), 1)


@dataclass(frozen=True)
class Optics:
    """An optics part as plain arrays, with its lenslets in a list."""

    band: tuple[float, float]
    scanned: tuple[float, float]  # the scan's shortest and longest wavelength
    covered: tuple[float, float]  # how far beyond those the tracks can be trusted
    shape: tuple[int, int]  # of the detector
    grid: tuple[int, int]  # of the cube
    sliced: bool
    spaxels: np.ndarray  # (lenslet,): index into the flattened grid
    lit: np.ndarray  # (lenslet,): False for one that stayed dark in the scan
    tracks: np.ndarray  # (x or y, lenslet, spectral term)
    psflet: np.ndarray  # (spectral term, field term, v, u): spline coefficients
    steps: int  # of those in a pixel
    radius: float  # of the psflet, in pixels
    fwhm: float

    @classmethod
    def from_dataset(cls, part: xr.Dataset) -> "Optics":
        tracks = np.stack([part.track_x.values, part.track_y.values])
        grid = tracks.shape[1:3]
        tracks = tracks.reshape(2, grid[0] * grid[1], -1)
        spaxels = np.flatnonzero(np.isfinite(tracks[0, :, 0]))
        facts = part.attrs
        return cls(
            band=tuple(facts["band"]),
            scanned=tuple(facts["scanned"]),
            covered=tuple(facts["covered"]),
            shape=tuple(facts["frame_shape"]),
            grid=(grid[0], grid[1]),
            sliced=bool(facts["sliced"]),
            spaxels=spaxels,
            lit=part.lit.values.ravel()[spaxels].astype(bool),
            tracks=tracks[:, spaxels],
            psflet=part.psflet.values,
            steps=round(1 / float(part.u[1] - part.u[0])),
            radius=facts["psflet_radius"],
            fwhm=facts["psflet_fwhm"],
        )

    def to_dataset(self) -> xr.Dataset:
        lenslets, knots = ("lens_y", "lens_x"), offsets(self.psflet.shape[-1], self.steps)
        variables = {
            f"track_{axis}": (
                (*lenslets, "track_term"),
                np.moveaxis(self.on_grid(track.T), 0, -1),
                {"long_name": f"detector {axis}, as a Legendre series over the band", "units": "pixel"},
            )
            for axis, track in zip("xy", self.tracks, strict=True)
        }
        psflet = {"long_name": "cubic B-spline coefficients of the psflet", "units": "1/pixel2"}
        return xr.Dataset(
            {
                **variables,
                "lit": (lenslets, self.on_grid(self.lit, False), {"long_name": "lit in the scan", "units": "1"}),
                "psflet": (("spectral_term", "field_term", "v", "u"), self.psflet, psflet),
            },
            {axis: (axis, knots, {"long_name": "offset from the centre", "units": "pixel"}) for axis in "vu"},
            {
                **{name: [float(w) for w in getattr(self, name)] for name in ("band", "scanned", "covered")},
                "frame_shape": list(self.shape),
                "sliced": self.sliced,
                "psflet_radius": float(self.radius),
                "psflet_fwhm": float(self.fwhm),
            },
        )

    @property
    def middle(self) -> float:
        return (self.band[0] + self.band[1]) / 2

    def positions(self, wavelength: ArrayLike, lenslets: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Detector x and y, of shape (2, lenslet, *wavelength.shape)."""
        return np.tensordot(
            self.tracks[:, lenslets], track_basis(wavelength, self.band, self.tracks.shape[-1]), (-1, -1)
        )

    def mean_track(self, wavelength: ArrayLike) -> np.ndarray:
        """Detector x and y of the mean lenslet, of shape (2, wavelength)."""
        return self._mean_terms @ track_basis(wavelength, self.band, self.tracks.shape[-1]).T

    @cached_property
    def _mean_terms(self) -> np.ndarray:
        return self.tracks.mean(axis=1)

    @cached_property
    def _dispersion(self) -> tuple[np.ndarray, np.ndarray]:
        """Wavelengths from a band's width below the band to one above it, and the travel to each."""
        (blue, red), steps = self.band, 512
        wavelength = np.linspace(2 * blue - red, 2 * red - blue, 3 * steps + 1)
        travel = np.r_[0, np.hypot(*np.diff(self.mean_track(wavelength))).cumsum()]
        return wavelength, travel - travel[steps]

    def travel(self, wavelength: ArrayLike) -> np.ndarray:
        """How far along the mean trace a wavelength lies from the band's blue end, in pixels."""
        return np.interp(wavelength, *self._dispersion)  # type: ignore[arg-type]

    def wavelength_at(self, travel: ArrayLike) -> np.ndarray:
        return np.interp(travel, *self._dispersion[::-1])  # type: ignore[arg-type]

    @property
    def length(self) -> float:
        """Of the mean trace from one end of the band to the other, in pixels."""
        return float(self.travel(self.band[1]))

    @cached_property
    def redward(self) -> np.ndarray:
        """The unit vector (x, y) along the traces, toward longer wavelengths."""
        span = np.diff(self.mean_track(self.band))[:, 0]
        return span / np.hypot(*span)

    @property
    def across(self) -> np.ndarray:
        """The unit vector (x, y) at right angles to the traces, toward +x."""
        x, y = self.redward * np.sign(self.redward[1])
        return np.array([y, -x])

    @cached_property
    def central_lenslets(self) -> np.ndarray:
        """The three nearest to the field's middle. Behind the slicer they lie side by side, one from each slit."""
        x, y = self._middles - np.median(self._middles, axis=1, keepdims=True)
        return np.argsort(np.abs(x) if self.sliced else np.hypot(x, y))[:3]

    def neighbours(self, lenslet: int) -> np.ndarray:
        """How far every trace lies from this one's, in pixels across it and toward its red end, as (2, lenslet)."""
        return np.array([self.across, self.redward]) @ (self._middles - self._middles[:, lenslet, None])

    @cached_property
    def _middles(self) -> np.ndarray:
        return self.positions(self.middle)

    @cached_property
    def places(self) -> np.ndarray:
        """Detector x and y in the middle of the band, of shape (2, lens_y, lens_x)."""
        return self.on_grid(self._middles)

    def field(self) -> np.ndarray:
        """The psflet's field terms, up to second order in a lenslet's place, of shape (lenslet, term)."""
        u, v = map(centred, self._middles)
        return np.stack([np.ones_like(u), u, v, 1.5 * u * u - 0.5, u * v, 1.5 * v * v - 0.5], axis=-1)

    def psflets(self, wavelength: np.ndarray) -> np.ndarray:
        """Spline coefficients (wavelength, field term, v, u), of unit flux everywhere in the field."""
        basis = spectral_basis(np.clip(wavelength, *self.scanned), self.band, len(self.psflet))
        return np.tensordot(basis, self.psflet, 1)

    def centroids(self, wavelength: np.ndarray) -> np.ndarray:
        """How far the psflet's light lies from its nominal centre in y: nothing, unless it is lopsided."""
        profile = self.psflets(wavelength)[:, 0].sum(axis=-1)
        return profile @ offsets(profile.shape[-1], self.steps) / profile.sum(axis=-1)

    def on_grid(self, values: np.ndarray, fill: float = np.nan) -> np.ndarray:
        """Values whose last axis is the lenslet, laid out as (..., lens_y, lens_x)."""
        laid = np.full((*values.shape[:-1], self.grid[0] * self.grid[1]), fill, values.dtype)
        laid[..., self.spaxels] = values
        return laid.reshape(*values.shape[:-1], *self.grid)
