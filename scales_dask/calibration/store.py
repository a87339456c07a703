"""A calibration on disk or in an object store: a zarr group with one subgroup for each part."""

import re
from collections.abc import Iterable
from functools import partial

import xarray as xr

from ..core.errors import InputError
from ..io import files
from ..io.zarr import stores
from .parts import CalibrationPart

LAYOUT: stores.Layout = "calibration"
_PART_NAME = re.compile(r"[a-z]+-[0-9a-f]{16}")


def place_of(store: str, part: CalibrationPart) -> str:
    return files.join(store, f"{part.kind}-{part.identity}")


def read_parts(store: str) -> list[CalibrationPart]:
    """A handle on each whole part in the store. No array is read."""
    if stores.read_attrs(store, LAYOUT) is None:
        raise InputError(store, "is not a calibration", "give what `calibrate` or `reduce` wrote, or reference files")
    places = (files.join(store, name) for name, is_folder in sorted(files.listdir(store).items()) if is_folder)
    return [part for place in places if (part := _read_part(place))]


def create(store: str) -> None:
    """Make an empty store, unless one is there. A folder that holds anything else is refused."""
    if stores.read_attrs(store, LAYOUT) is not None:
        return
    if files.exists(store) and any(not name.startswith(".") for name in files.listdir(store)):
        raise InputError(store, "holds files, and is not a calibration", "give a new or empty folder")
    stores.write_attrs(store, LAYOUT, {})


def write_part(store: str, part: CalibrationPart) -> CalibrationPart:
    """Put the part in the store, and return a handle on the stored copy."""
    place = place_of(store, part)
    dataset = part.load().copy()
    dataset.attrs = {**dataset.attrs, **part.attrs}
    stores.write_dataset(place, dataset, LAYOUT)
    return CalibrationPart(dataset.attrs, partial(stores.load_dataset, place, LAYOUT))


def by_address(parts: Iterable[CalibrationPart], store: str) -> list[CalibrationPart]:
    """The parts as handles that workers can follow. Those that exist only in memory are put in the store."""
    present = {part.identity: part for part in read_parts(store)}
    return [
        present.get(part.identity) or write_part(store, part) if isinstance(part.origin, xr.Dataset) else part
        for part in parts
    ]


def keep_only(store: str, parts: Iterable[CalibrationPart]) -> None:
    """Remove the store's other parts, and any that a run left half written."""
    wanted = {place_of(store, part) for part in parts}
    for name in files.listdir(store):
        place = files.join(store, name)
        if files.is_partial(name):
            files.remove(place)
        elif _PART_NAME.fullmatch(name) and place not in wanted:
            stores.remove(place)


def _read_part(place: str) -> CalibrationPart | None:
    attrs = stores.read_attrs(place, LAYOUT)
    return None if attrs is None else CalibrationPart(attrs, partial(stores.load_dataset, place, LAYOUT))
