"""What a mean trace can look like: any smooth spectrum with the atmosphere's features, seen through the passband.

The spectrum is a sum of terms, and the passband is known up to some errors. The mean trace is linear in both, so the
model is one array, with an entry for each term under each error.

The smooth spectrum is a polynomial, plus a black body at 273 K times another, with ripples of 3%.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import ndimage, sparse
from scipy.interpolate import BSpline

from ..instrument import atmosphere
from .bins import guard_reach
from .kernels.splines import offsets
from .mean_trace import HALF_APERTURE, fit_weights
from .passband import STEP, Passband
from .psflet import Optics

DEGREE, THERMAL_DEGREE = 4, 2  # of the polynomials in a smooth spectrum: one alone, and one times a black body
SMOOTH_TERMS = DEGREE + THERMAL_DEGREE + 2
RIPPLE, RIPPLES = 0.03, 10  # the share by which a spectrum departs from that, and how often over the band

WETTER = 2.5  # times the table's air: with the table itself it spans the water of any night
NEIGHBOURS_ERROR = 0.3  # of their light. Some are missing at the field's edge, and beside a star they differ
WAVELENGTHS = 9  # at which the psflet is taken


class TraceModel(NamedTuple):
    passband: Passband
    guard_reach: tuple[float, float]  # of that
    travel: np.ndarray  # (sample,): pixels from the band's blue end, one apart
    spectra: np.ndarray  # (step, term), at the passband's steps
    responses: list[sparse.csr_array]  # (sample, step): to the lenslet's own light, and to its neighbours'
    # (1 + error, sample, term): each term's mean trace, and then what one standard deviation of each error adds to it.
    # The passband's errors come first. Then come the spectrum's ripples, and the errors of the neighbours' light.
    terms: np.ndarray

    @property
    def nbytes(self) -> int:
        return self.terms.nbytes + self.spectra.nbytes

    def about(self, edges: np.ndarray) -> "TraceModel":
        """With the passband's errors worked out at these parameters, where it is taken as linear in them."""
        there = self.passband._replace(edges=edges)
        gradient, (own, *neighbours) = there.gradient(), self.responses
        errors = np.linalg.cholesky(self.passband.covariance).T @ gradient
        expected = there.transmission() + (self.passband.edges - edges) @ gradient
        ripples = RIPPLE * _bumps(len(expected)) * there.transmission()
        whole, passed = own + sum(neighbours), self.spectra * there.transmission()[:, None]
        terms = [whole @ (self.spectra * curve[:, None]) for curve in (expected, *errors, *ripples)]
        terms += [NEIGHBOURS_ERROR * response @ passed for response in neighbours]
        return self._replace(terms=np.array(terms) / np.abs(whole @ passed).max(axis=0))


def trace_model(optics: Optics, passband: Passband) -> TraceModel:
    beyond = np.ceil(passband.margin / 2)
    travel = np.arange(-beyond, optics.length + beyond)
    spectra, responses = _spectra(optics, passband.travel), _responses(optics, travel, passband.travel)
    return TraceModel(passband, guard_reach(passband), travel, spectra, responses, np.zeros(0)).about(passband.edges)


def _spectra(optics: Optics, travel: np.ndarray) -> np.ndarray:
    """The terms (step, term): the smooth ones, the air's glow, and what the air takes from a star."""
    bounds = optics.wavelength_at(np.r_[travel, travel[-1] + STEP] - STEP / 2)
    widths = np.gradient(atmosphere.WAVELENGTH)

    def in_steps(spectrum: np.ndarray) -> np.ndarray:
        summed = np.interp(bounds, atmosphere.WAVELENGTH + widths / 2, np.cumsum(spectrum * widths))
        return np.diff(summed)[:, None]

    place = np.linspace(-1, 1, len(travel))
    slow, thermal = legvander(place, DEGREE), atmosphere.thermal_light()
    opaque = 1 - atmosphere.transmission()
    wetter = atmosphere.transmission() - atmosphere.transmission(WETTER)
    return np.hstack(
        [
            slow,
            in_steps(thermal) * slow[:, : THERMAL_DEGREE + 1],
            in_steps(thermal * opaque) * slow[:, :2],
            in_steps(thermal * wetter),
            in_steps(opaque) * slow[:, :3],
            in_steps(wetter),
        ]
    )


