"""The layout of the exports. tests/next_tools runs the tools themselves on them."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

from scales_dask.core import flags
from scales_dask.core.errors import InputError, ScalesWarning
from scales_dask.export.sequences import export_cubes
from scales_dask.io import products
from scales_dask.sequence.selection import Roles
from tests.companions.speckled import Speckled
from tests.io.samples import cube, slope
from tests.sequence.observer import Observer, standard_table

STAR = (13.3, 9.8)
LABEL = "HR-8799_LowRes-L_2026-12-21"


def write_sequence(out, angles=(170, -175, -160), masked=False, prefix="a", **changes):
    y, x = np.indices((21, 26))
    radius = np.hypot(x - STAR[0], y - STAR[1])
    light = 3000 * np.exp(-0.5 * ((radius - 3 * masked) / 1.8) ** 2)
    cubes = [cube(index, grid=(21, 26), PARANG=angle, **changes) for index, angle in enumerate(angles)]
    for index, dataset in enumerate(cubes):
        dataset.flux.values += light.astype(np.float32)
        dataset.dq[2, 4, 5] = flags.DO_NOT_USE
        products.write_exposure(out, f"{prefix}{index}", {"chi2": dataset}, {})
    return np.array([dataset.flux.where(dataset.dq & flags.DO_NOT_USE == 0) for dataset in cubes])


@pytest.mark.parametrize("masked", [False, True], ids=["star", "behind a coronagraph"])
def test_pyklip_gets_flat_frames_with_the_measured_centre(tmp_path, masked):
    flux = write_sequence(tmp_path / "out", masked=masked, PAOFFSET=2)
    written = export_cubes(tmp_path / "out", "pyklip", tmp_path)
    assert written == [f"{tmp_path}/{LABEL}_{ending}.fits" for ending in ("pyklip", "pyklip_variance", "times")]
    with fits.open(tmp_path / f"{LABEL}_pyklip.fits") as hdus:
        hdus.verify("exception")
        np.testing.assert_array_equal(hdus[0].data, flux.reshape(15, 21, 26))
        np.testing.assert_allclose(hdus["CENTERS"].data, [STAR] * 15, atol=0.03)
        np.testing.assert_array_equal(hdus["PARANGS"].data, np.repeat([172, -173, -158], 5))
        np.testing.assert_array_equal(hdus["WVS"].data, np.tile(cube().wavelength, 3))
        np.testing.assert_array_equal(hdus["FILENUMS"].data, np.repeat([0, 1, 2], 5))


def test_vip_gets_square_frames_with_the_star_in_the_middle_and_no_nan(tmp_path):
    flux = write_sequence(tmp_path / "out")
    export_cubes(tmp_path / "out", "vip", tmp_path, centre=STAR)
    data, valid, angles = (fits.getdata(tmp_path / f"{LABEL}_{name}.fits") for name in ("cube", "valid", "angles"))
    assert data.shape == valid.shape == (5, 3, 29, 29) and np.isfinite(data).all()
    star = data[..., 8:21, 8:21].mean(axis=(0, 1)) - 100
    np.testing.assert_allclose(ndimage.center_of_mass(star), (6, 6), atol=0.03)
    assert data[3, 1, 8:21, 8:21].sum() == pytest.approx(flux[1, 3, 4:17, 7:20].sum(), rel=0.005)
    assert valid[:, :, 14, 14].all() and not valid[:, :, 0].any() and not valid[2, :, 8, 6].any()
    np.testing.assert_array_equal(angles, [170, 185, 200])


def test_each_target_and_night_is_a_sequence_whose_name_stays_in_the_folder(tmp_path):
    for prefix, changes in enumerate([{"OBJECT": "../x"}, {"OBJECT": "X"}, {"OBJECT": "X", "DATE_OBS": "2027-01-02"}]):
        write_sequence(tmp_path / "out", [0], prefix=prefix, **changes)
    written = export_cubes(tmp_path / "out", "pyklip", tmp_path / "to")
    labels = ["x_LowRes-L_2026-12-21", "X_LowRes-L_2026-12-21_2", "X_LowRes-L_2027-01-02"]
    assert written[::3] == [f"{tmp_path}/to/{label}_pyklip.fits" for label in labels]


def test_images_with_no_star_turn_about_the_fields_centre(tmp_path):
    image = slope(CAMERA="Im", IMGFW2N="Lp")
    image.dq[5, 5] = flags.DO_NOT_USE | flags.FILLED
    products.write_exposure(tmp_path / "out", "a", {"slope": image}, {})
    with pytest.warns(ScalesWarning, match="shows no star"):
        path, *_ = export_cubes(tmp_path / "out", "pyklip", tmp_path)
    np.testing.assert_array_equal(fits.getdata(path), [image.rate])
    assert fits.getdata(path, "CENTERS").tolist() == [[23.5, 31.5]]


def test_a_sequence_with_no_angle_is_not_exported(tmp_path):
    write_sequence(tmp_path / "out", [10, None])
    with pytest.raises(InputError, match="a1: has no PA or PARANG"):
        export_cubes(tmp_path / "out", "vip", tmp_path)


def test_a_nodded_star_is_followed_across_midnight_without_its_sky_or_its_open_loop(tmp_path):
    observer, nods = Observer(start=61395.9975), [(-3, 0.2), (3, -0.4), (3.3, 0), (-3, 0.5)]
    for nod in nods:
        observer.take("star", nod)
    observer.take("star", fwhm=8)
    observer.take("star")  # a blank frame under the star's name, which `reduce` was given as its sky
    for name, one in observer.dataset().groupby("exposure"):
        record = {"options": {"sky": [] if name == "e0005" else [{"source": "/raw/e0005.fits"}]}}
        products.write_exposure(tmp_path / "out", name, {"chi2": one.squeeze("exposure")}, record)
    with pytest.warns(ScalesWarning, match="e0004: .* loop is open"):
        path, *_ = export_cubes(tmp_path / "out", "pyklip", tmp_path)
    np.testing.assert_allclose(fits.getdata(path, "CENTERS"), (observer.middle + nods).repeat(6, axis=0), atol=0.1)
    cube, *_ = export_cubes(tmp_path / "out", "vip", tmp_path, roles=Roles(keep=["e0004"]))
    frames = fits.getdata(cube).mean(axis=0)
    assert [frame.argmax() for frame in frames[:4]] == [frames[0].size // 2] * 4 and len(frames) == 5


def test_an_export_may_be_in_jansky_less_the_sky(tmp_path):
    observer = Observer(noise=0.05).sequence(3)
    roles = Roles("sky", "standard", standard_table())
    path, *_ = export_cubes(observer.write(tmp_path / "out"), "pyklip", tmp_path, roles=roles)
    totals = fits.getdata(path).sum(axis=(1, 2)).reshape(3, -1)
    assert fits.getval(path, "BUNIT") == "Jy"
    np.testing.assert_allclose(totals, [observer.star + observer.planet] * 3, rtol=0.01)


@pytest.mark.parametrize(("tool", "ending"), [("pyklip", "pyklip_variance"), ("vip", "variance")])
def test_a_chosen_target_comes_with_its_stars_image_variances_times_and_working_angles(command, tmp_path, tool, ending):
    observer = Speckled().search(count=4)
    standard_table().write(table := tmp_path / "standard.ecsv")
    out, standard = observer.write(tmp_path / "out"), ("--standard", "calibrator", "--spectrum", table)
    options = "--for", tool, "-o", tmp_path / "to", "--psf", "unmasked", "--psf-scale", 10
    assert "choose its own with --target" in command("export", out, *options).err
    result = command("export", out, *options, "--target", "target", *standard)
    assert result.status == 0 and not result.err
    files = {path.stem.split("_", 3)[3]: path for path in (tmp_path / "to").iterdir()}
    assert all(path.name.startswith("target_") for path in files.values())
    with fits.open(files["psf"]) as hdus:
        np.testing.assert_allclose(hdus["STAR"].data, 10 * observer.standard, rtol=0.02)
        np.testing.assert_allclose(hdus["FWHM"].data, 1.03 * 0.0206 * observer.microns / 1.3 / 0.02, rtol=0.04)
        np.testing.assert_allclose(hdus[0].data.sum(axis=(1, 2)), 1, atol=0.08)
    np.testing.assert_allclose(fits.getdata(files["times"]), observer.start + np.arange(2, 6) / 1440, rtol=1e-12)
    variance = np.median(fits.getdata(files[ending]))
    assert np.sqrt(variance) == pytest.approx(observer.noise / np.median(observer.response(1.2)), rel=0.1)
    header = fits.getheader(files["pyklip" if tool == "pyklip" else "cube"])
    assert [header["IWA"], header["OWA"]] == pytest.approx([3, 17], abs=0.5)
