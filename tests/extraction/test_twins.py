"""The extractions' vector kernels against their plain twins."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import ndimage

from benchmarks.optical_bench import stars
from scales_dask.calibration.calibration import parts_of
from scales_dask.core import flags
from scales_dask.extraction.blocks import Setup
from scales_dask.extraction.curvature import smoothed
from scales_dask.extraction.kernels import rows as kept
from scales_dask.extraction.least_squares import plain_column, plain_fit, pose
from scales_dask.extraction.optimal import bin_weights, fit_row, fit_rows, fit_tiles, model_rows
from scales_dask.extraction.rebin import USABLE_ROW, Spectra, optimal_spectra
from scales_dask.extraction.traces import Flexure
from scales_dask.extraction.weights import Offsets, as_tile, weigh
from scales_dask.extraction.window import Window

PRIOR, SHIFT = 1e-9, (0.37, -1.2)
BURNT = [60, 75, 76, 77]  # rows
WINDOW = Window(41, 94, 30, 111)  # it cuts through traces on all sides, and ends within a strip


@pytest.fixture(scope="module")
def tile(bench):
    slope = bench.observe(stars(bench.optics), shift=SHIFT, bad=0.03)
    slope.dq.values[BURNT] = flags.DO_NOT_USE | flags.SATURATED
    return as_tile(0, *(slope[name].values for name in ("rate", "variance", "dq")))


def traces_of(bench, bins=None):
    return Setup(*parts_of(bench.cal), bins).traces.moved(Flexure(np.array(SHIFT), 0.05))


def profile(traces, i, y):
    """A trace's x in a row of WINDOW, and its light on that row's pixels."""
    tables, y, pixels = traces.tables, y - SHIFT[1], np.arange(WINDOW.x0, WINDOW.x1)
    b = np.clip(np.searchsorted(tables.edge_y[i], y) - 1, 0, tables.x.shape[1] - 1)
    x = np.polyval(np.polyfit(*(e[i, b : b + 2].astype(float) for e in (tables.edge_y, tables.edge_x)), 1), y)
    spline = (tables.field[i] @ tables.profiles[:, b])[: traces.optics.steps * (tables.width + 8)]
    spline = spline.reshape(traces.optics.steps, -1).T.ravel()
    beside = pixels - (x + SHIFT[0])
    places = traces.optics.steps * (beside + tables.width / 2 + 0.5) + 1
    return x, ndimage.map_coordinates(spline, [places], prefilter=False) * (np.abs(beside) < tables.width / 2)


def test_each_row_is_the_solution_of_its_tridiagonal_system(bench, tile):
    traces, image = traces_of(bench), weigh([tile], WINDOW)
    (first_row, values), (model, mimic) = fit_rows(image, traces, 0.3, PRIOR), model_rows(image, traces, PRIOR)
    for y, data, weight in zip(range(WINDOW.y0, WINDOW.y1), image.data, image.weight, strict=True):
        rows = np.clip(y - first_row, 0, values.shape[2] - 1)
        found = values[np.arange(len(values)), :, rows]
        made = sorted(np.flatnonzero(found[:, kept.PLAIN_VARIANCE]), key=lambda i, y=y: profile(traces, i, y)[0])
        found, design = found[made], np.array([profile(traces, i, y)[1] for i in made])
        assert len(made) >= 6
        plain, even = fit_row(design, data, weight, 0.3, PRIOR), fit_row(design, data, weight > 0, 0, 1e-10)
        for name, fit in ((kept.AMPLITUDE, plain), (kept.EVEN, even)):
            assert (np.abs(found[:, name] - fit.flux) < 0.01 * fit.variance**0.5 + 3e-4 * np.abs(fit.flux)).all()
        np.testing.assert_allclose(found[:, kept.VARIANCE], plain.variance, rtol=0.01)
        np.testing.assert_allclose(found[:, kept.COVERAGE], plain.coverage, atol=1e-4)
        for painted, row in ((model, data), (mimic, np.ones_like(data))):
            expected = fit_row(design, row, weight, 0, PRIOR).flux @ design
            np.testing.assert_allclose(painted[y - WINDOW.y0], expected, atol=2e-3 * np.abs(expected).max())


def test_tiles_give_the_row_fluxes_of_their_weighed_image_and_mark_saturation(bench, tile):
    traces, (height, width), rng = traces_of(bench), tile.rate.shape, np.random.default_rng(0)
    offsets = Offsets(rng.normal(size=(9, width)).astype("f4"), 16, rng.normal(size=(height, 4)).astype("f4"), 0.1)
    tiles = [as_tile(y, *(image[y : y + 48] for image in tile[1:])) for y in range(0, height, 48)]
    found = fit_tiles(tiles, offsets, traces, 0.3, PRIOR)
    expected = fit_rows(weigh([tile], offsets=offsets), traces, 0.3, PRIOR)
    saturated, plain = found.values[:, kept.PLAIN_VARIANCE] < 0, found.values[:, kept.PLAIN_VARIANCE]
    plain[saturated] *= -1
    np.testing.assert_allclose(found.values, expected.values, rtol=1e-5, atol=1e-5)
    rows = found.first_row[:, None] + np.arange(saturated.shape[1])
    np.testing.assert_array_equal(saturated, np.isin(rows, BURNT) & (plain > 0))
    assert saturated.any()


@pytest.mark.parametrize(("bins", "lenslets"), [(None, slice(None)), (90, slice(None)), (None, slice(20, 23))])
def test_bins_are_weighted_sums_of_the_row_fluxes(bench, tile, bins, lenslets):
    traces = traces_of(bench, bins).only(lenslets)
    fluxes = fit_rows(weigh([tile]), traces, 0.3, PRIOR)
    (flux, covariance, dq), bridges = optimal_spectra(fluxes, traces).spectra, 0
    for i, (first, values) in enumerate(zip(*fluxes, strict=True)):
        rows, edges = first + np.arange(values.shape[1]), traces.tables.edge_y[i] + traces.tables.lean + SHIFT[1]
        usable, shares = values[kept.COVERAGE] > USABLE_ROW, bin_weights(edges, rows, values[kept.COVERAGE])
        bridges += np.count_nonzero(usable[:-2] & ~usable[1:-1] & usable[2:])
        scale = np.nan_to_num(shares.max(axis=1), nan=np.inf)  # at least the inverse of the share that was measured
        assert np.isnan(flux[np.isinf(scale), i]).all() and (dq[scale > 3.1, i] & flags.DO_NOT_USE).all()
        shares[scale > 50] = np.nan  # rounding decides those
        dense = shares * values[kept.VARIANCE] @ shares.T
        pairs = [
            (flux[:, i], shares @ values[kept.AMPLITUDE]),
            *((c[:, i], dense.diagonal(k)) for k, c in enumerate(covariance)),
        ]
        for found, expected in pairs:
            known = np.flatnonzero(np.isfinite(expected))
            np.testing.assert_allclose(
                found[known], expected[known], rtol=0.01, atol=2e-3 * np.nanmedian(dense.diagonal())
            )
    assert bridges > 10 or len(traces.lenslets) == 3


def test_the_curvature_filter_carries_the_covariance():
    rng, bins, share = np.random.default_rng(0), 13, 0.08
    roots = np.triu(np.tril(rng.normal(size=(3, bins, bins)), 5))
    dense, flux, dq = roots @ roots.swapaxes(1, 2), rng.normal(size=(3, bins)).astype("f4"), np.zeros((3, bins), "u2")
    bands = np.array([np.pad(dense.diagonal(k, 1, 2), ((0, 0), (0, k))) for k in range(6)], "f4")
    dq[1, 4], flux[1, 4], bands[0, 1, 4] = flags.DO_NOT_USE, np.nan, np.nan
    dense[1, 4, 4] = 0
    found = smoothed(Spectra(*(each.swapaxes(-1, -2).copy() for each in (flux, bands, dq))), share, 3)
    for i in range(3):
        steps = np.diff(np.eye(bins), axis=0)[(dq[i, 1:] | dq[i, :-1]) == 0]
        matrix = np.eye(bins) - share * steps.T @ steps
        np.testing.assert_allclose(
            found.flux[:, i], np.where(dq[i], np.nan, matrix @ np.nan_to_num(flux[i])), atol=1e-6
        )
        for k, band in enumerate(found.covariance[:, :, i]):
            np.testing.assert_allclose(band[: bins - k], (matrix @ dense[i] @ matrix.T).diagonal(k), atol=1e-5)


@pytest.mark.parametrize("lower", [-np.inf, 0.0])
def test_the_chi2_kernels_draw_the_plain_columns_and_reach_the_plain_fit(bench, lower):
    traces = Setup(*parts_of(bench.cal)).traces.only(np.array([33, 34, 44, 54])).moved(Flexure(np.array(SHIFT)))
    slope = bench.observe(bench.optics.even(2), shift=SHIFT, bad=0.03)
    image = weigh([as_tile(0, *(slope[name].values for name in ("rate", "variance", "dq")))])
    problem, edges = pose(image, traces, PRIOR), list(pairwise(traces.bins.edges))
    voxels = [(lenslet, *ends) for lenslet in traces.lenslets for ends in edges]
    columns = np.array([plain_column(traces.optics, *voxel, traces.shift, problem.window) for voxel in voxels])
    for unit, column in zip(np.eye(len(voxels), dtype="f4"), columns, strict=True):
        np.testing.assert_allclose(problem.image(unit.reshape(4, -1)), column, atol=2e-3 * column.max())
    data = problem.window.cut(image.data, image.window)
    expected = plain_fit(columns, data, problem.weight, lower)
    assert (expected.min() == 0) == (lower == 0)
    np.testing.assert_allclose(problem.solve(data, 0.001, lower)[0].ravel(), expected, atol=0.05)
