"""Low resolution: each frame's spots are indexed on their lattice, and the lattices are linked across wavelength.

The two lattice vectors are the median steps between neighbours. The lattice grows from the middle outward, with a
polynomial for its distortion.
"""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ...instrument.geometry import PRISM_TRACE
from .grid import SpotGrid, on_detector, surface
from .spots import ScanError, Spots

OFF_SITE = 0.2  # of the pitch: a spot further from its site is no lenslet's
SURE_STEP = 0.35  # of the pitch: a prediction that misses by less than this identifies a lenslet
DISTINCT = 0.008  # a smaller difference in mean brightness can come from how spots fall on pixels
FEWEST_SPOTS = 9


class Lattice(NamedTuple):
    spots: Spots
    sites: np.ndarray  # (spot, column and row)
    position: Callable[[np.ndarray], np.ndarray]  # from sites to the detector
    pitch: float


def index_lattice(spots: Spots) -> Lattice:
    """Grow the lattice outward from the middle, fitting its distortion on the way."""
    xy = spots.xy
    if len(xy) < FEWEST_SPOTS:
        raise ScanError(f"only {len(xy)} spots stand out")
    tree = KDTree(xy)
    steps = xy[tree.query(xy, 7)[1][:, 1:]] - xy[:, None]
    lengths = np.hypot(*np.moveaxis(steps, -1, 0))
    pitch = float(np.median(lengths[:, 0]))
    near = steps[np.abs(lengths / pitch - 1) < 0.25]
    along = [near[near[:, axis] > 1.5 * np.abs(near[:, 1 - axis])] for axis in (0, 1)]
    if min(map(len, along)) < len(xy) / 4:
        raise ScanError("the spots lie on no lattice")
    basis = np.array([np.median(vectors, axis=0) for vectors in along])
    regular = sum(tree.query(xy + step)[0] < OFF_SITE * pitch for step in (*basis, *-basis))
    from_middle = np.hypot(*(xy - np.median(xy, axis=0)).T)
    origin = xy[np.argmin(from_middle + 3 * pitch * (4 - regular))]

    estimate = (xy - origin) @ np.linalg.inv(basis)
    distance, radius = np.hypot(*(xy - origin).T), 3 * pitch
    while True:
        sites = np.round(estimate)
        accepted = (distance < radius) & (np.abs(estimate - sites).max(axis=1) < OFF_SITE)
        if radius > 2 * distance.max():
            break
        trusted = accepted & spots.whole if (accepted & spots.whole).sum() >= FEWEST_SPOTS else accepted
        estimate = _fit(xy[trusted], sites[trusted])(xy)
        radius *= 1.4
    if accepted.mean() < 0.8:
        raise ScanError(f"only {accepted.sum()} of {len(xy)} spots lie on one lattice")
    kept = spots._replace(xy=xy[accepted], flux=spots.flux[accepted], whole=spots.whole[accepted])
    return Lattice(kept, sites[accepted].astype(int), _fit(sites[accepted], kept.xy), pitch)


