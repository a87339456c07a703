"""Fixtures for all tests. What they make is shared, so copy it before changing it."""

import os
import pickle

import pytest
from filelock import FileLock
from hypothesis import HealthCheck, settings

import scales_dask as sd
from scales_dask.simulate import write_night

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=30, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def once(tmp_path_factory):
    """`once(name, make)` gives `make(folder)`, which runs a single time however many xdist workers ask for it."""
    root = tmp_path_factory.getbasetemp()
    root = root.parent if "PYTEST_XDIST_WORKER" in os.environ else root

    def made(name, make):
        result = root / f"{name}.pickle"
        with FileLock(root / f"{name}.lock"):
            if not result.exists():
                result.write_bytes(pickle.dumps(make(tmp_path_factory.mktemp(name))))
        return pickle.loads(result.read_bytes())

    return made


@pytest.fixture(scope="session")
def night(once):
    """A `simulate.Night` of LowRes-L on 192 × 192 pixels: every calibration frame, and three science exposures."""
    return once("night", lambda folder: write_night(folder / "raw", size=192))


@pytest.fixture(scope="session")
def calibration_path(once, night):
    """The night's calibration, as a store."""

    def calibrate(folder):
        sd.calibrate(night.folder).save(folder / "calibration.zarr")
        return folder / "calibration.zarr"

    return once("calibration", calibrate)


@pytest.fixture(scope="session")
def calibration(calibration_path):
    return sd.open_calibration(calibration_path)


@pytest.fixture(scope="session")
def reduced(once, night):
    """The OUT of the night, reduced with the default options."""

    def reduce(folder):
        sd.reduce(night.folder, folder / "out")
        return folder / "out"

    return once("reduced", reduce)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _no_skips_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _no_skips_in_ci((yield))


def _no_skips_in_ci(report):
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"no test may skip in CI: {report.longrepr}"
    return report
