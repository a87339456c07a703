"""The flexure: how far the traces have shifted and turned since the scan.

1. A sample of lenslets shows a few candidates for the traces' place across themselves (`mean_trace.py`).
2. For each candidate their mean trace gives the likelihood of every drift along it (`drift.py`).
3. With the prior about the expected place, that gives one place and its error (`place.py`).
4. χ² fits of a few patches refine the place across the traces, and measure the turn (`patches.py`).
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..core.verdict import Finding, graded
from .blocks import Setup
from .drift import drift_likelihoods
from .mean_trace import Sample, brightest_place, find_traces, mean_trace, take_sample
from .patches import Patches, fit_patches
from .place import SURE_DRIFT, USELESS_DRIFT, Candidate, likeliest_place
from .traces import Flexure, Traces
from .weights import SlopeTile, weigh

REACH = 10.0  # pixels in x and in y, from the night's spots or else from the scan, within which the traces are sought
SEARCH_ERROR = 0.1  # pixels: what the neighbours and a turn can do to a candidate's place
TURN_ERROR = 0.05  # degrees, before it is measured
PATCH_ERROR = 0.003  # pixels: a patch is no truer than this, however bright
MOST_TURN = 0.3  # degrees
FURTHEST_MOVE = 32  # pixels, of any trace by any flexure that can be measured


class Alignment(NamedTuple):
    """Where a frame's traces lie, and what the patches found there."""

    flexure: Flexure
    shift_error: float  # across the traces; NaN where the shift was given, or there was too little light
    drift_error: float  # along them, likewise
    level: float  # of the background, roughly
    prior: float  # the inverse variance of a voxel that no pixel sees: far too weak to matter to any other
    findings: tuple[Finding, ...]


def align(setup: Setup, tiles: list[SlopeTile], given: tuple[float, float] | None, skip: Sequence[str]) -> Alignment:
    """Place the traces, or judge the shift that is given."""
    traces, optics = setup.traces, setup.traces.optics
    rows = weigh(tiles, rows=np.arange(0, optics.shape[0], 7))
    prior = max(30 * float(np.abs(rows.data).max()), 1000 * float(rows.weight.max() or 1) ** -0.5) ** -2
    given = given or ((0.0, 0.0) if "flexure" in skip else None)
    expected = Flexure(np.array(given)) if given else setup.expected_flexure
    centre = expected.shift if given else setup.measured_flexure.shift
    furthest = np.sqrt(2) * (REACH + np.abs(expected.shift - centre).max())
    beyond = furthest + setup.trace_model.passband.margin
    sample = take_sample(tiles, optics, expected, brightest_place(rows, optics.shape[0]), beyond)
    found = find_traces(sample, optics, furthest)
    candidates, pivots = _candidates(setup, sample, found, centre - expected.shift)

    if given or not candidates:
        patches = fit_patches(tiles, traces, expected, prior)
        unseen = Finding("good", "no trace can be seen, so the flexure is unknown")
        findings = [*_judge_shape(patches), *(_judge_given(patches, candidates) if given else [unseen])]
        return Alignment(expected, np.nan, np.nan, patches.level, prior, tuple(findings))

    place = likeliest_place(candidates, setup.expected_error)
    candidate, pivot = candidates[place.candidate], pivots[place.candidate]
    drift = 0.0 if "drift" in skip else place.drift
    start = expected._replace(shift=expected.shift + candidate.across * optics.across + drift * optics.redward)
    flexure, moved, across_error, patches = _refine(tiles, traces, start, pivot, prior)

    # The prior depends on the place across the traces, which is now known far better.
    candidates[place.candidate] = candidate._replace(across=candidate.across + moved, across_error=across_error)
    place = likeliest_place(candidates, setup.expected_error)
    findings = list(_judge_shape(patches))
    findings += graded(
        across_error, 0.05, 0.3, f"the shift across the traces is known only to {across_error:.2f} pixels"
    )
    if "drift" in skip:
        return Alignment(flexure, across_error, np.nan, patches.level, prior, (*findings, *_judge_drift(candidates)))
    flexure = flexure._replace(shift=flexure.shift + (place.drift - drift) * optics.redward)
    unsure = f"the traces' place is known only to {place.error:.2f} pixels; take a CALUNIT frame, or give --shift DX DY"
    findings += graded(place.error, SURE_DRIFT, USELESS_DRIFT, unsure)
    return Alignment(flexure, across_error, place.error, patches.level, prior, tuple(findings))


