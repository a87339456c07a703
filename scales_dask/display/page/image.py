"""An image to pan and zoom. The browser gets only about as many values as its screen can show."""

from collections.abc import Callable, Collection
from functools import cache
from typing import Any

import numpy as np
import panel as pn
from astropy import visualization as vis
from bokeh import events
from bokeh.models import BoxZoomTool, ColorBar, ColumnDataSource, CustomJS, HoverTool, LinearColorMapper, WheelZoomTool
from matplotlib import colormaps

from ...core import flags
from . import style

SCREEN = 700  # the most values along a side that are sent at once
STRETCHES = {"linear": vis.LinearStretch(), "sqrt": vis.SqrtStretch(), "asinh": vis.AsinhStretch(0.03),
             "log": vis.LogStretch(300)}  # fmt: skip
LIMITS = {
    "min–max": vis.MinMaxInterval(),
    "sky–max": vis.AsymmetricPercentileInterval(10, 100),
    "99.9%": vis.PercentileInterval(99.9),
    "99%": vis.PercentileInterval(99),
    "zscale": vis.ZScaleInterval(),
}
# Where flags share a screen pixel, the later one here is shown.
MARKS = {
    "bad": (flags.BAD_PIXEL | flags.FILLED | flags.NO_CALIBRATION, style.BLUE),
    "jumps": (flags.JUMP, style.GREEN),
    "saturated": (flags.SATURATED, "#ff2d2d"),
}
_NO_DATA = "#3a2f28"  # in none of the colour maps
Extent = tuple[float, float, float, float]  # x0, x1, y0, y1


