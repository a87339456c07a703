"""Each exposure's one verdict, wherever it is shown."""

import json
import shutil

import numpy as np
import pytest
from astropy.io import fits

import scales_dask as sd
from scales_dask.display.catalogue import Catalogue
from scales_dask.display.page.page import Page
from scales_dask.pipeline.ledger import NAMED, Outcome, Summary
from scales_dask.simulate import Night, Scene

from .helpers import copied
from .test_nights import imager_night

CHECKSUM = "its CHECKSUM does not match, so it has changed since it was written"


def tamper(path):
    """Edit a header after its checksum was taken."""
    with fits.open(path, "update", do_not_scale_image_data=True) as hdus:
        hdus[0].header["REMARK"] = "before"
        hdus[0].add_checksum()
    path.write_bytes(path.read_bytes().replace(b"'before", b"'after ", 1))


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    """An imager's night with a good exposure, one that only lacks its padding, an edited one and a flooded one."""
    night = imager_night(tmp_path_factory.mktemp("mixed") / "raw", 1)
    night.science(Scene(sky=30.0, star=200.0), count=2)
    night.write("science", night.detector.well / 3)
    _, unpadded, edited, _ = night.paths("science")
    with fits.open(unpadded) as hdus:
        end = hdus[0].fileinfo()["datLoc"] + hdus[0].size
    unpadded.write_bytes(unpadded.read_bytes()[:end])
    tamper(edited)
    with pytest.warns(UserWarning) as warned:
        summary = sd.reduce(night.folder, out := night.folder.parent / "out")
    return night, out, summary, [str(each.message) for each in warned]


def test_a_tidy_night_is_good_on_every_product(reduced):
    for kind in ("slope", "optimal", "chi2"):
        assert sd.open_products(reduced, kind).verdict.values.tolist() == ["good"] * 3
    assert [fits.getval(path, "VERDICT") for path in reduced.glob("*.fits")] == ["good"] * 9


def test_flags_and_warnings_decide_and_the_products_say_so(mixed):
    _, out, summary, warned = mixed
    outcomes = sorted(summary.done, key=lambda outcome: outcome.name)
    assert [outcome.verdict for outcome in outcomes] == ["good", "good", "doubtful", "bad"]
    assert "lacks the padding" in outcomes[1].warnings[0]
    assert outcomes[2].reasons == (CHECKSUM,) and "of the pixels saturate" in outcomes[3].reasons[0]
    assert (summary.doubtful, summary.bad) == ([outcomes[2]], [outcomes[3]])
    assert [sum(words in line for line in warned) for words in (CHECKSUM, "pixels saturate")] == [1, 1]
    slopes = sd.open_products(out, "slope")
    for outcome in outcomes:
        header, slope = fits.getheader(out / f"{outcome.name}_L1.fits"), slopes.sel(exposure=outcome.name)
        assert header["VERDICT"] == slope.verdict.item() == outcome.verdict
        assert header.get("REASONS", "") == slope.verdict_reasons.item() == " | ".join(outcome.reasons)


def test_a_second_run_status_and_the_report_keep_the_verdicts(mixed, command, tmp_path):
    night, out = mixed[0], shutil.copytree(mixed[1], tmp_path / "out")
    names = [path.stem for path in night.paths("science")]
    for result in (command("reduce", night.folder, "-o", out), command("status", out)):
        assert (result.status, "1 doubtful, 1 bad" in result.out) == (0, True)
        assert f"doubtful: {names[2]}: {CHECKSUM}" in result.out
        assert [(result.out + result.err).count(name) for name in names] == [0, 0, 1, 1]
    done = {each["name"]: each for each in json.loads(command("status", out, "--json").out)["done"]}
    assert (done[names[2]]["verdict"], done[names[2]]["reasons"]) == ("doubtful", [CHECKSUM])
    report = (out / "report.html").read_text()
    assert "<b>1</b>bad" in report and "<b>1</b>doubtful" in report and f'"reason">{CHECKSUM}' in report


