"""Darks that show the light of an earlier frame, too faintly for one pixel to tell.

Each dark is compared with the median of the others, in units of its noise. Persistence only adds, and does so in
neighbouring pixels together. So the product of three pixels in a line has a positive mean where there is some.
Noise, stripes and pickup are as often negative as positive, and give a mean of zero.
"""

from typing import Any

import numpy as np
import xarray as xr

from ...core import flags, robust
from ...core.graphs import Graph, spans
from ...instrument.geometry import CHANNELS
from .stack import computed

BLOCK = 32  # columns; a band of the slope is judged in such blocks too, since a star's persistence covers few pixels
CLIP = 3.0  # σ, so that a few wild pixels decide nothing
SIGNIFICANT = 8.0  # σ. The products have long tails, and there are many blocks
# The mean product below which a dark is kept however sure we are. Such a pattern is under half a pixel's noise.
NOTICED = 0.03
_SLANTS = (-1, 0, 1)  # of the lines, in columns for each row; one of them lies near the traces' direction


def worst_dark(slopes: list[xr.Dataset], allowed: float) -> int | None:
    """The dark (y, x) that shows most persistence, if any does. Its dark current may differ by the share `allowed`."""
    if len(slopes) < 2:
        return None
    arrays = [slope[name].data for name in ("rate", "dq") for slope in slopes]

    def task(graph: Graph, rows: slice) -> tuple[Any, ...]:
        return _products, [graph.region(array, rows, slice(None)) for array in arrays], allowed

    totals, counts = np.concatenate(computed(task, spans(arrays[0].chunks[0]), arrays), axis=3)
    # The whole frame is one more block.
    totals, counts = (np.dstack([each, each.sum(axis=2)]) for each in (totals, np.maximum(counts, 1)))
    significance = np.where(totals > NOTICED * counts, totals / np.sqrt(counts), 0).max(axis=(1, 2))
    return int(significance.argmax()) if significance.max() > SIGNIFICANT else None


def _products(images: list[np.ndarray], allowed: float) -> np.ndarray:
    """From a band of the darks' rates and then of their flags: sums and numbers of products (2, dark, slant, block)."""
    half = len(images) // 2
    rates = np.where(np.stack(images[half:]) & (flags.DO_NOT_USE | flags.SATURATED), np.nan, np.stack(images[:half]))
    starts, sums = np.arange(0, rates.shape[2], BLOCK), []
    for index, rate in enumerate(rates):
        others = robust.median(np.delete(rates, index, axis=0), axis=0)
        excess = rate - others
        for channel in np.array_split(excess, CHANNELS, axis=1):
            channel -= robust.median(channel, axis=1)[:, None]
        # Warm pixels and the amplifiers' glow follow the temperature.
        warmth = allowed * np.maximum(others - robust.median(others[::4, ::4]), 0)
        noise = np.fmax(robust.sigma((excess[1::4, 1:] - excess[:-1:4, :-1])[:, ::3]) / np.sqrt(2), 1e-12)
        sigmas = np.pad(np.clip(excess / np.hypot(noise, 2 * warmth), -CLIP, CLIP), 1, constant_values=np.nan)
        for slant in _SLANTS:
            below, above = np.roll(sigmas[:-2], slant, axis=1), np.roll(sigmas[2:], -slant, axis=1)
            products = (below * sigmas[1:-1] * above)[:, 1:-1]
            by_column = np.nansum(products, axis=0), np.isfinite(products).sum(axis=0)
            sums.append([np.add.reduceat(each, starts) for each in by_column])
    return np.moveaxis(np.reshape(sums, (len(rates), len(_SLANTS), 2, -1)), 2, 0).astype(float)
