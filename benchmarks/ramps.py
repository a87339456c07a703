"""Reads to slopes: beside stcal, against the time to read the file, and for long ramps."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dask
import numpy as np
import xarray as xr
from astropy.io import fits

import scales_dask as sd
from scales_dask.core import flags
from scales_dask.simulate import Detector, Imager, Night

from .harness import Row, alternate, seconds
from .stcal_peer import stcal_fit

READS = 10


def run(work: Path, tiny: bool) -> list[Row]:
    side = 128 if tiny else 2048
    detector = Detector((side, side), cosmic_rays=0.001)
    imager = Imager(detector.shape)
    night = Night(work / "ramps", imager, detector)
    night.bias(4)
    night.darks(2)
    night.flats(2, reads=12)
    with warnings.catch_warnings(action="ignore"):
        sd.calibrate(night.folder).save(work / "ramps.zarr")
    cal = sd.open_calibration(work / "ramps.zarr")
    light = np.geomspace(1, 0.08 * detector.well, side)
    path = night.write("science", light * imager.throughput, READS).path

    def ours(estimator: str = "likelihood"):
        return sd.fit_ramps(sd.open_reads(path), cal, estimator=estimator).compute(scheduler="synchronous")

    def read_once() -> None:
        np.fromfile(path, np.uint16).max()

    # stcal makes no corrections, so it is given the reads of the same light on a detector that needs none.
    plain = Detector.ideal(detector.shape, cosmic_rays=0.001)
    reads = plain.expose(light, READS).astype(np.float32)
    answers = {}

    def peer(algorithm: str) -> None:
        answers[algorithm] = stcal_fit(reads.copy(), 1.0, plain.read_noise, plain.gain, algorithm)

    slope, _ = ours(), ours("weighted")
    stcal_fit(reads[:, :8].copy(), 1.0, plain.read_noise, plain.gain)
    rounds = [
        (
            *alternate(ours, lambda: ours("weighted"), read_once, rounds=3),
            seconds(lambda: peer("LIKELY")),
            seconds(lambda: peer("OLS_C")),
        )
        for _ in range(1 if tiny else 2)
    ]
    own, quick, reading, likelihood, compiled = np.median(rounds, axis=0)
    _check(slope, light, reads, plain, answers)

    what = f"{READS} × {side}² reads to a slope"
    tasks = len(sd.fit_ramps(sd.open_reads(path), cal).__dask_graph__())
    rows = [
        Row(f"{what}, beside stcal's likelihood fit", likelihood / own, "×", _times(own, likelihood), 50, 100),
        Row(f"{what}, beside stcal's OLS_C", compiled / own, "×", _times(own, compiled), 7, 14),
        Row("The same with the weighted line", quick, "s"),
        Row("Reading that file and passing over it once", reading, "s"),
        Row("Tasks in the slope's graph", tasks, "tasks"),
    ]
    return rows + _long_ramps(night, path, work / "ramps.zarr", own, tiny)


def _times(ours: float, theirs: float) -> str:
    return f"{ours:.3f} s against {theirs:.2f} s"


def _check(slope, light: np.ndarray, reads: np.ndarray, plain: Detector, answers: dict) -> None:
    """Our timed slope must be the light that went in, and on stcal's reads our fit must be stcal's."""
    pull = ((slope.rate - light) / np.sqrt(slope.variance)).values[slope.dq.values & flags.DO_NOT_USE == 0]
    array = sd.fit_ramps(
        xr.DataArray(reads, dims=("read", "y", "x"), attrs={"frame_time": 1.0}),
        read_noise=plain.read_noise,
        gain=plain.gain,
        reference_pixels=False,
    ).compute()
    error = np.sqrt(array.variance.values)
    apart = {name: np.percentile(np.abs(array.rate.values - rate) / error, 99) for name, (rate, *_) in answers.items()}
    if not (0.9 < np.percentile(np.abs(pull), 68.3) < 1.15 and apart["LIKELY"] < 0.02 and apart["OLS_C"] < 1):
        raise AssertionError(f"the slopes disagree: by {pull.std():.2f}σ with the truth, and with stcal by {apart}")


def _long_ramps(night: Night, short: Path, store: Path, short_time: float, tiny: bool) -> list[Row]:
    """Each long ramp is fitted in a new process, whose peak memory is then its own."""
    rows = []
    for reads in (100,) if tiny else (100, 200, 400):
        path = _write_long(night.detector, fits.getheader(short), short.with_name("long.fits"), reads)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            time, peak = pool.submit(_fit_alone, short, path, store).result()
        path.unlink()
        if reads == 100:
            ratio = time / reads / (short_time / READS)
            rows.append(
                Row("A slope's time for each read, 100 reads against 10", ratio, "×", f"{time:.2f} s", 1.3, 1.1, True)
            )
        else:
            rows.append(Row(f"Peak memory for a slope of {reads} reads", peak, "GB", f"{time:.1f} s", 2, 2, True))
    return rows


def _write_long(detector: Detector, header: fits.Header, path: Path, reads: int) -> Path:
    """A faint ramp, written read by read. Each read's noise is a window on one long draw, which is quick."""
    header.update(NAXIS3=reads, NREADS=reads, EXPTIME=float(reads))
    rng = np.random.default_rng(0)
    draw = rng.standard_normal(2 * detector.bias.size, np.float32)
    bias, noise, dark = (image.astype(np.float32) for image in (detector.bias, detector.noise, detector.dark))
    with fits.StreamingHDU(path, header) as stream:
        for read, start in enumerate(rng.integers(0, bias.size, reads), 1):
            signal = np.minimum(bias + dark * read, detector.saturation)
            values = signal + noise * draw[start : start + bias.size].reshape(bias.shape)
            stream.write((values.round() - 32768).astype(np.int16))
    return path


def _fit_alone(short: Path, path: Path, store: Path) -> tuple[float, float]:
    """Seconds on one thread, and the peak in GB once it has run on two as well."""
    cal = sd.open_calibration(store)
    with dask.config.set(scheduler="synchronous"):
        sd.fit_ramps(sd.open_reads(short), cal).compute()
        time = seconds(lambda: sd.fit_ramps(sd.open_reads(path), cal).compute())
    sd.fit_ramps(sd.open_reads(path), cal).compute(scheduler="threads", num_workers=2)
    return time, _peak_memory()


def _peak_memory() -> float:
    """In GB. `getrusage` would count what the parent process had when it started this one."""
    status = Path("/proc/self/status")
    return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9 if status.exists() else np.nan
