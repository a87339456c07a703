"""Files that hold the same exposure, whatever their names and however they are packed."""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.errors import InputError, collected_warnings
from ..instrument.exposure import Exposure
from . import files
from .reads import open_reads

_BAND_VALUES = 1 << 24


def find_copies(exposures: Iterable[Exposure], keywords: Mapping[str, Any] | None = None) -> dict[Exposure, Exposure]:
    """Each exposure that is a copy, with the one to use: that with the most reads, or else the shortest name.

    Pixels are read only where two headers tell the same facts, and all of them only where one row agrees too.
    """

    def pixels(exposure: Exposure, reads: int, rows: Iterable[slice]) -> Hashable:
        digest = hashlib.sha256()
        try:
            with collected_warnings():  # they were given when its header was read
                data = open_reads(exposure.source, keywords=keywords).data
                for span in rows:
                    values = (data[:reads, span] if reads else data[span]).compute(scheduler="synchronous")
                    digest.update(np.nan_to_num(np.asarray(values, np.float32)).tobytes())
        except InputError:  # whoever reduces the file reports it
            return exposure.source
        return digest.digest()

    def one_row(exposure: Exposure) -> Hashable:
        return pixels(exposure, min(exposure.reads, 2), [slice(middle := exposure.shape[0] // 2, middle + 1)])

    copies: dict[Exposure, Exposure] = {}
    for alike in _groups(exposures, _facts):
        for suspects in _groups(alike, one_row):
            reads, (height, width) = min(each.reads for each in suspects), suspects[0].shape
            step = max(_BAND_VALUES // (max(reads, 1) * width), 1)
            bands = [slice(row, row + step) for row in range(0, height, step)]
            whole = {each: pixels(each, reads, bands) for each in suspects}
            for same in _groups(suspects, whole.get):
                first, *others = sorted(same, key=lambda e: (-e.reads, len(files.basename(e.source)), len(e.source)))
                copies |= dict.fromkeys(others, first)
    return copies


def same_facts(one: Exposure, other: Exposure) -> bool:
    """Whether two headers tell the same, as those of a file and its copy do."""
    return _facts(one) == _facts(other)


def _facts(exposure: Exposure) -> Exposure:
    """What a copy shares with its original, even one that was made before the last read was written."""
    return replace(exposure, source="", name="", identity="", reads=min(exposure.reads, 2), frame_time=0)


def _groups(exposures: Iterable[Exposure], key: Callable[[Exposure], Hashable]) -> Iterator[list[Exposure]]:
    """Those of more than one exposure."""
    groups = defaultdict(list)
    for exposure in exposures:
        groups[key(exposure)].append(exposure)
    return (group for group in groups.values() if len(group) > 1)
