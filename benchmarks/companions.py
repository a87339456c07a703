"""The search for companions: its speed and depth beside pyKLIP's, and its memory on a long night."""

import warnings
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path

import numpy as np
from astropy.io import fits
from distributed import LocalCluster

import scales_dask as sd
from scales_dask.companions.geometry import matched_filter, places_about, shifted
from scales_dask.companions.significance import RingNoise
from scales_dask.companions.speckles import Field, Stack
from scales_dask.export.sequences import export_cubes
from scales_dask.simulate.coronagraph import Coronagraph
from tests.companions.speckled import SCALE, Speckled

from .command import command
from .harness import Row, alternate
from .release import Unavailable
from .sequence import linked

EDGES, KECK = np.linspace(2.9, 4.15, 28), Coronagraph()
SEPARATION = 0.38  # arcseconds
DISTINCT = 67  # exposures of the long night, a prime so that no two frames of its stack are the same


def beside_pyklip(work: Path, tiny: bool) -> list[Row]:
    observer = Speckled(edges=EDGES[::9] if tiny else EDGES, grid=(50, 54), scene=KECK)
    out = observer.search(count=8 if tiny else 36).write(work / "out")
    return compare(out, work, "target", "unmasked", rounds=1 if tiny else 3)


def compare(out: Path, work: Path, target: str, psf: str, rounds: int, **roles: object) -> list[Row]:
    """Both start from the same cubes in memory, on one core. pyKLIP is given the star's places, which we measure."""
    try:
        from pyklip.instruments.Instrument import GenericData
        from pyklip.parallelized import klip_dataset
    except ImportError as error:
        raise Unavailable("pyKLIP is not installed") from error
    path, *_, psf_path = export_cubes(out, "pyklip", work, target=target, psf=psf, **roles)
    with fits.open(path) as hdus:
        frames, centres, angles, microns, numbers = (hdu.data.astype(float) for hdu in hdus)
        header = hdus[0].header

    def theirs(added: np.ndarray | float = 0.0) -> np.ndarray:
        """(plane, y, x), north up, with the star on the middle pixel."""
        data = GenericData(frames + added, centres.copy(), angles, microns, header["IWA"], numbers.astype(str))
        data.OWA, middle = header["OWA"], [size // 2 for size in frames.shape[:0:-1]]
        settings = {"mode": "ADI", "annuli": 3, "subsections": 1, "movement": 2, "numbasis": [3], "numthreads": 1}
        with warnings.catch_warnings(action="ignore"), redirect_stdout(StringIO()), redirect_stderr(StringIO()):
            klip_dataset(data, outputdir=str(work), aligned_center=middle, **settings)
            return np.nanmean(data.output[0], axis=0)

    cubes = sd.open_products(out, target=target).compute()
    sd.combine(sd.subtract_star(cubes)).compute(scheduler="synchronous")
    ours, klip = alternate(
        lambda: sd.combine(sd.subtract_star(cubes)).compute(scheduler="synchronous"), theirs, rounds=rounds
    )
    found = sd.find_companions(cubes, sd.open_products(out, target=psf))
    limit = float(found.contrast_limit.interp(separation=SEPARATION))
    with fits.open(psf_path) as hdus:
        image, fwhm = (hdus[0].data * hdus["STAR"].data[:, None, None]).astype(np.float32), hdus["FWHM"].data
    known = found.companion_separation.values / SCALE * 1j * np.exp(1j * np.radians(found.companion_angle.values))
    other = _limit_of(theirs, image, fwhm, centres, angles, frames.shape[1:], limit, known)
    size = " × ".join(map(str, cubes.flux.shape))
    return [
        Row(f"Subtracting the star and combining {size}, against pyKLIP", klip / ours, "×", f"{ours:.1f} s", 5, 20),
        Row(f"The 5σ contrast at {SEPARATION}\", over pyKLIP's", limit / other, "×", f"{limit:.2g}", 1.1, 1, True),
    ]


def _limit_of(subtract, star, fwhm, centres, angles, shape, faint, known) -> float:
    """The 5σ contrast of another subtraction, with our matched filter and our statistics, from four sources put in."""
    places = SEPARATION / SCALE * np.exp(2j * np.pi * np.arange(4) / 4)
    places = places * np.exp(1j * (np.angle(known[-1]) + np.pi / 4 if len(known) else 0))
    added, images = 0, np.tile(np.nan_to_num(star), (len(angles) // len(star), 1, 1))
    for place in places:
        seen = centres @ (1, 1j) + place * np.exp(-1j * np.radians(angles))
        added = added + faint * shifted(images, star.shape[-1] // 2 * (1 + 1j) - seen, shape)
    middle, fwhm = complex(shape[1] // 2, shape[0] // 2), np.nan_to_num(fwhm, nan=np.nanmean(fwhm))
    plain, with_sources = (matched_filter(np.nan_to_num(subtract(each)), fwhm) for each in (0.0, added))
    grid = places_about(middle, shape)
    clear = np.abs(grid[..., None] - known).min(axis=-1, initial=np.inf) > 2.5 * fwhm.mean()
    variance = plain[:, clear & (np.abs(np.abs(grid) - abs(places[0])) < fwhm.mean())].var(axis=1)
    weights = np.divide(np.nan_to_num(star.max(axis=(1, 2))), variance, out=0 * variance, where=variance > 0)
    field = Field(Stack(plain[None, :1], clear.reshape(1, 1, -1), middle, np.zeros(1), np.zeros(1), fwhm, star, fwhm))
    maps = [field.north_up(np.tensordot(weights, each, 1).reshape(1, 1, -1))[0] for each in (plain, with_sources)]
    signal = field.at(maps[1] - maps[0], places).mean() / faint
    return float(np.interp(abs(places[0]), *RingNoise(field, maps[0]).thresholds()) / signal)


def long_night(work: Path, tiny: bool) -> list[Row]:
    count, observer = 20 if tiny else 1000, Speckled(edges=EDGES, grid=(33, 35) if tiny else (108, 108), scene=KECK)
    observer.look("standard", masked=False, brighter=1.0)
    for name in ("sky", "sky", *["star"] * (7 if tiny else DISTINCT)):
        observer.look(name, brighter=0.0 if name == "sky" else None)
    out = linked(observer, observer.write(work / "seed"), work / "out", count, turn=100.0)
    names = "--target", "star", "--sky", "sky", "--psf", "standard"
    threads = command("companions", out, "-o", work / "threads.fits", *names, "--workers", 2)
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        client = command(
            "companions", out, "-o", work / "cluster.fits", *names, "--scheduler", cluster.scheduler_address
        )
        with cluster.get_client() as own:
            workers = sum(own.run(_peak_gigabytes).values())
    limits = [fits.getdata(work / f"{name}.fits", "LIMITS")["FLUX"] for name in ("threads", "cluster")]
    np.testing.assert_allclose(*limits, rtol=1e-3)
    label = f"Searching {count} cubes of {' × '.join(map(str, (len(EDGES) - 1, *observer.grid)))}: peak memory"
    apart = f"{client.seconds:.0f} s; {workers:.2f} GB in the workers"
    return [
        Row(f"{label} on two threads", threads.gigabytes, "GB", f"{threads.seconds:.0f} s", 4, 2, smaller=True),
        Row(f"{label} of the command and two workers", client.gigabytes + workers, "GB", apart, 4, 2, smaller=True),
    ]


def _peak_gigabytes() -> float:
    """Of this process. Linux keeps the figure that began with it, and not with its parent, only here."""
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return int(line.split()[1]) * 1024 / 1e9
