"""The search for companions in a stack: one at a time, each in what the others leave.

Candidates that end under the threshold are put back. The map shows each source's core without the dark lobes that the
filter gives it. No model of a source is perfect, so a share of its peak is added to the noise beside it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from .fit import Source, fit, without
from .significance import THRESHOLD, RingNoise
from .speckles import Field, Filter, Stack

MOST = 12  # companions
_PROMISING = 4.0  # σ. Such a candidate stays while the search goes on, since another's light may be what holds it down
_PATIENCE = 2  # candidates in a row that are not promising, after which the search ends
_TRIAL_ROUNDS = 4
_SAME = 0.75  # FWHM, within which two places are one source
_MODEL_ERROR, _FIRST_RING = 0.02, 1.5  # of a source's peak, by which its model may miss within so many FWHM of it
_PROBE_SETS, _PROBE_GAP = 6, 2.0  # sets of faint false sources, and the FWHM between the radii of one set
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))  # a turn that keeps the sources of a set apart


class Outcome:
    """The map of the frames less some fitted sources, and what the filter keeps of a source in it."""

    def __init__(self, speckle_filter: Filter, sources: list[Source]) -> None:
        self.filter, self.sources, field = speckle_filter, sources, speckle_filter.field
        drawn = ndimage.binary_dilation(field.searched, iterations=3)  # the rings are interpolated up to the edge
        self.map = np.zeros(drawn.shape)
        self.map[drawn] = speckle_filter.evidence(speckle_filter.cube, field.places[drawn])
        self.noise = RingNoise(field, self.map)
        self._peaks = {each.place: self.signal(each, np.array([each.place]))[0] for each in sources}

    def leftovers(self, places: np.ndarray) -> np.ndarray:
        """The error at these places from what the models of sources elsewhere leave, which falls as their wings do."""
        squares = np.zeros(places.shape)
        for place, peak in self._peaks.items():
            distance = np.abs(places - place) / (_FIRST_RING * self.filter.field.fwhm)
            squares += (distance > 0) * (_MODEL_ERROR * peak / (1 + distance**3)) ** 2
        return np.sqrt(squares)

    def signal(self, source: Source, places: np.ndarray) -> np.ndarray:
        """The evidence that a source's model gives at these places."""
        frames = self.filter.stack.source(source.place) * source.flux.astype(np.float32)[:, None, None]
        return self.filter.evidence(self.filter.image(frames), places)

    def sigma(self, source: Source, kept: float) -> float:
        """A source's significance, if the filter keeps this share of its signal when it is left in the frames."""
        place = np.array([source.place])
        evidence = kept * self._peaks[source.place] + self.filter.evidence(self.filter.cube, place)
        return float(self.noise.sigma(evidence, place, self.leftovers(place))[0])

    def best_place(self, tried: list[complex]) -> complex | None:
        """The highest peak, for its ring, that is no place that was tried."""
        field = self.filter.field
        peaks = field.searched & (self.map == ndimage.maximum_filter(self.map, 3))
        for place in tried:
            peaks &= np.abs(field.places - place) > _SAME * field.fwhm
        student = self.noise.student(self.map[peaks], field.places[peaks], self.leftovers(field.places[peaks]))
        return complex(field.places[peaks][np.nanargmax(student)]) if np.isfinite(student).any() else None


@dataclass(frozen=True)
class Throughput:
    """What becomes of a faint source of unit flux, at each radius."""

    radius: np.ndarray
    signal: np.ndarray  # its evidence, if it played no part in making the filter
    share: np.ndarray  # how much of that is left when it does. The filter takes as much of the noise

    def kept(self, places: np.ndarray | complex) -> np.ndarray:
        return np.interp(np.abs(places), self.radius, self.share)


