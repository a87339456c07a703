"""Cubes and images of a known sky, drawn straight onto the lenslets, so that a whole sequence takes milliseconds."""

from dataclasses import dataclass, field
from functools import cache

import astropy.units as u
import numpy as np
import xarray as xr
from astropy.coordinates import SkyCoord
from astropy.table import Table

from scales_dask.core.variables import CUBE, IMAGE, labelled
from scales_dask.instrument import atmosphere
from scales_dask.instrument.labels import as_row, as_variables
from scales_dask.io import products
from tests.io import samples

PLANET = (-6, 3)  # lenslets from the star along x and y, when north is up
NEXT_BIN = -0.4  # the correlation of the noise, which falls by this factor for each bin


def standard_table():
    microns = np.linspace(1.5, 5.5, 400)
    return Table({"wavelength": microns * u.um, "flux": 2 * (3.5 / microns) ** 2 * u.Jy})


@cache
def _labels(mode):
    changes = {"CAMERA": "Im", "IMGFW2N": "Lp"} if mode == "Imager" else {"IFSMODE": mode}
    changes |= {"MODSLNAM": None, "DSPRSNAM": None}
    product = samples.slope(**changes) if mode == "Imager" else samples.cube(**changes)
    row = {name: value for name, value in as_row(product).items() if name in product.coords}
    return row | {"stripe_covariance_2": 0.0}, product.attrs