class ImageView:
    """A coarse copy of the whole image lies under a finer one of the part in view, so panning never shows a gap."""

    def __init__(
        self,
        name: str,
        *,
        colours: str,
        stretch: str = "linear",
        limits: str = "min–max",
        sigmas: float | None = None,
        follow: "ImageView | None" = None,
    ) -> None:
        """`sigmas` fixes the limits of an image in units of σ. A view that follows another pans and zooms with it,
        and takes its colours too unless its limits are fixed."""
        self.stretch = style.choice(list(STRETCHES), stretch, f"{name}-stretch", 72)
        self.limits = style.choice(list(LIMITS), limits, f"{name}-limits", 90)
        self.image: np.ndarray | None = None
        self.window: Extent | None = None  # None until the user pans or zooms
        self._dq: np.ndarray | None = None
        self._marks: Collection[str] = ["saturated"]
        self._moved = False
        self._origin, self._scale = 0, 1.0  # the pixel at which the axes are 0, and their units in a pixel
        self._whole, self._part, self._flags = (
            ColumnDataSource(_layer(), name=f"{name}-{layer}") for layer in ("whole", "part", "flags")
        )
        self._group: list[ImageView] = follow._group if follow else []
        self._group.append(self)
        self._own_colours = not (sigmas or follow)
        span = {"low": -sigmas, "high": sigmas} if sigmas else {"low": 0, "high": 1}
        own = LinearColorMapper(palette=_palette(colours, stretch), nan_color=_NO_DATA, **span)
        self.mapper: LinearColorMapper = follow.mapper if follow and not sigmas else own

        zoom = WheelZoomTool(zoom_on_axis=False, maintain_focus=False, speed=1 / 400)
        tools = ["pan", zoom, BoxZoomTool(match_aspect=True), "reset"]
        self.plot = style.plot(name=name, tools=tools, active_scroll=zoom, match_aspect=True, title=" ")
        self.plot.grid.visible = False
        whole, part = (
            self.plot.image(source=s, color_mapper=self.mapper, **_COLUMNS) for s in (self._whole, self._part)
        )
        marks = ["rgba(0,0,0,0)", *(colour for _, colour in MARKS.values())]
        self.plot.image(
            source=self._flags, color_mapper=LinearColorMapper(marks, low=0, high=len(marks)), alpha=0.8, **_COLUMNS
        )
        for axis in (self.plot.x_range, self.plot.y_range):
            axis.update(renderers=[whole], range_padding=0)
        if follow:
            self.plot.update(x_range=follow.plot.x_range, y_range=follow.plot.y_range)
        tips = "$x{0}, $y{0}: @image{0.[00]}"
        self._hover, self._layers = HoverTool(tooltips=tips, renderers=[whole], visible=False), (whole, part)
        self.plot.add_tools(self._hover)
        bar = self._bar = ColorBar(
            color_mapper=self.mapper, height=9, padding=2, title="σ" if sigmas else "DN/s", background_fill_alpha=0
        )
        bar.update(major_label_text_color=style.FAINT, title_text_color=style.FAINT, title_text_font_style="normal")
        self.plot.add_layout(bar, "below")
        self.pane = pn.pane.Bokeh(self.plot, sizing_mode="stretch_both", margin=0, css_classes=[name])

        self.show(None)
        self.plot.js_on_change("tags", CustomJS(code="cb_obj.reset.emit()"))  # the tags hold the image's shape
        self.plot.on_event(events.RangesUpdate, lambda event: self.look_at((event.x0, event.x1, event.y0, event.y1)))
        self.plot.on_event(events.Reset, lambda _: self.look_at(None))
        self.stretch.param.watch(lambda event: self.mapper.update(palette=_palette(colours, event.new)), "value")
        self.limits.param.watch(lambda _: self._set_limits(), "value")

    def show(self, image: np.ndarray | None, dq: np.ndarray | None = None, title: str = " ") -> None:
        """Show another image. The zoom is kept if its shape is the same."""
        if image is not None and self.plot.tags != list(image.shape):
            self.plot.tags, self.window = list(image.shape), None
        self.image, self._dq, self.plot.title.text = image, dq, title
        self.plot.axis.visible = self._bar.visible = self._layers[0].visible = image is not None
        whole = _layer(np.full((1, 1), np.nan) if image is None else image, None, _mean)
        for corner, side in (("x", "dw"), ("y", "dh")):
            whole |= {corner: [(whole[corner][0] - self._origin) * self._scale], side: [whole[side][0] * self._scale]}
        self._whole.data = whole
        self._set_limits()
        self._draw_window()

    def show_sky(self, image: np.ndarray, scale: float, title: str, unit: str) -> None:
        """Show a square image with axes in arcseconds from its middle, `scale` to a pixel. It does not sharpen."""
        self._origin, self._scale, self._bar.title = len(image) // 2, scale, unit
        self._hover.tooltips = "$x{0.000}″, $y{0.000}″: @image{0.[00]}"
        self.show(image, title=title)

    def mark(self, names: Collection[str]) -> None:
        """Choose which of `MARKS` to lay over the image."""
        self._marks = names
        self._draw_window()

    def on_click(self, clicked: Callable[[int, int], None]) -> None:
        """Call `clicked(x, y)` for a click inside the image."""

        def tapped(event: Any) -> None:
            x, y = (round(at / self._scale) + self._origin for at in (event.x, event.y))
            if self.image is not None and 0 <= y < self.image.shape[0] and 0 <= x < self.image.shape[1]:
                clicked(x, y)

        self.plot.on_event(events.Tap, tapped)

    def look_at(self, window: Extent | None) -> None:
        for view in self._group:
            view.window, view._moved = window, True

    def sharpen(self) -> bool:
        """Sharpen the part in view if it has moved. Called on a timer, so a burst of wheel steps costs one drawing."""
        moved, self._moved = self._moved, False
        if moved:
            self._draw_window()
        return moved

    def _draw_window(self) -> None:
        in_pixels = self._scale == 1
        coarse = in_pixels and self.image is not None and self.window is not None and max(self.image.shape) > SCREEN
        self._part.data = _layer(self.image, self.window, _mean) if coarse else _layer()
        self._hover.renderers = [self._layers[coarse]]
        marked = self.image is not None and self._dq is not None and self._marks
        self._flags.data = _layer(self._dq, self.window, self._mark_numbers) if marked else _layer()

    def _mark_numbers(self, dq: np.ndarray, step: int) -> np.ndarray:
        joined = _pooled(np.bitwise_or, dq, step)
        numbers = np.zeros(joined.shape, np.uint8)
        for number, (name, (bits, _)) in enumerate(MARKS.items(), 1):
            if name in self._marks:
                numbers[joined & bits != 0] = number
        return numbers

    def _set_limits(self) -> None:
        if self.image is None or not self._own_colours:
            return
        step = max(1, max(self.image.shape) // 400) if not self.limits.value.endswith("max") else 1
        sample = self.image[::step, ::step]
        low, high = LIMITS[self.limits.value].get_limits(sample) if np.isfinite(sample).any() else (0, 1)
        high = high if high > low else low + 1
        self.mapper.update(low=float(low), high=float(high))


_COLUMNS = {name: name for name in ("image", "x", "y", "dw", "dh")}


def _layer(
    image: np.ndarray | None = None,
    window: Extent | None = None,
    shrink: Callable[[np.ndarray, int], np.ndarray] | None = None,
) -> dict[str, Any]:
    """The part of an image in a window, shrunk by a whole factor to fit the screen, as columns for Bokeh."""
    if image is None or shrink is None:
        return {name: [] for name in _COLUMNS}
    ny, nx = image.shape
    x0, x1, y0, y1 = (0, nx, 0, ny) if window is None else (np.floor(window) + np.array([-1, 2, -1, 2])).astype(int)
    x0, y0 = max(x0, 0), max(y0, 0)
    part = image[y0 : max(y1, 0), x0 : max(x1, 0)]
    if not part.size:
        return _layer()
    step = -(-max(part.shape) // SCREEN)
    small = shrink(part, step)
    height, width = (side * step for side in small.shape)
    return {"image": [small], "x": [x0 - 0.5], "y": [y0 - 0.5], "dw": [width], "dh": [height]}


def _pooled(join: np.ufunc, values: np.ndarray, step: int) -> np.ndarray:
    """Blocks of `step` × `step`, each joined into one value. Blocks at the far edges are filled up with zeros."""
    values = np.pad(values, [(0, -side % step) for side in values.shape])
    rows = join.reduce(values.reshape(-1, step, values.shape[1]), axis=1)
    return join.reduce([rows[:, start::step] for start in range(step)])


def _mean(image: np.ndarray, step: int) -> np.ndarray:
    known = np.isfinite(image)
    with np.errstate(invalid="ignore"):
        total, count = (_pooled(np.add, a.astype(np.float32), step) for a in (np.where(known, image, 0), known))
        return total / count


@cache
def _palette(colours: str, stretch: str) -> list[str]:
    """The stretch goes into the palette, so values stay as they are and the colour bar stays true."""
    table = colormaps[colours](STRETCHES[stretch](np.linspace(0, 1, 1024)), bytes=True)
    return [f"#{red:02x}{green:02x}{blue:02x}" for red, green, blue, _ in table]
