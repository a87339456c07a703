"""The demo's picture: one exposure, and what the search found, with the spectrum that was put in."""

from pathlib import Path

import numpy as np
import xarray as xr
from astropy.io import fits
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from ..companions.picture import draw_limits, draw_map, draw_spectra
from .high_contrast import Search


def draw_demo(search: Search, out: Path, found: xr.Dataset, png: Path) -> Path:
    """Draw a night that was reduced into `out`, and searched with this result."""
    name, figure = found["member"].values[found.sizes["member"] // 2], Figure(figsize=(12, 7.6), layout="constrained")
    panels = figure.subplot_mosaic("AABBCC;DDDEEE", height_ratios=(1, 0.95))
    detector, exposure, significance, limits, spectra = (panels[letter] for letter in "ABCDE")
    rate, cube = fits.getdata(out / f"{name}_L1.fits"), fits.getdata(out / f"{name}_chi_L2.fits")
    shown = detector.imshow(rate, origin="lower", cmap="magma", norm=PowerNorm(0.6, 0, np.nanpercentile(rate, 99.9)))
    detector.set(title="1. One exposure's spectra", xlabel="x (pixel)", ylabel="y (pixel)")
    figure.colorbar(shown, label="DN/s", shrink=0.8)
    plane = len(cube) // 2
    figure.colorbar(exposure.imshow(cube[plane], origin="lower", cmap="magma"), label="DN/s", shrink=0.8)
    title = f"2. Its speckles at {float(found['wavelength'][plane]):.1f} µm"
    exposure.set(title=title, xlabel="x (lenslet)", ylabel="y (lenslet)")

    draw_map(significance, found)
    draw_limits(limits, found)
    truth = 1000 * search.planet_flux(found["wavelength_low"].values, found["wavelength_high"].values)
    spectra.plot(found["wavelength"], truth, color="0.6", label="put in")
    draw_spectra(spectra, found)
    significance.set(title=f"3. The planet, in {found.sizes['member']} exposures")
    limits.set(title="4. The 5σ limit")
    spectra.set(title="5. The planet's spectrum", ylim=(0, 1.5 * truth.max()))
    figure.savefig(png, dpi=85)
    return png
