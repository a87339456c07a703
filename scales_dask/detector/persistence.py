"""Persistence: a pixel that was nearly full lets a little of that charge go in the exposures that follow.

How much depends on the pixel, and no calibration frame measures it. So such pixels are flagged, and not corrected.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from ..core import flags
from ..instrument.exposure import Exposure
from .inputs import Masters
from .lanes import Slope

# In an H2RG persistence falls about as one over the time, so the last few exposures hold most of it.
SECONDS, EXPOSURES = 300, 3
FAINTER = 0.5  # of the earlier signal. In a pixel that gathers more than that again, a per cent of it is not noticed
_DAY = 86400


def chooser(exposures: Sequence[Exposure]) -> Callable[[Exposure], list[int]]:
    """A function that tells which of these ramps an exposure may remember, by their indices."""
    by_readout = defaultdict(list)
    for index, each in enumerate(exposures):
        if each.mjd and each.reads:
            by_readout[_readout(each)].append((each.mjd, index))
    for starts in by_readout.values():
        starts.sort()

    def remembered(exposure: Exposure) -> list[int]:
        starts, now = by_readout.get(_readout(exposure), []), exposure.mjd or 0
        earlier = bisect_left(starts, (now, -1))
        last_few = [(exposures[index], start, index) for start, index in starts[max(earlier - EXPOSURES, 0) : earlier]]
        return [i for each, start, i in last_few if (now - start) * _DAY - each.reads * each.frame_time <= SECONDS]

    return remembered


def _readout(exposure: Exposure) -> tuple[object, ...]:
    return exposure.camera, exposure.clock, exposure.shape, exposure.window


def flagged(slope: Slope, last_reads: Sequence[np.ndarray], masters: Masters, share: float) -> Slope:
    """With a flag on the pixels that filled this share of a typical well, in the last read of an earlier ramp."""
    pedestal = masters.number("bias", "pedestal") or masters.number("response", "pedestal")
    well = masters.number("response", "linearity_range")
    if not (pedestal and well):
        return slope
    rate, dq = slope[0].ravel(), slope[2].flatten()
    seconds = masters.exposure.reads * masters.exposure.frame_time
    for read in last_reads:
        filled = np.flatnonzero(read > int(pedestal + share * well))
        fainter = rate[filled] * seconds < FAINTER * (read.reshape(-1)[filled] - pedestal)
        lit = dq[filled] & (flags.BAD_PIXEL | flags.REFERENCE) == 0
        dq[filled[fainter & lit]] |= flags.PERSISTENCE
    return slope[0], slope[1], dq.reshape(slope[2].shape)
