"""Sequences of exposures as pyKLIP, VIP, specutils and spectral-cube take them."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np

from ..companions.psf import SourceImage, check_scale, source_image, star_flux
from ..companions.roles import open_alike, set_aside
from ..companions.subtract import alike
from ..core import robust
from ..core.errors import InputError, warn
from ..instrument import values
from ..instrument.modes import IMAGER
from ..io import files
from ..io.fits.products import CREATOR
from ..io.fits.writer import image
from ..sequence.align import align, tell
from ..sequence.frames import Frames
from ..sequence.response import jansky_per_count_of
from ..sequence.selection import Records, Roles, Selection
from .layouts import Files, Sequence, for_pyklip, for_vip, working_angles
from .specutils import for_specutils

_DAYTIME = 8 / 24  # days with no exposure, after which a target's next one begins another sequence


@dataclass(frozen=True)
class Choice:
    """What the user asks of an export, beyond the roles of the sky and the standard."""

    centre: tuple[float, float] | None = None  # the star's 0-based x and y, which is otherwise measured
    target: str | None = None
    psf: str | None = None  # exposures of the target's star with no mask
    psf_scale: float | None = None  # the star's rates over theirs
    align: str | None = None


def export_cubes(
    out: files.PathLike,
    tool: str,
    folder: files.PathLike,
    *,
    kind: str | None = None,
    roles: Roles | None = None,
    **options: Any,
) -> list[str]:
    """Write each sequence under OUT for "pyklip", "vip" or "specutils", and return the files.

    `kind` is "chi2" or "optimal"; by default the first that all exposures of a sequence have. The imager gives its
    slopes. `options` are those of a `Choice`.
    """
    selection, choice, written = Selection(out, roles or Roles(), kind), Choice(**options), []
    check_scale(choice.psf_scale, choice.psf is not None)
    unmasked, science = set_aside(selection, "--psf", choice.psf), selection.science
    if choice.target is not None:
        named = selection.named("--target", choice.target)
        science = {name: record for name, record in named.items() if name in science} or named
    sequences = _sequences(science)
    if choice.psf and len(targets := {each["exposure"]["target"] for each in science.values()}) > 1:
        cause = f"is one star's, and {out} has several targets ({', '.join(sorted(targets)[:20])})"
        raise InputError("--psf", cause, "choose its own with --target")
    for label, records in sequences.items():
        try:
            for name, content in _files(selection, label, records, tool, choice, unmasked):
                files.write_whole(path := files.join(folder, name), content)
                written.append(path)
        except InputError as error:
            if len(sequences) == 1:
                raise
            warn(f"{label}: is not exported: {error}")
    if not written:
        raise InputError(out, f"holds no finished exposure of a target that {tool} can take", "check the names")
    return written


def _sequences(records: Records) -> dict[str, Records]:
    """The records, which are in order of time, by sequence, under labels that are safe as file names."""
    groups: dict[tuple[str, ...], Records] = {}
    latest: dict[tuple[str, ...], tuple[float, str]] = {}
    for name, record in records.items():
        facts, date = record["exposure"], ""
        key = facts["target"] or "unnamed", facts["mode"], facts["filter"]
        if (mjd := facts["mjd"]) is not None:
            before, date = latest.get(key, (-np.inf, ""))
            date = date if mjd - before < _DAYTIME else values.iso_date(mjd)[:10]
            latest[key] = mjd, date
        groups.setdefault((*key, date), {})[name] = record
    labelled: dict[str, Records] = {}
    for parts, group in groups.items():
        label = "_".join(re.sub(r"[^\w+-]+", "-", part[:50]).strip("-+") or "unnamed" for part in parts if part)
        options = itertools.chain([label], (f"{label}_{number}" for number in itertools.count(2)))
        labelled[next(o for o in options if o.lower() not in map(str.lower, labelled))] = group
    return labelled


def _files(selection: Selection, label: str, records: Records, tool: str, choice: Choice, unmasked: Records) -> Files:
    facts = next(iter(records.values()))["exposure"]
    if tool == "specutils" and facts["mode"] == IMAGER:
        raise InputError(label, "is of the imager, and has no spectra", "open its _L1.fits files with astropy")
    dataset, response = selection.open(records)
    frames = Frames(dataset, label)
    scale, unit = np.ones((len(frames), frames.shape[0]), np.float32), "DN/s"
    if response is not None:
        (response,) = dask.compute(response)
        scale, unit = jansky_per_count_of(response, frames), "Jy"
    if tool == "specutils":
        for at, name in enumerate(records):
            yield f"{name}_specutils.fits", for_specutils(dataset.isel(exposure=at), scale[at], unit)
        return

    source = _source(selection, records, frames, response, unmasked, choice.psf_scale)
    table = align(dataset, choice.align, choice.centre, selection.kept(records)).compute()
    tell(table)
    table = table.isel(exposure=(used := table["left_out"].values == ""))
    centres = np.stack([table[name].values.reshape(used.sum(), -1) for name in ("star_x", "star_y")], axis=-1)
    x, y = np.median(centres, axis=(0, 1)).tolist()
    how = str(table["aligned_on"].item())
    cards = {"OBJECT": facts["target"], "PRODUCT": selection.kind_of(records), "BUNIT": unit, "CREATOR": CREATOR}
    cards |= {"SKYSCALE": (facts["plate_scale"], "[arcsec] a pixel"), "CENTRING": "measured" if "star" in how else how}
    cards |= {"STARX": (x, "0-based median, in the products"), "STARY": y}
    cards["HISTORY"] = [f"exposure {index}: {name}" for index, name in enumerate(table["exposure"].values)]
    scale = scale[used] / table["transparency"].values[:, None]
    times = frames.column("mjd")[used]
    sequence = Sequence(dataset.isel(exposure=used), scale, centres, table["angle"].values, cards)
    fwhm = source and float(np.nanmean(source[0].fwhm))
    inner, outer = working_angles(sequence, fwhm or float(np.nan_to_num(robust.median(table["star_fwhm"].values))))
    cards |= {"IWA": (inner, "[pixel] inner working angle"), "OWA": (outer, "[pixel] outer working angle")}
    for ending, content in {"pyklip": for_pyklip, "vip": for_vip}[tool](sequence):
        yield f"{label}_{ending}.fits", content
    yield f"{label}_times.fits", image(None, times, {"BUNIT": "d", "COMMENT": "MJD of each start, UTC"}, "float64")
    if source:
        yield f"{label}_psf.fits", _psf_file(*source, "wavelength" in dataset.dims, unit)


def _source(
    selection: Selection, records: Records, frames: Frames, response: Any, unmasked: Records, psf_scale: float | None
) -> tuple[SourceImage, np.ndarray | None] | None:
    """The image of a point source, and with `--psf` the star's flux. Without that, a standard gives the image."""
    if not (unmasked or selection.standards):
        return None
    dataset, keep = open_alike(
        selection, "--psf" if unmasked else "--standard", unmasked or selection.standards, records, frames.dataset
    )
    star = alike(frames, dataset, "the source's image")
    try:
        source = source_image(star, response, dask.compute, keep, coarse=False)
    except InputError as error:
        if unmasked:
            raise
        warn(f"no image of a source is written: {error}")
        return None
    return source, star_flux(star, source, response, psf_scale or 1.0) if unmasked else None


def _psf_file(source: SourceImage, star: np.ndarray | None, spectral: bool, unit: str) -> Iterator[files.Buffer]:
    cards = {"CREATOR": CREATOR, "COMMENT": "The share of a point source's light in each pixel."}
    yield from image(None, source.image if spectral else source.image[0], cards)
    yield from image("FWHM", source.fwhm, {"BUNIT": "pixel"}, "float64")
    if star is not None:
        yield from image("STAR", star, {"BUNIT": unit}, "float64")
