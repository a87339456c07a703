"""The quicklook: its time beside that of `reduce`, the wait for the picture, and its memory through a night."""

import shutil
import statistics
import time
from contextlib import ExitStack
from datetime import datetime, timedelta
from functools import partial
from itertools import count
from pathlib import Path

import dask
import numpy as np
import psutil
from astropy.io import fits
from threadpoolctl import threadpool_limits

import scales_dask as sd
from scales_dask.pipeline.watch import DRAWING, REST, Watcher

from .browser import CHROMIUM, Visitor, chromium, quicklook
from .command import repeated, short_night
from .harness import Row, seconds, until

_numbers = count(1)
_TIMED = 6  # exposures at the start of the night, and as many at its end
_STACK_PATIENCE = 1800  # seconds


def run(work: Path, tiny: bool) -> list[Row]:
    exposure, calibration = short_night(work, 192 if tiny else 2048)
    return [
        _beside_reduce(work, exposure, calibration, rounds=1 if tiny else 3),
        *_through_a_night(work, exposure, calibration, exposures=6 if tiny else 200),
    ]


def _next(exposure: Path, folder: Path) -> Path:
    """A hidden copy of the exposure, as the next of a sequence in which the sky turns."""
    number = next(_numbers)
    copy = shutil.copyfile(exposure, folder / f".ss261221_{number:05d}.fits")
    with fits.open(copy, "update", do_not_scale_image_data=True) as hdus:
        start = datetime.fromisoformat(hdus[0].header["DATE-OBS"]) + timedelta(seconds=30 * number)
        cards = {"DATE-OBS": start.isoformat(timespec="milliseconds"), "MJD": hdus[0].header["MJD"] + number / 2880}
        hdus[0].header.update(cards | {"PA": number / 2, "PARANG": number / 2})
    return copy


def _arrive(hidden: Path) -> Path:
    """The file becomes whole at once."""
    return hidden.rename(hidden.with_name(hidden.name[1:]))


def _beside_reduce(work: Path, exposure: Path, store: Path, rounds: int) -> Row:
    """`reduce` is charged only for one more exposure in a run, not for its start or its report."""
    calibration, watched = sd.open_calibration(store), work / "watched"
    watched.mkdir()
    watcher = Watcher(str(watched), str(work / "quick"), calibration)

    def quick() -> float:
        name = _arrive(_next(exposure, watched)).stem
        watcher.step()
        time.sleep(REST)
        with dask.config.set(scheduler="synchronous"), threadpool_limits(1):
            taken = seconds(watcher.step)
        assert not watcher.entries[name].failure, watcher.entries[name].failure
        return taken

    def full(exposures: int) -> float:
        paths = sorted(repeated([exposure], exposures, work / f"inputs{next(_numbers)}").iterdir())
        return seconds(
            lambda: sd.reduce(paths, work / f"out-{paths[0].parent.name}", calibration=calibration, workers=1)
        )

    quick(), full(1)
    times = [(quick(), (full(3) - full(1)) / 2) for _ in range(rounds)]
    ours, theirs = map(statistics.median, zip(*times, strict=True))
    fast, careful = (fits.getdata(next(work.glob(name))) for name in ("quick/*_cube.fits", "out-*/*_opt_L2.fits"))
    assert abs(np.nanmedian(fast / careful) - 1) < 0.005
    detail = f"{ours:.2f} s against {theirs:.2f} s; one thread, files written"
    return Row("Quicklook's time for an exposure, over that of reduce", ours / theirs, "×", detail, 0.5, 0.5, True)


def _through_a_night(work: Path, exposure: Path, store: Path, exposures: int) -> list[Row]:
    """The real command, with its page open in Chromium if there is one. The last exposures come during a stack."""
    watched, out, log, timed = work / "night", work / "night-out", work / "log", min(_TIMED, exposures // 2)
    waits, memory, stacking = [], [], 0.0
    watched.mkdir()
    with ExitStack() as stack:
        process = stack.enter_context(quicklook(log, watched, "-o", out, "--calibration", store))
        visitor = Visitor(stack.enter_context(chromium())) if CHROMIUM else None
        for number in range(exposures):
            hidden, is_timed = _next(exposure, watched), number < timed or number >= exposures - timed
            if visitor and number == timed:
                visitor.page.goto("about:blank")  # the exposures between come faster than any telescope's
            if visitor and number in (0, exposures - timed):
                visitor.page.goto(process.url)
                visitor.wait("status", "m.tags.length")
            if visitor and number == exposures - timed:
                _begin_a_stack(visitor)
            time.sleep(2 * DRAWING * is_timed)  # the stack goes on between exposures
            path, start = _arrive(hidden), time.perf_counter()
            if visitor and is_timed:
                visitor.wait("spectrum", f"m.tags[0] == '{path.stem}' && m.document.is_idle")
                visitor.page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
                waits.append(time.perf_counter() - start)
            while path.stem not in log.read_text():
                assert process.poll() is None, log.read_text()
                time.sleep(0.02)
            if number < exposures - timed:
                memory.append(psutil.Process(process.pid).memory_info().rss / 1e6)
            path.unlink()
            for old in sorted(out.glob("*_ql.fits"))[:-4]:
                old.unlink()
        if visitor:
            visitor.page.get_by_text("Target", exact=True).click()
            is_whole = partial(visitor.model, "stack", f"m.title.text.startsWith('Stack of {exposures} ')")
            stacking = seconds(lambda: until(is_whole, "the stack", _STACK_PATIENCE))
        assert "Failed" not in log.read_text() and not (visitor and visitor.problems)
    tenth = max(exposures // 10, 1)
    early, late = statistics.median(memory[tenth : 2 * tenth]), statistics.median(memory[-tenth:])
    title = f"Quicklook's memory after {len(memory)} exposures, over that after {2 * tenth}"
    rows = [Row(title, late / early, "×", f"{late:.0f} MB against {early:.0f} MB", 1.2, 1.05, True)]
    if waits:
        for when, some in (("at first", waits[1:timed]), (f"while {exposures - timed} are stacked", waits[timed:])):
            detail = f"at most {max(some):.2f} s; Chromium on the same machine, with no graphics card"
            rows.append(Row(f"From a file's last byte to its picture, {when}", statistics.median(some), "s", detail))
        rows.append(Row(f"From the last picture to the stack of all {exposures}", stacking, "s"))
    return rows


def _begin_a_stack(visitor: Visitor) -> None:
    visitor.page.get_by_text("Target", exact=True).click()
    visitor.page.get_by_text("Stacking the newest exposures").wait_for()
    visitor.page.get_by_text("Image and cube").click()
