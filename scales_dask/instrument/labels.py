"""An exposure's facts as coordinates, which follow its arrays through `sel`, `concat` and files.

A row is one exposure's small variables by name, as JSON can hold them, with `time` as a modified Julian date.
"""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from ..core.errors import InputError, Notice, collected_warnings, warn
from ..core.variables import ATTRS, EXTENSIONS, FIRST_INDEX, PACKED, SCALAR_COORDS, SCALARS, TextList, portable
from . import edits, keywords, window
from .exposure import Exposure
from .values import UNIX_EPOCH

Row = dict[str, Any]
Array = TypeVar("Array", xr.DataArray, xr.Dataset)

_SETUP = ("kind", "camera", "clock", "mode", "filter")
_TEXTS = ("name", "source", "identity", *_SETUP, "target", "applied", "header_error", "object_name", "window")
_ANGLES = ("ra", "dec", "position_angle", "parallactic_angle", "north_angle")
_NUMBERS = ("mjd", "frame_time", "wavelength", *_ANGLES, "plate_scale", "airmass", "fitted_reads")
_RENAMED = {"name": "exposure", "mjd": "time", "wavelength": "monochromator", "reads": "read_count"}
LABELS = {field: _RENAMED.get(field, field) for field in (*_TEXTS, *_NUMBERS, "reads", "frame_height", "frame_width")}
_DAY = 86_400_000  # milliseconds
_TIME_ENCODING = {"units": "milliseconds since 2030-01-01", "dtype": "float64"}  # exact, and legal in netCDF 3
_TEXT_ENCODING = {"dtype": "O"}  # `sel` makes a name fixed-width, which zarr 3 has no standard for


def labels(exposures: Exposure | Sequence[Exposure]) -> dict[str, xr.Variable]:
    """Scalar coordinates for one exposure, or coordinates along `exposure` for a list."""
    if isinstance(exposures, Exposure):
        return as_variables([row_of(exposures)], {})
    return as_variables([row_of(each) for each in exposures], {"exposure": len(exposures)})


def exposures_of(array: xr.DataArray | xr.Dataset, dims: Sequence[Any] = ()) -> list[Exposure]:
    """The facts at each index of these leading dimensions, in row-major order.

    The attrs stand in for any coordinate that is missing, as in arrays that an earlier release stored or a user built.
    """
    return with_exposures(array, dims)[1]  # type: ignore[type-var]


def with_exposures(array: Array, dims: Sequence[Any]) -> tuple[Array, list[Exposure]]:
    """`with_edits` and `exposures_of` at once. A step calls this where its array comes in, and passes the facts on."""
    array = with_edits(array)
    return array, _exposures_of(array, dims)


def with_edits(array: Array) -> Array:
    """The array, with its labels changed wherever its attrs have been edited since it was opened."""
    variables = array.coords.variables
    keeper = "identity" if "identity" in variables else PACKED
    keys = edits.edited(array.attrs, variables[keeper].attrs) if keeper in variables else []
    if not (keys := [key for key in keys if key not in edits.SET_BY_THE_FIT or _is_raw(array)]):
        return array
    sizes = dict(variables[keeper].sizes)
    before = _exposures_of(array, list(sizes))
    after = [_edited(exposure, array.attrs, keys) for exposure in before]
    if {"EXPTIME", "NREADS"} & set(keys) and "frame_time" not in keys:
        remedy = "change frame_time, or give open_reads the keywords"
        cause = "a change of EXPTIME or NREADS in the attrs does not change its frame time"
        warn(Notice(before[0].source, cause, remedy))
    old, new = list(map(row_of, before)), list(map(row_of, after))
    changed = {name for was, now in zip(old, new, strict=True) for name in now if now[name] != was[name]}
    coords = {name: variable for name, variable in as_variables(new, sizes).items() if name in changed}
    coords[keeper] = variables[keeper].copy(deep=False)
    coords[keeper].attrs = {**variables[keeper].attrs, **edits.note(array.attrs)}
    return array.assign_coords(coords)


def _is_raw(array: xr.DataArray | xr.Dataset) -> bool:
    return "missing" not in array.coords and PACKED not in array.coords


