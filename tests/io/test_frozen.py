"""Stores that earlier releases wrote still open, and still mean the same."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from astropy.io import fits

import scales_dask as sd
from scales_dask.calibration.calibration import parts_of
from scales_dask.core.errors import InputError
from scales_dask.core.variables import SCALAR_COORDS, SCALARS
from scales_dask.instrument.labels import exposures_of, with_labels
from scales_dask.io import products
from scales_dask.io.zarr import stores

STORES, STEM = Path(__file__).parents[2] / "stores", "ss261221_00039"
FROZEN = sorted(STORES.glob("v*"))
each_version = pytest.mark.parametrize("folder", FROZEN, ids=lambda folder: folder.name)


def check(folder, group, dataset):
    for name, known in json.loads((folder / "known.json").read_text())[group].items():
        flat = np.nan_to_num(dataset[name].values.ravel().astype(float))
        assert list(dataset[name].shape) == known["shape"], name
        assert [flat.sum(), flat @ np.arange(flat.size)] == pytest.approx([known["sum"], known["ordered_sum"]]), name


def test_each_current_format_is_frozen():
    marks = [
        json.loads(path.read_text())["attributes"].get("scales_dask") for f in FROZEN for path in f.rglob("zarr.json")
    ]
    marks += [json.loads(fits.getdata(path, "RECORD").tobytes())["scales_dask"] for path in STORES.glob("v*/lean/*")]
    assert stores.FORMAT_VERSIONS.items() <= {(mark["layout"], mark["format_version"]) for mark in marks if mark}


def store(folder, name):
    """A version freezes only the layouts that it changes."""
    return next(older / name for older in FROZEN[FROZEN.index(folder) :: -1] if (older / name).exists())


@each_version
def test_the_stores_hold_their_known_values(folder):
    check(folder, "raw", sd.open_reads(store(folder, "raw.zarr") / f"{STEM}.zarr").to_dataset())
    parts = parts_of(store(folder, "calibration.zarr"))
    assert {"dark", "flat", "optics", "lensflat"} <= {part.kind for part in parts}
    for part in parts:
        check(folder, part.kind, part.load())
    for kind in products.SUFFIXES:
        check(folder, kind, sd.open_products(store(folder, "products"), kind).isel(exposure=0))
    if (folder / "lean").exists():
        check(folder, "lean", sd.open_products(folder / "lean").isel(exposure=0))


@each_version
def test_plain_xarray_reads_every_group_with_units(folder):
    groups = {"raw": store(folder, "raw.zarr") / f"{STEM}.zarr"}
    groups |= {path.name.split("-")[0]: path for path in store(folder, "calibration.zarr").glob("*-*")}
    groups |= {path.name: path for path in store(folder, "products").glob("*.zarr/*") if path.is_dir()}
    assert groups.keys() == json.loads((folder / "known.json").read_text()).keys() - {"lean"}
    for name, path in groups.items():
        check(folder, name, plain := xr.open_zarr(path))
        assert [key for key, array in plain.variables.items() if not {"units", "flag_masks"} & array.attrs.keys()] == []


@each_version
def test_the_frozen_reads_and_calibration_still_give_the_frozen_cube(folder):
    calibration = sd.open_calibration(store(folder, "calibration.zarr"))
    slope = sd.fit_ramps(sd.open_reads(store(folder, "raw.zarr") / f"{STEM}.zarr"), calibration)
    now = sd.extract(slope, calibration, skip="curvature").compute()  # the frozen cubes have not had it
    then = sd.open_products(store(folder, "products")).isel(exposure=0)
    np.testing.assert_allclose(now.wavelength, then.wavelength)
    assert np.nanmedian(np.abs(now.flux.values - then.flux.values) / np.sqrt(then.variance.values)) < 0.3


@pytest.fixture
def first_out(tmp_path):
    """An OUT as the first release left it."""
    shutil.copytree(STORES / "first-out", out := tmp_path / "out")
    shutil.copytree(STORES / "v1/calibration.zarr", out / "calibration.zarr")
    return shutil.copytree(STORES / "v1/products", out, dirs_exist_ok=True)


def test_the_first_releases_products_have_their_labels_however_they_are_opened(first_out):
    stored = json.loads((first_out / f"{STEM}.zarr/chi2/zarr.json").read_text())["attributes"]
    (expected,) = exposures_of(sd.open_reads(STORES / f"v1/raw.zarr/{STEM}.zarr"))
    for cube in (
        sd.open_products(first_out).isel(exposure=0),
        with_labels(xr.open_zarr(first_out / f"{STEM}.zarr/chi2")),
        xr.open_dataset(first_out / f"{STEM}_chi_L2.fits", engine="scales"),
    ):
        check(STORES / "v1", "chi2", cube)
        numbers = {name: stored[key] for name, key in (SCALARS | SCALAR_COORDS).items() if key in stored}
        assert len(numbers) == 13
        assert {name: float(cube[name]) for name in numbers} == pytest.approx(numbers, rel=1e-5)
        (found,) = exposures_of(cube)
        assert replace(found, source=expected.source, applied="", shape=expected.shape) == expected
        assert found.applied == "dark,flat,fill"
    twice = xr.concat(
        [xr.open_zarr(first_out / f"{STEM}.zarr/chi2")] * 2, "exposure", coords="minimal", compat="equals"
    )
    with pytest.raises(InputError, match=r"only the first one's.*open_products"):
        with_labels(twice)


def test_the_first_releases_out_is_listed_exported_and_added_to(first_out, tmp_path, command):
    status = command("status", first_out)
    assert status.status == 0 and "1 done" in status.out
    for tool in ("pyklip", "scales-drp"):
        assert command("export", first_out, "--for", tool, "-o", tmp_path / tool, "--centre", 2, 2).status == 0
    (klip,) = (tmp_path / "pyklip").glob("*_pyklip.fits")
    assert fits.getdata(klip, "PARANGS")[0] == fits.getval(first_out / f"{STEM}_L1.fits", "PARANG")
    later = shutil.copytree(STORES / f"v1/raw.zarr/{STEM}.zarr", tmp_path / "later.zarr")
    assert command("reduce", later, "-o", first_out, "--calibration", first_out, "--skip", "curvature").status == 0
    both = sd.open_products(first_out).compute()
    assert sorted(both.exposure.values) == ["later", STEM] and len(set(both.time.values)) == 1
    old, stored = both.sel(exposure=STEM), xr.open_zarr(first_out / f"{STEM}.zarr/chi2")
    assert old.common_variance == stored.attrs["COMMVAR"]
    np.testing.assert_array_equal(old.flux, stored.flux)
    # The later one has corrections that the first release lacked.
    assert np.nanmedian(np.abs(both.flux.diff("exposure").values) / np.sqrt(old.variance.values)) < 0.21
