"""Symmetric banded systems: matrix[b, k] is the element (b, b + k), and only the bins first..last - 1 count.

`lags` is the tuple of all k. Its length is known when compiling, so loops over the band unroll.
"""

import numpy as np
from numba import uint64 as index

from ...core.compiled import inner

FREE, LOW, HIGH = 0, -1, 1  # which bound of a bin is active


@inner
def factorise(matrix: np.ndarray, lags: tuple, active: np.ndarray, first: int, last: int, factor: np.ndarray) -> None:
    """LDLᵀ of the free bins: factor[b, 0] is 1/D, which is 0 for a bin at a bound, and factor[b, k] is L(b + k, b)."""
    band, given, found = len(lags), matrix.flat, factor.flat
    for at in range(index(first * band), index(last * band)):
        found[at] = given[at]
    for b in range(first, last):
        # The floor matters only where rounding has spoilt a nearly singular matrix.
        row = b * band
        inverse = 1 / max(found[index(row)], 1e-7 * given[index(row)]) if active[index(b)] == FREE else 0.0
        found[index(row)] = inverse
        for k in range(1, band):
            multiplier = found[index(row + k)] * inverse
            if b + k < last:
                for m in range(band):
                    if m >= k:
                        found[index(row + k * band + m - k)] -= multiplier * found[index(row + m)]
            found[index(row + k)] = multiplier


@inner
def solve(factor: np.ndarray, lags: tuple, first: int, last: int, values: np.ndarray) -> None:
    """Replace a right-hand side by the solution for the free bins, and by zero for those at a bound."""
    band, lower = len(lags), factor.flat
    for b in range(first, last):
        value = values[index(b)]
        for k in range(band - 1, 0, -1):
            if b - k >= first:
                value -= lower[index((b - k) * band + k)] * values[index(b - k)]
        values[index(b)] = value
    for b in range(last - 1, first - 1, -1):
        value = values[index(b)] * lower[index(b * band)]
        for k in range(band - 1, 0, -1):
            if b + k < last:
                value -= lower[index(b * band + k)] * values[index(b + k)]
        values[index(b)] = value


@inner
def invert(factor: np.ndarray, lags: tuple, first: int, last: int, inverse: np.ndarray) -> None:
    """The band of the inverse, by Takahashi's recurrence. `inverse` has a band's worth of rows to spare."""
    band, lower, found = len(lags), factor.flat, inverse.flat
    for at in range(index(last * band), index((last + band) * band)):
        found[at] = 0
    for b in range(last - 1, first - 1, -1):
        row = b * band
        diagonal = lower[index(row)]
        for k in range(band - 1, 0, -1):
            value = 0.0
            for m in range(band - 1, 0, -1):
                value -= lower[index(row + m)] * found[index(row + min(k, m) * band + abs(k - m))]
            diagonal -= lower[index(row + k)] * value
            found[index(row + k)] = value
        found[index(row)] = diagonal


@inner
def _less_product(
    matrix: np.ndarray, lags: tuple, vector: np.ndarray, first: int, last: int, values: np.ndarray
) -> None:
    band, given = len(lags), matrix.flat
    for b in range(first, last):
        value = values[index(b)] - given[index(b * band)] * vector[index(b)]
        for k in range(1, band):
            if b + k < last:
                value -= given[index(b * band + k)] * vector[index(b + k)]
            if b - k >= first:
                value -= given[index((b - k) * band + k)] * vector[index(b - k)]
        values[index(b)] = value


@inner
def bounded_step(
    matrix: np.ndarray,
    lags: tuple,
    factor: np.ndarray,
    active: np.ndarray,
    first: int,
    last: int,
    gradient: np.ndarray,
    room: np.ndarray,
    step: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """The step that minimises ½ sᵀ·matrix·s − gradientᵀs with room[0] ≤ s ≤ room[1].

    `active` and `factor` come from the last call and are updated. This is block principal pivoting (Júdice & Pires
    1994): all bins on the wrong side change over at once, and one at a time when that stops helping.
    """
    fewest, patience = last - first + 1, 3
    for _ in range(50 + 10 * (last - first)):
        any_active = False
        for b in range(index(first), index(last)):
            step[b] = 0.0 if active[b] == FREE else room[0 if active[b] == LOW else 1, b]
            scratch[b] = gradient[b]
            any_active |= active[b] != FREE
        if any_active:
            _less_product(matrix, lags, step, first, last, scratch)
        solve(factor, lags, first, last, scratch)
        for b in range(index(first), index(last)):
            step[b] += scratch[b]
            scratch[b] = gradient[b]
        if any_active:
            _less_product(matrix, lags, step, first, last, scratch)

        wrong, last_wrong = 0, first
        for b in range(
            index(first), index(last)
        ):  # scratch turns from the force on each bin into the state that it should have
            if active[b] == FREE:
                scratch[b] = LOW if step[b] < room[0, b] else HIGH if step[b] > room[1, b] else FREE
            else:
                pulled_in = scratch[b] * active[b] < 0 and scratch[b] ** 2 > 1e-14 * matrix[b, 0]
                scratch[b] = FREE if pulled_in else active[b]
            if scratch[b] != active[b]:
                wrong, last_wrong = wrong + 1, int(np.int64(b))
        if wrong == 0:
            return
        fewest, patience = (wrong, 3) if wrong < fewest else (fewest, patience - 1)
        for b in range(first if patience >= 0 else last_wrong, last_wrong + 1):
            active[b] = int(scratch[b])
        factorise(matrix, lags, active, first, last, factor)
    for b in range(index(first), index(last)):  # out of turns: stay within the bounds, and let the next sweep go on
        step[b] = min(max(step[b], room[0, b]), room[1, b])
