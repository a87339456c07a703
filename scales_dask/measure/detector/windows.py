"""Measuring a window's own calibration.

The detector's parts are measured inside a margin of four pixels, which in a full frame are the reference pixels. So a
window is first padded, with a mirror image of its lit pixels, on each side that lacks that margin. The part is then cut
back to the window.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ...calibration.parts import CalibrationPart, Parts
from ...detector.inputs import RampOptions
from ...detector.layout import Layout, layout_of
from ...instrument.exposure import Exposure
from ...instrument.geometry import BORDER, CHANNELS


def measured(
    function: Callable[..., xr.Dataset | None],
    frames: list[xr.DataArray],
    exposure: Exposure,
    parts: Parts,
    options: RampOptions,
) -> xr.Dataset | None:
    """`function(frames, parts, options)`, for frames of the exposure's window, or for full frames."""
    layout = layout_of(exposure, parts)
    if layout.is_full:
        return function(frames, parts, options)
    bottom, top, left, right = (BORDER - margin for margin in layout.margins)
    spare = -(layout.shape[1] + left + right) % CHANNELS  # the rows are summed in equal parts
    padding = {"y": (bottom, top), "x": (left, right + spare) if right else (left + spare, right)}
    height, width = (size + sum(padding[axis]) for axis, size in zip("yx", layout.shape, strict=True))
    margins: Any = tuple(margin if margin == BORDER else 0 for margin in layout.margins)
    padded = Layout((height, width), margins, layout.first_column - padding["x"][0], layout.detector_width)

    frames = [_padded(frame, padding).assign_coords(frame_height=height, frame_width=width) for frame in frames]
    parts = {
        kind: CalibrationPart(part.attrs | {"shape": [height, width]}, _padded(part.load(), padding))
        for kind, part in parts.items()
    }
    if (dataset := function(frames, parts, replace(options, layout=padded))) is None:
        return None
    own = {
        axis: slice(before, before + size)
        for (axis, (before, _)), size in zip(padding.items(), layout.shape, strict=True)
    }
    dataset = dataset.isel(own).copy(deep=True)
    return dataset.assign_coords({axis: dataset[axis].copy(data=np.arange(dataset.sizes[axis])) for axis in own})


def _padded(array: Any, padding: dict[str, tuple[int, int]]) -> Any:
    """Mirrored about the edge pixel, which keeps odd and even columns in turn."""
    if not padding.keys() <= set(array.dims):
        return array
    return array.drop_vars(list(padding), errors="ignore").pad(padding, mode="reflect", keep_attrs=True)
