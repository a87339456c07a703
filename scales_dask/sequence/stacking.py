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


class Layer(NamedTuple):
    """A box of one exposure for `stack`: calibrated, and less the level at its edge, which `mean` may put back."""

    planes: tuple[np.ndarray, np.ndarray, np.ndarray]  # the values, their own variance and their sky's
    dq: np.ndarray
    level: np.ndarray
    x: np.ndarray  # of the star in the box
    y: np.ndarray
    angle: float
    weight: float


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


def layer_of(plan: Plan, rows: slice, at: int, held: np.ndarray, frame: Frame) -> Layer | None:
    """What these rows of the grid need of one exposure, whose `Member` is `held`; None if it is left out."""
    member: Member = held.item()
    if not member.weight:
        return None
    down, across = _box(plan, rows, at, member)
    part, shape, factor = np.s_[:, down, across], frame.values.shape, member.scale.astype(np.float32)[:, None, None]
    values = (frame.values[part] - np.broadcast_to(member.level.over(shape), shape)[part]) * factor
    own = np.maximum(frame.variance[part] - frame.sky_variance[part], 0) * factor**2
    sky, dq = frame.sky_variance[part] * factor**2, frame.dq[part].copy()

    corner = np.array([across.start - (shape[2] - 1) / 2, down.start - (shape[1] - 1) / 2])
    level = np.empty((shape[0], 3))
    level[:, 0], level[:, 1:] = member.level.middle + member.level.tilt @ corner, member.level.tilt
    level *= member.scale[:, None]
    if (doppler := plan.doppler(at)) is not None and values.size:
        values, dq = rebin.rebinned(doppler, values), rebin.rebinned_flags(doppler, dq)
        own, sky = (rebin.rebinned_covariance(doppler, v, frame.correlation[..., None, None])[0] for v in (own, sky))
        level = np.nan_to_num(doppler @ np.nan_to_num(level))
    x, y = member.placement.star_x - across.start, member.placement.star_y - down.start
    return Layer((values, own, sky), dq, level, x, y, np.radians(plan.angle[at]), member.weight)


def stack_batch(side: int, rows: slice, aligned_on: Any, offered: Sequence[Layer | None]) -> Sums | None:
    """The sums of some exposures in these rows of the grid."""
    layers = [layer for layer in offered if layer]
    if not layers:
        return None
    planes, ny, nx = np.max([layer.dq.shape for layer in layers], axis=0).tolist()
    cubes, dq = (
        np.full((len(layers), planes, ny, nx, 3), np.nan, np.float32),
        np.zeros((len(layers), planes, ny, nx), flags.DTYPE),
    )
    for k, layer in enumerate(layers):
        own = np.s_[k, :, : layer.dq.shape[1], : layer.dq.shape[2]]
        dq[own] = layer.dq
        for part, values in enumerate(layer.planes):
            cubes[own][..., part] = values
    level, x, y, angle, weight = (np.array(each) for each in zip(*(layer[2:] for layer in layers), strict=True))
    grid = rows.start, rows.stop, side
    return Sums(*stack(cubes, dq, Views(x, y, angle, (ny, nx)), weight, level, grid, bool(aligned_on == "header")))


def _box(plan: Plan, rows: slice, at: int, member: Member) -> tuple[slice, ...]:
    """The rows and columns of an exposure that these rows of the grid need."""
    corners = np.array([-1, 1]) * (plan.side // 2) + 1j * (np.array([[rows.start], [rows.stop]]) - plan.side // 2)
    star = member.placement.star_x + 1j * member.placement.star_y
    seen = np.add.outer(corners * np.exp(-1j * np.radians(plan.angle[at])), star)
    return tuple(
        slice(*np.clip([part.min() - _MARGIN, part.max() + _MARGIN + 1], 0, size).astype(int).tolist())
        for part, size in zip((seen.imag, seen.real), plan.shape, strict=True)
    )


def added(offered: Sequence[Sums | None]) -> Sums | None:
    parts = [part for part in offered if part]
    if len(parts) < 2:
        return next(iter(parts), None)
    total = Sums(*(array.copy() for array in parts[0]))
    for part in parts[1:]:
        np.add(total.sums, part.sums, out=total.sums)
        np.add(total.number, part.number, out=total.number)
        np.bitwise_or(total.dq, part.dq, out=total.dq)
    return total


def mean(
    plan: Plan, rows: slice, total: Sums | None, summary: Mapping[str, Any], skies: Mapping[str, Any]
) -> dict[str, Any]:
    """The result's variables in these rows."""
    shape = len(summary["scale"]), rows.stop - rows.start, plan.side
    sums, count, dq = total or (
        np.zeros((*shape, 5), np.float32),
        np.zeros(shape, np.int32),
        np.zeros(shape, flags.DTYPE),
    )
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
