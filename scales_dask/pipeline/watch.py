"""Watching a folder: each exposure is reduced as soon as it is whole, to the slope and the optimal cube of `reduce`."""

import json
import math
import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from ..calibration.calibration import Calibration, parts_of
from ..core.errors import InputError, NotScalesError, collected_warnings, one_line
from ..core.identity import algorithm, digest
from ..instrument import values
from ..instrument.exposure import Exposure
from ..io import files, names
from ..io.copies import find_copies, same_facts
from ..io.fits.products import read_fits, write_fits
from ..io.reads import open_reads
from ..report.entries import Entry
from .executor import threads
from .exposure import compute_products, exposure_of, plan_job
from .options import Options

LEDGER = "quicklook.jsonl"
NO_CALIBRATION = "no calibration: raw slopes only, and no cubes"
POLL = 0.1  # seconds between listings, unless they are slow
REST = 0.1  # a file must rest this long before it is opened
PATIENCE = 10.0  # a file that cannot be opened may be on its way, until it has rested this long
DRAWING = 1.0  # seconds after an exposure, in which the page needs the processor to show it
_SUFFIXES = {"slope": "_ql.fits", "optimal": "_ql_cube.fits"}
Stamp = tuple[int, int]  # a file's time of change in nanoseconds, and its size


@dataclass(frozen=True, slots=True)
class Arrival:
    path: str
    stamp: Stamp
    since: float  # when it was first seen like this, by our clock, since the file server's may differ

    @property
    def mjd(self) -> float:
        return values.UNIX_EPOCH + self.stamp[0] / 86_400e9

    @property
    def quiet(self) -> float:
        """For how many seconds it has not changed."""
        return time.monotonic() - self.since


