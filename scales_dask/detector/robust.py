"""Statistics that ignore outliers and NaN."""

import numpy as np

CLIP = 5.0  # σ
MAD_TO_SIGMA = 1.4826


def median(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """As `np.nanmedian`, but several times faster on short axes, and silent where all is NaN."""
    ordered = np.array(values.ravel() if axis is None else np.moveaxis(values, axis, -1), order="C")
    if not ordered.shape[-1]:
        return np.full(ordered.shape[:-1], np.nan)
    ordered.sort()  # NaN goes last
    size = ordered.shape[-1]
    if not np.isnan(ordered[..., -1]).any():
        return (ordered[..., (size - 1) // 2] + ordered[..., size // 2]) / 2
    count = size - np.isnan(ordered).sum(axis=-1, keepdims=True)
    low, high = (np.take_along_axis(ordered, index, -1)[..., 0] for index in ((count - 1) // 2, count // 2))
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
