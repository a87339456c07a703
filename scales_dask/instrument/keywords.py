"""What a header's keywords mean. Only this file and readout.py know their names and spellings."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any, TypeVar

from ..core.errors import InputError, Notice, NotScalesError, collected_warnings, warn
from ..core.variables import TextList
from . import geometry, observatory, values, window
from .exposure import NOT_SCALES, Camera, Exposure, Kind
from .modes import IMAGER, MODES, POLARISING, Mode

Attrs = Mapping[str, Any]
T = TypeVar("T")

KINDS: dict[str, Kind] = {
    "BIAS": "bias",
    "DARK": "dark",
    "FLATLAMP": "flat",
    "FLATLENS": "lensflat",
    "FLATLEN": "lensflat",
    "CALUNIT": "scan",
    "WAVECAL": "scan",
    "MCALUNIT": "scan",  # a master of SCALES-DRP
    "OBJECT": "science",
}
CAMERAS: dict[str, Camera] = {"IFS": "IFS", "IM": "Imager", "IMG": "Imager", "IMAGER": "Imager"}

_OWN_KEYWORDS = ("IFSMODE", "MODSLNAM", "DSPRSNAM", "IMGFW2N", "MCLOCK")
_OWN_NAME = re.compile(r"s[si](\d{6}_\d{5}|\.\d{8}\.)", re.IGNORECASE)
_CLOCK_TIMES = ("UTC", "UT", "TIME-OBS")
_NOTHING = {"", "N/A", "NA", "NONE", "NULL", "NAN", "UNKNOWN", "UNDEFINED"}
_SKY = re.compile(r"(?<![a-z])sky(?![a-z])", re.IGNORECASE)
_NANOMETRES = (700, 8000)  # any monochromator's setting; one in µm or Å lies outside


def describe(attrs: Attrs) -> Exposure:
    """The facts of the exposure whose reads, slope or cube has these attrs.

    Raises NotScalesError for another instrument's file, and InputError where a keyword that decides how
    the exposure is reduced is missing or wrong. A date or an angle that cannot be read is left out, with a warning.
    """
    source = source_of(attrs)
    if not is_scales(attrs):
        other = text(attrs, "INSTRUME")
        cause = f"{NOT_SCALES} ({f'INSTRUME is {other!r}' if other else 'it has no SCALES keywords'})"
        raise NotScalesError(source, cause, "if it is one, add --set INSTRUME=SCALES")
    kind = _choice(attrs, "IMTYPE", KINDS, "BIAS, DARK, FLATLAMP, FLATLENS, CALUNIT, WAVECAL or OBJECT")
    camera = _choice(attrs, "CAMERA", CAMERAS, "IFS or Im")
    if camera == "Imager" and kind in ("scan", "lensflat"):
        cause = f"IMTYPE {text(attrs, 'IMTYPE')!r} is for the spectrograph, but CAMERA is the imager"
        raise InputError(source, cause, "correct one with --set, or leave the file out")
    mode = _mode(attrs) if camera == "IFS" and kind in ("scan", "lensflat", "science") else None
    exposure = Exposure(
        **file_facts(attrs),
        kind=kind,
        camera=camera,
        clock=_clock(attrs),
        mode=IMAGER if camera == "Imager" else mode.name if mode else "",
        filter=_filter(attrs) if camera == "Imager" else "",
        mjd=values.to_the_millisecond(day) if (day := _date(attrs)) else None,
        wavelength=_wavelength(attrs) if kind == "scan" else None,
        target=text(attrs, "TARGNAME") or text(attrs, "OBJECT"),
        object_name=text(attrs, "OBJECT"),
        ra=_optional(attrs, "RA", lambda value: _within(values.angle(value, hours=True), 0, 360)),
        dec=_optional(attrs, "DEC", lambda value: _within(values.angle(value), -90, 90)),
        parallactic_angle=_parallactic_angle(attrs),
        plate_scale=plate_scale(attrs, camera),
        airmass=_optional(attrs, "AIRMASS", lambda value: _within(values.number(value), 0.99, 40)),
    )
    if (position := _position_angle(attrs, exposure)) is None:
        return exposure
    return replace(exposure, position_angle=position, north_angle=position + angle_offset(attrs))


def is_called(facts: Mapping[str, Any], name: str) -> bool:
    """Whether TARGNAME or OBJECT is this name. `facts` are the fields of an `Exposure`."""
    return bool(plain_name(name)) and plain_name(name) in map(plain_name, (facts["target"], facts.get("object_name")))


def plain_name(name: str | None) -> str:
    """A target's name without its case and spaces. A hyphen counts only as the sign in a name like BD-12 345."""
    return re.sub(r"[\s_]", "", re.sub(r"^(hd|hr|hip|gj|gl|ngc)\s*-", r"\1", (name or "").strip().casefold()))


