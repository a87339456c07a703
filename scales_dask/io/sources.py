"""Finding the inputs that users name: folders, files, globs, @lists, URLs and ingested stores."""

import glob
import os
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Final
from unicodedata import normalize

from ..core.errors import InputError, NotScalesError
from . import files, names, staging
from .names import stem_of
from .text import as_path, read_text
from .zarr import stores

Found = str | InputError
_ACCENT_FORMS: Final = ("NFC", "NFD")


def find_inputs(
    raws: files.PathLike | Iterable[files.PathLike],
    *,
    exclude: Iterable[files.PathLike] = (),
    problems: list[InputError] | None = None,
) -> list[str]:
    """The absolute path or URL of each input, once, in the order given. No file is opened but lists.

    Folders are searched to any depth, except hidden ones and those in `exclude`. What is named and cannot be
    found raises InputError, or is added to `problems` if that is given. So is each file that a search passes
    over, as a NotScalesError: one that is not FITS, or was made from a raw file that is there too.
    """
    search = _Search(exclude)
    given = [raws] if isinstance(raws, str | os.PathLike) else raws
    found = [entry for raw in given for entry in search.expand(os.fspath(raw))]
    inputs, real_folder = dict[str, str](), cache(_real)
    for entry in _without_copies(found, search.named):
        if isinstance(entry, str):
            folder, _, name = entry.rpartition("/")
            plain = entry[0] == "/" and folder and not os.path.islink(entry)  # noqa: PTH114  (pathlib is slow)
            inputs.setdefault(f"{real_folder(folder)}/{name}" if plain else _real(entry), entry)
        elif problems is not None:
            problems.append(entry)
        elif not isinstance(entry, NotScalesError):
            raise entry
    return list(inputs.values())


def _real(path: files.PathLike) -> str:
    return os.path.realpath(files.resolve(path)) if files.is_local(path) else files.resolve(path)


class _Search:
    def __init__(self, exclude: Iterable[files.PathLike]) -> None:
        self.excluded = set(map(_real, exclude))
        self.seen: set[str] = set()  # lists, which other lists may lead back to
        self.named: set[str] = set()  # files that the user named one by one

    def expand(self, raw: str) -> Iterator[Found]:
        try:
            with files.reading(raw.removeprefix("@")):
                if not raw.strip():
                    raise InputError("RAW", "is an empty name", "name a folder, a file, a glob or an @list")
                if raw.startswith("@") and not files.exists(raw):
                    yield from self._listed(files.resolve(raw[1:]))
                elif files.exists(raw) or not glob.has_magic(raw):  # a real name may hold brackets
                    yield from self._named(files.resolve(raw))
                else:
                    yield from self._matched(raw)
        except InputError as error:
            yield error

    def _named(self, path: str) -> Iterator[Found]:
        if files.info(path)["type"] != "directory":
            self.named.add(path)
            yield path
        else:
            found = list(self._folder(path, ()))
            yield from found
            if not any(isinstance(entry, str) for entry in found):
                yield InputError(path, "holds no FITS file or ingested exposure", "check the path")

    def _matched(self, pattern: str) -> Iterator[Found]:
        if files.is_local(pattern):
            # The folders before the pattern are real names, whatever characters they hold.
            whole = Path(files.resolve(pattern))
            root = next(folder for folder in whole.parents if folder.is_dir())
            found = glob.glob(str(whole.relative_to(root)), root_dir=root, recursive=True)  # noqa: PTH207
            matches = [files.join(root, name) for name in found]
        else:
            matches = files.glob(pattern)
        if not matches:
            raise InputError(pattern, "matches no file", "check the pattern")
        for path in sorted(map(files.resolve, matches)):
            if not self._is_excluded(path, pattern) and f"{names.STORE}/" not in path[len(_fixed_part(pattern)) :]:
                is_folder = not names.is_fits(path) and files.info(path)["type"] == "directory"
                yield from self._entry(path, is_folder)

    def _is_excluded(self, path: str, pattern: str) -> bool:
        """Whether a match lies in an excluded folder that the pattern does not itself name."""
        real, root = f"{_real(path)}/", f"{_real(files.parent(_fixed_part(pattern) + '*'))}/"
        return any(real.startswith(f"{out}/") and not root.startswith(f"{out}/") for out in self.excluded)

    def _listed(self, path: str) -> Iterator[Found]:
        if _real(path) in self.seen:
            return
        self.seen.add(_real(path))
        lines = [line for line in map(str.strip, read_text(path).split("\n")) if line and not line.startswith("#")]
        if not lines:
            raise InputError(path, "lists no file", "put one name on each line")
        for line in lines:
            line = line[1:-1] if line[0] == line[-1] and line[0] in "\"'" and len(line) > 2 else line
            marker, name = ("@", line[1:]) if line.startswith("@") else ("", line)
            try:
                yield from self.expand(marker + _locate(name, path))
            except InputError as error:
                yield error

    def _folder(self, path: str, above: tuple[str, ...]) -> Iterator[Found]:
        """All below a folder. `above` holds the folders that led here, to which a link may lead back."""
        try:
            with files.reading(path):
                entries = staging.listdir(staging.located(path) if names.is_store(path) else path)
                if names.is_store(path) and "reads" in entries:
                    yield path
                    return
                if stores.MARK in entries and stores.layout_of(path) != "raw":
                    return
        except InputError as error:
            yield error
            return
        inside = (*above, _real(path))
        for name, is_folder in entries.items():
            if not name.startswith(".") and name != stores.MARK:
                yield from self._entry(files.join(path, name), is_folder, inside)

    def _entry(self, path: str, is_folder: bool, above: tuple[str, ...] = ()) -> Iterator[Found]:
        if not is_folder:
            yield path if names.is_fits(path) else NotScalesError(path, "is not a FITS file", "it is left out")
        elif _real(path) not in (*above, *self.excluded):
            yield from self._folder(path, above)


