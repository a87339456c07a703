"""Spectra scatter as their covariance says."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import fft

import scales_dask as sd
from benchmarks.optical_bench import slope_of, stars
from scales_dask.extraction.covariance import to_correlation

DRAWS = 80


@pytest.mark.parametrize("lags", [0, 2, 8])
def test_correlations_are_numpys_and_zero_beside_a_missing_bin(lags):
    draws = np.random.default_rng(0).normal(size=(6, 50)).cumsum(axis=0)
    bands, expected = np.full((lags + 1, 6, 2), 9, "f4"), np.zeros((lags + 1, 6, 2))
    for lag in range(min(lags + 1, 6)):
        bands[lag, : 6 - lag] = np.cov(draws).diagonal(lag)[:, None]
        expected[lag, : 6 - lag] = np.corrcoef(draws).diagonal(lag)[:, None]
        expected[lag, [b for b in (3, 3 - lag) if b >= 0], 1] = 0
    bands[0, 3, 1] = np.nan
    np.testing.assert_allclose(to_correlation(bands), expected[1:], atol=1e-6)


def with_stripes(slope, seed):
    """Add 1/f noise that is common to the pixels of a row, and declare it as `fit_ramps` does."""
    rows, length = slope.sizes["y"], 512
    power = np.r_[1, 1 / np.arange(1, length // 2 + 1)]
    power *= 0.4 / fft.irfft(power)[0]
    covariance = fft.irfft(power)
    noise = fft.irfft(fft.rfft(np.random.default_rng([seed, 1]).standard_normal((rows, length))) * np.sqrt(power))
    striped = slope.assign(rate=slope.rate + noise[:, : slope.sizes["x"]].astype("f4"), variance=slope.variance + 0.4)
    return striped.assign_coords(stripe_covariance_2=covariance[2], stripe_covariance_20=covariance[20])


@pytest.mark.parametrize("method", ["optimal", "chi2"])
@pytest.mark.parametrize("striped", [False, True])
def test_sums_over_bins_and_apertures_scatter_as_the_covariance_says(bench, method, striped):
    image = bench.optics.image(stars(bench.optics, sky=10, contrast=3))
    slopes = (with_stripes(slope_of(image, seed=k), k) if striped else slope_of(image, seed=k) for k in range(DRAWS))
    cubes = [sd.extract(slope, bench.exact, method, bounds="none", shift=(0, 0)).compute() for slope in slopes]
    flux = np.array([cube.flux.values for cube in cubes])
    flux -= flux.mean(axis=0)
    assert np.sqrt(np.mean(flux**2 / cubes[0].variance.values)) == pytest.approx(1, abs=0.04)

    rows, columns = np.indices(bench.optics.grid)
    for radius in (0, 2):
        whole, runs, bins = [], [], []
        for y, x in np.argwhere((rows % 2 == 0) & (columns % 2 == 0)):
            covariance = sd.spectrum(cubes[0], x, y, radius).covariance.values
            spectra = flux[:, :, np.hypot(rows - y, columns - x) <= radius].sum(axis=-1)
            whole.append(spectra.sum(axis=1) ** 2 / covariance.sum())
            runs += [
                spectra[:, b : b + 4].sum(axis=1) ** 2 / covariance[b : b + 4, b : b + 4].sum() for b in range(0, 24, 4)
            ]
            bins.append(spectra**2 / covariance.diagonal())
        for ratios in (whole, runs, bins):
            assert np.sqrt(np.mean(ratios)) == pytest.approx(1, abs=0.1)


def test_an_aperture_is_the_sum_of_its_spaxels(bench):
    cube = sd.extract(bench.observe(stars(bench.optics)), bench.cal).compute()
    cube.flux.values[5, 3, 4] = np.nan
    spectrum = sd.spectrum(cube, 4, 4, radius=1)
    expected = cube.flux.values[:, [3, 4, 4, 4, 5], [4, 3, 4, 5, 4]].sum(axis=1)
    np.testing.assert_allclose(spectrum.flux, expected, rtol=1e-6)
    assert np.isnan(spectrum.covariance[5]).all() and spectrum.attrs["spaxels"] == 5
    part = sd.spectrum(cube.isel(wavelength=slice(8, 20), lens_x=slice(2, None)), 4, 4, radius=1)
    np.testing.assert_allclose(part.covariance, spectrum.covariance[8:20, 8:20], atol=1e-3 * float(part.variance.max()))


def test_a_spectrum_that_cannot_be_right_is_refused(bench):
    cube = sd.extract(bench.observe(stars(bench.optics)), bench.cal, "optimal")
    with pytest.raises(ValueError, match="outside the cube"):
        sd.spectrum(cube, 40, 2)
    with pytest.raises(ValueError, match="not successive"):
        sd.spectrum(cube.isel(wavelength=slice(None, None, 2)), 2, 2)
    with pytest.raises(ValueError, match="one cube"):
        sd.spectrum(cube.expand_dims("exposure"), 2, 2)


def test_a_stored_cube_keeps_its_covariance_beside_exposures_of_other_lengths(night, calibration, tmp_path):
    mixed = replace(night, folder=tmp_path / "raw", frames=[])
    first, _ = (mixed.science(reads=reads)[0].path for reads in (4, 10))
    sd.reduce(mixed.folder, tmp_path / "out", calibration=calibration, method="chi2")
    stored = sd.open_products(tmp_path / "out").sel(exposure=first.stem)
    fresh = sd.extract(sd.fit_ramps(sd.open_reads(first), calibration), calibration)
    assert stored.stripe_variance > 0
    np.testing.assert_allclose(*(sd.spectrum(cube, 4, 3, 2).covariance for cube in (stored, fresh)), atol=1e-3)
