"""Reads to slopes: for each exposure one task for the whole ramp, one for each tile, and one for each band of rows.

A tile is all reads and columns of one chunk's rows. A band needs its own tiles and those beside it, where the fill
looks, so a slice costs little. The imager's stripes are the exception, since they need the whole frame. The result is
the same for any chunks of the reads.

Memory does not grow with a ramp's length if the array comes straight from `open_reads`, since each task then reads its
own pixels. Any other dask array has a whole exposure in memory until its offsets are measured.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import xarray as xr

from ..calibration import choice
from ..calibration.calibration import Calibration, as_calibration
from ..calibration.matching import DETECTOR_KINDS
from ..calibration.parts import Parts
from ..core.corrections import checked_skip
from ..core.errors import InputError
from ..core.graphs import Graph, lazy_arrays, name_of, spans
from ..core.identity import digest
from ..core.thresholds import GivenThresholds, checked_thresholds
from ..core.variables import ATTRS, CORRECTED_WITH, IMAGE, SLOPE_TYPES
from ..instrument.exposure import Exposure
from ..instrument.labels import with_exposures
from . import bad_pixels, dark_flat, odd_even, persistence, rates, stripes, tile, whole_ramp
from .inputs import BAND_ROWS, Masters, RampOptions, checked
from .labels import slope_labels
from .lanes import Slope

TILE_VALUES = 1 << 25  # the most raw values that a task reads at once


def fit_ramps(
    reads: xr.DataArray,
    cal: Calibration | None = None,
    *,
    read_noise: float | None = None,
    gain: float | None = None,
    reference_pixels: bool = True,
    fill: Literal["median", "gaussian"] | None = "median",
    estimator: Literal["likelihood", "weighted"] = "likelihood",
    skip: str | Iterable[str] | None = (),
    thresholds: GivenThresholds = None,
    earlier: xr.DataArray | Iterable[xr.DataArray] | None = None,
) -> xr.Dataset:
    """Fit each pixel's count rate, lazily, with every correction that the calibration allows.

    Parameters
    ----------
    reads : xarray.DataArray
        (..., read, y, x) in DN, as from `open_reads` or `correct_reads`, with any leading dimensions and chunks.
        Images (y, x) or (exposure, y, x) are taken as rates in DN/s, and get only the corrections that they lack.
    cal : Calibration, optional
        Each exposure gets the parts that suit it. One that it lacks is named in a warning and in `missing`.
    read_noise, gain : float, optional
        DN in one read, and e⁻/DN, in place of the calibration's. With neither, the noise is measured on the
        frame's edge and the gain is taken as 1, which overstates the variance of most detectors.
    reference_pixels : bool
        Whether the detector has reference pixels round its edge, with which offsets and 1/f noise are removed.
    fill : {"median", "gaussian", None}
        How bad pixels are filled from their neighbours. They keep DO_NOT_USE.
    estimator : {"likelihood", "weighted"}
        The likelihood fit with its jump search, or a weighted straight line, which searches for no jumps.
    skip : str or list of str
        Corrections to switch off: "reference", "lostreads", "reset", "hum", "oddeven", "linearity", "spill",
        "snowballs", "jumps", "ipc", "seeing", and for the imager "stripes".
    thresholds : mapping, optional
        Values in place of the defaults, such as ``{"jump": 6}``. The manual's "Looking into the steps" lists them.
    earlier : xarray.DataArray or list of them, optional
        Raw reads of other exposures, which may include these. A pixel that was nearly full in one of the last three
        before its own, within five minutes, gets the flag PERSISTENCE.

    Returns
    -------
    xarray.Dataset
        `rate` in DN/s, its `variance`, and the flags `dq`, on (..., y, x), in chunks of 128 rows. A pixel with fewer
        than two unsaturated reads is NaN. The reads' coordinates are kept, and each exposure's `applied`, `missing`,
        `corrections`, `thresholds`, `verdict`, `verdict_reasons`, `findings`, `gain`, `stripe_covariance_2` and
        `stripe_covariance_20` are added.

    Raises
    ------
    InputError
        If the calibration is for another camera, clock mode or frame size. On computing, if the counts fall from read
        to read, or no two reads in a row are good.

    Examples
    --------
    >>> slopes = sd.fit_ramps(sd.open_reads(paths), cal)
    >>> slopes.rate.isel(exposure=0, y=100, x=100).compute()  # fits a few tiles of one exposure
    """
    skipped, limits = checked_skip("skip", skip), checked_thresholds("thresholds", thresholds)
    options = RampOptions(read_noise, gain, bool(reference_pixels), fill, estimator, skipped, limits)
    return fit_with(reads, partial(suited_parts, as_calibration(cal)), options, earlier)


def suited_parts(cal: Calibration, exposure: Exposure) -> Parts:
    """The detector's parts for the exposure. A calibration whose parts are all for another set-up is refused."""
    return choice.require_detector(cal, exposure) if choice.of_kind(cal, *DETECTOR_KINDS) else {}


