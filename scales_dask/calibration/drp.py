"""SCALES-DRP's reference files as parts of a calibration. A file's name tells what it holds, and for which set-up."""

import math
import re
from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..core.errors import InputError, warn
from ..core.identity import algorithm, digest
from ..core.variables import ATTRS, IMAGE
from ..instrument import keywords, values
from ..instrument.geometry import BORDER
from ..io import files, names
from ..io.fits import raw
from .matching import KINDS
from .parts import CalibrationPart

USABLE = 0.95  # of the signal at saturation
CLOCKS = {"fast1.0": "5.0 MHz", "fast0.6": "9.0 MHz", "slow": "20.0 MHz"}
_SETUP = r"(?P<camera>ifs|img)_(?P<clock>fast1\.0|fast0\.6|slow)"
# In the order in which they are preferred: the kind of part, the role in it, and the name.
_NAMES = (
    ("noise", "noise", rf"readnoise_{_SETUP}"),
    ("mask", "mask", r"bpm_(?P<camera>ifs|img)(_(?P<clock>fast1\.0|fast0\.6|slow))?"),
    ("response", "linearity", rf"linearity_{_SETUP}"),
    ("response", "linearity", rf"lin_coeffs?_{_SETUP}"),
    ("response", "saturation", rf"{_SETUP}_sat_map"),
    ("flat", "flat", rf"{_SETUP}(_(?P<filter>\w+?))?_mflatlamp"),
    ("flat", "flat", r"(?P<camera>ifs|img)_[\w.]+(?P<clock>)_(pseudoflat_)?bpcorr"),
    ("flat", "flat", r"(?P<camera>ifs|img)_[\w.]+(?P<clock>)_pseudoflat"),
)
_TWELVE_BITS, _SIXTEEN_BITS = 4096, 65536
_LIKELY_RANGE = 0.7  # of the converter's, where no file gives the saturation
_AGAIN = "copy the file again, or take it out of the folder"

Files = dict[str, tuple[str, str]]  # by role: the path and the identity


def read_parts(place: str) -> list[CalibrationPart]:
    """A handle on each part that a folder's reference files give, or that one such file does. No array is read."""
    with files.reading(place):
        listed = [files.join(place, name) for name in files.listdir(place) if not name.startswith(".")] or [place]
    paths = [path for path in listed if names.is_fits(path)]
    setups: dict[tuple[str, str, Any, Any], dict[str, raw.InputFile]] = defaultdict(dict)
    unknown = dict.fromkeys(paths)
    for kind, role, pattern in _NAMES:
        matches = [(re.fullmatch(rf"{pattern}(_cd(?P<run>\d+))?", names.stem_of(p).lower()), p) for p in unknown]
        # A file of a later cool-down replaces an earlier one, and one with no number is the current one.
        for match, path in sorted(((m, p) for m, p in matches if m), key=lambda pair: -float(pair[0]["run"] or "inf")):
            found, camera = raw.open_fits(path, extensions=True), keywords.CAMERAS[match["camera"].upper()]
            band = _filter(found, match.groupdict().get("filter")) if (kind, camera) == ("flat", "Imager") else None
            first = setups[kind, camera, CLOCKS.get(match["clock"]), band].setdefault(role, found)
            if first is not found and "bpcorr" not in first.source.lower():
                warn(f"{path}: is not used, since {files.basename(first.source)} is for the same; keep only one")
            del unknown[path]
    if setups and unknown:
        others = f" and {len(unknown) - 1} more" if len(unknown) > 1 else ""
        warn(f"{next(iter(unknown))}{others}: has not the name of a reference file, and is not used")
    return [_part(*setup, found) for setup, found in setups.items()]


def _filter(found: raw.InputFile, named: str | None) -> str | None:
    header = {**found.cards, "INSTRUME": "SCALES", "IMTYPE": "DARK", "CAMERA": "Im", "frame_shape": (0, 0)}
    return keywords.describe({"FILTER": named} | header).filter or None


