"""Data reduction for SCALES: raw reads to slope images and spectral cubes, as lazy arrays on dask.

The names in `__all__` are the public interface, which docs/python.md describes. Everything else is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.1.0"

# Each name is imported on first use, so that `scales-dask --help` loads no numba, dask or astropy.
_HOMES = {
    "InputError": "instrument.errors",
    "calibrate": "nights",
    "extract": "steps.cubes",
    "fit_ramps": "steps.slopes",
    "open_calibration": "calibration.public",
    "open_products": "io.series",
    "open_reads": "io.reads",
    "quicklook": "display.quicklook",
    "reduce": "nights",
    "spectrum": "spectra.aperture",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:  # for editors and type checkers
    from .calibration.public import open_calibration as open_calibration
    from .display.quicklook import quicklook as quicklook
    from .instrument.errors import InputError as InputError
    from .io.reads import open_reads as open_reads
    from .io.series import open_products as open_products
    from .nights import calibrate as calibrate
    from .nights import reduce as reduce
    from .spectra.aperture import spectrum as spectrum
    from .steps.cubes import extract as extract
    from .steps.slopes import fit_ramps as fit_ramps
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
