"""How the detector was read: the time between reads, and whether the header describes one plain ramp.

No raw SCALES file is public, so these are also the keywords of Keck's other infrared instruments.

A file fails if

- COADDS, NCOADDS, COADDONE or NRAMPS is above 1, since it may hold a sum or a mean;
- ACQMODE, SAMPMODE, READMODE or MULTISAM describes CDS or Fowler sampling, and there are more than two reads;
- NGROUPS and NDROPS describe groups of reads with gaps between them;
- TRUITIME or ITIME is more than one read's time from EXPTIME, a frame time is over 2% from EXPTIME / NREADS, or
  ELAPTIME or the span of the dates is too short for the reads. No time is checked if the user has set EXPTIME or
  NREADS;
- BUNIT is electrons, a rate or a flux.

READDONE, ABORTED, a window with no DETSEC, and other than four outputs give warnings. NRESETS, NFRAMES and GAIN are
ignored, since the calibration frames show what they do.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

from ..core.errors import InputError, Notice, NotScalesError, warn
from . import values
from .exposure import Exposure
from .geometry import CHANNELS
from .keywords import Attrs, is_scales, positive, source_of, text

RATE_UNIT = re.compile(r"(dn|adu|counts?|ct)\s*(/\s*s(ec(ond)?)?|[ .]s\^?-1)", re.IGNORECASE)
COUNT_UNIT = re.compile(r"dn|adus?|counts?|ct|data numbers?", re.IGNORECASE)
FOREIGN_UNIT = re.compile(r"e(-|lectrons?|\b)|ph(otons?)?\b|[mu]?jy|erg|w\b", re.IGNORECASE)
_SAMPLINGS = {"fowler": "MCDS|FOWLER|^3$", "cds": "CDS|^2$", "single": "SINGLE|^(SR|SS|SCS|1)$", "ramp": "UTR|RAMP|^4$"}
_FRAME_TIMES = ("FRAMETIM", "FRMTIME", "TFRAME", "READTIME")
_AGREE = 0.01  # two frame times that differ by less are one
_TRUE = ("TRUE", "T", "1", "YES", "Y", "ON")


def sampling(attrs: Attrs) -> str:
    """One of "ramp", "cds", "fowler" or "single"; empty if the header does not say."""
    stated = (text(attrs, "ACQMODE") or text(attrs, "SAMPMODE") or text(attrs, "READMODE")).upper()
    found = next((name for name, spelling in _SAMPLINGS.items() if re.search(spelling, stated)), "") if stated else ""
    return "fowler" if found in ("", "cds") and _number(attrs, "MULTISAM") > 1 else found


def reads_taken(attrs: Attrs, held: int) -> int:
    """How many of a file's reads the detector took. A controller may write out its whole buffer."""
    if not (is_scales(attrs) and 2 <= (done := int(_number(attrs, "READDONE"))) < held):
        return held
    warn(Notice(source_of(attrs), f"READDONE is {done}, so only that many of its {held} reads are used"))
    return done


def frame_time(attrs: Attrs, reads: int, ramps: int = 1) -> float:
    """The seconds between reads, which are EXPTIME / NREADS, for a file that holds this many reads a ramp."""
    source = source_of(attrs)
    if not is_scales(attrs) and (text(attrs, "INSTRUME") or not text(attrs, "EXPTIME")):
        cause = "is not a SCALES exposure, so the time between its reads is unknown"
        raise NotScalesError(source, cause, "to fit it in Python, give open_reads a frame_time")
    seconds, key = _exposure_time(attrs), "NREADS" if text(attrs, "NREADS") else "NUMREADS"
    planned = positive(attrs, key, "N") if text(attrs, key) else reads
    _check_plain(attrs, reads, ramps)
    if planned < reads or planned % 1:
        cause = f"{key} is {planned:g} but the file holds {reads} reads, so the time between them is unclear"
        raise InputError(source, cause, f"add --set NREADS={reads} if EXPTIME covers them all")
    if not is_timed_by_user(attrs.get("corrected", ())):
        _check_times(attrs, seconds / planned, planned, reads)
    if planned > reads:
        warn(Notice(source, f"holds {reads} of its {planned:g} reads", "they are taken to be EXPTIME / NREADS apart"))
    return seconds / planned


def difference_timing(attrs: Attrs) -> tuple[float, float]:
    """For a file of the last read less the first: the seconds from one read to the next, and between those two."""
    seconds, reads = _exposure_time(attrs), _number(attrs, "NREADS")
    _check_plain(attrs, 2, 1)
    step, span = (seconds / reads, seconds - seconds / reads) if reads > 1 else (0.0, seconds)
    doubt = "a pixel that saturates early cannot be told from a faint one"
    warn(Notice(source_of(attrs), f"is a difference of two reads, taken to be {span:.4g} s apart", doubt))
    return step, span


def is_timed_by_user(corrected: Iterable[str]) -> bool:
    """Whether these keywords, which the user has set, settle the time between reads."""
    return not {"EXPTIME", "NREADS"}.isdisjoint(key.strip().upper() for key in corrected)


def _exposure_time(attrs: Attrs) -> float:
    return positive(attrs, "EXPTIME", "SECONDS", "s|sec|seconds")


def _number(attrs: Attrs, key: str) -> float:
    """0 if the keyword gives none."""
    try:
        return values.number(attrs[key], "s|sec|seconds") if key in attrs else 0
    except ValueError:
        return 0


