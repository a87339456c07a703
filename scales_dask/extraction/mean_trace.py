"""The mean trace: the light of some hundreds of lenslets, averaged along and across their traces.

Each trace meets the pixels at another phase, so the mean is sampled far better than any one spectrum, and has little
noise (Kelson 2003, PASP 115, 688). It is all that the placing of the traces needs to know of a frame.

A row flux is the light of one trace in one detector row. Here it is the amplitude of a Gaussian that is fitted together
with a constant, so that neither the background nor a row's stripe matters. Pixels get equal weights, which keeps it
linear in the light.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from ..core.compiled import inner, kernel
from .psflet import Optics
from .traces import Flexure
from .weights import SlopeTile, WeightedImage, weigh
from .window import Window

ROW_FLUXES = 24_000  # in a sample of lenslets: enough for a dark K sky, and few enough to take some milliseconds
HALF_APERTURE = 3.2  # pixels each side of a trace: half way to the next
HALF_ROW = int(HALF_APERTURE) + 1  # the pixels that this can reach
PHASES = 64  # places of a trace within a pixel at which its profile is tabulated
MOST_LOST = 0.45  # of a row's light, on bad pixels
LEAST_RESPONSE = 0.005  # of a row's fit; it has less only if the pixels beside the trace are all bad
PROFILE_STEP = 0.25  # pixels between the samples of the profile across the traces
PROFILE_ROWS = 4000  # that it is made from
FAINTEST_PEAK = 0.15  # of the profile's highest, for a trace
SIGNIFICANT = 5.0  # standard deviations
CELL = 32  # columns of the cells in which the brightest light is sought
CORNER_HANDICAP = (
    0.6  # of a corner's light: under even light the sample is to lie mid-field, where a turn matters least
)
SIGMA_TO_FWHM = 2.355


class Sample(NamedTuple):
    """Some lenslets, where they are expected to lie, and the pixels about them."""

    travel: np.ndarray  # (step,): pixels from the band's blue end, one apart
    xy: np.ndarray  # (x or y, lenslet, step), from the image's corner
    image: WeightedImage


class MeanTrace(NamedTuple):
    travel: np.ndarray
    flux: np.ndarray  # the mean row flux, in DN/s; 0 where no trace has pixels
    variance: np.ndarray  # of that; infinite where no trace has pixels
    pivot: np.ndarray  # (x, y): the centre of the light that went into it


def _aperture_and_profile(offsets: np.ndarray, optics: Optics) -> tuple[np.ndarray, np.ndarray]:
    """How much each pixel counts, and the Gaussian that stands for a trace, at these offsets from it along a row."""
    sigma = optics.fwhm / SIGMA_TO_FWHM / optics.across[0]
    profile = np.exp(-0.5 * (offsets / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi))
    return np.clip(HALF_APERTURE + 0.5 - np.abs(offsets), 0, 1), profile


def fit_weights(offsets: np.ndarray, optics: Optics) -> np.ndarray:
    """The weights that give a row flux from light that is sampled evenly at these offsets from the trace."""
    aperture, profile = _aperture_and_profile(offsets, optics)
    contrast = aperture * (profile - np.average(profile, weights=aperture))
    return contrast / (contrast @ profile)


def brightest_place(rows: WeightedImage, height: int) -> np.ndarray:
    """Where on the detector, as (x, y), traces stand out most from their noise in some evenly spaced rows."""
    apart = round(HALF_APERTURE)
    weight = np.minimum(rows.weight[:, apart:], rows.weight[:, :-apart])
    power = (rows.data[:, apart:] - rows.data[:, :-apart]) ** 2 * weight
    cells = np.add.reduceat(power, np.arange(0, power.shape[1], CELL), axis=1)
    rows_in_cell = CELL * len(cells) / height
    cells = ndimage.median_filter(cells, (3, 1))  # a hot pixel or a cosmic ray is in one row only
    cells = ndimage.gaussian_filter(cells, (rows_in_cell, 1), mode="constant")
    y, x = ((np.arange(count) + 0.5) / count for count in cells.shape)
    handicap = 2 * CORNER_HANDICAP * ((x - 0.5) ** 2 + (y[:, None] - 0.5) ** 2)
    row, column = np.unravel_index(np.argmax(cells * (1 - handicap)), cells.shape)
    return np.array([x[column] * rows.data.shape[1], y[row] * height])


def take_sample(tiles: list[SlopeTile], optics: Optics, flexure: Flexure, near: np.ndarray, beyond: float) -> Sample:
    """The lenslets nearest to a place on the detector, followed for this many pixels beyond each end of the band."""
    travel = np.arange(-np.ceil(beyond), optics.length + beyond + 1)
    x, y = optics.positions(optics.middle)
    distance = np.abs(x - near[0]) if optics.sliced else np.hypot(x - near[0], y - near[1])
    lenslets = np.argsort(distance)[: ROW_FLUXES // round(optics.length)]
    xy = flexure.moved(optics.positions(optics.wavelength_at(travel), lenslets), optics.shape)
    (x0, y0), (x1, y1) = xy.min(axis=(1, 2)), xy.max(axis=(1, 2))
    window = Window(int(y0), int(y1), int(x0), int(x1)).grown(int(1.2 * beyond) + 2 * HALF_ROW)
    return Sample(travel, xy - np.array([window.x0, window.y0])[:, None, None], weigh(tiles, window))


def find_traces(sample: Sample, optics: Optics, reach: float) -> np.ndarray:
    """How far across from their expected place, within `reach` pixels, the sample's rows show a trace."""
    half = int((reach + HALF_APERTURE) / optics.across[0]) + 2
    offsets = np.arange(-half, half + PROFILE_STEP, PROFILE_STEP)
    profile, variance = _mean_profile(sample, optics, half)
    weights = fit_weights(np.arange(-4, 4 + PROFILE_STEP, PROFILE_STEP), optics)
    flux, error = ndimage.correlate1d(profile, weights), np.sqrt(ndimage.correlate1d(variance, weights**2))

    is_searched = np.abs(offsets) * optics.across[0] <= reach
    is_peak = flux == ndimage.maximum_filter1d(flux, round(HALF_APERTURE / PROFILE_STEP))
    stands_out = flux > np.maximum(SIGNIFICANT * error, FAINTEST_PEAK * flux[is_searched].max())
    peaks = np.flatnonzero(is_searched & is_peak & stands_out)
    before, at, after = flux[peaks - 1], flux[peaks], flux[peaks + 1]
    vertex = (after - before) / (2 * (2 * at - before - after))
    return (offsets[peaks] + vertex * PROFILE_STEP) * optics.across[0]


