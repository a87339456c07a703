"""The least-squares problem of some lenslets on some pixels: the fluxes A that minimise Σ w (d − R·A)².

`plain_column` and `plain_fit` state it in NumPy and scipy. The pipeline runs their vectorised twins, in
`kernels/columns.py` and `kernels/sweeps.py`, through `pose` and `Problem`. The tests hold those to these.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.optimize import lsq_linear

from .kernels.columns import Columns, build_columns, footprint_for, take_out
from .kernels.splines import offsets
from .kernels.sweeps import Links, Normal, normal_equations, sweep
from .psflet import Optics
from .traces import Traces
from .weights import WeightedImage
from .window import Window

CAUTION = 100  # times a link's strength: masked pixels and uneven weights can make it far stronger


def plain_column(
    optics: Optics, lenslet: int, low: float, high: float, shift: np.ndarray, window: Window
) -> np.ndarray:
    """One column of R: the image of a voxel of unit flux, whose spectrum is flat from `low` to `high` µm."""
    wavelengths = np.linspace(low, high, 33)[1::2]
    places = optics.positions(wavelengths, np.array([lenslet]))[:, 0] + shift[:, None]
    psflet = np.tensordot(optics.field()[lenslet], optics.psflets(np.array([(low + high) / 2]))[0], 1)
    first_knot = offsets(len(psflet), optics.steps)[0]
    y, x = np.mgrid[window.y0 : window.y1, window.x0 : window.x1]
    spots = []
    for spot_x, spot_y in places.T:
        knots = (np.array([y - spot_y, x - spot_x]) - first_knot) * optics.steps
        spots.append(ndimage.map_coordinates(psflet, knots, prefilter=False, mode="grid-constant"))  # a cubic B-spline
    return np.mean(spots, axis=0)


def plain_fit(columns: np.ndarray, data: np.ndarray, weight: np.ndarray, lower: float) -> np.ndarray:
    """The fluxes of voxels with these images (voxel, y, x), none below `lower`, all solved at once.

    The kernel reaches the same solution by solving each lenslet in turn, until no neighbour's step matters.
    """
    root = np.sqrt(weight, dtype=float)
    matrix = (columns * root).reshape(len(columns), -1).T
    return lsq_linear(matrix, (data * root).ravel(), (lower, np.inf), method="bvls").x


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
        take_out(self.columns, flux, lenslets, image, footprint_for(self.columns))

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
