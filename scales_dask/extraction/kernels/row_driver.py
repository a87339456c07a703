"""The arrays that `rows.fit_strips` works in, and the calls that run it over an image or over tiles."""

from collections.abc import Sequence

import numpy as np

from ...core.vectors import LANES
from ..traces import Traces
from ..weights import Offsets, SlopeTile, WeightedImage, as_tile, uniform
from ..window import Window
from .memory import empty, zeros
from .profiles import sampling_for
from .rows import QUANTITIES, WORKING, RowFluxes, TraceEdges, Work, fit_strips
from .strips import Source

# The kernel is compiled for one set of types, so what a call does not need is given as an empty array.
_NO_FLUXES, _NO_MODELS, _NO_IMAGE = RowFluxes(np.zeros(0, int), zeros((0, 0, 0))), zeros((0, 0, 0)), zeros((0, 0))
_NO_TILE = as_tile(0, *[_NO_IMAGE] * 3), uniform(0, (1, 0))


def from_image(image: WeightedImage) -> list[Source]:
    return [Source(image.window, image.data, image.weight, *_NO_TILE)]


def from_tiles(tiles: Sequence[SlopeTile], offsets: Offsets, window: Window) -> list[Source]:
    """The tiles' parts of the window, widened to whole strips."""
    y0, y1, x0, x1 = window
    whole = Window(y0 - y0 % LANES, y1, x0 - x0 % LANES, x1 + -x1 % LANES)
    parts = [whole.common(Window(tile.y0, tile.y0 + len(tile.rate), 0, tile.rate.shape[1])) for tile in tiles]
    pairs = zip(parts, tiles, strict=True)
    return [Source(part, _NO_IMAGE, _NO_IMAGE, tile, offsets) for part, tile in pairs if min(part.shape)]


def room_for(traces: Traces, top: int) -> RowFluxes:
    """Zeroed row fluxes for these traces, in strips that begin at the row `top`."""
    edges, margin = traces.tables.edge_y[:, :: traces.tables.x.shape[1]] + (traces.shift[1] - top), traces.overhang + 1
    first_strip = np.floor((edges[:, 0] - margin) / LANES)
    last_strip = np.floor((edges[:, -1] + margin) / LANES)
    length = LANES * (int((last_strip - first_strip).max(initial=0)) + 1)
    values = zeros((len(edges) + 2, QUANTITIES, length))  # vectors may reach beyond the first and the last
    return RowFluxes(top + LANES * first_strip.astype(int), values[1:-1])


def run(
    sources: Sequence[Source],
    traces: Traces,
    stripes: float,
    prior: float,
    fluxes: RowFluxes = _NO_FLUXES,
    models: np.ndarray = _NO_MODELS,
) -> None:
    """Fill `fluxes`, or `models`."""
    if not sources:
        return
    tables, order = traces.tables, traces.left_to_right
    ends = tables.edge_y[:, :: tables.x.shape[1]].T.take(order, 1)
    paths = TraceEdges(tables.edge_x, tables.edge_y, order, ends, traces.overhang)
    counts, strip = np.zeros((2, len(order)), int), empty((len(order) + 1, WORKING, LANES))
    sampling = sampling_for(tables, traces.optics.steps, sources[0].window.shape[1], keep=bool(models.size))
    work, (dx, dy) = Work(counts[0], counts[1], strip[1:], strip[0], sampling), map(float, traces.shift)
    for source in sources:
        fit_strips(source, paths, dx, dy, float(stripes), prior, work, fluxes, models)
