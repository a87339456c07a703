"""The plan of a run: each science exposure's name, whether it needs work and why, and what became of it."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ..calibration.calibration import Calibration
from ..calibration.parts import CalibrationPart
from ..core.errors import InputError, one_line
from ..detector import persistence
from ..instrument.exposure import Exposure
from ..io import files, products
from ..io.names import is_fits, is_packed
from .executor import looked_up
from .exposure import Job, plan_job
from .judging import doubts
from .ledger import LEDGER, Outcome, State, read_ledger, write_ledger
from .log import RunLog
from .names import product_names
from .options import Options

NEW = "it is new"
_SAME_TIME = 0.002 / 86400  # days; a time is kept to the millisecond


class Plan:
    """Only the exposures' facts and outcomes stay in memory; a job is made again when its turn comes."""

    def __init__(
        self,
        out: str,
        headers: Mapping[Exposure, tuple[str, ...]],
        sources: set[str],
        skies: list[Exposure],
        options: Options,
        log: RunLog,
    ) -> None:
        """Name the science exposures among `headers`, and make each pending. `sources` are all of the run's inputs."""
        self.out, self._headers, self._skies, self.options, self._log = out, headers, skies, options, log
        self.exposures = {exposure.source: exposure for exposure in headers if exposure.kind == "science"}
        # The last read of a packed or ingested file would cost as much as all of its reads.
        self._plain = [each for each in self.exposures.values() if is_fits(each.source) and not is_packed(each.source)]
        self._remembered = persistence.chooser(self._plain)
        self.calibration = Calibration([])
        self.parts: list[tuple[CalibrationPart, bool]] = []  # of the run's own frames, and whether each is new
        self.used: set[str | None] = set()  # the identities of the parts that the exposures get
        self.jobs: dict[str, Job] = {}  # by source, in a dry run

        self._earlier = read_ledger(files.join(out, LEDGER))
        known = {source: outcome.name for source, outcome in self._earlier.items() if outcome.name}
        names = product_names({source: each.name for source, each in self.exposures.items()}, known, self._has_moved)
        for outcome in log.summary.outcomes:  # an input that has gone bad keeps its name for when it is mended
            outcome.name = known.get(outcome.source, "")
        self.outcomes = {source: Outcome(source, "pending", names[source]) for source in self.exposures}
        log.summary.outcomes += self.outcomes.values()
        listed, taken = sources | {outcome.source for outcome in log.summary.outcomes}, set(names.values())
        self._others = [  # from earlier runs on other inputs
            outcome
            for outcome in self._earlier.values()
            if outcome.source not in listed and outcome.name not in taken and self._still_matters(outcome)
        ]

    def decide(self, overwrite: bool, dry_run: bool) -> None:
        """Finish each exposure that needs no work, and give the reason for each that does."""

        def look(outcome: Outcome) -> tuple[Job, dict[str, Any] | None]:
            job = self.job(outcome.source)
            record = products.read_record(self.out, outcome.name)
            if old := record or products.stated_record(self.out, outcome.name):
                _check_replaceable(job, old, overwrite)
            return job, None if overwrite else record

        outcomes, full = self.outcomes.values(), 0
        for outcome, future in self._log.progress("Planning", looked_up(look, outcomes), len(outcomes)):
            if error := future.exception():
                self.fail(outcome.source, error)
                continue
            job, record = future.result()
            self.used.update(job.record["calibration"].values())
            outcome.work, outcome.message = job.record["work"], "--overwrite" if overwrite else job.reason(record)
            earlier = self._earlier.get(outcome.source)
            if record and not outcome.message:
                self.finish(job, "current", record)
                full += products.LEAN not in record
            elif not (record or overwrite or (earlier and earlier.state in ("done", "current"))):
                outcome.message = NEW
            if dry_run:
                self.jobs[outcome.source] = job
                if outcome.state == "pending":  # tell what is known already
                    self.finish(job, "pending", {"warnings": self._headers[job.exposure]})
        if full and self.options.lean:
            self._log.note(f"Keeping the full products of {full}, which are up to date; --overwrite makes them lean.")

    def job(self, source: str) -> Job:
        job = plan_job(self.exposures[source], self.calibration, self.options, self._skies)
        lines = tuple(line for each, _ in job.frames for line in doubts(each, self._headers.get(each, ())))
        earlier = tuple(self._plain[index].source for index in self._remembered(job.exposure))
        return replace(job, doubts=lines, earlier=earlier)

    def finish(self, job: Job, state: State, record: Mapping[str, Any]) -> None:
        """Give the exposure its outcome, from the record of its products."""
        outcome = self.outcomes[job.exposure.source]
        outcome.state, outcome.warnings = state, tuple(record.get("warnings", ()))
        if error := job.no_cubes:
            outcome.state = "failed"
            outcome.message = f"{one_line(outcome.source, error)} (it gets a slope, and no cubes)"
        outcome.take_verdict(record)
        self._log.tell(outcome)

    def fail(self, source: str, error: BaseException) -> None:
        outcome = self.outcomes[source]
        outcome.state, outcome.message = "failed", one_line(outcome.source, error)
        self._log.tell(outcome, error)

    def ledger(self) -> Iterator[Outcome]:
        """This run's outcomes, after those of earlier runs into the same OUT. One not yet decided is as it was."""
        yield from self._others
        for outcome in self._log.summary.outcomes:
            earlier, undecided = self._earlier.get(outcome.source), outcome.state == "pending" and not outcome.work
            yield earlier if undecided and earlier and earlier.name == outcome.name else outcome

    def save(self) -> None:
        """Write the ledger, from which `status` answers."""
        write_ledger(files.join(self.out, LEDGER), self.ledger())

    def has_news(self) -> bool:
        """Whether any outcome differs from what the ledger had before this run."""

        def gist(outcomes: Iterable[Outcome]) -> set[tuple[str, str]]:
            return {(each.source, "" if each.state in ("done", "current") else each.message) for each in outcomes}

        return gist(self._earlier.values()) != gist(self.ledger())

    def _has_moved(self, old: str, new: str) -> bool:
        """Products whose raw file is gone may be all that is left of it, so only that exposure replaces them."""
        record, exposure = products.stated_record(self.out, self._earlier[old].name), self.exposures[new]
        if record is None:
            return _is_gone(old)
        times = exposure.mjd, record["exposure"]["mjd"]
        same_time = None not in times and abs(times[0] - times[1]) < _SAME_TIME
        return record["identity"] == exposure.identity or (same_time and _is_gone(old))

    def _still_matters(self, outcome: Outcome) -> bool:
        """Whether an earlier outcome stays in the ledger: products do, and a failure while its file may be there."""
        if outcome.state in ("done", "current") or (outcome.state != "skipped" and not _is_gone(outcome.source)):
            return True
        return bool(outcome.name and products.stated_record(self.out, outcome.name))


def _check_replaceable(job: Job, old: Mapping[str, Any], overwrite: bool) -> None:
    """Raise if the job's products would be less than those in OUT, whose record is `old`."""
    if "changed" in old and not overwrite:
        cause = "has products in OUT that you have changed"
        raise InputError(job.exposure.source, cause, "give another OUT, or add --overwrite")
    if (error := job.no_cubes) and any(kind != "slope" for kind in old["products"]):
        raise InputError(error.source, f"{error.cause} (its earlier products are kept)", error.remedy)


def _is_gone(source: str) -> bool:
    """A file that cannot be looked at is not known to be."""
    with suppress(InputError), files.reading(source):
        return files.is_gone(source)
    return False
