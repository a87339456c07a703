"""The page's dark look, which needs no font, icon or style from the internet."""

import math
from html import escape
from typing import Any

import numpy as np
import panel as pn
from bokeh.models import Div, Plot, UIElement
from bokeh.plotting import figure

from ...core import flags
from ...core.errors import printable
from ...instrument.values import UNIX_EPOCH

BACKGROUND, SURFACE, LINE = "#14171c", "#1d2128", "#39404b"
TEXT, FAINT = "#d8dce3", "#939cab"
BLUE, GREEN, AMBER, RED, PINK, VIOLET = "#5fc3ff", "#5be3a1", "#ffc14d", "#ff6161", "#ff5fd2", "#c9a6ff"

CSS = f"""
:host {{
  --color: {TEXT}; --background-color: {SURFACE}; --border-color: {LINE}; --divider-color: {LINE};
  --hover-color: {LINE}; --surface-background-color: {SURFACE}; --icon-color: {FAINT};
  --active-bg: #24506e; --inactive-bg: {LINE}; --active-fg: {BLUE}; --active-border: {BLUE};
  font-family: Helvetica, Arial, sans-serif !important; color: {TEXT}; color-scheme: dark;
}}
.bk-input, select.bk-input {{ background-color: {SURFACE}; color: {TEXT}; padding-block: 0; min-height: 26px }}
select.bk-input:not([multiple]):not([size]) {{ appearance: auto; background-image: none; padding-inline: 5px 0 }}
.bk-btn {{ background: {SURFACE} !important; color: {TEXT} !important; border: 1px solid {LINE} !important;
  box-shadow: none !important; outline: none !important; padding: 3px 9px }}
.bk-btn:hover {{ background: {LINE} !important }}
.bk-btn.bk-active {{ background: #24506e !important }}
.bk-btn[disabled] {{ opacity: 0.45 }}
.bk-btn a {{ color: inherit; padding: 0; line-height: 24px }}
.noUi-target, .noUi-connect {{ background: {LINE} !important; border-color: {LINE}; box-shadow: none }}
.noUi-handle {{ background: {FAINT} !important; border-color: {FAINT}; box-shadow: none }}
.bk-divider {{ opacity: 0.15 }}
.bk-header .bk-tab {{ color: {FAINT}; font-size: 13px; padding: 5px 14px }}
.bk-header .bk-tab.bk-active {{ color: {TEXT}; background: {SURFACE} }}
.slick-header-columns, .slick-header-column.ui-state-default {{ background: {SURFACE}; color: {FAINT};
  border-color: {LINE} !important }}
.slick-header-column.ui-state-default:hover {{ background: {LINE} }}
.slick-row, .slick-row.odd, .slick-row.even, .slick-viewport {{ background: {BACKGROUND}; color: {TEXT} }}
.slick-row:hover {{ background: {SURFACE}; cursor: pointer }}
.slick-cell {{ border-color: transparent; border-bottom-color: {SURFACE}; font-variant-numeric: tabular-nums }}
.slick-cell.selected {{ background: #24506e }}
.slick-cell.active {{ border-color: transparent }}
.bk-clearfix {{ width: 100% }}
h1 {{ font-size: 17px; margin: 0 }}
h2 {{ font-size: 15px; margin: 0 0 2px; overflow-wrap: anywhere }}
p {{ margin: 3px 0; overflow-wrap: anywhere }}
pre {{ margin: 0; font-size: 13px }}
.faint {{ color: {FAINT} }} .warning {{ color: {AMBER} }} .failure {{ color: {RED} }} .odd {{ color: {VIOLET} }}
.result {{ font-size: 19px; font-weight: bold }}
.metrics {{ display: flex; flex-wrap: wrap; gap: 6px; margin: 6px 0 }}
.metrics div {{ background: {SURFACE}; padding: 5px 8px; border-radius: 4px; color: {FAINT}; flex: 1 0 70px }}
.metrics b {{ display: block; font-size: 20px; color: {TEXT}; white-space: nowrap }}
.metrics .failure b {{ color: {RED} }}
"""


def text(value: object) -> str:
    """Anything from a file or a user, as HTML that shows it literally."""
    return escape(printable(value))


