"""The page's logic, with no browser."""

import asyncio
import csv
import io
from dataclasses import replace

import numpy as np
import panel as pn
import pytest
from bokeh.models import Label
from scipy import ndimage

import scales_dask as sd
from benchmarks.harness import until
from scales_dask.core import flags
from scales_dask.display.catalogue import Catalogue
from scales_dask.display.page.image import SCREEN, ImageView
from scales_dask.display.page.page import Page
from scales_dask.display.spectrum_csv import spectrum_csv


def model(page, name):
    roots = [pane.object for pane in page.layout.select(pn.pane.Bokeh)]
    return next(found for root in roots if (found := root.select_one({"name": name})))


def plotted(page, layer):
    return model(page, layer).data["image"][0]


def words(page):
    return page._card.object.text


@pytest.fixture
def page_of(telescope, calibration, tmp_path):
    def make():
        catalogue = Catalogue(telescope.folder, [calibration], tmp_path / "out")
        with catalogue.watcher.running():
            until(lambda: len(catalogue.entries) == len(telescope.frames), "the exposures")
        return Page(catalogue)

    return make


def pick(page, number):
    model(page, "exposures").selected.indices = [[row.name[-1] for row in page.table.rows].index(str(number))]


def test_the_sky_is_subtracted_from_slope_cube_and_fit(telescope, scene, page_of):
    telescope.science(replace(scene, star=0))
    telescope.science(scene, 2)
    page = page_of()
    sky, before, star = (page.catalogue.products(entry) for entry in reversed(page.table.rows))
    page.subtract.value = "the one before"
    np.testing.assert_array_equal(plotted(page, "slope-whole"), star.slope.rate - before.slope.rate)

    pick(page, 1)
    assert not page.follow.value and "Nothing is subtracted" in words(page)
    page.mark_sky.clicks += 1
    page.follow.value = True
    page.cube._choose(4, 3)
    points = dict(model(page, "spectrum").data)
    np.testing.assert_allclose(points["flux"], (star.cube.flux - sky.cube.flux)[:, 3, 4], rtol=1e-6)
    variance = sum(sd.spectrum(each.cube, 4, 3).variance for each in (star, sky))
    # Both share the lenslet flat's error, so only that of their difference is left.
    variance -= 2 * float(star.cube.flat_error) ** 2 * (star.cube.flux * sky.cube.flux).values[:, 3, 4]
    np.testing.assert_allclose(points["high"] - points["flux"], np.sqrt(variance), rtol=1e-4)

    asyncio.run(page._fit_chi2(None))
    assert model(page, "cube").title.text.startswith("χ² cube, less the sky")
    truth = telescope.optics.cube(replace(scene, sky=0), star.cube.wavelength_low, star.cube.wavelength_high)
    assert np.nanmedian(model(page, "spectrum").data["flux"] / truth[:, 3, 4]) == pytest.approx(1, abs=0.03)


def test_a_sky_of_another_setup_is_not_subtracted(telescope, scene, page_of):
    telescope.science(scene, header={"IFSMODE": "LowRes-M", "DSPRSNAM": "M-Prism"})
    telescope.science(scene)
    page = page_of()
    pick(page, 1)
    assert not page.cube.layout.visible
    page.mark_sky.clicks += 1
    pick(page, 2)
    assert "another set-up" in words(page) and model(page, "slope").title.text == "Slope"


