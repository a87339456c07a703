"""The optimal extraction: Horne's fit of the traces' cross-profiles to one detector row at a time.

The profiles of neighbouring traces overlap in their wings, so a row's amplitudes are solved together. That system
is tridiagonal, and with no overlap it is Horne's ΣwPd / ΣwP².
"""

import numpy as np

from ..core.vectors import LANES
from .kernels.cuts import QUANTITIES, WORKING, Cuts, Tracks, Work, fit_strips
from .kernels.memory import empty, zeros
from .kernels.profiles import sampling_for
from .traces import Traces
from .weights import WeightedImage

_NO_CUTS, _NO_MODELS = Cuts(np.zeros(0, int), zeros((0, 0, 0))), zeros((0, 0, 0))


def fit_cuts(image: WeightedImage, traces: Traces, stripes: float, prior: float) -> Cuts:
    """Fit every row of an image with no background.

    `stripes` is the covariance of two nearby pixels of one row, and `prior` the inverse variance of an unseen cut.
    """
    top, edges, margin = image.window.y0, traces.tables.edge_y, traces.spill + 1
    low, high = (edges[:, [0, -1]] + np.add([-margin, margin], traces.shift[1] - top)).T // LANES
    strips = int((high - low).max(initial=0)) + 1
    cuts = Cuts(top + LANES * low.astype(int), zeros((len(edges), QUANTITIES, strips * LANES)))
    _fit(image, traces, traces.shift[None], traces.spill, stripes, prior, cuts=cuts)
    return cuts


def model_rows(image: WeightedImage, traces: Traces, prior: float) -> np.ndarray:
    """The image of the cuts that fit this one, and that of those that would fit an image of ones."""
    models = empty((2, *image.data.shape))
    _fit(image, traces, traces.shift[None], traces.spill, 0.0, prior, models=models)
    return models


def explained(image: WeightedImage, traces: Traces, shifts: np.ndarray, prior: float) -> tuple[np.ndarray, float]:
    """For each shift, by how much cuts within the band lower χ² in the image; and the number of cuts."""
    return _fit(image, traces, shifts, 1.0, 0.0, prior)


def _fit(
    image: WeightedImage,
    traces: Traces,
    shifts: np.ndarray,
    spill: float,
    stripes: float,
    prior: float,
    cuts: Cuts = _NO_CUTS,
    models: np.ndarray = _NO_MODELS,
) -> tuple[np.ndarray, float]:
    tables, order, gains = traces.tables, traces.left_to_right, np.zeros(len(shifts))
    tracks = Tracks(
        tables.edge_x, tables.edge_y, order, np.stack([tables.edge_y[order, end] for end in (0, -1)]), spill
    )
    counts, strip = np.zeros((2, len(order)), int), empty((len(order) + 1, WORKING, LANES))
    work = Work(
        counts[0], counts[1], strip[1:], strip[0], sampling_for(tables, image.data.shape[1], keep=bool(models.size))
    )
    if not (cuts.values.size and image.saturated.any()):
        image = image._replace(saturated=image.saturated[:0])
    return gains, fit_strips(image, tracks, np.array(shifts, float), float(stripes), prior, work, cuts, models, gains)
