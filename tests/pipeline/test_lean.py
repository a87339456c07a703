"""`--lean`: few files, and all that reads an OUT works on them."""

import json
import os
import shutil
import signal
import subprocess

import numpy as np
import pytest
import xarray as xr
from astropy.io import fits

import scales_dask as sd
from scales_dask.calibration.calibration import parts_of
from scales_dask.display.catalogue import Catalogue
from scales_dask.io import products
from scales_dask.io.zarr import stores

from .helpers import finish, flip, stamps, start_command
from .test_nights import imager_night


@pytest.fixture(scope="session")
def lean_once(once, night, reduced):
    def reduce(folder):
        sd.reduce(night.paths("science"), folder / "out", calibration=reduced, lean=True)
        return folder / "out"

    return once("lean", reduce)


@pytest.fixture
def lean(lean_once, tmp_path):
    return shutil.copytree(lean_once, tmp_path / "out")


def entries(out):
    return sorted(path.name for path in out.glob("ss*"))


def assert_alike(ours, theirs):
    """FITS holds the root of the variance, so that differs in its last bit."""
    xr.testing.assert_identical(ours.drop_vars("variance"), theirs.drop_vars("variance"))
    np.testing.assert_allclose(ours.variance, theirs.variance, rtol=3e-7)
    assert {n: v.dtype for n, v in ours.variables.items()} == {n: v.dtype for n, v in theirs.variables.items()}


@pytest.mark.parametrize("kind", ["optimal", "chi2"])
def test_it_opens_as_the_full_products_do(lean, reduced, night, kind):
    assert entries(lean) == [f"{p.stem}_{end}_L2.fits" for p in night.paths("science") for end in ("chi", "opt")]
    assert_alike(sd.open_products(lean, kind).compute(), sd.open_products(reduced, kind).compute())
    with pytest.raises(sd.InputError, match="--lean keeps only the cubes"):
        sd.open_products(lean, "slope")


def test_one_method_is_one_file_of_22_bytes_a_voxel(science, command, tmp_path):
    assert command("reduce", *science[2:], "-o", tmp_path, "--lean", "--method", "optimal").status == 0
    (path,) = tmp_path.glob("ss*")
    with fits.open(path) as hdus:
        assert json.loads(hdus["RECORD"].data.tobytes())["products"] == ["optimal"]
        assert path.stat().st_size < 22 * hdus[0].data.size + 60_000
    assert "correlation" in xr.open_dataset(path, engine="scales")


@pytest.mark.skipif(not shutil.which("fitsverify"), reason="the package fitsverify is not installed")
def test_the_files_are_standard(lean):
    assert subprocess.run(["fitsverify", "-q", *lean.glob("*.fits")]).returncode == 0


def test_the_imager_keeps_its_slope(tmp_path):
    night = imager_night(tmp_path / "raw", 1)
    for name in ("lean", "full"):
        sd.reduce(night.folder, tmp_path / name, lean=name == "lean")
    assert entries(tmp_path / "lean") == [f"{night.frames[-1].path.stem}_L1.fits"]
    assert_alike(*(sd.open_products(tmp_path / name, "slope").compute() for name in ("lean", "full")))
    assert len(sd.reduce(night.folder, tmp_path / "lean", lean=True).current) == 1


@pytest.mark.parametrize("words", [["combine"], *(["export", "--for", tool] for tool in ("pyklip", "specutils"))])
def test_combine_and_export_give_what_they_do_of_full_products(lean, reduced, command, tmp_path, words):
    found = []
    for out, target in ((lean, tmp_path / "a.fits"), (reduced, tmp_path / "b.fits")):
        assert command(*words, out, "-o", target, "--centre", 3, 4).status == 0
        found.append(fits.getdata(target if target.is_file() else min(target.iterdir())))
    np.testing.assert_allclose(*found, rtol=1e-4, atol=1e-4 * np.nanmax(found[1]))


def test_the_report_and_the_quicklook_show_it(lean, reduced):
    assert (lean / "report.html").read_text().count("data:image") == (reduced / "report.html").read_text().count(
        "data:image"
    )
    shown = Catalogue(lean, [reduced])
    name, entry = next(iter(shown.entries.items()))
    np.testing.assert_array_equal(shown.products(entry).slope.rate, products.open_product(reduced, name, "slope").rate)


