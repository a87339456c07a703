"""The share of a source's light that a coronagraph's mask passes, from the user's table."""

import re
from collections.abc import Callable
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Column, Table

from ..core.errors import InputError
from ..io import files
from ..sequence.standard import read_table

_EXAMPLE = 'give two columns, as in "separation (arcsec), throughput", with throughputs from 0 to 1'
_UNITS = {"mas": u.mas, "milliarcsec": u.mas, "arcsec": u.arcsec, "arcsecs": u.arcsec, "arcseconds": u.arcsec}


def mask_throughput(table: Any) -> Callable[[np.ndarray], np.ndarray]:
    """The throughput as a function of arcseconds: NaN nearer than the table's first row, and its last value beyond."""
    if table is None:
        return np.ones_like
    source = "the mask's table" if isinstance(table, Table) else files.resolve(table)
    table = table if isinstance(table, Table) else read_table(source)
    numeric = [name for name in table.colnames if table[name].dtype.kind in "fiu"]
    units = {name: unit for name in numeric if (unit := _angle_unit(table, name))}
    if len(numeric) != 2 or len(units) != 1:
        raise InputError(
            source, f"has no one separation and throughput among {', '.join(table.colnames[:8])}", _EXAMPLE
        )
    ((axis, unit),) = units.items()
    (other,) = set(numeric) - {axis}
    arcsec = _numbers(table[axis]) * unit.to(u.arcsec)
    passed = _numbers(table[other])
    known = np.isfinite(arcsec) & np.isfinite(passed)
    arcsec, passed = arcsec[known], passed[known]
    if len(set(arcsec)) < max(len(arcsec), 2) or arcsec.min() < 0:
        raise InputError(source, "has fewer than two rows, or a separation that is negative or repeated", _EXAMPLE)
    if passed.min() < 0 or not 0 < passed.max() < 1.1:  # a measured curve may pass 1 a little
        raise InputError(source, f"has throughputs from {passed.min():g} to {passed.max():g}", _EXAMPLE)
    order = np.argsort(arcsec)

    def at(separation: np.ndarray) -> np.ndarray:
        values = np.interp(separation, arcsec[order], passed[order], left=np.nan)
        return np.where(values > 0, values, np.nan)

    return at


def _angle_unit(table: Table, name: str) -> Any:
    """The column's own unit if that is an angle, or else the one that its name ends with."""
    stated = getattr(table[name], "unit", None)
    if stated is not None and stated.is_equivalent(u.arcsec):
        return stated
    return _UNITS.get((re.findall("[a-z]+", name.lower()) or [""])[-1])


def _numbers(column: Column) -> np.ndarray:
    """A table's column, with NaN for its blanks."""
    return np.array(np.ma.filled(np.ma.array(column, float), np.nan))
