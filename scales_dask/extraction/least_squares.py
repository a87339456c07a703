"""The least-squares problem of some lenslets on some pixels."""

from dataclasses import dataclass

import numpy as np

from .kernels.columns import Columns, build_columns, ribbon_for, take_out
from .kernels.sweeps import Links, Normal, normal_equations, sweep
from .traces import Traces
from .weights import WeightedImage
from .window import Window

CAUTION = 100  # times a link's strength: masked pixels and uneven weights can make it far stronger


@dataclass(frozen=True)
class Problem:
    present: np.ndarray  # which of the traces reach the pixels, and so are fitted
    columns: Columns
    window: Window  # that holds the columns
    weight: np.ndarray  # in the window
    normal: Normal
    links: Links

    def solve(
        self, image: np.ndarray, tolerance: float, lower: float = -np.inf, upper: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Fit an image of the window, which becomes the residual. Returns the fluxes, and any unsettled steps."""
        if upper is None:
            upper = np.full(self.normal.active.shape, np.inf, np.float32)
        flux, moved, waiting = sweep(self.columns, self.normal, self.links, self.weight, image, lower, upper, tolerance)
        return flux, moved * waiting[self.links.fitted, None]

    def take_out(self, flux: np.ndarray, lenslets: np.ndarray, image: np.ndarray) -> None:
        """Subtract these lenslets' fluxes from an image of the window."""
        take_out(self.columns, flux, lenslets, image, ribbon_for(self.columns))

    def image(self, flux: np.ndarray) -> np.ndarray:
        self.take_out(-flux, np.arange(len(flux)), image := np.zeros(self.window.shape, np.float32))
        return image


def pose(image: WeightedImage, traces: Traces, prior: float) -> Problem:
    """`prior` is the inverse variance of a voxel that no pixel sees."""
    columns, window, present = build_columns(traces.tables, traces.shift, image.window)
    weight = window.cut(image.weight, image.window)
    links = Links(
        traces.links.indptr, traces.links.indices, traces.links.data, traces.lenslets[present], float(CAUTION)
    )
    return Problem(
        present, columns, window, weight, normal_equations(columns, weight, prior, traces.tables.band), links
    )
