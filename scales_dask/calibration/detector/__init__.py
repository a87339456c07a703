"""The detector's calibration: one part for each of `RECIPES`, measured in that order.

Each part is valid for one camera, frame size and clock mode, and a flat also for one filter. A recipe uses the
earlier parts that exist, and needs none of them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ...detector.slopes import BAD_PIXEL_MASKS
from ...instrument.exposure import Kind
from ...instrument.variables import Parts
from .masters import measure_bias, measure_dark, measure_flat
from .noise import measure_noise
from .response import measure_response


@dataclass(frozen=True)
class Recipe:
    """How one kind of part is measured. `measure` returns None if none of the frames is a ramp and it needs one."""

    kind: str
    frames: tuple[Kind, ...]
    matched_on: tuple[str, ...]
    uses: tuple[str, ...]
    remedy: str
    measure: Callable[[list[xr.DataArray], Parts], xr.Dataset | None]


_CLOCK = ("camera", "clock")
RECIPES = (
    Recipe("bias", ("bias", "dark"), _CLOCK, (), "BIAS frames", measure_bias),
    Recipe("response", ("flat",), _CLOCK, ("bias",), "FLATLAMP frames", measure_response),
    Recipe("noise", ("bias", "dark"), _CLOCK, ("response",), "BIAS and DARK frames", measure_noise),
    Recipe("dark", ("dark",), _CLOCK, ("bias", "response", "noise"), "DARK frames", measure_dark),
    Recipe(
        "flat", ("flat",), (*_CLOCK, "filter"), ("bias", "response", "noise", "dark"), "FLATLAMP frames", measure_flat
    ),
)


def bad_pixel_map(parts: Parts) -> xr.DataArray | None:
    """The unstable, hot and dead pixels of those parts that know any."""
    masks = [parts[kind].load()[name].values for kind, name in BAD_PIXEL_MASKS.items() if kind in parts]
    if not masks:
        return None
    return xr.DataArray(np.any(masks, axis=0), dims=("y", "x"), name="bad_pixels", attrs={"long_name": "bad pixel"})
