"""What each exposure brings to a combined cube besides its pixels, and what they say together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from ..core import robust
from ..io import rebin
from . import air
from .align import NO_VALUE, Placement, tell
from .edge import Level, edge_level, edge_of, slope_image
from .frames import Frame
from .response import APERTURE, covariance_at
from .sharing import Sharing
from .star import white_image

TERMS = ("stripe_variance", "stripe_fall", "bin_rows", "common_variance", "flat_error")
_STILL = 0.02  # bins, below which a Doppler shift is not worth the interpolation
_FLAT_SHARE, _FLAT_SHARE_OF_MOSAIC = 0.5, 0.9  # of the exposures, whose edges must be flat if they are blank


@dataclass(frozen=True)
class Plan:
    """What the headers and the user say, before any pixel is read. The arrays are along the exposures."""

    names: list[str]
    angle: np.ndarray
    airmass: np.ndarray
    seconds: np.ndarray
    start: np.ndarray  # a modified Julian date
    stretch: np.ndarray  # the factor from its wavelengths to the result's, as the Earth's motion changes
    response: np.ndarray  # the number of its response
    pivots: tuple[float, ...]  # each response's airmass
    bins: tuple[np.ndarray, np.ndarray] | None  # their lower and upper edges
    edge: bool | None
    shape: tuple[int, int]
    side: int

    def doppler(self, at: int) -> sparse.csr_array | None:
        """The matrix that takes an exposure's flux densities to the result's wavelengths, if they differ."""
        if self.bins is None or abs(self.stretch[at] - 1) < _STILL * np.min(1 - self.bins[0] / self.bins[1]):
            return None
        edges = np.r_[self.bins[0], self.bins[1][-1]]
        return rebin.shares(edges * self.stretch[at], edges, density=True)


@dataclass(frozen=True)
class Member:
    """One exposure. Arrays are along the planes."""

    placement: Placement
    weight: float  # the inverse of its typical variance; 0 if it is left out
    scale: np.ndarray  # from DN/s to the result's unit, with the cloud's loss made good
    path: np.ndarray  # its `air_path`
    level: Level  # at the edge, in DN/s
    flat: bool  # whether the edge has no structure
    noise: np.ndarray  # a typical voxel's variance, in the result's unit
    sky_share: np.ndarray
    starlight_variance: np.ndarray
    correlation: np.ndarray
    terms: dict[str, float]


def measure_member(
    plan: Plan, at: int, frame: Frame, aligned_on: Any, row: Mapping[str, Any], response: Mapping[str, Any] | None
) -> Member:
    """`row` holds the exposure's part of the table of `align`."""
    values: dict[str, Any] = {
        name: np.atleast_1d(value) if name in ("star_x", "star_y") else value.item() for name, value in row.items()
    }
    placement, shape = Placement(**values), frame.values.shape
    path, scale = np.zeros(shape[0]), np.full(shape[0], 1 / placement.transparency)
    if response and plan.bins:
        (path,) = air.air_path(*plan.bins, plan.airmass[[at]], plan.pivots[plan.response[at]])
        scale *= np.exp(response["extinction"] * path) / response["response"]
    x, y = placement.star_x.mean(), placement.star_y.mean()
    edge = edge_of(shape, *(((shape[2] - 1) / 2, (shape[1] - 1) / 2) if aligned_on == "header" else (x, y)))
    level = Level(*map(np.nan_to_num, edge_level(frame, edge)))
    noise, correlation = frame.noise * scale**2, frame.correlation
    typical = float(robust.median(noise))
    if (matrix := plan.doppler(at)) is not None:
        noise, correlation = rebin.rebinned_covariance(matrix, noise, correlation)
    if not (placement.left_out or typical > 0):
        placement = replace(placement, left_out=NO_VALUE)
    weight, terms = 0.0 if placement.left_out else 1 / typical, {name: frame.number(name) for name in TERMS}
    flat = _is_flat(frame, edge, level)
    return Member(
        placement,
        weight,
        scale,
        path,
        level,
        flat,
        noise,
        frame.sky_share,
        frame.starlight_variance,
        correlation,
        terms,
    )