def _bumps(count: int) -> np.ndarray:
    """Overlapping bumps (bump, step) of about unit height."""
    return 1.5 * _cubic(np.linspace(0, RIPPLES, count) - np.arange(RIPPLES + 1)[:, None])


def _responses(optics: Optics, samples: np.ndarray, steps: np.ndarray) -> list[sparse.csr_array]:
    """The mean trace at `samples` of a unit of light at each of `steps`, both as travel, as matrices (sample, step).

    There are four: for the lenslet's own light, and for that of its neighbours before it, after it and beside it.
    They are the mean of three lenslets mid-field, since each of the slicer's three slits has other neighbours.
    """
    seen, reach = _row_flux_of_spots(optics), optics.radius + HALF_APERTURE
    at_samples, at_steps = optics.wavelength_at(samples), optics.wavelength_at(steps)
    colour = np.clip(steps / optics.length, 0, 1) * (WAVELENGTHS - 1)
    matrices = [sparse.csr_array((len(samples), len(steps))) for _ in range(4)]
    for lenslet in optics.central_lenslets:
        x, y = optics.positions(at_samples, np.array([lenslet]))[:, 0]
        sideways, onward = optics.neighbours(lenslet)
        for other in np.flatnonzero((np.abs(sideways) < reach + 1) & (np.abs(onward) < np.ptp(steps) + reach)):
            spot_x, spot_y = optics.positions(at_steps, np.array([other]))[:, 0]
            sample, step = np.nonzero(np.abs(y[:, None] - spot_y) < optics.radius + 1)
            apart = np.array([y[sample] - spot_y[step], x[sample] - spot_x[step]])
            index = np.vstack([colour[step], apart * optics.steps + seen.shape[-1] // 2])
            values = ndimage.map_coordinates(seen, index) / len(optics.central_lenslets)
            is_in_line = abs(sideways[other]) < HALF_APERTURE
            kind = 0 if other == lenslet else 1 + (onward[other] > 0) if is_in_line else 3
            matrices[kind] += sparse.csr_array((values, (sample, step)), matrices[kind].shape)
    return matrices


def _row_flux_of_spots(optics: Optics) -> np.ndarray:
    """What a spot adds to the mean trace at each offset, as (wavelength, y, x) with the spot in the middle."""
    spots = optics.psflets(optics.wavelength_at(np.linspace(0, optics.length, WAVELENGTHS)))[:, 0]
    knots = offsets(spots.shape[-1], optics.steps)
    grid = np.arange(-(reach := round((optics.radius + HALF_APERTURE + 1) * optics.steps)), reach + 1) / optics.steps
    evaluate = _cubic((grid[:, None] - knots) * optics.steps)
    spots = evaluate @ spots @ evaluate.T

    # Fit each row, and then share out the rows along the trace, as `mean_trace` does.
    weights = fit_weights(grid, optics)
    fitted = ndimage.correlate1d(spots, weights, axis=2, mode="constant")
    lean = optics.redward[0] / optics.redward[1]
    rows = grid[np.abs(grid) < 2]
    moved = [ndimage.shift(fitted, (0, row * optics.steps, lean * row * optics.steps)) for row in rows]
    return np.tensordot(_cubic(rows) / optics.steps, moved, 1)


def _cubic(distance: np.ndarray) -> np.ndarray:
    """The cubic B-spline."""
    return np.nan_to_num(BSpline.basis_element(np.arange(-2, 3), extrapolate=False)(distance))
