"""What a slope says of how it was made: coordinates for each exposure, their copies in the attrs, and warnings."""

from collections import defaultdict
from typing import Any

import numpy as np
import xarray as xr

from ..core.corrections import DETECTOR_CORRECTIONS
from ..core.errors import Notice, warn
from ..core.thresholds import as_words
from ..core.variables import ATTRS, CORRECTED_WITH, IMAGE, TextList
from ..core.verdict import VERDICT, findings_of, verdict_of
from .findings import findings, inherited
from .inputs import FALLBACK_GAIN, Masters, RampOptions

STRIPE_LAGS = (2, 20)  # pixels along a row
_COUNTED, _OF_READS = ("ramp", *IMAGE), ("variance", "dq", CORRECTED_WITH)
# For each kind of part: its header keyword, and what is lost without it.
_PARTS = {
    "bias": ("CALBIAS", "bias"),
    "response": ("CALRESP", "linearity and saturation level"),
    "noise": ("CALNOISE", "read-noise map"),
    "dark": ("CALDARK", "dark"),
    "flat": ("CALFLAT", "flat"),
}


def slope_labels(reads: xr.DataArray, night: list[Masters], options: RampOptions, leading: dict[Any, int]) -> Any:
    """The slope's coordinates and attrs. An attribute in which the exposures differ is left out."""
    rows = [_keywords(reads, masters, options) for masters in night]
    _warn_of_missing(night, [row["missing"] for row in rows], options)
    columns = {name: np.array([",".join(row[name]) for row in rows], object) for name in ("applied", "missing")}
    texts = [_texts(reads, i, m, options, rows[i]["missing"], leading) for i, m in enumerate(night)]
    columns |= {name: np.array([each[name] for each in texts], object) for name in texts[0]}
    columns["gain"] = np.array([masters.gain(options, np.nan) for masters in night])
    columns |= {f"stripe_covariance_{n}": np.array([row[f"STRIPE{n}"] or 0.0 for row in rows]) for n in STRIPE_LAGS}
    coords: dict[Any, Any] = {d: (d, np.arange(n), ATTRS.get(str(d))) for d, n in reads.sizes.items() if d in _COUNTED}
    coords |= {name: c for name, c in reads.coords.variables.items() if "read" not in c.dims and name not in _OF_READS}
    for name, column in columns.items():
        coords[name] = (tuple(leading), column.reshape(tuple(leading.values())), ATTRS.get(name))
    shared = {key: value if all(row[key] == value for row in rows) else None for key, value in rows[0].items()}
    attrs = {**reads.attrs, **shared, "long_name": None, "units": None}
    return coords, {key: value for key, value in attrs.items() if value is not None}


def _texts(
    reads: xr.DataArray, index: int, masters: Masters, options: RampOptions, missing: TextList, leading: dict[Any, int]
) -> dict[str, str]:
    """One exposure's corrections and verdict. Rates keep what their own fit said."""

    def earlier(name: str) -> str:
        known = name in reads.coords and "read" not in reads.dims
        value = reads.coords[name].variable.set_dims(leading).values.flat[index] if known else ""
        return value if isinstance(value, str) else ""

    ramp, imager = "read" in reads.dims, masters.exposure.camera == "Imager"
    switched_on = [name for name in (*DETECTOR_CORRECTIONS, *["stripes"] * imager) if name not in options.skip]
    found = [*findings(masters, options, missing, ramp), *inherited(findings_of(*map(earlier, VERDICT)))]
    of_parts = [word for part in masters.parts.values() for word in part.attrs.get("thresholds", "").split(",") if word]
    thresholds = dict.fromkeys([*as_words(options.thresholds.of_step("slope")), *of_parts])
    settings = {"corrections": ",".join(switched_on), "thresholds": ",".join(thresholds)}
    return (settings if ramp else {name: earlier(name) for name in settings}) | verdict_of(found)


def _keywords(reads: xr.DataArray, masters: Masters, options: RampOptions) -> dict[str, Any]:
    """One exposure's keywords; None for those that it has not. A file of rates keeps what its own fit wrote."""
    ramp, had, parts = "read" in reads.dims, masters.exposure.applied.split(","), masters.parts
    needed = [kind for kind in (_PARTS if ramp else ("dark", "flat")) if kind not in had]
    row: dict[str, Any] = {key: parts[kind].identity if kind in parts else None for kind, (key, _) in _PARTS.items()}
    row |= {"GAIN": masters.gain(options, 0) or None, "RAMPFIT": options.estimator if ramp else None}
    left_out = masters.odd_even_variance(options) + masters.channel_variance(options)
    for lag in STRIPE_LAGS:
        covariance = (masters.number("noise", f"stripe_{lag}") or 0) * masters.read_noise_weight()
        row[f"STRIPE{lag}"] = max(covariance - left_out, 0) or None
    if not ramp:
        row |= {key: None for kind, (key, _) in _PARTS.items() if kind not in (*needed, "noise")}
        row = {key: reads.attrs.get(key) if value is None else value for key, value in row.items()}
    done = {*had, *parts, "fill" if options.fill else ""}
    row["applied"] = TextList(step for step in ("dark", "flat", "fill") if step in done)
    row["missing"] = TextList(kind for kind in needed if kind not in parts)
    return row | {"frame_time": masters.exposure.frame_time}


def _warn_of_missing(night: list[Masters], missing: list[TextList], options: RampOptions) -> None:
    """One warning for all the exposures that lack the same."""
    sources: dict[str, dict[str, None]] = defaultdict(dict)
    for masters, kinds in zip(night, missing, strict=True):
        if kinds and (masters.parts or not (options.read_noise and options.gain)):
            text = f"fitted with no {', no '.join(_PARTS[kind][1] for kind in kinds)}"
            response = masters.parts["response"].attrs if "response" in masters.parts else {}
            if "bias" in kinds and "linearity_range" in response and not response.keys() & {"pedestal", "full_scale"}:
                text += ", so the linearity and saturation level cannot be applied"
            if not masters.gain(options, 0):
                text += f", and a gain of {FALLBACK_GAIN:g} e⁻/DN is assumed for the variance"
            sources[text][masters.exposure.source] = None
    for text, (first, *others) in sources.items():
        more = f" and {len(others)} more" if others else ""
        remedy = "calibrate from BIAS, DARK and FLATLAMP frames of this set-up"
        warn(Notice(f"{first}{more}", text, remedy, "calibration"))
