"""What `find_companions` gives, as a FITS file, and as the files that species, petitRADTRANS and orbitize! read."""

import io
from collections.abc import Iterator, Mapping

import astropy.units as u
import numpy as np
import xarray as xr
from astropy.io import fits
from astropy.table import Column, Table

from .. import files
from . import headers, wcs
from .combined import hdus_of
from .writer import image

_LIMITS = {"SEPARATION": "separation", "FLUX": "flux_limit", "CONTRAST": "contrast_limit"}
_COLUMNS = ("SEPARATION", "SEPARATION_ERROR", "ANGLE", "ANGLE_ERROR", "SIGMA", "FLUX", "COVARIANCE", "CONTRAST")
_COMPANIONS = {column: f"companion_{column.lower()}" for column in _COLUMNS}
_UNITS = {"1": None, "degree": "deg", "DN/s": "adu/s", "DN2/s2": "adu2/s2"}  # as FITS spells them
_OUR_UNITS = {u.Unit(in_fits or ""): ours for ours, in_fits in _UNITS.items()}
_PER_MICRON = u.Unit("W / (m2 um)")


def write_companions(path: files.PathLike, found: xr.Dataset) -> None:
    """Write the combined cube, and after it SIGMA, LIMITS and COMPANIONS, whole or not at all."""
    files.write_whole(path, _hdus(found))


def _hdus(found: xr.Dataset) -> Iterator[files.Buffer]:
    header, *rest = hdus_of(found.drop_dims(["separation", "companion"]).drop_vars("sigma"))
    yield from (header, *rest)
    cards = headers.parse_cards(bytes(header))
    on_sky = {key: value for key, value in cards.items() if wcs.RAW_CARD.fullmatch(key) and "3" not in key}
    on_sky |= {key: cards[key] for key in ("RADESYS", "EQUINOX", "DATE-OBS", "MJD-OBS") if key in cards}
    yield from image("SIGMA", found["sigma"].values, on_sky)
    for name, columns in (("LIMITS", _LIMITS), ("COMPANIONS", _COMPANIONS)):
        yield _fits_of(_table(found, columns), name)[headers.BLOCK :]


def with_companions(cube: xr.Dataset, hdus: fits.HDUList) -> xr.Dataset:
    """The combined cube of a file, with the map, the limits and the companions if `write_companions` wrote it."""
    if "SIGMA" not in hdus:
        return cube
    bins = cube["flux"].dims[:-2]
    further = {"FLUX": bins, "CONTRAST": bins, "COVARIANCE": ("wavelength", "wavelength_2") if bins else ()}
    variables = {"sigma": xr.Variable(cube["flux"].dims[-2:], hdus["SIGMA"].data.astype(np.float32), {"units": "1"})}
    for extension, along, names in (("LIMITS", "separation", _LIMITS), ("COMPANIONS", "companion", _COMPANIONS)):
        table = hdus[extension].data
        for column in table.columns:
            dims = along, *(further.get(column.name, ()) if along == "companion" else ())
            shape = len(table), *[cube.sizes.get("wavelength")] * (len(dims) - 1)
            attrs = {"units": _OUR_UNITS.get(u.Unit(column.unit or ""), column.unit)}
            variables[names[column.name]] = xr.Variable(dims, table[column.name].astype(float).reshape(shape), attrs)
    return cube.assign(variables).assign_coords({"wavelength_2": cube["wavelength"].values} if bins else {})


def _table(found: xr.Dataset, columns: Mapping[str, str]) -> Table:
    table = Table()
    for column, name in columns.items():
        if name in found.variables:
            values, unit = found[name].values, found[name].attrs["units"]
            if "companion" in found[name].dims and "wavelength" not in found.dims:  # the imager has one bin
                values = values.reshape(-1, *[1] * {"FLUX": 1, "CONTRAST": 1, "COVARIANCE": 2}.get(column, 0))
            table[column] = Column(values, unit=_UNITS.get(unit, unit))
    return table


def _fits_of(table: Table, name: str) -> bytes:
    hdu = fits.table_to_hdu(table)
    hdu.name = name
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(file := io.BytesIO())
    return file.getvalue()


def spectrum_files(companion: xr.Dataset) -> dict[str, bytes]:
    """One companion's spectrum in W/m²/µm, by its files' endings. It must be in Jy. Unusable bins are left out."""
    known = np.isfinite(companion["companion_flux"].values)
    microns = companion["wavelength"].values[known]
    factor = u.Jy.to(_PER_MICRON, 1, u.spectral_density(microns * u.um))
    flux = companion["companion_flux"].values[known] * factor
    covariance = companion["companion_covariance"].values[np.ix_(known, known)] * np.outer(factor, factor)
    error = np.sqrt(covariance.diagonal())
    columns = {"WAVELENGTH": microns * u.um, "FLUX": flux * _PER_MICRON, "ERROR": error * _PER_MICRON}
    return {
        "spectrum.txt": _text(np.c_[microns, flux, error], "wavelength (um), flux and error (W m-2 um-1)"),
        "covariance.txt": _text(covariance, "covariance (W2 m-4 um-2)"),
        "spectrum.fits": _fits_of(Table(columns | {"COVARIANCE": covariance * _PER_MICRON**2}), "SPECTRUM"),
    }


def _text(values: np.ndarray, title: str) -> bytes:
    np.savetxt(file := io.BytesIO(), values, "%.10e", header=title)
    return file.getvalue()


def orbit_file(found: xr.Dataset, mjd: float) -> bytes:
    """A row for each companion whose place was measured, in milliarcseconds and degrees."""
    names = ("separation", "separation_error", "angle", "angle_error")
    places = np.transpose([found[f"companion_{name}"].values for name in names]) * (1000, 1000, 1, 1)
    rows = [
        ",".join([f"{mjd:.5f}", str(number), *(f"{value:.4f}" for value in row)])
        for number, row in enumerate(places, 1)
        if np.isfinite(row).all()
    ]
    return "\n".join(["epoch,object,sep,sep_err,pa,pa_err", *rows, ""]).encode()
