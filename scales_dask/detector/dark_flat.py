"""The dark and the flat, which are applied to a fitted image in place."""

import numpy as np

from ..core import flags
from ..core.compiled import kernel
from .inputs import Masters
from .lanes import Slope, f32, plain

_UNCALIBRATED = flags.DO_NOT_USE | flags.NO_CALIBRATION


def correct(slope: Slope, masters: Masters) -> None:
    """Subtract the dark and divide by the flat, unless the exposure has had them."""
    for kind, step in (("dark", subtract_dark), ("flat", divide_flat)):
        master, error = masters.image(kind, kind), masters.image(kind, f"{kind}_variance")
        if master is not None and error is not None and kind not in masters.exposure.applied:
            step(*(image.reshape(-1) for image in slope), plain(master).ravel(), plain(error).ravel())


@kernel
def subtract_dark(rate: np.ndarray, variance: np.ndarray, dq: np.ndarray, dark: np.ndarray, error: np.ndarray) -> None:
    """All arrays are flattened; `error` is the dark's variance."""
    for i in range(rate.size):
        known = abs(dark[i] + error[i]) < f32(np.inf)
        nan_mask = f32(0) if known else f32(np.nan)
        rate[i] -= dark[i] + nan_mask
        variance[i] += error[i] + nan_mask
        dq[i] |= np.uint16(0 if known else _UNCALIBRATED)


@kernel
def divide_flat(rate: np.ndarray, variance: np.ndarray, dq: np.ndarray, flat: np.ndarray, error: np.ndarray) -> None:
    """All arrays are flattened; `error` is the flat's variance."""
    for i in range(rate.size):
        known = (flat[i] > f32(1e-6)) & (flat[i] + error[i] < f32(np.inf))
        scale = f32(1) / (flat[i] if known else f32(np.nan))
        rate[i] = value = rate[i] * scale
        variance[i] = (variance[i] + value * value * error[i]) * scale * scale
        dq[i] |= np.uint16(0 if known else _UNCALIBRATED)
