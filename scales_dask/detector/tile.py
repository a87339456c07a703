"""The slope of a tile, which is some rows of a frame.

All pixels are fitted alone. Then those few are fitted again that their neighbours tell more about.
"""

from typing import Any

import numpy as np

from ..core import flags
from ..core.errors import Notice, warn
from ..core.vectors import LANES, scratch
from . import charge_migration, coupling, jumps, linearity, lost_reads, polynomials, reset_anomaly, seeing, snowballs
from .bad_pixels import flagged
from .inputs import Masters, RampOptions
from .lanes import POOR_FIT, RampTile, Slope, Strip, f32, plain
from .ramp_fit import fit_strips
from .whole_ramp import WholeRamp

HALO = seeing.REACH + 1  # the rows on each side that a pixel's slope depends on: a hit's box, and its leak
_NO_TOP = 1e12
_OF_READS = flags.SATURATED | flags.NO_CALIBRATION | flags.LOST_READS | flags.SNOWBALL  # a pixel takes its reads' flags


def fit_tile(raw: np.ndarray, ramp: WholeRamp, masters: Masters, options: RampOptions, rows: slice) -> Slope:
    """The slope of the raw reads (read, y, x) of these rows, before the dark and the flat."""
    # The weighted line would join the reads before a gap to those after it, and the gap may be a reset.
    likelihood = options.estimator == "likelihood" or bool(np.isnan(ramp.offsets.rows).any())
    slope = _with_neighbours(as_tile(raw, ramp, masters, options, rows), likelihood, masters, options)
    _flag_lost(slope[2], ramp.offsets.lost(rows), masters)
    for snowball in snowballs.touching(ramp.snowballs, rows):
        slope[2][...] |= snowballs.flags_of(snowball, rows, raw.shape[2])
    return slope


def fit_corrected(
    signal: np.ndarray, variance: np.ndarray, dq: np.ndarray, masters: Masters, options: RampOptions
) -> Slope:
    """As `fit_tile`, from what `correct_reads` gives. The search for jumps is made anew, since it may have changed."""
    dq = np.nan_to_num(dq, nan=flags.DO_NOT_USE).astype(flags.DTYPE)
    of_reads = np.bitwise_or.reduce(dq, axis=0) & _OF_READS
    likelihood = options.estimator == "likelihood" or bool((of_reads & (flags.LOST_READS | flags.SNOWBALL)).any())
    slope = _with_neighbours(corrected_tile(signal, variance, dq, masters, options), likelihood, masters, options)
    slope[2][...] |= of_reads | np.bitwise_or.reduce(np.where(dq & flags.SNOWBALL, dq & flags.JUMP, 0), axis=0)
    return slope


def _with_neighbours(tile: RampTile, likelihood: bool, masters: Masters, options: RampOptions) -> Slope:
    slope, ends, _ = fit(tile, likelihood)
    dq = slope[2].ravel()
    marked = flagged(dq, POOR_FIT | flags.JUMP | flags.SATURATED)
    marks = dq[marked]
    dq[marked] = marks & ~np.uint16(POOR_FIT)
    suspects, around, place = seeing.crowded(slope[2], marked[marks & POOR_FIT > 0])

    if "spill" not in options.skip and (marks & flags.SATURATED).any():
        own_ends, ends = ends, charge_migration.shared_ends(ends)
        shortened = np.flatnonzero(ends < own_ends)
        _refit(tile, likelihood, slope, ends, shortened)
        dq[shortened] |= flags.SATURATED

    changing = marked[:0]  # the pixels whose light changes
    if "seeing" not in options.skip and suspects.size:
        record = fit(picked(tile, around), False, keep=True)[2]
        # Charge that migrates into the peers would pass for a rise of the light, so they lose those reads too.
        good = record[2]
        good[np.arange(len(good))[:, None] >= ends.ravel()[around]] = 0
        limits = tile.jump_limits[0], float(options.thresholds.seeing)
        changing = suspects[seeing.refit(record, place, suspects, ends, tile.gain, tile.frame_time, limits, slope)]

    hits = marked[dq[marked] & marks & flags.JUMP > 0]
    beside, leaks = _leaks(tile, hits, masters, options)
    if beside.size:
        steady = ~np.isin(beside, changing, kind="sort")
        _refit(tile, likelihood, slope, ends, beside[steady], leaks[:, steady])
    return slope


