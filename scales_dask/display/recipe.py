"""How an exposure was reduced: its options, calibration and skies, so that the page can repeat a step exactly."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import xarray as xr

from ..calibration.calibration import Calibration, as_calibration, parts_of
from ..calibration.parts import CalibrationPart
from ..core.errors import InputError, collected_warnings
from ..detector.fit_ramps import fit_ramps
from ..instrument.labels import exposures_of
from ..io.reads import open_reads
from ..measure.night_gain import with_gain
from ..pipeline.exposure import BORROWED, GAINS, sky_identity
from ..pipeline.options import Options

Parts = tuple[CalibrationPart, ...]


class LostCalibration(InputError):
    """Some part of the calibration that made an exposure cannot be found."""


@dataclass(frozen=True)
class Recipe:
    options: Options
    calibration: Calibration | None
    lost: LostCalibration | None = None
    skies: tuple[Mapping[str, str], ...] = ()  # the `source` and `identity` of each that `reduce` subtracted
    of_skies: Calibration | None = None  # from which each of those takes its own parts

    @classmethod
    def of_record(
        cls, record: Mapping[str, Any], offered: Calibration | None, look_in: Callable[[str], Parts]
    ) -> "Recipe":
        """Its calibration's parts are known by their identities. They are sought where they were, and in `offered`."""
        folders, used, recorded = record.get(BORROWED, []), record["calibration"], record["options"]
        parts = [*parts_of(offered), *(part for folder in folders for part in look_in(folder))]
        references = [part for part in parts if part.attrs.get("full_scale")]
        parts += [with_gain(part, gain) for part in references for gain in record.get(GAINS, ())]
        own = [part for part in parts if used.get(part.kind, part.identity) == part.identity]
        lost = None
        if kinds := [kind for kind, identity in used.items() if identity and all(p.kind != kind for p in own)]:
            where = f" in {', '.join(folders)}" if folders else ""
            cause = f"the calibration that made it ({', '.join(kinds)}) is not found{where}"
            lost = LostCalibration(record["source"], cause, "start the quicklook with that --calibration")
        options = Options.among(recorded, keywords=recorded.get("set", {}))
        return cls(options, Calibration(own), lost, tuple(recorded.get("sky", ())), Calibration(parts))

    def whole_calibration(self) -> Calibration | None:
        """Raises InputError if a part is lost, since the result would not be the one that was made."""
        if self.lost:
            raise self.lost
        return self.calibration

    def sky_slope(self, sky: Mapping[str, str]) -> xr.Dataset:
        """One of the skies, lazily fitted from its raw file."""
        reads = open_reads(sky["source"], keywords=self.options.keywords)
        if sky_identity(exposures_of(reads)[0], self.of_skies) != sky["identity"]:
            raise InputError(sky["source"], "or its calibration has changed since it was the sky", "reduce again")
        return fit_ramps(reads, self.of_skies, **self.options.of_step("fit_ramps"))


def parts_in(folder: str) -> Parts:
    """The parts of a calibration; none if its folder has gone."""
    with collected_warnings(), suppress(InputError):  # `reduce` has given the warnings
        return parts_of(as_calibration(folder))
    return ()
