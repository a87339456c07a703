"""The width of a spectral line that has none of its own, from the psflet that the scan measured."""

import numpy as np
from scipy import ndimage

from .kernels.splines import offsets
from .psflet import Optics

_FINE = 0.05  # pixels between the samples of the line's profile


def line_width(optics: Optics) -> float:
    """The FWHM in µm, in the middle of the band and of the field: that of the psflet summed across its trace."""
    step = 0.01 * (optics.band[1] - optics.band[0])
    (travel,) = np.diff(optics.mean_track(optics.middle + np.array([-step, step]) / 2)).T
    along = complex(*travel) / np.hypot(*travel)
    lags, spline = np.arange(-optics.radius, optics.radius, _FINE), optics.psflets(np.array([optics.middle]))[0, 0]
    places = along * (lags[:, None] + 1j * lags[::5]) - offsets(len(spline), optics.steps)[0] * (1 + 1j)
    profile = ndimage.map_coordinates(spline, optics.steps * np.array([places.imag, places.real]), prefilter=False).sum(
        axis=1
    )
    rising, falling = profile[: profile.argmax() + 1], profile[profile.argmax() :][::-1]
    inside = sum(len(side) - 1 - np.interp(profile.max() / 2, side, np.arange(len(side))) for side in (rising, falling))
    return float(inside * _FINE * step / np.hypot(*travel))
