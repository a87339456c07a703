"""The parts of a calibration, as metrics and pictures."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import xarray as xr
from matplotlib.figure import Figure

from ..calibration import matching
from ..calibration.parts import CalibrationPart
from .pictures import Picture, of_figure, of_image, of_mask

_METRICS = {
    "pedestal": "pedestal {:.1f} DN",
    "gain": "gain {:.3f} e⁻/DN",
    "saturation": "saturation {:.0f} DN above the bias",
    "linearity_residual": "linearity residual {:.2f}%",
    "read_noise": "read noise {:.2f} DN",
    "unstable_pixels": "{:,} unstable pixels",
    "dark_current": "dark current {:.3g} DN/s",
    "hot_pixels": "{:,} hot pixels",
    "flat_error": "error {:.2f}% a pixel",
    "shading": "changes by {:.0f}% from foot to top",
    "dead_pixels": "{:,} dead pixels",
    "lenslets": "{:,} lenslets",
    "trace_length": "traces {:.1f} pixels long",
    "trace_tilt": "tilt {:.2f}°",
    "psflet_fwhm": "psflet FWHM {:.2f} pixels",
    "track_rms": "wavelength solution's residual {:.3f} pixel",
    "shift_x": "shift in x {:+.2f} pixels",
    "shift_y": "in y {:+.2f}",
    "turn": "turn {:+.3f}°",
    "throughput_scatter": "throughput scatter {:.1%}",
}
_IMAGES = {
    "bias": ("bias",),
    "response": ("saturation",),
    "noise": ("read_noise", "unstable"),
    "dark": ("dark", "hot"),
    "flat": ("flat", "dead"),
    "mask": ("bad_pixels",),
}


@dataclass(frozen=True)
class Described:
    kind: str
    setup: str
    date: str
    frames: int
    metrics: list[str]
    pictures: list[Picture]


def describe_parts(parts: Sequence[CalibrationPart]) -> list[Described]:
    """Every part with its metrics. Only the newest of each kind and set-up is drawn, since an archive has thousands."""
    described, drawn = [], set()
    for part in sorted(parts, key=lambda part: (matching.rank(part), -(part.attrs.get("mjd") or 0))):
        attrs, setup = part.attrs, matching.describe_setup(part.attrs)
        metrics = [form.format(attrs[name]) for name, form in _METRICS.items() if attrs.get(name) is not None]
        pictures = [] if (part.kind, setup) in drawn else list(_pictures(part))
        drawn.add((part.kind, setup))
        described.append(
            Described(part.kind, setup, matching.date_of(part), len(attrs.get("inputs", ())), metrics, pictures)
        )
    return described


def _pictures(part: CalibrationPart) -> Iterator[Picture]:
    if part.kind == "optics":
        yield _solution(part.load())
    elif part.kind == "lensflat":
        yield of_image("Lenslet throughput", part.load().lens_flat.values[0])
    for name in _IMAGES.get(part.kind, ()):
        if (image := part.load().get(name)) is None or not image.ndim:
            continue
        if image.dtype == bool:
            yield of_mask(f"{name.partition('_')[0].capitalize()} pixels: {float(image.mean()):.2%}", image.values)
        else:
            units = "" if image.attrs["units"] == "1" else f" ({image.attrs['units']})"
            yield of_image(name.replace("_", " ").capitalize() + units, image.values)


def _solution(optics: xr.Dataset) -> Picture:
    figure = Figure(figsize=(5.4, 2.6), layout="constrained")
    axes = figure.subplots()
    axes.axhline(0, color="grey", linewidth=0.5)
    for name in ("track_residual", "spot_scatter"):
        axes.plot(optics[name].wavelength, optics[name], "o-", markersize=4, label=name.replace("_", " "))
    axes.set(xlabel="wavelength (µm)", ylabel="pixel")
    axes.legend()
    return of_figure("Wavelength solution: each scan frame's offset from it, and its spots' scatter", figure)
