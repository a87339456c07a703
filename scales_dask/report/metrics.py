"""Quality metrics and a thumbnail that tell how an exposure went, for its record, the report and the quicklook."""

import base64
import io
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from PIL import Image

from ..calibration.calibration import Calibration
from ..core import flags, robust
from ..detector.full_well import well_shares
from ..instrument.exposure import Exposure
from ..instrument.labels import exposures_of
from .star import measure_star

_OF_CUBES = ("shift_x", "shift_y", "turn", "background", "reduced_chi2")
_THUMBNAIL_SIDE = 48
_SAMPLE_SIDE = 256  # the slope's median comes from about this many columns
_BAND = 64  # rows at a time, which stay in the processor's cache
_BRIGHTEST = 10  # rows, among whose peaks the fullest pixel is sought
_FULL = 0.9  # of its well, from which a pixel's own rate explains its saturation
_MOST_SATURATED = 20_000  # pixels that are looked at; of more, a sample is
_FOOTPRINT = 3  # pixels across the flags of one full pixel, whose neighbours lose its reads too
_STAR_REACH = 96  # pixels of the imager about its peak, in which the star is measured


def measure_metrics(products: Mapping[str, xr.Dataset], cal: Calibration | None = None) -> dict[str, Any]:
    """The metrics of an exposure's computed products, as JSON. One that could not be measured is left out.

    `saturated` is the share of the light-sensitive pixels that light has filled. `peak` is the highest usable rate,
    and `well` the share of the full well that is reached there. `sky` is the median and `thumbnail` a grey PNG in
    base 64, both of the collapsed cube, or else of the slope. The others are the cube's, and `measure_star`'s.
    """
    slope = products["slope"]
    rate, dq = slope.rate.values, slope.dq.values
    step = max(1, rate.shape[1] // _SAMPLE_SIDE)
    bands = [_rows(rate[y : y + _BAND], dq[y : y + _BAND], step) for y in range(0, len(rate), _BAND)]
    peaks, columns, sample = (np.concatenate(each) for each in zip(*bands, strict=True))
    brightest = np.argsort(-peaks)[: min(_BRIGHTEST, np.isfinite(peaks).sum())]  # rows, the brightest first
    cubes = [products[method] for method in ("optimal", "chi2") if method in products]  # χ² has the last word
    image = collapsed(cubes[-1]) if cubes else sample[:: max(1, len(sample) // sample.shape[1])]
    usable = image[np.isfinite(image)]
    found = {
        "saturated": _filled_by_light(slope, cal) / max(dq.size - _count(dq, flags.REFERENCE), 1),
        "peak": np.fmax.reduce(peaks),
        "well": np.fmax.reduce(well_shares(slope, cal, brightest, columns[brightest]), initial=np.nan),
        "sky": np.median(usable) if usable.size else np.nan,
        **{name: cube[name].item() for cube in cubes for name in _OF_CUBES if name in cube.variables},
    }
    if brightest.size and "camera" in slope.coords:
        found |= _star(exposures_of(slope)[0], slope, cubes, (brightest[0], columns[brightest[0]]))
    numbers = {name: float(value) for name, value in found.items() if np.isfinite(value)}
    return {**numbers, "thumbnail": _thumbnail(image)}


def collapsed(cube: xr.Dataset) -> np.ndarray:
    """(lens_y, lens_x): the mean over wavelength.

    The sky is far brighter in some bins than in others, so a plain mean would be wrong where a spaxel lacks some bins.
    Each plane's level is therefore taken off first, and the mean of the levels is put back.
    """
    flux = np.where(cube.dq.values & flags.DO_NOT_USE, np.nan, cube.flux.values)
    levels = robust.median(flux.reshape(len(flux), -1), axis=1)
    above = robust.masked_mean(flux - levels[:, None, None], np.isfinite(flux), 0)
    return above + robust.masked_mean(levels, np.isfinite(levels), 0)


def _star(exposure: Exposure, slope: xr.Dataset, cubes: list[xr.Dataset], peak: tuple[int, int]) -> dict[str, float]:
    """The star in a cube, or about the peak (y, x) of the imager's slope. A slope of the spectrograph shows none."""
    if exposure.kind != "science" or not exposure.plate_scale or not (cubes or exposure.camera == "Imager"):
        return {}
    product, top, left = cubes[-1] if cubes else slope, 0, 0
    ny, nx = product.dq.shape[-2:]
    if not cubes:
        top, left = (max(at - _STAR_REACH, 0) for at in peak)
        product = slope.isel(y=slice(top, peak[0] + _STAR_REACH), x=slice(left, peak[1] + _STAR_REACH))
    return measure_star(product, ((nx - 1) / 2 - left, (ny - 1) / 2 - top), exposure.plate_scale)


def _filled_by_light(slope: xr.Dataset, cal: Calibration | None) -> float:
    """How many pixels light has saturated. Hot pixels and cosmic rays fill some too, and flag their neighbours.

    A pixel counts if its own rate fills its well. Where that is unknown, it counts if its saturated patch is wider than
    one full pixel's. At or beside a bad pixel, it must also lie well inside such a patch.
    """
    dq = slope.dq.values
    flagged = np.flatnonzero((dq & flags.SATURATED).astype(bool))
    if not flagged.size:
        return 0
    y, x = np.divmod(flagged[:: -(-flagged.size // _MOST_SATURATED)], dq.shape[1])

    def has(flag: int, dy: int = 0, dx: int = 0) -> np.ndarray:
        return dq[np.clip(y + dy, 0, dq.shape[0] - 1), np.clip(x + dx, 0, dq.shape[1] - 1)] & flag > 0

    box = [(dy, dx) for dy in (-1, 0, 1) for dx in (-1, 0, 1)]
    near_bad = np.any([has(flags.BAD_PIXEL, dy, dx) for dy, dx in box], axis=0)
    around = np.mean([has(flags.SATURATED, _FOOTPRINT * dy, _FOOTPRINT * dx) for dy, dx in box if dy or dx], axis=0)
    shares = well_shares(slope, cal, y, x)
    is_full = np.where(np.isfinite(shares), shares > _FULL, around > 0)
    return flagged.size * float(np.mean(is_full & (~near_bad | (around > 0.5)) & ~has(flags.REFERENCE)))


def _count(dq: np.ndarray, flag: int) -> int:
    return sum(int(np.count_nonzero(dq[y : y + _BAND] & flag)) for y in range(0, len(dq), _BAND))


def _rows(rate: np.ndarray, dq: np.ndarray, step: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each row: its peak, the peak's column, and every `step`th usable rate."""
    usable = rate.copy()
    usable.flat[np.flatnonzero(dq & (flags.DO_NOT_USE | flags.REFERENCE) != 0)] = np.nan
    sample = usable[:, step // 2 :: step][:, : rate.shape[1] // step]
    return *_peaks(rate, usable), sample.astype(np.float32)


def _peaks(rate: np.ndarray, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's highest usable rate and its column. A pixel that stands alone is no spot of light, and gives NaN."""
    highest = np.fmax.reduce(usable, axis=1)
    row, column = np.arange(len(rate)), np.argmax(usable == highest[:, None], axis=1)
    left, right = (rate[row, (column + step) % rate.shape[1]] for step in (-1, 1))
    return np.where(np.fmax(left, right) < 0.25 * highest, np.nan, highest), column


def _thumbnail(image: np.ndarray) -> str:
    known = image[np.isfinite(image)]
    low, high = (np.percentile(known, 10), known.max()) if known.size else (0, 1)
    stretched = np.sqrt(np.clip(np.nan_to_num((image - low) / (high - low or 1)), 0, 1))
    picture = Image.fromarray((stretched[::-1] * 255).astype(np.uint8))
    picture.thumbnail((_THUMBNAIL_SIDE, _THUMBNAIL_SIDE), Image.Resampling.BOX)
    png = io.BytesIO()
    picture.point(lambda grey: grey // 16 * 17).save(png, "PNG")  # sixteen greys pack into a few hundred bytes
    return base64.b64encode(png.getvalue()).decode()
