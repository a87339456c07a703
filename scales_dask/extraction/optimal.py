"""The optimal extraction: Horne's fit of the traces' cross-profiles to one detector row at a time.

The profiles of neighbouring traces overlap in their wings, so a row's amplitudes are solved together. That system
is tridiagonal, and with no overlap it is Horne's ΣwPd / ΣwP².
"""

from collections.abc import Sequence

import numpy as np

from ..core.vectors import LANES
from .kernels.cuts import QUANTITIES, WORKING, Cuts, Tracks, Work, fit_strips
from .kernels.memory import empty, zeros
from .kernels.profiles import sampling_for
from .kernels.strips import Source
from .traces import Traces
from .weights import Offsets, Tile, WeightedImage, as_tile, uniform
from .window import Window

_NO_CUTS, _NO_MODELS, _NO_IMAGE = Cuts(np.zeros(0, int), zeros((0, 0, 0))), zeros((0, 0, 0)), zeros((0, 0))
_NO_TILE = as_tile(0, *[_NO_IMAGE] * 3), uniform(0, (1, 0))


def fit_cuts(image: WeightedImage, traces: Traces, stripes: float, prior: float) -> Cuts:
    """Fit every row of an image with no background.

    `stripes` is the covariance of two nearby pixels of one row, and `prior` the inverse variance of an unseen cut.
    """
    cuts = _room(traces, image.window.y0)
    _fit(_whole(image), traces, stripes, prior, cuts=cuts)
    return cuts


def fit_tiles(tiles: Sequence[Tile], offsets: Offsets, traces: Traces, stripes: float, prior: float) -> Cuts:
    """As `fit_cuts` of the pixels under these traces, with no image of them made. Each tile begins a strip."""
    (y0, y1, x0, x1), cuts = traces.window(), _room(traces, 0)
    whole = Window(y0 - y0 % LANES, y1, x0 - x0 % LANES, x1 + -x1 % LANES)
    windows = (whole.common(Window(tile.y0, tile.y0 + len(tile.rate), 0, tile.rate.shape[1])) for tile in tiles)
    sources = [Source(window, _NO_IMAGE, _NO_IMAGE, tile, offsets) for window, tile in zip(windows, tiles, strict=True)]
    if sources := [source for source in sources if min(source.window.shape)]:
        _fit(sources, traces, stripes, prior, cuts=cuts)
    return cuts


def model_rows(image: WeightedImage, traces: Traces, prior: float) -> np.ndarray:
    """The image of the cuts that fit this one, and that of those that would fit an image of ones."""
    models = empty((2, *image.data.shape))
    _fit(_whole(image), traces, 0.0, prior, models=models)
    return models


def _whole(image: WeightedImage) -> list[Source]:
    return [Source(image.window, image.data, image.weight, *_NO_TILE)]


def _room(traces: Traces, top: int) -> Cuts:
    """For the cuts of strips that begin at this row."""
    edges, margin = traces.tables.edge_y, traces.spill + 1
    low, high = (
        np.floor((edges[:, end] + (traces.shift[1] - top + more)) / LANES) for end, more in ((0, -margin), (-1, margin))
    )
    length = LANES * (int((high - low).max(initial=0)) + 1)
    values = empty((len(edges) + 2, QUANTITIES, length))  # vectors may reach beyond the first and the last
    values.fill(0)
    return Cuts(top + LANES * low.astype(int), values[1:-1])


def _fit(
    sources: Sequence[Source],
    traces: Traces,
    stripes: float,
    prior: float,
    cuts: Cuts = _NO_CUTS,
    models: np.ndarray = _NO_MODELS,
) -> None:
    tables, order = traces.tables, traces.left_to_right
    ends = tables.edge_y[:, :: tables.x.shape[1]].T.take(order, 1)
    tracks = Tracks(tables.edge_x, tables.edge_y, order, ends, traces.spill)
    counts, strip = np.zeros((2, len(order)), int), empty((len(order) + 1, WORKING, LANES))
    sampling = sampling_for(tables, traces.optics.steps, sources[0].window.shape[1], keep=bool(models.size))
    work, (dx, dy) = Work(counts[0], counts[1], strip[1:], strip[0], sampling), map(float, traces.shift)
    for source in sources:
        fit_strips(source, tracks, dx, dy, float(stripes), prior, work, cuts, models)