def fit_with(
    reads: xr.DataArray, parts_of: Callable[[Exposure], Parts], options: RampOptions, earlier: Any = None
) -> xr.Dataset:
    """`fit_ramps`, with a function that chooses each exposure's parts."""
    options = options.after(reads)
    reads, masters = checked(reads, parts_of, options)
    dims = tuple(dim for dim in reads.dims if dim != "read")
    leading, inputs = reads.shape[: len(dims) - 2], [reads.data]
    if "read" not in reads.dims or CORRECTED_WITH in reads.coords:
        given = reads.coords.variables
        inputs += [given[name].set_dims(reads.sizes).data if name in given else None for name in ("variance", "dq")]
    before, remembered = _remembered(earlier, masters)
    token = digest([token_of([*inputs, *before], masters, options), remembered])
    chunks = (tuple(band.stop - band.start for band in split(reads.shape[-2], BAND_ROWS)), reads.shape[-1:])
    by_index = dict(zip(np.ndindex(leading), zip(masters, remembered, strict=True), strict=True))
    build = partial(_add_tasks, token, inputs, before, by_index, options)
    outputs = {name: (chunks, dtype) for name, dtype in SLOPE_TYPES.items()}
    arrays = lazy_arrays(build, outputs, token, [*inputs, *before], leading)
    coords, attrs = slope_labels(reads, masters, options, dict(zip(dims, leading, strict=False)))
    return xr.Dataset({name: (dims, array, ATTRS[name]) for name, array in arrays.items()}, coords, attrs)


def token_of(inputs: list[Any], night: list[Masters], options: RampOptions) -> str:
    """A hash of all that the tasks depend on."""
    used = [([part.key for part in each.parts.values()], repr(replace(each, parts={}))) for each in night]
    return digest([[name_of(array) for array in inputs if array is not None], repr(options), used])


def _remembered(earlier: Any, night: list[Masters]) -> tuple[list[Any], list[list[tuple[int, tuple[int, ...]]]]]:
    """The earlier ramps' arrays, and for each exposure those that it may remember: an array and an index in it."""
    arrays: list[Any] = []
    places, exposures = [], []
    for reads in [] if earlier is None else earlier if isinstance(earlier, list | tuple) else [earlier]:
        if not isinstance(reads, xr.DataArray) or "read" not in reads.dims or CORRECTED_WITH in reads.coords:
            raise InputError("earlier", "is not raw reads", "give what open_reads returns, or a list of those")
        reads = reads.transpose(..., "read", *IMAGE)
        for index, exposure in zip(
            np.ndindex(reads.shape[:-3]), with_exposures(reads, reads.dims[:-3])[1], strict=True
        ):
            if exposure.shape != reads.shape[-2:]:
                raise InputError(exposure.source, "is cut out of its frame", "give `earlier` whole frames")
            places.append((len(arrays), index))
            exposures.append(replace(exposure, reads=reads.sizes["read"]))
        arrays.append(reads.data)
    choose = persistence.chooser(exposures)
    return arrays, [[places[index] for index in choose(masters.exposure)] for masters in night]


