"""What the reference pixels tell about each read: the channels' offsets, the 1/f noise of the rows, and the pickup.

The side pixels give one value a row. Its filter comes from the power spectrum, averaged over the reads. The top quarter
of that gives the white floor, and a power law below the first crossing of the floor gives the signal. The filter's gain
is signal / (signal + floor).
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ..core import robust
from ..instrument.geometry import BORDER, CHANNELS
from . import odd_even, pickup
from .inputs import Masters, RampOptions

ROUNDING_NOISE = 12**-0.5  # DN
TWELVE_BITS = 4095
WIDENED = 6  # mean deviations, which is about 5σ, for a group to whose scatter 1/f noise adds
NOISY = 0.4  # of the limit; a pixel whose mean deviation over a long ramp exceeds that is left out of every read


class ReadOffsets(NamedTuple):
    """What the electronics add to each read of one ramp, in DN. An offset is NaN where the read is lost."""

    channels: np.ndarray  # (read, channel, even or odd column)
    rows: np.ndarray  # (read, y)
    waves: np.ndarray  # (read, y, term): each term of the pickup and the odd/even difference, times its shape
    shapes: np.ndarray  # (term, x)
    anomaly: np.ndarray  # (read,): the share of the first read's reset anomaly
    channel: np.ndarray  # (x,): each column's
    read_noise: float  # of a typical pixel on the frame's edge
    ceiling: float  # the converter's top if the reads may have twelve bits, else infinity
    level: float = np.nan  # of the reference pixels
    pickup: float = 0.0  # rms, like the next
    odd_even: float = 0.0

    def columns(self, x: np.ndarray) -> np.ndarray:
        """The offsets (read, ...) of these columns."""
        return self.channels.reshape(len(self.rows), -1).take(2 * self.channel[x] + x % 2, axis=1)

    def at(self, y: np.ndarray, x: np.ndarray, reads: slice = slice(None)) -> np.ndarray:
        """All offsets (read, y, x) of the rows (y, 1) and the columns (x,), but for the reset anomaly."""
        total = self.columns(x)[reads, None] + self.rows[reads, y]
        for term, shape in enumerate(self.shapes):
            total += self.waves[reads, y, term] * shape[x]
        return total

    def lost(self, rows: slice) -> np.ndarray:
        """Whether the pixels of these rows lack a read. It broadcasts to (y, x)."""
        lost_rows = np.isnan(self.rows[:, rows]).any(axis=0)[:, None]
        lost_channels = np.isnan(self.channels).any(axis=(0, 2))
        return lost_rows | lost_channels[self.channel] if lost_channels.any() else lost_rows


def edges(size: int) -> list[int]:
    """The indices of a full frame's reference pixels along one axis."""
    return [*range(BORDER), *range(size - BORDER, size)]


def channel_of(x: np.ndarray, width: int) -> np.ndarray:
    return x * CHANNELS // width


def no_offsets(ends: np.ndarray, height: int, channel: np.ndarray) -> ReadOffsets:
    """Only what the first and last rows (read, row, x) say of the noise and the converter."""
    present = np.flatnonzero(np.isfinite(ends).any(axis=(1, 2)))
    steps = np.diff(ends[present[:5]].astype(np.float32), axis=0)
    noise = np.fmax(np.sqrt(robust.clipped_variance(steps[..., 2:] - steps[..., :-2])) / 2, ROUNDING_NOISE)
    ceiling = np.inf if (ends > TWELVE_BITS).any() else TWELVE_BITS
    reads, _, width = ends.shape
    sizes = (reads, CHANNELS, 2), (reads, height), (reads, height, 0), (0, width), (reads,)
    channels, rows, waves, shapes, anomaly = (np.zeros(size, np.float32) for size in sizes)
    return ReadOffsets(channels, rows, waves, shapes, anomaly, channel, float(noise), float(ceiling))


