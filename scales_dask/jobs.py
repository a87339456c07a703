"""Whole jobs, as the command and Python start them: calibrate, reduce and ingest."""

import operator
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, field
from typing import Any

from . import __version__
from .calibration import store
from .calibration.library import Calibration, open_calibration
from .calibration.parts import Part
from .instrument.errors import InputError, ScalesWarning, one_line
from .io import files, products
from .pipeline import ingesting, inputs
from .pipeline.calibrating import Calibrator
from .pipeline.exposures import Job
from .pipeline.inputs import Frame
from .pipeline.journal import Journal
from .pipeline.lock import locked
from .pipeline.night import Night
from .pipeline.options import Options, Where
from .pipeline.outcomes import Outcome, Summary
from .pipeline.runner import Runner
from .steps.notices import process_ready

REPORT, LOG = "report.html", "run.log"

Places = files.Place | Iterable[files.Place]
Calibrations = Calibration | files.Place | Iterable[Calibration | files.Place]


def calibrate(
    raw: Places,
    out: files.Place | None = None,
    *,
    calibration: Calibrations = (),
    keywords: Mapping[str, Any] | None = None,
    workers: int | None = None,
    overwrite: bool = False,
) -> Calibration:
    """Measure a calibration from the calibration frames among `raw`.

    Parameters
    ----------
    raw : path or URL, or several
        Folders, files, globs, ``@list.txt`` or ingested stores.
    out : path or URL, optional
        A store for the calibration and its report. Without one the calibration stays in memory.
    calibration : Calibration or store, or several
        Gives what the frames lack, such as the detector's parts for a scan. The result includes its parts.
    keywords, workers, overwrite
        As for `reduce`.

    A frame that cannot be used gives a warning, and the rest are used. If none can, InputError is raised.
    """
    request = _request(raw, calibration, Options(keywords=_texts(keywords)), workers, overwrite)
    with _warning_afterwards() as journal:
        return run_calibrate(request, None if out is None else files.resolve(out), journal)