def test_going_between_lean_and_full_loses_nothing_unasked(lean, science, reduced, command):
    def run(*more):
        result = command("reduce", *science, "-o", lean, *more)
        return result.out + result.err

    few = stamps(lean, "ss*")
    for more in ([], ["--method", "chi2"], ["--method", "none"]):
        assert "3 up to date" in run("--lean", *more)
    sd.Calibration(p for p in parts_of(reduced) if p.kind != "optics").save(detector := lean.with_name("detector"))
    assert "products are kept" in command("reduce", *science[:3], "-o", lean, "--calibration", detector).err
    assert stamps(lean, "ss*") == few

    assert "3 again, because its products are lean" in run()
    assert stamps(lean, "ss*/**/*").keys() == stamps(reduced, "ss*/**/*").keys()
    full = stamps(lean, "ss*")
    assert "--overwrite makes them lean" in run("--lean") and stamps(lean, "ss*") == full

    assert command("reduce", *science[2:], "-o", lean, "--lean", "--overwrite").status == 0
    assert len(entries(lean)) == 2 * 4 + 2
    assert_alike(sd.open_products(lean).compute(), sd.open_products(reduced).compute())  # two full, and one lean


def test_damage_is_found_and_mended(lean, science, reduced, command):
    assert command("status", lean, "--verify").status == 0
    first, second, third = (lean / path.stem for path in science[:3])
    flip(changed := lean / f"{first.name}_chi_L2.fits")
    flip(other := lean / f"{second.name}_opt_L2.fits")
    os.truncate(cut := lean / f"{third.name}_chi_L2.fits", cut.stat().st_size - 1)
    assert "2 done, 0 failed, 1 pending" in command("status", lean).out
    assert json.loads(command("status", lean, "--verify", "--json").out)["damaged"] == [
        *map(str, (changed, other, cut))
    ]
    with pytest.warns(match="damaged"), pytest.raises(sd.InputError):
        sd.open_products(lean)
    assert "3 done" in command("reduce", *science, "-o", lean, "--lean").out
    assert (command("status", lean, "--verify").status, len(entries(lean))) == (0, 6)
    assert_alike(sd.open_products(lean).compute(), sd.open_products(reduced).compute())


def test_a_run_that_is_killed_between_two_cubes_leaves_that_exposure_undone(science, command, tmp_path):
    arguments = ["reduce", *science, "-o", tmp_path, "--lean", "--workers", 1]
    first = tmp_path / f"{science[0].stem}_chi_L2.fits"
    assert (
        finish(start_command(arguments, "SIGKILL", f"{tmp_path}/*40_chi_L2.fits", after=[first]))[0] == -signal.SIGKILL
    )
    assert (len(entries(tmp_path)), sd.open_products(tmp_path, "optimal").sizes["exposure"]) == (3, 1)
    assert "2 done, 1 up to date" in command(*arguments).out


def test_a_file_that_was_replaced_since_it_was_opened_is_not_read(lean):
    cubes, (first, second, _) = sd.open_products(lean), sorted(lean.glob("*chi_L2.fits"))
    os.utime(second, ns=(0, first.stat().st_mtime_ns))  # as on a file system that keeps only whole seconds
    second.replace(first)
    with pytest.raises(sd.InputError, match="has changed since it was opened"):
        cubes.flux[0].compute()


def test_a_long_record_is_read_and_a_newer_format_refused(lean, monkeypatch):
    name = products.list_exposures(lean)[0]
    cube = {"chi2": products.open_product(lean, name, "chi2").load()}
    products.write_exposure(lean, name, cube, {"warnings": ["é" * 50_000]}, lean=True)
    assert products.read_record(lean, name)["warnings"] == ["é" * 50_000]
    monkeypatch.setitem(stores.FORMAT_VERSIONS, "lean", 0)
    with pytest.raises(sd.InputError, match="upgrade scales-dask"):
        sd.open_products(lean)
