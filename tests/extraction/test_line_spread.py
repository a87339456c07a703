from dataclasses import fields

import numpy as np
import pytest

from scales_dask.extraction.kernels.splines import grid_size, offsets
from scales_dask.extraction.line_spread import line_width
from scales_dask.extraction.psflet import Optics


def test_a_lines_width_is_the_psflets_along_its_trace():
    """The trace is 2000 pixels long for 1 µm and tilted, and the psflet is longer along it than across."""
    knots, along = offsets(grid_size(7, 2), 2), np.exp(1j * np.radians(72))
    turned = (knots + 1j * knots[:, None]) / along
    psflet = np.exp(-((turned.real / 1.3) ** 2 + (turned.imag / 0.9) ** 2) / 2)
    tracks = np.array([[[50, 1000 * along.real]], [[50, 1000 * along.imag]]])
    known = {"band": (3, 4), "scanned": (3, 4), "tracks": tracks, "psflet": psflet[None, None], "steps": 2, "radius": 6}
    optics = Optics(**{field.name: None for field in fields(Optics)} | known)
    sigma = np.sqrt(1.3**2 + 1 / 12)  # the splines add their own
    assert line_width(optics) == pytest.approx(2.3548 * sigma / 2000, rel=0.01)
