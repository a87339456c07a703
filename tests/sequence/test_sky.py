import dask
import numpy as np
import pytest
from scipy import special

import scales_dask as sd
from scales_dask.core import flags
from scales_dask.core.errors import ScalesWarning
from tests.sequence.observer import Observer, standard_table


def test_a_rising_sky_is_interpolated_and_an_extended_target_keeps_its_light():
    observer = Observer(noise=1e-3)
    for minute, name in enumerate(["sky", "disc", "disc", "disc", "sky", "sky", "disc", "sky"]):
        observer.take(name, sky=100 + 5 * minute, light=0.01 * (name == "disc"), seconds=8 if name == "disc" else 2)
    clean = sd.subtract_sky(observer.dataset("disc"), observer.dataset("sky"))
    truth = 0.01 * observer.response(1.2)[:, None, None]
    np.testing.assert_allclose(clean.flux, np.broadcast_to(truth, clean.flux.shape), atol=0.02)
    np.testing.assert_allclose(
        clean.sky_weight[0], [7 / 9, 1 / 9, 1 / 9], atol=1e-4
    )  # two skies in a row are one visit
    np.testing.assert_allclose(clean.variance[0], 1e-6 * (1 + 4 * 51 / 81), rtol=1e-3)
    np.testing.assert_allclose(clean.variance - clean.sky_variance, 1e-6, rtol=1e-3)


def test_skies_of_one_visit_count_by_their_exposure_time():
    observer = Observer()
    for name, seconds in (("sky", 2), ("sky", 6), ("star", 8)):
        observer.take(name, seconds=seconds)
    clean = sd.subtract_sky(observer.dataset("star").isel(exposure=0), observer.dataset("sky"))
    assert "exposure" not in clean.dims
    np.testing.assert_allclose(clean.sky_weight, [0.25, 0.75])
    np.testing.assert_allclose(clean.variance, 2, rtol=1e-5)
    assert float(clean.flux[:, :6].std()) == pytest.approx(np.sqrt(2), rel=0.07)


@pytest.mark.parametrize("nods", ["ABBAABBA", "AAAABBBB"])
def test_the_other_nod_is_found_from_the_frames(nods):
    observer = Observer()
    for nod in nods:
        observer.take("standard", (-3 if nod == "A" else 3, 0.2), sky=300)
    clean = sd.subtract_sky(observer.dataset().chunk(exposure=1), "nod").compute()
    for nod, index, weight in zip(nods, clean.sky_index.values, clean.sky_weight.values, strict=True):
        assert {nods[k] for k in index[weight > 0]} == {"AB".replace(nod, "")}
    assert float(clean.flux[:, :, :6].std()) < 1.5
    cube = sd.combine(clean).compute()
    peak = observer.standard * observer.response(1.2) * observer.spot(16, 15)[0, 15, 16]
    np.testing.assert_allclose(cube.flux[:, cube.star_index, cube.star_index], peak, rtol=0.02)


def test_a_star_that_was_not_nodded_is_not_subtracted_from_itself():
    observer = Observer()
    for dither in (0, 0.5, 1):
        observer.take("star", (dither, 0))
    with pytest.warns(ScalesWarning, match="has the star clearly elsewhere"):
        assert sd.subtract_sky(observer.dataset(), "nod").flux.isnull().all()


def test_the_edge_gives_the_level_and_an_aperture_has_its_error():
    observer = Observer(grid=(21, 21))
    observer.pattern = 1
    for number in range(60):
        observer.take("standard", sky=100 + number)
    clean = sd.subtract_sky(observer.dataset())
    stated = sd.spectrum(clean.isel(exposure=0), 10, 10, 6)
    sums = clean.flux.where(np.hypot(clean.lens_x - 10, clean.lens_y - 10) <= 6).sum(["lens_x", "lens_y"])
    pull = (sums - observer.standard * observer.response(1.2)) / np.sqrt(stated.variance)
    assert abs(pull.mean()) < 0.15 and 0.88 < pull.std() < 1.12


def test_a_bad_sky_is_left_out_or_if_that_is_not_known_yet_flags_its_exposures():
    observer = Observer()
    for name, verdict in (("sky", "good"), ("star", "good"), ("sky", "bad")):
        observer.take(name, sky=100 if verdict == "good" else 900, verdict=verdict)
    star, sky = observer.dataset("star"), observer.dataset("sky")
    with pytest.warns(ScalesWarning, match="e0002: has the verdict bad"):
        assert abs(sd.subtract_sky(star, sky).flux.median()) < 0.5
    assert (sd.subtract_sky(star, sky.chunk(exposure=1)).dq & flags.DO_NOT_USE).all()
    for at in (0, 1):  # one lazy sky, with no dimension of exposures
        assert (sd.subtract_sky(star, sky.chunk(exposure=1).isel(exposure=at)).dq & flags.DO_NOT_USE).any() == at


def test_no_step_computes_and_chunks_change_nothing():
    def steps(cubes):
        star, sky, standard = (cubes.sel(exposure=cubes.target == name) for name in ("star", "sky", "standard"))
        response = sd.measure_response(sd.subtract_sky(standard, "edge"), standard_table())
        return sd.combine(sd.subtract_sky(star, sky), response)

    cubes = Observer().sequence(3).dataset()
    chunked = cubes.assign({n: cubes[n].variable.chunk({"exposure": 1, "lens_y": 13}) for n in ("flux", "variance")})
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("it computed")):
        lazy = steps(chunked)
    for name in ("flux", "variance", "dq"):
        np.testing.assert_allclose(lazy[name], steps(cubes)[name], rtol=1e-5)