def _fit(source: np.ndarray, target: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A smooth map from one set of points to another, of as high a degree as their number allows."""
    degree = 1 if len(source) < 100 else 3 if len(source) < 2000 else 5
    middle, scale = source.mean(axis=0), max(np.ptp(source, axis=0).max() / 2, 1)

    def terms(points: np.ndarray) -> np.ndarray:
        u, v = np.moveaxis((points - middle) / scale, -1, 0)
        return surface(u, v, degree)

    coefficients = np.linalg.lstsq(terms(source), target, rcond=1e-5)[0]
    return lambda points: terms(points) @ coefficients


def link_lattices(
    lattices: list[Lattice], wavelengths: np.ndarray, band: tuple[float, float], shape: tuple[int, int]
) -> SpotGrid:
    """Give a lenslet the same site in every frame.

    All lenslets look alike, so a frame's origin is known only up to whole lattice steps. The pattern of bright,
    dim and missing lenslets settles that where it is distinct. Otherwise the track so far must predict the place.
    """
    gaps, width = np.diff(wavelengths), band[1] - band[0]
    first = int(np.argmin(gaps * (1 + np.abs(wavelengths[1:] - np.mean(band)) / width)))
    origins = {first: np.zeros(2, int)}
    while len(origins) < len(lattices):
        low, high = min(origins), max(origins)
        downward = high + 1 == len(lattices) or (low > 0 and len(origins) > 1 and gaps[low - 1] < gaps[high])
        frame, previous = (low - 1, low) if downward else (high + 1, high)
        lattice, step = lattices[frame], abs(wavelengths[frame] - wavelengths[previous])
        known = sorted(origins, key=lambda k: abs(k - frame))
        known = [
            k for n, k in enumerate(known) if n < 2 or abs(wavelengths[known[n - 1]] - wavelengths[previous]) < 2 * step
        ]
        track = np.concatenate([lattices[k].position(origins[k][None]) for k in known])
        expected = np.polyfit(wavelengths[known] - wavelengths[frame], track, min(len(known) - 1, 1))[-1]

        candidates = np.array(list(product(range(-12, 13), repeat=2)))
        misses = np.hypot(*(lattice.position(candidates) - expected).T)
        nearest = np.argsort(misses)[:21]
        candidates, miss = candidates[nearest], misses[nearest[0]]
        mismatch = _mismatch(lattices[previous], lattice, candidates - origins[previous], shape)
        best, second = np.sort(mismatch)[:2]
        uncertainty = miss if len(known) > 1 else PRISM_TRACE * step / width
        predicted = uncertainty < SURE_STEP * lattice.pitch
        if best < 0.7 * second and (mismatch[0] - best > 2 * DISTINCT if predicted else second - best > DISTINCT):
            origins[frame] = candidates[np.argmin(mismatch)]
        elif predicted:
            origins[frame] = candidates[0]
        else:
            ends = sorted(1000 * wavelengths[[frame, previous]])
            raise ScanError(f"the spots cannot be followed from {ends[0]:.0f} to {ends[1]:.0f} nm")

    sites = [lattice.sites - origins[k] for k, lattice in enumerate(lattices)]
    corner = np.concatenate(sites).min(axis=0)
    columns, rows = np.concatenate(sites).max(axis=0) - corner + 1
    xy, seen = np.full((len(lattices), rows, columns, 2), np.nan), np.zeros((len(lattices), rows, columns), bool)
    for k, (lattice, site) in enumerate(zip(lattices, sites, strict=True)):
        column, row = (site - corner).T
        seen[k, row, column] = True
        xy[k, row, column] = np.where(lattice.spots.whole[:, None], lattice.spots.xy, np.nan)
    return SpotGrid(xy, seen)


def _mismatch(one: Lattice, other: Lattice, offsets: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """For each offset between two frames' sites, the mean difference in brightness where both can be seen."""
    low, high = one.sites.min(axis=0) - 2, one.sites.max(axis=0) + 3
    maps = []
    for lattice, (start, stop) in ((one, (low, high)), (other, (low + offsets.min(0), high + offsets.max(0)))):
        sites = np.moveaxis(np.mgrid[start[0] : stop[0], start[1] : stop[1]], 0, -1)
        brightness = np.zeros(sites.shape[:2])
        inside = ((lattice.sites >= start) & (lattice.sites < stop)).all(axis=1)
        brightness[*(lattice.sites[inside] - start).T] = lattice.spots.flux[inside]
        maps.append(np.where(on_detector(lattice.position(sites), shape, 4), brightness, np.nan))
    columns, rows = high - low
    moved = (maps[1][i : i + columns, j : j + rows] for i, j in offsets - offsets.min(0))
    differences = [np.abs(maps[0] - brightness) for brightness in moved]
    return np.array([np.nanmean(d) if np.isfinite(d).sum() >= FEWEST_SPOTS else np.inf for d in differences])
