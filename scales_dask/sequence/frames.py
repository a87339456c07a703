"""The exposures of a sequence as tasks take them: planes (wavelength, y, x), of which the imager has one."""

from collections.abc import Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.task_spec import TaskRef

from ..core import flags, robust
from ..core.errors import InputError
from ..core.graphs import Graph, name_of
from ..core.variables import CUBE, IMAGE
from ..instrument.exposure import Exposure
from ..instrument.labels import exposures_of, with_labels

DAYTIME = 8 / 24  # days with no exposure, after which the next belongs to another night
ANOTHER_NIGHT = 14 / 24  # days: no night on Mauna Kea is as long
SAMPLE = 9  # exposures that show what is usual in a sequence
_SMALL = ("verdict", "verdict_reasons", "flat_error", "stripe_variance", "stripe_fall", "bin_rows", "common_variance")
_ARRAYS = ("variance", "dq", "sky_variance", "starlight_variance", "correlation")
_OF_A_SLOPE = ("stripe_covariance_2", "stripe_covariance_20")
_SAMPLED = 1000  # spaxels or so, from which a plane's typical noise is taken


@dataclass(frozen=True)
class Frame:
    """One exposure in memory."""

    values: np.ndarray  # NaN where they cannot be used
    variance: np.ndarray  # without the lenslet flat's error, which is no noise
    sky_variance: np.ndarray  # the part of it that the skies brought
    dq: np.ndarray
    noise: np.ndarray  # (wavelength): a typical voxel's variance
    sky_share: np.ndarray  # (wavelength): how much of that the skies brought
    correlation: np.ndarray  # (lag, wavelength), of a typical spaxel
    starlight_variance: np.ndarray  # (wavelength): of the light that the other nods' stars had put under this one
    small: dict[str, Any]

    def number(self, name: str) -> float:
        """One of the cube's scalars; 0 if it has none."""
        return float(np.nan_to_num(self.small.get(name, 0.0)))


class Frames:
    """A lazy sequence of cubes, or of the imager's slopes, that has been checked. `role` names it in messages."""

    def __init__(self, dataset: xr.Dataset, role: str) -> None:
        self.value = "flux" if "flux" in getattr(dataset, "data_vars", ()) else "rate"
        self.grid: tuple[str, ...] = CUBE if self.value == "flux" else IMAGE
        if not isinstance(dataset, xr.Dataset) or not all(n in dataset for n in (self.value, "variance", "dq")):
            raise InputError(role, "is no cube or slope", "give what extract, fit_ramps or open_products returns")
        if "member" in dataset.dims or set(dataset[self.value].dims) - {"exposure"} != set(self.grid):
            remedy = f"give exposures on {self.grid}, joined along `exposure`"
            raise InputError(role, f"is combined already, or lies on {dataset[self.value].dims}", remedy)
        if not dataset.sizes.get("exposure", 1):
            raise InputError(role, "holds no exposure", "check the name by which it was selected")
        dataset = with_labels(dataset)
        self.dataset = dataset if "exposure" in dataset.dims else dataset.expand_dims("exposure")
        self.exposures = exposures_of(self.dataset, ["exposure"])
        self.first = self.exposures[0]
        if self.value == "rate" and self.first.camera == "IFS":
            raise InputError(role, "holds slopes of the spectrograph", "give their cubes, from extract")
        for other in self.exposures:
            self.check_setup(other, other.name, "choose exposures of one set-up")
        self.names = [each.name for each in self.exposures]
        ny, nx = (self.dataset.sizes[dim] for dim in self.grid[-2:])
        self.shape = (self.dataset.sizes.get("wavelength", 1), ny, nx)
        self.wavelength = self.dataset["wavelength"].values if self.grid == CUBE else np.ones(1)
        wanted = (self.value, *_ARRAYS, *_SMALL, *(_OF_A_SLOPE if self.grid == IMAGE else ()))
        self.arrays = {name: self.along(name) for name in wanted if name in self.dataset.variables}
        # `extract` and `reduce` take one mean sky off every exposure, and record only how many went into it.
        self.mean_skies = 0 if "sky_variance" in self.arrays else int(self.dataset.attrs.get("NSKY", 0))
        self.token = tokenize(list(map(name_of, self.arrays.values())), self.mean_skies)

    def __len__(self) -> int:
        return len(self.exposures)

    def check_setup(self, other: Exposure, source: str, remedy: str) -> None:
        if setup_of(other) != setup_of(self.first):
            raise InputError(
                source, f"is in {setup_of(other)}, and {self.first.name} in {setup_of(self.first)}", remedy
            )

    def column(self, field: str) -> np.ndarray:
        """One of the numbers of each `Exposure`; NaN where it is unknown."""
        return np.array([getattr(each, field) for each in self.exposures], float)

    def along(self, name: str) -> Any:
        """A variable's array, with `exposure` first."""
        variable = self.dataset.variables[name].to_base_variable()
        if variable.chunks == () and variable.dtype == object:  # dask holds one lazy text as a str, with no axes to add
            variable = variable.copy(data=variable.data.map_blocks(np.asarray, object, meta=np.empty((), object)))
        order = [dim for dim in ("lag", *self.grid, "slot") if dim in variable.dims]
        return variable.set_dims({"exposure": len(self), **{dim: variable.sizes[dim] for dim in order}}).data

    def task(self, graph: Graph, index: int) -> TaskRef:
        """The task that gives one exposure's `Frame`."""
        regions = [graph.region(a, *[slice(None)] * (a.ndim - 1), at=(index,)) for a in self.arrays.values()]
        key = () if graph.index else (index,)
        return graph.add(f"frame-{self.token}", key, _frame, tuple(self.arrays), self.mean_skies, *regions)

    def matching(self, patterns: str | Iterable[str], option: str) -> np.ndarray:
        """Whether each exposure's name is among these names or globs."""
        found = np.zeros(len(self), bool)
        for pattern in [patterns] if isinstance(patterns, str) else patterns:
            if not any(hits := [is_named(exposure.name, pattern) for exposure in self.exposures]):
                raise InputError(option, f"{pattern!r} matches no exposure", f"give a name such as {self.first.name}")
            found |= hits
        return found


