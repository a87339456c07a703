"""The command's page and the report, in a real Chromium."""

import csv
import time
import urllib.error
import urllib.request
from dataclasses import replace
from urllib.parse import urlsplit

import numpy as np
import pytest
from astropy.io import fits

import scales_dask as sd
from benchmarks.browser import CHROMIUM, quicklook
from benchmarks.harness import until
from scales_dask.display.page.server import token_for
from scales_dask.simulate import Detector, Imager, Night

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="needs chromium on the PATH")
MARKUP = "<img src=x onerror=alert(1)>"


def column(visitor, source, name):
    return np.array(visitor.model(source, f"Array.from(m.data.{name})"), float)


def picture(visitor, layer):
    values, shape = visitor.model(layer, "[Array.from(m.data.image[0]), m.data.image[0].shape]")
    return np.array(values, np.float32).reshape(shape)


def status_of(url):
    try:
        return urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url).status
    except urllib.error.HTTPError as error:
        return error.code


def test_an_exposure_arrives_and_is_explored(visitor, telescope, scene, calibration_path, tmp_path):
    watched, out, page = tmp_path / "watched", tmp_path / "out", visitor.page
    watched.mkdir()
    first = telescope.science(scene, target=MARKUP)[0].path
    second = telescope.science(replace(scene, star=0, north=90), target="=1+1")[0].path
    with quicklook(tmp_path / "log", watched, "-o", out, "--calibration", calibration_path) as process:
        page.goto(process.url)
        page.get_by_text("No exposure yet").wait_for()
        content = first.read_bytes()
        with (watched / first.name).open("wb", buffering=0) as file:
            for start, stop in ((0, 1000), (1000, len(content) // 2), (len(content) // 2, len(content) - 4000)):
                file.write(content[start:stop])
                time.sleep(0.5)
                page.get_by_text(f"0 exposures · waiting for {first.name}").wait_for()
                assert not list(out.glob("*.fits"))
            file.write(content[stop:])
        page.get_by_role("heading", name=MARKUP).wait_for()
        page.locator(".slick-cell", has_text=MARKUP).wait_for()
        flux, error = (fits.getdata(out / f"{first.stem}_ql_cube.fits", name) for name in (0, "UNCERT"))
        rate = fits.getdata(out / f"{first.stem}_ql.fits")
        visitor.wait("cube", "m.title.text.includes('mean of')")
        np.testing.assert_array_equal(picture(visitor, "slope-whole"), rate)

        page.locator(".wavelength .noUi-handle").press("ArrowRight")
        at = (len(flux) - 1) // 2 + 1
        visitor.wait("cube", f"m.title.text.includes('bin {at + 1} of')")
        np.testing.assert_array_equal(picture(visitor, "cube-whole"), flux[at])

        visitor.click("cube", 6, 2)
        visitor.wait("spectrum-plot", "m.title.text.includes('Spaxel (6, 2)')")
        np.testing.assert_allclose(column(visitor, "spectrum", "flux"), flux[:, 2, 6], rtol=1e-6)
        bars = column(visitor, "spectrum", "high") - flux[:, 2, 6]
        np.testing.assert_allclose(bars, error[:, 2, 6], rtol=0.01)  # they add the error that all voxels share

        visitor.click("slope", 96, 90)
        visitor.wait("ramp", "m.data.time.length == 10")
        assert f"{rate[90, 96]:.5g} ±" in visitor.model("ramp-plot", "m.title.text")

        page.get_by_role("button", name="χ² cube").click()
        page.get_by_text("Reduced χ²").wait_for()
        visitor.wait("residual-whole", "m.data.image[0].length > 1")
        assert np.nanstd(picture(visitor, "residual-whole")) == pytest.approx(1, abs=0.15)
        page.get_by_text("Header", exact=True).click()
        page.get_by_text(f"TARGNAME = {MARKUP}").wait_for()
        page.get_by_text("Image and cube").click()

        second.rename(watched / second.name)
        page.locator(".slick-cell", has_text="=1+1").wait_for()
        assert page.get_by_role("heading", name=MARKUP).is_visible()  # the fit switched following off
        page.locator(".follow .bk-body").click()
        page.get_by_role("heading", name="=1+1").wait_for()
        with page.expect_download() as download:
            page.get_by_text("Save CSV").click()
        rows = list(csv.DictReader(download.value.path().read_text().splitlines()))
        expected = fits.getdata(out / f"{second.stem}_ql_cube.fits")[:, 2, 6]
        np.testing.assert_allclose([float(row["flux_dn_per_s"]) for row in rows], expected, rtol=1e-6)
        assert {row["target"] for row in rows} == {"'=1+1"}
        assert page.locator("img").count() == 0
    assert process.returncode == 0 and "Traceback" not in (tmp_path / "log").read_text()


def test_a_large_slope_sharpens_where_it_is_zoomed(visitor, tmp_path):
    shape = (1024, 1024)
    frame = Night(tmp_path / "raw", Imager(shape), Detector.ideal(shape)).science(reads=2)[0]
    with quicklook(tmp_path / "log", tmp_path / "raw", "-o", tmp_path / "out") as process:
        visitor.page.goto(process.url)
        visitor.page.get_by_text("no calibration: raw slopes only").wait_for()
        visitor.wait("slope-whole", "m.data.image[0].shape[0] == 512")
        visitor.page.mouse.move(*visitor.screen("slope", 600, 400))
        for _ in range(10):
            visitor.page.mouse.wheel(0, -150)
        visitor.wait("slope-part", "m.data.dw[0] < 100")
        values, x, y, (ny, nx) = visitor.model(
            "slope-part", "[Array.from(m.data.image[0]), m.data.x[0] + 0.5, m.data.y[0] + 0.5, m.data.image[0].shape]"
        )
    assert x < 600 < x + nx and y < 400 < y + ny
    rate = fits.getdata(tmp_path / "out" / f"{frame.path.stem}_ql.fits")
    np.testing.assert_array_equal(values, rate[y : y + ny, x : x + nx].ravel())


def test_an_exposure_that_arrives_while_the_page_loads_is_shown(visitor, tmp_path):
    frames = Night(tmp_path / "taken", Imager((64, 64)), Detector.ideal((64, 64))).science(count=2, reads=2)
    (raw := tmp_path / "raw").mkdir()
    first, second = (frame.path for frame in frames)
    first.rename(raw / first.name)
    with quicklook(log := tmp_path / "log", raw, "-o", tmp_path / "out") as process:
        until(lambda: first.stem in log.read_text(), "the first exposure")
        visitor.page.context.new_cdp_session(visitor.page).send("Emulation.setCPUThrottlingRate", {"rate": 3})
        with visitor.page.expect_websocket():
            visitor.page.goto(process.url, wait_until="commit")
        second.rename(raw / second.name)
        visitor.page.locator("p.faint", has_text=second.stem).wait_for()


def test_a_token_is_asked_for_under_a_prefix_and_no_file_is_served(visitor, reduced, tmp_path):
    with quicklook(tmp_path / "log", reduced, "--prefix", "/scales/live", SCALES_DASK_TOKEN="open sesame") as process:
        bare = process.url.partition("?")[0]
        assert [status_of(bare + rest) for rest in ("", "?key=wrong", "autoload.js", "metadata")] == [403] * 4
        for path in ("report.html", f"static/{reduced}/report.html", "static/%2e%2e/__init__.py", "components/a/b/c/d"):
            assert status_of(f"{bare}{path}?key=open%20sesame") in (403, 404)
        visitor.page.goto(process.url)
        visitor.page.get_by_text("3 exposures").wait_for()
    assert all(urlsplit(each).path.startswith("/scales/live/") for each in visitor.requests)


def test_only_loopback_needs_no_token(monkeypatch):
    assert [token_for(address) for address in ("127.0.0.1", "::1", "localhost")] == [None] * 3
    tokens = {token_for(address) for address in ("0.0.0.0", "::", "", "192.0.2.1", "node7")}
    assert len(tokens) == 5 and min(map(len, tokens)) >= 32
    monkeypatch.setenv("JUPYTERHUB_SERVICE_PREFIX", "/user/first/")
    assert token_for("127.0.0.1")


def test_the_report_needs_no_other_file_and_keeps_text_as_text(visitor, telescope, scene, calibration, tmp_path):
    for target in (MARKUP, "=1+1"):
        telescope.science(scene, target=target)
    (telescope.folder / f"{MARKUP}.fits").touch()
    with pytest.warns(UserWarning, match="is empty"):
        sd.reduce(telescope.folder, tmp_path / "out", calibration=calibration, method="optimal")
    page = visitor.page
    page.goto((tmp_path / "out" / "report.html").as_uri())
    assert page.locator(".card", has_text=MARKUP).count() == page.locator(".card", has_text="=1+1").count() == 1
    assert page.locator("li", has_text=f"{MARKUP}.fits: is empty").count() == 1
    widths = page.locator("img").evaluate_all("images => images.map(image => image.naturalWidth)")
    assert len(widths) > 10 and all(widths)
    assert len(visitor.requests) == 1
