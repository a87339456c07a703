"""The program behind `scales-dask combine`."""

from contextlib import suppress
from typing import Any

import xarray as xr

from ..core.errors import InputError
from ..io import files
from ..io.fits.combined import is_combined, write_combined
from ..sequence.align import align, may_be_mosaic
from ..sequence.combine import Combination, combine
from ..sequence.frames import Frames
from ..sequence.response import listed
from ..sequence.selection import Selection
from .executor import Executor
from .log import RunLog
from .options import Resources


def run_combine(
    selection: Selection, target: str | None, path: str, resources: Resources, log: RunLog, **options: Any
) -> xr.Dataset:
    """Combine a target's exposures, with these options of `combine`, write the file, and return the cube.

    What may be a mosaic is aligned first, so that its grid is no larger than it need be. Of a large one only the first
    rows are returned.
    """
    check_free(path)
    records = selection.target(target)
    exposures, response = selection.open(records)
    if selection.warn_of_gaps(records, options.get("edge") is not False):
        options["edge"] = True
    log.listener.stage("Combining", 1)
    with Executor(resources, log, list(selection.records)) as executor:
        frames, keep = Frames(exposures, "the target"), selection.kept(records)
        if may_be_mosaic(frames, options.get("align"), options.get("centre")):
            table = executor.compute(align(exposures, options.get("align"), options.get("centre"), keep))
            response = [executor.compute(each) for each in listed(response)]
            combination = Combination(frames, table, response, options.get("edge"))
            if len(combination.strips) > 1:
                combination.measure(executor.compute)
            lazy = combination.result()
        else:
            lazy = combine(exposures, response, keep=keep, **options)
        cube = write_combined(path, lazy, executor.compute)
    log.listener.advance()
    return cube


def check_free(path: str) -> None:
    """Only an earlier combined cube is replaced: the name might be that of a raw file or of the standard's table."""
    if not files.exists(path):
        return
    with suppress(InputError, OSError):
        if not files.info(path)["size"] or is_combined(path):
            return
    raise InputError(path, "exists, and is no combined cube", "name a new FITS file with -o")
