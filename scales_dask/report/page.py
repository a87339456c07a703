"""The night's report: one HTML file that needs no other, and has no script."""

from collections import Counter
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from .. import __version__
from ..calibration.calibration import Calibration, parts_of
from ..core.errors import printable
from ..io import files
from .entries import Entry, entries_of
from .masters import describe_parts
from .odd import oddities
from .trends import draw_trends

GROUP = 200  # exposures in one fold; a browser lays out only the folds that are open
THUMBNAILS = 5000  # with more exposures than this, only the odd ones get a picture
_STATES = {"done": "done", "current": "up to date", "failed": "failed", "skipped": "skipped", "pending": "not done"}


def write_report(
    path: str, calibration: Calibration, outcomes: Iterable[Mapping[str, Any]], warnings: Iterable[str]
) -> None:
    """Write the report of a run.

    The outcomes are the ledger's. The metrics of the exposures that are done come from their records beside the
    report. `warnings` are those that belong to no one exposure.
    """
    outcomes = list(outcomes)
    entries = [entry for entry in entries_of(files.parent(path), outcomes) if entry.state == "done" and entry.exposure]
    files.write_whole(path, render(entries, outcomes, calibration, warnings).encode())


def render(
    entries: list[Entry], outcomes: list[Mapping[str, Any]], calibration: Calibration | None, warnings: Iterable[str]
) -> str:
    entries = sorted(entries, key=lambda entry: (entry.order, entry.name))
    odd = oddities(entries)
    counts = Counter(outcome["state"] for outcome in outcomes)
    noted = Counter(entry.brief(note) for entry in entries for note in entry.notes)
    templates = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    return templates.get_template("report.html").render(
        version=__version__,
        written=f"{datetime.now(UTC):%Y-%m-%d %H:%M}",
        dates=sorted({entry.time[:10] for entry in entries if entry.time}),
        counts={state: (word, counts[state]) for state, word in _STATES.items() if counts[state] or state == "failed"},
        left={
            state: [each for each in outcomes if each["state"] == state] for state in ("failed", "pending", "skipped")
        },
        warnings=[*warnings, *(f"{note} ({count} of the exposures)" for note, count in noted.most_common())],
        entries=entries,
        judged={verdict: [entry for entry in entries if entry.verdict == verdict] for verdict in ("bad", "doubtful")},
        odd=odd,
        group=GROUP,
        all_thumbnails=len(entries) <= THUMBNAILS,
        trends=draw_trends(entries, odd),
        parts=describe_parts(parts_of(calibration) if calibration else ()),
    )
