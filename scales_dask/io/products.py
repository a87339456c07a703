"""The products of an exposure under OUT, which are whole or absent.

    OUT/<name>.zarr/{slope,optimal,chi2}       a group for each product
    OUT/<name>_{L1,opt_L2,chi_L2}.fits         the same, for other tools
    OUT/<name>.zarr/zarr.json                  the record, written last: the exposure is done when it is there

A lean exposure has only FITS files, and the record ends the last of them.

A name is a stem, or a relative path such as night1/stem. New products replace old ones as `staging` describes.
"""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from .. import __version__
from ..core.errors import InputError
from ..core.identity import digest
from ..core.variables import ATTRS, COVARIANCE_TERMS, FIRST_INDEX, PACKED, SCALAR_COORDS, SCALARS, for_json
from ..instrument import edits
from ..instrument.labels import Row, as_row, exposure_of, with_labels
from . import files, staging
from .fits import record as embedded
from .fits.products import open_fits_product, product_hdus, write_fits
from .names import CALIBRATION, STORE
from .zarr import stores

SUFFIXES = {"slope": "_L1.fits", "optimal": "_opt_L2.fits", "chi2": "_chi_L2.fits"}
LEAN = "lean"  # in a lean exposure's record: each product's attrs and labels, as a store would have them
_LAST_FIRST = ("chi2", "optimal", "slope")  # the first of these that a lean exposure has holds its record
_ZARR_2 = (".zgroup", ".zarray", ".zattrs", ".zmetadata")  # the marks of a store that someone else wrote

Products = Mapping[str, xr.Dataset]  # by kind
Rows = Mapping[str, Row]
Locator = Callable[[str], str]  # from the ending of one of an exposure's names to its path


class StagedExposure(NamedTuple):
    """An exposure's products, whole under another name, and their record as it is stored."""

    staged: staging.Staged
    record: dict[str, Any]

    def install(self) -> dict[str, Any]:
        """Put them in place of the old ones, and return the record."""
        self.staged.install()
        return self.record


def _locator(out: files.PathLike, name: str) -> Locator:
    return staging.locator(files.join(out, files.check_name(name)))


def zarr_path(out: files.PathLike, name: str) -> str:
    return _locator(out, name)(STORE)


def fits_path(out: files.PathLike, name: str, kind: str) -> str:
    return _locator(out, name)(SUFFIXES[kind])


def write_exposure(
    out: files.PathLike, name: str, products: Products, record: Mapping[str, Any], lean: bool = False
) -> dict[str, Any]:
    """Replace an exposure's products, given by kind and in memory, and return its record as it is stored.

    `record` says how they were made: options, and the identities of the calibration.
    """
    return stage_exposure(out, name, products, record, lean).install()


def stage_exposure(
    out: files.PathLike, name: str, products: Products, record: Mapping[str, Any], lean: bool = False
) -> StagedExposure:
    """The part of `write_exposure` that any worker may do, since it touches no file that was there."""
    rows = {kind: as_row(data) | {"exposure": name} for kind, data in products.items()}
    exposure = exposure_of(next(iter(rows.values())))
    summary = {"name": name, "source": exposure.source, "identity": exposure.identity, "version": __version__}
    facts = {**vars(exposure), "shape": list(exposure.shape)}  # so that a list of exposures need open no product
    record = {**summary, "products": list(products), "exposure": facts, **record}
    base = files.join(out, files.check_name(name))
    if not _holds_only_products(path := base + STORE):
        raise InputError(path, "is in the way, and is not an exposure's products", "choose another OUT, or move it")
    with staging.attempt(base) as draft:
        (_write_lean if lean else _write_full)(draft, products, rows, record)
    endings = [SUFFIXES[kind] for kind in reversed(_LAST_FIRST) if kind in products] + ([] if lean else [STORE])
    possible = [STORE, *(SUFFIXES[kind] for kind in _LAST_FIRST), stores.DAMAGED]
    is_whole = partial(read_record, files.parent(draft), files.basename(draft))
    return StagedExposure(staging.Staged(base, draft, is_whole, endings, possible), record)


