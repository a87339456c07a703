"""Where the headers say that the exposures lie on the sky. RA and DEC are those of the field's centre.

Places are complex numbers, x + iy, in pixels of a grid that has north up and east left, and its origin in the middle
of all the pointings.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core import robust
from .frames import Frames
from .star import SURE, Spot

ERROR = 0.04  # arcseconds by which the telescope may miss an offset
_STRAY = 5.0  # widths of the field from the other pointings, beyond which one is no part of a mosaic
_MOST = 0.7  # of the exposures
_SAME_STAR = 2.0  # FWHM, beyond three times the pointing's error, within which two peaks on the sky are one star


@dataclass(frozen=True)
class Pointings:
    centre: np.ndarray  # (exposure): the place of each field's centre; NaN if the header has none
    turn: np.ndarray  # (exposure): the factor that turns an offset on the lenslets into one on the grid
    stray: np.ndarray  # (exposure): far from all the others
    origin: tuple[float, float]  # RA and Dec
    scale: float  # arcseconds a pixel
    shape: tuple[int, int]

    @property
    def differ(self) -> bool:
        """Whether the headers hold more than one pointing."""
        return bool(np.isfinite(self.centre).all() and np.abs(self.centre - self.centre[0]).max() > 1)

    @property
    def error(self) -> float:
        """In pixels."""
        return ERROR / self.scale

    def on_grid(self, at: int, x: float, y: float) -> complex:
        """The place of a pixel of one exposure."""
        return self.centre[at] + (complex(x, y) - self._middle) * self.turn[at]

    def on_field(self, at: int, place: complex) -> complex:
        """The indices in one exposure of a place."""
        return (place - self.centre[at]) / self.turn[at] + self._middle

    def holds(self, at: int, place: complex) -> bool:
        offset = self.on_field(at, place) - self._middle
        return abs(offset.real) < self.shape[1] / 2 and abs(offset.imag) < self.shape[0] / 2

    def on_sky(self, place: complex) -> tuple[float, float]:
        """The RA and Dec of a place."""
        return _sky_of(place * self.scale, self.origin)

    def reach(self) -> np.ndarray:
        """(exposure): how far each field reaches from its centre, along x or y of the grid."""
        corners = np.array([self._middle + 0.5 + 0.5j, np.conj(self._middle + 0.5 + 0.5j)]) * self.turn[:, None]
        return np.maximum(np.abs(corners.real), np.abs(corners.imag)).max(axis=1)

    @property
    def _middle(self) -> complex:
        return complex(self.shape[1] - 1, self.shape[0] - 1) / 2


def pointings_of(frames: Frames) -> Pointings:
    ra, dec, scale = frames.column("ra"), frames.column("dec"), frames.first.plate_scale or 1.0
    turn, known = np.exp(1j * np.radians(frames.column("north_angle"))), np.isfinite(ra + dec)
    stray, origin = np.zeros(len(frames), bool), (np.nan, np.nan)
    if known.any():
        x, y, z = np.median(_direction(ra[known], dec[known]), axis=1)
        typical = np.argmax(np.where(known, np.array([x, y, z]) @ _direction(ra, dec), -np.inf))
        origin = ra[typical], dec[typical]
        offsets = _offset_of(ra, dec, origin)
        stray = known & ~_joined(offsets, typical, _STRAY * max(frames.shape[1:]) * scale)
        x, y = (part[known & ~stray] for part in (offsets.real, offsets.imag))
        origin = _sky_of(complex(x.min() + x.max(), y.min() + y.max()) / 2, origin)
    return Pointings(_offset_of(ra, dec, origin) / scale, turn, stray, origin, scale, frames.shape[1:])


def _direction(ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
    ra, dec = np.radians(ra), np.radians(dec)
    return np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])


def _axes(origin: tuple[float, float]) -> np.ndarray:
    """The directions of west, of north and of the origin itself."""
    ra, dec = origin
    return _direction(np.array([ra - 90, ra, ra]), np.array([0, dec + 90, dec])).T


def _offset_of(ra: np.ndarray, dec: np.ndarray, origin: tuple[float, float]) -> np.ndarray:
    """Arcseconds west + i north, on the plane that touches the sky at the origin."""
    west, north, along = _axes(origin) @ _direction(ra, dec)
    return (west + 1j * north) * (np.degrees(3600) / np.maximum(along, 1e-9))


def _sky_of(offset: complex, origin: tuple[float, float]) -> tuple[float, float]:
    x, y, z = np.array([offset.real, offset.imag, np.degrees(3600)]) @ _axes(origin)
    return float(np.degrees(np.arctan2(y, x)) % 360), float(np.degrees(np.arctan2(z, np.hypot(x, y))))


def _joined(places: np.ndarray, start: np.integer, step: float) -> np.ndarray:
    """Which places can be reached from one of them in steps no longer than this."""
    reached, newest = np.zeros(len(places), bool), np.arange(len(places)) == start
    while newest.any():
        reached |= newest
        newest = ~reached & (np.abs(places[:, None] - places[newest]) <= step).any(axis=1)
    return reached


def one_star(
    pointings: Pointings, sample: Sequence[int], spots: Sequence[Spot | None], usual: Spot | None
) -> complex | None:
    """The place of the one star that these exposures show, and that every field holds; None if there is no such star.

    A star that stays on its lenslets while the header moves, as a tracked moon does, is one star at the origin.
    """
    seen = [(at, spot) for at, spot in zip(sample, spots, strict=True) if spot and spot.contrast > SURE]
    if usual is None:
        return None
    tolerance = min(_SAME_STAR * usual.fwhm + 3 * pointings.error, min(pointings.shape) / 4)
    place, count = _most_agreed([pointings.on_grid(at, spot.x, spot.y) for at, spot in seen], tolerance)
    without = sum(not pointings.holds(at, place) for at in np.flatnonzero(~pointings.stray).tolist())
    one_wrong_header = without == 1 and len(seen) == len(sample) > 2
    if count > _MOST * len(seen) and (not without or one_wrong_header):
        return place
    _, still = _most_agreed([complex(spot.x, spot.y) for _, spot in seen], usual.fwhm)
    return 0j if still > max(_MOST * len(sample), 2) else None


def _most_agreed(places: list[complex], tolerance: float) -> tuple[complex, int]:
    """The median place, and how many are within the tolerance of it."""
    middle = complex(robust.median(np.real(places)), robust.median(np.imag(places)))
    return middle, int((np.abs(np.subtract(places, middle)) <= tolerance).sum())
