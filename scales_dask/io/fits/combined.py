"""A combined cube or image as a FITS file, laid out as the other products, with all that its errors need."""

import io
import itertools
import json
import math
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import xarray as xr
from astropy.io import fits
from astropy.table import Table

from ...core.errors import InputError
from ...core.graphs import spans
from ...core.variables import labelled, portable
from ...instrument import values
from ...instrument.exposure import Exposure
from .. import files, names, rebin
from . import headers, raw, wcs
from .products import CREATOR
from .writer import image, image_in_pieces, pieces, table

_WAVE = {"WAVE": "wavelength", "WAVE_LO": "wavelength_low", "WAVE_HI": "wavelength_high"}
_IMAGES = {"count": "NEXP", "sky_variance": "SKYVAR", "correlation": "CORREL", "response_covariance": "RESPCOV"}
_IMAGES |= {"flat_share": "FLATVAR", "detector_x": "LENSX", "detector_y": "LENSY"}
_IMAGES |= {"scale": "SCALE", "edge_level": "EDGE", "level_variance": "EDGEVAR", "aperture_share": "APSHARE"}
_MEMBERS = {"member": "NAME", "left_out": "LEFT_OUT", "weight": "WEIGHT", "member_angle": "ANGLE"}
_MEMBERS |= {"star_x": "STAR_X", "star_y": "STAR_Y", "sky_index": "SKY", "sky_weight": "SKY_WEIGHT"}
_MEMBERS |= {"star_error": "STAR_ERR", "transparency": "TRANSPARENCY", "transparency_error": "TRANSPARENCY_ERR"}
_STORED = {"PRIMARY": "float32", "UNCERT": "float32", "DQ": "int16", "MASK": "uint8"}
_FACTS = {
    "exposure_time": ("XPOSURE", "[s] of all the exposures that were used"),
    "aligned_on": ("ALIGNED", "what the exposures were aligned on"),
    "aperture": ("APERTURE", "[pixel] radius of the standard's aperture"),
    "aperture_error": ("APERERR", "relative error of the aperture correction"),
    "line_width": ("LINEFWHM", "[um] FWHM of a line that has no width"),
}
_MARK = "NCOMBINE"
_OF_ONE_EXPOSURE = {"PA", "PARANG", "PAOFFSET", "AIRMASS", "EXPTIME", "NREADS", "NSKY", "OFNAME", "LABELS"}
_OF_ONE_EXPOSURE |= {"PARANTEL", "ROTMODE", "ROTPOSN", "INSTANGL", "MJD", "BARYCORR"}


def write_combined(
    path: files.PathLike, cube: xr.Dataset, compute: Callable[[xr.Dataset], xr.Dataset] = xr.Dataset.compute
) -> xr.Dataset:
    """Write what `combine` gave, whole or not at all, and return its first strip of rows, which is usually all of it.

    The strips are computed one at a time. If there are several they wait in a temporary file, and not in memory.
    """
    across = cube["flux"].dims[-2]
    strips = spans(cube.variables["flux"].chunksizes.get(across) or [cube.sizes[across]])
    parts = (compute(cube.isel({across: rows})) for rows in strips)
    first = next(parts)
    if len(strips) == 1:
        files.write_whole(path, hdus_of(first))
        return first
    folder = Path(files.resolve(path)).parent if files.is_local(path) else None
    with tempfile.TemporaryFile(dir=folder if folder and folder.is_dir() else None) as file:
        spool = _Spool(file)
        for part in itertools.chain([first], parts):
            spool.add(_maps(part))
        files.write_whole(path, hdus_of(first, spool))
    return first


