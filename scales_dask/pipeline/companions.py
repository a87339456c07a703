"""The program behind `scales-dask companions`."""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr

from ..companions.find import Request, run_search
from ..companions.picture import as_png, draw
from ..companions.psf import check_scale
from ..companions.roles import open_alike, set_aside
from ..core.errors import InputError, warn
from ..io import files
from ..io.fits.companions import orbit_file, spectrum_files, write_companions
from ..sequence.selection import Selection
from .combine import check_free
from .executor import Executor
from .log import RunLog
from .options import Resources


class _Together(NamedTuple):
    """Lazy things that share their work."""

    lazy: tuple[Any, ...]

    def compute(self, scheduler: Any) -> tuple[Any, ...]:
        return dask.compute(*self.lazy, scheduler=scheduler)


def run_companions(
    selection: Selection,
    names: dict[str, str | None],
    request: Request,
    path: str,
    resources: Resources,
    log: RunLog,
) -> tuple[xr.Dataset, list[str]]:
    """Search the exposures that `names` gives for "target", "psf" and "reference". Return the result and its files."""
    check_scale(request.psf_scale, names["psf"] is not None)
    if names["psf"] is None and selection.roles.standard is None:
        remedy = "name exposures of the star with no mask, with --psf, or give --standard and --spectrum"
        raise InputError("companions", "needs the image of a point source", remedy)
    check_free(path)
    unmasked, others = (set_aside(selection, f"--{role}", names[role]) for role in ("psf", "reference"))
    records = selection.target(names["target"])
    exposures, response = selection.open(records)
    psf, keep_psf = open_alike(
        selection, "--psf" if unmasked else "--standard", unmasked or selection.standards, records, exposures
    )
    reference, keep_reference = (
        open_alike(selection, "--reference", others, records, exposures) if others else (None, [])
    )
    request = replace(request, keep=selection.kept(records), keep_psf=keep_psf, keep_reference=keep_reference)
    if unmasked and request.psf_scale is None:
        request = replace(request, psf_scale=1.0)

    log.listener.stage("Searching", 1)
    with Executor(resources, log, list(selection.records)) as executor:

        def compute(*lazy: Any) -> tuple[Any, ...]:
            return executor.compute(_Together(lazy))

        found = run_search(exposures, psf, response, reference, request, compute)
    log.listener.advance()
    times = [record["exposure"]["mjd"] for record in records.values() if record["exposure"]["mjd"] is not None]
    return found, _write(path, found, float(np.mean(times)) if times else None)


def _write(path: str, found: xr.Dataset, mjd: float | None) -> list[str]:
    """Write the file and those beside it, and then remove those that only an earlier search of this name had."""
    stem, earlier = re.sub(r"(?i)\.(fits?|fts)$", "", path), files.exists(path)
    beside = {f"{stem}.png": as_png(draw(found))}
    if np.isfinite(found["companion_separation_error"]).any():
        if mjd is None:
            warn("the target: no exposure has a time, so no file is written for orbitize!; give them DATE-OBS")
        else:
            beside[f"{stem}_orbitize.csv"] = orbit_file(found, mjd)
    if "wavelength" in found.dims and found["flux"].attrs["units"] == "Jy":
        for number in range(found.sizes["companion"]):
            contents = spectrum_files(found.isel(companion=number))
            beside |= {f"{stem}_{number + 1}_{ending}": content for ending, content in contents.items()}
    if not earlier and (taken := [name for name in beside if not name.endswith(".png") and files.exists(name)]):
        raise InputError(taken[0], "exists, and belongs to no earlier search", "name another file with -o")
    write_companions(path, found)
    for name, content in beside.items():
        files.write_whole(name, content)
    if earlier:
        _remove_others(stem, beside)
    return [path, *beside]


def _remove_others(stem: str, written: Collection[str]) -> None:
    """An earlier search may have found more, and its files would pass for this one's."""
    endings = rf"{re.escape(files.basename(stem))}_(orbitize\.csv|\d+_(spectrum\.txt|spectrum\.fits|covariance\.txt))"
    ours = {files.basename(name) for name in written}
    for name in files.listdir(folder := files.parent(stem)):
        if re.fullmatch(endings, name) and name not in ours:
            files.remove(files.join(folder, name))
