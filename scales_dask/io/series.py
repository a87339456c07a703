"""The products of many exposures as one lazy dataset."""

import json
import sys
from collections.abc import Callable, Collection
from fnmatch import fnmatchcase
from functools import lru_cache, partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from dask.base import tokenize
from dask.task_spec import Task

from ..core.errors import InputError, choose, warn
from ..core.graphs import Graph, lazy_arrays
from ..core.variables import PACKED, SCALARS, labelled, shared_attrs
from ..instrument import keywords
from ..instrument.labels import Row, as_row, as_variables, later_labels, row_from_attrs, with_labels
from . import files, products, rebin
from .fits import raw
from .fits.products import POSITIONS, open_fits_product, sections_of, wavelengths_of
from .tiles import Section
from .zarr import stores

_CALIBRATION = ("CALBIAS", "CALRESP", "CALNOISE", "CALDARK", "CALFLAT", "CALOPTIC", "CALLENS")
_FILE = "fits_file"  # in the record of a product that has none of its own
_WAVELENGTHS = ("wavelength", "wavelength_low", "wavelength_high")


class _Array(NamedTuple):
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: Any
    read: Callable[[], np.ndarray]


class _Stored(NamedTuple):
    """One exposure's product, in a store or a lean file, with none of its arrays read."""

    attrs: dict[str, Any]
    row: Row
    arrays: dict[str, _Array]
    coordinates: Collection[str]  # which of the arrays are
    wavelengths: Callable[[], dict[str, Any]]


def open_products(
    out: files.PathLike | pd.DataFrame,
    kind: str = "chi2",
    *,
    mode: str | None = None,
    target: str | None = None,
    match: str = "*",
) -> xr.Dataset:
    """Open the finished products under a folder, lazily, along the dimension `exposure`.

    Parameters
    ----------
    out : path or URL, or pandas.DataFrame
        The output folder of `reduce`, or one night's folder in it; or some rows of that folder's `index`.
    kind : {"chi2", "optimal", "slope"}
    mode, target : str, optional
        Take only the exposures of this mode (such as "LowRes-L" or "Imager") or target, in any letter case.
        A target is TARGNAME or OBJECT. An offset sky that keeps its star's TARGNAME is not taken for the star.
    match : str, optional
        Take only the exposures whose names match this pattern, such as ``night1/*``.

    Returns
    -------
    xarray.Dataset
        The variables and coordinates of `fit_ramps` or `extract`, in DN/s, on (exposure, y, x) or (exposure,
        wavelength, lens_y, lens_x), with a chunk for each exposure, in order of time. `exposure` holds the names.
        The attrs are those that all exposures share, and each CAL keyword lists all of their calibrations. Cubes
        with other wavelength bins are put on those that most have, with a warning.

    Raises
    ------
    InputError
        If there are none, or they are not on one grid.

    Examples
    --------
    >>> cubes = sd.open_products("out", "chi2", target="HR 8799")
    >>> sd.spectrum(cubes.isel(exposure=0), x=54, y=54, radius=2).flux.plot()
    >>> slope = sd.open_products("out", "slope").sel(exposure="ss261221_00043")
    >>> finer = sd.extract(slope, sd.open_calibration("out"), bins=40)
    """
    kind = choose("kind", kind, products.SUFFIXES)
    if isinstance(out, pd.DataFrame | pd.Series):
        out, every = _of_table(out, kind, match)
    else:
        every = finished(out, match)
    offered = {name: record for name, record in every.items() if kind in record["products"]}
    records = {
        n: r for n, r in offered.items() if mode is None or r["exposure"]["mode"].lower() == mode.strip().lower()
    }
    if target is not None:
        called = {
            n: r
            for n, r in records.items()
            if keywords.is_called(r["exposure"], target) or r["exposure"]["target"] == target
        }
        records = keywords.without_skies(called, target)
    if not records:
        choices = sorted({f"{r['exposure']['target']!r} in {r['exposure']['mode']}" for r in offered.values()})
        remedy = f"choose among {', '.join(choices[:20])}" if choices else "check the path, or run reduce"
        if not choices and kind == "slope" and any(products.LEAN in record for record in every.values()):
            remedy = "--lean keeps only the cubes, so run reduce without it"
        raise InputError(out, f"holds no finished {kind!r} product that matches", remedy)
    return join_products(out, kind, records)


