"""A sequence's arrays, laid out as pyKLIP and VIP take them."""

import itertools
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage

from ..core import flags
from ..io import files
from ..io.fits.writer import image, image_in_pieces

_WHOLE = 0.8  # the share of a ring that must be usable, between the working angles
_VOXELS_AT_ONCE, _EXPOSURES_AT_ONCE = 5_000_000, 32

Files = Iterator[tuple[str, Iterator[files.Buffer]]]


@dataclass(frozen=True)
class Sequence:
    """One target in one mode on one night."""

    dataset: xr.Dataset
    scale: np.ndarray  # (exposure, plane), from DN/s to the units that are written
    centres: np.ndarray  # (exposure, plane, 2): the star's 0-based x and y
    angles: np.ndarray  # (exposure): of north, in degrees
    cards: dict[str, Any]

    @property
    def wavelength(self) -> np.ndarray:
        """In µm. An image has a single plane, whose wavelength no tool uses."""
        return self.dataset["wavelength"].values if "wavelength" in self.dataset.dims else np.ones(1)

    @property
    def variance_cards(self) -> dict[str, str]:
        return {"BUNIT": "Jy2" if self.cards["BUNIT"] == "Jy" else "DN2/s2"}

    def __len__(self) -> int:
        return self.dataset.sizes["exposure"]

    def planes(self, exposures: slice, variance: bool = False) -> np.ndarray:
        """Their values or variance as (exposure, wavelength, y, x), with NaN where neither measured nor filled."""
        name = "variance" if variance else "flux" if "flux" in self.dataset else "rate"
        some = self.dataset[[name, "dq"]].reset_coords(drop=True).isel(exposure=exposures).compute()
        dq = some["dq"].values
        lost = dq & (flags.DO_NOT_USE | flags.FILLED) == flags.DO_NOT_USE
        planes = np.where(lost | (dq & flags.REFERENCE > 0), np.nan, some[name].values)
        scale = self.scale[exposures, :, None, None] ** (2 if variance else 1)
        return planes.reshape(len(dq), -1, *dq.shape[-2:]) * scale

    def each(self, variance: bool = False) -> Iterator[np.ndarray]:
        """One exposure's planes after another. They are computed a few at a time, so that a shared sky is read once."""
        count = int(np.clip(_VOXELS_AT_ONCE * len(self) // self.dataset["dq"].size, 1, _EXPOSURES_AT_ONCE))
        for start in range(0, len(self), count):
            yield from self.planes(slice(start, start + count), variance)


def working_angles(sequence: Sequence, fwhm: float) -> tuple[float, float]:
    """The radii in pixels between which rings about the star are usable: beyond one FWHM and any saturated core.

    If no ring is whole, as when the star is at the field's edge, they hold all that is usable.
    """
    middle = len(sequence) // 2
    (known,) = np.isfinite(sequence.planes(slice(middle, middle + 1)))
    x, y = np.median(sequence.centres[middle], axis=0)
    usable = known.sum(axis=0) >= 0.5 * known.any(axis=(1, 2)).sum()
    rows, columns = np.indices(usable.shape)
    counts = np.bincount(np.hypot(columns - x, rows - y).astype(int).ravel(), usable.ravel())
    area = np.pi * (2 * np.arange(len(counts)) + 1)
    whole = np.flatnonzero(counts >= _WHOLE * area - 2)  # a ring's count of pixels strays from its area
    rings = whole if (whole > fwhm).any() else np.flatnonzero(counts)
    return max(float(rings[0]), fwhm, 1.0), float(rings[-1] + 1)


def nearest_filled(plane: np.ndarray) -> np.ndarray:
    """The plane with each NaN replaced by the nearest value."""
    holes = np.isnan(plane)
    if holes.all() or not holes.any():
        return np.nan_to_num(plane)
    return plane[tuple(ndimage.distance_transform_edt(holes, return_distances=False, return_indices=True))]


def for_pyklip(sequence: Sequence) -> Files:
    """One file with the arguments of `GenericData`, a frame for each exposure and wavelength; and their variance.

    Programs unpack the first file's five units, so it must get no more.
    """
    count, bins = len(sequence), len(sequence.wavelength)
    shape = (count * bins, *sequence.dataset["dq"].shape[-2:])
    hdus = [
        image_in_pieces(None, shape, sequence.each(), sequence.cards),
        image("CENTERS", sequence.centres.reshape(-1, 2), {"BUNIT": "pixel"}, "float64"),
        image("PARANGS", sequence.angles.repeat(bins), {"BUNIT": "deg"}, "float64"),
        image("WVS", np.tile(sequence.wavelength, count), {"BUNIT": "um"}, "float64"),
        image("FILENUMS", np.arange(count).repeat(bins), {}, "int32"),
    ]
    yield "pyklip", itertools.chain(*hdus)
    yield "pyklip_variance", image_in_pieces(None, shape, sequence.each(variance=True), sequence.variance_cards)


def for_vip(sequence: Sequence) -> Files:
    """A cube of square frames with the star on the middle pixel and no NaN, its mask and variance, and its axes."""
    far_side = np.array(sequence.dataset["dq"].shape[:-3:-1]) - 1 - sequence.centres
    half = int(np.ceil(max(sequence.centres.max(), far_side.max()) - 1e-6))
    frame, spectral = (2 * half + 1,) * 2, "wavelength" in sequence.dataset.dims
    shape = (len(sequence.wavelength), len(sequence), *frame)
    with tempfile.TemporaryFile() as file:  # a sequence may exceed memory
        cube, valid, variance = np.memmap(file, np.float32, "w+", shape=(3, *shape))
        for index, both in enumerate(zip(sequence.each(), sequence.each(variance=True), strict=True)):
            for step, (plane, noise) in enumerate(zip(*both, strict=True)):
                move = np.eye(2), sequence.centres[index, step, ::-1] - half, frame
                cube[step, index] = ndimage.affine_transform(nearest_filled(plane), *move, mode="nearest")
                valid[step, index] = ndimage.affine_transform(np.float32(np.isfinite(plane)), *move, order=1) > 0.5
                variance[step, index] = ndimage.affine_transform(nearest_filled(noise), *move, order=1, mode="nearest")
        yield "cube", image(None, cube if spectral else cube[0], sequence.cards)
        yield "valid", image(None, valid if spectral else valid[0], {}, "uint8")
        yield "variance", image(None, variance if spectral else variance[0], sequence.variance_cards)
    yield "angles", image(None, np.unwrap(sequence.angles, period=360), {"BUNIT": "deg"}, "float64")
    if spectral:
        yield "wavelengths", image(None, sequence.wavelength, {"BUNIT": "um"}, "float64")
