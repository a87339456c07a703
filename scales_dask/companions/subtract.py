"""Taking a star's halo and speckles off each exposure, by principal components (Soummer et al. 2012)."""

from collections.abc import Iterable
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from ..core import flags
from ..core.errors import InputError
from ..sequence.align import align
from ..sequence.frames import Frames, sample_of
from ..sequence.rereading import with_own_reads
from .geometry import Rings, places_about
from .stacking import Grid, mended, moved, planes_of, stacked, star_places

FEWEST = 4  # exposures, with no reference star
LEAST_TURN = 5.0  # degrees, which move a source at 1" by one FWHM
_OWN_MODES, _REFERENCE_MODES = 4, 10  # more of a sequence's own would take more of its companions than of its speckles


def subtract_star(
    cubes: xr.Dataset,
    reference: xr.Dataset | None = None,
    *,
    centre: tuple[float, float] | None = None,
    keep: str | Iterable[str] = (),
) -> xr.Dataset:
    """Subtract the star's halo and speckles from each exposure, lazily.

    Parameters
    ----------
    cubes : xarray.Dataset
        Cubes, or the imager's slopes, along `exposure`; best from `subtract_sky`.
    reference : xarray.Dataset, optional
        Exposures of another star in the same set-up, whose light is then the model. A disc needs one. Without it the
        model comes from the exposures themselves, which tells a source from the speckles only as the sky turns.
    centre : (float, float), optional
        The star's 0-based x and y in every exposure, in place of the measured ones.
    keep : str or list of str
        Names or globs of exposures to use even if their loop seems open or their verdict is bad; "*" for all.

    Returns
    -------
    xarray.Dataset
        What is left, on the same lenslets and in DN/s, with the star's places, by which `combine` aligns it. Sources
        lose some of their light too: `find_companions` allows for that. `variance` is unchanged, and lacks the speckles
        that are left.

    Raises
    ------
    InputError
        If there is no reference and there are too few exposures, or the sky turns too little.

    Examples
    --------
    >>> residuals = sd.subtract_star(sd.subtract_sky(target, sky))
    >>> sd.combine(residuals, response).flux.mean("wavelength").plot()
    """
    frames = Frames(cubes, "the target")
    table = align(frames.dataset, "star", centre, keep)
    if reference is None:
        check_turning(table["angle"].values)
        return residuals(frames, table, None)
    others = checked_reference(frames, reference)
    return residuals(frames, table, (others, align(others.dataset, "star", centre)))


def check_turning(angles: np.ndarray) -> None:
    """Refuse exposures, at these angles in degrees, that cannot be their own reference."""
    remedy = "name another star's exposures with --reference"
    if len(angles) < FEWEST:
        cause = f"has {len(angles)} usable exposure{'s' * (len(angles) != 1)}, and subtracting its star needs {FEWEST}"
        raise InputError("the target", cause, f"give more, or {remedy}")
    if (turn := np.ptp(np.unwrap(angles, period=360))) < LEAST_TURN:
        cause = f"the sky turns by only {turn:.1f}° in its exposures, so a companion would be subtracted with the star"
        raise InputError("the target", cause, f"give exposures that span {LEAST_TURN:g}° or more, or {remedy}")


def checked_reference(frames: Frames, reference: xr.Dataset) -> Frames:
    others = alike(frames, reference, "the reference")
    own = {(each.source, each.name, each.mjd) for each in frames.exposures if each.source}
    if both := [each.name for each in others.exposures if (each.source, each.name, each.mjd) in own]:
        raise InputError(both[0], "is an exposure of both the target and the reference", "name another star")
    return others


def alike(frames: Frames, dataset: xr.Dataset, role: str) -> Frames:
    """The exposures of another star, which must have the target's set-up and bins."""
    others = Frames(dataset, role)
    frames.check_setup(others.first, role, "give exposures in the target's set-up")
    if others.wavelength.shape != frames.wavelength.shape or not np.allclose(others.wavelength, frames.wavelength):
        raise InputError(role, "has other bins than the target", "reduce both with one scan and --bins")
    return others


