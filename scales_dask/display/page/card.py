"""The words about one exposure, as HTML."""

from collections.abc import Iterable

import xarray as xr

from ...report.entries import Entry
from .style import boxes, number, text

_LOOKS = {"good": "faint", "doubtful": "warning", "pending": "warning", "skipped": "faint"}


def card(entry: Entry | None, odd: Iterable[str], remarks: Iterable[str]) -> str:
    """What an observer asks first, in large type."""
    if entry is None:
        return '<h2>No exposure yet</h2><p class="faint">Each one appears here as soon as its file is whole.</p>'
    facts = " · ".join(text(fact) for fact in (entry.name, entry.mode, entry.time and f"{entry.time} UTC") if fact)
    lines = [f"<h2>{text(entry.target or entry.name)}</h2>", f'<p class="faint">{facts}</p>']
    if entry.exposure:
        lines.append(_metrics(entry))
    if word := entry.verdict if entry.state == "done" else entry.state:
        why = entry.brief(entry.message) or "; ".join(entry.reasons)
        look = _LOOKS.get(word, "failure")
        lines.append(f'<p class="{look}"><b>{text(word.capitalize())}</b>{text(why and f": {why}")}</p>')
    if unlike := "; ".join(odd):
        lines.append(f'<p class="odd"><b>Odd</b>: {text(unlike)}</p>')
    lines += [f'<p class="warning">{text(entry.brief(note))}</p>' for note in (*remarks, *entry.other_notes) if note]
    return "".join(lines)


def _metrics(entry: Entry) -> str:
    saturated = entry.metrics.get("saturated", float("nan"))
    alarm = entry.is_saturated
    return boxes(
        (number(100 * saturated, "{:.2g} %" if saturated < 0.1 else "{:.0f} %"), "saturated", alarm),
        (well_share(entry.metrics.get("well"), alarm), "of the full well", alarm),
        (number(entry.metrics.get("peak"), "{:,.0f}"), "peak, DN/s", False),
        (number(entry.metrics.get("sky"), "{:,.1f}"), "sky, DN/s", False),
        (number(entry.flexure, "{:.2f}"), "flexure, pixel", False),
    )


def well_share(share: float | None, saturated: bool) -> str:
    """A star's core may fill too soon to have a rate. The share is then known only to be over the whole."""
    return "> 100 %" if saturated and not (share or 0) > 1 else number(share and 100 * share, "{:.0f} %")


def header(slope: xr.Dataset) -> str:
    lines = [
        f"{text(key):<8} = {text(line)}"
        for key, value in slope.attrs.items()
        if key == key.upper()
        for line in (value if isinstance(value, list) else [value])
    ]
    return "<pre>{}</pre>".format("\n".join(lines))
