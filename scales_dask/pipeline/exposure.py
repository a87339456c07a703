"""One exposure, for `reduce` and the watcher alike: what it needs, whether that is done already, and doing it."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from typing import Any

import dask
import numpy as np
import xarray as xr

from ..calibration import choice, matching
from ..calibration.calibration import Calibration, parts_of
from ..core.corrections import EXTRACTION_CORRECTIONS
from ..core.errors import InputError, Notice, collected_warnings, warn
from ..core.identity import VERSIONS, algorithm, check_versions, digest
from ..detector.fit_ramps import fit_ramps
from ..extraction.extract import extract
from ..extraction.sky import subtract_mean
from ..instrument.exposure import Exposure
from ..instrument.keywords import describe
from ..instrument.labels import exposures_of
from ..io import files, products
from ..io.names import CALIBRATION
from ..io.reads import open_reads, read_header, verify_reads
from ..io.zarr.stores import Damaged
from ..report.metrics import measure_metrics
from .judging import doubts, evidence, judge, repeats_verdict, stamp
from .ledger import NOT_WHOLE
from .options import METHODS, Options
from .stored_slope import FIT, StoredSlope, stored_slope

BORROWED = "calibration_folders"  # in a record: where the parts of its calibration were, if not in OUT
GAINS = "calibration_gains"  # and the gains that were measured for reference files, which are stored nowhere else


@dataclass(frozen=True)
class Job:
    """All that a worker needs for one exposure. It holds addresses, and no arrays."""

    exposure: Exposure
    calibration: Calibration | None  # only the watcher can do without
    options: Options
    methods: tuple[Any, ...]
    skies: tuple[tuple[Exposure, Calibration | None], ...]
    no_cubes: InputError | None  # why the cubes that were asked for cannot be made
    doubts: tuple[str, ...] = ()  # warnings about its headers, some of which only the night's other files can give
    earlier: tuple[str, ...] = ()  # the files of the ramps just before, whose light its pixels may remember
    versions: Mapping[str, int] = field(default_factory=lambda: VERSIONS)  # those of the process that planned it

    @property
    def products(self) -> list[str]:
        """Those that are kept."""
        return [*self.methods] if self.options.lean and self.methods else ["slope", *self.methods]

    @cached_property
    def record(self) -> dict[str, Any]:
        """What the products depend on, besides the input. An option that does not touch them is left out."""
        options = self.options.recorded(["slope", *self.methods])
        if self.methods or self.exposure.camera == "Imager":
            options["sky"] = [{"source": sky.source, "identity": sky_identity(sky, cal)} for sky, cal in self.skies]
        used = _used(self.calibration, self.exposure, matching.CUBE_KINDS if self.methods else matching.DETECTOR_KINDS)
        steps = ["slope", *["optimal"] * bool(self.methods), *self.methods]  # the χ² fit starts from the optimal cube
        record = {"options": options, "calibration": used, "algorithm": algorithm(*steps)}
        return {**record, "work": digest([self.exposure.identity, self.products, self.options.lean, record])}

    @property
    def fit(self) -> str:
        """A hash of all that the slope depends on, before any sky is subtracted."""
        options = self.options.recorded(["slope"])
        options["skip"] = [name for name in options["skip"] if name not in EXTRACTION_CORRECTIONS]
        return digest([self.exposure.identity, options, _used(self.calibration, self.exposure), algorithm("slope")])

    def reason(self, old: Mapping[str, Any] | None) -> str:
        """Why the exposure must be reduced, given the record of its products. Empty if they are up to date."""
        if old is None:
            return NOT_WHOLE
        if options := _changed(self._in_effect(old["options"]), self._in_effect(self.record["options"])):
            return f"{', '.join('--' + name.replace('_', '-') for name in options)} changed"
        if old["identity"] != self.exposure.identity:
            return "the input changed"
        if not isinstance(old["algorithm"], dict):  # the first release had one for all steps
            return "the algorithm changed"
        if steps := _changed(old["algorithm"], self.record["algorithm"]):
            return f"the algorithm changed ({', '.join(steps)})"
        if parts := _changed(old["calibration"], self.record["calibration"]):
            return f"the calibration changed ({', '.join(parts)})"
        if self.doubts and old.get("verdict") == "good":
            return "the other files now cast doubt on its header"
        if products.LEAN in old and not (self.options.lean or self.no_cubes):
            return "its products are lean"
        missing = [method for method in self.methods if method not in old["products"]]
        return f"it has no {' or '.join(missing)} cube" if missing else ""

    def _in_effect(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """A correction of the cubes is nothing to a slope alone."""
        skip = [name for name in options.get("skip", ()) if self.methods or name not in EXTRACTION_CORRECTIONS]
        return {"thresholds": {}, **options, "skip": skip}

    @property
    def frames(self) -> list[tuple[Exposure, Calibration | None]]:
        """The exposure, then its skies."""
        return [(self.exposure, self.calibration), *self.skies]


def _changed(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """The keys of both whose values differ. A sky that has only moved is the same sky."""

    def value(entries: Mapping[str, Any], key: str) -> Any:
        return [sky["identity"] for sky in entries[key]] if key == "sky" else entries[key]

    return [] if old == new else [key for key in new if key in old and value(old, key) != value(new, key)]


def _used(
    calibration: Calibration | None, exposure: Exposure, kinds: Sequence[str] = matching.DETECTOR_KINDS
) -> dict[str, str | None]:
    parts = {kind: calibration and choice.find(calibration, kind, exposure) for kind in kinds}
    return {kind: part.identity if part else None for kind, part in parts.items()}


def sky_identity(sky: Exposure, calibration: Calibration | None) -> str:
    """A hash of a sky's file and of the calibration that it gets."""
    return digest([sky.identity, _used(calibration, sky)])


