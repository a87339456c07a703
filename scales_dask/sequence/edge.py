"""What is left of the sky in one exposure, from the part of its field that is furthest from the star."""

from typing import NamedTuple

import numpy as np

from ..core import robust
from .frames import Frame

_TILT_SAMPLE = 50_000  # pixels, which fix a tilt far better than any photometry needs
_CLEAR_TILT = 5.0  # times its error, from which a tilt is more than noise


class Level(NamedTuple):
    """The sky's level in each plane. It tilts only across the imager, whose field is six times as wide."""

    middle: np.ndarray  # (plane): at the field's centre
    tilt: np.ndarray  # its change from one pixel to the next, along x and y
    variance: np.ndarray  # (plane)

    def over(self, shape: tuple[int, ...]) -> np.ndarray:
        """An array that broadcasts to (plane, y, x)."""
        middle = self.middle.astype(np.float32)[:, None, None]
        return middle + slope_image(self.tilt, shape) if self.tilt.any() else middle


def slope_image(tilt: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """(y, x): a tilted plane that is 0 at the centre."""
    y, x = (np.arange(size) - (size - 1) / 2 for size in shape[-2:])
    return (tilt[0] * x).astype(np.float32) + (tilt[1] * y).astype(np.float32)[:, None]


def edge_of(shape: tuple[int, ...], x: float, y: float, reach: float = np.inf) -> np.ndarray:
    """(y, x): of the pixels within `reach` of a place, the third that is furthest from it."""
    rows, columns = (np.arange(size, dtype=np.float32) for size in shape[-2:])
    squared = (columns - np.float32(x)) ** 2 + (rows[:, None] - np.float32(y)) ** 2
    within = squared <= reach**2
    return within & (squared >= np.quantile(squared[within], 2 / 3))


def edge_level(frame: Frame, edge: np.ndarray) -> Level:
    """Each plane's median at the edge, after an image's tilt is taken out. It is NaN where a plane has no value."""
    tilt = tilt_of(frame.values[0], edge) if len(frame.values) == 1 else np.zeros(2)
    values = (frame.values - slope_image(tilt, edge.shape) if tilt.any() else frame.values)[:, edge]
    count = np.isfinite(values).sum(axis=1)
    return Level(robust.median(values, axis=1), tilt, np.pi / 2 * frame.noise / np.maximum(count, 1))


def tilt_of(image: np.ndarray, where: np.ndarray | bool = True) -> np.ndarray:
    """The slopes along x and y of a plane through these pixels, which stars do not pull; 0 unless they are clear."""
    step = 1 + int(np.sqrt(np.broadcast_to(where, image.shape).sum() / _TILT_SAMPLE))
    rows, columns = (step * each for each in np.nonzero((where & np.isfinite(image))[::step, ::step]))
    values, tilt = image[rows, columns].astype(float), np.zeros(2)
    if not values.size:
        return tilt
    places = np.stack([columns - columns.mean(), rows - rows.mean()], axis=1)
    solver = np.linalg.pinv(places)
    for _ in range(4):
        rest = values - places @ tilt
        scatter = float(robust.sigma(rest))
        tilt += solver @ np.clip(rest - robust.median(rest), -3 * scatter, 3 * scatter)
    return tilt if np.linalg.norm(places @ tilt) > _CLEAR_TILT * scatter else np.zeros(2)
