"""`subtract_star` and `find_companions`, on sequences whose planets are known."""

import weakref

import astropy.units as u
import dask
import numpy as np
import pytest
import xarray as xr
from astropy.table import Table
from distributed import Client
from scipy import ndimage

import scales_dask as sd
from scales_dask.companions import stacking, subtract
from scales_dask.companions.mask import mask_throughput
from scales_dask.core import flags
from scales_dask.io.fits.companions import write_companions
from scales_dask.simulate.coronagraph import Coronagraph, Planet
from tests.companions.speckled import BAND, SCALE, Speckled, place_of
from tests.sequence.observer import standard_table

pytestmark = pytest.mark.filterwarnings("error::scales_dask.core.errors.ScalesWarning", "error::RuntimeWarning")
PLANET = Planet(0.2, 300.0, 5e-4, depth=0.5)


@pytest.fixture(scope="module")
def observer():
    return Speckled().search([PLANET])


@pytest.fixture(scope="module")
def response(observer):
    return sd.measure_response(observer.dataset("calibrator"), standard_table()).compute()


@pytest.fixture(scope="module")
def found(observer, response):
    return sd.find_companions(observer.dataset("target"), observer.dataset("unmasked"), response, psf_scale=10)


def check(found, observer, planet=PLANET, tolerance=0.06):
    """There is one companion, and it is this one."""
    assert found.sizes["companion"] == 1
    one = found.isel(companion=0)
    assert float(one.companion_separation) == pytest.approx(planet.separation, abs=0.25 * SCALE)
    assert float(one.companion_angle) == pytest.approx(planet.angle, abs=1.5)
    truth = planet.contrasts(observer.microns, BAND)
    assert float(one.companion_contrast.mean()) == pytest.approx(truth.mean(), rel=tolerance)


def lazy(exposures):
    return exposures.assign(
        {name: exposures.variables[name].chunk({"exposure": 1}) for name in ("flux", "variance", "dq")}
    )


def at_place(image, place):
    middle = image.shape[-1] // 2
    return ndimage.map_coordinates(np.nan_to_num(image), [[middle + place.imag], [middle + place.real]])[0]


def test_a_planet_under_the_speckles_is_found_with_its_spectrum(found, observer):
    check(found, observer)
    truth = PLANET.contrasts(observer.microns, BAND) * observer.brighter * observer.standard
    miss, covariance = found.companion_flux[0].values - truth, found.companion_covariance[0].values
    assert miss @ np.linalg.solve(covariance, miss) < 15 and np.sqrt(covariance.diagonal()).max() < 0.15 * truth.max()
    assert found.companion_flux.units == found.flux_limit.units == "Jy"
    assert at_place(found.sigma.values, place_of(PLANET)) == pytest.approx(found.companion_sigma.item(), rel=0.05)
    assert 1e-5 < found.contrast_limit.interp(separation=0.2) < 2e-4


def check_reopens(found, path):
    write_companions(path, found)
    back = xr.open_dataset(path, engine="scales")
    for name in ("sigma", "flux_limit", "contrast_limit", *(name for name in found if name.startswith("companion_"))):
        assert (back[name].dims, back[name].units) == (found[name].dims, found[name].units)
        np.testing.assert_allclose(back[name], found[name], rtol=1e-6)
    np.testing.assert_allclose(back.separation, found.separation)


@pytest.mark.parametrize("companions", [[0], []])
def test_the_file_reopens_with_all_that_was_found(found, companions, tmp_path):
    check_reopens(found.isel(companion=companions), tmp_path / "found.fits")


