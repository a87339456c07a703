"""What can be said against a slope before any pixel is read: what its calibration lacks, and what is switched off."""

from collections.abc import Iterator
from typing import Any

from ..core.verdict import Finding, findings_of, graded
from ..instrument.geometry import BORDER
from ..instrument.modes import MODES
from .inputs import Masters, RampOptions

NO_DARK = "there is no dark, so the dark current is left in"
NO_FLAT = "there is no flat, so the pixels' responses differ by a few per cent"
# No calibration tells how much these switches leave in.
_UNMEASURED = {
    "reference": Finding(
        "doubtful", "'reference' is switched off, so the channels' drifts and the 1/f noise are left in"
    ),
    "jumps": Finding("doubtful", "'jumps' is switched off, so cosmic rays are left in"),
    "lostreads": Finding("good", "'lostreads' is switched off, so a read that is blank or repeated would be fitted"),
    "snowballs": Finding("good", "'snowballs' is switched off, so the halo of a large cosmic ray would be left in"),
}


def findings(masters: Masters, options: RampOptions, missing: Any, ramp: bool) -> Iterator[Finding]:
    """For reads, or for rates that another fit has made."""
    if "dark" in missing:
        known = "mask" in masters.parts
        yield Finding("good", NO_DARK) if known else Finding("doubtful", f"{NO_DARK} and hot pixels are not known")
    if "flat" in missing:
        yield Finding("doubtful", NO_FLAT)
    elif masters.number("flat", "traces"):
        yield Finding("doubtful", f"the flats show the traces, and serve only to find dead pixels: {NO_FLAT}")
    elif masters.exposure.camera == "IFS":
        yield from _from_the_flats(masters)
    if ramp:
        yield from _lacking(masters, options)
        yield from _switched_off(masters, options)


def inherited(verdict: str, reasons: str) -> Iterator[Finding]:
    """What an earlier fit found, but for the dark and the flat, which are judged anew."""
    return (each for each in findings_of(verdict, reasons) if not each.reason.startswith((NO_DARK, NO_FLAT)))


def _from_the_flats(masters: Masters) -> Iterator[Finding]:
    """Errors of the flats that a lenslet flat does not undo, and that no variance holds."""
    shading, mode = masters.number("flat", "shading") or 0, MODES.get(masters.exposure.mode)
    if shading > 3 and mode and mode.sliced:
        cause = f"the flat changes by {shading:.0f}% along the traces"
        yield Finding("good", f"{cause}; if its lamp was uneven, the spectra's shapes need a standard star")
    stripes, noise = (masters.number("noise", name) for name in ("stripe_size", "read_noise"))
    if stripes and stripes > 0.55 * noise:
        cause = f"the readout's stripes are {stripes / noise:.0%} of the read noise, and enter the flats"
        yield Finding("good", f"{cause}, so spaxels may differ by about 0.3% more than their errors say")


def _lacking(masters: Masters, options: RampOptions) -> Iterator[Finding]:
    has_bias = "bias" in masters.parts or masters.number("response", "pedestal") is not None
    has_polynomials = "polynomial" in (masters.number("response", "variables") or ())  # they need no bias
    if "linearity" in options.skip or not (
        has_polynomials or (has_bias and masters.number("response", "linearity_range"))
    ):
        yield Finding("doubtful", "the linearity is not corrected, so bright pixels are too faint")
    if "noise" not in masters.parts and not options.read_noise:
        yield Finding("doubtful", "there is no read-noise map, so the errors rest on the frame's edge")
    if not masters.gain(options, 0):
        yield Finding("doubtful", "the gain is not known, so the errors of bright pixels are too large")


def _switched_off(masters: Masters, options: RampOptions) -> Iterator[Finding]:
    """Each effect that the calibration found, by what it does to a faint pixel's rate in units of its error."""
    noise, reads = options.read_noise or masters.number("noise", "read_noise") or 1, masters.exposure.reads
    lever = (3 * (reads - 1) / (reads * (reads + 1))) ** 0.5  # the same, for an offset of the first read
    stripes = masters.number("noise", "stripe_size") if masters.exposure.camera == "Imager" else 0
    effects = {
        "reset": (
            (masters.number("bias", "settling_depth") or 0) * lever,
            0.3,
            2,
            "the first reads have a reset anomaly",
        ),
        "hum": (masters.number("noise", "hum"), 0.15, 2, "the readout has pickup noise"),
        "oddeven": (masters.number("noise", "oddeven"), 0.15, 2, "odd and even columns differ from row to row"),
        "stripes": (stripes, 0.15, 2, "the readout leaves stripes"),
    }
    for name in options.skip:
        if name in effects:
            size, doubtful, bad, effect = effects[name]
            size = abs(size or 0) / noise
            reason = f"'{name}' is switched off, though {effect}, by {size:.1f} times a faint pixel's error"
            yield from graded(size, doubtful, bad, reason)
    yield from (_UNMEASURED[name] for name in options.skip if name in _UNMEASURED)
    if options.reference_pixels and BORDER not in masters.layout.margins:
        yield Finding("good", "the window has no reference pixels, so the level of the whole image may drift")
    if "ipc" in options.skip:
        share = (masters.number("bias", "coupling_x") or 0) + (masters.number("bias", "coupling_y") or 0)
        reason = f"'ipc' is switched off, though a cosmic ray leaves {share / 2:.1%} of its charge in each neighbour"
        yield from graded(share / 2, 0.002, 0.1, reason)
