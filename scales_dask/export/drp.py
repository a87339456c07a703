"""A calibration in SCALES-DRP's formats: masters as FITS, and rectification matrices as .npz."""

import io
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from ..calibration.parts import CalibrationPart
from ..core import flags
from ..core.errors import InputError
from ..instrument import keywords, values
from ..io import files, names, series
from ..io.fits.products import CREATOR
from ..io.fits.writer import image, table
from .layouts import nearest_filled

# For an optics part: the matrix (pixels × voxels), the edges of its bins in µm, and the lenslets' rows and columns.
MatrixOf = Callable[[Any], tuple[sparse.sparray, np.ndarray, tuple[int, int]]]


@dataclass(frozen=True)
class _Master:
    ending: str
    cards: dict[str, Any]
    rate: np.ndarray
    variance: np.ndarray | None = None
    bad: np.ndarray | None = None
    extensions: dict[str, np.ndarray] = field(default_factory=dict)


def export_calibration(
    out: files.PathLike, parts: Iterable[CalibrationPart], matrix_of: MatrixOf, folder: files.PathLike
) -> list[str]:
    """Write the masters of these parts, and the matrices of each mode's newest scan, and return the files.

    SCALES-DRP takes a dark only if it has an exposure's EXPTIME, so the dark rate is written once for each
    EXPTIME among the exposures under OUT.
    """
    parts = sorted(parts, key=lambda part: part.attrs.get("mjd") or 0)
    exposures = [record["exposure"] for record in series.finished(out).values()]
    written: list[str] = []

    def write(name: str, content: files.Buffer | Iterable[files.Buffer]) -> None:
        options = (files.join(folder, f"{number}/{name}" if number > 1 else name) for number in itertools.count(1))
        written.append(next(path for path in options if path not in written))  # nights may share their stems
        files.write_whole(written[-1], content)

    for part in (part for part in parts if part.attrs["inputs"]):  # measured ones, not a user's own arrays
        used = [other.attrs for other in parts if other.identity in part.attrs["uses"]]
        # A scan is valid for any clock, so only the parts that corrected its frames say which it was taken with.
        attrs = {**part.attrs, "clock": part.attrs["clock"] or next((a["clock"] for a in used if a["clock"]), "")}
        for master in _masters(part, _applied(part, used), exposures):
            stem = names.raw_stem(names.stem_of(part.attrs["inputs"][-1]))
            write(f"{stem}_{master.ending}.fits", _master_file(master, attrs))
    for mode, optics in {part.attrs["mode"]: part for part in parts if part.attrs["kind"] == "optics"}.items():
        matrix, edges, grid = matrix_of(optics)
        write(f"{mode}_C2_rectmat.npz", _npz(matrix))
        write(f"{mode}_OPT_rectmat.npz", _npz(matrix.T))
        write(f"{mode}_voxels.fits", _voxels(edges, grid, optics.attrs))
    if not written:
        raise InputError(out, "holds no master or scan", "export the folder or store that has the calibration")
    return written


def _applied(part: CalibrationPart, used: list[dict[str, Any]]) -> str:
    """What a part's frames have had. One that also drew on another store is taken to have had all that it can."""
    borrowed = len(used) < len(part.attrs["uses"])
    steps = [kind for kind in ("dark", "flat") if borrowed or any(attrs["kind"] == kind for attrs in used)]
    return ",".join([*(step for step in steps if step != part.attrs["kind"]), "fill"])


