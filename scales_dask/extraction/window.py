"""Rectangles of detector pixels."""

from typing import NamedTuple

import numpy as np


class Window(NamedTuple):
    """A rectangle in detector pixels. It may reach beyond the detector."""

    y0: int
    y1: int
    x0: int
    x1: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.y1 - self.y0, self.x1 - self.x0

    def common(self, other: "Window") -> "Window":
        y0, x0 = max(self.y0, other.y0), max(self.x0, other.x0)
        return Window(y0, max(min(self.y1, other.y1), y0), x0, max(min(self.x1, other.x1), x0))

    def inside(self, outer: "Window") -> tuple[slice, slice]:
        """The index of this window in an image of one that holds it."""
        return np.s_[self.y0 - outer.y0 : self.y1 - outer.y0, self.x0 - outer.x0 : self.x1 - outer.x0]

    def grown(self, margin: int) -> "Window":
        return Window(self.y0 - margin, self.y1 + margin, self.x0 - margin, self.x1 + margin)

    def add(self, patch: np.ndarray, image: np.ndarray, window: "Window") -> None:
        """Add an image of this window to one of another, where they overlap."""
        common = self.common(window)
        if min(common.shape) > 0:
            image[common.inside(window)] += patch[common.inside(self)]

    def cut(self, image: np.ndarray, window: "Window") -> np.ndarray:
        """A copy of this window from an image of another, with zeros beyond that one."""
        common = self.common(window)
        copy = (np.empty if common == self else np.zeros)(self.shape, np.float32)
        if min(common.shape) > 0:
            copy[common.inside(self)] = image[common.inside(window)]
        return copy


NOWHERE = Window(0, 0, 0, 0)
