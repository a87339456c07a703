import base64
import io
import re
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from PIL import Image

import scales_dask as sd
from scales_dask.core import flags
from scales_dask.io.products import read_record
from scales_dask.report.entries import Entry
from scales_dask.report.metrics import collapsed, measure_metrics
from scales_dask.report.odd import oddities
from scales_dask.report.page import render
from scales_dask.report.trends import draw_trends, trends_figure


def grey(thumbnail):
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(thumbnail))))[::-1]


def steady_night(count):
    """A sky that doubles slowly, and flexure that grows."""
    noise = np.random.default_rng(0).standard_normal((count, 4))
    return [
        Entry(f"e{n}", f"e{n}.fits", mjd=61395 + n / 20000, target="star", mode="LowRes-L",
              metrics={"sky": 100 * (1 + n / count) + a, "peak": 900 + 40 * b, "shift_x": n / count + c / 100,
                       "reduced_chi2": 1 + d / 100, "saturated": 0.0})
        for n, (a, b, c, d) in enumerate(noise)
    ]  # fmt: skip


def test_the_report_of_a_night_has_its_metrics(night, reduced):
    report = (reduced / "report.html").read_text()
    assert "<b>3</b>done" in report and "<b>0</b>failed" in report and "<b>0</b>odd" in report
    assert float(re.search(r"gain (\S+) e", report)[1]) == pytest.approx(night.detector.gain, rel=0.05)
    assert float(re.search(r"read noise (\S+) DN", report)[1]) == pytest.approx(night.detector.read_noise, rel=0.15)
    for words in ("linearity residual", "wavelength solution", "Hot pixels", "Bias (DN)", "Flat", "Over time"):
        assert words in report
    for path in night.paths("science"):
        thumbnail = read_record(reduced, path.stem)["figures"]["thumbnail"]
        assert thumbnail in report
        assert np.argwhere(grey(thumbnail) == 255).tolist() == [[3, 4]]  # the star is in the middle


def test_calibrate_leaves_a_report(night, tmp_path):
    sd.calibrate(night.paths("bias", "dark"), tmp_path / "cal")
    report = (tmp_path / "cal" / "report.html").read_text()
    assert "Dark (DN/s)" in report and "Over time" not in report


def test_only_the_odd_exposures_are_marked():
    entries = steady_night(300)
    assert oddities(entries) == {}
    for at, change in {5: {"sky": 140}, 90: {"peak": 100}, 91: {"shift_x": 1}, 200: {"saturated": 0.01}}.items():
        entries[at] = replace(entries[at], metrics=entries[at].metrics | change)
    entries[250] = replace(entries[250], target="another", metrics={"peak": 5, "sky": 3})
    odd = oddities(entries)
    assert {name: reasons[0].split()[0] for name, reasons in odd.items()} == {
        "e5": "sky", "e90": "peak", "e91": "flexure", "e200": "1%"
    }  # fmt: skip


def test_thousands_of_exposures_are_folded(reduced, night):
    thumbnail = read_record(reduced, night.frames[-1].path.stem)["figures"]["thumbnail"]
    entries = [replace(entry, metrics=entry.metrics | {"thumbnail": thumbnail}) for entry in steady_night(3000)]
    report = render(entries, [], None, [])
    assert report.count(thumbnail) == 3000 and report.count("<details>") == 14 and report.count("<details open>") == 1


@pytest.mark.parametrize("days", [0, 0.3, 300, None])
def test_the_trends_put_each_value_at_its_time(days):
    dates = [None] * 3 if days is None else 61395 + days * np.linspace(0, 1, 3)
    skies = zip("abc", dates, [{"sky": 50}, {}, {"sky": 100}], strict=True)
    entries = [Entry(name, name, mjd=mjd, mode="$\\frac$<\0&", metrics=metrics) for name, mjd, metrics in skies]
    (axes,) = trends_figure(entries, {"c"}).axes
    odd, every = axes.lines
    np.testing.assert_array_equal(every.get_ydata(), [50, np.nan, 100])
    last = 3 if days is None else np.datetime64("2026-12-21") + np.timedelta64(round(days * 86400), "s")
    assert (list(odd.get_xdata()), list(odd.get_ydata())) == ([last], [100])
    assert axes.get_ylim()[0] < 0 and np.ptp(axes.get_xlim()) < 1.1 * (2 if days is None else days) + 0.001
    assert draw_trends(entries, {"c"}).url.startswith("data:image/png")


def test_the_metrics_ignore_what_is_not_light():
    y, x = np.indices((600, 600))
    rate = (10 + 500 * np.exp(-((x - 450) ** 2 + (y - 150) ** 2) / 200)).astype(np.float32)
    dq = np.pad(np.zeros((592, 592), flags.DTYPE), 4, constant_values=flags.REFERENCE)
    rate[300, 300] = rate[310, 300:303] = 9000  # a cosmic ray, and hot pixels
    dq[310, 300:303], dq[20, 10:20] = flags.DO_NOT_USE, flags.SATURATED
    slope = xr.Dataset({"rate": (("y", "x"), rate), "dq": (("y", "x"), dq)})
    found = measure_metrics({"slope": slope})
    assert (found["peak"], found["sky"], found["saturated"]) == (510, 10, 10 / 592**2)
    assert np.unravel_index(grey(found["thumbnail"]).argmax(), (48, 48)) == pytest.approx((11.5, 35.5), abs=1)
    assert measure_metrics({"slope": slope.assign(rate=slope.rate * np.nan)}).keys() == {"saturated", "thumbnail"}


def test_only_light_counts_as_saturation(telescope, calibration, night):
    """Hot pixels and a cosmic ray fill in both, and the second has a patch of light that fills too."""
    (dark,) = telescope.darks(1, frame_time=20)
    light = np.zeros(night.detector.shape)
    light[50:60, 50:60] = 1.5 * night.detector.well / 200
    lit = telescope.write("dark", light, 10, 20)
    for frame, filled in ((dark, 0), (lit, 100)):
        reads = sd.open_reads(frame.path).compute()
        reads[5:, 100, 100] = 4095
        slope = sd.fit_ramps(reads, calibration).compute()
        assert (slope.dq.values & flags.SATURATED > 0).sum() > 500
        assert measure_metrics({"slope": slope}, calibration)["saturated"] * 184**2 == pytest.approx(filled, rel=0.05)


def test_a_spaxel_that_lacks_some_bins_is_collapsed_to_the_same_level():
    flux = np.geomspace(10, 1000, 20)[:, None, None] + np.zeros((20, 6, 7))
    flux[:, 3, 3] += 50
    expected = flux.mean(axis=0)
    flux[:8, 0], flux[15:, :, 0], flux[:, 5, 6] = np.nan, np.nan, np.nan
    expected[5, 6] = np.nan
    dims = ("wavelength", "lens_y", "lens_x")
    cube = xr.Dataset({"flux": (dims, flux), "dq": (dims, np.zeros(flux.shape, flags.DTYPE))})
    np.testing.assert_allclose(collapsed(cube), expected, rtol=1e-6)
