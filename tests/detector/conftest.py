import pytest

from scales_dask.simulate import Detector
from tests.detector.bench import afternoon, measure


@pytest.fixture(scope="session")
def detector():
    return Detector((128, 160), cosmic_rays=0.002)


@pytest.fixture(scope="session")
def parts(once, detector):
    return once("detector-parts", lambda folder: measure(afternoon(detector)))