def residuals(frames: Frames, table: xr.Dataset, reference: tuple[Frames, xr.Dataset] | None) -> xr.Dataset:
    """`subtract_star` of exposures that are aligned: each of the tables is `align`'s."""
    stars, shape = da.asarray(star_places(table))[..., None, None].rechunk((1, -1, 1, 1)), frames.shape[1:]
    # Only a sample says where the grid lies, since every exposure that waits for the answer stays in memory.
    sample = sample_of(np.arange(len(frames)))
    usual = _once(usual_place, (), complex, stars[sample].rechunk(-1), shape)
    library, its_table = reference or (frames, table)
    stack = stacked(library, its_table, Grid(shape, usual))
    count = min(_REFERENCE_MODES, len(stack)) if reference else min(_OWN_MODES, len(stack) // 3)
    modes = _once(_modes, (1 + count, *stack.shape[1:]), np.float32, stack, usual, count, not reference)

    again = Frames(with_own_reads(frames.dataset.drop_vars(table.data_vars, errors="ignore"), modes), "the target")
    inputs = [planes_of(again, name) for name in (frames.value, "variance", "dq")]
    left = da.map_blocks(
        _less_star, *inputs, stars, modes, usual, not reference, chunks=inputs[0].chunks, meta=stack._meta
    )
    dq = inputs[2] | (da.isnan(left) * flags.DTYPE(flags.DO_NOT_USE))
    dims, size = ("exposure", *frames.grid), (len(frames), *frames.shape[-len(frames.grid) :])
    new = {n: (dims, a.reshape(size), frames.dataset[n].attrs) for n, a in ((frames.value, left), ("dq", dq))}
    return again.dataset.assign(new).assign({name: table.variables[name] for name in table.data_vars})


def _once(function: Any, shape: tuple[int, ...], dtype: Any, *arguments: Any) -> da.Array:
    """A lazy call on arrays of one chunk. dask would fuse a `map_blocks` into each exposure's task, and repeat it."""
    lazy = [a.to_delayed(optimize_graph=False).item() if isinstance(a, da.Array) else a for a in arguments]
    return da.from_delayed(dask.delayed(function, pure=True)(*lazy), shape, dtype)


def usual_place(stars: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The median of the star's places; the field's centre if none is known."""
    known = stars[np.isfinite(stars)]
    x, y = (np.median(known.real), np.median(known.imag)) if known.size else (np.array(shape[::-1]) - 1) / 2
    return np.array(x + 1j * y)


def _modes(stack: np.ndarray, star: np.ndarray, count: int, own: bool) -> np.ndarray:
    """(1 + mode, plane, y, x): the weight of each voxel, and then the stack's strongest patterns.

    One mixture of the frames makes a pattern in every plane, since all planes see one wavefront. If the stack is the
    target's `own`, the halo is left out of the patterns.
    """
    rings, values = Rings(np.abs(places_about(complex(star), stack.shape[2:]))), stack.reshape(*stack.shape[:2], -1)
    patterns, weights = np.empty_like(values), np.empty_like(values[0])
    for plane in np.array_split(np.arange(len(weights)), min(len(weights), 8)):  # in parts, to save memory
        known = np.isfinite(part := values[:, plane])
        part = rings.removed(part, known) if own else np.where(known, part, np.float32(0))
        seen = known.sum(axis=0, dtype=np.float32)
        patterns[:, plane] = np.where(known, part, part.sum(axis=0) / np.maximum(seen, 1))
        weights[plane] = rings.inverse_rms(part, known) * (seen > 0)
    products = sum(
        (each := patterns[:, plane] * weights[plane]) @ each.T.astype(float) for plane in range(len(weights))
    )
    strongest = np.linalg.eigh(products)[1][:, ::-1][:, :count].T.astype(np.float32)
    return np.concatenate([weights[None], np.tensordot(strongest, patterns, 1)]).reshape(-1, *stack.shape[1:])


def _less_star(
    values: np.ndarray,
    variance: np.ndarray,
    dq: np.ndarray,
    stars: np.ndarray,
    modes: np.ndarray,
    star: np.ndarray,
    own: bool,
) -> np.ndarray:
    """One exposure less its model, which is fitted on the stack's grid and moved back. The noise is not resampled."""
    shape, corner = values.shape[2:], stars.ravel() - star
    frame = moved(mended(values[0], variance[0], dq[0]), corner, shape).reshape(values.shape[1], -1)
    weights, *patterns = modes.reshape(len(modes), *frame.shape)
    known = np.isfinite(frame) & (weights > 0)
    if own:
        speckles = Rings(np.abs(places_about(complex(star), shape))).removed(frame, known)
    else:
        speckles, patterns = np.where(known, frame, np.float32(0)), [*patterns, np.ones_like(frame)]
    terms = np.stack(patterns, axis=1)  # (plane, mode, pixel)
    weighted = terms * (weights * known)[:, None].astype(float)
    normal, sums = weighted @ weighted.swapaxes(1, 2), weighted @ (speckles * weights)[..., None]
    size = np.sqrt(np.maximum(normal.diagonal(axis1=1, axis2=2), 1e-300))[..., None]
    amounts = np.linalg.pinv(normal / size / size.swapaxes(1, 2), 1e-10, hermitian=True) @ (sums / size) / size
    model = frame - speckles + (amounts.swapaxes(1, 2).astype(np.float32) @ terms)[:, 0]
    return (values - moved(np.where(known, model, np.nan).reshape(values.shape[1:]), -corner, shape)).astype(np.float32)
