"""`write_products`: slopes and cubes that a user has changed, stored as `reduce` stores its own."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from ..core import flags
from ..core.errors import InputError
from ..core.variables import ATTRS, CUBE, IMAGE, labelled
from ..core.verdict import VERDICT
from ..instrument.labels import with_labels
from ..io import files, products
from ..io.fits.products import POSITIONS
from ..report.metrics import measure_metrics

CHANGED = "changed"  # the coordinate, and the key in the record
_OF_CUBES = ("wavelength", "wavelength_low", "wavelength_high", *POSITIONS)


def write_products(data: xr.Dataset | Iterable[xr.Dataset], out: files.PathLike, *, changed: str) -> list[str]:
    """Write slopes or cubes that you have changed, so that `open_products`, `combine` and `export` take them.

    Parameters
    ----------
    data : xarray.Dataset or list of them
        From `fit_ramps`, `extract` or `open_products`: of one exposure, or of several along `exposure`. They are
        computed one exposure at a time.
    out : path or URL
        A folder of their own. An earlier product of this function is replaced, and one of `reduce` never is.
    changed : str
        What you did. It is kept in the coordinate `changed` and the keyword CHANGED, after any earlier change.

    Returns
    -------
    list of str
        The exposures' names.

    Raises
    ------
    InputError
        If a product is not whole, or `reduce` has written an exposure of that name there. Nothing is then written.

    Examples
    --------
    >>> cubes = sd.open_products("out", "chi2")
    >>> sd.write_products(cubes.assign(flux=cubes.flux * 1.02), "mended", changed="2% for the window's frost")
    """
    if not isinstance(changed, str) or not changed.strip():
        raise InputError("changed", f"is {changed!r}", "say in a few words what you changed")
    out, by_name = files.resolve(out), dict[str, dict[str, xr.Dataset]]()
    for product in _one_by_one(data):
        kind, name = _kind_of(product), str(product["exposure"].item())
        if by_name.setdefault(name, {}).setdefault(kind, product) is not product:
            raise InputError(name, f"has two {kind!r} products", "write one, or give them other names in `exposure`")
    earlier = {name: products.stated_record(out, name) for name in by_name}
    for name, record in earlier.items():
        in_the_way = record is None and any(files.exists(products.fits_path(out, name, kind)) for kind in by_name[name])
        if in_the_way or (record is not None and CHANGED not in record):
            raise InputError(files.join(out, name), "has products that are not changed ones", "give another folder")

    for name, new in by_name.items():
        kept = [kind for kind in (earlier[name] or {}).get("products", ()) if kind not in new]
        own = {kind: products.open_product(out, name, kind).load() for kind in kept}
        own |= {kind: _marked(product, changed.strip()) for kind, product in new.items()}
        own = {kind: own[kind] for kind in products.SUFFIXES if kind in own}
        with files.writing(out):
            products.write_exposure(out, name, own, _record(own))
    return list(by_name)


def _one_by_one(data: Any) -> Iterator[xr.Dataset]:
    for dataset in data if isinstance(data, list | tuple) else [data]:
        if not isinstance(dataset, xr.Dataset):
            remedy = "give the whole slope or cube, as in slope.assign(rate=your_rate)"
            raise InputError("write_products", f"was given a {type(dataset).__name__}", remedy)
        if "exposure" not in dataset.coords or "identity" not in dataset.coords:
            remedy = "keep the coordinates that fit_ramps, extract or open_products gave it"
            raise InputError("write_products", "was given a dataset that does not say which exposure it is", remedy)
        dataset = with_labels(dataset)
        if "exposure" in dataset.dims:
            yield from (dataset.isel(exposure=index) for index in range(dataset.sizes["exposure"]))
        else:
            yield dataset


def _kind_of(product: xr.Dataset) -> str:
    """Its kind, if it is whole."""
    name, is_cube = str(product["exposure"].item()), "flux" in product
    values, dims = ("flux", CUBE) if is_cube else ("rate", IMAGE)
    if lacking := [each for each in (values, "variance", "dq", *_OF_CUBES * is_cube) if each not in product.variables]:
        raise InputError(name, f"has no {lacking[0]!r}", "keep every variable, and change them with .assign()")
    for each in (values, "variance", "dq"):
        if set(product[each].dims) != set(dims):
            raise InputError(name, f"has {each!r} on {product[each].dims}", f"give it the dimensions {dims}")
    frame = {"y": product["frame_height"].item(), "x": product["frame_width"].item()}
    for dim in dims[-2:]:
        if not np.array_equal(product[dim], np.arange(frame.get(dim, product.sizes[dim]))):
            raise InputError(name, f"is cut or reordered along {dim!r}", "give it whole, or use its to_netcdf")
    if (units := product[values].attrs.get("units", "DN/s")) != "DN/s":
        raise InputError(name, f"is in {units}", "give it in DN/s, or use its to_netcdf")
    if is_cube and product.attrs.get("METHOD") not in products.SUFFIXES:
        raise InputError(name, "does not say which method made it", 'add .assign_attrs(METHOD="chi2"), or "optimal"')
    return str(product.attrs["METHOD"]) if is_cube else "slope"


def _marked(product: xr.Dataset, changed: str) -> xr.Dataset:
    """In memory, with the types that products have, and with what was changed."""
    values, dims = ("flux", CUBE) if "flux" in product else ("rate", IMAGE)
    product = product.compute()
    image, variance, dq = (product[name].variable.transpose(*dims) for name in (values, "variance", "dq"))
    unknown = ~np.isfinite(image.values + variance.values)
    bits = np.nan_to_num(dq.values, nan=flags.DO_NOT_USE).astype(flags.DTYPE) | unknown * flags.DTYPE(flags.DO_NOT_USE)
    arrays = {values: image.astype(np.float32), "variance": variance.astype(np.float32), "dq": (dims, bits)}
    before = [product[CHANGED].item()] if CHANGED in product.coords else []
    text = "; ".join(dict.fromkeys(each for each in (*before, changed) if isinstance(each, str) and each))
    return labelled(product.assign(arrays).assign_coords({CHANGED: ((), np.array(text, object), ATTRS[CHANGED])}))


def _record(own: dict[str, xr.Dataset]) -> dict[str, Any]:
    """It names no options, calibration or algorithm, since those alone did not make it."""
    last = list(own.values())[-1]
    record: dict[str, Any] = {name: last[name].item() for name in VERDICT if name in last.coords}
    record |= {CHANGED: "; ".join(dict.fromkeys(each[CHANGED].item() for each in own.values()))}
    figures = measure_metrics(own) if "slope" in own else {}
    return record | {"options": {}, "calibration": {}, "algorithm": {}, "figures": figures, "warnings": []}
