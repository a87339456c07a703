"""The errors that the voxels of a combined cube share.

Resampling spreads each lenslet's noise over neighbouring voxels. A sky's noise comes in through every exposure that
used it, and the lenslet flat's error through all. How much these add up to depends only on the exposures' dithers,
angles and weights, which the cube carries along `member`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..extraction.covariance import full_matrix
from .resample import Views, noise_gain
from .stripes import image_stripes, shared_stripes

POSITIONS = ("detector_x", "detector_y")
_FINE, _COARSE = 48, 8  # voxels from the star within which each is worked out, and the step beyond
_COARSE_STEPS = 360  # across a mosaic, at most


class Sharing:
    """The sources of noise of a combined cube, from its variables."""

    def __init__(self, cube: Mapping[Any, Any]) -> None:
        x, y, angle, weight, index, share, ny, nx = (
            np.asarray(cube[name])
            for name in ("star_x", "star_y", "member_angle", "weight", "sky_index", "sky_weight", "field_y", "field_x")
        )
        x, y = (at.reshape(len(weight), -1).mean(axis=1) for at in (x, y))
        self._views, used = Views(x, y, np.radians(angle), (int(ny), int(nx))), np.flatnonzero(weight > 0)
        weight = weight / weight.sum()
        member, slot = np.nonzero((index >= 0) & (share > 0) & (weight > 0)[:, None])
        order = np.argsort(index[member, slot], kind="stable")
        member, slot = member[order], slot[order]
        shares = weight[member] * share[member, slot]
        self._sources = {
            "own": (used, used, np.sqrt(weight[used])),  # an exposure's variance is the inverse of its weight
            "sky": (index[member, slot], member, shares),
            "unshared sky": (np.arange(len(member)), member, shares),
            "flat": (0 * used, used, weight[used]),
        }

    def gain(self, noise: str, points: np.ndarray) -> np.ndarray:
        source, member, share = self._sources[noise]
        return noise_gain(np.ascontiguousarray(points, float), self._views, source.astype(np.int64), member, share)

    def ratio(self, noise: str, points: np.ndarray, other: str, other_points: np.ndarray) -> np.ndarray:
        above, below = self.gain(noise, points), self.gain(other, other_points)
        below = below if len(below) == len(above) else below.sum(keepdims=True)
        return np.divide(above, below, out=np.ones_like(above), where=below > 0)

    def coverage(self, points: np.ndarray) -> np.ndarray:
        """The share of the weight that the exposures have whose fields hold each point (…, dx and dy)."""
        (ny, nx), offset, covered = self._views.shape, points[..., 0] + 1j * points[..., 1], np.zeros(points.shape[:-1])
        _, used, weight = self._sources["flat"]
        for at, share in zip(used, weight, strict=True):
            place = complex(self._views.x[at], self._views.y[at]) + offset * np.exp(-1j * self._views.angle[at])
            covered += share * ((abs(place.real - (nx - 1) / 2) < nx / 2) & (abs(place.imag - (ny - 1) / 2) < ny / 2))
        return np.where(covered > 0, covered, 1)

    def maps(self, side: int, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        """(y, x): the skies' variance over what it would be unshared, and the share of the flat's that is left."""
        offsets, coarse = np.arange(side) - side // 2, max(_COARSE, side // _COARSE_STEPS)
        rounded = np.where(np.abs(offsets) <= _FINE, offsets, np.trunc(offsets / coarse) * coarse)
        (x, columns), (y, lines) = (np.unique(each, return_inverse=True) for each in (rounded, rounded[rows]))
        points = np.stack([*np.meshgrid(x, y), np.ones((len(y), len(x)))], axis=-1).reshape(-1, 1, 3)
        sky = self.ratio("sky", points, "unshared sky", points)
        flat = self.gain("flat", points) / self.coverage(points[:, 0]) ** 2
        sky, flat = (each.reshape(len(y), -1).astype(np.float32)[np.ix_(lines, columns)] for each in (sky, flat))
        return sky, flat

    @property
    def level_coherence(self) -> float:
        """As the first of `maps`, for a whole plane's level, which no dither changes."""
        source, _, share = self._sources["sky"]
        return float((np.bincount(source, share) ** 2).sum() / (share**2).sum()) if len(source) else 1.0


def combined_covariance(box: xr.Dataset, row: np.ndarray, column: np.ndarray) -> np.ndarray:
    """The covariance of the sum of the spaxels at these indices of a part of a combined cube, in memory."""
    flux, variance, sky, flat_share = (
        np.nan_to_num(box[name].values[..., row, column].astype(float))
        for name in ("flux", "variance", "sky_variance", "flat_share")
    )
    sharing, middle, scale = Sharing(box), float(box["star_index"]), np.nan_to_num(box["scale"].values)
    each = np.stack([box.lens_x.values[column] - middle, box.lens_y.values[row] - middle, np.ones(len(row))], axis=-1)
    lit = flux + np.nan_to_num(box["edge_level"].values)[:, None]
    own = np.maximum(variance - sky - flat_share * lit**2, 0).sum(axis=1)
    own *= sharing.ratio("own", each[None], "own", each[:, None])
    sky = sky.sum(axis=1) * sharing.ratio("sky", each[None], "sky", each[:, None])
    covered = sharing.coverage(each).mean()  # in a mosaic, only some exposures are averaged here
    level = len(row) ** 2 * np.nan_to_num(box["level_variance"].values) / covered
    correlation = box["correlation"].values[..., None]
    covariance = full_matrix((own + sky + level)[:, None], correlation)

    # A round aperture covers the same pattern of detector rows however the sky is turned.
    unshared = own.sum() + sky.sum() / sharing.ratio("sky", each[None], "unshared sky", each[None])[0]
    coherence = (own + sky).sum() / unshared if unshared > 0 else 1
    if "detector_x" in box.coords:
        stripes = shared_stripes(box, [box[name].values[row, column] for name in POSITIONS], correlation)
    else:
        stripes = image_stripes(box, np.bincount(row))
    in_counts = coherence * stripes + len(row) ** 2 * float(box["common_variance"])
    covariance += in_counts * np.outer(scale, scale) / covered

    # The flat scales each lenslet's whole spectrum, and the response and the cloud each whole plane.
    if (white := lit.sum(axis=0)).any():
        each[:, 2] = white / np.linalg.norm(white)
        spectrum = float(box["flat_error"]) * lit @ each[:, 2]
        covariance += sharing.gain("flat", each[None]) * np.outer(spectrum, spectrum) / covered**2
    relative = np.nan_to_num(np.asarray(box.get("response_covariance", 0))) + float(box.get("cloud_error", 0)) ** 2
    return covariance + relative * np.outer(*[flux.sum(axis=1)] * 2)
