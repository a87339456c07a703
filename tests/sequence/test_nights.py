"""A target that was observed on several nights."""

import numpy as np
import pytest
import xarray as xr
from astropy.io import fits

import scales_dask as sd
from scales_dask.core.errors import collected_warnings
from scales_dask.instrument.observatory import LIGHT_SPEED, barycentric_correction
from scales_dask.io import products, rebin
from tests.sequence.observer import NEXT_BIN, Observer, standard_table
from tests.sequence.test_align import computed, star_flux


def night(days, passed=1.0, targets=("standard", "sky", "star", "star"), **setup):
    """`passed` is the instrument's throughput that night."""
    observer = Observer(days, start=61395.2 + days, prefix=f"night{days}_", noise=0.2, **setup)
    for name in targets:
        observer.take(name, cloud=passed, sky=100 + days)
    return observer


@pytest.fixture
def combine(command, tmp_path):
    standard_table().write(tmp_path / "standard.ecsv")
    names = "--sky", "sky", "--standard", "standard", "--spectrum", tmp_path / "standard.ecsv"

    def run(*nights):
        for observer in nights:
            observer.write(tmp_path / "out")
        result = command("combine", tmp_path / "out", "-o", tmp_path / "cube.fits", *names)
        assert result.status == 0, result.err
        warnings = [line for line in result.err.splitlines() if line.startswith("warning")]
        return xr.open_dataset(tmp_path / "cube.fits", engine="scales"), warnings

    return run


def test_each_night_takes_its_own_standard_and_another_nights_is_not_used(combine):
    nights = night(0), night(30, 0.7, water=2), night(60, 0.5, ("standard", "sky"))
    cube, warnings = combine(*nights)
    np.testing.assert_allclose(star_flux(cube).flux, nights[0].star, rtol=0.01)
    assert warnings == [] and cube.STDFILES == "night0_0000, night30_0000" and cube.STDTABLE == "standard.ecsv"
    assert cube.XPOSURE == 32 and cube.attrs["TELAPSE"] == pytest.approx(30 * 86400 + 68, abs=0.01)
    assert (cube.attrs["DATE-BEG"], cube.attrs["DATE-END"]) == ("2026-12-21T04:50:00.000", "2027-01-20T04:51:08.000")


def test_a_standard_of_another_night_gets_a_warning(combine):
    _, (line,) = combine(night(0, targets=("sky", "star")), night(3, targets=("sky", "standard")))
    assert "the standard: was observed 3.0 days from night0_0001" in line


def test_nights_whose_scans_give_other_bins_are_opened_and_combined_together(combine, tmp_path):
    first = night(0, targets=("standard", "sky", *["star"] * 3), edges=np.linspace(3.4, 4.0, 13))
    cube, warnings = combine(first, night(1, edges=np.linspace(3.4, 4.0, 14)))
    assert (cube.weight > 0).all() and len(warnings) and all("other wavelength bins" in line for line in warnings)
    np.testing.assert_allclose(star_flux(cube).flux, first.star, rtol=0.012)
    with collected_warnings():
        cubes = sd.open_products(tmp_path / "out", target="sky")
    assert cubes.flux.chunks[:2] == ((1, 1), (12,))
    np.testing.assert_allclose(cubes.flux.mean(["lens_y", "lens_x"]).sum("wavelength"), [1200, 1313], rtol=0.003)


def test_rebinning_keeps_a_line_and_states_its_noise():
    old, new, random = np.linspace(0, 40, 41), np.linspace(0.4, 41.3, 38), np.random.default_rng(0)
    matrix, noise = rebin.shares(old, new), random.standard_normal((40, 20000))
    line = [np.diff(np.tanh((edges - 20.3) / 2)) for edges in (old, new)]
    np.testing.assert_allclose(rebin.rebinned(matrix, line[0])[:-2], line[1][:-2], atol=0.006)
    for k in range(1, 40):
        noise[k] = NEXT_BIN * noise[k - 1] + np.sqrt(1 - NEXT_BIN**2) * noise[k]
    variance, correlation = rebin.rebinned_covariance(
        matrix, np.ones(40), np.outer(NEXT_BIN ** np.r_[1:4], np.ones(40))
    )
    moved = rebin.rebinned(matrix, noise)
    assert np.isnan(moved[-2:]).all()
    np.testing.assert_allclose(moved[:-2].var(axis=1), variance[:-2], rtol=0.05)
    np.testing.assert_allclose(np.corrcoef(moved[:-2]).diagonal(1), correlation[0, :-3], atol=0.04)


def test_the_earths_motion_is_allowed_for_between_nights():
    """Half a year apart a line moves by 50 km/s, which is most of a bin."""
    edges, cubes = np.linspace(3.78, 3.82, 61), []
    for days in (0, 182):
        observer = Observer(
            mode="MedRes-L", edges=edges, grid=(17, 18), start=61395.2 + days, prefix=f"n{days}_", noise=0.1
        )
        speed = barycentric_correction(346.8697, 21.1343, observer.start)
        line = np.exp(-(((observer.microns * (1 + speed / LIGHT_SPEED) - 3.8) / 0.0008) ** 2) / 2)
        observer.response = lambda airmass: np.full(60, 2000.0)
        observer.take("line", light=(1 + line)[:, None, None] * observer.spot(8, 8), sky=0)
        cubes.append(observer.dataset())
    both, lines = computed(
        lambda: sd.combine(xr.concat(cubes, "exposure", data_vars="all", coords="different", compat="equals"))
    )
    alone = sd.combine(cubes[0]).compute()
    assert lines == [] and abs(both.barycentric_correction - alone.barycentric_correction) > 20
    for cube in (both, alone):
        spectrum = star_flux(cube).flux[5:-5]
        line, microns = (
            spectrum / spectrum[:10].mean() - 1,
            spectrum.wavelength * (1 + cube.barycentric_correction / LIGHT_SPEED),
        )
        np.testing.assert_allclose(line, np.exp(-(((microns - 3.8) / 0.0008) ** 2) / 2), atol=0.02)


def test_the_file_names_every_nights_calibration(command, tmp_path):
    for days in (0, 1):
        cubes = night(days, targets=["star"]).dataset().assign_attrs(CALDARK=f"dark{days}", CALFLAT="flat")
        products.write_exposure(tmp_path / "out", cubes.exposure.item(), {"chi2": cubes.isel(exposure=0)}, {})
    assert command("combine", tmp_path / "out", "-o", tmp_path / "cube.fits").status == 0
    assert [fits.getval(tmp_path / "cube.fits", key) for key in ("CALDARK", "CALFLAT")] == ["dark0,dark1", "flat"]
