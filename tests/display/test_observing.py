"""What the page and the report tell an observer, in a real Chromium, held to the truth and to `status`."""

import json
import os
import re
import shutil
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import urlsplit

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

import scales_dask as sd
from benchmarks.browser import CHROMIUM
from benchmarks.harness import until
from scales_dask.core import flags
from scales_dask.display.catalogue import Catalogue
from scales_dask.display.page import style
from scales_dask.simulate import Night
from scales_dask.simulate.sequence import TARGET
from tests.display.nights import nights, serving  # noqa: F401

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="needs chromium on the PATH")
KINDS = ["open", "masked"]
NO_SCAN = {"IFSMODE": "LowRes-M", "DSPRSNAM": "M-Prism"}


@pytest.fixture(scope="session")
def troubled(once, night, calibration_path):
    """Reduced with --calibration and --sky: some exposures by their role, and `out`."""

    def make(folder):
        telescope, scene = Night(folder / "raw", night.optics, night.detector, seed=2), night.frames[-1].light
        (no_scan,) = telescope.science(scene, header=NO_SCAN)
        (sky,) = telescope.science(replace(scene, star=0), target="sky")
        (bad,) = telescope.science(replace(scene, sky=2000))
        (good,) = telescope.science(scene)
        (bright,) = telescope.science(replace(scene, star=1500), target="bright star")
        (empty := telescope.folder / "ss261221_00099.fits").touch()
        with pytest.warns(UserWarning):
            sd.reduce(telescope.folder, folder / "out", calibration=calibration_path, sky=sky.path, method="optimal")
        return SimpleNamespace(
            no_scan=no_scan, sky=sky, bad=bad, good=good, bright=bright, empty=empty, out=folder / "out"
        )

    return once("troubled", make)


def visit(visitor, url):
    """Open the page, and wait for its server's first heartbeat."""
    visitor.page.goto(url)
    visitor.wait("status", "m.tags.length")


def table(visitor):
    """The page's rows, from the top, by name."""
    columns = visitor.model("exposures", "Object.entries(m.data).map(([key, values]) => [key, Array.from(values)])")
    rows = [dict(zip(dict(columns), values, strict=True)) for values in zip(*dict(columns).values(), strict=True)]
    return {row["name"]: row for row in rows}


def numbers(visitor, source, name):
    return np.array(visitor.model(source, f"Array.from(m.data.{name})"), float)


def pick(visitor, frame):
    visitor.page.locator(".slick-cell", has_text=frame.path.stem).click()
    visitor.page.locator("p.faint", has_text=frame.path.stem).wait_for()


def press(visitor, name):
    visitor.page.get_by_role("button", name=name, exact=True).click()


def box(visitor, label):
    """The number in the last of the boxes with this label."""
    return float(re.search(r"[\d.]+", visitor.page.locator(".metrics div", has_text=label).last.inner_text())[0])


def catch_up(catalogue, count):
    with catalogue.watcher.running():
        until(lambda: len(catalogue.entries) == count and catalogue.status == "watching", "the exposures")


