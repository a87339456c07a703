"""A model of how much light the air above Mauna Kea passes in each bin."""

from functools import lru_cache

import numpy as np
import xarray as xr

from ..instrument import atmosphere
from .standard import FILTERS, bin_means, filter_key

MODEL_ERROR = 0.5  # of the model's extinction, since the water overhead changes
_HAZE = 0.05  # e-foldings an airmass that dust may take, of which the model knows nothing
_UNKNOWN_FILTER = 0.1  # e-foldings an airmass, by which the model may be wrong where the band is not known


def depth(low: np.ndarray, high: np.ndarray, airmass: float) -> np.ndarray:
    """The e-foldings of light that each bin loses."""
    return -np.log(np.maximum(bin_means(atmosphere.WAVELENGTH, _transmission(float(airmass)), low, high), 1e-6))


@lru_cache(8)
def _transmission(airmass: float) -> np.ndarray:
    return atmosphere.transmission(airmass)


def model_extinction(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return depth(low, high, 2.0) - depth(low, high, 1.0)


def air_path(low: np.ndarray, high: np.ndarray, airmass: np.ndarray | list, pivot: float) -> np.ndarray:
    """(airmass, bin): how much more air there is than at the pivot, in steps that dim a bin alike.

    That is the difference of airmass, but for bins with saturated lines, which the model says grow more slowly.
    """
    airmass = np.array(airmass, float)
    if np.isnan(pivot):
        return np.zeros((len(airmass), len(low)))
    airmass[np.isnan(airmass)] = pivot
    step, start = model_extinction(low, high), depth(low, high, pivot)
    curved = [(depth(low, high, each) - start) / np.maximum(step, 1e-9) for each in airmass]
    return np.where(step > 1e-4, curved, airmass[:, None] - pivot)


def bins_of(dataset: xr.Dataset, filter_name: str) -> tuple[np.ndarray, np.ndarray] | None:
    """The lower and upper edges of the planes in µm; None for a filter whose band is not known."""
    if "wavelength_low" in dataset.variables:
        return dataset["wavelength_low"].values, dataset["wavelength_high"].values
    band = FILTERS.get(filter_key(filter_name))
    return None if band is None else (np.array(band[:1]), np.array(band[1:]))


def clear_bins(bins: tuple[np.ndarray, np.ndarray] | None, airmass: float) -> tuple[np.ndarray, float]:
    """The transmission, over that at the zenith, in the clearer half of the bins; and the error of its logarithm."""
    airmass = np.nan_to_num(airmass, nan=1.0)
    if bins is None:
        return np.ones(1), _UNKNOWN_FILTER * (airmass - 1)
    extinction = model_extinction(*bins)
    clear = extinction <= np.median(extinction)
    lost = extinction * (airmass - 1)
    return np.where(clear, np.exp(-lost), np.nan), MODEL_ERROR * float(lost[clear].mean()) + _HAZE * (airmass - 1)