def exposure_of(reads: xr.DataArray) -> Exposure:
    """The facts of a file that the pipeline can take."""
    exposure = exposures_of(reads)[0].checked()
    describe(reads.attrs)  # for the warnings about its header's cards, which the coordinates do not carry
    return _of_one_ramp(exposure, reads.sizes)


def read_exposure(source: str, keywords: Mapping[str, str]) -> Exposure:
    """As `exposure_of`, with no array made."""
    attrs, sizes = read_header(source, keywords)
    return _of_one_ramp(describe(attrs), sizes)


def _of_one_ramp(exposure: Exposure, sizes: Mapping[Any, int]) -> Exposure:
    if "ramp" in sizes:
        cause = f"holds {sizes['ramp']} ramps, and a night's file must hold one"
        raise InputError(exposure.source, cause, "write each ramp to a file of its own, or fit them in Python")
    return exposure


def plan_job(
    exposure: Exposure, calibration: Calibration | None, options: Options, skies: Sequence[Exposure] = ()
) -> Job:
    """Choose the exposure's calibration and skies. Raises InputError if not even its slope can be made."""
    if calibration is None:
        return Job(exposure, None, options, (), (), None)
    spectral = exposure.camera == "IFS" and exposure.kind == "science"
    own = _narrowed(calibration, exposure, matching.CUBE_KINDS if spectral else matching.DETECTOR_KINDS)
    methods = METHODS[options.method] if spectral else ()
    try:
        if methods:
            choice.require(own, "optics", exposure)
        matched = _skies_for(exposure, skies) if methods or not spectral else []
        pairs = tuple((sky, _narrowed(calibration, sky, matching.DETECTOR_KINDS)) for sky in matched)
    except InputError as error:
        if not spectral:
            raise
        return Job(exposure, own, options, (), (), error)
    return Job(exposure, own, options, methods, pairs, None)


def _narrowed(calibration: Calibration, exposure: Exposure, kinds: Sequence[str]) -> Calibration:
    own = choice.narrowed(calibration, exposure, kinds)
    if exposure.reads:
        choice.require_detector(own, exposure)
    return own


def _skies_for(exposure: Exposure, skies: Sequence[Exposure]) -> list[Exposure]:
    if not skies or any(sky.identity == exposure.identity for sky in skies):
        return []
    if not (matched := [sky for sky in skies if sky.view == exposure.view]):
        cause = f"no --sky has its {matching.describe_setup(exposure.view)}"
        raise InputError(exposure.source, cause, "add a --sky that does, or reduce it in a run with none")
    return matched


def reduce_exposure(work: tuple[Job, str, str], scheduler: Any, overwrite: bool = False) -> products.StagedExposure:
    """Make a job's products, and write them in OUT, ready to be installed under their name."""
    job, out, name = work
    check_versions(job.versions, job.exposure.source)
    made = None
    # Only the spectrograph has cubes, and its stored slope has no sky subtracted.
    if job.methods and not overwrite and (stored := stored_slope(out, name, job.fit)):
        with suppress(Damaged):
            made = compute_products(job, scheduler, stored)
    datasets, record = made or compute_products(job, scheduler)
    parts = [part for _, calibration in job.frames for part in parts_of(calibration)]
    record[BORROWED] = sorted({part.folder for part in parts} - {"", files.join(out, CALIBRATION)})
    record[GAINS] = sorted({part.attrs["gain"] or 0 for part in parts if part.attrs.get("full_scale")} - {0})
    kept = {kind: datasets[kind] for kind in job.products}
    return products.stage_exposure(out, name, kept, record, job.options.lean)


