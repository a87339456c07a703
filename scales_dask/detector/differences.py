"""A slope from an image of the last read less the first (correlated double sampling)."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..core import flags, robust
from ..instrument.geometry import BORDER
from . import linearity, reference
from .inputs import Masters, RampOptions
from .lanes import Slope, f32


def as_slope(rate: np.ndarray, masters: Masters, options: RampOptions) -> Slope:
    """The rate with the reference pixels' offsets removed and made linear, before the dark and the flat."""
    reads, step = masters.exposure.reads, masters.exposure.frame_time
    first, span = (step, (reads - 1) * step) if reads > 1 else (0, step)  # seconds from the reset, and between the two
    rise = np.asarray(rate, f32) * f32(span)
    noise = options.read_noise or masters.image("noise", "read_noise")
    if noise is None:
        noise = np.sqrt(robust.clipped_variance(np.diff(rise[:BORDER], axis=0))) / 2
    if any(masters.layout.margins) and "reference" not in options.skip:
        pair, (height, width) = np.stack([np.zeros_like(rise), rise]), rise.shape
        ends, sides = pair[:, reference.edges(height)], pair[..., reference.edges(width)]
        measure = reference.of_full_frame if masters.layout.is_full else reference.of_window
        offsets = reference.no_offsets(ends, height, masters.layout.channels)
        offsets = measure(offsets, ends, sides, replace(masters, parts={}), options)  # a difference has no bias
        rise -= np.diff(offsets.at(np.arange(height)[:, None], np.arange(width)), axis=0)[0]

    level, terms = (masters.image("response", name) for name in ("saturation", "linearity"))
    top = f32(masters.number("response", "linearity_range") or np.inf) if level is None else level
    start, true, stretch = rise * f32(first / span), rise, 2
    for _ in range(
        0 if terms is None or "linearity" in options.skip else 4
    ):  # the signal in the first read follows from the rate
        (low, slope_low), (high, slope_high) = (linearity.curve(s / top, terms) for s in (start, start + rise))
        true, stretch = rise + top * (high - low), (1 + slope_low) ** 2 + (1 + slope_high) ** 2
        start = true * f32(first / span) - top * low
    variance = (stretch * np.square(noise) + np.maximum(true, 0) / masters.gain(options)) / span**2

    dq = np.where(np.isfinite(true + variance), 0, flags.DO_NOT_USE).astype(flags.DTYPE)
    if level is not None:
        level = level * f32(options.thresholds.saturation)
        # Once the last read is full, more light makes the difference smaller, and a star's core lies within a ring.
        full = (start + rise >= level) | (rise >= level * max(1 - 2 * first / (first + span), 0.75))
        dq[ndimage.binary_fill_holes(full)] = flags.DO_NOT_USE | flags.SATURATED
    return np.where(dq, np.nan, true / span).astype(f32), np.where(dq, np.nan, variance).astype(f32), dq
