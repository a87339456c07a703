"""Ramps and calibrations in memory, for the detector's tests."""

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from scales_dask import Calibration
from scales_dask.calibration.parts import CalibrationPart
from scales_dask.detector import fit_ramps
from scales_dask.detector.inputs import RampOptions
from scales_dask.measure.recipes import RECIPES


def as_reads(values, frame_time=1.0, chunks=-1, **attrs):
    dims = ("ramp", "read", "y", "x")[-values.ndim :]
    attrs = {"frame_time": frame_time, "source": "test.fits", **attrs}
    return xr.DataArray(da.from_array(values, chunks=-1), dims=dims, attrs=attrs).chunk(chunks)


def plain_ramps(rate, reads, shape=(64, 128), noise=5.0, gain=2.0, seed=0):
    """Float reads of a perfect detector, with Poisson and read noise. The rate is in DN a read."""
    rng = np.random.default_rng(seed)
    charge = rng.poisson(np.broadcast_to(rate * gain, (reads, *shape))).cumsum(axis=0) / gain
    return (5000 + charge + rng.normal(0, noise, charge.shape)).astype(np.float32)


def fit_with(reads, parts, **options):
    return fit_ramps.fit_with(reads, lambda _: parts, RampOptions(**options))


def plain_fit(values, frame_time=1.0, noise=5.0, gain=2.0, **options):
    options = {"read_noise": noise, "gain": gain, "reference_pixels": False, "fill": None, **options}
    return fit_with(as_reads(values, frame_time), {}, **options).compute()


def as_part(kind, dataset):
    return CalibrationPart({**dataset.attrs, "kind": kind, "identity": tokenize(kind, dataset)}, dataset)


def calibration_of(parts, shape, **attrs):
    """A calibration that suits any camera and clock mode."""
    attrs = {"shape": list(shape), **dict.fromkeys(("camera", "clock", "filter")), **attrs}
    return Calibration(CalibrationPart(part.attrs | attrs, part.origin) for part in parts.values())


def changed(parts, kind, name, index, value):
    """The parts, with some values of one array replaced."""
    dataset = parts[kind].load().copy(deep=True)
    dataset[name].values[index] = value
    return {**parts, kind: as_part(kind, dataset)}


def afternoon(detector, bias=8, darks=6, flats=6, fill=1.3, reads=20):
    """Calibration frames by kind. The lamp wanders by 1% from flat to flat."""

    def take(kind, count, rate, reads, frame_time):
        ramps = (detector.expose(rate * (1 + 0.01 * (i % 3)), reads, frame_time, (kind, i)) for i in range(count))
        return [as_reads(ramp, frame_time) for ramp in ramps]

    return {
        "bias": take("bias", bias, 0.0, 3, 0.1),
        "dark": take("dark", darks, 0.0, 10, 4.0),
        "flat": take("flat", flats, fill * detector.well / reads, reads, 1.0),
    }


def measure(frames, **options):
    parts = {}
    for recipe in RECIPES:
        taken = [frame for kind in recipe.frames for frame in frames.get(kind, ())]
        used = {kind: parts[kind] for kind in recipe.uses if kind in parts}
        if taken and (dataset := recipe.function(taken, used, RampOptions(**options))) is not None:
            parts[recipe.kind] = as_part(recipe.kind, dataset)
    return parts


def pulls(slope, truth):
    """(rate − truth) / error of the usable pixels."""
    return ((slope.rate.values - truth) / np.sqrt(slope.variance.values))[slope.dq.values & 1 == 0]