def _is_flat(frame: Frame, edge: np.ndarray, level: Level) -> bool:
    """Whether far parts of the edge differ by little more than neighbours do."""
    some = np.s_[:, :: 1 + edge.shape[1] // 256]
    white = white_image(frame.values[(..., *some)]) - slope_image(level.tilt, edge.shape)[some]
    white = np.where(edge[some], white, np.nan)
    return bool(robust.sigma(white) <= 2 * robust.sigma(np.diff(white, axis=0)) / np.sqrt(2))


def summarise(
    plan: Plan, members: Sequence[Member], aligned_on: Any, skies: Mapping[str, Any], responses: Sequence[Any]
) -> dict[str, Any]:
    """The result's variables that need no stacking, by name. It also gives the warnings."""
    result: dict[str, Any] = {
        name: np.array([vars(m.placement)[name] for m in members]) for name in vars(members[0].placement)
    }
    result |= {"left_out": result["left_out"].astype(object), "aligned_on": np.asarray(aligned_on, object)}
    table = {name: (("exposure", "plane")[: array.ndim], array) for name, array in result.items()}
    tell(xr.Dataset(table | {"angle": ("exposure", plan.angle)}, {"exposure": plan.names}))
    result["weight"] = np.array([each.weight for each in members]) / sum(each.weight for each in members)
    chosen = result["weight"] > 0
    used, weight = [each for each in members if each.weight], result["weight"][chosen]

    def column(values: Any) -> np.ndarray:
        return np.nan_to_num(np.array(list(values), float))

    scale, terms = column(m.scale for m in used), {name: column(m.terms[name] for m in used) for name in TERMS}
    noise = weight[:, None] ** 2 * column(m.noise for m in used)
    with np.errstate(divide="ignore", invalid="ignore"):
        correlation = (noise[:, None] * column(m.correlation for m in used)).sum(axis=0) / noise.sum(axis=0)
    result |= {"correlation": np.nan_to_num(correlation), "scale": weight @ scale}
    result |= {"opaque": np.isnan([each.scale for each in members]).all(axis=0)}
    result |= {name: weight @ terms[name] for name in ("stripe_fall", "bin_rows", "flat_error")}
    result["stripe_variance"] = weight**2 @ terms["stripe_variance"]

    blank = _is_blank(used, plan.shape, aligned_on == "header") if plan.edge is None else plan.edge
    levels = column(m.level.middle for m in used) * scale
    result |= {"edge_removed": blank, "edge_level": blank * (weight @ levels)}
    coherence = sharing_of(plan, result, skies).level_coherence
    shared = column(m.level.variance * (1 + m.sky_share * (coherence - 1)) for m in used) * scale**2
    result["level_variance"] = blank * (weight**2 @ shared)
    if not blank and len(used) >= 3 and all(each.flat for each in used) and aligned_on != "header":
        result["level_variance"] = levels.var(axis=0, ddof=1) * (weight**2).sum()  # what the skies did not follow
    starlight = column(m.starlight_variance * (1 + m.sky_share * coherence) for m in used)  # each is another's sky too
    result["level_variance"] += weight**2 @ (starlight * scale**2)
    result["common_variance"] = (not blank) * (weight**2 @ terms["common_variance"])

    passed, error = (np.nan_to_num(result[name][chosen]) for name in ("transparency", "transparency_error"))
    result["cloud_error"] = weight @ np.where(passed == 1, 0, error / passed)  # they share the clear ones' error
    if responses:
        paths, nights = column(m.path for m in used), plan.response[chosen]
        shares = [np.where(nights == number, weight, 0) for number in range(len(responses))]
        result |= _calibration(responses, shares, paths)
    ends = plan.start[chosen], plan.start[chosen] + plan.seconds[chosen] / 86400
    return result | {"exposure_time": plan.seconds[chosen].sum(), "mjd_start": ends[0].min(), "mjd_end": ends[1].max()}


def _calibration(responses: Sequence[Any], shares: Sequence[np.ndarray], paths: np.ndarray) -> dict[str, Any]:
    """What the responses of the nights, whose errors are independent, come to with these weights of the exposures."""
    used = [(response, share) for response, share in zip(responses, shares, strict=True) if share.any()]
    covariances = [share.sum() ** 2 * covariance_at(each, share @ paths / share.sum()) for each, share in used]
    return {
        "response_covariance": sum(covariances),
        **{name: sum(share.sum() * each[name] for each, share in used) for name in APERTURE},
    }


def sharing_of(plan: Plan, summary: Mapping[str, Any], skies: Mapping[str, Any]) -> Sharing:
    return Sharing({**summary, **skies, "member_angle": plan.angle, "field_y": plan.shape[0], "field_x": plan.shape[1]})


def _is_blank(used: Sequence[Member], shape: tuple[int, int], mosaic: bool) -> bool:
    """A target that reaches the edge gives it structure, or a steady level above 0.

    What is left of a sky wanders about 0, or tilts so that it falls below 0 on one side.
    """
    if np.mean([each.flat for each in used]) < (_FLAT_SHARE_OF_MOSAIC if mosaic else _FLAT_SHARE):
        return False
    level = np.array([each.level.middle[np.isfinite(each.scale)].sum() for each in used])
    fall = np.mean([np.abs(each.level.tilt) @ shape[::-1] / 2 for each in used])
    return bool(abs(level.mean()) < fall or (len(used) >= 3 and abs(level.mean()) < 2 * level.std()))
