"""SCALES-DRP's saturation and linearity as ours. Both need the pedestal, which its files do not hold."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np

from ..calibration.drp import USABLE, polynomial
from . import linearity
from .inputs import Masters
from .lanes import f32
from .reference import ReadOffsets

HIGHEST_PEDESTAL = 0.5  # of the saturation; a pixel that is full in its first read would seem to start there
_SHARES = np.linspace(0, 1, 13, dtype=f32)  # of a pixel's range, at which our curve is fitted to theirs


@dataclass(frozen=True)
class _Converted(Masters):
    own: dict[tuple[str, str], Any] = field(default_factory=dict)

    def image(self, kind: str, name: str) -> np.ndarray | None:
        return self.own[kind, name] if (kind, name) in self.own else super().image(kind, name)


def converted(masters: Masters, raw: np.ndarray, offsets: ReadOffsets, rows: slice) -> Masters:
    """The masters of the reads (read, y, x) of these rows, with a bias, a saturation and a linearity in our form.

    With no master bias, each pixel's pedestal is its own ramp taken back to the reset.
    """
    if not (scale := masters.number("response", "full_scale")):
        return masters
    if (pedestal := masters.bias()) is None:
        offset = offsets.at(np.arange(rows.start, rows.stop)[:, None], np.arange(raw.shape[2]), slice(4))
        early = np.where(raw[:4] > 0, raw[:4] - offset, np.nan)
        full = masters.image("response", "raw_saturation")
        pedestal = pedestal_of(early.astype(f32), f32(scale) if full is None else full, _linear(masters))
    return above(masters, pedestal)


def _linear(masters: Masters) -> Callable[..., np.ndarray]:
    """The true signal, as a function of the measured one and of the pedestal."""
    pieces, cutoff = masters.image("response", "polynomial"), masters.image("response", "cutoff")
    return partial(polynomial, pieces, cutoff, scale=masters.number("response", "full_scale"))


def above(masters: Masters, pedestal: np.ndarray) -> Masters:
    """As `converted`, for a pedestal that is known."""
    full, linear = masters.image("response", "raw_saturation"), _linear(masters)
    level = None if full is None else f32(USABLE) * (full - pedestal)
    top, terms = masters.number("response", "linearity_range") if level is None else level, None
    if masters.image("response", "polynomial") is not None:
        with np.errstate(all="ignore"):
            true = np.stack([linear(share * top + 0 * pedestal, pedestal) / top for share in _SHARES])
            terms = np.einsum("ts,syx->tyx", _projection(), true - _SHARES[:, None, None])
            terms[:, ~(np.diff(true, axis=0) > 0).all(axis=0)] = np.nan  # the fit flags such a pixel
    own = {("bias", "bias"): pedestal, ("response", "saturation"): level, ("response", "linearity"): terms}
    return _Converted(**vars(masters), own=own)


def pedestal_of(reads: np.ndarray, full: Any, linear: Callable[..., np.ndarray]) -> np.ndarray:
    """The level from which the first read has risen as the next ones do. Their median leaves out a cosmic ray."""
    unsaturated, pedestal = reads[-1] < USABLE * full, 2 * reads[0] - reads[1]
    for _ in range(3):
        pedestal = np.clip(pedestal, 0, HIGHEST_PEDESTAL * full)
        levels = (pedestal, *np.minimum(reads, USABLE * full))
        first, a, *later = np.diff([linear(level - pedestal, pedestal) for level in levels], axis=0)
        if len(later) == 2:
            median = np.maximum(np.minimum(a, later[0]), np.minimum(np.maximum(a, later[0]), later[1]))
            a = np.where(unsaturated & np.isfinite(median), median, a)
        pedestal = pedestal + first - a
    return np.clip(pedestal, 0, HIGHEST_PEDESTAL * full)


@cache
def _projection() -> np.ndarray:
    """The matrix (term, share) that fits our terms, and an offset that does not matter, to a correction."""
    shapes = np.multiply(*linearity.factors(_SHARES, [1] * linearity.TERMS))
    return np.linalg.pinv(np.vstack([shapes, np.ones_like(_SHARES)]).T.astype(float))[:-1].astype(f32)
