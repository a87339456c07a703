"""How much of the star's light the cloud passed in each exposure, beside the clear ones of its night.

Seeing changes the light in an aperture too, but it changes the star's shape with it, and cloud does not.

The light is taken in the clearer half of the bins, and corrected for airmass. The clear exposures are the brightest
that agree, unless one alone outshines a steady majority.
"""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from ..core import flags, robust
from .frames import Frame
from .star import Spot, distances, filled

_CORE, _APERTURE, _RING = 0.75, 2.5, 3.5  # radii in FWHM; the sky's level is taken between the last two
_WHOLE = 1.5  # FWHM from the field's edge, within which the star loses light to it
_STEADY = 0.04  # the share by which the light of clear exposures may differ, beyond three times its error


class Light(NamedTuple):
    """The star's light in one exposure, as a model says that it would be above the air."""

    total: np.ndarray  # in each of the clearer bins; NaN in the others, and where the peak is lost
    variance: np.ndarray
    sharpness: float  # the share of it that is in the core
    air: float  # the error of the logarithm of that model's transmission, less that at the zenith


class Clear(NamedTuple):
    """The star's light when no cloud is in the way."""

    light: Light
    error: float  # as a share of it


def measure_light(frame: Frame, star: Spot, fwhm: float, passed: np.ndarray, air: float) -> Light | None:
    """`passed` is the model's transmission in each bin, or NaN if the bin is not wanted."""
    ny, nx = frame.values.shape[1:]
    if min(star.x + 0.5, star.y + 0.5, nx - 0.5 - star.x, ny - 0.5 - star.y) < _WHOLE * fwhm:
        return None
    top, left = (max(int(at - _RING * fwhm), 0) for at in (star.y, star.x))
    near = np.s_[:, top : int(star.y + _RING * fwhm) + 2, left : int(star.x + _RING * fwhm) + 2]
    values = frame.values[near]
    radius = distances(values.shape, star.x - left, star.y - top) / fwhm
    aperture, core = (np.clip((limit - radius) * fwhm + 0.5, 0, 1) for limit in (_APERTURE, _CORE))  # with soft edges
    ring = values[:, radius >= min(_APERTURE, np.quantile(radius, 0.8))]
    light = filled(values - robust.median(ring, axis=1)[:, None, None]) / passed[:, None, None]
    total, within_core = (np.tensordot(light, weight, 2) for weight in (aperture, core))

    holes = np.isnan(values[:, core > 0])
    saturated = (holes & (frame.dq[near][:, core > 0] & flags.SATURATED > 0)).any(axis=1)
    total[saturated | (holes.mean(axis=1) > 0.2)] = np.nan
    known, area = np.isfinite(total), aperture.sum()
    if not total[known].sum() > 0:
        return None
    variance = (robust.sigma(ring, axis=1) / passed) ** 2 * area * (1 + np.pi / 2 * area / ring.shape[1])
    return Light(total, variance, within_core[known].sum() / total[known].sum(), air)


def clear_light(sample: Sequence[Light | None]) -> Clear | None:
    """The light of the clear exposures among these."""
    lights = [light for light in sample if light]
    if not lights:
        return None
    typical = _median(lights)
    ratio, error = np.transpose([_ratio(light, typical) for light in lights])
    if not (clear := brightest_group(ratio, error)).any():
        return None
    scatter = np.hypot(np.median(error[clear]), ratio[clear].std() / ratio[clear].mean())
    return Clear(_median(list(compress(lights, clear))), scatter / np.sqrt(clear.sum()))


def brightest_group(light: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Which exposures are clear: those that agree with the brightest, unless it alone outshines a steady majority."""
    agree = np.abs(light / light[:, None] - 1) <= _STEADY + 3 * np.hypot(error, error[:, None])
    brightest = agree[np.nan_to_num(light * (1 - 3 * error)).argmax()]  # a noisy one may be bright by chance
    largest = agree[agree.sum(axis=1).argmax()]
    return largest if brightest.sum() == 1 and largest.sum() >= max(3, 0.75 * len(light)) else brightest


def transparency(light: Light | None, clear: Clear | None) -> tuple[float, float]:
    """The transparency and its error. It is exactly 1 unless the light clearly differs, so that it adds no noise."""
    if not (light and clear):
        return 1.0, np.nan
    ratio, error = _ratio(light, clear.light)
    return snapped(ratio, np.hypot(error, clear.error))


def snapped(ratio: float, error: float) -> tuple[float, float]:
    """A ratio of light with this relative error, as a transparency and its error."""
    ratio = ratio if ratio > 0 and abs(np.log(ratio)) > _STEADY + 3 * error else 1.0
    return ratio, ratio * error


def _median(lights: list[Light]) -> Light:
    return Light._make(robust.median(np.array(column, float), axis=0) for column in zip(*lights, strict=True))


def _ratio(light: Light, other: Light) -> tuple[float, float]:
    """Of the first to the second, and the first's relative error: from noise, from seeing and from the air's model."""
    both = np.isfinite(light.total) & np.isfinite(other.total)
    total, reference = light.total[both].sum(), other.total[both].sum()
    if not (total > 0 and reference > 0):
        return np.nan, np.nan
    noise, seeing = np.sqrt(light.variance[both].sum()) / total, (light.sharpness / other.sharpness - 1) / 3
    return total / reference, float(np.linalg.norm([noise, seeing, (light.air - other.air) / 3]))
