"""The sky from the other nods: the nearest exposures in which the star is well away, with its light taken out of them.

Their star leaves a negative image in the difference, whose wings lie under the exposure's own star. Both are fitted
there with one round profile, and the negative one is added back.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.optimize import least_squares

from ..core.errors import InputError, warn
from ..core.graphs import Graph, lazy_arrays
from ..extraction.sky import subtract_mean
from .frames import Frame, Frames, nights_of
from .star import SURE, brightest, distances, filled, locate, white_image

_REACH = 8  # exposures on each side in which the other nod is looked for
_LEFT_BEHIND = 0.2  # the share of the star's peak that the other nod may have in its place
_FAR, _NEARLY = 4.0, 0.7  # a nod is taken if it is that many FWHM away, or that share as far as the furthest
_WIDTHS = np.array([0.7, 1.0, 1.5, 2.3])  # in FWHM, of the Gaussians whose sum is the profile
_WING = 2.5  # FWHM, beyond which one more term falls as the cube of the radius, as diffraction's rings do
_OF_THE_CORE = 2  # of them, which differ between exposures as the seeing changes
_FITTED = 7.0  # FWHM from each star
_APERTURE = 2.0  # the radius in FWHM for which the error of what is added back is worked out


class Nod(NamedTuple):
    """One exposure's skies. Places are x + iy."""

    weights: np.ndarray  # (slot); NaN if it has none
    places: np.ndarray  # of its own star, and then of that in each sky that has a weight
    fwhm: float


def subtract_nods(frames: Frames) -> tuple[xr.Dataset, tuple[np.ndarray, Any]]:
    """The exposures less their skies, and (exposure, slot) the numbers and the weights of those."""
    if len(frames) < 2:
        raise InputError(frames.first.name, "is alone, so it has no other nod", "give both nods, or a sky")
    times = frames.column("mjd")
    night = nights_of(times)
    times = times if np.isfinite(times).all() and len(set(times)) == len(times) else np.arange(len(times), dtype=float)
    order, index = np.argsort(times), np.full((len(frames), min(2 * _REACH, len(frames) - 1)), -1)
    for rank, at in enumerate(order):
        near = [*order[max(rank - _REACH, 0) : rank], *order[rank + 1 : rank + 1 + _REACH]]
        index[at, : len(near)] = near
    add_nod = partial(_add_nod, frames, index, times, night)
    outputs: dict[str, Any] = {"sky_weight": ((index.shape[1:],), float)}
    build = partial(_build_weights, add_nod)
    weight = lazy_arrays(build, outputs, f"nod-{frames.token}", frames.arrays.values(), (len(frames),))["sky_weight"]
    clean = Frames(subtract_mean(frames.dataset, [frames.dataset], (index, weight)), "the target")

    shape = frames.shape[-len(frames.grid) :]
    chunks = tuple((size,) for size in shape)
    outputs = {"starlight": (chunks, np.float32), "starlight_variance": (chunks[:-2], np.float32)}
    build, inputs = partial(_build_starlight, add_nod, clean, shape), [*frames.arrays.values(), *clean.arrays.values()]
    light, variance = lazy_arrays(build, outputs, f"nod-{clean.token}", inputs, (len(frames),)).values()
    restored = clean.dataset.variables[frames.value] + xr.Variable(("exposure", *frames.grid), light)
    variables = {frames.value: restored, "starlight_variance": (("exposure", *frames.grid[:-2]), variance)}
    return clean.dataset.assign(variables), (index, weight)


def _add_nod(frames: Frames, index: np.ndarray, times: np.ndarray, night: np.ndarray, graph: Graph) -> Any:
    (at,), common = graph.index, Graph((), {})  # each white image serves many exposures
    near = index[at][index[at] >= 0]
    own, *others = (
        common.add(f"white-{frames.token}", (k,), _white, frames.task(common, k)) for k in [at, *near.tolist()]
    )
    images = [image if night[k] == night[at] else None for k, image in zip(near, others, strict=True)]
    graph.tasks |= common.tasks
    return graph.add(
        f"nod-{frames.token}", (), _choose, frames.names[at], index.shape[1], times[near] - times[at], own, images
    )


def _build_weights(add_nod: Any, graph: Graph) -> None:
    graph.output("sky_weight", (0,), add_nod(graph), 0)


