"""The names, dimensions and units of the arrays that steps hand to each other."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from . import flags

IMAGE = ("y", "x")
CUBE = ("wavelength", "lens_y", "lens_x")

SLOPE_TYPES = {"rate": np.float32, "variance": np.float32, "dq": flags.DTYPE}
# A cube's scalars, and the keywords that hold them.
SCALARS = {
    "shift_x": "SHIFTX",
    "shift_y": "SHIFTY",
    "turn": "TURN",
    "shift_error": "SHIFTERR",
    "drift_error": "DRIFTERR",
    "background": "BACKGRND",
    "stripe_variance": "STRIPVAR",
    "stripe_fall": "STRIPFAL",
    "bin_rows": "BINROWS",
    "common_variance": "COMMVAR",
    "reduced_chi2": "REDCHI2",
}
# The scalar coordinates that steps add, and their keywords. One with no keyword is stored too, in PACKED.
SCALAR_COORDS = {
    "gain": "GAIN",
    "stripe_covariance_2": "STRIPE2",
    "stripe_covariance_20": "STRIPE20",
    "reference_wavelength": "REFWAVE",
    "flat_error": "FLATERR",
    "corrections": "CORRECT",
    "line_width": "LINEFWHM",
    "thresholds": "THRESH",
    "changed": "CHANGED",
    "verdict": "VERDICT",
    "verdict_reasons": "REASONS",
    "findings": "FINDINGS",
}
COVARIANCE_TERMS = ("stripe_variance", "stripe_fall", "bin_rows", "common_variance")
# The arrays that a product may have besides its values, and their dimensions. In FITS each is an extension.
EXTENSIONS = {"correlation": ("CORREL", ("lag", *CUBE)), "model": ("MODEL", IMAGE), "residual": ("RESIDUAL", IMAGE)}
FIRST_INDEX = {"y": 0, "x": 0, "lens_y": 0, "lens_x": 0, "lag": 1}  # of the dimensions that count
PACKED = "labels"  # the text coordinate that holds a stored product's small variables, which would cost a file each
CORRECTED_WITH = "corrected_with"  # the coordinate that marks what `correct_reads` gives, and holds its options

_RATE, _VARIANCE = "DN/s", "DN2/s2"
ATTRS: dict[str, dict[str, Any]] = {
    "rate": {"long_name": "count rate", "units": _RATE},
    "flux": {"long_name": "flux in the bin", "units": _RATE},
    "variance": {"long_name": "variance", "units": _VARIANCE},
    "dq": {"long_name": "quality", "flag_masks": list(flags.NAMES), "flag_meanings": " ".join(flags.NAMES.values())},
    PACKED: {"long_name": "the exposure's labels and scalars, as JSON", "units": "1"},
    "time": {"long_name": "time of the exposure, UTC"},
    "frame_time": {"long_name": "time between reads", "units": "s"},
    "monochromator": {"long_name": "wavelength of the monochromator", "units": "um"},
    "ra": {"long_name": "right ascension", "units": "degree"},
    "dec": {"long_name": "declination", "units": "degree"},
    "position_angle": {"long_name": "the header's position angle", "units": "degree"},
    "parallactic_angle": {"long_name": "parallactic angle", "units": "degree"},
    "north_angle": {"long_name": "angle of north, clockwise from +y", "units": "degree"},
    "plate_scale": {"long_name": "side of a pixel or a lenslet on the sky", "units": "arcsec"},
    "gain": {"long_name": "gain; NaN if it is unknown", "units": "electron/DN"},
    "missing": {"long_name": "parts of the calibration that the fit lacked"},
    "stripe_covariance_2": {"long_name": "covariance of rates 2 pixels apart in a row", "units": _VARIANCE},
    "stripe_covariance_20": {"long_name": "covariance of rates 20 pixels apart in a row", "units": _VARIANCE},
    "corrections": {"long_name": "corrections that were switched on"},
    "thresholds": {"long_name": "thresholds of the ramp fit, and those that were set for its calibration"},
    "changed": {"long_name": "how a user has changed the product"},
    "window": {"long_name": "place on the detector, as in DETSEC; empty for a full frame"},
    "verdict": {"long_name": "good, doubtful or bad"},
    "verdict_reasons": {"long_name": "reasons for the verdict"},
    "findings": {"long_name": "the reasons as JSON: each one's code, level and facts"},
    "y": {"long_name": "detector y", "units": "pixel"},
    "x": {"long_name": "detector x", "units": "pixel"},
    "wavelength": {"long_name": "wavelength", "units": "um"},
    "wavelength_low": {"long_name": "lower edge of the bin", "units": "um"},
    "wavelength_high": {"long_name": "upper edge of the bin", "units": "um"},
    "lens_y": {"long_name": "lenslet row", "units": "lenslet"},
    "lens_x": {"long_name": "lenslet column", "units": "lenslet"},
    "lag": {"long_name": "distance between two bins", "units": "bin"},
    "correlation": {"long_name": "correlation with the bin `lag` further on", "units": "1"},
    "reference_wavelength": {"long_name": "wavelength of the lenslets' positions", "units": "um"},
    "detector_x": {"long_name": "detector x at REFWAVE", "units": "pixel"},
    "detector_y": {"long_name": "detector y at REFWAVE", "units": "pixel"},
    "shift_x": {"long_name": "flexure in detector x", "units": "pixel"},
    "shift_y": {"long_name": "flexure in detector y", "units": "pixel"},
    "shift_error": {"long_name": "error of the flexure; NaN if it was not measured", "units": "pixel"},
    "turn": {"long_name": "turn of the traces about the detector's centre, anticlockwise", "units": "degree"},
    "drift_error": {"long_name": "error of the flexure along the traces; NaN if it is unknown", "units": "pixel"},
    "flat_error": {"long_name": "relative error of the lenslet flat", "units": "1"},
    "stripe_variance": {"long_name": "a typical voxel's variance from stripes", "units": _VARIANCE},
    "stripe_fall": {"long_name": "share of the stripes' covariance lost at ten times the distance", "units": "1"},
    "bin_rows": {"long_name": "detector rows from one bin to the next", "units": "pixel"},
    "common_variance": {"long_name": "covariance of any two voxels, from the background", "units": _VARIANCE},
    "covariance": {"long_name": "covariance between bins", "units": _VARIANCE},
    "wavelength_2": {"long_name": "wavelength", "units": "um"},
    "background": {"long_name": "undispersed background in a pixel", "units": _RATE},
    "reduced_chi2": {"long_name": "reduced chi-square", "units": "1"},
    "bias": {"long_name": "level at the reset", "units": "DN"},
    "settling": {"long_name": "reset anomaly: the offset of the first read", "units": "DN"},
    "pedestal": {"long_name": "level at the reset, from the flats", "units": "DN"},
    "saturation": {"long_name": "signal above the bias at which reads are left out", "units": "DN"},
    "linearity": {"long_name": "coefficients of the linearity correction", "units": "1"},
    "raw_saturation": {"long_name": "raw value at which a pixel is full", "units": "DN"},
    "polynomial": {"long_name": "SCALES-DRP's linearity, in rising powers of DN / full_scale", "units": "1"},
    "cutoff": {"long_name": "raw value above which the second polynomial holds", "units": "DN"},
    "read_noise": {"long_name": "noise of one read", "units": "DN"},
    "unstable": {"long_name": "unstable from read to read", "units": "1"},
    "dark": {"long_name": "dark current", "units": "DN/s"},
    "dark_variance": {"long_name": "variance of the dark current", "units": "DN2/s2"},
    "hot": {"long_name": "hot, or unsteady from dark to dark", "units": "1"},
    "flat": {"long_name": "relative response to light", "units": "1"},
    "flat_variance": {"long_name": "variance of the flat", "units": "1"},
    "dead": {"long_name": "dead, or unsteady from flat to flat", "units": "1"},
    "bad_pixels": {"long_name": "bad pixel", "units": "1"},
    "lens_flat": {"long_name": "lenslet throughput, as a Legendre series over the band", "units": "1"},
    "lens_flat_master": {"long_name": "mean lenslet flat", "units": _RATE},
    "model": {"long_name": "model image", "units": _RATE},
    "residual": {"long_name": "rate less the model", "units": _RATE},
    "sky_variance": {"long_name": "the skies' part of the variance", "units": _VARIANCE},
    "sky_index": {"long_name": "number of a sky that was subtracted, or -1", "units": "1"},
    "sky_weight": {"long_name": "weight of that sky", "units": "1"},
    "level_variance": {"long_name": "variance of the level that was taken off a plane", "units": _VARIANCE},
    "edge_level": {"long_name": "level that was taken off a plane", "units": _RATE},
    "response": {"long_name": "response", "units": "DN/(s Jy)"},
    "extinction": {"long_name": "e-foldings of light lost in an airmass", "units": "1"},
    "response_covariance": {"long_name": "covariance of the response's logarithm", "units": "1"},
    "count": {"long_name": "exposures in the voxel", "units": "1"},
    "star_x": {"long_name": "the star's column in the exposure", "units": "pixel"},
    "star_y": {"long_name": "the star's row in the exposure", "units": "pixel"},
    "weight": {"long_name": "the exposure's share", "units": "1"},
    "line_width": {"long_name": "FWHM of a line that has no width, at REFWAVE", "units": "um"},
    "barycentric_correction": {"long_name": "add to a measured radial velocity", "units": "km/s"},
    "starlight_variance": {
        "long_name": "variance of the starlight that was taken out of a nod's sky",
        "units": _VARIANCE,
    },
    "star_error": {"long_name": "error of the star's column, and of its row", "units": "pixel"},
    "star_fwhm": {"long_name": "the star's FWHM", "units": "pixel"},
    "transparency": {"long_name": "the light over that of the night's clear exposures", "units": "1"},
    "transparency_error": {"long_name": "error of the transparency; NaN if it was not measured", "units": "1"},
    "aligned_on": {"long_name": "what the exposures were aligned on"},
    "cloud_error": {"long_name": "relative error from the transparencies", "units": "1"},
    "aperture_share": {"long_name": "share of a star's light within the standard's aperture", "units": "1"},
    "aperture_error": {"long_name": "relative error of the aperture correction", "units": "1"},
    "exposure_time": {"long_name": "time of all the exposures that were used", "units": "s"},
    "mjd_start": {"long_name": "modified Julian date of the first exposure"},
    "mjd_end": {"long_name": "modified Julian date of the last exposure's end"},
    "left_out": {"long_name": "why the exposure was not used"},
}
_IN_JANSKY = {name: {"units": "Jy2"} for name in ("variance", "sky_variance", "level_variance", "covariance")}
_IN_JANSKY |= {"flux": {"long_name": "flux density", "units": "Jy"}, "edge_level": {"units": "Jy"}}


def labelled(dataset: xr.Dataset, unit: str = _RATE) -> xr.Dataset:
    """The dataset, with the long name and units of each variable that is declared here. Fluxes may be in Jy."""
    for name, variable in dataset.variables.items():
        variable.attrs.update(ATTRS.get(str(name), {}))
        if unit == "Jy" and name in _IN_JANSKY:
            variable.attrs.update(_IN_JANSKY[str(name)])
    return dataset


class TextList(str):
    """A list of words or lines as an attribute. It behaves as the list, and netCDF 3, which has none, sees text.

    An empty one is a plain list, which each of xarray's engines can write.
    """

    items: list[str]

    def __new__(cls, items: Iterable[str] = ()) -> Any:
        items = items.splitlines() if isinstance(items, str) else list(items)
        joined = super().__new__(cls, "\n".join(items))
        joined.items = items
        return joined if items else items

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """`isinstance` takes it for a list too. h5py writes a list of text, but no other kind of text than `str`."""
        return list

    def __reduce__(self) -> tuple[Any, ...]:
        return TextList, (self.items,)

    def __iter__(self) -> Iterator[str]:
        return iter(self.items)

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: Any) -> Any:
        return self.items[index]

    def __contains__(self, item: object) -> bool:
        return item in self.items

    def __add__(self, other: Any) -> Any:
        return self.items + other if type(other) is list else super().__add__(other)

    def __eq__(self, other: object) -> bool:
        return self.items == other if type(other) is list else super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __repr__(self) -> str:
        return repr(self.items)

    __hash__ = str.__hash__


class Logical(int):
    """A header's T or F as an attribute. It behaves as True or False, and netCDF, which has neither, sees 1 or 0."""

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """`isinstance` takes it for a bool too, so it goes back into FITS as T or F."""
        return bool

    def __reduce__(self) -> tuple[Any, ...]:
        return Logical, (int(self),)

    def __repr__(self) -> str:
        return repr(bool(self))


def portable(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """The attrs as each kind of netCDF can hold them: with TextList and Logical, and none that is None or a mapping."""

    def held(value: Any) -> Any:
        if isinstance(value, bool | np.bool_):
            return Logical(bool(value))
        return TextList(value) if type(value) is list and all(isinstance(item, str) for item in value) else value

    return {key: held(value) for key, value in attrs.items() if value is not None and not isinstance(value, dict)}


def for_json(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """The reverse of `portable`. Numbers that have been through netCDF become Python's own again."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        return list(value) if isinstance(value, TextList) else bool(value) if isinstance(value, Logical) else value

    return {key: plain(value) for key, value in attrs.items()}


def shared_attrs(each: list[dict[Any, Any]]) -> dict[Any, Any]:
    """The attrs in which all exposures agree."""
    return {key: value for key, value in each[0].items() if all(other.get(key) == value for other in each[1:])}
