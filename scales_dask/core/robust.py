"""Statistics that ignore outliers and NaN."""

from typing import Any

import numpy as np

from .compiled import inner, kernel
from .vectors import LANES, Vector, at_least, at_most, load, scratch, store, vector, vectors_at, where

CLIP = 5.0  # σ
MAD_TO_SIGMA = 1.4826
_SHORT = 128  # values, up to which the kernel's sort is the quicker
_LONG = 20_000  # and from which it pays to sort only as far as the middle


def median(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """As `np.nanmedian`, but many times faster on short axes, and silent where all is NaN."""
    values = values.ravel() if axis is None else np.moveaxis(values, axis, 0)
    size, shape = len(values), values.shape[1:]
    if not size:
        return np.full(shape, np.nan)
    if values.dtype == np.float32 and size <= _SHORT and values[0].size >= LANES:
        planes, middle = np.ascontiguousarray(values).reshape(size, -1), np.empty(shape, np.float32)
        planes.flags.writeable = False  # so that the kernel is compiled for one type only
        _median_of_planes(planes, scratch(1, size), middle.reshape(-1))
        return middle
    if size >= _LONG and values.size:
        return np.apply_along_axis(_median_of_many, 0, values)[()]
    ordered = np.array(np.moveaxis(values, 0, -1), order="C")
    ordered.sort()  # NaN goes last
    if not np.isnan(ordered[..., -1]).any():
        return (ordered[..., (size - 1) // 2] + ordered[..., size // 2]) / 2
    count = size - np.isnan(ordered).sum(axis=-1, keepdims=True)
    low, high = (np.take_along_axis(ordered, index, -1)[..., 0] for index in ((count - 1) // 2, count // 2))
    return (low + high) / 2


def _median_of_many(values: np.ndarray) -> Any:
    known = values[~np.isnan(values)]
    if not known.size:
        return values[0]
    known.partition(half := known.size // 2)
    return (known[: half + known.size % 2].max() + known[half]) / 2


@kernel
def _median_of_planes(planes: np.ndarray, work: np.ndarray, middle: np.ndarray) -> None:
    values = vectors_at(work, (0, 0))
    for start in range(0, len(middle), LANES):
        x = min(start, len(middle) - LANES)
        for i in range(len(planes)):
            values[i] = load(planes, (i, x))
        store(middle, (x,), median_of_vectors(values, len(planes)))


@inner
def median_of_vectors(values: Any, size: int) -> Vector:
    """For kernels: each lane's median, without its NaN. The vectors are left sorted."""
    count = vector(0)
    for end in range(size):
        known = values[end] == values[end]
        value, count = where(known, values[end], np.inf), count + known
        values[end], before = vector(np.inf), vector(-np.inf)
        for i in range(end + 1):  # not as swaps, of which LLVM makes masked stores: AMD's are ten times slower
            values[i], before = at_least(at_most(values[i], value), before), values[i]
    low = high = vector(np.nan)
    for i in range(size // 2 + 1):
        low, high = where(count > 2 * i, values[i], low), where(count >= 2 * i, values[i], high)
    return (low + high) / 2


def sigma(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """The standard deviation, from the median absolute deviation."""
    centre = median(values, axis)
    return MAD_TO_SIGMA * median(np.abs(values - (centre if axis is None else np.expand_dims(centre, axis))), axis)


def masked_mean(values: np.ndarray, keep: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """The mean of the values that are kept; NaN where there are none."""
    with np.errstate(invalid="ignore"):
        return np.where(keep, values, 0).sum(axis) / keep.sum(axis, dtype=np.float32)


def clipped_mean(values: np.ndarray, axis: int = 0, floor: float = 0.0) -> np.ndarray:
    """The mean of what lies within 5σ of the median, with a robust σ of at least `floor`."""
    distance = np.abs(values - np.expand_dims(median(values, axis), axis))
    limit = CLIP * np.maximum(MAD_TO_SIGMA * median(distance, axis), floor)
    return masked_mean(values, distance <= np.expand_dims(limit, axis), axis)


def clipped_variance(values: np.ndarray, floor: float = 0.5) -> float:
    """The variance of what lies within 5σ of the median. Unlike `sigma`, it is right for whole numbers."""
    kept = values[np.abs(values - median(values)) <= CLIP * max(float(sigma(values)), floor)]
    return float(kept.var(dtype=np.float64)) if kept.size else np.nan


def clipped_stack(
    rate: np.ndarray, variance: np.ndarray, clip: float = CLIP
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The clipped mean of images (frame, y, x), its variance, and each value's distance from the median in σ.

    The limit widens where the frames scatter by more than their errors, as when a lamp drifts.
    """
    variance = np.where(variance > 0, variance, np.nan)
    # One weight a frame: a pixel's own variance follows its noise, and would bias the mean.
    weight = np.nan_to_num(1 / median(variance.reshape(len(rate), -1), axis=1))[:, None, None]
    distance = np.abs(rate - median(rate, axis=0)) / np.sqrt(variance)
    weights = np.where(distance <= clip * np.maximum(MAD_TO_SIGMA * median(distance, axis=0), 1), weight, 0)
    with np.errstate(invalid="ignore"):
        weights /= weights.sum(axis=0)
    return (weights * np.nan_to_num(rate)).sum(axis=0), (weights**2 * np.nan_to_num(variance)).sum(axis=0), distance
