"""How unlikely a value is, beside the others at its distance from the star (Mawet et al. 2014).

A ring near the star holds few independent samples, so the test is Student's, and its chance is given as a Gaussian's σ.
"""

import numpy as np
from scipy import ndimage, special, stats

from .speckles import INNER, Field

THRESHOLD = 5.0  # σ
_FEWEST = 4  # independent samples in a ring, below which it judges nothing
_STEP = 0.5  # pixels between rings


class RingNoise:
    """The mean and the scatter of a map in the rest of each place's ring, beyond one FWHM from the place itself."""

    def __init__(self, field: Field, evidence: np.ndarray) -> None:
        self.radii = np.arange(INNER * field.fwhm, max(field.half, INNER * field.fwhm + 1), _STEP)
        self._turns = int(np.ceil(2 * np.pi * self.radii[-1]))
        self.places = self.radii[:, None] * np.exp(2j * np.pi * np.arange(self._turns) / self._turns)
        self.known = field.holds(self.places * (1 + 1e-9))
        values = field.at(ndimage.spline_filter(evidence), self.places, 3) * self.known
        powers = np.stack([self.known, values, values**2], axis=1)
        in_a_fwhm = self._turns * field.fwhm / (2 * np.pi * self.radii)
        rest = np.empty_like(powers)
        for ring, width in enumerate(2 * np.rint(in_a_fwhm).astype(int) + 1):
            near = width * ndimage.uniform_filter1d(powers[ring], width, mode="wrap")
            rest[ring] = powers[ring].sum(axis=1, keepdims=True) - near
        count, total, squares = rest.transpose(1, 0, 2)
        self._samples = samples = np.maximum(count / in_a_fwhm[:, None] + 1, 2)
        self._mean = total / np.maximum(count, 1)
        variance = np.maximum(squares / np.maximum(count, 1) - self._mean**2, 0) * samples / (samples - 1)
        self._scatter = np.sqrt(variance * (1 + 1 / samples))  # of a new value about the mean of these
        self.known &= (samples >= _FEWEST) & (self._scatter > 0)

    def _at(self, table: np.ndarray, places: np.ndarray) -> np.ndarray:
        ring, turn = (np.abs(places) - self.radii[0]) / _STEP, np.angle(places) / (2 * np.pi) % 1 * self._turns
        return ndimage.map_coordinates(np.c_[table, table[:, :1]], [ring, turn], order=1, mode="nearest")

    def student(self, values: np.ndarray, places: np.ndarray, errors: np.ndarray | float = 0.0) -> np.ndarray:
        """Student's t of values at these places, which may have `errors` of their own. NaN in too short a ring."""
        scatter = np.hypot(self._at(self._scatter, places), errors) * (self._at(self._samples, places) >= _FEWEST)
        excess = values - self._at(self._mean, places)
        return np.divide(excess, scatter, out=np.full(excess.shape, np.nan), where=scatter > 0)

    def sigma(self, values: np.ndarray, places: np.ndarray, errors: np.ndarray | float = 0.0) -> np.ndarray:
        """The Gaussian σ with the same chance of a false alarm."""
        student = self.student(values, places, errors)
        log_chance = stats.t.logsf(np.abs(student), self._at(self._samples, places) - 1)
        return -np.sign(student) * special.ndtri_exp(np.maximum(log_chance, -700))  # a smaller chance underflows

    def thresholds(self) -> tuple[np.ndarray, np.ndarray]:
        """The radii of the rings that can judge, and the signal that reaches THRESHOLD half of the time in each."""
        rings = np.flatnonzero(self.known.any(axis=1))
        samples = np.array([np.median(self._samples[ring, self.known[ring]]) for ring in rings])
        scatter = np.array([np.median(self._scatter[ring, self.known[ring]]) for ring in rings])
        student = stats.t.isf(stats.norm.sf(THRESHOLD), samples - 1)
        return self.radii[rings], scatter * np.sqrt(student**2 - 2)  # a fit of the place adds 2 to t², on average
