"""Charts as SVG. matplotlib would take longer to import and to draw these than a full-size exposure takes to reduce."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

import numpy as np

from ..core.errors import printable
from ..instrument.values import iso_date

COLOURS = ("#1f77b4", "#ff7f0e", "#2ca02c", "#9467bd", "#8c564b", "#e377c2", "#7f7f7f", "#bcbd22", "#17becf")
_LEFT, _RIGHT, _LINE, _GAP, _FOOT = 100, 45, 16, 12, 44  # pixels; a line is one of text
_SECONDS = (10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21600, 43200)  # between the ticks of less than some days

Ticks = dict[float, str]


@dataclass(frozen=True)
class Series:
    label: str
    x: np.ndarray
    y: np.ndarray
    colour: str
    size: int = 6  # of a point, in pixels
    joined: bool = False


@dataclass(frozen=True)
class Panel:
    label: str  # in one or two lines
    series: Sequence[Series]  # later ones are drawn over earlier ones
    holds: Sequence[float]  # values that its axis always holds


def chart(panels: Sequence[Panel], label: str, width: int, height: int, dated: bool = False) -> str:
    """Panels of this height above one another, with one x axis, which may be of modified Julian dates."""
    series = [each for panel in panels for each in panel.series]
    low, high = _limits([each.x for each in series], 0.02, 30 / 86400 if dated else 0)
    ticks = _date_ticks(low, high) if dated else _ticks(low, high, width // 70)
    legend, top = _legend(series, width)

    def across(x: np.ndarray | float) -> np.ndarray:
        return np.rint(np.interp(x, (low, high), (_LEFT, width - _RIGHT)))

    drawn = [legend]
    for panel in panels:
        drawn += [f'<path d="M{across(x):g} {top}v{height}" stroke="#e6e9ee"/>' for x in ticks]
        drawn.append(_panel(panel, [across(each.x) for each in panel.series], top, width, height))
        top += height + _GAP
    drawn += [_text(across(x).item(), top + 4, text) for x, text in ticks.items()]
    label += f", from {iso_date(min(ticks))[:10]}" if dated else ""
    drawn.append(_text((_LEFT + width - _RIGHT) / 2, top + 24, label))
    size = f'width="{width}" height="{top - _GAP + _FOOT}" viewBox="0 0 {width} {top - _GAP + _FOOT}"'
    style = 'font-family="sans-serif" font-size="13" fill="#1d2330" stroke-linecap="round"'
    return f'<svg xmlns="http://www.w3.org/2000/svg" {size} {style}>{"".join(drawn)}</svg>'


def _panel(panel: Panel, columns: list[np.ndarray], top: int, width: int, height: int) -> str:
    low, high = _limits([*(each.y for each in panel.series), np.array(panel.holds)], 0.12)

    def down(y: np.ndarray | float) -> np.ndarray:
        return np.rint(np.interp(y, (low, high), (top + height, top)))

    drawn, inner = [], width - _LEFT - _RIGHT
    for y, text in _ticks(low, high, height // 22).items():
        drawn.append(f'<path d="M{_LEFT} {down(y):g}h{inner}" stroke="#e6e9ee"/>')
        drawn.append(_text(_LEFT - 6, down(y).item(), text, "end"))
    drawn.append(f'<rect x="{_LEFT}" y="{top}" width="{inner}" height="{height}" fill="none" stroke="#5a6475"/>')
    for each, x in zip(panel.series, columns, strict=True):
        drawn.append(_points(each, np.column_stack([x, down(each.y)])[np.isfinite(each.y)]))
    lines = (_text(-top - height / 2, 12 + _LINE * n, line) for n, line in enumerate(panel.label.splitlines()))
    return "".join([*drawn, '<g transform="rotate(-90)">', *lines, "</g>"])


def _points(series: Series, places: np.ndarray) -> str:
    """A pixel gets one point, however many exposures fall on it."""
    dots = "".join(f"M{x:g} {y:g}h0" for x, y in np.unique(places, axis=0).tolist())
    line = " ".join(f"{x:g},{y:g}" for x, y in places.tolist()) if series.joined else ""
    paths = f'<polyline points="{line}"/><path d="{dots}" stroke-width="{series.size}"/>'
    return f'<g fill="none" stroke="{series.colour}">{paths}</g>'


def _legend(series: Sequence[Series], width: int) -> tuple[str, int]:
    """Its drawing, and its height."""
    drawn, x, y = [], _LEFT, 12
    for label, each in {each.label: each for each in series}.items():
        room = 34 + 7 * len(label)
        x, y = (_LEFT, y + _LINE) if x > _LEFT and x + room > width else (x, y)
        drawn += [_points(each, np.array([[x + 6, y]])), _text(x + 16, y, label, "start")]
        x += room
    return "".join(drawn), y + _LINE


def _text(x: float, y: float, text: str, anchor: str = "middle") -> str:
    return f'<text x="{x:g}" y="{y + 4:g}" text-anchor="{anchor}">{escape(printable(text))}</text>'


def _limits(arrays: Sequence[np.ndarray], margin: float, least: float = 0) -> tuple[float, float]:
    values = np.concatenate(arrays)
    low, high = (float(end(values[np.isfinite(values)])) for end in (np.min, np.max))
    room = max(margin * (high - low), least) or 0.5
    return low - room, high + room


def _ticks(low: float, high: float, most: int) -> Ticks:
    """Round numbers between the limits."""
    least = (high - low) / most
    step = next(step for factor in (1, 2, 5, 10) if (step := factor * 10.0 ** math.floor(math.log10(least))) >= least)
    return {value: f"{value:g}".replace("-", "−") for value in _multiples(step, low, high)}


def _date_ticks(low: float, high: float) -> Ticks:
    seconds = next((step for step in _SECONDS if 9 * step >= (high - low) * 86400), None)
    if seconds is None:
        return {day: iso_date(day)[:10] for day in _multiples(math.ceil((high - low) / 9), low, high)}
    shown = slice(5 if high - low > 1 else 11, 19 if seconds < 60 else 16)
    return {day: iso_date(day)[shown].replace("T", " ") for day in _multiples(seconds / 86400, low, high)}


def _multiples(step: float, low: float, high: float) -> list[float]:
    return [number * step for number in range(math.ceil(low / step), math.floor(high / step) + 1)]