def test_the_quicklook_lists_the_verdicts_and_gives_the_reasons(mixed):
    page = Page(Catalogue(mixed[1]))
    assert page.table._source.data["note"] == ["bad", "doubtful", "note", "odd"]  # the oldest has no star
    assert "<b>Bad</b>" in page._card.object.text and "pixels saturate" in page._card.object.text
    page._picked(page.table.rows[1])
    assert page._card.object.text.count(CHECKSUM) == 1


def test_an_imagers_skies_count(mixed, tmp_path):
    good, _, edited, flooded = mixed[0].paths("science")
    with pytest.warns(UserWarning):
        (outcome,) = sd.reduce(good, tmp_path, calibration=mixed[1], sky=[edited, flooded]).done
    assert outcome.verdict == "bad" and outcome.reasons[0].startswith(f"its sky {flooded.stem}: ")
    assert f"its sky {edited.stem}: {CHECKSUM}" in outcome.reasons


def test_a_doubt_that_only_the_other_files_raise_counts_too(mixed, command, tmp_path):
    night = Night(tmp_path / "raw", mixed[0].optics, mixed[0].detector)
    arguments = ("reduce", night.folder, "-o", tmp_path / "out", "--calibration", mixed[1])
    (odd,) = night.science(Scene(sky=30.0, star=0), reads=4, frame_time=2.5)
    assert "doubtful" not in command(*arguments).out
    night.science(Scene(sky=30.0, star=0), count=10, reads=4)
    result = command(*arguments)
    assert (
        f"doubtful: {odd.path.stem}: EXPTIME / NREADS" in result.out and "11 done, 0 failed, 1 doubtful" in result.out
    )
    assert result.err.count("warning:") == 1
    assert "11 up to date, 0 failed, 1 doubtful" in command(*arguments).out


def test_a_doubt_stands_on_the_cubes_too(night, reduced, tmp_path):
    (path,) = copied(night.paths("science")[:1], tmp_path / "raw")
    tamper(path)
    with pytest.warns(match="CHECKSUM"):
        sd.reduce(path, tmp_path / "out", calibration=reduced)
    assert [fits.getval(path, "VERDICT") for path in tmp_path.glob("out/*.fits")] == ["doubtful"] * 3
    assert np.all(sd.open_products(tmp_path / "out", "optimal").verdict == "doubtful")


def test_a_bad_cube_is_told_once_and_condemns_its_slope_and_whatever_it_is_the_sky_of(
    night, reduced, command, tmp_path
):
    (turned,) = Night(tmp_path / "raw", night.optics.shifted(0, 0, 5), night.detector).science()
    good, out = night.paths("science")[0], tmp_path / "out"
    result = command("reduce", good, turned.path, "--sky", turned.path, "--calibration", reduced, "-o", out)
    assert (result.status, "2 bad" in result.out) == (0, True)
    assert result.err.count("warning") == result.err.count("its traces and its sky's may be placed")
    assert [fits.getval(path, "VERDICT") for path in out.glob("*.fits")] == ["bad"] * 6
    own, lent = (fits.getval(out / f"{path.stem}_L1.fits", "REASONS").split(" | ")[0] for path in (turned.path, good))
    assert lent == f"its sky {turned.path.stem}: {own}"
    assert result.out.count(f"bad: {turned.path.stem}: {own}") == 1


def test_many_doubts_do_not_flood_the_terminal():
    alike = [Outcome(f"a{n}", "done", f"a{n}", verdict="doubtful", reasons=("no flat",)) for n in range(500)]
    varied = [Outcome(f"b{n}", "done", f"b{n}", verdict="doubtful", reasons=(f"{n}% off",)) for n in range(500)]
    lines = list(Summary([*alike, *varied, Outcome("c", "current", "c", verdict="bad", reasons=("x",))]).doubts())
    assert len(lines) == NAMED + 1 and lines[0] == "bad: c: x"
    assert lines[1].endswith(f"a{NAMED - 1} and {500 - NAMED} more: no flat")
    assert lines[-1].startswith(f"{500 - (NAMED - 2)} more")
