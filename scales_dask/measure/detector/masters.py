"""The master bias, dark and flat."""

from dataclasses import replace

import numpy as np
import xarray as xr

from ...calibration.parts import Parts
from ...core import robust
from ...core.errors import InputError, collected_warnings
from ...detector import stripes
from ...detector.coupling import shares_of
from ...detector.fit_ramps import fit_with
from ...detector.inputs import RampOptions
from ..mean_slope import mean_slope
from . import coupling, defects, persistence, rejection, reset_anomaly
from .products import check_mask, part, warn
from .shrinkage import shrink
from .stack import INNER, Image, Ramp, Stack, exposures_in, sources_of, with_margin

LEAK_ERROR = 0.05  # a hot pixel is less linear than its neighbours


def measure_bias(frames: list[xr.DataArray], parts: Parts, options: RampOptions) -> xr.Dataset | None:
    """Each pixel's level at the reset and its reset anomaly, and the coupling of pixels, from bias frames and darks.

    attrs: the typical `pedestal` and `settling_depth`; `settling_profile`, the share of that depth in each read; and
    `coupling_x`, `coupling_y` and `coupling_corner`. An effect that is not found has no array and no profile.
    """
    if not (frames := [frame for frame in frames if "read" in frame.dims]):
        return None
    frames = rejection.unlit(frames, options)
    images, numbers, stack = {}, {}, Stack(frames, {}, options, reads=reset_anomaly.LONGEST)
    shares, first = np.zeros(0), np.broadcast_to(np.float32(0), (stack.height, stack.width))
    if stack and (profile := reset_anomaly.mean_profile(stack.sample(), stack.read_noise)) is not None:
        first = images["settling"] = reset_anomaly.first_read(stack, profile)
        shares = numbers["settling_profile"] = profile / profile[0]
    if max(stack.lengths, default=0) > 2:
        numbers["settling_depth"] = robust.median(first[INNER][::4])
    bias, rise = Stack(frames, {}, options, reads=4, shortest=1).map(_without_anomaly, Image(first), shares)
    if options.layout and stack:  # what the edge of a full frame shows in any exposure
        numbers["window_noise"] = stack.read_noise
    numbers |= coupling.measure_shares(rise[INNER])
    return part({"bias": bias, **images}, pedestal=robust.median(bias[INNER]), **numbers)


