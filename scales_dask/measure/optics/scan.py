"""The optics of one mode, from its monochromator scan.

Work on whole frames runs on dask, a task for each frame or tile. Only lists of spots and a sample of their stamps
come back, for the fits that join the frames.

Each pass refines in turn the spots' fluxes and places, the tracks, the psflet and the background. The background is
taken mostly from frames in which no spot covers the pixel, and may change by a scale and a level from frame to frame.
Bright frames count no more than rather faint ones, or their least misfit would bend the psflet at the band's faint end.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any

import dask
import numpy as np
import xarray as xr
from dask.delayed import delayed

from ...calibration.matching import POOR_TRACKS, covers_band
from ...calibration.parts import Parts
from ...core.errors import InputError, warn
from ...core.variables import ATTRS, CUBE, IMAGE, labelled
from ...extraction.passband import Passband, nominal_passband
from ...extraction.psflet import Optics, spectral_basis
from ...extraction.traces import Flexure
from ...extraction.weights import as_tile, weigh
from ...instrument.labels import exposures_of
from ...instrument.modes import MODES, Mode
from . import lattice, slits
from .frames import Frame, as_frame, masters_of, spots_of, thermal_background, wavelength_of
from .grid import SpotGrid, on_detector
from .line_width import without_line
from .passband import passband_from
from .psflets import choose_radius, choose_steps, first_guess, fit_psflet
from .spot_fit import SpotFit, SpotModel, measure_spots
from .spots import SIGMA_TO_FWHM, ScanError, Spots
from .throughput import fit_throughput
from .tracks import Tracks, fit_tracks, stray_frame, trusted_range

FEWEST_WAVELENGTHS = 5
PASSES = 3
SAMPLED_SPOTS = 14_000
PHASE_BIAS = 0.06  # pixels: how far a plain centroid can err with the place of a spot within its pixel
USELESS = 0.5  # the residual of the tracks, in pixels
BAND_MARGIN = 0.02  # of the band's width: further out, the filter's edge pulls a spot's light inward


def measure_scan(slopes: list[xr.Dataset], parts: Parts) -> xr.Dataset | None:
    """The "scan" part: the mean rate at each wavelength, which is only to be looked at."""
    masters = masters_of(slopes, lambda slope, why: None)  # the optics name the frames that are left out
    if not masters:
        return None
    rates = np.stack(dask.compute(*(master.rate.data for master in masters.values())))
    coords = {"wavelength": list(masters), **{dim: slopes[0][dim].values for dim in IMAGE}}
    return labelled(xr.Dataset({"scan": (("wavelength", *IMAGE), rates, ATTRS["rate"])}, coords))


def measure_optics(slopes: list[xr.Dataset], parts: Parts) -> xr.Dataset:
    """The "optics" part, from the lazy slopes of one scan. It raises InputError rather than give a doubtful one."""
    first = exposures_of(slopes[0])[0].checked()
    name = f"the {first.mode} scan of {first.source}"
    try:
        return _measure(masters_of(slopes, _leave_out), MODES[first.mode], first.shape, name)
    except ScanError as error:
        remedy = (
            "check MONOWAVE and the mode, or take a scan of 12 or more bright, unsaturated wavelengths over the band"
        )
        raise InputError(name, str(error), remedy) from None


def _leave_out(slope: xr.Dataset, why: str) -> None:
    at = f" at {1000 * wavelength:.1f} nm" if (wavelength := wavelength_of(slope)) else ""
    warn(f"{exposures_of(slope)[0].source}: the scan's frame{at} is left out: {why}")


def _measure(masters: dict[float, xr.Dataset], mode: Mode, shape: tuple[int, int], name: str) -> xr.Dataset:
    for wavelength in list(masters):
        if abs(wavelength - np.clip(wavelength, *mode.band)) > BAND_MARGIN * np.ptp(mode.band):
            _leave_out(masters.pop(wavelength), f"it is outside the band of {mode.name}")
    wavelengths, slopes = np.array(list(masters)), list(masters.values())
    _require_enough(len(wavelengths))
    frames = dask.persist(*map(as_frame, slopes))
    background = thermal_background(frames, shape[0])
    spots = dask.compute(*(delayed(spots_of)(frame, background) for frame in frames))

    kept, spot_grid, tracks = _identify(spots, wavelengths, mode, shape, lambda k, why: _leave_out(slopes[k], why))
    wavelengths, frames, spots = wavelengths[kept], [frames[k] for k in kept], [spots[k] for k in kept]
    optics, sites = _first_model(spot_grid, tracks, wavelengths, mode, shape, spots)
    _check(tracks, optics)
    if np.abs(tracks.frame_offsets).max() < PHASE_BIAS:  # then they are not the monochromator's doing
        tracks.frame_offsets[:] = 0

    for _ in range(PASSES):
        positions, field = optics.positions(wavelengths).T + tracks.frame_offsets[:, None], optics.field()
        models = [
            SpotModel(xy, field, splines, optics.steps, SAMPLED_SPOTS // len(frames))
            for xy, splines in zip(positions, optics.psflets(wavelengths), strict=True)
        ]
        passes = [
            delayed(_pass, nout=2)(frame, background, delayed(model, traverse=False))
            for frame, model in zip(frames, models, strict=True)
        ]
        sums = reduce(delayed(np.add), (result[1] for result in passes))
        *results, sums = dask.persist(*(result[0] for result in passes), sums)
        background = delayed(_mean)(sums, background).persist()
        measured: tuple[SpotFit, ...] = dask.compute(*results)
        tracks = fit_tracks(np.array([frame.xy for frame in measured]), sites, wavelengths, mode.band)
        optics = replace(optics, tracks=tracks.terms)
        # The psflet is fitted at the new positions. At the old ones it would take up the same step a second time.
        moves = optics.positions(wavelengths).T + tracks.frame_offsets[:, None] - positions
        samples = [frame.sample.moved(move) for frame, move in zip(measured, moves, strict=True)]
        optics = replace(optics, psflet=fit_psflet(samples, wavelengths, optics))

    optics, line_width = without_line(optics, np.array([each.moments for each in spots]))
    optics = replace(optics, covered=trusted_range(wavelengths, tracks.mean_track, mode.band))
    if _check(tracks, optics) > POOR_TRACKS:
        warn(f"{name}: the wavelength solution is poor: {_residuals(tracks)}; take the scan again")
    if not covers_band(optics.covered, mode.band):
        low_end, high_end = np.clip(optics.covered, *mode.band)
        warn(
            f"{name}: it covers only {low_end:.3f} to {high_end:.3f} µm, so other bins are flagged; scan the whole band"
        )
    passband = delayed(_thermal_passband)(sums, delayed(optics, traverse=False)).compute()
    return _as_part(optics, tracks, wavelengths, measured).assign_attrs(passband.attrs, line_width=line_width)


def _pass(slope: Frame, background: np.ndarray, model: SpotModel) -> tuple:
    return measure_spots(weigh([as_tile(0, *slope)]), background, model)


def _mean(sums: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    return np.divide(sums[0], sums[1], out=otherwise.copy(), where=sums[1] > 0)


def _thermal_passband(sums: np.ndarray, optics: Optics) -> Passband:
    """The scan's thermal light lies where its spots do, so it shows the filter's edges at known wavelengths."""
    weighted, weight = sums
    variance = np.divide(1, weight, out=np.zeros_like(weight), where=weight > 0)
    image = as_tile(0, weighted * variance, variance, np.zeros(weight.shape))
    return passband_from(image, optics, nominal_passband(optics), Flexure(np.zeros(2)), 0.0)


def _require_enough(count: int) -> None:
    if count < FEWEST_WAVELENGTHS:
        raise ScanError(f"it has {count} usable wavelengths, and a solution needs at least {FEWEST_WAVELENGTHS}")


def _identify(
    spots: tuple[Spots, ...],
    wavelengths: np.ndarray,
    mode: Mode,
    shape: tuple[int, int],
    leave_out: Callable[[int, str], None],
) -> tuple[np.ndarray, SpotGrid, Tracks]:
    """The frames that can be used, their spots by lenslet, and the tracks through those."""
    found = dask.compute(*(delayed(_indexed)(delayed(each, traverse=False), mode.sliced) for each in spots))
    faults = {frame: each for frame, each in enumerate(found) if isinstance(each, str)}
    indexed = {frame: each for frame, each in enumerate(found) if frame not in faults}
    if len(indexed) < min(FEWEST_WAVELENGTHS, len(faults)):
        raise ScanError(f"in most frames {next(iter(faults.values()))}")
    fewest = 0.75 * len(indexed)
    while True:
        kept = np.array(list(indexed))
        _require_enough(len(kept))
        if mode.sliced:
            spot_grid = slits.link_slits(list(indexed.values()), shape)
        else:
            spot_grid = lattice.link_lattices(list(indexed.values()), wavelengths[kept], mode.band, shape)
        tracks = fit_tracks(spot_grid.xy.reshape(len(kept), -1, 2), spot_grid.sites, wavelengths[kept], mode.band)
        stray = stray_frame(wavelengths[kept], tracks.mean_track, mode.band)
        if stray is None or len(indexed) < fewest:
            break
        faults[kept[stray[0]]] = (
            f"its spots lie {stray[1]:.1f} pixels from where the other frames put them; check its MONOWAVE"
        )
        del indexed[kept[stray[0]]]
    for frame, fault in faults.items():
        leave_out(frame, fault)
    return kept, spot_grid, tracks


def _indexed(spots: Spots, sliced: bool) -> Any:
    """One frame's spots by their sites, or else a text that says why they have none."""
    if spots.saturated:
        return "the spots saturate"
    try:
        return slits.index_slits(spots) if sliced else lattice.index_lattice(spots)
    except ScanError as error:
        return str(error)


