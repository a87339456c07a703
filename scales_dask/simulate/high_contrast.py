"""A night's search for a planet: a star behind the coronagraph as the sky turns, with skies and a standard star."""

from dataclasses import dataclass, replace
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.table import Table

from ..instrument.geometry import LENSLET_SCALE
from .coronagraph import Coronagraph, Planet
from .night import Night, write_night
from .optics import Optics
from .seeds import generator
from .sequence import SKY, STANDARD, TARGET

UNMASKED, DIMMING = "Unmasked star", 100.0  # the target off the mask, and the factor by which a filter dims it
_EXPOSURES, _TURN = 14, 110.0  # of the target, and the degrees through which the sky turns
_STAR = 40_000.0  # DN/s at its peak, if nothing dimmed it
_SENSITIVITY = 10.0  # what one Jy at 1 µm adds to a scene's brightness, integrated over square arcseconds
_JITTER = 0.05  # lenslets by which the star wanders behind the mask
_STEPS = 16  # in a bin


@dataclass(frozen=True)
class Search:
    """The files of a search, and the truth about it."""

    night: Night
    scene: Coronagraph  # the target above the atmosphere

    @property
    def planet(self) -> Planet:
        return self.scene.planets[0]

    def jansky(self, scene: Coronagraph, microns: np.ndarray) -> np.ndarray:
        """The flux density of a scene's star."""
        assert isinstance(self.night.optics, Optics)
        return scene.total(microns, self.night.optics.band) / microns / _SENSITIVITY

    def planet_flux(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Its true Jy in these bins."""
        assert isinstance(self.night.optics, Optics)
        microns = low + (high - low) * (np.arange(_STEPS)[:, None] + 0.5) / _STEPS
        return np.mean(
            self.jansky(self.scene, microns) * self.planet.contrasts(microns, self.night.optics.band), axis=0
        )


def write_search(folder: str | Path, table: str | Path, size: int = 512, seed: int = 0, rough: bool = True) -> Search:
    """Write a night in LowRes-L into the folder, and the standard's true spectrum as ECSV.

    A small detector holds few lenslets, so images are drawn narrower than Keck's.
    """
    night, random = write_night(folder, size=size, seed=seed, exposures=0, rough=rough), generator("search", seed)
    assert isinstance(night.optics, Optics)
    planet = Planet(0.33 * min(night.optics.grid) * LENSLET_SCALE, 56.0, 3e-4, depth=0.7)
    star = Coronagraph(sky=0, star=_STAR, sharpness=1.6, planets=(planet,), wavefront=seed, static=0.11, drifting=0.01)
    standard, search = star.unmasked(80), Search(night, star)

    def observe(name: str, scene: Coronagraph, airmass: float, angle: float = 0.0) -> None:
        count = len(night.paths("science"))
        jitter = tuple(random.normal(0, _JITTER * LENSLET_SCALE, 2))
        weather = {"sky": 60 * (1 + 0.04 * np.cos(0.4 * count)), "airmass": airmass, "water": 1.2}
        seen = replace(scene, north=angle, star_offset=jitter, moment=0.1 * count, **weather)
        night.science(seen, target=name, shift=(0.01 * count * rough, 0.02 * count * rough))

    blank = replace(standard, star=0)
    for name, scene in ((STANDARD, standard), (UNMASKED, star.unmasked(DIMMING)), (SKY, blank)):
        observe(name, scene, 1.1)
    for number, airmass in enumerate(np.linspace(1.15, 1.4, _EXPOSURES).round(3).tolist()):
        observe(TARGET, star, airmass, round(_TURN * (number / (_EXPOSURES - 1) - 0.5), 3))
        if number == _EXPOSURES // 2:
            observe(SKY, blank, airmass)
    for name, scene in ((SKY, blank), (STANDARD, standard)):
        observe(name, scene, 1.45)

    microns = np.linspace(2.5, 4.5, 201)
    columns = {"wavelength": microns * u.um, "flux": search.jansky(standard, microns) * u.Jy}
    Table(columns).write(table, format="ascii.ecsv", overwrite=True)
    return search
