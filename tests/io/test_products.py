"""Products are whole or absent, and other tools read them."""

import errno
import itertools
import json
import re
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from astropy.io import fits

import scales_dask as sd
from scales_dask.core import variables
from scales_dask.core.errors import InputError, ScalesWarning
from scales_dask.core.variables import COVARIANCE_TERMS
from scales_dask.instrument.labels import with_labels
from scales_dask.io import files, products, series, staging
from scales_dask.io.fits.products import read_fits
from scales_dask.io.zarr import stores
from tests.io.samples import HEADER, cube, exposure, slope

RECORD = {"options": {"bins": None}, "calibration": {"dark": "abc"}}


def write(out, name="a", seed=0, **changes):
    return products.write_exposure(out, name, exposure(seed, **changes), RECORD)


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", ["a", "night [1]/é a::b.1"])
def test_products_come_back_as_they_were(tmp_path, name):
    record = write(tmp_path, name)
    assert products.read_record(tmp_path, name) == record
    assert products.list_exposures(tmp_path) == [name]
    assert RECORD.items() <= record.items() and (record["identity"], record["version"]) == ("0123", sd.__version__)
    for kind, original in exposure().items():
        stored = products.open_product(tmp_path, name, kind)
        original = original.assign_coords(exposure=name)
        xr.testing.assert_equal(stored, original)
        assert original.attrs.items() <= stored.attrs.items()
        assert all(stored[key].attrs == original[key].attrs for key in original.variables)
        from_fits = read_fits(path := products.fits_path(tmp_path, name, kind))
        xr.testing.assert_allclose(from_fits, original.assign_coords(source=path), rtol=1e-6)


def test_writing_changes_nothing_that_it_is_given(tmp_path):
    given = exposure()
    for variable in itertools.chain(*(dataset.data_vars.values() for dataset in given.values())):
        variable.values.flags.writeable = False
    products.write_exposure(tmp_path, "a", given, {})
    for kind, dataset in exposure().items():
        xr.testing.assert_identical(given[kind], dataset)


def test_plain_xarray_reads_them_with_units_and_no_warning(tmp_path):
    write(tmp_path)
    plain = xr.open_zarr(tmp_path / "a.zarr", group="chi2")
    assert (plain.flux.units, plain.variance.units, plain.wavelength.units) == ("DN/s", "DN2/s2", "um")
    assert plain.dq.dtype == np.uint16 and plain.attrs["SHIFTX"] == 0.25
    assert [float(plain[name]) for name in COVARIANCE_TERMS] == [2, 0.25, 2, 0.5]
    xr.testing.assert_equal(with_labels(plain.drop_attrs()), cube())
    xr.testing.assert_equal(with_labels(xr.open_zarr(tmp_path / "a.zarr/slope", consolidated=False)), slope())
    assert xr.open_zarr(tmp_path / "a.zarr").attrs["scales_dask"]["format_version"] == 2
    assert set(xr.open_datatree(tmp_path / "a.zarr", engine="zarr").children) == {"slope", "optimal", "chi2"}
    for document in tmp_path.rglob("zarr.json"):
        json.loads(document.read_text(), parse_constant=pytest.fail)


def test_an_exposure_is_at_most_60_files(reduced, night):
    assert len([path for path in contents(reduced) if path.startswith(night.paths("science")[0].stem)]) in range(50, 61)


