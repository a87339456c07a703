"""What belongs to a whole frame and to no block: its flexure, its background, and the verdict on both."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.errors import Notice, warn
from ..core.findings import Finding
from ..core.verdict import count_flags, judge_flags, verdict_of
from ..instrument.geometry import CHANNELS
from .background import Background, fit_background
from .blocks import Setup
from .flexure import Alignment
from .gaps import Gaps, sum_gaps
from .traces import Traces
from .weights import SlopeTile, WeightedImage, uniform, weigh


class StripeCovariance(NamedTuple):
    """The covariance of two rates in one row, 2 and 20 pixels apart."""

    near: float
    far: float


class SlopeFacts(NamedTuple):
    source: str
    kind: str
    stripes: StripeCovariance
    findings: tuple[Finding, ...]


class FrameTerms(NamedTuple):
    alignment: Alignment
    background: Background
    stripes: StripeCovariance  # those that are left
    verdict: dict[str, str]

    def image(self, tiles: Sequence[SlopeTile], traces: Traces | None = None) -> WeightedImage:
        """The pixels under these traces, or all of the tiles', less the background."""
        return weigh(tiles, traces.window() if traces else None, offsets=self.background.offsets)


def survey_tile(setup: Setup, tile: SlopeTile, alignment: Alignment) -> tuple[Gaps, np.ndarray]:
    image = weigh([tile], offsets=uniform(alignment.level, setup.traces.optics.shape))
    traces = setup.traces.moved(alignment.flexure, image.window)
    return sum_gaps(image, traces, alignment.prior), count_flags(*tile[1:])


def frame_terms(
    surveys: Sequence[tuple[Gaps, np.ndarray]],
    alignment: Alignment,
    slope: SlopeFacts,
    skip: Sequence[str],
) -> FrameTerms:
    gaps, counts = zip(*surveys, strict=True)
    background, stripes = fit_background(gaps, alignment.level, skip), slope.stripes
    if background.row_variance is not None:
        # Of 1/f noise there remains what changes within a channel, where it has equal shares at each tenfold distance.
        fall = max(stripes.near - stripes.far, 0)
        decades = np.log10(gaps[0].columns.shape[1] / CHANNELS / 8)
        near = min(stripes.near, fall * decades + background.row_variance)
        removed = background.offsets.variance + stripes.near - near
        background = background._replace(offsets=background.offsets._replace(variance=removed))
        stripes = StripeCovariance(near, max(near - fall, 0))
    own = [*alignment.findings, *background.findings, *judge_flags(np.sum(counts, axis=0))]
    fit = verdict_of(finding for finding in own if finding.level != "good")
    tolerated = ("good", "doubtful") if slope.kind == "lensflat" else ("good",)  # a lenslet flat needs no wavelengths
    if fit["verdict"] not in tolerated:
        warn(Notice(slope.source, f"its cubes are {fit['verdict']}: {fit['verdict_reasons']}", kind="verdict"))
    return FrameTerms(alignment, background, stripes, verdict_of([*own, *slope.findings]))


def verdict_arrays(terms: FrameTerms) -> dict[str, np.ndarray]:
    return {name: np.array(text, object) for name, text in terms.verdict.items()}
