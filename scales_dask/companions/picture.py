"""The picture of a search: the map with its sources marked, the contrast curve, and the spectra."""

import io

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from .significance import THRESHOLD

_MARK = "#5fd7ff"


def draw(found: xr.Dataset) -> Figure:
    """What `find_companions` gave, in three panels."""
    figure = Figure(figsize=(13, 4.2), layout="constrained")
    for panel, axes in zip((draw_map, draw_limits, draw_spectra), figure.subplots(1, 3), strict=True):
        panel(axes, found)
    return figure


def as_png(figure: Figure) -> bytes:
    figure.savefig(file := io.BytesIO(), format="png", dpi=90)
    return file.getvalue()


def draw_map(axes: Axes, found: xr.Dataset) -> None:
    scale, sigma = float(found["plate_scale"]), found["sigma"].values
    edge, reach = len(sigma) * scale / 2, 1.05 * float(found["separation"].max())
    style = {
        "origin": "lower",
        "cmap": "magma",
        "vmin": -2,
        "vmax": np.clip(np.nanmax(sigma), THRESHOLD, 3 * THRESHOLD),
    }
    shown = axes.imshow(sigma, extent=(edge, -edge, -edge, edge), **style)
    axes.figure.colorbar(shown, label="σ", shrink=0.8)
    axes.plot(0, 0, "*", color="white", markersize=10)
    places = found["companion_separation"].values * np.exp(1j * np.radians(found["companion_angle"].values))
    radius = float(found["separation"].min())  # a little over one FWHM
    for number, place in enumerate(places):
        axes.add_patch(Circle((place.imag, place.real), radius, fill=False, color=_MARK))
        axes.text(place.imag - 0.8 * radius, place.real + 0.8 * radius, str(number + 1), color=_MARK, fontsize=12)
    axes.set(title="Significance", xlabel="east (arcsec)", ylabel="north (arcsec)", facecolor="0.25")
    axes.set(xlim=(reach, -reach), ylim=(-reach, reach))


def draw_limits(axes: Axes, found: xr.Dataset) -> None:
    contrasts, limit = "contrast_limit" in found, found["flux_limit"]
    star = float((limit / found["contrast_limit"]).median()) if contrasts else 1
    axes.plot(found["separation"], limit / star, color="0.3")
    for number, flux in enumerate(found["companion_flux"].values):
        if np.isfinite(flux).any():
            axes.plot(found["companion_separation"][number], np.nanmean(flux) / star, "o", color=f"C{number}")
    axes.set(title="The 5σ limit", xlabel="separation (arcsec)", yscale="log", xlim=(0, None))
    axes.set_ylabel("contrast" if contrasts else f"mean flux ({limit.attrs['units']})")


def draw_spectra(axes: Axes, found: xr.Dataset) -> None:
    count, unit, spectral = found.sizes["companion"], found["flux"].attrs["units"], "wavelength" in found.dims
    factor, unit = (1000, "mJy") if unit == "Jy" else (1, unit)
    for number in range(count):
        one = found.isel(companion=number)
        error = np.sqrt(np.atleast_2d(one["companion_covariance"]).diagonal())
        place = f"{float(one['companion_separation']):.3f}″ at {float(one['companion_angle']):.1f}°"
        label = f"{number + 1}: {place}, {float(one['companion_sigma']):.1f}σ"
        along, flux = found["wavelength"] if spectral else [number + 1], np.atleast_1d(one["companion_flux"])
        axes.errorbar(along, factor * flux, factor * error, fmt="o", markersize=3, color=f"C{number}", label=label)
    axes.set(title="Spectra" if spectral else "Fluxes", ylabel=unit)
    axes.set(**{"xlabel": "wavelength (µm)"} if spectral else {"xlabel": "companion", "xticks": range(1, count + 1)})
    if count:
        axes.axhline(0, color="0.8", linewidth=1, zorder=0)
        axes.legend(frameon=False, fontsize="small")
    else:
        axes.text(0.5, 0.5, "no companion reaches 5σ", ha="center", transform=axes.transAxes)