def _candidates(
    setup: Setup, sample: Sample, found: np.ndarray, centre: np.ndarray
) -> tuple[list[Candidate], list[np.ndarray]]:
    """The candidates at these distances across, as far as they lie within reach of `centre`, and each one's pivot."""
    optics, ranges = setup.traces.optics, {}
    for across in found:
        # In x and in y, the drifts at which the candidate enters and leaves the square of reach.
        sides = (centre - across * optics.across + np.array([[-REACH], [REACH]])) / (optics.redward + 1e-9)
        low, high = sides.min(axis=0).max(), sides.max(axis=0).min()
        if high - low > SEARCH_ERROR:
            ranges[across] = low, high
    traces = [mean_trace(sample, optics, across) for across in ranges]
    likelihoods = drift_likelihoods(traces, list(ranges.values()), setup.trace_model) if traces else []
    candidates = [Candidate(across, SEARCH_ERROR, *each) for across, each in zip(ranges, likelihoods, strict=True)]
    return candidates, [trace.pivot for trace in traces]


def _refine(
    tiles: list[SlopeTile], traces: Traces, start: Flexure, pivot: np.ndarray, prior: float
) -> tuple[Flexure, float, float, Patches]:
    """Gauss–Newton steps across the traces, and in a turn about the pivot, where the drift was measured.

    Returns the flexure, how far across it has moved the pivot, the error of that, and the last patches.
    """
    x, y = pivot - np.subtract(traces.optics.shape[::-1], 1) / 2
    swing = np.radians([-y, x])  # how far a turn of one degree about the detector's centre moves the pivot
    flexure, moved, precision = start, np.zeros(2), np.array([SEARCH_ERROR, TURN_ERROR]) ** -2
    for _ in range(6):
        patches = fit_patches(tiles, traces, flexure, prior)
        design = np.stack([np.ones_like(patches.lever), patches.lever - swing @ traces.across])
        weight = patches.information / (1 + patches.information * PATCH_ERROR**2)
        covariance = np.linalg.inv(design * weight @ design.T + np.diag(precision))
        step = covariance @ (design * weight @ patches.offset - precision * moved)
        moved = np.clip(moved + step, [-1.5, -MOST_TURN - start.turn], [1.5, MOST_TURN - start.turn])
        flexure = Flexure(start.shift + moved[0] * traces.across - moved[1] * swing, start.turn + moved[1])
        if np.abs(step @ design).max(initial=0) < 0.06:  # what is left is of the order of its square
            break
    return flexure, float(moved[0]), float(np.sqrt(covariance[0, 0])), patches


def _judge_given(patches: Patches, candidates: list[Candidate]) -> Iterator[Finding]:
    """What is wrong with a shift that was not measured."""
    sure = np.abs(patches.offset) - 3 / np.sqrt(patches.information + 1e-30)
    across = float(np.median(sure)) if sure.size else 0.0
    yield from graded(across, 0.08, 0.4, f"the traces lie {across:.2f} pixels or more beside the shift that was used")
    if candidates:
        yield from _judge_drift(candidates)


def _judge_drift(candidates: list[Candidate]) -> Iterator[Finding]:
    """What is wrong with leaving the traces where they were expected along themselves."""
    place = likeliest_place(candidates)
    reason = f"the spectrum lies {abs(place.drift):.2f} pixels from the wavelengths that were used"
    yield from graded(abs(place.drift) - 2 * place.error, SURE_DRIFT, USELESS_DRIFT, reason)


def _judge_shape(patches: Patches) -> Iterator[Finding]:
    misfit, blur = patches.misfit, abs(patches.blur)
    yield from graded(misfit, 0.12, 0.2, f"light lies where the scan has no trace ({misfit:.0%} rms)")
    shape = "wider" if patches.blur > 0 else "narrower"
    yield from graded(blur, 0.05, 0.15, f"the traces are {blur:.0%} {shape} than the scan's, as when the focus changes")
