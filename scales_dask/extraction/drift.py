"""The drift along the traces, from the atmosphere's features in the spectrum of the sky.

The sky is modelled as the thermal light of the telescope and of the air, whose emissivity is one less its
transmission, times a smooth throughput. That must fit far better than any smooth spectrum, or the drift is unknown.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial.legendre import legvander
from scipy.ndimage import gaussian_filter1d

from ..instrument import atmosphere
from .kernels.cuts import AMPLITUDE, COVERAGE, VARIANCE, Cuts
from .traces import Traces

STEP = 0.25  # pixels along the trace
FURTHEST = 13.0
EDGE = 3.0  # pixels at each end of the band, where the filter cuts the light off
MODEL_ERROR = 0.01  # of the spectrum
CLEAR_MATCH = 0.2  # the greatest ratio of the two models' χ²


class SkyModel(NamedTuple):
    """Spectra (step, term) along the mean trace, toward rising y, from FURTHEST before it to FURTHEST beyond."""

    travel: np.ndarray  # (bin + 1,): of the bins' edges
    featured: np.ndarray
    smooth: np.ndarray


class Drift(NamedTuple):
    distance: float  # pixels along the traces
    error: float


def sky_model(traces: Traces) -> SkyModel:
    edges = traces.bins.edges[traces.order]
    travel = np.r_[0, np.hypot(*np.diff(traces.optics.mean_track(edges))).cumsum()]
    steps = np.arange(-FURTHEST / STEP, (travel[-1] + FURTHEST) / STEP + 1) * STEP
    bounds = np.interp(np.r_[steps, steps[-1] + STEP] - STEP / 2, travel, edges)
    sigma = traces.optics.fwhm / 2.355 / traces.along[1] / STEP
    widths, inside = np.gradient(atmosphere.WAVELENGTH), (steps > 0) & (steps < travel[-1])

    def seen(spectrum: np.ndarray, order: int = 0) -> np.ndarray:
        light = np.abs(np.diff(np.interp(bounds, atmosphere.WAVELENGTH + widths / 2, np.cumsum(spectrum * widths))))
        return gaussian_filter1d(light, sigma, order=order)[:, None]

    thermal, clear = atmosphere.thermal_light(), atmosphere.transmission()
    air, wetter = thermal * (1 - clear), thermal * (clear - atmosphere.transmission(2.5))
    slow = legvander(2 * steps / travel[-1] - 1, 4)
    featured = [seen(thermal) * slow[:, :3], seen(air) * slow[:, :2], seen(wetter), seen(air, 2), slow[:, :1]]
    terms = [np.hstack(each) for each in (featured, [seen(thermal) * slow, slow[:, :3]])]
    return SkyModel(travel, *(each / (np.abs(each[inside]).max(axis=0) + 1e-300) for each in terms))


def measure_drift(cuts: Cuts, traces: Traces, model: SkyModel, low: float, high: float) -> Drift | None:
    """How much further along these traces' light lies, between `low` and `high` pixels. None if it cannot be told."""
    margin = round(FURTHEST / STEP)
    size = len(model.smooth) - 2 * margin
    spectrum, weight = _mean_spectrum(cuts, traces, model.travel, size)
    moves = np.arange(max(round(low / STEP), -margin), min(round(high / STEP), margin) + 1)
    places = (np.arange(size) - moves[:, None]) * STEP
    weights = weight * ((places > EDGE) & (places < model.travel[-1] - EDGE))
    if len(moves) < 3 or np.count_nonzero(weights, axis=1).min() < 2 * model.smooth.shape[1]:
        return None
    featured, smooth = (_chi2(terms, margin - moves, spectrum, weights) for terms in (model.featured, model.smooth))
    best = int(np.argmin(featured / smooth))
    if featured[best] > CLEAR_MATCH * smooth[best] or smooth[best] - featured[best] < 100:
        return None
    # The same rows at each shift, so that none gains by leaving a poor one out.
    near = np.arange(-3, 4) + np.clip(moves[best], 3 - margin, margin - 3)
    chi2 = _chi2(model.featured, margin - near, spectrum, np.tile(weights[best], (len(near), 1)))
    if not 0 < (at := int(chi2.argmin())) < len(near) - 1:
        return None
    before, least, after = chi2[at - 1 : at + 2]
    curvature, scatter = before + after - 2 * least, max(least / np.count_nonzero(weights[best]), 1)
    return Drift(STEP * (near[at] + (before - after) / (2 * curvature)), STEP * np.sqrt(2 * scatter / curvature))


def roughness(cuts: Cuts, traces: Traces, model: SkyModel) -> float:
    """The reduced χ² of a smooth spectrum, where the traces lie now."""
    margin = round(FURTHEST / STEP)
    spectrum, weight = _mean_spectrum(cuts, traces, model.travel, len(model.smooth) - 2 * margin)
    places = np.arange(len(spectrum)) * STEP
    weight *= (places > EDGE) & (places < model.travel[-1] - EDGE)
    free = np.count_nonzero(weight) - model.smooth.shape[1]
    return float(_chi2(model.smooth, np.array([margin]), spectrum, weight[None])[0] / free) if free > 0 else np.inf


def _mean_spectrum(cuts: Cuts, traces: Traces, travel: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The flux in a pixel of trace at each step, and its weight. Lenslets far brighter than most are left out."""
    rows = cuts.first_row[:, None] + np.arange(cuts.values.shape[2])
    edges = traces.tables.edge_y + traces.tables.lean + traces.shift[1]
    place = np.array([np.interp(y, at, travel, np.nan, np.nan) for y, at in zip(rows, edges, strict=True)]) / STEP
    used = (cuts.values[:, COVERAGE] > 0.9) & (place < size - 1)
    flux, variance = cuts.values[:, AMPLITUDE], cuts.values[:, VARIANCE]
    level = (flux * used).sum(axis=1) / np.maximum(used.sum(axis=1), 1)
    typical = np.median(level[used.any(axis=1)]) if used.any() else 0
    used &= (np.abs(level - typical) < 0.3 * typical)[:, None]
    scale = np.broadcast_to(typical / np.where(used.any(axis=1), level, 1)[:, None], used.shape)[used]
    step, share = np.divmod(place[used], 1)

    def summed(values: np.ndarray | float) -> np.ndarray:
        shares = np.r_[(1 - share) * values, share * values]
        return np.bincount(np.r_[step, step + 1].astype(int), shares, size)

    count = summed(1.0) + 1e-9
    spectrum, noise = summed(flux[used] * scale) / count, summed(variance[used] * scale**2) / count**2
    return spectrum, (count > 0.2) / (noise + (MODEL_ERROR * spectrum) ** 2 + 1e-30)


def _chi2(terms: np.ndarray, starts: np.ndarray, spectrum: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of the best sum of the terms, as they lie from each of these starts."""
    root = np.sqrt(weights)
    design, data = sliding_window_view(terms, len(spectrum), axis=0)[starts] * root[:, None], spectrum * root
    normal = design @ design.swapaxes(1, 2)
    normal += (1e-10 * normal + 1e-30) * np.eye(terms.shape[1])
    amounts = np.linalg.solve(normal, design @ data[..., None])
    return ((data - (amounts * design).sum(axis=1)) ** 2).sum(axis=1) + 1e-30
