"""Slopes and cubes as FITS files, for other tools."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from ... import __version__
from ...core.errors import InputError
from ...core.variables import ATTRS, CUBE, EXTENSIONS, IMAGE, SCALAR_COORDS, SCALARS, labelled
from ...instrument import keywords
from ...instrument.labels import Row, as_row, as_variables, exposure_of, from_cards, row_from_attrs, with_labels
from .. import files, names
from ..tiles import Section, lazily_indexed
from . import headers, rates, raw, wcs
from .packing import open_stream
from .writer import image, image_in_pieces, pieces, table

CREATOR = f"scales-dask {__version__}"
_WAVE_COLUMNS = {"WAVE": "wavelength", "WAVE_LO": "wavelength_low", "WAVE_HI": "wavelength_high"}
_LABELS = "LABELS"  # the keyword that holds, as JSON, the scalars that no other keyword gives
POSITIONS = ("detector_x", "detector_y")
_UNIT = {"BUNIT": "DN/s"}


def write_fits(path: files.PathLike, dataset: xr.Dataset, row: Row | None = None) -> int:
    """Write a slope or a cube, whose `as_row` may be given, whole or not at all, and return the file's size."""
    dataset = dataset.compute() if dataset.chunks else dataset
    return files.write_whole(path, product_hdus(dataset, row or as_row(dataset)))


def read_fits(path: files.PathLike) -> xr.Dataset:
    """A slope or a cube that `write_fits` wrote, in memory."""
    return open_fits_product(files.resolve(path)).load()


def product_hdus(dataset: xr.Dataset, row: Row) -> Iterator[files.Buffer]:
    """The file of a slope or a cube that is in memory, in pieces."""
    arrays, exposure = dataset.variables, exposure_of(row)
    name, dims = ("flux", CUBE) if "flux" in arrays else ("rate", IMAGE)
    values, variance, dq = (arrays[key].transpose(..., *dims).values for key in (name, "variance", "dq"))
    cards = keywords.restated(dataset.attrs, from_cards(dataset.attrs, dataset.sizes), exposure)
    axes = wcs.sky_cards(exposure, values.shape, cards) if dims == CUBE or exposure.camera == "Imager" else {}
    axes |= wcs.time_cards(keywords.text(cards, "DATE-OBS"), exposure.mjd)
    if dims == CUBE:
        waves = {column: arrays[key].values for column, key in _WAVE_COLUMNS.items()}
        axes |= wcs.spectral_cards(waves["WAVE"], float(waves["WAVE_HI"][0] - waves["WAVE_LO"][0]))
        axes |= wcs.velocity_cards(exposure.barycentric_correction)
    yield from image(None, values, primary := _primary_cards(cards, axes, row))
    yield from image_in_pieces("UNCERT", variance.shape, map(np.sqrt, pieces(variance)), {**_UNIT, **axes})
    yield from image("DQ", dq, axes, "int16")  # every flag fits, and with no BZERO the file can be memory-mapped
    if dims == CUBE:
        yield table("WAVE", waves, "um")
        positions = np.stack([arrays[key].values for key in POSITIONS])
        yield from image("LENSPOS", positions, {"REFWAVE": primary.get("REFWAVE"), "BUNIT": "pixel"}, "float64")
    for key, (extension, on) in EXTENSIONS.items():
        if key in arrays:
            unit = ATTRS.get(key, {}).get("units", "1")
            yield from image(extension, arrays[key].transpose(*on).values, {"BUNIT": None if unit == "1" else unit})
    if dims == CUBE and not wcs.is_even(waves["WAVE"]):
        yield table(wcs.TABLE, {wcs.COLUMN: waves["WAVE"][None, :, None]}, "um")