class Watcher:
    """Reduces what arrives in `folder`, newest first, into `out`, and tells `announce` of each result."""

    def __init__(
        self,
        folder: str,
        out: str,
        calibration: Calibration | None,
        keywords: Mapping[str, str] | None = None,
        announce: Callable[[Entry], None] = lambda entry: None,
        patience: float = PATIENCE,
    ) -> None:
        self.folder, self.out, self.calibration, self.status = folder, Path(out), calibration, ""
        self.options = Options("optimal", keywords=dict(keywords or {}))
        self.entries: dict[str, Entry] = {}  # replaced whenever it changes, so that any thread may read it
        self.sky = ""  # the name of the exposure that the observer has marked
        self._announce, self._patience = announce, patience
        parts = sorted(part.identity for part in parts_of(calibration))
        self._recipe = digest([algorithm("slope", "optimal"), parts, self.options.recorded(_SUFFIXES)])
        self._latest: dict[str, dict[str, xr.Dataset]] = {}  # the last products, by their raw file's identity
        self._seen: dict[str, Arrival] = {}
        self._originals: list[str] = []
        self._handled: dict[str, Stamp] = {}  # by path: the file as it was when it was done, failed or skipped
        self._unready: dict[str, Stamp] = {}
        self._retry: dict[str, float] = {}  # when to try again after a fault of the disk, not of the file
        self._idle, self._busy_until = POLL, 0.0
        try:
            self.out.mkdir(parents=True, exist_ok=True)
            (self.out / LEDGER).touch()
        except OSError as error:
            raise InputError(out, f"cannot be written to ({error.strerror})", "give another -o") from None
        self._recall()

    def step(self, scheduler: Any = None) -> bool:
        """Look at the folder and deal with the newest file that is ready. Return whether there was one."""
        start = time.monotonic()
        for path in [path for path, when in self._retry.items() if when < start]:
            del self._retry[path]
            self._handled.pop(path, None)
        due = [new for new in self._poll() if self._handled.get(new.path) != new.stamp]
        self._idle = max(POLL, 5 * (time.monotonic() - start))
        for arrival in due:
            late = arrival.quiet >= self._patience
            if arrival.quiet >= REST and (late or self._unready.get(arrival.path) != arrival.stamp):
                self.status = f"reducing; {len(due)} to do"
                if self._take(arrival, late, scheduler):
                    return True
                self._unready[arrival.path] = arrival.stamp
        self.status = f"waiting for {files.basename(due[0].path)} to be whole" if due else "watching"
        return False

    def run(self, stop: threading.Event) -> None:
        with threads() as pool:
            while not stop.is_set():
                try:
                    if self.step(pool):
                        continue
                except OSError as error:  # as when the disk is away for a while
                    self.status = f"{error.strerror}; still trying"
                stop.wait(self._idle)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Watch on a thread of its own. On leaving, the exposure in hand is finished."""
        stop = threading.Event()
        thread = threading.Thread(target=self.run, args=(stop,), name="quicklook", daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()

    def products(self, entry: Entry) -> dict[str, xr.Dataset]:
        """An exposure's slope, and its cube if it has one."""
        return self._latest.get(entry.identity) or {
            kind: read_fits(path) for kind, path in self.files_of(entry).items()
        }

    def files_of(self, entry: Entry) -> dict[str, Path]:
        return {kind: path for kind, path in self._paths(entry.name).items() if kind == "slope" or entry.optics}

    def mark_sky(self, name: str) -> None:
        self.sky = name
        with suppress(OSError):  # it is then forgotten at a restart
            self._note({"sky": name})

    def give_way(self) -> None:
        """For slow work on another thread: wait while an exposure is being reduced or drawn."""
        while time.monotonic() < self._busy_until:
            time.sleep(POLL)

    def _poll(self) -> list[Arrival]:
        """Every exposure's file directly in the folder, newest first. NFS tells nobody of a new file, so we ask."""
        seen, now = {}, time.monotonic()
        with os.scandir(self.folder) as listing:
            for item in listing:
                known = self._seen.get(item.path)
                if known or (names.is_fits(item.name) and not item.name.startswith(".")):
                    with suppress(OSError):  # it was renamed, or is a link to nothing yet
                        status = item.stat()
                        stamp = (status.st_mtime_ns, status.st_size)
                        seen[item.path] = known if known and known.stamp == stamp else Arrival(item.path, stamp, now)
        before, self._seen = self._seen, seen
        if seen.keys() != before.keys():
            reduced = {name for name, entry in self.entries.items() if entry.exposure}
            self._originals = names.originals(seen, reduced)
            self._drop_stale(some_went=bool(before.keys() - seen.keys()))
        arrivals = [seen[path] for path in self._originals]
        return sorted(arrivals, key=lambda arrival: (arrival.stamp[0], arrival.path), reverse=True)

    def _drop_stale(self, some_went: bool) -> None:
        """Forget a failure whose file has gone. A file that was skipped as a copy of one that went gets a new look."""
        present = set(self._originals)
        for entry in self.entries.values():
            if entry.state == "skipped" and some_went:
                self._handled.pop(entry.source, None)
        if stale := [entry for entry in self.entries.values() if not entry.exposure and entry.source not in present]:
            self._list([], stale)

    def _take(self, arrival: Arrival, late: bool, scheduler: Any) -> bool:
        """Reduce a file, or list why it is not reduced. Return False if it may just be incomplete."""
        reads, replaced, name = None, list[Entry](), names.stem_of(arrival.path)
        with collected_warnings():  # the record has them
            try:
                reads = open_reads(arrival.path, keywords=self.options.keywords)
                if not late and _expects_more(reads):
                    return False
                exposure = exposure_of(reads)
                same = self._same_exposure(exposure, arrival)
                with self._busy():
                    entry, replaced = self._reduce(exposure, arrival, scheduler), same
            except Exception as error:  # one file must never end the night
                if reads is None and not late:
                    return False
                if isinstance(error.__cause__ or error, OSError):
                    self._retry[arrival.path] = time.monotonic() + 3 * self._patience
                state, message = (
                    "skipped" if isinstance(error, NotScalesError) else "failed",
                    one_line(arrival.path, error),
                )
                entry = Entry(name, arrival.path, state=state, message=message, written=arrival.mjd)
        self._handled[arrival.path] = arrival.stamp
        self._unready.pop(arrival.path, None)
        if entry != self.entries.get(entry.name):
            self._list([entry], [*replaced, *self._stand_ins(name)])
            self._announce(entry)
        return True

    @contextmanager
    def _busy(self) -> Iterator[None]:
        self._busy_until = math.inf
        try:
            yield
        finally:
            self._busy_until = time.monotonic() + DRAWING

    def _stand_ins(self, name: str) -> list[Entry]:
        """The entries of the ramps that the instrument fitted, if they arrived before this file of their exposure."""
        fitted = (f"{names.raw_stem(name)}_{ending}" for ending in names.BESIDE_RAW)
        return [self.entries[each] for each in fitted if each != name and each in self.entries]

    def _same_exposure(self, exposure: Exposure, arrival: Arrival) -> list[Entry]:
        """The entries that hold this exposure under another name. Raises NotScalesError if it is only their copy."""
        alike = {
            entry.exposure: entry
            for entry in self.entries.values()
            if entry.exposure and entry.mjd == exposure.mjd and entry.name != exposure.name
            if same_facts(entry.exposure, exposure)
        }
        present = [facts for facts, entry in alike.items() if entry.source in self._seen]
        copies = find_copies([*present, exposure], self.options.keywords)
        if original := copies.get(exposure):
            raise NotScalesError(arrival.path, f"is a copy of {original.source}", "it is used once")

        def was_renamed(entry: Entry) -> bool:
            """Headers with no time may be alike for other exposures, but a new name leaves the file's own time."""
            return entry.source not in self._seen and (entry.mjd is not None or entry.written == arrival.mjd)

        return [entry for facts, entry in alike.items() if copies.get(facts) == exposure or was_renamed(entry)]

    def _list(self, new: list[Entry], old: list[Entry]) -> None:
        """Put the new entries in the place of the old ones, whose products go too."""
        gone = {entry.name for entry in old}
        kept = {name: entry for name, entry in self.entries.items() if name not in gone}
        self.entries = kept | {entry.name: entry for entry in new}
        for entry in old:
            self._handled.pop(entry.source, None)
            self._retry.pop(entry.source, None)
            for path in self.files_of(entry).values() if entry.exposure else ():
                path.unlink(missing_ok=True)

    def _reduce(self, exposure: Exposure, arrival: Arrival, scheduler: Any) -> Entry:
        job = plan_job(exposure, self.calibration, self.options)
        datasets, record = compute_products(job, scheduler)
        notes = record["warnings"]
        if self.calibration is None:
            notes = [NO_CALIBRATION, *(note for note in notes if getattr(note, "kind", None) != "calibration")]
        if job.no_cubes:
            notes.append(f"no cube: {job.no_cubes.cause}; {job.no_cubes.remedy}")
        for kind, path in self._paths(exposure.name).items():
            if kind in datasets:
                write_fits(path, datasets[kind])
            else:
                path.unlink(missing_ok=True)
        del record["figures"]["thumbnail"]
        record |= {"name": exposure.name, "source": arrival.path, "identity": exposure.identity, "warnings": notes}
        record |= {"exposure": asdict(exposure), "written": arrival.mjd, "stamp": arrival.stamp}
        self._note(record | {"recipe": self._recipe, "cube": bool(job.methods)})
        self._latest = {exposure.identity: datasets}
        return Entry.of_record(record)

    def _note(self, record: Mapping[str, Any]) -> None:
        with (self.out / LEDGER).open("a", encoding="ascii") as ledger:
            ledger.write("\n" + json.dumps(record))  # the line break closes a line that a crash left open

    def _recall(self) -> None:
        """Take over what an earlier run did with the same calibration and keywords. The rest is done again."""
        records = {}
        with (self.out / LEDGER).open("rb") as ledger:
            for line in ledger:
                with suppress(ValueError, KeyError, TypeError):
                    if "sky" in (record := json.loads(line)):
                        self.sky = record["sky"]
                        continue
                    paths = list(self._paths(record["name"]).values())[: 1 + record["cube"]]
                    ours = record["recipe"] == self._recipe and files.parent(record["source"]) == self.folder
                    kept = ours and all(path.exists() for path in paths)
                    records[record["name"]] = (Entry.of_record(record), tuple(record["stamp"])) if kept else None
        for entry, stamp in filter(None, records.values()):
            self.entries[entry.name], self._handled[entry.source] = entry, stamp

    def _paths(self, name: str) -> dict[str, Path]:
        return {kind: self.out / (files.check_name(name) + suffix) for kind, suffix in _SUFFIXES.items()}


def _expects_more(reads: xr.DataArray) -> bool:
    """Whether the header promises more reads than the file holds, as it does while they are added one by one."""
    with suppress(ValueError):
        return 0 < reads.sizes.get("read", 0) < values.number(reads.attrs.get("NREADS"))
    return False