def of_full_frame(
    offsets: ReadOffsets, ends: np.ndarray, sides: np.ndarray, masters: Masters, options: RampOptions
) -> ReadOffsets:
    """Fill in `no_offsets`, from the top and bottom reference rows (read, 8, x) and the side columns (read, y, 8).

    Each reference pixel is taken about its own mean over the reads, which removes its pedestal and its reset
    noise. The master bias only sets the level common to all reads, which saturation and linearity need.
    """
    (reads, height, _), width = sides.shape, ends.shape[2]
    y, x = np.array(edges(height)), np.array(edges(width))
    limit = options.thresholds.reference * offsets.read_noise
    across, level = _about_mean(ends)
    defined = np.isfinite(across).sum(axis=0).reshape(len(y), CHANNELS, -1)
    across[:, (defined < defined.max(axis=(0, 2), keepdims=True)).reshape(level.shape)] = np.nan  # its mean differs
    down = _about_mean(sides.transpose(0, 2, 1))[0]
    waves, shapes = [], []
    most_lines = 0 if "hum" in options.skip else pickup.MOST_LINES
    for line in range(most_lines + 1):  # each line of pickup that is found changes the other terms
        offsets.channels[:] = _common_part(_grouped(across), limit).reshape(reads, CHANNELS, 2)
        swing = down - offsets.columns(x)[..., None]
        if np.isnan(swing).any():
            swing -= _over_reads(swing)
        series = _common_part(swing[:, None], limit)[:, 0]
        if line == most_lines or (wave := pickup.strongest_line(series, options.thresholds.pickup)) is None:
            break
        shape = pickup.along_rows(across - offsets.columns(np.arange(width))[:, None], wave[:, y], offsets.read_noise)
        across -= (wave[:, y, None] * shape).real
        down -= (wave[:, None] * shape[x, None]).real
        waves += [wave.real, -wave.imag]
        shapes += [shape.real, shape.imag]
    offsets.rows[:] = filter_flicker(series)
    offsets = offsets._replace(pickup=float(np.sqrt(np.sum(np.square(waves)) / (2 * series.size))))
    alternation = (
        None if "oddeven" in options.skip else odd_even.from_sides(swing - series[:, None], offsets.read_noise)
    )
    if alternation is not None:
        waves, shapes = [*waves, alternation], [*shapes, odd_even.signs(width)]
        offsets = offsets._replace(odd_even=float(alternation.std()))
    if waves:
        offsets = offsets._replace(waves=np.stack(waves, -1, dtype=np.float32), shapes=np.array(shapes, np.float32))
    if (bias := masters.bias()) is not None:
        above_bias = robust.clipped_mean(_grouped(level - bias[y]), axis=1)
        offsets.channels[:] += np.nan_to_num(above_bias).reshape(CHANNELS, 2)
    return offsets._replace(level=float(robust.median((level if reads > 1 else ends[0].astype(np.float32))[:, ::3])))


