"""The work that is timed in both versions, in the public names that they share. `release.side` runs this file."""

import json
import sys
import time
import warnings
from functools import cache
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import scales_dask as sd

opened = cache(sd.open_calibration)


def slope(path: str, store: str, answer: str | None = None) -> None:
    fitted = sd.fit_ramps(sd.open_reads(path), opened(store)).compute(scheduler="synchronous")
    if answer:
        np.save(answer, [fitted.rate.values, fitted.variance.values])


def reduce(raw: str, out: str, store: str) -> None:
    if failed := sd.reduce(raw, out, calibration=store, workers=1).failed:
        raise RuntimeError(failed[0].message)


def calibrate(raw: str, store: str) -> None:
    sd.calibrate(raw, store)


if __name__ == "__main__":
    assert Path(sd.__file__).parent.parent.samefile(sys.argv[1]), f"{sd.__file__} is not the version that was asked for"
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    for line in sys.stdin:
        function, *arguments = json.loads(line)
        start = time.perf_counter()
        globals()[function](*arguments)
        print(time.perf_counter() - start, flush=True)
