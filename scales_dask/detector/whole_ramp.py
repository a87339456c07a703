"""What belongs to a whole ramp, from its edges and a sample of its pixels: offsets, lost reads and snowballs."""

from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import Task

from ..core import robust
from ..core.errors import InputError, Notice, warn
from ..core.graphs import Graph
from ..instrument.geometry import BORDER
from . import lost_reads, reference, reset_anomaly, snowballs
from .inputs import Masters, RampOptions
from .reference import ReadOffsets
from .snowballs import Snowball

UNKNOWN_ANOMALY = 30  # read noises, by which the first reads may be off where no calibration tells
DRIFT = 3  # read noises that all pixels of a read may share, where no reference pixels take that off


class WholeRamp(NamedTuple):
    offsets: ReadOffsets  # NaN where a row or a channel of a read is lost
    blank: float = np.nan  # the value that marks one pixel's read as lost, if any does
    snowballs: tuple[Snowball, ...] = ()


def task_for(
    graph: Graph, data: Any, masters: Masters, options: RampOptions, spans: list[slice], at: Any = None
) -> tuple[Any, ...]:
    """The function and arguments of the task that measures an exposure's `WholeRamp`, from these spans of rows."""
    reads, (height, width), whole = slice(masters.exposure.reads), data.shape[-2:], slice(None)
    ends = [graph.region(data, reads, rows, whole, at=at) for rows in (slice(BORDER), slice(-BORDER, None))]
    edges = np.unique(np.clip(reference.edges(width), 0, width - 1))
    sampled = snowballs.sampled_columns(width if options.finds_snowballs else 0)
    columns = np.union1d(edges, sampled)
    sides = [Task(None, _parted, graph.region(data, reads, rows, columns, at=at), len(sampled)) for rows in spans]
    probe = [graph.region(data, reads, slice(y, y + 1), whole, at=at) for y in lost_reads.probe_rows(height).tolist()]
    return _measure, ends, sides, probe, masters.as_task(graph, slice(0, height)), options


def _parted(columns: np.ndarray, sampled: int) -> tuple[np.ndarray, np.ndarray]:
    """The side columns, and those between them. Of the latter, a long ramp keeps few reads, to bound the memory."""
    between, stride = slice(BORDER, BORDER + sampled), snowballs.read_stride(len(columns))
    sample = columns[::stride, :, between]
    return np.delete(columns, between, axis=2), sample.copy() if stride > 1 else sample


def _measure(end_rows: Any, pieces: Any, probe_rows: Any, masters: Masters, options: RampOptions) -> WholeRamp:
    side_pieces, sample_pieces = zip(*pieces, strict=True)
    ends, sides, probe = (np.concatenate(each, axis=1) for each in (end_rows, side_pieces, probe_rows))
    probe, source = probe[..., lost_reads.probe_columns(ends.shape[2])], masters.exposure.source
    has_all_sides = masters.layout.is_full and "reference" not in options.skip

    if "lostreads" in options.skip:
        lost = lost_reads.none_lost(*sides.shape[:2])
    else:
        lost = lost_reads.stale(ends, sides, probe, has_all_sides, source)
    offsets = _offsets(ends, sides, lost, masters, options)
    offsets = _with_probe(offsets, probe, lost.blank, has_all_sides, masters, options)
    if len(ends) > 1 and np.isnan(offsets.rows[1:] + offsets.rows[:-1]).all():
        raise InputError(source, "has no two good reads in a row", "take it again, or leave it out")
    found = _snowballs(sample_pieces, offsets, masters, options) if options.finds_snowballs else ()
    if "reset" in options.skip:
        offsets = offsets._replace(anomaly=0 * offsets.anomaly)
    return WholeRamp(offsets, lost.blank, found)


