"""2-D files of rates, from the instrument, SCALES-DRP or ourselves: what has been done to them already."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core import flags
from ...core.errors import InputError, Notice, warn
from ...instrument import keywords, readout, values
from .. import names
from .images import Image

# What SCALES-DRP writes in HISTORY as it makes each correction.
_HISTORY = {
    "dark": r"dark subtracted",
    "flat": r"flat correction applied|flat[ -]?fielded",
    "fill": r"bad pixel correction applied|bpmat",
}
_DRP_HISTORY = r"scalesdrp|1/f correction applied"
# Its flags at commit 2bc3b09. The last three say that the linearity correction failed, in two ways, or was applied.
_DRP_SATURATED, _DRP_LINEARITY_APPLIED = 4, 32
_DRP_LINEARITY_FLAGS = 8 | 16 | _DRP_LINEARITY_APPLIED


def is_our_product(attrs: Mapping[str, Any]) -> bool:
    return keywords.text(attrs, "CREATOR").startswith("scales-dask")


def are_declared(attrs: Mapping[str, Any]) -> bool:
    """Whether the file's name or unit says that it holds rates."""
    return bool(names.rate_ending(attrs["stem"]) or readout.RATE_UNIT.fullmatch(keywords.text(attrs, "BUNIT")))


def is_difference(attrs: Mapping[str, Any]) -> bool:
    """Whether a file of one plane holds the last read less the first, in DN."""
    return keywords.is_scales(attrs) and readout.sampling(attrs) == "cds" and not are_declared(attrs)


def is_single_read(attrs: Mapping[str, Any], shape: tuple[int, ...], counts: bool) -> bool:
    """Whether a file of one plane holds a read. `counts` says that it is stored as reads are."""
    if are_declared(attrs) or is_difference(attrs):
        return False
    single = counts or keywords.text(attrs, "NREADS") == "1" or readout.sampling(attrs) == "single"
    return len(shape) > 2 or (single and keywords.is_scales(attrs))


def check(attrs: Mapping[str, Any]) -> None:
    """Refuse a 2-D SCALES file that is not, or may not be, in DN/s."""
    if not keywords.is_scales(attrs):
        return
    if readout.FOREIGN_UNIT.match(unit := keywords.text(attrs, "BUNIT")):
        remedy = "convert it, as by dividing electrons by the gain, and correct BUNIT"
        raise InputError(attrs["source"], f"is in {unit!r}, not DN/s", remedy)
    if not are_declared(attrs) and (readout.COUNT_UNIT.fullmatch(unit) or readout.sampling(attrs) == "fowler"):
        remedy = "add --set ACQMODE=CDS if it is the last read less the first, or --set BUNIT=DN/s if it holds rates"
        raise InputError(attrs["source"], "is one image in DN, and the time that it spans is unclear", remedy)


def frame_time(attrs: Mapping[str, Any]) -> float:
    """The seconds between the reads that were fitted, or 0 if the header does not tell; rates need none."""
    try:
        return max(values.number(attrs.get("EXPTIME")) / values.number(attrs.get("NREADS")), 0.0)
    except (ValueError, ZeroDivisionError):
        return 0.0


def applied(attrs: Mapping[str, Any]) -> list[str]:
    """The corrections that the file has had, among "dark", "flat" and "fill"."""
    if "APPLIED" in attrs:
        stated = set(re.findall(r"\w+", keywords.text(attrs, "APPLIED").lower()))
        if stated - set(_HISTORY):
            remedy = "add --set APPLIED= with any of dark,flat,fill, or none"
            raise InputError(attrs["source"], f"APPLIED {attrs['APPLIED']!r} is unknown", remedy)
        return [step for step in _HISTORY if step in stated]
    ending, history = names.rate_ending(attrs["stem"]), " ".join(attrs.get("HISTORY", ()))
    done = {step for step, words in _HISTORY.items() if re.search(words, history, re.IGNORECASE)}
    from_drp = bool(re.search(_DRP_HISTORY, history, re.IGNORECASE))
    if from_drp or ending not in ("", *names.BESIDE_RAW):
        done.add("fill")  # SCALES-DRP always fills, and does not always say so
    science = keywords.text(attrs, "IMTYPE").upper() == "OBJECT"
    if science and ending.startswith("l1") and done == {"fill"} and not from_drp:
        done = set(_HISTORY)
        message = "its header does not say what it has had, so it is taken as dark-subtracted and flat-fielded"
        warn(Notice(attrs["source"], message, "--set APPLIED=fill has both done here"))
    return [step for step in _HISTORY if step in done]


