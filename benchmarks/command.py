"""Running the command in a process of its own, as users do, and making its input."""

import os
import shutil
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path

import numpy as np
from astropy.io import fits

import scales_dask as sd
from scales_dask.simulate import Detector, Night, Optics, Scene, write_night

from .release import PRESENT

# A child's peak memory as the kernel reports it starts from its parent's, so a small process is put between them.
_MEASURE = """
import resource, subprocess, sys
status = subprocess.call(sys.argv[1:])
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024))
sys.exit(status)
"""


@dataclass(frozen=True)
class Run:
    seconds: float
    cpu_seconds: float
    gigabytes: float  # at the peak of its largest process
    said: str


def command(*arguments: object, env: Mapping[str, str] | None = None) -> Run:
    return python("-m", "scales_dask", *arguments, env=env)


def python(*arguments: object, env: Mapping[str, str] | None = None) -> Run:
    line = [sys.executable, "-S", "-c", _MEASURE, sys.executable, "-P", *map(str, arguments)]
    # An installed package has its bytecode, so a clone must be free to keep its own.
    environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": "", "PYTHONPATH": str(PRESENT), **(env or {})}
    start = time.perf_counter()
    done = subprocess.run(line, capture_output=True, text=True, env=environment)
    seconds = time.perf_counter() - start
    if done.returncode:
        raise RuntimeError(f"python {arguments[:3]} ended with status {done.returncode}:\n{done.stderr}")
    cpu, peak = map(float, done.stdout.splitlines()[-1].split())
    return Run(seconds, cpu, peak / 1e9, done.stdout + done.stderr)


def short_night(work: Path, size: int) -> tuple[Path, Path]:
    """One exposure, and a calibration from few and short frames, for when only the speed of using it matters."""
    night = Night(work / "raw", Optics(shape=(size, size)), Detector((size, size)))
    night.darks(2, reads=4)
    night.flats(2, reads=12)
    night.scan(np.linspace(*night.optics.band, 12), reads=2)
    night.lens_flats(1, reads=3)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        sd.calibrate(night.folder, work / "calibration.zarr")
    return night.science(Scene())[0].path, work / "calibration.zarr"


def kept_night(work: Path, tiny: bool, rough: bool = False) -> tuple[Path, list[Path]]:
    """The folder of a whole night, which is simulated only once, and its two science frames."""
    size = 192 if tiny else 2048
    raw = work / f"{'rough' if rough else 'tidy'}{size}" / "raw"
    made(raw, lambda folder: write_night(folder, size=size, exposures=2, rough=rough))
    return raw, sorted(raw.iterdir())[-2:]


def repeated(paths: Iterable[Path], count: int, folder: Path) -> Path:
    """A folder of `count` exposures: copies of these files in turn, each with its own airmass, or it is skipped."""

    def fill(folder: Path) -> None:
        for number, path in zip(range(count), cycle(paths)):
            copy = shutil.copyfile(path, folder / f"exposure{number:05d}.fits")
            fits.setval(copy, "AIRMASS", value=1 + number / 1e6, do_not_scale_image_data=True)

    return made(folder, fill)


def made(folder: Path, fill: Callable[[Path], object]) -> Path:
    """A folder that is filled unless an earlier run has left it whole."""
    if not folder.exists():
        shutil.rmtree(partial := folder.with_name(f"{folder.name}.partial"), ignore_errors=True)
        partial.mkdir(parents=True)
        fill(partial)
        partial.rename(folder)
    return folder
