"""The spectrum of a spaxel or an aperture, with its covariance."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from ..core import flags
from ..core.errors import ScalesWarning
from ..core.variables import CUBE, IMAGE, labelled
from ..extraction.covariance import full_matrix
from ..instrument.labels import with_labels
from .holes import without_holes
from .sharing import combined_covariance
from .stripes import shared_stripes


def spectrum(cube: xr.Dataset, x: float, y: float, radius: float = 0) -> xr.Dataset:
    """The summed spectrum of the spaxels whose centres lie within `radius` lenslets of (x, y), or of the nearest.

    Parameters
    ----------
    cube : xarray.Dataset
        One cube, from `extract`, `open_products` or `combine`, with all its bins or a run of them; or the imager's
        combined image.
    x, y, radius : float
        In the coordinates `lens_x` and `lens_y`, or an image's `x` and `y`.

    Returns
    -------
    xarray.Dataset
        In memory: `flux` in the cube's units, `variance` and `dq` along wavelength, and `covariance`
        (wavelength, wavelength_2). A bin is NaN if any of its voxels is, and has the flags of all of them. An image
        gives the same with no dimensions. The small holes that bad pixels leave in it are interpolated, and then `dq`
        has the flag FILLED.

    Examples
    --------
    >>> star = sd.spectrum(cube, x=4, y=3, radius=2)
    >>> total, error = float(star.flux.sum()), float(star.covariance.sum()) ** 0.5
    """
    if "member" in cube.dims and set(cube.flux.dims) == set(IMAGE):
        return _photometry(cube, x, y, radius)
    if "rate" in cube:
        raise ValueError("a spectrum needs a cube, or a combined image; give this slope to extract, or to combine")
    if "flux" not in cube or set(cube.flux.dims) != set(CUBE):
        raise ValueError(f"a spectrum needs one cube with flux on {CUBE}; choose one, as with .isel(exposure=0)")
    combined = "member" in cube.dims
    if not combined and "exposure" not in cube.coords and cube.dq.dtype.itemsize == 8:  # as a sum or mean of flags is
        cause = "a mean or a sum over exposures has lost their variances' meaning and their flags"
        raise ValueError(f"{cause}; average them with combine, or take each one's spectrum")
    if not combined:
        cube = with_labels(cube)
    elif "response_covariance" in cube:
        cube = cube.sel(wavelength_2=cube.wavelength.values)
    if not np.allclose(cube.wavelength_low[1:].values, cube.wavelength_high[:-1].values, rtol=1e-9):
        raise ValueError("the cube's bins are not successive; take the spectrum first, and choose bins from that")
    rows, columns = cube.lens_y.values, cube.lens_x.values
    if not (rows.min() - 0.5 <= y <= rows.max() + 0.5 and columns.min() - 0.5 <= x <= columns.max() + 0.5):
        raise ValueError(f"({x}, {y}) is outside the cube, whose x ends at {columns.max()} and y at {rows.max()}")
    distance = np.hypot(rows[:, None] - y, columns - x)
    inside = distance <= radius
    inside.flat[distance.argmin()] = True
    row, column = np.nonzero(inside)
    box = cube.drop_vars(["model", "residual", "reduced_chi2"], errors="ignore").isel(
        lens_y=slice(row.min(), row.max() + 1), lens_x=slice(column.min(), column.max() + 1)
    )
    box = box.compute().transpose(..., *CUBE)
    row, column = row - row.min(), column - column.min()
    flux, dq = (box[name].values[..., row, column] for name in ("flux", "dq"))
    covariance = (combined_covariance if combined else _covariance)(box, row, column)
    missing = np.isnan(flux).any(axis=1)
    covariance[missing] = covariance[:, missing] = np.nan
    variables = {
        "flux": ("wavelength", flux.sum(axis=1, dtype=float)),
        "variance": ("wavelength", covariance.diagonal()),
        "dq": ("wavelength", np.bitwise_or.reduce(dq.astype(flags.DTYPE), axis=1)),
        "covariance": (("wavelength", "wavelength_2"), covariance),
    }
    coords: dict[Any, Any] = {
        name: ("wavelength", cube[name].values) for name in ("wavelength", "wavelength_low", "wavelength_high")
    }
    coords |= {name: box.variables[name] for name in box.coords if not box.variables[name].ndim}
    result = xr.Dataset(
        variables, {**coords, "wavelength_2": cube.wavelength.values}, {**cube.attrs, "spaxels": len(row)}
    )
    return labelled(result, cube.flux.attrs.get("units", ""))


def _photometry(image: xr.Dataset, x: float, y: float, radius: float) -> xr.Dataset:
    """The spectrum of the image as a cube of one bin."""
    image, fill_error = without_holes(image, x, y, radius)
    cube = image.rename(y="lens_y", x="lens_x").drop_vars(["wavelength_2"], errors="ignore")
    band = {
        name: ("wavelength", [float(image.get(name, 0))])
        for name in ("wavelength", "wavelength_low", "wavelength_high")
    }
    cube = cube.drop_vars(band, errors="ignore").assign_coords(band)
    for name in ("flux", "variance", "sky_variance", "dq", "scale", "edge_level", "level_variance"):
        cube[name] = cube.variables[name].set_dims(("wavelength", *cube[name].dims))
    cube["correlation"] = ("lag", "wavelength"), np.zeros((1, 1))
    cube = cube.assign_coords(wavelength_2=cube.wavelength.values)
    result = spectrum(cube, x, y, radius).isel(wavelength=0, wavelength_2=0).drop_vars("wavelength_2")
    for name in ("variance", "covariance"):
        result[name] = result[name].copy(data=result[name].values + fill_error**2)
    if np.isnan(result.flux):
        cause = "the aperture holds pixels that are saturated, beyond the field, or in a wide hole, so its flux is NaN"
        warnings.warn(f"{cause}; try a smaller radius, or other exposures", ScalesWarning, stacklevel=3)
    return result if "wavelength" in image.coords else result.drop_vars(band)


def _covariance(box: xr.Dataset, row: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Of the sum of the spaxels at these indices, in one exposure."""
    names = ("flux", "variance", "correlation", "detector_x", "detector_y")
    flux, variance, correlation, *places = (box[name].values[..., row, column] for name in names)
    variance = variance.astype(float)
    for name in {"level_variance", "starlight_variance"} & set(box):
        variance += len(row) * box[name].values[:, None]
    covariance = full_matrix(variance, correlation) + shared_stripes(box, places, correlation)
    covariance += len(row) ** 2 * float(box.get("common_variance", 0))
    shared = float(np.nan_to_num(box.get("flat_error", 0))) ** 2 * (flux.astype(float) @ flux.T)
    return covariance + shared - np.diag(shared.diagonal())  # the lenslet flat's error is in the variance already
