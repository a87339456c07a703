"""Quality metrics and a thumbnail that tell how an exposure went, for its record, the report and the quicklook."""

import base64
import io
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from PIL import Image

from ..core import flags

_OF_CUBES = ("shift_x", "shift_y", "turn", "background", "reduced_chi2")
_THUMBNAIL_SIDE = 48
_SAMPLE_SIDE = 256  # the slope's median comes from about this many columns
_BAND = 64  # rows at a time, which stay in the processor's cache


def measure_metrics(products: Mapping[str, xr.Dataset]) -> dict[str, Any]:
    """The metrics of an exposure's computed products, as JSON. One that could not be measured is left out.

    `saturated` is the share of the light-sensitive pixels, and `peak` the highest usable rate. `sky` is the median
    and `thumbnail` a grey PNG in base 64, both of the cube's mean over wavelength, or else of the slope.
    """
    rate, dq = products["slope"].rate.values, products["slope"].dq.values
    step = max(1, rate.shape[1] // _SAMPLE_SIDE)
    rows = np.concatenate([_rows(rate[y : y + _BAND], dq[y : y + _BAND], step) for y in range(0, len(rate), _BAND)])
    sample, lit = rows[:, 1:], dq.size - _count(dq, flags.REFERENCE)
    cubes = [products[method] for method in ("optimal", "chi2") if method in products]  # χ² has the last word
    image = cubes[-1].flux.mean("wavelength").values if cubes else sample[:: max(1, len(rows) // sample.shape[1])]
    usable = image[np.isfinite(image)]
    found = {
        "saturated": _count(dq, flags.SATURATED) / max(lit, 1),
        "peak": np.fmax.reduce(rows[:, 0]),
        "sky": np.median(usable) if usable.size else np.nan,
        **{name: cube[name].item() for cube in cubes for name in _OF_CUBES if name in cube.variables},
    }
    numbers = {name: float(value) for name, value in found.items() if np.isfinite(value)}
    return {**numbers, "thumbnail": _thumbnail(image)}


def _count(dq: np.ndarray, flag: int) -> int:
    return sum(int(np.count_nonzero(dq[y : y + _BAND] & flag)) for y in range(0, len(dq), _BAND))


def _rows(rate: np.ndarray, dq: np.ndarray, step: int) -> np.ndarray:
    """For each row: its peak, then every `step`th usable rate."""
    usable = rate.copy()
    usable.flat[np.flatnonzero(dq & (flags.DO_NOT_USE | flags.REFERENCE) != 0)] = np.nan
    sample = usable[:, step // 2 :: step][:, : rate.shape[1] // step]
    return np.column_stack([_peaks(rate, usable), sample]).astype(np.float32)


def _peaks(rate: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Each row's highest usable rate, unless that pixel stands alone, as a cosmic ray does and no spot of light can."""
    highest = np.fmax.reduce(usable, axis=1)
    row, column = np.arange(len(rate)), np.argmax(usable == highest[:, None], axis=1)
    left, right = (rate[row, (column + step) % rate.shape[1]] for step in (-1, 1))
    return np.where(np.fmax(left, right) < 0.25 * highest, np.nan, highest)


def _thumbnail(image: np.ndarray) -> str:
    known = image[np.isfinite(image)]
    low, high = (np.percentile(known, 10), known.max()) if known.size else (0, 1)
    stretched = np.sqrt(np.clip(np.nan_to_num((image - low) / (high - low or 1)), 0, 1))
    picture = Image.fromarray((stretched[::-1] * 255).astype(np.uint8))
    picture.thumbnail((_THUMBNAIL_SIDE, _THUMBNAIL_SIDE), Image.Resampling.BOX)
    png = io.BytesIO()
    picture.point(lambda grey: grey // 16 * 17).save(png, "PNG")  # sixteen greys pack into a few hundred bytes
    return base64.b64encode(png.getvalue()).decode()
