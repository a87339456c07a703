"""A combined cube or image as a FITS file, laid out as the other products, with all that its errors need."""

import io
import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from astropy.io import fits
from astropy.table import Table

from ...core.errors import InputError
from ...core.variables import labelled
from ...instrument.exposure import Exposure
from .. import files, names
from . import headers, raw, wcs
from .products import CREATOR
from .writer import image, table

_WAVE = {"WAVE": "wavelength", "WAVE_LO": "wavelength_low", "WAVE_HI": "wavelength_high"}
_IMAGES = {"count": "NEXP", "sky_variance": "SKYVAR", "correlation": "CORREL", "response_covariance": "RESPCOV"}
_IMAGES |= {"flat_share": "FLATVAR", "detector_x": "LENSX", "detector_y": "LENSY"}
_IMAGES |= {"scale": "SCALE", "edge_level": "EDGE", "level_variance": "EDGEVAR", "aperture_share": "APERTURE"}
_MEMBERS = {"member": "NAME", "left_out": "LEFT_OUT", "weight": "WEIGHT", "member_angle": "ANGLE"}
_MEMBERS |= {"star_x": "STAR_X", "star_y": "STAR_Y", "sky_index": "SKY", "sky_weight": "SKY_WEIGHT"}
_MEMBERS |= {"star_error": "STAR_ERR", "transparency": "TRANSPARENCY", "transparency_error": "TRANSPARENCY_ERR"}
_MARK = "NCOMBINE"
_OF_ONE_EXPOSURE = ("PA", "PARANG", "PAOFFSET", "AIRMASS", "EXPTIME", "NREADS", "NSKY", "OFNAME", "LABELS")


def write_combined(path: files.PathLike, cube: xr.Dataset) -> None:
    """Write what `combine` gave, whole or not at all."""
    files.write_whole(path, hdus_of(cube.compute()))


def axes_of(exposure: Exposure, product: xr.Dataset, shape: tuple[int, ...]) -> dict[str, Any]:
    """The world coordinates of a cube or an image."""
    axes = wcs.sky_cards(exposure, shape, product.attrs) | wcs.time_cards("", exposure.mjd)
    if "wavelength" in product.dims:
        width = float(product["wavelength_high"][0] - product["wavelength_low"][0])
        axes |= wcs.spectral_cards(product["wavelength"].values, width)
    return axes


def header_of(product: xr.Dataset) -> dict[str, Any]:
    """The raw header's cards that a derived file may keep."""
    return {
        key: value.item() if isinstance(value, np.generic) else value
        for key, value in product.attrs.items()
        if key == key.upper() and not headers.STRUCTURAL.fullmatch(key) and not wcs.RAW_CARD.fullmatch(key)
    }


def wave_table(product: xr.Dataset) -> bytes:
    return table("WAVE", {column: product[name].values for column, name in _WAVE.items()}, "um")


def hdus_of(cube: xr.Dataset) -> Iterator[files.Buffer]:
    flux, unit = cube["flux"].values, {"BUNIT": cube["flux"].attrs["units"]}
    scalars = {
        str(name): each.values.item() for name, each in cube.variables.items() if not each.ndim and name != "time"
    }
    scalars = {name: None if value != value else value for name, value in scalars.items()}
    days = (cube["time"].values - np.datetime64("1858-11-17")) / np.timedelta64(1, "D")
    pointing = {name: scalars[name] for name in ("ra", "dec", "north_angle", "plate_scale")}
    view = Exposure("", "", "", "", "", "", (0, 0), 0, 0.0, None if np.isnan(days) else float(days), **pointing)
    axes = axes_of(view, cube, flux.shape)
    cards = {key: value for key, value in header_of(cube).items() if key not in _OF_ONE_EXPOSURE}
    cards |= {**axes, **unit, "OBJECT": scalars["target"], "CREATOR": CREATOR, "STANDARD": scalars.get("standard")}
    cards[_MARK] = (int((cube["weight"] > 0).sum()), "exposures that were used")
    cards["EDGESKY"] = (scalars["edge_removed"], "the level at the field's edge was removed")
    faults = zip(cube["member"].values, cube["left_out"].values, strict=True)
    cards |= {"LABELS": json.dumps(scalars), "HISTORY": [f"left out: {name} {why}" for name, why in faults if why]}
    yield from image(None, flux, cards)
    yield from image("UNCERT", np.sqrt(cube["variance"].values), unit | axes)
    yield from image("DQ", cube["dq"].values, axes, "int16")
    if "wavelength" in cube.dims:
        yield wave_table(cube)
    for name, extension in _IMAGES.items():
        if name in cube.variables and cube[name].ndim:
            cards = {"AXES": " ".join(map(str, cube[name].dims)), **(axes if cube[name].shape == flux.shape else {})}
            yield from image(extension, cube[name].values, cards, cube[name].dtype.name)
    yield _members(cube)
    if axes.get("CTYPE3") == "WAVE-TAB":
        yield table(wcs.TABLE, {wcs.COLUMN: cube["wavelength"].values[None, :, None]}, "um")


