"""Interpixel capacitance, from what the neighbours of hot pixels show in the dark.

Each share is the slope of the neighbours' rise against the hot pixel's. It counts if it is four times its error.
"""

import numpy as np
from scipy import ndimage

from ...core import robust
from ...detector.coupling import NAMES

FEWEST = 8  # hot pixels
HOT = 30  # times the scatter of the others
LEAST_SHARE = 0.002
_PLACES = ([(0, -1), (0, 1)], [(-1, 0), (1, 0)], [(-1, -1), (-1, 1), (1, -1), (1, 1)])
_FURTHER = [(0, -2), (0, 2), (-2, -1), (2, 1)]


def measure_shares(rise: np.ndarray) -> dict[str, float]:
    """The shares along x, along y and at the corners, from each pixel's rise in the dark; none if there are none."""
    y, x = np.add(np.nonzero(rise[2:-2, 2:-2] > robust.median(rise[::4]) + HOT * robust.sigma(rise[::4])), 2)

    def seen(places: list[tuple[int, int]]) -> np.ndarray:
        return np.array([rise[y + dy, x + dx] for dy, dx in places])

    floor = seen(_FURTHER).mean(axis=0)
    peak, sides = rise[y, x] - floor, [seen(places) - floor for places in _PLACES]
    alone = np.concatenate(sides).max(axis=0) < peak / 4
    if alone.sum() < FEWEST:
        return {}
    alone &= peak <= np.percentile(peak[alone], 80)  # the hottest may be full, and spill
    shares = {}
    for name, side in zip(NAMES, sides, strict=True):
        shown, hot = side.mean(axis=0)[alone], peak[alone]
        off = shown - robust.median(shown / hot) * hot
        usual = np.abs(off) <= 4 * (spread := robust.sigma(off))
        share, error = shown[usual] @ hot[usual] / (weight := hot[usual] @ hot[usual]), spread / np.sqrt(weight)
        shares[name] = float(share) if share > 4 * error else 0.0
    return shares if max(shares.values()) > LEAST_SHARE else {}


def leaked(excess: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """What each pixel shows of its neighbours' excess, of which some is itself only coupled to them."""
    if not shares.any():
        return np.zeros(excess.shape, np.float32)
    excess = np.nan_to_num(excess)
    own = np.where(excess != 0, excess - ndimage.convolve(excess, shares, mode="constant"), 0)
    return ndimage.convolve(own, shares, mode="constant")
