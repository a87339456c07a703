"""Exposures that are placed by their pointings."""

from itertools import product

import dask
import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from astropy.wcs import WCS
from dask.callbacks import Callback

import scales_dask as sd
from scales_dask.sequence import stacking
from tests.sequence.observer import Observer, standard_table
from tests.sequence.test_align import computed

VOLCANOES = [(-17, 8, 0.5), (12, 15, 0.4), (5, -19, 0.45)]
STARS = np.random.default_rng(4).uniform([-34, -34, 0.01], [34, 34, 0.04], (40, 3))


def spots(x, y, sources):
    return sum(flux * np.exp(-((x - a) ** 2 + (y - b) ** 2) / 3.246) / (3.246 * np.pi) for a, b, flux in sources)


def io(x, y):
    return 0.004 / (1 + np.exp(np.hypot(x, y) - 26)) + spots(x, y, VOLCANOES)


def faint_field(x, y):
    return spots(x, y, STARS)


def nine(scene, angle=0.0, miss=0.7, clouds=(), **setup):
    """With pointings that are wrong by some pixels, but right on average."""
    observer = Observer(**{"grid": (40, 42), "noise": 0.5} | setup)
    errors = np.random.default_rng(2).normal(0, miss, (9, 2))
    for number, ((y, x), error) in enumerate(
        zip(product((-18, 0, 18), repeat=2), errors - errors.mean(0), strict=True)
    ):
        observer.point(scene, x, y, error, angle + 2 * number * bool(angle), cloud=0.6 if number in clouds else 1)
    return observer


def truth(observer, scene, cube):
    y, x = np.indices(cube.flux.shape[-2:]) - int(cube.star_index)
    return scene(x, y) * observer.response(1.2)[:, None, None], (x, y)


@pytest.mark.parametrize("angle", [0, 30])
@pytest.mark.parametrize("scene", [io, faint_field])
def test_a_mosaic_is_the_default_and_its_overlaps_refine_it(scene, angle):
    observer = nine(scene, angle)
    cube, lines = computed(lambda: sd.combine(observer.dataset()))
    expected, (x, y) = truth(observer, scene, cube)
    assert cube.aligned_on == "header" and lines == [] and (cube.weight > 0).all()
    assert cube["count"][0].sum() > 0.85 * 9 * 40 * 42  # the grid holds them all
    inner = (abs(x) < 28) & (abs(y) < 28)
    assert np.nanmax(abs(cube.flux.values - expected)[:, inner]) < 0.04 * expected.max() + 2.5
    assert np.nansum(cube.flux.values[:, inner]) == pytest.approx(expected[:, inner].sum(), rel=0.03)
    assert cube.star_error.max() < 0.5


def test_a_moon_is_stacked_once_its_motion_is_taken_from_the_pointings():
    still = nine(io).dataset()
    moved = xr.DataArray(np.arange(9) * 0.3 / 3600, dims="exposure")  # degrees; 15 pixels between exposures
    tracked = still.assign_coords(ra=still.ra + moved, dec=still.dec - moved)
    cube, lines = computed(lambda: sd.combine(tracked.assign_coords(ra=tracked.ra - moved, dec=tracked.dec + moved)))
    assert lines == []
    np.testing.assert_allclose(cube.flux, sd.combine(still).flux, atol=1e-3)
    assert sd.combine(tracked, align="header").sizes != cube.sizes


def test_cloud_is_found_on_the_overlaps():
    cube, lines = computed(lambda: sd.combine(nine(io, clouds=(1, 5)).dataset(), align="header"))
    np.testing.assert_allclose(cube.transparency, [0.6 if n in (1, 5) else 1 for n in range(9)], atol=0.02)
    assert [line[:5] for line in lines] == ["e0001", "e0005"]