def of_window(
    offsets: ReadOffsets, ends: np.ndarray, sides: np.ndarray, masters: Masters, options: RampOptions
) -> ReadOffsets:
    """As `of_full_frame`, for a window of which only some edges are reference pixels. No pickup is looked for.

    Reference rows give the offset of every channel. With none, the side columns give that of their own channel.
    """
    height, width, bias = sides.shape[1], ends.shape[2], masters.bias()
    limit = options.thresholds.reference * offsets.read_noise
    is_reference = np.repeat(np.equal(masters.layout.margins, BORDER), BORDER)
    in_ends, in_sides = is_reference[: 2 * BORDER], is_reference[2 * BORDER :]
    y, x = np.array(edges(height))[in_ends], np.array(edges(width))[in_sides]
    down, side_level = _about_mean(sides.transpose(0, 2, 1)[:, in_sides])
    if y.size:
        across, level = _about_mean(ends[:, in_ends])
        lines, columns, level = (
            across.transpose(0, 2, 1),
            np.arange(width),
            (level - (0 if bias is None else bias[y])).T,
        )
    else:
        lines, columns, level = down, x, side_level - (0 if bias is None else bias[:, x].T)

    groups = 2 * offsets.channel[columns] + columns % 2
    for group in np.unique(groups):
        offset = _common_part(lines[:, groups == group].reshape(len(lines), 1, -1), limit)[:, 0]
        above_bias = 0 if bias is None else np.nan_to_num(robust.clipped_mean(level[groups == group].ravel()))
        offsets.channels[:, group // 2, group % 2] = offset + above_bias
    if x.size:
        swing = down - offsets.columns(x)[..., None]
        offsets.rows[:] = filter_flicker(_common_part((swing - _over_reads(swing))[:, None], limit)[:, 0])
    return offsets


def filter_flicker(series: np.ndarray) -> np.ndarray:
    """The 1/f part of series (read, y), by a Wiener filter after Kosarev & Pantos (1983)."""
    waves = fft.dct(series, norm="ortho")  # unlike a Fourier transform, it does not join the last row to the first
    return fft.idct(waves * flicker_gain((waves**2).mean(axis=0)), norm="ortho")


def flicker_gain(power: np.ndarray) -> np.ndarray:
    """The filter's gain, within [0, 1], for a power spectrum that starts at frequency zero."""
    floor = power[-(power.size // 4) :].mean()
    smooth = ndimage.uniform_filter1d(power[1:].astype(np.float64), 9)
    cutoff = int(np.argmax(np.append(smooth <= floor, True)))
    frequency = np.log(np.arange(1, power.size))
    gain = np.zeros(power.size, np.float32)
    gain[0] = 1
    if cutoff >= 3:
        # Equal weight for each octave, or the many weak frequencies would set the line.
        weights = np.exp(-frequency[:cutoff] / 2)
        slope, start = np.polyfit(frequency[:cutoff], np.log(smooth[:cutoff] - floor), 1, w=weights)
        signal = np.exp(start + min(slope, 0) * frequency)
        gain[1:] = signal / (signal + floor + np.finfo(float).tiny)
    return gain


def _grouped(lines: np.ndarray) -> np.ndarray:
    """Rows (..., row, x) as (..., group, pixel): each channel's even columns, then its odd ones. NaN fills them up."""
    *leading, rows, width = lines.shape
    span = width // CHANNELS
    groups = np.full((*leading, CHANNELS, 2, rows, (span + 1) // 2), np.nan, np.float32)
    for channel, skip in np.ndindex(CHANNELS, 2):
        columns = lines[..., channel * span + skip : (channel + 1) * span : 2]
        groups[..., channel, (channel * span + skip) % 2, :, : columns.shape[-1]] = columns
    return groups.reshape(*leading, 2 * CHANNELS, -1)


def _over_reads(values: np.ndarray) -> np.ndarray:
    """The mean over the reads that are defined."""
    mean = values.mean(axis=0)
    return robust.masked_mean(values, np.isfinite(values), axis=0) if np.isnan(mean).any() else mean


def _about_mean(lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lines of reference pixels (read, line, pixel) about each pixel's mean, and that mean; NaN where one is dead."""
    swing = lines.astype(np.float32, order="C")
    level = _over_reads(swing)
    swing -= level
    stuck = ~(np.abs(swing) > 0).any(axis=0)
    # In a short ramp a live pixel may repeat its value by accident, but not most of its line.
    line_is_stuck, ramp_is_long = stuck.mean(axis=1, keepdims=True) > 0.8, len(lines) > 5
    dead = stuck & (line_is_stuck | ramp_is_long)
    swing[:, dead] = level[dead] = np.nan
    return swing, level


def _common_part(swing: np.ndarray, limit: float) -> np.ndarray:
    """The mean over the pixels of (read, group, pixel, ...); 0 where none is left.

    Hot or noisy pixels are left out, and so are values beyond `limit`, which widens for a group that scatters more.
    """
    distance = np.abs(swing - np.expand_dims(robust.median(swing, axis=2), 2))
    scatter = _over_reads(distance)
    typical = np.nan_to_num(robust.median(scatter.reshape(len(scatter), -1), axis=1))
    limits = np.maximum(limit, WIDENED * typical).reshape(-1, *[1] * (scatter.ndim - 1))
    quiet = scatter <= limits * max(NOISY, len(swing) ** -0.5)
    keep = (distance <= limits) & quiet
    return np.nan_to_num(robust.masked_mean(swing, keep, axis=2))
