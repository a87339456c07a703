"""The program behind `scales-dask combine`."""

from contextlib import suppress
from typing import Any

import xarray as xr

from ..core.errors import InputError
from ..io import files
from ..io.fits.combined import is_combined, write_combined
from ..sequence.combine import combine
from ..sequence.selection import Selection
from .executor import Executor
from .log import RunLog
from .options import Resources


def run_combine(
    selection: Selection, target: str | None, path: str, resources: Resources, log: RunLog, **options: Any
) -> xr.Dataset:
    """Combine a target's exposures, with these options of `combine`, write the file, and return the cube."""
    check_free(path)
    records = selection.target(target)
    exposures, response = selection.open(records)
    if selection.warn_of_gaps(records, options.get("edge") is not False):
        options["edge"] = True
    lazy = combine(exposures, response, keep=selection.kept(records), **options)
    log.listener.stage("Combining", 1)
    with Executor(resources, log, list(selection.records)) as executor:
        cube = lazy.compute(scheduler=executor.start())
    log.listener.advance()
    write_combined(path, cube)
    return cube


def check_free(path: str) -> None:
    """Only an earlier combined cube is replaced: the name might be that of a raw file or of the standard's table."""
    if not files.exists(path):
        return
    with suppress(InputError, OSError):
        if not files.info(path)["size"] or is_combined(path):
            return
    raise InputError(path, "exists, and is no combined cube", "name a new FITS file with -o")