def throughput(outcome: Outcome) -> Throughput:
    """Put faint sources into the frames, and see what the filter gives: as it is, and made anew with them."""
    old, noise = outcome.filter, outcome.noise
    stack, field, frames = old.stack, old.field, without(old.stack, outcome.sources)
    radii, thresholds = noise.thresholds()
    probes = np.linspace(radii[0], radii[-1], _PROBE_SETS * (1 + int(np.ptp(radii) / (_PROBE_GAP * field.fwhm))))
    places = np.array([_covered_place(noise, radius, turn // _PROBE_SETS + turn) for turn, radius in enumerate(probes)])
    signal, left = np.zeros((2, len(places)))
    for first in range(_PROBE_SETS):
        chosen = slice(first, None, _PROBE_SETS)
        at = places[chosen]
        signal[chosen] = old.evidence(old.image(_sources(stack, at, np.ones(len(at)))), at)
        faint = np.interp(np.abs(at), radii, thresholds) / np.abs(signal[chosen]) / 20  # far below the noise
        new = Filter(stack, field, frames + _sources(stack, at, faint))
        # The filter's scale is arbitrary, so the change is that of each place's evidence, which is near to nothing.
        left[chosen] = (new.evidence(new.cube, at) - old.evidence(old.cube, at)) / faint
    radius = np.abs(places)
    near = np.exp(-0.5 * (np.log(radius / radius[:, None]) / 0.4) ** 2)  # one source's share is noisy, so average them
    return Throughput(radius, signal, np.clip(near @ (left / signal) / near.sum(axis=1), 0.1, 1))


def _sources(stack: Stack, places: np.ndarray, fluxes: np.ndarray) -> np.ndarray:
    frames = np.zeros_like(stack.frames)
    for place, flux in zip(places, fluxes, strict=True):
        frames += stack.source(place) * np.float32(flux)
    return frames


def _covered_place(noise: RingNoise, radius: float, turns: int) -> complex:
    """A place that is searched, at about this radius, so many golden angles around."""
    ring = np.argmin(np.where(noise.known.any(axis=1), np.abs(noise.radii - radius), np.inf))
    places = noise.places[ring, noise.known[ring]]
    return complex(places[int(turns * _GOLDEN_ANGLE / (2 * np.pi) % 1 * len(places))])


@dataclass(frozen=True)
class Found:
    outcome: Outcome
    throughput: Throughput

    @property
    def sigmas(self) -> list[float]:
        return [self.outcome.sigma(each, float(self.throughput.kept(each.place))) for each in self.outcome.sources]

    def sigma_map(self) -> np.ndarray:
        """(y, x), with each source's core put back, but not the dark lobes that the filter gives it."""
        outcome, field = self.outcome, self.outcome.filter.field
        evidence, judged_at = outcome.map.copy(), field.places.copy()
        for source in outcome.sources:
            core = np.abs(field.places - source.place) < field.fwhm
            evidence[core] += self.throughput.kept(source.place) * outcome.signal(source, field.places[core]).clip(0)
            judged_at[core] = source.place  # or the fall of the noise with radius would move its peak outward
        sigma = np.full(evidence.shape, np.nan)
        places = judged_at[field.searched]
        sigma[field.searched] = outcome.noise.sigma(evidence[field.searched], places, outcome.leftovers(places))
        return sigma

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """Radii, and the flux of a source that would reach the threshold at each."""
        radii, thresholds = self.outcome.noise.thresholds()
        signal = np.interp(radii, self.throughput.radius, self.throughput.signal * self.throughput.share)
        return radii[signal > 0], thresholds[signal > 0] / signal[signal > 0]


def search(stack: Stack, field: Field, asked: list[complex]) -> Found:
    """Every source over the threshold, and one at each place that is asked for and has none."""
    outcome, nothing = _outcome(stack, field, []), np.zeros(len(stack.wavelength))
    tried: list[complex] = []
    promising, failures = outcome, 0
    while failures < _PATIENCE and len(promising.sources) < MOST:
        if (place := outcome.best_place(tried + [each.place for each in outcome.sources])) is None:
            break
        tried.append(place)
        others = replace(stack, frames=without(stack, outcome.sources))
        (new,), speckle_filter = fit(others, field, [Source(place, nothing)], _TRIAL_ROUNDS)
        outcome, failures = Outcome(speckle_filter, [*outcome.sources, new]), failures + 1
        if max(outcome.sigma(each, 1.0) for each in outcome.sources[-failures:]) > _PROMISING:
            promising = outcome = _outcome(stack, field, outcome.sources)
            failures = 0

    found = Found(promising, throughput(promising))
    while found.outcome.sources and not min(sigmas := np.nan_to_num(found.sigmas)) >= THRESHOLD:
        rest = [each for number, each in enumerate(found.outcome.sources) if number != np.argmin(sigmas)]
        found = replace(found, outcome=_outcome(stack, field, rest))
    sources = list(found.outcome.sources)
    for place in asked:
        if all(abs(each.place - place) > _SAME * field.fwhm for each in sources):
            sources.append(Source(place, nothing, fixed=True))
    outcome = _outcome(stack, field, sources) if len(sources) > len(found.outcome.sources) else found.outcome
    return Found(outcome, found.throughput if outcome is promising else throughput(outcome))


def _outcome(stack: Stack, field: Field, sources: list[Source]) -> Outcome:
    sources, speckle_filter = fit(stack, field, sources)
    return Outcome(speckle_filter, sources)
