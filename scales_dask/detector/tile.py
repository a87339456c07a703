"""The slope of some rows. All pixels are fitted alone, and then again those few that their neighbours tell more of."""

from typing import Any

import numpy as np

from ..core import flags
from ..core.errors import warn
from ..core.vectors import LANES, scratch
from . import coupling, linearity, lost_reads, polynomials, seeing, settling, spill
from .bad_pixels import flagged
from .inputs import Masters, RampOptions
from .lanes import RESTLESS, Slope, Strip, Tile, f32, plain
from .ramp_fit import fit_strips
from .reference import Border

HALO = seeing.REACH + 1  # the rows on each side that a pixel's slope depends on: a hit's box, and its leak
_NO_TOP = 1e12


def fit_tile(raw: np.ndarray, border: Border, masters: Masters, options: RampOptions, rows: slice) -> Slope:
    """The slope of the reads (read, y, x) of these rows, before the dark and the flat."""
    tile = as_tile(raw, border, masters, options, rows)
    # The weighted line would join the reads before a gap to those after it, and the gap may be a reset.
    likelihood = options.estimator == "likelihood" or bool(np.isnan(border.rows).any())
    slope, ends, _ = fit(tile, likelihood)
    dq = slope[2].ravel()
    marked = flagged(dq, RESTLESS | flags.JUMP | flags.SATURATED | flags.LOST_READS)
    marks, followed = dq[marked], marked[:0]
    dq[marked] = marks & ~np.uint16(RESTLESS)
    targets, around, place = seeing.crowded(slope[2], marked[marks & RESTLESS > 0])
    if "spill" not in options.skip and (marks & flags.SATURATED).any():
        own, ends = ends, spill.shared_ends(ends)
        _refit(tile, likelihood, slope, ends, cut := np.flatnonzero(ends < own))
        dq[cut] |= flags.SATURATED
    if "seeing" not in options.skip and targets.size:
        record = fit(picked(tile, around), False, keep=True)[2]
        followed = targets[seeing.refit(record, place, targets, ends, tile.gain, tile.frame_time, slope)]
    beside, leaks = _leaks(tile, marked[dq[marked] & marks & flags.JUMP > 0], masters, options)
    if beside.size:
        steady = ~np.isin(beside, followed, kind="sort")
        _refit(tile, likelihood, slope, ends, beside[steady], leaks[:, steady])
    _flag_lost(slope[2], border.lost(rows, raw.shape[2]), marked[marks & flags.LOST_READS > 0], masters)
    return slope


def _flag_lost(dq: np.ndarray, lost: np.ndarray, blank: np.ndarray, masters: Masters) -> None:
    """Flag the rows and channels that lack a read, and warn if many other pixels, at these flat indices, do too."""
    if blank.size and (~np.broadcast_to(lost, dq.shape).flat[blank]).sum() > lost_reads.LIT_PIXELS:
        warn(f"{masters.exposure.source}: reads of 0 are left out; their pixels have the flag LOST_READS")
    if lost.any():
        dq[np.broadcast_to(lost, dq.shape)] |= flags.LOST_READS


def _refit(
    tile: Tile, likelihood: bool, slope: Slope, ends: np.ndarray, pixels: np.ndarray, leaks: np.ndarray | None = None
) -> None:
    """Fit the pixels at these flat indices again, in place, from their reads before `ends` and less any `leaks`."""
    if not pixels.size:
        return
    pixels, each = np.unique(pixels, return_inverse=True)
    chosen = picked(tile, pixels)
    offsets, saturated = chosen.column_offsets.copy(), slope[2].ravel()[pixels] & flags.SATURATED
    if leaks is not None:
        np.add.at(offsets.T, each, leaks.T)
    offsets[np.arange(len(offsets))[:, None] >= ends.ravel()[pixels]] = np.nan
    rate, variance, dq = fit(chosen._replace(column_offsets=plain(offsets)), likelihood)[0]
    for image, values in zip(slope, (rate, variance, dq & ~np.uint16(RESTLESS) | saturated), strict=True):
        image.ravel()[pixels] = values[0]