def _first_model(
    spot_grid: SpotGrid, tracks: Tracks, wavelengths: np.ndarray, mode: Mode, shape: tuple[int, int], spots: list[Spots]
) -> tuple[Optics, np.ndarray]:
    """Optics with a Gaussian psflet, and the site of each of their lenslets."""
    sites = spot_grid.sites
    positions = np.moveaxis(tracks.terms @ spectral_basis(wavelengths, mode.band, tracks.terms.shape[-1]).T, 0, -1)
    seen, visible = spot_grid.seen.sum(axis=0).ravel(), on_detector(positions, shape, 1).sum(axis=1)
    lit = seen >= visible / 4
    present = on_detector(positions, shape, -5).any(axis=1)
    if mode.sliced:
        grid, spaxels = slits.GRID, slits.SPAXELS.ravel()
    else:
        corner, far = (end(sites[lit & (seen > 0)], axis=0) for end in (np.min, np.max))
        present &= ((sites >= corner) & (sites <= far)).all(axis=1)
        grid = (int(far[1] - corner[1]) + 1, int(far[0] - corner[0]) + 1)
        spaxels = (sites - corner) @ [1, grid[1]]
    kept = np.flatnonzero(present)[np.argsort(spaxels[present])]
    fwhm, moments = float(np.median([each.fwhm for each in spots])), np.median([each.moments for each in spots], axis=0)
    steps = choose_steps(min(fwhm, 1.1 * SIGMA_TO_FWHM * np.sqrt(np.linalg.eigvalsh(moments)[0])))  # for long spots
    along_row = np.diff(positions[:, len(wavelengths) // 2].reshape(*spot_grid.seen.shape[1:], 2), axis=1)
    radius = choose_radius(fwhm, float(np.median(np.linalg.norm(along_row, axis=-1))))
    scanned = (wavelengths[0], wavelengths[-1])
    optics = Optics(
        band=mode.band,
        scanned=scanned,
        covered=scanned,
        shape=shape,
        grid=grid,
        sliced=mode.sliced,
        spaxels=spaxels[kept],
        lit=lit[kept],
        tracks=tracks.terms[:, kept],
        psflet=first_guess(moments, radius, steps),
        steps=steps,
        radius=radius,
        fwhm=fwhm,
    )
    return optics, sites[kept]


def _residuals(tracks: Tracks) -> str:
    frames, spots = np.sqrt(np.mean(tracks.frame_offsets**2) * 2), np.median(tracks.frame_scatter)
    return f"frames miss a smooth track by {frames:.2f} pixels rms, and spots their places by {spots:.2f}"


def _check(tracks: Tracks, optics: Optics) -> float:
    """The tracks' residual in pixels, if they can be used at all."""
    residual = max(np.sqrt(np.mean(tracks.frame_offsets**2) * 2), np.median(tracks.frame_scatter))
    if not residual < USELESS:
        raise ScanError(f"it has no smooth solution: {_residuals(tracks)}")
    dx, dy = np.diff(optics.positions(np.linspace(*optics.band, 33)))
    if not (np.abs(dx) < dy * np.sign(dy.mean())).all():
        raise ScanError("its spots do not move steadily along y with wavelength over the whole band")
    return float(residual)


def _as_part(optics: Optics, tracks: Tracks, wavelengths: np.ndarray, measured: tuple[SpotFit, ...]) -> xr.Dataset:
    residuals = {
        "track_residual": (np.hypot(*tracks.frame_offsets.T), "a frame's distance from the smooth track", "pixel"),
        "spot_scatter": (tracks.frame_scatter, "scatter of a frame's spots about their tracks", "pixel"),
        "psflet_misfit": (
            [each.misfit for each in measured],
            "rms misfit of the psflet beyond the noise, over its peak",
            "1",
        ),
    }
    part = optics.to_dataset().assign_coords(wavelength=wavelengths)
    for key, (values, meaning, units) in residuals.items():
        part[key] = ("wavelength", values, {"long_name": meaning, "units": units})
    flux, error = np.stack([each.flux for each in measured], axis=1)
    flat, flat_error = fit_throughput(flux, error, wavelengths, optics)
    part["lens_flat"] = (("flat_term", *CUBE[1:]), optics.on_grid(flat))
    dx, dy = np.diff(optics.mean_track(optics.band))[:, 0]
    part.attrs |= {
        "wavelengths": len(wavelengths),
        "lens_flat_error": flat_error,
        "lenslets": int(optics.lit.sum()),
        "trace_length": float(np.hypot(dx, dy)),
        "trace_tilt": float(np.degrees(np.arctan(dx / dy))),
        "track_rms": float(np.sqrt(np.mean(part.track_residual.values**2))),
        "spot_rms": float(np.median(tracks.frame_scatter)),
    }
    return labelled(part)