@dataclass(frozen=True)
class PerSecond:
    """An image in DN as one in DN/s."""

    image: Image
    seconds: float
    dtype = np.dtype(np.float32)

    def read(self, planes: Sequence[int], rows: slice, columns: slice | np.ndarray, out: np.ndarray) -> None:
        self.image.read(planes, rows, columns, stored := np.empty(out.shape, self.image.dtype))
        out[...] = stored / self.seconds


@dataclass(frozen=True)
class Squared:
    """An UNCERT extension as variances."""

    image: Image
    dtype = np.dtype(np.float32)

    def read(self, planes: Sequence[int], rows: slice, columns: slice | np.ndarray, out: np.ndarray) -> None:
        self.image.read(planes, rows, columns, stored := np.empty(out.shape, self.image.dtype))
        out[...] = stored.astype(np.float32, copy=False) ** 2


@dataclass(frozen=True)
class OwnFlags:
    """The DQ extension of one of our products."""

    image: Image
    dtype = np.dtype(flags.DTYPE)

    def read(self, planes: Sequence[int], rows: slice, columns: slice | np.ndarray, out: np.ndarray) -> None:
        out[...] = _bits(self.image, planes, rows, columns, out.shape) & sum(flags.NAMES)


@dataclass(frozen=True)
class ForeignFlags:
    """The DQ extension of another program's file, as our flags.

    SCALES-DRP has had two sets of flags. In both, 1 is a bad pixel. In one, 2 is a saturated pixel and 4 its neighbour.
    In the other, 2 is "no linearity correction" and 4 is saturated, and only that one goes on to 8, 16 and 32.
    """

    image: Image
    shape: tuple[int, int]
    source: str
    dtype = np.dtype(flags.DTYPE)

    def read(self, planes: Sequence[int], rows: slice, columns: slice | np.ndarray, out: np.ndarray) -> None:
        whole = _bits(self.image, planes, slice(0, self.shape[0]), slice(0, self.shape[1]), (len(out), *self.shape))
        in_use, bits = int(np.bitwise_or.reduce(whole, axis=None)), whole[:, rows, columns]
        ours = bits & flags.DO_NOT_USE
        if in_use & _DRP_LINEARITY_FLAGS and in_use < 2 * _DRP_LINEARITY_APPLIED:
            ours[bits & _DRP_SATURATED > 0] |= flags.SATURATED
        elif in_use & ~flags.DO_NOT_USE:
            cause = "its DQ does not show which flag means saturated, so only the flag 1, a bad pixel, is used"
            warn(Notice(self.source, cause, "reduce the raw file to have the others", "remark"))
        out[...] = ours


def _bits(image: Image, planes: Sequence[int], rows: slice, columns: Any, shape: tuple[int, ...]) -> np.ndarray:
    image.read(planes, rows, columns, stored := np.empty(shape, image.dtype))
    return np.nan_to_num(stored, nan=flags.DO_NOT_USE).astype(np.int64)


def errors_and_flags(images: Mapping[str, Image], attrs: Mapping[str, Any]) -> dict[str, Image]:
    """Any `variance` and `dq`."""
    found: dict[str, Image] = {}
    if "UNCERT" in images:
        found["variance"] = Squared(images["UNCERT"])
    if "DQ" in images and is_our_product(attrs):
        found["dq"] = OwnFlags(images["DQ"])
    elif "DQ" in images:
        found["dq"] = ForeignFlags(images["DQ"], tuple(attrs["frame_shape"]), attrs["source"])
    return found
