"""The star in one exposure, as metrics. It is found by the functions with which `align` finds it.

One exposure may not show whether its star is behind a mask. Both readings are kept, and the sequence chooses.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..sequence.frames import Frame, frame_of
from ..sequence.star import VISIBLE, Spot, distances, readings, white_image
from ..sequence.transparency import measure_light

PREFIXES = {False: "star_", True: "halo_"}  # of the metrics of a star in the open, and of one behind a mask
_FEWEST_BINS = 0.9  # the share of the bins in which the star must be whole, for its flux to be known
_HALO = 0.3  # arcseconds from a masked star, within which its light is summed


def measure_star(product: xr.Dataset, centre: tuple[float, float], scale: float) -> dict[str, float]:
    """For each reading, the fields of its `Spot` and its `flux` in DN/s; and whether the star seems `masked`.

    `product` is a cube or the imager's slope, in memory. Lengths are in arcseconds, of which a pixel has `scale`, and
    x and y are from `centre`. A reading that shows no star is left out.
    """
    frame = frame_of(product)
    white = white_image(frame.values)
    in_the_open, hidden, seems_masked = readings(white)
    metrics = {"masked": float(seems_masked)}
    for spot in (each for each in (in_the_open, hidden) if each and each.contrast > VISIBLE):
        flux = len(frame.values) * _leak(white, spot, _HALO / scale) if spot.masked else _flux(frame, spot)
        lengths = {"x": spot.x - centre[0], "y": spot.y - centre[1], "fwhm": spot.fwhm, "error": spot.error}
        found = {name: scale * pixels for name, pixels in lengths.items()}
        found |= {"peak": spot.peak, "contrast": spot.contrast, "flux": flux}
        metrics |= {PREFIXES[spot.masked] + name: float(value) for name, value in found.items()}
    return metrics


def _flux(frame: Frame, spot: Spot) -> float:
    light = measure_light(frame, spot, spot.fwhm, np.ones(len(frame.values)), 0.0)
    if light is None or np.isfinite(light.total).mean() < _FEWEST_BINS:
        return np.nan
    return float(np.nanmean(light.total)) * len(light.total)


def _leak(white: np.ndarray, spot: Spot, reach: float) -> float:
    """The light that passes a mask, above the level of the field's outermost part. NaN if that part is no darker."""
    radius, known = distances(white.shape, spot.x, spot.y), np.isfinite(white)
    outer = known & (radius >= np.quantile(radius[known], 0.8))
    total = float(np.sum(white[known & ~outer & (radius < reach)] - np.median(white[outer])))
    return total if total > 0 else np.nan


def spot_of(metrics: Mapping[str, Any], masked: bool | None = None) -> Spot | None:
    """What `locate` gives, from an exposure's metrics. None if no star was looked for."""
    if "masked" not in metrics:
        return None
    masked = bool(metrics["masked"]) if masked is None else masked
    values: dict[str, Any] = {name: metrics.get(PREFIXES[masked] + name, np.nan) for name in Spot._fields}
    return Spot(**values | {"contrast": np.nan_to_num(values["contrast"]), "masked": masked})
