"""One trace's cross-profile in each row of a strip, summed against the image. Each pixel is a vector's lane."""

from typing import NamedTuple

import numpy as np

from ...core import vectors as wide
from ...core.compiled import inline
from ...core.vectors import LANES as ROWS
from ...core.vectors import prefetch, store, where
from ..psflet import FIELD_TERMS
from ..traces import Tables
from .memory import empty, zeros
from .splines import apply_taps
from .vectors import HALF_LANES, load, splat, totals, transpose

# After the four taps' places: the profile's first pixel, or 0 for no fit, and where the last trace's lies under it.
LEFT, UNDER = 4, 5
SUMS = HALF_LANES
_ROW_STARTS = SUMS * np.arange(HALF_LANES, dtype=np.intp)


class Sampling(NamedTuple):
    """The profiles' splines, and room to work. Rows of pixels have a margin of a profile's width on each side."""

    profiles: np.ndarray
    field: np.ndarray  # (lenslet, term)
    pieces: tuple[int, ...]  # see `Tables`
    steps: int  # coefficients in a pixel
    pixels: np.ndarray  # (row, data or weight, x)
    splines: np.ndarray  # (bin - the strip's first, coefficient)
    weights: np.ndarray  # (tap, row)
    places: np.ndarray  # (trace, 6, row)
    parts: np.ndarray  # (row, sum)
    last: np.ndarray  # (row, 2 × width): the last row flux's profile, between zeros
    kept: np.ndarray  # (trace or 1, row, width)


def sampling_for(tables: Tables, steps: int, columns: int, keep: bool) -> Sampling:
    width, count = tables.width, len(tables.field)
    return Sampling(
        tables.profiles,
        tables.field,
        tables.pieces,
        steps,
        zeros((ROWS, 2, columns + 2 * width)),
        empty(tables.profiles.shape[1:]),
        zeros((4, ROWS)),
        np.empty((count, 6, ROWS), np.uint16),
        zeros((ROWS, SUMS)),
        zeros((ROWS + 1, 2 * width)),
        empty((max(count * keep, 1), ROWS, width)),
    )


@inline
def width_of(sampling: Sampling) -> int:
    return HALF_LANES * len(sampling.pieces)


@inline
def copy(source: np.ndarray, target: np.ndarray, count: int) -> None:
    for x in range(count):
        target[x] = source[x]


@inline
def give(sampling: Sampling, plane: int, image: np.ndarray, top: int) -> None:
    """Copy a plane of `pixels` to a strip of an image."""
    for r in range(min(ROWS, len(image) - top)):
        copy(sampling.pixels[r, plane, width_of(sampling) :], image[top + r], image.shape[1])


@inline
def clear(sampling: Sampling) -> None:
    for k in range(0, sampling.pixels.size, HALF_LANES):
        store(sampling.pixels, k, splat(0))


@inline
def sum_terms(i: int, first: int, final: int, sampling: Sampling) -> None:
    """A lenslet's splines in these few bins, over which their small change with the field is taken as linear."""
    profiles, field = sampling.profiles, sampling.field[np.uint64(i)]
    share = np.float32(1) / np.float32(max(final - first, 1))
    for k in range(0, profiles.shape[2], wide.LANES):
        change = last = wide.vector(-0.0)
        for term in range(1, FIELD_TERMS):
            change += wide.load(profiles, (term, first, k)) * field[term]
            last += wide.load(profiles, (term, final, k)) * field[term]
        step, b, left = (last - change) * share, 0, np.float32(final - first)
        while left >= 0:  # LLVM would unroll a loop that it can count, which costs more than it saves
            store(sampling.splines, (b, k), wide.load(profiles, (0, first + b, k)) + change)
            change, b, left = change + step, b + 1, left - np.float32(1)


@inline
def sum_rows(n: int, sampling: Sampling, sums: np.ndarray) -> None:
    """For the strip's nth trace: ΣwPd, ΣwP, ΣwP² and ΣwPQ, and then the same with w = 1 for usable pixels.

    Q is the profile of the last row flux in the row.
    """
    pixels, splines, taps, places, parts, last, kept = sampling[4:]
    width, plane, slot, at = width_of(sampling), pixels.shape[2], min(n, len(kept) - 1) * ROWS, np.uint64(n)
    for r in range(ROWS):
        if places[at, LEFT, r]:
            signal = level = diagonal = link = even_signal = coverage = even_diagonal = even_link = splat(-0.0)
            pixel, before = 2 * r * plane + places[at, LEFT, r], 2 * r * width + places[at, UNDER, r]
            prefetch(pixels, pixel + 2 * width)
            prefetch(pixels, pixel + 2 * width + plane)
            four = places[at, 0, r], places[at, 1, r], places[at, 2, r], places[at, 3, r]
            weights = taps[0, r], taps[1, r], taps[2, r], taps[3, r]
            for k in range(0, width, HALF_LANES):
                profile, other = apply_taps(splines, k, four, weights), load(last, before + k)
                data, weight = load(pixels, pixel + k), load(pixels, pixel + plane + k)
                weighted, usable = profile * weight, where(weight > 0, profile, 0)
                signal, level = signal + weighted * data, level + weighted
                diagonal, link = diagonal + weighted * profile, link + weighted * other
                even_signal, coverage = even_signal + usable * data, coverage + usable
                even_diagonal, even_link = even_diagonal + usable * profile, even_link + usable * other
                store(kept, (slot + r) * width + k, profile)
            for k in range(0, width, HALF_LANES):
                store(last, (2 * r + 1) * width + k, load(kept, (slot + r) * width + k))
            store(
                parts,
                r * SUMS,
                totals((signal, level, diagonal, link, even_signal, coverage, even_diagonal, even_link)),
            )
        else:
            store(parts, r * SUMS, splat(0))
    for r in range(0, ROWS, HALF_LANES):
        transpose(parts, _ROW_STARTS, r * SUMS, sums, r, ROWS)


@inline
def paint(n: int, one: np.ndarray, other: np.ndarray, sampling: Sampling) -> None:
    """Add the nth trace's profiles, times two sets of amplitudes, to the two planes of `pixels`."""
    pixels, width, plane = sampling.pixels, width_of(sampling), sampling.pixels.shape[2]
    for r in range(ROWS):
        left, first, second = sampling.places[np.uint64(n), LEFT, r], splat(one[r]), splat(other[r])
        if not left:
            continue
        for k in range(0, width, HALF_LANES):
            profile, at = load(sampling.kept, (n * ROWS + r) * width + k), 2 * r * plane + left + k
            store(pixels, at, load(pixels, at) + first * profile)
            store(pixels, at + plane, load(pixels, at + plane) + second * profile)
