"""Draws the pictures of the methods' pages from a simulated night: `python run.py docs --figures`."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from PIL import Image

import scales_dask as sd
from benchmarks import browser
from scales_dask.calibration.calibration import parts_of
from scales_dask.core import flags
from scales_dask.extraction.blocks import Setup
from scales_dask.simulate import write_night
from scales_dask.simulate.high_contrast import write_search


def ramp(reads, slope):
    """A lit pixel that was struck near the middle of its ramp."""
    steps = reads.astype(float).diff("read").values
    excess = steps[len(steps) // 2] - np.median(steps, axis=0)
    struck = (slope.dq.values == flags.JUMP) & (excess > 0)
    y, x = np.unravel_index(np.argmax(np.where(struck, np.minimum(excess, 4 * slope.rate.values), 0)), struck.shape)
    counts, rate = reads.values[:, y, x].astype(float), float(slope.rate[y, x])
    time = float(reads.frame_time) * np.arange(1, len(counts) + 1)
    figure = Figure(figsize=(6.5, 3.4), layout="constrained")
    axes = figure.subplots()
    spans = np.split(np.arange(len(counts)), [len(steps) // 2 + 1])
    for span, label in zip(spans, (f"the fit: {rate:.1f} DN/s", None), strict=True):
        line = rate * time[span]
        axes.plot(time[span], line + np.mean(counts[span] - line), color="C1", label=label)
    axes.plot(time, counts, "o", label="reads")
    axes.plot(time, np.polyval(np.polyfit(time, counts, 1), time), ":", color="0.5", label="a plain straight line")
    axes.set(xlabel="time since the reset (s)", ylabel="DN")
    axes.legend(frameon=False)
    return figure


def block(slope, calibration):
    (optics,) = (part for part in parts_of(calibration) if part.kind == "optics")
    blocks = Setup(optics, None, block=4).blocks.layouts["chi2"].blocks
    chosen = max(blocks, key=lambda each: len(each.own))
    figure = Figure(figsize=(6.5, 6.3), layout="constrained")
    axes = figure.subplots()
    axes.imshow(slope.rate, origin="lower", cmap="Greys", vmin=0, vmax=2 * np.nanpercentile(slope.rate, 97))
    for which, colour, name in ((chosen.own, "C3", "the block"), (~chosen.own, "C0", "its halo")):
        lines = axes.plot(chosen.traces.tables.x[which].T, chosen.traces.tables.y[which].T, color=colour, linewidth=1.5)
        lines[0].set_label(name)
    axes.set(xlim=(0, slope.sizes["x"]), ylim=(0, slope.sizes["y"]), xlabel="x (pixel)", ylabel="y (pixel)")
    axes.legend(framealpha=1)
    return figure


def residual(slope, calibration):
    fit = sd.extract(slope, calibration, residuals=True).compute()
    middle = {axis: slice(size // 2 - 60, size // 2 + 60) for axis, size in slope.rate.sizes.items()}
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    light = {"cmap": "magma", "norm": PowerNorm(0.5, 0, float(fit.model.max()))}
    panels = {
        "slope (DN/s)": (slope.rate, light),
        "model (DN/s)": (fit.model, light),
        "residual (σ)": (fit.residual / np.sqrt(slope.variance), {"cmap": "RdBu_r", "vmin": -5, "vmax": 5}),
    }
    for axes, (title, (image, style)) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        figure.colorbar(axes.imshow(image.isel(middle), origin="lower", **style), shrink=0.85)
        axes.set(title=title, xticks=[], yticks=[])
    return figure


def draw(night, calibration, folder):
    reads = sd.open_reads(night.paths("science")[0]).compute()
    slope = sd.fit_ramps(reads, calibration).compute()
    figures = {"ramp": ramp(reads, slope), "block": block(slope, calibration), "residual": residual(slope, calibration)}
    for name, figure in figures.items():
        figure.savefig(path := folder / f"{name}.png", dpi=90)
        Image.open(path).convert("RGB").quantize().save(path, optimize=True)  # a third of the size


def quicklook(work, png):
    """The page in Chromium, as it watches the demo's exposures."""
    search = write_search(work / "raw", work / "standard.ecsv")
    sd.calibrate(work / "raw", work / "cal")
    (watched := work / "tonight").mkdir()
    for path in search.night.paths("science")[:-1]:
        path.rename(watched / path.name)
    arguments = watched, "-o", work / "out", "--calibration", work / "cal"
    with browser.quicklook(work / "log", *arguments) as process, browser.chromium() as chromium:
        page = browser.Visitor(chromium).page
        page.set_viewport_size({"width": 1400, "height": 800})
        page.goto(process.url)
        page.get_by_text(f"{len(list(watched.iterdir()))} exposures · watching").wait_for()
        page.get_by_text("Target", exact=True).click()
        page.get_by_text("Type a separation").wait_for()
        for name, value in (("separation", f"{search.planet.separation:.2f}"), ("angle", f"{search.planet.angle:g}")):
            page.locator(f".{name} input").fill(value)
            page.locator(f".{name} input").blur()
        page.locator("p.result").wait_for()
        page.wait_for_timeout(1000)
        page.screenshot(path=png)
    Image.open(png).convert("RGB").quantize().save(png, optimize=True)


if __name__ == "__main__":
    with TemporaryDirectory() as raw:
        night = write_night(raw, size=384, exposures=1)
        draw(night, sd.calibrate(raw), Path(__file__).parent / "images")
    with TemporaryDirectory() as work:
        quicklook(Path(work), Path(__file__).parent / "images" / "quicklook.png")