def _part(kind: str, camera: str, clock: Any, band: Any, found: dict[str, raw.InputFile]) -> CalibrationPart:
    first = next(iter(found.values()))
    setup = {"camera": camera, "clock": clock, "filter": band}
    attrs: dict[str, Any] = {key: setup[key] for key in KINDS[kind][0]} | {"kind": kind, "shape": [*first.shape[-2:]]}
    for each in found.values():
        if each.shape[-2:] != first.shape[-2:] or (kind != "response" and math.prod(each.shape[:-2]) > 1):
            raise InputError(each.source, f"has the shape {each.shape}, which does not suit its name", _AGAIN)
    variables = {"noise": ["read_noise"], "mask": ["bad_pixels"], "flat": ["flat", "flat_variance"]}.get(kind, [])
    scale = _SIXTEEN_BITS if clock == CLOCKS["slow"] else _TWELVE_BITS
    if kind == "response":
        attrs |= {"gain": _gain(first), "full_scale": scale}
        if "linearity" in found:
            variables += ["polynomial"] if _layout(first) == ("COEFF",) else ["polynomial", "cutoff"]
        if "saturation" in found or "SATURATION" in _extensions(first):
            variables.append("raw_saturation")
        else:
            attrs["linearity_range"] = _LIKELY_RANGE * scale
            warn(f"{first.source}: has no SATURATION, which is then told from each ramp's shape; add the sat_map file")
    given = {role: (each.source, each.identity) for role, each in found.items()}
    attrs["identity"] = digest([attrs, algorithm("references"), [identity for _, identity in given.values()]])
    attrs |= {"mjd": None, "inputs": [], "uses": [], "variables": variables}
    attrs["reference_files"] = [path for path, _ in given.values()]
    return CalibrationPart(attrs, partial(_load, kind, given, scale), files.parent(first.source))


def _gain(found: raw.InputFile) -> float | None:
    """The GAIN that a user has added. 1 is SCALES-DRP's stand-in for none."""
    try:
        gain = values.number(found.cards.get("GAIN", 1))
    except ValueError:
        gain = 0
    if gain <= 0:
        raise InputError(found.source, f"has a GAIN of {found.cards['GAIN']!r}", "give it in e⁻/DN, or remove the card")
    return None if gain == 1 else gain


def _extensions(found: raw.InputFile) -> dict[str, tuple[Any, tuple[int, ...]]]:
    """Each image and its shape, by name. The first is also "DATA"."""
    named = {hdu.name: (image, hdu.shape) for hdu, image in zip(found.hdus, found.images.values(), strict=True)}
    named["DATA"] = found.images["DATA"], found.shape
    return {name: entry for name, entry in named.items() if entry[1][-2:] == found.shape[-2:]}


def _layout(found: raw.InputFile) -> tuple[str, ...]:
    """The extensions of a linearity file's polynomials, and then that of the level where one gives way to the other."""
    held = _extensions(found)
    for layout in (("COEFF",), ("COEFFS1", "COEFFS2", "CUTOFF_M"), ("COEFFS1", "COEFFS2", "CUTOFFS")):
        if held.keys() >= set(layout) and all(math.prod(held[name][1][:-2]) > 1 for name in layout[:2]):
            if len(layout) == 1 and keywords.text(found.cards, "COEFORD").upper() not in ("", "ASCENDING"):
                raise InputError(found.source, "has a COEFORD other than ASCENDING", "put its constant term first")
            return layout
    raise InputError(found.source, "has neither COEFF, nor COEFFS1, COEFFS2 and CUTOFF_M", _AGAIN)


def _read(found: raw.InputFile, name: str, dtype: Any = np.float32) -> np.ndarray:
    """An image as (plane, y, x)."""
    image, shape = _extensions(found)[name]
    planes = np.empty((math.prod(shape[:-2]), *shape[-2:]), dtype)
    image.read(range(len(planes)), slice(0, shape[-2]), slice(None), planes)
    return planes


def _load(kind: str, given: Files, scale: float) -> xr.Dataset:
    found = {role: raw.open_fits(path, extensions=True) for role, (path, _) in given.items()}
    for role, (path, identity) in given.items():
        if found[role].identity != identity:
            raise InputError(path, "has changed since the calibration was opened", "run again")
    first = next(iter(found.values()))
    if kind == "response":
        images = _response(found, scale)
    elif kind == "noise":
        images = {"read_noise": _mended(first, _read(first, "DATA")[0])}
    elif kind == "mask":
        images = {"bad_pixels": _read(first, "DATA")[0] != 0}
    else:
        images = _flat(first)
    dims = ("piece", "power", *IMAGE)
    return xr.Dataset({name: (dims[-image.ndim :], image, ATTRS[name]) for name, image in images.items()})


