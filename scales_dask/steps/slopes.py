"""Reads to slopes."""

import math
from collections.abc import Mapping
from typing import Any, Literal

import dask
import dask.array as da
import numpy as np
import xarray as xr

from ..calibration.library import Calibration
from ..detector import graph, ramp_kernel, slopes
from ..detector.exposures import method_for, ramps_of, reads_behind, slope_images, source_of
from ..detector.slopes import Fill, Method, Slope
from ..instrument import keywords
from ..instrument.errors import InputError, warn
from ..instrument.variables import IMAGE, Loadable, labelled

Parts = Mapping[str, Loadable]

# For each kind of part: its header keyword, and what is lost without it.
_PARTS = {
    "bias": ("CALBIAS", "bias"),
    "response": ("CALRESP", "linearity and saturation level"),
    "noise": ("CALNOISE", "read-noise map"),
    "dark": ("CALDARK", "dark"),
    "flat": ("CALFLAT", "flat"),
}
_ESTIMATORS = ("likelihood", "weighted")


def fit_ramps(
    reads: xr.DataArray,
    cal: Calibration | Parts | None = None,
    *,
    read_noise: float | None = None,
    gain: float | None = None,
    reference_pixels: bool = True,
    fill: Fill = "median",
    estimator: Literal["likelihood", "weighted"] = "likelihood",
) -> xr.Dataset:
    """Fit each pixel's count rate, lazily, with every correction that the calibration allows.

    Parameters
    ----------
    reads : xarray.DataArray
        From `open_reads`: (read, y, x) or (ramp, read, y, x) in DN, in chunks that hold all reads. An image (y, x)
        is taken as rates that are fitted already, and gets only the corrections that it has not had.
    cal : Calibration, optional
        A part that it lacks is named in a warning and in ``attrs["missing"]``.
    read_noise, gain : float, optional
        DN in one read, and e⁻/DN, in place of the calibration's. With neither, the noise is measured on the
        frame's edge and the gain is taken as 1, which overstates the variance of most detectors.
    reference_pixels : bool
        Whether the frame has a border of reference pixels, with which offsets and 1/f noise are removed.
    fill : {"median", "gaussian", None}
        How bad pixels are filled from their neighbours. They keep DO_NOT_USE.
    estimator : {"likelihood", "weighted"}
        The likelihood fit with its jump search, or the quicklook's weighted line, which searches for no jumps.

    Returns
    -------
    xarray.Dataset
        `rate` in DN/s, its `variance`, and the flags `dq`, on (y, x) or (ramp, y, x). A pixel with fewer than two
        unsaturated reads is NaN.

    Raises
    ------
    InputError
        If the calibration is for another camera, clock mode or frame size.
    """
    source, ramps = source_of(reads), ramps_of(reads)
    _check_options(source, read_noise, gain, fill, estimator)
    options = {"read_noise": read_noise, "gain": gain, "reference_pixels": bool(reference_pixels)}
    method = method_for(reads, _parts_for(reads, cal), likelihood=estimator == "likelihood", **options)
    fill = None if "fill" in method.skip else fill
    fits = [slope_images(ramp, method, fill) for ramp in ramps]
    dims = ("ramp", *IMAGE) if "ramp" in reads.dims else IMAGE
    images = map(da.stack, zip(*fits, strict=True)) if "ramp" in dims else fits[0]
    attrs = _attrs(reads, method, fill, estimator)
    if attrs["missing"] and (cal is not None or not (read_noise and gain)):
        warn(f"{source}: {_weakness(method, attrs['missing'])}")
    variables = {name: (dims, image) for name, image in zip(Slope._fields, images, strict=True)}
    coords = {name: reads[name].values for name in dims}
    return labelled(xr.Dataset(variables, coords, attrs))


