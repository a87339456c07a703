"""The exposures of one target in one night, and what their metrics tell an observer. No pixel is read."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import xarray as xr

from ..instrument.keywords import is_offset_sky, plain_name
from ..report.entries import Entry
from ..report.odd import odd_stars
from ..report.star import PREFIXES, spot_of
from ..sequence.frames import nights_of
from ..sequence.star import SURE, Spot, usual_spot

_IMAGES = 4  # exposures, which are enough for the image of a point source


@dataclass(frozen=True)
class Target:
    """All in one set-up, and in order of time."""

    exposures: tuple[Entry, ...]
    skies: tuple[Entry, ...]
    unmasked: tuple[Entry, ...]  # exposures of this star or another, that show the image of a point source
    usual: Spot | None  # its star
    faults: dict[str, str]  # by name: why an exposure is of no use

    @property
    def masked(self) -> bool:
        return self.usual is not None and self.usual.masked

    @property
    def used(self) -> tuple[Entry, ...]:
        return tuple(entry for entry in self.exposures if entry.name not in self.faults)


def target_at(shown: Entry, entries: Iterable[Entry], marked: Entry | None = None) -> Target | None:
    """The target of this exposure. For a sky or a calibration frame it is the target before, or else the next.

    Skies are the exposures that their header calls so, and the `marked` one.
    """

    def is_sky(entry: Entry) -> bool:
        return entry.is_sky or entry is marked

    science = [each for each in entries if each.exposure and each.kind == "science" and each.state == "done"]
    science.sort(key=lambda entry: (entry.order, entry.name))
    stars = [entry for entry in science if not is_sky(entry)]
    if not stars:
        return None
    before = [entry for entry in stars if (entry.order, entry.name) <= (shown.order, shown.name)]
    last = before[-1] if before else stars[0]
    nights = nights_of(np.array([entry.order for entry in science]))
    tonight = nights[[entry.name for entry in science].index(last.name)]
    alike = [entry for entry, night in zip(science, nights, strict=True) if night == tonight and _alike(entry, last)]

    own = [entry for entry in alike if not is_sky(entry) and plain_name(entry.target) == plain_name(last.target)]
    runs = [(sky, list(run)) for sky, run in groupby(alike, is_sky)]
    skies = [*_skies_beside(runs, {entry.name for entry in own}, last.target)]
    if marked and marked.name not in {sky.name for sky in skies} and marked.state == "done" and _alike(marked, last):
        skies = sorted([*skies, marked], key=lambda entry: (entry.order, entry.name))
    usual, odd = usual_spot([spot_of(entry.metrics) for entry in own]), odd_stars(alike)
    faults = {entry.name: fault for entry in own if (fault := _fault(entry, usual, odd))}
    clear = [entry for entry in alike if not is_sky(entry) and entry.name not in odd and _shows_a_point(entry)]
    return Target(tuple(own), tuple(skies), _nearest_star(clear, last), usual, faults)


def _alike(entry: Entry, other: Entry) -> bool:
    """Whether two exposures can be stacked."""
    assert entry.exposure and other.exposure
    return entry.exposure.view == other.exposure.view and bool(entry.optics) == bool(other.optics)


def _skies_beside(runs: list[tuple[bool, list[Entry]]], own: set[str], target: str) -> Iterator[Entry]:
    """The runs of skies just before or after one of the target's exposures, but no other star's offset skies."""
    for at, (is_sky, run) in enumerate(runs):
        neighbours = [others[-1] for _, others in runs[:at][-1:]] + [others[0] for _, others in runs[at + 1 : at + 2]]
        for sky in run if is_sky and any(entry.name in own for entry in neighbours) else ():
            facts = vars(sky.exposure)
            if not is_offset_sky(facts) or plain_name(facts["target"]) == plain_name(target):
                yield sky


def _fault(entry: Entry, usual: Spot | None, odd: dict[str, str]) -> str:
    spot = spot_of(entry.metrics)
    if entry.verdict == "bad":
        return "has the verdict bad"
    if entry.name in odd:
        return odd[entry.name]
    if usual and spot and spot.contrast > SURE and spot.masked != usual.masked:
        return f"seems to have its star {'behind' if spot.masked else 'off'} the mask, unlike the others"
    return ""


def _shows_a_point(entry: Entry) -> bool:
    spot = spot_of(entry.metrics)
    return bool(spot and spot.contrast > SURE and not spot.masked and not entry.is_saturated and entry.verdict != "bad")


def _nearest_star(clear: list[Entry], last: Entry) -> tuple[Entry, ...]:
    """A few of these exposures, all of one star: the target's own if there are any, and else the nearest in time."""
    clear = sorted(clear, key=lambda entry: (entry.target != last.target, abs(entry.order - last.order)))
    chosen = [entry for entry in clear if entry.target == clear[0].target][:_IMAGES]
    return tuple(sorted(chosen, key=lambda entry: (entry.order, entry.name)))


def history(target: Target) -> xr.Dataset:
    """The target's metrics along `exposure`, with NaN for what was not measured, and the progress of the sequence.

    `star_x`, `star_y` and `star_fwhm` are in arcseconds, the first two from the field's centre. Behind a mask, the
    width and `star_flux` are the halo's. `integrated` is the seconds in the exposures that are `used`, `turned` the
    degrees through which the sky turns in those, and `sky_seconds` the time in the skies.
    """
    exposures = target.exposures
    metrics = {f"star_{name}": PREFIXES[target.masked] + name for name in ("x", "y", "fwhm", "flux")} | {"well": "well"}
    columns = {name: np.array([e.metrics.get(key, np.nan) for e in exposures], float) for name, key in metrics.items()}
    columns["used"] = np.array([entry.name not in target.faults for entry in exposures])
    used = [entry.exposure for entry in target.used if entry.exposure]
    angles = [each.north_angle for each in used if each.north_angle is not None]
    totals = {
        "integrated": sum(each.seconds for each in used) if all(each.seconds for each in used) else np.nan,
        "turned": np.ptp(np.unwrap(angles, period=360)) if angles else np.nan,
        "sky_seconds": sum(entry.exposure.seconds for entry in target.skies if entry.exposure),
    }
    coords = {"exposure": [entry.name for entry in exposures], "mjd": ("exposure", [e.order for e in exposures])}
    return xr.Dataset({name: ("exposure", values) for name, values in columns.items()} | totals, coords)


def ended(entry: Entry) -> float | None:
    """The modified Julian date at which a watched file was written, or else at which the exposure ended."""
    if entry.written or entry.mjd is None:
        return entry.written or None
    return entry.mjd + (entry.exposure.seconds if entry.exposure else 0) / 86400
