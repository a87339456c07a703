"""When only the cubes must be made again, they come from the stored slope, and nothing tells them from fresh ones."""

import shutil

import pytest
from astropy.io import fits

import scales_dask as sd
from scales_dask.core.identity import VERSIONS
from scales_dask.detector import tile
from scales_dask.io import products

from .helpers import assert_same_products, copied, finish, flip, start_command

pytestmark = pytest.mark.filterwarnings("ignore::scales_dask.core.errors.ScalesWarning")
ASTRAY = {"shift": (1.5, 0.0)}  # which casts doubt on the cubes, and none on the slope


@pytest.fixture(scope="module")
def earlier(night, reduced, tmp_path_factory):
    """An exposure with a lost read, of which only the fit can warn, and an OUT with its products."""
    (raw,) = copied(night.paths("science")[:1], folder := tmp_path_factory.mktemp("earlier"))
    with fits.open(raw, "update", do_not_scale_image_data=True) as hdus:
        hdus[0].data[-1] = hdus[0].data[-2]
    (outcome,) = sd.reduce(raw, folder / "out", calibration=reduced, **ASTRAY).done
    assert "LOST_READS" in outcome.warnings[0]
    return raw, folder / "out"


@pytest.fixture
def out(earlier, tmp_path):
    return shutil.copytree(earlier[1], tmp_path / "out")


@pytest.fixture
def fitted(monkeypatch):
    """Holds something once a ramp has been fitted."""
    calls, fit = [], tile.fit_tile
    monkeypatch.setattr(tile, "fit_tile", lambda *arguments: calls.append(1) or fit(*arguments))
    return calls


def assert_as_if_fresh(raw, out, reduced, **options):
    sd.reduce(raw, fresh := out.with_name("fresh"), calibration=reduced, **options)
    assert_same_products(out, fresh)
    assert products.read_record(out, raw.stem) == products.read_record(fresh, raw.stem)  # with every file's checksum


@pytest.mark.parametrize("change", ["version", "options", "lost cube"])
def test_new_cubes_come_from_the_stored_slope(earlier, reduced, out, fitted, monkeypatch, change):
    raw, options = earlier[0], {"skip": "wings"} if change == "options" else ASTRAY
    if change == "version":
        monkeypatch.setitem(VERSIONS, "optimal", VERSIONS["optimal"] + 1)
    elif change == "lost cube":
        shutil.rmtree(out / f"{raw.stem}.zarr" / "chi2")
    assert len(sd.reduce(raw, out, calibration=reduced, **options).done) == 1 and not fitted
    assert_as_if_fresh(raw, out, reduced, **options)


@pytest.mark.parametrize("change", ["version", "skip", "keywords", "calibration", "overwrite", "flipped", "lost"])
def test_a_slope_that_is_stale_or_damaged_is_fitted_again(earlier, reduced, out, fitted, monkeypatch, change):
    raw, slope = earlier[0], out / f"{earlier[0].stem}.zarr" / "slope"
    others = {"skip": "stripes", "keywords": {"OBJECT": "b"}, "overwrite": True}
    options = {"calibration": reduced, "method": "optimal"} | ({change: others[change]} if change in others else {})
    if change == "version":
        monkeypatch.setitem(VERSIONS, "slope", VERSIONS["slope"] + 1)
    elif change == "calibration":
        options[change] = sd.Calibration(part for part in sd.open_calibration(reduced)._parts if part.kind != "dark")
    elif change == "flipped":
        flip(slope / "rate" / "c.0.0")
    elif change == "lost":
        (slope / "dq" / "c.0.0").unlink()
    assert len(sd.reduce(raw, out, **options).done) == 1 and fitted
    assert products.damaged_files(out, raw.stem) == []


def test_a_run_that_is_killed_while_it_replaces_the_products_loses_nothing(earlier, reduced, out):
    raw = earlier[0]
    arguments = ["reduce", raw, "-o", out, "--calibration", reduced]
    assert finish(start_command(arguments, "SIGKILL", "slope/variance/c.0.0"))[0] == -9
    assert len(sd.reduce(raw, out, calibration=reduced).done) == 1
    assert_as_if_fresh(raw, out, reduced)