def _of_table(table: Any, kind: str, match: str) -> tuple[str, dict[str, dict[str, Any]]]:
    """The folder of some rows of `index`, and their records by name, in the table's order."""
    table = table.to_frame().T if isinstance(table, pd.Series) else table
    table = table.reset_index() if "exposure" in table.index.names and "exposure" not in table else table
    if not {"exposure", "folder"} <= set(table.columns):
        raise InputError(
            "the table", "lacks the column 'exposure' or 'folder'", "give whole rows of what index returns"
        )
    if len(folders := set(table["folder"])) != 1:
        cause = f"has rows of {len(folders)} folders" if folders else "has no row"
        raise InputError("the table", cause, "select some rows of one folder's index")
    out, records = folders.pop(), {}
    for name in table["exposure"]:
        if name == match or fnmatchcase(name, match):
            records[name] = products.read_record(out, name, copies=False) or {"products": ()}
            if kind not in records[name]["products"]:
                raise InputError(files.join(out, name), f"has no finished {kind!r} product", "leave its row out")
    return out, records


def join_products(out: files.PathLike, kind: str, records: dict[str, dict[str, Any]]) -> xr.Dataset:
    """One product of each of these exposures, given by name with its record, along `exposure`.

    The record of a lone FITS file, such as the quicklook writes, is what `record_of_file` gives.
    """
    every = (_opener(record)(out, name, kind, record) for name, record in records.items())
    first = next(every)
    attrs, shared, rows, reads = first.attrs, first.arrays, list[Row](), []
    by_bins: dict[Any, dict[str, Any]] = {}
    parts: dict[str, dict[str, None]] = {key: {} for key in _CALIBRATION}
    for name, stored in zip(records, chain([first], every), strict=True):  # little of each is kept: they may be many
        rows.append(_compact(later_labels(stored.attrs) | stored.row | {"exposure": name}, _encodable))
        _check_one_grid(out, kind, (rows[0], first), (rows[-1], stored))
        attrs = shared_attrs([attrs, stored.attrs])
        shared = {key: array for key, array in shared.items() if key in stored.arrays}
        reads.append({key: stored.arrays[key].read for key in shared})
        bins = (
            stored.attrs.get("bins_identity"),
            *(array.shape for key, array in stored.arrays.items() if key == "correlation"),
        )
        by_bins.setdefault(bins, {})[name] = records[name]
        for key in parts.keys() & stored.attrs.keys():
            parts[key][stored.attrs[key]] = None
    calibrations = {key: ",".join(identities) for key, identities in parts.items() if identities}
    if len(by_bins) > 1:
        groups = [join_products(out, kind, group) for group in by_bins.values()]
        return rebin.joined(groups, [row["exposure"] for row in rows]).assign_attrs(calibrations)

    outputs = {name: (tuple((n,) for n in array.shape), array.dtype) for name, array in shared.items()}
    token = tokenize(files.resolve(out), kind, [tokenize(repr(each)) for each in records.items()])
    ranks = {name: len(array.shape) for name, array in shared.items()}
    lazy = lazy_arrays(partial(_add_reads, ranks, reads), outputs, token, leading=(len(rows),))
    dataset = xr.Dataset({n: (("exposure", *a.dims), lazy[n]) for n, a in shared.items()}, first.wavelengths())
    dataset = dataset.set_coords(shared.keys() & first.coordinates)
    dataset.attrs = {key: value for key, value in attrs.items() if key not in SCALARS.values()} | calibrations
    if len(scales := {row["plate_scale"] for row in rows}) == 1:
        dataset.attrs["plate_scale"] = scales.pop()
    return with_labels(labelled(dataset), as_variables(rows, {"exposure": len(rows)}))


def finished(out: files.PathLike, match: str = "*") -> dict[str, dict[str, Any]]:
    """The records of the finished exposures whose names match, by name, in order of time, without thumbnails."""
    records = {}
    for name in products.list_exposures(out):
        if name == match or fnmatchcase(name, match):
            if record := products.read_record(out, name, copies=False):
                record.get("figures", {}).pop("thumbnail", None)
                records[name] = _compact(record, sys.intern)
            else:
                path = files.join(out, name)
                warn(f"{path}: has lost some of its files or has damaged ones, and is left out; run reduce again")
    return dict(sorted(records.items(), key=lambda item: item[1]["exposure"]["mjd"] or np.inf))


def _compact(value: Any, text: Callable[[str], str]) -> Any:
    """A JSON value with `text` of each string, and its keys interned, so that all exposures share one copy of them."""
    if isinstance(value, dict):
        return {sys.intern(key): _compact(each, text) for key, each in value.items()}
    if isinstance(value, list):
        return [_compact(each, text) for each in value]
    return text(value) if isinstance(value, str) else value


def _encodable(text: str) -> str:
    """With escapes for the bytes of a file's name that are not UTF-8. pandas, and so xarray, cannot hold those."""
    return sys.intern(text.encode(errors="backslashreplace").decode())