def _check_plain(attrs: Attrs, reads: int, ramps: int) -> None:
    """Refuse what is not evenly spaced reads in DN after one reset, and warn of a frame with other reference pixels."""
    source, unit = source_of(attrs), text(attrs, "BUNIT")
    for key in ("COADDS", "NCOADDS", "COADDONE", "NRAMPS"):
        if (count := _number(attrs, key)) > 1 and count != ramps:
            cause = f"{key} is {count:g}, so its values may be a sum, a mean or several ramps in a row"
            raise InputError(source, cause, f"add --set {key}=1 if it is one ramp or a mean, and EXPTIME is one ramp's")
    if reads > 2 and sampling(attrs) in ("cds", "fowler"):
        cause = f"its header describes {sampling(attrs)} sampling, whose {reads} reads need not be evenly spaced"
        raise InputError(source, cause, "add --set ACQMODE=UTR if they are")
    if _number(attrs, "NDROPS") > 0 and 1 < _number(attrs, "NGROUPS") < reads:
        cause = "NGROUPS and NDROPS describe groups of reads with gaps between them"
        raise InputError(source, cause, "add --set NDROPS=0 if the reads are evenly spaced")
    if RATE_UNIT.fullmatch(unit) or FOREIGN_UNIT.match(unit):
        raise InputError(source, f"its reads are in {unit!r}, not DN", "give the raw file, or add --set BUNIT=DN")
    for key in ("SUBARRAY", "WINDOW", "WINMODE"):
        value = text(attrs, key).upper()
        if (value.startswith(("SUB", "WIN", "STRIPE")) or value in _TRUE) and not text(attrs, "DETSEC"):
            remedy = "its rates are wrong unless its edge is of reference pixels, or --set DETSEC= places it"
            warn(Notice(source, f"{key} describes a window", remedy))
    for key in ("NOUTPUTS", "NAMPS", "NCHANS"):
        if (count := _number(attrs, key)) not in (0, CHANNELS):
            cause = f"{key} is {count:g}, but the offsets of {CHANNELS} channels are removed"
            warn(Notice(source, cause, "stripes may stay"))


def _check_times(attrs: Attrs, step: float, planned: float, reads: int) -> None:
    """Refuse a header whose other times contradict EXPTIME / NREADS. Some are in milliseconds."""
    lasted, ending = _number(attrs, "ELAPTIME"), "ELAPTIME"
    if "DATE-END" in attrs:
        with suppress(ValueError):
            start, end = (text(attrs, key) for key in ("DATE-BEG", "DATE-END"))
            if ":" in start and ":" in end:
                lasted, ending = 86400 * (values.mjd(end) - values.mjd(start)), "DATE-END less DATE-BEG"
    wrong = {ending: lasted} if lasted > 0 and lasted + 1 < (reads - 1) * step else {}
    for key in (*_FRAME_TIMES, "TRUITIME", "ITIME"):
        counts, slack = ((1,), 2 * _AGREE) if key in _FRAME_TIMES else ((planned, reads), 1 + 2 * _AGREE)
        if (time := _number(attrs, key)) > 0:
            if all(abs(time / unit / step - count) > slack for unit in (1, 1000) for count in counts):
                wrong[key] = time
            elif key == "TRUITIME":  # ITIME is only what was asked for
                break
    for key, time in wrong.items():
        cause = f"{key} is {time:.4g}, which does not go with {reads} reads EXPTIME / NREADS = {step:.4g} s apart"
        raise InputError(source_of(attrs), cause, "add --set EXPTIME= with NREADS times the seconds between reads")
    if planned == reads and text(attrs, "ABORTED").upper() in _TRUE:
        remedy = "if EXPTIME is what was asked for, its rates are too low: add --set NREADS= with the reads asked for"
        warn(Notice(source_of(attrs), "was aborted", remedy))


class Mistimed(NamedTuple):
    exposure: Exposure
    error: InputError
    certain: bool


def mistimed(exposures: Iterable[Exposure]) -> Iterator[Mistimed]:
    """The ramps whose frame time disagrees with that of their camera, clock and size among these exposures.

    A ramp is certainly cut short if the other frames fit more reads into the same EXPTIME, at the usual frame time.
    Any other may have been chosen so, and is named only where nearly all frames agree.
    """
    setups = defaultdict(list)
    for each in exposures:
        if each.reads > 1:
            setups[each.camera, each.clock, each.shape].append(each)
    for frames in setups.values():
        steps = Counter(frame.frame_time for frame in frames)
        shared = {step: sum(n for other, n in steps.items() if abs(other / step - 1) < _AGREE) for step in steps}
        usual = max(shared, key=lambda step: (shared[step], -step))
        longest = {_request(frame): frame for frame in sorted(frames, key=lambda frame: frame.reads)}
        for frame in frames:
            step, fellow = frame.frame_time, longest[_request(frame)]
            found = f"EXPTIME / NREADS puts its {frame.reads} reads {step:.4g} s apart"
            if step > fellow.frame_time * (1 + _AGREE) and shared[step] <= min(shared[fellow.frame_time], _few(frames)):
                cause = f"{found}, but {fellow.name} has {fellow.reads} in the same EXPTIME, so it seems cut short"
                remedy = f"reduce it apart with --set NREADS={fellow.reads} if it was, or else NREADS={frame.reads}"
                yield Mistimed(frame, InputError(frame.source, cause, remedy), True)
            elif abs(step / usual - 1) >= _AGREE and shared[usual] >= 0.9 * len(frames):
                cause = f"{found}, where {shared[usual]} other frames of its clock have {usual:.4g} s"
                remedy = "unless that was chosen, its rates are wrong: reduce it apart with --set EXPTIME=SECONDS"
                yield Mistimed(frame, InputError(frame.source, cause, remedy), False)


def _request(frame: Exposure) -> tuple[str, str]:
    """What the observer asked for."""
    return frame.kind, f"{frame.reads * frame.frame_time:.4g}"


def _few(frames: list[Exposure]) -> float:
    """How many of these frames may have been cut short alike. More of them were taken so on purpose."""
    return max(1, len(frames) / 20)
