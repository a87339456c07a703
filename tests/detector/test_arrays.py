"""`fit_ramps` among xarray and dask: leading dimensions, labels, cut-outs, and what a slice costs."""

import os
import pickle
import subprocess
import sys
from collections import Counter
from contextlib import contextmanager

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client

import scales_dask as sd
from scales_dask.calibration.calibration import parts_of
from scales_dask.calibration.parts import CalibrationPart
from scales_dask.core.errors import InputError, ScalesWarning
from scales_dask.detector import fit_ramps
from scales_dask.instrument.labels import from_attrs, labels
from scales_dask.simulate import Detector
from tests.detector.bench import afternoon, as_reads, calibration_of, changed, measure, plain_ramps

HEADER = {"INSTRUME": "SCALES", "CAMERA": "Im", "IMTYPE": "OBJECT"}
PLAIN = {"read_noise": 5, "gain": 2, "reference_pixels": False}


def labelled(values, name="a", frame_time=1.0, **attrs):
    reads = as_reads(values, frame_time, **{**HEADER, "stem": name, "source": f"{name}.fits", "MJD": 61000, **attrs})
    return reads.assign_coords({**labels(from_attrs(reads)), "y": reads.y, "x": reads.x})


def joined(arrays):
    return xr.concat(arrays, "exposure", coords="all")


@contextmanager
def counted():
    """The tasks that run, by the first word of their names."""
    counts = Counter()
    counter = dask.callbacks.Callback(pretask=lambda key, *_: counts.update([str(key[0]).split("-")[0]]))
    with dask.config.set({"optimization.fuse.active": False}), counter:
        yield counts


@pytest.fixture(scope="module")
def cal(detector, parts):
    """Two dates, of which the later has another dark and another gain."""
    later = changed(parts, "dark", "dark", ..., 7)
    later["response"] = CalibrationPart(
        parts["response"].attrs | {"gain": 9, "identity": "9"}, parts["response"].origin
    )
    dated = [calibration_of(parts, detector.shape, mjd=61000)]
    dated += [calibration_of({kind: later[kind] for kind in ("dark", "response")}, detector.shape, mjd=61100)]
    return sd.Calibration(part for each in dated for part in parts_of(each))


@pytest.fixture(scope="module")
def pair(detector):
    return [
        labelled(detector.expose(50, 6, 1.0, seed=1)),
        labelled(detector.expose(50, 6, 2.5, seed=2), "b", 2.5, MJD=61100),
    ]


@pytest.mark.parametrize("form", ["dask", "numpy", "zarr", "transposed", "with ramps", "a user's own"])
def test_each_exposure_has_its_own_calibration_and_frame_time(pair, cal, form, tmp_path):
    reads = joined(pair)
    if form == "zarr":
        reads.to_dataset(name="reads").to_zarr(tmp_path / "reads.zarr", zarr_format=2)
        reads = xr.open_zarr(tmp_path / "reads.zarr").reads
    reads = {
        "numpy": reads.compute,
        "transposed": lambda: reads.transpose("x", "read", "exposure", "y"),
        "with ramps": lambda: reads.expand_dims(ramp=2, axis=1),
        "a user's own": lambda: reads.swap_dims(exposure="dither"),
    }.get(form, reads.copy)()
    slopes = sd.fit_ramps(reads, cal)
    assert slopes.rate.chunks and not {"CALDARK", "GAIN", "STRIPE2", "frame_time"} & slopes.attrs.keys()
    assert slopes.attrs["CALFLAT"] and slopes.attrs["missing"] == []
    slopes = slopes.isel(ramp=1, missing_dims="ignore").compute()
    for i, alone in enumerate(pair):
        expected = sd.fit_ramps(alone, cal).compute()
        xr.testing.assert_equal(slopes.isel({slopes.rate.dims[0]: i}).drop_vars("ramp", errors="ignore"), expected)
        assert expected.stripe_covariance_2 == expected.attrs["STRIPE2"] > expected.stripe_covariance_20 > 0
    assert slopes.rate.median(("y", "x")).values == pytest.approx([50, 43], abs=0.3) and slopes.gain[1] == 9
    assert slopes.applied.values.tolist() == ["dark,flat,fill"] * 2 and set(pair[0].coords) < set(slopes.coords)


def test_stacked_rates_keep_their_own_history_and_number_of_reads(detector, cal):
    image = np.random.default_rng(0).normal(30, 1, detector.shape).astype(np.float32)
    files = [labelled(image, NREADS=4), labelled(image, "b", NREADS=20, applied=["dark", "flat", "fill"])]
    slopes = sd.fit_ramps(joined(files), cal).compute()
    for i, alone in enumerate(files):
        xr.testing.assert_equal(slopes.isel(exposure=i), sd.fit_ramps(alone, cal).compute())
    assert (slopes.rate[1] == image).all() and (slopes.rate[0] != image).mean() > 0.8
    assert slopes["variance"][0].median() > 5 * slopes["variance"][1].median()


