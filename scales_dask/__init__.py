"""Data reduction for SCALES: raw reads to slope images and spectral cubes, as lazy arrays on dask.

The names in `__all__` are the public interface. Everything else is private.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Each name is imported on first use, so that `scales-dask --help` loads no numba, dask or astropy.
_HOMES = {
    "Calibration": "calibration.library",
    "InputError": "instrument.errors",
    "calibrate": "jobs",
    "extract": "steps.cubes",
    "fit_ramps": "steps.slopes",
    "open_calibration": "calibration.library",
    "open_products": "io.series",
    "open_reads": "io.reads",
    "quicklook": "display.page.notebook",
    "reduce": "jobs",
    "spectrum": "spectra.aperture",
}
__all__ = [
    "Calibration",
    "InputError",
    "calibrate",
    "extract",
    "fit_ramps",
    "open_calibration",
    "open_products",
    "open_reads",
    "quicklook",
    "reduce",
    "spectrum",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
