import numpy as np
import pytest
from dask.callbacks import Callback
from scipy import ndimage

import scales_dask as sd
from benchmarks.sequence import linked
from scales_dask.core import flags
from scales_dask.core.errors import ScalesWarning
from tests.sequence.observer import PLANET, Observer, standard_table


def combined(observer, **options):
    sky = observer.dataset("sky")
    response = sd.measure_response(sd.subtract_sky(observer.dataset("standard"), sky), standard_table())
    return sd.combine(sd.subtract_sky(observer.dataset("star"), sky), response, **options).compute(scheduler="sync")


def near(image, x, y, radius=4):
    rows, columns = np.indices(image.shape[-2:])
    return np.where(np.hypot(columns - x, rows - y) <= radius, image, 0)


@pytest.mark.parametrize(
    "setup",
    [
        {},
        {"mode": "MedRes-L", "edges": np.linspace(3.5, 4.0, 61), "grid": (17, 18)},
        {"mode": "Imager", "edges": np.array([3.43, 4.13]), "grid": (150, 140)},
    ],
    ids=["low", "medium", "imager"],
)
def test_the_star_and_the_planet_come_out_in_jansky_at_their_places(setup):
    observer = Observer(noise=0.02, water=1.5, **setup)
    observer.planet *= observer.mode != "MedRes-L"  # it would leave that field
    cube = combined(observer.sequence(20, throw=1))
    flux, middle = cube.flux.values.reshape(-1, *cube.flux.shape[-2:]), int(cube.star_index)
    assert cube.flux.units == "Jy" and cube["count"].max() == 20
    np.testing.assert_allclose(near(flux, middle, middle, 4.2).sum(axis=(1, 2)), observer.star, rtol=0.012)
    np.testing.assert_allclose(flux[:, middle, middle], observer.star * 0.0981, rtol=0.02)  # it is not blurred
    if observer.planet.any():
        star = observer.star[:, None, None] * Observer(grid=flux.shape[1:]).spot(middle, middle)
        planet = near(flux - star, middle + PLANET[0], middle + PLANET[1], 3.8)
        np.testing.assert_allclose(planet.sum(axis=(1, 2)), observer.planet, rtol=0.03, atol=0.002)
        np.testing.assert_allclose(np.subtract(ndimage.center_of_mass(planet.sum(0))[::-1], middle), PLANET, atol=0.04)


@pytest.mark.parametrize(
    ("flat_error", "plan"),
    [(0.01, {"every": 99, "throw": 0.3, "turn": 2.0}), (0, {"every": 2, "throw": 2.5, "turn": 15.0})],
    ids=["one shared sky and a poor flat", "dithered, with many skies"],
)
def test_the_scatter_of_a_spectrum_is_what_its_covariance_says(flat_error, plan):
    """Over 50 sequences, at the planet, where the response's error matters too, and on blank sky."""
    spectra, stated, pulls = [], [], []
    for seed in range(50):
        observer = Observer(seed, np.linspace(3.5, 4.0, 13), (25, 25), flat_error=flat_error)
        observer.planet *= 6
        observer.star *= 3
        cube = combined(observer.sequence(5, **plan), edge=True)
        middle = int(cube.star_index)
        found = [sd.spectrum(cube, middle + sign * PLANET[0], middle + sign * PLANET[1], 2.5) for sign in (1, -1)]
        spectra.append([each.flux.values for each in found])
        stated.append([each.covariance.values for each in found])
        pulls.append((cube.flux / np.sqrt(cube.variance)).values[:, middle - 7 : middle - 5, middle + 3 : middle + 6])
    ratios = []
    for spectrum, covariance in zip(np.swapaxes(spectra, 0, 1), np.mean(stated, axis=0), strict=True):
        miss = (spectrum - spectrum.mean(axis=0)) * np.sqrt(50 / 49)
        whitened = np.linalg.solve(np.linalg.cholesky(covariance), miss.T)
        summed = miss.sum(axis=1).std() / np.sqrt(covariance.sum())
        ratios.append([miss.std() / np.sqrt(covariance.diagonal().mean()), whitened.std(), summed])
    assert np.std(pulls) == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(np.array(ratios)[:, :2], 1, atol=0.1)
    np.testing.assert_allclose(np.array(ratios)[:, 2], 1, atol=0.3)  # 3σ, for only 50 sums


@pytest.mark.parametrize("masked", [False, True], ids=["star", "behind a coronagraph"])
def test_the_star_is_followed_through_dithers_and_along_wavelength(masked):
    observer, places = Observer(edges=np.linspace(3.4, 4.0, 17)), []
    for dither in ((-3.2, 0.4), (2.7, -1.5), (0.1, 0.3)):
        x, y = observer.middle[:, None] + np.c_[list(dither)] + np.outer((1.5, -0.8), observer.microns - 3.7)
        light = 8 * (observer.spot(x, y, 6) - masked * 0.25 * observer.spot(x, y, 3))
        observer.take("other", light=light, sky=0)
        places.append((x, y))
    cube = sd.combine(observer.dataset()).compute()
    np.testing.assert_allclose(np.stack([cube.star_x, cube.star_y], axis=1), places, atol=0.05)


