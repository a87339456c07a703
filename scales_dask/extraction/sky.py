"""Subtracting the mean of some skies: slope from slope, or cube from cube."""

from collections.abc import Sequence
from functools import partial
from itertools import chain, product
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize

from ..core.errors import InputError, Notice, warn
from ..core.findings import LIMITS
from ..core.graphs import Graph, lazy_arrays, name_of, spans
from ..core.variables import CUBE, IMAGE
from ..instrument.labels import exposures_of
from .covariance import from_correlation, to_correlation, with_flat_error

_SCALARS = ("stripe_variance", "common_variance")
_PLACE = ("drift_error", "shift_x", "shift_y")
_SHARED = "sky_variance"


def subtract_mean(
    dataset: xr.Dataset, skies: Sequence[xr.Dataset], choice: tuple[np.ndarray, Any] | None = None
) -> xr.Dataset:
    """Each slope or cube less the mean of all the skies, as lazy as they are. Variances add and flags join.

    `choice` gives each exposure a mean of its own: the numbers of its skies and their weights, both (exposure, slot).
    An empty slot is -1. The result then has `sky_variance`, the part of its variance that the skies brought.
    """
    value, grid = ("flux", CUBE) if "flux" in dataset else ("rate", IMAGE)
    for sky in skies:
        if any(sky.sizes[dim] != dataset.sizes[dim] for dim in grid):
            raise InputError("the sky", "has other lenslets, bins or pixels than the exposure", "give both one scan")
    leading = [dim for dim in dataset[value].dims if dim not in grid]
    result, count = dataset.copy(), 0
    groups = [[value, "dq", "variance", "correlation"], *([name] for name in _SCALARS)]
    # The lenslet flat divides the exposure and the skies alike, so its error is that of their difference.
    flat = min(float(np.nan_to_num(np.min(part.get("flat_error", 0)))) for part in (dataset, *skies)) ** 2
    checked = _checked_places(dataset, skies, leading, choice)
    for names in filter(None, ([name for name in group if name in dataset] for group in groups)):
        axes = [[dim for dim in ("lag", *grid) if dim in dataset[name].dims] for name in names]
        own, *others = (
            [part[name].transpose(..., *dims).data for name, dims in zip(names, axes, strict=True)]
            for part in (dataset, *skies)
        )
        frames = [
            (arrays, at) for arrays in others for at in np.ndindex(arrays[0].shape[: arrays[0].ndim - len(axes[0])])
        ]
        count = len(frames)
        arrays = _lazily(names, own, frames, len(leading), choice, flat, checked)
        if _SHARED in arrays:
            result[_SHARED] = ((*leading, *grid), arrays[_SHARED])
        for name, dims in zip(names, axes, strict=True):
            result[name] = ((*leading, *dims), arrays[name], dataset[name].attrs)
    lazy = any(part.chunks for part in (dataset, *skies))
    return (result if lazy else result.compute(scheduler="synchronous")).assign_attrs(NSKY=count)


def _lazily(
    names: list[str], own: list[Any], frames: list[Any], leading: int, choice: Any, flat: float, checked: list[Any]
) -> dict[str, Any]:
    inputs = [*own, *{id(array): array for arrays, _ in frames for array in arrays}.values(), *(choice or ()), *checked]
    field = getattr(own[0], "chunks", None) or tuple((size,) for size in own[0].shape)
    field = field[leading:][-2:]
    outputs = {
        name: ((*((size,) for size in array.shape[leading : array.ndim - len(field)]), *field), array.dtype)
        for name, array in zip(names, own, strict=True)
    }
    if choice and "variance" in outputs:
        outputs[_SHARED] = outputs["variance"]
    token = tokenize("sky", list(map(name_of, inputs)), len(frames), flat)
    return lazy_arrays(
        partial(_build, outputs, own, frames, field, token, choice, flat, checked),
        outputs,
        token,
        inputs,
        own[0].shape[:leading],
    )


def _build(
    outputs: dict[str, Any],
    own: list[Any],
    frames: list[Any],
    field: Any,
    token: str,
    choice: Any,
    flat: float,
    checked: list[Any],
    graph: Graph,
) -> None:
    whole = [len(chunks) - len(field) for chunks, _ in outputs.values()]
    frames, weights = _chosen(frames, choice, graph)
    checks = [graph.region(each) for each in checked]
    for at, piece in zip(np.ndindex(*map(len, field)), product(*map(spans, field)), strict=True):
        regions = [
            graph.region(array, *[slice(None)] * count, *piece, at=index)
            for arrays, index in ((own, graph.index), *frames)
            for array, count in zip(arrays, whole, strict=False)
        ]
        task = graph.add(f"sky-{token}", at, _difference, tuple(outputs)[: len(own)], flat, weights, checks, *regions)
        for name, count in zip(outputs, whole, strict=True):
            graph.output(name, (0,) * count + at, task, name)


