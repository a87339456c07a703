"""Combining many full-size cubes: memory must not grow with their number, and time only in proportion."""

import json
import os
import shutil
from collections.abc import Callable
from pathlib import Path

import numpy as np
from astropy.io import fits

from scales_dask.io import products
from tests.sequence.observer import Observer, standard_table

from .command import command
from .harness import Row

MEMORY_LIMIT = 2.0  # GB
SKY_EVERY = 10


def run(work: Path, tiny: bool) -> list[Row]:
    few, many = (10, 20) if tiny else (100, 1000)
    observer = Observer(edges=np.linspace(2.9, 4.15, 28), grid=(31, 33) if tiny else (108, 108)).sequence(4, every=4)
    observer.write(work / "seed")
    standard_table().write(work / "standard.ecsv")
    runs = []
    for count in (4, few, many):  # the first compiles
        out, file = linked(observer, work / "seed", work / f"out{count}", count), work / f"{count}.fits"
        names = "--sky", "sky", "--standard", "standard", "--spectrum", work / "standard.ecsv"
        runs.append(command("combine", out, "-o", file, *names, "--workers", 2))
        flux = fits.getdata(file)
        near = slice(len(flux[0]) // 2 - 10, len(flux[0]) // 2 + 11)
        assert fits.getval(file, "NCOMBINE") == count
        np.testing.assert_allclose(
            np.nanmedian(flux[:, near, near].sum((1, 2)) / (observer.star + observer.planet)), 1, 0.02
        )
    _, short, long = runs
    label = f"Combining {many} cubes of {' × '.join(map(str, (len(flux), *observer.grid)))}"
    memory, seconds = f"{short.gigabytes:.2f} GB for {few}", f"{long.seconds:.0f} s against {short.seconds:.0f} s"
    return [
        Row(f"{label}: peak memory", long.gigabytes, "GB", memory, MEMORY_LIMIT, MEMORY_LIMIT, smaller=True),
        Row(f"{label}: time against {few}", long.seconds / short.seconds, "×", seconds, 12, 12, smaller=True),
        mosaic(work / "cubes", tiny, "cubes"),
        mosaic(work / "images", tiny, "images"),
    ]


def mosaic(work: Path, tiny: bool, kind: str) -> Row:
    """Ten by ten pointings, half a field apart, on a field of stars that repeats at that step."""
    across, size = (3, 60) if tiny else (10, 2048 if kind == "images" else 108)
    setup = (
        {"mode": "Imager", "edges": np.array([3.43, 4.13])}
        if kind == "images"
        else {"edges": np.linspace(2.9, 4.15, 28)}
    )
    observer, step, fwhm = Observer(grid=(size, size), noise=0.05, **setup), size // 2, 3.0 if size < 200 else 12.0
    places = np.random.default_rng(0).uniform(0.15 * step, 0.85 * step, (2, 3))
    light = sum(observer.spot(x + dx, y + dy, fwhm) for x, y in places.T for dx in (0, step) for dy in (0, step))
    for name in ("sky", "sky", "star", "star", "star"):
        observer.take(name, light=light * (name == "star"), fwhm=1e4)  # its own star is spread too thin to see
    observer.write(work / "seed")
    first = observer.taken[0][2]
    degrees = step * first["plate_scale"] / 3600

    def pointing(number: int) -> dict[str, float]:
        row, column = divmod(number, across)
        return {
            "ra": first["ra"] - column * degrees / np.cos(np.radians(first["dec"])),
            "dec": first["dec"] + row * degrees,
        }

    out, file = linked(observer, work / "seed", work / "out", across**2, pointing=pointing), work / "mosaic.fits"
    done = command("combine", out, "-o", file, "--sky", "sky", "--workers", 2)
    with fits.open(file) as hdus:
        header, half = hdus[0].header, len(hdus["FLATVAR"].data) // 2
        assert (header["NCOMBINE"], header["ALIGNED"]) == (across**2, "header")
        cell = hdus[0].data[..., half : half + step, half : half + step]
        np.testing.assert_allclose(np.median(cell.sum(axis=(-2, -1)) / observer.response(1.2)), 3, rtol=0.1)
    file.unlink()
    label = f"A mosaic of {across**2} {kind} of {size} × {size}: peak memory"
    return Row(
        label,
        done.gigabytes,
        "GB",
        f"{2 * half + 1} pixels wide, in {done.seconds:.0f} s",
        MEMORY_LIMIT,
        MEMORY_LIMIT,
        smaller=True,
    )


def linked(
    observer: Observer,
    seed: Path,
    out: Path,
    count: int,
    turn: float | None = None,
    pointing: Callable[[int], dict] = lambda number: {},
) -> Path:
    """An OUT with this many exposures of the star, and skies between. Their pixels are hard links to a few.

    With `turn`, the sky turns evenly by so many degrees. `pointing` gives the labels of each by its number.
    """
    rows = {name: [row for *_, row in observer.taken if row["target"] == name] for name in ("star", "sky", "standard")}
    order = [*rows["standard"]]
    for number in range(count):
        order += [rows["sky"][1]] * (not number % SKY_EVERY) + [
            rows["star"][number % len(rows["star"])] | {"moved": pointing(number)}
        ]
    for number, row in enumerate(order):
        old, new = row["exposure"], f"x{number:05d}"
        store = Path(shutil.copytree(products.zarr_path(seed, old), out / f"{new}.zarr", copy_function=os.link))
        # Each copy gets a name and a time of its own, in the labels that open_products reads.
        path = store / ("slope" if observer.mode == "Imager" else "chi2") / "zarr.json"
        document, size = json.loads(path.read_text()), path.stat().st_size
        packed = document["consolidated_metadata"]["metadata"]["labels"]
        labels = json.loads(packed["fill_value"]) | {"exposure": new, "time": round(observer.start + number / 1440, 4)}
        if turn is not None:
            labels["north_angle"] = round(turn * number / len(order), 3)
        packed["fill_value"] = json.dumps(labels | row.get("moved", {}), separators=(",", ":"))
        path.unlink()
        path.write_text(json.dumps(document, separators=(",", ":")).ljust(size))  # the record holds each file's size
    return out
