"""Ingested stores, and everything again in an object store."""

import gzip
import json
import os

import fsspec
import numpy as np
import pytest
import xarray as xr
from astropy.io import fits

import scales_dask as sd
from scales_dask.core.errors import InputError
from scales_dask.io import files, products
from scales_dask.io.fits.products import read_fits
from scales_dask.io.sources import find_inputs
from scales_dask.io.zarr import ingest, stores
from scales_dask.io.zarr.ingest import ingest_file
from tests.io.samples import HEADER, cube, exposure, ramp, write_raw
from tests.servers.s3 import s3, s3_server  # noqa: F401


@pytest.fixture(params=["disk", "s3"])
def place(request, tmp_path):
    return request.getfixturevalue("s3") if request.param == "s3" else str(tmp_path / "place")


def another_client():
    """One that shares no cache with the code under test, as another process would not."""
    return fsspec.filesystem("s3", skip_instance_cache=True)


def same_input(first, second):
    xr.testing.assert_identical(
        first, second.assign_attrs(source=first.attrs["source"]).assign_coords(source=first.source.variable)
    )


@pytest.mark.parametrize(
    "data",
    [ramp(), ramp()[None], ramp((2, 4, 9, 8)), ramp().astype("i4") * 30001, ramp() / 7, np.zeros((4, 8, 8), "u2")],
    ids=["uint16", "leading axis", "ramps", "int32", "float64", "zeros"],
)
def test_ingest_loses_nothing(tmp_path, monkeypatch, data):
    monkeypatch.setattr(ingest, "default_rows", lambda row_bytes: 5)
    monkeypatch.setattr(ingest, "_SHARD_BYTES", 4000)
    path = write_raw(tmp_path / "a.fits", data, COMMENT="kept", TEMP=(40.5, "[K] with its comment"))
    assert ingest_file(path, tmp_path / "store")
    plain = xr.open_zarr(tmp_path / "store/a.zarr")
    np.testing.assert_array_equal(plain.reads, data)
    assert plain.reads.units == "DN" and plain.attrs["header"].encode() == path.read_bytes()[:2880]
    stored = sd.open_reads(tmp_path / "store/a.zarr", chunks={"y": 7})
    same_input(stored, sd.open_reads(path))
    np.testing.assert_array_equal(stored[..., 1:3, 3:, [0, 7]], sd.open_reads(path).values[..., 1:3, 3:, [0, 7]])


def test_the_border_pass_unpacks_none_of_the_reads(tmp_path):
    ingest_file(write_raw(tmp_path / "a.fits"), tmp_path / "store")
    reads, columns = sd.open_reads(tmp_path / "store/a.zarr"), [0, 1, 2, 3, 36, 37, 38, 39]
    (tmp_path / "store/a.zarr/reads/c.0.0.0").unlink()
    np.testing.assert_array_equal(reads.data[..., columns], ramp()[..., columns])
    np.testing.assert_array_equal(reads.data[1:, 3:, -4:], ramp()[1:, 3:, -4:])


def test_a_file_of_rates_is_ingested_with_its_errors_and_flags(tmp_path):
    planes = [fits.ImageHDU(ramp()[1] / 9, name="UNCERT"), fits.ImageHDU(ramp()[2], name="DQ")]
    fits.HDUList([fits.PrimaryHDU(ramp()[0] / 3, fits.Header(HEADER)), *planes]).writeto(tmp_path / "a_qramp.fits")
    ingest_file(tmp_path / "a_qramp.fits", tmp_path / "store")
    same_input(sd.open_reads(tmp_path / "store/a_qramp.zarr"), sd.open_reads(tmp_path / "a_qramp.fits"))


