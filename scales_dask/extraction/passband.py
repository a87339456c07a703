"""The passband: the share of the light that the filter lets through, near each end of the band and beyond it.

A filter's edges lie at the same wavelengths under any light, so they place the traces where a spectrum has no known
features. Each edge is a smooth step with three parameters. At z pixels inside the band's nominal end it passes

    (1 + exp(-(z - place) / width)) ** -skew

They are measured on the scan's thermal light, and again on the lenslet flat.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import log_expit

from .psflet import Optics

STEP = 0.25  # pixels along the trace
LEAST_MARGIN, MARGIN_SHARE = 8.0, 0.05  # light is followed beyond each end for these pixels, or this share of the band
# What is assumed of an edge before it is measured: it lies near the nominal end, and may be sharp or soft.
PLACE_ERROR = 0.25  # of the margin
USUAL_WIDTH = 0.5  # pixels
LOG_WIDTH_ERROR, LOG_SKEW_ERROR = 1.0, 0.5


class Passband(NamedTuple):
    length: float  # of a trace, in pixels
    edges: np.ndarray  # the blue edge's place, ln(width) and ln(skew), and then the red edge's
    covariance: np.ndarray  # of those

    @property
    def margin(self) -> float:
        return float(np.ceil(max(LEAST_MARGIN, MARGIN_SHARE * self.length)))

    @property
    def travel(self) -> np.ndarray:
        """The steps at which it is tabulated, in pixels from the band's blue end."""
        return np.arange(-self.margin + STEP / 2, self.length + self.margin, STEP)

    def transmission(self) -> np.ndarray:
        """At `travel`. It is 1 within the band, whose slow changes count as the light's."""
        place, log_width, log_skew = self.edges.reshape(2, 3).T[..., None]
        inside = np.array([self.travel, self.length - self.travel])
        width = np.hypot(np.exp(log_width), STEP / 3)  # a sharper edge would jump from step to step
        return np.exp((np.exp(log_skew) * log_expit((inside - place) / width)).sum(axis=0))

    def gradient(self) -> np.ndarray:
        """The change of the transmission with each parameter, as (parameter, step)."""
        small = 1e-4
        nudged = [self._replace(edges=edges).transmission() for edges in self.edges + small * np.eye(len(self.edges))]
        return (np.array(nudged) - self.transmission()) / small

    @property
    def attrs(self) -> dict[str, list[float]]:
        """As a part of the calibration holds it."""
        return {"passband": self.edges.tolist(), "passband_covariance": self.covariance.ravel().tolist()}


def stored_passband(optics: Optics, edges: Sequence[float], covariance: Sequence[float]) -> Passband:
    """From the values of `Passband.attrs`. If there are none, the nominal one."""
    if not edges:
        return nominal_passband(optics)
    return Passband(optics.length, np.array(edges), np.reshape(covariance, (len(edges), len(edges))))


def nominal_passband(optics: Optics) -> Passband:
    passband = Passband(optics.length, np.tile([0, np.log(USUAL_WIDTH), 0], 2), np.zeros(0))
    errors = np.tile([PLACE_ERROR * passband.margin, LOG_WIDTH_ERROR, LOG_SKEW_ERROR], 2)
    return passband._replace(covariance=np.diag(errors**2))
