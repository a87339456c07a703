"""The traces' place: what a frame shows, weighed against how far traces usually move.

Traces repeat every six pixels across themselves, so a frame allows a few candidates for their place across. For each it
gives a likelihood of the drift along them. Most motions have no favourite direction. So traces that have not moved
across, which is always easy to measure, have probably not moved along either, and it takes clear evidence to move them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# The prior is a sum of Gaussians about the expected place. Each has a chance, and widths across and along in pixels.
# They are a judgement: nobody has yet measured how SCALES's traces move at the telescope.
MOTIONS = {
    "none": (0.55, 0.02, 0.02),
    "flexure": (0.2, 0.3, 0.3),
    "another night": (0.12, 1.5, 1.5),
    "another configuration": (0.12, 5.0, 5.0),
    "the disperser alone": (0.01, 0.02, 2.0),
}
SHARED_ERROR = 0.25  # pixels, an eighth of a bin: an error of the expected place that is left in all exposures alike
CREDIBLE = 0.95  # the error is half the radius that holds this share of the posterior, as for a Gaussian on a line


class Candidate(NamedTuple):
    """Places in line with the traces. All distances are from the expected place, in pixels."""

    across: float
    across_error: float
    drifts: np.ndarray  # toward the red, at one even spacing for all candidates
    log_likelihood: np.ndarray


class Place(NamedTuple):
    candidate: int
    drift: float
    error: float  # which allows for every other place that the frame leaves open, on any candidate


def likeliest_place(candidates: Sequence[Candidate], expected_error: float = 0.0, among: int | None = None) -> Place:
    """The median of the posterior on the likeliest candidate, or on the one numbered `among`.

    The expected place has `expected_error` along the traces. A small error of that kind is an offset of the night's
    wavelengths, and cancels when a sky is subtracted. If bright exposures corrected it and faint ones could not, it
    would no longer cancel. So the place is chosen as if the first SHARED_ERROR of it did not exist, and the place's
    error is then worked out with all of it.
    """
    posteriors = _posteriors(candidates, np.sqrt(max(expected_error**2 - SHARED_ERROR**2, 0)))
    best = int(np.argmax([each.sum() for each in posteriors])) if among is None else among
    drift = _quantile(candidates[best].drifts, posteriors[best], 0.5)
    distances = [
        np.hypot(candidate.across - candidates[best].across, candidate.drifts - drift) for candidate in candidates
    ]
    radius = _quantile(np.concatenate(distances), np.concatenate(_posteriors(candidates, expected_error)), CREDIBLE)
    return Place(best, drift, radius / 2)


def _posteriors(candidates: Sequence[Candidate], expected_error: float) -> list[np.ndarray]:
    logarithms = [candidate.log_likelihood + _log_prior(candidate, expected_error) for candidate in candidates]
    highest = max(each.max() for each in logarithms)
    return [np.exp(each - highest) for each in logarithms]


def _log_prior(candidate: Candidate, expected_error: float) -> np.ndarray:
    chances, across, along = np.transpose(list(MOTIONS.values()))
    across, along = across**2 + candidate.across_error**2, along**2 + expected_error**2
    exponents = candidate.across**2 / across + candidate.drifts[:, None] ** 2 / along
    return np.logaddexp.reduce(np.log(chances / np.sqrt(across * along)) - exponents / 2, axis=1)


def _quantile(values: np.ndarray, weights: np.ndarray, share: float) -> float:
    order = np.argsort(values)
    below = np.cumsum(weights[order]) - weights[order] / 2
    return float(np.interp(share * weights.sum(), below, values[order]))
