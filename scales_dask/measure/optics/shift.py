"""How far the traces have moved and turned since the scan, from the spots of a few monochromator frames.

Pairs of a spot and a lenslet's place vote for a shift at each trial turn, and each peak is refined by least squares.
Where neither the field's edges nor the throughputs decide among the matches, the smallest shift is taken.
"""

from typing import NamedTuple

import dask
import numpy as np
import xarray as xr
from dask.delayed import delayed
from scipy import ndimage
from scipy.spatial import KDTree

from ...calibration.matching import FULL_SCAN, date_of
from ...calibration.parts import CalibrationPart, Parts
from ...core.errors import warn
from ...extraction.psflet import Optics
from ...instrument.labels import exposures_of
from .frames import Frame, as_frame, light_of, wavelength_of
from .grid import on_detector
from .lattice import DISTINCT, FEWEST_SPOTS
from .line_width import along_traces
from .spots import SMOOTHING, ScanError, Spots, find_spots

FARTHEST = 12.0  # pixels in x or y
SEARCH = 32  # pixels: a lattice step more, to see that no farther match is better
MOST_TURN = np.radians(1.0)
VOTERS = 300
MATCHED = 1.5  # pixels between a spot and its place
AGREED = 1.0  # pixels between two frames' shifts
DEFORMED = 0.3  # pixels: the spots' median miss, above which a shift and a turn are too little


class Match(NamedTuple):
    """Spots and their places in the scan's optics, as x + iy from the detector's centre."""

    before: np.ndarray
    now: np.ndarray
    peak: float = 0.0

    def motion(self) -> tuple[complex, float]:
        """The shift and the turn, in radians, that fit best."""
        before, now = self.before.mean(), self.now.mean()
        turn = float(np.angle(np.vdot(self.before - before, self.now - now)))
        return now - before * np.exp(1j * turn), turn

    def moved(self, places: np.ndarray) -> np.ndarray:
        shift, turn = self.motion()
        return places * np.exp(1j * turn) + shift

    def misses(self) -> np.ndarray:
        return np.abs(self.now - self.moved(self.before))


def measure_shift(slopes: list[xr.Dataset], parts: Parts) -> xr.Dataset | None:
    """The "shift" part, which has only attrs. Frames that do not tell it are named, and if none does there is none."""
    optics, wavelengths = parts["optics"], [wavelength_of(slope) for slope in slopes]
    sources, frames = [exposures_of(slope)[0].source for slope in slopes], dask.persist(*map(as_frame, slopes))

    def matches(dark: object) -> tuple[Match | str, ...]:
        return dask.compute(*(delayed(_match)(*each, dark, optics) for each in zip(frames, wavelengths, strict=True)))

    results = matches(0.0)
    darkest = int(np.argmin(dask.compute(*(delayed(np.nanmean)(frame[0]) for frame in frames))))
    if len(frames) > 1 and isinstance(results[darkest], str):  # the lamp was off, and it shows the thermal light
        results = tuple(
            b if isinstance(b, Match) else a for a, b in zip(results, matches(frames[darkest][0]), strict=True)
        )

    found, kept = [result for result in results if isinstance(result, Match)], []
    for source, result in zip(sources, results, strict=True):
        if isinstance(result, str):
            warn(f"{source}: is left out of the traces' shift: {result}")
        elif (distance := _distance(result, _agreed(found))) > AGREED:
            warn(f"{source}: is left out of the traces' shift: it is {distance:.1f} pixels from the others")
        else:
            kept.append(result)
    if not kept:
        warn(f"{sources[0]}: the night's CALUNIT frames give no shift; take one with the lamp on, inside the band")
        return None

    match = Match(np.concatenate([each.before for each in kept]), np.concatenate([each.now for each in kept]))
    (shift, turn), miss = match.motion(), float(np.median(np.concatenate([each.misses() for each in kept])))
    if miss > DEFORMED:
        cause = (
            f"after a shift and a turn its spots still miss those of the scan of {date_of(optics)} by {miss:.2f} pixels"
        )
        warn(f"{sources[0]}: {cause}; take a full scan")
    if len(set(wavelengths)) >= FULL_SCAN:
        warn(f"{sources[0]}: its scan gives only a shift, and the better one of {date_of(optics)} stays in use")
    attrs = {"shift_x": float(shift.real), "shift_y": float(shift.imag), "turn": float(np.degrees(turn))}
    return xr.Dataset(attrs={**attrs, "spot_miss": miss, "optics": optics.identity})


def _distance(one: Match, other: Match) -> float:
    return float(np.abs(np.mean(one.now - other.moved(one.before))))


def _agreed(matches: list[Match]) -> Match:
    """The one that most agree with, and of those the brightest."""
    return max(matches, key=lambda match: (sum(_distance(other, match) <= AGREED for other in matches), match.peak))


