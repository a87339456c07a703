"""What the border tells about each read: the channels' offsets, the 1/f noise of the rows, and the pickup."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ..core import robust
from ..instrument.geometry import BORDER, CHANNELS
from . import hum, odd_even

ROUNDING_NOISE = 12**-0.5  # DN
TWELVE_BITS = 4095


class Border(NamedTuple):
    """The terms of one ramp, in DN. An offset is NaN where the read is lost."""

    channels: np.ndarray  # (read, channel, even or odd column)
    rows: np.ndarray  # (read, y)
    waves: np.ndarray  # (read, y, term): each term of the hum and the odd/even difference, times its shape
    shapes: np.ndarray  # (term, x)
    settling: np.ndarray  # (read,), the share of the first read's offset
    read_noise: float  # of a typical border pixel
    ceiling: float  # the converter's top if the reads may have twelve bits, else infinity
    blank: float = np.nan  # the value of a read that was lost
    level: float = np.nan  # of the reference pixels
    hum: float = 0.0  # rms, like the next
    odd_even: float = 0.0

    def columns(self, x: np.ndarray) -> np.ndarray:
        """The offsets (read, ...) of these columns."""
        return self.channels.reshape(len(self.rows), -1).take(2 * channel_of(x, self.shapes.shape[1]) + x % 2, axis=1)

    def offsets(self, y: np.ndarray, x: np.ndarray, reads: slice = slice(None)) -> np.ndarray:
        """All offsets (read, y, x) of the rows (y, 1) and the columns (x,), but for the settling."""
        total = self.columns(x)[reads, None] + self.rows[reads, y]
        for term, shape in enumerate(self.shapes):
            total += self.waves[reads, y, term] * shape[x]
        return total

    def lost(self, rows: slice, width: int) -> np.ndarray:
        """Whether the pixels of these rows lack a read. It broadcasts to (y, x)."""
        lost, channels = np.isnan(self.rows[:, rows]).any(axis=0)[:, None], np.isnan(self.channels).any(axis=(0, 2))
        return lost | channels[channel_of(np.arange(width), width)] if channels.any() else lost


def edges(size: int) -> list[int]:
    """The indices of the border along one axis."""
    return [*range(BORDER), *range(size - BORDER, size)]


def channel_of(x: np.ndarray, width: int) -> np.ndarray:
    return x * CHANNELS // width


def without_reference(ends: np.ndarray, height: int) -> Border:
    """No offsets: only what the first and last rows (read, row, x) say of the noise and the converter."""
    present = np.flatnonzero(np.isfinite(ends).any(axis=(1, 2)))
    steps = np.diff(ends[present[:5]].astype(np.float32), axis=0)
    noise = np.fmax(np.sqrt(robust.clipped_variance(steps[..., 2:] - steps[..., :-2])) / 2, ROUNDING_NOISE)
    ceiling = np.inf if (ends > TWELVE_BITS).any() else TWELVE_BITS
    reads, _, width = ends.shape
    sizes = (reads, CHANNELS, 2), (reads, height), (reads, height, 0), (0, width), (reads,)
    channels, rows, waves, shapes, settling = (np.zeros(size, np.float32) for size in sizes)
    return Border(channels, rows, waves, shapes, settling, float(noise), float(ceiling))


def measure_border(ends: np.ndarray, sides: np.ndarray, bias: np.ndarray | None, skip: tuple[str, ...] = ()) -> Border:
    """The terms from the top and bottom reference rows (read, 8, x) and the side columns (read, y, 8).

    Each reference pixel is taken about its own mean over the reads, which removes its pedestal and its reset
    noise. The master bias (y, x) only sets the level common to all reads, which saturation and linearity need.
    """
    (reads, height, _), width = sides.shape, ends.shape[2]
    border, y, x = without_reference(ends, height), np.array(edges(height)), np.array(edges(width))
    limit = robust.CLIP * border.read_noise
    across, level = _about_mean(ends)
    defined = np.isfinite(across).sum(axis=0).reshape(len(y), CHANNELS, -1)
    across[:, (defined < defined.max(axis=(0, 2), keepdims=True)).reshape(level.shape)] = np.nan  # its mean differs
    down = _about_mean(sides.transpose(0, 2, 1))[0]
    waves, shapes = [], []
    for line in range(hum.MOST_LINES + 1):  # each line that is found changes the other terms
        border.channels[:] = _common_part(_grouped(across), limit).reshape(reads, CHANNELS, 2)
        swing = down - border.columns(x)[..., None]
        if np.isnan(swing).any():
            swing -= _over_reads(swing)
        series = _common_part(swing[:, None], limit)[:, 0]
        if "hum" in skip or line == hum.MOST_LINES or (wave := hum.strongest_line(series)) is None:
            break
        shape = hum.along_rows(across - border.columns(np.arange(width))[:, None], wave[:, y], border.read_noise)
        across -= (wave[:, y, None] * shape).real
        down -= (wave[:, None] * shape[x, None]).real
        waves += [wave.real, -wave.imag]
        shapes += [shape.real, shape.imag]
    border.rows[:] = filter_flicker(series)
    border = border._replace(hum=float(np.sqrt(np.sum(np.square(waves)) / (2 * series.size))))
    if "oddeven" not in skip and (found := odd_even.from_sides(swing - series[:, None], border.read_noise)) is not None:
        waves, shapes = [*waves, found], [*shapes, odd_even.signs(width)]
        border = border._replace(odd_even=float(found.std()))
    if waves:
        border = border._replace(waves=np.stack(waves, axis=-1, dtype=np.float32), shapes=np.array(shapes, np.float32))
    if bias is not None:
        border.channels[:] += np.nan_to_num(robust.clipped_mean(_grouped(level - bias[y]), axis=1)).reshape(CHANNELS, 2)
    return border._replace(level=float(robust.median((level if reads > 1 else ends[0].astype(np.float32))[:, ::3])))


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
    dead = stuck & ((stuck.mean(axis=1, keepdims=True) > 0.8) | (len(lines) > 5))
    swing[:, dead] = level[dead] = np.nan
    return swing, level


def _common_part(swing: np.ndarray, limit: float) -> np.ndarray:
    """The mean over the pixels of (read, group, pixel, ...); 0 where none is left.

    Hot or noisy pixels are left out, and so are values beyond `limit`, which widens for a group that scatters more.
    """
    distance = np.abs(swing - np.expand_dims(robust.median(swing, axis=2), 2))
    scatter = _over_reads(distance)
    typical = np.nan_to_num(robust.median(scatter.reshape(len(scatter), -1), axis=1))
    limits = np.maximum(limit, 6 * typical).reshape(-1, *[1] * (scatter.ndim - 1))  # 1/f noise adds to the scatter
    keep = (distance <= limits) & (scatter <= limits * max(0.4, len(swing) ** -0.5))
    return np.nan_to_num(robust.masked_mean(swing, keep, axis=2))
