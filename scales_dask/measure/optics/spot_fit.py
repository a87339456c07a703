"""One pass over one monochromator frame, with the current model of its spots."""

from typing import NamedTuple

import numpy as np

from ...core.compiled import kernel
from ...detector.reference import channel_of
from ...extraction.kernels.splines import reach_of
from ...extraction.stripes import row_offsets
from ...extraction.weights import WeightedImage
from ...instrument.geometry import CHANNELS
from .grid import on_detector
from .psflets import Sample, draw_spots
from .spots import stamps
from .stamps import add_stamps, nearest_pixel

BATCH = 250  # spots drawn at a time
# The weight in the background of pixels under a spot. At 1, errors of the wings and the background feed each other.
UNDER_SPOTS = 0.05
# Of a frame's peak, as an error of its background. A bright frame's far wings would spoil the faint frames' spots.
STRAY = 0.01


class SpotModel(NamedTuple):
    """What the model says of one frame."""

    xy: np.ndarray  # (lenslet, 2)
    field: np.ndarray  # (lenslet, term)
    splines: np.ndarray  # (term, v, u)
    steps: int
    sample_size: int


class SpotFit(NamedTuple):
    xy: np.ndarray  # (lenslet, 2); NaN where there is no good spot
    flux: np.ndarray  # (value and error, lenslet); NaN likewise
    sample: Sample
    misfit: float  # the median spot's residual beyond its noise, over its peak


def measure_spots(pixels: WeightedImage, background: np.ndarray, model: SpotModel) -> tuple[SpotFit, np.ndarray]:
    """Fit each spot's flux and place. Also returns this frame's Σw·background and Σw, stacked."""
    shape, reach = pixels.data.shape, reach_of(model.splines.shape[-1], model.steps)
    visible = np.flatnonzero(on_detector(model.xy, shape, -3))
    centres = nearest_pixel(model.xy[visible])
    offsets, field = model.xy[visible] - centres, model.field[visible]
    disc = np.hypot(*np.ogrid[-reach : reach + 1, -reach : reach + 1]) <= reach + 0.5

    covered = np.zeros(shape, np.float32)
    add_stamps(np.broadcast_to(disc.astype(np.float32), (len(centres), *disc.shape)), centres, covered)
    scale, level = _thermal_change(pixels, background, covered == 0)
    light = pixels.data - (scale * background + level)
    light -= _stripes(light, pixels.weight * (covered == 0))
    data, weight = stamps(light, centres, reach), stamps(pixels.weight, centres, reach) * disc

    batches = [slice(start, start + BATCH) for start in range(0, len(visible), BATCH)]
    splines = [model.splines, *(-model.steps * np.gradient(model.splines, axis=axis) for axis in (-1, -2))]
    fits = [_fit(data[b], weight[b], splines, model.steps, field[b], offsets[b]) for b in batches]
    flux, flux_error, moved, error, drawn, weight = (np.concatenate(part) for part in zip(*fits, strict=True))
    typical = np.quantile(flux, 0.75)
    good = (
        (flux > 0.1 * typical) & (error < 4 * np.median(error[flux > 0.1 * typical])) & (np.abs(moved).max(axis=1) < 1)
    )
    good &= on_detector(model.xy[visible], shape, 2) & ~pixels.saturated[centres[:, 1], centres[:, 0]]
    xy = np.full(model.xy.shape, np.nan)
    xy[visible[good]] = model.xy[visible[good]] + moved[good]
    fluxes = np.full((2, len(xy)), np.nan)
    fluxes[:, visible[good]] = flux[good], flux_error[good]

    spots = np.zeros(shape, np.float32)
    add_stamps(drawn, centres, spots)
    sums = _background_sums(light, spots, covered, pixels.weight, background, scale, drawn.max(axis=(1, 2)).mean())

    chosen = np.random.default_rng(len(visible)).permutation(np.flatnonzero(good))[: model.sample_size]
    amount = flux[chosen, None, None].astype(np.float32)
    sample = Sample(data[chosen] / amount, weight[chosen] * amount**2, offsets[chosen], field[chosen], visible[chosen])
    excess = (weight * (data - drawn) ** 2 - (weight > 0))[chosen].sum(axis=(1, 2)) / weight[chosen].sum(axis=(1, 2))
    misfit = np.sqrt(max(np.median(excess / drawn[chosen].max(axis=(1, 2)) ** 2), 0))
    return SpotFit(xy, fluxes, sample, float(misfit)), sums