def test_a_new_variable_needs_only_its_declaration_and_no_file(tmp_path, monkeypatch):
    monkeypatch.setitem(variables.SCALARS, "turn", "TURN")
    monkeypatch.setitem(variables.EXTENSIONS, "glow", ("GLOW", ("glow_y", "glow_x")))
    richer = cube().assign(turn=1.5, glow=(("glow_y", "glow_x"), [[1, 2, 3], [4, np.nan, 6]]))
    richer = richer.assign_coords(verdict="poor: 'clouds', 3 µm\n& wind")
    products.write_exposure(tmp_path / "plain", "a", {"chi2": cube()}, {})
    products.write_exposure(tmp_path / "out", "a", {"chi2": richer}, {})
    assert contents(tmp_path / "out").keys() == contents(tmp_path / "plain").keys()
    path = tmp_path / "out/a_chi_L2.fits"
    assert fits.getval(path, "TURN") == 1.5
    products.write_exposure(tmp_path / "out", "b", {"chi2": cube()}, {})
    night = sd.open_products(tmp_path / "out")
    for opened in (products.open_product(tmp_path / "out", "a", "chi2"), read_fits(path), night.isel(exposure=0)):
        xr.testing.assert_allclose(opened.drop_vars("source"), richer.drop_vars("source"), rtol=1e-6)
    assert night.verdict.values[1] == "" and np.isnan(night.turn[1]) and np.isnan(night.glow[1]).all()


def test_the_fits_files_are_standard_and_laid_out_as_promised(tmp_path):
    write(tmp_path)
    original = cube()
    with fits.open(tmp_path / "a_L1.fits", memmap=True) as hdus:
        hdus.verify("exception")
        assert [hdu.name for hdu in hdus] == ["PRIMARY", "UNCERT", "DQ"]
        assert {**HEADER, "GAIN": 2.5, "BUNIT": "DN/s"}.items() <= dict(hdus[0].header).items()
        np.testing.assert_array_equal(hdus[0].data, slope().rate)
        np.testing.assert_array_equal(hdus["UNCERT"].data, np.sqrt(slope().variance))
        np.testing.assert_array_equal(hdus["DQ"].data, slope().dq)
    with fits.open(tmp_path / "a_chi_L2.fits") as hdus:
        hdus.verify("exception")
        assert [hdu.name for hdu in hdus] == ["PRIMARY", "UNCERT", "DQ", "WAVE", "LENSPOS", "CORREL"]
        assert [hdus[0].header[key] for key in ("SHIFTX", "SHIFTY", "BACKGRND", "REDCHI2")] == [
            0.25,
            -0.125,
            1.5,
            1.0625,
        ]
        np.testing.assert_array_equal(hdus[0].data, original.flux)
        np.testing.assert_array_equal(hdus["WAVE"].data["WAVE_LO"], original.wavelength_low)
        np.testing.assert_array_equal(hdus["LENSPOS"].data, [original.detector_x, original.detector_y])
        assert hdus["LENSPOS"].header["REFWAVE"] == 3.5 and hdus["WAVE"].columns["WAVE"].unit == "um"


def test_any_header_value_makes_a_standard_file(tmp_path):
    odd = {"OBJECT": "../../β Pic\x1b'", "LONG": "x' " * 90 + "y", "NAN": np.nan, "SMALL": np.float32(0.5)}
    write(tmp_path / "out", **odd, HISTORY=["one", "two"], NAXIS=9, BZERO=5, **{"KECK DET TEMP": 40})
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    with fits.open(tmp_path / "out/a_L1.fits") as hdus:
        hdus.verify("exception")
        cards = hdus[0].header
        assert (cards["OBJECT"], cards["LONG"], cards["SMALL"]) == (r"../../\u03b2 Pic\x1b'", odd["LONG"], 0.5)
        assert list(cards["HISTORY"]) == ["one", "two"] and cards["KECK DET TEMP"] == 40
        np.testing.assert_array_equal(hdus[0].data, slope().rate)


@pytest.mark.parametrize("name", ["../a", "/a", "b/../../a", "..\\a", "", "a\0"])
def test_no_name_leads_out_of_out(tmp_path, name):
    with pytest.raises(InputError, match="not a name inside"):
        write(tmp_path / "out", name)
    assert not contents(tmp_path)