def test_open_loops_and_bad_verdicts_are_left_out_and_named_unless_they_are_kept():
    observer = Observer()
    for number in range(12):  # the loop is open in half of them
        observer.take("star", sky=0, fwhm=8 if number % 2 else 3, verdict="bad" if number == 4 else "good")
    lazy = observer.dataset().chunk(exposure=1).assign_coords(target="star")
    with pytest.warns(ScalesWarning, match="is left out") as caught:
        cube = sd.combine(observer.dataset().assign_coords(verdict=lazy.verdict.variable)).compute(scheduler="sync")
    assert [str(each.message)[:5] for each in caught] == [f"e{n:04d}" for n in (1, 3, 4, 5, 7, 9, 11)]
    assert "loop is open" in cube.left_out[1].item() and "verdict bad" in cube.left_out[4].item()
    assert cube["count"].max() == 5
    assert (sd.combine(observer.dataset(), keep="*").weight > 0).all()


def test_an_outlier_and_a_dead_lenslet_leave_no_mark_and_seeing_is_no_outlier():
    observer = Observer()
    for number, fwhm in enumerate([3, 3.1, 2.9, 3, 3.6, 3]):
        observer.take("star", (number - 2.3, 0.4 * number), 5 * number, sky=0, fwhm=fwhm)
    cubes = observer.dataset()
    clean = sd.combine(cubes).compute()
    assert not (clean.dq & flags.JUMP).any()
    cubes.flux[2, 3, 8, 20] += 5000
    cubes.flux[:, :, 22, 20], cubes.dq[:, :, 22, 20] = 1e6, flags.DO_NOT_USE
    cube = sd.combine(cubes).compute()
    inner = clean["count"] == 6
    assert (abs(cube.flux - clean.flux) / np.sqrt(cube.variance)).where(inner).max() < 3
    assert (cube.dq[3] & flags.JUMP).any() and not (cube.dq.where(inner, 0) & flags.DO_NOT_USE).any()
    assert (cube.flux.isnull() == (cube.dq & flags.DO_NOT_USE > 0)).all()


@pytest.mark.parametrize("nebula", [0, 0.002], ids=["point source", "faint even nebula"])
def test_the_edge_is_taken_for_sky_only_if_it_is_blank(nebula):
    observer = Observer(noise=0.3)
    observer.pattern = 1
    for level in (1.5, -1, 2, 0.5, -0.5, 1.1):  # what the skies missed
        observer.take("star", sky=level, light=nebula)
    cube = sd.combine(observer.dataset()).compute()
    expected = (nebula * observer.response(1.2) + 0.6) * (nebula > 0)
    np.testing.assert_allclose(cube.flux.median(["lens_x", "lens_y"]), expected, atol=0.05)


def test_a_field_with_no_star_turns_about_its_centre_and_says_so():
    observer = Observer()
    observer.take("blank", sky=0)
    with pytest.warns(ScalesWarning, match="shows no star"):
        assert (sd.combine(observer.dataset()).star_x.compute(scheduler="sync") == 16).all()


def test_a_spectrum_of_some_bins_is_part_of_the_whole():
    cube = combined(Observer().sequence(3))
    whole, part = (sd.spectrum(each, 20, 24, 2) for each in (cube, cube.isel(wavelength=slice(1, 4))))
    assert whole.flux.units == "Jy" and whole.covariance.units == "Jy2"
    np.testing.assert_allclose(part.covariance, whole.covariance[1:4, 1:4], rtol=1e-3)


def test_the_cubes_in_memory_do_not_grow_with_their_number(tmp_path):
    observer = Observer(edges=np.array([3.5, 3.6, 3.7]), grid=(17, 17)).sequence(4, every=4)
    cubes = sd.open_products(linked(observer, observer.write(tmp_path / "seed"), tmp_path / "out", 200))
    star, sky = (cubes.sel(exposure=cubes.target == name) for name in ("star", "sky"))
    held = []

    def count(key, result, graph, state, worker):
        held.append(
            len({k[:2] for k in state["cache"] if k[0].startswith(("flux", "variance", "frame", "layer", "sky-"))})
        )

    with Callback(posttask=count):
        cube = sd.combine(sd.subtract_sky(star, sky)).compute(scheduler="threads", num_workers=2)
    assert cube["count"].max() == 200 and 16 <= max(held) < 90


def test_the_command_finishes_one_batch_before_it_reads_for_many_others(command, tmp_path):
    observer = Observer(edges=np.array([3.5, 3.6, 3.7]), grid=(31, 33)).sequence(4, every=4)
    out, waiting = linked(observer, observer.write(tmp_path / "seed"), tmp_path / "out", 200), []
    standard_table().write(table := tmp_path / "standard.ecsv")
    roles = "--sky", "sky", "--standard", "standard", "--spectrum", table

    def count(key, result, graph, state, worker):
        waiting.append(sum(each[0].startswith("layer") for each in state["cache"]))

    with Callback(posttask=count):
        assert command("combine", out, "-o", tmp_path / "cube.fits", *roles, "--workers", 2).status == 0
    assert 15 <= max(waiting) < 60
