"""The view of a target, with no browser: which exposures it takes, what it measures, and its stack."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

import scales_dask as sd
from benchmarks.harness import until
from scales_dask.core import flags
from scales_dask.detector.full_well import well_shares
from scales_dask.display.catalogue import Catalogue
from scales_dask.display.page.page import Page
from scales_dask.display.stack import running_stack, significance_at
from scales_dask.display.target import history, target_at
from scales_dask.instrument.exposure import Exposure
from scales_dask.report.entries import Entry
from scales_dask.simulate import Detector, Imager, Night, Scene
from scales_dask.simulate.sequence import TARGET
from tests.calibration.test_drp import FAST, expose, write_references
from tests.display.nights import nights  # noqa: F401


def entry(number, target, label=None, mode="LowRes-L", day=0, angle=0.0):
    mjd, name = 61395.2 + day + number / 1000, f"e{number}"
    facts = {"mjd": mjd, "target": target, "object_name": label or target, "north_angle": angle}
    exposure = Exposure(name, "science", "IFS", "", mode, "", (8, 8), 10, 2.0, **facts)
    record = {"name": name, "source": name, "identity": name, "figures": {}, "exposure": vars(exposure)}
    return Entry.of_record(record)


def names(entries):
    return " ".join(each.name for each in entries)


def test_a_target_is_one_night_and_set_up_with_the_skies_beside_it():
    entries = [
        entry(0, "HR 8799", day=-1),
        entry(1, "sky"),
        entry(2, "Vega"),
        entry(3, "Vega", "Vega sky"),
        entry(4, "HR 8799", angle=350.0),
        entry(5, "HR 8799", "sky"),
        entry(6, "HR 8799", mode="LowRes-M"),
        entry(7, "hr8799", angle=20.0),
        entry(8, "blank"),
    ]
    target = target_at(entries[5], entries)
    assert (names(target.exposures), names(target.skies)) == ("e4 e7", "e5")
    past = history(target)
    assert (past.integrated, past.turned, past.sky_seconds) == (40, pytest.approx(30), 20)
    assert names(target_at(entries[8], entries, marked=entries[8]).skies) == "e5 e8"
    assert names(target_at(entries[3], entries).skies) == "e1 e3"
    assert target_at(entries[1], entries[1:2]) is None


def test_the_stack_does_as_much_as_its_exposures_allow(nights):  # noqa: F811
    cubes = sd.open_products(nights["masked"].out, "optimal")
    target, sky = (cubes.sel(exposure=cubes.target == name) for name in (TARGET, "sky"))
    early, no_psf = running_stack(target.isel(exposure=[0, 1]), sky), running_stack(target.isel(exposure=slice(5)), sky)
    assert not early.star_subtracted and "has 2 usable exposures" in early.lacks
    assert no_psf.star_subtracted and "no mask" in no_psf.lacks and "sigma" not in no_psf
    assert np.nanstd(no_psf.image) < 0.3 * np.nanstd(early.image)


@pytest.fixture(scope="module")
def imaged(tmp_path_factory):
    """The imager's star off the centre, with a planet, as the sky turns. A cloud halves it in the third exposure."""
    folder, shape = tmp_path_factory.mktemp("imaged"), (200, 240)
    night = Night(folder / "raw", Imager(shape), detector := Detector.ideal(shape))
    scene = Scene(sky=30.0, star=150.0, separation=0.2, contrast=0.01, star_offset=(0.12, -0.06), sharpness=2.5)
    for number in range(6):
        night.science(replace(scene, north=15.0 * number, star=scene.star * (0.5 if number == 2 else 1)))
    given = {"read_noise": detector.read_noise, "gain": detector.gain, "bias": detector.bias, "dark": 0, "flat": 1}
    calibration = sd.Calibration.from_arrays(**given, saturation=detector.well)
    catalogue = Catalogue(night.folder, [calibration], folder / "out")
    with catalogue.watcher.running():
        until(lambda: len(catalogue.entries) == 6, "the exposures")
    return night, scene, catalogue, target_at(catalogue.entries[night.frames[-1].path.stem], catalogue.entries.values())


def test_the_stars_place_width_flux_and_well_are_the_true_ones(imaged):
    night, scene, _, target = imaged
    past, images = history(target), [frame.optics.image(replace(frame.light, contrast=0)) for frame in night.frames]
    np.testing.assert_allclose(np.c_[past.star_x, past.star_y], [scene.star_offset] * 6, atol=0.001)
    stars = [image - night.optics.image(replace(scene, star=0)) for image in images]
    width = 2 * np.sqrt((stars[0] > stars[0].max() / 2).sum() / np.pi) * 0.006
    np.testing.assert_allclose(past.star_fwhm, width, rtol=0.06)
    np.testing.assert_allclose(past.star_flux, [star.sum() for star in stars], rtol=0.1)
    assert past.star_flux[2] / past.star_flux[0] == pytest.approx(0.5, abs=0.02)
    np.testing.assert_allclose(past.well, [10 * image.max() / night.detector.well for image in images], rtol=0.04)


def test_the_imagers_stack_shows_its_planet(imaged):
    _, scene, catalogue, target = imaged
    until(lambda: catalogue.stacker.latest(target)[1], "the stack")
    stack = catalogue.stacker.latest(target)[0].stack
    assert significance_at(stack, scene.separation, scene.position_angle) > 5
    assert abs(significance_at(stack, scene.separation, -scene.position_angle)) < 3
    assert np.isnan([significance_at(stack, separation, 0) for separation in (0, 9)]).all()
    last, current = catalogue.stacker.latest(replace(target, exposures=target.exposures[:1]))
    assert last.stack is stack and not current


def test_a_calibration_that_has_moved_is_missed_and_can_be_given(telescope, scene, calibration_path, tmp_path):
    telescope.science(scene)
    store = shutil.copytree(calibration_path, tmp_path / "cal.zarr")
    sd.reduce(telescope.folder, tmp_path / "out", calibration=store, method="none")
    moved = store.rename(tmp_path / "moved.zarr")
    page = Page(Catalogue(tmp_path / "out"))
    assert "the calibration that made it" in page._card.object.text and "cal.zarr" in page._card.object.text
    assert page._ramp(90, 90) == "its calibration is not found"
    page = Page(Catalogue(tmp_path / "out", [moved]))
    assert "calibration" not in page._card.object.text and page._ramp(90, 90).used.all()


def test_reference_files_are_found_again_with_their_measured_gain(tmp_path):
    folder = write_references(tmp_path / "calib", FAST)
    night, *_ = [expose(tmp_path / "raw", FAST)[0] for _ in range(6)]
    night.bias()
    with pytest.warns(UserWarning):
        sd.reduce(night.folder, tmp_path / "out", calibration=folder)
    catalogue = Catalogue(tmp_path / "out")
    first = next(iter(catalogue.entries.values()))
    assert catalogue.recipe(first).calibration["gain"] == catalogue.products(first).slope.gain
    (y, x), calibration = np.nonzero(FAST.active & ~FAST.bad_pixels), catalogue.recipe(first).calibration
    shares = well_shares(catalogue.products(first).slope, calibration, y, x)
    with pytest.warns(UserWarning):
        fitted = sd.fit_ramps(sd.open_reads(first.source), calibration, skip="spill")
    saturated = fitted.dq.values[y, x] & flags.SATURATED > 0
    assert saturated[shares > 1.03].mean() > 0.99 and saturated[shares < 0.97].mean() < 0.01
