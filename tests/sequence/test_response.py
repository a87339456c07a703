import gzip

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import scales_dask as sd
from scales_dask.core import flags
from scales_dask.core.errors import ScalesWarning
from scales_dask.sequence.combine import jansky_per_count
from scales_dask.sequence.standard import true_spectrum
from tests.sequence.observer import Observer, standard_table

LOW, HIGH = np.array([3.0, 3.5]), np.array([3.1, 3.6])
MICRONS = np.linspace(2.5, 4.5, 41)
JANSKY = 2 * (3.5 / MICRONS) ** 2
FLAM = JANSKY * 2.99792458e-5 / (1e4 * MICRONS) ** 2


def visits(airmasses, **setup):
    observer = Observer(**{"noise": 0.02, "edges": np.linspace(2.9, 4.1, 25), **setup})
    for number, airmass in enumerate(airmasses):
        observer.take("standard", (0.4 * number, -0.3), airmass=airmass, sky=0)
    return observer


@pytest.mark.parametrize(("airmasses", "water"), [((1.05, 1.8), 1.6), ((1.05, 1.06), 1)], ids=["measured", "model"])
def test_the_response_follows_the_airmass(airmasses, water):
    observer = visits(airmasses, water=water)
    response = sd.measure_response(observer.dataset(), standard_table()).compute()
    clear = observer.response(1.5) > 0.4 * 600 * observer.microns
    assert clear.sum() > 18 and not response.dq[clear].any()
    np.testing.assert_allclose(
        1 / jansky_per_count(response, [1.5])[0, clear], observer.response(1.5)[clear], rtol=0.006
    )


def test_opaque_bins_are_flagged_and_not_amplified():
    observer = visits((1.2, 1.2), edges=np.linspace(2.0, 4.0, 41), noise=1, mode="LowRes-KL")
    observer.take("star", sky=0)
    response = sd.measure_response(observer.dataset("standard"), standard_table())
    cube = sd.combine(observer.dataset("star"), response).compute()
    passed, centre = observer.response(1.2) / (600 * observer.microns), cube.isel(lens_y=23, lens_x=23)
    assert (passed < 0.1).sum() > 3 and np.isnan(centre.flux[passed < 0.1]).all()
    assert (centre.dq[passed < 0.1] == flags.DO_NOT_USE | flags.NO_CALIBRATION).all()
    assert not centre.dq[passed > 0.3].any()


def test_a_standard_near_the_edge_warns_that_light_is_lost():
    observer = Observer()
    observer.take("standard", (12, 0), sky=0)
    with pytest.warns(ScalesWarning, match="fluxes will be too high"):
        sd.measure_response(observer.dataset(), standard_table()).compute(scheduler="sync")


def test_a_standard_of_another_mode_or_with_no_star_is_refused():
    observer = Observer().sequence(2)
    response = sd.measure_response(observer.dataset("standard").assign_coords(mode="LowRes-KL"), standard_table())
    with pytest.raises(sd.InputError, match="the standard: is in LowRes-KL, and the target in LowRes-L"):
        sd.combine(observer.dataset("star"), response)
    with pytest.raises(sd.InputError, match="shows no star"):
        sd.measure_response(observer.dataset("sky"), standard_table()).compute()


def rows(head, *columns, between=",", spell=str):
    return "\n".join([head, *(between.join(spell(value) for value in row) for row in zip(*columns, strict=True))])


def calspec(path):
    units = {"WAVELENGTH": "ANGSTROMS", "FLUX": "FLAM", "STATERROR": "FLAM", "SYSERROR": "FLAM", "FWHM": "ANGSTROMS"}
    arrays = 1e4 * MICRONS, FLAM, FLAM / 99, FLAM / 50, 0 * FLAM + 9
    columns = [fits.Column(name, "D", unit, array=a) for (name, unit), a in zip(units.items(), arrays, strict=True)]
    fits.BinTableHDU.from_columns([*columns, fits.Column("CONTINUUM", "D", "FLAM", array=1.1 * FLAM)]).writeto(path)


def astropy(form, unit="mJy"):
    table = Table({"nu": (MICRONS * u.um).to("THz", u.spectral()), "S": (JANSKY * u.Jy).to(unit)})
    return lambda path: table.write(path, format=form)


TEXTS = {
    "csv": rows("wavelength (um),flux (Jy)", MICRONS, JANSKY),
    "falling, with errors first": rows(
        "err [Jy],F [Jy],wave [nm]", JANSKY[::-1] / 9, JANSKY[::-1], 1e3 * MICRONS[::-1]
    ),
    "a row of units": rows("wave,flux\nAngstrom,erg/s/cm2/A", 1e4 * MICRONS, FLAM),
    "commented": rows("# Vega\n# wave_micron  flux_Jy", MICRONS, JANSKY, between="  "),
    "spaced": rows("lambda (µm)  F (W m-2 um-1)", MICRONS, 10 * FLAM, between=" "),
    "decimal commas": rows(
        "HD 1\n\nλ (µm);flux (Jy)", MICRONS, JANSKY, between=";", spell=lambda v: str(v).replace(".", ",")
    ),
}
FORMS = {name: lambda path, text=text: path.write_text(text, "utf-8") for name, text in TEXTS.items()}
FORMS |= {form: astropy(form) for form in ("ascii.ecsv", "fits", "votable", "ascii.ipac")}
FORMS |= {"calspec": calspec, "magnitudes": astropy("ascii.ecsv", u.ABmag)}
FORMS |= {"utf-16": lambda path: path.write_text(TEXTS["csv"], "utf-16", newline="\r\n")}
FORMS |= {"gzip": lambda path: path.write_bytes(gzip.compress(TEXTS["csv"].encode()))}