def _write_full(base: str, products: Products, rows: Rows, record: dict[str, Any]) -> None:
    path, sizes = base + STORE, dict[str, int]()
    for kind, dataset in products.items():
        written = _write_group(files.join(path, kind), dataset, rows[kind])
        sizes |= {f"{kind}/{key}": size for key, size in written.items()}
    record |= _write_fits_files(base, products, rows)
    stores.write_attrs(path, "products", record, sizes, stores.members_of(path, products))


def _write_lean(base: str, products: Products, rows: Rows, record: dict[str, Any]) -> None:
    last = next(kind for kind in _LAST_FIRST if kind in products)
    record |= _write_fits_files(base, {kind: products[kind] for kind in products if kind != last}, rows)
    record[LEAN] = {kind: {"attrs": _attrs(products[kind], row), "labels": row} for kind, row in rows.items()}
    hdus = product_hdus(products[last].compute() if products[last].chunks else products[last], rows[last])
    files.write_whole(base + SUFFIXES[last], embedded.with_record(hdus, record), durable=True)


def _write_fits_files(base: str, products: Products, rows: Rows) -> dict[str, Any]:
    """Put them on the disk, and return what the record says of them."""
    sizes = {kind: write_fits(base + SUFFIXES[kind], products[kind], rows[kind]) for kind in products}
    if sizes:
        files.sync(files.parent(base), [files.basename(base) + SUFFIXES[kind] for kind in sizes])
    return {"fits_sizes": sizes, "fits_checksums": stores.checksums_of(sizes)}


def _write_group(path: str, dataset: xr.Dataset, row: Row) -> dict[str, int]:
    """A product in few variables, since each costs files and shared disks limit those. `with_labels` undoes it."""
    dropped = (row.keys() | FIRST_INDEX.keys()) - set(COVARIANCE_TERMS)
    variables = {name: variable for name, variable in dataset.variables.items() if name not in dropped}
    about = ATTRS[PACKED] | edits.note(dataset.attrs)
    variables[PACKED] = xr.Variable((), np.array(json.dumps(row), object), about, fastpath=True)
    return stores.write_variables(path, variables, dataset.data_vars, _attrs(dataset, row), "products")


def _attrs(dataset: xr.Dataset, row: Row) -> dict[str, Any]:
    attrs = {key: value for key, value in dataset.attrs.items() if key not in ("units", "long_name")}
    attrs |= {key: row[name] for name, key in SCALARS.items() if name in row}
    attrs |= {key: row[name] for name, key in SCALAR_COORDS.items() if row.get(name)}
    if "wavelength" in dataset.variables:  # a hash by which cubes are joined without reading them
        edges = [dataset.variables[f"wavelength_{end}"].values.astype(float).round(9) for end in ("low", "high")]
        attrs["bins_identity"] = digest(np.stack(edges).tolist())
    return for_json(attrs)


def read_record(out: files.PathLike, name: str, *, copies: bool = True) -> dict[str, Any] | None:
    """An exposure's record, or None unless each of its files is there at its full size. No pixel is read.

    Without `copies`, the FITS files that repeat a store's groups may be missing.
    """
    path_of = _locator(out, name)
    record = stores.read_attrs(path_of(STORE), "products") or _lean_record(path_of)
    if record is None or (LEAN in record and files.exists(path_of(stores.DAMAGED))):
        return None
    sizes = record["fits_sizes"] if copies or LEAN in record else {}
    return record if all(_has_size(path_of(SUFFIXES[kind]), size) for kind, size in sizes.items()) else None


def stated_record(out: files.PathLike, name: str) -> dict[str, Any] | None:
    """An exposure's record, whatever has become of its files."""
    path_of = _locator(out, name)
    return stores.read_attrs(path_of(STORE), "products", check_files=False) or _lean_record(path_of)


