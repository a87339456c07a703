"""Whether a header's value agrees with those of the exposures around it."""

import numpy as np

_NEIGHBOURS, _FEWEST = 6, 4  # that predict a value
_PAUSE = 3.0  # times the usual step of time, after which anything may have changed


def misses(times: np.ndarray, values: np.ndarray, tolerance: float, period: float | None = None) -> np.ndarray:
    """By how much each value misses the smooth curve of its neighbours in time; 0 if it is within what they allow.

    Neighbours that do not lie on a curve themselves, as across a slew or a turn of the rotator, allow anything.
    """
    found, (known,) = np.zeros(len(values)), np.nonzero(np.isfinite(times) & np.isfinite(values))
    if len(known) <= _FEWEST or not np.ptp(times[known]):
        return found
    order = known[np.argsort(times[known], kind="stable")]
    step = np.median(np.diff(np.unique(times[order])))
    for rank, at in enumerate(order):
        start = np.clip(rank - _NEIGHBOURS // 2, 0, max(len(order) - _NEIGHBOURS - 1, 0))
        others = [k for k in order[start : start + _NEIGHBOURS + 1] if k != at]
        lags = (times[others] - times[at]) / step
        around = np.unwrap(values[others], period=period) if period else values[others]
        if np.abs(lags).min() <= _PAUSE and len(set(lags)) >= _FEWEST:
            expected, slack = _predicted(lags, around)
            miss = (values[at] - expected + period / 2) % period - period / 2 if period else values[at] - expected
            found[at] = miss * (abs(miss) > tolerance + slack)
    return found


def _predicted(lags: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """The value at lag 0 of a parabola through these, and how far a true one might be from it."""
    terms = np.vander(lags, 3, increasing=True)
    solver = np.linalg.pinv(terms)
    (expected, rate, _), misfit = solver @ values, np.abs(values - terms @ solver @ values).max()
    beyond_the_end = lags.min() > 0 or lags.max() < 0
    return expected, 8 * misfit * np.abs(solver[0]).sum() + abs(rate) * (1.0 if beyond_the_end else 0.25)