def is_sky(facts: Mapping[str, Any]) -> bool:
    """Whether TARGNAME or OBJECT calls an exposure a sky."""
    return any(_SKY.search(facts.get(key) or "") for key in ("target", "object_name"))


def is_offset_sky(facts: Mapping[str, Any]) -> bool:
    """Whether OBJECT calls an exposure a sky, while TARGNAME is still the star's."""
    return bool(_SKY.search(facts.get("object_name") or "")) and not _SKY.search(facts["target"])


def without_skies(records: Mapping[str, Any], name: str) -> dict[str, Any]:
    """These products' records without the offset skies, unless the name by which they were chosen is a sky's."""
    return {key: each for key, each in records.items() if _SKY.search(name) or not is_offset_sky(each["exposure"])}


def file_facts(attrs: Attrs) -> dict[str, Any]:
    """The fields of `Exposure` that need no keyword, and so hold for any instrument's file."""
    ny, nx = attrs["frame_shape"]
    return {
        "source": source_of(attrs),
        "name": str(attrs.get("stem", "")),
        "identity": str(attrs.get("identity", "")),
        "shape": (int(ny), int(nx)),
        "window": window.window_of(attrs),
        "reads": int(attrs.get("reads", 0)),
        "frame_time": float(attrs.get("frame_time", 0)),
        "fitted_reads": None if attrs.get("reads") else _optional(attrs, "NREADS", values.number),
        "applied": ",".join(TextList(attrs.get("applied", ()))),
    }


def setup_cards(camera: str, mode: str) -> dict[str, Any]:
    """The keywords of a camera and a mode, as the instrument spells them."""
    cards = {"INSTRUME": "SCALES", "CAMERA": "IFS" if camera == "IFS" else "Im"}
    if mode in MODES:
        module, band = mode.split("-")
        disperser = "Grating" if MODES[mode].sliced else "Prism"
        cards |= {"IFSMODE": mode, "MODSLNAM": module, "DSPRSNAM": f"{band}-{disperser}"}
        if module == POLARISING:
            cards |= {"MODSLNAM": "LowRes", "DSPRSNAM": "pol-prism", "FILTER": band}
    return cards


def restated(attrs: Attrs, stated: Exposure, exposure: Exposure) -> dict[str, Any]:
    """The attrs, which describe `stated`, with their keywords changed wherever `exposure` differs from that."""
    if exposure.header_error:
        return dict(attrs)
    e, date = exposure, values.iso_date(exposure.mjd) if exposure.mjd and exposure.mjd != stated.mjd else None
    turned = None if e.north_angle is None or e.position_angle is None else e.north_angle - e.position_angle
    timing = {"NREADS": e.reads, "EXPTIME": e.reads * e.frame_time} if e.reads and e.frame_time else {}
    angles = {"PA": e.position_angle, "PARANG": e.parallactic_angle, "PARANTEL": None}
    spellings: dict[tuple[str, ...], dict[str, Any]] = {
        ("camera", "mode"): setup_cards(e.camera, e.mode),
        ("kind",): {"IMTYPE": next((key for key, kind in KINDS.items() if kind == e.kind), None)},
        ("clock",): {"MCLOCK": e.clock},
        ("filter",): {"IMGFW2N": e.filter, "FILTER": e.filter} if e.camera == "Imager" else {},
        ("reads", "frame_time"): timing,
        ("mjd",): {"DATE-OBS": date, "MJD": e.mjd, "MJD-OBS": None, "UTC": None, "UT": None, "TIME-OBS": None},
        ("wavelength",): {"MONOWAVE": e.wavelength and 1000 * e.wavelength},
        ("target", "object_name"): _name_cards(attrs, stated, e),
        ("ra", "dec"): {"RA": e.ra, "DEC": e.dec},
        ("position_angle", "parallactic_angle"): angles,
        ("north_angle",): {"PAOFFSET": turned or None},
        ("plate_scale",): {"SKYSCALE": e.plate_scale},
        ("airmass",): {"AIRMASS": e.airmass},
    }
    cards = dict(attrs)
    for fields, spelling in spellings.items():
        if any(getattr(stated, field) != getattr(e, field) for field in fields):
            cards |= spelling
    return {key: value for key, value in cards.items() if value is not None}


