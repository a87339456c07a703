"""Slopes to cubes on one thread, beside scipy's bounded solver and its sparse products."""

from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr
from dask.task_spec import DataNode
from dask.utils import key_split
from scipy.optimize import lsq_linear

import scales_dask as sd
from scales_dask.calibration.calibration import Calibration
from scales_dask.core import flags
from scales_dask.simulate import Optics, Scene

from .command import made
from .harness import Row, alternate, seconds
from .optical_bench import PLAIN, Bench, bounded_system

BRIGHT_SKY = Scene(sky=60, star=1500)
DARK_SKY = Scene(sky=5, star=1500)  # some voxels reach their lower bound


def run(work: Path, tiny: bool) -> list[Row]:
    small, full, sliced = ((128, 128), (200, 200), (260, 2048)) if tiny else ((512, 512), (2048, 2048), (2048, 2048))
    optics = (Optics(shape=small), Optics(shape=full), Optics("MedRes-L", sliced))
    benches = [Bench.calibrated(each, np.linspace(*each.band, 12)) for each in optics]
    setups = [_observe(bench, BRIGHT_SKY) for bench in benches]
    with dask.config.set(scheduler="synchronous"):
        bounded, unbounded = _against_solver(*_observe(benches[0], DARK_SKY), tiny), _against_solver(*setups[0], tiny)
        return [
            Row("Bounded χ² cube, 512², beside lsq_linear", *bounded, floor=100, goal=500),
            Row("The same under a bright sky, where lsq_linear needs only its unbounded first solve", *unbounded),
            *_scaling(setups, tiny),
        ]


def _observe(bench: Bench, scene: Scene) -> tuple[xr.Dataset, Calibration]:
    return bench.observe(scene, background=4, bad=0.016), bench.cal


def _against_solver(slope: xr.Dataset, cal: Calibration, tiny: bool) -> tuple[float, str, str]:
    """Ours is timed with its flexure, background, optimal cube, columns and variances; scipy's on a ready matrix."""
    cube = sd.extract(slope, cal, shift=(0, 0), skip=PLAIN).compute()
    matrix, data, upper = bounded_system(slope, cal, cube)
    matrix, solutions = matrix.tocsr(), []
    (before,) = alternate(lambda: sd.extract(slope, cal).compute(), rounds=1 if tiny else 5)
    theirs = seconds(lambda: solutions.append(lsq_linear(matrix, data, (0, upper)).x))  # once: it can take minutes
    (after,) = alternate(lambda: sd.extract(slope, cal).compute(), rounds=1 if tiny else 5)
    ours = (before + after) / 2
    worst = float((abs(cube.flux - solutions[0].reshape(cube.flux.shape)) / cube.variance**0.5).max())
    assert worst < 0.05, f"the χ² cubes differ by {worst:.3f}σ"
    at_bound = float((cube.dq & flags.AT_BOUND > 0).mean())
    return theirs / ours, "×", f"{ours:.3f} s against {theirs:.1f} s; {at_bound:.1%} at a bound; within {worst:.3f}σ"


def optimal(work: Path, tiny: bool) -> list[Row]:
    """The products are given a matrix, weights and a level. We are timed with the like, and with nothing given."""
    optics = Optics(shape=(200, 200) if tiny else (2048, 2048))
    store = work / f"bench{optics.shape[0]}"
    made(store, lambda folder: Bench.calibrated(optics, np.linspace(*optics.band, 12)).cal.save(folder))
    with dask.config.set(scheduler="synchronous"):
        return _against_products(*_observe(Bench(optics, sd.open_calibration(store)), BRIGHT_SKY), tiny)


class Given:
    """A scheduler that measures a frame's shift and background once, and gives them to each later graph."""

    terms = None

    def __call__(self, expression: Any, keys: Any, **_: Any) -> Any:
        graph = dict(expression.__dask_graph__())
        (key,) = (key for key in graph if key_split(key) == "terms")
        self.terms = self.terms or dask.get(graph, key)
        return dask.get(graph | {key: DataNode(key, self.terms)}, keys)


def _against_products(slope: xr.Dataset, cal: Calibration, tiny: bool) -> list[Row]:
    def measuring(scheduler: Any = "synchronous") -> xr.Dataset:
        return sd.extract(slope, cal, "optimal").compute(scheduler=scheduler)

    given = partial(measuring, Given())
    transposed = cal.rectification_matrix("LowRes-L").T.tocsr()
    squared = transposed.power(2)
    xr.testing.assert_identical(given(), measuring())
    cube = sd.extract(slope, cal, "optimal", skip=PLAIN).compute()
    weight = np.where(slope.dq.values & flags.DO_NOT_USE, 0, 1 / slope.variance.values).astype(np.float32).ravel()
    data = slope.rate.values.ravel() - np.float32(cube.background)

    def products() -> tuple[np.ndarray, np.ndarray]:
        return transposed @ (weight * data), squared @ weight

    # Overlapping bins scale the products' estimate, so it is divided by its response to an even cube.
    plain = products()[0] / (transposed @ (weight * (transposed.T @ np.ones(cube.flux.size, np.float32))))
    apart = float(np.median(np.abs(cube.flux.values[2:-2] / plain.reshape(cube.flux.shape)[2:-2] - 1)))
    assert apart < 0.02, f"the optimal cubes differ by {apart:.1%}"
    ours, whole, theirs = alternate(given, measuring, products, rounds=1 if tiny else 45)
    detail = f"{ours:.3f} s against {theirs:.3f} s; the median voxel differs by {apart:.1%}"
    return [
        Row(
            "Optimal cube with shift and background given, beside the sparse products", theirs / ours, "×", detail, 2, 3
        ),
        Row("The same, measuring both", theirs / whole, "×", f"{whole:.3f} s"),
    ]


def _scaling(setups: list[tuple[xr.Dataset, Calibration]], tiny: bool) -> list[Row]:
    works = [lambda setup=setup: sd.extract(*setup).compute() for setup in setups]
    voxels = [work().flux.size for work in works]
    times = alternate(*works, rounds=1 if tiny else 7)
    each = np.divide(times, voxels)
    return [
        Row(
            f"χ² at 2048², {name} resolution, beside ours at 512², for each voxel",
            each[n] / each[0],
            detail=f"{times[n]:.2f} s; {1e6 * each[n]:.1f} against {1e6 * each[0]:.1f} µs a voxel",
            floor=1.5,
            goal=1.1,
            smaller=True,
        )
        for n, name in ((1, "low"), (2, "medium"))
    ]
