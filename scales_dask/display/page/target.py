"""The current target: its star over time, the progress of its sequence, and its running stack."""

import time
from typing import Any

import numpy as np
import panel as pn
import xarray as xr
from bokeh.models import ColumnDataSource, NumeralTickFormatter

from ...instrument.values import UNIX_EPOCH
from ...report.entries import Entry
from ..stack import Stacked, Stacker, significance_at
from ..target import Target, ended, history, target_at
from . import style
from .card import well_share
from .compass import Compass
from .image import ImageView
from .style import boxes, number, text

_STACK, _MAP = "stack", "significance"
_HINT = "Type a separation and an angle, or click the image, for the significance there."
_MOST_WARNINGS = 2
_TRENDS = {  # the title, and each column with its colour
    "offset": ("Star's offset in arcsec: x blue, y green", {"star_x": "x_colour", "star_y": "y_colour"}),
    "width": ("Star's FWHM in arcsec", {"star_fwhm": "x_colour"}),
    "flux": ("Star's flux in DN/s, over UTC", {"star_flux": "x_colour"}),
}


class TargetView:
    def __init__(self, stacker: Stacker) -> None:
        self._stacker = stacker
        self._seen: tuple[object, ...] = ()  # what `_target` was worked out from
        self._target: Target | None = None
        self._history = xr.Dataset()
        self._stacked: Stacked | None = None
        self._current = True  # whether that stack holds every exposure

        self._numbers, self._remarks = style.Words(margin=(3, 4)), style.Words(margin=(0, 3))
        self._points = ColumnDataSource(_columns(None), name="history")
        self._plots = {name: self._trend(name) for name in _TRENDS}
        self.view = ImageView("stack", colours="viridis")
        self._compass = Compass(self.view.plot)
        self._place = ColumnDataSource({"x": [], "y": []}, name="place")
        self.view.plot.scatter(source=self._place, size=26, color=style.PINK, fill_alpha=0, line_width=1.5)
        self.shown = pn.widgets.RadioButtonGroup(options=[_STACK, _MAP], margin=3, align="center")
        small = {"value": None, "width": 76, "margin": 3, "align": "center"}
        self.separation = pn.widgets.FloatInput(placeholder="arcsec", step=0.01, css_classes=["separation"], **small)
        self.angle = pn.widgets.FloatInput(placeholder="E of N", step=1, css_classes=["angle"], **small)

        trends = (pn.pane.Bokeh(plot, sizing_mode="stretch_both", margin=0) for plot in self._plots.values())
        seconds, degrees = (pn.pane.HTML(sign, margin=(3, 3, 3, 0)) for sign in "″°")
        controls = style.controls(self.shown, self.separation, seconds, self.angle, degrees)
        stack = style.column(controls, self.view.pane, self._remarks)
        both = pn.Row(style.column(*trends), stack, sizing_mode="stretch_both", margin=0)
        self.layout = style.column(self._numbers, both)

        self.shown.param.watch(lambda _: self._draw_stack(), "value")
        for widget in (self.separation, self.angle):
            widget.param.watch(lambda _: self._draw_remarks(), "value")
        self.view.on_click(self._clicked)

    def _trend(self, name: str) -> Any:
        title, columns = _TRENDS[name]
        plot = style.over_time(title)
        for column, colour in columns.items():
            plot.scatter("when", column, source=self._points, size=6, color=colour, line_color=None)
        if name != "offset":
            plot.y_range.start = 0
        if name == "flux":
            plot.yaxis.formatter = NumeralTickFormatter(format="0.[0]a")
        return plot

    def catch_up(self, shown: Entry | None, entries: dict[str, Entry], marked: Entry | None) -> bool:
        """Show the target of this exposure. Return whether any plot has changed."""
        seen = shown, entries, marked
        changed = not self._seen or any(new is not old for new, old in zip(seen, self._seen, strict=True))
        if changed:
            self._seen, self._target = seen, target_at(shown, entries.values(), marked) if shown else None
            self._history = history(self._target) if self._target else xr.Dataset()
            self._points.data = _columns(self._history if self._target else None)
            masked = self._target is not None and self._target.masked
            self._plots["width"].title.text = "Halo's FWHM in arcsec" if masked else _TRENDS["width"][0]
            self._plots["flux"].title.text = "Light past the mask in DN/s, over UTC" if masked else _TRENDS["flux"][0]
        self._numbers.say(_numbers(self._target, self._history))
        stacked, current = self._stacker.latest(self._target) if self._target else (None, True)
        if stacked is not self._stacked or current != self._current:
            self._stacked, self._current, changed = stacked, current, True
            self._draw_stack()
        return changed

    def _draw_stack(self) -> None:
        stacked = self._stacked
        if stacked is None or (stack := stacked.stack) is None:
            self.view.show(None)
            self._compass.point(None)
        else:
            count = int((stack["left_out"] == "").sum())
            of_map = self.shown.value == _MAP and "sigma" in stack
            what = "Significance in" if of_map else "Stack of"
            star = "" if of_map else ", less the star" if stack.star_subtracted else ", with the star"
            title = f"{what} {count} exposure{'s' * (count != 1)}{star}"
            image = stack["sigma" if of_map else "image"].values
            self.view.show_sky(image, float(stack["plate_scale"]), title, "σ" if of_map else "DN/s")
            self._compass.point(0)
        self._draw_remarks()

    def _draw_remarks(self) -> None:
        stacked, separation, angle = self._stacked, self.separation.value, self.angle.value
        asked = separation is not None and angle is not None and separation >= 0
        turn = np.radians(angle or 0)
        x, y = ([-separation * np.sin(turn)], [separation * np.cos(turn)]) if asked else ([], [])
        self._place.data = {"x": x, "y": y}
        lines = [] if self._current else [("faint", "Stacking the newest exposures…")]
        if stacked and (stack := stacked.stack) is not None:
            if "sigma" not in stack:
                lines.append(("warning", f"No significance yet, since {stack.lacks}."))
            else:
                lines += [("result", _at(stack, separation, angle))] if asked else [("faint", _HINT)]
                lines.append(("", _found(stack)))
        warnings = stacked.remarks if stacked else ()
        lines += [("warning", line) for line in warnings[:_MOST_WARNINGS]]
        if len(warnings) > _MOST_WARNINGS:
            lines.append(("warning", f"and {len(warnings) - _MOST_WARNINGS} more warnings, which combine would give"))
        self._remarks.say("".join(f'<p class="{look}">{text(line)}</p>' for look, line in lines))

    def _clicked(self, column: int, row: int) -> None:
        if self._stacked and (stack := self._stacked.stack) is not None:
            middle, scale = len(stack["image"]) // 2, float(stack["plate_scale"])
            east, north = (middle - column) * scale, (row - middle) * scale
            self.separation.value = round(float(np.hypot(east, north)), 3)
            self.angle.value = round(float(np.degrees(np.arctan2(east, north))) % 360)


