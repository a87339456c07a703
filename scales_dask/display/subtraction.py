"""Subtracting one exposure from another, for the page."""

from collections.abc import Iterable

from ..extraction.sky import subtract_mean
from ..report.entries import Entry
from .catalogue import Reduced


def one_before(entry: Entry, entries: Iterable[Entry]) -> Entry | None:
    """The last exposure of its mode that was taken before this one."""
    alike = (each for each in entries if each.exposure and each.mode == entry.mode)
    older = [each for each in alike if (each.order, each.name) < (entry.order, entry.name)]
    return max(older, key=lambda each: (each.order, each.name), default=None)


def why_not(entry: Entry, sky: Entry) -> str:
    """Why this sky cannot be subtracted; empty if it can."""
    if sky.name == entry.name:
        return "This is the sky, which is subtracted from the others."
    if not (entry.exposure and sky.exposure):
        return f"Nothing is subtracted: {sky.name} has no picture."
    return "" if entry.exposure.view == sky.exposure.view else f"Nothing is subtracted: {sky.name} has another set-up."


def doubt_about(sky: Entry) -> str:
    """The warning that goes with a difference, if what is subtracted is not known to be good."""
    if not (fault := sky.doubt or (sky.state if sky.message else "")):
        return ""
    return f"{sky.name}, which is subtracted, is {fault}: {'; '.join(sky.reasons) or sky.brief(sky.message)}"


def are_alike(shown: Reduced, entry: Entry, other: Reduced, sky: Entry) -> bool:
    """Whether the sky has a cube that was made as the one shown was, if any is."""
    if shown.cube is None or other.cube is None:
        return shown.cube is None
    made_alike = (shown.method, entry.optics, shown.skies) == (other.method, sky.optics, other.skies)
    return made_alike and shown.cube.flux.shape == other.cube.flux.shape


def difference(shown: Reduced, sky: Reduced) -> Reduced:
    cube = None if shown.cube is None or sky.cube is None else subtract_mean(shown.cube, [sky.cube]).compute()
    return shown._replace(slope=subtract_mean(shown.slope, [sky.slope]).compute(), cube=cube)