def as_tile(raw: np.ndarray, border: Border, masters: Masters, options: RampOptions, rows: slice) -> Tile:
    """The kernel's input, for reads that lie in these rows of the border."""
    masters = polynomials.converted(masters, raw, border, rows)
    bias, first = masters.bias(), settling.first_read(masters)
    level, terms = (None if bias is None else masters.image("response", name) for name in ("saturation", "linearity"))
    top = _NO_TOP if terms is None else masters.number("response", "linearity_range")
    noise = None if options.read_noise else masters.image("noise", "read_noise")

    def image(master: np.ndarray | None, default: float) -> np.ndarray:
        return plain(np.full(raw.shape[1:], default, f32) if master is None else master)

    return Tile(
        plain(raw, np.uint16 if raw.dtype == np.uint16 else f32),
        plain(border.columns(np.arange(raw.shape[2]))),
        plain(border.rows[:, rows]),
        plain(border.waves[:, rows]),
        plain(border.shapes),
        plain(np.empty((0, 0)) if first is None else first),
        plain(border.settling),
        image(bias, 0),
        image(noise, options.read_noise or border.read_noise),
        image(level, top),
        (image(None, 0),) * linearity.TERMS if terms is None else tuple(map(plain, terms)),
        masters.gain(options),
        float(masters.exposure.frame_time),
        border.ceiling,
        border.blank,
        has_saturation=level is not None,
        has_bias=bias is not None,
    )


def fit(tile: Tile, likelihood: bool, keep: bool = False) -> tuple[Slope, np.ndarray, np.ndarray]:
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


def _widened(tile: Tile, width: int) -> Tile:
    """The tile with its last column repeated, to fill the last strip."""

    def wide(array: np.ndarray) -> np.ndarray:
        return plain(array.take(np.arange(width), axis=-1, mode="clip"), array.dtype.type) if array.size else array

    names = "raw", "column_offsets", "shapes", "settling", "bias", "read_noise", "top"
    arrays: dict[str, Any] = {name: wide(getattr(tile, name)) for name in names}
    return tile._replace(linearity=tuple(map(wide, tile.linearity)), **arrays)


def picked(tile: Tile, index: np.ndarray) -> Tile:
    """The pixels at these flat indices as one row, with all their offsets in those of the columns."""
    reads, (y, x) = len(tile.raw), np.divmod(index, tile.raw.shape[2])

    def image(master: np.ndarray) -> np.ndarray:
        return plain(master.ravel()[index][None])

    offsets = tile.column_offsets.take(x, axis=1) + tile.row_offsets.take(y, axis=1)
    for term, shape in enumerate(tile.shapes):
        offsets += tile.waves[..., term].take(y, axis=1) * shape[x]
    if tile.settling.size:
        offsets += tile.profile[:, None] * image(tile.settling)
    return tile._replace(
        raw=plain(tile.raw.reshape(reads, -1).take(index, axis=1)[:, None], tile.raw.dtype.type),
        column_offsets=plain(offsets),
        row_offsets=plain(np.zeros((reads, 1))),
        shapes=tile.shapes[:0],
        settling=tile.settling[:0],
        bias=image(tile.bias),
        read_noise=image(tile.read_noise),
        top=image(tile.top),
        linearity=tuple(map(image, tile.linearity)),
    )


def _leaks(tile: Tile, hits: np.ndarray, masters: Masters, options: RampOptions) -> tuple[np.ndarray, np.ndarray]:
    """As `coupling.leaks`, for those of these jumps that are not a bad pixel's own."""
    shares = coupling.shares_of(masters.parts["bias"].attrs if "bias" in masters.parts else {})
    if "ipc" in options.skip or not shares.any() or not hits.size:
        return hits[:0], np.empty((len(tile.raw), 0), f32)
    if (bad := masters.bad_pixels()) is not None:
        hits = hits[~bad[np.divmod(hits, bad.shape[1])]]
    (rate, *_), _, record = fit(picked(tile, hits), True, keep=True)
    return coupling.leaks(record, rate[0] * f32(tile.frame_time), hits, shares, tile.bias.shape)
