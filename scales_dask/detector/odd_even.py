"""The difference between odd and even columns, which changes from row to row.

What all channels share is taken from the side columns in each read. The rest is measured in the slope itself.

With L and R the half differences of odd and even columns on the left and the right, and M their mean, the shared part
is M · ⟨LR⟩ / ⟨M²⟩. It is taken only if the two sides clearly agree. A channel's own part is Σw(−1)ˣf / (Σw + 1/V),
where f is the row after _FILTER, w are its weights, and V is the pattern's variance in the unlit frames.
"""

from math import sqrt
from typing import Any

import numpy as np

from ..core import flags
from ..core.compiled import kernel
from ..core.vectors import LANES, at_least, at_most, load, total, vector
from ..instrument.geometry import CHANNELS
from .lanes import Slope, f32, u64

_FILTER = np.array([-1, 6, -15, 20, -15, 6, -1], np.float32) / 64  # passes the alternation, and little of any scene
_UNUSABLE = flags.DO_NOT_USE | flags.JUMP | flags.SATURATED
CLIP = 5  # σ, beyond which the filter has passed a sharp source
AGREE = 15  # the left and the right must be correlated by so many times what chance gives
LEAK = 0.05  # the share of the light that the filter may pass where the scene is as sharp as a trace


def signs(width: int) -> np.ndarray:
    return 1 - 2 * (np.arange(width, dtype=np.float32) % 2)


def from_sides(swing: np.ndarray, noise: float) -> np.ndarray | None:
    """Half the difference (read, y) in the side columns (read, 8, y), if the left and the right agree on one."""
    values = np.nan_to_num(swing).clip(-8 * noise, 8 * noise)
    left, right = (values[:, 0::2] - values[:, 1::2]).reshape(len(swing), 2, 2, -1).sum(axis=2).swapaxes(0, 1) / 4
    mean, shared = (left + right) / 2, float(np.mean(left * right))
    power = float(np.mean(mean**2))
    return mean * np.float32(shared / power) if shared > AGREE * power / np.sqrt(mean.size) else None


def of_row(rate: np.ndarray, variance: np.ndarray, dq: np.ndarray, prior: float) -> tuple[float, float]:
    """Half the difference of even and odd columns in one row of one channel, and the variance that goes with it.

    The row starts at an even column. `prior` is the variance of that half difference from row to row. This is the
    method in NumPy, which `remove` is tested against.
    """
    usable = (dq & _UNUSABLE == 0) & np.isfinite(rate + variance)
    light = np.where(usable, rate, 0)
    noise = np.where(usable, variance + (LEAK * rate) ** 2, np.inf)
    taps = np.lib.stride_tricks.sliding_window_view
    seen = -(taps(light, _FILTER.size) @ _FILTER) * signs(len(rate) - _FILTER.size + 1)
    spread = np.maximum(taps(noise, _FILTER.size).mean(axis=1), prior)
    seen = np.clip(seen, -CLIP * np.sqrt(spread), CLIP * np.sqrt(spread))
    information = np.sum(1 / spread)
    precision = information + 1 / prior
    return float(np.sum(seen / spread) / precision), float(prior * information / precision)


def remove(slope: Slope, prior: float) -> None:
    """Subtract `of_row` from each channel's rows, in place. The variance falls to no less than a quarter."""
    width = slope[0].shape[1]
    work = np.zeros((2, width // CHANNELS + _FILTER.size + LANES), f32)
    work[1] = np.inf  # so the filter has no weight where it would span two channels
    _remove(*slope, signs(width + LANES), f32(prior), work)


@kernel
def _remove(rate: Any, variance: Any, dq: Any, sign: Any, prior: np.float32, work: np.ndarray) -> None:
    span, taps, light, noise = rate.shape[1] // CHANNELS, _FILTER.size, work[0], work[1]
    for y in range(len(rate)):
        for start in range(0, rate.shape[1], span):
            values, errors, marks, side = rate[y, start:], variance[y, start:], dq[y, start:], sign[start:]
            for x in range(u64(span)):
                usable = (marks[x] & _UNUSABLE == 0) & (abs(values[x] + errors[x]) < f32(np.inf))
                leak = f32(LEAK) * values[x]
                light[x], noise[x] = (
                    (values[x] if usable else f32(0)),
                    (errors[x] + leak * leak if usable else f32(np.inf)),
                )
            weighted_sum = weights = vector(0)
            for at in range(0, span, LANES):
                seen = spread = vector(0)
                for k in range(taps):
                    seen, spread = seen + _FILTER[k] * load(light, (at + k,)), spread + load(noise, (at + k,))
                spread = at_least(spread * (1 / taps), prior)
                limit, weight = CLIP * sqrt(spread), 1 / spread
                weighted_sum = weighted_sum - weight * at_most(at_least(seen, 0 - limit), limit)
                weights = weights + weight
            information = total(weights)
            found = f32(total(weighted_sum * load(side, (0,))) / (information + 1 / prior))
            removed = f32(prior * information / (information + 1 / prior))
            for x in range(u64(span)):
                values[x] -= found * side[x]
                errors[x] -= removed if removed < f32(0.75) * errors[x] else f32(0.75) * errors[x]