def _mean_profile(sample: Sample, optics: Optics, half: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the pixels from `half` columns left of the traces to as many right of them, and its variance."""
    in_band = (sample.travel >= 0) & (sample.travel <= optics.length)
    points = sample.xy[..., in_band].reshape(2, -1)
    x, y = points[:, np.random.default_rng(0).integers(points.shape[1], size=PROFILE_ROWS)]
    rows = np.round(y).astype(int)
    x = x + (rows - y) * optics.redward[0] / optics.redward[1]
    left = np.ceil(x).astype(int) - half
    data, weight = (
        sliding_window_view(image, 2 * half, axis=1)[rows, left] for image in (sample.image.data, sample.image.weight)
    )
    usable = weight > 0
    data -= data.sum(axis=1, keepdims=True) / np.maximum(usable.sum(axis=1, keepdims=True), 1)
    steps = np.round((left - x + half) / PROFILE_STEP).astype(int)[:, None] + np.arange(2 * half) * round(
        1 / PROFILE_STEP
    )
    size = round(2 * half / PROFILE_STEP) + 1
    sums = [np.bincount(steps[usable], each, size) for each in (None, data[usable], 1 / weight[usable])]
    count, light, noise = ndimage.gaussian_filter1d(np.array(sums, float), 0.5 / PROFILE_STEP)  # bridges missing phases
    return light / (count + 1e-9), noise / (count + 1e-9) ** 2


def mean_trace(sample: Sample, optics: Optics, across: float = 0.0) -> MeanTrace:
    """The mean of the sample's traces, if they lie this many pixels across from their expected place."""
    x, y = sample.xy + across * optics.across[:, None, None]
    phases = np.arange(1 - HALF_ROW, 1 + HALF_ROW) - np.linspace(0, 1, PHASES + 1)[:, None]
    aperture, profile = _aperture_and_profile(phases, optics)
    flux, variance, kept = _follow_traces(sample.image.data, sample.image.weight, x, y, aperture, profile)

    # Where some traces have lost their rows, the others are scaled up by those traces' share of the light.
    brightness = np.maximum(flux.sum(axis=1), 0) / np.maximum(kept.sum(axis=1), 1)
    brightness += 0.1 * brightness.mean() + 1e-30
    share = brightness / brightness.sum()
    seen = share @ kept
    scale = np.divide(1, seen * len(x), out=np.zeros_like(seen), where=seen > 0.1)
    mean_variance = np.where(scale > 0, variance.sum(axis=0) * scale**2, np.inf)
    pivot = np.array([x.mean(axis=1), y.mean(axis=1)]) @ share + (sample.image.window.x0, sample.image.window.y0)
    return MeanTrace(sample.travel, flux.sum(axis=0) * scale, mean_variance, pivot)


@kernel
def _follow_traces(
    data: np.ndarray, weight: np.ndarray, x: np.ndarray, y: np.ndarray, aperture: np.ndarray, profile: np.ndarray
) -> np.ndarray:
    """Each trace's row flux, its variance, and the share of it that could be measured, as (3, lenslet, step).

    A cubic B-spline shares the rows out among the steps. It smooths alike at any phase, so pixels leave no mark.
    """
    lenslets, steps = x.shape
    followed = np.zeros((3, lenslets, steps))
    for lenslet in range(lenslets):
        own_x, own_y = x[lenslet], y[lenslet]
        first_row = int(min(own_y[0], own_y[-1])) - 1
        rows = np.zeros((int(abs(own_y[-1] - own_y[0])) + 6, 3))
        is_fitted = np.zeros(len(rows), np.bool_)
        for step in range(steps):
            other = step + 1 if step + 1 < steps else step - 1
            lean = (own_x[other] - own_x[step]) / (own_y[other] - own_y[step])
            for row in range(int(own_y[step]) - 1, int(own_y[step]) + 3):
                at, distance = row - first_row, row - own_y[step]
                if not is_fitted[at]:
                    rows[at] = _fit_row(data[row], weight[row], own_x[step] + lean * distance, aperture, profile)
                    is_fitted[at] = True
                near = abs(distance)
                share = 2 / 3 - near**2 + near**3 / 2 if near < 1 else (2 - near) ** 3 / 6
                for quantity in range(3):
                    followed[quantity, lenslet, step] += share * rows[at, quantity]
    return followed


@inner
def _fit_row(
    data: np.ndarray, weight: np.ndarray, x: float, aperture: np.ndarray, profile: np.ndarray
) -> tuple[float, float, float]:
    """The row flux of a trace at `x`, its variance, and 1. All are zero if too many of its pixels are bad."""
    phase, left = round((x - int(x)) * PHASES), int(x) + 1 - HALF_ROW
    area = light = lost = 0.0
    for pixel in range(2 * HALF_ROW):
        if weight[left + pixel] > 0:
            area += aperture[phase, pixel]
            light += aperture[phase, pixel] * profile[phase, pixel]
        else:
            lost += profile[phase, pixel]
    if lost > MOST_LOST:
        return 0.0, 0.0, 0.0
    flux = variance = response = 0.0
    for pixel in range(2 * HALF_ROW):
        if weight[left + pixel] > 0:
            contrast = aperture[phase, pixel] * (profile[phase, pixel] - light / area)
            flux += contrast * data[left + pixel]
            variance += contrast**2 / weight[left + pixel]
            response += contrast * profile[phase, pixel]
    return (flux / response, variance / response**2, 1.0) if response > LEAST_RESPONSE else (0.0, 0.0, 0.0)
