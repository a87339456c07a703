"""Whole runs of the command: long ramps, many exposures, and start-up."""

import shutil
import time
from dataclasses import dataclass
from pathlib import Path

import dask
import numpy as np
from astropy.io import fits
from dask.callbacks import Callback

import scales_dask as sd
from scales_dask.simulate import Detector, Night, Optics, Scene

from .command import command, kept_night, made, repeated
from .harness import Row


def run(work: Path, tiny: bool) -> list[Row]:
    (raw, science), count, long, rounds = kept_night(work, tiny), *((4, 20, 1) if tiny else (20, 100, 3))
    store, shape = raw.with_name("present"), (fits.getval(science[0], "NAXIS1"),) * 2
    sd.calibrate(raw, store)
    rows, tasks = [], _tasks(science[0], store)

    def write_long(folder: Path) -> None:
        Night(folder, Optics(shape=shape), Detector(shape)).science(Scene(), 2, reads=long, frame_time=10 / long)

    few, many = (repeated(science, number, raw.with_name(f"raw{number}")) for number in (2, count))
    folders = few, made(raw.with_name("long"), write_long), many
    _reducing(folders[0], store, work / "out")  # loads the kernels and the calibration
    times = [[_reducing(folder, store, work / "out") for folder in folders] for _ in range(rounds)]
    short, *longer = np.median(times, axis=0).tolist()
    labels = f"{long} reads against 10, for each read", f"{count} exposures against 2, for each exposure"
    for label, seconds, scale in zip(labels, longer, (long / 10, count / 2), strict=True):
        detail = f"{seconds:.1f} s against {short:.1f} s, without start-up or report"
        rows.append(Row(f"reduce of {label}", seconds / scale / short, "×", detail, 1.3, 1.1, smaller=True))

    return [
        *rows,
        Row("Tasks in an exposure's graph", tasks.count, "", f"{1000 * tasks.seconds / tasks.count:.0f} ms each"),
        Row("Start-up of --help", command("--help").seconds, "s"),
    ]


def _reducing(raw: Path, store: Path, out: Path) -> float:
    """Seconds from the call to the last product, on one worker. Start-up and the report would flatter a ratio."""
    start = time.time()
    if failed := sd.reduce(raw, out, calibration=store, workers=1).failed:
        raise RuntimeError(failed[0].message)
    end = max(path.stat().st_mtime for path in out.glob("*_L2.fits"))
    shutil.rmtree(out)
    return end - start


@dataclass
class _Tasks:
    count: int = 0
    seconds: float = 0.0


def _tasks(path: Path, store: Path) -> _Tasks:
    """The tasks of one exposure's products, and their time once the kernels and the calibration are loaded."""
    cal = sd.open_calibration(store)
    for _ in range(2):
        tasks = _Tasks()
        slope = sd.fit_ramps(sd.open_reads(path), cal)
        cubes = [sd.extract(slope, cal, method) for method in ("optimal", "chi2")]
        start = time.perf_counter()
        with Callback(start_state=lambda graph, state, tasks=tasks: setattr(tasks, "count", len(graph))):
            dask.compute(slope, cubes, scheduler="synchronous")
        tasks.seconds = time.perf_counter() - start
    return tasks
