"""Replacing finished work: the new is written whole under another name, and only then takes the old one's place.

A piece of work is a few files and zarr stores whose names are one `base` path with different endings.

1. Any process writes them in a hidden folder of its own, an *attempt*. It touches nothing else, so a worker that was
   given up for dead does no harm if it wakes.
2. The process that holds the output folder moves them into place, with the one that marks the work as whole last.

Several files cannot be moved in one step. So while old work is being replaced, a hidden *journal* beside it names the
attempt. Readers follow the journal to whatever has not been moved yet, and the next run finishes the move.

An object store cannot rename, so there the store itself copies each file into place, which takes four requests.
"""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import NamedTuple

from ..core.errors import InputError
from . import files

_JOURNAL = ".moving"
_ZARR_MARK = "zarr.json"


class _Move(NamedTuple):
    """What a journal says. All are names within the journal's folder."""

    attempt: str
    new: list[str]  # in the order in which they are moved
    obsolete: list[str]  # old entries that no new one replaces


@dataclass(frozen=True)
class Staged:
    """Whole work in an attempt's folder. It is small, so a worker can send it to the process that installs it."""

    base: str
    draft: str  # what stands for `base` in the attempt's folder
    is_whole: Callable[[], object]
    endings: Sequence[str] = ("",)  # of the new entries; the last one marks the work as whole
    possible: Sequence[str] = ("",)  # the endings that old work may have; those that mark it as whole come first

    def install(self) -> None:
        """Put it in place of any old work. However this fails, the old or the new is whole."""
        folder, name = files.parent(self.base), files.basename(self.base)
        if not self.is_whole():
            remedy = "check that every worker sees this folder under the same name, and run again"
            raise InputError(self.base, "was written, but some of its files are not there", remedy)
        _finish(folder, name)  # an earlier replacement, if one was cut short
        old = [name + ending for ending in self.possible if not files.is_gone(self.base + ending)]
        new = [name + ending for ending in self.endings]
        move = _Move(files.basename(files.parent(self.draft)), new, [entry for entry in old if entry not in new])
        if old:
            files.write_whole(_journal(folder, name), json.dumps(move._asdict()).encode(), durable=True)
        _carry_out(folder, move)
        if old:
            files.remove(_journal(folder, name))
        _discard(files.join(folder, move.attempt))


@contextmanager
def attempt(base: str) -> Iterator[str]:
    """A path to write under in place of `base`, in a new hidden folder beside it. A failure removes that folder."""
    folder = files.join(files.parent(base), files.partial_name())
    try:
        yield files.join(folder, files.basename(base))
        files.sync(files.parent(base))  # or after a power cut a journal could name a folder that is not there
    except BaseException as error:
        _discard(folder)
        if isinstance(error, OSError) and folder in str(error.filename):  # a name that the user knows
            error.filename = str(error.filename).replace(folder, files.parent(base))
        raise


def locator(base: str) -> Callable[[str], str]:
    """For readers: a function from an entry's ending to the path at which its latest version lies."""
    folder, name = files.parent(base), files.basename(base)
    elsewhere = {}
    if move := _read_journal(folder, name):
        hidden = files.join(folder, move.attempt)
        if waiting := _waiting(folder, move):  # an obsolete entry is not in the attempt, and so reads as absent
            elsewhere = {entry: files.join(hidden, entry) for entry in (*waiting, *move.obsolete)}
    return lambda ending: elsewhere.get(name + ending, base + ending)


def located(path: str) -> str:
    """As `locator`, for work that is one store."""
    return locator(path)("")


def listdir(folder: str) -> dict[str, bool]:
    """For readers: as `files.listdir`, with the entries that are on their way into the folder."""
    entries = files.listdir(folder)
    for name in _journalled(entries):
        if (move := _read_journal(folder, name)) and (waiting := _waiting(folder, move)):
            entries = {entry: kind for entry, kind in entries.items() if entry not in move.obsolete} | waiting
    return dict(sorted(entries.items()))


