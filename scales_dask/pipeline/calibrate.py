"""`calibrate`: grouping a run's frames, and measuring the parts in the order in which they need each other."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, Any

import xarray as xr

from ..calibration import choice, matching, store
from ..calibration.calibration import Calibration, Calibrations, as_calibration, parts_of
from ..calibration.parts import CalibrationPart
from ..core.errors import InputError
from ..core.identity import algorithm, digest
from ..core.thresholds import GivenThresholds
from ..instrument.exposure import Exposure
from ..io import files
from ..io.zarr import stores
from ..measure.night_gain import with_gains
from .executor import Executor
from .grouping import calibration_sets
from .inputs import Paths, as_paths, find_sources, label_of, read_headers
from .ledger import Outcome
from .log import RunLog, warning_afterwards
from .measuring import Measured, Measurement, measure_part, typical
from .options import Options, Resources, keyword_texts
from .scans import is_wanted, split_scans, without_wavelengths
from .tidying import tidied

if TYPE_CHECKING:
    from ..measure.recipes import Recipe


def calibrate(
    raw: Paths,
    out: str | PathLike[str] | None = None,
    *,
    calibration: Calibrations = None,
    skip: str | Iterable[str] = (),
    skip_wavelengths: float | Iterable[float] = (),
    thresholds: GivenThresholds = None,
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
    skip, skip_wavelengths, thresholds, keywords, workers, overwrite
        As for `reduce`.

    Returns
    -------
    Calibration
        A frame that cannot be used gives a warning, and the rest are used.

    Raises
    ------
    InputError
        If the frames give no part of a calibration.

    Examples
    --------
    >>> cal = sd.calibrate("night/raw")
    >>> cal["flat"].dims
    ('y', 'x')
    """
    target, resources = None if out is None else files.resolve(out), Resources(workers)
    options = Options.among(locals(), keywords=keyword_texts(keywords))
    with warning_afterwards() as log:
        return run_calibrate(as_paths(raw), target, calibration, options, resources, log, overwrite)


def run_calibrate(
    raw: Sequence[str],
    out: str | None,
    calibration: Calibrations,
    options: Options,
    resources: Resources,
    log: RunLog,
    overwrite: bool,
) -> Calibration:
    with log.running(), ExitStack() as stack:
        borrowed, sources = as_calibration(calibration), find_sources(raw, out, log)
        if out:
            with files.writing(out):
                store.create(out)
            stack.enter_context(log.writing_in(out))
            stack.enter_context(tidied(out, store.tidy))
        exposures = read_headers(raw, sources, options.keywords, log)
        borrowed = with_gains(borrowed, exposures, options.keywords, log.note)
        with Executor(resources, log, sources) as executor:
            calibrator = Calibrator(out, options, log, executor, overwrite)
            result = calibrator.run(exposures, set(sources), borrowed)
        if not calibrator.parts:
            remedy = "give BIAS, DARK, FLATLAMP, CALUNIT or FLATLENS frames"
            raise InputError(label_of(raw), "gives no part of a calibration", remedy)
        log.summary.outcomes += calibrator.outcomes()
        if out:
            log.report(out, Calibration(calibrator.parts), log.summary.failed + log.summary.skipped)
        return result


