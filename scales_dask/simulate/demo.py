"""The demo's picture: one reduced exposure, beside what the simulator put into it."""

from pathlib import Path

import numpy as np
from astropy.io import fits
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from ..instrument.geometry import LENSLET_SCALE
from .night import Night
from .optics import Optics
from .scenes import Scene

_MARK = "#5fd7ff"


def draw_demo(night: Night, out: Path, png: Path) -> Path:
    """Draw the first science exposure of a low-resolution night that was reduced into `out`."""
    frame = next(frame for frame in night.frames if frame.kind == "science")
    scene, optics = frame.light, frame.optics
    assert isinstance(scene, Scene) and isinstance(optics, Optics)
    rate = fits.getdata(out / f"{frame.path.stem}_L1.fits")
    with fits.open(out / f"{frame.path.stem}_chi_L2.fits", memmap=False) as cube:
        flux, error, bins = cube[0].data, cube["UNCERT"].data, cube["WAVE"].data

    figure = Figure(figsize=(13, 4.2), layout="constrained")
    detector, sky, spectrum = figure.subplots(1, 3, width_ratios=(1, 1, 1.1))
    shown = detector.imshow(rate, origin="lower", cmap="magma", norm=PowerNorm(0.6, 0, np.nanpercentile(rate, 99.9)))
    detector.set(title="1. Spectra on the detector", xlabel="x (pixel)", ylabel="y (pixel)")
    figure.colorbar(shown, label="DN/s", shrink=0.8)
    _draw_sky(sky, np.nanmean(flux - np.nanmedian(flux, axis=(1, 2), keepdims=True), axis=0), scene)

    planet, opposite = (_spaxel(sign * np.array(scene.planet_offset), flux.shape[1:]) for sign in (1, -1))
    truth = optics.cube(scene, bins["WAVE_LO"], bins["WAVE_HI"])
    measured, noise = flux[planet] - flux[opposite], np.hypot(error[planet], error[opposite])
    spectrum.plot(bins["WAVE"], truth[planet] - truth[opposite], color="0.6", label="put in")
    spectrum.errorbar(bins["WAVE"], measured, noise, fmt="o", markersize=4, label="measured, less star and sky")
    spectrum.set(
        title="3. The planet's spectrum",
        xlabel="wavelength (µm)",
        ylabel="DN/s in a bin",
        ylim=(-0.15 * np.nanmax(measured), None),
    )
    spectrum.legend(loc="lower right", frameon=False)
    figure.savefig(png, dpi=90)
    return png


def _draw_sky(axes: Axes, image: np.ndarray, scene: Scene) -> None:
    half_y, half_x = np.array(image.shape) * LENSLET_SCALE / 2
    norm = PowerNorm(0.4, 0, np.nanmax(image))
    shown = axes.imshow(image, origin="lower", cmap="magma", norm=norm, extent=(-half_x, half_x, -half_y, half_y))
    axes.set(title="2. The cube, averaged, less the sky", xlabel="x (arcsec)", ylabel="y (arcsec)", facecolor="black")
    axes.figure.colorbar(shown, label="DN/s in a bin", shrink=0.8)
    arrow = {"arrowstyle": "->", "color": _MARK, "shrinkB": 16}
    for name, place, label in (("star", scene.star_offset, (0.75, 0.15)), ("planet", scene.planet_offset, (0.3, 0.9))):
        axes.annotate(name, place, label, textcoords="axes fraction", color=_MARK, fontsize=14, arrowprops=arrow)


def _spaxel(offset: np.ndarray, grid: tuple[int, int]) -> tuple[slice, int, int]:
    """The index of the spectrum that lies `offset` arcseconds (x, y) from the field's centre."""
    y, x = np.rint((np.array(grid) - 1) / 2 + offset[::-1] / LENSLET_SCALE).astype(int)
    return slice(None), y, x