@dataclass
class Observer:
    """Takes exposures one minute apart. Sources are in Jy, and the sky and the noise in DN/s."""

    seed: int = 0
    edges: np.ndarray = field(default_factory=lambda: np.linspace(3.4, 4.0, 7))
    grid: tuple[int, int] = (31, 33)
    mode: str = "LowRes-L"
    noise: float = 1.0
    water: float = 1.0
    flat_error: float = 0.0
    start: float = 61395.2
    halo: float = 0.0  # the share of a star's light that the seeing spreads out
    prefix: str = "e"  # of the exposures' names
    taken: list = field(default_factory=list)

    def __post_init__(self):
        self.random = np.random.default_rng(self.seed)
        self.microns = (self.edges[1:] + self.edges[:-1]) / 2
        self.middle = (np.array(self.grid[::-1]) - 1) / 2
        self.flat = 1 + self.flat_error * self.random.standard_normal(self.grid)
        self.pattern = 1 + 0.05 * np.random.default_rng(0).standard_normal(self.grid)  # the sky's, on the lenslets
        self.standard = 2 * 3.5**2 / (self.edges[1:] * self.edges[:-1])
        self.star, self.planet = 3 * (3.5 / self.microns), 0.1 * (1.2 + np.sin(9 * self.microns))

    def response(self, airmass):
        passed = atmosphere.transmission(airmass * self.water)
        bins = np.digitize(atmosphere.WAVELENGTH, self.edges)
        return 600 * self.microns * np.array([passed[bins == 1 + k].mean() for k in range(len(self.microns))])

    def spot(self, x, y, fwhm=3.0):
        """(wavelength, y, x), with a sum of 1 in each plane."""
        rows, columns = np.indices(self.grid)
        x, y, variance = np.reshape(x, (-1, 1, 1)), np.reshape(y, (-1, 1, 1)), (fwhm / 2.3548) ** 2
        squared = (columns - x) ** 2 + (rows - y) ** 2
        core, halo = np.exp(-squared / (2 * variance)) / (2 * np.pi * variance), (1 + squared / 200) ** -2.5
        return (1 - self.halo) * core + self.halo * halo * 1.5 / (200 * np.pi)

    def point(self, scene, x, y, miss=(0, 0), angle=0.0, **options):
        """An exposure whose header says that its centre is at x and y pixels on a scene, a function of those in Jy."""
        rows, columns = np.indices(self.grid)
        places = (columns - self.middle[0] + 1j * (rows - self.middle[1])) * np.exp(1j * np.radians(angle))
        places += complex(x, y) + complex(*miss)
        row = _labels(self.mode)[0]
        centre = SkyCoord(row["ra"], row["dec"], unit="deg")
        seen = centre.spherical_offsets_by(-x * row["plate_scale"] * u.arcsec, y * row["plate_scale"] * u.arcsec)
        light = scene(places.real, places.imag)
        return self.take(
            "field", angle=angle, light=light, **{"sky": 0, "ra": seen.ra.deg, "dec": seen.dec.deg} | options
        )

    def take(
        self,
        target,
        dither=(0, 0),
        angle=0.0,
        airmass=1.2,
        sky=100.0,
        fwhm=3.0,
        light=0.0,
        seconds=8,
        cloud=1.0,
        **labels,
    ):
        """`target` is "star", "standard" or anything else. `light` adds Jy (wavelength, y, x) to it."""
        x, y = self.middle[0] + dither[0], self.middle[1] + dither[1]
        cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
        planet = x + cos * PLANET[0] + sin * PLANET[1], y - sin * PLANET[0] + cos * PLANET[1]
        sources = {"star": [(self.star, (x, y)), (self.planet, planet)], "standard": [(self.standard, (x, y))]}
        jansky = light + sum(flux[:, None, None] * self.spot(*at, fwhm) for flux, at in sources.get(target, []))
        values = (cloud * jansky * self.response(airmass)[:, None, None] + sky * self.pattern) * self.flat
        sigma, noise = self.noise * np.sqrt(8 / seconds), self.random.standard_normal(values.shape)
        for k in range(1, len(noise)):
            noise[k] = NEXT_BIN * noise[k - 1] + np.sqrt(1 - NEXT_BIN**2) * noise[k]
        values = np.float32(values + sigma * noise)
        name = f"{self.prefix}{len(self.taken):04d}"
        row = {"exposure": name, "source": f"/raw/{name}.fits", "target": target, "airmass": airmass}
        row |= {"object_name": target} if "object_name" in _labels(self.mode)[0] else {}
        row |= {"time": self.start + len(self.taken) / 1440, "north_angle": angle, "frame_time": seconds / 4}
        self.taken.append((values, sigma**2, _labels(self.mode)[0] | row | {"verdict": "good"} | labels))
        return values

    def dataset(self, *targets):
        """The exposures of these targets, or all, along `exposure`."""
        values, noise, rows = zip(*(e for e in self.taken if e[2]["target"] in targets or not targets), strict=True)
        values, noise = np.array(values), np.reshape(np.float32(noise), (-1, 1, 1, 1))
        variance, dq = noise + (self.flat_error * values) ** 2, np.zeros(values.shape, np.uint16)
        coords, attrs = as_variables(rows, {"exposure": len(rows)}), _labels(self.mode)[1]
        if self.mode == "Imager":
            arrays = {"rate": values, "variance": variance, "dq": dq}
            return labelled(xr.Dataset({n: (("exposure", *IMAGE), a[:, 0]) for n, a in arrays.items()}, coords, attrs))
        arrays = {n: (("exposure", *CUBE), a) for n, a in {"flux": values, "variance": variance, "dq": dq}.items()}
        correlation = np.stack([NEXT_BIN**lag * noise / variance for lag in (1, 2)], axis=1)
        correlation[:, 0, -1:] = correlation[:, 1, -2:] = 0
        arrays |= {"correlation": (("exposure", "lag", *CUBE), correlation), "flat_error": self.flat_error}
        y, x = np.indices(self.grid) * 19.3
        coords |= {"wavelength": self.microns, "detector_x": (CUBE[1:], x), "detector_y": (CUBE[1:], y), "lag": [1, 2]}
        coords |= {"wavelength_low": ("wavelength", self.edges[:-1]), "wavelength_high": ("wavelength", self.edges[1:])}
        coords |= {"lens_y": np.arange(self.grid[0]), "lens_x": np.arange(self.grid[1])}
        return labelled(xr.Dataset(arrays, coords, attrs))

    def sequence(self, count=6, every=3, throw=1.5, turn=12.0):
        """A standard at two airmasses, and between them the star with a sky before every few exposures."""
        for airmass in (1.1, None, 1.7):
            for number in range(2 if airmass else count):
                now = airmass or 1.2 + 0.3 * number / count
                if not number % every:
                    self.take("sky", airmass=now)
                dither = np.random.default_rng(number).uniform(-throw, throw, 2)
                self.take("standard" if airmass else "star", dither, 170 + turn * number, now)
        return self

    def write(self, out):
        dataset, kind = self.dataset(), "slope" if self.mode == "Imager" else "chi2"
        for name in dataset.exposure.values:
            products.write_exposure(out, name, {kind: dataset.sel(exposure=name)}, {})
        return out
