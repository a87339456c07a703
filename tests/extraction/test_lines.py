"""Lines that the bins do not resolve."""

import numpy as np
import pytest

import scales_dask as sd
from benchmarks.optical_bench import Bench, slope_of, stars
from scales_dask.calibration.calibration import parts_of
from scales_dask.extraction.blocks import Setup
from scales_dask.extraction.optimal import fit_rows
from scales_dask.extraction.rebin import optimal_spectra
from scales_dask.extraction.weights import as_tile, weigh
from scales_dask.simulate import Optics

pytestmark = pytest.mark.filterwarnings("error::scales_dask.core.errors.ScalesWarning")
BOTH = pytest.mark.parametrize("method", ["optimal", "chi2"])


def excess_near(bench, method, lines, sky, **options):
    """For each line, what each spaxel has beyond the sky within four bins of it, with that sum's error and centre."""
    optics, light = bench.optics, bench.optics.even(sky)
    image = optics.image(light) + sum(optics.monochromatic(*line) for line in lines)
    cube = sd.extract(slope_of(image, optics.mode), bench.cal, method, **options).compute()
    assert not (cube.dq & 1).any()
    excess = cube.flux - bench.truth(light, cube)
    for wavelength, _ in lines:
        at = int(np.abs(cube.wavelength.values - wavelength).argmin())
        bins = slice(at - 4, at + 5)
        near = excess[bins]
        error = np.sqrt(sd.spectrum(cube, 3, 4).covariance.values[bins, bins].sum())
        yield near.sum("wavelength").values, error, float((near * near.wavelength).sum() / near.sum())


@BOTH
@pytest.mark.parametrize("bounds", ["paper", "none"])
@pytest.mark.parametrize(("flux", "sky"), [(600, 20), (60000, 0), (6000, 200), (60000, 2000)])
@pytest.mark.parametrize("wavelength", [3.3, 3.315])  # in mid-bin, and on an edge
def test_a_bright_line_keeps_its_flux_and_place(bench, method, bounds, flux, sky, wavelength):
    [(found, error, centre)] = excess_near(bench, method, [(wavelength, flux)], sky, bounds=bounds)
    assert found.mean() == pytest.approx(flux, rel=0.02)
    assert found.std() < 1.3 * error + 0.01 * flux
    assert centre == pytest.approx(wavelength, abs=0.005)


@pytest.mark.parametrize("wavelength", [3.3, 3.308, 3.315, 3.7])
def test_chi2_does_not_ring_beside_a_line(bench, wavelength):
    optics, light = bench.optics, bench.optics.even(500)
    slope = slope_of(optics.image(light) + optics.monochromatic(wavelength, 10000))
    cubes = [sd.extract(slope, bench.cal, shift=(0, 0), skip=skip).compute() for skip in ((), "lines,curvature")]
    damped, plain = ((cube.flux - bench.truth(light, cube)).mean(["lens_y", "lens_x"]).min() / 10000 for cube in cubes)
    assert damped > -0.01 and plain < -0.04


@pytest.mark.parametrize("wavelength", [3.3, 3.308, 3.315, 3.7])
def test_the_optimal_cube_is_sharpened_no_further_than_a_line_allows(bench, wavelength):
    optics, light = bench.optics, bench.optics.even(500)
    slope = slope_of(optics.image(light) + optics.monochromatic(wavelength, 10000))
    cubes = [sd.extract(slope, bench.cal, "optimal", shift=(0, 0), skip=skip).compute() for skip in ((), "curvature")]
    sharp, plain = ((cube.flux - bench.truth(light, cube)).mean(["lens_y", "lens_x"])[2:-2] / 10000 for cube in cubes)
    assert sharp.min() > -0.012 and sharp.max() > 1.04 * plain.max()


def test_the_optimal_cube_keeps_the_flux_at_the_foot_of_a_steep_rise(bench):
    def light(w):
        return bench.optics.even(300)(w) * np.exp(8 * (w - 3.5))

    def error(skip):
        cube = sd.extract(slope, bench.cal, "optimal", shift=(0, 0), skip=skip).compute()
        chi2 = sd.extract(slope, bench.cal, shift=(0, 0)).compute()
        return float(cube.flux[8:-5].sum() / chi2.flux[8:-5].sum() - 1)

    slope = slope_of(bench.optics.image(light))
    assert abs(error(())) < 0.5 * error("curvature") and error("curvature") > 0.01


def test_a_real_dip_and_a_resolved_line_keep_their_depth(bench):
    def light(w):
        features = 3 * np.exp(-0.5 * ((w - 3.3) / 0.04) ** 2) - 0.9 * np.exp(-0.5 * ((w - 3.7) / 0.025) ** 2)
        return bench.optics.even(3000)(w) * (1 + features)

    cube = sd.extract(bench.observe(light), bench.cal).compute()
    truth = bench.truth(light, cube)
    assert np.abs((cube.flux - truth).mean(["lens_y", "lens_x"]) / truth.mean()).max() < 0.06


@BOTH
def test_a_faint_line_loses_less_than_its_error(bench, method):
    [(found, error, _)] = excess_near(bench, method, [(3.315, 100)], 5, bounds="none")
    assert found.mean() == pytest.approx(100, abs=error)


@BOTH
def test_unequal_lines_in_medium_resolution(method):
    optics = Optics("MedRes-K", shape=(280, 2048))
    lines = [(2.08, 50000), (2.19, 3000), (2.3003, 20000)]
    found = excess_near(Bench.calibrated(optics, np.linspace(*optics.band, 12)), method, lines, 10)
    assert [each.mean() for each, _, _ in found] == pytest.approx([flux for _, flux in lines], rel=0.02)


def test_the_evenly_weighted_fluxes_are_those_of_a_frame_with_one_variance(bench):
    slope = bench.observe(stars(bench.optics, contrast=100), bad=0.01)
    traces, rate, dq = Setup(*parts_of(bench.cal), None).traces, slope.rate.values, slope.dq.values
    weighted, plain = (
        optimal_spectra(fit_rows(weigh([as_tile(0, rate, variance, dq)]), traces, 0.0, 1e-12), traces)
        for variance in (slope.variance.values, np.ones_like(rate))
    )
    np.testing.assert_allclose(weighted.even, plain.spectra.flux, rtol=1e-4)
    assert not np.allclose(weighted.spectra.flux, plain.spectra.flux, rtol=1e-3)
