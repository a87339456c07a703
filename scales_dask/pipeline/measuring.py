"""One part of a calibration as a piece of work, which any thread or worker can do."""

import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from ..calibration import store
from ..calibration.calibration import Calibration
from ..calibration.parts import CalibrationPart
from ..core.errors import InputError, collected_warnings
from ..core.identity import VERSIONS, check_versions
from ..instrument.exposure import Exposure
from ..io.reads import open_reads, verify_reads
from .process import default_scheduler

if TYPE_CHECKING:
    from ..measure.recipes import Recipe


@dataclass(frozen=True)
class Measurement:
    recipe: "Recipe"
    frames: Sequence[Exposure]
    known: Calibration  # the parts that these frames use
    planned: CalibrationPart  # its description
    settings: Sequence[str]  # see `Recipe.settings`
    keywords: Mapping[str, str]
    unchecked: Sequence[str]  # the frames that no earlier part has found to be whole
    target: str | None  # the store for the part; with none it comes back in memory
    versions: Mapping[str, int] = field(default_factory=lambda: VERSIONS)  # those of the process that planned it


@dataclass
class Measured:
    part: CalibrationPart | None = None
    staged: store.StagedPart | None = None  # in place of `part`, until it is installed
    unreadable: list[InputError] = field(default_factory=list)  # if any frame is, nothing was measured
    error: BaseException | None = None
    warnings: list[str] = field(default_factory=list)

    def install(self) -> "Measured":
        return replace(self, part=self.staged.install(), staged=None) if self.staged else self


def measure_part(work: Measurement, scheduler: Any) -> Measured:
    """A fault of the frames is part of the answer. Only one of the store or of the cluster is raised."""
    check_versions(work.versions, work.frames[0].source)
    with collected_warnings() as of_files:
        unreadable = [error for source in work.unchecked if (error := _fault_of(source, work.keywords))]
    if unreadable:
        return Measured(unreadable=unreadable, warnings=of_files)
    try:
        with default_scheduler(scheduler), collected_warnings() as warnings:
            reads = [open_reads(frame.source, keywords=work.keywords) for frame in work.frames]
            dataset = work.recipe.measure(reads, typical(work.frames), work.known, work.settings)
            dataset = None if dataset is None else dataset.compute()
    except Exception as error:
        return Measured(error=error, warnings=of_files)
    if dataset is None:
        return Measured(warnings=of_files + warnings)
    attrs = {**dataset.attrs, **work.planned.attrs, "variables": list(dataset.data_vars), "warnings": warnings}
    part = CalibrationPart(attrs, dataset.assign_attrs(attrs))
    if work.target:
        return Measured(staged=store.stage_part(work.target, part), warnings=of_files + warnings)
    return Measured(part, warnings=of_files + warnings)


def _fault_of(source: str, keywords: Mapping[str, str]) -> InputError | None:
    try:
        verify_reads(open_reads(source, keywords=keywords))
    except InputError as error:
        return InputError(source, error.cause, error.remedy) if error.source != source else error
    return None


def typical(frames: Sequence[Exposure]) -> Exposure:
    """The set as one exposure, at its middle time."""
    times = [frame.mjd for frame in frames if frame.mjd is not None]
    return replace(frames[0], mjd=statistics.median(times) if times else None)
