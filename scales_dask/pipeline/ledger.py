"""What became of each input, and the ledger in OUT that keeps it between runs."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal

from ..core.errors import InputError
from ..core.verdict import SEPARATOR
from ..io import files, products
from ..report.entries import FINISHED, verdict_in
from .executor import looked_up

LEDGER = "run.jsonl"

State = Literal["done", "current", "failed", "skipped", "pending"]
STATES = {"done": "done", "current": "up to date", "failed": "failed", "skipped": "skipped", "pending": "pending"}
NOT_WHOLE = "it has no whole products"
DOUBTS = ("bad", "doubtful")
NAMED = 20  # the most exposures that one line names, and the most such lines


@dataclass(slots=True)
class Outcome:
    """One input. "current" means that an earlier run did it, and nothing has changed since."""

    source: str
    state: State
    name: str = ""  # of its products in OUT
    message: str = ""  # the failure, or why it is skipped or done
    warnings: tuple[str, ...] = ()
    work: str = ""  # a hash of all that its products depend on
    verdict: str = ""  # "good", "doubtful" or "bad"; empty unless it is finished, and for the first release
    reasons: tuple[str, ...] = ()

    def as_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__slots__}

    def take_verdict(self, record: Mapping[str, Any]) -> None:
        """Only a finished exposure has one. The slope of one that failed may be good, but the exposure is not."""
        self.verdict, self.reasons = verdict_in(record if self.state in FINISHED else {})


@dataclass
class Summary:
    """What a run did. `done`, `current`, `failed`, `skipped` and `pending` list its inputs' outcomes.

    `doubtful` and `bad` list those, done or current, that have such a verdict.
    """

    outcomes: list[Outcome] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # those that belong to no one exposure

    def having(self, state: str) -> list[Outcome]:
        return [outcome for outcome in self.outcomes if outcome.state == state]

    done = property(lambda self: self.having("done"))
    current = property(lambda self: self.having("current"))
    failed = property(lambda self: self.having("failed"))
    skipped = property(lambda self: self.having("skipped"))
    pending = property(lambda self: self.having("pending"))
    doubtful = property(lambda self: self.judged("doubtful"))
    bad = property(lambda self: self.judged("bad"))

    def judged(self, verdict: str) -> list[Outcome]:
        return [each for each in self.outcomes if each.verdict == verdict and each.state in FINISHED]

    def doubts(self) -> Iterator[str]:
        """A line for each set of reasons, with the exposures that it holds for. The worst come first."""
        groups = defaultdict(list)
        for outcome in (outcome for verdict in DOUBTS for outcome in self.judged(verdict)):
            reasons = outcome.reasons
            shown = (*reasons[:2], f"and {len(reasons) - 2} more reasons") if len(reasons) > 3 else reasons
            groups[outcome.verdict, shown].append(outcome.name)
        for (verdict, reasons), names in list(groups.items())[:NAMED]:
            more = f" and {len(names) - NAMED} more" if len(names) > NAMED else ""
            yield f"{verdict}: {', '.join(names[:NAMED])}{more}: {SEPARATOR.join(reasons)}"
        if rest := sum(map(len, list(groups.values())[NAMED:])):
            yield f"{rest} more are doubtful or bad; the report and `status --json` list them all"

    def __str__(self) -> str:
        counts: Counter[str] = Counter(outcome.state for outcome in self.outcomes)
        shown = [state for state in STATES if counts[state] or state in ("done", "failed")]
        verdicts = [f"{count} {verdict}" for verdict in DOUBTS[::-1] if (count := len(self.judged(verdict)))]
        return ", ".join([*(f"{counts[state]} {STATES[state]}" for state in shown), *verdicts])

    def __repr__(self) -> str:
        return f"<Summary: {self}>"


def read_ledger(path: str) -> dict[str, Outcome]:
    """The outcomes that earlier runs left, by source."""
    known = {each.name for each in fields(Outcome)}
    try:
        entries = map(json.loads, files.read_bytes(path).splitlines())
        outcomes = [Outcome(**{key: entry[key] for key in known & entry.keys()}) for entry in entries]
    except (FileNotFoundError, NotADirectoryError):
        return {}
    except (ValueError, TypeError, AttributeError):
        raise InputError(path, "is damaged", "delete it, and run reduce again; finished work is kept") from None
    for outcome in outcomes:
        outcome.warnings, outcome.reasons = tuple(outcome.warnings), tuple(outcome.reasons)
    return {outcome.source: outcome for outcome in outcomes}


def write_ledger(path: str, outcomes: Iterable[Outcome]) -> None:
    files.write_whole(path, (f"{json.dumps(outcome.as_dict())}\n".encode() for outcome in outcomes), durable=True)


def read_status(out: str) -> Summary:
    """Each input that a run into OUT has met, as "done", "failed", "pending" or "skipped". The products decide."""
    if not files.exists(ledger := files.join(out, LEDGER)):
        raise InputError(out, f"has no {LEDGER}", "give the folder that `reduce` wrote with -o")
    outcomes = list(read_ledger(ledger).values())
    unsure = (outcome for outcome in outcomes if outcome.state in ("done", "current", "pending"))
    for outcome, future in looked_up(lambda outcome: products.read_record(out, outcome.name), unsure):
        record = future.result()
        if outcome.state != "pending":
            outcome.state, outcome.message = ("done", "") if record else ("pending", NOT_WHOLE)
        elif record and record.get("work") == outcome.work:
            outcome.state, outcome.message = "done", ""
        outcome.take_verdict(record or {})
    for outcome in outcomes:
        if outcome.state == "failed":  # an earlier release wrote down its slope's
            outcome.take_verdict({})
    return Summary(outcomes)