def _build_starlight(add_nod: Any, clean: Frames, shape: tuple[int, ...], graph: Graph) -> None:
    light = graph.add(
        f"starlight-{clean.token}", (), _starlight, clean.task(graph, *graph.index), add_nod(graph), shape
    )
    graph.output("starlight", (0,) * len(shape), light, 0)
    graph.output("starlight_variance", (0,) * (len(shape) - 2), light, 1)


def _white(frame: Frame) -> np.ndarray | None:
    return None if frame.small.get("verdict") == "bad" else filled(white_image(frame.values))


def _choose(name: str, slots: int, lags: np.ndarray, own: Any, images: list[Any]) -> Nod:
    """Of the exposures whose star is furthest from this one's, the nearest in time before and after it."""
    here, there = np.zeros(len(images), complex), np.zeros(len(images), complex)
    for at, other in enumerate(images):
        if own is not None and other is not None:
            one, two = brightest(own - other), brightest(other - own)  # the difference has no fixed pattern
            clear = other[one] < _LEFT_BEHIND * own[one] and own[two] < _LEFT_BEHIND * other[two]
            if clear and _LEFT_BEHIND * own[one] < other[two] < own[one] / _LEFT_BEHIND:
                here[at], there[at] = complex(*one[::-1]), complex(*two[::-1])
    apart, weights = np.abs(here - there), np.zeros(slots)
    star = locate(own - images[apart.argmax()], masked=False) if apart.any() else None
    if star is None or star.contrast < SURE / 2:
        warn(f"{name}: no exposure near it has the star clearly elsewhere, so it has no sky; give sky exposures")
        weights[0] = np.nan
        return Nod(weights, np.empty(0), np.nan)
    far = apart >= min(_FAR * star.fwhm, _NEARLY * apart.max())
    chosen = [*np.flatnonzero(far & (lags < 0))[-1:], *np.flatnonzero(far & (lags > 0))[:1]]
    weights[chosen] = 1 / np.abs(lags[chosen])
    return Nod(weights / weights.sum(), np.r_[complex(star.x, star.y), there[chosen]], star.fwhm)


def _starlight(difference: Frame, nod: Nod, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The star's light in an exposure's sky, and in each plane the variance of its mean under the exposure's star."""
    light, gain = np.zeros(difference.values.shape, np.float32), 0.0
    if not nod.places.size:
        return light.reshape(shape), np.zeros(shape[:-2], np.float32)
    near = np.any([distances(light.shape, at.real, at.imag) < _FITTED * nod.fwhm for at in nod.places], axis=0)
    rows, columns = np.nonzero(near)
    values, shares = filled(difference.values)[:, near], nod.weights[nod.weights > 0]
    known = np.isfinite(difference.values[:, near]).sum(axis=0)
    known = known > known.max() / 2  # a saturated core says nothing

    def terms(shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(pixel, term): the parts of the model of the difference, and the starlight in the sky that each implies."""
        squared = np.abs(columns + 1j * rows - (nod.places + shifts.view(complex))[:, None]) ** 2
        squared = squared[..., None] / nod.fwhm**2
        own, *others = np.concatenate([0.5 ** (4 * squared / _WIDTHS**2), (1 + squared / _WING**2) ** -1.5], axis=-1)
        sky, level = np.tensordot(shares, others, 1), np.ones((len(rows), 1))
        core = sky[:, :_OF_THE_CORE]
        return np.hstack([own - sky, -core, level]), np.hstack([sky, core, 0 * level])

    def misfit(shifts: np.ndarray) -> np.ndarray:
        model = terms(shifts)[0][known]
        return np.r_[white - model @ np.linalg.lstsq(model, white)[0], 1e-3 * shifts]  # two skies may share a place

    white = values[:, known].sum(axis=0, dtype=float)
    if known.sum() > 4 * len(_WIDTHS) and white.any():
        white /= np.abs(white).max()
        model, starlight = terms(
            least_squares(misfit, np.zeros(2 * len(nod.places)), method="lm", xtol=1e-3, ftol=1e-4).x
        )
        solver, under = np.linalg.pinv(model[known]), np.abs(columns + 1j * rows - nod.places[0]) < _APERTURE * nod.fwhm
        light[:, near] = values[:, known] @ solver.T @ starlight.T
        by_pixel = starlight[under].mean(axis=0) @ solver
        gain = max(by_pixel @ (by_pixel + 2 * under[known] / under.sum()), 0)  # the pixels under the star are in both
    return light.reshape(shape), (gain * difference.noise).astype(np.float32).reshape(shape[:-2])