def _masters(part: CalibrationPart, applied: str, exposures: list[dict[str, Any]]) -> Iterator[_Master]:
    kind, setup = part.attrs["kind"], (part.attrs["camera"], part.attrs.get("clock"))
    if kind not in ("bias", "dark", "flat", "lensflat", "scan"):
        return
    arrays = {name: variable.values for name, variable in part.load().variables.items()}
    if kind == "bias":
        # SCALES-DRP subtracts this file from a rate, after the dark. The pedestal there would be a gross error.
        zero, note = np.zeros_like(arrays["bias"]), "The dark holds all of the rate. The level in DN is in PEDESTAL."
        yield _Master("mbias", {"IMTYPE": "BIAS", "COMMENT": note}, zero, zero, None, {"PEDESTAL": arrays["bias"]})
    elif kind == "dark":
        dark = arrays["dark"], arrays["dark_variance"], arrays["hot"]
        times = {round(e["reads"] * e["frame_time"], 7) for e in exposures if (e["camera"], e["clock"]) == setup}
        for seconds in sorted(times - {0}):
            yield _Master(f"{seconds:g}s_mdark", {"IMTYPE": "DARK", "EXPTIME": seconds}, *dark)
        if not times - {0}:
            yield _Master("mdark", {"IMTYPE": "DARK"}, *dark)
    elif kind == "flat":
        cards: dict[str, Any] = {"IMTYPE": "FLATLAMP", "APPLIED": applied, "BUNIT": None}
        yield _Master("mflatlamp", cards, arrays["flat"], arrays["flat_variance"], arrays["dead"])
    elif kind == "lensflat":
        yield _Master("mflatlens", {"IMTYPE": "FLATLENS", "APPLIED": applied}, arrays["lens_flat_master"])
    else:
        for microns, rate in zip(arrays["wavelength"], arrays["scan"], strict=True):
            cards = {"IMTYPE": "MCALUNIT", "MONOWAVE": round(1000 * float(microns), 3), "APPLIED": applied}
            yield _Master(f"{cards['MONOWAVE']:.7g}_mcalunit", cards, rate)


def _setup_cards(attrs: Mapping[str, Any]) -> dict[str, Any]:
    cards = {**keywords.setup_cards(attrs["camera"], attrs.get("mode", "")), "CREATOR": CREATOR}
    cards |= {"MCLOCK": attrs.get("clock"), "IMGFW2N": attrs.get("filter"), "CALID": attrs["identity"]}
    if mjd := attrs.get("mjd"):
        cards |= {"MJD": mjd, "DATE-OBS": values.iso_date(mjd)}
    return {key: value for key, value in cards.items() if value}


def _master_file(master: _Master, attrs: Mapping[str, Any]) -> Iterator[files.Buffer]:
    """SCALES-DRP fills an exposure's bad pixels before it applies a master, so the master's are filled too."""
    bad = ~np.isfinite(master.rate) | (False if master.bad is None else master.bad)
    cards = {**_setup_cards(attrs), "BUNIT": "DN/s", "APPLIED": "fill", **master.cards}
    yield from image(None, nearest_filled(np.where(bad, np.nan, master.rate)), cards)
    if master.variance is not None:
        yield from image("UNCERT", nearest_filled(np.where(bad, np.nan, np.sqrt(master.variance))), {})
    yield from image("DQ", bad * flags.DO_NOT_USE, {}, "int16")
    for name, plane in master.extensions.items():
        yield from image(name, plane, {"BUNIT": "DN"})


def _npz(matrix: sparse.sparray) -> files.Buffer:
    """As a sparse matrix rather than an array, since SCALES-DRP multiplies with `*`."""
    buffer = io.BytesIO()
    sparse.save_npz(buffer, sparse.csr_matrix(matrix), compressed=False)
    return buffer.getbuffer()


def _voxels(edges: np.ndarray, grid: tuple[int, int], attrs: Mapping[str, Any]) -> Iterator[files.Buffer]:
    """What the matrices' voxels are, which their files cannot say."""
    shape = {"NWAVE": len(edges) - 1, "NLENSY": int(grid[0]), "NLENSX": int(grid[1])}
    yield from image(None, np.empty(0), {**_setup_cards(attrs), **shape})
    yield table("WAVE", {"WAVE": (edges[1:] + edges[:-1]) / 2, "WAVE_LO": edges[:-1], "WAVE_HI": edges[1:]}, "um")
