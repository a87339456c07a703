"""The exposures that the page can show, and the way to their pixels."""

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from os import PathLike
from typing import Any, NamedTuple

import dask
import xarray as xr
from cachetools import LRUCache

from ..calibration import choice
from ..calibration.calibration import Calibration, as_calibration
from ..core.errors import InputError
from ..detector.fit_ramps import fit_ramps
from ..detector.pixel import pixel_ramp
from ..extraction.extract import extract
from ..instrument.labels import exposures_of
from ..io import files, names, products, series
from ..io.reads import open_reads
from ..pipeline.ledger import LEDGER, read_status
from ..pipeline.watch import Watcher
from ..report.entries import Entry, entries_of
from .recipe import Recipe, parts_in
from .stack import Stacker

_KEPT = 3  # exposures in memory: the one shown, its sky and the newest


class Reduced(NamedTuple):
    """An exposure's products, in memory."""

    slope: xr.Dataset
    cube: xr.Dataset | None
    method: str  # of the cube
    skies: int  # that `reduce` subtracted from the cube, or from the imager's slope


class Catalogue:
    """With `out`, what a `watcher` of raw files makes once it is run. Without it, what `reduce` left.

    Any thread may read it. `entries` is replaced whenever it changes, never altered.
    """

    def __init__(
        self,
        folder: str | PathLike[str],
        calibrations: Sequence[Calibration | str | PathLike[str]] = (),
        out: str | PathLike[str] | None = None,
        keywords: Mapping[str, str] | None = None,
        announce: Callable[[Entry], None] = lambda entry: None,
    ) -> None:
        self.folder = folder = files.resolve(folder)
        with files.reading(folder):
            if files.info(folder)["type"] != "directory":
                raise InputError(folder, "is not a folder", "give the folder that the exposures are written to")
        if out is None:
            self._reduced = _entries_in(folder)
            if files.exists(files.join(folder, names.CALIBRATION)):
                calibrations = [folder, *calibrations]
        elif urls := [path for path in (folder, out) if not files.is_local(path)]:
            raise InputError(urls[0], "is a URL", "give the quicklook a folder on a mounted disk")
        self.calibration = cal = as_calibration(calibrations) if calibrations else None
        self.watcher = None if out is None else Watcher(folder, files.resolve(out), cal, keywords, announce)
        self.stacker = Stacker(self.joined, self.watcher.give_way if self.watcher else lambda: None)
        self._sky, self._parts_in = "", cache(parts_in)
        self._recent: LRUCache[str, Reduced] = LRUCache(_KEPT)
        self._lock = threading.Lock()

    @property
    def entries(self) -> dict[str, Entry]:
        return self.watcher.entries if self.watcher else self._reduced

    @property
    def status(self) -> str:
        return self.watcher.status if self.watcher else "reduced"

    @property
    def sky(self) -> Entry | None:
        """The exposure that has been marked as the sky, for all visitors."""
        return self.entries.get(self.watcher.sky if self.watcher else self._sky)

    def mark_sky(self, name: str) -> None:
        """An empty name takes the mark away. A watcher keeps the mark through a restart."""
        self._sky = name
        if self.watcher:
            self.watcher.mark_sky(name)

    def recipe(self, entry: Entry) -> Recipe:
        if self.watcher:
            return Recipe(self.watcher.options, self.calibration)
        return Recipe.of_record(self._record(entry), self.calibration, self._parts_in)

    def products(self, entry: Entry) -> Reduced:
        """The slope, and the χ² cube or else the optimal one."""
        with self._lock:
            if kept := self._recent.get(entry.identity):
                return kept
        found = self.watcher.products(entry) if self.watcher else None
        kinds = found or self._record(entry)["products"]
        method = next((kind for kind in ("chi2", "optimal") if kind in kinds), "")
        wanted = (kind for kind in ("slope", method) if kind in kinds)
        found = found or {kind: products.open_product(self.folder, entry.name, kind).load() for kind in wanted}
        if "slope" not in found:  # a lean OUT keeps none
            recipe = self.recipe(entry)
            options = recipe.options.of_step("fit_ramps")
            found["slope"] = fit_ramps(self._reads(entry, recipe), recipe.calibration, **options).compute()
        with self._lock:
            self._recent[entry.identity] = kept = Reduced(found["slope"], found.get(method), method, entry.skies)
        return kept

    def joined(self, entries: Sequence[Entry]) -> xr.Dataset:
        """Their cubes, or else their slopes, lazily along `exposure`."""
        if watcher := self.watcher:
            kind = "optimal" if entries[0].optics else "slope"
            records = {e.name: series.record_of_file(str(watcher.files_of(e)[kind]), e.optics) for e in entries}
        else:
            records = {entry.name: self._record(entry) for entry in entries}
            shared = (k for k in ("chi2", "optimal") if all(k in each["products"] for each in records.values()))
            kind = next(shared, "slope")
        return series.join_products(self.folder, kind, records)

    def ramp(self, entry: Entry, x: int, y: int) -> xr.Dataset:
        """One pixel's reads and fit, with the calibration and the options that made the exposure's slope."""
        recipe = self.recipe(entry)
        options = {"skip": recipe.options.skip, "thresholds": recipe.options.thresholds}
        return pixel_ramp(self._reads(entry, recipe), recipe.whole_calibration(), y, x, **options)

    def chi2(self, entry: Entry) -> Reduced:
        """The slope, and its χ² cube with the model and the residual. The cube is less any sky that `reduce` had."""
        recipe = self.recipe(entry)
        if (calibration := recipe.whole_calibration()) is None:
            raise InputError(entry.source, "a cube needs a calibration", "start the quicklook with --calibration")
        slope, options = self.products(entry).slope, recipe.options.of_step("extract")
        skies = [self._sky_slope(recipe, sky) for sky in recipe.skies]
        (cube,) = dask.compute(extract(slope, calibration, "chi2", residuals=True, sky=skies or None, **options))
        return Reduced(slope, cube, "chi2", len(skies))

    def lenslets(self, entry: Entry) -> xr.Dataset | None:
        """The optics part that says where the exposure's traces lie, if there is one."""
        calibration = as_calibration(self.recipe(entry).calibration)
        part = choice.find(calibration, "optics", exposures_of(self.products(entry).slope)[0])
        return part.load() if part else None

    def _sky_slope(self, recipe: Recipe, sky: Mapping[str, str]) -> xr.Dataset:
        """The one in OUT stands in for a raw file that has gone."""
        own = [entry for entry in self.entries.values() if entry.source == sky["source"] and entry.exposure]
        return self.products(own[0]).slope if own and not files.exists(sky["source"]) else recipe.sky_slope(sky)

    def _reads(self, entry: Entry, recipe: Recipe) -> xr.DataArray:
        """The raw reads, lazily, if the file is still the one that was reduced."""
        reads = open_reads(entry.source, keywords=recipe.options.keywords)
        if exposures_of(reads)[0].identity != entry.identity:
            raise InputError(entry.source, "has changed since it was reduced", "reduce it again to see its reads")
        return reads

    def _record(self, entry: Entry) -> dict[str, Any]:
        if record := products.read_record(self.folder, entry.name):
            return record
        raise InputError(entry.name, "its products are no longer whole", "run reduce again")


def _entries_in(out: str) -> dict[str, Entry]:
    """The inputs that `status` lists, one for each exposure, and the products that `write_products` has added."""
    outcomes = read_status(out).outcomes if files.exists(files.join(out, LEDGER)) else []
    named = {outcome.name for outcome in outcomes}
    exposures = set(names.originals(outcome.source for outcome in outcomes if names.is_fits(outcome.source)))
    listed = [outcome.as_dict() for outcome in outcomes if outcome.state != "skipped" or outcome.source in exposures]
    others = (products.read_record(out, name) for name in products.list_exposures(out) if name not in named)
    found = [*entries_of(out, listed), *map(Entry.of_record, filter(None, others))]
    if not found:
        raise InputError(out, "holds no reduced exposure", "to watch it for raw files, add -o OUT")
    entries: dict[str, Entry] = {}
    for entry in sorted(found, key=lambda entry: entry.exposure is None):  # a name with products is kept for those
        name = entry.source if entry.name in entries else entry.name
        entries[name] = replace(entry, name=name)
    return entries