class _Spool:
    """Images that come a strip of rows at a time, and are read back a plane at a time."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._strips: defaultdict[str, list[tuple[int, tuple[int, ...], np.dtype]]] = defaultdict(list)

    def add(self, maps: Mapping[str, np.ndarray]) -> None:
        for name, array in maps.items():
            self._strips[name].append((self._file.tell(), array.shape, array.dtype))
            self._file.write(np.ascontiguousarray(array).data)

    def pieces(self, name: str) -> Iterator[np.ndarray]:
        strips = self._strips[name]
        for plane, (start, shape, dtype) in itertools.product(range(math.prod(strips[0][1][:-2])), strips):
            size = shape[-2] * shape[-1] * dtype.itemsize
            self._file.seek(start + plane * size)
            yield np.frombuffer(self._file.read(size), dtype)


def axes_of(exposure: Exposure, product: xr.Dataset, shape: tuple[int, ...]) -> dict[str, Any]:
    """The world coordinates of a cube or an image."""
    axes = wcs.sky_cards(exposure, shape, product.attrs) | wcs.time_cards("", exposure.mjd)
    if "wavelength" in product.dims:
        width = float(product["wavelength_high"][0] - product["wavelength_low"][0])
        axes |= wcs.spectral_cards(product["wavelength"].values, width)
        axes |= wcs.velocity_cards(exposure.barycentric_correction)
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


def hdus_of(cube: xr.Dataset, spool: "_Spool | None" = None) -> Iterator[files.Buffer]:
    """The file of a cube in memory. With a `spool`, that has its images, and the cube only their first rows."""
    maps, unit, side = _maps(cube), {"BUNIT": cube["flux"].attrs["units"]}, cube["flux"].shape[-1]
    scalars = {
        str(name): each.values.item() for name, each in cube.variables.items() if not each.ndim and name != "time"
    }
    scalars = {name: None if value != value else value for name, value in scalars.items()}
    days = (cube["time"].values - np.datetime64("1858-11-17")) / np.timedelta64(1, "D")
    pointing = {name: scalars[name] for name in ("ra", "dec", "north_angle", "plate_scale")}
    mjd = scalars.get("mjd_start") or (None if np.isnan(days) else float(days))
    view = Exposure("", "", "", "", "", "", (0, 0), 0, 0.0, mjd, **pointing)
    field = (side if spool else cube["flux"].shape[-2], side)
    axes, on_sky = axes_of(view, cube, field), axes_of(view, cube.drop_dims("wavelength", errors="ignore"), field)

    def written(name: str, cards: Mapping[str, Any]) -> Iterator[files.Buffer]:
        array = maps[name]
        content, kind = spool.pieces(name) if spool else pieces(array), _STORED.get(name, array.dtype.name)
        return image_in_pieces(name if name != "PRIMARY" else None, (*array.shape[:-2], *field), content, cards, kind)

    yield from written("PRIMARY", _primary_cards(cube, scalars, axes | unit))
    yield from written("UNCERT", unit | axes)
    yield from written("DQ", axes)
    if "wavelength" in cube.dims:
        yield wave_table(cube)
    for name, extension in _IMAGES.items():
        if name in cube.variables and cube[name].ndim:
            cards = {"AXES": " ".join(map(str, cube[name].dims))}
            if extension in maps:
                yield from written(extension, cards | (axes if cube[name].ndim == cube["flux"].ndim else on_sky))
            else:
                yield from image(extension, cube[name].values, cards, cube[name].dtype.name)
    yield _members(cube)
    if axes.get("CTYPE3") == "WAVE-TAB":
        yield table(wcs.TABLE, {wcs.COLUMN: cube["wavelength"].values[None, :, None]}, "um")
        edges = _even_edges(cube)
        axes = on_sky | wcs.spectral_cards((edges[1:] + edges[:-1]) / 2, edges[1] - edges[0])
    unit = {"BUNIT": unit["BUNIT"].replace("DN", "adu")}
    if "FLUX" in maps:
        yield from written("FLUX", unit | axes)
    if "STD" in maps:
        yield from written("STD", unit | axes)
        yield from written("MASK", {"BFORM": "L"})


def _maps(cube: xr.Dataset) -> dict[str, np.ndarray]:
    """The images that lie on the sky, by extension.

    specutils fails on an extension called UNCERT unless it finds STD first, and would mask any flag in DQ. Neither it
    nor spectral-cube reads a table of wavelengths, and spectral-cube knows no DN. Such a cube gets a copy that they do
    read, FLUX, which STD and MASK then follow.
    """
    flux, variance, across = cube["flux"].values, cube["variance"].values, cube["flux"].dims[-2]
    maps = {"PRIMARY": flux, "UNCERT": np.sqrt(variance), "DQ": cube["dq"].values}
    maps |= {key: cube[name].values for name, key in _IMAGES.items() if name in cube and across in cube[name].dims}
    if "wavelength" not in cube.dims:
        return maps
    if cube["flux"].attrs["units"] != "Jy":
        maps["FLUX"] = flux
    if not wcs.is_even(cube["wavelength"].values):
        old, new = rebin.edges_of(cube), _even_edges(cube)
        matrix = rebin.shares(old, new, density=cube["flux"].attrs["units"] == "Jy")
        flux = maps["FLUX"] = rebin.rebinned(matrix, flux)
        variance, _ = rebin.rebinned_covariance(matrix, variance, cube["correlation"].values[..., None, None])
    return maps | {"STD": np.where(np.isnan(flux), np.nan, np.sqrt(variance)), "MASK": np.isnan(flux)}


def _even_edges(cube: xr.Dataset) -> np.ndarray:
    """Of bins as wide as the cube's narrowest."""
    edges = rebin.edges_of(cube)
    return np.linspace(edges[0], edges[-1], int(np.ceil(np.ptp(edges) / np.diff(edges).min())) + 1)


