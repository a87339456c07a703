"""The limits, the false alarms and the errors mean what they say, over many sequences with sources put in."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, stats

from scales_dask.companions.geometry import shifted
from scales_dask.companions.significance import RingNoise
from scales_dask.companions.speckles import Field, whitening
from scales_dask.companions.spectra import smooth_covariance
from scales_dask.simulate.coronagraph import Planet
from tests.companions.speckled import SCALE, place_of, searched, stack_of


@pytest.fixture(scope="module")
def empty():
    return [searched(stack_of(seed))[0] for seed in range(20)]


def injected(empty, times_the_limit, each):
    """Yields planets at random places, and what the search gave within two lenslets of each; None if nothing."""
    random = np.random.default_rng(times_the_limit)
    for seed, blank in enumerate(empty):
        for radius, angle in random.uniform((5.5, 0), (13, 360), (each, 2)):
            planet = Planet(radius * SCALE, angle, times_the_limit * np.interp(radius, *blank.limits()))
            found, measured = searched(stack_of(seed, [planet]))
            pairs = zip(found.outcome.sources, measured, strict=True)
            yield planet, next((pair for pair in pairs if abs(pair[0].place - place_of(planet)) < 2), None)


def test_sequences_with_no_planet_show_none(empty):
    assert sum(len(found.outcome.sources) for found in empty) <= 1
    assert np.nanstd([found.sigma_map() for found in empty]) == pytest.approx(1, abs=0.07)


def test_half_of_the_sources_at_the_limit_are_found(empty):
    assert 0.35 <= np.mean([result is not None for _, result in injected(empty, 1, 3)]) <= 0.65


def test_places_and_spectra_scatter_by_their_errors(empty):
    pulls = []
    for planet, (source, measured) in injected(empty, 3, 2):
        shift = (source.place / place_of(planet) - 1) * abs(source.place)
        miss, covariance = measured.flux - planet.contrast, measured.covariance
        in_place = shift.real / measured.outward_error, shift.imag / measured.sideways_error
        of_shape = np.sqrt(miss @ np.linalg.solve(covariance, miss) / len(miss))
        pulls.append([*in_place, miss.sum() / np.sqrt(covariance.sum()), of_shape])
    scatter = np.sqrt(np.mean(np.square(pulls), axis=0))
    assert ((scatter > 0.8) & (scatter < 1.25)).all(), scatter


def test_a_faint_planet_is_found_beside_two_bright_ones_in_one_ring():
    planets = [Planet(0.16, 20, 0.05), Planet(0.16, 200, 0.02, depth=0.8), Planet(0.24, 110, 2e-4)]
    stack = stack_of(1, planets, count=14)
    found, measured = searched(stack)
    assert len(measured) == 3
    for planet in planets:
        nearest = np.argmin([abs(each.place - place_of(planet)) for each in found.outcome.sources])
        assert found.outcome.sources[nearest].place == pytest.approx(place_of(planet), abs=0.15)
        truth = planet.contrasts(stack.wavelength, (3.0, 4.0))
        np.testing.assert_allclose(measured[nearest].flux, truth, rtol=0.03, atol=3e-5)


def test_what_a_bright_companions_model_leaves_is_no_companion():
    stack = stack_of(2, [Planet(0.2, 77, 0.02)], noise=1e-7)
    blurred = 0.85 * stack.psf + 0.15 * ndimage.gaussian_filter(stack.psf, (0, 1.5, 1.5))  # as in worse seeing
    assert len(searched(replace(stack, psf=blurred))[1]) == 1


def test_sigma_is_students_t_of_a_rings_few_samples():
    field = Field(stack_of(0, count=4))
    noise = RingNoise(field, np.cos(8 * np.angle(field.places)))  # a mean of 0 and a variance of a half in each ring
    samples = 2 * np.pi * 10 / field.fwhm - 1
    student = 6 / np.sqrt(0.5 * (samples + 1) / (samples - 1))
    expected = stats.norm.isf(stats.t.sf(student, samples - 1))
    assert noise.sigma(np.array([6.0]), np.array([10j]))[0] == pytest.approx(expected, abs=0.1)
    assert expected < 0.7 * student


def test_whitening_is_the_inverse_covariance_when_few_modes_stand_out():
    random = np.random.default_rng(0)
    covariance = np.eye(6) + 50
    samples = np.linalg.cholesky(covariance) @ random.standard_normal((6, 100_000))
    product = whitening(samples, np.ones_like(samples), 1e5) @ covariance
    np.testing.assert_allclose(product / product.diagonal().mean(), np.eye(6), atol=0.3)


def test_few_spectra_give_a_covariance_with_both_slow_and_quick_errors():
    random, lag = np.random.default_rng(0), np.abs(np.arange(60) - np.arange(60)[:, None])
    true = 4 * np.exp(-((lag / 15) ** 2)) + (-0.4) ** lag
    covariance = smooth_covariance(np.linalg.cholesky(true) @ random.standard_normal((60, 40)), np.ones(60))
    assert np.trace(np.linalg.solve(covariance, true)) / 60 == pytest.approx(1, abs=0.15)
    assert np.sqrt(covariance.sum() / true.sum()) == pytest.approx(1, abs=0.25)


def test_a_shift_keeps_a_sources_shape():
    def spot(x, y):
        rows, columns = np.indices((21, 25))
        return np.exp(-4 * np.log(2) * ((columns - x) ** 2 + (rows - y) ** 2) / 2.5**2)

    np.testing.assert_allclose(shifted(spot(12, 10), np.array(2.5 - 1.3j), (21, 25)), spot(9.5, 11.3), atol=0.01)
