"""Findings: what can be said against an exposure, as data. A finding's sentence is made from it only to be shown."""

from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple, get_args

Level = Literal["good", "doubtful", "bad"]
LEVELS: tuple[Level, ...] = get_args(Level)

# Each code's sentence, into which the finding's facts are put.
SENTENCES = {
    # The calibration, and the corrections that are switched off.
    "no_dark": "there is no dark, so the dark current is left in",
    "no_dark_or_mask": "there is no dark, so the dark current is left in and hot pixels are not known",
    "no_flat": "there is no flat, so the pixels' responses differ by a few per cent",
    "traces_in_flat": "the flats show the traces, and serve only to find dead pixels: there is no flat, "
    "so the pixels' responses differ by a few per cent",
    "shaded_flat": "the flat changes by {value:.0f}% along the traces; "
    "if its lamp was uneven, the spectra's shapes need a standard star",
    "stripes_in_flat": "the readout's stripes are {value:.0%} of the read noise, and enter the flats, "
    "so spaxels may differ by about 0.3% more than their errors say",
    "no_linearity": "the linearity is not corrected, so bright pixels are too faint",
    "no_read_noise": "there is no read-noise map, so the errors rest on the frame's edge",
    "no_gain": "the gain is not known, so the errors of bright pixels are too large",
    "no_reference_pixels": "the window has no reference pixels, so the level of the whole image may drift",
    "no_lenslet_flat": "there is no lenslet flat, so spaxels differ by their lenslets' throughputs",
    "switched_off": "'{correction}' is switched off, so {effect}",
    "reset_left": "'reset' is switched off, though the first reads have a reset anomaly, "
    "by {value:.1f} times a faint pixel's error",
    "pattern_left": "'{correction}' is switched off, though {effect}, by {value:.1f} times a faint pixel's error",
    "ipc_left": "'ipc' is switched off, though a cosmic ray leaves {value:.1%} of its charge in each neighbour",
    # The pixels.
    "unusable": "{value:.0%} of the pixels cannot be used",
    "saturated": "{value:.0%} of the pixels saturate",
    "jumps": "{value:.0%} of the pixels have a jump, more than cosmic rays explain",
    "unsteady_light": "{value:.0%} of the bright pixels have a jump, so the light was not steady",
    "unsteady_star": "bright pixels have far more jumps than faint ones, so a star's light was not steady",
    # The traces, and what lies between them.
    "no_traces": "no trace can be seen, so the flexure is unknown",
    "unsure_across": "the shift across the traces is known only to {value:.2f} pixels",
    "unsure_along": "the traces' place is known only to {value:.2f} pixels; "
    "take a CALUNIT frame, or give --shift DX DY",
    "off_across": "the traces lie {value:.2f} pixels or more beside the shift that was used",
    "off_along": "the spectrum lies {drift:.2f} pixels from the wavelengths that were used",
    "misfit": "light lies where the scan has no trace ({value:.0%} rms)",
    "focus": "the traces are {value:.0%} {shape} than the scan's, as when the focus changes",
    "background_left": "{what} were left in, and change some spectra by {value:.0%}",
    "stray_light": "stray light between the traces changes some spectra by {value:.0%}",
    "wrong_errors": "faint pixels scatter by {ratio:.1f} times their errors, so the errors are wrong",
    # The cause of a warning about the file, or a reason that a user or an earlier release wrote down.
    "stated": "{text}",
}

# The values above which a finding makes an exposure doubtful, and bad. docs/verdicts.md says what each measures.
LIMITS = {
    "reset_left": (0.3, 2),  # of a faint pixel's error
    "pattern_left": (0.15, 2),  # lower, since a pattern does not average away
    "ipc_left": (0.002, 0.1),
    "unusable": (0.08, 0.3),  # about 2% of an H2RG's pixels are bad
    "saturated": (0.05, 0.5),
    "jumps": (0.02, 0.2),  # cosmic rays strike far fewer
    "unsteady_light": (0.05, 0.5),
    "unsure_across": (0.05, 0.3),  # pixels
    "unsure_along": (0.25, 1.0),  # an eighth of a bin, and half of one
    "off_across": (0.08, 0.4),
    "off_along": (0.25, 1.0),
    "misfit": (0.12, 0.2),
    "focus": (0.05, 0.15),
    "background_left": (0.015, 0.1),  # fluxes are otherwise good to about a per cent
    "stray_light": (0.015, 0.1),
    "wrong_errors": (1.35, 2.5),
}


class Finding(NamedTuple):
    """One reason for a verdict. At the level "good" it is only a remark."""

    code: str
    level: Level
    facts: Mapping[str, Any] = {}  # numbers and names, which JSON can hold
    sky: str = ""  # the name of the sky that it is about, if it is not about the exposure itself

    @property
    def sentence(self) -> str:
        own = SENTENCES[self.code].format_map(self.facts)
        return f"its sky {self.sky}: {own}" if self.sky else own


def graded(code: str, value: float, **facts: Any) -> Iterator[Finding]:
    """A finding, if the value is beyond either of the code's limits."""
    doubtful, bad = LIMITS[code]
    if value > doubtful:
        yield Finding(code, "bad" if value > bad else "doubtful", {"value": float(f"{value:.4g}"), **facts})