def record_of_file(path: str, optics: str | None) -> dict[str, Any]:
    """For `join_products`. Cubes that were made with the same `optics` part are taken to have the same bins."""
    with files.reading(path):
        return {_FILE: path, "stamp": files.info(path)["stamp"], "optics": optics}


def _opener(record: dict[str, Any]) -> Callable[..., _Stored]:
    return _of_file if _FILE in record else _of_lean if products.LEAN in record else _of_group


def _of_group(out: files.PathLike, name: str, kind: str, record: dict[str, Any]) -> _Stored:
    if (document := stores.read_document(path := files.join(products.zarr_path(out, name), kind))) is None:
        raise InputError(path, "was removed while it was being opened", "wait for reduce to finish")
    attrs, members = document["attributes"], document["consolidated_metadata"]["metadata"]
    arrays = {}
    for key, member in members.items():
        if member["shape"]:
            read = partial(_read, path, sys.intern(key), sys.intern(json.dumps(member)))
            arrays[key] = _Array(tuple(member["dimension_names"]), tuple(member["shape"]), member["data_type"], read)
    if PACKED in members:
        row = json.loads(members[PACKED]["fill_value"])
    else:
        row = row_from_attrs(attrs, dict(zip(arrays["dq"].dims, arrays["dq"].shape, strict=True)))
    waves = {key: arrays.pop(key) for key in _WAVELENGTHS if key in arrays}
    coordinates = members["dq"]["attributes"].get("coordinates", "").split()
    return _Stored(attrs, row, arrays, coordinates, lambda: {key: (a.dims, a.read()) for key, a in waves.items()})


def _of_lean(out: files.PathLike, name: str, kind: str, record: dict[str, Any]) -> _Stored:
    about = record[products.LEAN][kind]
    return _of_fits(products.fits_path(out, name, kind), about["attrs"], about["labels"])


def _of_file(out: files.PathLike, name: str, kind: str, record: dict[str, Any]) -> _Stored:
    return _opened_file(record[_FILE], record["stamp"], record["optics"])


@lru_cache(1024)  # a sequence that is being watched is joined again whenever it grows
def _opened_file(path: str, stamp: Any, optics: str | None) -> _Stored:
    product = open_fits_product(path)
    return _of_fits(path, product.attrs | {"bins_identity": optics}, as_row(product))


def _of_fits(path: str, attrs: dict[str, Any], row: Row) -> _Stored:
    found = raw.open_fits(path, extensions=True)
    arrays = {
        key: _Array(dims, section.shape, section.dtype, partial(_read_section, found.source, found.identity, section))
        for key, (dims, section) in sections_of(found).items()
    }
    return _Stored(attrs, row, arrays, POSITIONS, partial(wavelengths_of, found))


def _check_one_grid(out: files.PathLike, kind: str, one: tuple[Row, _Stored], other: tuple[Row, _Stored]) -> None:
    (first_row, first), (row, stored) = one, other
    if kind != "slope" and row["mode"] != first_row["mode"]:
        difference = f"mode ({first_row['mode']} and {row['mode']})"
    elif row["camera"] != first_row["camera"]:
        difference = "camera"
    elif row["window"] != first_row["window"]:
        difference = "their window on the detector"
    elif any(stored.arrays[n].shape[-2:] != first.arrays[n].shape[-2:] for n in stored.arrays.keys() & first.arrays):
        difference = f"shape ({list(first.arrays['dq'].shape)} and {list(stored.arrays['dq'].shape)})"
    else:
        return
    cause = f"{first_row['exposure']} and {row['exposure']} differ in {difference}"
    raise InputError(out, cause, "choose some with mode=, target= or match=")


def _add_reads(ranks: dict[str, int], reads: list[dict[str, Callable[[], np.ndarray]]], graph: Graph) -> None:
    """`ranks` gives each array's number of dimensions, and `reads` how to read it in each exposure."""
    (index,) = graph.index
    for name, rank in ranks.items():
        graph.output(name, (0,) * rank, Task(None, reads[index][name]), ...)


def _read_section(source: str, identity: str, section: Section) -> np.ndarray:
    """One exposure's array in FITS. Another file of that name may have the same size and time, but not the header."""
    values = section.read()
    if raw.open_fits(source).identity != identity:
        raise InputError(source, "has changed since it was opened", "open the products again")
    return values


def _read(group: str, name: str, document: str) -> np.ndarray:
    """One exposure's array. A chunk that has gone since it was opened must not pass for fill values."""
    array = stores.open_array(path := files.join(group, name), document)
    with files.reading(path):
        values = np.asarray(array[...])
        files.info(files.join(path, "c" + ".0" * array.ndim))
    return values
