"""What a user does with products in Python: lists them, changes and writes them, and takes them through netCDF."""

import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.io import fits

import scales_dask as sd
from scales_dask.core.flags import DO_NOT_USE
from scales_dask.io import products


def test_open_reads_takes_a_folder_a_glob_and_a_list_file(night, tmp_path):
    (folder := tmp_path / "raw [2]").mkdir()
    paths = [shutil.copy(path, folder) for path in night.paths("science")]
    (folder / "notes.txt").write_text("no FITS file")
    (tmp_path / "list.txt").write_text("\n".join(paths))
    expected = sd.open_reads(paths)
    for given in (folder, f"{folder}/*.fits", f"@{tmp_path}/list.txt", [paths[0], f"{paths[1][:-1]}?", paths[2]]):
        xr.testing.assert_identical(sd.open_reads(given), expected)
    assert sd.open_reads(f"{paths[0][:-1]}?").sizes["exposure"] == 1 and "exposure" not in sd.open_reads(paths[0]).dims
    for given, words in (
        (f"{folder}/x*.fits", "matches no file"),
        (night.folder, "open each kind as a list of its own"),
    ):
        with pytest.raises(sd.InputError, match=words):
            sd.open_reads(given)


def test_the_index_lists_the_exposures_and_its_rows_open_them(reduced, night):
    table, cubes = sd.index(reduced), sd.open_products(reduced)
    for name in ("exposure", "time", "target", "mode", "verdict"):
        np.testing.assert_array_equal(table[name], cubes[name])
    assert table.calibration.nunique() == 1 and set(table.calibration_dark) == {cubes.attrs["CALDARK"]}
    xr.testing.assert_equal(sd.open_products(table.iloc[[2, 0]]), cubes.isel(exposure=[2, 0]))
    for rows in (table.iloc[1], table.set_index("exposure").iloc[1:2]):
        assert sd.open_products(rows, "slope").exposure.values.tolist() == [table.exposure[1]]
    for rows, words in (
        (table[table.target == "nothing"], "has no row"),
        (table[["exposure"]], "lacks the column"),
        (pd.concat([table, table.assign(folder="other")]), "rows of 2 folders"),
        (table.assign(exposure="gone"), "gone: has no finished 'chi2' product"),
    ):
        with pytest.raises(sd.InputError, match=words):
            sd.open_products(rows)
    with pytest.raises(sd.InputError, match="holds no finished exposure"):
        sd.index(night.folder)


def test_changed_products_are_written_and_say_so(reduced, calibration, tmp_path):
    cubes, out = sd.open_products(reduced), tmp_path / "mended"
    mended = cubes.assign(flux=(cubes.flux.astype(float) * 2).where(cubes.lens_x != 1))
    names = sd.write_products(mended, out, changed="doubled, für Å")
    back = sd.open_products(out).compute()
    assert names == back.exposure.values.tolist() == cubes.exposure.values.tolist() and back.flux.dtype == np.float32
    np.testing.assert_array_equal(back.flux, mended.flux)
    assert (back.dq.isel(lens_x=1) & DO_NOT_USE).all() and set(back.changed.values) == {"doubled, für Å"}
    assert fits.getval(out / f"{names[0]}_chi_L2.fits", "CHANGED").startswith("doubled")
    assert xr.open_dataset(out / f"{names[0]}_chi_L2.fits", engine="scales").changed == "doubled, für Å"

    slope = sd.open_products(reduced, "slope").isel(exposure=0)
    sd.write_products(slope.assign(rate=slope.rate + 1), out, changed="a level")
    assert sd.index(out).changed.tolist() == ["a level; doubled, für Å", *["doubled, für Å"] * 2]
    assert sd.extract(sd.open_products(out, "slope"), calibration).changed.item() == "a level"
    sd.write_products(sd.open_products(out), out, changed="again")  # over the very files that it reads
    assert set(sd.open_products(out).changed.values) == {"doubled, für Å; again"}
    np.testing.assert_array_equal(sd.open_products(out).flux, mended.flux)
    assert products.damaged_files(out, names[0]) == []


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda slope: slope.rate, "give the whole slope or cube"),
        (lambda slope: slope.drop_vars("variance"), "has no 'variance'"),
        (lambda slope: slope.isel(x=slice(5, 50)), "is cut or reordered along 'x'"),
        (lambda slope: slope.mean("exposure"), "does not say which exposure"),
        (lambda slope: [slope, slope], "has two 'slope' products"),
        (lambda slope: slope.assign(rate=slope.rate.assign_attrs(units="e/s")), "is in e/s"),
    ],
)
def test_what_is_no_product_is_refused(reduced, tmp_path, spoil, words):
    with pytest.raises(sd.InputError, match=words):
        sd.write_products(spoil(sd.open_products(reduced, "slope")), tmp_path / "mended", changed="something")
    assert not (tmp_path / "mended").exists()


def test_the_products_of_reduce_are_never_replaced(reduced, tmp_path):
    out = shutil.copytree(reduced, tmp_path / "out")
    cubes = sd.open_products(out)
    with pytest.raises(sd.InputError, match="not changed ones; give another folder"):
        sd.write_products(cubes, out, changed="nothing")
    assert "changed" not in products.read_record(out, cubes.exposure.values[0])


@pytest.fixture(scope="module")
def arrays(night, calibration, reduced):
    reads = sd.open_reads(night.paths("science")[0], keywords={"AOLOOP": True, "OBJECT": "β Pic"})
    slope = sd.fit_ramps(reads, calibration).compute()
    cubes = sd.open_products(reduced).compute()
    cube, combined = sd.extract(slope, calibration).compute(), sd.combine(cubes).compute()
    return {"reads": reads.to_dataset(), "slope": slope, "cube": cube, "stored": cubes, "combined": combined}


def test_a_logical_keyword_stays_one(arrays, tmp_path):
    slope = pickle.loads(pickle.dumps(arrays["slope"].copy(deep=True)))
    (name,) = sd.write_products(slope, tmp_path, changed="nothing")
    assert fits.getval(tmp_path / f"{name}_L1.fits", "AOLOOP") is True
    assert xr.open_zarr(tmp_path / f"{name}.zarr/slope").attrs["AOLOOP"] is True


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf", "netcdf4"])
@pytest.mark.parametrize("kind", ["reads", "slope", "cube", "stored", "combined"])
def test_netcdf_and_back(arrays, calibration, tmp_path, kind, engine):
    pytest.importorskip("netCDF4" if engine == "netcdf4" else engine)
    arrays[kind].to_netcdf(path := tmp_path / "a.nc", engine=engine)
    back = xr.load_dataset(path, engine=engine)
    xr.testing.assert_equal(back, arrays[kind])
    assert back.attrs.keys() == arrays[kind].attrs.keys()
    if kind == "slope":
        xr.testing.assert_equal(sd.extract(back, calibration), arrays["cube"])
        sd.write_products(back, tmp_path / "out", changed="nothing")
    if kind == "stored":
        np.testing.assert_array_equal(sd.combine(back).flux, arrays["combined"].flux)
