"""`reduce`: a night, or a tree of nights, from raw files to products."""

import operator
import time
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from functools import partial
from os import PathLike
from typing import Any

from ..calibration import store
from ..calibration.calibration import Calibration, Calibrations, as_calibration, parts_of
from ..core.errors import InputError
from ..core.limits import checked_shift
from ..core.thresholds import GivenThresholds
from ..io import files, names, products, staging
from ..measure.night_gain import with_gains
from .calibrate import Calibrator
from .executor import Executor
from .exposure import Job, reduce_exposure
from .inputs import Paths, as_paths, find_sources, read_headers, read_skies
from .ledger import Summary
from .log import REPORT, RunLog, warning_afterwards
from .options import Options, Resources, keyword_texts
from .plan import NEW, Plan
from .tidying import tidied

SAVE_EVERY = 20.0  # seconds between rewrites of the ledger while failures come in
_REPORT_DUE = ".report-due"  # in OUT from the moment that its report is out of date, until there is a new one


def reduce(
    raw: Paths,
    out: str | PathLike[str],
    *,
    calibration: Calibrations = None,
    method: str = "both",
    bins: int | None = None,
    bounds: str = "paper",
    sky: Paths | None = None,
    shift: tuple[float, float] | None = None,
    skip: str | Iterable[str] = (),
    skip_wavelengths: float | Iterable[float] = (),
    thresholds: GivenThresholds = None,
    keywords: Mapping[str, Any] | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    lean: bool = False,
) -> Summary:
    """Calibrate from the calibration frames among `raw`, and write each science exposure's products into `out`.

    Parameters
    ----------
    raw : path or URL, or several
        Folders, files, globs, ``@list.txt`` or ingested stores.
    out : path or URL
        The products' folder. A second run does only what is missing or out of date.
    calibration : Calibration or store, or several
        Gives what the night's own frames lack.
    method : {"both", "optimal", "chi2", "none"}
        Which cubes to make.
    bins, bounds, shift
        As for `extract`.
    sky : path or URL, or several
        Exposures to subtract from the others.
    skip : str or list of them
        Corrections to switch off, as for `fit_ramps` and `extract`.
    skip_wavelengths : float, or several
        The MONOWAVE, in nm, of monochromator frames to leave out.
    thresholds : mapping, optional
        Values in place of the defaults, such as ``{"jump": 6, "hot": 8}``, for the fit and for the calibration.
    keywords : mapping, optional
        Values that replace those in every input's header, as ``--set`` gives them.
    workers : int, optional
        Threads to use here. By default the work goes to the current `distributed.Client`, or else to all cores.
    overwrite : bool
        Redo finished work.
    lean : bool
        Keep only the cubes, or the slope of an exposure that has none, in one FITS file each.

    Returns
    -------
    Summary
        Its `done`, `current`, `failed` and `skipped` list the inputs, each with a `source`, a `name` and a `message`.
        An exposure's `verdict` is "good", "doubtful" or "bad", for its `reasons`; `doubtful` and `bad` list those.
        Each failure and each doubt also gives a warning.

    Raises
    ------
    InputError
        If nothing can start.

    Examples
    --------
    >>> sd.reduce("night/raw", "out", method="chi2")
    <Summary: 3 done, 0 failed>
    >>> sd.open_products("out", "chi2").flux.dims
    ('exposure', 'wavelength', 'lens_y', 'lens_x')
    """
    bins, shift = None if bins is None else operator.index(bins), checked_shift("shift", shift)
    options = Options.among(
        locals(), method=method, lean=bool(lean), sky=as_paths(sky), keywords=keyword_texts(keywords)
    )
    with warning_afterwards() as log:
        run_reduce(as_paths(raw), files.resolve(out), calibration, options, Resources(workers), log, overwrite)
    return log.summary


def run_reduce(
    raw: Sequence[str],
    out: str,
    calibration: Calibrations,
    options: Options,
    resources: Resources,
    log: RunLog,
    overwrite: bool = False,
    dry_run: bool = False,
) -> Plan:
    """Find the inputs, calibrate, plan, reduce and report. A dry run writes nothing, and ends with the plan."""
    with log.running(), ExitStack() as stack:
        borrowed, sources, skies = as_calibration(calibration), find_sources(raw, out, log), read_skies(options)
        if not dry_run:
            stack.enter_context(log.writing_in(out))
        exposures = read_headers(raw, sources, options.keywords, log)
        borrowed = with_gains(borrowed, exposures, options.keywords, log.note)
        plan = Plan(out, exposures, set(sources), skies, options, log)

        target = files.join(out, names.CALIBRATION)
        report_due = files.join(out, _REPORT_DUE)
        if not dry_run:
            stack.enter_context(tidied(out, staging.tidy))
            with files.writing(out):
                store.create(target)
            stack.enter_context(tidied(target, store.tidy))
        with Executor(resources, log, sources + [sky.source for sky in skies]) as executor:
            if not dry_run:
                with files.writing(out):
                    if plan.has_news():
                        plan.save()
                    executor.callback(_try_to_save, plan)  # however the run ends
                    borrowed = Calibration(store.by_address(parts_of(borrowed), target))
            calibrator = Calibrator(target, options, log, None if dry_run else executor, overwrite)
            plan.calibration = calibrator.run(exposures, set(sources), borrowed)
            plan.parts = [(part, part.identity in calibrator.measured) for part in calibrator.parts]
            plan.decide(overwrite, dry_run)
            if dry_run:
                return plan

            with files.writing(out):
                if log.summary.pending or calibrator.measured or plan.has_news():
                    files.write_whole(report_due, b"")
                if log.summary.pending:
                    plan.save()
            _reduce_pending(plan, executor, log, overwrite)

        if files.exists(report_due) or not files.exists(files.join(out, REPORT)):
            used = [part for part in parts_of(plan.calibration) if part.identity in plan.used]
            if log.report(out, Calibration([*calibrator.parts, *used]), plan.ledger()):
                with files.writing(out):
                    files.remove(report_due)
    return plan


def _reduce_pending(plan: Plan, executor: Executor, log: RunLog, overwrite: bool) -> None:
    """An exposure that fails never stops the others."""
    if not (pending := [outcome for outcome in plan.outcomes.values() if outcome.state == "pending"]):
        return
    for reason, count in Counter(outcome.message for outcome in pending).items():
        if reason != NEW:
            log.note(f"Reducing {count} again, because {reason}.")
    executor.expect(len(pending))
    saved, unsaved = time.monotonic(), False
    jobs = ((plan.job(outcome.source), plan.out, outcome.name) for outcome in pending)
    work = partial(reduce_exposure, overwrite=overwrite)
    with closing(executor.each(work, jobs, len(pending), products.StagedExposure.install, _sources_of)) as ended:
        for (job, _, _), future in log.progress("Reducing", ended, len(pending)):
            if error := future.exception():
                plan.fail(job.exposure.source, error)
            else:
                plan.finish(job, "done", future.result())
            unsaved = unsaved or bool(error or job.no_cubes)
            if unsaved and time.monotonic() > saved + SAVE_EVERY:
                _try_to_save(plan)
                saved, unsaved = time.monotonic(), False


def _sources_of(work: tuple[Job, str, str]) -> list[str]:
    return [exposure.source for exposure, _ in work[0].frames]


def _try_to_save(plan: Plan) -> None:
    with suppress(InputError), files.writing(plan.out):
        plan.save()
