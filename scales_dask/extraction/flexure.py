"""The flexure: how far the traces have shifted and turned since the monochromator's scan calibrated them.

"Across" and "along" are directions relative to the traces, and the drift is the shift along them, toward the red.

1. Traces repeat across themselves, so a sample of lenslets shows a few candidates for the place across
   (`mean_trace.py`).
2. For each candidate, the sample's mean spectrum gives the likelihood of every drift. It is matched to the edges of
   the filter's passband and to the atmosphere's bands (`drift.py`).
3. With a prior about the expected place, that gives one place and its error (`place.py`).
4. χ² fits of a few patches of the frame refine the place across, and measure the turn (`patches.py`). They also
   rule out a candidate whose traces miss much of the light.

docs/placing.md has the method in full.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..core.findings import LIMITS, Finding, graded
from .blocks import Setup
from .drift import drift_likelihoods
from .mean_trace import brightest_place, find_traces, mean_trace, take_sample
from .patches import Patches, fit_patches
from .place import Candidate, likeliest_place
from .psflet import Optics
from .traces import Flexure, Traces
from .weights import SlopeTile, WeightedImage, weigh

REACH = 10.0  # pixels in x and in y within which the traces are sought: SCALES-DRP searches 9
ROW_STEP = 7  # between the rows that give a first look at the frame; it does not divide the lattice's pitch
SEARCH_ERROR = 0.1  # pixels: what the neighbours and a turn can do to a candidate's place across
TURN_ERROR = 0.05  # degrees, before it is measured
PATCH_ERROR = 0.003  # pixels: a patch is no truer than this, however bright
MOST_REFINEMENT = 1.5  # pixels across: any further, and a patch would be fitting the next trace
MOST_TURN = 0.3  # degrees
MOST_STEPS, LAST_STEP = 6, 0.06  # of the refinement; after one of this many pixels, about its square is left
POOR_MISFIT = LIMITS["misfit"][0]  # of the patches, beyond which the verdict is not good
FAR_WORSE = 2.0  # times the least misfit of any candidate
FURTHEST_MOVE = 32  # pixels, of any trace by any measurable flexure. Each block of lenslets reads that margin


class Alignment(NamedTuple):
    """Where a frame's traces lie, and what else the extraction needs from a first look at it."""

    flexure: Flexure
    shift_error: float  # across the traces, in pixels; NaN where the shift was given, or there was too little light
    drift_error: float  # along them, likewise
    level: float  # of the background, roughly, in DN/s
    prior: float  # the inverse variance of a voxel that no pixel sees: far too weak to matter to any other
    findings: tuple[Finding, ...]


class Refined(NamedTuple):
    """A candidate at its likeliest drift, once the patches have been fitted."""

    flexure: Flexure
    drift: float
    moved_across: float  # from the candidate's place, in pixels
    across_error: float
    patches: Patches


def align(setup: Setup, tiles: list[SlopeTile], given: tuple[float, float] | None, skip: Sequence[str]) -> Alignment:
    """Place the traces of a slope, whose rows the tiles hold.

    If a shift (dx, dy) is `given`, or `skip` has "flexure" or "drift", that part is only measured to be judged. A given
    shift has no turn. A frame that shows no trace, such as a dark, keeps the expected place, and that is no fault.
    """
    traces, optics = setup.traces, setup.traces.optics
    rows = weigh(tiles, rows=np.arange(0, optics.shape[0], ROW_STEP))
    prior = _voxel_prior(rows)
    if given is None and "flexure" in skip:
        given = 0.0, 0.0
    is_given = given is not None
    # The traces are expected where the night's monochromator spots lay, or else where its lenslet flat's traces did.
    # Only the spots are sure enough to move the middle of the search too.
    expected = Flexure(np.array(given)) if is_given else setup.expected_flexure
    middle = expected.shift if is_given else setup.measured_flexure.shift
    candidates, pivots = _find_candidates(setup, tiles, brightest_place(rows, optics.shape[0]), expected, middle)

    if is_given or not candidates:
        patches = fit_patches(tiles, traces, expected, prior)
        findings = list(_judge_shape(patches))
        if is_given:
            findings += [*_judge_across(patches), *_judge_drift(candidates)]
        else:
            findings.append(Finding("no_traces", "good"))
        return Alignment(expected, np.nan, np.nan, patches.level, prior, tuple(findings))

    def refine(candidate: Candidate) -> Refined:
        drift = 0.0 if "drift" in skip else likeliest_place([candidate], setup.expected_error).drift
        start = expected._replace(shift=expected.shift + candidate.across * optics.across + drift * optics.redward)
        return _refine(tiles, traces, start, drift, pivots[candidate.across], prior)

    candidates, chosen, refined = _choose(candidates, setup.expected_error, refine)
    flexure, drift, moved_across, across_error, patches = refined
    findings = [*_judge_shape(patches), *graded("unsure_across", across_error)]

    # The place across is now known far better. That tells whether anything has moved, so the drift is weighed again.
    across = candidates[chosen].across + moved_across
    candidates[chosen] = candidates[chosen]._replace(across=across, across_error=across_error)
    if "drift" in skip:
        findings += _judge_drift(candidates)
        return Alignment(flexure, across_error, np.nan, patches.level, prior, tuple(findings))
    place = likeliest_place(candidates, setup.expected_error, among=chosen)
    flexure = flexure._replace(shift=flexure.shift + (place.drift - drift) * optics.redward)
    findings += graded("unsure_along", place.error)
    return Alignment(flexure, across_error, place.error, patches.level, prior, tuple(findings))


