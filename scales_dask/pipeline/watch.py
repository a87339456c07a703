"""Watching a folder: each exposure is reduced as soon as it is whole, with the quicklook's options and files."""

import json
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
from ..io import files, names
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
        self.options = Options("optimal", keywords=dict(keywords or {}), estimator="weighted")
        self.entries: dict[str, Entry] = {}  # replaced whenever it changes, so that any thread may read it
        self._announce, self._patience = announce, patience
        parts = sorted(part.identity for part in parts_of(calibration))
        self._recipe = digest([algorithm("slope", "optimal"), parts, self.options.recorded(_SUFFIXES)])
        self._latest: dict[str, dict[str, xr.Dataset]] = {}  # the last products, by their raw file's identity
        self._seen: dict[str, Arrival] = {}
        self._originals: list[str] = []
        self._handled: dict[str, Stamp] = {}  # by path: the file as it was when it was done, failed or skipped
        self._unready: dict[str, Stamp] = {}
        self._retry: dict[str, float] = {}  # when to try again after a fault of the disk, not of the file
        self._idle = POLL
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
            del self._retry[path], self._handled[path]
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
        paths = self._paths(entry.name)
        return self._latest.get(entry.identity) or {
            kind: read_fits(path) for kind, path in paths.items() if kind == "slope" or path.exists()
        }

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
        if seen.keys() != self._seen.keys():
            self._originals = _originals(list(seen))
        self._seen = seen
        arrivals = [seen[path] for path in self._originals]
        return sorted(arrivals, key=lambda arrival: (arrival.stamp[0], arrival.path), reverse=True)

    def _take(self, arrival: Arrival, late: bool, scheduler: Any) -> bool:
        """Reduce a file, skip it or record its failure. Return False if it may just be incomplete."""
        reads, entry = None, None
        with collected_warnings():  # the record has them
            try:
                reads = open_reads(arrival.path, keywords=self.options.keywords)
                if not late and _expects_more(reads):
                    return False
                entry = self._reduce(reads, arrival, scheduler)
            except Exception as error:  # one file must never end the night
                if reads is None and not late:
                    return False
                if isinstance(error.__cause__ or error, OSError):
                    self._retry[arrival.path] = time.monotonic() + 3 * self._patience
                if not isinstance(error, NotScalesError):
                    failure = one_line(arrival.path, error)
                    entry = Entry(names.stem_of(arrival.path), arrival.path, failure=failure, written=arrival.mjd)
        self._handled[arrival.path] = arrival.stamp
        self._unready.pop(arrival.path, None)
        if entry and entry != self.entries.get(entry.name):
            self.entries = self.entries | {entry.name: entry}
            self._announce(entry)
        return True

    def _reduce(self, reads: xr.DataArray, arrival: Arrival, scheduler: Any) -> Entry:
        exposure = exposure_of(reads)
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
        with (self.out / LEDGER).open("a", encoding="ascii") as ledger:
            # The line break comes first, to close a line that a crash left open.
            ledger.write("\n" + json.dumps(record | {"recipe": self._recipe, "cube": bool(job.methods)}))
        self._latest = {exposure.identity: datasets}
        return Entry.of_record(record)

    def _recall(self) -> None:
        """Take over what an earlier run did with the same calibration and keywords. The rest is done again."""
        records = {}
        with (self.out / LEDGER).open("rb") as ledger:
            for line in ledger:
                with suppress(ValueError, KeyError, TypeError):
                    record = json.loads(line)
                    paths = list(self._paths(record["name"]).values())[: 1 + record["cube"]]
                    ours = record["recipe"] == self._recipe and files.parent(record["source"]) == self.folder
                    kept = ours and all(path.exists() for path in paths)
                    records[record["name"]] = (Entry.of_record(record), tuple(record["stamp"])) if kept else None
        for entry, stamp in filter(None, records.values()):
            self.entries[entry.name], self._handled[entry.source] = entry, stamp

    def _paths(self, name: str) -> dict[str, Path]:
        return {kind: self.out / (files.check_name(name) + suffix) for kind, suffix in _SUFFIXES.items()}


def _originals(paths: list[str]) -> list[str]:
    """One file for each exposure: no packed copy of a plain file, nothing made from a raw one, and no quicklook."""
    by_stem = {names.stem_of(path): path for path in sorted(paths, key=len, reverse=True)}

    def is_made(stem: str) -> bool:
        raw = names.raw_stem(stem)
        return names.is_cube(stem) or names.rate_ending(stem) == "ql" or (raw != stem and raw in by_stem)

    return [path for stem, path in by_stem.items() if not is_made(stem)]


def _expects_more(reads: xr.DataArray) -> bool:
    """Whether the header promises more reads than the file holds, as it does while they are added one by one."""
    with suppress(ValueError):
        return 0 < reads.sizes.get("read", 0) < values.number(reads.attrs.get("NREADS"))
    return False