@pytest.mark.parametrize("form", FORMS)
def test_a_spectrum_is_read_however_it_was_saved(form, tmp_path):
    FORMS[form](tmp_path / "star")
    truth = 3.5**2 * (LOW**-2 - HIGH**-2) / np.log(HIGH / LOW)
    np.testing.assert_allclose(true_spectrum(tmp_path / "star", LOW, HIGH), truth, rtol=1e-5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (rows("wavelength,flux", MICRONS, JANSKY), "no column with units of wavelength"),
        (rows("wavelength (um),flux", MICRONS, JANSKY), "no column with units of flux density"),
        (
            rows("wavelength (um),flux (Jy)", MICRONS[:18], JANSKY[:18]),
            "covers 2.5 to 3.35 µm, and the band is 3 to 3.6",
        ),
        (rows("wavelength (um),flux (Jy)", MICRONS, JANSKY * (abs(MICRONS - 3.3) > 0.3)), "has no flux from"),
        (rows("wavelength (um),a (Jy),b (Jy)", MICRONS, JANSKY, 2 * JANSKY), "has several fluxes"),
        ("wavelength (nm);flux (Jy)\n2,500;3\n4,500;1", "commas that may mark decimals or thousands"),
        ("wavelength (um),flux (Jy)\n2.5,3\n3,5,2,1\n4.5,1", "line 3 has more values"),
        ("wave_um flux_Jy model_Jy\n2.5 3 4\n3.5 4\n4.5 1 2", "line 3 lacks a value"),
        (rows("wavelength (um),flux (Jy),model (Jy)", MICRONS, ["N/A"] * 41, JANSKY), "has no positive flux"),
        ("", "no rows of numbers"),
        ("SIMPLE  = cut short", "is no table"),
    ],
)
def test_a_table_that_leaves_doubt_is_refused(text, message, tmp_path):
    (tmp_path / "star").write_text(text)
    with pytest.raises(sd.InputError, match=message):
        true_spectrum(tmp_path / "star", LOW, HIGH)


@pytest.mark.parametrize(("grid", "most"), [((108, 108), 0.015), ((50, 50), 0.04)])
def test_a_surface_brightness_allows_for_the_light_beyond_the_aperture(grid, most):
    observer = Observer(halo=0.23, grid=grid, noise=0.1)
    for dither in (0, 1.4):
        observer.take("standard", (dither, 0), sky=0)
    observer.take("disc", light=0.01, sky=0)
    response = sd.measure_response(observer.dataset("standard"), standard_table()).compute()
    np.testing.assert_allclose(
        response.aperture_share, 1 - 0.23 * (1 + response.radius.item() ** 2 / 200) ** -1.5, atol=most
    )
    with pytest.warns(ScalesWarning, match="shows no star"):
        cube = sd.combine(observer.dataset("disc"), response, edge=False).compute(scheduler="sync")
    found = sd.spectrum(cube, int(cube.star_index), int(cube.star_index), 5)
    missed = abs(found.flux / (0.01 * found.spaxels) - 1)
    assert missed.max() < most and (missed < 3 * found.variance**0.5 / found.flux).all()
    assert 0 < cube.aperture_error < most


BLANKS = {
    mark or "empty": rows("wavelength (um),flux (Jy),model (Jy)", MICRONS, [mark, *JANSKY[1:-1], mark], 2 * JANSKY)
    for mark in ("", "N/A", "--", "nan")
}
BLANKS["aligned"] = rows(
    "wave_um flux (Jy) model (Jy)", MICRONS, ["", "", *JANSKY[2:]], 2 * JANSKY, between=" ", spell=lambda v: f"{v!s:22}"
)
BLANKS["the same flux twice"] = rows("wave (um),a (Jy),b (mJy)", MICRONS, ["", *JANSKY[1:]], 1000 * JANSKY)
BLANKS["in a wavelength"] = rows("wave (um),flux (Jy),model (Jy)", ["", *MICRONS[1:]], JANSKY, 2 * JANSKY)


@pytest.mark.parametrize("form", [*BLANKS, "text in ECSV"])
def test_a_blank_does_not_change_which_column_is_the_flux(form, tmp_path):
    if form in BLANKS:
        (tmp_path / "star").write_text(BLANKS[form])
    else:
        columns = MICRONS, ["N/A", *map(str, JANSKY[1:])], 2 * JANSKY
        Table(columns, names=["wave", "flux", "model"], units=["um", "Jy", "Jy"]).write(
            tmp_path / "star", format="ascii.ecsv"
        )
    np.testing.assert_allclose(
        true_spectrum(tmp_path / "star", LOW, HIGH), true_spectrum(standard_table(), LOW, HIGH), 1e-5
    )


@pytest.mark.parametrize(
    "setup", [{}, {"mode": "Imager", "edges": np.array([3.43, 4.13]), "grid": (90, 90)}], ids=["cube", "image"]
)
@pytest.mark.parametrize("saturated", [False, True])
def test_a_bad_voxel_in_the_standards_peak_is_mended_unless_it_is_saturated(setup, saturated):
    observer = Observer(noise=0.02, **setup)
    observer.take("standard", sky=0, fwhm=12 if setup else 3)
    cubes, (x, y) = observer.dataset(), observer.middle.astype(int)
    whole = sd.measure_response(cubes, standard_table()).response.values
    cubes.dq.values.reshape(-1, *observer.grid)[:2, y, x + 1] = flags.DO_NOT_USE | flags.SATURATED * saturated
    response = sd.measure_response(cubes, standard_table()).response
    if saturated and setup:
        with pytest.raises(sd.InputError, match="has no bin with usable light"):
            response.compute()
    else:
        np.testing.assert_allclose(
            response, np.where(saturated & (np.arange(len(whole)) < 2), np.nan, whole), rtol=0.002
        )