def _edited(exposure: Exposure, attrs: Mapping[Any, Any], keys: list[str]) -> Exposure:
    """The exposure with these attrs in place of its own. What they do not decide stays as its labels have it."""
    sizes = dict(zip("yx", exposure.shape, strict=True))
    cards = keywords.restated(attrs, from_cards(attrs, sizes), exposure) | {key: attrs[key] for key in keys}
    told = from_cards(cards | {"corrected": [*TextList(attrs.get("corrected", ())), *keys]}, sizes)
    fields = {field for key in keys for field in edits.FIELDS[key]}
    if told.header_error != exposure.header_error:
        fields |= {field for decided in edits.FIELDS.values() for field in decided} - set(edits.SET_BY_THE_FIT)
    return replace(exposure, **{field: getattr(told, field) for field in fields})


def _exposures_of(array: xr.DataArray | xr.Dataset, dims: Sequence[Any]) -> list[Exposure]:
    variables = dict(array.variables if isinstance(array, xr.Dataset) else array.coords.variables)
    _check_joined(array, variables)
    if not variables.keys() >= set(LABELS.values()):
        variables = labels(from_attrs(array)) | _unpacked(variables) | variables
    sizes = {dim: array.sizes[dim] for dim in dims}
    columns = [_column(variables[name], sizes) for name in LABELS.values()]
    return [exposure_of(dict(zip(LABELS.values(), row, strict=True))) for row in zip(*columns, strict=True)]


def with_labels(dataset: xr.Dataset, stated: Mapping[str, xr.Variable] | None = None) -> xr.Dataset:
    """A slope or a cube with the labels, scalars and indices that the steps gave it, however it was stored or opened.

    What it lacks as variables comes from `stated`, or its packed text, or else from its attrs.
    """
    variables = (dataset := with_edits(dataset)).variables
    if stated is None:
        _check_joined(dataset, variables)
        stated = _unpacked(variables) or as_variables([row_from_attrs(dataset.attrs, dataset.sizes, variables)], {})
    stated = dict(stated)
    if "identity" in stated:
        stated = as_variables([later_labels(dataset.attrs)], {}) | stated
    for dim in FIRST_INDEX.keys() & dataset.sizes.keys():
        stated[dim] = xr.Variable(dim, np.arange(dataset.sizes[dim]) + FIRST_INDEX[dim], ATTRS[dim])
    lacking = {name: variable for name, variable in stated.items() if name not in variables}
    if "identity" in lacking:
        lacking["identity"].attrs = edits.note(dataset.attrs)
    dataset = dataset.drop_vars(PACKED, errors="ignore")
    if measured := {name: lacking.pop(name) for name in (*SCALARS, *EXTENSIONS) if name in lacking}:
        dataset = dataset.assign(measured)
    dataset = dataset.assign_coords(lacking) if lacking else dataset
    dataset.attrs = portable(dataset.attrs)
    return dataset


def later_labels(attrs: Mapping[Any, Any]) -> Row:
    """The labels that a product of an earlier release has only as keywords."""
    return {"object_name": keywords.text(attrs, "OBJECT"), "window": window.window_of(attrs)}


def from_attrs(array: xr.DataArray | xr.Dataset) -> Exposure:
    """The facts in the header's keywords. One that cannot tell the set-up gives a `header_error`."""
    return from_cards(array.attrs, array.sizes)


def from_cards(attrs: Mapping[Any, Any], sizes: Mapping[Any, int]) -> Exposure:
    """As `from_attrs`, for an array that has these attrs and sizes."""
    attrs = {"frame_shape": [sizes.get(axis, 0) for axis in "yx"], **attrs}
    try:
        with collected_warnings():  # whoever reduces the file gives them
            return keywords.describe(attrs)
    except InputError as error:
        unknown: dict[str, Any] = dict.fromkeys(_SETUP, "")
        return Exposure(**keywords.file_facts(attrs), **unknown, header_error=f"{error.cause}; {error.remedy}")


def row_of(exposure: Exposure) -> Row:
    fields = {**vars(exposure), "frame_height": exposure.shape[0], "frame_width": exposure.shape[1]}
    return {name: fields[field] for field, name in LABELS.items()}


