"""The clipped mean of several slopes of one scene."""

import numpy as np
import xarray as xr

from ..core import flags, robust
from ..core.graphs import Graph, lazy_arrays, name_of, spans
from ..core.variables import IMAGE, SLOPE_TYPES
from ..instrument.geometry import BORDER

BAND_VALUES = 1 << 21  # fitted pixels in a band of the whole stack
_TYPES = {**SLOPE_TYPES, "scatter": np.float32}


def mean_slope(
    slopes: list[xr.Dataset], keep_bad: bool = False, lamp: bool = False, clip: float = robust.CLIP
) -> xr.Dataset:
    """A lazy slope with the first one's coordinates, and the `scatter` of the frames about it, in σ.

    With `keep_bad`, pixels that are known to be bad are averaged too. With `lamp`, the frames are scaled to one level.
    """
    images = [slope[name].data for slope in slopes for name in SLOPE_TYPES]
    (height, width), token = images[0].shape[-2:], name_of(None)
    step = max(BAND_VALUES * height // sum(slope.rate.size for slope in slopes), 4 * BORDER)
    chunks = (tuple(min(step, height - start) for start in range(0, height, step)), (width,))

    def build(graph: Graph) -> None:
        for i, rows in enumerate(spans(chunks[0])):
            regions = [graph.region(image, *[slice(None)] * (image.ndim - 2), rows, slice(None)) for image in images]
            band = graph.add(f"mean-{token}", (i,), _clipped_mean, regions, keep_bad, lamp, clip)
            for item, name in enumerate(_TYPES):
                graph.output(name, (i, 0), band, item)

    arrays = lazy_arrays(build, {name: (chunks, dtype) for name, dtype in _TYPES.items()}, token, images)
    return xr.Dataset({name: (IMAGE, array) for name, array in arrays.items()}, slopes[0].coords, slopes[0].attrs)


def _clipped_mean(images: list[np.ndarray], keep_bad: bool, lamp: bool, clip: float) -> tuple[np.ndarray, ...]:
    """A pixel that no frame can vouch for keeps the first one's value, and everyone's flags."""
    stacks = [image.reshape(-1, *image.shape[-2:]) for image in images]
    rate, variance, dq = (np.concatenate(stacks[field::3]) for field in range(3))
    rate[((dq & flags.DO_NOT_USE) > 0) & ((dq & flags.BAD_PIXEL * keep_bad) == 0)] = np.nan
    if lamp:
        scale = _to_common_level(rate)[:, None, None]
        rate *= scale
        variance *= scale**2
    mean, variance, distance = robust.clipped_stack(rate, variance, clip)
    # The second worst frame, so that one cosmic ray does not condemn a pixel.
    scatter = np.sort(np.nan_to_num(distance), axis=0)[-2] if len(rate) > 2 else np.zeros_like(mean)
    known = np.isfinite(mean)
    quality = np.where(known, 0, np.bitwise_or.reduce(dq) | flags.DO_NOT_USE).astype(flags.DTYPE)
    return np.where(known, mean, stacks[0][0]), np.where(known, variance, stacks[1][0]), quality, scatter


def _to_common_level(rate: np.ndarray) -> np.ndarray:
    """Factors that bring each flat to the flats' mean level, which is the same in every band of the frame."""
    present = np.isfinite(rate)
    common = present[present.mean(axis=(1, 2)) >= present.mean() / 2].all(axis=0)
    levels = robust.masked_mean(rate, present & common, axis=(1, 2)).astype(np.float64)
    lit = levels > 0
    return np.divide(levels[lit].mean() if lit.any() else 1, levels, out=np.ones_like(levels), where=lit)
