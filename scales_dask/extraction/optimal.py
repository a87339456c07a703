"""The optimal extraction (Horne 1986): each trace's flux in one detector row at a time, summed into wavelength bins.

In a row, a trace has a profile P across its pixels, of unit sum, which comes from the scan's psflet. For pixels d with
weights w = 1 / variance, and no background, Horne's estimate of its row flux is

    ΣwPd / ΣwP²,  with variance 1 / ΣwP².

Traces lie six pixels apart, so the wings of neighbours overlap. The fluxes of a row are therefore solved together,
which gives Horne's estimate where there is no overlap. Horne takes the weights from a model, so that they do not follow
the pixels' noise. Here they are the ramp fit's variances, and there is no second pass.

`fit_row` and `bin_weights` state the method in plain NumPy. The pipeline runs their vectorised twins, in
`kernels/rows.py` and `rebin.py`, through the functions that follow them. The tests hold those to these.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .kernels import row_driver
from .kernels.memory import empty
from .kernels.rows import RIDGE, RowFluxes
from .rebin import USABLE_ROW
from .traces import Traces
from .weights import Offsets, SlopeTile, WeightedImage


class RowFit(NamedTuple):
    """One value for each trace that crosses the row."""

    flux: np.ndarray  # DN/s
    variance: np.ndarray
    coverage: np.ndarray  # the share of its profile that falls on usable pixels


def fit_row(profiles: np.ndarray, data: np.ndarray, weight: np.ndarray, stripes: float, prior: float) -> RowFit:
    """Fit one detector row.

    Parameters
    ----------
    profiles : (trace, pixel)
        P of each trace that crosses the row, from left to right.
    data, weight : (pixel,)
        The row's rates in DN/s, and their inverse variances. A bad pixel has a weight of 0.
    stripes : float
        The covariance of two nearby pixels of the row, in (DN/s)². The readout's 1/f noise gives them a common offset.
    prior : float
        A very small inverse variance, which holds a flux at 0 if none of its pixels is usable.
    """
    weighted = profiles * weight
    signal = weighted @ data  # ΣwPd
    normal = weighted @ profiles.T  # ΣwP² on the diagonal, and ΣwPQ for each pair of traces
    normal = np.triu(np.tril(normal, 1), -1)  # only adjacent traces overlap enough to count
    normal += np.diag(RIDGE * normal.diagonal() + prior)  # RIDGE, 1e-5, keeps it solvable in float32
    covariance = np.linalg.inv(normal)
    flux = covariance @ signal

    # The pixels' variances count a stripe as independent noise. This adds the rest of what a common offset does.
    # A flux is Σc·d, so independent noise gives it stripes × Σc², and a common offset stripes × (Σc)². Σc² is taken as
    # that of a lone trace with even weights, 1 / ΣP².
    usable = profiles * (weight > 0)
    flux_of_unit_offset = covariance @ weighted.sum(axis=1)
    counted_already = 1 / ((1 + RIDGE) * (usable**2).sum(axis=1) + 1e-10)
    from_stripes = stripes * np.maximum(flux_of_unit_offset**2 - counted_already, 0)
    return RowFit(flux, covariance.diagonal() + from_stripes, usable.sum(axis=1))


def bin_weights(edges: np.ndarray, rows: np.ndarray, coverage: np.ndarray) -> np.ndarray:
    """The matrix W (bin, row) that turns one trace's row fluxes f into its spectrum, W f.

    With the rows' variances v, the spectrum's covariance is W diag(v) Wᵀ. A bin with no usable row gets NaN. One that
    has less than half of its rows is scaled up like any other, and `rebin.py` flags it.

    Parameters
    ----------
    edges : (bin + 1,)
        The detector y at which the trace crosses the bins' edges, rising.
    rows, coverage : (row,)
        Successive detector rows, each of which spans y ± 0.5, and the trace's coverage in them from `fit_row`.
    """
    usable = coverage > USABLE_ROW
    mending = np.diag(usable.astype(float))  # (row, row): a usable row stands for itself, and a lost one for nothing
    for row in range(1, len(rows) - 1):
        if usable[row - 1] and usable[row + 1] and not usable[row]:
            mending[row, [row - 1, row + 1]] = 0.5  # one lost row is the mean of its neighbours

    def overlap(bounds: np.ndarray) -> np.ndarray:
        """The share of each row (bin, row) that lies between each two bounds."""
        return np.diff(np.clip(bounds[:, None] - (rows - 0.5), 0, 1), axis=0)

    # The psflet blurs light beyond the trace's ends, and the first and last bins take that back.
    weights = overlap(np.r_[-np.inf, edges[1:-1], np.inf]) @ mending
    measured_share = (overlap(edges) @ mending).sum(axis=1) / np.diff(edges)
    return weights / np.where(measured_share > 0, measured_share, np.nan)[:, None]


def fit_rows(image: WeightedImage, traces: Traces, stripes: float, prior: float) -> RowFluxes:
    """`fit_row` of every row of an image. `rebin.optimal_spectra` then applies `bin_weights`."""
    fluxes = row_driver.room_for(traces, image.window.y0)
    row_driver.run(row_driver.from_image(image), traces, stripes, prior, fluxes=fluxes)
    return fluxes


def fit_tiles(tiles: Sequence[SlopeTile], offsets: Offsets, traces: Traces, stripes: float, prior: float) -> RowFluxes:
    """The same, straight from a slope's tiles. The background, `offsets`, is subtracted on the way."""
    fluxes = row_driver.room_for(traces, 0)
    row_driver.run(row_driver.from_tiles(tiles, offsets, traces.window()), traces, stripes, prior, fluxes=fluxes)
    return fluxes


def model_rows(image: WeightedImage, traces: Traces, prior: float) -> np.ndarray:
    """Two images: the traces as they were fitted to this image, and as they would be fitted to an image of ones.

    The second shows how much of a flat background the traces' fit takes for light. The background is measured from
    what is left (`gaps.py`).
    """
    models = empty((2, *image.data.shape))
    row_driver.run(row_driver.from_image(image), traces, 0.0, prior, models=models)
    return models
