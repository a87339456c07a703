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
from ..core.corrections import DETECTOR_CORRECTIONS
from ..core.errors import InputError
from ..core.identity import algorithm, digest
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

if TYPE_CHECKING:
    from ..measure.recipes import Recipe


def calibrate(
    raw: Paths,
    out: str | PathLike[str] | None = None,
    *,
    calibration: Calibrations = None,
    skip: str | Iterable[str] = (),
    skip_wavelengths: float | Iterable[float] = (),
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
    skip, skip_wavelengths, keywords, workers, overwrite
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
    options = Options.among({"skip": skip, "skip_wavelengths": skip_wavelengths}, keywords=keyword_texts(keywords))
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
    """

    target: str | None
    options: Options
    log: RunLog
    executor: Executor | None
    overwrite: bool
    parts: list[CalibrationPart] = field(default_factory=list)  # those of this run's frames
    measured: set[str] = field(default_factory=set)  # the identities of those that were, or would be, measured now
    _readable: dict[str, bool] = field(default_factory=dict)

    def run(self, exposures: Collection[Exposure], sources: set[str], borrowed: Calibration) -> Calibration:
        """The calibration for the run, whose inputs, usable or not, are `sources`."""
        exists = self.target and stores.read_attrs(self.target, store.LAYOUT) is not None
        stored = store.read_parts(self.target) if self.target and exists else []
        # A stored part that was measured from some of these inputs gives way to what they give now.
        others = [part for part in (*parts_of(borrowed), *stored) if sources.isdisjoint(part.attrs["inputs"])]
        reusable = {} if self.overwrite else {part.identity: part for part in (*parts_of(borrowed), *stored)}

        exposures = without_wavelengths(exposures, self.options.skip_wavelengths, self.log)
        plan = _recipes_for(exposures)
        for recipe, sets in self.log.progress("Calibrating", plan, len(plan)) if plan else ():
            for part in self._parts(recipe, sets, Calibration([*self.parts, *others]), reusable):
                if self.executor and self.target and part.identity not in self.measured and part not in stored:
                    part = store.write_part(self.target, part)
                self.parts.append(part)
                for warning in part.attrs.get("warnings", ()):
                    self.log.warn(warning)

        if self.executor and self.target:
            store.keep_only(self.target, [*self.parts, *(part for part in others if part in stored)])
        return Calibration([*self.parts, *others])

    def outcomes(self) -> list[Outcome]:
        """One for each frame that went into a part."""
        new = {source for part in self.parts if part.identity in self.measured for source in part.attrs["inputs"]}
        used = dict.fromkeys(source for part in self.parts for source in part.attrs["inputs"])
        return [Outcome(source, "done" if source in new else "current") for source in used]

    def _parts(
        self, recipe: "Recipe", sets: list[list[Exposure]], known: Calibration, reusable: Mapping[str, CalibrationPart]
    ) -> list[CalibrationPart]:
        """The sets' parts, measured side by side. A set with a frame that proves unreadable goes again without it."""
        found: list[CalibrationPart | None] = [None] * len(sets)
        left = [index for index, frames in enumerate(sets) if is_wanted(recipe.kind, frames, sets, known)]
        while left:
            work = {}
            for index in left:
                if frames := [frame for frame in sets[index] if self._readable.get(frame.source, True)]:
                    planned = _described(recipe, frames, known, self._skip(recipe))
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

    def _skip(self, recipe: "Recipe") -> list[str]:
        """The detector's own parts measure every effect, so that a verdict can tell what a switch has left in."""
        return [name for name in self.options.skip if recipe.from_slopes and name in DETECTOR_CORRECTIONS]

    def _measurement(
        self, recipe: "Recipe", frames: list[Exposure], known: Calibration, planned: CalibrationPart
    ) -> Measurement:
        self.log.write(f"measuring {recipe.kind} from {len(frames)} frames, {matching.describe_setup(planned.attrs)}")
        narrowed = (choice.narrowed(known, user, recipe.uses) for user in (typical(frames), *frames))
        used = {part.identity for part in parts_of(narrowed)}
        own = Calibration(part for part in parts_of(known) if part.identity in used)
        unchecked = [frame.source for frame in frames if frame.source not in self._readable]
        return Measurement(
            recipe, frames, own, planned, self._skip(recipe), self.options.keywords, unchecked, self.target
        )

    def _measure(self, work: Mapping[int, Measurement]) -> Iterator[tuple[int, Measured]]:
        if not (work and self.executor):
            return
        indices = {id(each): index for index, each in work.items()}
        with closing(self.executor.each(measure_part, work.values(), len(work))) as ended:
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
        for fault in faults:
            self.log.reject(fault.source, fault)
            self._readable[fault.source] = False
        return bool(faults)


def _recipes_for(exposures: Collection[Exposure]) -> list[tuple["Recipe", list[list[Exposure]]]]:
    """Each recipe that has frames, with their sets. Science frames alone do without the recipes' slow imports."""
    if all(exposure.kind == "science" for exposure in exposures):
        return []
    from ..measure.recipes import RECIPES

    return [(recipe, sets) for recipe in RECIPES if (sets := list(_sets(recipe, exposures)))]


def _sets(recipe: "Recipe", exposures: Collection[Exposure]) -> Iterator[list[Exposure]]:
    by_setup = defaultdict(list)
    for exposure in exposures:
        if exposure.kind in recipe.frames:
            by_setup[str(matching.setup(recipe.kind, exposure))].append(exposure)
    for members in by_setup.values():
        for frames in calibration_sets(members):
            yield from split_scans(recipe.kind, frames, exposures) if "scan" in recipe.frames else [frames]


def _described(recipe: "Recipe", frames: list[Exposure], known: Calibration, skip: list[str]) -> CalibrationPart:
    """The part that the set will give, without its arrays. Its identity is known before a pixel is read."""
    exposure = typical(frames)
    users = [exposure] if recipe.kind in matching.DETECTOR_KINDS else frames
    uses = sorted({part.identity for kind in recipe.uses for user in users if (part := choice.find(known, kind, user))})
    versions = algorithm(recipe.kind, *["slope"] * recipe.from_slopes)
    attrs = {
        "kind": recipe.kind,
        "identity": digest([recipe.kind, versions, sorted(frame.identity for frame in frames), uses, *skip]),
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
