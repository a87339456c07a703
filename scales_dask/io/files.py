"""Files on a local disk or behind an fsspec URL, treated alike."""

# pathlib takes longer than the system calls do, and a second run makes dozens of those for each exposure.
# ruff: noqa: PTH100, PTH103, PTH105, PTH110, PTH111, PTH112, PTH116, PTH120, PTH123

import errno
import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from stat import S_ISDIR, S_ISREG
from typing import IO, Any

import fsspec
from zlib_ng import zlib_ng

from ..core.errors import InputError, remedy_for

PathLike = str | os.PathLike[str]
Buffer = bytes | memoryview

# fsspec chains file systems with `::`, as in simplecache::s3://bucket/a.fits or zip://a.fits::night.zip.
_URL = re.compile(r"(\w+::)*[a-zA-Z][a-zA-Z0-9+.-]+://|(simple|file|block)cache::")
_LINKS = re.compile(r"((?:\w+::)*(?:[a-zA-Z][a-zA-Z0-9+.-]+://)?)(.*?)(::.*|)", re.DOTALL)
_PARTIAL = re.compile(r"\.[0-9a-f]{32}\.partial")
_NO_NAME = re.compile(r"\0|(^|[/\\])\.{0,2}(\Z|[/\\])")
_STAMPS = ("ETag", "etag", "CRC", "mtime", "LastModified", "Last-Modified", "created")

SYNCS_AT_ONCE = 8  # each waits for the disk or the server, which can answer several together
REQUESTS_AT_ONCE = 10  # to an object store; botocore keeps so many connections

# Called before anything is written or removed. It raises once the run has lost its right to write.
FENCE: ContextVar[Callable[[], None]] = ContextVar("fence", default=lambda: None)


class Written(int):
    """The size of a file that has just been written, and the CRC-32 of its content."""

    checksum = 0

    @classmethod
    def of(cls, pieces: Iterable[Buffer], write: Callable[[Buffer], object] = len) -> "Written":
        size = checksum = 0
        for piece in pieces:
            write(piece)
            size, checksum = size + memoryview(piece).nbytes, zlib_ng.crc32(piece, checksum)
        written = cls(size)
        written.checksum = checksum
        return written


def is_local(url: PathLike) -> bool:
    text = os.fspath(url)
    return text.startswith(("/", "file://")) or not _URL.match(text)


def is_relative(name: str) -> bool:
    """Whether this is a local name that starts from some folder."""
    return is_local(name) and not (name.startswith(("/", "~", "file://")) or os.path.isabs(name))  # noqa: PTH117


def is_link(url: PathLike) -> bool:
    return is_local(url) and Path(resolve(url)).is_symlink()


def resolve(url: PathLike) -> str:
    """A URL, or an absolute path, which means the same on every worker. Symbolic links keep their names."""
    text = os.fspath(url)
    if text[:1] == os.sep == "/":
        return os.path.normpath(text) if "//" in text or "/." in text or text[-1] == "/" else text
    if is_local(text):
        path = os.path.abspath(os.path.expanduser(text.removeprefix("file://")))
        return path.replace(os.sep, "/")  # on Windows too, since paths and URLs are split alike
    before, path, after = _LINKS.fullmatch(text).groups()  # type: ignore[union-attr]
    path = path.rstrip("/") if before.endswith("://") else resolve(path)
    return before + path + (after and f"::{resolve(after[2:])}")


def _split(url: PathLike) -> tuple[str, ...]:
    """The path that names the file, between what comes before and after it in a chained URL."""
    text = resolve(url)
    return ("", text, "") if text[0] == "/" or is_local(text) else _LINKS.fullmatch(text).groups()  # type: ignore[union-attr]


def join(url: PathLike, *parts: str) -> str:
    before, path, after = _split(url)
    return before + "/".join([path.rstrip("/"), *parts] if path else parts) + after


def basename(url: PathLike) -> str:
    return _split(url)[1].rpartition("/")[2]


