"""Charge migration: a full pixel sheds charge into its eight neighbours, so they lose the reads that it loses.

A pixel that is only stuck high holds no charge, and costs its neighbours nothing.
"""

import numpy as np

# Read noises above the bias. A pixel that seems full from its first read holds charge if it is so far above its bias.
# Otherwise it is only stuck at a high value, and costs its neighbours nothing.
CHARGED = 50


def shared_ends(ends: np.ndarray) -> np.ndarray:
    """For the reads (y, x) that each pixel has before it fills, the least among it and its neighbours."""
    for _ in range(2):  # along y, and then along x
        least = ends.copy(order="K")
        np.minimum(least[1:], ends[:-1], out=least[1:])
        np.minimum(least[:-1], ends[1:], out=least[:-1])
        ends = least.T
    return ends