def _name_cards(attrs: Attrs, stated: Exposure, exposure: Exposure) -> dict[str, Any]:
    """An OBJECT that only repeated the target follows it."""
    label = exposure.object_name or stated.object_name
    label = exposure.target if label in ("", stated.target) else label
    return {"OBJECT": label, "TARGNAME": exposure.target if "TARGNAME" in attrs or label != exposure.target else None}


def is_scales(attrs: Attrs) -> bool:
    """Whether INSTRUME says SCALES or, where it says nothing, other keywords or the file's name do."""
    if instrument := text(attrs, "INSTRUME"):
        return "SCALES" in instrument.upper()
    named = bool(_OWN_NAME.match(str(attrs.get("stem", ""))))
    return named or text(attrs, "CAMERA").upper() in CAMERAS or any(key in attrs for key in _OWN_KEYWORDS)


def text(attrs: Attrs, key: str) -> str:
    """A keyword's value without spaces around it; empty if it is missing or says that there is none."""
    if key not in attrs:
        return ""
    value = str(attrs[key]).strip()
    return "" if value.upper() in _NOTHING else value


def angle_offset(attrs: Attrs) -> float:
    """Degrees to add to the header's angle to get the position angle of +y. Users set it as PAOFFSET."""
    return _required(attrs, "PAOFFSET", values.angle, "DEGREES") if text(attrs, "PAOFFSET") else 0.0


def _parallactic_angle(attrs: Attrs) -> float | None:
    """PARANTEL, else PARANG; but a PARANG that the user has set comes first."""
    corrected = attrs.get("corrected", ())
    keys = ("PARANG", "PARANTEL") if "PARANG" in corrected and "PARANTEL" not in corrected else ("PARANTEL", "PARANG")
    angles = (_optional(attrs, key, values.angle) for key in keys)
    return next((angle for angle in angles if angle is not None), None)


def _position_angle(attrs: Attrs, exposure: Exposure) -> float | None:
    """PA, else what the rotator makes of the sky at mid-exposure. With no ROTMODE it is taken to hold the pupil."""
    if (stated := _optional(attrs, "PA", values.angle)) is not None:
        return stated
    if not (mode := _letters(text(attrs, "ROTMODE"))):
        return _at_mid_exposure(attrs, exposure)
    rotator, zero = (_optional(attrs, key, values.angle) for key in ("ROTPOSN", "INSTANGL"))
    if mode not in ("POSITIONANGLE", "VERTICALANGLE"):
        cause = f"ROTMODE is {text(attrs, 'ROTMODE')!r}, which holds neither the sky nor the pupil"
    elif rotator is None:
        cause = "ROTMODE comes with no ROTPOSN"
    else:
        sky = 0.0 if mode == "POSITIONANGLE" else _at_mid_exposure(attrs, exposure)
        return None if sky is None else sky + rotator - (zero or 0.0)
    if exposure.kind == "science":
        warn(Notice(source_of(attrs), f"{cause}, so north is unknown", "--set PA=DEGREES gives it", "remark"))
    return None


def _at_mid_exposure(attrs: Attrs, exposure: Exposure) -> float | None:
    """The parallactic angle, which the header gives for the start."""
    start, e = exposure.parallactic_angle, exposure
    if start is None or e.dec is None:
        return start
    seconds = e.seconds or _optional(attrs, "EXPTIME", values.number) or 0.0
    return start + observatory.sky_turn(start, seconds / 2, e.ra, e.dec, e.mjd, e.airmass)


