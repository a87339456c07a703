"""Finding the traces, wherever they have moved to within ±9 pixels.

Cuts in a few dozen rows say how much of the light the traces explain at each shift. Traces repeat across themselves,
so several shifts put a trace on a trace, but only one of them also leaves no light beyond the traces' ends.
"""

from typing import NamedTuple

import numpy as np

from .optimal import explained
from .traces import Flexure, Traces
from .weights import Tile, weigh
from .window import Window

REACH = 10.0  # pixels in x and in y
ACROSS = np.arange(-13, 13.1, 0.5)
ALONG = np.arange(-12, 12.1, 1.5)
ROWS, COLUMNS = 24, 96  # of a window: the rows of one step of the lattice
STILL, SPILL = 1.0, 2.5  # pixels
TIE = 0.03  # the share of the light that a shift may leave unexplained and still count as the best


class Candidate(NamedTuple):
    """A line of shifts along the traces that explain the light equally well."""

    shift: np.ndarray  # the likeliest, if the spectrum has no features
    best: np.ndarray
    along: tuple[float, float]  # how far they reach from `best`


def search(tiles: list[Tile], traces: Traces, flexure: Flexure, sample: np.ndarray, prior: float) -> list[Candidate]:
    """The shifts that the frame allows, the nearest to the expected flexure first. None if no trace can be seen.

    `sample` is some evenly spaced rows of the frame.
    """
    expected, across, along = flexure.shift, traces.across, traces.along
    windows = []
    for window in _windows(traces, sample):
        image = weigh(tiles, window)
        image.data[:] -= np.sort(image.data)[:, COLUMNS // 5, None]
        windows.append((image, traces.moved(flexure, window.grown(2 * int(REACH)))))

    def light(shifts: np.ndarray) -> tuple[np.ndarray, float]:
        """The fall in χ² at each shift, and how far noise alone would make that wander."""
        gains, cuts = zip(*(explained(*window, shifts, prior) for window in windows), strict=True)
        total = np.sum(gains, axis=0)
        return total, 6 * np.sqrt(2 * sum(cuts) + 4 * max(total.min(), 0) + 1)

    start = along * (expected @ along)
    gains, noise = light(start + ACROSS[:, None] * across)
    if np.ptp(gains) < noise + 0.1 * gains.max():
        return []
    before, at, after = gains[:-2], gains[1:-1], gains[2:]
    peaks = np.flatnonzero((at >= before) & (at > after) & (at - gains.min() > 0.15 * np.ptp(gains)))
    fractions = (after - before)[peaks] / (2 * (2 * at - before - after)[peaks])
    lines = []
    for distance in ACROSS[1 + peaks] + fractions * (ACROSS[1] - ACROSS[0]):
        places = np.r_[expected @ along, ALONG]
        places = places[np.abs(distance * across + places[:, None] * along).max(axis=1) <= REACH + 0.5]
        if places.size:
            lines.append((distance, places, light(distance * across + places[:, None] * along)[0]))
    least = max((gain.max() for *_, gain in lines), default=0) * (1 - TIE) - noise
    found = []
    for distance, places, gain in lines:
        if (tied := places[gain >= least]).size:
            place = _likeliest(tied.min(), tied.max(), expected @ along, abs(distance - expected @ across) < STILL)
            best = places[gain.argmax()]
            shifts = (distance * across + each * along for each in (place, best))
            found.append(Candidate(next(shifts), next(shifts), (tied.min() - best, tied.max() - best)))
    return sorted(found, key=lambda candidate: np.hypot(*(candidate.shift - expected)))


def _likeliest(low: float, high: float, expected: float, still: bool) -> float:
    """A place along the traces, given those that leave no light beyond their ends. That is all that the ends can tell.

    A filter passes light beyond the band, so traces that have not moved across are not moved along for a little of it.
    """
    allowance = SPILL if still else 0
    if low - allowance <= expected <= high + allowance:
        return expected
    return (low + high) / 2 if high - low <= 2 * SPILL else float(np.clip(expected, low, high))


def _windows(traces: Traces, sample: np.ndarray) -> list[Window]:
    """Around the brightest light, for a star on a dark sky; and in its columns, where traces begin and end."""
    height, width = traces.optics.shape
    cells = np.add.reduceat(sample, np.arange(0, width - 15, 16), axis=1)[:, :-1]
    cells -= np.median(cells, axis=0).min()
    x = 16 * int(np.convolve(cells.sum(axis=0), np.ones(COLUMNS // 16), "same").argmax()) + 8
    y = np.convolve(cells[:, max(x // 16 - 2, 0) : x // 16 + 3].sum(axis=1), np.ones(5), "same").argmax()
    rows = y * height / len(sample), np.quantile(traces.boxes[0], 0.15), np.quantile(traces.boxes[1], 0.85)
    x0, starts = (
        int(np.clip(x - COLUMNS // 2, 0, width - COLUMNS)),
        np.clip(np.array(rows, int) - ROWS // 2, 0, height - ROWS),
    )
    return [Window(y0, y0 + ROWS, x0, x0 + COLUMNS) for y0 in starts.tolist()]
