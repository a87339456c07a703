"""How a pixel turns charge into counts: saturation, linearity and gain, all from the flats.

The saturation level is MARGIN of the flats' plateau, or less for a detector whose response has halved before then. A
pixel that never fills takes what it reached, or what 95% of the others hold if that is more.
"""

import numpy as np
import xarray as xr

from ...calibration.parts import Parts
from ...core import robust
from ...core.errors import InputError
from ...detector import coupling
from ...detector.inputs import RampOptions
from ...detector.linearity import TERMS
from . import linearity, rejection
from .gain import photon_transfer
from .masters import level_at_reset
from .products import part, warn
from .stack import INNER, Image, Ramp, Stack, with_margin

SATURATING_SHARE = 0.05  # of the pixels, for the flats to count as saturating
MARGIN = 0.97  # reads are used up to this share of the plateau, which leaves room for the reset's noise


def measure_response(frames: list[xr.DataArray], parts: Parts, options: RampOptions) -> xr.Dataset | None:
    """Saturation and linearity for each pixel, and the gain, from flats of any filters, levels and lengths.

    attrs: `gain` in e⁻/DN; `linearity_range`, the typical signal up to which the correction is measured, which
    is also `saturation` if the flats reach it; and `linearity_residual` in per cent.
    """
    if not (frames := [frame for frame in frames if "read" in frame.dims]):
        return None
    frames = rejection.lit(frames, options, one_pattern=False)
    stack = Stack(frames, {kind: found for kind, found in parts.items() if kind == "bias"}, options)
    images, shares = {}, coupling.shares_of(parts["bias"].attrs if "bias" in parts else {})
    if "bias" not in parts:
        warn(frames, "there is no bias or dark, so the pedestal comes from the flats", "take BIAS frames")
        (images["pedestal"],) = Stack(frames, {}, options, reads=3).map(level_at_reset)
    pedestal = Image(images.get("pedestal", np.broadcast_to(np.float32(0), (stack.height, stack.width))))
    sample = _above(stack.sample(), stack.sampled(pedestal.values))
    noise = stack.read_noise
    if not max(robust.median(ramp.signal[-1] - ramp.signal[0]) for ramp in sample) > 10 * noise:
        raise InputError(stack.name, "the flats have no light, or saturate at once", "take flats that rise steadily")

    peak, stalled = (image[INNER] for image in stack.map(_plateau, pedestal, noise))
    saturates = stalled.mean() > SATURATING_SHARE
    if saturates:
        # A pixel that never filled holds at least what it reached, and what nearly all others do.
        plateau = np.where(stalled, peak, np.fmax(peak, np.percentile(peak[stalled], 5)))
        plateau = with_margin(plateau, np.median(peak[stalled]))
        # A full pixel among empty ones shows less than in a flat, since it is coupled to them.
        share = min(_usable_share(sample, stack.sampled(plateau)), MARGIN / (1 + float(shares.sum())))
        top = images["saturation"] = plateau * share
    else:
        top = np.full((stack.height, stack.width), np.nanpercentile(peak, 90), np.float32)
        weakness = f"the flats never saturate, so linearity is known only to {top[0, 0]:.0f} DN above the bias"
        warn(frames, f"{weakness}, and saturation is told from each ramp's shape", "take flats that saturate")
    if max(len(ramp.signal) for ramp in sample) < 6:
        warn(frames, "the flats have too few reads to measure the linearity well", "take flats of 15 reads or more")

    sample_top = stack.sampled(top)
    # The gain and the linearity each need the other, so both are measured twice.
    gain = photon_transfer(sample, sample_top, np.zeros(TERMS), noise, stack.name)
    rough = linearity.fit_detector(sample, sample_top, noise, gain)
    gain = photon_transfer(sample, sample_top, rough.mean, noise, stack.name)
    model = linearity.fit_detector(sample, sample_top, noise, gain)
    model = model._replace(errors=linearity.channel_errors(sample, sample_top, model))
    curves, withheld = stack.map(_fit_pixels, pedestal, Image(top), model)
    curves[INNER] += linearity.regional(withheld[INNER], model)
    images["linearity"] = with_margin(curves[INNER], 0)
    reach = robust.median(top)
    return part(
        images,
        gain=gain * coupling.variance_kept(shares),
        pedestal=robust.median(images["pedestal"]) if "pedestal" in images else np.nan,
        linearity_range=reach,
        saturation=reach if saturates else np.nan,
        linearity_residual=linearity.residual(sample, sample_top, stack.sampled(curves), model),
    )


def _above(ramps: list[Ramp], pedestal: np.ndarray) -> list[Ramp]:
    return [Ramp(ramp.signal - pedestal, ramp.frame_time) for ramp in ramps] if pedestal.any() else ramps


def _fit_pixels(
    ramps: list[Ramp], pedestal: np.ndarray, top: np.ndarray, model: linearity.Model
) -> tuple[np.ndarray, ...]:
    return linearity.fit_pixels(_above(ramps, pedestal), top, model)


def _plateau(ramps: list[Ramp], pedestal: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's greatest final signal, and whether the ramp that gave it had stopped rising."""
    peak, stalled = np.full(pedestal.shape, np.nan, np.float32), np.zeros(pedestal.shape, bool)
    for ramp in ramps:
        last, reads = ramp.signal[-1] - pedestal, len(ramp.signal)
        span = max(reads // 20, 1)
        expected = last * span / reads
        stopped = (ramp.signal[-1] - ramp.signal[-1 - span] < 0.3 * expected) & (expected > 10 * noise)
        stalled = (stalled & ~(last > peak / MARGIN)) | (stopped & ~(last < peak * MARGIN))
        peak = np.fmax(peak, last)
    return peak, stalled


def _usable_share(sample: list[Ramp], plateau: np.ndarray) -> float:
    """MARGIN, or less for a detector that rolls off gently: the share at which its response has halved."""
    shares = np.arange(MARGIN, 0.6, -0.02)
    reached, response = [], []
    for ramp in sample:
        steps = np.diff(ramp.signal, axis=0)
        rising = (steps[0] > 0) & (ramp.signal[1] < plateau / 2)
        reached.append((ramp.signal[1:, rising] / plateau[rising]).ravel())
        response.append((steps[:, rising] / steps[0, rising]).ravel())
    fill, ratio = np.concatenate(reached), np.concatenate(response)
    for share in shares:
        if not robust.median(ratio[(fill < share) & (fill > share - 0.02)]) < 0.5:
            break
    return float(share)
