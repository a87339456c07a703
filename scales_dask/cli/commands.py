"""The subcommands. Each imports what it needs when it runs, so that `--help` stays quick."""

import json
import shlex
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Context, Option

from .. import __version__
from ..core.errors import InputError, choose, printable
from ..instrument.modes import IMAGER, MODES
from ..pipeline.options import BOUNDS, METHODS, Options
from . import options as shared
from .companions import WithPairs, companions
from .export import export
from .memory import lasting
from .options import keywords_of, resolved, resources_of
from .quicklook import quicklook
from .sequence import combine

if TYPE_CHECKING:
    from ..pipeline.log import RunLog

app = typer.Typer(add_completion=False, rich_markup_mode=None, context_settings={"help_option_names": ["-h", "--help"]})


def _show_version(asked: bool) -> None:
    if asked:
        print(f"scales-dask {__version__}")
        raise typer.Exit


@app.callback()
def scales_dask(
    debug: Annotated[bool, Option("--debug", help="Show tracebacks, and other libraries' messages.")] = False,
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Data reduction for SCALES, from raw reads to slope images and spectral cubes.

    The exit status is 0 when all is done, 1 when some inputs failed and the rest are done, and 2 when nothing could
    start.
    """


@app.command()
def demo(context: Context, folder: Annotated[Path, Argument(metavar="[DIR]")] = Path("scales-demo")) -> int:
    """Simulate a small night, reduce it, and say where to look."""
    from .demo import run_demo

    with _log(context) as log:
        lines = run_demo(folder, log)
    status = _close(log)
    for line in lines:
        _show(line)
    return status


@app.command()
def simulate(
    folder: Annotated[Path, Argument(metavar="DIR")],
    mode: Annotated[str, Option(metavar="MODE", help=f"One of {', '.join(MODES)} or {IMAGER}.")] = "LowRes-L",
    size: Annotated[int, Option(metavar="N", min=256, max=2048, help="A frame's side, a multiple of 8.")] = 512,
    seed: Annotated[int, Option(metavar="N", min=0, help="Chooses the detector, the optics and the noise.")] = 0,
    rough: Annotated[bool, Option("--rough", help="Add a real sky, optics that move and a detector's faults.")] = False,
) -> None:
    """Write a simulated night of raw files."""
    mode = choose("--mode", mode, (*MODES, IMAGER))
    if size % 8:
        raise InputError("--size", f"is {size}", "give a multiple of 8")
    if folder.exists() and any(folder.iterdir()):
        raise InputError(folder, "is not empty, and simulated files must not mix with others", "give a new folder")
    from ..simulate import write_night

    night = write_night(folder, mode, size, seed, rough=rough)
    _show(f"Wrote {len(night.frames)} files. To reduce them: scales-dask reduce {shlex.quote(str(folder))} -o OUT")


@app.command()
def calibrate(
    context: Context,
    raw: shared.Raw,
    out: Annotated[str, Option("-o", "--out", metavar="CAL", help="The store to write, or to add to.")],
    calibration: shared.Stores = None,
    skip: shared.Skip = None,
    skip_wavelengths: shared.Wavelengths = None,
    thresholds: shared.Thresholds = None,
    settings: shared.Settings = None,
    workers: shared.Workers = None,
    scheduler: shared.Scheduler = None,
    cluster: shared.Cluster = None,
    adaptive: shared.Adaptive = False,
    config: shared.Config = None,
    overwrite: shared.Overwrite = False,
) -> int:
    """Measure a calibration from the calibration frames among RAW."""
    options, resources = Options.among(context.params, keywords=keywords_of(context, settings)), resources_of(context)
    with _log(context) as log:
        from ..pipeline.calibrate import run_calibrate
        from ..pipeline.log import REPORT

        measured = run_calibrate(raw, resolved(out), calibration, options, resources, log, overwrite)
    for line in repr(measured).splitlines()[1:]:
        _show(line)
    return _close(log, f"The calibration is in {out}, with its {REPORT}.")


@app.command()
def reduce(
    context: Context,
    raw: shared.Raw,
    out: Annotated[str, Option("-o", "--out", metavar="OUT", help="The folder or URL for the products.")],
    calibration: shared.Stores = None,
    method: Annotated[str, Option(metavar="|".join(METHODS), help="Which cubes to make.")] = "both",
    bins: Annotated[int | None, Option(metavar="N", help="Wavelength bins (default: about two pixels each).")] = None,
    bounds: Annotated[str, Option(metavar="|".join(BOUNDS), help="The bounds of the χ² fit.")] = "paper",
    sky: Annotated[
        list[str] | None, Option(metavar="FILE", help="A sky exposure to subtract from the others. May repeat.")
    ] = None,
    shift: Annotated[
        tuple[float, float] | None, Option(metavar="DX DY", help="Detector pixels, in place of the measured flexure.")
    ] = None,
    skip: shared.Skip = None,
    skip_wavelengths: shared.Wavelengths = None,
    thresholds: shared.Thresholds = None,
    settings: shared.Settings = None,
    workers: shared.Workers = None,
    scheduler: shared.Scheduler = None,
    cluster: shared.Cluster = None,
    adaptive: shared.Adaptive = False,
    config: shared.Config = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Show the plan, and write nothing.")] = False,
    overwrite: shared.Overwrite = False,
    lean: Annotated[
        bool, Option("--lean", help="Keep only the cubes (the imager's slopes), in one file each.")
    ] = False,
) -> int:
    """Reduce RAW's science exposures to slopes and cubes.

    It first calibrates from the calibration frames among RAW. A second run does only what is missing or out of date.
    """
    keywords, resources = keywords_of(context, settings), resources_of(context)
    options = Options.among(context.params, method=method, lean=lean, sky=tuple(sky or ()), keywords=keywords)
    with lasting(context.obj):
        from ..pipeline.log import LOG, REPORT
        from ..pipeline.reduce import run_reduce

    with _log(context) as log:
        plan = run_reduce(raw, resolved(out), calibration, options, resources, log, overwrite, dry_run)
    if dry_run:
        from .plan import show_plan

        show_plan(plan)
        return _close(log, "This was a dry run: nothing was written.")
    return _close(log, f"The products are in {out}, with {REPORT} and {LOG}.")


app.command()(quicklook)


@app.command()
def ingest(
    context: Context,
    raw: shared.Raw,
    out: Annotated[str, Option("-o", "--out", metavar="STORE", help="The store to write, or to add to.")],
    workers: shared.Workers = None,
    scheduler: shared.Scheduler = None,
    cluster: shared.Cluster = None,
    adaptive: shared.Adaptive = False,
    config: shared.Config = None,
) -> int:
    """Copy raw files into compressed zarr, without loss."""
    resources = resources_of(context)
    with _log(context) as log:
        from ..pipeline.ingest import run_ingest

        run_ingest(raw, resolved(out), resources, log)
    return _close(log, f"Give {out} to reduce in place of the raw files.")


@app.command()
def status(
    out: Annotated[str, Argument(metavar="OUT")],
    as_json: Annotated[bool, Option("--json", help="List every input, for programs.")] = False,
    verify: Annotated[bool, Option("--verify", help="Read every product, and check it for damage.")] = False,
) -> int:
    """Show what is done, failed and pending in OUT."""
    from ..pipeline.ledger import read_status
    from ..pipeline.verify import verify as find_damage

    damaged = list(find_damage(resolved(out))) if verify else []
    summary = read_status(resolved(out))
    if as_json:
        keys = ("source", "name", "message", "warnings", "verdict", "reasons")
        states = ("done", "failed", "pending", "skipped")
        listing: dict[str, object] = {
            state: [{key: getattr(each, key) for key in keys} for each in summary.having(state)] for state in states
        }
        print(json.dumps(listing | ({"damaged": damaged} if verify else {}), indent=1))
    else:
        for path in damaged:
            _show(f"damaged: {path}: is missing, or not as it was written; run reduce again")
        if verify and not damaged:
            _show("No file is damaged.")
        for outcome in summary.failed:
            _show(f"failed: {outcome.message}")
        for outcome in summary.pending[:20]:
            _show(f"pending: {outcome.source}" + (f" ({outcome.message})" if outcome.message else ""))
        for line in (*summary.doubts(), f"{summary}."):
            _show(line)
    return 1 if damaged else 0


app.command()(combine)
app.command(cls=WithPairs)(companions)
app.command()(export)


@contextmanager
def _log(context: Context) -> Iterator["RunLog"]:
    from ..pipeline.log import RunLog
    from .screen import Screen

    with Screen(context.find_root().params["debug"]) as screen:
        yield RunLog(screen)


def _close(log: "RunLog", last: str = "") -> int:
    """Show the closing summary, and return the exit status."""
    for line in log.summary.doubts():
        _show(line)
    _show(f"{log.summary}, in {time.monotonic() - log.began:.0f} s. {last}".strip())
    return 1 if log.summary.failed else 0


def _show(line: str) -> None:
    print(printable(line))