def test_overlays_compass_and_ramp_match_the_simulation(telescope, scene, page_of):
    frame = telescope.science(replace(scene, star=3000, north=90), shift=(0.5, -0.16))[0]
    page = page_of()
    rate = frame.optics.image(frame.light)
    marked = plotted(page, "slope-flags") > 0
    good = ~telescope.detector.bad_pixels
    faint = ndimage.maximum_filter(rate, 3) < 250  # a full pixel's neighbours are marked too
    assert marked[good & (rate > 400)].all() and marked[faint].mean() < 0.001 and 'class="failure"' in words(page)

    page.slope.overlays.value = ["traces"]
    traces, error = model(page, "traces").data, float(page.catalogue.products(page.entry).cube.drift_error)
    assert error < 0.1
    for axis, truth in zip("xy", frame.optics.positions(frame.optics.band[0]), strict=True):
        np.testing.assert_allclose(traces[axis][::5], truth.ravel(), atol=3 * error)
    assert model(page, "slope-flags").data["image"][0].max() == 0

    north, east = (page.cube.view.plot.select_one({"type": Label, "text": letter}) for letter in "NE")
    assert north.x > east.x and east.y > north.y  # north is along +x, so east is along +y

    # The saturated pixel whose neighbours leave it the most reads.
    beside = np.where(good & (rate > 500), ndimage.maximum_filter(rate, 3), np.inf)
    y, x = np.unravel_index(beside.argmin(), rate.shape)
    page.slope._choose(x, y)
    ramp = model(page, "ramp").data
    assert np.diff(ramp["fit"][:2]) == pytest.approx(rate[y, x] * telescope.detector.flat[y, x], rel=0.03)
    assert ramp["colour"][0] != ramp["colour"][-1] and "SATURATED" in model(page, "ramp-plot").title.text
    frame.path.unlink()
    page.slope._choose(x, y)
    assert "No ramp" in model(page, "ramp-plot").title.text


def test_an_aperture_sums_its_spaxels(reduced):
    page = Page(Catalogue(reduced))
    page.cube.radius.value = 1.0
    page.cube._choose(4, 3)
    flux = sd.open_products(reduced, "chi2").flux[-1].values
    expected = flux[:, 3, 3:6].sum(axis=1) + flux[:, 2, 4] + flux[:, 4, 4]
    np.testing.assert_allclose(model(page, "spectrum").data["flux"], expected, rtol=1e-6)


def test_a_product_that_has_gone_gives_a_message(telescope, scene, page_of, tmp_path):
    telescope.science(scene, 5)
    page = page_of()
    for path in (tmp_path / "out").glob("*.fits"):
        path.unlink()
    pick(page, 4)
    assert "does not exist" in words(page)


def test_a_large_image_is_averaged_and_loses_no_flag():
    image = np.random.default_rng(0).random((2048, 2048), np.float32)
    image[0, 0] = np.nan
    dq = np.zeros(image.shape, flags.DTYPE)
    dq[2047, 1000] = flags.SATURATED
    view = ImageView("test", colours="gray")
    view.show(image, dq)
    small, marks = (view.plot.select_one({"name": f"test-{layer}"}).data["image"][0] for layer in ("whole", "flags"))
    assert max(small.shape) <= SCREEN
    np.testing.assert_allclose(small[[0, 5, -1], [0, 7, -1]], [np.nanmean(image[:3, :3]), image[15:18, 21:24].mean(),
                               image[-2:, -2:].mean()], rtol=1e-6)  # fmt: skip
    assert np.argwhere(marks).tolist() == [[2047 // 3, 1000 // 3]]


@pytest.mark.parametrize(
    ("target", "cell"),
    [
        ("=1+1", "'=1+1"),
        (" @SUM(A1)", "' @SUM(A1)"),
        ("-1", "'-1"),
        ('a,"b"\n=c', 'a,"b"\\n=c'),
        ("<b>β Pic", "<b>β Pic"),
    ],
)
def test_a_target_stays_text_in_the_csv(target, cell, reduced):
    spectrum = sd.spectrum(sd.open_products(reduced, "chi2").isel(exposure=0), 4, 3)
    rows = list(csv.DictReader(io.StringIO(spectrum_csv(spectrum, {"target": target}))))
    assert [row["target"] for row in rows] == [cell] * spectrum.sizes["wavelength"]
    np.testing.assert_array_equal([float(row["error_dn_per_s"]) for row in rows], np.sqrt(spectrum.variance))
