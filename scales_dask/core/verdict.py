"""An exposure's verdict, good, doubtful or bad: the worst of its findings."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from . import flags
from .findings import LEVELS, SENTENCES, Finding, graded

SEPARATOR = " | "
VERDICT = ("verdict", "verdict_reasons", "findings")  # the coordinates: the level, the sentences, and the data as JSON
TEXT = np.dtype(object, metadata={"element_type": str})  # which xarray writes without first computing it
BRIGHT = 50  # times its error
_PLAIN_CODES = {sentence: code for code, sentence in SENTENCES.items()}


def verdict_of(findings: Iterable[Finding]) -> dict[str, str]:
    """The values of the coordinates in VERDICT. The worst come first, and of two that read alike one is kept."""
    ranked: dict[str, Finding] = {}
    for finding in sorted(findings, key=lambda finding: -LEVELS.index(finding.level)):
        ranked.setdefault(finding.sentence, finding)
    rows = [{name: value for name, value in each._asdict().items() if value} for each in ranked.values()]
    values = rows[0]["level"] if rows else "good", SEPARATOR.join(ranked), json.dumps(rows)
    return dict(zip(VERDICT, values, strict=True))


def findings_of(verdict: Any, reasons: Any, data: Any) -> tuple[Finding, ...]:
    """The findings behind the values of the coordinates in VERDICT. There are none where the verdict is unknown.

    An older product holds no data, and a user may have changed a verdict. Then each reason gets the verdict's level.
    """
    if verdict not in LEVELS:
        return ()
    try:
        findings = tuple(Finding(**row) for row in json.loads(data))
        if list(verdict_of(findings).values())[:2] == [verdict, reasons]:
            return findings
    except (TypeError, ValueError, KeyError):
        pass
    sentences = filter(None, str(reasons).split(SEPARATOR))
    return tuple(Finding(_PLAIN_CODES.get(each, "stated"), verdict, {"text": each}) for each in sentences)


def count_flags(rate: np.ndarray, variance: np.ndarray, dq: np.ndarray) -> np.ndarray:
    """For `judge_flags`, in every fourth row: pixels, unusable, saturated, jumps, bright ones, and their jumps."""
    rate, variance, dq = rate[::4], variance[::4], dq[::4]
    lit, jump = dq & flags.REFERENCE == 0, dq & flags.JUMP > 0
    bright = rate * np.abs(rate) > BRIGHT**2 * variance
    masks = lit, lit & (dq & flags.DO_NOT_USE > 0), dq & flags.SATURATED > 0, jump, bright, bright & jump
    return np.array([np.count_nonzero(mask) for mask in masks])


def judge_flags(counts: np.ndarray) -> Iterator[Finding]:
    """What a slope's flags say."""
    pixels, unusable, saturated, jumps, bright, bright_jumps = counts.tolist()
    expected = bright * (jumps - bright_jumps) / max(pixels - bright, 1)  # if they are struck as often as the rest
    unusable, saturated, jumps = (count / max(pixels, 1) for count in (unusable, saturated, jumps))
    yield from graded("unusable", unusable)
    yield from graded("saturated", saturated)
    yield from graded("jumps", jumps)
    yield from (unsteady := list(graded("unsteady_light", bright_jumps / (bright + 50))))
    if not unsteady and bright < pixels / 2 and bright_jumps > 2 * expected + 8 * (expected + 4) ** 0.5:
        yield Finding("unsteady_star", "doubtful")