def nights_of(times: np.ndarray) -> np.ndarray:
    """The number of each modified Julian date's night, from 0. One that is unknown goes with the first."""
    known = np.sort(times[np.isfinite(times)])
    starts = known[1:][np.diff(known) > DAYTIME]
    return np.searchsorted(starts, np.nan_to_num(times), "right")


def sample_of(indices: np.ndarray) -> list[int]:
    """A few of these exposures, spread over all. Those that a task waits for stay in memory, so it takes no more."""
    return np.unique(indices[np.linspace(0, len(indices) - 1, SAMPLE).round().astype(int)]).tolist()


def setup_of(exposure: Exposure) -> str:
    return f"{exposure.mode} {exposure.filter}".strip()


def is_named(name: str, pattern: str) -> bool:
    """Whether an exposure's name, with or without its folders, is this one or matches it as a glob."""
    return any(each == pattern or fnmatchcase(each, pattern) for each in (name, name.rpartition("/")[2]))


def frame_of(product: xr.Dataset) -> Frame:
    """One cube or slope that is in memory, with none of the errors that its voxels share."""
    names = ("flux" if "flux" in product else "rate", "variance", "dq")
    return _frame(names, 0, *(product[name].values for name in names))


def _frame(names: tuple[str, ...], mean_skies: int, *regions: np.ndarray) -> Frame:
    given = dict(zip(names, regions, strict=True))
    small = {name: given[name].item() for name in _SMALL if name in given}
    values, variance, dq = (array.reshape(-1, *array.shape[-2:]) for array in regions[:3])
    usable = (dq & (flags.DO_NOT_USE | flags.REFERENCE) == 0) & np.isfinite(values) & np.isfinite(variance)
    values = np.where(usable, values, np.nan).astype(np.float32, copy=False)
    if (flat_error := small.get("flat_error", 0)) > 0:
        variance = np.maximum(variance - (flat_error * values) ** 2, 0)
    shared = given.get("sky_variance", variance * np.float32(mean_skies and 1 / (mean_skies + 1))).reshape(dq.shape)

    step = max(1, round(np.sqrt(values[0].size / _SAMPLED)))
    some = (..., slice(None, None, step), slice(None, None, step))
    noise, sky = (
        robust.median(np.where(usable[some], array[some], np.nan).reshape(len(values), -1), axis=1)
        for array in (variance, shared)
    )
    correlation = np.zeros((1, len(values)))
    if "correlation" in given:
        correlation = np.nan_to_num(robust.masked_mean(given["correlation"][some], usable[some], (-2, -1)))
    share = np.divide(sky, noise, out=np.zeros_like(noise), where=noise > 0)
    starlight = np.nan_to_num(given.get("starlight_variance", np.zeros(len(values)))).reshape(-1)
    near, far = (float(given.get(name, 0)) for name in _OF_A_SLOPE)
    if near > 0:  # the skies bring stripes as they bring variance
        small |= {"stripe_variance": near / max(1 - share[0], 0.01), "stripe_fall": 1 - np.clip(far / near, 0, 1)}
    return Frame(values, variance, shared, dq, noise, share, correlation, starlight, small)