@kernel
def _background_sums(
    light: np.ndarray,
    spots: np.ndarray,
    covered: np.ndarray,
    weight: np.ndarray,
    background: np.ndarray,
    scale: float,
    peak: float,
) -> np.ndarray:
    sums, f32 = np.empty((2, *light.shape), np.float32), np.float32
    allowed, stray = f32((0.05 * peak) ** 2), f32((STRAY * peak) ** 2)
    for y in range(light.shape[0]):
        for x in range(light.shape[1]):
            share = weight[y, x] / (f32(1) + weight[y, x] * (f32(0.03) * spots[y, x]) ** 2)
            residual = light[y, x] - spots[y, x]
            trust = f32(share * (residual**2 - allowed) <= 100) * (f32(UNDER_SPOTS) if covered[y, x] else f32(1))
            share *= trust / (f32(1) + share * stray)
            sums[0, y, x], sums[1, y, x] = share * scale * (residual + scale * background[y, x]), share * scale**2
    return sums


def _thermal_change(
    pixels: WeightedImage, background: np.ndarray, between: np.ndarray
) -> tuple[np.float32, np.float32]:
    """The frame's background as a scale and a level on the scan's, from the pixels between the spots."""
    few = np.s_[:, :: 1 + background.size // 250_000]  # every row, so that stripes average out
    usable = between[few] & (pixels.weight[few] > 0)
    common, own, weight = (image[few][usable].astype(float) for image in (background, pixels.data, pixels.weight))
    rows, columns = np.nonzero(usable)
    stripe = rows * CHANNELS + channel_of(np.arange(background.shape[1])[few[1]][columns], background.shape[1])
    scale, level = 1.0, np.median(own - common)
    for _ in range(2):
        miss = np.abs(own - scale * common - level)
        kept = miss <= 8 * np.median(miss)
        # About each stripe's own mean, since its offset would pass for a change of the background's gradient.
        means = np.bincount(stripe, kept * common) / np.maximum(np.bincount(stripe, kept), 1)
        spread, departure = (common - means[stripe])[kept], (own - common)[kept]
        # A background with no more structure than its own noise says nothing of the scale.
        scale = 1 + spread @ departure / (spread @ spread + 0.1 * len(spread) * np.median(miss) ** 2 + 1e-30)
        # Weights from a pixel's own value pull every mean low by one amount. It cancels only if this one has it too.
        level = np.average((own - scale * common)[kept], weights=weight[kept])
    return np.float32(scale), np.float32(level)


def _stripes(light: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The offsets of each channel's rows, from the pixels between the spots. They would go into the psflet's wings."""
    starts = np.arange(CHANNELS) * light.shape[1] // CHANNELS
    weight = weight * (weight * light**2 < 100)
    offsets = row_offsets(np.add.reduceat(weight * light, starts, axis=1), np.add.reduceat(weight, starts, axis=1))[0]
    return offsets.repeat(np.diff([*starts, light.shape[1]]), axis=1)


def _fit(
    data: np.ndarray, weight: np.ndarray, splines: list[np.ndarray], steps: int, field: np.ndarray, offsets: np.ndarray
) -> tuple:
    """Each spot's flux and step in (x, y), each with its error; its stamp; and its weights without the outliers."""
    basis = np.stack([draw_spots(image, field, offsets, steps) for image in splines], axis=1)  # psflet and its slopes
    flat = basis.reshape(len(basis), 3, -1)
    for final in (False, True):
        weighted = flat * weight.reshape(len(basis), 1, -1)
        normal = np.vecdot(weighted[:, None], flat[:, :, None]).astype(float)  # matmul is slow on many small matrices
        inverse = np.linalg.inv(normal + (1e-9 * normal.max() + 1e-30) * np.eye(3))
        solution = np.vecdot(inverse, np.vecdot(weighted, data.reshape(len(basis), 1, -1))[:, None])
        drawn = basis[:, 0] * solution[:, 0, None, None].astype(np.float32)
        if not final:
            allowed = 0.1 * drawn + 0.02 * drawn.max(axis=(1, 2), keepdims=True)
            weight = weight * (weight * (data - drawn) ** 2 < 25 * (1 + weight * allowed**2))
    flux = solution[:, 0]
    scale = 1 / np.maximum(flux, 1e-30)
    step, error = solution[:, 1:] * scale[:, None], np.sqrt(inverse[:, 1, 1] + inverse[:, 2, 2]) * scale
    return flux, np.sqrt(inverse[:, 0, 0]), step, error, drawn, weight
