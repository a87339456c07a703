"""The wavelength bins of a cube, and the guard bins that take up the light beyond its band.

By default a bin is 2 pixels of trace, or up to 2.25 for broad spots, and more for spots over 3.5 pixels wide. Guard
bins reach as far as the passband does, but not into the next trace, so a filter with sharp edges gets none.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..core.errors import InputError
from .passband import STEP, Passband
from .psflet import Optics

NARROWEST = 0.25  # pixels along the trace
# Light beyond the band, as the pixels of trace that would hold as much within it. A sharp edge seems to leak some too.
FIRST_GUARD, FURTHER_GUARD = 0.1, 0.02
UNEVEN = 1.6  # the greatest ratio of dispersions within a band at which bins are still even in wavelength


@dataclass(frozen=True)
class Bins:
    """The bins that are fitted, and how many of them make one bin of the cube."""

    edges: np.ndarray  # µm, rising
    merge: int
    width: float  # of a fitted bin along the trace, in pixels
    guards: tuple[int, int] = (0, 0)  # bins beyond the blue end and the red, which no cube holds
    guarded: tuple[float, float] = (0, 0)  # the pixels of trace that they cover

    @property
    def cube_edges(self) -> np.ndarray:
        return self.edges[:: self.merge]

    @property
    def centres(self) -> np.ndarray:
        return (self.edges[1:] + self.edges[:-1]) / 2


def natural_width(fwhm: float) -> float:
    """The narrowest bin, in pixels, at which spots this wide leave the χ² fit well conditioned."""
    return max(float(np.clip(0.9 * fwhm, 2.0, 2.25)), 0.65 * fwhm)


def choose_bins(optics: Optics, bins: int | None = None) -> Bins:
    """This many bins over the band, by default as many as the psflets resolve.

    A spectrum is taken as flat within a fitted bin, so wide bins are fitted in pieces and added up.
    """
    wavelength = np.linspace(*optics.band, 513)
    steps = np.hypot(*np.diff(optics.mean_track(wavelength)))
    travel = np.concatenate([[0], steps.cumsum()])
    length, natural = travel[-1], natural_width(optics.fwhm)
    count = int(np.ceil(length / natural - 0.2)) if bins is None else bins
    most = int(length / NARROWEST)
    if not isinstance(count, int | np.integer) or not 1 <= count <= most:
        raise InputError(
            f"bins={count!r}", f"the traces are {length:.0f} pixels long", f"give a whole number from 1 to {most}"
        )
    merge = max(1, round(length / count / natural))
    fraction = np.linspace(0, 1, count * merge + 1)
    even = steps.max() < UNEVEN * steps.min()
    edges = np.interp(fraction, [0, 1], optics.band) if even else np.interp(fraction * length, travel, wavelength)
    return Bins(edges, merge, length / (count * merge))


def fitted_edges(optics: Optics, bins: Bins) -> np.ndarray:
    """The edges of the bins and of their guards, in µm."""
    blue, red = (np.linspace(0, *each)[1:] for each in zip(bins.guarded, np.add(bins.guards, 1), strict=True))
    return np.r_[optics.wavelength_at(-blue[::-1]), bins.edges, optics.wavelength_at(optics.length + red)]


def guard_reach(passband: Passband) -> tuple[float, float]:
    """How many pixels beyond the band's blue end and its red the filter surely passes light that matters."""
    transmission, gradient, reach = passband.transmission(), passband.gradient(), []
    for beyond in (-passband.travel, passband.travel - passband.length):
        starts = np.arange(0, passband.margin, 1.0)
        further = STEP * (beyond > starts[:, None])
        change = further @ gradient.T
        light = further @ transmission - np.sqrt(np.einsum("si,ij,sj->s", change, passband.covariance, change))
        reach.append(float(np.count_nonzero(light > FURTHER_GUARD)) if light[0] > FIRST_GUARD else 0.0)
    return reach[0], reach[1]


def with_guards(bins: Bins, optics: Optics, reach: tuple[float, float]) -> Bins:
    """With guards as far as the light reaches, in the room before the next trace in line. The red end comes first."""
    sideways, onward = optics.neighbours(optics.central_lenslets[0])
    in_line = (np.abs(sideways) < optics.fwhm) & (onward > 0)
    room = max(onward[in_line].min(initial=np.inf) - optics.length, 0)
    blue, red = reach
    while blue + red > room + 0.5:
        blue, red = (blue - 1, red) if blue >= red else (blue, red - 1)
    # The light falls off steeply, so even a short reach takes two bins.
    counts = [int(min(pixels, max(2, np.ceil(pixels / bins.width)))) for pixels in (blue, red)]
    return replace(bins, guards=(counts[0], counts[1]), guarded=(blue, red))
