"""The lenslet flat: each lenslet's throughput, smooth in wavelength, relative to the median lenslet."""

import numpy as np
import xarray as xr
from astropy.stats import mad_std

from ...calibration.parts import Parts
from ...core import flags
from ...core.errors import InputError, warn
from ...core.variables import CUBE, IMAGE, SLOPE_TYPES, labelled
from ...extraction.blocks import Setup
from ...extraction.extract import extract_with
from ...extraction.options import ExtractOptions
from ...extraction.psflet import spectral_basis
from ...extraction.traces import Flexure
from ...extraction.weights import as_tile
from ...instrument.labels import exposures_of, with_labels
from ..mean_slope import mean_slope
from .passband import passband_from
from .tracks import shrunk_fit

TERMS = 4
UNEVEN = 0.25  # of the throughput, rms
WEAKEST_SIGNAL = 3  # in a voxel, over its noise


def measure_lens_flat(slopes: list[xr.Dataset], parts: Parts) -> xr.Dataset:
    """The "lensflat" part, from the lazy slopes of FLATLENS frames. It holds only for these optics."""
    master, optics = (mean_slope(slopes) if slopes[1:] else slopes[0]).compute(), parts["optics"]
    setup = Setup(optics, None, shift=parts.get("shift"))
    cube = extract_with(with_labels(master), [setup], ExtractOptions(bounds="none")).compute()
    count = cube.sizes["wavelength"]
    flux, variance, dq = (cube[name].values.reshape(count, -1) for name in ("flux", "variance", "dq"))
    own = np.nan_to_num(setup.throughput(setup.traces.lenslets), nan=1)  # the scan's, which the cube is divided by
    own = setup.traces.optics.on_grid(own, 1).reshape(count, -1)
    flux, variance = flux * own, (variance - (setup.flat_error * flux) ** 2) * own**2
    usable = dq & flags.DO_NOT_USE == 0
    lamp, noise = (np.ma.median(np.ma.array(a, mask=~usable), axis=1).filled(np.nan) for a in (flux, variance**0.5))
    bright = lamp > WEAKEST_SIGNAL * noise
    if bright.sum() < count / 2:
        remedy = "take lenslet flats with the lamp on and unsaturated, in the mode of the scan"
        raise InputError(
            exposures_of(master)[0].source, "the lenslet flats show too little light in most of the band", remedy
        )
    usable &= bright[:, None]
    weight = np.where(usable, lamp[:, None] ** 2 / variance, 0)
    ratio = np.where(usable, flux / lamp[:, None], 1)

    basis = spectral_basis(cube.wavelength.values, setup.traces.optics.band, TERMS)
    measured = usable.any(axis=0)
    whole = usable.sum(axis=0) >= np.median(usable.sum(axis=0)[measured])
    normal = np.einsum("ws,wi,wj->sij", weight, basis, basis, optimize=True)
    weighted_sum = (weight * (ratio - 1)).T @ basis
    terms = shrunk_fit(normal, weighted_sum, whole)
    # Each term brings noise into every bin, as far as it was not shrunk away, and more if the fit is poor.
    free = np.linalg.solve(normal[whole] + 1e-9 * np.eye(TERMS), weighted_sum[whole, :, None])[..., 0]
    kept = np.minimum(mad_std(terms[whole], axis=0) / (mad_std(free, axis=0) + 1e-30), 1).sum()
    misses = (weight * (ratio - 1 - basis @ terms.T) ** 2).sum(axis=0) / np.maximum(usable.sum(axis=0) - kept, 1)
    together = max(1 + 2 * float(np.median(cube.correlation.values.sum(axis=0))), 0.3)  # bins are anticorrelated
    error = np.sqrt(kept * together * np.median(np.maximum(misses[whole], 1) / normal[whole, 0, 0]))
    terms[:, 0] += 1
    terms[~measured] = np.nan
    terms /= np.median(terms[whole, 0])

    if (scatter := float(np.std(terms[whole, 0]))) > UNEVEN:
        cause = f"the lenslets' throughput scatters by {scatter:.0%}, and cubes are divided by it"
        warn(f"{exposures_of(master)[0].source}: {cause}; check that the FLATLENS frames light the whole field evenly")
    flat = terms.T.reshape(TERMS, *cube.flux.shape[1:])
    variables = {"lens_flat": (("flat_term", *CUBE[1:]), flat), "lens_flat_master": (IMAGE, master.rate.values)}
    attrs = {"optics": optics.identity, "throughput_scatter": scatter, "lens_flat_error": float(error)}
    attrs |= {name: float(cube[name]) for name in ("shift_x", "shift_y", "turn")}
    attrs["drift_error"] = drift_error = float(np.nan_to_num(cube.drift_error))
    flexure = Flexure(np.array([attrs["shift_x"], attrs["shift_y"]]), float(cube.turn))
    image = as_tile(0, *(master[name].values for name in SLOPE_TYPES))
    passband = passband_from(image, setup.traces.optics, setup.trace_model.passband, flexure, drift_error)
    return labelled(xr.Dataset(variables, attrs=attrs | passband.attrs))
