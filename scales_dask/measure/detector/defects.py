"""Hot and dead pixels: those that differ from their surroundings by more than a master can be trusted to mend."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...core import robust

BOX = 5
MEDIAN_VARIANCE = np.pi / 2 / BOX**2  # of the box's median, for each unit of a pixel's variance
BLOCK = 16  # a box of such blocks sees past clusters and dead rows
LEAST_RESPONSE = 0.1


def local_median(image: np.ndarray) -> np.ndarray:
    """The median of the 5 × 5 box around each pixel."""
    boxes = sliding_window_view(np.pad(image, BOX // 2, mode="reflect"), (BOX, BOX))
    bands = (boxes[y : y + 32] for y in range(0, len(boxes), 32))
    planes = (np.moveaxis(band, (2, 3), (0, 1)).reshape(BOX**2, *band.shape[:2]) for band in bands)
    return np.concatenate([robust.median(each, axis=0) for each in planes])


def wide_median(image: np.ndarray) -> np.ndarray:
    """The median of about 80 × 80 pixels around each."""
    padded = np.pad(image, [(0, -size % BLOCK) for size in image.shape], mode="reflect")
    blocks = padded.reshape(len(padded) // BLOCK, BLOCK, -1, BLOCK).transpose(0, 2, 1, 3)
    coarse = local_median(robust.median(blocks.reshape(*blocks.shape[:2], -1), axis=-1))
    return coarse.repeat(BLOCK, axis=0).repeat(BLOCK, axis=1)[: image.shape[0], : image.shape[1]]


def hot_pixels(dark: np.ndarray, variance: np.ndarray, around: np.ndarray, sigmas: float) -> np.ndarray:
    """Pixels so many σ from the box around them, and clusters that are far above the dark current of their region."""
    region = wide_median(dark)
    sigma = np.fmax(np.sqrt(variance), robust.sigma(dark - around))
    # A warm pixel within a few times the usual current is mended by the master, like the glow of an amplifier.
    allowance = 3 * np.abs(region)
    alone = np.abs(dark - around) > sigmas * sigma + allowance
    return alone | (dark - region > 3 * (sigmas * sigma + allowance)) | np.isnan(dark)


def dead_pixels(flat: np.ndarray, share: float) -> np.ndarray:
    """Pixels 5σ and this share from the box around them, clusters below half of their region, and unlit pixels."""
    around = local_median(flat)
    limit = np.maximum(robust.CLIP * robust.sigma(flat - around), share * around)
    region = wide_median(flat)
    # At the corner of a dead cluster it is the box that is wrong, and the pixel agrees with its region.
    alone = (np.abs(flat - around) > limit) & (np.abs(flat - region) > share / 2 * region)
    return alone | (flat < region / 2) | ~(flat > LEAST_RESPONSE)


def shows_traces(flat: np.ndarray) -> bool:
    """Whether the light changes far more across the columns than along them, as in the spectrograph's traces."""
    rows = flat[1::4][: len(flat[2::4])]
    across, along = (np.nanpercentile(np.abs(d), 75) for d in (rows[:, 2:] - rows[:, :-2], flat[2::4] - rows))
    return bool(across > max(2 * along, 0.02))


def dead_among_traces(flat: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Pixels far below those above and below them, and clusters far below the glow between the traces."""
    along = robust.median(sliding_window_view(np.pad(flat, ((2, 2), (0, 0)), mode="reflect"), BOX, axis=0), axis=-1)
    glow = wide_median(np.where(flat < wide_median(flat), flat, np.nan))
    return flat + robust.CLIP * np.sqrt(variance) < np.fmax(0.6 * along, 0.45 * glow)
