"""The cube, one wavelength at a time or collapsed, and the spectrum of a spaxel or an aperture."""

import io

import numpy as np
import panel as pn
import xarray as xr
from bokeh.models import ColumnDataSource, HoverTool, Span

from ...instrument.labels import exposures_of
from ...report.entries import Entry
from ...report.metrics import collapsed
from ...sequence.spectrum import spectrum
from ..catalogue import Reduced
from ..spectrum_csv import spectrum_csv
from . import style
from .compass import Compass
from .image import ImageView

_METHODS = {"optimal": "Optimal", "chi2": "χ²"}


class CubeView:
    def __init__(self) -> None:
        self._cube: xr.Dataset | None = None
        self._spectrum: xr.Dataset | None = None
        self._entry, self._method, self._sky = Entry("", ""), "", ""
        self._clicked: tuple[int, int] | None = None  # until then, the brightest spaxel
        self._spaxel = (0, 0)
        self.view = ImageView("cube", stretch="sqrt", limits="sky–max", colours="viridis")
        self._compass = Compass(self.view.plot)
        self._aperture = ColumnDataSource({"x": [], "y": [], "radius": []}, name="aperture")
        self.view.plot.circle("x", "y", "radius", source=self._aperture, color=style.PINK, fill_alpha=0, line_width=1.5)

        small = {"margin": 3, "align": "center"}
        self.collapsed = pn.widgets.Toggle(label="collapsed", value=True, **small)
        self.slider = pn.widgets.IntSlider(
            start=0, end=1, show_value=False, sizing_mode="stretch_width", margin=(0, 12), align="center"
        )
        self.slider.param.update(min_width=90, css_classes=["wavelength"])
        radii = {"one spaxel": 0.0} | {f"radius {radius}": float(radius) for radius in (1, 1.5, 2, 3, 4, 6, 10)}
        self.radius = style.choice(radii, 0.0, "radius", 104)
        self.save = pn.widgets.FileDownload(callback=self._csv, label="Save CSV", filename="spectrum.csv", **small)
        self.save.param.update(width=80, height=26)

        self._points = ColumnDataSource({name: [] for name in ("wavelength", "flux", "low", "high")}, name="spectrum")
        self._plot = style.plot(
            tools="xpan,xwheel_zoom,reset", toolbar_location="right", title=" ", name="spectrum-plot"
        )
        self._plot.xaxis.axis_label, self._plot.yaxis.axis_label = "wavelength (µm)", "DN/s in a bin"
        self._plot.segment("wavelength", "low", "wavelength", "high", source=self._points, color=style.FAINT)
        line = self._plot.line("wavelength", "flux", source=self._points, color=style.BLUE, line_width=1.5)
        self._plot.add_tools(
            HoverTool(tooltips="@wavelength{0.0000} µm: @flux", renderers=[line], mode="vline", visible=False)
        )
        self._marker = Span(dimension="height", line_color=style.AMBER, visible=False)
        self._plot.add_layout(self._marker)
        self.layout = style.column(
            style.controls(self.view.stretch, self.view.limits, self.collapsed, self.slider),
            self.view.pane,
            style.strip(self._plot, style.controls(pn.layout.HSpacer(), self.radius, self.save)),
        )

        self.slider.param.watch(self._slid, "value")
        self.collapsed.param.watch(lambda _: self._draw_plane(), "value")
        self.radius.param.watch(lambda _: self._draw_spectrum(), "value")
        self.view.on_click(self._choose)

    def show(self, shown: Reduced | None, entry: Entry, sky: str) -> None:
        """Show an exposure's cube, from which the exposure named `sky` has been subtracted."""
        cube = self._cube = shown.cube if shown else None
        self._entry, self._method = entry, shown.method if shown else ""
        self._sky = sky or ("given to reduce" if shown and shown.skies else "")
        self.layout.visible = cube is not None
        if shown and cube is not None:
            last = max(cube.sizes["wavelength"] - 1, 1)
            if last != self.slider.end:
                was_collapsed = self.collapsed.value
                self.slider.param.update(end=last, value=last // 2)
                self.collapsed.value = was_collapsed
            self._compass.point(exposures_of(shown.slope)[0].north_angle)
            self._draw_plane()
            self._draw_spectrum()

    def _slid(self, _: object) -> None:
        if self.collapsed.value:
            self.collapsed.value = False
        else:
            self._draw_plane()

    def _draw_plane(self) -> None:
        if (cube := self._cube) is None:
            return
        wavelength = cube.wavelength.values
        at = min(self.slider.value, wavelength.size - 1)
        if self.collapsed.value:
            image, dq = collapsed(cube), np.bitwise_or.reduce(cube.dq.values, axis=0)
            where = f"mean of {cube.wavelength_low.values[0]:.2f}–{cube.wavelength_high.values[-1]:.2f} µm"
        else:
            image, dq = cube.flux.values[at], cube.dq.values[at]
            where = f"{wavelength[at]:.4f} µm (bin {at + 1} of {wavelength.size})"
        self._marker.update(location=float(wavelength[at]), visible=not self.collapsed.value)
        self.view.show(image, dq, f"{_METHODS[self._method]} cube{', less the sky' * bool(self._sky)},\n{where}")

    def _choose(self, x: int, y: int) -> None:
        self._clicked = (x, y)
        self._draw_spectrum()

    def _draw_spectrum(self) -> None:
        if (cube := self._cube) is None:
            return
        if self._clicked and self._clicked[0] < cube.sizes["lens_x"] and self._clicked[1] < cube.sizes["lens_y"]:
            x, y = self._clicked
        else:
            y, x = map(int, np.unravel_index(np.nan_to_num(collapsed(cube), nan=-np.inf).argmax(), cube.flux.shape[1:]))
        self._spaxel, self._spectrum = (x, y), spectrum(cube, x, y, self.radius.value)
        flux, error = self._spectrum.flux.values, np.sqrt(self._spectrum.variance.values)
        self._points.data = {
            "wavelength": cube.wavelength.values,
            "flux": flux,
            "low": flux - error,
            "high": flux + error,
        }
        self._points.tags = [self._entry.name]  # drawn last, so a script in the browser can tell what is shown
        self._aperture.data = {"x": [x], "y": [y], "radius": [max(self.radius.value, 0.5)]}
        count = self._spectrum.attrs["spaxels"]
        what = f"Sum of {count} spaxels around" if count > 1 else "Spaxel" if self._clicked else "Brightest spaxel"
        self._plot.title.text = f"{what} ({x}, {y}), ±1σ"
        self.save.filename = f"{self._entry.name.rpartition('/')[2]}_x{x}_y{y}.csv"

    def _csv(self) -> io.BytesIO:
        assert self._spectrum is not None  # the button is hidden until there is one
        about = {"exposure": self._entry.name, "target": self._entry.target, "sky": self._sky}
        aperture = {"x": self._spaxel[0], "y": self._spaxel[1], "radius": self.radius.value}
        return io.BytesIO(spectrum_csv(self._spectrum, {**about, "method": self._method, **aperture}).encode())
