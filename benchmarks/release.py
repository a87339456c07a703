"""The last release, installed from the history beside the present code, and a process in which either is timed."""

import atexit
import io
import json
import os
import subprocess
import sys
import tarfile
from functools import cache
from pathlib import Path

RELEASE = "f831ef2"
PRESENT = Path(__file__).resolve().parent.parent


class Unavailable(Exception):
    """A row cannot be measured here."""


def installed(work: Path) -> Path:
    """The folder from which the release is imported. It uses the libraries of the present environment."""
    if not (folder := work / RELEASE).exists():
        try:
            line = ["git", "-C", str(PRESENT), "archive", RELEASE, "scales_dask"]
            archive = subprocess.run(line, capture_output=True, check=True).stdout
        except (OSError, subprocess.CalledProcessError):
            raise Unavailable(f"it needs git, and commit {RELEASE}: use a clone with its whole history") from None
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(work / "unpacking", filter="data")
        (work / "unpacking").rename(folder)
    return folder


class Side:
    """One version, in a process that keeps its kernels and calibrations loaded. It runs the functions of `timed`."""

    def __init__(self, process: subprocess.Popen, name: str, code: Path) -> None:
        self._process, self.name = process, name
        self.env = {"PYTHONPATH": str(code)}  # with which the command is this version too

    def seconds(self, function: str, *arguments: object) -> float:
        print(json.dumps([function, *arguments], default=str), file=self._process.stdin, flush=True)
        if not (answer := self._process.stdout.readline()):
            raise RuntimeError(f"{function} failed in {self.name}")
        return float(answer)


@cache
def side(code: Path, name: str) -> Side:
    """Its process lasts as long as ours."""
    line = [sys.executable, "-P", str(Path(__file__).with_name("timed.py")), str(code)]
    environment = {**os.environ, "PYTHONPATH": str(code)}
    process = subprocess.Popen(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment)
    atexit.register(process.communicate)
    return Side(process, name, code)
