"""The present code beside the last release: the same files, in turns, with every default correction on."""

import shutil
import statistics
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from astropy.io import fits

from .command import Run, command, kept_night, repeated
from .harness import Row
from .release import PRESENT, RELEASE, Side, installed, side


def slope(work: Path, tiny: bool) -> list[Row]:
    raw, science = kept_night(work, tiny)
    sides = _sides(work, tiny)
    stores = {each: _calibrated(each, raw) for each in set(sides)}
    for each in sides:
        each.seconds("slope", science[0], stores[each], work / f"{each.name}.npy")
    (ours, variance), (theirs, _) = (np.load(work / f"{each.name}.npy") for each in sides)
    apart = np.nanmedian(np.abs(ours - theirs) / np.sqrt(variance))
    assert apart < 0.5, f"the slopes differ by {apart:.2f}σ"
    times = _in_turns(sides, lambda each: each.seconds("slope", science[0], stores[each]), 1 if tiny else 15)
    return [_row("Raw file to slope, one thread", times)]


def tidy(work: Path, tiny: bool) -> list[Row]:
    return [_row("One more tidy exposure of reduce, files written", _one_more(work, tiny, rough=False), 0.8, 1.2)]


def rough(work: Path, tiny: bool) -> list[Row]:
    return [_row("One more rough exposure of reduce, files written", _one_more(work, tiny, rough=True), 0.8, 1.2)]


def cores(work: Path, tiny: bool) -> list[Row]:
    """The command on two cores: a run of many exposures less a run of few, for each exposure more."""
    (raw, science), counts, rounds = kept_night(work, tiny), *(((1, 3), 1) if tiny else ((10, 40), 3))
    folders = [repeated(science, count, raw.with_name(f"raw{count}")) for count in counts]
    sides = _sides(work, tiny)
    stores = {each: _calibrated(each, raw) for each in set(sides)}

    def reducing(each: Side, folder: Path, where: tuple[str, ...]) -> float:
        run = command("reduce", folder, "-o", out := work / "out", "--calibration", stores[each], *where, env=each.env)
        shutil.rmtree(out)
        return run.seconds

    def one_more(where: tuple[str, ...], each: Side) -> float:
        few, many = (reducing(each, folder, where) for folder in folders)
        return (many - few) / (counts[1] - counts[0])

    ways = [("on two cores with no option", (), 0.7, 1)]
    if not tiny:  # the tests start such clusters
        ways.append(("on two dask workers", ("--cluster", "local", "--workers", "2"), 1.35, 2))
        for each in sides:
            reducing(each, folders[0], ())
    return [
        _row(f"One more exposure {label}", _in_turns(sides, partial(one_more, where), rounds), floor, goal)
        for label, where, floor, goal in ways
    ]


def calibration(work: Path, tiny: bool) -> list[Row]:
    """The command, with its report, on all cores. A small night first compiles the kernels."""
    (raw, _), (small, _) = kept_night(work, tiny), kept_night(work, tiny=True)
    sides = _sides(work, tiny)

    def calibrating(each: Side, folder: Path) -> Run:
        return command("calibrate", folder, "-o", folder.with_name(each.name), "--overwrite", env=each.env)

    for each in () if tiny else sides:
        calibrating(each, small)
    runs = {each: calibrating(each, raw) for each in dict.fromkeys(sides)}
    ours, theirs = (runs[each] for each in sides)
    return [
        _row("A night's calibration", [ours.seconds, theirs.seconds], 0.85, 2),
        Row("Its peak memory", ours.gigabytes, "GB", f"{theirs.gigabytes:.2f} GB in {RELEASE}", 2, 2, smaller=True),
    ]


def compiling(work: Path, tiny: bool) -> list[Row]:
    """A small night with an empty cache of kernels, less the same with a full one."""
    if tiny:
        return []
    raw, _ = kept_night(work, tiny=True)

    def extra(code: Path) -> float:
        shutil.rmtree(scratch := work / "compiling", ignore_errors=True)
        env = {"NUMBA_CACHE_DIR": str(scratch / "kernels"), "PYTHONPATH": str(code)}
        first, second = (command("reduce", raw, "-o", scratch / name, env=env) for name in ("first", "second"))
        if "Compiling" not in first.said or "Compiling" in second.said:
            raise RuntimeError("only the first run should compile, and it should say so")
        return first.seconds - second.seconds

    theirs = extra(installed(work))
    return [_row("Compiling, on a machine's first run", [extra(PRESENT), theirs])]


def _sides(work: Path, tiny: bool) -> tuple[Side, Side]:
    """Ours and theirs. On tiny input the release is only unpacked, since compiling it would outlast all the rest."""
    release = installed(work)
    return side(PRESENT, "present"), side(PRESENT, "present") if tiny else side(release, RELEASE)


def _calibrated(each: Side, raw: Path) -> Path:
    """Each version's own calibration of the night. Only what is missing or out of date is measured."""
    each.seconds("calibrate", raw, store := raw.with_name(each.name))
    return store


def _one_more(work: Path, tiny: bool, rough: bool) -> list[float]:
    """A run of several exposures less a run of one, for each exposure more. One worker makes both cubes."""
    (raw, science), count = kept_night(work, tiny, rough), 2 if tiny else 7
    few, many = (repeated(science, number, raw.with_name(f"raw{number}")) for number in (1, count))
    sides = _sides(work, tiny)
    stores = {each: _calibrated(each, raw) for each in set(sides)}

    def reducing(each: Side, folder: Path) -> float:
        shutil.rmtree(out := work / f"out-{each.name}", ignore_errors=True)
        return each.seconds("reduce", folder, out, stores[each])

    for each in () if tiny else sides:
        reducing(each, few)
    times = _in_turns(sides, lambda e: (reducing(e, many) - reducing(e, few)) / (count - 1), 1 if tiny else 5)
    ours, theirs = (fits.getdata(work / f"out-{each.name}" / "exposure00000_chi_L2.fits") for each in sides)
    apart = abs(np.nanmean(ours) / np.nanmean(theirs) - 1)
    assert apart < 0.02, f"the cubes differ by {apart:.1%}"
    for each in set(sides):
        shutil.rmtree(work / f"out-{each.name}")
    return times


def _in_turns(sides: tuple[Side, Side], time: Callable[[Side], float], rounds: int) -> list[float]:
    times = [{each: time(each) for each in dict.fromkeys(sides)} for _ in range(rounds)]
    return [statistics.median(turn[each] for turn in times) for each in sides]


def _row(work: str, times: list[float], floor: float | None = None, goal: float | None = None) -> Row:
    ours, theirs = times
    return Row(f"{work}, beside {RELEASE}", theirs / ours, "×", f"{ours:.3g} s against {theirs:.3g} s", floor, goal)
