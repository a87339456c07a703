"""Which exposures stand out from their neighbours."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ..core.robust import MAD_TO_SIGMA
from ..sequence.star import odd_star, usual_spot
from .entries import Entry
from .star import spot_of

NEIGHBOURS = 11  # exposures of the same target and mode, whose median is what is usual
SIGMAS = 5
POOR_FIT = 10.0  # reduced χ²; the features of a bright real sky give about 5
# For each metric: what to call it, and the least change that matters, as a share of the usual value plus an amount.
_CHANGES = {
    "sky": ("sky level", 0.1, 0.5),
    "peak": ("peak", 0.3, 0),
    "background": ("background", 0.1, 0.5),
    "shift_x": ("flexure", 0, 0.2),
    "shift_y": ("drift", 0, 0.2),
    "turn": ("turn", 0, 0.01),
    "reduced_chi2": ("reduced χ²", 0.2, 0),
}


def oddities(entries: Sequence[Entry]) -> dict[str, list[str]]:
    """What is odd about each exposure that is, by name. The entries are in order of time."""
    odd, series = defaultdict(list), defaultdict(list)
    for name, fault in odd_stars(entries).items():
        odd[name].append(fault)
    for entry in entries:
        if entry.is_saturated:
            odd[entry.name].append(f"{100 * entry.metrics['saturated']:.2g}% saturated")
        if (chi2 := entry.metrics.get("reduced_chi2", 0)) > POOR_FIT:
            odd[entry.name].append(f"poor fit, reduced χ² {chi2:.3g}")
        for metric in entry.metrics.keys() & _CHANGES.keys() if entry.kind == "science" else ():
            series[metric, entry.target, entry.mode].append(entry)
    for (metric, _, _), members in sorted(series.items()):
        if len(members) < 3:
            continue
        label, share, amount = _CHANGES[metric]
        values = np.array([entry.metrics[metric] for entry in members], float)
        usual = (
            ndimage.median_filter(values, NEIGHBOURS, mode="mirror") if values.size > NEIGHBOURS else np.median(values)
        )
        change, usual = np.abs(values - usual), np.broadcast_to(usual, values.shape)
        limit = np.maximum(SIGMAS * MAD_TO_SIGMA * np.median(change), share * np.abs(usual) + amount)
        for at in np.flatnonzero(change > limit):
            odd[members[at].name].append(f"{label} {values[at]:.3g}, usually {usual[at]:.3g}")
    return dict(odd)


def odd_stars(entries: Sequence[Entry]) -> dict[str, str]:
    """By name, the exposures whose star is unlike the usual one of their target, as `combine` would find.

    Exposures of another length are judged apart, since they are often of the star with no mask.
    """
    series, faults = defaultdict(list), dict[str, str]()
    for entry in entries:
        if entry.exposure and not entry.is_sky:
            series[entry.target, entry.mode, round(entry.exposure.seconds, 1)].append(entry)
    for members in series.values():
        if usual := usual_spot([spot_of(entry.metrics) for entry in members]):
            spots = {entry.name: spot_of(entry.metrics, usual.masked) for entry in members}
            faults |= {name: fault for name, spot in spots.items() if spot and (fault := odd_star(spot, usual))}
    return faults
