"""The error and the warning that users are meant to read."""

import errno
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from typing import Any, Literal

_receiver: ContextVar[Callable[[str], None] | None] = ContextVar("receiver", default=None)
# On a cluster's worker, one for each run that uses it. Each sends a line to its run, and returns whether it did.
FORWARDERS: list[Callable[[str], bool]] = []

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_REMEDIES = {
    errno.ENOSPC: "make room on the disk, and run again",
    errno.EDQUOT: "make room within your quota, and run again",
    errno.EFBIG: "raise the limit on a file's size (ulimit -f), and run again",
    errno.EMFILE: "raise the limit on open files (ulimit -n), or give fewer --workers",
    errno.ENFILE: "the machine has too many files open, so run again later",
}


class InputError(ValueError):
    """Something given to us cannot be used. It prints as one line: the file, the cause and the remedy.

    Attributes
    ----------
    source : str
        The file, folder or option that is at fault.
    cause, remedy : str
        What is wrong with it, and what to do.

    Examples
    --------
    >>> try:
    ...     sd.open_reads("/absent.fits")
    ... except sd.InputError as error:
    ...     print(error.source, error.cause)
    /absent.fits does not exist
    """

    def __init__(self, source: object, cause: str, remedy: str) -> None:
        super().__init__(str(source), cause, remedy)
        self.source, self.cause, self.remedy = str(source), cause, remedy

    def __str__(self) -> str:
        return printable(f"{self.source}: {self.cause}; {self.remedy}")


class NotScalesError(InputError):
    """A file that is not a SCALES exposure. A night skips it, and that is no failure."""


class ScalesWarning(UserWarning):
    """The work goes on, but its result is weaker than it could be."""


# A "doubt" about the file, or about how its "sky" is subtracted, makes its verdict doubtful. The others leave it:
# a "remark", what its "calibration" lacks, which has findings of its own, and a "verdict" that a step tells.
NoticeKind = Literal["doubt", "sky", "remark", "calibration", "verdict"]


class Notice(str):
    """A warning about one exposure's file. It reads as its line, and keeps its parts so that no code takes it apart."""

    source: str
    cause: str
    remedy: str
    kind: NoticeKind

    def __new__(cls, source: str, cause: str, remedy: str = "", kind: NoticeKind = "doubt") -> "Notice":
        line = super().__new__(cls, printable(f"{source}: {cause}; {remedy}" if remedy else f"{source}: {cause}"))
        line.source, line.cause, line.remedy, line.kind = str(source), cause, remedy, kind
        return line

    def __getnewargs__(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.source, self.cause, self.remedy, self.kind


def printable(text: object) -> str:
    """The text on one line, with control codes written as escapes."""
    line = str(text)
    return line if line.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line)


def one_line(source: str, error: BaseException) -> str:
    """Any error as the line that a user reads: the file, the cause and the remedy."""
    if isinstance(error, InputError):
        return str(error) if error.source == source else printable(f"{source}: {error}")
    if isinstance(error, OSError):
        cause = f"{error.strerror or error}{f' ({error.filename})' if error.filename not in (None, source) else ''}"
        remedy = remedy_for(error, "check the free space and the permissions there, and run again")
    elif isinstance(error, MemoryError):
        cause, remedy = "memory ran out", "run again with fewer --workers"
    elif type(error).__name__ == "KilledWorker":
        cause, remedy = "each worker that took it died", "give the workers more memory or time, and run again"
    else:
        cause, remedy = f"unexpected {type(error).__name__}: {error}", "run again with --debug, and report it"
    return printable(f"{source}: {cause}; {remedy}")


def remedy_for(error: BaseException, otherwise: str) -> str:
    """What to do about an error of the system that tells its own cause."""
    return _REMEDIES.get(getattr(error, "errno", None) or 0, otherwise)


def lack_of_room(error: BaseException | None) -> OSError | None:
    """The full disk, quota or limit behind an error, if that is its cause."""
    while error is not None and not (isinstance(error, OSError) and error.errno in _NO_ROOM):
        error = error.__cause__
    return error


def choose(option: str, value: object, choices: Collection[Any]) -> Any:
    """The choice that the value spells, in any letter case. One that is not among them is refused."""
    for choice in choices:
        if value is choice or (isinstance(value, str) and value.strip().lower() == str(choice).lower()):
            return choice
    raise InputError(option, f"cannot be {value!r}", nearest_choice(value, choices))


def nearest_choice(word: object, choices: Collection[Any]) -> str:
    """The remedy for a misspelt word."""
    spellings = {str(choice).lower(): choice for choice in choices}
    close = get_close_matches(str(word).lower(), spellings, n=1)
    return f"did you mean {spellings[close[0]]!r}?" if close else f"choose from {', '.join(map(str, choices))}"


def warn(line: str) -> None:
    """Give a ScalesWarning, unless a run or a step is collecting this thread's warnings.

    Those bypass the warnings module, whose filters any library on another thread may be changing.
    """
    line = line if isinstance(line, Notice) else printable(line)
    if receive := _receiver.get():
        receive(line)
    elif not [forward for forward in tuple(FORWARDERS) if forward(line)]:
        warnings.warn(line, ScalesWarning, stacklevel=3)


@contextmanager
def warnings_to(receive: Callable[[str], None]) -> Iterator[None]:
    """Pass on what `warn` is given in this thread, and in the threads that get a copy of its context."""
    token = _receiver.set(receive)
    try:
        yield
    finally:
        _receiver.reset(token)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """As `warnings_to`, into a list with no repeats."""
    collected: list[str] = []
    with warnings_to(lambda line: None if line in collected else collected.append(line)):
        yield collected
