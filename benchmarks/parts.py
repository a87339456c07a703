"""The benchmark's parts, by the names that --only takes."""

import tempfile
from importlib import import_module
from pathlib import Path

from threadpoolctl import threadpool_limits

from .harness import Row
from .release import Unavailable

# Each part's function. Those of KEPT share their simulated nights and calibrations; the others start afresh.
KEPT = {
    "slope": "progress.slope",
    "tidy": "progress.tidy",
    "rough": "progress.rough",
    "cores": "progress.cores",
    "calibration": "progress.calibration",
    "compiling": "progress.compiling",
    "optimal": "cubes.optimal",
    "rerun": "archive.rerun",
    "costs": "archive.costs",
    "writer": "zarr_writer.run",
    "long": "archive.long_ramps",
    "nights": "nights.run",
}
PARTS = KEPT | {"archive": "archive.many", "memory": "memory.run"}
PARTS |= {"pyklip": "companions.beside_pyklip", "companions": "companions.long_night"}
PARTS |= {name: f"{name}.run" for name in ("ramps", "cubes", "arrays", "files", "sequence", "quicklook")}


def measure(part: str, kept: Path, tiny: bool) -> list[Row]:
    module, function = PARTS[part].split(".")
    run = getattr(import_module(f"benchmarks.{module}"), function)
    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
        try:
            return run(kept if part in KEPT else Path(scratch), tiny)
        except Unavailable as reason:
            print(f"| {part} | not measured | | | | {reason} |", flush=True)
            return []
