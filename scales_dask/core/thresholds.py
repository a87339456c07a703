"""The thresholds that a user can set. This module is light, so that the command can import it for its help."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, TypeAlias

from .errors import InputError, choose


def _threshold(default: float, low: float, high: float, step: str, meaning: str) -> Any:
    """One that `step` heeds, and that makes sense from `low` to `high`."""
    return field(default=default, metadata={"range": (low, high), "step": step, "meaning": meaning})


@dataclass(frozen=True)
class Thresholds:
    """docs/adjusting.md gives the reason for each default."""

    jump: float = _threshold(4.5, 2, 1000, "slope", "σ by which a step must stand out of its ramp")
    saturation: float = _threshold(1.0, 0.05, 1.5, "slope", "share of the measured level from which reads are left out")
    reference: float = _threshold(5.0, 2, 1000, "slope", "read noises beyond which a reference pixel is left out")
    lost_read: float = _threshold(5.0, 1, 1e5, "slope", "read noises by which a whole read may miss the steady rise")
    pickup: float = _threshold(1e-8, 1e-30, 0.01, "slope", "chance that noise passes for a line of pickup")
    seeing: float = _threshold(0.15, 0, 10, "slope", "share of the light's change by which neighbours may differ")
    snowball: float = _threshold(6.0, 4, 1000, "slope", "σ by which a patch must step in one read")
    persistence: float = _threshold(0.5, 0.01, 2, "slope", "share of a full well that an earlier exposure must fill")
    hot: float = _threshold(5.0, 2, 1e4, "calibration", "σ by which a hot pixel's dark exceeds its neighbours'")
    dead: float = _threshold(0.25, 0.01, 1, "calibration", "share by which a dead pixel's flat misses its neighbours'")
    unstable: float = _threshold(1.5, 1, 100, "calibration", "times the usual read noise, beyond which a pixel is bad")
    clip: float = _threshold(5.0, 2, 1000, "calibration", "σ beyond which a value is left out of a master dark or flat")
    dark_excess: float = _threshold(0.3, 0, 100, "calibration", "share by which a dark may exceed the faintest")
    flat_shadow: float = _threshold(0.04, 0.001, 10, "calibration", "share by which a flat's pattern may differ")

    def of_step(self, step: str) -> dict[str, float]:
        return {name: getattr(self, name) for name, about in ABOUT.items() if about["step"] == step}

    def changed(self, *steps: str) -> dict[str, float]:
        """Those of these steps that are not at their defaults."""
        own = {name: value for step in steps for name, value in self.of_step(step).items()}
        return {name: value for name, value in own.items() if value != getattr(DEFAULTS, name)}


DEFAULTS = Thresholds()
ABOUT = {each.name: each.metadata for each in fields(Thresholds)}
GivenThresholds: TypeAlias = Mapping[str, float] | str | Iterable[str] | Thresholds | None


def checked_thresholds(option: str, given: GivenThresholds) -> Thresholds:
    """From a mapping, or from words NAME=VALUE, perhaps joined by commas. Of two values the later wins."""
    if isinstance(given, Thresholds):
        return given
    if isinstance(given, Mapping):
        pairs: list[tuple[Any, Any]] = list(given.items())
    else:
        texts = given if isinstance(given, Iterable) and not isinstance(given, str) else [given] * (given is not None)
        words = [word for text in texts for word in str(text).split(",") if word.strip()]
        if wrong := [word for word in words if "=" not in word]:
            raise InputError(option, f"{wrong[0]!r} is not NAME=VALUE", "write it as in jump=5")
        pairs = [word.partition("=")[::2] for word in words]
    values = {}
    for written, value in pairs:
        name = choose(option, str(written).replace("-", "_"), ABOUT)
        low, high = ABOUT[name]["range"]
        try:
            values[name] = float("nan" if isinstance(value, bool) else value)
        except (TypeError, ValueError):
            values[name] = float("nan")
        if not low <= values[name] <= high:
            remedy = f"give a number from {low:g} to {high:g}; the default is {getattr(DEFAULTS, name):g}"
            raise InputError(option, f"{name} cannot be {value!r}", remedy)
    return Thresholds(**values)


def as_words(values: Mapping[str, float]) -> list[str]:
    """As `checked_thresholds` takes them."""
    return [f"{name}={value:.12g}" for name, value in values.items()]