def parent(url: PathLike) -> str:
    before, path, after = _split(url)
    return before + path.rpartition("/")[0] + after or "/"


def glob(pattern: str) -> list[str]:
    """The URLs that match. fsspec gives bare paths, without the host or the chain."""
    (fs, bare), (before, path, after) = filesystem(pattern), _split(pattern)
    host = (before + path).removesuffix(bare.lstrip("/"))
    return [host + match.lstrip("/") + after for match in fs.glob(bare)]


def is_name(name: str) -> bool:
    """Whether this names something below a folder, as night1/stem does, and cannot lead out of it."""
    return not _NO_NAME.search(name)


def check_name(name: str) -> str:
    if not is_name(name):
        raise InputError(name, "is not a name inside the output folder", "rename the file")
    return name


def filesystem(url: PathLike) -> tuple[fsspec.AbstractFileSystem, str]:
    """The file system of a path or URL, and the path in it. Listings are never cached, since others add files."""
    if is_local(url):
        return fsspec.filesystem("file"), resolve(url)
    try:
        # Not every file system takes the option: SFTP's hands it to SSH.
        schemes = re.findall(r"(?:^|::)([\w+.-]+)://", url := resolve(url))
        listing = [scheme for scheme in schemes if fsspec.get_filesystem_class(scheme).async_impl or scheme == "ftp"]
        return fsspec.core.url_to_fs(url, **{scheme: {"use_listings_cache": False} for scheme in listing})
    except (ImportError, ValueError) as error:
        remedy = "check the URL's scheme; s3:// needs s3fs, and sftp:// needs paramiko"
        raise InputError(url, f"cannot be reached ({error})", remedy) from None


def reading(url: PathLike) -> AbstractContextManager[None]:
    """Turn whatever the file system raises into one line that names the file."""
    return _Explained(url, "cannot be read", "check its permissions and the connection to it", must_exist=True)


def writing(url: PathLike) -> AbstractContextManager[None]:
    """As `reading`."""
    return _Explained(url, "cannot be written", "check the path, its permissions and the free space")


@dataclass(slots=True)
class _Explained:
    url: PathLike
    cause: str
    remedy: str
    must_exist: bool = False

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if not isinstance(error, Exception) or isinstance(error, InputError | MemoryError | Warning):
            return
        if self.must_exist and isinstance(error, FileNotFoundError):
            raise InputError(self.url, "does not exist", "check the name, and any link that leads to it") from None
        # Each remote file system has errors of its own, which are not OSErrors.
        if isinstance(error, OSError) or not is_local(self.url):
            detail = getattr(error, "strerror", None) or error
            raise InputError(self.url, f"{self.cause} ({detail})", remedy_for(error, self.remedy)) from error


def exists(url: PathLike) -> bool:
    """False for a file that cannot be looked at, too. Before acting on its absence ask `is_gone`."""
    if is_local(url):
        return os.path.exists(resolve(url))
    fs, path = filesystem(url)
    return bool(fs.exists(path))


def is_gone(url: PathLike) -> bool:
    """Whether the file system says that nothing has this name. If it cannot say, its error is raised."""
    try:
        os.lstat(resolve(url)) if is_local(url) else info(url)
    except (FileNotFoundError, NotADirectoryError):
        return True
    return False


def is_file(url: PathLike) -> bool:
    with suppress(FileNotFoundError, NotADirectoryError):
        return bool(info(url)["type"] == "file")
    return False


def info(url: PathLike) -> dict[str, Any]:
    """fsspec's `size` and `type` of what a name leads to, and a `stamp` that changes when a file does."""
    if is_local(url):
        status = os.stat(resolve(url))
        kind = "file" if S_ISREG(status.st_mode) else "directory" if S_ISDIR(status.st_mode) else "other"
        return {"size": status.st_size, "type": kind, "stamp": str(status.st_mtime_ns)}
    fs, key = filesystem(url)
    found = fs.info(key)
    return {"size": found["size"], "type": found["type"], "stamp": str(next(filter(None, map(found.get, _STAMPS)), ""))}