def plate_scale(attrs: Attrs, camera: Camera) -> float:
    """Arcseconds a pixel of the imager, or a lenslet of the spectrograph. Users may set it as SKYSCALE."""
    if text(attrs, "SKYSCALE"):
        return positive(attrs, "SKYSCALE", "ARCSECONDS")
    return geometry.IMAGER_SCALE if camera == "Imager" else geometry.LENSLET_SCALE


def source_of(attrs: Attrs) -> str:
    """The file, for a message."""
    return str(attrs.get("source", "the exposure"))


def _required(attrs: Attrs, key: str, parse: Callable[[str], T], example: str) -> T:
    value, remedy = text(attrs, key), f"correct the header, or add --set {key}={example} to a run of only such files"
    if not value:
        raise InputError(source_of(attrs), f"{key} is missing", remedy)
    try:
        return parse(value)
    except ValueError as error:
        raise InputError(source_of(attrs), f"{key} {value!r} {error}", remedy) from None


def _optional(attrs: Attrs, key: str, parse: Callable[[str], float]) -> float | None:
    try:
        return parse(value) if (value := text(attrs, key)) else None
    except ValueError as error:
        warn(Notice(source_of(attrs), f"{key} {value!r} {error}, and is left out", f"--set {key}=VALUE corrects it"))
        return None


def positive(attrs: Attrs, key: str, example: str, units: str = "") -> float:
    def parse(value: str) -> float:
        if (result := values.number(value, units)) <= 0:
            raise ValueError("is not positive")
        return result

    return _required(attrs, key, parse, example)


def _within(value: float, low: float, high: float) -> float:
    if not low <= value <= high:
        raise ValueError(f"is not between {low:g} and {high:g}")
    return value


@lru_cache(256)
def _letters(name: str) -> str:
    """A name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", name).upper()


def _choice(attrs: Attrs, key: str, choices: Mapping[str, T], known: str) -> T:
    def parse(value: str) -> T:
        if _letters(value) not in choices:
            raise ValueError("is unknown")
        return choices[_letters(value)]

    return _required(attrs, key, parse, f"VALUE, one of {known}")


def _clock(attrs: Attrs) -> str:
    clock = text(attrs, "MCLOCK")
    try:
        return f"{values.number(clock, 'mhz')} MHz"
    except ValueError:
        return clock.lower()


def _filter(attrs: Attrs) -> str:
    """The filters in the beam, in one case and order. The wheel's own keyword comes first."""
    for key in ("IMGFW2N", "FILTER"):
        names = {name.strip().capitalize() for name in text(attrs, key).split("+")} - {"", "Open", "Clear", "Empty"}
        if names:
            return "+".join(sorted(names))
    return ""


@lru_cache(256)
def _named_mode(name: str) -> Mode | None:
    for mode in MODES.values():
        spellings = [mode.name, *([mode.alias, f"LowRes-{mode.alias}"] if mode.alias else [])]
        if _letters(name) in map(_letters, spellings):
            return mode
    return None


def _mode_in_beam(attrs: Attrs, stated: Mode | None) -> Mode | None:
    """The mode of MODSLNAM and DSPRSNAM. None if they name no band, and say nothing against the stated mode."""
    slide, disperser = text(attrs, "MODSLNAM"), text(attrs, "DSPRSNAM")
    band = re.sub("PRISM|GRATING", "", name := _letters(disperser))
    implied = "LOWRES" if "PRISM" in name else "MEDRES" if "GRATING" in name else ""
    module = _letters(slide) if _letters(slide) in ("LOWRES", "MEDRES") else implied
    expected = module if stated is None else "MEDRES" if stated.sliced else "LOWRES"
    if implied not in ("", module):
        cause = f"MODSLNAM {slide!r} does not go with DSPRSNAM {disperser!r}"
    elif re.fullmatch(r"POL(ARI[SZ]\w+)?", band):
        named = {_named_mode(POLARISING + each) for each in text(attrs, "FILTER").split("+")} - {None}
        if len(named) == 1:
            return named.pop()
        cause = f"DSPRSNAM {disperser!r} needs the band KL or M in FILTER, which is {text(attrs, 'FILTER')!r}"
    elif band:
        if mode := _named_mode((module or expected) + band):
            return mode
        cause = f"DSPRSNAM {disperser!r} is no disperser that we know, so its traces may be any"
    elif module in ("", expected):
        return None
    else:
        cause = f"IFSMODE {text(attrs, 'IFSMODE')!r} does not go with {slide or disperser!r}, which was in the beam"
    raise InputError(source_of(attrs), cause, "name the mode with --set IFSMODE=MODE")


