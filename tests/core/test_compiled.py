"""How kernels are compiled, and the vectors that they work on."""

import math
import os
import subprocess
import sys

import numpy as np
import pytest
from numba import TypingError

from scales_dask.core import vectors as v
from scales_dask.core.compiled import kernel

SCRIPT = """
from tests.detector.bench import plain_fit, plain_ramps, pulls

print(pulls(plain_fit(plain_ramps(50, 10), skip="seeing"), 50).std())
"""


def test_the_fit_runs_on_a_processor_without_wide_vectors(tmp_path):
    environment = {**os.environ, "NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    run = subprocess.run([sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr
    assert float(run.stdout) == pytest.approx(1, abs=0.03)


def test_vectors_do_what_numpy_does():
    @kernel
    def mixed(floats, counts, out):
        a, b = v.load(floats, (3,)), v.load(counts, (1,))
        v.store(out, (0, 0), (2 - a) * b / 3 + math.sqrt(abs(a)))
        v.store(out, (1, 0), v.where(((a > 0) & (b <= 40000)) | ~(a == a), v.at_least(a, 0.5), v.at_most(b, 9)))
        v.store(out, (2, 0), (a != a) + v.vector(7))
        v.store(counts, (1,), 65535 - b)
        return v.total(b), v.anywhere(a > 100), v.anywhere(a != a)

    rng = np.random.default_rng(0)
    floats, counts = rng.normal(size=v.LANES + 3).astype("f4"), rng.integers(0, 65536, v.LANES + 2).astype("u2")
    floats[-1], out, before = np.nan, np.empty((3, v.LANES), "f4"), counts.copy()
    a, b = floats[3:], counts[1:-1].astype(float)
    assert mixed(floats, counts, out) == (b.sum(), False, True)
    chosen = np.where(((a > 0) & (b <= 40000)) | np.isnan(a), np.fmax(a, 0.5), np.minimum(b, 9))
    np.testing.assert_allclose(out, [(2 - a) * b / 3 + np.sqrt(abs(a)), chosen, np.isnan(a) + 7], rtol=1e-5)
    np.testing.assert_array_equal(counts, [before[0], *(65535 - b), before[-1]])


def test_shorter_vectors_have_the_same_arithmetic_but_do_not_mix_with_others():
    vector, load = v.makers(8)

    @kernel
    def short(values):
        a = load(values, 5)
        v.store(values, (2, 0), v.where(a > 0, a * 2, vector(-1)))
        return v.total(a), v.lowest(a)

    values = np.random.default_rng(0).normal(size=(3, 10)).astype("f4")
    a, expected = values.ravel()[5:13].copy(), values.copy()
    expected[2, :8] = np.where(a > 0, 2 * a, -1)
    assert short(values) == (pytest.approx(a.sum(), abs=1e-5), a.min())
    np.testing.assert_array_equal(values, expected)
    with pytest.raises(TypingError, match="vector8, vector16"):
        kernel(lambda: v.total(vector(1) + v.vector(1)))()


def test_a_kernel_runs_where_no_cache_can_be_written():
    scope = {}
    exec("def double(x): return 2 * x", scope)  # it has no file, so numba finds no folder for it
    assert kernel(scope["double"])(4) == 8
