"""Where a frame has its reference pixels and its channels. A window has those that lie in its part of the detector."""

from typing import NamedTuple

import numpy as np

from ..calibration.parts import Parts
from ..instrument import window as windows
from ..instrument.exposure import Exposure
from ..instrument.geometry import BORDER, CHANNELS


class Layout(NamedTuple):
    shape: tuple[int, int]
    margins: tuple[int, int, int, int]  # lines of reference pixels: first rows, last rows, first columns, last columns
    first_column: int  # on the detector
    detector_width: int

    @classmethod
    def full(cls, shape: tuple[int, int], reference_pixels: bool = True) -> "Layout":
        margin = BORDER if reference_pixels else 0
        return cls(shape, (margin, margin, margin, margin), 0, shape[1])

    @property
    def is_full(self) -> bool:
        """Whether it has reference pixels on all four sides, and so all the channels."""
        return min(self.margins) == BORDER

    @property
    def channels(self) -> np.ndarray:
        """Each column's channel."""
        on_detector = np.clip(np.arange(self.shape[1]) + self.first_column, 0, self.detector_width - 1)
        return on_detector * CHANNELS // self.detector_width

    def flag_reference(self, dq: np.ndarray, rows: slice, flag: int) -> None:
        """Give this flag to the reference pixels of (..., y, x), which holds these rows and all columns."""
        (height, width), (bottom, top, left, right) = self.shape, self.margins
        if any(self.margins):
            y = np.arange(rows.start, rows.stop)
            dq[..., (y < bottom) | (y >= height - top), :] = dq[..., :left] = dq[..., width - right :] = flag


def layout_of(exposure: Exposure, parts: Parts) -> Layout:
    """The detector's size is that of a full frame's calibration, or else the header's, or else SCALES' own."""
    window = windows.parse(exposure.window)
    if window is None:
        return Layout.full(exposure.shape)
    cut_from = [part.attrs["cut_from"] for part in parts.values() if "cut_from" in part.attrs]
    height, width = window.detector or (cut_from[0] if cut_from else windows.DETECTOR_SHAPE)
    gaps = window.rows.start, height - window.rows.stop, window.columns.start, width - window.columns.stop
    bottom, top, left, right = (BORDER - gap if 0 <= gap < BORDER else 0 for gap in gaps)
    return Layout(exposure.shape, (bottom, top, left, right), window.columns.start, max(width, window.columns.stop))
