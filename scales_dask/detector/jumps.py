"""Brandt's search for jumps (PASP 136, 045005), on the factors that the likelihood fit leaves in the strip."""

from ..core.compiled import inline
from ..core.vectors import Vector, anywhere, vector, where
from .lanes import Fit, Strip

ONE_OMITTED, TWO_OMITTED = 20.25, 23.8  # the fall in χ² that is 4.5σ, for one and for two differences


@inline
def search(strip: Strip, fit: Fit) -> Vector:
    """The difference, or the pair, whose omission lowers χ² furthest beyond its threshold.

    That is the difference's index, or minus the pair's first index, or 0 if nothing is beyond a threshold.
    """
    next_u = next_w = next_free = diagonal = score = omit = vector(0)
    pairs = anywhere(fit.chi2 > TWO_OMITTED)  # χ² cannot fall by more than it is
    for i in range(strip.reads - 1, 0, -1):
        # Backward substitution gives u = C⁻¹1, w = C⁻¹(d − rate) and the band of C⁻¹.
        inverse, ones = strip.inverse[i], strip.ones[i]
        link = strip.noise[i] * inverse
        u = inverse * ones + link * next_u
        w = inverse * (strip.residual[i] - (fit.rate - fit.guess) * ones) + link * next_w
        beside = link * diagonal
        diagonal = inverse + link * beside
        free = diagonal - u * fit.variance * u
        # A difference that is already left out gives 0/0, and NaN wins no comparison.
        one = w * w / free - ONE_OMITTED
        better = one > score
        score, omit = where(better, one, score), where(better, i, omit)
        if pairs:
            shared = beside - u * fit.variance * next_u
            two = w * (w * next_free - 2 * shared * next_w) + next_w * next_w * free
            two = two / (free * next_free - shared * shared) - TWO_OMITTED
            better = (two > score) & (fit.used > 3) & (fit.chi2 > TWO_OMITTED)
            score, omit = where(better, two, score), where(better, -i, omit)
        next_u, next_w, next_free = u, w, free
    return where((fit.chi2 > ONE_OMITTED) & (fit.used > 1), omit, 0)


@inline
def leave_out(strip: Strip, omit: Vector) -> None:
    """Leave out what the search found."""
    for i in range(1, strip.reads):
        strip.use[i] = where((abs(omit) == i) | ((omit < 0) & (omit == 1 - i)), 0, strip.use[i])
