"""The value of a FITS card, to and from its text.

astropy takes half a second to import, so it is asked only about spellings that are not the usual ones.
"""

import re
from typing import Any

import numpy as np

_USUAL = re.compile(r"(?:'([^'&]*)'|([TF])|([+-]?\d+)|([+-]?\d+\.\d*(?:E[+-]?\d+)?)) *(?:/[^']*)?")
_WIDTH = 20  # of a value in the standard's fixed format


def parse_value(field: str, continued: str) -> Any:
    """The value in what follows a card's equals sign, and in any CONTINUE cards. Raises ValueError if there is none."""
    if not continued and (match := _USUAL.fullmatch(field)):
        text, flag, whole, real = match.groups()
        return flag == "T" if flag else int(whole) if whole else float(real) if real else text.rstrip()
    from astropy.io import fits

    try:
        return fits.Card.fromstring(f"KEY     = {field:70}{continued}").rawvalue
    except fits.VerifyError as error:
        raise ValueError(field) from error


def format_value(value: Any) -> str:
    """What follows a card's equals sign, however long it is. Raises ValueError if no card can hold the value."""
    if isinstance(value, str):
        quoted = value.replace("'", "''")
        return f"'{quoted:8}'".ljust(_WIDTH) if value else "''"
    if isinstance(value, bool | np.bool_):
        return "FT"[bool(value)].rjust(_WIDTH)
    if isinstance(value, int | np.integer):
        return str(value).rjust(_WIDTH)
    if not isinstance(value, float | np.floating) or not np.isfinite(value):
        raise ValueError(value)
    digits, mark, exponent = str(value).upper().partition("E")
    return (digits[: _WIDTH - len(mark + exponent)] + mark + exponent).rjust(_WIDTH)