def _typical(found: raw.InputFile, image: np.ndarray) -> np.float32:
    inner = image[BORDER:-BORDER, BORDER:-BORDER]
    if not (known := inner[inner > 0]).size:
        raise InputError(found.source, "holds no positive value", _AGAIN)
    return np.float32(np.median(known))


def _mended(found: raw.InputFile, image: np.ndarray) -> np.ndarray:
    """With the median wherever no value was measured."""
    return np.where(image > 0, image, _typical(found, image))


def _flat(found: raw.InputFile) -> dict[str, np.ndarray]:
    level, inner = _typical(found, flat := _read(found, "DATA")[0]), np.s_[BORDER:-BORDER, BORDER:-BORDER]
    error = np.nan_to_num(_read(found, "UNCERT")[0]) if "UNCERT" in _extensions(found) else np.zeros_like(flat)
    return {
        "flat": np.pad(flat[inner] / level, BORDER, constant_values=1),
        "flat_variance": np.pad((error[inner] / level) ** 2, BORDER),
    }


def _response(found: dict[str, raw.InputFile], scale: float) -> dict[str, np.ndarray]:
    images: dict[str, np.ndarray] = {}
    for role, each in found.items():
        if (name := "SATURATION" if "SATURATION" in _extensions(each) else "DATA") != "DATA" or role == "saturation":
            level = _read(each, name)[0]
            images["raw_saturation"] = np.fmin(images.get("raw_saturation", np.nan), np.where(level > 0, level, np.nan))
            last = each
    if images:
        images["raw_saturation"] = _mended(last, images["raw_saturation"])
    if "linearity" in found:
        images |= _polynomials(found["linearity"], scale, float(np.median(images.get("raw_saturation", scale))))
    return images


def _polynomials(found: raw.InputFile, scale: float, full: float) -> dict[str, np.ndarray]:
    """`polynomial` (piece, power, y, x), in rising powers of DN / scale, and for two pieces their `cutoff`.

    SCALES-DRP leaves a pixel whose fit failed uncorrected. A typical pixel's curve is far nearer to the truth.
    """
    layout, held = _layout(found), _extensions(found)
    rising = [_read(found, name, float)[:: 1 if len(layout) == 1 else -1] for name in layout[:2]]
    pieces = np.zeros((len(rising), max(3, *map(len, rising)), *found.shape[-2:]), np.float32)
    with np.errstate(all="ignore"):
        for piece, terms in zip(pieces, rising, strict=True):
            piece[: len(terms)] = terms * float(scale) ** np.arange(-1, len(terms) - 1)[:, None, None]
        cutoff = _read(found, layout[2])[0] if len(layout) > 1 else None
        low, high = (polynomial(pieces, cutoff, np.array(share * full, np.float32), 0, scale) for share in (0.3, 0.7))
        gain = (high - low) / (0.4 * full)
    good = np.isfinite(pieces).all(axis=(0, 1)) & (gain > 0.5) & (gain < 3)
    good &= True if cutoff is None else np.isfinite(cutoff)
    for name, wanted in (("SUCCESS", True), ("GOODPIX", True), ("BPM", False)):
        good &= (_read(found, name)[0] != 0) == wanted if name in held else True
    if not good.any():
        raise InputError(found.source, "holds no polynomial that rises as a detector's does", _AGAIN)
    if (bent := good & (np.abs(gain - 1) > 1e-5)).sum() > good.sum() / 2:
        good = bent
    median = np.partition(gain[good], middle := int(good.sum()) // 2)[middle]
    typical = np.argmax(good & (gain == median))  # the first of equals; argpartition's choice depends on the processor
    images = {"polynomial": pieces} if cutoff is None else {"polynomial": pieces, "cutoff": cutoff}
    for image in images.values():
        image[..., ~good] = image.reshape(*image.shape[:-2], -1)[..., typical, None]
    return images


def polynomial(pieces: Any, cutoff: Any, signal: np.ndarray, pedestal: Any, scale: float) -> np.ndarray:
    """The true signal in DN, but for an offset. One piece takes the signal, and two take the raw value."""
    if pieces is None:
        return signal
    x = (signal if cutoff is None else signal + pedestal) / np.float32(scale)
    low, *high = (np.polynomial.polynomial.polyval(x, piece, tensor=False) for piece in pieces)
    return np.float32(scale) * (low if cutoff is None else np.where(signal + pedestal > cutoff, high[0], low))
