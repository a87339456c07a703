"""The gain from a night's own ramps, for reference files that hold none."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ..calibration import drp, matching
from ..calibration.calibration import Calibration, parts_of
from ..calibration.parts import CalibrationPart
from ..core import robust
from ..core.errors import InputError, collected_warnings
from ..core.identity import digest
from ..detector.inputs import RampOptions
from ..detector.polynomials import pedestal_of
from ..instrument.exposure import Exposure
from ..io.reads import open_reads
from .detector.stack import Stack

RAMPS, READS = 8, 18  # the most that are used: ramps of each kind, and their reads
DEPTH = 0.5  # of the saturation; an error in the linearity would show beyond it
GOOD_ERROR, WORST_ERROR = 0.03, 0.2  # relative: where more ramps are not read, and where the gain is not used
_STEADIEST = ("lensflat", "scan", "science")
_Point = tuple[float, float, float, int]


def with_gains(
    cal: Calibration, exposures: Collection[Exposure], keywords: Mapping[str, str], tell: Callable[[str], None]
) -> Calibration:
    """The calibration, with a gain for each reference file that these exposures need, unless they have flats."""
    parts = []
    for part in parts_of(cal):
        lacks = part.attrs.get("full_scale") and not part.attrs["gain"]
        suited = [each for each in exposures if each.reads and not matching.differences(part, each)] if lacks else []
        if suited and not any(each.kind == "flat" for each in suited):
            lit = sorted((each for each in suited if each.reads > 2), key=lambda each: (each.mjd or 0, each.name))
            frames = [each for kind in _STEADIEST for each in [e for e in lit if e.kind == kind][:RAMPS]]
            gain, error, count = measure_gain(part, frames, keywords)
            start = f"{part.attrs['reference_files'][0]}: holds no gain"
            if 0 < error < WORST_ERROR * gain:
                gain = float(f"{gain:.2g}")
                tell(f"{start}; {gain:g} ± {error:.1g} e⁻/DN is measured from the noise of {count} of the ramps")
                part = with_gain(part, gain)
            else:
                tell(f"{start}, and the ramps are too faint to tell it; 1 e⁻/DN is assumed unless it gets a GAIN card")
        parts.append(part)
    return Calibration(parts)


def with_gain(part: CalibrationPart, gain: float) -> CalibrationPart:
    """A reference file's part, with the gain that it lacks."""
    return replace(part, attrs=part.attrs | {"gain": gain, "identity": digest([part.identity, gain])})


def measure_gain(
    part: CalibrationPart, frames: list[Exposure], keywords: Mapping[str, str]
) -> tuple[float, float, int]:
    """e⁻/DN, its error, and how many of the frames it took; NaN if it is unknown.

    The two halves of a ramp differ by more where there is more light.
    """
    series: list[list[_Point]] = []
    for count, frame in enumerate(frames, 1):
        with collected_warnings(), np.errstate(all="ignore"), suppress(InputError):  # whoever reduces it reports that
            series += filter(
                None,
                _series(part, Stack([open_reads(frame.source, keywords=keywords)], {}, RampOptions(), reads=READS)),
            )
        gain, error = _fit(series)
        if count == len(frames):
            return gain, error, count
        last_lamp = frame.kind != frames[count].kind == "science"  # changing seeing adds scatter, and lowers the gain
        if error < (WORST_ERROR if last_lamp else GOOD_ERROR) * gain:
            return gain, error, count
    return np.nan, np.nan, 0


def _fit(series: list[list[_Point]]) -> tuple[float, float]:
    """Each series has a read noise of its own, since pickup and drifts differ with the ramp and the span."""
    if sum(map(len, series)) < len(series) + 3:
        return np.nan, np.nan
    stretch, signal, variance, count = np.concatenate(series).T
    member = np.repeat(np.eye(len(series)), [len(points) for points in series], axis=0)
    columns, expected = np.column_stack([signal, member * stretch[:, None]]), variance
    for _ in range(3):
        weights = np.sqrt(count / 2) / expected
        inverse = np.linalg.pinv(columns * weights[:, None])
        terms = inverse @ (variance * weights)
        expected = np.maximum(columns @ terms, variance / 2)
    misfit = max(float(np.mean(((variance - columns @ terms) * weights) ** 2)), 1)
    error = np.sqrt(misfit * inverse[0] @ inverse[0])
    return (float(1 / terms[0]), float(error / terms[0] ** 2)) if terms[0] > 0 else (np.nan, np.nan)


def _series(part: CalibrationPart, stack: Stack) -> Iterator[list[_Point]]:
    """For each span and level of signal: the stretch of the read noise, the signal, the variance, the pixels."""
    images, scale = {name: stack.sampled(v.values) for name, v in part.load().items()}, part.attrs["full_scale"]
    full = images.get("raw_saturation", np.float32(scale))
    linear = partial(drp.polynomial, images.get("polynomial"), images.get("cutoff"), scale=scale)
    raw = stack.sample()[0].signal
    pedestal = pedestal_of(raw[:4], full, linear)
    raw = raw[1:] if len(raw) > 3 else raw  # the first read may hold a reset anomaly
    true, slope = linear(raw - pedestal, pedestal), linear(raw + 10 - pedestal, pedestal)
    slope = (slope - true) / 10
    for span in (span for span in (1, 2, 4, 8) if 2 * span < len(raw)):
        use = raw[2 * span] < DEPTH * full
        first, middle, last = true[[0, span, 2 * span]][:, use]
        signal, bend = last - first, last - 2 * middle + first
        stretch = np.array([1, 4, 1]) @ slope[[0, span, 2 * span]][:, use] ** 2
        level = np.floor(2 * np.log2(np.maximum(signal, scale / 100)))
        points = []
        for members in (level == value for value in np.unique(level[np.isfinite(level)])):
            if (count := int(members.sum())) >= 50:
                own, bends = signal[members], bend[members]
                change = robust.median(bends / own) if own.min() > scale / 100 else 0  # of the lamp, or of the sky
                scatter = robust.clipped_variance(bends - change * own)
                points.append((float(robust.median(stretch[members])), float(own.mean()), float(scatter), count))
        yield points