def compute_products(
    job: Job, scheduler: Any, stored: StoredSlope | None = None
) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """The exposure's products, from one graph so that shared work is done once, and their record."""
    with collected_warnings() as of_files:
        reads = [_reads(exposure, job.options) for exposure, _ in job.frames]
        for line in job.doubts:
            warn(line)
        with collected_warnings() as of_steps:  # what a calibration lacks, which the steps weigh for themselves
            datasets, found = build(job, reads, stored)
        of_headers = len(of_files)
        for cause, remedy in stored.warnings if stored else ():
            warn(Notice(job.exposure.source, cause, remedy))
        _load([*datasets.values(), *chain(*found)], scheduler)
    frames = [(exposure, each) for (exposure, _), each in zip(job.frames, found, strict=True)]
    of_pixels = sorted(line for line in of_files[of_headers:] if not repeats_verdict(line))  # tasks end in any order
    of_files = [line for line in of_files[:of_headers] if not repeats_verdict(line)] + of_pixels
    verdict = judge(frames, of_files)
    record = {**job.record, **verdict, "figures": measure_metrics(datasets, job.calibration)}
    record["warnings"] = list(dict.fromkeys(of_files + of_steps))
    of_fit = [[notice.cause, notice.remedy] for notice in doubts(job.exposure, of_pixels) if notice.kind != "sky"]
    record[FIT] = {"work": job.fit, "warnings": of_fit}  # the cubes' tasks only repeat their verdict
    for dataset in datasets.values():
        stamp(dataset, verdict)
    return datasets, record


def _load(datasets: Sequence[xr.Dataset], scheduler: Any) -> None:
    """`Dataset.load`, for several at once. Optimising would only cost time: the steps' tasks have the right size."""
    lazy = [each for dataset in datasets for each in dataset.variables.values() if dask.is_dask_collection(each.data)]
    computed = dask.compute(*(each.data for each in lazy), scheduler=scheduler, optimize_graph=False)
    for variable, values in zip(lazy, computed, strict=True):
        variable.data = np.asarray(values, variable.dtype)


def build(
    job: Job, reads: Sequence[xr.DataArray], stored: StoredSlope | None
) -> tuple[dict[str, xr.Dataset], list[list[xr.Dataset]]]:
    """The exposure's lazy products, and the evidence for its verdict from each of its frames."""

    def cube(slope: xr.Dataset, method: Any, skies: Sequence[xr.Dataset] = ()) -> xr.Dataset:
        assert job.calibration is not None
        return extract(slope, job.calibration, method, sky=skies or None, **job.options.of_step("extract"))

    options = job.options.of_step("fit_ramps")
    slope = fit_ramps(reads[0], job.calibration, earlier=None if stored else _earlier_reads(job), **options)
    skies = [fit_ramps(each, cal, **options) for each, (_, cal) in zip(reads[1:], job.skies, strict=True)]
    slope = stored.in_place_of(slope) if stored else slope
    cubes = {method: cube(slope, method, skies) for method in job.methods}
    found = [evidence(slope, list(cubes.values()))]
    found += [evidence(sky, [cube(sky, method) for method in job.methods]) for sky in skies]
    if skies and job.exposure.camera == "Imager":
        slope = subtract_mean(slope, skies)
    return {"slope": slope, **cubes}, found


def _earlier_reads(job: Job) -> list[xr.DataArray]:
    """Whatever is wrong with one of those files is told with that file, and costs this exposure nothing."""
    found = []
    for source in job.earlier:
        with collected_warnings(), suppress(InputError):
            found.append(open_reads(source, keywords=job.options.keywords))
    return [reads for reads in found if reads.dims == ("read", "y", "x")]


def _reads(exposure: Exposure, options: Options) -> xr.DataArray:
    reads = open_reads(exposure.source, keywords=options.keywords)
    if exposure_of(reads).identity != exposure.identity:
        raise InputError(exposure.source, "changed during the run", "run again when it is whole")
    verify_reads(reads)
    return reads
