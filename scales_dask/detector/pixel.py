"""The ramp of one pixel, as the fit sees it."""

from dataclasses import replace
from functools import partial
from uuid import uuid4

import numpy as np
import xarray as xr

from ..calibration.calibration import Calibration, as_calibration
from ..core.errors import InputError
from ..core.graphs import Graph, lazy_arrays
from . import whole_ramp
from .fit_ramps import side_spans, suited_parts
from .inputs import Masters, RampOptions, checked
from .tile import as_tile, fit, picked


def pixel_ramp(reads: xr.DataArray, cal: Calibration | None, y: int, x: int) -> xr.Dataset:
    """One pixel's corrected reads (`signal`), those that count (`used`), and the `fit`, which steps at each jump."""
    reads, (masters, *_) = checked(reads, partial(suited_parts, as_calibration(cal)), RampOptions())
    if "read" not in reads.dims:
        raise InputError(masters.exposure.source, "holds rates, not reads", "give the raw file")
    rows, first, token = slice(y, y + 1), (0,) * (reads.ndim - 3), uuid4().hex
    time = np.arange(1, reads.sizes["read"] + 1) * masters.exposure.frame_time
    outputs = {name: (((time.size,),), bool if name == "used" else float) for name in ("signal", "fit", "used")}

    def build(graph: Graph) -> None:
        call = whole_ramp.task_for(graph, reads.data, masters, RampOptions(), side_spans(reads.data), first)
        whole = graph.add(f"whole-{token}", (), *call)
        raw = graph.region(reads.data, slice(None), rows, slice(None), at=first)
        ramp = graph.add(f"ramp-{token}", (), _ramp, raw, whole, replace(masters, rows=rows), x)
        for item, name in enumerate(outputs):
            graph.output(name, (0,), ramp, item)

    arrays = lazy_arrays(build, outputs, token, [reads.data])
    variables = {name: ("time", array, {} if name == "used" else {"units": "DN"}) for name, array in arrays.items()}
    return xr.Dataset(variables, {"time": ("time", time, {"long_name": "time since the reset", "units": "s"})})


def _ramp(raw: np.ndarray, ramp: whole_ramp.WholeRamp, masters: Masters, x: int) -> tuple[np.ndarray, ...]:
    pixel = picked(as_tile(raw, ramp, masters, RampOptions(), masters.rows), np.array([x]))
    (rate, *_), _, record = fit(pixel, True, keep=True)
    signal, _, good, use = record[..., 0].astype(float)
    used, line = good > 0, rate[0, 0] * pixel.frame_time * np.arange(len(raw))
    signal[~np.isfinite(pixel.raw[:, 0, 0] + pixel.column_offsets[:, 0])] = np.nan
    stretch = np.cumsum(use == 0) - 1
    start = np.bincount(stretch, signal - line) / np.bincount(stretch)
    return signal, np.where(used, start[stretch] + line, np.nan), used