def test_ingest_runs_again_as_files_arrive_change_or_are_lost(tmp_path, place):
    a, b = write_raw(tmp_path / "n1/a.fits"), write_raw(tmp_path / "n2/a.fits", ramp(seed=1), DATE_OBS="2027-01-01")
    assert [ingest_file(a, place, "n1/a"), ingest_file(a, place, "n1/a"), ingest_file(b, place, "n2/a")] == [1, 0, 1]
    assert find_inputs(place) == find_inputs(f"{place}/*/*") == [f"{place}/n1/a.zarr", f"{place}/n2/a.zarr"]
    with pytest.raises(InputError, match="name of another exposure"):
        ingest_file(b, place, "n1/a")
    os.utime(write_raw(a, ramp(seed=2)), ns=(0, 12345))
    files.remove(f"{place}/n2/a.zarr/reads/c.0.0.0")
    with pytest.raises(InputError, match="not a whole ingested exposure; run ingest again"):
        sd.open_reads(f"{place}/n2/a.zarr")
    assert ingest_file(a, place, "n1/a") and ingest_file(b, place, "n2/a")
    for source, seed in zip(find_inputs(place), (2, 1), strict=True):
        np.testing.assert_array_equal(sd.open_reads(source), ramp(seed=seed))


def test_ingest_replaces_nothing_but_its_own(tmp_path):
    products.write_exposure(tmp_path / "out", "a", exposure(), {})
    (tmp_path / "out/b.zarr/mine").mkdir(parents=True)
    for name in "ab":
        with pytest.raises(InputError, match=rf"{name}\.zarr"):
            ingest_file(write_raw(tmp_path / f"{name}.fits"), tmp_path / "out")
    assert products.read_record(tmp_path / "out", "a") and (tmp_path / "out/b.zarr/mine").exists()


def test_a_shard_lost_after_opening_never_reads_as_zeros(tmp_path):
    ingest_file(write_raw(tmp_path / "a.fits"), tmp_path / "store")
    reads = sd.open_reads(tmp_path / "store/a.zarr")
    (tmp_path / "store/a.zarr/reads/c.0.0.0").unlink()
    with pytest.raises(InputError, match="does not exist"):
        reads.compute()


def test_a_store_of_a_newer_version_or_another_layout_is_refused(place, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(stores.FORMAT_VERSIONS, "calibration", 2)
        stores.write_dataset(place, xr.Dataset({"a": ("x", [1.0])}), "calibration")
    with pytest.raises(InputError, match=f"{place}: has calibration format 2.*upgrade"):
        stores.open_dataset(place, "calibration")
    with pytest.raises(InputError, match="is a calibration store, not a raw store"):
        stores.read_attrs(place, "raw")


def test_a_group_keeps_types_shapes_and_attributes(place):
    variables = {
        t: (("x", "y"), (ramp((70, 80)) % 100).astype(t).T) for t in ("?", "u1", "i2", "u2", "i8", "f4", ">f8")
    }
    dataset = xr.Dataset({f"as_{t.strip('>?')}": v for t, v in variables.items()}, {"x": np.arange(80) / 2})
    dataset = dataset.assign(none=("n", np.empty(0)), one=((), 2.5, {"units": "seconds"})).assign_coords(
        w=dataset.x * 2
    )
    stores.write_dataset(
        place, dataset.chunk().assign_attrs(gain=np.float32(2), shape=np.array([70, 80])), "calibration"
    )
    for stored in (stores.open_dataset(place, "calibration"), stores.load_dataset(place, "calibration")):
        xr.testing.assert_identical(stored, dataset.assign_attrs(gain=2.0, shape=[70, 80]))
        assert [v.dtype.name for v in stored.values()] == [dataset[name].dtype.name for name in stored]


def test_a_task_fetches_exactly_its_rows(s3, tmp_path, monkeypatch):  # noqa: F811
    data = ramp((4, 256, 256))
    files.write_whole(url := f"{s3}/é [1] a+b.fits", write_raw(tmp_path / "a.fits", data).read_bytes())
    ranges, kind = [], type(files.filesystem(url)[0])
    call = kind._call_s3

    async def logged(self, method, *args, **options):
        if method == "get_object":
            ranges.append(tuple(map(int, options["Range"].removeprefix("bytes=").split("-"))))
        return await call(self, method, *args, **options)

    monkeypatch.setattr(kind, "_call_s3", logged)
    monkeypatch.setattr(
        files.filesystem(url)[0],
        "call_s3",
        fsspec.asyn.sync_wrapper(logged.__get__(files.filesystem(url)[0]), files.filesystem(url)[0]),
    )
    reads = sd.open_reads(url, chunks={"y": 16})
    assert 0 < sum(last + 1 - first for first, last in ranges) < 20_000
    ranges.clear()
    np.testing.assert_array_equal(reads.data.blocks[0, 2], data[:, 32:48])
    starts = [2880 + (read * 256 + 32) * 512 for read in range(4)]
    assert sorted(ranges) == [(start, start + 16 * 512 - 1) for start in starts]
    assert find_inputs(url) == find_inputs(s3) == [url]


def test_packed_and_broken_objects(s3, tmp_path):  # noqa: F811
    content = write_raw(tmp_path / "a.fits").read_bytes()
    fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(ramp(), fits.Header(HEADER))]).writeto(tmp_path / "a.fz")
    for name, packed in (("a.fits.gz", gzip.compress(content)), ("a.fits.fz", (tmp_path / "a.fz").read_bytes())):
        files.write_whole(f"{s3}/{name}", packed)
        np.testing.assert_array_equal(sd.open_reads(f"{s3}/{name}", chunks={"y": 5}), ramp())
    files.write_whole(url := f"{s3}/b.fits", content)
    reads = sd.open_reads(url)
    for cut, cause in ((content[:5000], "cut short"), (b"", "is empty")):
        another_client().pipe(url, cut)
        with pytest.raises(InputError, match=cause):
            sd.open_reads(url)
    with pytest.raises(InputError, match=r"b\.fits"):
        reads.compute()
    with pytest.raises(InputError, match="does not exist"):
        find_inputs(f"{s3}-misspelt/night")