def pixel_ramp(reads: xr.DataArray, cal: Calibration | Parts | None, y: int, x: int) -> xr.Dataset:
    """One pixel's corrected reads (`signal`), those that count (`used`), and the `fit`, which steps at each jump."""
    (ramp,) = ramps_of(reads.isel(ramp=0) if "ramp" in reads.dims else reads)
    if "read" not in ramp.dims:
        raise InputError(source_of(reads), "holds rates, not reads", "give the raw file")
    method, count = method_for(ramp, _parts_for(ramp, cal)), ramp.sizes["read"]
    window, work = (slice(y, y + 1), slice(x, x + 1)), ramp_kernel.workspace(count)
    raw, border = dask.compute(ramp.data[:, *window], graph.lazy_border(ramp.data, method))
    slopes.fit_tile(raw, window, border, method, work)
    strip, steps = work[0], np.arange(count)
    used, rate = strip["good"][:, 0] > 0, work[1]["rate"][0, 0]
    signal = np.where(np.isfinite(raw[:, 0, 0]), strip["signal"][:, 0], np.nan)
    stretch = np.cumsum(strip["use"][:, 0] == 0) - 1
    start = np.bincount(stretch, signal - rate * steps) / np.bincount(stretch)
    fit = np.where(used, start[stretch] + rate * steps, np.nan)
    time = ("time", (steps + 1) * method.frame_time, {"long_name": "time since the reset", "units": "s"})
    variables = {"signal": ("time", signal, {"units": "DN"}), "fit": ("time", fit, {"units": "DN"})}
    return xr.Dataset({**variables, "used": ("time", used)}, {"time": time})


def _check_options(source: str, read_noise: float | None, gain: float | None, fill: Fill, estimator: str) -> None:
    for name, value, unit in (("read_noise", read_noise, "DN"), ("gain", gain, "e⁻/DN")):
        if value is not None and not (np.ndim(value) == 0 and 0 < value < math.inf):
            raise InputError(source, f"{name} is not a positive number", f"give one number, in {unit}")
    for name, choice, choices in (("fill", fill, tuple(slopes.HALO)), ("estimator", estimator, _ESTIMATORS)):
        if choice not in choices:
            raise InputError(source, f"{name} is {choice!r}", f"give one of {', '.join(map(repr, choices))}")


def _parts_for(reads: xr.DataArray, cal: Calibration | Parts | None) -> Parts:
    if cal is None or isinstance(cal, Mapping):
        return {kind: part for kind, part in (cal or {}).items() if kind in _PARTS}
    if not isinstance(cal, Calibration):
        raise InputError(source_of(reads), f"cal is a {type(cal).__name__}", "give what open_calibration returns")
    held = [part.kind for part in cal.parts if part.kind in _PARTS]
    if not held:
        return {}
    exposure = keywords.describe(reads.attrs)
    found = {kind: part for kind in _PARTS if (part := cal.find(kind, exposure))}
    return found or {held[0]: cal.require(held[0], exposure)}  # this raises, and names the mismatch


def _attrs(reads: xr.DataArray, method: Method, fill: Fill, estimator: str) -> dict[str, Any]:
    ramp = "read" in reads.dims
    needed = [kind for kind in (_PARTS if ramp else ("dark", "flat")) if kind not in method.skip]
    attrs = {key: value for key, value in reads.attrs.items() if key not in ("long_name", "units")}
    attrs.update({_PARTS[kind][0]: method.parts[kind].identity for kind in needed if kind in method.parts})
    if "noise" in method.parts:
        attrs.setdefault("CALNOISE", method.parts["noise"].identity)
    done = {*method.skip, *method.parts, "fill" if fill else ""}
    attrs["applied"] = [step for step in ("dark", "flat", "fill") if step in done]
    attrs["missing"] = [kind for kind in needed if kind not in method.parts]
    if gain := method.known_gain():
        attrs["GAIN"] = float(gain)
    elif ramp:
        attrs.pop("GAIN", None)  # a header's may mean anything, and is not what the variance rests on
    if ramp:
        attrs["RAMPFIT"] = estimator
    count = reads_behind(reads)
    if "noise" in method.parts and count > 1 and method.frame_time > 0:
        # The covariance of two faint pixels' rates, from that of their reads.
        per_read = 12 / (count * (count**2 - 1) * method.frame_time**2)
        stripes = {key: value for key, value in method.parts["noise"].attrs.items() if key.startswith("stripe_")}
        attrs.update({key.replace("stripe_", "STRIPE"): value * per_read for key, value in stripes.items()})
    return attrs


def _weakness(method: Method, missing: list[str]) -> str:
    text = f"fitted with no {', no '.join(_PARTS[kind][1] for kind in missing)}"
    if "bias" in missing and "response" in method.parts and "pedestal" not in method.parts["response"].attrs:
        text += ", so the linearity and saturation level cannot be applied"
    if not method.known_gain():
        text += f", and a gain of {slopes.FALLBACK_GAIN:g} e⁻/DN is assumed for the variance"
    return f"{text}; calibrate from BIAS, DARK and FLATLAMP frames of this set-up"