@dataclass
class Calibrator:
    """Makes the parts that a run's frames give, taking from earlier work whatever has not changed.

    Parts go into the store `target` as they are measured, or stay in memory if there is none. With no `executor`
    nothing is measured or written, and the parts are only descriptions, for a dry run.

    A stored part gives way to what its frames give now. If one of them cannot be read, or the new measurement fails,
    the stored part stays in use.
    """

    target: str | None
    options: Options
    log: RunLog
    executor: Executor | None
    overwrite: bool
    parts: list[CalibrationPart] = field(default_factory=list)  # those of this run's frames
    measured: set[str] = field(default_factory=set)  # the identities of those that were, or would be, measured now
    _readable: dict[str, bool] = field(default_factory=dict)
    _sources: set[str] = field(default_factory=set)
    _earlier: list[CalibrationPart] = field(default_factory=list)  # the stored parts with a frame among the sources
    _failed: set[tuple[str, str]] = field(default_factory=set)  # the kind and each frame of a measurement that failed

    def run(self, exposures: Collection[Exposure], sources: set[str], borrowed: Calibration) -> Calibration:
        """The calibration for the run, whose inputs, usable or not, are `sources`."""
        exists = self.target and stores.read_attrs(self.target, store.LAYOUT) is not None
        stored = store.read_parts(self.target) if self.target and exists else []
        others = [part for part in (*parts_of(borrowed), *stored) if sources.isdisjoint(part.attrs["inputs"])]
        reusable = {} if self.overwrite else {part.identity: part for part in (*parts_of(borrowed), *stored)}
        self._sources, self._earlier = sources, [part for part in stored if part not in others]

        exposures = without_wavelengths(exposures, self.options.skip_wavelengths, self.log)
        plan = _recipes_for(exposures, with_empty=bool(self._earlier))
        for recipe, sets in self.log.progress("Calibrating", plan, len(plan)) if plan else ():
            parts = self._parts(recipe, sets, Calibration([*self.parts, *others]), reusable)
            for part in self._with_kept(recipe.kind, parts):
                if self.executor and self.target and part.identity not in self.measured and part not in stored:
                    part = store.write_part(self.target, part)
                self.parts.append(part)
                for warning in part.attrs.get("warnings", ()):
                    self.log.warn(warning)

        if self.executor and self.target:
            self._remove_outdated(self.target)
        return Calibration([*self.parts, *others])

    def _kept(self, kind: str) -> list[CalibrationPart]:
        """The stored parts that this run cannot measure again."""
        search_failed = not self.log.unread <= self._sources  # then a frame that was not found may yet be there

        def is_out_of_reach(source: str) -> bool:
            is_hidden = search_failed and source not in self._sources
            return is_hidden or source in self.log.unread or (kind, source) in self._failed

        return [part for part in self._earlier if part.kind == kind and any(map(is_out_of_reach, part.attrs["inputs"]))]

    def _with_kept(self, kind: str, parts: list[CalibrationPart]) -> list[CalibrationPart]:
        """The new parts, and the stored ones that stay. The user is told of those."""
        kept = self._kept(kind)
        for part in kept:
            frames = part.attrs["inputs"]
            cause = f"the {kind} cannot be measured again from the {len(frames)} frames that begin with {frames[0]}"
            self.log.warn(f"{self.target}: {cause}, so the stored one is used; mend or remove the frames that failed")
        return [*kept, *(part for part in parts if part not in kept)]

    def _remove_outdated(self, target: str) -> None:
        """A part that nothing replaces goes only if its frames have changed, and not if `--set` has disguised them."""
        in_use = {part.identity for part in self.parts}
        for old in (part for part in self._earlier if part.identity not in in_use):
            if any(new.kind == old.kind and _has_any(new, old.attrs["inputs"]) for new in self.parts):
                store.remove_part(target, old)
            elif self.options.keywords and not self.overwrite:
                cause = f"with --set, the frames of the stored {old.kind} give none, so it is kept but not used"
                self.log.warn(f"{target}: {cause}; --set reaches every input, so give only the files that need it")
            else:
                self.log.note(f"Removing the stored {old.kind}, since its frames were read and give none.")
                store.remove_part(target, old)

    def outcomes(self) -> list[Outcome]:
        """One for each frame that went into a part."""
        new = {source for part in self.parts if part.identity in self.measured for source in part.attrs["inputs"]}
        used = dict.fromkeys(source for part in self.parts for source in part.attrs["inputs"])
        used = dict.fromkeys(source for source in used if source in self._sources and source not in self.log.unread)
        return [Outcome(source, "done" if source in new else "current") for source in used]

    def _parts(
        self, recipe: "Recipe", sets: list[list[Exposure]], known: Calibration, reusable: Mapping[str, CalibrationPart]
    ) -> list[CalibrationPart]:
        """The sets' parts, measured side by side. A set with a frame that proves unreadable goes again without it."""
        found: list[CalibrationPart | None] = [None] * len(sets)
        left = [index for index, frames in enumerate(sets) if is_wanted(recipe.kind, frames, sets, known)]
        while left:
            work, kept = {}, self._kept(recipe.kind)
            for index in left:
                if any(_has_any(part, [frame.source for frame in sets[index]]) for part in kept):
                    continue  # fewer frames would give a worse part than the stored one
                if frames := [frame for frame in sets[index] if self._readable.get(frame.source, True)]:
                    planned = _described(recipe, frames, known, self._settings(recipe))
                    if planned.identity in reusable:
                        found[index] = reusable[planned.identity]
                    elif self.executor is None:
                        found[index] = planned
                        self.measured.add(planned.identity)
                    else:
                        work[index] = self._measurement(recipe, frames, known, planned)
            left = []
            for index, measured in self._measure(work):
                if self._leaves_out_frames(work[index], measured):
                    left.append(index)
                elif part := measured.part:
                    found[index] = part
                    self.measured.add(part.identity)
        return [part for part in found if part]

    def _settings(self, recipe: "Recipe") -> list[str]:
        return recipe.settings(self.options.skip, self.options.thresholds)

    def _measurement(
        self, recipe: "Recipe", frames: list[Exposure], known: Calibration, planned: CalibrationPart
    ) -> Measurement:
        self.log.write(f"measuring {recipe.kind} from {len(frames)} frames, {matching.describe_setup(planned.attrs)}")
        narrowed = (choice.narrowed(known, user, recipe.uses) for user in (typical(frames), *frames))
        used = {part.identity for part in parts_of(narrowed)}
        own = Calibration(part for part in parts_of(known) if part.identity in used)
        unchecked = [frame.source for frame in frames if frame.source not in self._readable]
        return Measurement(
            recipe, frames, own, planned, self._settings(recipe), self.options.keywords, unchecked, self.target
        )

    def _measure(self, work: Mapping[int, Measurement]) -> Iterator[tuple[int, Measured]]:
        if not (work and self.executor):
            return
        indices = {id(each): index for index, each in work.items()}
        with closing(self.executor.each(measure_part, work.values(), len(work), Measured.install)) as ended:
            for each, future in ended:
                died = type(error := future.exception()).__name__ == "KilledWorker"
                yield indices[id(each)], Measured(error=error) if died else future.result()

    def _leaves_out_frames(self, work: Measurement, measured: Measured) -> bool:
        """Tell the log what went wrong, and return whether that was only some of the frames."""
        self._readable |= dict.fromkeys(work.unchecked, True)
        for warning in measured.warnings:
            self.log.warn(warning)
        faults, error = measured.unreadable, measured.error
        if isinstance(error, InputError) and len(work.frames) > 1 and error.source in work.planned.attrs["inputs"]:
            faults = [error]
        elif isinstance(error, InputError):
            self.log.reject(error.source, error)
        elif error and self.executor:
            self.executor.check()
            self.log.reject(f"the {work.recipe.kind} frames from {work.frames[0].source} on", error)
        if error and not faults:
            self._failed |= {(work.recipe.kind, frame.source) for frame in work.frames}
        for fault in faults:
            self.log.reject_unread(fault.source, fault)
            self._readable[fault.source] = False
        return bool(faults)


