"""The flexure: how far the traces have shifted and turned since the scan.

A search finds the traces, the sky's spectrum places them along themselves, and χ² fits of a few patches refine their
place across.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..core.verdict import Finding, graded
from .blocks import Setup
from .drift import FURTHEST, Drift, measure_drift, roughness
from .kernels.cuts import Cuts
from .optimal import fit_cuts
from .patches import Patches, fit_patches
from .search import SPILL, Candidate, search
from .traces import Flexure, Traces
from .weights import Offsets, Tile, weigh

SEARCH_ERROR = 0.1  # what spectral features on a tilted trace can do to the search, in pixels
TURN_ERROR = 0.05  # degrees, before it is measured
PATCH_ERROR = 0.003  # pixels: a patch is no truer than this, however bright
SMOOTH = 2.0  # the reduced χ² below which a spectrum has no features
REMOUNTED = 1.0  # pixels: traces that have moved this far across have probably moved along too
SURE_REACH = 9.4  # pixels: half the lattice's pitch
MOST_TURN = 0.3  # degrees
FURTHEST_MOVE = 32  # pixels, of any trace by any flexure that can be measured


class Alignment(NamedTuple):
    """Where a frame's traces lie, and what the patches found there."""

    flexure: Flexure
    shift_error: float  # across the traces; NaN where the shift was given, or there was too little light
    drift_error: float  # along them, likewise
    asks_sky: bool  # whether the sky's spectrum may have something to say
    level: float  # of the background, roughly
    prior: float  # the inverse variance of a voxel that no pixel sees: far too weak to matter to any other
    findings: tuple[Finding, ...]


def align(setup: Setup, tiles: list[Tile], given: tuple[float, float] | None, skip: Sequence[str]) -> Alignment:
    """Place the traces, before the background is known. `follow_sky` has the last word along them."""
    traces, expected = setup.traces, setup.expected_flexure
    sample = weigh(tiles, rows=np.arange(0, traces.optics.shape[0], 7))
    prior = max(30 * float(np.abs(sample.data).max()), 1000 * float(sample.weight.max() or 1) ** -0.5) ** -2
    given = given or ((0.0, 0.0) if "flexure" in skip else None)
    candidates = [] if given else search(tiles, traces, expected, sample.data, prior)
    if not candidates:
        flexure = Flexure(np.array(given)) if given else expected
        patches = fit_patches(tiles, traces, flexure, prior)
        unseen = Finding("good", "no trace can be seen, so the flexure is unknown")
        findings = [*_judge_shape(patches), *(_judge_offset(patches) if given else [unseen])]
        return Alignment(flexure, np.nan, np.nan, bool(given), patches.level, prior, tuple(findings))

    matches = []
    for candidate in candidates:  # the sky settles a tie
        low, high = candidate.along
        if match := _drift(setup, tiles, Flexure(candidate.best, expected.turn), None, prior, low - 3, high + 3):
            matches.append((candidate.best + match.distance * traces.along, match, candidate.shift))
    matched, drift, blind = min(
        matches, key=lambda each: np.hypot(*(each[0] - expected.shift)), default=(None, None, candidates[0].shift)
    )
    shift = blind if matched is None or "drift" in skip else matched
    flexure, error, patches = _refine(setup, tiles, Flexure(shift, expected.turn), prior)
    # Seen from a wrong place, the gap between two traces can pass for a feature of the sky.
    nearest = Flexure(candidates[0].shift, expected.turn)
    if np.hypot(*(shift - nearest.shift)) > SPILL and _is_smooth(setup, tiles, nearest, prior):
        other = _refine(setup, tiles, nearest, prior)
        if other[2].misfit < patches.misfit / 2:
            (flexure, error, patches), drift = other, None
    findings = [*_judge_shape(patches), *(() if drift else _judge_blind(setup, flexure, candidates))]
    if np.abs(flexure.shift).max() > SURE_REACH:
        findings.append(
            Finding("doubtful", "the traces have moved by half a lenslet, and may be taken for the next one's")
        )
    findings += graded(error, 0.05, 0.3, f"the shift across the traces is known only to {error:.2f} pixels")
    along = drift.error if drift and "drift" not in skip else np.nan
    return Alignment(flexure, error, along, bool(drift), patches.level, prior, tuple(findings))