def _primary_cards(attrs: dict[str, Any], axes: dict[str, Any], row: Row) -> dict[str, Any]:
    """The raw header with these axes in place of its own, what the steps added, and where the product came from."""
    cards = {
        key: value.item() if isinstance(value, np.generic) else value
        for key, value in attrs.items()
        if key == key.upper() and not headers.STRUCTURAL.fullmatch(key) and not wcs.RAW_CARD.fullmatch(key)
    }
    cards |= {**axes, **_UNIT, "CREATOR": CREATOR, "RAWFILE": files.basename(row["source"])}
    # A header is ASCII, so any other label is one of those that its keywords do not give back.
    given = row_from_attrs({k: v for k, v in cards.items() if isinstance(v, int | float) or str(v).isascii()}, {})
    for name, key in (SCALAR_COORDS | SCALARS).items():
        if name in row:
            about = ATTRS.get(name, {})
            cards[key] = (row[name], f"[{about['units']}] {about['long_name']}" if "units" in about else "")
            given |= {name: row[name]} if isinstance(row[name], float) else {}
    cards["RAWID"] = (row["identity"], "identity of the input")
    cards["APPLIED"] = (row["applied"] or "none", "corrections made to the rates")
    given |= {name: row[name] for name in ("source", "identity", "applied")}
    rest = {name: value for name, value in row.items() if given.get(name, ...) != value and not isinstance(value, dict)}
    return cards | {_LABELS: json.dumps(rest, separators=(",", ":"))}


def is_product(source: str) -> bool:
    """Whether this is a slope or a cube that `write_fits` wrote, in any release."""
    cards = {} if names.is_store(source) else raw.open_fits(source).cards
    return rates.is_our_product(cards) and "RAWFILE" in cards


def open_fits_product(source: str) -> xr.Dataset:
    """A slope or a cube that `write_fits` wrote. Its arrays are read when they are first used."""
    found = raw.open_fits(source, extensions=True)
    arrays = {name: xr.Variable(dims, lazily_indexed(section)) for name, (dims, section) in sections_of(found).items()}
    cards, dims, coords = dict(found.cards), arrays["dq"].dims, dict[str, Any](wavelengths_of(found))
    coords |= {name: arrays.pop(name).load() for name in POSITIONS if name in arrays}

    # The first release kept no labels in FITS, and a cube's keywords do not give the size of its frame.
    stated = json.loads(cards.pop(_LABELS, "{}"))
    size = [stated.get("frame_height", 0), stated.get("frame_width", 0)] if dims == CUBE else list(found.shape)
    attrs = {**cards, "source": source, "stem": names.stem_of(cards.get("RAWFILE", source)), "frame_shape": size}
    attrs |= {"identity": cards.get("RAWID", found.identity), "applied": rates.applied(attrs)}
    reads = cards["NREADS"] if isinstance(cards.get("NREADS"), int) else 0
    attrs |= {"reads": stated.get("read_count", reads), "frame_time": stated.get("frame_time", rates.frame_time(cards))}
    row = row_from_attrs(attrs, dict(zip(dims, found.shape, strict=True))) | stated
    return with_labels(labelled(xr.Dataset(arrays, coords, attrs)), as_variables([row], {}))


def sections_of(found: raw.InputFile) -> dict[str, tuple[tuple[str, ...], Section]]:
    """A product's images by variable, each with its dimensions. The file is open with its extensions."""
    hdus = dict(zip(found.images, found.hdus, strict=True))
    name, dims = ("flux", CUBE) if len(found.shape) == 3 else ("rate", IMAGE)
    needed = {"UNCERT", "DQ", *["WAVE", "LENSPOS"] * (dims == CUBE)}
    if not rates.is_our_product(found.cards) or not hdus.keys() >= needed:
        remedy = "copy it again, or open it with open_reads"
        raise InputError(found.source, "is not a whole product of scales-dask", remedy)

    def whole(key: str) -> Section:
        return Section.whole(found.images[key], hdus[key].shape, found.images[key].dtype)

    planes = {name: found.images["DATA"], **rates.errors_and_flags(found.images, found.cards)}
    sections: dict[str, Any] = {
        n: (dims, Section.whole(image, found.shape, image.dtype)) for n, image in planes.items()
    }
    sections |= {name: (on, whole(key)) for name, (key, on) in EXTENSIONS.items() if key in hdus}
    if dims == CUBE:
        sections |= {name: (CUBE[1:], whole("LENSPOS")[axis, :, :]) for axis, name in enumerate(POSITIONS)}
    return sections


def wavelengths_of(found: raw.InputFile) -> dict[str, tuple[str, np.ndarray]]:
    """A cube's spectral coordinates. A slope has none."""
    if len(found.shape) < 3:
        return {}
    from astropy.io import fits

    hdu = next(hdu for hdu in found.hdus if hdu.name == "WAVE")
    with open_stream(found.source, found.packing) as stream:
        stream.seek(hdu.offset)
        waves = fits.BinTableHDU.fromstring(hdu.raw + stream.read(hdu.size)).data
    return {key: ("wavelength", np.array(waves[column], float)) for column, key in _WAVE_COLUMNS.items()}