def test_what_is_unknown_is_said_once_for_a_night():
    reads = joined([labelled(plain_ramps(1, 3, (32, 32)), name) for name in "abc"])
    with pytest.warns(ScalesWarning, match=r"a\.fits and 2 more: fitted with no bias") as caught:
        slopes = sd.fit_ramps(reads)
    assert len(caught) == 1 and slopes.gain.isnull().all() and not slopes.stripe_covariance_2.any()
    assert slopes.missing.values.tolist() == ["bias,response,noise,dark,flat"] * 3


def test_a_cut_out_takes_its_own_part_of_the_calibration(pair, cal):
    box, options = {"y": slice(30, 70), "x": slice(81, 140)}, {"reference_pixels": False, "fill": None}
    whole = sd.fit_ramps(pair[0], cal, **options)
    xr.testing.assert_identical(sd.fit_ramps(pair[0].isel(box), cal, **options).compute(), whole.isel(box).compute())
    lost = [pair[0].isel(box).drop_vars("y"), pair[0].isel(y=slice(0, None, 2)), pair[0].roll(x=3, roll_coords=True)]
    for reads in lost:
        with pytest.raises(InputError, match="not one rectangle"):
            sd.fit_ramps(reads, cal, **options)


def test_one_pixel_of_a_thousand_exposures_costs_three_tiles(monkeypatch):
    one = as_reads(plain_ramps(10, 3, (2048, 16)), chunks={"y": 128})
    night = da.broadcast_to(one.data, (1000, *one.shape), (1, *one.chunks))
    reads = xr.DataArray(night, dims=("exposure", *one.dims), attrs=one.attrs)
    built, add_tasks = set(), fit_ramps._add_tasks
    monkeypatch.setattr(fit_ramps, "_add_tasks", lambda *args: (built.add(args[-1].index), add_tasks(*args)))
    slopes = sd.fit_ramps(reads, **PLAIN)
    assert slopes.rate.chunks[1:] == ((128,) * 16, (16,)) and not built
    with counted() as counts:
        assert float(slopes.rate[700, 1000, 8]) == pytest.approx(10, abs=20)
    assert (built, counts["ramp"], counts["fit"], counts["fill"]) == ({(700,)}, 1, 3, 1)


def test_a_long_ramp_is_read_in_pieces_whatever_its_chunks(night, calibration, monkeypatch):
    reads = sd.open_reads(night.paths("science")[0], chunks={"y": -1})
    expected = sd.fit_ramps(reads, calibration).compute()
    monkeypatch.setattr(fit_ramps, "TILE_VALUES", reads.size // 8)
    with counted() as counts:
        xr.testing.assert_identical(sd.fit_ramps(reads, calibration).compute(), expected)
    assert counts["fit"] == 8


def test_a_cluster_gets_each_part_once(pair, cal):
    slopes = sd.fit_ramps(joined(pair * 3), cal)
    arrays = sum(part.load().nbytes for part in parts_of(cal)) + sum(reads.nbytes for reads in pair)
    assert len(pickle.dumps(dict(slopes.__dask_graph__()))) < 1.2 * arrays
    expected = slopes.compute()
    with Client(processes=False, n_workers=2, protocol="tcp", host="127.0.0.1", dashboard_address=None):
        xr.testing.assert_identical(slopes.compute(), expected)


PLANNED = """
import pickle, sys
import dask.array as da
import xarray as xr
import scales_dask as sd
from tests.detector.bench import calibration_of, measure

assert da.array_expr_enabled()
frames, values = pickle.load(sys.stdin.buffer)
def wrap(values):
    return xr.DataArray(values, dims=("ramp", "read", "y", "x")[-values.ndim :], attrs={"frame_time": 1.0})
cal = calibration_of(measure({kind: list(map(wrap, taken)) for kind, taken in frames.items()}), values.shape[-2:])
slopes = [sd.fit_ramps(wrap(data), cal) for data in (values, da.from_array(values, chunks=(1, -1, 20, -1)))]
pickle.dump([slope.isel(ramp=1).compute().rate.values for slope in slopes], sys.stdout.buffer)
"""


def test_measuring_and_fitting_with_dasks_query_planner():
    detector = Detector((48, 64))
    frames = afternoon(detector, darks=3, flats=2)
    frames = {kind: [frame.assign_attrs(frame_time=1.0) for frame in taken] for kind, taken in frames.items()}
    values = np.stack([detector.expose(rate) for rate in (5, 80)])
    given = pickle.dumps(({kind: [frame.values for frame in taken] for kind, taken in frames.items()}, values))
    environment = {**os.environ, "DASK_ARRAY__QUERY_PLANNING": "True"}
    run = subprocess.run([sys.executable, "-c", PLANNED], input=given, env=environment, capture_output=True)
    assert run.returncode == 0, run.stderr.decode()
    expected = sd.fit_ramps(as_reads(values[1]), calibration_of(measure(frames), detector.shape)).rate
    np.testing.assert_array_equal(pickle.loads(run.stdout), [expected.values] * 2)