def _chosen(skies: list[Any], choice: Any, graph: Graph) -> tuple[list[Any], Any]:
    """The skies of the graph's exposure, and their weights."""
    if not choice:
        return skies, np.full(len(skies), 1 / len(skies))
    skies = [skies[number] for number in choice[0][graph.index] if number >= 0]
    return skies, graph.region(choice[1], slice(len(skies)))


def _checked_places(dataset: xr.Dataset, skies: Sequence[xr.Dataset], leading: list[Any], choice: Any) -> list[Any]:
    """For cubes, a lazy array whose tasks warn of each exposure that may not be placed as its skies are."""
    if any(name not in part or "flux" not in part for part in (dataset, *skies) for name in _PLACE):
        return []
    own, *others = ([part[name].data for name in _PLACE] for part in (dataset, *skies))
    frames = [(arrays, at) for arrays in others for at in np.ndindex(arrays[0].shape)]
    names = np.reshape([each.source or each.name for each in exposures_of(dataset, leading)], own[0].shape)
    inputs = [*own, *chain(*others), *(choice or ())]
    token = tokenize("places", list(map(name_of, inputs)), names.tolist())
    build = partial(_build_check, own, frames, names, choice, token)
    return list(lazy_arrays(build, {"mismatch": ((), float)}, token, inputs, own[0].shape).values())


def _build_check(own: list[Any], frames: list[Any], names: np.ndarray, choice: Any, token: str, graph: Graph) -> None:
    frames, weights = _chosen(frames, choice, graph)
    places = [graph.region(array, at=at) for arrays, at in ((own, graph.index), *frames) for array in arrays]
    graph.output(
        "mismatch", (), graph.add(f"places-{token}", (), _mismatch, str(names[graph.index]), weights, places), ()
    )


def _mismatch(name: str, weights: np.ndarray, places: list[np.ndarray]) -> np.ndarray:
    """By how many pixels the exposure's traces and a sky's may be placed differently. Too many get a warning.

    A shift that was given has no error to go by. Then it is trusted only as far as the two were put in one place.
    """
    error, x, y = np.reshape(places, (-1, len(_PLACE))).T
    measured, apart = np.hypot(error[0], error[1:]), np.hypot(x[1:] - x[0], y[1:] - y[0])
    mismatch = np.where(np.isnan(measured), np.fmax(apart, np.fmax(error[0], error[1:])), measured)
    worst = mismatch[weights > 0].max(initial=0)
    if worst > LIMITS["unsure_along"][0]:
        cause = f"its traces and its sky's may be placed {worst:.2f} pixels apart, which leaves some of the sky in"
        warn(Notice(name, cause, "take a CALUNIT frame, or extract both with one shift", "sky"))
    return np.array(worst)


def _difference(
    names: tuple[str, ...], flat: float, weights: np.ndarray, checks: list[Any], *arrays: np.ndarray
) -> dict[str, Any]:
    """`checks` are not used: they are arguments so that no difference is computed without them."""
    frames = [dict(zip(names, arrays[at:], strict=False)) for at in range(0, len(arrays), len(names))]
    own, *skies = (frame for frame, weight in zip(frames, (1, *weights), strict=True) if weight)
    shares, value = list(zip(weights[weights != 0].tolist(), skies, strict=True)), names[0]
    if value in _SCALARS:
        return {value: own[value] + sum(share**2 * sky[value] for share, sky in shares)}

    def bands(frame: dict[str, np.ndarray]) -> np.ndarray:
        if "correlation" not in frame:
            return frame["variance"][None]
        covariance = from_correlation(frame["variance"], frame["correlation"])
        covariance[0] = with_flat_error(frame[value], frame["variance"], -flat)
        return covariance

    total = bands(own)
    added = sum((share**2 * bands(sky)[: len(total)] for share, sky in shares), np.zeros_like(total))
    total = total + added
    result = {value: own[value] - sum(share * sky[value] for share, sky in shares), "variance": total[0]}
    if "correlation" in own:
        total[0] = with_flat_error(result[value], total[0], flat)
        result |= {"variance": total[0], "correlation": to_correlation(total)}
    return result | {"dq": np.bitwise_or.reduce([frame["dq"] for frame in (own, *skies)]), _SHARED: added[0]}