def test_a_long_listing_is_whole_and_never_stale(s3):  # noqa: F811
    names = [f"{s3}/night/{number:04}.fits" for number in range(1005)]
    another_client().pipe(dict.fromkeys([*names[:-1], f"{s3}/night-b/a.fits"], b"x"))
    assert find_inputs(f"{s3}/night/") == names[:-1]
    another_client().pipe(names[-1], b"x")
    assert find_inputs(f"{s3}/night") == names
    assert find_inputs(f"{s3}/night/100?.fits") == names[1000:]


@pytest.mark.parametrize("name", ["n/a", "n [1]/a"])
def test_products_in_an_object_store(s3, name):  # noqa: F811
    out = f"{s3}/out"
    products.write_exposure(out, name, exposure(1), {})
    record = products.write_exposure(out, name, exposure(), {})
    products.write_exposure(out, f"{name}1", {"chi2": cube(3)}, {})
    assert products.read_record(out, name) == record and products.list_exposures(out) == [name, f"{name}1"]
    np.testing.assert_array_equal(sd.open_products(out, "chi2").flux, [cube().flux, cube(3).flux])
    np.testing.assert_array_equal(xr.open_zarr(f"{out}/{name}.zarr/chi2").flux, cube().flux)
    np.testing.assert_array_equal(read_fits(f"{out}/{name}_chi_L2.fits").flux, cube().flux)
    another_client().rm_file(f"{out}/{name}.zarr/zarr.json")
    assert products.read_record(out, name) is None
    products.write_exposure(out, name, {"chi2": cube()}, {}, lean=True)
    assert [key for key in files.sizes(out) if not key.startswith(f"{name}1")] == [f"{name}_chi_L2.fits"]
    assert products.read_record(out, f"{name}1")


def test_products_that_may_not_be_deleted_stay_whole(s3):  # noqa: F811
    products.write_exposure(s3, "a", exposure(), {})
    bucket = s3.removeprefix("s3://")
    rule = {"Effect": "Deny", "Principal": "*", "Action": "s3:DeleteObject", "Resource": f"arn:aws:s3:::{bucket}/*"}
    another_client().call_s3("put_bucket_policy", Bucket=bucket, Policy=json.dumps({"Statement": [rule]}))
    with pytest.raises(PermissionError):
        products.write_exposure(s3, "a", exposure(1), {})
    np.testing.assert_array_equal(sd.open_products(s3, "chi2").flux[0], cube(1).flux)
    np.testing.assert_array_equal(xr.open_zarr(f"{s3}/a.zarr/chi2").flux, cube().flux)