def reduce(
    raw: Places,
    out: files.Place,
    *,
    calibration: Calibrations = (),
    method: str = "both",
    bins: int | None = None,
    bounds: str = "paper",
    sky: Places = (),
    shift: tuple[float, float] | None = None,
    keywords: Mapping[str, Any] | None = None,
    workers: int | None = None,
    overwrite: bool = False,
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
    keywords : mapping, optional
        Values that replace those in every input's header, as ``--set`` gives them.
    workers : int, optional
        Threads to use here. By default the work goes to the current `distributed.Client`, or else to all cores.
    overwrite : bool
        Redo finished work.

    Returns
    -------
    Summary
        Its `done`, `current`, `failed` and `skipped` list the inputs, each with a `source`, a `name` and a `message`.
        Each failure also gives a warning. If nothing can start, InputError is raised.
    """
    dx_dy: Any = None if shift is None else tuple(map(float, shift))
    options = Options(
        method, None if bins is None else operator.index(bins), bounds, dx_dy, _places(sky), _texts(keywords)
    )
    with _warning_afterwards() as journal:
        run_reduce(_request(raw, calibration, options, workers, overwrite), files.resolve(out), journal)
    return journal.summary


@dataclass(frozen=True)
class Request:
    """What a job is asked to do."""

    raws: Sequence[str]
    calibrations: Sequence[Calibration | files.Place] = ()
    options: Options = field(default_factory=Options)
    where: Where = field(default_factory=Where)
    overwrite: bool = False

    def borrowed(self) -> Calibration:
        opened = (each if isinstance(each, Calibration) else open_calibration(each) for each in self.calibrations)
        return Calibration(part for each in opened for part in each.parts)


@dataclass
class Plan:
    """What a run would do: each part with whether it must be measured, and each exposure with its job."""

    parts: list[tuple[Part, bool]] = field(default_factory=list)
    exposures: list[tuple[Frame, Job | None, Outcome]] = field(default_factory=list)


def run_calibrate(request: Request, out: str | None, journal: Journal) -> Calibration:
    with process_ready(journal.warn, journal.note), ExitStack() as stack:
        borrowed, sources = request.borrowed(), inputs.find(request.raws, [out] if out else [], journal)
        if out:
            with _writing(out):
                store.create(out)
            stack.enter_context(_occupied(out, journal))
        frames = _surveyed(request, sources, journal)
        with Runner(request.where, journal.warn, journal.note) as runner:
            calibrator = Calibrator(journal, runner, out, borrowed, request.options.keywords, request.overwrite)
            calibration = calibrator.run(frames, set(sources))
        if not calibrator.made:
            remedy = "give BIAS, DARK, FLATLAMP, CALUNIT or FLATLENS frames"
            raise InputError(_named(request), "gives no part of a calibration", remedy)
        journal.summary.outcomes += calibrator.outcomes()
        if out:
            _report(out, Calibration(calibrator.made), journal.summary.failed + journal.summary.skipped, None, journal)
        return calibration


def run_reduce(request: Request, out: str, journal: Journal) -> None:
    with process_ready(journal.warn, journal.note):
        borrowed, sources = request.borrowed(), inputs.find(request.raws, [out], journal)
        skies = inputs.read_skies(request.options)
        with _occupied(out, journal):
            target = files.join(out, store.IN_OUT)
            frames = _surveyed(request, sources, journal)
            night = Night.of(out, frames, set(sources), skies, request.options, journal)
            with _writing(out):
                products.remove_leftovers(out)
                store.create(target)
                night.save()
            try:
                with Runner(request.where, journal.warn, journal.note) as runner:
                    with _writing(out):
                        borrowed = Calibration(store.by_address(borrowed.parts, target))
                    calibrator = Calibrator(
                        journal, runner, target, borrowed, request.options.keywords, request.overwrite
                    )
                    calibration = calibrator.run(frames, set(sources))
                    night.plan(calibration, request.overwrite)
                    with _writing(out):
                        if journal.summary.pending or calibrator.fresh or night.has_news():
                            files.remove(files.join(out, REPORT))
                        night.save()
                    night.run(calibration, runner)
            finally:
                with suppress(OSError):
                    night.save()
            products.remove_leftovers(out)  # of workers that died
            if not files.exists(files.join(out, REPORT)):
                used = [part for part in calibration.parts if part.identity in night.used]
                _report(out, Calibration([*calibrator.made, *used]), night.all_outcomes(), out, journal)


def plan_reduce(request: Request, out: str, journal: Journal) -> Plan:
    """What `run_reduce` would do. Only headers are read, and nothing is written."""
    plan = Plan()
    with process_ready(journal.warn, journal.note):
        borrowed, sources = request.borrowed(), inputs.find(request.raws, [out], journal)
        frames = _surveyed(request, sources, journal)
        night = Night.of(out, frames, set(sources), inputs.read_skies(request.options), request.options, journal)
        target = files.join(out, store.IN_OUT)
        calibrator = Calibrator(journal, None, target, borrowed, request.options.keywords, request.overwrite)
        calibration = calibrator.run(frames, set(sources))
        plan.parts = [(part, part.identity in calibrator.fresh) for part in calibrator.made]
        night.plan(calibration, request.overwrite, lambda *row: plan.exposures.append(row))
        for frame, job, outcome in plan.exposures:
            if job and outcome.state == "pending":
                night.settle(job, "pending", frame.warnings)
    return plan


def run_ingest(request: Request, out: str, journal: Journal) -> None:
    with process_ready(journal.warn, journal.note):
        sources = inputs.find(request.raws, [out], journal)
        if not sources:
            raise InputError(_named(request), "holds no FITS file", "check the path")
        with _writing(out):
            ingesting.create_store(out)
        with _occupied(out, journal, log=f".{LOG}"), Runner(request.where, journal.warn, journal.note) as runner:
            ingesting.ingest_all(sources, request.raws, out, runner, journal)


def _surveyed(request: Request, sources: list[str], journal: Journal) -> list[Frame]:
    frames = inputs.survey(sources, request.options.keywords, journal)
    if not frames:
        raise InputError(_named(request), "holds no SCALES exposure that can be used", "give raw SCALES files")
    return frames


def _named(request: Request) -> str:
    return request.raws[0] if len(request.raws) == 1 else "RAW"


@contextmanager
def _occupied(out: str, journal: Journal, log: str = LOG) -> Iterator[None]:
    """Hold the folder's lock, and keep its log."""
    with ExitStack() as stack:
        with _writing(out):
            stack.enter_context(locked(out))
            stack.enter_context(journal.logging_to(files.join(out, log)))
        journal.log(f"scales-dask {__version__} began")
        yield
        journal.log(f"ended: {journal.summary}")


@contextmanager
def _writing(out: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if files.is_local(out) and not isinstance(error, OSError):  # remote file systems have errors of their own
            raise
        cause = f"cannot be written ({getattr(error, 'strerror', None) or error})"
        raise InputError(out, cause, "check the path, its permissions and the free space") from error


def _report(
    folder: str, calibration: Calibration, outcomes: Iterable[Outcome], out: str | None, journal: Journal
) -> None:
    """The products stand without the report, so a failure to write it is a warning."""
    place = files.join(folder, REPORT)
    journal.listener.stage("Writing the report", 1)
    try:
        from .display.report import write_report

        write_report(
            place, calibration=calibration, outcomes=map(asdict, outcomes), out=out, warnings=journal.summary.warnings
        )
    except Exception as error:
        journal.listener.explain(error)
        journal.warn(one_line(place, error))
    journal.listener.advance()


@contextmanager
def _warning_afterwards() -> Iterator[Journal]:
    """A journal whose failures and warnings reach Python's `warnings`, in the caller's thread, when the job ends."""
    journal = Journal()
    try:
        yield journal
    finally:
        summary = journal.summary
        lines = [*summary.warnings, *(line for outcome in summary.done + summary.failed for line in outcome.warnings)]
        for line in dict.fromkeys([*lines, *(outcome.message for outcome in summary.failed)]):
            warnings.warn(line, ScalesWarning, stacklevel=4)


def _request(raw: Places, calibration: Calibrations, options: Options, workers: int | None, overwrite: bool) -> Request:
    several = [calibration] if isinstance(calibration, Calibration | str | os.PathLike) else list(calibration or ())
    return Request(_places(raw), several, options, Where(workers), overwrite)


def _places(places: Places) -> tuple[str, ...]:
    return tuple(os.fspath(each) for each in ([places] if isinstance(places, str | os.PathLike) else places or ()))


def _texts(keywords: Mapping[str, Any] | None) -> dict[str, str]:
    return {key.strip().upper(): "" if value is None else str(value) for key, value in (keywords or {}).items()}