def row_from_attrs(attrs: Mapping[Any, Any], sizes: Mapping[Any, int], present: Iterable[Any] = ()) -> Row:
    """What a product's keywords say, which is all that format 1 kept. The header is not read if labels are present."""
    row = {} if set(LABELS.values()).issubset(present) else row_of(from_cards(attrs, sizes))
    keys = SCALAR_COORDS | (SCALARS if "wavelength" in sizes else {})
    row |= {name: attrs[key] for name, key in keys.items() if key in attrs}
    return {"gain": None, "stripe_covariance_2": 0.0, "stripe_covariance_20": 0.0, **row} | {
        "missing": ",".join(TextList(attrs.get("missing", ())))
    }


def as_row(product: xr.Dataset) -> Row:
    """The scalars of one exposure's slope or cube, and any array that lies on none of a product's own axes."""
    product = with_edits(product)
    variables = _unpacked(product.variables) | dict(product.variables)
    row = row_from_attrs(product.attrs, product.sizes, variables)
    for name, variable in variables.items():
        if name != PACKED and {"wavelength", *FIRST_INDEX}.isdisjoint(variable.dims):
            sizes = dict(variable.sizes) if variable.ndim else {}
            values = [None if value != value else value for value in _column(variable, sizes)]
            row[str(name)] = {"sizes": sizes, "values": values} if sizes else values[0]
    return row


def as_variables(rows: Sequence[Row], sizes: Mapping[Any, int]) -> dict[str, xr.Variable]:
    """Rows as variables on these leading dimensions. What some rows lack is NaN or empty text there."""
    variables = {}
    for name in {name: None for row in rows for name in row}:
        column, dims, encoding = [row.get(name) for row in rows], sizes, None
        known = next((value for value in column if value is not None), None)
        if isinstance(known, str):
            values, encoding = np.array([value or "" for value in column], object), _TEXT_ENCODING
        elif isinstance(known, dict):
            dims, blank = {**sizes, **known["sizes"]}, {"values": [None] * len(known["values"])}
            values = np.array([(value or blank)["values"] for value in column], float)
        else:
            values = np.array(column, float if None in column else None)
        if name == "time":
            days = (values - UNIX_EPOCH) * _DAY
            values, encoding = days.round().astype("timedelta64[ms]").view("datetime64[ms]"), _TIME_ENCODING
        values = values.reshape(tuple(dims.values()))
        variables[name] = xr.Variable(tuple(dims), values, ATTRS.get(name), encoding, fastpath=True)
    return variables


def _unpacked(variables: Mapping[Any, xr.Variable]) -> dict[str, xr.Variable]:
    if (packed := variables.get(PACKED)) is None:
        return {}
    return as_variables([json.loads(text) for text in _column(packed, dict(packed.sizes))], packed.sizes)


def _column(variable: xr.Variable, sizes: dict[Any, int]) -> list[Any]:
    values = variable.to_base_variable().set_dims(sizes).values if variable.ndim else variable.values
    if values.dtype.kind == "M":
        values = (values - np.datetime64(0, "ms")) / np.timedelta64(_DAY, "ms") + UNIX_EPOCH
    return (np.broadcast_to(values, tuple(sizes.values())) if sizes else values).ravel().tolist()


def exposure_of(row: Row) -> Exposure:
    row = later_labels({}) | row
    row = {field: None if row[name] != row[name] else row[name] for field, name in LABELS.items()}
    row |= {field: "" if row[field] is None else str(row[field]) for field in _TEXTS}  # netCDF may drop empty text
    shape = int(row.pop("frame_height")), int(row.pop("frame_width"))
    return Exposure(**{**row, "shape": shape, "reads": int(row["reads"]), "frame_time": row["frame_time"] or 0.0})


def _check_joined(array: xr.DataArray | xr.Dataset, variables: Mapping[Any, xr.Variable]) -> None:
    """`concat` gives every exposure the first one's attrs, and with coords="minimal" its coordinates too."""
    if array.sizes.get("exposure", 1) < 2:
        return
    if "source" in variables:
        source, names = variables["source"], variables.get("exposure")
        differ = names is not None and len(set(names.values)) > 1
        lost = differ and not source.ndim and f"/{array['exposure'].values[0]}." in f"/{source.values}"
    else:
        lost = not variables[PACKED].ndim if PACKED in variables else "scales_dask" in array.attrs
    if lost:
        cause = "were joined with only the first one's time, frame time and set-up"
        remedy = 'use open_products, give open_reads the list, or join them with coords="different"'
        raise InputError("the exposures", cause, remedy)
