"""How each kind of part is measured, in the order in which the parts need each other."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import xarray as xr

from ..calibration import choice
from ..calibration.calibration import Calibration
from ..calibration.matching import DETECTOR_KINDS
from ..core.corrections import DETECTOR_CORRECTIONS
from ..core.thresholds import Thresholds, as_words, checked_thresholds
from ..detector.fit_ramps import fit_ramps
from ..detector.inputs import RampOptions
from ..instrument.exposure import Exposure, Kind
from .detector import windows
from .detector.masters import measure_bias, measure_dark, measure_flat
from .detector.noise import measure_noise
from .detector.response import measure_response
from .optics.lens_flat import measure_lens_flat
from .optics.scan import measure_optics, measure_scan
from .optics.shift import measure_shift

# The switches that the detector's own parts heed. They measure every other effect in any case, so that a verdict can
# tell what a switch has left in.
_OF_DETECTOR = ("reference", "lostreads", "linearity", "snowballs", "jumps", "rejection")


@dataclass(frozen=True)
class Recipe:
    """One kind of part. `function(frames, parts)` gives its arrays, or None if the frames cannot tell them.

    The functions of the detector's parts also take `RampOptions`.
    """

    kind: str
    frames: tuple[Kind, ...]  # the kinds of exposure that it is measured from
    uses: tuple[str, ...]  # the kinds of part that it depends on, where they exist
    function: Callable[..., xr.Dataset | None]
    from_slopes: bool = False  # whether the frames are fitted first, each with its own calibration
    needs: tuple[str, ...] = ()  # those of `uses` that must exist

    def settings(self, skip: Sequence[str], thresholds: Thresholds) -> list[str]:
        """Those of a run that this part depends on: the names of corrections that are off, and NAME=VALUE."""
        changed = thresholds.changed("slope") if self.from_slopes else thresholds.changed("slope", "calibration")
        changed.pop("persistence", None)  # it sets only a flag of science exposures
        heeded = DETECTOR_CORRECTIONS if self.from_slopes else _OF_DETECTOR
        return [*(name for name in skip if name in heeded), *as_words(changed)]

    def measure(
        self, reads: Sequence[xr.DataArray], exposure: Exposure, known: Calibration, settings: Sequence[str] = ()
    ) -> xr.Dataset | None:
        """The part's arrays, from frames of one set-up, for which `exposure` stands, and the parts known so far."""
        skip = tuple(word for word in settings if "=" not in word)
        thresholds = checked_thresholds("thresholds", [word for word in settings if "=" in word])
        parts = {kind: part for kind in self.uses if (part := choice.find(known, kind, exposure))}
        parts |= {kind: choice.require(known, kind, exposure) for kind in self.needs}
        if self.from_slopes:
            slopes = [fit_ramps(frame, known, skip=skip, thresholds=thresholds) for frame in reads]
            return self.function(slopes, parts)
        options = RampOptions(skip=skip, thresholds=thresholds)
        dataset = windows.measured(self.function, list(reads), exposure, parts, options)
        if dataset is not None and (changed := thresholds.changed("calibration")):
            dataset.attrs["thresholds"] = ",".join(as_words(changed))
        return dataset


RECIPES = (
    Recipe("bias", ("bias", "dark"), (), measure_bias),
    Recipe("response", ("flat",), ("bias",), measure_response),
    Recipe("noise", ("bias", "dark"), ("bias", "response"), measure_noise),
    Recipe("dark", ("dark",), ("bias", "response", "noise"), measure_dark),
    Recipe("flat", ("flat",), ("bias", "response", "noise", "dark"), measure_flat),
    Recipe("optics", ("scan",), DETECTOR_KINDS, measure_optics, from_slopes=True),
    Recipe("scan", ("scan",), DETECTOR_KINDS, measure_scan, from_slopes=True),
    Recipe("shift", ("scan",), (*DETECTOR_KINDS, "optics"), measure_shift, True, needs=("optics",)),
    Recipe("lensflat", ("lensflat",), (*DETECTOR_KINDS, "optics", "shift"), measure_lens_flat, True, needs=("optics",)),
)