def test_the_page_the_report_and_status_agree_on_what_failed(visitor, troubled, command):
    listed = json.loads(command("status", troubled.out, "--json").out)
    failed = {Path(each["source"]).stem: each for each in listed["failed"]}
    assert failed.keys() == {troubled.no_scan.path.stem, troubled.empty.stem}
    assert [each["verdict"] for each in failed.values()] == ["", ""]
    page = visitor.page
    page.set_viewport_size({"width": 1280, "height": 720})
    with serving(Catalogue(troubled.out)) as url:
        visit(visitor, url)
        page.get_by_text("6 exposures · 2 failed").wait_for()
        rows = table(visitor)
        assert set(list(rows)[:2]) == failed.keys()  # they are the oldest, and still in view
        assert {(rows[name]["note"], rows[name]["colour"]) for name in failed} == {("FAILED", style.RED)}
        for each in listed["done"]:
            assert rows[each["name"]]["note"] in ({"good", "odd"} if each["verdict"] == "good" else {each["verdict"]})
        pick(visitor, troubled.no_scan)
        said = page.locator("p.failure").inner_text().removeprefix("Failed: ")
        assert failed[troubled.no_scan.path.stem]["message"].endswith(said) and "LowRes-M" in said
        assert page.get_by_text("Good", exact=True).count() == 0

        pick(visitor, troubled.good)
        for tab in ("Image and cube", "Target"):
            page.get_by_text(tab, exact=True).click()
            page.locator(".noUi-target" if tab != "Target" else ".angle input").wait_for()
            controls = page.locator("button, select, input, .noUi-target").filter(visible=True)
            places = controls.evaluate_all("all => all.map(each => each.getBoundingClientRect().toJSON())")
            assert len(places) > 8 and max(each["right"] for each in places) <= 1280
            for one, other in combinations([each for each in places if each["width"] > 30], 2):
                across = min(one["right"], other["right"]) - max(one["left"], other["left"])
                assert across < 2 or min(one["bottom"], other["bottom"]) - max(one["top"], other["top"]) < 2
        page.goto((troubled.out / "report.html").as_uri())
    assert page.locator("#failed + details li").all_inner_texts() == [each["message"] for each in listed["failed"]]
    assert page.locator(".card", has_text=troubled.no_scan.path.stem).count() == 0
    assert page.locator(".card.bad b").first.inner_text() == troubled.bad.path.stem


def test_a_page_that_loses_its_server_says_so_and_comes_back(visitor, telescope, scene, calibration, tmp_path):
    (sky,) = telescope.science(replace(scene, star=0))
    catch_up(catalogue := Catalogue(telescope.folder, [calibration], tmp_path / "out"), 1)
    page, notice = visitor.page, visitor.page.get_by_text("No connection to the quicklook")
    with serving(catalogue) as url:
        visit(visitor, url)
        press(visitor, "Use as sky")
        page.locator(".slick-cell", has_text="[SKY]").wait_for()
        assert notice.count() == 0
    notice.wait_for()

    (star,) = telescope.science(scene)
    catch_up(catalogue := Catalogue(telescope.folder, [calibration], tmp_path / "out"), 2)
    sockets, cut = [], []

    def relay(socket):
        """A network that drops the server's messages, and closes nothing."""
        socket.connect_to_server().on_message(lambda message: socket in cut or socket.send(message))
        sockets.append(socket)

    page.route_web_socket("**/ws*", relay)
    with serving(catalogue, urlsplit(url).port):
        page.locator("p.faint", has_text=star.path.stem).wait_for()
        assert notice.count() == 0
        assert [row["target"][:5] == "[SKY]" for row in table(visitor).values()] == [False, True]
        visitor.wait("slope", f"m.title.text == 'Slope, less {sky.path.stem}'")

        cut += sockets
        page.evaluate(
            "const now = Date.now; let later = 0; setInterval(() => later += 900, 100); Date.now = () => now() + later"
        )
        with page.expect_navigation():
            notice.wait_for()
        page.get_by_text("2 exposures").wait_for()
        assert notice.count() == 0 and len(sockets) == 2
        page.goto("about:blank")
    visitor.problems = [each for each in visitor.problems if "ERR_CONNECTION" not in each]


@pytest.mark.parametrize("kind", KINDS)
def test_a_clean_nights_report_marks_only_the_open_loop(kind, visitor, nights):  # noqa: F811
    night, page = nights[kind], visitor.page
    page.goto((night.out / "report.html").as_uri())
    open_loop = [frame.path.stem for frame in night.frames if getattr(frame.light, "strehl", 1) < 0.1]
    assert len(open_loop) == (kind == "open")
    assert set(page.locator(".card.odd b").all_inner_texts()) == set(open_loop)
    assert page.locator(".counts .bad, .counts .doubtful").count() == page.get_by_text("Warnings").count() == 0
    looks = page.locator(".card").evaluate_all(
        "all => all.map(each => [getComputedStyle(each).backgroundColor, getComputedStyle(each).boxShadow != 'none',"
        " each.innerText.includes('the loop is open')])"
    )
    assert len(looks) >= len(night.frames) and len({colour for colour, _, _ in looks}) == 1  # all are good
    assert all(outlined == says for _, outlined, says in looks) and any(says for *_, says in looks) == bool(open_loop)


