"""Interpixel capacitance: a share of each pixel's signal is seen in its neighbours.

Slopes keep that blur, which the psflet holds too. Only a cosmic ray's share is taken out of its neighbours' reads.

There is one share α along x, one along y and one at the corners. A jump J adds α·J to a neighbour's later reads. That
is subtracted and the neighbour is fitted again, unless its rate follows the seeing. The calibration also uses the
shares: it multiplies the photon-transfer gain by (1 + Σα²) / (1 + Σα)², and divides the saturation level by 1 + Σα.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

NAMES = ("coupling_x", "coupling_y", "coupling_corner")
NOTICED = 0.3  # read noises; a smaller step is left in


def shares_of(attrs: Mapping[str, Any]) -> np.ndarray:
    """What each pixel of a 3 × 3 box shows, for each DN that the middle one does; 0 in the middle."""
    x, y, corner = (attrs.get(name) or 0 for name in NAMES)
    return np.array([[corner, y, corner], [x, 0, x], [corner, y, corner]], np.float32)


def variance_kept(shares: np.ndarray) -> float:
    """The share of the photon noise's variance that is left in one pixel."""
    return float((1 + (shares**2).sum()) / (1 + shares.sum()) ** 2)


def leaks(record: np.ndarray, rate: np.ndarray, hits: np.ndarray, shares: np.ndarray, shape: Any) -> tuple[Any, Any]:
    """The pixels beside these hits, as flat indices, and what each has gained by each read (read, pixel).

    `record` holds the hit pixels' reads, as `ramp_fit.fit_strips` gives them, and `rate` is in DN a read.
    """
    signal, noise, good, use = record
    jumps = np.where(good[1:] * good[:-1] > use[1:], np.diff(signal, axis=0) - rate, 0)
    charge = np.pad(np.nan_to_num(jumps).cumsum(axis=0), ((1, 0), (0, 0)))
    y, x = np.divmod(hits, shape[1])
    places, gains = [], []
    for (row, column), share in np.ndenumerate(shares):
        inside = (y + row - 1 >= 0) & (y + row - 1 < shape[0]) & (x + column - 1 >= 0) & (x + column - 1 < shape[1])
        chosen = inside & (share * charge[-1] > NOTICED * np.sqrt(noise[0]))
        places.append(hits[chosen] + (row - 1) * shape[1] + column - 1)
        gains.append(share * charge[:, chosen])
    return np.concatenate(places), np.concatenate(gains, axis=1)
