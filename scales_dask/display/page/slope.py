"""The slope image, with flags and traces over it, and the ramp of one pixel."""

from collections.abc import Callable

import numpy as np
import panel as pn
import xarray as xr
from bokeh.models import ColumnDataSource

from ...extraction.psflet import Optics
from ...instrument.labels import exposures_of
from ..catalogue import Reduced
from . import style
from .compass import Compass
from .image import MARKS, ImageView

_HINT = "Click a pixel for its ramp"


class SlopeView:
    """`ramp_of(x, y)` gives a pixel's ramp, or the reason why it cannot; `optics_of()` the traces' optics part."""

    def __init__(
        self, ramp_of: Callable[[int, int], xr.Dataset | str], optics_of: Callable[[], xr.Dataset | None]
    ) -> None:
        self._ramp_of, self._optics_of = ramp_of, optics_of
        self._slope: xr.Dataset | None = None
        self._pixel: tuple[int, int] | None = None
        self._shift, self._less_sky, self._ramp_due = (0.0, 0.0), False, False
        self.view = ImageView("slope", stretch="asinh", limits="99.9%", colours="gray")
        self._compass = Compass(self.view.plot)
        self._traces = ColumnDataSource({"x": [], "y": []}, name="traces")
        self._cursor = ColumnDataSource({"x": [], "y": []})
        self.view.plot.line("x", "y", source=self._traces, color=style.AMBER, alpha=0.7)
        self.view.plot.scatter(source=self._cursor, marker="square", size=13, color=style.PINK, fill_alpha=0)
        self.overlays = pn.widgets.CheckButtonGroup(
            options=[*reversed(MARKS), "traces"], value=["saturated"], margin=3, align="center"
        )

        self._ramp = ColumnDataSource({"time": [], "signal": [], "fit": [], "colour": []}, name="ramp")
        self._plot = style.plot(
            tools="", toolbar_location=None, title=_HINT, name="ramp-plot", x_range=(0, 1), y_range=(0, 1)
        )
        self._plot.xaxis.axis_label, self._plot.yaxis.axis_label = "time (s); red reads are left out", "signal (DN)"
        self._plot.line("time", "fit", source=self._ramp, color=style.GREEN)
        self._plot.scatter("time", "signal", source=self._ramp, color="colour", size=6)
        controls = style.controls(self.view.stretch, self.view.limits, self.overlays)
        self.layout = style.column(controls, self.view.pane, style.strip(self._plot))

        self.overlays.param.watch(lambda _: self._overlay(), "value")
        self.view.on_click(self._choose)

    def show(self, shown: Reduced | None, sky: str, shift: tuple[float, float]) -> None:
        """Show an exposure's slope, from which the exposure named `sky` has been subtracted."""
        self._slope, self._shift = shown.slope if shown else None, shift
        if shown is None:
            self.view.show(None, title="Slope")
            self._compass.point(None)
        else:
            (exposure,) = exposures_of(shown.slope)
            self._less_sky = bool(sky or (shown.skies and exposure.camera == "Imager"))
            self.view.show(shown.slope.rate.values, shown.slope.dq.values, f"Slope, less {sky}" if sky else "Slope")
            self._compass.point(exposure.north_angle if exposure.camera == "Imager" else None)
        self._draw_traces()
        self._clear_ramp()
        self._ramp_due = self._pixel is not None

    def catch_up(self) -> bool:
        """Draw the chosen pixel's ramp, if the slope has changed. Return whether it had."""
        due, self._ramp_due = self._ramp_due, False
        if due:
            self._draw_ramp()
        return due

    def _overlay(self) -> None:
        self.view.mark(self.overlays.value)
        self._draw_traces()

    def _draw_traces(self) -> None:
        part = self._optics_of() if self._slope is not None and "traces" in self.overlays.value else None
        if part is None:
            self._traces.data = {"x": [], "y": []}
            return
        optics = Optics.from_dataset(part)
        points = optics.positions(np.linspace(*optics.band, 24 if optics.sliced else 4))
        # One line for all, broken by a NaN after each trace, draws much faster than thousands of lines.
        x, y = np.pad(points, ((0, 0), (0, 0), (0, 1)), constant_values=np.nan).reshape(2, -1).astype(np.float32)
        self._traces.data = {"x": x + self._shift[0], "y": y + self._shift[1]}

    def _choose(self, x: int, y: int) -> None:
        self._pixel = (x, y)
        self._draw_ramp()

    def _clear_ramp(self) -> None:
        self._cursor.data, self._plot.title.text = {"x": [], "y": []}, _HINT
        self._ramp.data = {name: [] for name in self._ramp.data}
        self._plot.axis.visible = self._plot.grid.visible = False

    def _draw_ramp(self) -> None:
        self._clear_ramp()
        if self._slope is None or self._pixel is None:
            return
        x, y = self._pixel
        if x >= self._slope.sizes["x"] or y >= self._slope.sizes["y"]:
            return
        self._cursor.data = {"x": [x], "y": [y]}
        rate, variance, dq = (self._slope[name].values[y, x] for name in ("rate", "variance", "dq"))
        less = ", less the sky" if self._less_sky else ""
        title = f"Pixel ({x}, {y}){less}: {rate:.5g} ± {np.sqrt(variance):.2g} DN/s  {style.flag_names(dq)}"
        ramp = self._ramp_of(x, y)
        self._plot.title.text = f"{title}\nNo ramp: {ramp}" if isinstance(ramp, str) else title
        if not isinstance(ramp, str):
            colours = [style.TEXT if used else style.RED for used in ramp.used.values]
            self._ramp.data = {name: ramp[name].values for name in ("time", "signal", "fit")} | {"colour": colours}
            low, high = (pick(np.nan_to_num(ramp.signal.values)) for pick in (np.min, np.max))
            room = 0.1 * (high - low) + 1
            self._plot.x_range.end = 1.05 * ramp.time.values[-1]
            self._plot.y_range.update(start=low - room, end=high + room)
            self._plot.axis.visible = self._plot.grid.visible = True