@pytest.mark.parametrize(
    ("sky", "message"),
    [
        (lambda o: o.dataset("sky").isel(exposure=[]), "the sky: holds no exposure"),
        (lambda o: o.dataset("sky").assign_coords(mode="LowRes-K"), "is in LowRes-K, and e0004 in LowRes-L"),
        (lambda o: o.dataset("sky").isel(wavelength=slice(3)), "other lenslets, bins or pixels"),
        (lambda o: o.dataset(), "is both a sky and an exposure"),
        (lambda o: "nods", "did you mean 'nod'"),
    ],
)
def test_a_sky_that_does_not_suit_is_refused(sky, message):
    observer = Observer().sequence(2)
    with pytest.raises(sd.InputError, match=message):
        sd.subtract_sky(observer.dataset("star"), sky(observer))


def airy(observer, x, y, fwhm=3.0):
    rows, columns = np.indices(observer.grid)
    phase = np.maximum(3.2327 * np.hypot(columns - x, rows - y) / fwhm, 1e-6)
    return (2 * special.j1(phase) / phase) ** 2 * (3.2327 / fwhm) ** 2 / (4 * np.pi)


@pytest.mark.parametrize("shape", ["airy", "halo"])
@pytest.mark.parametrize(
    "nods",
    [[(-2, 0), (-1, 0), (0, 0), (1, 0), (2, 0)], [(0, 0), (1, 0), (0, 1), (-1, 0), (0, -1)]],
    ids=["line", "cross"],
)
def test_close_nods_leave_no_starlight_in_the_sky(nods, shape):
    nodded, blank = (Observer(grid=(45, 45), halo=0.2, noise=0.2) for _ in range(2))
    for x, y in 22.2 + 3.3 * np.array(nods):
        light = 3 * (airy(nodded, x, y) if shape == "airy" else nodded.spot(x, y))
        nodded.take("star*", light=light, sky=300)
        blank.take("star*", light=light, sky=0)
    found, true = (sd.combine(each).compute() for each in (sd.subtract_sky(nodded.dataset(), "nod"), blank.dataset()))
    for radius in (3, 6):
        sums = [sd.spectrum(each, int(each.star_index), int(each.star_index), radius).flux for each in (found, true)]
        np.testing.assert_allclose(*sums, rtol=0.03)


@pytest.mark.parametrize(
    ("odd", "words"),
    [({"sky": 160}, "has a level of"), ({"sky": 0}, "has a level of"), ({"target": "standard"}, "has a source")],
)
@pytest.mark.parametrize("at", [0, 4])
def test_a_sky_that_disagrees_with_those_around_it_is_left_out(odd, words, at):
    observer = Observer(noise=0.1)
    for minute in range(9):
        usual = {
            "target": "disc" if minute % 2 else "sky",
            "sky": 100 + 0.5 * minute * bool(at),
            "light": 0.01 * (minute % 2),
        }
        observer.take(**usual | (odd if minute == at else {}))
    with pytest.warns(ScalesWarning, match=f"e000{at}: {words}.* is left out of the sky") as caught:
        clean = sd.subtract_sky(observer.dataset("disc"), observer.dataset("sky", "standard"))
    assert len(caught) == 1 and abs(clean.flux - 0.01 * observer.response(1.2)[:, None, None]).max() < 0.8


def test_skies_are_those_of_the_exposures_own_night():
    observer = Observer(noise=0.1)
    for name, day in (("sky", 0), ("blank", 0.1), ("blank", 1), ("sky", 1.1), ("blank", 5)):
        observer.take(name, sky=100 if day < 1 else 130, time=observer.start + day)
    with pytest.warns(ScalesWarning, match="e0004: has no sky of its own night, and takes one 3.9 days away"):
        clean = sd.subtract_sky(observer.dataset("blank"), observer.dataset("sky"))
    assert abs(clean.flux).max() < 0.8


@pytest.mark.parametrize("sky", ["sky", "edge"])
def test_the_imagers_sky_may_tilt(sky):
    """Each exposure's tilts by up to 0.4% of a sky that is brighter than the stars."""
    observer = Observer(mode="Imager", edges=np.array([3.43, 4.13]), grid=(280, 270), noise=0.3)
    across = np.linspace(-0.5, 0.5, 270) + 0.3 * np.linspace(-0.5, 0.5, 280)[:, None]
    for number, name in enumerate(["sky", "standard", "standard", "sky", "star", "star", "star", "sky"]):
        observer.pattern = 1 + 0.004 * across * (name != "sky") * (1 - 0.1 * number)
        observer.take(
            name, (60 + number, 30), fwhm=6, sky=3000, light=(name == "star") * observer.spot(70 + number, 60, 6)
        )
    skies = observer.dataset("sky") if sky == "sky" else sky
    response = sd.measure_response(sd.subtract_sky(observer.dataset("standard"), skies), standard_table())
    image = sd.combine(sd.subtract_sky(observer.dataset("star"), skies), response).compute()
    middle = int(image.star_index)
    for (x, y), true in (((0, 0), observer.star + observer.planet), ((-124.5, -109.5), 1)):
        found = sd.spectrum(image, middle + x, middle + y, 16)
        error = float(found.variance) ** 0.5
        assert abs(float(found.flux) - true) < 3 * error + 0.002 * true and error < 0.01 * true
