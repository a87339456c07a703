"""The reset anomaly: the first reads are off, read k by the pixel's `settling` in the bias times the profile at k."""

import numpy as np

from ..core import robust
from .inputs import Masters


def first_read(masters: Masters) -> np.ndarray | None:
    """The offset (y, x) of the first read, if the calibration found one."""
    return masters.image("bias", "settling")


def profile(masters: Masters, signal: np.ndarray, first: np.ndarray) -> np.ndarray:
    """The share (read,) of that offset in each read of some pixels (read, ...).

    Where a user has cut reads off, the bend at the start of the ramp tells how many of them came before these.
    """
    known, reads = masters.number("bias", "settling_profile"), len(signal)
    shares = np.pad(np.array(known, np.float32), (0, reads + len(known)))
    starts = np.arange(min(masters.cut_reads, len(known)) + 1)
    if starts.size == 1 or reads < 3:
        return shares[:reads]
    bend = robust.median(np.diff(signal[:3], 2, axis=0))
    start = int(np.argmin(np.nan_to_num(np.abs(bend - robust.median(first) * np.diff(shares, 2)[starts]))))
    return shares[start : start + reads]