def _without_anomaly(ramps: list[Ramp], first: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The level at the reset, and the rise of the longest ramps."""
    for ramp in ramps:
        for read, share in zip(ramp.signal, shares.astype(np.float32), strict=False):
            read -= share * first
    times = [(len(ramp.signal) - 1) * ramp.frame_time for ramp in ramps]
    rises = [r.signal[-1] - r.signal[0] for r, time in zip(ramps, times, strict=True) if time >= 0.9 * max(times)]
    return level_at_reset(ramps)[0], robust.median(np.stack(rises), axis=0)


def level_at_reset(ramps: list[Ramp]) -> tuple[np.ndarray]:
    steps = (robust.median(np.diff(ramp.signal, axis=0), axis=0) if len(ramp.signal) > 1 else 0 for ramp in ramps)
    levels = [ramp.signal[0] - step for ramp, step in zip(ramps, steps, strict=True)]
    return (robust.clipped_mean(np.stack(levels), floor=1),)


def measure_dark(frames: list[xr.DataArray], parts: Parts, options: RampOptions) -> xr.Dataset:
    """The dark current in DN/s, its variance, and the pixels that are hot or vary from dark to dark."""
    frames = rejection.unlit(frames, options)
    known = _without(parts, "dark", "flat")
    if "rejection" not in options.skip:
        frames = _without_persistence(rejection.one_by_one(frames), known, options)
    mean, variance, unsteady = _combine(frames, known, options, lamp=False)
    if len(exposures_in(frames)) == 1 and "read" in frames[0].dims:
        warn(frames, "is the only dark, so the master is noisier and fewer unstable pixels are found", "take several")
    around = defects.local_median(mean)
    hot = defects.hot_pixels(mean, variance, around, options.thresholds.hot)
    leak = coupling.leaked(np.where(hot, mean - around, 0), shares_of(parts["bias"].attrs if "bias" in parts else {}))
    if leak.any():  # what a pixel shows of a hot neighbour is known, and no fault of its own
        mean, variance = mean - leak, variance + (LEAK_ERROR * leak) ** 2
        around = defects.local_median(mean)
        hot = defects.hot_pixels(mean, variance, around, options.thresholds.hot)
    hot |= unsteady
    check_mask(frames, hot, "hot", "check that the DARK frames saw no light")
    excess, uncertainty = shrink(mean - around, variance, ~hot)
    dark = np.where(hot, mean, around + excess) + leak
    uncertainty = np.where(hot, variance, uncertainty + defects.MEDIAN_VARIANCE * robust.median(variance))
    images = {
        "dark": with_margin(dark, 0),
        "dark_variance": with_margin(uncertainty, 0),
        "hot": with_margin(hot, False),
    }
    return part(images, dark_current=robust.median(dark), hot_pixels=hot.sum())


def measure_flat(frames: list[xr.DataArray], parts: Parts, options: RampOptions) -> xr.Dataset:
    """The response to light with a median of 1, its variance, and the pixels that are dead or vary.

    Flats that show the spectrograph's traces give only the dead pixels: the response is then 1, and `traces` is set.
    """
    for exposure in exposures_in(frames):
        if "flat" in exposure.applied:
            raise InputError(exposure.source, "has been divided by a flat already", "give the raw flat")
    frames = rejection.lit(frames, options, one_pattern=True)
    mean, variance, unsteady = _combine(frames, _without(parts, "flat"), options, lamp=True)
    level = float(robust.median(mean))
    if not level > 10 * np.sqrt(robust.median(variance)):
        raise InputError(sources_of(frames), "the flats have too little light", "take them with the lamp on")
    flat, variance = mean / level, variance / level**2
    if traces := exposures_in(frames)[0].camera != "Imager" and defects.shows_traces(flat):
        weakness = "the flats show the traces, so they give the dead pixels and no flat"
        warn(frames, weakness, "the lenslet flat takes its place, or give an even flat with --calibration")
        dead, flat, variance = defects.dead_among_traces(flat, variance), np.ones_like(flat), np.zeros_like(flat)
    else:
        dead = defects.dead_pixels(flat, options.thresholds.dead) | unsteady
    check_mask(frames, dead, "dead", "check that the FLATLAMP frames light the whole detector evenly")
    images = {"flat": with_margin(flat, 1), "flat_variance": with_margin(variance, 0), "dead": with_margin(dead, False)}
    shading = 100 * np.ptp([robust.median(band[:, ::8]) for band in np.array_split(flat, min(len(flat), 8))])
    quality = {"traces": True} if traces else {"flat_error": 100 * np.sqrt(robust.median(variance)), "shading": shading}
    return part(images, lamp_rate=level, dead_pixels=dead.sum(), **quality)


def _without(parts: Parts, *kinds: str) -> Parts:
    return {kind: found for kind, found in parts.items() if kind not in kinds}


def _without_persistence(darks: list[xr.DataArray], parts: Parts, options: RampOptions) -> list[xr.DataArray]:
    """The worst goes first, since it would hide a fainter one from the comparison."""
    slopes = _slopes(darks, parts, options, lamp=False)
    while (worst := persistence.worst_dark(slopes, options.thresholds.dark_excess)) is not None:
        fault = "shows a pattern that the other darks lack, as from the light of an earlier frame"
        rejection.tell(darks.pop(worst), fault, "take the darks before the lamps, or wait for that to fade")
        del slopes[worst]
    return darks


def _slopes(frames: list[xr.DataArray], parts: Parts, options: RampOptions, lamp: bool) -> list[xr.Dataset]:
    # A mean of frames loses its stripes more cheaply than each, and a flat's pixels all fill at about one time.
    options = replace(options, fill=None).without("stripes", *["spill", "snowballs"] * lamp)
    with collected_warnings():  # that the parts still to be measured are missing
        return [fit_with(frame, lambda _: parts, options) for frame in frames]


def _combine(
    frames: list[xr.DataArray], parts: Parts, options: RampOptions, lamp: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The clipped mean of the frames' slopes, its variance, and where they disagree; light-sensitive pixels only."""
    slopes = _slopes(frames, parts, options, lamp)
    master = mean_slope(slopes, keep_bad=True, lamp=lamp, clip=options.thresholds.clip).compute()
    slope = tuple(master[name].values for name in ("rate", "variance", "dq"))
    has_stripes = "noise" in parts and parts["noise"].attrs.get("stripe_size") and options.layout is None
    if has_stripes and all("read" in frame.dims for frame in frames):
        each = [frame.sizes["read"] for frame in frames for _ in exposures_in([frame])]
        times = [exposure.frame_time for exposure in exposures_in(frames)]
        weight = 12 / sum(reads * (reads**2 - 1) * time**2 for reads, time in zip(each, times, strict=True))
        slope = stripes.subtracted(slope, stripes.measure([slope], parts["noise"].attrs, weight), slice(None))
    mean, variance = (np.where(master.dq, np.nan, image)[INNER] for image in slope[:2])
    scatter = master.scatter.values[INNER]
    if np.isnan(mean).mean() > 0.5:
        raise InputError(sources_of(frames), "most pixels saturate at once or have no value", "take shorter reads")
    return mean, variance, scatter > options.thresholds.clip * np.fmax(robust.median(scatter), 1)
