"""What shows between the traces: the sums from which the background, the wings and the stripes are fitted.

The background shows in the gaps between the traces. We fit the traces in each row, and measure it from what is left.
If the fit leaves a residual r, and would leave u of a row of ones, a background b shows as r = b·u. So Σvur / Σvu²
measures it. The weights v distrust the surroundings of bright light, where the profiles are only good to a per cent.
"""

from typing import Any, NamedTuple

import numpy as np

from ..core.compiled import kernel
from .optimal import model_rows
from .traces import Traces
from .weights import WeightedImage

index: Any = np.uint64  # an unsigned index spares a test
CELL = 8  # pixels
MODEL_ERROR = 0.01  # of the light in the brightest four pixels of a row nearby
NEARBY = 3  # rows
WEIGHTED_SUM, PRECISION, LIGHT, SQUARES, COUNT, NOISE = range(
    6
)  # Σvur, Σvu², the model, Σvr², pixels, and Σ variance × v


class Gaps(NamedTuple):
    segments: np.ndarray  # (quantity, y, x // CELL)
    columns: np.ndarray  # (WEIGHTED_SUM or PRECISION, x)


def sum_gaps(image: WeightedImage, traces: Traces, prior: float) -> Gaps:
    height, width = image.data.shape
    gaps = Gaps(np.zeros((6, height, -(-width // CELL)), np.float32), np.zeros((2, width), np.float32))
    _sum(image, *model_rows(image, traces, prior), gaps)
    return gaps


@kernel
def _sum(image: WeightedImage, model: np.ndarray, mimic: np.ndarray, gaps: Gaps) -> None:
    (height, width), cells, one = model.shape, gaps.segments.shape[2], np.float32(1)
    fours = np.zeros((height, 2 * cells + 2), np.float32)
    for y in range(height):
        for k in range(index(width // 4)):
            x = index(4) * k
            four = model[y, x] + model[y, x + index(1)] + model[y, x + index(2)] + model[y, x + index(3)]
            fours[y, k + index(1)] = four
    nearby, doubt = np.empty(2 * cells + 2, np.float32), np.empty(cells * CELL, np.float32)
    values = np.zeros((6, cells * CELL), np.float32)
    for y in range(height):
        nearby[:] = 0
        for other in range(max(y - NEARBY, 0), min(y + NEARBY + 1, height)):
            for k in range(len(nearby)):
                most = nearby[k] if nearby[k] > fours[other, k] else fours[other, k]
                nearby[k] = most + np.float32(0)  # the sum spares a masked store, which is slow
        for k in range(index(2 * cells)):
            error = np.float32(MODEL_ERROR) * (
                nearby[k + index(1)] + np.float32(0.1) * (nearby[k] + nearby[k + index(2)])
            )
            for x in range(index(4)):
                doubt[index(4) * k + x] = error * error
        data, weight, light, like = image.data[y], image.weight[y], model[y], mimic[y]
        for x in range(width):
            trust = one / (one + weight[x] * doubt[x])
            values[NOISE, x] = trust * np.float32(weight[x] > 0)
            values[COUNT, x], doubt[x] = np.float32(weight[x] > 0), weight[x] * trust
        for x in range(width):
            residual, unexplained = data[x] - light[x], one - like[x]
            values[WEIGHTED_SUM, x], values[PRECISION, x] = doubt[x] * unexplained * residual, doubt[x] * unexplained**2
            values[SQUARES, x] = doubt[x] * residual * residual
        for x in range(width):
            values[LIGHT, x] = light[x]
        for quantity in range(6):
            row, sums = values[quantity], gaps.segments[quantity, y]
            for k in range(index(cells)):
                total = np.float32(0)
                for x in range(index(CELL)):
                    total += row[index(CELL) * k + x]
                sums[k] = total
        for quantity in (WEIGHTED_SUM, PRECISION):
            for x in range(width):
                gaps.columns[quantity, x] += values[quantity, x]
