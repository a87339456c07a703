"""The banded kernels against dense linear algebra."""

import numba as nb
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

from scales_dask.extraction.kernels import banded

LAGS = tuple(range(BAND := 12))


@nb.njit
def solved(matrix, gradient, room):
    count = len(matrix)
    factor, inverse, active = np.zeros_like(matrix), np.ones((count + BAND, BAND)), np.zeros(count, np.int8)
    banded.factorise(matrix, LAGS, active, 0, count, factor)
    banded.invert(factor, LAGS, 0, count, inverse)
    step = np.empty(count)
    banded.bounded_step(matrix, LAGS, factor, active, 0, count, gradient, room, step, np.empty(count))
    return inverse[:count], step


@given(st.integers(1, 40), st.integers(1, BAND), st.integers(0, 2**32))
def test_inverse_and_bounded_solution(count, band, seed):
    rng = np.random.default_rng(seed)
    design = np.triu(np.tril(rng.random((count + band, count)) + 0.1), 1 - band)
    data, upper = rng.standard_normal(count + band), rng.uniform(0.05, 1, count)
    dense = design.T @ design

    def bands(matrix):
        return np.stack([np.pad(matrix.diagonal(k), (0, min(k, count))) for k in LAGS], axis=1)

    inverse, step = solved(bands(dense), design.T @ data, np.stack([np.zeros(count), upper]))
    exact = np.linalg.inv(dense)
    np.testing.assert_allclose(inverse, bands(exact), atol=1e-6 * exact.max())
    np.testing.assert_allclose(step, lsq_linear(design, data, (0, upper), "bvls", tol=1e-14).x, atol=1e-6)
