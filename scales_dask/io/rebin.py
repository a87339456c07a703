"""Spectra on other wavelength bins, with their flux kept and their covariance carried along.

The sum of a spectrum up to each edge is known at its own edges. A cubic through the four nearest gives it at any other,
which blurs a line far less than sharing each bin's flux out evenly.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import sparse

from ..core import flags
from ..core.errors import warn
from ..core.variables import CUBE, shared_attrs

_POINTS = 4
_SLIGHT = 0.02  # the share of a bin by which a new one may reach past the ends, or draw on an unusable one


def edges_of(cube: xr.Dataset) -> np.ndarray:
    return np.r_[cube["wavelength_low"].values, cube["wavelength_high"].values[-1]]


def shares(old: np.ndarray, new: np.ndarray, density: bool = False) -> sparse.csr_array:
    """(new bin, old bin), given their edges: the share of each old bin's flux. A bin beyond the old ones gets NaN.

    With `density` the values are means over their bins, as Jy are, and not sums.
    """
    points = min(_POINTS, len(old))
    first = np.clip(np.searchsorted(old, new) - points // 2, 0, len(old) - points)
    up_to = np.zeros((len(new), len(old) - 1))  # the share of each old bin that lies below each new edge
    for k in range(points):
        others = old[first[:, None] + np.delete(np.arange(points), k)]
        lagrange = ((new[:, None] - others) / (old[first + k, None] - others)).prod(axis=1)
        up_to += lagrange[:, None] * (np.arange(len(old) - 1) < (first + k)[:, None])
    matrix = np.diff(up_to, axis=0).round(9)
    if density:
        matrix *= np.diff(old) / np.diff(new)[:, None]
    beyond = (new[:-1] < old[0] - _SLIGHT * (old[1] - old[0])) | (new[1:] > old[-1] + _SLIGHT * (old[-1] - old[-2]))
    matrix[beyond] = np.where(np.arange(len(old) - 1), 0, np.nan)
    return sparse.csr_array(matrix)


def rebinned(matrix: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """Values with the bins along their first axis. A new bin is NaN if it draws on one that is."""
    flat = values.reshape(len(values), -1)
    result = matrix @ np.nan_to_num(flat)
    result[abs(matrix) @ np.isnan(flat) > _SLIGHT] = np.nan
    return result.reshape(-1, *values.shape[1:]).astype(values.dtype)


def rebinned_covariance(
    matrix: sparse.csr_array, variance: np.ndarray, correlation: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The new variances (bin, …) and correlations (lag, bin, …). The old correlations may be shared along `…`."""
    (count, old), lags = matrix.shape, len(correlation)
    error, bands = np.sqrt(np.nan_to_num(variance)), np.zeros((lags + 1, count, variance[0].size), variance.dtype)
    for apart in range(min(lags + 1, old)):
        factor = np.nan_to_num(correlation[apart - 1, : old - apart]) if apart else 0.5  # the diagonal is met twice
        covariance = (factor * error[: old - apart] * error[apart:]).reshape(old - apart, -1)
        lower, upper = matrix[:, : old - apart], matrix[:, apart:]
        for lag in range(min(lags + 1, count)):
            both = lower[: count - lag] * upper[lag:] + upper[: count - lag] * lower[lag:]
            bands[lag, : count - lag] += both @ covariance
    bands = bands.reshape(lags + 1, count, *variance.shape[1:])
    for lag in range(1, min(lags + 1, count)):
        with np.errstate(invalid="ignore", divide="ignore"):
            bands[lag, :-lag] /= np.sqrt(bands[0, :-lag] * bands[0, lag:])
    return bands[0], np.nan_to_num(bands[1:], posinf=0, neginf=0)


def rebinned_flags(matrix: sparse.csr_array, dq: np.ndarray) -> np.ndarray:
    """Each new bin has the flags of all that it draws on."""
    flat, result = dq.reshape(len(dq), -1), np.zeros((matrix.shape[0], dq[0].size), flags.DTYPE)
    for bit in flags.NAMES:
        if (flat & bit).any():
            result[abs(matrix) @ (flat & bit > 0) > _SLIGHT] |= bit
    result[np.isnan(matrix.sum(axis=1))] = flags.DO_NOT_USE | flags.NO_CALIBRATION
    return result.reshape(-1, *dq.shape[1:])


def on_bins_of(cubes: xr.Dataset, model: xr.Dataset) -> xr.Dataset:
    """Cubes along `exposure`, lazily, on the bins of another cube. Images, and cubes that have those bins, stay."""
    if "wavelength" not in cubes.dims:
        return cubes
    if cubes.sizes["wavelength"] == model.sizes["wavelength"] and np.allclose(
        edges_of(cubes), edges_of(model), 1e-9, 0
    ):
        return cubes
    matrix, names = shares(edges_of(cubes), edges_of(model)), ("flux", "variance", "correlation", "dq")
    dims = [[dim for dim in ("lag", *CUBE) if dim in cubes[name].dims] for name in names]
    arrays = xr.apply_ufunc(
        _one_cube,
        *(cubes.variables[name] for name in names),
        kwargs={"matrix": matrix},
        input_core_dims=dims,
        output_core_dims=[["new" if dim == "wavelength" else dim for dim in each] for each in dims],
        vectorize=True,
        dask="parallelized",
        output_dtypes=[cubes[name].dtype for name in names],
        dask_gufunc_kwargs={"output_sizes": {"new": matrix.shape[0]}},
    )
    result = cubes.drop_dims("wavelength").assign_coords(model[["wavelength_low", "wavelength_high"]].coords)
    for name, axes, array in zip(names, dims, arrays, strict=True):
        result[name] = (("exposure", *axes), array.data, cubes[name].attrs)
    return result


def joined(parts: Sequence[xr.Dataset], names: Sequence[str]) -> xr.Dataset:
    """Cubes with different bins as one dataset, in the order of these names, on the bins that most of them have."""
    model = max(parts, key=lambda part: part.sizes["exposure"])
    other = next(part for part in parts if part is not model)["exposure"].values[0]
    warn(f"{other}: has other wavelength bins than {model['exposure'].values[0]}, and is put on those")
    shared = set.intersection(*(set(part.variables) for part in parts))
    parts = [on_bins_of(part.drop_vars(set(part.variables) - shared), model) for part in parts]
    whole = xr.concat(parts, "exposure", data_vars="minimal", coords="minimal", compat="override", join="inner")
    whole.attrs = shared_attrs([part.attrs for part in parts])
    return whole.sel(exposure=list(names))


def _one_cube(
    flux: np.ndarray, variance: np.ndarray, correlation: np.ndarray, dq: np.ndarray, matrix: sparse.csr_array
) -> tuple[np.ndarray, ...]:
    flux = rebinned(matrix, np.where(dq & flags.DO_NOT_USE, np.nan, flux))
    variance, correlation = rebinned_covariance(matrix, variance, correlation)
    return flux, np.where(np.isnan(flux), np.nan, variance), correlation, rebinned_flags(matrix, dq)
