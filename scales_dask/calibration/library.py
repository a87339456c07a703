"""A calibration: the parts measured so far, of any cameras, modes and dates."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, cast

import xarray as xr

from ..detector.slopes import BAD_PIXEL_MASKS
from ..instrument.errors import InputError, printable
from ..instrument.exposure import Exposure
from ..io import files
from ..spectra.matrix import rectification_matrix
from . import matching, store
from .detector import bad_pixel_map
from .matching import date_of
from .parts import Part

if TYPE_CHECKING:
    import scipy.sparse


class Calibration:
    """Masters, detector response and optics, from which each exposure takes what suits it.

    `calibrate` measures one, and `open_calibration` opens one that was saved. A master is an xarray variable, as in
    ``cal["dark"]``; `variables` lists them, and `select` narrows a calibration of several set-ups or dates.
    """

    def __init__(self, parts: Iterable[Part] = ()) -> None:
        unique: dict[str, Part] = {}
        for part in parts:
            unique.setdefault(part.identity, part)
        self.parts = tuple(unique.values())
        self._suited: dict[str, list[Part]] = {}  # an archive has thousands of parts, and few set-ups

    def find(self, kind: str, exposure: Exposure) -> Part | None:
        """The part of this kind that suits the exposure and is nearest to it in date, if there is one."""
        key = f"{kind} {matching.setup(kind, exposure)}"
        if key not in self._suited:
            self._suited[key] = [part for part in self._of(kind) if not matching.differences(part, exposure)]
        suited = self._suited[key]
        if kind == "lensflat":  # it is indexed by the lenslets of the optics that it was measured with
            optics = self.find("optics", exposure)
            suited = [part for part in suited if optics and part.attrs.get("optics") == optics.identity]
        return matching.nearest(suited, exposure)

    def require(self, kind: str, exposure: Exposure) -> Part:
        """As `find`, but raise an InputError that names the mismatch, or the frames to take."""
        part = self.find(kind, exposure)
        if part is None:
            raise matching.refusal(kind, exposure, matching.least_different(self._of(kind), exposure))
        return part

    def narrowed(self, exposure: Exposure, kinds: Iterable[str]) -> "Calibration":
        """At most one part of each kind, with which `find` and `require` answer as before for this exposure."""
        parts = (self.find(kind, exposure) or matching.least_different(self._of(kind), exposure) for kind in kinds)
        return Calibration(part for part in parts if part)

    def select(self, **setup: Any) -> "Calibration":
        """The parts that fit a `camera`, `clock`, `mode` or `filter`, or that have a `kind`, `date` or `identity`."""
        known = ("camera", "clock", "mode", "filter", "kind", "date", "identity")
        if unknown := setup.keys() - set(known):
            raise TypeError(f"select() knows {', '.join(known)}, but not {', '.join(sorted(unknown))}")

        def fits(part: Part) -> bool:
            attrs = {**part.attrs, "date": date_of(part)[:10]}
            return all(attrs.get(key) in (value, None, "") for key, value in setup.items())

        return Calibration(filter(fits, self.parts))

    @property
    def variables(self) -> list[str]:
        """The names that ``cal[name]`` takes."""
        names = {name for part in self.parts for name in _variables(part)}
        return sorted(names | ({"bad_pixels"} if names & set(BAD_PIXEL_MASKS.values()) else set()))

    def __getitem__(self, name: str) -> xr.DataArray:
        if name == "bad_pixels" and name in self.variables:
            masks = {kind: _only(parts, f"a {kind}") for kind in BAD_PIXEL_MASKS if (parts := self._of(kind))}
            return cast(xr.DataArray, bad_pixel_map(masks))
        holders = [part for part in self.parts if name in _variables(part)]
        if not holders:
            raise KeyError(f"the calibration has no {name!r}; it has {', '.join(self.variables) or 'nothing'}")
        return _only(holders, repr(name)).load()[name].copy()

    def rectification_matrix(self, mode: str, bins: int | None = None) -> "scipy.sparse.sparray":
        """The sparse matrix R of a mode, with rate ≈ R @ flux.ravel() + background.

        Its rows are the pixels in row-major order, and its columns the voxels in (wavelength, lens_y, lens_x) order.
        """
        optics = [part for part in self._of("optics") if part.attrs["mode"] == mode]
        if not optics:
            modes = ", ".join(sorted({part.attrs["mode"] for part in self._of("optics")})) or "no mode"
            raise InputError("the calibration", f"has a scan of {modes}", f"calibrate from a scan of {mode}")
        scan = _only(optics, f"a scan of {mode}")
        return rectification_matrix(scan, self.lens_flat_of(scan), bins=bins)

    def lens_flat_of(self, optics: Part) -> Part | None:
        """The newest lenslet flat that was measured with these optics."""
        flats = [part for part in self._of("lensflat") if part.attrs.get("optics") == optics.identity]
        return max(flats, key=lambda part: part.attrs.get("mjd") or 0, default=None)

    def save(self, path: files.Place) -> None:
        """Write the parts to a zarr store, at a path or an fsspec URL, beside any that it holds already."""
        place = files.resolve(path)
        store.create(place)
        present = {part.identity for part in store.read_parts(place)}
        for part in self.parts:
            if part.identity not in present:
                store.write_part(place, part)

    def _of(self, kind: str) -> list[Part]:
        return [part for part in self.parts if part.kind == kind]

    def __dask_tokenize__(self) -> tuple[str, ...]:
        return tuple(part.identity for part in self.parts)

    def __repr__(self) -> str:
        order = {kind: rank for rank, kind in enumerate(matching.KINDS)}
        lines = [f"<Calibration of {len(self.parts)} parts>"]
        for part in sorted(self.parts, key=lambda part: (order.get(part.kind, len(order)), date_of(part))):
            frames = len(part.attrs.get("inputs", ()))
            setup = matching.describe_setup(part.attrs)
            lines.append(printable(f"  {part.kind:<9} {date_of(part):<16} {frames:>3} frames  {setup}"))
        return "\n".join(lines)


def open_calibration(path: files.Place, *more: files.Place) -> Calibration:
    """Open one or more calibration stores, or folders that `reduce` wrote, as one. No array is read."""
    parts = []
    for place in map(files.resolve, (path, *more)):
        inner = files.join(place, store.IN_OUT)
        parts += store.read_parts(inner if files.exists(inner) else place)
    return Calibration(parts)


def _variables(part: Part) -> list[str]:
    return part.attrs["variables"] if "variables" in part.attrs else [str(name) for name in part.load().data_vars]


def _only(parts: list[Part], what: str) -> Part:
    if len(parts) > 1:
        choices = "; ".join(f"{part.kind} of {date_of(part)}, {matching.describe_setup(part.attrs)}" for part in parts)
        raise InputError("the calibration", f"has {what} more than once ({choices})", "choose one with .select()")
    return parts[0]
