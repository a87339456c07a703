"""What other programs make of a combined cube."""

import warnings

import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from astropy.wcs import WCS

import scales_dask as sd
from scales_dask.core import flags
from scales_dask.core.errors import ScalesWarning
from scales_dask.io.fits.combined import write_combined
from scales_dask.sequence.stripes import image_stripes
from tests.export.test_planet import REASON
from tests.sequence.observer import Observer, standard_table
from tests.sequence.test_combine import combined

IMAGER = {"mode": "Imager", "edges": np.array([3.43, 4.13])}


@pytest.mark.parametrize(("even", "calibrated"), [(True, True), (True, False), (False, True)])
@pytest.mark.filterwarnings("ignore")
def test_specutils_and_spectral_cube_open_it(even, calibrated, tmp_path):
    specutils, spectral_cube = (pytest.importorskip(name, reason=REASON) for name in ("specutils", "spectral_cube"))
    observer = Observer(edges=3.4 + 0.6 * np.linspace(0, 1, 13) ** (1 if even else 1.2), noise=0.1).sequence(3)
    cube = combined(observer) if calibrated else sd.combine(observer.dataset("star")).compute()
    write_combined(path := tmp_path / "cube.fits", cube)
    with warnings.catch_warnings(action="ignore"):  # the libraries' own
        spectrum = specutils.Spectrum.read(path)
        spectral = spectral_cube.SpectralCube.read(path, hdu=0 if even and calibrated else "FLUX")
    middle, microns = int(cube.star_index), spectral.spectral_axis.to_value("um")
    np.testing.assert_allclose(spectrum.spectral_axis.to_value("um"), microns)
    expected = np.interp(microns, cube.wavelength, cube.flux[:, middle, middle])
    for values in (spectrum.flux, spectral.unmasked_data[:]):
        np.testing.assert_allclose(
            values[:, middle, middle].to_value("Jy" if calibrated else "adu/s"), expected, rtol=0.015
        )
    assert (spectrum.mask == np.isnan(spectrum.flux)).all()
    if even:
        np.testing.assert_allclose(spectrum.uncertainty.array, np.sqrt(cube.variance))


def test_every_extension_has_the_primarys_sky_frame(tmp_path):
    cubes = Observer().sequence(2).dataset("star").assign_attrs(RADESYS="FK5", EQUINOX=2000.0)
    write_combined(tmp_path / "cube.fits", sd.combine(cubes))
    with fits.open(tmp_path / "cube.fits") as hdus:
        assert (hdus[0].header["SPECSYS"], hdus[0].header["CTYPE3"]) == ("TOPOCENT", "WAVE")
        places = {hdu.name: WCS(hdu.header).celestial.pixel_to_world(3, 4) for hdu in hdus if "CRVAL1" in hdu.header}
    assert {"UNCERT", "DQ", "NEXP", "SKYVAR", "FLATVAR", "STD"} < set(places)
    assert all(each.frame.name == "fk5" and each.separation(places["PRIMARY"]).mas < 0.01 for each in places.values())


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf", "netcdf4"])
@pytest.mark.parametrize("setup", [{}, IMAGER], ids=["cube", "image"])
def test_it_goes_through_netcdf_and_back(setup, engine, tmp_path):
    pytest.importorskip({"netcdf4": "netCDF4"}.get(engine, engine))
    observer = Observer(**setup).sequence(2)
    sky = observer.dataset("sky")
    response = sd.measure_response(sd.subtract_sky(observer.dataset("standard"), sky), standard_table())
    lazy = sd.combine(sd.subtract_sky(observer.dataset("star"), sky), response)
    write_combined(tmp_path / "cube.fits", cube := lazy.compute())
    expected = sd.spectrum(cube, 20, 24, 2)
    for name, each in (
        ("lazy", lazy),
        ("computed", cube),
        ("stored", xr.open_dataset(tmp_path / "cube.fits", engine="scales")),
    ):
        each.to_netcdf(tmp_path / f"{name}.nc", engine=engine)
        back = xr.load_dataset(tmp_path / f"{name}.nc", engine=engine)
        assert back.edge_removed == cube.edge_removed and back.member.values.tolist() == cube.member.values.tolist()
        np.testing.assert_allclose(sd.spectrum(back, 20, 24, 2).covariance, expected.covariance, rtol=1e-4)


def test_the_imagers_photometry_scatters_as_its_error_says():
    found = []
    for seed in range(12):
        image = combined(Observer(seed, grid=(60, 60), **IMAGER).sequence(3, throw=2), edge=True)
        places = [int(image.star_index) + 16 * np.exp(2j * np.pi * k / 9) for k in range(9)]
        found += [sd.spectrum(image, at.real, int(image.star_index) + at.imag, 3) for at in places]
    assert found[0].flux.dims == () and found[0].flux.units == "Jy"
    assert np.std([each.flux / np.sqrt(each.variance) for each in found]) == pytest.approx(1, abs=0.2)


def staring(holes=None, flag=flags.BAD_PIXEL, fwhm=8.0):
    """The combined image of an undithered star, whose exposures all lack these pixels."""
    observer = Observer(grid=(90, 90), noise=0.1, **IMAGER)
    observer.planet *= 0
    for _ in range(3):
        observer.take("star", sky=0, fwhm=fwhm)
    slopes = observer.dataset().compute()
    if holes is not None:
        slopes.dq.values[:, holes] |= flags.DO_NOT_USE | flag
    return sd.combine(slopes, centre=(44.5, 44.5), edge=False).compute()


@pytest.mark.parametrize("fwhm", [4.0, 8.0])
@pytest.mark.filterwarnings("error")
def test_photometry_fills_the_holes_that_bad_pixels_leave(fwhm):
    holes = np.random.default_rng(1).random((90, 90)) < 0.02
    holes[45, 45] = True  # on the peak
    whole, holed = staring(fwhm=fwhm), staring(holes, fwhm=fwhm)
    middle = int(whole.star_index)
    expected, found = (sd.spectrum(image, middle, middle, 25) for image in (whole, holed))
    assert np.isnan(holed.flux[middle, middle]) and found.dq & flags.FILLED and not found.dq & flags.DO_NOT_USE
    assert abs(found.flux - expected.flux) < min(2 * np.sqrt(found.variance - expected.variance), 0.03 * expected.flux)


def test_photometry_of_a_saturated_core_or_beyond_the_field_is_nan_and_says_why():
    core = np.zeros((90, 90), bool)
    core[44:46, 44:46] = True
    for image, radius in ((staring(core, flags.SATURATED), 10), (staring(), 50)):
        with pytest.warns(ScalesWarning, match="so its flux is NaN"):
            assert np.isnan(sd.spectrum(image, int(image.star_index), int(image.star_index), radius).flux)


def test_an_images_stripes_are_the_sum_over_pairs_in_a_row():
    apart = [abs(a - b) for length in (3, 25, 8) for a in range(length) for b in range(length) if a != b]
    expected = 0.5 * sum(1 - 0.4 * np.log10(max(each, 2) / 2) for each in apart)
    image = xr.Dataset({"stripe_variance": 0.5, "stripe_fall": 0.4})
    assert image_stripes(image, np.array([3, 25, 8])).item() == pytest.approx(expected)


@pytest.mark.parametrize("how", ["mean", "sum", "median"])
def test_a_spectrum_after_a_mean_over_exposures_says_what_to_do(how):
    cubes = Observer().sequence(2).dataset("star")
    with pytest.raises(ValueError, match="average them with combine"):
        sd.spectrum(getattr(cubes, how)("exposure"), 16, 15, 2)