def _flag_lost(dq: np.ndarray, lost: np.ndarray, masters: Masters) -> None:
    """Flag the rows and channels that lack a read, and warn if the kernel has found many other pixels that do."""
    blank, lost = flagged(dq.ravel(), flags.LOST_READS), np.broadcast_to(lost, dq.shape)
    if blank.size and (~lost.flat[blank]).sum() > lost_reads.LIT_PIXELS:
        warn(Notice(masters.exposure.source, "reads of 0 are left out", "their pixels have the flag LOST_READS"))
    if lost[0].any() or lost[:, 0].any():
        dq[lost] |= flags.LOST_READS


def _refit(
    tile: RampTile,
    likelihood: bool,
    slope: Slope,
    ends: np.ndarray,
    pixels: np.ndarray,
    leaks: np.ndarray | None = None,
) -> None:
    """Fit the pixels at these flat indices again, in place, from their reads before `ends` and less any `leaks`."""
    if not pixels.size:
        return
    pixels, each = np.unique(pixels, return_inverse=True)
    chosen = picked(tile, pixels)
    offsets = chosen.column_offsets.copy()
    if leaks is not None:
        np.add.at(offsets.T, each, leaks.T)
    offsets[np.arange(len(offsets))[:, None] >= ends.ravel()[pixels]] = np.nan
    rate, variance, dq = fit(chosen._replace(column_offsets=plain(offsets)), likelihood)[0]
    dq = dq & ~np.uint16(POOR_FIT) | slope[2].ravel()[pixels] & (flags.SATURATED | flags.LOST_READS)
    for image, values in zip(slope, (rate, variance, dq), strict=True):
        image.ravel()[pixels] = values[0]


def as_tile(raw: np.ndarray, ramp: WholeRamp, masters: Masters, options: RampOptions, rows: slice) -> RampTile:
    """The kernel's input, for raw reads that lie in these rows of the ramp."""
    offsets = ramp.offsets
    masters = polynomials.converted(masters, raw, offsets, rows)
    bias, anomaly = masters.bias(), reset_anomaly.first_read(masters)
    level, terms = (None if bias is None else masters.image("response", name) for name in ("saturation", "linearity"))
    terms = None if "linearity" in options.skip else terms
    top = _NO_TOP if terms is None else masters.number("response", "linearity_range")

    def image(master: np.ndarray | None, default: float) -> np.ndarray:
        return plain(np.full(raw.shape[1:], default, f32) if master is None else master)

    noise = None if options.read_noise else masters.image("noise", "read_noise")
    if noise is not None and (drift := masters.drift_variance(options)).any():
        noise = np.where(noise > 0, np.sqrt(noise**2 + drift), noise)
    raw = snowballs.left_out(raw, ramp.snowballs, rows)
    return RampTile(
        raw=plain(raw, np.uint16 if raw.dtype == np.uint16 else f32),
        column_offsets=plain(offsets.columns(np.arange(raw.shape[2]))),
        row_offsets=plain(offsets.rows[:, rows]),
        waves=plain(offsets.waves[:, rows]),
        shapes=plain(offsets.shapes),
        anomaly=plain(np.empty((0, 0)) if anomaly is None else anomaly),
        anomaly_profile=plain(offsets.anomaly),
        bias=image(bias, 0),
        read_noise=image(noise, options.read_noise or offsets.read_noise),
        top=image(level, top),
        linearity=(image(None, 0),) * linearity.TERMS if terms is None else tuple(map(plain, terms)),
        read_variance=plain(np.empty((0, 0, 0))),
        gain=masters.gain(options),
        frame_time=float(masters.exposure.frame_time),
        ceiling=offsets.ceiling,
        blank=ramp.blank,
        saturation=float(options.thresholds.saturation),
        jump_limits=_jump_limits(options),
        has_saturation=level is not None,
        has_bias=bias is not None,
    )


def corrected_tile(
    signal: np.ndarray, variance: np.ndarray, dq: np.ndarray, masters: Masters, options: RampOptions
) -> RampTile:
    """The kernel's input, for reads (read, y, x) that need no more correction."""
    (reads, height, width), zero = signal.shape, plain(np.zeros(signal.shape[1:]))
    known = (variance > 0) & (variance < np.inf)
    variance = plain(np.where(known, variance, 1))
    return RampTile(
        raw=plain(np.where(known & (dq & flags.DO_NOT_USE == 0), signal, np.nan)),
        column_offsets=plain(np.zeros((reads, width))),
        row_offsets=plain(np.zeros((reads, height))),
        waves=plain(np.empty((reads, height, 0))),
        shapes=plain(np.empty((0, width))),
        anomaly=plain(np.empty((0, 0))),
        anomaly_profile=plain(np.zeros(reads)),
        bias=zero,
        read_noise=plain(np.sqrt(variance.min(axis=0))),
        top=plain(zero + _NO_TOP),
        linearity=(zero,) * linearity.TERMS,
        read_variance=variance,
        gain=masters.gain(options),
        frame_time=float(masters.exposure.frame_time),
        ceiling=np.inf,
        blank=np.nan,
        saturation=1.0,
        jump_limits=_jump_limits(options),
        has_saturation=True,
        has_bias=True,
    )


