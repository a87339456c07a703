"""Calibration frames that differ from the others of their kind, in level or in pattern, are left out and named."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from ...core import errors, robust
from ...detector.inputs import RampOptions
from ...detector.whole_ramp import DRIFT
from ...instrument.geometry import BORDER
from .stack import Ramp, Stack, exposures_in

BANDS, BLOCKS = 24, 16  # a frame is compared in so many rows, and blocks of each
PATCH = 0.02  # the share of the blocks that must be off, for a pattern to differ
LONG = 6  # reads, from which a ramp's rate is free of the reset anomaly
DIM = 0.25  # of the usual light; a flat with less had its lamp off, or still warming
START = 6  # read noises by which an unlit frame's first read may differ from the others'


class CoarseFrame(NamedTuple):
    """One frame, coarsely."""

    rate: np.ndarray  # (block,), DN/s
    error: float  # a pixel's, which bounds a block's even if all its noise is shared
    group: object  # frames of one group should agree
    start: float = np.nan  # the first read above the reference pixels, in read noises
    whole: bool = True  # whether no read is lost


def unlit(frames: list[xr.DataArray], options: RampOptions) -> list[xr.DataArray]:
    """The bias frames and darks that saw no more than the others."""
    if "rejection" in options.skip:
        return frames
    frames, coarse = _coarse(frames, options, lamp=False)
    groups = defaultdict(dict)  # type: ignore[var-annotated]
    for index, view in enumerate(coarse):
        groups[view.group][index] = view
    faults = (fault for group in groups.values() for fault in _lit_ones(group, options.thresholds.dark_excess))
    return _without(frames, coarse, dict(faults))


def lit(frames: list[xr.DataArray], options: RampOptions, one_pattern: bool) -> list[xr.DataArray]:
    """The flats that had the lamp on, and with `one_pattern` that are lit as the others are."""
    if "rejection" in options.skip:
        return frames
    frames, coarse = _coarse(frames, options, lamp=True)
    levels = np.nan_to_num([robust.median(view.rate) for view in coarse])
    dim = np.array([level < 3 * view.error for level, view in zip(levels, coarse, strict=True)])
    dim &= levels < DIM * levels.max()
    if one_pattern:  # else they may be of several filters. Flats of many levels serve the linearity, and are kept
        usual = np.sort(levels)[len(levels) // 2]
        dim |= (levels < DIM * usual) & (np.mean(np.abs(levels - usual) < 0.2 * usual) >= 0.5)
    faults = dict.fromkeys(np.flatnonzero(dim).tolist(), "has far less light than the other flats")
    if one_pattern and (kept := np.flatnonzero(~dim & (levels > 0))).size > 1:
        patterns = np.array([coarse[index].rate / levels[index] for index in kept])
        usual = robust.median(patterns, axis=0)
        for index, pattern in zip(kept.tolist(), patterns, strict=True):
            limit = options.thresholds.flat_shadow * np.maximum(usual, 0.5) + 4 * coarse[index].error / levels[index]
            if np.mean(np.abs(pattern - usual) > limit) > PATCH:
                faults[index] = "is not lit as the other flats are"
        if all(index in faults for index in kept.tolist()):
            cause = "the flats are not lit alike, and most do not agree"
            raise errors.InputError(f"{exposures_in(frames)[kept[0]].source} and others", cause, "leave out the shaded")
    return _without(frames, coarse, faults)


def _lit_ones(group: dict[int, CoarseFrame], share: float) -> Iterator[tuple[int, str]]:
    """Light only adds, so the frames are compared with one of the faintest."""
    ranked = sorted(group.values(), key=lambda view: float(np.nan_to_num(robust.clipped_mean(view.rate))))
    dark = ranked[len(ranked) > 2]
    starts = np.sort([view.start for view in ranked])
    for index, view in group.items():
        excess, error = view.rate - dark.rate, np.hypot(view.error, dark.error)
        allowed = share * np.abs(dark.rate)  # the dark current follows the temperature
        if robust.median(excess - allowed) > 2 * error or np.mean(excess - allowed > 5 * error) > PATCH:
            yield index, "has more signal than the other unlit frames, as if it saw light"
        elif view.start - starts[int(len(starts) > 2)] > START:
            yield index, "starts higher than the other unlit frames, as if it saw light"
        elif len(starts) > 2 and robust.median(starts) - view.start > START > robust.median(starts) - starts[1]:
            yield index, "starts lower than the other unlit frames"


def _without(frames: list[xr.DataArray], coarse: list[CoarseFrame], faults: dict[int, str]) -> list[xr.DataArray]:
    if any(view.whole and index not in faults for index, view in enumerate(coarse)):
        faults = {index: "has lost reads" for index, view in enumerate(coarse) if not view.whole} | faults
    if len(faults) == len(frames):
        return frames
    for index, fault in sorted(faults.items()):
        tell(frames[index], fault, "check its IMTYPE and the lamps")
    return [frame for index, frame in enumerate(frames) if index not in faults]


def tell(frame: xr.DataArray, fault: str, remedy: str) -> None:
    errors.warn(f"{exposures_in([frame])[0].source}: {fault}, and is left out of the calibration; {remedy}")


def one_by_one(frames: list[xr.DataArray]) -> list[xr.DataArray]:
    """Each exposure as a frame of its own."""
    single = []
    for frame in frames:
        leading = {dim: size for dim, size in frame.sizes.items() if dim not in ("read", "y", "x")}
        single += [frame.isel(dict(zip(leading, at, strict=True))) for at in np.ndindex(*leading.values())]
    return single


def _coarse(
    frames: list[xr.DataArray], options: RampOptions, lamp: bool
) -> tuple[list[xr.DataArray], list[CoarseFrame]]:
    """Each exposure as a frame of its own, the ramps first, and its coarse view."""
    single = one_by_one(frames)
    ramps, images = ([frame for frame in single if ("read" in frame.dims) == kind] for kind in (True, False))
    coarse = []
    if ramps:
        stack = Stack(ramps, {}, options, shortest=1)
        for ramp, offsets in zip(stack.sample(BANDS, rows=BANDS), stack.offsets, strict=True):
            view = (_of_flat if lamp else _of_dark)(ramp, stack.read_noise * (1 if stack.has_reference else DRIFT))
            start = float(robust.median(ramp.signal[0]) - offsets.level) / stack.read_noise
            coarse.append(view._replace(start=start, whole=not offsets.lost(slice(BORDER, -BORDER)).any()))
    for image in images:
        rows = np.linspace(BORDER, image.sizes["y"] - BORDER - 1, BANDS).astype(int)
        rate = image.isel(y=rows).transpose("y", "x").values[:, BORDER:-BORDER].astype(np.float32)
        coarse.append(CoarseFrame(_blocks(rate), 0.0 if lamp else float(robust.sigma(np.diff(rate))), "rates"))
    return [*ramps, *images], coarse


def _of_dark(ramp: Ramp, noise: float) -> CoarseFrame:
    reads = len(ramp.signal)
    first, group = (2, "long") if reads >= LONG else (0, (reads, round(ramp.frame_time, 2)))
    return _over(ramp, first, reads - 1, noise, group)


def _of_flat(ramp: Ramp, noise: float) -> CoarseFrame:
    """Over the reads in which the brighter pixels rise steadily."""
    steps = np.diff(ramp.signal, axis=0).reshape(len(ramp.signal) - 1, -1)
    first = int(len(steps) > 2)
    rise = robust.median(steps[first:, steps[first] >= np.nanpercentile(steps[first], 80)], axis=1)
    steady = int(np.argmin(np.append(rise > 0.9 * rise[0] - 3 * noise, False)))
    return _over(ramp, first, first + max(steady, 1), noise, None)


def _over(ramp: Ramp, first: int, last: int, noise: float, group: object) -> CoarseFrame:
    time = (last - first) * ramp.frame_time or 1
    return CoarseFrame(_blocks(ramp.signal[last] - ramp.signal[first]) / time, np.sqrt(2) * noise / time, group)


def _blocks(rows: np.ndarray) -> np.ndarray:
    """Means without the two highest and lowest pixels, so that traces count and hot pixels do not."""
    size = max(rows.shape[1] // BLOCKS, min(rows.shape[1], 16))
    blocks = np.sort(rows[:, : rows.shape[1] // size * size].reshape(-1, size), axis=1)
    cut = max(size // 16, 2)
    return blocks[:, cut:-cut].mean(axis=1)
