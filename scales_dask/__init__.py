"""Data reduction for SCALES: raw reads to slope images and spectral cubes, as lazy arrays on dask.

The names in `__all__` are the public interface, which docs/python.md describes. Everything else is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.1.0"

# Each name is imported on first use, so that `scales-dask --help` loads no numba, dask or astropy.
_HOMES = {
    "Calibration": "calibration.calibration",
    "InputError": "core.errors",
    "calibrate": "pipeline.calibrate",
    "combine": "sequence.combine",
    "correct_reads": "detector.correct_reads",
    "extract": "extraction.extract",
    "find_companions": "companions.find",
    "fit_ramps": "detector.fit_ramps",
    "index": "io.index",
    "measure_response": "sequence.response",
    "open_calibration": "calibration.calibration",
    "open_products": "io.series",
    "open_reads": "io.reads",
    "quicklook": "display.quicklook",
    "reduce": "pipeline.reduce",
    "spectrum": "sequence.spectrum",
    "subtract_sky": "sequence.sky",
    "subtract_star": "companions.subtract",
    "write_products": "pipeline.changed",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:  # for editors and type checkers
    from .calibration.calibration import Calibration as Calibration
    from .calibration.calibration import open_calibration as open_calibration
    from .companions.find import find_companions as find_companions
    from .companions.subtract import subtract_star as subtract_star
    from .core.errors import InputError as InputError
    from .detector.correct_reads import correct_reads as correct_reads
    from .detector.fit_ramps import fit_ramps as fit_ramps
    from .display.quicklook import quicklook as quicklook
    from .extraction.extract import extract as extract
    from .io.index import index as index
    from .io.reads import open_reads as open_reads
    from .io.series import open_products as open_products
    from .pipeline.calibrate import calibrate as calibrate
    from .pipeline.changed import write_products as write_products
    from .pipeline.reduce import reduce as reduce
    from .sequence.combine import combine as combine
    from .sequence.response import measure_response as measure_response
    from .sequence.sky import subtract_sky as subtract_sky
    from .sequence.spectrum import spectrum as spectrum
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