def _mode(attrs: Attrs) -> Mode:
    """What was in the beam, else IFSMODE. An IFSMODE that the user has set beats both."""
    stated = _named_mode(text(attrs, "IFSMODE"))
    beam = None if "IFSMODE" in attrs.get("corrected", ()) else _mode_in_beam(attrs, stated)
    if beam and text(attrs, "IFSMODE") and stated != beam:
        stale = f"IFSMODE {text(attrs, 'IFSMODE')!r} is stale; {beam.name} was in the beam, and is used"
        warn(Notice(source_of(attrs), stale, kind="remark"))
    return beam or stated or _choice(attrs, "IFSMODE", dict[str, Mode](), ", ".join(MODES))


def _wavelength(attrs: Attrs) -> float | None:
    """In µm. A frame with the lamp off has no MONOWAVE, or one that is no setting."""

    def parse(value: str) -> float | None:
        if (nanometres := values.number(value, "nm")) > 0 and not _NANOMETRES[0] < nanometres < _NANOMETRES[1]:
            raise ValueError("cannot be in nm")
        return nanometres / 1000 if nanometres > 0 else None

    lit = text(attrs, "MONOWAVE").upper() not in ("", "OFF", "DARK", "CLOSED")
    return _required(attrs, "MONOWAVE", parse, "NANOMETRES") if lit else None


def one_date(attrs: Attrs) -> dict[str, Any]:
    """The attrs, with MJD and DATE-OBS made one if they differ by more than the exposure lasts.

    The user's value wins, else the one that goes with the date in the file's name, else MJD.
    """
    with collected_warnings():
        day, dated, slack = _mjd(attrs), _date_obs(attrs), (_optional(attrs, "EXPTIME", values.number) or 0) + 60
    if day is None or dated is None:
        return dict(attrs)
    if (abs(day - dated) * 86400 <= slack) if dated % 1 else (abs(day - dated - 0.5) <= 1):
        return dict(attrs)
    chosen = _date(attrs) or day
    if {"MJD", "MJD-OBS", "DATE-OBS"}.isdisjoint(attrs.get("corrected", ())):
        if named := _OWN_NAME.match(text(attrs, "OFNAME") or str(attrs.get("stem", ""))):
            with suppress(ValueError):
                noon = values.mjd(f"20{named[1].strip('.').partition('_')[0][-6:]}") + 0.5
                chosen = dated if abs(dated - noon) <= 1 < abs(day - noon) else day
        cause = f"its MJD is {values.iso_date(day)[:19]}, but DATE-OBS is {values.iso_date(dated)[:19]}"
        used, other = ("MJD", "DATE-OBS") if chosen == day else ("DATE-OBS", "MJD")
        warn(Notice(source_of(attrs), cause, f"{used} is used, and --set {used}= would use {other}"))
    date = values.iso_date(chosen)
    cards = {"DATE-OBS": date, "MJD": chosen, "MJD-OBS": chosen} | dict.fromkeys(_CLOCK_TIMES, date[11:])
    return {key: cards.get(key, value) for key, value in attrs.items()}


def _date(attrs: Attrs) -> float | None:
    """MJD, else DATE-OBS; but a DATE-OBS that the user has set comes first."""
    corrected = attrs.get("corrected", ())
    return (("DATE-OBS" not in corrected or "MJD" in corrected) and _mjd(attrs)) or _date_obs(attrs)


def _mjd(attrs: Attrs) -> float | None:
    for key in ("MJD", "MJD-OBS"):
        if day := _optional(attrs, key, lambda value: _within(values.number(value), 15020, 124593)):  # 1900-2200
            return day
    return None


def _date_obs(attrs: Attrs) -> float | None:
    clock = next(filter(None, (text(attrs, key) for key in _CLOCK_TIMES)), "")
    key = "DATE-OBS" if text(attrs, "DATE-OBS") else "DATE-BEG"
    return _optional(attrs, key, lambda value: values.mjd(value, clock))
