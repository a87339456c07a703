"""The exposures that serve a target's search, chosen by name: the star with no mask, and a reference star."""

import xarray as xr

from ..core.errors import InputError
from ..io.rebin import on_bins_of
from ..sequence.selection import Records, Selection, nearest_nights


def set_aside(selection: Selection, option: str, name: str | None) -> Records:
    """The exposures of this name, which then count as no target's. A star that is its own `--psf` stays a target."""
    if name is None:
        return {}
    named = {key: record for key, record in selection.named(option, name).items() if key not in selection.skies}
    if not named:
        raise InputError(option, f"{name!r} names only skies", "name the exposures of a star")
    selection.science = {key: each for key, each in selection.science.items() if key not in named} or selection.science
    return named


def open_alike(
    selection: Selection, option: str, offered: Records, target: Records, cubes: xr.Dataset
) -> tuple[xr.Dataset, list[str]]:
    """Those of the exposures that suit the target, less their sky and in its `cubes`' bins; and those that are kept."""
    nights = nearest_nights(selection.alike(option, offered, target), target)
    records = {name: record for night in nights for name, record in night.items()}
    return on_bins_of(selection.open(records)[0], cubes), selection.kept(records)
