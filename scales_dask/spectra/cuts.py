"""Horne's fit of the traces' cross-profiles to one detector row at a time.

The profiles of neighbouring traces overlap in their wings, so a row's amplitudes are solved together. That system
is tridiagonal, and with no overlap it is Horne's ΣwPd / ΣwP².
"""

from typing import NamedTuple

import numpy as np

from ..instrument.compiled import kernel
from .pixels import Pixels
from .simd import LANES, inline, load, splat, store, total
from .splines import taps
from .traces import Tables

CLOSEST = 3.0  # pixels: a cut beyond its trace's end gives way to any other this near


class Cuts(NamedTuple):
    """Each array but `first_row` is (lenslet, row - first_row). A cut that was not made has no coverage."""

    first_row: np.ndarray
    amplitude: np.ndarray  # DN/s in the row
    variance: np.ndarray
    plain_variance: np.ndarray  # Horne's, which knows of neither neighbours nor stripes
    coverage: np.ndarray  # the share of the profile on usable pixels
    saturated: np.ndarray


class _Row(NamedTuple):
    """Working space. The first arrays are by lenslet, the next by cut in the order of x, the last by pixel."""

    bin: np.ndarray
    splines: np.ndarray
    lenslet: np.ndarray
    x: np.ndarray
    beyond: np.ndarray  # rows past the end of the band; negative within it
    made: np.ndarray  # the places, in the three arrays above, of the cuts that are made
    sums: np.ndarray
    data: np.ndarray
    weight: np.ndarray
    usable: np.ndarray
    previous: np.ndarray  # the profile of the cut to the left


_DIAGONAL, _LINK, _PULL, _LEVEL, _SQUARES, _COVERAGE, _PIVOT, _AMPLITUDE, _RESPONSE, _VARIANCE = range(10)


@kernel
def _workspace(tables: Tables, columns: int) -> _Row:
    count, padded = len(tables.x), columns + 2 * tables.width
    return _Row(
        np.full(count, -1),
        np.empty((count, 2 * tables.profiles.shape[3]), np.float32),
        np.empty(count, np.int64),
        np.empty(count, np.float32),
        np.empty(count, np.float32),
        np.empty(count, np.int64),
        np.zeros((count + 1, 10), np.float32),
        np.zeros(padded, np.float32),
        np.zeros(padded, np.float32),
        np.zeros(padded, np.float32),
        np.zeros((count + 1, 2 * tables.width), np.float32),
    )


@kernel
def _move_to(
    y: float, tables: Tables, spill: float, row: _Row, listed: int, columns: int, dx: float
) -> tuple[int, int]:
    """Bring the first `listed` lenslets to this y, drop those that have ended, and sort the rest by x.

    Returns how many are left, and how many of them get a cut.
    """
    edge_x, edge_y, field, profiles = tables.edge_x, tables.edge_y, tables.field, tables.profiles
    lenslet, xs, beyonds, bin_of, splines, made = row.lenslet, row.x, row.beyond, row.bin, row.splines, row.made
    bins, size = edge_x.shape[1] - 1, splines.shape[1]
    kept = 0
    for n in range(listed):
        i = lenslet[n]
        if y > edge_y[i, bins] + spill:
            continue
        b = max(bin_of[i], 0)
        while b < bins - 1 and edge_y[i, b + 1] < y:
            b += 1
        if b != bin_of[i]:
            bin_of[i] = b
            for k in range(0, size, LANES):
                summed = load(profiles, b * 6 * size + k)
                for term in range(1, 6):
                    summed += splat(field[i, term]) * load(profiles, (b * 6 + term) * size + k)
                store(splines, i * size + k, summed)
        x = edge_x[i, b] + (y - edge_y[i, b]) * (edge_x[i, b + 1] - edge_x[i, b]) / (edge_y[i, b + 1] - edge_y[i, b])
        place = kept
        while place > 0 and xs[place - 1] > x:
            lenslet[place], xs[place], beyonds[place] = lenslet[place - 1], xs[place - 1], beyonds[place - 1]
            place -= 1
        lenslet[place], xs[place], beyonds[place] = i, x, max(edge_y[i, 0] - y, y - edge_y[i, bins]) - 0.5
        kept += 1
    count = 0
    for n in range(kept):
        gives_way = beyonds[n] > 0 and (
            (n > 0 and xs[n] - xs[n - 1] < CLOSEST and beyonds[n - 1] <= beyonds[n])
            or (n + 1 < kept and xs[n + 1] - xs[n] < CLOSEST and beyonds[n + 1] < beyonds[n])
        )
        if not gives_way and 0 <= xs[n] + dx < columns:
            made[count] = n
            count += 1
    return kept, count


