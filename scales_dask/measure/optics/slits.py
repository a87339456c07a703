"""Medium resolution: the spots are counted along the slicer's three slits.

If spots are missing at a slit's end, the detector's edge and the slits' stagger of under one pitch say at which end. A
spot that would make a slit too long is ignored if it shows in at most a quarter of the frames.
"""

from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ...core.errors import warn
from ...instrument.geometry import SLICER_COLUMNS, SLICER_ROWS
from .grid import SpotGrid, on_detector
from .spots import ScanError, Spots

SLITS, PLACES = len(SLICER_COLUMNS), len(SLICER_COLUMNS[0]) * SLICER_ROWS
GRID = (SLICER_ROWS, SLITS * len(SLICER_COLUMNS[0]))
# For each (slit, place), the lenslet's index in the flattened grid.
SPAXELS = (np.array(SLICER_COLUMNS)[:, :, None] + GRID[1] * np.arange(SLICER_ROWS)).reshape(SLITS, PLACES)


class Slit(NamedTuple):
    xy: np.ndarray
    whole: np.ndarray
    places: np.ndarray  # counted from its first spot
    line: np.polynomial.Polynomial  # x at a place


def index_slits(spots: Spots) -> list[Slit]:
    """A frame's slits, from the lowest in y."""
    xy = spots.xy
    if len(xy) < SLITS * PLACES / 2:
        raise ScanError(f"only {len(xy)} spots stand out, where the slicer makes {SLITS * PLACES}")
    pitch = np.median(KDTree(xy).query(xy, 2)[0][:, 1])
    pairs = KDTree(xy / [6 * pitch, 0.5 * pitch]).query_pairs(1, output_type="ndarray")
    labels = connected_components(sparse.coo_array((np.ones(len(pairs)), pairs.T), (len(xy),) * 2), directed=False)[1]
    groups = [np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) > PLACES / 2)]
    if len(groups) != SLITS:
        raise ScanError(f"the spots make {len(groups)} slits, not {SLITS}")
    slits = []
    for group in sorted(groups, key=lambda group: np.median(xy[group, 1])):
        group = group[np.argsort(xy[group, 0])]
        gaps = np.diff(xy[group, 0]) / pitch
        regular = np.pad(np.abs(gaps - np.maximum(gaps.round(), 1)) < 0.2, 1)
        group = group[regular[1:] | regular[:-1]]  # a stray spot is at an odd distance from both its neighbours
        places = np.concatenate([[0], np.cumsum(np.round(np.diff(xy[group, 0]) / pitch))]).astype(int)
        line = np.polynomial.Polynomial.fit(places, xy[group, 0], 3)
        slits.append(Slit(xy[group], spots.whole[group], places, line))
    return slits


def link_slits(frames: list[list[Slit]], shape: tuple[int, int]) -> SpotGrid:
    """Traces run along y, so a spot is the one at about the same x in the frame before."""
    places: list[list[np.ndarray]] = []
    choices = []
    for slits in zip(*frames, strict=True):
        offsets = [0]
        for before, slit in pairwise(slits):
            moved = (slit.line(PLACES // 2) - before.line(PLACES // 2)) / slit.line.deriv()(PLACES // 2)
            if abs(moved - round(moved)) > 0.35:
                raise ScanError("the spots move too far in x between wavelengths to be followed")
            offsets.append(offsets[-1] + round(moved))
        places.append([slit.places + offset for slit, offset in zip(slits, offsets, strict=True)])
        choices.append(_first_places(slits[len(slits) // 2], offsets[len(slits) // 2], places[-1], shape))
    firsts = _choose(choices, float(frames[0][0].line.deriv()(PLACES // 2)))

    xy, seen = np.full((len(frames), SLITS, PLACES, 2), np.nan), np.zeros((len(frames), SLITS, PLACES), bool)
    for k, n in np.ndindex(len(frames), SLITS):
        slit, place = frames[k][n], places[n][k] - firsts[n]
        valid = (place >= 0) & (place < PLACES)
        seen[k, n, place[valid]] = True
        xy[k, n, place[valid & slit.whole]] = slit.xy[valid & slit.whole]
    return SpotGrid(xy, seen)


class _Start(NamedTuple):
    first: int  # the place at which the slit would begin
    x: float  # its x
    dead: int  # how many lenslets at its ends would then be on the detector, and dark


def _first_places(middle: Slit, offset: int, places: list[np.ndarray], shape: tuple[int, int]) -> list[_Start]:
    found, times = np.unique(np.concatenate(places), return_counts=True)
    for by_chance in range(1, max(len(places) // 4, 1) + 1):  # the frames in which stray spots may share a place
        low, high = found[times > by_chance][[0, -1]]
        if high - low < PLACES:
            break
    else:
        raise ScanError(f"a slit has {high - low + 1} spots, where the slicer makes {PLACES}")
    choices = []
    for first in range(high - PLACES + 1, low + 1):
        x = middle.line(np.r_[first:low, high + 1 : first + PLACES] - offset)
        dead = on_detector(np.stack([x, np.full(len(x), shape[0] / 2)], axis=1), shape, 1).sum()
        choices.append(_Start(first, float(middle.line(first - offset)), int(dead)))
    return choices


def _choose(choices: list[list[_Start]], pitch: float) -> list[int]:
    """Where spots are missing at a slit's end, which end? The slits are staggered by less than a pitch."""

    def cost(trio: tuple[_Start, ...]) -> tuple[int, bool]:
        return sum(slit.dead for slit in trio), (trio[0].x < trio[1].x) != (trio[1].x < trio[2].x)

    trios = sorted((trio for trio in product(*choices) if np.ptp([slit.x for slit in trio]) < 0.9 * pitch), key=cost)
    if not trios or (len(trios) > 1 and cost(trios[0]) == cost(trios[1])):
        raise ScanError("spots are missing at the ends of the slits, and the scan does not show at which")
    if len(trios) > 1 and cost(trios[0])[0] == cost(trios[1])[0]:
        message = "a lenslet at the end of a slit is dark, so the slits were taken to be staggered in the order of y"
        warn(f"{message}; check the cube of a star")
    return [slit.first for slit in trios[0]]