def _at(stack: xr.Dataset, separation: float, angle: float) -> str:
    sigma, place = significance_at(stack, separation, angle), f"{separation:g}″, {angle:g}°"
    if np.isfinite(sigma):
        return f"{sigma:.1f}σ at {place}"
    inner, outer = stack["separation"].values[[0, -1]]
    return f"{place} is outside the search, which reaches from {inner:.2f}″ to at most {outer:.2f}″"


def _found(stack: xr.Dataset) -> str:
    rows = zip(*(stack[f"companion_{name}"].values for name in ("sigma", "separation", "angle")), strict=True)
    sources = [f"{sigma:.1f}σ at {separation:.3f}″, {angle:.0f}°" for sigma, separation, angle in rows]
    return f"Found: {'; '.join(sources)}." if sources else "No source reaches 5σ yet."


def _numbers(target: Target | None, past: xr.Dataset) -> str:
    """The newest exposure's star, and the totals."""
    if target is None:
        return '<h2>No target yet</h2><p class="faint">It appears with the first exposure that is no sky.</p>'
    last = target.exposures[-1]
    x, y, fwhm, well = (past[name].values[-1] for name in ("star_x", "star_y", "star_fwhm", "well"))
    fault, full = target.faults.get(last.name, ""), last.is_saturated
    age = ended(last)
    seconds = None if age is None else time.time() - (age - UNIX_EPOCH) * 86400
    star = boxes(
        (number(np.hypot(x, y), "{:.3f}″"), "from the field's centre", False),
        (number(fwhm, "{:.3f}″"), "halo's FWHM" if target.masked else "star's FWHM", bool(fault)),
        (well_share(well, full), "of the full well", full),
        (_duration(seconds), "since the last frame", False),
    )
    used, skies = f"{len(target.used)} of {len(target.exposures)} exposures", len(target.skies)
    progress = boxes(
        (_duration(float(past["integrated"])), f"in {used}", False),
        (number(float(past["turned"]), "{:.1f}°"), "the sky has turned", False),
        (str(skies), f"{'sky' if skies == 1 else 'skies'}, {_duration(float(past['sky_seconds']))}", False),
    )
    warning = f'<p class="failure">{text(f"{last.name} {fault}.")}</p>' if fault else ""
    about = f'<span class="faint"> · {text(last.mode)} · up to {text(last.name)}</span>'
    return f"<h2>{text(last.target)}{about}</h2>{star}{progress}{warning}"


def _duration(seconds: float | None) -> str:
    """A header's time may lie ahead of this machine's clock, and then tells no age."""
    if seconds is None or not seconds > -2:
        return "–"
    for unit, length, most in (("s", 1, 180), ("min", 60, 180), ("h", 3600, 48)):
        if seconds < most * length:
            return f"{max(seconds, 0) / length:.{0 if unit == 's' else 1}f} {unit}"
    return f"{seconds / 86400:.0f} days"


def _columns(past: xr.Dataset | None) -> dict[str, object]:
    """An exposure that is left out is red."""
    names = [column for _, columns in _TRENDS.values() for column in columns]
    if past is None:
        return {name: [] for name in (*names, "when", "x_colour", "y_colour")}
    colours = {
        name: np.where(past["used"].values, colour, style.RED).tolist()
        for name, colour in (("x_colour", style.BLUE), ("y_colour", style.GREEN))
    }
    return {name: past[name].values for name in names} | colours | {"when": style.milliseconds(past["mjd"].values)}
