"""The ramp of one pixel, and the line that was fitted to it."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..calibration.calibration import Calibration, as_calibration
from ..core import flags
from .correct_reads import correct_reads
from .fit_ramps import suited_parts, with_halo
from .inputs import RampOptions, checked
from .tile import fit_corrected


def pixel_ramp(reads: xr.DataArray, cal: Calibration | None, y: int, x: int, **options: Any) -> xr.Dataset:
    """One pixel of `correct_reads`, which takes the options: its `signal`, the reads that are `used`, and the `fit`.

    The fit steps at each jump. Its slope is the pixel's rate before the dark and the flat.
    """
    corrected = correct_reads(reads, cal, **options)
    settings = RampOptions().after(corrected)
    corrected, (masters,) = checked(corrected, partial(suited_parts, as_calibration(cal)), settings)
    rows = with_halo(slice(y, y + 1), corrected.sizes["y"])  # the fit heeds a pixel's neighbours
    near = corrected.isel(y=rows).compute()
    images = near.values, near["variance"].values, near["dq"].values
    rates, _, _ = fit_corrected(*images, replace(masters, rows=rows), settings)

    signal, _, dq = (image[:, y - rows.start, x] for image in images)
    time = np.arange(1, len(signal) + 1) * masters.exposure.frame_time
    line, used = rates[y - rows.start, x] * time, dq & flags.DO_NOT_USE == 0
    stretch = np.cumsum(~used | (dq & flags.JUMP > 0))  # the reads between two jumps or gaps share one offset
    fit = np.full(len(time), np.nan)
    for number in np.unique(stretch[used]):
        own = used & (stretch == number)
        fit[own] = line[own] + np.mean(signal[own] - line[own])
    variables = {name: ("time", values, {"units": "DN"}) for name, values in (("signal", signal), ("fit", fit))}
    coords = {"time": ("time", time, {"long_name": "time since the reset", "units": "s"})}
    return xr.Dataset({**variables, "used": ("time", used)}, coords)