def _fixed_part(pattern: str) -> str:
    """A pattern up to its first wildcard."""
    whole = files.resolve(pattern)
    return whole[: min((at for at in map(whole.find, "*?") if at >= 0), default=whole.rfind("["))]


def _locate(name: str, list_path: str) -> str:
    """What a list's line means. A relative name is looked for beside the list and in the current folder."""
    name = as_path(name)
    if not files.is_relative(name):
        options = [files.resolve(name)]
    else:
        options = [files.resolve(files.join(files.parent(list_path), name)), files.resolve(name)]
    # Windows writes backslashes, and macOS may write an accent apart from its letter.
    slashed = [files.resolve(option.replace("\\", "/")) for option in options]
    for spelling in (options, slashed, *([normalize(form, o) for o in slashed] for form in _ACCENT_FORMS)):
        present = {_real(path): path for path in spelling if files.exists(path)}
        if len(present) > 1:
            cause = f"{name!r} is both beside the list and in the current folder"
            raise InputError(list_path, cause, "give its full path")
        if present:
            return present.popitem()[1]
    return options[-1] if glob.has_magic(name) and glob.glob(name) else options[0]  # noqa: PTH207


def _without_copies(found: list[Found], named: set[str]) -> Iterator[Found]:
    """Pass over what a search found that is the same exposure as another input, so that none counts twice."""
    plain: dict[tuple[str, str], str] = {}
    for path in sorted((entry for entry in found if isinstance(entry, str)), key=len):
        plain.setdefault((files.parent(path), stem_of(path)), path)
    anywhere = {stem: path for (_, stem), path in plain.items()}
    for entry in found:
        if isinstance(entry, str) and entry not in named:
            folder, stem = files.parent(entry), stem_of(entry)
            raw, first = names.raw_stem(stem), plain[folder, stem]
            # The instrument puts its fitted ramp beside the raw file; pipelines put their products elsewhere.
            origin = plain.get((folder, raw)) if names.rate_ending(stem) in names.BESIDE_RAW else anywhere.get(raw)
            if raw != stem and origin:
                entry = NotScalesError(entry, f"was made from {files.basename(origin)}", "name it to reduce it too")
            elif first != entry and names.is_packed(files.basename(entry)):
                entry = NotScalesError(entry, f"is a packed copy of {files.basename(first)}", "name it to use it")
        yield entry
