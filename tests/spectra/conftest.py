import pytest

from scales_dask.simulate import Optics
from tests.spectra.bench import Bench


@pytest.fixture(scope="session")
def bench(once):
    """LowRes-L on 224 × 224 pixels, with 8 × 10 lenslets."""
    return once("bench", lambda _: Bench.calibrated(Optics(shape=(224, 224))))
