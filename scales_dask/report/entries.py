"""One line about each exposure, as the page and the report list them."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from ..core.verdict import SEPARATOR
from ..instrument import keywords
from ..instrument.exposure import Exposure
from ..instrument.values import iso_date
from ..io import products
from ..io.names import stem_of

SATURATION_ALARM = 1e-5  # the share of saturated pixels above which an exposure is marked: 40 of a whole detector
FINISHED = ("done", "current")  # the states of an input that has all its products
_FACTS = {each.name for each in fields(Exposure)}


def verdict_in(record: Mapping[str, Any]) -> tuple[str, tuple[str, ...]]:
    """The verdict and its reasons. A record of the first release has neither."""
    return record.get("verdict", ""), tuple(filter(None, record.get("verdict_reasons", "").split(SEPARATOR)))


@dataclass(frozen=True, slots=True)
class Entry:
    """An exposure without its pixels. Every string may hold anything, since it comes from a file."""

    name: str
    source: str
    identity: str = ""  # of the raw file, when it was reduced
    mjd: float | None = None
    target: str = ""  # for an offset sky its OBJECT, and for a calibration frame its kind
    mode: str = ""
    metrics: dict[str, Any] = field(default_factory=dict)  # see `measure_metrics`
    notes: tuple[str, ...] = ()
    state: str = "done"  # or "failed", "pending" or "skipped", as `status` has it
    message: str = ""  # why it is not done
    written: float = 0.0  # the MJD of its file, if it was watched
    optics: str | None = None  # the identity of its cubes' optics
    skies: int = 0  # how many were given to `reduce` with --sky
    verdict: str = ""
    reasons: tuple[str, ...] = ()
    exposure: Exposure | None = None  # its header's facts, if it has products. One that failed may have a slope

    @classmethod
    def of_record(cls, record: Mapping[str, Any]) -> "Entry":
        """From the record that `reduce` keeps with an exposure's products."""
        facts = record["exposure"]
        verdict, reasons = verdict_in(record if facts["kind"] == "science" else {})  # `reduce` judges no other kind
        target = facts["object_name"] if keywords.is_offset_sky(facts) else facts["target"]
        exposure = Exposure(**{name: facts[name] for name in _FACTS & facts.keys()})
        return cls(
            name=record["name"],
            source=record["source"],
            identity=record["identity"],
            mjd=facts["mjd"],
            target=target if facts["kind"] == "science" else facts["kind"],
            mode=f"{facts['mode']} {facts['filter']}".strip(),
            metrics={name: value for name, value in record["figures"].items() if value is not None},
            notes=tuple(record.get("warnings", ())),
            written=record.get("written", 0.0),
            optics=record.get("calibration", {}).get("optics"),
            skies=len(record.get("options", {}).get("sky", ())),
            verdict=verdict,
            reasons=reasons,
            exposure=replace(exposure, shape=(*exposure.shape,)),  # JSON has no tuples
        )

    @property
    def failure(self) -> str:
        return self.message if self.state == "failed" else ""

    @property
    def kind(self) -> str:
        return self.exposure.kind if self.exposure else "science"

    @property
    def is_saturated(self) -> bool:
        """Flats are meant to saturate."""
        return self.metrics.get("saturated", 0) > SATURATION_ALARM and self.kind != "flat"

    @property
    def is_sky(self) -> bool:
        return self.exposure is not None and keywords.is_sky(vars(self.exposure))

    @property
    def doubt(self) -> str:
        """The verdict, unless it is good."""
        return "" if self.verdict == "good" else self.verdict

    @property
    def other_notes(self) -> list[str]:
        """The notes that are not among the reasons, without their path."""
        return [self.brief(note) for note in self.notes if not any(reason in note for reason in self.reasons)]

    @property
    def time(self) -> str:
        """UTC, such as "2026-12-21 05:20:30"; empty if the header has none."""
        return "" if self.mjd is None else iso_date(self.mjd + 0.5 / 86400)[:19].replace("T", " ")

    @property
    def order(self) -> float:
        return self.written if self.mjd is None else self.mjd

    @property
    def flexure(self) -> float | None:
        """The length of the shift, in pixels."""
        if "shift_x" not in self.metrics:
            return None
        return abs(complex(self.metrics["shift_x"], self.metrics.get("shift_y", 0)))

    def brief(self, message: str) -> str:
        """A message about this exposure, without the path that it starts with."""
        return message.removeprefix(f"{self.source}: ")


def entries_of(out: str, outcomes: Iterable[Mapping[str, Any]]) -> Iterator[Entry]:
    """An entry for each of the ledger's outcomes. The outcome says how it went, and the record in OUT adds the rest."""
    for outcome in outcomes:
        name, source, finished = outcome["name"], outcome["source"], outcome["state"] in FINISHED
        record = products.read_record(out, name) if name else None
        yield replace(
            Entry.of_record(record) if record else Entry(name or stem_of(source), source),
            state="done" if finished else outcome["state"],
            message="" if finished else outcome["message"],
            notes=tuple(outcome["warnings"]),
            verdict=outcome["verdict"],
            reasons=tuple(outcome["reasons"]),
        )
