"""What our own writer of zarr saves. It is worth its code only if that is over 15% of an exposure."""

import shutil
import statistics
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import xarray as xr
from zarr.codecs import ZstdCodec

import scales_dask as sd
from scales_dask.io import files, products
from scales_dask.io.zarr import stores

from .command import kept_night, repeated
from .harness import Row

WORTH_KEEPING = 15  # per cent


def run(work: Path, tiny: bool) -> list[Row]:
    (raw, science), count, rounds = kept_night(work, tiny), *((2, 1) if tiny else (7, 5))
    cal, out = sd.calibrate(raw, raw.with_name("present")), work / "writer"

    def core_seconds(act: Callable[[], object]) -> float:
        shutil.rmtree(out, ignore_errors=True)
        start = time.process_time()
        act()
        return time.process_time() - start

    def reducing(number: int) -> float:
        folder = repeated(science, number, raw.with_name(f"raw{number}"))
        return core_seconds(lambda: sd.reduce(folder, out, calibration=cal, workers=1))

    _, few, many = map(reducing, (1, 1, count))
    exposure = (many - few) / (count - 1)
    store = products.zarr_path(out, "exposure00000")
    groups = {kind: stores.open_dataset(files.join(store, kind), "products").load() for kind in products.SUFFIXES}

    def with_ours() -> None:
        for kind, group in groups.items():
            stores.write_dataset(out / kind, group, "products")

    def with_zarrs() -> None:
        for kind, group in groups.items():
            _to_zarr(group, out / kind)

    for group in groups.values():
        group["labels"] = group["labels"].astype(object)
    times = [(core_seconds(with_ours), core_seconds(with_zarrs)) for _ in range(rounds)]
    xr.testing.assert_equal(xr.open_zarr(out / "chi2").flux, groups["chi2"].flux)
    shutil.rmtree(out)
    ours, theirs = map(statistics.median, zip(*times, strict=True))
    detail = f"{1000 * ours:.0f} ms against {1000 * theirs:.0f} ms, in an exposure of {1000 * exposure:.0f} ms"
    saved = 100 * (theirs - ours) / exposure
    return [Row("What our zarr writer saves of an exposure", saved, "%", detail, WORTH_KEEPING, WORTH_KEEPING)]


def _to_zarr(group: xr.Dataset, path: Path) -> None:
    """The same layout through zarr. It tells no checksums, which the record needs, so the files are read back."""
    encoding = {
        name: {"chunks": variable.shape, "compressors": [ZstdCodec(level=1)] if name == "dq" else None}
        for name, variable in group.variables.items()
    }
    with warnings.catch_warnings(action="ignore"):  # that consolidated metadata is outside the specification
        group.to_zarr(path, encoding=encoding, zarr_format=3, consolidated=True)
    for name in files.sizes(path):
        files.Written.of([files.read_bytes(path / name)])
