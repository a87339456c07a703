"""An H2RG: from a rate image to raw reads."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, ndimage

from ..core.compiled import kernel
from ..instrument.geometry import BORDER, CHANNELS
from .seeds import generator

_SLOW_CLOCK: dict[str, Any] = {
    "clock": "20.0 MHz",
    "gain": 1.9,
    "read_noise": 7.0,
    "pedestal": 11000.0,
    "saturation": 56000.0,
    "top": 65535,
    "pedestal_scatter": 400.0,
    "reset_noise": 22.0,
    "channel_drift": 12.0,
    "flicker": 4.0,
}
_ESSENTIAL = {"shape", "clock", "seed", "gain", "read_noise", "pedestal", "saturation", "top", "photon_noise"}
_ESSENTIAL |= {"hum_period"}
_ROUGH = {  # in read noises
    "settling": 6.0,
    "hum": 0.8,
    "odd_even": 0.3,
    "row_noise": 0.3,
    "column_noise": 0.25,
    "channel_noise": 0.4,
}
_RING = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]])
_REAL_LOSS = 0.34  # the share of its signal that a ramp of SCALES, in SCALES-DRP's docs, has lost when it is full
_ROW_PAUSE = 12  # pixel times between one row and the next


@dataclass(frozen=True)
class Detector:
    """A detector in its fast clock mode; see `slow`, `ideal` and `rough`. Signals are in DN; 0 switches an effect off.

    The seed fixes the maps. Detectors of one seed and shape have the same flat and bad pixels in any clock mode.
    """

    shape: tuple[int, int] = (256, 256)
    clock: str = "5.0 MHz"
    seed: int = 0
    gain: float = 7.0  # e⁻/DN
    read_noise: float = 3.5  # in one read
    pedestal: float = 650.0
    saturation: float = 4030.0  # the typical read of a full pixel
    top: int = 4095  # of the converter
    photon_noise: bool = True
    read_noise_scatter: float = 0.08  # relative, from pixel to pixel
    pedestal_scatter: float = 25.0
    saturation_scatter: float = 0.006  # relative
    reset_noise: float = 6.0
    channel_drift: float = 3.0  # of each channel from read to read; odd and even columns differ by a third of it
    flicker: float = 2.0  # rms of the 1/f noise
    nonlinearity: float = 0.06  # the share of the signal that a full pixel loses
    real_bend: bool = False  # in place of that, the response falls smoothly to nothing, as in the laboratory
    dark_current: float = 0.3  # DN/s
    flat_scatter: float = 0.015
    cross_hatch: float = 0.04  # its depth
    hot: float = 0.008  # share of the pixels, like the next three
    dead: float = 0.005
    unstable: float = 0.003
    cosmic_rays: float = 0.0003  # struck in each exposure
    # The faults of a rough detector.
    settling: float = 0.0  # how low the first read lies; read k, from 0, lies lower by (1 + k)⁻³ of that
    coupling: float = 0.0  # the share of a pixel's signal that is seen in the pixel beside it; 0.8 of that above it
    spill: float = 0.0  # the share of the charge beyond a full well that goes to the eight neighbours
    hum: float = 0.0  # the amplitude of a periodic pickup
    hum_period: float = 0.43  # in rows
    odd_even: float = 0.0  # rms of half the difference of odd and even columns, in each row of each channel
    row_noise: float = 0.0  # rms of each channel's own offsets of rows
    column_noise: float = 0.0  # rms of the columns' offsets in each read
    channel_noise: float = 0.0  # rms of the channels' offsets that the reference pixels do not share

    @classmethod
    def slow(cls, shape: tuple[int, int] = (256, 256), **traits: Any) -> "Detector":
        """A detector in its slow clock mode, which fills 16 bits."""
        return cls(shape, **_SLOW_CLOCK | traits)

    @classmethod
    def ideal(cls, shape: tuple[int, int] = (256, 256), **traits: Any) -> "Detector":
        """A detector with photon noise, read noise, saturation, and only those other effects that are named."""
        off: dict[str, Any] = {field.name: 0.0 for field in fields(cls) if field.name not in _ESSENTIAL}
        return cls(shape, **off | traits)

    @classmethod
    def rough(cls, shape: tuple[int, int] = (256, 256), strength: float = 1.0, **traits: Any) -> "Detector":
        """A detector that settles, couples, spills, hums and has stripes. `strength` scales all of these."""
        noise = traits.get("read_noise", cls.read_noise)
        faults: dict[str, Any] = {name: strength * size * noise for name, size in _ROUGH.items()}
        faults |= {"coupling": 0.012 * strength, "spill": min(0.5 * strength, 1)}
        return cls(shape, **faults | traits)

    @property
    def well(self) -> float:
        """The typical signal of a full pixel."""
        return self.saturation - self.pedestal

    @cached_property
    def active(self) -> np.ndarray:
        """True where pixels see light."""
        return np.pad(np.ones(np.subtract(self.shape, 2 * BORDER), bool), BORDER)

    @cached_property
    def hot_pixels(self) -> np.ndarray:
        return self._pick("hot", self.hot)

    @cached_property
    def dead_pixels(self) -> np.ndarray:
        return self._pick("dead", self.dead)

    @cached_property
    def unstable_pixels(self) -> np.ndarray:
        return self._pick("unstable", self.unstable)

    @property
    def bad_pixels(self) -> np.ndarray:
        return self.hot_pixels | self.dead_pixels | self.unstable_pixels

    @cached_property
    def hatched_pixels(self) -> np.ndarray:
        """Thin lines in two directions, where the response is low by `cross_hatch`."""
        y, x = np.indices(self.shape)
        lines = generator("hatch", self.seed).random((2, 2 * sum(self.shape))) < 0.03
        return (lines[0][(x + 0.4 * y).astype(int)] | lines[1][(y - 0.55 * x).astype(int)]) & self.active

    @cached_property
    def bias(self) -> np.ndarray:
        """The mean read of an empty pixel."""
        channels = generator("channels", self.seed, self.clock).standard_normal(CHANNELS)[self._channel]
        return self.pedestal + self.pedestal_scatter * (self._normal("bias", self.clock) + channels)

    @cached_property
    def noise(self) -> np.ndarray:
        """Each pixel's read noise, without the rounding to whole numbers, which adds a variance of 1/12."""
        return self.read_noise * np.exp(self.read_noise_scatter * self._normal("noise"))

    @cached_property
    def full_level(self) -> np.ndarray:
        """The read at which each pixel stops rising, unless the converter's top comes first."""
        return self.saturation + self.well * self.saturation_scatter * self._normal("well")

    @cached_property
    def dark(self) -> np.ndarray:
        """DN/s, hot pixels included."""
        rate = self.dark_current * np.exp(0.2 * self._normal("dark")) * self.active
        rate[self.hot_pixels] += generator("heat", self.seed).uniform(8, 80, self.hot_pixels.sum())
        return rate

    @cached_property
    def flat(self) -> np.ndarray:
        """The response to light, with a median of 1; 0 in the reference pixels."""
        y, x = np.indices(self.shape) / max(self.shape)
        response = 1 + self.flat_scatter * (self._normal("flat") + np.sin(5 * x + 1) * np.cos(4 * y))
        response *= (1 - self.cross_hatch * self.hatched_pixels) * np.where(self.dead_pixels, 0.02, 1) * self.active
        return response / np.median(response[self.active])

    @cached_property
    def unsettled(self) -> np.ndarray:
        """The offset of each pixel's first read, which is greatest at the foot of the frame."""
        rows = np.linspace(1.3, 0.7, self.shape[0])[:, None]
        return -self.settling * rows * (1 + 0.15 * self._normal("settling")) * self.active

    def jumps(self, reads: int, seed: object = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The cosmic rays of an exposure: the first read that each is in, its y and x, and its size."""
        rng = generator("cosmic rays", self.seed, seed)
        count = round(self.cosmic_rays * self.active.sum()) if reads > 1 else 0
        y, x = (rng.integers(BORDER, side - BORDER, count) for side in self.shape)
        return rng.integers(1, max(reads, 2), count), y, x, self.well * rng.uniform(0.04, 0.3, count)

    def expose(self, rate: ArrayLike, reads: int = 10, frame_time: float = 1.0, seed: object = 0) -> np.ndarray:
        """Raw reads (read, y, x), uint16, of light that gives `rate` DN/s where the flat is 1.

        A list holds the light before each read, as one image or number for each.
        """
        rng = generator("exposure", self.seed, seed)
        if isinstance(rate, list) and len(rate) != reads:
            raise ValueError(f"the light is given for {len(rate)} reads, and there are {reads}")
        unstable, dark = np.nonzero(self.unstable_pixels), self.dark.copy()
        dark[unstable] += rng.uniform(0, 30, unstable[0].size)
        charge = self.reset_noise * rng.standard_normal(self.shape)
        when, y, x, size = self.jumps(reads, seed)
        ramp = np.empty((reads, *self.shape), np.uint16)
        for read in range(reads):
            if not read or isinstance(rate, list):
                step = (np.asarray(rate[read] if isinstance(rate, list) else rate) * self.flat + dark) * frame_time
            now = when == read
            np.add.at(charge, (y[now], x[now]), size[now])
            _collect(charge, step, float(self.gain) if self.photon_noise else 0.0, rng)
            zero = self.bias + self._electronics(generator("electronics", self.seed, seed, read))
            zero += self._pickup(generator("pickup", self.seed, seed, read))
            if self.settling:
                zero += self.unsettled / (1 + read) ** 3
            if self.spill:
                excess = np.maximum(charge - self._capacity, 0) * self.active
                charge += ndimage.convolve(excess, _RING * self.spill / 8, mode="constant") * self.active - excess
            if self.coupling:
                zero += self._coupled(np.minimum(charge, self._capacity))
            zero[unstable] += 12 * self.read_noise * rng.integers(0, 2, unstable[0].size)  # telegraph noise
            curve = self._capacity, self._loss, bool(self.real_bend)
            _read_out(ramp[read], charge, *curve, zero, self.noise, float(self.top), rng)
        return ramp

    @cached_property
    def _loss(self) -> np.ndarray:
        if self.real_bend:
            return _REAL_LOSS * (1 + 0.02 * self._normal("nonlinearity"))
        return self.nonlinearity * (1 + 0.08 * self._normal("nonlinearity"))

    @cached_property
    def _capacity(self) -> np.ndarray:
        """The true signal of a full pixel."""
        return (self.full_level - self.bias) / (1 - self._loss)

    @property
    def _channel(self) -> np.ndarray:
        return np.arange(self.shape[1]) * CHANNELS // self.shape[1]

    def _electronics(self, rng: np.random.Generator) -> np.ndarray:
        """What one read adds to all pixels, reference pixels too: the channels' offsets, and 1/f noise."""
        ny, nx = self.shape
        column, channel = np.arange(nx), self._channel
        offsets = rng.standard_normal((CHANNELS, 1)) + rng.standard_normal((CHANNELS, 2)) / 3
        drift = self.channel_drift * offsets[channel, column % 2]
        if not self.flicker:
            return drift
        width = -(-nx // CHANNELS)
        count = ny * (width + _ROW_PAUSE)
        length = fft.next_fast_len(count, real=True)
        power = 1 / np.arange(1, length // 2 + 1, dtype=np.float32)
        waves = rng.standard_normal(2 * power.size, np.float32).view(np.complex64) * np.sqrt(power / power.sum())
        series = fft.irfft(np.pad(waves, (1, 0)), length)[:count] * (self.flicker * length / 2)
        moment = column - np.searchsorted(channel, channel)
        return drift + series.reshape(ny, -1)[:, np.where(channel % 2, width - 1 - moment, moment)]

    def _pickup(self, rng: np.random.Generator) -> np.ndarray | float:
        """What one read adds that the channels do not share, or that changes within a row."""
        if not (self.hum or self.odd_even or self.row_noise or self.column_noise or self.channel_noise):
            return 0.0
        (ny, nx), channel = self.shape, self._channel
        width, moment = -(-nx // CHANNELS), np.arange(nx) - np.searchsorted(channel, channel)
        time = np.arange(ny)[:, None] + np.where(channel % 2, width - 1 - moment, moment) / (width + _ROW_PAUSE)
        added = self.hum * (1 - 0.1 * channel) * np.cos(2 * np.pi * (time / self.hum_period + rng.random()))
        rows, alternation = rng.standard_normal((2, ny, CHANNELS))[..., channel]
        added += self.row_noise * rows + self.odd_even * alternation * (-1) ** np.arange(nx)
        added += self.column_noise * rng.standard_normal(nx)
        return added + self.channel_noise * rng.standard_normal(CHANNELS)[channel] * self.active

    def _coupled(self, charge: np.ndarray) -> np.ndarray:
        """What each pixel gains from its neighbours' signals, less what it loses to them."""
        shares = self.coupling * np.array([[0.06, 0.8, 0.06], [1, -3.84, 1], [0.06, 0.8, 0.06]])
        return np.pad(ndimage.convolve(charge[BORDER:-BORDER, BORDER:-BORDER], shares, mode="nearest"), BORDER)

    def _normal(self, *purpose: object) -> np.ndarray:
        return generator(self.seed, *purpose).standard_normal(self.shape)

    def _pick(self, purpose: str, share: float) -> np.ndarray:
        return (generator(self.seed, purpose).random(self.shape) < share) & self.active


@kernel
def _collect(charge: np.ndarray, step: np.ndarray, gain: float, rng: np.random.Generator) -> None:
    """Add one interval's charge, in DN. A gain of 0 adds it without photon noise."""
    for y in range(charge.shape[0]):
        for x in range(charge.shape[1]):
            mean = step[y, x] * gain
            if mean <= 0:
                charge[y, x] += step[y, x]
            elif mean < 10:  # Poisson's distribution, by inversion
                electrons, term = 0, np.exp(-mean)
                left = rng.random() - term
                while left > 0 and term > 0:
                    electrons += 1
                    term *= mean / electrons
                    left -= term
                charge[y, x] += electrons / gain
            else:  # a faster stand-in with the same mean, variance and skewness
                normal = rng.standard_normal()
                charge[y, x] += (mean + np.sqrt(mean - 1 / 18) * normal + (normal**2 - 1) / 6) / gain


@kernel
def _read_out(
    read: np.ndarray,
    charge: np.ndarray,
    capacity: np.ndarray,
    loss: np.ndarray,
    real_bend: bool,
    zero: np.ndarray,
    noise: np.ndarray,
    top: float,
    rng: np.random.Generator,
) -> None:
    for y in range(read.shape[0]):
        for x in range(read.shape[1]):
            fill = min(charge[y, x] / capacity[y, x], 1.0)
            if real_bend:  # these two terms lose `loss` at the full well, and leave no response there
                lost = (2 * loss[y, x] - 0.5) * fill + (0.5 - loss[y, x]) * fill**3
            else:
                lost = loss[y, x] * fill * (0.6 + 0.4 * fill**3)
            signal = capacity[y, x] * fill * (1 - lost)
            read[y, x] = min(max(zero[y, x] + signal + noise[y, x] * rng.standard_normal() + 0.5, 0.0), top)
