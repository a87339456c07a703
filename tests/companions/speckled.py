"""Sequences behind the simulator's coronagraph, drawn straight onto the lenslets."""

from dataclasses import dataclass, field, replace

import numpy as np

from scales_dask.companions.geometry import Rings, places_about
from scales_dask.companions.search import search
from scales_dask.companions.speckles import Field, Stack
from scales_dask.companions.spectra import Bands, measure
from scales_dask.simulate.coronagraph import Coronagraph
from tests.sequence.observer import Observer

SCALE, BAND = 0.02, (3.0, 4.0)
SCENE = Coronagraph(sharpness=1.3)


def shares(scene, microns, grid):
    """(plane, y, x): the share of the unmasked star's light in each lenslet."""
    y, x = ((np.arange(size) - (size - 1) / 2) * SCALE for size in grid)
    return (scene.shares(microns, BAND, x, y) * SCALE**2).astype(np.float32)


def place_of(planet):
    return 1j * planet.separation / SCALE * np.exp(1j * np.radians(planet.angle))


def stack_of(seed, planets=(), count=10, bins=4, side=31, turn=90.0, noise=3e-6):
    """A stack in units of the star, with the true image of a source."""
    microns, angles = np.linspace(3.1, 3.9, bins), np.linspace(0, turn, count)
    scene, random = replace(SCENE, wavefront=seed, planets=tuple(planets)), np.random.default_rng(seed)
    frames = np.array(
        [shares(replace(scene, north=a, moment=2 * k / count), microns, (side, side)) for k, a in enumerate(angles)]
    )
    frames += noise * random.standard_normal(frames.shape, np.float32)
    star, known = (side - 1) / 2 * (1 + 1j), np.ones((count, bins, side * side), bool)
    frames = (
        Rings(np.abs(places_about(star, (side, side))))
        .removed(frames.reshape(known.shape), known)
        .reshape(frames.shape)
    )
    psf, fwhm = shares(scene.unmasked(), microns, (23, 23)), 1.03 * 0.0206 * microns / scene.sharpness / SCALE
    return Stack(frames, known, star, np.radians(angles), 0 * angles, microns, psf, fwhm)


def searched(stack, asked=()):
    bands = Bands(stack.wavelength, np.ones(len(stack.wavelength)))
    found = search(banded := bands.of(stack), Field(banded), list(asked))
    return found, measure(stack, bands, found)


@dataclass
class Speckled(Observer):
    """The star has the standard's spectrum times `brighter`."""

    edges: np.ndarray = field(default_factory=lambda: np.linspace(3.45, 4.0, 5))
    grid: tuple[int, int] = (33, 35)
    noise: float = 0.15
    brighter: float = 10.0
    scene: Coronagraph = SCENE

    def look(self, name, planets=(), angle=0.0, masked=True, brighter=None, offset=(0.3, -0.4), light=0.0, **labels):
        jitter = SCALE * (np.array(offset) + 0.05 * self.random.standard_normal(2))
        scene = replace(self.scene, wavefront=self.seed, planets=tuple(planets), north=angle, masked=masked)
        scene = replace(scene, star_offset=tuple(jitter), moment=0.05 * len(self.taken))
        star = (self.brighter if brighter is None else brighter) * self.standard[:, None, None]
        image = shares(scene, self.microns, self.grid)
        if self.mode == "Imager":
            labels["plate_scale"] = SCALE
        return self.take(name, angle=angle, sky=0.0, light=star * (image + light), **labels)

    def search(self, planets=(), count=10, turn=90.0):
        """A standard, the star dimmed ten times with no mask, and then the star behind it."""
        self.look("calibrator", masked=False, brighter=1.0)
        self.look("unmasked", masked=False, brighter=self.brighter / 10)
        for angle in np.linspace(170, 170 + turn, count):
            self.look("target", planets, angle)
        return self
