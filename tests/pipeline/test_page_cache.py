"""What a run asks the system to keep in memory."""

import os

import pytest

import scales_dask as sd
from benchmarks.harness import until
from scales_dask.io import page_cache
from scales_dask.pipeline import exposure

pytestmark = pytest.mark.skipif(not hasattr(os, "posix_fadvise"), reason="this system takes no hints about files")


@pytest.fixture
def hints(monkeypatch):
    """Each as (inode, start, length, advice), and each sync as (inode,)."""
    given, advise, fsync = [], os.posix_fadvise, os.fsync
    monkeypatch.setattr(
        os, "posix_fadvise", lambda f, *how: (advise(f, *how), given.append((os.fstat(f).st_ino, *how)))
    )
    monkeypatch.setattr(os, "fsync", lambda f: (fsync(f), given.append((os.fstat(f).st_ino,))))
    return given


def read_ahead(path, hints):
    """How many of its bytes."""
    own = [hint for hint in hints if hint[0] == path.stat().st_ino and hint[3:] == (os.POSIX_FADV_WILLNEED,)]
    return sum(min(length, path.stat().st_size - start) for _, start, length, _ in own)


def test_the_next_raw_file_is_read_while_one_is_reduced(night, reduced, hints, tmp_path, monkeypatch):
    paths, compute = night.paths("science")[:2], exposure.compute_products

    def computing(*arguments):
        until(lambda: all(read_ahead(path, hints) == path.stat().st_size for path in paths), "both files", 30)
        return compute(*arguments)

    monkeypatch.setattr(exposure, "compute_products", computing)
    assert len(sd.reduce(paths, tmp_path, calibration=reduced, method="none", workers=1).done) == 2


def test_products_leave_the_memory_once_they_are_on_the_disk(night, reduced, hints, tmp_path):
    sd.reduce(night.paths("science")[0], tmp_path, calibration=reduced)
    written = [path.stat().st_ino for path in (*tmp_path.glob("ss*.fits"), *tmp_path.glob("ss*/**/c.0.0*"))]
    last = {hint[0]: hint[1:] for hint in hints}
    assert len(written) > 9 and all((inode,) in hints for inode in written)
    assert {last[inode] for inode in written} == {(0, 0, os.POSIX_FADV_DONTNEED)}


def test_a_huge_or_missing_file_or_a_pipe_is_left_alone(hints, tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(page_cache.MOST_AHEAD + 1)
    os.mkfifo(tmp_path / "pipe")
    for name in ("huge", "missing", "pipe"):
        page_cache.read_ahead(str(tmp_path / name))
    assert not hints
