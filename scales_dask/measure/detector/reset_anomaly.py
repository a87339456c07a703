"""The reset anomaly of the first reads, from unlit ramps: one profile in time, and each pixel's depth.

The anomaly counts as found if it is over LEAST_DEPTH deep and lowers χ² by 25. Each pixel's depth is fitted along with
its dark current, and drawn toward the mean of its 15 × 15 box as far as noise explains. Hot pixels, whose ramps bend,
use only three reads.
"""

import numpy as np
from scipy import ndimage

from ...core import robust
from .shrinkage import shrink
from .stack import INNER, Ramp, Stack, with_margin

LEAST_DEPTH = 0.5  # read noises
NEGLIGIBLE = 0.01  # read noises, at which the profile ends
LONGEST = 16  # reads of a ramp that are used
BUSY = 4  # read noises that a pixel gathers beyond the usual, for its ramp to be suspected of bending


def mean_profile(sample: list[Ramp], noise: float) -> np.ndarray | None:
    """The typical pixel's offset in DN in each of the first reads, or None if it has no anomaly.

    The ramps' mean levels are fitted with a line and a decay. The first read may depart from the decay.
    """
    sample = [ramp for ramp in sample if len(ramp.signal) > 2]
    curves = [robust.clipped_mean((r.signal - r.signal[0]).reshape(len(r.signal), -1), 1, noise) for r in sample]
    if not (kept := [(r, curve) for r, curve in zip(sample, curves, strict=True) if np.isfinite(curve).all()]):
        return None
    level = np.concatenate([curve - curve.mean() for _, curve in kept])
    longest, reads = max(len(curve) for _, curve in kept), np.arange(4 * LONGEST)

    def fitted(*shapes: np.ndarray) -> tuple[float, np.ndarray]:
        design = np.concatenate([_design(ramp, shapes) for ramp, _ in kept])
        terms = np.linalg.lstsq(design, level)[0]
        return float(np.sum((level - design @ terms) ** 2)), terms[1:] @ np.reshape(shapes, (-1, reads.size))

    # A slow decay cannot be told from the dark current in a short ramp.
    decays = [ratio**reads for ratio in (np.linspace(0, np.exp(-3 / longest), 80) if longest > 3 else [0.2])]
    misfit, profile = min((fitted(decay) for decay in decays), key=lambda fit: fit[0])
    freedom = max(level.size - len(kept) - 3, 1)
    error = (misfit + (0.3 * noise) ** 2) / (freedom + 1)  # of a level; with few of them, what pickup usually gives
    if longest > 5:
        other = min((fitted(decay, reads == 0) for decay in decays[8:]), key=lambda fit: fit[0])
        misfit, profile = other if misfit - other[0] > 12 * error else (misfit, profile)
    if abs(profile[0]) < LEAST_DEPTH * noise or fitted()[0] - misfit < 25 * error:
        return None
    return profile[: np.flatnonzero(np.abs(profile) > NEGLIGIBLE * noise)[-1] + 1]


def first_read(stack: Stack, profile: np.ndarray) -> np.ndarray:
    """Each pixel's offset (y, x) in the first read, drawn toward that of its region as far as noise explains."""
    depth, variance = (image[INNER] for image in stack.map(_depths, profile, stack.read_noise))
    typical, spread = robust.median(depth[::4]), robust.sigma(depth[::4])
    usual = np.abs(depth - typical) < robust.CLIP * spread
    around = ndimage.uniform_filter(np.where(usual, depth, typical), 15)
    excess = shrink(depth - around, variance, usual)[0]
    return with_margin(around + np.nan_to_num(excess), 0)


def _design(ramp: Ramp, shapes: tuple[np.ndarray, ...]) -> np.ndarray:
    """The time and the shapes (read, term) in this ramp, about their means, since each ramp has a level of its own."""
    reads = len(ramp.signal)
    design = np.transpose([np.arange(reads) * ramp.frame_time, *(shape[:reads] for shape in shapes)])
    return design - design.mean(axis=0)


def _depths(ramps: list[Ramp], profile: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """The depth and its variance. A hot pixel's ramp bends, and so do its neighbours', so theirs are cut short."""
    ramps = [ramp for ramp in ramps if len(ramp.signal) > 1]
    depth, variance, rise = _fit(ramps, profile, noise)
    busy = np.abs(rise) > BUSY * noise + np.abs(robust.median(rise, axis=1))[:, None]
    short = [Ramp(ramp.signal[:3, busy], ramp.frame_time) for ramp in ramps]
    depth[busy], error, rise = _fit(short, profile, noise)
    variance[busy] = error + (0.03 * rise) ** 2
    return depth, variance


def _fit(ramps: list[Ramp], profile: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Least squares for the depth and one dark current, without jumps. Also gives the rise of the longest ramp."""
    offsets = np.pad(profile, (0, LONGEST)).astype(np.float32)
    shape, times = offsets / offsets[0], [(len(ramp.signal) - 1) * ramp.frame_time for ramp in ramps]
    rises = [r.signal[-1] - r.signal[0] + (offsets[0] - offsets[len(r.signal) - 1]) for r in ramps]
    rate = robust.median(np.stack([r / t for r, t in zip(rises, times, strict=True) if 2 * t > max(times)]), axis=0)
    start = robust.median(np.stack([r.signal[1] - r.signal[0] - rate * r.frame_time for r in ramps]), axis=0)
    start /= shape[1] - shape[0]
    designs = [_design(ramp, (shape,)) for ramp in ramps]
    covariance = np.linalg.pinv(sum(design.T @ design for design in designs))
    depth = start.copy()
    for ramp, design in zip(ramps, designs, strict=True):
        weights = (design @ covariance[1])[::-1].cumsum()[-2::-1].astype(np.float32)  # of the differences
        for k, weight in enumerate(weights):
            step = ramp.signal[k + 1] - ramp.signal[k] - rate * ramp.frame_time - start * (shape[k + 1] - shape[k])
            depth += weight * np.where(np.abs(step) < 10 * noise, step, 0)
    return depth, np.full(depth.shape, covariance[1, 1] * noise**2, np.float32), rate * max(times)