@pytest.mark.parametrize("kind", KINDS)
def test_a_watched_night_has_the_true_peaks_the_verdicts_of_reduce_and_its_planet(kind, visitor, nights, tmp_path):  # noqa: F811
    night, page = nights[kind], visitor.page
    own = [frame for frame in night.frames if fits.getval(frame.path, "OBJECT") == TARGET]
    raw = shutil.copytree(night.science, tmp_path / "raw", copy_function=os.link)
    (raw / own[-1].path.name).unlink()
    (dark,) = Night(tmp_path / "dark", night.truth.night.optics, night.truth.night.detector).darks(1, frame_time=20)
    dark.path.rename(raw / "dark.fits")
    catch_up(catalogue := Catalogue(raw, [night.calibration], tmp_path / "out"), len(night.frames))
    used = [frame for frame in own if getattr(frame.light, "strehl", 1) > 0.1]
    with serving(catalogue) as url, catalogue.watcher.running():
        visit(visitor, url)
        pick(visitor, own[-2])
        (raw / own[-1].path.name).hardlink_to(own[-1].path)
        page.get_by_text(f"{len(night.frames) + 1} exposures").wait_for()
        page.get_by_text("Target", exact=True).click()
        page.get_by_text(f"in {len(used)} of {len(own)} exposures").wait_for()

        rows, verdicts = table(visitor), sd.index(night.out).set_index("exposure").verdict
        assert (fits.getdata(tmp_path / "out" / "dark_ql.fits", "DQ") & flags.SATURATED).any()
        assert (rows["dark"]["saturated"], rows["dark"]["colour"]) == (0, style.TEXT)
        for frame in night.frames:
            row = rows[frame.path.stem]
            assert verdicts[frame.path.stem] == "good"
            assert row["note"] == ("odd" if frame in own and frame not in used else "good")
            light = frame.optics.image(frame.light) + night.truth.night.stray_light
            assert row["peak"] == pytest.approx(light[~night.truth.night.detector.bad_pixels].max(), rel=0.07)

        offsets = np.array([numbers(visitor, "history", f"star_{axis}") for axis in "xy"]).T
        good = [frame in used for frame in own]
        np.testing.assert_allclose(offsets[good], [frame.light.star_offset for frame in used], atol=0.005)
        assert box(visitor, "from the field's centre") == pytest.approx(np.hypot(*offsets[-1]), abs=6e-4)
        assert box(visitor, " exposures") == 10 * len(used)
        assert box(visitor, "has turned") == pytest.approx(np.ptp([frame.light.north for frame in used]), abs=0.06)
        assert box(visitor, "skies") == sum(fits.getval(frame.path, "OBJECT") == "sky" for frame in night.frames)

        planet = night.truth.planet if kind == "masked" else night.truth.scene
        place = planet.separation, planet.angle if kind == "masked" else planet.position_angle
        visitor.wait("stack", f"m.title.text == 'Stack of {len(used)} exposures, less the star'")
        sigmas = []
        for angle in (round(place[1]), round(place[1]) + 150):
            for name, value in (("separation", f"{place[0]:.3f}"), ("angle", str(angle))):
                page.locator(f".{name} input").fill(value)
                page.locator(f".{name} input").press("Enter")
            sigmas.append(float(page.locator("p.result", has_text=f", {angle}°").inner_text().partition("σ")[0]))
        assert sigmas[0] > 4 and abs(sigmas[1]) < 3
        press(visitor, "significance")
        visitor.wait("stack", "m.title.text.startsWith('Significance')")
        sigma, corner, width = visitor.model("stack-whole", "[Array.from(m.data.image[0]), m.data.x[0], m.data.dw[0]]")
        side = round(len(sigma) ** 0.5)
        y, x = corner + (np.array(divmod(np.nanargmax(np.array(sigma, float)), side)) + 0.5) * width / side
        turn = np.radians(place[1])
        assert (x, y) == pytest.approx((-place[0] * np.sin(turn), place[0] * np.cos(turn)), abs=0.021)  # east is left
        page.goto("about:blank")