@inline
def _take_row(pixels: Pixels, y: int, background: float, row: _Row, pad: int) -> None:
    data, weight = pixels.data[y], pixels.weight[y]
    into_data, into_weight, into_usable = row.data[pad:], row.weight[pad:], row.usable[pad:]
    for x in range(len(data)):
        into_data[x] = data[x] - np.float32(background)
    for x in range(len(data)):
        into_weight[x] = weight[x]
        into_usable[x] = weight[x] > 0


@kernel
def _fit_row(row: _Row, count: int, width: int, dx: float, prior: float) -> None:
    """Fill `row.sums` for the cuts that are made. _RESPONSE is the amplitude that a row of ones would give."""
    sums, splines, previous, made, xs, lenslet = row.sums, row.splines, row.previous, row.made, row.x, row.lenslet
    data, weights, usable = row.data, row.weight, row.usable
    size = splines.shape[1]
    last_left = -width
    for n in range(count):
        x = xs[made[n]] + dx
        centre, phase, tap = taps(x)
        left = min(max(int(np.floor(x)) + 1 + width // 2, 0), len(data) - width)  # in the padded row
        at = lenslet[made[n]] * size + int(np.floor(x)) + 1 - centre
        even, odd = (at + size // 2, at + 1) if phase else (at, at + size // 2)
        for k in range(0, width, LANES):
            first = splat(tap[0]) * load(splines, even + k) + splat(tap[1]) * load(splines, odd + k)
            second = splat(tap[2]) * load(splines, even + k + 1) + splat(tap[3]) * load(splines, odd + k + 1)
            store(previous, (n + 1) * 2 * width + k, first + second)
        sums[n, _PIVOT] = left
    for n in range(count):
        left = int(sums[n, _PIVOT])
        before = n * 2 * width + min(left - last_left, width)
        diagonal = link = pull = level = squares = covered = splat(0)
        for k in range(0, width, LANES):
            profile = load(previous, (n + 1) * 2 * width + k)
            weighted = profile * load(weights, left + k)
            diagonal += weighted * profile
            link += weighted * load(previous, before + k)
            pull += weighted * load(data, left + k)
            level += weighted
            squares += weighted * weighted
            covered += profile * load(usable, left + k)
        last_left = left
        sums[n, _DIAGONAL] = total(diagonal) * np.float32(1 + 1e-5) + prior
        sums[n, _LINK], sums[n, _PULL], sums[n, _LEVEL] = total(link), total(pull), total(level)
        sums[n, _SQUARES], sums[n, _COVERAGE] = total(squares), total(covered)

    inverse = amplitude = response = np.float32(0)
    for n in range(count):
        multiplier = sums[n, _LINK] * inverse
        inverse = np.float32(1) / max(sums[n, _DIAGONAL] - multiplier * sums[n, _LINK], sums[n, _DIAGONAL] * 1e-5)
        amplitude, response = sums[n, _PULL] - multiplier * amplitude, sums[n, _LEVEL] - multiplier * response
        sums[n, _PIVOT], sums[n, _AMPLITUDE], sums[n, _RESPONSE] = inverse, amplitude, response
    variance = amplitude = response = sums[count, _LINK] = np.float32(0)
    for n in range(count - 1, -1, -1):
        inverse = sums[n, _PIVOT]
        multiplier = sums[n + 1, _LINK] * inverse
        amplitude = sums[n, _AMPLITUDE] * inverse - multiplier * amplitude
        response = sums[n, _RESPONSE] * inverse - multiplier * response
        variance = inverse + multiplier * multiplier * variance
        sums[n, _AMPLITUDE], sums[n, _RESPONSE], sums[n, _VARIANCE] = amplitude, response, variance


@inline
def _admit(y: float, tables: Tables, spill: float, queue: np.ndarray, admitted: int, row: _Row, listed: int) -> int:
    """List the lenslets that have begun by this y, and return how many they are."""
    new = 0
    while admitted + new < len(queue) and tables.edge_y[queue[admitted + new], 0] - spill <= y:
        row.lenslet[listed + new] = queue[admitted + new]
        new += 1
    return new


@kernel
def fit_cuts(
    pixels: Pixels,
    tables: Tables,
    queue: np.ndarray,
    spill: float,
    shift: np.ndarray,
    background: float,
    stripes: float,
) -> Cuts:
    """Fit every row.

    `queue` is the lenslets in the order in which they begin, `spill` the rows that a trace lights beyond its
    band, and `stripes` the covariance of two nearby pixels of one row.
    """
    height, columns = pixels.data.shape
    first_row = np.floor(tables.edge_y[:, 0] + shift[1] - spill).astype(np.int64) - 1
    shape = (len(first_row), int(np.max(tables.edge_y[:, -1] - tables.edge_y[:, 0]) + 2 * spill) + 5)
    amplitude, variance, plain = np.zeros(shape, np.float32), np.zeros(shape, np.float32), np.zeros(shape, np.float32)
    coverage, saturated = np.zeros(shape, np.float32), np.zeros(shape, np.bool_)
    row = _workspace(tables, columns)
    sums, made, lenslet, xs, lost = row.sums, row.made, row.lenslet, row.x, pixels.lost
    admitted = listed = 0
    for y in range(height):
        new = _admit(y - shift[1], tables, spill, queue, admitted, row, listed)
        admitted += new
        listed, count = _move_to(y - shift[1], tables, spill, row, listed + new, columns, shift[0])
        _take_row(pixels, y, background, row, tables.width)
        _fit_row(row, count, tables.width, shift[0], pixels.prior)
        for n in range(count):
            i = lenslet[made[n]]
            r, alone = y - first_row[i], np.float32(1) / sums[n, _DIAGONAL]
            shared = max(sums[n, _RESPONSE] ** 2 - sums[n, _SQUARES] * alone * alone, 0)
            amplitude[i, r], variance[i, r] = sums[n, _AMPLITUDE], sums[n, _VARIANCE] + stripes * shared
            plain[i, r], coverage[i, r] = alone, sums[n, _COVERAGE]
            if coverage[i, r] < 0.9:
                x = int(xs[made[n]] + shift[0])
                saturated[i, r] = lost[y, x] or lost[y, min(x + 1, columns - 1)]
    return Cuts(first_row, amplitude, variance, plain, coverage, saturated)


@kernel
def explained(
    pixels: Pixels,
    tables: Tables,
    queue: np.ndarray,
    spill: float,
    rows: np.ndarray,
    floors: np.ndarray,
    dx: np.ndarray,
) -> tuple[np.ndarray, int]:
    """For each shift in x, by how much the cuts lower χ² in these rows, less their floors; and the number of cuts."""
    columns = pixels.data.shape[1]
    row = _workspace(tables, columns)
    gains = np.zeros(len(dx))
    admitted = listed = cuts = 0
    for y, floor in zip(rows, floors):  # noqa: B905 (numba has no `strict`)
        new = _admit(y, tables, spill, queue, admitted, row, listed)
        admitted += new
        listed, count = _move_to(float(y), tables, spill, row, listed + new, columns, 0.0)
        _take_row(pixels, y, floor, row, tables.width)
        cuts += count
        for trial in range(len(dx)):
            _fit_row(row, count, tables.width, dx[trial], pixels.prior)
            for n in range(count):
                gains[trial] += row.sums[n, _AMPLITUDE] * row.sums[n, _PULL]
    return gains, cuts
