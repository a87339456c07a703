"""A run's account of itself: to whoever listens, in its summary, and in the log and the report in OUT."""

import shutil
import tempfile
import time
import traceback
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from threading import RLock
from typing import IO, Literal, TypeVar

from .. import __version__
from ..calibration.calibration import Calibration
from ..core.errors import InputError, NotScalesError, ScalesWarning, one_line, printable, warnings_to
from ..core.verdict import SEPARATOR
from ..io import files
from .ledger import DOUBTS, Outcome, State, Summary
from .lock import locked
from .process import process_ready

REPORT, LOG = "report.html", "run.log"
Item = TypeVar("Item")
Level = Literal["note", "warning", "failed", "skipped"]


class Listener:
    """Follows a run, from any thread. This one shows nothing."""

    def stage(self, title: str, total: int) -> None:
        """A stage of this many steps begins."""

    def advance(self) -> None:
        """A step has ended."""

    def say(self, level: Level, line: str) -> None:
        """There is a line for the user."""

    def explain(self, error: BaseException) -> None:
        """This is the error behind the last failure."""


class RunLog:
    def __init__(self, listener: Listener | None = None) -> None:
        self.listener = listener or Listener()
        self.summary = Summary()
        self.unread: set[str] = set()  # the inputs, folders and patterns that could not be read
        self._warned: set[str] = set()
        self._noted: set[str] = set()
        self._early: list[str] = []  # lines from before there was a log
        self._file: IO[bytes] | None = None
        self._lock = RLock()
        self.began = time.monotonic()

    @contextmanager
    def running(self) -> Iterator[None]:
        """Set up the process for a run, whose warnings then come here."""
        with process_ready(self.note_once), warnings_to(self.warn):
            yield

    def progress(self, title: str, items: Iterable[Item], total: int) -> Iterator[Item]:
        """The items, as the steps of a stage."""
        self.listener.stage(title, total)
        for item in items:
            yield item
            self.listener.advance()

    def note(self, line: str) -> None:
        self._tell("note", line)

    def note_once(self, line: str) -> None:
        if line not in self._noted:
            self._noted.add(line)
            self.note(line)

    def warn(self, line: str) -> None:
        with self._lock:
            if line not in self._warned:
                self._warned.add(line)
                self.summary.warnings.append(line)
                self._tell("warning", line)

    def reject(self, source: str, error: BaseException, warnings: Iterable[str] = ()) -> None:
        state: State = "skipped" if isinstance(error, NotScalesError) else "failed"
        self.add(Outcome(source, state, message=one_line(source, error), warnings=tuple(warnings)), error)

    def reject_unread(self, source: str, error: BaseException, warnings: Iterable[str] = ()) -> None:
        """As `reject`, when the input itself is not known to be at fault, so that what was made from it still holds."""
        if not isinstance(error, NotScalesError):
            self.unread.add(source)
        self.reject(source, error, warnings)

    def add(self, outcome: Outcome, error: BaseException | None = None) -> None:
        self.summary.outcomes.append(outcome)
        self.tell(outcome, error)

    def tell(self, outcome: Outcome, error: BaseException | None = None) -> None:
        """Announce an outcome that is in the summary."""
        if outcome.state == "current":
            return
        for warning in outcome.warnings:
            self._tell("warning", warning)
        if outcome.state == "pending":
            return
        if outcome.state == "done":
            self.write(f"done: {outcome.source} ({outcome.message})")
            if outcome.verdict in DOUBTS:  # the terminal gets these together, at the end
                self.write(f"{outcome.verdict}: {outcome.source}: {SEPARATOR.join(outcome.reasons)}")
            return
        self._tell("failed" if outcome.state == "failed" else "skipped", outcome.message)
        if error is not None and outcome.state == "failed":
            self.listener.explain(error)
            if not isinstance(error, InputError):
                for line in "".join(traceback.format_exception(error)).splitlines():
                    self.write(f"  {line}")

    def write(self, line: str) -> None:
        entry = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} {printable(line)}\n"
        with self._lock, suppress(OSError):  # a full disk is reported for the products, where it matters
            if self._file is None:
                self._early.append(entry)
            else:
                self._file.write(entry.encode())

    @contextmanager
    def writing_in(self, folder: str, name: str = LOG) -> Iterator[None]:
        """Lock the folder, and add to the log in it."""
        with ExitStack() as stack:
            with files.writing(folder):
                stack.enter_context(locked(folder))
                file = stack.enter_context(_appending(files.join(folder, name)))
            with self._lock, suppress(OSError):
                self._file = file
                file.write("".join(self._early).encode())
            self._early.clear()
            self.write(f"scales-dask {__version__} began")
            try:
                yield
                self.write(f"ended: {self.summary}")
            except BaseException as error:
                self.write(f"stopped: {str(error) or type(error).__name__}")
                raise
            finally:
                with self._lock:
                    self._file = None

    def report(self, folder: str, calibration: Calibration, outcomes: Iterable[Outcome]) -> bool:
        """Write the report, and return whether that worked. The products stand without it, so a failure only warns."""
        written = False
        for path in self.progress("Writing the report", [files.join(folder, REPORT)], 1):
            try:
                from ..report.page import write_report

                write_report(path, calibration, map(Outcome.as_dict, outcomes), self.summary.warnings)
                written = True
            except Exception as error:
                self.listener.explain(error)
                self.warn(one_line(path, error))
        return written

    def _tell(self, level: Level, line: str) -> None:
        self.write(line if level == "note" else f"{level}: {line}")
        self.listener.say(level, printable(line))


@contextmanager
def warning_afterwards() -> Iterator[RunLog]:
    """A log for Python: its failures and warnings reach `warnings`, in the caller's thread, when the run ends."""
    log = RunLog()
    try:
        yield log
    finally:
        summary = log.summary
        lines = [*summary.warnings, *(line for outcome in summary.done + summary.failed for line in outcome.warnings)]
        lines += Summary([outcome for outcome in summary.done if not _is_told(outcome)]).doubts()
        for line in dict.fromkeys([*lines, *(outcome.message for outcome in summary.failed)]):
            warnings.warn(line, ScalesWarning, stacklevel=4)


def _is_told(outcome: Outcome) -> bool:
    return all(any(reason in line for line in outcome.warnings) for reason in outcome.reasons)


@contextmanager
def _appending(path: str) -> Iterator[IO[bytes]]:
    """A file to add to: line by line on a disk, and at the end in an object store."""
    if files.is_local(path):
        with Path(path).open("ab", buffering=0) as file:
            yield file
        return
    with tempfile.TemporaryFile() as copy:
        with suppress(FileNotFoundError), files.open_binary(path, block=1 << 24) as old:
            shutil.copyfileobj(old, copy)
        try:
            yield copy
        finally:
            copy.seek(0)
            with suppress(OSError):
                files.write_whole(path, copy.read())