def test_other_stores_are_never_overwritten(tmp_path):
    stores.write_attrs(tmp_path / "calibration.zarr", "calibration", {})
    stores.write_attrs(tmp_path / "ingested.zarr", "raw", {})
    (tmp_path / "mine.zarr/notes").mkdir(parents=True)
    (tmp_path / "older.zarr").mkdir()
    (tmp_path / "older.zarr/.zgroup").write_text('{"zarr_format": 2}')
    before = contents(tmp_path)
    for name in ("calibration", "ingested", "mine", "older"):
        with pytest.raises(InputError, match="is in the way"):
            write(tmp_path, name)
    staging.tidy(str(tmp_path))
    assert products.list_exposures(tmp_path) == []
    assert contents(tmp_path) == before and (tmp_path / "mine.zarr/notes").exists()


def test_a_store_that_has_lost_its_record_is_no_litter(tmp_path):
    write(tmp_path)
    (tmp_path / "a.zarr/zarr.json").unlink()
    before = contents(tmp_path)
    staging.tidy(str(tmp_path))
    assert contents(tmp_path) == before


def test_a_rewrite_leaves_nothing_of_the_old_products(tmp_path):
    write(tmp_path / "twice")
    for out in ("once", "twice"):
        products.write_exposure(tmp_path / out, "a", {"slope": slope(1)}, RECORD)
    assert contents(tmp_path / "twice") == contents(tmp_path / "once")


@pytest.mark.parametrize(
    "name", ["a_opt_L2.fits", "a.zarr/chi2/flux/c.0.0.0", "a.zarr/slope/zarr.json", "a.zarr/zarr.json"]
)
@pytest.mark.parametrize("cut", [False, True])
def test_an_exposure_that_lost_a_file_is_not_done(tmp_path, name, cut):
    write(tmp_path)
    (tmp_path / name).write_bytes(b"") if cut else (tmp_path / name).unlink()
    assert products.read_record(tmp_path, "a") is None


@pytest.mark.parametrize("failing", [0, 7, 30, 56, 58, 59])
def test_a_full_disk_leaves_nothing(tmp_path, monkeypatch, failing):
    count, write_whole = itertools.count(), files.write_whole

    def until_full():
        yield b"some"
        raise OSError(errno.ENOSPC, "No space left on device")

    def write_or_fail(path, content, **how):
        return write_whole(path, content if next(count) < failing else until_full(), **how)

    monkeypatch.setattr(files, "write_whole", write_or_fail)
    with pytest.raises(OSError, match=f"No space.*{tmp_path}/a"):
        write(tmp_path)
    assert list(tmp_path.iterdir()) == []


KILLED = """
import itertools, os, pathlib, signal, sys
from scales_dask.io import products
from tests.io.samples import exposure

def die_at(last):
    steps = itertools.count()
    def hook(event, arguments):
        if event in ("os.rename", "os.remove") and next(steps) == last:
            os.kill(os.getpid(), signal.SIGKILL)
    sys.addaudithook(hook)

for last in [0, 20, *range(57, 70), 100, 200]:
    out = f"{sys.argv[1]}/{last}"
    products.write_exposure(out, "n/a", exposure(1), {"run": "old"})
    if not (child := os.fork()):
        die_at(last)
        products.write_exposure(out, "n/a", exposure(0), {"run": "new"})
        os._exit(0)
    os.waitpid(child, 0)
"""


def test_a_killed_writer_leaves_the_old_or_the_new_whole(tmp_path, pytestconfig):
    subprocess.run([sys.executable, "-c", KILLED, tmp_path / "runs"], check=True, cwd=pytestconfig.rootpath)
    clean = {}
    for seed, run in enumerate(["new", "old"]):
        products.write_exposure(tmp_path / run, "n/a", exposure(seed), {"run": run})
        clean[run] = contents(tmp_path / run)
    seen = set()
    for out in (tmp_path / "runs").iterdir():
        run = products.read_record(out, "n/a")["run"]
        assert products.list_exposures(out) == ["n/a"] and products.damaged_files(out, "n/a") == []
        for path in out.glob("n/*.fits"):
            assert path.read_bytes() in (clean["old"][f"n/{path.name}"], clean["new"][f"n/{path.name}"])
        seen.add((run, (out / "n/.a.moving").exists()))
        staging.tidy(str(out))
        assert contents(out) == clean[run]
    assert seen == {("old", False), ("new", True), ("new", False)}


