"""Where each exposure points, and how much of its light came through."""

import numpy as np
import pytest
from scipy import ndimage

import scales_dask as sd
from scales_dask.core import flags
from scales_dask.core.errors import collected_warnings
from scales_dask.sequence import agreement
from scales_dask.sequence.align import align
from tests.sequence.observer import Observer, standard_table


def computed(lazy):
    """The result, and its warnings."""
    with collected_warnings() as lines:
        return lazy().compute(scheduler="sync"), lines


def star_flux(cube, radius=4.5):
    return sd.spectrum(cube, int(cube.star_index), int(cube.star_index), radius)


def misses(table, x, y):
    return np.hypot(table.star_x - x, table.star_y - y)


@pytest.mark.parametrize("fwhm", [3.0, 4.2])
@pytest.mark.parametrize("companion", ["0.7 as bright", "half as bright and red", "two more"])
def test_the_star_is_the_primary_at_every_wavelength(companion, fwhm):
    observer = Observer(edges=np.linspace(3.4, 4.0, 17))
    x, y = observer.middle + np.array([0.3, -0.6])
    ratio = 0.7 if "red" not in companion else 0.5 + 1.6 * (observer.microns[:, None, None] - 3.7)
    for angle in np.radians([0, 25, 50]):
        light = observer.spot(x, y, fwhm) + ratio * observer.spot(x + 6 * np.cos(angle), y + 6 * np.sin(angle), fwhm)
        light += (companion == "two more") * 0.5 * observer.spot(x - 5, y + 7, fwhm)
        observer.take("pair", light=3 * light, sky=0)
    table = align(observer.dataset()).compute()
    assert table.aligned_on == "star" and misses(table, x, y).max() < 0.25 and (table.transparency == 1).all()
    np.testing.assert_allclose(table.star_fwhm, fwhm, rtol=0.12)


@pytest.mark.parametrize(("halo", "apart"), [(0.2, 5), (0.5, 5), (0.8, 8)])
def test_a_double_star_in_a_halo_is_not_taken_for_speckles(halo, apart):
    observer = Observer(halo=halo, noise=0.1)
    observer.take("standard", light=0.8 * observer.spot(16 + apart, 16), sky=0)
    assert misses(align(observer.dataset()).compute(), 16, 15).max() < 0.15


def speckles(observer, x, y, random):
    """A halo that fills the field, with pairs of speckles, and a planet as bright as they are."""
    light = 5 * observer.spot(x, y, 24) + 0.02 * observer.spot(x + 9, y - 3)
    for dx, dy in np.random.default_rng(1).normal(0, 7, (25, 2)):
        one, other = 0.02 * random.uniform(0.5, 1) * random.uniform(0.85, 1.15, 2) * (np.hypot(dx, dy) > 4)
        light += one * observer.spot(x + dx, y + dy) + other * observer.spot(x - dx, y - dy)
    return light


def test_a_star_behind_a_mask_is_placed_by_its_speckles_and_their_changes_are_no_cloud():
    observer, random = Observer(grid=(48, 50), noise=0.3), np.random.default_rng(0)
    places = observer.middle + np.array([1.7, -2.2]) + random.normal(0, 0.1, (6, 2))
    for (x, y), seeing in zip(places, [1, 1.4, 0.8, 1, 1.3, 1], strict=True):
        observer.take("masked", light=seeing * speckles(observer, x, y, random), sky=0)
    table = align(observer.dataset()).compute()
    missed = misses(table, places[:, :1], places[:, 1:])
    assert table.aligned_on == "masked star" and missed.max() < 0.15 and not any(table.left_out.values)
    assert 0.3 < np.sqrt((missed**2).mean() / 2) / table.star_error.mean() < 2
    assert (table.transparency == 1).all() and table.transparency_error.isnull().all()


@pytest.mark.parametrize("bright", [0.4, 40], ids=["ten times its speckles", "a thousand times"])
def test_a_masked_stars_bright_companion_is_not_silently_taken_for_it(bright):
    observer, random = Observer(grid=(48, 50), noise=0.3), np.random.default_rng(0)
    observer.halo, (x, y) = 0.1, observer.middle
    for angle in np.arange(0, 90, 15):
        companion = 13 * np.exp(-1j * np.radians(angle))
        light = speckles(observer, x, y, random) + bright * observer.spot(x + companion.real, y + companion.imag)
        observer.take("masked", light=light, sky=0, angle=angle)
    cube, lines = computed(lambda: sd.combine(observer.dataset()))
    if bright < 1:
        assert lines == [] and misses(cube, x, y).max() < 0.2
    else:
        assert len(lines) == 1 and "circles (24.5, 23.5)" in lines[0] and "--centre" in lines[0]


def test_a_saturated_core_is_placed_by_what_is_around_it():
    observer = Observer(halo=0.3)
    observer.take("standard", (1.3, -0.4), fwhm=6, sky=0)
    cubes = observer.dataset()
    cubes.dq.values[cubes.flux.values > 0.4 * cubes.flux.values.max()] = flags.SATURATED | flags.DO_NOT_USE
    assert misses(align(cubes).compute(), *(observer.middle + np.array([1.3, -0.4]))).max() < 0.2


