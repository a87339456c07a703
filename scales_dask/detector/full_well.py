"""How full some pixels were at the last read, from their fitted rates."""

from typing import Any

import numpy as np
import xarray as xr

from ..calibration import choice
from ..calibration.calibration import Calibration
from ..calibration.matching import DETECTOR_KINDS
from ..instrument.labels import exposures_of
from . import linearity, polynomials
from .inputs import Masters
from .layout import Layout


def well_shares(slope: xr.Dataset, cal: Calibration | None, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The charge that each of these pixels gathers in the exposure, over the charge at which it saturates.

    The exposure could be longer by one over that share. It is NaN where the pixel has no rate, where the calibration
    has no saturation level, and in a slope from which a sky has been subtracted.
    """
    unknown = np.full(len(y), np.nan)
    if cal is None or slope.attrs.get("NSKY"):
        return unknown
    (exposure,) = exposures_of(slope)
    parts = {kind: part for kind in DETECTOR_KINDS if (part := choice.find(cal, kind, exposure))}
    as_one_row: Any = y[None], x[None]
    masters = Masters(parts, exposure, as_one_row[0], as_one_row[1], Layout.full(exposure.shape, False))
    if (bias := masters.bias()) is None or not exposure.seconds:
        return unknown
    if masters.number("response", "full_scale"):
        masters = polynomials.above(masters, bias)
    if (full := masters.image("response", "saturation")) is None:
        return unknown

    with np.errstate(all="ignore"):
        if (terms := masters.image("response", "linearity")) is not None:
            full, _ = linearity.correct(full, 0, full, terms)
        rate = slope["rate"].values[y, x]
        if (flat := masters.image("flat", "flat")) is not None:
            rate = rate * flat
        if (dark := masters.image("dark", "dark")) is not None:
            rate = rate + dark
        return np.ravel(rate * exposure.seconds / full)
