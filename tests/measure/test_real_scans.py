"""Scans as the instrument takes them: a wide line, dark and saturated frames, and an unsteady lamp."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import scales_dask as sd
from benchmarks.optical_bench import Bench, part_of, scan_of, stars
from scales_dask.calibration.calibration import Calibration
from scales_dask.core import flags
from scales_dask.core.errors import InputError, collected_warnings
from scales_dask.extraction.psflet import Optics as Measured
from scales_dask.measure.optics.psflets import draw_spots
from scales_dask.measure.optics.scan import measure_optics, measure_scan
from scales_dask.simulate import Optics, Spot
from scales_dask.simulate.scenes import stray_light

from .test_optics import EVEN, SLICED, SMALL, track_error

TWENTYFOLD = np.random.default_rng(0).permutation(np.geomspace(0.15, 3, 14))


def measured(slopes):
    """The part, and the frames that were named as left out."""
    with collected_warnings() as warnings:
        part = measure_optics(slopes, {})
    assert all("is left out" in line for line in warnings)
    return part, sorted(line.partition(":")[0] for line in warnings)


def psflet_error(part, spot):
    """The greatest difference from the true spot at three wavelengths, over its peak."""
    found, errors = Measured.from_dataset(part), []
    alone = Optics(shape=(128, 128), lenslets=(1, 1), spot=replace(spot, defocus=0))
    for wavelength in (3.0, 3.5, 4.05):
        xy = np.ravel(alone.positions(wavelength))
        (x, y), middle = np.rint(xy).astype(int), np.array([[1, 0, 0, -0.5, 0, -0.5]])
        [stamp] = draw_spots(found.psflets(np.array([wavelength]))[0], middle, (xy - (x, y))[None], found.steps)
        reach = len(stamp) // 2
        truth = alone.monochromatic(wavelength)[y - reach : y + reach + 1, x - reach : x + reach + 1]
        errors.append(np.abs(stamp - truth).max() / truth.max())
    return max(errors)


def saturated(slope, top):
    full = ndimage.binary_dilation(slope.rate.values > top, np.ones((3, 3)))  # a full pixel spills
    slope.rate.values[full], slope.dq.values[full] = np.nan, flags.DO_NOT_USE | flags.SATURATED
    return slope


@pytest.mark.parametrize(
    ("optics", "line_width"),
    [(SMALL, 4), (replace(SMALL, direction=-1, tilt=-18.4), 1.3), (SLICED, 4)],
    ids=["prism", "narrow line", "slicer"],
)
def test_the_line_does_not_widen_the_psflet(optics, line_width):
    part, _ = measured(scan_of(optics, line_width=line_width))
    assert psflet_error(part, optics.spot) < 0.01 and part.line_width == pytest.approx(line_width, abs=0.2)
    bench, light = Bench(optics, Calibration([part_of("optics", part, optics)])), stars(optics)
    with collected_warnings():
        assert sd.extract(bench.observe(light), bench.cal).reduced_chi2 < 1.05


def test_a_psflet_that_is_long_by_itself_is_kept():
    optics = replace(SMALL, spot=Spot(elongation=1.6))
    part, _ = measured(scan_of(optics))
    assert part.line_width == 0 and psflet_error(part, optics.spot) < 0.01


def test_dark_frames_and_those_outside_the_band_are_named_and_left_out():
    wavelengths = np.r_[2.737, 2.888, EVEN[1:-1], 4.162, 4.26, EVEN[3], EVEN[5], 3.5]
    stated, lamp = np.r_[wavelengths[:-1], 0], np.r_[0.02, np.ones(14), 0, 0, 0.3, 0]
    slopes = scan_of(SMALL, wavelengths, stated, lamp=lamp)
    part, named = measured(slopes)
    assert named == [f"frame{100 + k}.fits" for k in (0, 15, 16, 17, 18)] and part.wavelengths == 14
    assert track_error(Measured.from_dataset(part), SMALL) < 0.02 and psflet_error(part, SMALL.spot) < 0.01
    master = measure_scan(slopes, {}).scan.sel(wavelength=EVEN[3], method="nearest")
    np.testing.assert_array_equal(master, slopes[4].rate)


def test_a_frame_with_the_lamp_off_at_every_wavelength():
    part, named = measured(scan_of(SMALL, np.repeat(EVEN, 2), lamp=np.resize([0, 1, 1, 0], 28)))
    assert len(named) == part.wavelengths == 14 and psflet_error(part, SMALL.spot) < 0.01


def test_saturated_frames_are_left_out():
    slopes = [saturated(slope, 2400) for slope in scan_of(SMALL, lamp=np.where(np.arange(14) % 5 == 2, 20, 1))]
    part, named = measured(slopes)
    assert named == ["frame102.fits", "frame107.fits", "frame112.fits"] and psflet_error(part, SMALL.spot) < 0.01
    with pytest.raises(InputError, match="in most frames the spots saturate"):
        measured([saturated(slope, 400) for slope in slopes])


def test_saturated_spots_spoil_neither_the_psflet_nor_the_lenslet_flat():
    slopes = [saturated(slope, 2600) for slope in scan_of(SMALL, lamp=np.where(np.arange(14) % 4 == 2, 1.8, 1))]
    part, named = measured(slopes)
    assert not named and (slopes[6].dq.values & flags.SATURATED > 0).sum() > 9 * 10
    assert psflet_error(part, SMALL.spot) < 0.01 and np.std(part.lens_flat.values[0] / SMALL.throughput) < 0.002


@pytest.mark.parametrize("line_width", [0, 4])
def test_an_unsteady_lamp_on_uneven_light_with_far_wings(line_width):
    optics, glow = replace(SMALL, far_wings=0.05), 100 * stray_light(SMALL.shape)
    part, named = measured(scan_of(optics, lamp=TWENTYFOLD, line_width=line_width, background=glow))
    assert not named and track_error(Measured.from_dataset(part), optics) < 0.05
    assert psflet_error(part, optics.spot) < 0.02
    assert np.std(part.lens_flat.values[0] / optics.throughput) < 0.004


def test_the_scan_gives_the_lenslet_flat_and_its_error():
    optics = replace(SMALL, shape=(260, 260), dead=((2, 3),))
    tilt = 0.05 * np.random.default_rng(3).standard_normal(optics.grid)
    live, slopes, places = optics.throughput > 0, scan_of(optics, lamp=0.3), np.linspace(-1, 1, 14)
    tilt -= np.median(tilt[live])
    for k, slope in enumerate(slopes):
        slope.rate.values += optics.monochromatic(EVEN[k], 0.3 * (6000 + 100 * (k % 5)) * tilt * places[k])
    part, _ = measured(slopes)
    assert part.lens_flat.dims == ("flat_term", "lens_y", "lens_x") and np.isnan(part.lens_flat[:, 2, 3]).all()
    flat = np.polynomial.legendre.legval(places, part.lens_flat.values[:, live])
    ratio = flat / (optics.throughput[live, None] * (1 + tilt[live, None] * places))
    scatter = np.sqrt(ratio.var(axis=0).mean())
    assert scatter < 0.004 and 0.7 < part.lens_flat_error / scatter < 1.4 and abs(ratio.mean() - 1) < 0.003


@pytest.mark.parametrize(("width", "scatter"), [(0.4, 0.0), (0.5, 0.01), (0.6, 0.0)])
def test_narrow_spots_are_followed_though_they_fall_on_the_pixels_differently(width, scatter):
    optics = Optics(
        spot=Spot(width, wings=0.03), throughput_scatter=scatter, lenslets=(20, 20) if width > 0.5 else None
    )
    part, left_out = measured(scan_of(optics))
    assert not left_out and part.psflet_fwhm < 2 and part.trace_length == pytest.approx(optics.length, abs=0.3)