def test_the_stated_errors_are_the_scatter():
    observer, dithers = Observer(noise=8), np.random.default_rng(0).uniform(-2, 2, (40, 2))
    for dither in dithers:
        observer.take("standard", dither, sky=0)
    table = align(observer.dataset()).compute()
    pulls = (
        np.stack([table.star_x[:, 2], table.star_y[:, 2]]) - (observer.middle + dithers).T
    ) / table.star_error.values
    assert 0.75 < pulls.std() < 1.3 and (table.transparency == 1).all()


@pytest.mark.parametrize(
    ("clouds", "standards"),
    [
        ([1, 0.6, 1, 0.6, 0.6, 1], [1, 1, 1, 1]),
        ([1] * 6, [1, 1, 0.7, 0.7]),
        ([0.9, 0.75, 1, 0.6, 0.45, 0.8], [0.7, 0.8, 1, 1]),
        ([1, 1, 1.4, 1, 1, 1], [1, 1, 1, 1]),
    ],
    ids=["target", "standard", "both, and seldom clear", "one too bright"],
)
def test_cloud_is_made_good_and_named(clouds, standards):
    observer = Observer(water=1.2)
    for passed, airmass in zip(standards, (1.1, 1.1, 1.7, 1.7), strict=True):
        observer.take("standard", airmass=airmass, cloud=passed, sky=0)
    for number, passed in enumerate(clouds):
        observer.take("star", (0.3 * number, 0), airmass=1.2 + 0.05 * number, cloud=passed, sky=0)
    response = sd.measure_response(observer.dataset("standard"), standard_table())
    cube, lines = computed(lambda: sd.combine(observer.dataset("star"), response))
    np.testing.assert_allclose(star_flux(cube).flux, observer.star, rtol=0.02)
    np.testing.assert_allclose(cube.transparency, clouds, rtol=0.02)
    assert sorted(line[:5] for line in lines) == [f"e{n:04d}" for n, each in enumerate(standards + clouds) if each != 1]
    assert (
        cube.weight[np.argmin(clouds)] / cube.weight[np.argmax(clouds)] < 1.3 * (min(clouds) / max(clouds)) ** 2
        or min(clouds) == 1
    )


def test_seeing_and_airmass_are_no_cloud():
    observer = Observer(water=1.5, edges=np.linspace(2.9, 4.1, 13))
    for number, halo in enumerate([0.2, 0.3, 0.25, 0.22, 0.28, 0.2]):
        observer.halo = halo
        observer.take("star", fwhm=2.6 + 4 * halo, airmass=1.1 + 0.2 * number, sky=0)
    assert computed(lambda: sd.combine(observer.dataset()))[1] == []


@pytest.mark.parametrize("at", [0, 3])
@pytest.mark.parametrize(
    ("label", "value", "words"), [("north_angle", 0.0, "has an angle"), ("airmass", 2.4, "AIRMASS")]
)
def test_a_header_that_disagrees_with_those_around_it_is_left_out(label, value, words, at):
    observer = Observer()
    for number in range(8):
        observer.take("star", angle=170 + 4 * number, airmass=1.2 + 0.01 * number, sky=0)
    observer.taken[at][2][label] = value
    cube, lines = computed(lambda: sd.combine(observer.dataset()))
    assert np.flatnonzero(cube.weight == 0).tolist() == [at] and len(lines) == 1 and words in lines[0]
    assert (align(observer.dataset(), keep="*").left_out == "").all()


@pytest.mark.parametrize(
    "angles",
    [
        np.degrees(np.arctan2(np.linspace(-6, 6, 13), -1)),
        np.degrees(np.arctan2(np.linspace(-30, 31, 12), -1)),
        np.repeat([0.0, 90.0], 6),
        np.tile([0.0, 180.0], 6),
    ],
    ids=["transit", "quick transit", "roll", "flip"],
)
def test_a_real_turn_of_the_sky_is_no_disagreement(angles):
    assert not agreement.misses(np.arange(len(angles), dtype=float), angles, 2.0, 360).any()


def test_residuals_bring_their_alignment_and_stay_lazy():
    observer = Observer(noise=0.05)
    for number, passed in enumerate([1, 1, 0.6, 1]):
        observer.take("star", (number - 1.3, 0.4), 10 * number, sky=0, cloud=passed)
    cubes = observer.dataset().chunk(exposure=1).assign_coords(observer.dataset().coords)
    table, observer.taken, observer.star = align(cubes), [], 0 * observer.star
    for number, passed in enumerate([1, 1, 0.6, 1]):
        observer.take("star", (number - 1.3, 0.4), 10 * number, sky=0, cloud=passed)
    cube, lines = computed(lambda: sd.combine(observer.dataset().assign(table), edge=False))
    planet = sd.spectrum(cube, int(cube.star_index) - 6, int(cube.star_index) + 3, 4.5).flux
    np.testing.assert_allclose(planet, observer.planet * observer.response(1.2), rtol=0.03)
    assert len(lines) == 1 and "cloud" in lines[0]
    assert ndimage.maximum_position(cube.flux.fillna(0).sum("wavelength").values) == (
        cube.star_index + 3,
        cube.star_index - 6,
    )
