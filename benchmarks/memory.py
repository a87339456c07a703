"""The memory of what reads a whole OUT, for ten times the exposures. The cubes are small, so that any growth shows."""

import shutil
from pathlib import Path

import numpy as np

from tests.sequence.observer import Observer, standard_table

from .command import command, python
from .harness import Row
from .sequence import linked

FLOOR, GOAL = 1.25, 1.05
_OPEN = "import sys, scales_dask as sd; sd.open_products(sys.argv[1]).flux[-1].compute()"


def run(work: Path, tiny: bool) -> list[Row]:
    counts = (4,) if tiny else (4, 300, 3000)  # the first compiles
    observer = Observer(edges=np.linspace(2.9, 4.15, 8), grid=(31, 33)).sequence(4, every=4)
    observer.write(work / "seed")
    standard_table().write(work / "standard.ecsv")
    names = "--sky", "sky", "--standard", "standard", "--spectrum", work / "standard.ecsv"
    peaks = []
    for count in counts:
        out = linked(observer, work / "seed", work / "out", count)
        runs = {
            "open_products": python("-c", _OPEN, out),
            "combine": command("combine", out, "-o", work / "cube.fits", *names),
            "export": command("export", out, "--for", "pyklip", "-o", work / f"export{count}", *names),
        }
        peaks.append({name: each.gigabytes for name, each in runs.items()})
        shutil.rmtree(out)
    few, many = (peaks * 2)[-2:]
    label = "Memory of {}, for ten times the exposures"
    details = {name: f"{many[name]:.2f} GB against {few[name]:.2f} GB" for name in many}
    return [Row(label.format(name), many[name] / few[name], "×", details[name], FLOOR, GOAL, True) for name in many]