def number(value: float | None, form: str) -> str:
    """A dash stands for a value that is not known."""
    return "–" if value is None or not math.isfinite(value) else form.format(value)


def boxes(*facts: tuple[str, str, bool]) -> str:
    """A row of large values as HTML. Each fact is the value, what it is, and whether it is an alarm."""
    cells = (
        f'<div class="{"failure" * bool(alarm)}"><b>{text(value)}</b>{text(name)}</div>' for value, name, alarm in facts
    )
    return f'<div class="metrics">{"".join(cells)}</div>'


def plot(**options: Any) -> Any:
    """An empty dark figure that fills its place."""
    drawn = figure(
        sizing_mode="stretch_both",
        background_fill_color=SURFACE,
        border_fill_color=BACKGROUND,
        outline_line_color=LINE,
        **{"toolbar_location": "above", **options},
    )
    drawn.toolbar.logo = None
    drawn.title.update(text_color=TEXT, text_font_size="12px", text_font_style="normal")
    for axis in drawn.axis:
        axis.update(
            axis_line_color=LINE,
            major_tick_line_color=LINE,
            minor_tick_line_color=None,
            major_label_text_color=FAINT,
            axis_label_text_color=FAINT,
            axis_label_text_font_style="normal",
            axis_label_text_font_size="11px",
        )
    drawn.grid.grid_line_color, drawn.grid.grid_line_alpha = LINE, 0.4
    return drawn


def over_time(title: str) -> Any:
    """A small plot against UTC, as `milliseconds` gives it."""
    drawn = plot(tools="", toolbar_location=None, x_axis_type="datetime", title=title)
    drawn.y_range.range_padding, drawn.x_range.default_span = 0.3, 600_000
    drawn.xaxis[0].formatter.update(context=None, seconds="%T", minsec="%T", minutes="%H:%M", hours="%H:%M")
    drawn.xaxis.ticker.desired_num_ticks, drawn.yaxis.ticker.desired_num_ticks = 4, 3
    return drawn


def milliseconds(mjd: np.ndarray) -> np.ndarray:
    """Since 1970, as Bokeh counts time."""
    return (mjd - UNIX_EPOCH) * 86_400_000


def choice(options: Any, value: Any, name: str, width: int = 80) -> pn.widgets.Select:
    return pn.widgets.Select(options=options, value=value, width=width, margin=3, align="center", css_classes=[name])


def dress(layout: pn.viewable.Viewable) -> None:
    """Give the style to everything in the layout, since each component has a shadow DOM of its own."""
    for component in layout.select():
        component.stylesheets = [*component.stylesheets, CSS]
        if isinstance(component, pn.pane.Bokeh):
            model = component.object
            for element in (model, model.toolbar) if isinstance(model, Plot) else (model,):
                if isinstance(element, UIElement):
                    element.stylesheets = [CSS]


class Words(pn.pane.Bokeh):
    """HTML that changes. In a notebook, each change of Panel's own HTML pane would fetch its styles from a CDN."""

    priority = False  # Panel must not pick this for other Bokeh models

    def __init__(self, **placing: Any) -> None:
        super().__init__(Div(disable_math=True, sizing_mode="stretch_width"), sizing_mode="stretch_width", **placing)

    def say(self, html: str) -> None:
        self.object.text = html


def controls(*widgets: pn.viewable.Viewable) -> pn.Row:
    """A row that goes on in a second line where the window is narrow."""
    return pn.Row(*widgets, sizing_mode="stretch_width", min_height=34, margin=0, styles={"flex-wrap": "wrap"})


def column(*parts: pn.viewable.Viewable) -> pn.Column:
    """Columns side by side share the width equally, whatever they hold."""
    return pn.Column(*parts, sizing_mode="stretch_both", margin=(0, 4), styles={"flex": "1 1 0", "min-width": "0"})


def strip(drawn: Any, *above: pn.viewable.Viewable) -> pn.Column:
    """A line plot, to go under an image."""
    pane = pn.pane.Bokeh(drawn, sizing_mode="stretch_both", margin=0)
    return pn.Column(*above, pane, sizing_mode="stretch_width", height=210, margin=0)


def flag_names(dq: int) -> str:
    return " ".join(name for bit, name in flags.NAMES.items() if dq & bit)
