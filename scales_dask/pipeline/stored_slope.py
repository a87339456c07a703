"""The pixels of an earlier run's slope, for an exposure of which only the cubes must be made again.

The slope is fitted again if the input, `--set`, a correction of the detector, the detector's calibration or the slope's
algorithm has changed, if it fails its checksums, and with `--overwrite`. Lean products keep no slope, and a `--sky` is
always fitted.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import xarray as xr

from ..core.graphs import Graph, lazy_arrays
from ..core.identity import digest
from ..core.variables import SLOPE_TYPES
from ..io import products
from ..io.zarr import stores

FIT = "fit"  # in a record: the `work` that its slope depends on, and the `warnings` that only its pixels gave


@dataclass(frozen=True)
class StoredSlope:
    store: str
    checksums: Mapping[str, int]
    warnings: list[Sequence[str]]  # each one's cause and remedy, without the path, since the raw file may have moved

    def in_place_of(self, fitted: xr.Dataset) -> xr.Dataset:
        """A lazy slope, with its labels and these pixels. Computing it raises `Damaged` unless they are whole."""
        token, whole = digest([self.store, self.checksums]), tuple((size,) for size in fitted.rate.shape)

        def build(graph: Graph) -> None:
            task = graph.add(f"stored-{token}", (), stores.read_checked, self.store, paths, self.checksums)
            for name, path in zip(SLOPE_TYPES, paths, strict=True):
                graph.output(name, (0, 0), task, path)

        paths = tuple(f"slope/{name}" for name in SLOPE_TYPES)
        return fitted.copy(data=lazy_arrays(build, {name: (whole, type) for name, type in SLOPE_TYPES.items()}, token))


def stored_slope(out: str, name: str, work: str) -> StoredSlope | None:
    """The exposure's slope in OUT, if it is the result of this work. Its other products may be missing or damaged."""
    record, checksums = stores.read_checksums(store := products.zarr_path(out, name), "products")
    fit = record.get(FIT, {})
    if fit.get("work") != work:
        return None
    # Older records hold each warning as one line.
    warnings = [each.partition("; ")[::2] if isinstance(each, str) else each for each in fit["warnings"]]
    return StoredSlope(store, checksums, warnings)
