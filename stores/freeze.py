"""Freeze one tiny store of each layout into a new folder: python stores/freeze.py stores/v2"""

import sys
import tempfile
from pathlib import Path

import scales_dask as sd
from scales_dask.calibration.parts import Part
from scales_dask.io import files, products
from scales_dask.io.ingest import ingest_file
from scales_dask.simulate import write_night

# Stores name their inputs, so the night is reduced in memory, where no path of this machine gets into them.
RAW, OUT = "memory://raw", "memory://out"


def freeze(folder: Path) -> None:
    folder.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as work:
        night = write_night(work, size=96, exposures=1)
        for path in night.paths():
            files.write_whole(files.join(RAW, path.name), path.read_bytes())
    (science,) = night.paths("science")
    ingest_file(files.join(RAW, science.name), folder / "raw.zarr")
    sd.reduce(RAW, OUT, workers=1)
    sd.Calibration(map(thinned, sd.open_calibration(OUT).parts)).save(folder / "calibration.zarr")
    assert products.read_record(OUT, science.stem)
    for name in files.sizes(OUT):
        if name.startswith(f"{science.stem}.zarr/"):
            files.write_whole(folder / "products" / name, files.read_bytes(files.join(OUT, name)))


def thinned(part: Part) -> Part:
    """A scan's masters are most of a calibration's bytes, and one shows their layout."""
    return Part(part.attrs, part.load().isel(wavelength=[0])) if part.kind == "scan" else part


if __name__ == "__main__":
    freeze(Path(sys.argv[1]))