def _offsets(
    ends: np.ndarray, sides: np.ndarray, lost: lost_reads.Lost, masters: Masters, options: RampOptions
) -> ReadOffsets:
    """From the reference pixels, without those of lost reads."""
    height, width, layout = sides.shape[1], ends.shape[2], masters.layout
    has_reference = any(layout.margins) and "reference" not in options.skip
    if lost.rows.any() or lost.channels.any():
        by_column = lost.channels[:, None, layout.channels]
        outer = np.r_[np.arange(height)[:BORDER], np.arange(height)[-BORDER:]]
        ends = np.where(lost.rows[:, outer, None] | by_column, np.float32(np.nan), ends)
        if has_reference:
            sides = np.where(lost.rows[..., None] | by_column[..., reference.edges(width)], np.float32(np.nan), sides)
    offsets = reference.no_offsets(ends, height, layout.channels)
    if noise := masters.number("bias", "window_noise"):  # the edge of a window is lit, and would add photon noise
        offsets = offsets._replace(read_noise=noise)
    if has_reference:
        measure = reference.of_full_frame if layout.is_full else reference.of_window
        offsets = measure(offsets, ends, sides, masters, options)
    offsets.rows[lost.rows] = offsets.channels[lost.channels] = np.nan
    return offsets


def _with_probe(
    offsets: ReadOffsets, probe: np.ndarray, blank: float, has_all_sides: bool, masters: Masters, options: RampOptions
) -> ReadOffsets:
    """With what the lit pixels of the probe show: the reset anomaly's profile, and reads that break the steady rise."""
    (reads, height), width, source = offsets.rows.shape, len(offsets.channel), masters.exposure.source
    y, x = lost_reads.probe_rows(height), lost_reads.probe_columns(width)
    signal = np.where(np.isinf(probe) | (probe == blank), np.nan, probe) - offsets.at(y[:, None], x)
    if (first := reset_anomaly.first_read(masters)) is not None:
        offsets = offsets._replace(anomaly=reset_anomaly.profile(masters, signal, first[y][:, x]))
        signal -= offsets.anomaly[:, None, None] * first[y][:, x]
    if reads > 1 and signal[0].size >= lost_reads.FEWEST_PROBED and "lostreads" not in options.skip:
        noise = max(options.read_noise or 0, offsets.read_noise, 1) * (1 if has_all_sides else DRIFT)
        early = UNKNOWN_ANOMALY * noise if masters.number("bias", "settling_depth") is None else 0
        unsteady = lost_reads.unsteady(signal.reshape(reads, -1), noise, options.thresholds.lost_read, early, source)
        offsets.rows[unsteady] = np.nan
        if has_all_sides and robust.median(np.abs(signal[-1] - signal[0])) > noise:
            offsets.channels[:, lost_reads.unlit_channel(signal, width, noise, source)] = np.nan
    return offsets


def _snowballs(pieces: Any, offsets: ReadOffsets, masters: Masters, options: RampOptions) -> tuple[Snowball, ...]:
    x, stride = snowballs.sampled_columns(len(offsets.channel)), snowballs.read_stride(len(offsets.rows))
    sample = pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=1)
    if not sample[:, snowballs.CELL - 1 :].size:
        return ()
    with np.errstate(all="ignore"):
        cells = snowballs.cell_means(sample) - offsets.columns(x)[::stride, None]
        cells -= snowballs.cell_means(offsets.rows[::stride])[..., None]
        if offsets.shapes.size:
            cells -= snowballs.cell_means(offsets.waves[::stride]) @ offsets.shapes[:, x]
        if (first := reset_anomaly.first_read(masters)) is not None:
            cells -= offsets.anomaly[::stride, None, None] * snowballs.cell_means(first[None, :, x])
        knows_anomaly = masters.number("bias", "settling_depth") is not None
        noise = options.read_noise or masters.number("noise", "read_noise") or offsets.read_noise
        limits = options.thresholds.snowball, options.thresholds.jump
        found = snowballs.find(cells, offsets.channel[x], stride, noise, masters.gain(options), knows_anomaly, *limits)
    if found:
        places = ", ".join(f"x {each.x:.0f}, y {each.y:.0f}" for each in found[:3]) + ", …" * (len(found) > 3)
        cause = f"has a snowball or a shower, at {places}; the pixels around lose a read, and have the flag SNOWBALL"
        warn(Notice(masters.exposure.source, cause, kind="remark"))
    return found