def tidy(folder: str, below: bool = True) -> None:
    """Finish the moves that were cut short in a folder and `below` it, and remove the other attempts.

    Only the run that holds the folder may call this, and only while it has no work under way.
    """
    entries = files.listdir(folder)
    for name in _journalled(entries):
        _finish(folder, name)
    for name, is_folder in entries.items():
        path = files.join(folder, name)
        if files.is_partial(name):
            _discard(path)
        elif below and is_folder and not (name.startswith(".") or name.endswith(".zarr") or files.is_link(path)):
            tidy(path)


def _journal(folder: str, name: str) -> str:
    return files.join(folder, f".{name}{_JOURNAL}")


def _journalled(entries: dict[str, bool]) -> list[str]:
    """The names of the work that has a journal among a folder's entries."""
    return [entry[1 : -len(_JOURNAL)] for entry in entries if entry.startswith(".") and entry.endswith(_JOURNAL)]


def _read_journal(folder: str, name: str) -> _Move | None:
    path = _journal(folder, name)
    with files.reading(path):
        try:
            text = files.read_bytes(path)
        except (FileNotFoundError, NotADirectoryError):
            return None
    with suppress(ValueError, TypeError, AttributeError):
        move = _Move(**json.loads(text))
        entries = [*move.new, *move.obsolete]
        if files.is_partial(move.attempt) and all(each.startswith(name) and "/" not in each for each in entries):
            return move
    raise InputError(path, "is damaged", "delete it, and run again")


def _waiting(folder: str, move: _Move) -> dict[str, bool]:
    """The new entries that are still in the attempt, in their order, and whether each is a folder."""
    with files.reading(hidden := files.join(folder, move.attempt)):
        present = files.listdir(hidden)
    return {entry: present[entry] for entry in move.new if entry in present}


def _finish(folder: str, name: str) -> None:
    if move := _read_journal(folder, name):
        _carry_out(folder, move)
        files.remove(_journal(folder, name))


def _carry_out(folder: str, move: _Move) -> None:
    """It can be begun again from any point. The attempt of an object store stays whole, since it is copied."""
    if not (waiting := _waiting(folder, move)):
        return
    hidden = files.join(folder, move.attempt)
    # Old stores go first, so that their marks cannot vouch for new files. A file is replaced in one step.
    for entry in (*move.obsolete, *(entry for entry, is_folder in waiting.items() if is_folder)):
        _set_aside(files.join(folder, entry), hidden)
    for entry in waiting:
        if entry == move.new[-1]:
            files.sync(folder)
        _move(files.join(hidden, entry), files.join(folder, entry), waiting[entry])
    files.sync(folder)


def _set_aside(path: str, hidden: str) -> None:
    """Take an old entry away, so that it never looks whole while it goes."""
    if files.is_local(path):
        with suppress(FileNotFoundError):
            files.rename(path, files.join(hidden, files.partial_name()))
        return
    for batch in reversed(_marks_last(list(files.sizes(path)) if not files.is_file(path) else [])):
        files.remove_all(path, batch)
    files.remove(path)


def _move(source: str, target: str, is_folder: bool) -> None:
    if files.is_local(source):
        files.rename(source, target)
    elif is_folder:
        for batch in _marks_last(list(files.sizes(source))):
            files.copy_all({files.join(source, name): files.join(target, name) for name in batch})
    else:
        files.copy_all({source: target})


def _marks_last(names: list[str]) -> list[list[str]]:
    """A store's files in batches: the chunks, then the documents from the deepest up. Each vouches for those below."""
    depths = {name: name.count("/") for name in names if name.rpartition("/")[2] == _ZARR_MARK}
    documents = [[name for name in depths if depths[name] == depth] for depth in sorted({*depths.values()})[::-1]]
    return [[name for name in names if name not in depths], *documents]


def _discard(path: str) -> None:
    """What cannot be removed is only litter, and the next run tries again."""
    with suppress(Exception):
        files.remove(path)