def _jump_limits(options: RampOptions) -> tuple[float, float]:
    return (np.inf, np.inf) if "jumps" in options.skip else jumps.limits(options.thresholds.jump)


def fit(tile: RampTile, likelihood: bool, keep: bool = False) -> tuple[Slope, np.ndarray, np.ndarray]:
    """Each pixel alone: its slope, the reads that it has before it fills, and with `keep` the record of its reads."""
    reads, height, width = tile.raw.shape
    if width % LANES:
        slope, ends, record = fit(_widened(tile, width + -width % LANES), likelihood, keep)
        *images, ends, record = (np.ascontiguousarray(array[..., :width]) for array in (*slope, ends, record))
        return tuple(images), ends, record
    slope = tuple(np.empty((height, width), dtype) for dtype in (f32, f32, flags.DTYPE))
    ends, record = np.empty((height, width), np.uint16), np.empty((4, reads, width * keep), f32)
    fit_strips(tile, likelihood, scratch(len(Strip._fields) - 1, reads), slope, ends, record)
    return slope, ends, record


def _widened(tile: RampTile, width: int) -> RampTile:
    """The tile with its last column repeated, to fill the last strip."""

    def wide(array: np.ndarray) -> np.ndarray:
        return plain(array.take(np.arange(width), axis=-1, mode="clip"), array.dtype.type) if array.size else array

    names = "raw", "column_offsets", "shapes", "anomaly", "bias", "read_noise", "top", "read_variance"
    arrays: dict[str, Any] = {name: wide(getattr(tile, name)) for name in names}
    return tile._replace(linearity=tuple(map(wide, tile.linearity)), **arrays)


def picked(tile: RampTile, index: np.ndarray) -> RampTile:
    """The pixels at these flat indices as one row, with all their offsets in those of the columns."""
    reads, (y, x) = len(tile.raw), np.divmod(index, tile.raw.shape[2])

    def image(master: np.ndarray) -> np.ndarray:
        return plain(master.ravel()[index][None])

    def planes(array: np.ndarray) -> np.ndarray:
        return plain(array.reshape(reads, -1).take(index, axis=1)[:, None], array.dtype.type) if array.size else array

    offsets = tile.column_offsets.take(x, axis=1) + tile.row_offsets.take(y, axis=1)
    for term, shape in enumerate(tile.shapes):
        offsets += tile.waves[..., term].take(y, axis=1) * shape[x]
    if tile.anomaly.size:
        offsets += tile.anomaly_profile[:, None] * image(tile.anomaly)
    return tile._replace(
        raw=planes(tile.raw),
        column_offsets=plain(offsets),
        row_offsets=plain(np.zeros((reads, 1))),
        shapes=tile.shapes[:0],
        anomaly=tile.anomaly[:0],
        bias=image(tile.bias),
        read_noise=image(tile.read_noise),
        top=image(tile.top),
        linearity=tuple(map(image, tile.linearity)),
        read_variance=planes(tile.read_variance),
    )


def _leaks(tile: RampTile, hits: np.ndarray, masters: Masters, options: RampOptions) -> tuple[np.ndarray, np.ndarray]:
    """As `coupling.leaks`, for those of these jumps that are not a bad pixel's own."""
    shares = coupling.shares_of(masters.parts["bias"].attrs if "bias" in masters.parts else {})
    if "ipc" in options.skip or not shares.any() or not hits.size:
        return hits[:0], np.empty((len(tile.raw), 0), f32)
    if (bad := masters.bad_pixels()) is not None:
        hits = hits[~bad[np.divmod(hits, bad.shape[1])]]
    (rate, *_), _, record = fit(picked(tile, hits), True, keep=True)
    return coupling.leaks(record, rate[0] * f32(tile.frame_time), hits, shares, tile.bias.shape)
