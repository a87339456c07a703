"""The target, the skies and the standard among the finished products under a folder, chosen by name."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import xarray as xr

from ..core.errors import InputError, nearest_choice, warn
from ..instrument import keywords
from ..instrument.modes import IMAGER
from ..io import files, rebin, series
from .frames import is_named, nights_of
from .response import Responses, measure_response
from .sky import METHODS, subtract_sky

Records = dict[str, dict[str, Any]]


@dataclass(frozen=True)
class Roles:
    """The names that the command was given: each a target's as in the header, or a glob of exposures'."""

    sky: str | None = None
    standard: str | None = None
    spectrum: str | None = None
    band: tuple[float, float] | None = None
    keep: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.standard is not None and self.spectrum is None:
            raise InputError("--standard", "needs the star's true spectrum", "add --spectrum TABLE")
        if self.standard is None and self.spectrum is not None:
            raise InputError("--spectrum", "needs the exposures of its star", "add --standard NAME")


class Selection:
    """`science` holds the records that are neither a sky, here or to `reduce`, nor the standard."""

    def __init__(self, out: files.PathLike, roles: Roles, kind: str | None = None) -> None:
        self.out, self.roles, self.kind, self.records = out, roles, kind, series.finished(out)
        if not self.records:
            raise InputError(out, "holds no finished cube or image", "check the path, or run reduce")
        # A target may be called "nod" or "edge", and then the name is that target's.
        self.method = roles.sky if roles.sky in METHODS and not self._matching(roles.sky) else None
        self.skies = {} if self.method or roles.sky is None else self.named("--sky", roles.sky)
        standards = {} if roles.standard is None else self.named("--standard", roles.standard)
        self.standards = {name: record for name, record in standards.items() if name not in self.skies}
        if standards and not self.standards:
            raise InputError("--standard", f"{roles.standard!r} names only skies", "check it, and --sky")
        for pattern in roles.keep:
            self.named("--keep", pattern)
        given = {sky["source"] for record in self.records.values() for sky in _skies_of(record)}
        others = {
            *self.skies,
            *self.standards,
            *(n for n, r in self.records.items() if keywords.is_offset_sky(r["exposure"])),
        }
        self.science = {n: r for n, r in self.records.items() if n not in others and r["source"] not in given}

    def named(self, option: str, name: str) -> Records:
        if found := self._matching(name):
            return found
        labels = [record["exposure"].get("object_name") for record in self.records.values()]
        targets = list(dict.fromkeys(filter(None, [*_targets(self.records), *labels]))) or list(self.records)
        remedy = f"{nearest_choice(name, targets[:30])} (or a glob, such as '{next(iter(self.records))[:-2]}*')"
        raise InputError(option, f"{name!r} matches no target or exposure in {self.out}", remedy)

    def _matching(self, name: str) -> Records:
        called = {n: r for n, r in self.records.items() if keywords.is_called(r["exposure"], name)}
        return keywords.without_skies(called, name) or {n: r for n, r in self.records.items() if is_named(n, name)}

    def target(self, name: str | None) -> Records:
        """The exposures to combine, which must be of one set-up. With no name, there must be one target."""
        records = self.science if name is None else self.named("--target", name)
        if name is not None:  # a glob may take in the skies; a standard may be combined to check it
            records = {n: r for n, r in records.items() if n in self.science} or {
                n: r for n, r in records.items() if n not in self.skies
            }
        if not records:
            raise InputError(
                self.out, "has no exposure of a target besides the sky and the standard", "check the names"
            )
        if name is None and len({keywords.plain_name(each) for each in _targets(records)}) > 1:
            remedy = "choose one with --target, and name any sky with --sky"
            raise InputError(self.out, f"has several targets ({', '.join(_targets(records)[:20])})", remedy)
        if len(setups := _setups(records.values())) > 1:
            cause = f"has exposures in {' and '.join(setups)}"
            raise InputError(
                name or self.out, cause, "choose those of one set-up with a glob, as in --target 'ss*_001??'"
            )
        return records

    def kind_of(self, records: Records) -> str | None:
        """The product that all these exposures have, of those that are wanted."""
        imager = next(iter(records.values()))["exposure"]["mode"] == IMAGER
        wanted = ("slope",) if imager else (self.kind,) if self.kind else ("chi2", "optimal")
        return next((kind for kind in wanted if all(kind in each["products"] for each in records.values())), None)

    def open(self, records: Records) -> tuple[xr.Dataset, Responses | None]:
        """Lazily: these exposures of one set-up less their sky, and the response, or one for each of their nights."""
        skies, standards = self.alike("--sky", self.skies, records), self.alike("--standard", self.standards, records)
        visits = nearest_nights(standards, records)
        standards = {name: record for night in visits for name, record in night.items()}
        skies = {name: record for night in nearest_nights(skies, records | standards) for name, record in night.items()}
        if (kind := self.kind_of(records | skies | standards)) is None:
            cause = f"not all of the exposures have {self.kind or 'the same kind of'} cubes"
            raise InputError(self.out, cause, "run reduce with a --method that makes them")
        target = series.join_products(self.out, kind, records)

        def joined(chosen: Records) -> xr.Dataset:
            return rebin.on_bins_of(series.join_products(self.out, kind, chosen), target)

        sky: Any = joined(skies) if skies else self.method

        def clean(chosen: Records, dataset: xr.Dataset) -> xr.Dataset:
            if len({bool(_skies_of(each)) for each in chosen.values()}) > 1:
                cause = f"only some exposures of {_targets(chosen)[0]!r} had a sky subtracted by reduce"
                raise InputError(self.out, cause, "reduce them all in one way")
            return dataset if sky is None else subtract_sky(dataset, sky)

        responses = [
            measure_response(
                clean(night, joined(night)), self.roles.spectrum, band=self.roles.band, keep=self.kept(night)
            )
            for night in visits
        ]
        return clean(records, target), responses if len(responses) > 1 else next(iter(responses), None)

    def kept(self, records: Records) -> list[str]:
        """Those of these exposures that the user keeps whatever they look like."""
        names = [name for pattern in self.roles.keep for name in self._matching(pattern) if name in records]
        return [name.encode(errors="backslashreplace").decode() for name in names]  # as their datasets spell them

    def warn_of_gaps(self, records: Records, edge: bool) -> bool:
        """Say what a combined cube will lack, and return whether the edge must stand in for a sky."""
        if skyless := self.roles.sky is None and not any(map(_skies_of, records.values())):
            result = "is taken from the field's edge, which suits only a point source" if edge else "is still in it"
            warn(f"no --sky: the sky {result}; give --sky NAME, or --sky nod")
        if self.roles.standard is None:
            warn(
                "no --standard: the result is in DN/s, with the atmosphere in it; add --standard NAME --spectrum TABLE"
            )
        return skyless and edge

    def alike(self, option: str, offered: Records, records: Records) -> Records:
        (setup,) = _setups(records.values())
        alike = {name: record for name, record in offered.items() if _setups([record]) == [setup]}
        if offered and not alike:
            cause = (
                f"{_targets(offered)[0]!r} is in {' and '.join(_setups(offered.values()))}, and the target in {setup}"
            )
            raise InputError(option, cause, f"name one that was observed in {setup}")
        return alike


def nearest_nights(offered: Records, records: Records) -> list[Records]:
    """The offered exposures, night by night, of only those nights that are the nearest to one of the records."""
    if not offered:
        return []
    times, wanted = (np.array([r["exposure"]["mjd"] for r in each.values()], float) for each in (offered, records))
    night = nights_of(np.r_[times, wanted])[: len(times)]
    nearest = np.nan_to_num(np.abs(wanted[:, None] - times), nan=np.inf).argmin(axis=1)
    return [dict(compress(offered.items(), night == number)) for number in np.unique(night[nearest])]


def _targets(records: Records) -> list[str]:
    return list(dict.fromkeys(record["exposure"]["target"] for record in records.values()))


def _setups(records: Iterable[dict[str, Any]]) -> list[str]:
    return sorted({f"{each['exposure']['mode']} {each['exposure']['filter']}".strip() for each in records})


def _skies_of(record: dict[str, Any]) -> list[dict[str, Any]]:
    """Those that `reduce` subtracted."""
    return record.get("options", {}).get("sky") or []