def _lean_record(path_of: Locator) -> dict[str, Any] | None:
    return next(filter(None, (embedded.read_record(path_of(SUFFIXES[kind])) for kind in _LAST_FIRST)), None)


def _has_size(path: str, size: int) -> bool:
    with files.reading(path), suppress(FileNotFoundError):
        return bool(files.info(path)["size"] == size)
    return False


def damage_note(out: files.PathLike, name: str, record: Mapping[str, Any]) -> str:
    """The file that tells readers and later runs that the exposure is not whole."""
    path_of = _locator(out, name)
    return path_of(stores.DAMAGED) if LEAN in record else files.join(path_of(STORE), stores.DAMAGED)


def damaged_files(out: files.PathLike, name: str) -> list[str]:
    """An exposure's files that are missing or not as they were written. Every byte is read."""
    if (record := stated_record(out, name)) is None and not files.exists(zarr_path(out, name)):
        found = [path for kind in _LAST_FIRST if files.exists(path := fits_path(out, name, kind))]
        return found[:1] or [files.join(out, name)]  # a lean file that has lost its end, or all that the name had
    record = record or {}
    if LEAN in record:
        last = fits_path(out, name, next(kind for kind in _LAST_FIRST if kind in record["products"]))
        damaged = [] if embedded.is_intact(last, record) else [last]
    else:
        damaged = stores.damaged_files(zarr_path(out, name))
    for kind, size in record.get("fits_sizes", {}).items():
        file, checksum = fits_path(out, name, kind), record.get("fits_checksums", {}).get(kind)
        if not _has_size(file, size) or (checksum is not None and not files.matches(file, checksum)):
            damaged.append(file)
    return damaged


def open_product(out: files.PathLike, name: str, kind: str) -> xr.Dataset:
    """One product of a finished exposure. Its variables are read when they are first used."""
    record, path = stated_record(out, name), zarr_path(out, name)
    if record is None or kind not in record["products"]:
        raise InputError(path, f"has no finished {kind!r} product", "run reduce, with a --method that makes it")
    if LEAN in record:
        return open_fits_product(fits_path(out, name, kind))
    return with_labels(stores.open_dataset(files.join(path, kind), "products"))


def list_exposures(out: files.PathLike) -> list[str]:
    """The names of the exposures under OUT that have a record, in order."""
    groups, others = set[str](), set[str]()
    for entry, is_store in _walk(out):
        if is_store:
            groups.add(entry.removesuffix(STORE))
        others.update(entry.removesuffix(end) for end in SUFFIXES.values() if entry.endswith(end) and not is_store)
    full = {name for name in groups if files.is_name(name) and stores.layout_of(zarr_path(out, name)) == "products"}
    lean = (name for name in others - groups if files.is_name(name) and _lean_record(_locator(out, name)))
    return sorted(full.union(lean), key=lambda name: (name + STORE).split("/"))


def _walk(out: files.PathLike, prefix: str = "") -> Iterator[tuple[str, bool]]:
    """The files and the zarr stores below OUT, by relative name, and whether each is a store."""
    with files.reading(out):
        entries = staging.listdir(folder := files.join(out, prefix))
    for name, is_folder in entries.items():
        if not is_folder or name.endswith(STORE):
            yield prefix + name, is_folder
        elif not name.startswith(".") and not files.is_link(files.join(folder, name)):
            yield from _walk(out, f"{prefix}{name}/")


def _holds_only_products(path: str) -> bool:
    """Whether all that is at a path, finished or not, is an exposure's products."""
    entries = {name for name in files.listdir(path) if not name.startswith(".") or name in _ZARR_2}
    if files.basename(path) == CALIBRATION or not entries <= {*SUFFIXES, stores.MARK}:
        return False
    return stores.MARK not in entries or stores.layout_of(path) in ("products", None)
