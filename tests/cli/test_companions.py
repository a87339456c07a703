"""The command `companions`, and its files."""

import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from PIL import Image

from scales_dask.simulate.coronagraph import Planet
from tests.companions.speckled import BAND, Speckled
from tests.sequence.observer import standard_table

PLANET = Planet(0.2, 300.0, 5e-4)
PSF = "--psf", "unmasked", "--psf-scale", 10


@pytest.fixture
def observer(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    standard_table().write("standard.ecsv")
    observer = Speckled().search([PLANET])
    observer.write(tmp_path / "out")
    return observer


def test_the_files_hold_the_planet_as_other_programs_read_it(command, observer, tmp_path):
    standard = "--standard", "calibrator", "--spectrum", "standard.ecsv"
    result = command("companions", "out", "-o", "b.fits", *standard, *PSF, "--at", 0.26, 100, "--at", 0.28, 30)
    assert result.status == 0 and "warning" not in result.err, result.err
    assert "throughput is not corrected" in result.out and "Companion 3" in result.out
    with fits.open("b.fits") as hdus:
        hdus.verify("exception")
        sigma, wcs, wave = hdus["SIGMA"].data, WCS(hdus["SIGMA"].header), hdus["WAVE"].data["WAVE"]
        y, x = np.unravel_index(np.nanargmax(sigma), sigma.shape)
        star, peak = wcs.pixel_to_world(*wcs.wcs.crpix - 1), wcs.pixel_to_world(x, y)
        assert star.position_angle(peak).deg == pytest.approx(300, abs=4) and sigma.shape == hdus[0].shape[1:]
        assert star.separation(peak).arcsec == pytest.approx(0.2, abs=0.015)
    planet, limits = Table.read("b.fits", "COMPANIONS")[0], Table.read("b.fits", "LIMITS")
    np.testing.assert_allclose(planet["CONTRAST"], PLANET.contrasts(wave, BAND), rtol=0.15)
    np.testing.assert_allclose(limits["FLUX"] / limits["CONTRAST"], 10 * observer.standard.mean(), rtol=0.03)
    assert xr.open_dataset("b.fits", engine="scales").flux.units == "Jy" and Image.open("b.png").width > 800

    factor = 1e-26 * 2.99792458e14 / wave**2  # from Jy to W/m²/µm
    spectrum, covariance = np.loadtxt("b_1_spectrum.txt"), np.loadtxt("b_1_covariance.txt")
    np.testing.assert_allclose(spectrum.T, [wave, planet["FLUX"] * factor, np.sqrt(covariance.diagonal())])
    np.testing.assert_allclose(covariance, planet["COVARIANCE"] * np.outer(factor, factor))
    np.testing.assert_allclose(fits.getdata("b_1_spectrum.fits", "SPECTRUM").field("COVARIANCE"), covariance)
    (row,) = Table.read("b_orbitize.csv")
    assert row.colnames == ["epoch", "object", "sep", "sep_err", "pa", "pa_err"]
    expected = [observer.start + 6.5 / 1440, 1, 1000 * planet["SEPARATION"], 1000 * planet["SEPARATION_ERROR"]]
    np.testing.assert_allclose(list(row), [*expected, planet["ANGLE"], planet["ANGLE_ERROR"]], atol=1e-3, rtol=0)

    assert command("companions", "out", "-o", "b.fits", "--target", "target", *standard).status == 0
    assert "CONTRAST" not in Table.read("b.fits", "LIMITS").colnames
    assert [path.name for path in tmp_path.glob("b_*spectrum.txt")] == ["b_1_spectrum.txt"]


@pytest.mark.parametrize("mode", ["Imager", "LowRes-L"])
def test_a_search_that_finds_nothing_still_gives_its_limits(command, tmp_path, mode):
    observer = Speckled(mode=mode, **{"edges": np.array([3.5, 4.1])} if mode == "Imager" else {})
    out, file = observer.search().write(tmp_path / "out"), tmp_path / "none.fits"
    result = command("companions", out, "-o", file, "--target", "target", *PSF, "--centre", 17.3, 15.6)
    assert result.status == 0 and "No companion" in result.out, result.err
    assert len(Table.read(file, "COMPANIONS")) == 0 and 0 < Table.read(file, "LIMITS")["CONTRAST"].min() < 2e-4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-o", "b.fits", "--target", "target"], "needs the image of a point source; name exposures"),
        (["-o", "b.fits", "--target", "target", "--psf-scale", 3], "add --psf NAME"),
        (["-o", "b.fits", "--target", "target", "--psf", "unmaskd"], "did you mean 'unmasked'"),
        (["-o", "b.fits", *PSF], "several targets"),
        (["-o", "standard.ecsv", "--target", "target", *PSF], "exists"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(command, observer, tmp_path, arguments, message):
    result = command("companions", "out", *arguments)
    assert result.status == 2 and message in result.err and len(result.err.splitlines()) == 1
    assert not list(tmp_path.glob("b*"))