def listdir(url: PathLike) -> dict[str, bool]:
    """The names in a folder, in order, and whether each leads to a folder. A missing folder is empty."""
    with suppress(FileNotFoundError, NotADirectoryError):
        if is_local(url):
            with os.scandir(resolve(url)) as entries:
                return dict(sorted((e.name, os.path.isdir(e) if e.is_symlink() else e.is_dir()) for e in entries))
        fs, path = filesystem(url)
        found = {entry["name"].rstrip("/"): entry["type"] == "directory" for entry in fs.ls(path, detail=True)}
        return {key.rpartition("/")[2]: found[key] for key in sorted(found) if key != path.rstrip("/")}
    return {}


def sizes(folder: PathLike, names: Iterable[str] | None = None) -> dict[str, int]:
    """The size of every file below a folder, by its relative name. Given `names`, others may be left out."""
    if names is not None and is_local(folder):
        found = {}
        with suppress(FileNotFoundError, NotADirectoryError), _inside(resolve(folder)) as (prefix, descriptor):
            for name in names:
                try:  # noqa: SIM105
                    found[name] = os.stat(prefix + name, dir_fd=descriptor).st_size
                except (FileNotFoundError, NotADirectoryError):
                    pass
        return found
    fs, path = filesystem(folder)
    with suppress(FileNotFoundError):  # another run may be removing it
        return {key[len(path) + 1 :]: entry["size"] for key, entry in fs.find(path, detail=True).items()}
    return {}


@contextmanager
def _inside(folder: str) -> Iterator[tuple[str, int | None]]:
    """A prefix and a `dir_fd` for the names in a folder. Linux then walks the path to it only once."""
    if not hasattr(os, "O_PATH"):
        yield f"{folder}/", None
        return
    descriptor = os.open(folder, os.O_PATH)
    try:
        yield "", descriptor
    finally:
        os.close(descriptor)


@contextmanager
def open_binary(url: PathLike, block: int = 1 << 16) -> Iterator[IO[bytes]]:
    """A file to read. A remote one fetches `block` bytes ahead, where s3fs would fetch 50 MB."""
    fs, path = (None, resolve(url)) if is_local(url) else filesystem(url)  # an archive closes with its `fs`
    with fs.open(path, "rb", block_size=block, cache_type="readahead") if fs else open(path, "rb") as file:
        yield file


def read_bytes(url: PathLike) -> bytes:
    if is_local(url):
        with open(resolve(url), "rb", buffering=0) as file:
            return file.read()
    fs, path = filesystem(url)
    return fs.cat_file(path)


def read_tail(url: PathLike, count: int) -> bytes:
    """The last bytes of a file, or all of a shorter one."""
    with open_binary(url, count) as file:
        file.seek(max(file.seek(0, os.SEEK_END) - count, 0))
        return file.read()


def write_whole(url: PathLike, content: Buffer | Iterable[Buffer], *, durable: bool = False) -> int:
    """Write a file that appears under its name only when it is whole, and return its size.

    A local file is renamed when it is whole. An object store shows an object only once it has all of it.
    A `durable` file is on the disk before it has its name, and has its name there on return.
    """
    FENCE.get()()
    pieces = [content] if isinstance(content, bytes | memoryview) else content
    if not is_local(url):
        fs, path = filesystem(url)
        if not fs.async_impl:  # an object store has no folders, and s3fs would make a mistyped bucket
            fs.makedirs(path.rpartition("/")[0], exist_ok=True)
        fs.pipe_file(path, whole := b"".join(pieces))
        return Written.of([whole])
    os.makedirs(folder := os.path.dirname(target := resolve(url)), exist_ok=True)
    partial = f"{folder}/{partial_name()}"
    try:
        with open(partial, "wb") as file:
            size = Written.of(pieces, file.write)
        if durable:
            _flush(partial)
        FENCE.get()()
        os.replace(partial, target)
        if durable:
            _flush(folder)
    except BaseException as error:
        with suppress(OSError):  # the first error is the one to report
            Path(partial).unlink()
        if isinstance(error, OSError):
            error.filename = target
        raise
    return size