@pytest.mark.parametrize(("pixels", "words"), [(5000, "points 100″ from"), (16, "shows other things")])
def test_a_wrong_pointing_is_left_out(pixels, words):
    observer = nine(lambda x, y: 10 * faint_field(x, y))
    observer.taken[4][2]["dec"] += pixels * 0.02 / 3600
    cube, lines = computed(lambda: sd.combine(observer.dataset()))
    assert len(lines) == 1 and lines[0].startswith("e0004") and words in lines[0] and cube.sizes["lens_x"] < 110


def test_one_star_in_all_pointings_is_aligned_on_and_has_its_own_coordinates():
    observer = Observer()
    for x, y in ((0, 0), (6, 0), (6, 6), (0, 6)):
        observer.point(lambda x, y: spots(x, y, [(0, 0, 2)]), x, y, (0.4, -0.4) if x == y else (-0.4, 0.4))
    cubes = observer.dataset()
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("it computed")):
        lazy = sd.combine(cubes)
    cube = lazy.compute()
    assert cube.aligned_on == "star" and cube.flux[0].argmax(...)["lens_x"] == cube.star_index
    assert [cube.ra.item(), cube.dec.item()] == pytest.approx(
        [cubes.ra[0].item(), cubes.dec[0].item()], abs=0.003 / 3600
    )


def test_a_mosaic_needs_pointings_and_no_centre():
    cubes = nine(io).dataset()
    with pytest.raises(sd.InputError, match="e0000: has no RA or DEC"):
        sd.combine(cubes.assign_coords(ra=np.nan), align="header")
    with pytest.raises(sd.InputError, match="--centre: places a star"):
        sd.combine(cubes, align="header", centre=(3, 3))


@pytest.mark.parametrize(
    "setup",
    [{"edges": np.geomspace(3.4, 4, 5)}, {"mode": "Imager", "edges": np.array([3.43, 4.13])}],
    ids=["cube", "image"],
)
def test_the_command_writes_the_same_file_in_strips(setup, command, tmp_path, monkeypatch):
    observer = nine(io, 30, **setup)
    observer.take("standard", sky=0)
    standard_table().write(tmp_path / "standard.ecsv")
    names = (
        observer.write(tmp_path / "out"),
        "--standard",
        "standard",
        "--spectrum",
        tmp_path / "standard.ecsv",
        "--no-edge",
    )
    assert "9 of 9 exposures into a mosaic" in command("combine", *names, "-o", tmp_path / "whole.fits").out
    monkeypatch.setattr(stacking, "_WHOLE", 0)
    monkeypatch.setattr(stacking, "_STRIP", 3000 * (len(observer.edges) - 1))
    assert command("combine", *names, "--align", "header", "-o", tmp_path / "strips.fits").status == 0
    whole, strips = (xr.open_dataset(tmp_path / f"{name}.fits", engine="scales") for name in ("whole", "strips"))
    xr.testing.assert_allclose(whole, strips, rtol=1e-4, atol=1e-8)
    with fits.open(tmp_path / "strips.fits") as hdus:
        hdus.verify("exception")
        sky, first = WCS(hdus[0].header, hdus).celestial, observer.taken[4][2]
    x, y = np.add(sky.world_to_pixel_values(first["ra"], first["dec"]), VOLCANOES[0][:2])
    assert sd.spectrum(strips, x, y, 4).flux.mean() == pytest.approx(0.5 + 0.004 * 50, rel=0.03)


def test_a_lazy_mosaic_reads_its_exposures_twice_and_does_not_hold_them(tmp_path):
    observer = Observer(grid=(17, 17), edges=np.array([3.5, 3.6, 3.7]))
    for y, x in product(range(-28, 29, 8), repeat=2):
        observer.point(faint_field, x, y)
    cubes, held = observer.dataset(), []
    cubes = cubes.assign({name: cubes.variables[name].chunk({"exposure": 1}) for name in ("flux", "variance")})

    def count(key, result, graph, state, worker):
        held.append(sum(k[0].startswith(("frame", "layer")) for k in state["cache"] if isinstance(k, tuple)))

    with Callback(posttask=count):
        sd.combine(cubes, align="header").compute(scheduler="sync")
    assert 16 <= max(held) < 40
