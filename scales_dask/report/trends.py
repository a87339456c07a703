"""The metrics of the exposures, over time."""

from collections.abc import Container, Sequence
from itertools import cycle

import numpy as np

from .charts import COLOURS, Panel, Series, chart
from .entries import Entry
from .pictures import Picture, of_chart

_PANELS = {  # label, factor, and a range that the axis always holds, so that noise does not look like a trend
    "sky": ("sky\n(DN/s)", 1, (0, 1)),
    "background": ("background\n(DN/s)", 1, (-0.5, 0.5)),
    "shift_x": ("flexure in x\n(pixel)", 1, (-0.1, 0.1)),
    "shift_y": ("drift in y\n(pixel)", 1, (-0.1, 0.1)),
    "turn": ("turn\n(degree)", 1, (-0.005, 0.005)),
    "saturated": ("saturated\n(%)", 100, (0, 0.01)),
    "reduced_chi2": ("reduced χ²", 1, (0.9, 1.1)),
}
_ODD = "#e57373"


def draw_trends(entries: Sequence[Entry], odd: Container[str]) -> Picture | None:
    """One panel for each metric that was measured, against UTC, or in order if some exposure has no date."""
    measured = {name: panel for name, panel in _PANELS.items() if any(name in entry.metrics for entry in entries)}
    if not measured:
        return None
    dated, size = all(entry.mjd is not None for entry in entries), 6 if len(entries) < 300 else 3
    when = np.array([entry.order if dated else number for number, entry in enumerate(entries, 1)])
    modes, marked = np.array([entry.mode for entry in entries]), np.array([entry.name in odd for entry in entries])
    groups = [("odd", marked, _ODD, size + 7)] * bool(marked.any())
    groups += [(mode, modes == mode, colour, size) for mode, colour in zip(np.unique(modes), cycle(COLOURS))]
    panels = []
    for name, (label, factor, least) in measured.items():
        values = factor * np.array([entry.metrics.get(name, np.nan) for entry in entries])
        series = [Series(key, when[own], values[own], colour, width) for key, own, colour, width in groups]
        panels.append(Panel(label, series, least))
    return of_chart("The exposures' metrics over time", chart(panels, "UTC" if dated else "exposure", 1100, 103, dated))
