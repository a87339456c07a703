"""The reads as the ramp fit sees them. `corrected` takes them through the steps' NumPy twins, one after another."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..calibration.calibration import Calibration, as_calibration
from ..core import flags
from ..core.corrections import checked_skip
from ..core.errors import InputError
from ..core.graphs import Graph, lazy_arrays
from ..core.thresholds import GivenThresholds, checked_thresholds
from ..core.variables import ATTRS, CORRECTED_WITH
from . import charge_migration, linearity, saturation, snowballs, tile, whole_ramp
from .bad_pixels import flag, flagged
from .fit_ramps import side_spans, suited_parts, tile_spans, token_of, with_halo
from .inputs import Masters, RampOptions, checked
from .lanes import RampTile, f32
from .ramp_fit import BEYOND_FLATS
from .whole_ramp import WholeRamp

_TYPES = {"reads": f32, "variance": f32, "dq": flags.DTYPE}
_ATTRS = {"long_name": "corrected signal above the bias", "units": "DN"}
_VARIANCE_ATTRS = {"long_name": "variance of the read noise", "units": "DN2"}


def correct_reads(
    reads: xr.DataArray,
    cal: Calibration | None = None,
    *,
    read_noise: float | None = None,
    reference_pixels: bool = True,
    skip: str | Iterable[str] | None = (),
    thresholds: GivenThresholds = None,
) -> xr.DataArray:
    """The reads as the ramp fit sees them, lazily, with each read's flags.

    They are less the bias, the offsets that the reference pixels show and the reset anomaly, and they are linear.
    `fit_ramps` takes them in place of raw reads, also after you have changed their values or their flags.

    Parameters
    ----------
    reads, cal, read_noise, reference_pixels, skip, thresholds
        As for `fit_ramps`, which takes these options over from the result.

    Returns
    -------
    xarray.DataArray
        DN on (..., read, y, x), with NaN for a read that is lost. Two coordinates have the same dimensions: the flags
        `dq`, and the `variance` of the read noise in DN². The fit leaves out a read that is NaN or has DO_NOT_USE. JUMP
        marks the first read after a jump; the fit searches again, so that flag only informs.

    Raises
    ------
    InputError
        As `fit_ramps` does, and for an image of rates.

    Examples
    --------
    >>> corrected = sd.correct_reads(sd.open_reads(path), cal)
    >>> corrected.isel(y=100, x=100).plot()
    >>> slope = sd.fit_ramps(corrected.where(corrected.read != 3), cal)  # without the fourth read
    """
    if CORRECTED_WITH in getattr(reads, "coords", ()):
        raise InputError("reads", "are corrected already", "give the raw reads")
    skipped, limits = checked_skip("skip", skip), checked_thresholds("thresholds", thresholds)
    options = RampOptions(read_noise, None, bool(reference_pixels), skip=skipped, thresholds=limits)
    reads, night = checked(reads, partial(suited_parts, as_calibration(cal)), options)
    if "read" not in reads.dims:
        raise InputError(night[0].exposure.source, "holds rates, not reads", "give the raw file")

    data, leading, token = reads.data, reads.shape[:-3], token_of([reads.data], night, options)
    chunks = (data.shape[-3:-2], tuple(rows.stop - rows.start for rows in tile_spans(data)), data.shape[-1:])
    build = partial(_add_tasks, token, data, np.reshape(np.array(night), leading), options)
    outputs = {f"corrected_{name}": (chunks, dtype) for name, dtype in _TYPES.items()}
    signal, variance, dq = lazy_arrays(build, outputs, token, [data], leading).values()
    result = reads.copy(deep=False, data=signal).assign_attrs(_ATTRS)
    result.encoding = {}
    added = {"variance": (reads.dims, variance, _VARIANCE_ATTRS), "dq": (reads.dims, dq, ATTRS["dq"])}
    return result.assign_coords(added | {CORRECTED_WITH: ((), np.array(options.as_text(), object))})


def _add_tasks(token: str, data: Any, night: np.ndarray, options: RampOptions, graph: Graph) -> None:
    masters, whole = night[graph.index], slice(None)
    ramp = graph.add(f"ramp-{token}", (), *whole_ramp.task_for(graph, data, masters, options, side_spans(data)))
    for i, rows in enumerate(tile_spans(data)):
        wide = with_halo(rows, data.shape[-2])
        arguments = graph.region(data, whole, wide, whole), ramp, masters.as_task(graph, wide), options, rows, wide
        task = graph.add(f"correct-{token}", (i,), _of_rows, *arguments)
        for item, name in enumerate(_TYPES):
            graph.output(f"corrected_{name}", (0, i, 0), task, item)


def _of_rows(
    raw: np.ndarray, ramp: WholeRamp, masters: Masters, options: RampOptions, rows: slice, wide: slice
) -> tuple[np.ndarray, ...]:
    """From the raw reads of some rows and of their halo, which together are `wide`."""
    signal, variance, dq = corrected(tile.as_tile(raw, ramp, masters, options, wide), "spill" not in options.skip)
    _flag_jumps(signal, variance, dq, masters, options)
    for snowball in snowballs.touching(ramp.snowballs, wide):
        dq[snowball.reads] |= snowballs.flags_of(snowball, wide, raw.shape[2])
    of_pixels = np.zeros(raw.shape[1:], flags.DTYPE)
    flag(of_pixels, masters)
    dq |= of_pixels & (flags.BAD_PIXEL | flags.REFERENCE)  # the fit gives these pixels a rate, and flags it
    own = slice(rows.start - wide.start, rows.stop - wide.start)
    return signal[:, own], variance[:, own], dq[:, own]


def corrected(pixels: RampTile, charge_migrates: bool = True) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The signal (read, y, x), its read noise's variance and its flags: all that the kernel does before it fits."""
    reads, noise, top = len(pixels.raw), pixels.read_noise, pixels.top
    read = np.arange(reads)[:, None, None]
    with np.errstate(all="ignore"):
        offsets = pixels.column_offsets[:, None] + pixels.row_offsets[..., None]
        if pixels.anomaly.size:
            offsets += pixels.anomaly_profile[:, None, None] * pixels.anomaly
        for term, shape in enumerate(pixels.shapes):
            offsets += pixels.waves[..., term, None] * shape
        blank = pixels.raw == pixels.blank
        measured = pixels.raw - (pixels.bias + offsets)
        measured[blank | np.isinf(measured)] = np.nan
        calibrated = np.isfinite(pixels.bias + top + noise + sum(pixels.linearity)) & (noise > 0) & (top > 0)

        signal, variance = linearity.correct(measured, noise, top, pixels.linearity)
        variance = np.where(np.isnan(measured), noise**2, variance)

        level = top * f32(pixels.saturation) if pixels.has_saturation else np.inf
        end = saturation.first_saturated(pixels.raw, measured, level, pixels.ceiling)
        if not pixels.has_saturation:
            room = min(pixels.ceiling, saturation.FULL_SCALE) - pixels.bias if pixels.has_bias else np.inf
            end = np.where(end < reads, end, saturation.plateau_start(signal, np.sqrt(variance[-1]), pixels.gain, room))
        end = np.where(calibrated, end, reads)
        beyond_flats = (pixels.raw - pixels.bias > BEYOND_FLATS * top) & (not pixels.has_saturation)

    if charge_migrates:
        after_last_good = (((read < end) & np.isfinite(signal)) * (read + 1)).max(axis=0)
        charged = (after_last_good > 0) | ((signal[0] > charge_migration.CHARGED * noise) & pixels.has_bias)
        own_end = np.where((end < reads) & charged, after_last_good, reads)
        shared_end = charge_migration.shared_ends(own_end)
        end = np.where(shared_end < own_end, np.minimum(shared_end, end), end)

    dq = np.zeros(signal.shape, flags.DTYPE)
    dq[read >= end] |= flags.SATURATED | flags.DO_NOT_USE
    dq[np.isnan(signal)] |= flags.DO_NOT_USE
    dq[np.isnan(offsets) | (blank & ~blank.all(axis=0))] |= flags.LOST_READS
    dq[beyond_flats] |= flags.NO_CALIBRATION
    dq[:, ~calibrated] |= flags.NO_CALIBRATION | flags.DO_NOT_USE
    return signal.astype(f32), variance.astype(f32), dq


def _flag_jumps(
    signal: np.ndarray, variance: np.ndarray, dq: np.ndarray, masters: Masters, options: RampOptions
) -> None:
    """Mark, in place, the read that ends each difference which the fit leaves out as a jump."""
    slope = tile.fit_corrected(signal, variance, dq, masters, replace(options, skip=(*options.skip, "ipc")))
    if (hits := flagged(slope[2].ravel(), flags.JUMP)).size:
        pixels = tile.picked(tile.corrected_tile(signal, variance, dq, masters, options), hits)
        _, _, good, used = tile.fit(pixels, True, keep=True)[2]
        jumped = good[1:] * good[:-1] > used[1:]
        undecided = ~jumped.any(axis=0)  # of only two differences, either may hold it
        jumped |= undecided & (used[1:] > 0) & (used.sum(axis=0) == 2)
        dq.reshape(len(dq), -1)[1:, hits] |= jumped * flags.DTYPE(flags.JUMP)
