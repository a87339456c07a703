import warnings

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from scales_dask.core import robust


@settings(max_examples=150)
@given(
    size=st.sampled_from([1, 2, 3, 8, 41, 140, 20_000, 20_001]),
    others=st.sampled_from([(1, 3), (4, 4), (5, 7)]),
    axis=st.sampled_from([0, 1, -1, None]),
    dtype=st.sampled_from(["f4", "f8"]),
    missing=st.sampled_from([0, 0.3, 0.95, 1]),
)
def test_the_median_is_numpys_and_changes_nothing(size, others, axis, dtype, missing):
    rng = np.random.default_rng(size)
    values = np.moveaxis(rng.normal(size=(size, *others)).round(1).astype(dtype), 0, axis or 0)
    values[rng.random(values.shape) < 0.05] = np.inf
    values[rng.random(values.shape) < missing] = np.nan
    before = values.copy()
    with warnings.catch_warnings(action="ignore"):
        expected = np.nanmedian(values, axis)
    np.testing.assert_allclose(robust.median(values, axis), expected, atol=1e-6)
    np.testing.assert_array_equal(values, before)
    assert values.flags.writeable
