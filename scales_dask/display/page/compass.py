"""Arrows to north and east, in a corner of an image."""

import math
from typing import Any

from bokeh.models import Arrow, Label, VeeHead

_ORIGIN, _LENGTH = 48, 26  # screen pixels


class Compass:
    def __init__(self, plot: Any) -> None:
        place = {f"{end}_units": "screen" for end in ("start", "end")} | {"x_start": _ORIGIN, "y_start": _ORIGIN}
        self._parts = {}
        for letter in "NE":
            head = VeeHead(size=7, fill_color="white", line_color="white")
            arrow = Arrow(end=head, line_color="white", line_width=1.5, visible=False, **place)
            label = Label(text=letter, x_units="screen", y_units="screen", name=f"{plot.name}-{letter}", visible=False)
            label.update(text_color="white", text_align="center", text_baseline="middle", text_font_size="13px")
            plot.add_layout(arrow)
            plot.add_layout(label)
            self._parts[letter] = arrow, label
        self.point(None)

    def point(self, north: float | None) -> None:
        """`north` is in degrees clockwise from +y. With None the compass is hidden."""
        for (arrow, label), turn in zip(self._parts.values(), (0, -90), strict=True):
            angle = math.radians((north or 0) + turn)
            x, y, shown = math.sin(angle), math.cos(angle), north is not None
            arrow.update(x_end=_ORIGIN + _LENGTH * x, y_end=_ORIGIN + _LENGTH * y, visible=shown)
            label.update(x=_ORIGIN + (_LENGTH + 10) * x, y=_ORIGIN + (_LENGTH + 10) * y, visible=shown)
