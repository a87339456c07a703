"""The metrics of the exposures, over time."""

from collections.abc import Container, Sequence

import numpy as np
from matplotlib import dates
from matplotlib.figure import Figure

from ..core.errors import printable
from ..instrument.values import UNIX_EPOCH
from .entries import Entry
from .pictures import Picture, of_figure

_PANELS = {  # label, factor, and a range that the axis always holds, so that noise does not look like a trend
    "sky": ("sky\n(DN/s)", 1, (0, 1)),
    "background": ("background\n(DN/s)", 1, (-0.5, 0.5)),
    "shift_x": ("flexure in x\n(pixel)", 1, (-0.1, 0.1)),
    "shift_y": ("drift in y\n(pixel)", 1, (-0.1, 0.1)),
    "turn": ("turn\n(degree)", 1, (-0.005, 0.005)),
    "saturated": ("saturated\n(%)", 100, (0, 0.01)),
    "reduced_chi2": ("reduced χ²", 1, (0.9, 1.1)),
}
_ODD = "#b79cea"  # red and amber are kept for verdicts
_LEAST_MARGIN = np.timedelta64(30, "s")  # or matplotlib would draw years about a single exposure


def draw_trends(entries: Sequence[Entry], odd: Container[str]) -> Picture | None:
    figure = trends_figure(entries, odd)
    return of_figure("The exposures' metrics over time", figure) if figure else None


def trends_figure(entries: Sequence[Entry], odd: Container[str]) -> Figure | None:
    """One panel for each metric that was measured, against UTC, or in order if some exposure has no date."""
    measured = {name: panel for name, panel in _PANELS.items() if any(name in entry.metrics for entry in entries)}
    if not measured:
        return None
    dated = all(entry.mjd is not None for entry in entries)
    when = _times(entries) if dated else np.arange(1, len(entries) + 1)
    modes = np.array([printable(entry.mode) for entry in entries])
    is_odd = np.array([entry.name in odd for entry in entries])
    size = 4 if len(entries) < 300 else 2

    figure = Figure(figsize=(11, 0.8 + 1.15 * len(measured)), layout="constrained")
    panels = figure.subplots(len(measured), sharex=True, squeeze=False)[:, 0]
    for axes, (name, (label, factor, least)) in zip(panels, measured.items(), strict=True):
        values = factor * np.array([entry.metrics.get(name, np.nan) for entry in entries])
        if is_odd.any():
            axes.plot(when[is_odd], values[is_odd], "o", color=_ODD, markersize=size + 5, label="odd")
        for mode in np.unique(modes):
            axes.plot(when[modes == mode], values[modes == mode], "o", markersize=size, label=mode)
        axes.update_datalim([(0, limit) for limit in least], updatex=False)
        axes.margins(0.02, 0.12)
        axes.set_ylabel(label)
        axes.grid(color="#e6e9ee")

    bottom = panels[-1]
    bottom.set_xlabel("UTC" if dated else "exposure")
    if dated:
        margin = max((when.max() - when.min()) / 50, _LEAST_MARGIN)
        bottom.set_xlim(when.min() - margin, when.max() + margin)
        bottom.xaxis.set_major_formatter(dates.ConciseDateFormatter(bottom.xaxis.get_major_locator()))
    else:
        bottom.locator_params("x", integer=True)
    for text in figure.legend(handles=list(bottom.lines), loc="outside upper left", ncols=8, frameon=False).get_texts():
        text.set_parse_math(False)  # a mode's name may come from a header
    return figure


def _times(entries: Sequence[Entry]) -> np.ndarray:
    days = np.array([entry.order for entry in entries]) - UNIX_EPOCH
    return np.rint(days * 86_400e3).astype("datetime64[ms]")
