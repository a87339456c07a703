"""Fitting companions' places and their fluxes in each band.

A companion would take part in the estimate of the speckles, and so subtract itself. So its model is taken off the
frames before the filter is made, and improved until the filter shows nothing at its place.
"""

from dataclasses import dataclass, replace

import numpy as np

from .speckles import Field, Filter, Stack

_ROUNDS = 12
_NUDGE = 0.02  # FWHM, by which a place is moved to find a derivative
_STRIDE = 0.3  # FWHM, the longest step of a place in one round
SETTLED = 0.005  # the step in FWHM, and the relative change of flux, at which a fit is done


@dataclass(frozen=True)
class Source:
    place: complex
    flux: np.ndarray  # (band)
    fixed: bool = False  # its place was given, and is not fitted


class Estimator:
    """The linear estimate of a source's unknowns: its flux in each band, and its shifts outward and anticlockwise."""

    def __init__(self, speckle_filter: Filter, source: Source, left: np.ndarray) -> None:
        """`left` is the filter's image of the frames less every model, this source's too."""
        self.filter, stack, place = speckle_filter, speckle_filter.stack, np.array([source.place])
        self.nudge, self.fixed = _NUDGE * speckle_filter.field.fwhm, source.fixed
        self.unit = speckle_filter.image(frames := stack.source(source.place))
        response = speckle_filter.terms(self.unit, place)[..., 0]
        self._inverse = np.linalg.pinv(response)
        if source.fixed:
            return
        flux = source.flux + self._inverse @ speckle_filter.terms(left, place).sum(axis=1)[:, 0]
        self._spectrum = np.maximum(flux, 0) + np.abs(flux).mean() / 2  # noise must not silence a band
        self.slopes = [
            speckle_filter.image(stack.source(source.place + self.nudge * way) - frames)
            * (flux / self.nudge)[:, None, None]
            for way in _ways(source.place)
        ]
        by_shifts = [self._readings(slope, place).sum(axis=1) for slope in self.slopes]
        self._inverse = np.linalg.inv(np.hstack([self._readings(self.unit, place)[..., 0], *by_shifts]))

    def __call__(self, cube: np.ndarray, places: np.ndarray) -> np.ndarray:
        """(unknown, place): what an image asks to be added to the source, if that lay at each of these places."""
        return self._inverse @ self._readings(cube, places).sum(axis=1)

    def _readings(self, cube: np.ndarray, places: np.ndarray) -> np.ndarray:
        """(reading, band of the cube, place): the evidence in each band, and how its sum slopes in two directions."""
        readings = [self.filter.terms(cube, places)]
        for way in () if self.fixed else _ways(places):
            ahead, behind = (self.filter.terms(cube, places + sign * self.nudge * way) for sign in (1, -1))
            readings.append(np.tensordot(self._spectrum / self._spectrum.sum(), ahead - behind, 1)[None])
        return np.concatenate(readings)


def _ways(places: np.ndarray | complex) -> tuple[np.ndarray, np.ndarray]:
    """Unit steps outward and anticlockwise."""
    outward = places / np.abs(places)
    return outward, 1j * outward


def without(stack: Stack, sources: list[Source]) -> np.ndarray:
    """The frames less the models of these sources."""
    frames = stack.frames.copy()
    for source in sources:
        frames -= stack.source(source.place) * source.flux.astype(np.float32)[:, None, None]
    return frames


def fit(stack: Stack, field: Field, sources: list[Source], rounds: int = _ROUNDS) -> tuple[list[Source], Filter]:
    """The sources at their best places and fluxes, and the filter of the frames without them."""
    sources, speckle_filter = list(sources), Filter(stack, field, without(stack, sources))
    for _ in range(rounds if sources else 0):
        left, change = speckle_filter.cube, 0.0
        for number, old in enumerate(sources):
            sources[number], left = _improved(speckle_filter, old, left)
            brighter = np.abs((sources[number].flux - old.flux).sum()) / np.abs(sources[number].flux).sum()
            change = max(change, brighter, abs(sources[number].place - old.place) / field.fwhm)
        speckle_filter = Filter(stack, field, without(stack, sources))
        if change < SETTLED:
            break
    return sources, speckle_filter


def _improved(speckle_filter: Filter, source: Source, left: np.ndarray) -> tuple[Source, np.ndarray]:
    """One step of Newton's method, and the image that it leaves."""
    estimator, field = Estimator(speckle_filter, source, left), speckle_filter.field
    added, shifts = np.split(estimator(left, np.array([source.place]))[:, 0], [len(source.flux)])
    step = 0 if source.fixed else shifts @ _ways(source.place)
    if abs(step) > _STRIDE * field.fwhm or not field.holds(np.array([source.place + step]))[0]:
        # The step is beyond what the derivatives can tell, so fit the flux here, and only lean that way.
        held, left = _improved(speckle_filter, replace(source, fixed=True), left)
        place = source.place + step * min(1, _STRIDE * field.fwhm / abs(step)) / 2
        return Source(place if field.holds(np.array([place]))[0] else source.place, held.flux), left
    left = left - estimator.unit * added[:, None, None]
    if not source.fixed:
        left = left - np.tensordot(shifts, estimator.slopes, 1)
    return replace(source, place=source.place + step, flux=source.flux + added), left
