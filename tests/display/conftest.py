import pytest

from scales_dask.simulate import Night


@pytest.fixture
def telescope(night, tmp_path):
    """Writes new exposures of the shared night's instrument into an empty folder."""
    (tmp_path / "raw").mkdir()
    return Night(tmp_path / "raw", night.optics, night.detector, seed=1)


@pytest.fixture
def scene(night):
    return night.frames[-1].light
