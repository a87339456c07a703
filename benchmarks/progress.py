"""The present code beside the first release: the same files, in turns, with every default correction on."""

import shutil
import statistics
from collections.abc import Callable
from pathlib import Path

import numpy as np
from astropy.io import fits

from .command import command, kept_night, repeated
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
    return [_row("Raw file to slope, one thread", times, 1.5, 2.5)]


def tidy(work: Path, tiny: bool) -> list[Row]:
    return [_row("One more tidy exposure of reduce, files written", _one_more(work, tiny, rough=False), 1.3, 2)]


def rough(work: Path, tiny: bool) -> list[Row]:
    return [_row("One more rough exposure of reduce, files written", _one_more(work, tiny, rough=True), 0.8, 1.3)]


def calibration(work: Path, tiny: bool) -> list[Row]:
    """With the report, on all cores. A small night first loads the kernels."""
    (raw, _), (small, _) = kept_night(work, tiny), kept_night(work, tiny=True)
    sides = _sides(work, tiny)
    for each in () if tiny else sides:
        each.seconds("calibrate", small, small.with_name(each.name), True)
    times = _in_turns(sides, lambda each: each.seconds("calibrate", raw, raw.with_name(each.name), True), 1)
    return [_row("A full calibration", times, 1, 2)]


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
    each.seconds("calibrate", raw, store := raw.with_name(each.name), False)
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
    assert rough or apart < 0.02, f"the cubes differ by {apart:.1%}"  # the release cannot follow a rough night
    for each in set(sides):
        shutil.rmtree(work / f"out-{each.name}")
    return times


def _in_turns(sides: tuple[Side, Side], time: Callable[[Side], float], rounds: int) -> list[float]:
    times = [{each: time(each) for each in dict.fromkeys(sides)} for _ in range(rounds)]
    return [statistics.median(turn[each] for turn in times) for each in sides]


def _row(work: str, times: list[float], floor: float | None = None, goal: float | None = None) -> Row:
    ours, theirs = times
    return Row(f"{work}, beside {RELEASE}", theirs / ours, "×", f"{ours:.3g} s against {theirs:.3g} s", floor, goal)
