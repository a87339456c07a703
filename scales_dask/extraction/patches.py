"""χ² fits of a few patches, which tell how well the traces' place and shape match the frame."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import correlate1d

from .least_squares import pose
from .traces import Flexure, Traces
from .weights import SlopeTile, weigh
from .window import Window

PATCH = (128, 64)  # rows and columns
TOLERANCE = 0.2
BETWEEN_TRACES = 0.8  # where the traces can mimic no more than the rest of a uniform level
NOISE_ALLOWANCE = 1.5  # times the variance, which is not exact
MARGIN = 6  # of a patch: voxels cut by its edge can take up background there
MODEL_ERROR = 0.01  # of a pixel's light
STRIPE = 3.0  # a generous 1σ of a row's stripe, in units of the quietest pixel's noise


class Patches(NamedTuple):
    offset: np.ndarray  # (patch,): how much further across the traces its light lies, in pixels
    information: np.ndarray  # the inverse variance of that
    lever: np.ndarray  # how far across a turn of one degree moves it
    level: float  # of the background
    misfit: float  # the rms of the light between the traces, over that of the model
    blur: float  # by what share the traces are surely wider than the model


def fit_patches(tiles: list[SlopeTile], traces: Traces, flexure: Flexure, prior: float) -> Patches:
    fits = [fit for patch in _patches(traces) if (fit := _fit_patch(tiles, traces.moved(flexure, patch), patch, prior))]
    if not fits:
        return Patches(np.zeros(0), np.zeros(0), np.zeros(0), 0.0, 0.0, 0.0)
    offset, information, lever, *rest = np.transpose(fits)
    return Patches(offset, information, lever, *np.median(rest, axis=1).tolist())


def _patches(traces: Traces) -> list[Window]:
    """Windows spread along the field's diagonal, on different rows so that their stripes average out."""
    tables, (height, width) = traces.tables, traces.optics.shape
    y0, y1 = np.clip([traces.boxes[0].min(), traces.boxes[1].max()], 0, height)
    x0, x1 = np.clip([tables.x[:, 0].min(), tables.x[:, 0].max()], 0, width)
    count = int(np.clip((y1 - y0) // PATCH[0], 3, 5))
    places = (np.arange(count) + 0.5) / count
    corners = np.stack([y0 + places * (y1 - y0), x0 + places * (x1 - x0)], axis=1) - np.divide(PATCH, 2)
    return [Window(y, y + PATCH[0], x, x + PATCH[1]) for y, x in corners.astype(int).tolist()]


def _fit_patch(tiles: list[SlopeTile], traces: Traces, patch: Window, prior: float) -> tuple[float, ...] | None:
    image = weigh(tiles, patch)
    problem = pose(image, traces, prior)
    kept = patch.grown(-MARGIN).common(problem.window).inside(problem.window)
    weight = problem.weight[kept]
    if np.count_nonzero(weight) <= weight.size / 4:
        return None
    residual = problem.window.cut(image.data, patch)
    flux, _ = problem.solve(residual, TOLERANCE)
    # What the traces cannot mimic of a uniform level. It must stand well above the noise to be solved well.
    trial = 30 * float(weight.max()) ** -0.5
    unexplained = np.full(residual.shape, trial, np.float32)
    mimic, _ = problem.solve(unexplained, TOLERANCE)
    unexplained, residual = unexplained[kept] / trial, residual[kept]
    level = np.vdot(weight * unexplained, residual) / np.vdot(weight * unexplained, unexplained)
    residual, model = residual - level * unexplained, problem.image(flux - mimic * (level / trial))

    rise = _slope(model, traces.across)
    curvatures = _slope(rise, traces.across)[kept], _slope(_slope(model, traces.along), traces.along)[kept]
    rise, model = rise[kept], model[kept]
    information = np.vdot(weight * rise, rise) + 1e-30
    offset = -np.vdot(weight * rise, residual) / information
    # A wider spot adds half its extra variance times the curvature across. A line does so along the trace.
    terms = np.stack([*curvatures, model, np.ones_like(model)]).astype(float)
    even = weight / (1 + weight * (MODEL_ERROR * model.max()) ** 2)
    widening, error = _first_term(terms, residual, even, STRIPE * float(weight.max()) ** -0.5 * unexplained)
    sure_blur = np.sign(widening) * max(abs(widening) - 3 * error, 0) / (traces.optics.fwhm / 2.355) ** 2
    x, y = np.subtract((patch.x0 + patch.x1, patch.y0 + patch.y1), traces.optics.shape[::-1]) / 2
    lever = np.radians(x * traces.across[1] - y * traces.across[0])
    return offset, information, lever, level, _misfit(residual, model, weight, unexplained), sure_blur


def _first_term(terms: np.ndarray, residual: np.ndarray, weight: np.ndarray, stripe: np.ndarray) -> tuple[float, float]:
    """The first coefficient, and its error, in a fit of these images to the residual.

    A stripe leaves light between the traces, and in a faint frame would pass for blur. So each row also has its own
    multiple of that row of `stripe`, which is 1σ of one.
    """
    multiples = (weight * stripe * terms).sum(axis=2) / ((weight * stripe**2).sum(axis=1) + 1)
    weighted = (weight * (terms - multiples[..., None] * stripe)).reshape(len(terms), -1)
    covariance = np.linalg.pinv(weighted @ terms.reshape(len(terms), -1).T)
    return covariance[0] @ weighted @ residual.ravel(), np.sqrt(abs(covariance[0, 0]))


def _misfit(residual: np.ndarray, model: np.ndarray, weight: np.ndarray, unexplained: np.ndarray) -> float:
    """The rms of the residual between the traces, beyond its noise, over that of the model.

    On the traces themselves an unresolved line leaves a residual, though nothing is wrong.
    """
    used = weight > 0
    between = used & (unexplained > BETWEEN_TRACES)
    noise = 1 / weight[between]
    excess = (residual[between] ** 2).sum() - NOISE_ALLOWANCE * noise.sum()
    return float(np.sqrt(max(excess, 0) / max((model[used] ** 2).sum(), noise.sum(), 1e-30)))


def _slope(image: np.ndarray, direction: np.ndarray) -> np.ndarray:
    dy, dx = (correlate1d(image, np.array([-1, 9, -45, 0, 45, -9, 1]) / 60, axis) for axis in (0, 1))
    return np.float32(direction[0]) * dx + np.float32(direction[1]) * dy
