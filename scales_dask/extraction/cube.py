"""Extracted spectra, divided by the lenslet flat and laid out as a cube."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core import flags
from ..core.compiled import kernel
from ..core.graphs import spans
from ..core.variables import CUBE
from .blocks import Setup
from .covariance import merge_bands, to_correlation, with_flat_error
from .line_spread import line_width
from .rebin import POOR, Spectra
from .tasks import Chi2Block, OptimalBlock

_EMPTY = flags.DO_NOT_USE | flags.NO_CALIBRATION


def coordinates(setups: Sequence[Setup], leading: dict[Any, int], lags: int) -> dict[str, Any]:
    """The lenslets' places have the leading dimensions only if the exposures have different scans."""
    optics, edges = setups[0].traces.optics, setups[0].traces.bins.cube_edges
    places = {setup.optics.identity: setup.traces.optics.places for setup in set(setups)}
    dims, (x, y) = CUBE[1:], optics.places.copy()
    if len(places) > 1:
        stacked = np.stack([places[setup.optics.identity] for setup in setups], axis=1)
        dims, (x, y) = (*leading, *dims), stacked.reshape(2, *leading.values(), *optics.grid)  # type: ignore[assignment]
    widths = {setup.optics.identity: line_width(setup.traces.optics) for setup in set(setups)}
    shape = tuple(leading.values())
    return {
        "wavelength": (edges[1:] + edges[:-1]) / 2,
        "wavelength_low": ("wavelength", edges[:-1].copy()),
        "wavelength_high": ("wavelength", edges[1:].copy()),
        "lens_y": np.arange(optics.grid[0]),
        "lens_x": np.arange(optics.grid[1]),
        "lag": np.arange(1, lags + 1),
        "detector_x": (dims, x),
        "detector_y": (dims, y),
        "reference_wavelength": optics.middle,
        "flat_error": (tuple(leading), np.reshape([setup.flat_error for setup in setups], shape)),
        "line_width": (tuple(leading), np.reshape([widths[setup.optics.identity] for setup in setups], shape)),
    }


def lay_out(
    setup: Setup, method: str, chunk: tuple[int, int], blocks: Sequence[OptimalBlock | Chi2Block], lags: int
) -> dict[str, np.ndarray]:
    """One chunk of each of the cube's arrays, from the blocks that have its lenslets."""
    traces, layout = setup.traces, setup.blocks.layouts[method]
    optics, bins = traces.optics, traces.bins
    rows, columns = (spans(sizes)[at] for sizes, at in zip(layout.chunks, chunk, strict=True))
    shape = (rows.stop - rows.start, columns.stop - columns.start)
    count, size = len(bins.centres), shape[0] * shape[1]
    places = np.full(optics.grid, -1)
    places[rows, columns] = np.arange(size).reshape(shape)
    flux, dq = np.full((count, size), np.nan, np.float32), np.full((count, size), _EMPTY, flags.DTYPE)
    bands = np.empty((traces.lags + 1, count, size), np.float32)
    bands[0] = np.nan
    for number, spectra, blank in (block.found for block in blocks):
        fitted, own = layout.blocks[number]
        spaxels = places.ravel()[optics.spaxels[fitted.lenslets]]
        taken = np.flatnonzero(own & (spaxels >= 0))
        moves = taken.astype(np.uint32), spaxels[taken].astype(np.uint32), traces.order.step, traces.first_in_band
        _gather(spectra, blank, setup.throughput(fitted.lenslets[taken]), *moves, Spectra(flux, bands, dq))
    dq[(bins.centres < optics.covered[0]) | (bins.centres > optics.covered[1])] |= _EMPTY
    if bins.merge > 1:
        flux, bands = flux.reshape(-1, bins.merge, size).sum(axis=1), merge_bands(bands, bins.merge)
        dq = np.bitwise_or.reduce(dq.reshape(-1, bins.merge, size), axis=1)
    bands[0] = with_flat_error(flux, bands[0], setup.flat_error**2)
    arrays = {"flux": flux, "variance": bands[0].copy(), "dq": dq, "correlation": to_correlation(bands[: lags + 1])}
    return {name: array.reshape(*array.shape[:-1], *shape) for name, array in arrays.items()}


@kernel
def _gather(
    block: Spectra,
    blank: np.ndarray,
    flat: np.ndarray,
    lenslets: np.ndarray,
    spaxels: np.ndarray,
    direction: int,
    first: int,
    chunk: Spectra,
) -> None:
    """Put some of a block's lenslets in their spaxels and in rising wavelength, divided by their throughputs.

    `flat` has those, and is left with their inverses. The band begins at the block's bin `first`.
    """
    bins = len(flat)
    for w in range(bins):
        for n in range(len(lenslets)):
            flat[w, n] = np.float32(1) / flat[w, n]
    for w in range(bins):
        b = first + (w if direction > 0 else bins - 1 - w)
        flux, variance, dq, lacks, own = block.flux[b], block.covariance[0, b], block.dq[b], blank[b], flat[w]
        fluxes, variances, qualities = chunk.flux[w], chunk.covariance[0, w], chunk.dq[w]
        for n in range(len(lenslets)):
            i, spaxel = lenslets[n], spaxels[n]
            if (own[n] > 0) & (variance[i] > 0) & (flux[i] == flux[i]) & ~lacks[i]:
                fluxes[spaxel], variances[spaxel] = flux[i] * own[n], variance[i] * own[n] * own[n]
                qualities[spaxel] = dq[i]
            elif own[n] > 0:
                qualities[spaxel] = dq[i] | POOR
        for lag in range(1, min(len(chunk.covariance), bins - w)):
            source, target = block.covariance[lag, b if direction > 0 else b - lag], chunk.covariance[lag, w]
            later = flat[w + lag]
            for n in range(len(lenslets)):
                target[spaxels[n]] = source[lenslets[n]] * own[n] * later[n]
