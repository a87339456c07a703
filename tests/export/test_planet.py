"""A turning sequence is reduced and exported, and the real pyKLIP and VIP each find its planet."""

import re

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

import scales_dask as sd
from scales_dask.core import flags
from scales_dask.export.sequences import export_cubes
from scales_dask.instrument.geometry import LENSLET_SCALE
from scales_dask.io import products
from scales_dask.simulate import Scene, write_night
from scales_dask.simulate.coronagraph import Planet
from tests.companions.speckled import Speckled

REASON = "the next-tools dependency group is not installed"
OFFSET = 12.0  # degrees by which the headers' angles are too small
SCENE = Scene(separation=0.1, position_angle=62, north=140, star_offset=(0.013, -0.009), sharpness=2, speckles=0.15)


@pytest.fixture(scope="module")
def out(once):
    """A planet that is fainter than the speckles, around a star that is off the field's centre."""

    def reduce(folder):
        night = write_night(folder / "raw", size=384, exposures=0)
        for frame in night.science(SCENE, 8, turn=14.0):
            fits.setval(frame.path, "PA", value=(frame.light.north - OFFSET + 180) % 360 - 180)
        sd.reduce(night.folder, folder / "out", method="chi2", keywords={"PAOFFSET": OFFSET})
        return folder / "out"

    return once("turning", reduce)


def run_example(request, marker, folder, monkeypatch):
    """Run the block of docs/export.md that holds this text, on the files in the folder, and return its names."""
    page = (request.config.rootpath / "docs/export.md").read_text()
    (code,) = (block for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL) if marker in block)
    monkeypatch.chdir(folder)
    exec(code.replace("HR-8799_LowRes-L_2026-12-21", "Simulated-star_LowRes-L_2026-12-21"), names := {})
    return names


def check_planet(image, star, separation=SCENE.separation):
    """The brightest thing in an image with north up and east left is the planet, at its true place."""
    image = np.nan_to_num(image)
    y, x = np.indices(image.shape)
    peak_y, peak_x = np.unravel_index(ndimage.gaussian_filter(image, 0.7).argmax(), image.shape)
    found_y, found_x = ndimage.center_of_mass(np.where(np.hypot(x - peak_x, y - peak_y) < 2.1, image.clip(0), 0))
    east, north = star[0] - found_x, found_y - star[1]
    assert np.hypot(east, north) * LENSLET_SCALE == pytest.approx(separation, abs=0.2 * LENSLET_SCALE)
    assert np.degrees(np.arctan2(east, north)) == pytest.approx(SCENE.position_angle, abs=2)


def test_pyklip_finds_the_planet(request, tmp_path, monkeypatch):
    pytest.importorskip("pyklip", reason=REASON)
    export_cubes(request.getfixturevalue("out"), "pyklip", tmp_path / "klip")
    names = run_example(request, "klip_dataset", tmp_path, monkeypatch)
    check_planet(names["image"], names["dataset"].output_centers[0])


def test_pyklip_takes_a_star_whose_core_is_saturated(request, tmp_path, monkeypatch):
    pytest.importorskip("pyklip", reason=REASON)
    planet = Planet(0.2, 62, 1e-3)
    cubes = Speckled().search([planet], count=6).dataset("target").assign_coords(target="Simulated star")
    cubes.dq[:, :, 14:19, 15:20] = flags.DO_NOT_USE | flags.SATURATED
    for name in cubes.exposure.values:
        products.write_exposure(tmp_path / "out", name, {"chi2": cubes.sel(exposure=name)}, {})
    export_cubes(tmp_path / "out", "pyklip", tmp_path / "klip")
    names = run_example(request, "klip_dataset", tmp_path, monkeypatch)
    check_planet(names["image"], names["dataset"].output_centers[0], planet.separation)


def test_vip_finds_the_planet(request, tmp_path, monkeypatch):
    pytest.importorskip("vip_hci", reason=REASON)
    export_cubes(request.getfixturevalue("out"), "vip", tmp_path / "vip")
    image = run_example(request, "median_sub", tmp_path, monkeypatch)["image"]
    check_planet(image, np.array(image.shape) // 2)