def _match(frame: Frame, wavelength: float | None, dark: np.ndarray | float, part: CalibrationPart) -> Match | str:
    """One frame's spots by lenslet, or why it has none."""
    optics = Optics.from_dataset(part.load())
    if not wavelength or not optics.covered[0] <= wavelength <= optics.covered[1]:
        return "its MONOWAVE is outside the scan" if wavelength else "it has no MONOWAVE"
    flat = part.load().get("lens_flat")
    throughput = optics.lit * 1.0 if flat is None else np.nan_to_num(flat.values[0].ravel()[optics.spaxels])
    try:
        spots = _spots_on_traces(frame, dark, along_traces(optics))
        return _identify(spots, optics.positions(wavelength).T, throughput, optics.shape)
    except ScanError as error:
        return str(error)


def _spots_on_traces(frame: Frame, dark: np.ndarray | float, along: np.ndarray) -> Spots:
    """The thermal traces have moved with the spots, so their light is taken from further along each."""
    light, noise, saturated = light_of(frame, dark)
    rows = np.arange(8, 12)
    columns = rows * along[0] / along[1]
    best = np.argmin(np.abs(columns - columns.round()))
    sides = [np.roll(light, (sign * rows[best], sign * round(columns[best])), (0, 1)) for sign in (1, -1)]
    spots = find_spots(np.maximum(light - np.maximum(*sides), 0), noise, saturated)
    if len(spots.xy) < FEWEST_SPOTS:
        raise ScanError("no spots stand out")
    step = ndimage.map_coordinates(ndimage.gaussian_filter(sides[0] - sides[1], SMOOTHING), spots.xy.T[::-1], order=1)
    if abs(np.median(step)) > 0.5 * spots.peak:  # these are the bright ends of the traces
        raise ScanError("no spots stand out from the thermal light")
    return spots


def _identify(spots: Spots, places: np.ndarray, throughput: np.ndarray, shape: tuple[int, int]) -> Match:
    """Spots also match their neighbours' places. The field's edges and the lenslets' throughput tell which is right."""
    centre = (shape[1] - 1 + 1j * (shape[0] - 1)) / 2
    now, before = spots.xy @ [1, 1j] - centre, places @ [1, 1j] - centre
    tree, candidates = KDTree(_xy(now)), []
    for guess in _guesses(before, tree):
        for _ in range(3):
            distance, nearest = tree.query(_xy(guess))
            paired = (distance < MATCHED) & spots.whole[nearest]
            if paired.sum() < FEWEST_SPOTS:
                break
            paired &= distance < 4 * np.median(distance[paired]) + 0.01
            match = Match(before[paired], now[nearest[paired]], spots.peak)
            guess = match.moved(before)
        else:
            visible = on_detector(_xy(guess + centre), shape, 4)
            seen = np.where(distance < MATCHED, spots.flux[nearest], 0)
            strays = on_detector(spots.xy, shape, 4)
            strays[nearest[distance < MATCHED]] = False
            if 2 * paired.sum() > (visible & (throughput > 0)).sum():
                misfits = np.minimum(np.r_[np.abs(seen - throughput)[visible], spots.flux[strays]], 1)
                candidates.append((misfits, np.abs(_xy(match.motion()[0])).max(), match))
    if not candidates:
        raise ScanError("its spots do not match the scan's; check MONOWAVE, or take a full scan")
    best = min((misfits for misfits, _, _ in candidates), key=np.mean)
    as_good = best.mean() + max(DISTINCT / 2, 3 * best.std() / np.sqrt(len(best)))
    _, far, match = min((each for each in candidates if each[0].mean() < as_good), key=lambda each: each[1])
    if far > FARTHEST:
        raise ScanError(f"its spots lie over {FARTHEST:g} pixels from the scan's; check MONOWAVE, or take a full scan")
    return match


def _guesses(before: np.ndarray, tree: KDTree) -> list[np.ndarray]:
    """The places after each motion that many pairs of a place and a spot vote for, to about a pixel."""
    voters = np.random.default_rng(0).permutation(before)[:VOTERS]
    step, edges = 0.7 / np.abs(voters - voters.mean()).max(), np.arange(-SEARCH - 0.5, SEARCH + 1)

    def votes(turn: float) -> np.ndarray:
        turned = _xy(voters * np.exp(1j * turn))
        pairs = KDTree(turned).sparse_distance_matrix(tree, SEARCH, p=np.inf, output_type="ndarray")
        dx, dy = (tree.data[pairs["j"]] - turned[pairs["i"]]).T
        return ndimage.gaussian_filter(np.histogram2d(dx, dy, edges)[0], 1)

    count = int(MOST_TURN / step)
    turn = max(step * np.arange(-count, count + 1), key=lambda turn: votes(turn).max())
    tally = votes(turn)
    peaks = np.argwhere((tally == ndimage.maximum_filter(tally, 5)) & (tally > 0.4 * tally.max())) - SEARCH
    return [before * np.exp(1j * turn) + shift for shift in peaks @ [1, 1j]]


def _xy(points: np.ndarray | complex) -> np.ndarray:
    return np.stack([np.real(points), np.imag(points)], axis=-1)