def test_a_night_opens_lazily_in_order_of_time(tmp_path, monkeypatch):
    for name, seed, minute in (("n2/a", 0, 50), ("n1/a", 1, 10), ("b", 2, 30)):
        write(tmp_path, name, seed, DATE_OBS=f"2026-12-21T04:{minute}:00", PARANG=minute, PAOFFSET=1)
    opened, open_array = [], stores.open_array
    monkeypatch.setattr(stores, "open_array", lambda path, text: opened.append(path) or open_array(path, text))
    night = sd.open_products(tmp_path, "chi2")
    assert all("/n1/a.zarr/chi2/wavelength" in path for path in opened)
    assert night.flux.dims == ("exposure", "wavelength", "lens_y", "lens_x") and night.flux.chunks[0] == (1, 1, 1)
    assert night.exposure.values.tolist() == ["n1/a", "b", "n2/a"]
    assert night.time.values[0] == np.datetime64("2026-12-21T04:10") and night.target.values[0] == "HR 8799"
    assert (night.parallactic_angle.values.tolist(), night.north_angle.values.tolist()) == ([10, 30, 50], [11, 31, 51])
    assert night.flux.units == "DN/s" and night.attrs["IFSMODE"] == "LowRes-L" and "PARANG" not in night.attrs
    original = cube(2, PARANG=30, PAOFFSET=1)
    xr.testing.assert_equal(night.sel(exposure="b"), original.assign_coords(exposure="b"))
    np.testing.assert_array_equal(sd.open_products(tmp_path / "n1", "slope").rate, [slope(1).rate])


def test_products_on_other_grids_are_not_joined(tmp_path):
    write(tmp_path, "a")
    write(tmp_path, "k", IFSMODE="LowRes-K", DSPRSNAM="K-Prism", OBJECT="Vega")
    products.write_exposure(tmp_path, "shifted", {"chi2": cube(edges=np.linspace(2.91, 4.15, 6))}, {})
    products.write_exposure(tmp_path, "wide", {"optimal": cube(grid=(7, 11))}, {})
    for kind, mode, cause in (
        ("chi2", None, "mode"),
        ("optimal", "LowRes-L", "shape"),
    ):
        with pytest.raises(InputError, match=f"differ in .*{cause}"):
            sd.open_products(tmp_path, kind, mode=mode)
    for choice in ({"mode": "lowres-k"}, {"target": "vega"}, {"match": "k*"}):
        assert sd.open_products(tmp_path, "chi2", **choice).exposure.values.tolist() == ["k"]
    with pytest.raises(InputError, match=r"choose among .*'Vega' in LowRes-K"):
        sd.open_products(tmp_path, "chi2", target="Sirius")


def test_a_lost_chunk_never_reads_as_zeros(tmp_path):
    write(tmp_path, "a"), write(tmp_path, "b")
    night = series.open_products(tmp_path, "slope")
    (tmp_path / "b.zarr/slope/dq/c.0.0").unlink()
    with pytest.raises(InputError, match="does not exist"):
        night.dq.compute()
    with pytest.warns(ScalesWarning, match="b: has lost"):
        assert series.open_products(tmp_path, "slope").sizes["exposure"] == 1


def test_the_examples_in_the_docs_run(tmp_path, monkeypatch, pytestconfig):
    uneven = cube(edges=np.geomspace(2, 5.2, 20))
    products.write_exposure(tmp_path / "out", "ss261221_00043", {"chi2": uneven}, {})
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    page = (pytestconfig.rootpath / "docs/files.md").read_text()
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names := {})
    assert names["wavelength"].to_value("um") == pytest.approx(float(names["one"].wavelength[10]))
