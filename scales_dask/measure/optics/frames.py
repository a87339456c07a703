"""From the exposures of a scan to one frame for each wavelength, and the spots in it."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import dask
import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed
from scipy import ndimage

from ...core.variables import SLOPE_TYPES
from ...extraction.weights import as_tile, weigh
from ...instrument.geometry import BORDER
from ...instrument.labels import exposures_of
from ..mean_slope import mean_slope
from .spots import Spots, find_spots

TILE_ROWS = 128
ALIKE = 0.1  # frames at one wavelength are averaged if their spots differ by less than this share
BACKGROUND_FRAMES = 9  # enough to tell which repeats are lit

Frame = tuple[np.ndarray, ...]  # rate, variance and dq
LeaveOut = Callable[[xr.Dataset, str], None]  # is told of an exposure that is not used, and why


def as_frame(slope: xr.Dataset) -> Delayed:
    frame: Delayed = delayed(tuple)([slope[key].data for key in SLOPE_TYPES])
    return frame


def wavelength_of(slope: xr.Dataset) -> float | None:
    wavelength = exposures_of(slope)[0].checked().wavelength
    return float(np.round(wavelength, 5)) if wavelength else None


def masters_of(slopes: list[xr.Dataset], leave_out: LeaveOut) -> dict[float, xr.Dataset]:
    """The lazy mean slope at each of the monochromator's wavelengths, in rising order."""
    groups = defaultdict(list)
    for slope in slopes:
        if wavelength := wavelength_of(slope):
            groups[wavelength].append(slope)
        else:
            leave_out(slope, "it has no MONOWAVE")
    groups = defaultdict(list, sorted(groups.items(), key=lambda item: item[0]))
    if repeats := {wavelength: group for wavelength, group in groups.items() if group[1:]}:
        spread = list(groups.values())[:: -(-len(groups) // BACKGROUND_FRAMES)]
        background = thermal_background([as_frame(group[-1]) for group in spread], slopes[0].sizes["y"])
        tasks = {w: [delayed(spots_of)(as_frame(slope), background) for slope in group] for w, group in repeats.items()}
        for wavelength, spots in dask.compute(tasks)[0].items():
            groups[wavelength] = _alike(groups[wavelength], spots, leave_out)
    return {wavelength: mean_slope(group) if group[1:] else group[0] for wavelength, group in groups.items()}


def _alike(slopes: list[xr.Dataset], spots: list[Spots], leave_out: LeaveOut) -> list[xr.Dataset]:
    """Of frames at one wavelength, those of like brightness that hold the most light. Saturated ones come last."""
    peaks = np.array([each.peak for each in spots])
    alike = np.abs(peaks - peaks[:, None]) <= ALIKE * peaks[:, None]
    best = np.lexsort((alike @ peaks, [each.peak > 0 and not each.saturated for each in spots]))[-1]
    for slope, each, kept in zip(slopes, spots, alike[best], strict=True):
        if not kept:
            fault = "saturate" if each.saturated else f"are {each.peak / peaks[best]:.2g} times as bright as another's"
            leave_out(slope, f"its spots {fault}" if each.peak else "no spots stand out")
    return [slope for slope, kept in zip(slopes, alike[best], strict=True) if kept]


def thermal_background(frames: Sequence[Any], height: int) -> Delayed:
    """Spots light a pixel in few of the frames, so one of its low values is background."""
    rates = [frame[0] for frame in frames]
    lows = [delayed(_low_value)([rate[y : y + TILE_ROWS] for rate in rates]) for y in range(0, height, TILE_ROWS)]
    background: Delayed = delayed(np.concatenate)(lows).persist()
    return background


def _low_value(stack: list[np.ndarray]) -> np.ndarray:
    return np.nan_to_num(np.sort(stack, axis=0)[len(stack) // 4])


def spots_of(frame: Frame, background: np.ndarray) -> Spots:
    return find_spots(*light_of(frame, background))


def light_of(frame: Frame, background: np.ndarray | float) -> tuple[np.ndarray, float, np.ndarray]:
    """The frame less the background, a pixel's noise, and which pixels saturated. Those get a guess."""
    pixels = weigh([as_tile(0, *frame)])
    light = np.nan_to_num(frame[0] - background, posinf=0, neginf=0)
    light[:BORDER] = light[-BORDER:] = light[:, :BORDER] = light[:, -BORDER:] = 0  # nothing has mended the hits there
    if pixels.saturated.any():
        light[pixels.saturated] = 0
        neighbours = 9 * ndimage.uniform_filter(
            pixels.saturated.astype(np.float32), 3
        )  # a wider core is a brighter one
        light[pixels.saturated] = (neighbours * ndimage.maximum_filter(light, 7))[pixels.saturated]
    weights = pixels.weight[::5, ::5]
    return light, float(np.median(weights[weights > 0])) ** -0.5 if weights.any() else np.inf, pixels.saturated