def test_the_residuals_are_lazy_and_combine_shows_the_planet(found, observer, response):
    def refuse(*_, **__):
        raise AssertionError("something was computed")

    target = observer.dataset("target")
    with dask.config.set(scheduler=refuse):
        residuals = sd.subtract_star(lazy(target))
    assert residuals.flux.dims == target.flux.dims and residuals.flux.chunks[0] == (1,) * 10
    image = sd.combine(residuals, response, edge=False).flux.mean("wavelength").values
    np.testing.assert_allclose(image, found.flux.mean("wavelength"), atol=1e-3 * np.nanmax(image))
    plain = sd.combine(target, response).flux.mean("wavelength").values
    ring = np.abs(np.hypot(*np.indices(image.shape) - len(image) // 2) - 10) < 2
    assert at_place(image, place_of(PLANET)) > 0.9 * np.nanmax(image[ring])
    assert 1.48 * np.median(np.abs(image[ring])) < 0.3 * plain[ring].std()


def test_chunks_and_schedulers_change_nothing(found, observer, response):
    target, psf = observer.dataset("target").chunk(exposure=3, wavelength=3, lens_x=20), observer.dataset("unmasked")
    with Client(processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None, threads_per_worker=2):
        again = sd.find_companions(target, psf.chunk(), response, psf_scale=10)
    for name in ("flux", "sigma", "flux_limit", "companion_flux", "companion_angle"):
        np.testing.assert_allclose(again[name], found[name], rtol=1e-3, atol=1e-4 * np.nanmax(found[name]))


def test_the_speckles_patterns_are_found_once(observer, monkeypatch):
    calls, modes = [], subtract._modes
    monkeypatch.setattr(subtract, "_modes", lambda *arguments: calls.append(1) or modes(*arguments))
    sd.combine(sd.subtract_star(lazy(observer.dataset("target")))).compute()
    assert len(calls) == 1


def test_a_long_sequence_is_averaged_in_runs_and_never_held_whole(monkeypatch):
    monkeypatch.setattr(stacking, "MOST_FRAMES", 12)
    observer, alive, most = Speckled().search([PLANET], count=60), [], []

    def read(block):
        alive.append(weakref.ref(copy := block.copy()))
        most.append(sum(each() is not None for each in alive))
        return copy

    target = lazy(observer.dataset("target"))
    target["flux"] = target.flux.copy(data=target.flux.data.map_blocks(read, name="read", meta=target.flux.data._meta))
    with dask.config.set(scheduler="synchronous"):
        sd.combine(sd.subtract_star(target)).compute()
    assert len(most) == 120 and max(most) < 30
    check(sd.find_companions(observer.dataset("target"), observer.dataset("unmasked"), psf_scale=10), observer)


def test_a_reference_star_keeps_a_disc_and_needs_no_turning():
    observer = Speckled(scene=Coronagraph(sharpness=1.3, drifting=0.004))
    y, x = np.indices(observer.grid) - np.reshape(observer.middle[::-1] + np.array([-0.4, 0.3]), (2, 1, 1))
    disc = 2e-5 * np.exp(-0.5 * (np.hypot(x, 1.6 * y) - 12) ** 2 / 1.5**2)
    observer.look("unmasked", masked=False, brighter=1.0)
    for _ in range(3):
        observer.look("other", brighter=14.0)
        observer.look("disc", light=disc)
        observer.look("target", [PLANET])
    reference = observer.dataset("other")
    left = sd.subtract_star(observer.dataset("disc"), reference).flux.mean("exposure")
    truth = disc * (observer.brighter * observer.standard * observer.response(1.2))[:, None, None]
    contrast = [np.nanmean(a[:, disc > 1e-5]) - np.nanmean(a[:, disc < 1e-6]) for a in (left.values, truth)]
    assert contrast[0] / contrast[1] == pytest.approx(1, abs=0.15)
    found = sd.find_companions(
        observer.dataset("target"), observer.dataset("unmasked"), reference=reference, psf_scale=10
    )
    check(found, observer, tolerance=0.1)


@pytest.mark.parametrize(
    ("setup", "planet"),
    [
        ({"mode": "Imager", "edges": np.array([3.5, 4.1]), "grid": (90, 96), "noise": 0.02}, Planet(0.6, 40, 2e-3)),
        ({"mode": "MedRes-L", "edges": np.linspace(3.5, 4.0, 120), "grid": (17, 18)}, Planet(0.125, 40, 8e-4)),
    ],
    ids=["imager", "medium resolution"],
)
def test_other_modes(setup, planet, tmp_path):
    sharpness = 0.55 if setup["mode"] == "Imager" else 1.3  # the imager has more pixels to a FWHM than a search needs
    observer = Speckled(scene=Coronagraph(sharpness=sharpness), **setup).search([planet], count=8)
    found = sd.find_companions(observer.dataset("target"), observer.dataset("unmasked"), psf_scale=10)
    check(found, observer, planet)
    assert at_place(found.sigma.values, place_of(planet)) > 5
    check_reopens(found, tmp_path / "found.fits")


def test_cosmic_rays_dead_lenslets_and_a_saturated_core_make_no_source(observer):
    target = observer.dataset("target")
    target.flux[3, 1, 8, 25] += 300
    target.flux[:, :, 26, 10], target.dq[:, :, 26, 10] = 1e4, flags.DO_NOT_USE
    target.dq[:, :2, 14:19, 15:20] = flags.DO_NOT_USE | flags.SATURATED
    check(sd.find_companions(target, observer.dataset("unmasked"), psf_scale=10), observer)


def test_a_bright_companion_of_a_dithered_star_with_no_mask_and_an_exposure_that_is_lost():
    observer, planet = Speckled(), Planet(0.22, 77, 0.01)
    observer.look("unmasked", masked=False, brighter=1.0)
    for angle in np.linspace(0, 90, 8):
        observer.look("target", [planet], angle, masked=False, offset=observer.random.uniform(-3, 3, 2))
    target = observer.dataset("target")
    target.dq[5] = flags.DO_NOT_USE
    with pytest.warns(UserWarning, match="e0006: .* is left out"):
        found = sd.find_companions(target, observer.dataset("unmasked"), psf_scale=10)
    check(found, observer, planet, tolerance=0.03)


def test_a_known_place_is_measured_and_the_masks_throughput_divides(found, observer, response):
    mask = Table({"radius": [0, 400] * u.mas, "passed": [0.0, 1.0]})
    target, standard = observer.dataset("target"), observer.dataset("calibrator")
    asked = sd.find_companions(target, standard, response, at=[(0.26, 100), (0.21, 302)], mask=mask)
    planet, nothing = (asked.isel(companion=number) for number in range(2))
    np.testing.assert_allclose(planet.companion_flux, 2 * found.companion_flux[0], rtol=0.04)
    assert [nothing.companion_separation, nothing.companion_angle] == pytest.approx([0.26, 100])
    assert np.isnan(nothing.companion_angle_error) and abs(nothing.companion_sigma) < 3
    assert abs(nothing.companion_flux.sum()) < 3 * np.sqrt(nothing.companion_covariance.sum())
    assert "companion_contrast" not in asked and asked.MASKCORR and not found.MASKCORR


def saturated(exposures):
    return exposures.assign(dq=xr.where(exposures.flux > 0.3 * exposures.flux.max(), 3, exposures.dq).astype("uint16"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t, p: {"cubes": t.isel(exposure=[0, 4, 9])}, "3 usable exposures.*--reference"),
        (lambda t, p: {"cubes": t.assign_coords(north_angle=t.north_angle / 30)}, "turns by only 3.0°.*--reference"),
        (lambda t, p: {"psf": None}, "source's image: is lacking"),
        (lambda t, p: {"psf": saturated(p)}, "is saturated.*--psf"),
        (lambda t, p: {"psf": t}, "behind the mask.*--psf"),
        (lambda t, p: {"psf": p.assign(flux=p.flux * 0)}, "shows no star"),
        (lambda t, p: {"psf": p.isel(wavelength=[0, 1])}, "other bins"),
        (lambda t, p: {"at": [(2.0, 10)]}, "outside the field.*reaches from 0.08"),
        (lambda t, p: {"at": [(0.02, 10)]}, "too near the star"),
        (lambda t, p: {"at": (0.2, 10)}, "--at: is 0.2"),
        (lambda t, p: {"psf_scale": 0}, "--psf-scale: is 0"),
        (lambda t, p: {"reference": t}, "both the target and the reference"),
    ],
)
def test_bad_input(observer, change, message):
    target, psf = observer.dataset("target"), observer.dataset("unmasked")
    with pytest.raises(sd.InputError, match=message):
        sd.find_companions(**{"cubes": target, "psf": psf} | change(target, psf))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("separation (arcsec), throughput\n0.1, 0.2\n0.3, 1\n", None),
        ("\ufeffThroughput;Radius [mas]\r\n1,0;300\r\n0,2;100\r\n", None),
        ("separation (arcsec), throughput, remarks\n0.1, 0.2, guessed\n0.3, 1, measured\n", None),
        ("radius, throughput\n0.1, 0.2\n0.3, 1\n", "no one separation"),
        ("separation (arcsec), throughput (%)\n0.1, 20\n0.3, 100\n", "from 20 to 100"),
        ("separation (arcsec), throughput\n0.1, 0.2\n0.1, 1\n", "repeated"),
    ],
)
def test_the_masks_table(tmp_path, text, message):
    (path := tmp_path / "mask.csv").write_text(text, "utf-8")
    if message:
        with pytest.raises(sd.InputError, match=message):
            mask_throughput(path)
    else:
        np.testing.assert_allclose(mask_throughput(path)(np.array([0.05, 0.2, 2])), [np.nan, 0.6, 1])
