"""Taking the ringing out of a χ² spectrum.

The fit takes a spectrum as flat within each bin, so it overshoots at a sharper feature and swings back beside it. The
optimal spectrum is blurred, but never rings. So a χ² bin may not make a peak or a dip that the optimal spectrum lacks,
beyond its noise; the feature is blurred just enough to fill it, which keeps its flux and its centroid.
"""

import numpy as np

from ..core.compiled import kernel

SIGMAS = 2.0  # of a bin's noise, which is left as it is
AGREEMENT = 0.02  # of the flux: the two extractions differ by less on a smooth spectrum


@kernel
def damp_ringing(flux: np.ndarray, variance: np.ndarray, optimal: np.ndarray, voxels: np.ndarray) -> None:
    """Mend `flux` in place at these flat indices. All arrays are (bin, lenslet), and NaN bins are left alone."""
    last = len(flux) - 1
    for voxel in voxels:
        b, i = divmod(voxel, flux.shape[1])
        if not 0 < b < last:
            continue
        own, smooth = flux[:, i], optimal[:, i]
        noise = SIGMAS * np.sqrt(variance[b, i]) + AGREEMENT * abs(smooth[b])
        for sign in (1, -1):  # a false dip, and then a false peak
            floor = min(sign * smooth[b - 1], sign * smooth[b], sign * smooth[b + 1])
            lacking = floor - sign * own[b]
            if not lacking > noise:
                continue
            real = False
            for k in range(max(b - 1, 1), min(b + 2, last)):
                beside = min(sign * smooth[max(k - 2, 0)], sign * smooth[min(k + 2, last)])
                real |= beside - sign * smooth[k] > noise / 2
            side = b - 1 if sign * smooth[b - 1] > sign * smooth[b + 1] else b + 1
            if not real and 0 < side < last and sign * own[side] - 2 * lacking > floor:
                own[side - 1] += sign * lacking
                own[side] -= 2 * sign * lacking
                own[side + 1] += sign * lacking
