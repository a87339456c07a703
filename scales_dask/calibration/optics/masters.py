"""The clipped mean of several slopes of one scene."""

import dask.array as da
import numpy as np
import xarray as xr

from ...detector import robust
from ...instrument import flags
from ...instrument.variables import IMAGE

_NAMES = ("rate", "variance", "dq")


def combine(slopes: list[xr.Dataset]) -> xr.Dataset:
    """A lazy slope, reduced tile by tile, with the attrs of the first."""
    first = slopes[0][list(_NAMES)].chunk()
    if len(slopes) == 1:
        return first
    chunks = first.rate.data.chunks
    stacks = [da.stack([da.asarray(s[name].data).rechunk(chunks) for s in slopes]).rechunk({0: -1}) for name in _NAMES]
    kinds = [np.float32, np.float32, flags.DTYPE]
    images = da.apply_gufunc(_clipped_mean, "(n),(n),(n)->(),(),()", *stacks, axis=0, output_dtypes=kinds)
    return xr.Dataset({name: (IMAGE, image) for name, image in zip(_NAMES, images, strict=True)}, attrs=first.attrs)


def _clipped_mean(rate: np.ndarray, variance: np.ndarray, dq: np.ndarray) -> tuple[np.ndarray, ...]:
    """Over the last axis. A pixel that no frame can vouch for keeps the first one's value, and everyone's flags."""
    usable = np.where(dq & flags.DO_NOT_USE, np.float32(np.nan), rate)
    distance = np.abs(usable - robust.median(usable, -1)[..., None])
    scatter = robust.MAD_TO_SIGMA * robust.median(distance, -1)[..., None]  # more than the noise if the lamp drifts
    kept = distance <= robust.CLIP * np.maximum(scatter, np.sqrt(variance))
    count = kept.sum(axis=-1, dtype=np.float32)
    return (
        np.where(count > 0, robust.masked_mean(rate, kept, -1), rate[..., 0]),
        np.where(count > 0, robust.masked_mean(variance, kept, -1) / np.maximum(count, 1), variance[..., 0]),
        np.where(count > 0, 0, np.bitwise_or.reduce(dq, axis=-1) | flags.DO_NOT_USE).astype(flags.DTYPE),
    )
