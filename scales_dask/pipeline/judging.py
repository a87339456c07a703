"""One verdict for an exposure, from its products, its skies and the warnings about their files."""

from collections.abc import Iterable, Iterator, Sequence

import dask.array as da
import numpy as np
import xarray as xr

from ..core.errors import Notice, printable
from ..core.findings import Finding
from ..core.verdict import SEPARATOR, VERDICT, count_flags, findings_of, judge_flags, verdict_of
from ..instrument.exposure import Exposure


def evidence(slope: xr.Dataset, cubes: Sequence[xr.Dataset]) -> list[xr.Dataset]:
    """The little that `judge` needs of a frame, lazily. A cube's verdict includes the slope's and that on its flags."""

    def said(product: xr.Dataset) -> xr.Dataset:
        return xr.Dataset({name: product.variables[name] for name in VERDICT if name in product.variables})

    if cubes:
        return [said(cube) for cube in cubes]
    arrays = [slope[name].data for name in ("rate", "variance", "dq")]
    counts = da.map_blocks(_counted, *arrays, chunks=(1, 6), dtype=int)
    return [said(slope).assign(counts=(("band", "flag"), counts))]


def _counted(*band: da.Array) -> object:
    return count_flags(*band)[None]  # type: ignore[arg-type]


def judge(frames: Sequence[tuple[Exposure, list[xr.Dataset]]], warnings: Sequence[str]) -> dict[str, str]:
    """The verdict on the first of the frames, given with their computed evidence. The others are its skies."""
    own, *others = ([*_findings(found), *_doubted(exposure, warnings)] for exposure, found in frames)
    said = {finding.sentence for finding in own}
    for (sky, _), findings in zip(frames[1:], others, strict=True):
        new = (each for each in findings if each.level != "good" and each.sentence not in said)
        own += [each._replace(sky=printable(sky.name)) for each in new]
    return verdict_of(own)


def _findings(found: Iterable[xr.Dataset]) -> Iterator[Finding]:
    for each in found:
        if "verdict" in each:
            yield from findings_of(*(each[name].item() if name in each else "" for name in VERDICT))
        if "counts" in each:
            yield from judge_flags(each["counts"].values.sum(axis=0))


def doubts(exposure: Exposure, warnings: Iterable[str]) -> list[Notice]:
    """The warnings that cast doubt on this file."""
    notices = (each for each in warnings if isinstance(each, Notice))
    return [each for each in notices if each.source == exposure.source and each.kind in ("doubt", "sky")]


def _doubted(exposure: Exposure, warnings: Iterable[str]) -> Iterator[Finding]:
    """The remedy is left to the warning."""
    for notice in doubts(exposure, warnings):
        yield Finding("stated", "doubtful", {"text": printable(notice.cause).replace(SEPARATOR, " ")})


def repeats_verdict(line: str) -> bool:
    """Whether a warning only tells a step's verdict, as `extract` does for those who call it themselves."""
    return isinstance(line, Notice) and line.kind == "verdict"


def stamp(product: xr.Dataset, verdict: dict[str, str]) -> None:
    """Put the verdict in place of the product's own."""
    for name, text in verdict.items():
        product.variables[name].data = np.array(text, object)