def test_ramps_and_the_chi2_cube_are_made_as_reduce_made_them(visitor, troubled, calibration, night):
    page, frame = visitor.page, troubled.bright
    reads = sd.open_reads(frame.path)
    corrected, slope = sd.correct_reads(reads, calibration).compute(), sd.fit_ramps(reads, calibration).compute()
    # A pixel that is far from full itself, and loses its last reads to a neighbour that is.
    cut_short = (slope.dq.values == flags.SATURATED) & (corrected.values[-1] < 0.7 * night.detector.well)
    y, x = ndimage.maximum_position(np.where(cut_short, slope.rate, 0))
    assert cut_short[y, x]
    with serving(Catalogue(troubled.out)) as url:
        visit(visitor, url)
        page.get_by_role("heading", name="bright star").first.wait_for()
        visitor.click("slope", x, y)
        visitor.wait("ramp", "m.data.time.length == 10")
        assert f"Pixel ({x}, {y})" in visitor.model("ramp-plot", "m.title.text")
        np.testing.assert_array_equal(numbers(visitor, "ramp", "signal"), corrected.values[:, y, x])
        used = corrected.dq.values[:, y, x] & flags.DO_NOT_USE == 0
        assert [colour != style.RED for colour in visitor.model("ramp", "m.data.colour")] == used.tolist()
        made = slope.rate[y, x] * calibration["flat"][y, x] + calibration["dark"][y, x]
        assert not used.all() and np.diff(numbers(visitor, "ramp", "fit")[used]) == pytest.approx(float(made), rel=1e-4)

        pick(visitor, troubled.good)
        stored = numbers(visitor, "spectrum", "flux")
        press(visitor, "χ² cube")
        page.get_by_text("Reduced χ²").wait_for()
        visitor.wait("cube", "m.title.text.startsWith('χ² cube, less the sky')")
        star, sky = (sd.fit_ramps(sd.open_reads(each.path), calibration) for each in (troubled.good, troubled.sky))
        expected = sd.extract(star, calibration, sky=sky).flux.values[:, 3, 4]
        np.testing.assert_allclose(numbers(visitor, "spectrum", "flux"), expected, rtol=1e-4)

        press(visitor, "Undo χ²")
        visitor.wait("cube", "m.title.text.startsWith('Optimal cube, less the sky')")
        press(visitor, "nothing")
        np.testing.assert_array_equal(numbers(visitor, "spectrum", "flux"), stored)
        assert page.locator("p.warning").filter(visible=True).count() == 0
        press(visitor, "the one before")
        page.locator("p.warning", has_text=f"{troubled.bad.path.stem}, which is subtracted, is bad").wait_for()
        page.goto("about:blank")


def test_each_exposure_has_one_row_however_its_files_arrive(visitor, telescope, scene, calibration, tmp_path):
    (watched := tmp_path / "watched").mkdir()
    early, renamed, hollow = (frame.path for frame in telescope.science(scene, 3))
    header = fits.getheader(early)
    fits.writeto(watched / f"{early.stem}_qramp.fits", np.diff(fits.getdata(early)[:2] * 1.0, axis=0)[0], header)
    fits.PrimaryHDU(header=fits.getheader(hollow)).writeto(watched / hollow.name)
    renamed.rename(watched / "first name.fits")
    catalogue, page = Catalogue(watched, [calibration], tmp_path / "out"), visitor.page
    catalogue.watcher._patience = 0.3
    with serving(catalogue) as url, catalogue.watcher.running():
        visit(visitor, url)
        page.get_by_text("3 exposures · watching").wait_for()
        assert table(visitor).keys() == {f"{early.stem}_qramp", "first name", hollow.stem}
        early.rename(watched / early.name)
        (watched / "first name.fits").rename(watched / renamed.name)
        for path in (early, renamed):
            page.locator(".slick-cell").get_by_text(path.stem, exact=True).wait_for()
        words = {name: row["note"] for name, row in table(visitor).items()}
        assert words == {early.stem: "good", renamed.stem: "good", hollow.stem: "skipped"}
        page.locator(".slick-cell", has_text=hollow.stem).click()
        page.get_by_text("holds no image").wait_for()
        page.goto("about:blank")
    assert {path.name[:14] for path in (tmp_path / "out").glob("*.fits")} == {early.stem, renamed.stem}
    assert len(list((tmp_path / "out").glob("*.fits"))) == 4
