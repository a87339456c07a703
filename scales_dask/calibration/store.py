"""A calibration on disk or in an object store: a zarr group with one subgroup for each part."""

import re
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import xarray as xr

from ..core.errors import InputError
from ..io import files, staging
from ..io.zarr import stores
from .parts import CalibrationPart

LAYOUT: stores.Layout = "calibration"
_PART_NAME = re.compile(r"[a-z]+-[0-9a-f]{16}")


class StagedPart(NamedTuple):
    """A part that is whole under another name, and the handle that it will have in the store."""

    staged: staging.Staged
    part: CalibrationPart

    def install(self) -> CalibrationPart:
        self.staged.install()
        return self.part


def place_of(store: str, part: CalibrationPart) -> str:
    return files.join(store, f"{part.kind}-{part.identity}")


def read_parts(store: str) -> list[CalibrationPart]:
    """A handle on each whole part in the store. No array is read."""
    if stores.read_attrs(store, LAYOUT) is None:
        raise InputError(store, "is not a calibration", "give what `calibrate` or `reduce` wrote, or reference files")
    with files.reading(store):
        entries = staging.listdir(store)
    places = (files.join(store, name) for name, is_folder in entries.items() if is_folder and name[0] != ".")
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
    return stage_part(store, part).install()


def stage_part(store: str, part: CalibrationPart) -> StagedPart:
    """The part of `write_part` that any worker may do, since it touches no file that was there."""
    place = place_of(store, part)
    dataset = part.load().copy()
    dataset.attrs = {**dataset.attrs, **part.attrs}
    with staging.attempt(place) as draft:
        stores.write_dataset(draft, dataset, LAYOUT)
    staged = staging.Staged(place, draft, partial(stores.read_attrs, draft, LAYOUT))
    return StagedPart(staged, CalibrationPart(dataset.attrs, partial(_load, place), store))


def by_address(parts: Iterable[CalibrationPart], store: str) -> list[CalibrationPart]:
    """The parts as handles that workers can follow. Those that exist only in memory are put in the store."""
    present = {part.identity: part for part in read_parts(store)}
    return [
        present.get(part.identity) or write_part(store, part) if isinstance(part.origin, xr.Dataset) else part
        for part in parts
    ]


def remove_part(store: str, part: CalibrationPart) -> None:
    """Its mark goes first, so that it never looks whole while it goes."""
    files.remove(files.join(place := place_of(store, part), stores.MARK))
    files.remove(place)


def tidy(store: str) -> None:
    """Finish or remove what a run left half done. A damaged part stays, since a backup may mend it."""
    staging.tidy(store, below=False)
    for name in filter(_PART_NAME.fullmatch, files.listdir(store)):
        if stores.MARK not in files.listdir(place := files.join(store, name)):
            files.remove(place)


def _read_part(place: str) -> CalibrationPart | None:
    attrs = stores.read_attrs(staging.located(place), LAYOUT)
    return None if attrs is None else CalibrationPart(attrs, partial(_load, place), files.parent(place))


def _load(place: str) -> xr.Dataset:
    return stores.load_dataset(staging.located(place), LAYOUT)
