"""Read noise that is not white in time: a pixel's reads wander, so distant ones differ by more than neighbours do.

The ramp fit takes the noise of each read as independent of the others'. If it is not, a long ramp's slope is noisier
than the fit says. The darks measure D(L), the variance of the difference between two reads L apart, which is twice the
read noise's variance at every L if the noise is white. A slope Σ wᵢ·readᵢ has Σ wᵢ = 0, and so the variance

    −½ Σᵢ Σⱼ wᵢ wⱼ D(|i − j|)
"""

from collections.abc import Sequence

import numpy as np


def slope_variance(growth: Sequence[float], reads: int) -> float:
    """Of a straight line through so many reads, in (DN a read)². `growth` is D(1), D(2) and so on, in DN².

    Beyond the darks' length, D goes on rising with the logarithm of L, as it does for 1/f noise.
    """
    lags, longest = np.arange(1, reads), len(growth)
    half = max(longest // 2, 1)
    per_e_fold = max(growth[-1] - growth[half - 1], 0) / np.log(longest / half)
    structure = np.interp(lags, np.arange(1, longest + 1), growth) + per_e_fold * np.log(np.maximum(lags / longest, 1))
    time = np.arange(reads) - (reads - 1) / 2
    weights = time / (time @ time)
    return float(-np.correlate(weights, weights, "full")[reads:] @ structure)