def follow_sky(setup: Setup, tiles: list[Tile], alignment: Alignment, offsets: Offsets) -> Alignment:
    """The drift again, now with no background or stripes. Where it is not to be followed, it is judged."""
    flexure, followed = alignment.flexure, np.isfinite(alignment.drift_error)
    reach = 1 if followed else FURTHEST
    if not (alignment.asks_sky and (drift := _drift(setup, tiles, flexure, offsets, alignment.prior, -reach, reach))):
        return alignment
    if followed:
        shift = flexure.shift + drift.distance * setup.traces.along
        return alignment._replace(flexure=flexure._replace(shift=shift), drift_error=drift.error)
    along = abs(drift.distance)
    found = graded(along, 0.25, 1, f"the sky's spectrum lies {along:.2f} pixels from the wavelengths that were used")
    return alignment._replace(findings=(*alignment.findings, *found))


def _drift(
    setup: Setup, tiles: list[Tile], flexure: Flexure, offsets: Offsets | None, prior: float, low: float, high: float
) -> Drift | None:
    return measure_drift(*_sky_cuts(setup, tiles, flexure, offsets, prior), setup.blocks.sky_model, low, high)


def _is_smooth(setup: Setup, tiles: list[Tile], flexure: Flexure, prior: float) -> bool:
    return roughness(*_sky_cuts(setup, tiles, flexure, None, prior), setup.blocks.sky_model) < SMOOTH


def _sky_cuts(
    setup: Setup, tiles: list[Tile], flexure: Flexure, offsets: Offsets | None, prior: float
) -> tuple[Cuts, Traces]:
    few = setup.blocks.sky_sample.moved(flexure)
    image = weigh(tiles, few.window(), offsets=offsets)
    if offsets is None:
        image.data[:] -= np.quantile(image.data[::11], 0.2)
    return fit_cuts(image, few, 0.0, prior), few


def _refine(setup: Setup, tiles: list[Tile], start: Flexure, prior: float) -> tuple[Flexure, float, Patches]:
    """Gauss–Newton steps in the shift across the traces and the turn. Also returns the shift's error."""
    traces, moved, belief = setup.traces, np.zeros(2), np.array([SEARCH_ERROR, TURN_ERROR]) ** -2
    flexure = start
    for _ in range(6):
        patches = fit_patches(tiles, traces, flexure, prior)
        design = np.stack([np.ones_like(patches.lever), patches.lever])
        weight = patches.information / (1 + patches.information * PATCH_ERROR**2)
        covariance = np.linalg.inv(design * weight @ design.T + np.diag(belief))
        step = covariance @ (design * weight @ patches.offset - belief * moved)
        moved = np.clip(moved + step, [-1.5, -MOST_TURN - start.turn], [1.5, MOST_TURN - start.turn])
        flexure = Flexure((start.shift + moved[0] * traces.across), start.turn + moved[1])
        if np.abs(step @ design).max(initial=0) < 0.06:  # what is left is of the order of its square
            break
    return flexure, float(np.sqrt(covariance[0, 0])), patches


def _judge_offset(patches: Patches) -> Iterator[Finding]:
    """What is wrong with a shift that was not measured."""
    sure = np.abs(patches.offset) - 3 / np.sqrt(patches.information + 1e-30)
    across = float(np.median(sure)) if sure.size else 0.0
    yield from graded(across, 0.08, 0.4, f"the traces lie {across:.2f} pixels or more beside the shift that was used")


def _judge_blind(setup: Setup, flexure: Flexure, candidates: list[Candidate]) -> Iterator[Finding]:
    """What it costs that the sky has no features."""
    unknown = "the drift along the traces is unknown, since the spectrum shows none of the atmosphere's features"
    moved = float(np.hypot(*(flexure.shift - setup.measured_flexure.shift)))
    if moved > REMOUNTED:
        yield Finding("doubtful", f"{unknown}, and the traces have moved by {moved:.1f} pixels; take a CALUNIT frame")
    else:
        yield Finding("good", unknown)
    if len(candidates) > 1 and np.hypot(*(flexure.shift - setup.expected_flexure.shift)) > REMOUNTED:
        yield Finding("doubtful", "the traces cannot be told from their neighbours; give --shift DX DY")


def _judge_shape(patches: Patches) -> Iterator[Finding]:
    misfit, blur = patches.misfit, abs(patches.blur)
    yield from graded(misfit, 0.12, 0.2, f"light lies where the scan has no trace ({misfit:.0%} rms)")
    shape = "wider" if patches.blur > 0 else "narrower"
    yield from graded(blur, 0.05, 0.15, f"the traces are {blur:.0%} {shape} than the scan's, as when the focus changes")
