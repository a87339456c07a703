"""The search for jumps, which are the steps that cosmic rays leave in a ramp (Brandt 2024, PASP 136, 045005).

The ramp fit works on the differences between successive reads. A jump spoils one difference, and a single bad read
spoils the two on either side of it. So we ask how far the fit's χ² would fall if one difference were left out, or two
that are neighbours. The omission that is furthest beyond its limit is made, the ramp is fitted again, and the search
is repeated until no omission is beyond its limit.

No trial needs a fit of its own. With C the differences' covariance and r their residuals about the fitted rate, let

    w = C⁻¹r,    u = C⁻¹1,    F = C⁻¹ − uuᵀ / Σu

F is what is left of C⁻¹ once the rate is free. Leaving out a set of differences lowers χ² by wᵀF⁻¹w, where w and F are
cut down to that set. For a single difference j that is wⱼ² / Fⱼⱼ.

`search` is the method in NumPy, for one pixel. `search_strip` is the same inside the ramp kernel, and is tested against
it. That never forms a matrix: C is tridiagonal, so a recursion gives the few elements of C⁻¹ that are needed.
"""

import math

import numpy as np
from scipy import special

from ..core.compiled import inline
from ..core.vectors import Vector, anywhere, vector, where
from .lanes import Fit, Strip


def limits(sigmas: float) -> tuple[float, float]:
    """The falls in χ², for one difference and for two, that noise exceeds as rarely as it does so many σ.

    For 4.5σ they are 20.25 and 23.8. The second comes from χ² with two degrees of freedom, whose tail is exp(−χ²/2).
    The chance is for each trial, so a longer ramp has more false alarms.
    """
    log_chance = math.log(2) + float(special.log_ndtr(-sigmas))
    return float(sigmas) ** 2, round(-2 * log_chance, 1)


def search(
    differences: np.ndarray, covariance: np.ndarray, usable: np.ndarray, limits: tuple[float, float]
) -> list[int]:
    """One round of the search: the difference or the pair that is to be left out, or none.

    `differences` are one pixel's, in DN. Their `covariance` holds the read noise and the photon noise; see ramp_fit.py.
    Only those that are `usable` count. With just two, a jump shows, but not which of them holds it; the caller flags
    such a pixel as unusable.
    """
    kept = np.flatnonzero(usable)
    if len(kept) < 2:
        return []
    inverse = np.linalg.inv(covariance[np.ix_(kept, kept)])
    u = inverse.sum(axis=1)
    rate = u @ differences[kept] / u.sum()
    w = inverse @ (differences[kept] - rate)
    free = inverse - np.outer(u, u) / u.sum()

    trials = [[j] for j in range(len(kept))]
    if len(kept) > 3:  # at least two differences must remain, to vouch for each other
        trials += [[j, j + 1] for j in range(len(kept) - 1) if kept[j + 1] == kept[j] + 1]

    def beyond_limit(trial: list[int]) -> float:
        fall = w[trial] @ np.linalg.solve(free[np.ix_(trial, trial)], w[trial])
        return float(fall - limits[len(trial) - 1])

    best = max(trials, key=beyond_limit)
    return kept[best].tolist() if beyond_limit(best) > 0 else []


# The kernel's version. A Vector holds one number for each of a strip's 16 pixels; see lanes.py.
# There, difference i is read i less read i − 1, so the first is number 1.


@inline
def search_strip(strip: Strip, fit: Fit, limits: tuple[float, float]) -> Vector:
    """As `search`, in one number: i for difference i, −i for the pair i and i + 1, and 0 for none.

    The fit has factored C = L·D·Lᵀ. It has left 1/D in `strip.inverse`, L⁻¹1 in `strip.ones`, and L⁻¹(d − guess) in
    `strip.residual`, where d are the differences. Going backward through them gives each one's u and w, and the
    diagonal of C⁻¹ with the elements beside it. A difference that is left out has 1/D = 0.
    """
    one_limit, two_limit = limits
    later_u = later_w = later_free = vector(0)  # those of difference i + 1
    diagonal = best_excess = choice = vector(0)
    try_pairs = anywhere(fit.chi2 > two_limit)  # χ² cannot fall by more than it is
    for i in range(strip.reads - 1, 0, -1):
        inverse, ones = strip.inverse[i], strip.ones[i]
        link = strip.noise[i] * inverse  # minus L's element between differences i and i + 1
        u = inverse * ones + link * later_u
        w = inverse * (strip.residual[i] - (fit.rate - fit.guess) * ones) + link * later_w
        beside = link * diagonal
        diagonal = inverse + link * beside
        free = diagonal - u * fit.variance * u  # Fᵢᵢ, since the rate's variance is 1 / Σu

        excess = w * w / free - one_limit  # 0/0 for a difference that is left out; NaN wins no comparison
        better = excess > best_excess
        best_excess = where(better, excess, best_excess)
        choice = where(better, i, choice)

        if try_pairs:
            shared = beside - u * fit.variance * later_u  # F's element between the two
            determinant = free * later_free - shared * shared
            fall = (w * (w * later_free - 2 * shared * later_w) + later_w * later_w * free) / determinant
            excess = fall - two_limit
            better = (excess > best_excess) & (fit.used > 3) & (fit.chi2 > two_limit)
            best_excess = where(better, excess, best_excess)
            choice = where(better, -i, choice)
        later_u, later_w, later_free = u, w, free
    return where((fit.chi2 > one_limit) & (fit.used > 1), choice, 0)


@inline
def leave_out(strip: Strip, choice: Vector) -> None:
    """Mark the differences that `search_strip` chose as not usable."""
    for i in range(1, strip.reads):
        is_first = abs(choice) == i
        is_second_of_pair = (choice < 0) & (choice == 1 - i)
        strip.use[i] = where(is_first | is_second_of_pair, 0, strip.use[i])
