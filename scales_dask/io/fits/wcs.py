"""World coordinates, as FITS cards.

The header's angle, plus the user's PAOFFSET, is the position angle of +y. So north lies that angle clockwise
from +y, and east is anticlockwise from north. The pointing is at the centre of the array.
"""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ...instrument import geometry, values
from ...instrument.exposure import Exposure

# Cards of a raw header that would be wrong in a product.
RAW_CARD = re.compile(
    r"(C(TYPE|UNIT|RVAL|RPIX|DELT|ROTA|NAME)\d+|(CD|PC|PV|PS)\d+[_-]\d+|WCSAXES|WCSNAME|LONPOLE|LATPOLE)[A-Z]?"
    r"|(A|B|AP|BP)_(ORDER|\d+_\d+)|DATAM(IN|AX)"
)
TABLE, COLUMN = "WCS-TAB", "WAVELENGTH"  # where uneven wavelengths are listed


def sky_cards(exposure: Exposure, shape: tuple[int, ...], header: Mapping[str, Any]) -> dict[str, Any]:
    """The two sky axes of an image or a cube. With no pointing or no angle they are arcseconds along x and y."""
    scale, north = exposure.plate_scale or geometry.LENSLET_SCALE, exposure.north_angle
    cards: dict[str, Any] = {"CRPIX1": (shape[-1] + 1) / 2, "CRPIX2": (shape[-2] + 1) / 2}
    if exposure.ra is None or exposure.dec is None or north is None:
        for axis, name in ((1, "XOFFSET"), (2, "YOFFSET")):
            cards |= {f"CTYPE{axis}": name, f"CUNIT{axis}": "arcsec", f"CRVAL{axis}": 0.0, f"CDELT{axis}": scale}
        return cards
    cos, sin = math.cos(math.radians(north)), math.sin(math.radians(north))
    cards |= {"CTYPE1": "RA---TAN", "CUNIT1": "deg", "CRVAL1": exposure.ra, "CDELT1": -scale / 3600}
    cards |= {"CTYPE2": "DEC--TAN", "CUNIT2": "deg", "CRVAL2": exposure.dec, "CDELT2": scale / 3600}
    cards |= {"PC1_1": cos, "PC1_2": -sin, "PC2_1": sin, "PC2_2": cos}
    frame = {"RADESYS": header.get("RADESYS", header.get("RADECSYS")), "EQUINOX": header.get("EQUINOX")}
    return cards | ({key: value for key, value in frame.items() if value is not None} or {"RADESYS": "ICRS"})


def time_cards(stated: str, mjd: float | None) -> dict[str, Any]:
    """The time in both forms, which astropy wants to agree. The header's own stays if it is that, in standard form."""
    if mjd is None:
        return {}
    with suppress(ValueError):
        if re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?", stated) and abs(values.mjd(stated) - mjd) < 1e-8:
            return {"DATE-OBS": stated, "MJD-OBS": values.mjd(stated)}
    return {"DATE-OBS": values.iso_date(mjd), "MJD-OBS": mjd}


def velocity_cards(correction: float | None) -> dict[str, Any]:
    if correction is None:
        return {}
    return {"BARYCORR": (correction, "[km/s] add to a measured radial velocity")}


def is_even(wavelength: np.ndarray) -> bool:
    """Whether a straight line gives the wavelengths to within the rounding of their type."""
    line = np.linspace(float(wavelength[0]), float(wavelength[-1]), len(wavelength))
    return bool(np.allclose(wavelength, line, rtol=max(1e-10, np.finfo(wavelength.dtype).eps), atol=0))


def spectral_cards(wavelength: np.ndarray, first_width: float) -> dict[str, Any]:
    """The third axis, in µm: linear where the bins are even, and else a look-up in the extension TABLE.

    FITS means by WAVE a wavelength in vacuum. These are as the telescope saw them, with no correction for its motion.
    """
    cards = {"CUNIT3": "um", "CRPIX3": 1.0, "SPECSYS": "TOPOCENT"}
    if not is_even(wavelength):
        return {"CTYPE3": "WAVE-TAB", **cards, "CRVAL3": 1.0, "CDELT3": 1.0, "PS3_0": TABLE, "PS3_1": COLUMN}
    start, steps = float(wavelength[0]), len(wavelength) - 1
    step = (float(wavelength[-1]) - start) / steps if steps else first_width
    return {"CTYPE3": "WAVE", **cards, "CRVAL3": start, "CDELT3": step}
