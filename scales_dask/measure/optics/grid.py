"""Spots that have been assigned to lenslets, and polynomials over the field."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ...instrument.geometry import BORDER


class SpotGrid(NamedTuple):
    """The scan's spots on a grid of sites: the lattice, or (slit, place along it)."""

    xy: np.ndarray  # (frame, row, column, 2); NaN where no whole spot was found
    seen: np.ndarray  # (frame, row, column): whether any spot was

    @property
    def sites(self) -> np.ndarray:
        """(site, column and row), in row-major order."""
        return np.indices(self.seen.shape[1:])[::-1].reshape(2, -1).T


def surface(u: np.ndarray, v: np.ndarray, degree: int) -> np.ndarray:
    """Products of Legendre polynomials up to a total degree, along a new last axis. The first is the constant."""
    across, up = legendre.legvander(u, degree), legendre.legvander(v, degree)
    return np.stack([across[..., i] * up[..., j] for i in range(degree + 1) for j in range(degree + 1 - i)], axis=-1)


def on_detector(xy: np.ndarray, shape: tuple[int, int], margin: float = 0) -> np.ndarray:
    """Whether points (..., x and y) lie at least `margin` inside the pixels that see light."""
    return ((xy >= BORDER + margin) & (xy <= np.array(shape[::-1]) - 1 - BORDER - margin)).all(axis=-1)
