"""A standard star's true spectrum, from a table as its users have it."""

import re
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table
from scipy.integrate import cumulative_trapezoid

from ..core.errors import InputError
from ..io import files
from ..io.tables import numbers_of, unit_of
from ..io.tables import read_table as read_table

# The usual ends, in µm, of the Mauna Kea filters. SCALES's own curves are not published.
FILTERS = {"j": (1.17, 1.33), "h": (1.49, 1.78), "kp": (1.95, 2.29), "ks": (1.99, 2.31), "k": (2.03, 2.37)}
FILTERS |= {"lp": (3.43, 4.13), "ms": (4.57, 4.79), "mp": (4.57, 4.79)}
_ERRORS = re.compile(r"err|unc|sig|std|fwhm|width|delta|^e_|^d_?(f|w|lam)", re.IGNORECASE)
_NAMED_UNIT = re.compile(r"(.*?)\s*(?:\((.*)\)|\[(.*)\]|[_ ]([^_ ]+))\s*")
_EXAMPLE = 'name the columns as in "wavelength (um), flux (Jy)", or save it as ECSV or FITS with units'
_GAP = 0.1  # the share of its wavelength that a table may skip within the band


def filter_key(name: str) -> str:
    return name.lower().replace("'", "p")


def filter_band(name: str, band: tuple[float, float] | None) -> tuple[float, float]:
    """The ends of one of the imager's filters, unless they are given."""
    if band is None and not (band := FILTERS.get(filter_key(name))):
        raise InputError(f"the filter {name}", "has no known band", "give its ends in µm, as in --band 3.4 4.1")
    if not 0.9 <= band[0] < band[1] <= 5.59:
        raise InputError("--band", f"is {band[0]:g} to {band[1]:g}", "give rising ends in µm, between 0.9 and 5.59")
    return band


def bin_means(microns: np.ndarray, values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The mean in each bin of a curve that is straight between its points."""
    total = cumulative_trapezoid(values, microns, initial=0)

    def up_to(edge: np.ndarray) -> np.ndarray:
        at = np.clip(np.searchsorted(microns, edge) - 1, 0, len(microns) - 1)
        return total[at] + (edge - microns[at]) * (values[at] + np.interp(edge, microns, values)) / 2

    return (up_to(high) - up_to(low)) / (high - low)


def true_spectrum(table: Any, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The star's flux density in Jy, averaged over the photons of each bin."""
    source = "the standard's spectrum" if isinstance(table, Table) else files.resolve(table)
    microns, jansky = _columns(table if isinstance(table, Table) else read_table(source), source)
    known = np.isfinite(microns) & np.isfinite(jansky) & (microns > 0) & (jansky > 0)
    microns, group = np.unique(microns[known], return_inverse=True)
    jansky = np.bincount(group, jansky[known]) / np.bincount(group)
    band = f"{low.min():.4g} to {high.max():.4g} µm"
    if len(microns) < 2 or microns[0] > low.min() * 1.0001 or microns[-1] < high.max() * 0.9999:
        covered = f"covers {microns[0]:.4g} to {microns[-1]:.4g} µm" if len(microns) else "has no positive flux"
        raise InputError(source, f"{covered}, and the band is {band}", "check its units, or extend it with a model")
    gaps = np.diff(np.log(microns)) * (microns[1:] > low.min()) * (microns[:-1] < high.max())
    if gaps.max() > max(_GAP, 5 * np.median(np.diff(np.log(microns)))):
        cause = f"has no flux from {microns[gaps.argmax()]:.4g} to {microns[gaps.argmax() + 1]:.4g} µm"
        raise InputError(source, f"{cause}, and the band is {band}", "fill the gap with a model")
    # Between far points a star's spectrum is nearer to a power law than to a straight line.
    fine = np.union1d(microns, np.geomspace(low.min(), high.max(), 2000))
    jansky = np.exp(np.interp(np.log(fine), np.log(microns), np.log(jansky)))
    return bin_means(fine, jansky / fine, low, high) / bin_means(fine, 1 / fine, low, high)


def _columns(table: Table, source: str) -> tuple[np.ndarray, np.ndarray]:
    """Wavelengths in µm and flux densities in Jy. The columns are known by their units."""
    axes, fluxes = {}, {}
    for name in table.colnames:
        parts = _NAMED_UNIT.fullmatch(name)
        stem, written = (parts[1], next(filter(None, parts.groups()[1:]), "")) if parts else (name, "")
        stated = getattr(table[name], "unit", None)
        unit = stated if isinstance(stated, u.FunctionUnitBase) else unit_of(stated) or unit_of(written)
        if unit is None or _ERRORS.search(name):
            continue
        values = numbers_of(table[name]) * unit
        if unit.is_equivalent(u.um, u.spectral()):
            axes[stem.strip().lower()] = values
        elif unit.is_equivalent(u.Jy, u.spectral_density(1 * u.um)):
            fluxes[name] = values
    if not (axes and fluxes):
        lacking = "flux density" if axes else "wavelength"
        raise InputError(
            source, f"has no column with units of {lacking} among {', '.join(table.colnames[:8])}", _EXAMPLE
        )
    plain = [name for name in fluxes if re.fullmatch(r"(?i)flux\s*([(\[].*)?", name)]
    with np.errstate(all="ignore"):
        microns = next(iter(axes.values())).to(u.um, u.spectral())
        first, *others = (fluxes[name].to_value(u.Jy, u.spectral_density(microns)) for name in plain or fluxes)
    if any((np.abs(first - other) > 0.01 * np.abs(first)).any() or np.isnan(first - other).all() for other in others):
        raise InputError(source, f"has several fluxes: {', '.join(fluxes)}", 'name the star\'s "flux", or keep only it')
    return microns.value, first
