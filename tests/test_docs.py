"""The manual's examples run, and its links lead somewhere. The hub's, the exports' and the files' have tests apart."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import xarray as xr
from astropy.io import fits

import scales_dask as sd
from scales_dask.core.corrections import CORRECTIONS
from scales_dask.simulate import Detector, Night
from scales_dask.simulate.high_contrast import write_search
from tests.calibration.test_drp import LOSS, write_references
from tests.manual import ROOT, examples

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), ROOT / "stores/README.md"]
matplotlib.use("agg")


@pytest.fixture
def follow(command, tmp_path, monkeypatch):
    """Runs a page's commands, from the one at `start`, and then its Python. Gives the names that this defines."""
    monkeypatch.chdir(tmp_path)

    def run(page, start=0, **names):
        for line in "".join(examples(page, "sh")).splitlines()[start:]:
            result = command(*shlex.split(line.removeprefix("scales-dask ")))
            assert result.status == 0, (line, result.err)
        exec("\n".join(examples(page)), names)
        return names

    return run


def copy(path, to):
    Path(to).parent.mkdir(parents=True, exist_ok=True)
    return shutil.copy(path, to)


def test_the_readmes_example(follow, night):
    raw = Path(shutil.copytree(night.folder, "night/raw"))
    (raw / night.paths("science")[0].name).replace(raw / "ss261221_00043.fits")
    names = follow("README.md")
    stored = names["cubes"].flux.values
    assert any(np.allclose(flux, names["cube"].flux, rtol=1e-4) for flux in stored)


def test_the_python_pages_examples(follow, night):
    shutil.copytree(night.folder, "night/raw")
    names = follow("docs/python.md")
    assert len(names["summary"].done) == len(night.paths("science"))
    assert float(names["cal"]["gain"]) == pytest.approx(night.detector.gain, rel=0.05)


def test_the_tutorial_finds_the_planet_and_its_flux(follow):
    search = write_search("raw", "standard.ecsv", size=384)  # what the first two commands leave, but smaller
    names = follow("docs/guide.md", start=2)
    planet, flux, covariance = names["planet"], names["flux"], names["covariance"]
    assert float(planet.companion_separation) == pytest.approx(search.planet.separation, abs=0.006)
    assert float(planet.companion_angle) == pytest.approx(search.planet.angle, abs=3)
    truth = search.planet_flux(planet.wavelength_low.values, planet.wavelength_high.values)[names["known"]]
    assert abs(np.sum(flux - truth)) < 3 * np.sqrt(covariance.sum()) < 0.5 * truth.sum()
    np.testing.assert_allclose(fits.getdata("found.fits", "COMPANIONS")["FLUX"], [planet.companion_flux], rtol=1e-3)
    star = xr.open_dataset("star.fits", engine="scales")
    np.testing.assert_allclose(star.flux, names["cube"].flux, rtol=1e-4, atol=1e-8)


def test_a_real_night(follow, night):
    shutil.copytree(night.folder, "scan-night")
    copy(night.paths("science")[0], "raw/ss261221_00047.fits")
    follow("docs/night.md")
    assert sd.open_products("out").verdict.values.tolist() == ["good"]


def test_an_archive(follow, night, calibration_path):
    shutil.copytree(calibration_path, "products/calibration.zarr")  # as an earlier night would have left it
    for path in night.paths("science"):
        copy(path, f"archive/{'second' if path == night.paths()[-1] else 'first'}/{path.name}")
    sky = follow("docs/archive.md")["sky"]
    assert sky.exposure.values.tolist() == [path.stem for path in night.paths("science")]
    assert sky.min() > 0


def test_a_user_of_scales_drp_gets_cubes(follow, night, reduced):
    own = Night(Path("raw"), night.optics, Detector(night.optics.shape, nonlinearity=LOSS))
    own.scan()
    frame = own.science(night.frames[-3].light)[0]
    Path("SCALES-DRP/scalesdrp").mkdir(parents=True)
    write_references(Path("SCALES-DRP/scalesdrp/calib"), own.detector, "ifs")
    follow("docs/scales-drp.md")
    flux = fits.getdata(f"redux/{frame.path.stem}_chi_L2.fits")
    assert np.nanmedian(flux / sd.open_products(reduced).flux[0].values) == pytest.approx(1, abs=0.02)


def test_the_methods_examples_and_pictures(follow, night, calibration, reduced, tmp_path):
    paths = [copy(night.paths("science")[0], name) for name in ("ss261221_00043.fits", "lab.fits")]
    names = follow("docs/slopes.md", sd=sd, cal=calibration, paths=paths)
    assert names["slope"].rate.shape == names["slopes"].rate.shape[1:] == night.optics.shape
    names = follow("docs/cubes.md", sd=sd, cal=calibration, slope=names["slopes"].isel(exposure=0))
    assert names["star"].flux.min() > 0
    shutil.copytree(reduced, "out")
    assert follow("docs/verdicts.md")["cubes"].sizes["exposure"] == 3
    runpy.run_path(ROOT / "docs/figures.py")["draw"](night, calibration, tmp_path)
    assert {path.name for path in tmp_path.glob("*.png")} == {"ramp.png", "block.png", "residual.png"}


def test_looking_into_the_steps(follow, night, reduced):
    shutil.copytree(reduced, "out")
    copy(night.paths("science")[0], "ss261221_00043.fits")
    assert follow("docs/adjusting.md")["bend"].max() > 1
    assert sd.open_products("mended").changed.item() == "the fourth read is left out"


def test_the_simulators_example(follow):
    assert follow("docs/simulator.md")["truth"].min() >= 0


def test_the_contributors_correction(follow):
    names = follow("docs/contributing.md", __name__=__name__)
    names["test_the_kernel_is_its_twin"]()
    names["test_a_stars_ghosts_are_removed"]()


def test_each_correction_has_a_row():
    text = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/*-corrections.md"))
    assert set(re.findall(r"^\| \[?`(\w+)`", text, re.MULTILINE)) == set(CORRECTIONS)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", ["architecture", "contributing"])
def test_the_files_that_are_named_exist(page):
    names = set(re.findall(r"`(\w+/[\w/]+\.py)`", (ROOT / f"docs/{page}.md").read_text("utf-8")))
    absent = {name for name in names if not ((ROOT / "scales_dask" / name).exists() or (ROOT / name).exists())}
    assert names and all("crosstalk" in name for name in absent), absent


def test_the_citation_names_this_version():
    assert f"\nversion: {sd.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
