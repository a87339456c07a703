"""Taking the sky off each exposure of a sequence: from sky exposures, from the other nod, or from the field's edge."""

from functools import partial
from typing import Literal

import numpy as np
import xarray as xr
from dask.base import is_dask_collection

from ..core.errors import InputError, choose
from ..core.graphs import Graph, lazy_arrays
from ..core.variables import CUBE, labelled
from ..extraction.sky import subtract_mean
from .edge import edge_level, edge_of
from .frames import Frame, Frames
from .nods import subtract_nods
from .star import SURE, locate, white_image
from .visits import in_time

METHODS = ("edge", "nod")


def subtract_sky(exposures: xr.Dataset, sky: xr.Dataset | Literal["edge", "nod"] = "edge") -> xr.Dataset:
    """Subtract the sky from each exposure, lazily.

    When the result is computed, it warns of an exposure whose traces may not be placed as its sky's are.

    Parameters
    ----------
    exposures : xarray.Dataset
        Cubes, or the imager's slopes, in DN/s: one, or many along `exposure`.
    sky : xarray.Dataset, "nod" or "edge"
        Exposures of blank sky, of any exposure time, are interpolated in time within each night; that suits any
        target. One that disagrees with those around it is left out. "nod" takes the nearest exposures in which the
        star is well away, less its light. "edge" takes each plane's median far from the star, which suits only a
        point source.

    Returns
    -------
    xarray.Dataset
        The exposures, with the skies' variance added and their flags joined. `sky_variance` is the part that the
        skies brought, and `sky_index` and `sky_weight` (exposure, slot) say which they were, so that `combine` knows
        what exposures share. With "edge", `level_variance` is the error that all of a plane shares.

    Raises
    ------
    InputError
        If there is no sky, or it is of another mode or grid.

    Examples
    --------
    >>> cubes = sd.open_products("out")
    >>> target, sky = (cubes.sel(exposure=cubes.target == name) for name in ("HR 8799", "sky"))
    >>> clean = sd.subtract_sky(target, sky)
    >>> nodded = sd.subtract_sky(target, "nod")
    """
    frames = Frames(exposures, "the target")
    lazy = any(is_dask_collection(each) for each in (exposures, sky))
    if not lazy:  # so that the steps below make one graph, which is computed once
        frames = Frames(frames.dataset.assign(dq=frames.dataset.variables["dq"].chunk({"exposure": 1})), "the target")
    if sky is None or isinstance(sky, str):
        choose("sky", sky, METHODS)
    if isinstance(sky, str) and sky == "edge":
        result = _less_edge(frames)
    elif "NSKY" in exposures.attrs or "sky_variance" in exposures:
        raise InputError(frames.first.name, "has had a sky subtracted already", "give no second one")
    else:
        if isinstance(sky, str):
            result, choice = subtract_nods(frames)
        else:
            skies, choice = in_time(frames, Frames(sky, "the sky"))
            result = subtract_mean(frames.dataset, [skies.dataset], choice)
        result = result.assign(
            sky_index=(("exposure", "slot"), choice[0]), sky_weight=(("exposure", "slot"), choice[1])
        )
    result = labelled(result if lazy else result.compute(scheduler="synchronous"))
    return result if "exposure" in exposures.dims else result.isel(exposure=0)


def _less_edge(frames: Frames) -> xr.Dataset:
    dataset, planes = frames.dataset, frames.shape[: len(frames.grid) - 2]
    shapes = {"level": (*planes, 1, 1) if frames.grid == CUBE else frames.shape[1:], "level_variance": planes}
    outputs = {name: (tuple((size,) for size in shape), np.float32) for name, shape in shapes.items()}
    build = partial(_build_edge, frames, shapes)
    level, variance = lazy_arrays(
        build, outputs, f"edge-{frames.token}", frames.arrays.values(), (len(frames),)
    ).values()
    result = dataset.assign({frames.value: (("exposure", *frames.grid), frames.arrays[frames.value] - level)})
    result["level_variance"] = ("exposure", *frames.grid[:-2]), variance
    if frames.grid == CUBE and "common_variance" in result:  # the background's error goes with the level
        result["common_variance"] = xr.zeros_like(result.variables["common_variance"])
    return result


def _build_edge(frames: Frames, shapes: dict[str, tuple[int, ...]], graph: Graph) -> None:
    task = graph.add(f"edge-{frames.token}", (), _edge, frames.task(graph, *graph.index), *shapes.values())
    for item, (name, shape) in enumerate(shapes.items()):
        graph.output(name, (0,) * len(shape), task, item)


def _edge(frame: Frame, shape: tuple[int, ...], planes: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    spot, field = locate(white_image(frame.values)), frame.values.shape
    x, y = spot[:2] if spot.contrast > SURE else np.subtract(field[:0:-1], 1) / 2
    level = edge_level(frame, edge_of(field, x, y))
    values = level.middle.reshape(shape) if planes else np.broadcast_to(level.over(field)[0], shape)
    return values.astype(np.float32), level.variance.astype(np.float32).reshape(planes)
