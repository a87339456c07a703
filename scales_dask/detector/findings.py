"""What can be said against a slope before any pixel is read: what its calibration lacks, and what is switched off."""

from collections.abc import Iterable, Iterator
from typing import Any

from ..core.findings import Finding, Level, graded
from ..instrument.geometry import BORDER
from ..instrument.modes import MODES
from .inputs import Masters, RampOptions

_JUDGED_ANEW = ("no_dark", "no_dark_or_mask", "no_flat")
# No calibration tells how much these switches leave in.
_UNMEASURED: dict[str, tuple[Level, str]] = {
    "reference": ("doubtful", "the channels' drifts and the 1/f noise are left in"),
    "jumps": ("doubtful", "cosmic rays are left in"),
    "lostreads": ("good", "a read that is blank or repeated would be fitted"),
    "snowballs": ("good", "the halo of a large cosmic ray would be left in"),
}


def findings(masters: Masters, options: RampOptions, missing: Any, ramp: bool) -> Iterator[Finding]:
    """For reads, or for rates that another fit has made."""
    if "dark" in missing:
        known = "mask" in masters.parts
        yield Finding("no_dark", "good") if known else Finding("no_dark_or_mask", "doubtful")
    if "flat" in missing:
        yield Finding("no_flat", "doubtful")
    elif masters.number("flat", "traces"):
        yield Finding("traces_in_flat", "doubtful")
    elif masters.exposure.camera == "IFS":
        yield from _from_the_flats(masters)
    if ramp:
        yield from _lacking(masters, options)
        yield from _switched_off(masters, options)


def inherited(earlier: Iterable[Finding]) -> Iterator[Finding]:
    """What an earlier fit found, but for the dark and the flat, which are judged anew."""
    return (each for each in earlier if each.code not in _JUDGED_ANEW)


def _from_the_flats(masters: Masters) -> Iterator[Finding]:
    """Errors of the flats that a lenslet flat does not undo, and that no variance holds."""
    shading, mode = masters.number("flat", "shading") or 0, MODES.get(masters.exposure.mode)
    if shading > 3 and mode and mode.sliced:
        yield Finding("shaded_flat", "good", {"value": float(shading)})
    stripes, noise = (masters.number("noise", name) for name in ("stripe_size", "read_noise"))
    if stripes and stripes > 0.55 * noise:
        yield Finding("stripes_in_flat", "good", {"value": float(stripes / noise)})


def _lacking(masters: Masters, options: RampOptions) -> Iterator[Finding]:
    has_bias = "bias" in masters.parts or masters.number("response", "pedestal") is not None
    has_polynomials = "polynomial" in (masters.number("response", "variables") or ())  # they need no bias
    if "linearity" in options.skip or not (
        has_polynomials or (has_bias and masters.number("response", "linearity_range"))
    ):
        yield Finding("no_linearity", "doubtful")
    if "noise" not in masters.parts and not options.read_noise:
        yield Finding("no_read_noise", "doubtful")
    if not masters.gain(options, 0):
        yield Finding("no_gain", "doubtful")


def _switched_off(masters: Masters, options: RampOptions) -> Iterator[Finding]:
    """Each effect that the calibration found, by what it does to a faint pixel's rate in units of its error."""
    noise, reads = options.read_noise or masters.number("noise", "read_noise") or 1, masters.exposure.reads
    lever = (3 * (reads - 1) / (reads * (reads + 1))) ** 0.5  # the same, for an offset of the first read
    stripes = masters.number("noise", "stripe_size") if masters.exposure.camera == "Imager" else 0
    patterns = {
        "hum": (masters.number("noise", "hum"), "the readout has pickup noise"),
        "oddeven": (masters.number("noise", "oddeven"), "odd and even columns differ from row to row"),
        "stripes": (stripes, "the readout leaves stripes"),
    }
    for name in options.skip:
        if name == "reset":
            yield from graded("reset_left", abs(masters.number("bias", "settling_depth") or 0) * lever / noise)
        elif name == "ipc":
            coupling = [masters.number("bias", f"coupling_{axis}") or 0 for axis in "xy"]
            yield from graded("ipc_left", sum(coupling) / 2)
        elif name in patterns:
            size, effect = patterns[name]
            yield from graded("pattern_left", abs(size or 0) / noise, correction=name, effect=effect)
        elif name in _UNMEASURED:
            level, effect = _UNMEASURED[name]
            yield Finding("switched_off", level, {"correction": name, "effect": effect})
    if options.reference_pixels and BORDER not in masters.layout.margins:
        yield Finding("no_reference_pixels", "good")