def _choose(
    candidates: list[Candidate], expected_error: float, refine: Callable[[Candidate], Refined]
) -> tuple[list[Candidate], int, Refined]:
    """The candidates that the pixels allow, the number of the likeliest among them, and its refinement.

    A candidate's likelihood says only how well its own mean trace is understood, and one that is mostly dark is easy
    to understand. The patches show the light that it leaves out. They are slow, so the other candidates get theirs
    only if the likeliest fits poorly.
    """
    chosen = likeliest_place(candidates, expected_error).candidate
    first = refine(candidates[chosen])
    if first.patches.misfit <= POOR_MISFIT:
        return candidates, chosen, first
    fits = [first if number == chosen else refine(each) for number, each in enumerate(candidates)]
    misfits = np.array([fit.patches.misfit for fit in fits])
    allowed = np.flatnonzero(misfits <= max(FAR_WORSE * misfits.min(), POOR_MISFIT))
    candidates = [candidates[number] for number in allowed]
    chosen = likeliest_place(candidates, expected_error).candidate
    return candidates, chosen, fits[allowed[chosen]]


def _voxel_prior(rows: WeightedImage) -> float:
    """The inverse variance of a Gaussian that is far wider than any flux, and than any noise, in the frame."""
    brightest, least_noise = float(np.abs(rows.data).max()), float(rows.weight.max() or 1) ** -0.5
    return max(30 * brightest, 1000 * least_noise) ** -2


def _find_candidates(
    setup: Setup, tiles: list[SlopeTile], near: np.ndarray, expected: Flexure, middle: np.ndarray
) -> tuple[list[Candidate], dict[float, np.ndarray]]:
    """The candidates within REACH of the shift `middle`, from the lenslets `near` a point (x, y) on the detector.

    With them come their pivots, by their place across. A pivot is the centre of the light that the candidate was
    measured on, where an error of the turn is harmless.
    """
    optics, model = setup.traces.optics, setup.trace_model
    furthest = np.sqrt(2) * (REACH + np.abs(expected.shift - middle).max())  # to a corner of the square
    sample = take_sample(tiles, optics, expected, near, furthest + model.passband.margin)
    ranges = {}
    for across in find_traces(sample, optics, furthest):
        low, high = _drifts_within_reach(expected.shift + across * optics.across - middle, optics)
        if high - low > SEARCH_ERROR:
            ranges[across] = low, high
    if not ranges:
        return [], {}
    means = [mean_trace(sample, optics, across) for across in ranges]
    likelihoods = drift_likelihoods(means, list(ranges.values()), model)
    candidates = [Candidate(across, SEARCH_ERROR, *each) for across, each in zip(ranges, likelihoods, strict=True)]
    return candidates, {across: mean.pivot for across, mean in zip(ranges, means, strict=True)}


def _drifts_within_reach(start: np.ndarray, optics: Optics) -> tuple[float, float]:
    """The least and the greatest drift from the point `start` that keep both its x and its y within ±REACH."""
    crossings = (np.array([[-REACH], [REACH]]) - start) / (optics.redward + 1e-9)  # (side, x or y)
    return crossings.min(axis=0).max(), crossings.max(axis=0).min()


def _refine(
    tiles: list[SlopeTile], traces: Traces, start: Flexure, drift: float, pivot: np.ndarray, prior: float
) -> Refined:
    """Gauss–Newton steps in two unknowns: a move across the traces, in pixels, and a turn about the pivot, in degrees.

    Each patch measures how much further across its light lies. A turn moves it across by its `lever` for each degree.
    If the steps do not settle, as when they run into a limit, the last of them adds to the error.
    """
    height, width = traces.optics.shape
    x, y = pivot - np.array([width - 1, height - 1]) / 2
    swing = np.radians([-y, x])  # how far a turn of one degree about the detector's centre moves the pivot
    prior_precision = np.array([SEARCH_ERROR, TURN_ERROR]) ** -2
    least, most = [-MOST_REFINEMENT, -MOST_TURN - start.turn], [MOST_REFINEMENT, MOST_TURN - start.turn]
    flexure, unknowns = start, np.zeros(2)
    for _ in range(MOST_STEPS):
        patches = fit_patches(tiles, traces, flexure, prior)
        design = np.stack([np.ones_like(patches.lever), patches.lever - swing @ traces.across])  # (unknown, patch)
        weighted = design * patches.information / (1 + patches.information * PATCH_ERROR**2)
        covariance = np.linalg.inv(weighted @ design.T + np.diag(prior_precision))
        step = covariance @ (weighted @ patches.offset - prior_precision * unknowns)
        across, turn = unknowns = np.clip(unknowns + step, least, most)
        flexure = Flexure(start.shift + across * traces.across - turn * swing, start.turn + turn)
        if (unsettled := np.abs(step @ design).max(initial=0)) < LAST_STEP:
            unsettled = 0.0
            break
    return Refined(flexure, drift, float(across), float(np.sqrt(covariance[0, 0] + unsettled**2)), patches)


def _judge_across(patches: Patches) -> Iterator[Finding]:
    """How far the traces surely lie beside a shift that was not measured: the patches' offsets, less 3σ."""
    sure = np.abs(patches.offset) - 3 / np.sqrt(patches.information + 1e-30)
    yield from graded("off_across", float(np.median(sure)) if sure.size else 0.0)


def _judge_drift(candidates: list[Candidate]) -> Iterator[Finding]:
    """How far the traces surely lie along from where they were left: their drift, less 2σ."""
    if candidates:
        place = likeliest_place(candidates)
        yield from graded("off_along", abs(place.drift) - 2 * place.error, drift=round(abs(place.drift), 3))


def _judge_shape(patches: Patches) -> Iterator[Finding]:
    """Whether the traces look like the scan's."""
    yield from graded("misfit", patches.misfit)
    yield from graded("focus", abs(patches.blur), shape="wider" if patches.blur > 0 else "narrower")
