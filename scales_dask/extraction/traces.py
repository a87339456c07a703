"""The optics, cut into wavelength bins and tabulated for the kernels."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import fft, sparse

from ..core.compiled import kernel
from .bins import Bins, choose_bins, fitted_edges, with_guards
from .coupling import couple
from .kernels.memory import LINE, aligned
from .kernels.splines import grid_size, offsets, reach_of, resized
from .kernels.vectors import HALF_LANES
from .psflet import Optics
from .window import Window

SAMPLED_LENSLETS = 30  # to follow a bin's length over the field
FAINT_RIM = 0.75  # pixels at the ends of a psflet that is drawn out over a bin, with under 1e-4 of its light
DEEPEST_DIP = 0.01  # that sharpening may make beside an unresolved line, as a share of its flux
MOST_SHARPENING = 0.1


class Tables(NamedTuple):
    """What the kernels know of the traces. Bins, with their guards, run in the order of rising detector y."""

    x: np.ndarray  # (lenslet, bin): the centre of the voxel's light
    y: np.ndarray
    edge_x: np.ndarray  # (lenslet, bin + 1)
    edge_y: np.ndarray
    lean: np.ndarray  # (bin + 1,): `Optics.centroids` at the edges
    field: np.ndarray  # (lenslet, term)
    stamps: np.ndarray  # (bin, steps, vector, v, term, HALF_LANES): splines of the psflet averaged over the bin
    profiles: (
        np.ndarray
    )  # (term, bin, coefficient): splines of the profile along a detector row, split by their place in a pixel
    reach: int  # a voxel covers this many rows above and below its central one
    width: int  # and this many pixels of each row, about the trace
    band: int  # a voxel shares light with fewer than this many of those that follow it; a multiple of four

    @property
    def pieces(self) -> tuple[int, ...]:
        """Where those pixels' vectors begin. A tuple's length is known when compiling, so loops over it unroll."""
        return tuple(range(0, self.width, HALF_LANES))


class Flexure(NamedTuple):
    """A turn about the detector's centre, in degrees anticlockwise, and then a shift in pixels."""

    shift: np.ndarray  # (x, y)
    turn: float = 0.0

    def moved(self, xy: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
        """Where points of the scan, with x and y along the first axis, now lie on a detector of this shape."""
        centre = complex(shape[1] - 1, shape[0] - 1) / 2
        turned = (xy[0] + 1j * xy[1] - centre) * np.exp(1j * np.radians(self.turn)) + centre
        return np.stack([turned.real + self.shift[0], turned.imag + self.shift[1]])


@dataclass(frozen=True)
class Traces:
    """The traces of all lenslets, or of some. `optics` always describes them all."""

    optics: Optics
    bins: Bins
    order: slice  # turns rising wavelength into rising y, and back
    across: np.ndarray  # the unit vector (x, y) at right angles to the traces, toward +x
    lenslets: np.ndarray  # their places in the lists of `optics`
    tables: Tables
    links: sparse.csr_array  # of all lenslets: about how much of one's light another's fit takes up
    sharpening: np.ndarray  # (bin - 1,): the share of their difference by which optimal bins are drawn apart
    shift: np.ndarray  # (x, y), which the tables do not include

    @property
    def nbytes(self) -> int:
        return sum(getattr(table, "nbytes", 0) for table in self.tables)

    @property
    def along(self) -> np.ndarray:
        """The unit vector (x, y) along the traces, toward +y."""
        return np.array([-self.across[1], self.across[0]])

    @property
    def first_in_band(self) -> int:
        """How many of the tables' bins are guards before the band's first."""
        return list(self.bins.guards)[self.order][0]

    @property
    def lags(self) -> int:
        """How many bins apart two voxels of a lenslet can be and still share much light."""
        return max(3, int(np.ceil(2.5 * self.optics.fwhm / self.bins.width)))

    @property
    def overhang(self) -> float:
        """How many rows a trace lights beyond the ends of its band."""
        return 1.5 * self.optics.fwhm

    @cached_property
    def left_to_right(self) -> np.ndarray:
        """The lenslets in the order in which their traces cross any one row."""
        middle = self.tables.x.shape[1] // 2
        return np.argsort(self.tables.x[:, middle] * self.across[0] + self.tables.y[:, middle] * self.across[1])

    @cached_property
    def boxes(self) -> np.ndarray:
        """Each trace's least and greatest y and x, the latter among a few places along it."""
        y, last = self.tables.edge_y, self.tables.x.shape[1]
        x = np.array([self.tables.edge_x[:, last * k // 6] for k in range(7)])
        return np.array([y[:, 0], y[:, -1], x.min(axis=0), x.max(axis=0)])

    def _near(self, window: Window, flexure: Flexure) -> np.ndarray:
        """The lenslets whose light may reach the window after a flexure."""
        (dx, dy), turned = flexure.shift, np.radians(abs(flexure.turn)) * max(self.optics.shape)
        (y0, y1, x0, x1), window = self.boxes, window.grown(self.margin + int(turned))
        return np.flatnonzero(
            (y1 > window.y0 - dy) & (y0 < window.y1 - dy) & (x1 > window.x0 - dx) & (x0 < window.x1 - dx)
        )

    def window(self) -> Window:
        """The pixels of the detector that the traces light."""
        (y0, _, x0, _), (_, y1, _, x1), (dx, dy) = self.boxes.min(axis=1), self.boxes.max(axis=1), self.shift
        box = Window(*(round(float(end)) for end in (y0 + dy, y1 + dy, x0 + dx, x1 + dx)))
        return box.grown(self.margin).common(Window(0, self.optics.shape[0], 0, self.optics.shape[1]))

    def moved(self, flexure: Flexure, window: Window | None = None) -> "Traces":
        """The scan's traces after a flexure, or only those that may then reach a window."""
        traces = self.only(self._near(window, flexure)) if window else self
        tables, angle = traces.tables, float(np.radians(flexure.turn))
        if angle:
            x, y = _turned(tables.x, tables.y, angle, *self.optics.shape)
            edge_x, edge_y = _turned(tables.edge_x, tables.edge_y, angle, *self.optics.shape)
            tables = tables._replace(x=x, y=y, edge_x=edge_x, edge_y=edge_y)
        moved = replace(traces, tables=tables, shift=flexure.shift)
        vars(moved)["left_to_right"] = traces.left_to_right  # no flexure changes it
        return moved

    @property
    def margin(self) -> int:
        """How far from a trace its light is followed, in pixels."""
        return max(self.tables.reach, self.tables.width // 2, int(self.overhang)) + 4

    def only(self, which: np.ndarray) -> "Traces":
        """As if there were no other traces."""
        kept = {name: getattr(self.tables, name)[which] for name in ("x", "y", "edge_x", "edge_y", "field")}
        return replace(self, lenslets=self.lenslets[which], tables=self.tables._replace(**kept))


@kernel
def _turned(x: np.ndarray, y: np.ndarray, angle: float, height: int, width: int) -> np.ndarray:
    sine, versine, turned = np.float32(np.sin(angle)), np.float32(1 - np.cos(angle)), np.empty((2, x.size), np.float32)
    for k in range(x.size):
        u, v = x.flat[k] - np.float32((width - 1) / 2), y.flat[k] - np.float32((height - 1) / 2)
        turned[0, k], turned[1, k] = x.flat[k] - (sine * v + versine * u), y.flat[k] + (sine * u - versine * v)
    return turned.reshape(2, *x.shape)


def build_traces(part: xr.Dataset, bins: int | None, guard_reach: tuple[float, float] = (0, 0)) -> Traces:
    optics = Optics.from_dataset(part)
    return _tabulate(optics, with_guards(choose_bins(optics, bins), optics, guard_reach))


def _tabulate(optics: Optics, bins: Bins) -> Traces:
    first_y, last_y = optics.mean_track(optics.band)[1]
    order = slice(None, None, 1 if last_y > first_y else -1)
    edges = fitted_edges(optics, bins)[order]
    centres = (edges[1:] + edges[:-1]) / 2
    at_edges = optics.positions(edges)
    at_centres = (at_edges[..., 1:] + 4 * optics.positions(centres) + at_edges[..., :-1]) / 6  # Simpson's rule
    spans = np.diff(at_edges)
    slopes = spans[0].mean(axis=0) / spans[1].mean(axis=0)
    reach = int(np.ceil(optics.radius + max(np.abs(spans).max() / 2 - FAINT_RIM, 0)))
    width = HALF_LANES * int(np.ceil((2 * optics.radius * np.hypot(1, np.abs(slopes).max()) + 1) / HALF_LANES))
    terms = optics.field()
    sample = np.random.default_rng(0).permutation(len(terms))[:SAMPLED_LENSLETS]
    stamps, profiles = [], []
    for psflet, span, slope in zip(optics.psflets(centres), spans[:, sample].T, slopes, strict=True):
        stamps.append(_smeared(resized(psflet, reach, optics.steps), terms[sample], span, optics.steps))
        profiles.append(_row_profile(psflet, slope, width, optics.steps))
    arrays = (*at_centres, *at_edges, optics.centroids(edges), terms)
    x, y, edge_x, edge_y, lean, terms = (np.array(a, np.float32, order="C") for a in arrays)
    stamp_table, profile_table = _planes(np.array(stamps), width, optics.steps), aligned(np.stack(profiles, axis=1))
    extent, band = 2 * optics.radius, 4  # beyond that, two columns overlap by less than rounding
    while (y[:, band:] - y[:, :-band] < extent).any():
        band += 4
    tables = Tables(x, y, edge_x, edge_y, lean, terms, stamp_table, profile_table, reach, width, band)
    dx, dy = ((edge[:, -1] - edge[:, 0]).mean() for edge in (edge_x, edge_y))
    across = np.array([dy, -dx], float) / np.hypot(dx, dy)
    # Guards touch the next trace's, but what passes between them dies out long before a trace's other end.
    first = list(bins.guards)[order][0]
    in_band = np.s_[:, first : first + len(bins.edges)]
    links = couple(np.ascontiguousarray(edge_x[in_band]), np.ascontiguousarray(edge_y[in_band]), optics, across[0])
    lengths = np.hypot(*spans).mean(axis=0)
    pairs = zip(optics.psflets(edges[1:-1])[:, 0], lengths[1:], strict=True)
    sharpening = np.array([_sharpening(psflet, length, optics.steps) for psflet, length in pairs], np.float32)
    return Traces(optics, bins, order, across, np.arange(len(x)), tables, links, sharpening, np.zeros(2))


def _sharpening(psflet: np.ndarray, length: float, steps: int) -> float:
    """As much as undoes the blur in bins of this length, or less if a line would then ring."""
    # The row fits weight the psflet by its own cross-profile. The spline smooths that, and so does sharing out a row.
    blur = np.convolve(psflet @ psflet.sum(axis=0), np.convolve([1, 4, 1], [1, *[2] * (steps - 1), 1]))
    blur, edges = blur / blur.sum(), (np.arange(len(blur) + 1) - len(blur) / 2) / steps / length
    places = np.arange(-4, 6) - np.arange(8)[:, None] / 8  # of the bins' edges, for a line at each place in its bin
    line = np.diff(np.interp(places, edges, np.r_[0, blur.cumsum()]))
    most = (line[:, 1:-1] + DEEPEST_DIP) / np.maximum(np.diff(line, 2), 1e-9)
    return float(np.clip(min(most.min(), blur @ (edges[1:] + edges[:-1]) ** 2 / 8), 0, MOST_SHARPENING))


def _smeared(psflet: np.ndarray, terms: np.ndarray, spans: np.ndarray, steps: int) -> np.ndarray:
    """The field terms of the psflet drawn out along a bin, which spans (dx, dy) for the lenslets with these terms."""
    size = psflet.shape[-1]
    kx, ky = fft.rfftfreq(size, 1 / steps), fft.fftfreq(size, 1 / steps)[:, None]
    spectra = np.tensordot(terms, fft.rfft2(psflet), 1)
    spectra *= np.sinc(kx * spans[:, 0, None, None] + ky * spans[:, 1, None, None])
    return fft.irfft2(np.tensordot(np.linalg.pinv(terms, rcond=1e-6), spectra, 1), (size, size))


def _planes(splines: np.ndarray, width: int, steps: int) -> np.ndarray:
    """The coefficients of the middle 2 × reach by `width` pixels, which hold the light, split by their place in one."""
    reach = reach_of(splines.shape[-1], steps)
    margins = [(0, 0), (0, 0), (steps, splines.shape[-1] - steps * (2 * reach + 1)), (steps * width,) * 2]
    padded = np.pad(splines[:, :, steps : steps * (2 * reach + 1)], margins)
    middle = padded[..., steps * (reach + 1 + width // 2) :][..., : steps * width]
    return aligned(middle.reshape(*middle.shape[:-1], -1, HALF_LANES, steps).transpose(0, 5, 3, 2, 1, 4))


def _row_profile(psflet: np.ndarray, slope: float, width: int, steps: int) -> np.ndarray:
    """What one detector row sees of an even spectrum on a trace of slope dx/dy, for each field term."""
    reach = max(width // 2, reach_of(psflet.shape[-1], steps) + 1)
    psflet, size = resized(psflet, reach, steps), grid_size(reach, steps)
    slide = np.exp(2j * np.pi * fft.rfftfreq(size, 1 / steps) * slope * offsets(size, steps)[:, None])
    profile = fft.irfft((fft.rfft(psflet) * slide).sum(axis=-2), size) / steps
    profile = profile[:, steps * (reach - width // 2) :][:, : grid_size(width // 2, steps)]
    planes = np.stack([profile[:, u::steps] for u in range(steps)], axis=1)
    planes = np.pad(planes, ((0, 0), (0, 0), (0, width + HALF_LANES - planes.shape[-1]))).reshape(len(planes), -1)
    return np.pad(planes, ((0, 0), (0, -planes.shape[1] % LINE)))
