"""The corrections that can be switched off. This module is light, so that the command can import it for its help."""

from collections.abc import Iterable

from .errors import choose

# Those of the reads, which `correct_reads` makes, and then those of the fit.
READ_CORRECTIONS = {
    "reference": "the offsets and the 1/f noise that the reference pixels show",
    "lostreads": "reads that are blank, repeated or out of order",
    "reset": "the reset anomaly of the first reads",
    "hum": "periodic pickup noise",
    "oddeven": "the difference of odd and even columns in each row",
    "linearity": "the bend of a pixel's response",
    "spill": "charge migration, for which a saturated pixel's neighbours lose reads",
    "snowballs": "the faint halos of large cosmic rays",
}
DETECTOR_CORRECTIONS = READ_CORRECTIONS | {
    "jumps": "the search for cosmic rays",
    "ipc": "interpixel capacitance",
    "seeing": "changes of the light during a ramp, which are no jumps",
}
CALIBRATION_CORRECTIONS = {"rejection": "leaving out calibration frames that differ from the others"}
EXTRACTION_CORRECTIONS = {
    "flexure": "the shift and turn of the traces",
    "drift": "their shift along themselves",
    "background": "the undispersed background's changes over the detector",
    "wings": "the psflet's far wings",
    "curvature": "the flux that an extraction moves between bins where the spectrum curves",
    "lines": "the flux that a fit misses at sharp features, and its ringing",
}
# The imager's slopes lose their stripes in `fit_ramps`, and the spectrograph's in `extract`.
CORRECTIONS = DETECTOR_CORRECTIONS | {"stripes": "offsets of rows, columns and channels"}
CORRECTIONS |= EXTRACTION_CORRECTIONS | CALIBRATION_CORRECTIONS


def checked_skip(option: str, names: str | Iterable[str] | None) -> tuple[str, ...]:
    """Names of corrections in any letter case, perhaps joined by commas, in one spelling and order.

    Every step takes any of them, and heeds its own.
    """
    given = [names] if isinstance(names, str) else names or ()
    asked = {choose(option, word, CORRECTIONS) for name in given for word in str(name).split(",") if word.strip()}
    return tuple(name for name in CORRECTIONS if name in asked)
