"""The weighted mean of the exposures on the result's grid, a strip of its rows at a time.

Successive exposures are stacked in small batches, whose sums are added in a tree. Each exposure is read once for each
strip that it reaches, and then dropped, so memory does not grow with their number.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..core import flags
from ..io import rebin
from .frames import Frame
from .members import Member, Plan, sharing_of
from .resample import Views, stack

_BATCH, _SMALL_BATCH = 16, 6  # exposures among which outliers are found; the second for those of many voxels
_MANY_VOXELS = 1_000_000
_WHOLE, _STRIP = 9_000_000, 4_000_000  # voxels of a grid that is one strip, as any one field is; and of a strip
_MARGIN = 4  # pixels that the interpolation reaches, and one


class Sums(NamedTuple):
    """What `stack` gives."""

    sums: np.ndarray
    number: np.ndarray
    dq: np.ndarray


def strip_heights(planes: int, side: int) -> tuple[int, ...]:
    strips = 1 if planes * side**2 <= _WHOLE else min(-(-planes * side**2 // _STRIP), side)
    return tuple(map(len, np.array_split(np.arange(side), strips)))


def batches(exposures: np.ndarray, voxels: int) -> list[list[int]]:
    size = _SMALL_BATCH if voxels > _MANY_VOXELS else _BATCH
    return [each.tolist() for each in np.array_split(exposures, max(-(-len(exposures) // size), 1))]


def stack_batch(
    plan: Plan, rows: slice, aligned_on: Any, numbers: Sequence[int], members: Sequence[Any], frames: Sequence[Frame]
) -> Sums:
    """The sums of some exposures in these rows, each less the level at its edge, which `mean` may put back."""
    used = [
        (at, held.item(), frame) for at, held, frame in zip(numbers, members, frames, strict=True) if held.item().weight
    ]
    boxes = [_box(plan, rows, at, member) for at, member, _ in used]
    planes = len(plan.bins[0]) if plan.bins else 1
    shape = (
        len(used),
        planes,
        *(max([box[axis].stop - box[axis].start for box in boxes], default=0) for axis in (0, 1)),
    )
    cubes, dq = np.full((*shape, 3), np.nan, np.float32), np.zeros(shape, flags.DTYPE)
    x, y, levels = np.empty(shape[:2]), np.empty(shape[:2]), np.empty((*shape[:2], 3))
    for k, ((at, member, frame), (down, across)) in enumerate(zip(used, boxes, strict=True)):
        own = np.s_[k, :, : down.stop - down.start, : across.stop - across.start]
        levels[k] = _calibrate(frame, member, plan.doppler(at), (down, across), cubes[own], dq[own])
        x[k], y[k] = member.placement.star_x - across.start, member.placement.star_y - down.start
    views = Views(x, y, np.radians(plan.angle[[at for at, *_ in used]]), (shape[2], shape[3]))
    weight = np.array([member.weight for _, member, _ in used], float)
    return Sums(
        *stack(cubes, dq, views, weight, levels, (rows.start, rows.stop, plan.side), bool(aligned_on == "header"))
    )


def _box(plan: Plan, rows: slice, at: int, member: Member) -> tuple[slice, ...]:
    """The rows and columns of an exposure that these rows of the grid need."""
    corners = np.array([-1, 1]) * (plan.side // 2) + 1j * (np.array([[rows.start], [rows.stop]]) - plan.side // 2)
    star = member.placement.star_x + 1j * member.placement.star_y
    seen = np.add.outer(corners * np.exp(-1j * np.radians(plan.angle[at])), star)
    return tuple(
        slice(*np.clip([part.min() - _MARGIN, part.max() + _MARGIN + 1], 0, size).astype(int).tolist())
        for part, size in zip((seen.imag, seen.real), plan.shape, strict=True)
    )


def _calibrate(
    frame: Frame, member: Member, doppler: Any, box: tuple[slice, slice], cube: np.ndarray, dq: np.ndarray
) -> np.ndarray:
    """Fill in `stack`'s cube and flags for a box of one exposure, and return its level as `stack` takes that."""
    factor, part, shape = member.scale.astype(np.float32)[:, None, None], (slice(None), *box), frame.values.shape
    cube[..., 0] = (frame.values[part] - np.broadcast_to(member.level.over(shape), shape)[part]) * factor
    cube[..., 1] = np.maximum(frame.variance[part] - frame.sky_variance[part], 0) * factor**2
    cube[..., 2] = frame.sky_variance[part] * factor**2
    dq[:] = frame.dq[part]
    corner = np.array([box[1].start - (shape[2] - 1) / 2, box[0].start - (shape[1] - 1) / 2])
    level = np.empty((shape[0], 3))
    level[:, 0], level[:, 1:] = member.level.middle + member.level.tilt @ corner, member.level.tilt
    level *= member.scale[:, None]
    if doppler is None or not cube.size:
        return level
    cube[..., 0], dq[:] = rebin.rebinned(doppler, cube[..., 0]), rebin.rebinned_flags(doppler, dq)
    for variance in (cube[..., 1], cube[..., 2]):
        variance[:], _ = rebin.rebinned_covariance(doppler, variance, frame.correlation[..., None, None])
    return np.nan_to_num(doppler @ np.nan_to_num(level))


def added(parts: Sequence[Sums]) -> Sums:
    total = Sums(*(array.copy() for array in parts[0]))
    for part in parts[1:]:
        np.add(total.sums, part.sums, out=total.sums)
        np.add(total.number, part.number, out=total.number)
        np.bitwise_or(total.dq, part.dq, out=total.dq)
    return total


def mean(plan: Plan, rows: slice, total: Sums, summary: Mapping[str, Any], skies: Mapping[str, Any]) -> dict[str, Any]:
    """The result's variables in these rows."""
    sums, count, dq = total
    coherence, flat_share = sharing_of(plan, summary, skies).maps(plan.side, rows)
    with np.errstate(divide="ignore", invalid="ignore"):
        weight = sums[..., 0]
        flux = (sums[..., 1] if summary["edge_removed"] else sums[..., 1] + sums[..., 4]) / weight
        own, sky = sums[..., 2] / weight / weight, sums[..., 3] / weight / weight * coherence
    flat_share *= np.float32(summary["flat_error"] ** 2)
    variance = own + sky + flat_share * (flux + summary["edge_level"].astype(np.float32)[:, None, None]) ** 2
    lacking = (
        np.where(summary["opaque"], flags.NO_CALIBRATION, flags.LOW_COVERAGE).astype(flags.DTYPE) | flags.DO_NOT_USE
    )
    dq = np.where(count, dq, dq | lacking[:, None, None])
    return {"flux": flux, "variance": variance, "sky_variance": sky, "count": count, "dq": dq, "flat_share": flat_share}