def _add_tasks(
    token: str, inputs: list[Any], before: list[Any], night: dict[Any, Any], options: RampOptions, graph: Graph
) -> None:
    (masters, remembered), height = night[graph.index], inputs[0].shape[-2]
    if inputs[0].ndim == len(graph.index) + 2:  # rates, with their variance and flags, are one tile
        rows, whole = slice(0, height), slice(None)
        images = [None if array is None else graph.region(array, whole, whole) for array in inputs]
        fits = [(rows, graph.add(f"fit-{token}", (0,), _from_rates, images, masters.as_task(graph, rows), options))]
    else:
        fits = _add_fits(token, inputs, masters, options, graph)
    fill = None if "fill" in masters.exposure.applied else options.fill
    halo = bad_pixels.HALO[fill]
    for i, band in enumerate(split(height, BAND_ROWS)):
        near = [fit for fit in fits if fit[0].start < band.stop + halo and fit[0].stop > band.start - halo]
        task = graph.add(f"fill-{token}", (i,), bad_pixels.filled_band, band, fill, *map(list, zip(*near, strict=True)))
        if remembered:
            in_frame = slice(masters.rows.start + band.start, masters.rows.start + band.stop), masters.columns
            last_reads = [graph.region(before[k], slice(-1, None), *in_frame, at=at) for k, at in remembered]
            arguments = task, last_reads, masters.as_task(graph, band), options.thresholds.persistence
            task = graph.add(f"persistence-{token}", (i,), persistence.flagged, *arguments)
        for item, name in enumerate(SLOPE_TYPES):
            graph.output(name, (i, 0), task, item)


def _add_fits(
    token: str, inputs: list[Any], masters: Masters, options: RampOptions, graph: Graph
) -> list[tuple[slice, Any]]:
    """The rows of each tile and the task that fits them, from raw reads, or corrected ones with variance and flags."""
    data, whole, ramp = inputs[0], slice(None), None
    if len(inputs) == 1:
        ramp = graph.add(f"ramp-{token}", (), *whole_ramp.task_for(graph, data, masters, options, side_spans(data)))
    fits = []
    for i, rows in enumerate(tile_spans(data)):
        wide = with_halo(rows, data.shape[-2])
        regions = [graph.region(array, whole, wide, whole) for array in inputs]
        arguments = regions, ramp, masters.as_task(graph, wide), options, rows, wide
        fits.append((rows, graph.add(f"fit-{token}", (i,), _from_reads, *arguments)))
    if not masters.has_stripes(options):
        return fits
    noise, weight = masters.parts["noise"].attrs, masters.read_noise_weight()
    found = graph.add(f"stripes-{token}", (), stripes.measure, [fit for _, fit in fits], noise, weight)
    return [
        (rows, graph.add(f"plain-{token}", (i,), stripes.subtracted, fit, found, rows))
        for i, (rows, fit) in enumerate(fits)
    ]


def _from_rates(images: list[Any], masters: Masters, options: RampOptions) -> Slope:
    return _calibrated(rates.as_slope(images[0], images[1], images[2], masters, options), masters)


def _from_reads(
    reads: list[Any],
    ramp: whole_ramp.WholeRamp | None,
    masters: Masters,
    options: RampOptions,
    rows: slice,
    wide: slice,
) -> Slope:
    """The slope of some rows, from the reads of these and of their halo, which together are `wide`."""
    if ramp is None:
        slope = tile.fit_corrected(reads[0], reads[1], reads[2], masters, options)
    else:
        slope = tile.fit_tile(reads[0], ramp, masters, options, wide)
    if slow := masters.slow_variance(options):
        np.maximum(slope[1] + np.float32(slow), slope[1] / 4, out=slope[1])
    slope = _calibrated(slope, masters)
    if prior := masters.odd_even_variance(options):
        odd_even.remove(slope, prior)
    if shared := masters.channel_variance(options):
        np.maximum(slope[1] - np.float32(shared), slope[1] / 4, out=slope[1])
    return tuple(image[rows.start - wide.start : rows.stop - wide.start] for image in slope)


def _calibrated(slope: Slope, masters: Masters) -> Slope:
    dark_flat.correct(slope, masters)
    bad_pixels.flag(slope[2], masters)
    return slope


def tile_spans(data: Any) -> list[slice]:
    """The rows of each tile: those of a chunk, unless that is more than a task may read at once."""
    return [rows for chunk in spans(data.chunks[-2]) for rows in split(chunk.stop, _most(data), chunk.start)]


def with_halo(rows: slice, height: int) -> slice:
    return slice(max(rows.start - tile.HALO, 0), min(rows.stop + tile.HALO, height))


def side_spans(data: Any) -> list[slice]:
    """The rows of a frame, in pieces that a task may read at once."""
    return split(data.shape[-2], _most(data))


def _most(data: Any) -> int:
    return TILE_VALUES // int(data.shape[-3] * data.shape[-1])


def split(stop: int, most: int, start: int = 0) -> list[slice]:
    """Rows in spans of `most`, or of one if that is 0."""
    return [slice(row, min(row + (most or 1), stop)) for row in range(start, stop, most or 1)]