def _has_any(part: CalibrationPart, sources: Iterable[str]) -> bool:
    return not set(part.attrs["inputs"]).isdisjoint(sources)


def _recipes_for(exposures: Collection[Exposure], with_empty: bool) -> list[tuple["Recipe", list[list[Exposure]]]]:
    """The recipes in their order, each with its sets of frames. Science frames alone do without their slow imports."""
    if not with_empty and all(exposure.kind == "science" for exposure in exposures):
        return []
    from ..measure.recipes import RECIPES

    plan = [(recipe, list(_sets(recipe, exposures))) for recipe in RECIPES]
    return [(recipe, sets) for recipe, sets in plan if sets or with_empty]


def _sets(recipe: "Recipe", exposures: Collection[Exposure]) -> Iterator[list[Exposure]]:
    by_setup = defaultdict(list)
    for exposure in exposures:
        if exposure.kind in recipe.frames:
            by_setup[str(matching.setup(recipe.kind, exposure))].append(exposure)
    for members in by_setup.values():
        for frames in calibration_sets(members):
            yield from split_scans(recipe.kind, frames, exposures) if "scan" in recipe.frames else [frames]


def _described(recipe: "Recipe", frames: list[Exposure], known: Calibration, settings: list[str]) -> CalibrationPart:
    """The part that the set will give, without its arrays. Its identity is known before a pixel is read."""
    exposure = typical(frames)
    users = [exposure] if recipe.kind in matching.DETECTOR_KINDS else frames
    uses = sorted({part.identity for kind in recipe.uses for user in users if (part := choice.find(known, kind, user))})
    versions = algorithm(recipe.kind, *["slope"] * recipe.from_slopes)
    attrs = {
        "kind": recipe.kind,
        "identity": digest([recipe.kind, versions, sorted(frame.identity for frame in frames), uses, *settings]),
        **dict.fromkeys(("clock", "mode", "filter"), ""),
        **matching.setup(recipe.kind, exposure),
        "mjd": exposure.mjd,
        "inputs": [frame.source for frame in frames],
        "uses": uses,
        "algorithm": digest(versions),
    }
    if recipe.kind in matching.OF_OPTICS and (optics := choice.find(known, "optics", exposure)):
        attrs["optics"] = optics.identity
    return CalibrationPart(attrs, xr.Dataset())