def _members(cube: xr.Dataset) -> bytes:
    columns = {column: cube[name].values for name, column in _MEMBERS.items()}
    for column in ("NAME", "LEFT_OUT"):  # a table's text is ASCII
        columns[column] = np.array([str(text).encode("unicode_escape") or b" " for text in columns[column]])
    hdus = fits.HDUList([fits.PrimaryHDU(), fits.BinTableHDU(Table(columns), name="MEMBERS")])
    hdus.writeto(file := io.BytesIO())
    return file.getvalue()[headers.BLOCK :]


def is_combined(source: str) -> bool:
    """Whether `write_combined` wrote this file."""
    cards = {} if names.is_store(source) else raw.open_fits(source).cards
    return _MARK in cards and str(cards.get("CREATOR", "")).startswith("scales-dask")


def read_combined(source: str) -> xr.Dataset:
    """What `write_combined` was given, in memory."""
    with files.reading(source):
        content = files.read_bytes(source)
    try:
        with fits.open(io.BytesIO(content)) as hdus:
            return _dataset(hdus)
    except (KeyError, TypeError, ValueError, OSError) as error:
        raise InputError(source, "is not a whole combined cube", "copy it again, or run combine again") from error


def _dataset(hdus: fits.HDUList) -> xr.Dataset:
    def native(array: Any) -> np.ndarray:
        return np.array(array, array.dtype.newbyteorder("="))

    cards = headers.parse_cards(hdus[0].header.tostring().encode())
    dims, members = tuple(hdus["NEXP"].header["AXES"].split()), hdus["MEMBERS"].data
    variables: dict[str, Any] = {n: np.nan if v is None else v for n, v in json.loads(cards.pop("LABELS")).items()}
    variables |= {"flux": (dims, native(hdus[0].data)), "variance": (dims, native(hdus["UNCERT"].data) ** 2)}
    variables["dq"] = (dims, hdus["DQ"].data.astype(np.uint16))
    variables |= {n: (hdus[e].header["AXES"].split(), native(hdus[e].data)) for n, e in _IMAGES.items() if e in hdus}
    for name, column in _MEMBERS.items():
        if column in ("NAME", "LEFT_OUT"):
            texts = [text.strip().encode().decode("unicode_escape") for text in members[column]]
            variables[name] = ("member", np.array(texts, object))
        elif column in members.names:
            across = ("slot",) if "SKY" in column else dims[:-2] if column in ("STAR_X", "STAR_Y") else ()
            variables[name] = (("member", *across), native(members[column]).reshape(len(members), *[-1] * len(across)))
    if len(dims) == 3:
        variables |= {name: ("wavelength", native(hdus["WAVE"].data[column])) for column, name in _WAVE.items()}
        variables |= {"wavelength_2": variables["wavelength"][1]} if "RESPCOV" in hdus else {}
        variables["lag"] = np.arange(1, len(hdus["CORREL"].data) + 1)
    variables |= {dim: np.arange(hdus[0].shape[-1]) for dim in dims[-2:]}
    variables["time"] = np.datetime64(cards.get("DATE-OBS", "NaT"), "ms")
    cube = xr.Dataset(variables, attrs=cards)
    facts = ("camera", "mode", "filter", "target", "ra", "dec", "plate_scale", "time", "north_angle", "standard")
    places = ("member_angle", "field_y", "field_x", "star_index", "detector_x", "detector_y", *_WAVE.values())
    return labelled(cube.set_coords([name for name in (*facts, *places, "aperture") if name in cube]), cards["BUNIT"])