def write_all(folder: PathLike, contents: dict[str, Buffer]) -> dict[str, int]:
    """Write many files below a folder, at once where it is an object store, and return their sizes."""
    if is_local(folder) or not filesystem(folder)[0].async_impl:
        return {name: write_whole(join(folder, name), content) for name, content in contents.items()}
    fs, path = filesystem(folder)
    FENCE.get()()
    fs.pipe({f"{path}/{name}": bytes(content) for name, content in contents.items()})
    return {name: Written.of([content]) for name, content in contents.items()}


def sync(folder: PathLike, names: Iterable[str] = ()) -> None:
    """Make a folder's listing, and these files below it, outlast a power cut. An object store has done so already."""
    if is_local(folder):
        root, names = resolve(folder), list(names)
        above = {name.rsplit("/", up)[0] for name in names for up in range(1, name.count("/") + 1)}
        paths = [*(f"{root}/{name}" for name in (*names, *above)), root]
        shares = [map(_flush, paths[first::SYNCS_AT_ONCE]) for first in range(min(len(paths), SYNCS_AT_ONCE))]
        with ThreadPoolExecutor(SYNCS_AT_ONCE) as pool:
            list((pool.map if names else map)(list, shares))


def _flush(path: PathLike) -> None:
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP, errno.EACCES, errno.EBADF):  # not on this file system
            raise


def matches(url: PathLike, checksum: int) -> bool:
    """Whether a file is there with the content that it was `Written` with. All of it is read."""
    with reading(url), suppress(FileNotFoundError), open_binary(url, block=1 << 24) as file:
        return Written.of(iter(lambda: file.read(1 << 20), b"")).checksum == checksum
    return False


def partial_name() -> str:
    """A new hidden name, for a file or a folder that is not whole yet."""
    return f".{os.urandom(16).hex()}.partial"


def is_partial(name: str) -> bool:
    """Whether this is a `partial_name`."""
    return bool(_PARTIAL.fullmatch(name))


def rename(source: PathLike, target: PathLike) -> None:
    """Give a local file or folder another name, in one step. A file of that name is replaced."""
    FENCE.get()()
    os.replace(resolve(source), resolve(target))


def copy_all(targets: dict[str, str]) -> None:
    """Copy remote files, given as each source's target. An object store does so itself, and no byte comes here."""
    if not targets:
        return
    FENCE.get()()
    fs = filesystem(next(iter(targets)))[0]
    if type(fs).async_impl:
        _request_all(fs, lambda source: fs.cp_file(filesystem(source)[1], filesystem(targets[source])[1]), targets)
    else:
        for source, target in targets.items():
            write_whole(target, read_bytes(source))


def remove(url: PathLike) -> None:
    """Remove a file, or a folder with all in it, if it is there. A link is removed, not followed."""
    FENCE.get()()
    with suppress(FileNotFoundError):
        if is_local(url):
            path = Path(resolve(url))
            shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()
            return
        fs, key = filesystem(url)
        _request_all(fs, fs.rm_file, fs.find(key))
        if not fs.async_impl and not fsspec.core.has_magic(key):  # the empty folders; rm takes brackets for a pattern
            fs.rm(key, recursive=True)


def remove_all(folder: PathLike, names: Iterable[str]) -> None:
    """Remove these files below a remote folder."""
    FENCE.get()()
    fs, path = filesystem(folder)
    _request_all(fs, fs.rm_file, [f"{path}/{name}" for name in names])


def _request_all(fs: fsspec.AbstractFileSystem, request: Callable[[str], object], keys: Iterable[str]) -> None:
    """One request for each key, side by side where the file system allows that.

    S3's request to delete many objects is not used. It does not fail for those that may not be deleted, and
    MinIO of 2024 refuses it as botocore sends it.
    """
    with ThreadPoolExecutor(REQUESTS_AT_ONCE if type(fs).async_impl else 1) as pool:
        list(pool.map(request, keys))
