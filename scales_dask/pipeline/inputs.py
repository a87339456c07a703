"""Finding a run's inputs and reading their headers."""

import os
from collections.abc import Iterable, Mapping, Sequence

from ..core.errors import InputError, Notice, NotScalesError, collected_warnings
from ..instrument.exposure import Exposure
from ..instrument.readout import is_timed_by_user, mistimed
from ..io.copies import find_copies
from ..io.sources import find_inputs
from .executor import looked_up
from .exposure import read_exposure
from .log import RunLog
from .options import Options

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


def as_paths(paths: Paths | None) -> tuple[str, ...]:
    is_numbers = getattr(getattr(paths, "dtype", None), "kind", "O") not in "OU"
    if is_numbers or hasattr(paths, "data_vars"):
        remedy = "give their folder or paths, or use fit_ramps and extract on the array"
        raise InputError("RAW", "is an array, and a night is reduced from its files", remedy)
    return tuple(os.fspath(each) for each in ([paths] if isinstance(paths, str | os.PathLike) else paths or ()))


def label_of(raw: Sequence[str]) -> str:
    """What a message calls all the inputs."""
    return raw[0] if len(raw) == 1 else "RAW"


def find_sources(raw: Sequence[str], out: str | None, log: RunLog) -> list[str]:
    """The files among RAW that are not in OUT. The log is told of whatever is missing or passed over."""
    problems: list[InputError] = []
    sources = find_inputs(raw, exclude=[out] if out else [], problems=problems)
    if not sources and len(problems) == 1:
        raise problems[0]
    for problem in problems:
        log.reject_unread(problem.source, problem)
    return sources


def read_headers(
    raw: Sequence[str], sources: list[str], keywords: Mapping[str, str], log: RunLog
) -> dict[Exposure, tuple[str, ...]]:
    """The SCALES exposures among the sources, each with its header's warnings. The log is told of the others."""

    def read(source: str) -> tuple[Exposure | Exception, list[str]]:
        with collected_warnings() as warnings:
            try:
                return read_exposure(source, keywords), warnings
            except Exception as error:
                return error, warnings

    exposures = {}
    for source, future in log.progress("Reading headers", looked_up(read, sources), len(sources)):
        found, warnings = future.result()
        if isinstance(found, Exposure):
            exposures[found] = tuple(warnings)
            for warning in warnings if found.kind != "science" else ():  # a science exposure's go with its outcome
                log.warn(warning)
        elif isinstance(found, InputError) and found.source.startswith("--set"):
            raise found  # it is the same for every file
        else:
            log.reject_unread(source, found, warnings)
    _leave_out_odd_ones(exposures, keywords, log)
    if not exposures:
        raise InputError(label_of(raw), "holds no SCALES exposure that can be used", "give raw SCALES files")
    return exposures


def _leave_out_odd_ones(exposures: dict[Exposure, tuple[str, ...]], keywords: Mapping[str, str], log: RunLog) -> None:
    """What only the other files show: that one is a copy, or that its EXPTIME is not the time that it took."""
    for copy, original in find_copies(exposures, keywords).items():
        del exposures[copy]
        log.reject(copy.source, NotScalesError(copy.source, f"is a copy of {original.source}", "it is used once"))
    for exposure, error, certain in [] if is_timed_by_user(keywords) else list(mistimed(exposures)):
        if certain:
            log.reject(exposure.source, error, exposures.pop(exposure))
        elif exposure.kind == "science":
            exposures[exposure] += (Notice(error.source, error.cause, error.remedy),)
        else:
            log.warn(str(error))


def read_skies(options: Options) -> list[Exposure]:
    """The exposures of --sky. One that cannot be used stops the run, since every product would depend on it."""
    skies = [read_exposure(source, options.keywords) for source in find_inputs(options.sky)]
    for sky in skies:
        if sky.kind != "science":
            raise InputError(
                sky.source, f"is a {sky.kind} frame, not a sky", "give --sky an exposure with IMTYPE OBJECT"
            )
    copies = find_copies(skies, options.keywords)
    return [sky for sky in skies if sky not in copies]
