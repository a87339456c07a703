"""The demo: a simulated rough night, reduced, searched for a planet, and drawn."""

import shlex
import shutil
from pathlib import Path

from ..companions.find import Request
from ..core.errors import InputError
from ..io import files
from ..pipeline.combine import run_combine
from ..pipeline.companions import run_companions
from ..pipeline.log import REPORT, RunLog
from ..pipeline.options import Options, Resources
from ..pipeline.reduce import run_reduce
from ..sequence.selection import Roles, Selection
from ..simulate.demo import draw_demo
from ..simulate.high_contrast import DIMMING, UNMASKED, write_search
from ..simulate.sequence import SKY, STANDARD, TARGET
from .companions import summary

SIZE = 512
_MARK = ".scales-dask-demo"
_NAMES = ("raw", "out", "standard.ecsv", "combined.fits", "companions.fits", "demo.png")


def run_demo(folder: Path, log: RunLog) -> list[str]:
    """Run the demo in the folder, and return the lines that say where to look."""
    paths = raw, out, table, combined, result, picture = [folder / name for name in _NAMES]
    if not (folder / _MARK).exists() and any(path.exists() for path in paths):
        raise InputError(folder, f"has one of {', '.join(_NAMES)} that is not the demo's", "give a new folder")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / _MARK).touch()
    shutil.rmtree(raw, ignore_errors=True)

    log.listener.stage("Simulating a night", 1)
    search = write_search(raw, table, SIZE)
    log.listener.advance()
    run_reduce([str(raw)], files.resolve(out), None, Options(), Resources(), log)
    with log.running():
        selection = Selection(files.resolve(out), Roles(SKY, STANDARD, str(table)))
        run_combine(selection, TARGET, files.resolve(combined), Resources(), log)
        names: dict[str, str | None] = {"target": TARGET, "psf": UNMASKED, "reference": None}
        found, _ = run_companions(selection, names, Request(DIMMING), files.resolve(result), Resources(), log)
    draw_demo(search, out, found, picture)
    return [
        *summary(found),
        f"The search, in Jy:        {result}",
        f"The combined cube, in Jy: {combined}",
        f"The star and its planet:  {picture}",
        f"The night's report:       open {out / REPORT} in a browser",
        f"The quicklook page:       scales-dask quicklook {shlex.quote(str(out))}   (needs the [quicklook] extra)",
    ]
