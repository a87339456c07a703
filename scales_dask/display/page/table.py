"""The list of exposures, and the sky's level through the night."""

from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any

import numpy as np
import panel as pn
from bokeh.models import ColumnDataSource, CustomJS, DataTable, NumberFormatter, StringFormatter, TableColumn

from ...core.errors import printable
from ...report.entries import Entry
from . import style

_PINNED = 5  # failures, the newest, that stay at the top of the table
_COLUMNS = {  # title, width, and the format of a number
    "time": ("UTC", 58, None),
    "name": ("exposure", 110, None),
    "note": ("verdict", 56, None),
    "target": ("target", 88, None),
    "mode": ("mode", 64, None),
    "saturated": ("sat. %", 42, "0.000"),
    "peak": ("peak", 40, "0"),
    "flexure": ("flex.", 36, "0.00"),
}
_COLOURS = {"FAILED": style.RED, "bad": style.RED, "doubtful": style.AMBER, "pending": style.AMBER,
            "odd": style.VIOLET, "skipped": style.FAINT}  # fmt: skip


class ExposureTable:
    """Failures first, and then the newest. Bokeh's plain formatters put text into cells as text."""

    def __init__(self, chosen: Callable[[Entry], None]) -> None:
        self.rows: list[Entry] = []
        self._chosen, self._quiet = chosen, False
        self._source = ColumnDataSource(_columns([], {}, None), name="exposures")
        colour = {"text_color": {"field": "colour"}}
        columns = [
            TableColumn(
                field=field,
                title=title,
                width=width,
                formatter=NumberFormatter(format=number, nan_format="", text_align="right", **colour)
                if number
                else StringFormatter(**colour),
            )
            for field, (title, width, number) in _COLUMNS.items()
        ]
        table = DataTable(source=self._source, columns=columns, index_position=None, row_height=23, reorderable=False)
        table.update(sizing_mode="stretch_both", autosize_mode="none")
        # By itself the table is drawn again only when its number of rows changes.
        self._source.js_on_change("data", CustomJS(args={"view": table.view}, code="view.change.emit()"))
        self._source.selected.on_change("indices", self._picked)
        self.table = pn.pane.Bokeh(table, sizing_mode="stretch_both", margin=0, css_classes=["exposures"])

        trend = style.over_time("Sky level in DN/s, over UTC")
        dots = trend.scatter("when", "sky", source=self._source, size=6, color=style.BLUE, line_color=None)
        dots.nonselection_glyph = dots.glyph
        dots.selection_glyph = dots.glyph.clone(fill_color=style.AMBER)
        self.trend = pn.pane.Bokeh(trend, sizing_mode="stretch_width", height=130, margin=0)
        trend.update(sizing_mode="stretch_width", height=130)

    def show(self, entries: Sequence[Entry], odd: Container[str], sky: Entry | None) -> None:
        """The entries are in order of time. `odd` holds names, and `sky` is the one that is marked."""
        pinned = {entry.name for entry in [entry for entry in entries if entry.failure][-_PINNED:]}
        self.rows = sorted(entries, key=lambda entry: entry.name in pinned)[::-1]
        self._source.data = _columns(self.rows, odd, sky)

    def highlight(self, name: str | None) -> None:
        self._quiet = True
        self._source.selected.indices = [row for row, entry in enumerate(self.rows) if entry.name == name]
        self._quiet = False

    def _picked(self, attr: str, old: list[int], new: list[int]) -> None:
        if new and not self._quiet and new[-1] < len(self.rows):
            self._chosen(self.rows[new[-1]])


def _word(entry: Entry, odd: Container[str]) -> str:
    """The worst that can be said of it."""
    if entry.state != "done":
        return "FAILED" if entry.failure else entry.state
    return entry.doubt or ("odd" if entry.name in odd else "note" if entry.notes else entry.verdict)


def _columns(rows: list[Entry], odd: Container[str], sky: Entry | None) -> dict[str, Any]:
    def numbers(values: Iterable[float | None]) -> np.ndarray:
        return np.array([np.nan if value is None else value for value in values], float)

    words = [_word(entry, odd) for entry in rows]
    return {
        "time": [entry.time[11:] for entry in rows],
        **{field: [printable(getattr(entry, field)) for entry in rows] for field in ("name", "mode")},
        "target": ["[SKY] " * (entry is sky) + printable(entry.target) for entry in rows],
        "saturated": 100 * numbers(entry.metrics.get("saturated") for entry in rows),
        "peak": numbers(entry.metrics.get("peak") for entry in rows),
        "flexure": numbers(entry.flexure for entry in rows),
        "note": words,
        "colour": [_COLOURS.get(word, style.TEXT) for word in words],
        "when": style.milliseconds(numbers(entry.mjd for entry in rows)),
        "sky": numbers(entry.metrics.get("sky") for entry in rows),
    }