def _primary_cards(cube: xr.Dataset, scalars: Mapping[str, Any], axes: Mapping[str, Any]) -> dict[str, Any]:
    cards = {key: value for key, value in header_of(cube).items() if key not in _OF_ONE_EXPOSURE}
    cards |= {**axes, "OBJECT": scalars["target"], "CREATOR": CREATOR, "STANDARD": scalars.get("standard")}
    cards[_MARK] = (int((cube["weight"] > 0).sum()), "exposures that were used")
    cards["EDGESKY"] = (scalars["edge_removed"], "the level at the field's edge was removed")
    cards |= {key: (scalars[name], about) for name, (key, about) in _FACTS.items() if scalars.get(name) is not None}
    if (start := scalars.get("mjd_start")) and (end := scalars["mjd_end"]):
        cards |= {
            "DATE-BEG": values.iso_date(start),
            "DATE-END": values.iso_date(end),
            "MJD-BEG": start,
            "MJD-END": end,
        }
        cards["TELAPSE"] = (round((end - start) * 86400, 3), "[s] from the first start to the last end")
    if "wavelength" in cube.dims:
        cards |= wcs.velocity_cards(scalars.get("barycentric_correction")) | {"DISPAXIS": 3}  # specutils needs that
    faults = zip(cube["member"].values, cube["left_out"].values, strict=True)
    return cards | {
        "LABELS": json.dumps(scalars),
        "HISTORY": [f"left out: {name} {why}" for name, why in faults if why],
    }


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


def read_combined(source: str, add: Callable[[xr.Dataset, fits.HDUList], xr.Dataset] | None = None) -> xr.Dataset:
    """What `write_combined` was given, in memory. `add` gives it whatever further extensions hold."""
    with files.reading(source):
        content = files.read_bytes(source)
    try:
        with fits.open(io.BytesIO(content)) as hdus:
            return add(_dataset(hdus), hdus) if add else _dataset(hdus)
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
    attrs = {key: int(value) if isinstance(value, bool) else value for key, value in cards.items()}  # netCDF has none
    cube = xr.Dataset(variables, attrs=portable(attrs))
    facts = ("camera", "mode", "filter", "target", "ra", "dec", "plate_scale", "time", "north_angle", "standard")
    places = ("member_angle", "field_y", "field_x", "star_index", "detector_x", "detector_y", *_WAVE.values())
    measured = ("aperture", "barycentric_correction", "line_width")
    return labelled(cube.set_coords([name for name in (*facts, *places, *measured) if name in cube]), cards["BUNIT"])
