"""A part of a calibration: a few arrays that are measured together, and what they are valid for."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from threading import Condition
from typing import Any

import xarray as xr
from cachetools import LRUCache, cached

from ..instrument.window import Window

CACHE_BYTES = 1 << 30
BAD_PIXEL_MASKS = {"noise": "unstable", "dark": "hot", "flat": "dead", "mask": "bad_pixels"}  # by kind of part


@dataclass(frozen=True, eq=False)
class CalibrationPart:
    """A handle on one part. A stored part pickles as its address, and each process loads it once.

    `attrs` holds `kind`, `identity` and the set-up that the part is valid for. `origin` is the arrays
    themselves, or a picklable function that reads them. `folder` is the store or the folder of reference files
    that holds them, and is empty for a part that is only in memory.
    """

    attrs: dict[str, Any]
    origin: xr.Dataset | Callable[[], xr.Dataset] = field(repr=False)
    folder: str = ""

    @property
    def kind(self) -> str:
        return str(self.attrs["kind"])

    @property
    def identity(self) -> str:
        """A hash of all that the arrays depend on."""
        return str(self.attrs["identity"])

    @property
    def key(self) -> str:
        """The identity, and the pixels that it has been sized or cut to."""
        return f"{self.identity}-{self.attrs.get('shape')}{self.attrs.get('window', '')}"

    def load(self) -> xr.Dataset:
        """The arrays, in memory. They are shared, so treat them as read-only."""
        return self.origin if isinstance(self.origin, xr.Dataset) else _cached(self)

    def derive(self, make: Callable[..., Any], *args: Any) -> Any:
        """`make(self.load(), *args)`, worked out once in each process. The result needs an `nbytes`."""
        return _cached(self, make, *args)

    def sized(self, shape: tuple[int, int]) -> "CalibrationPart":
        """The part for a frame of this size. One that holds only numbers has no size of its own."""
        if self.attrs["shape"]:
            return self
        return CalibrationPart({**self.attrs, "shape": list(shape)}, partial(_broadcast, self, shape), self.folder)

    def cut(self, window: Window) -> "CalibrationPart":
        """A full frame's part, for a window of that frame."""
        attrs = {**self.attrs, "shape": list(window.shape), "window": str(window), "cut_from": self.attrs["shape"]}
        return CalibrationPart(attrs, partial(_cut, self, window), self.folder)

    def __dask_tokenize__(self) -> str:
        return self.key


Parts = Mapping[str, CalibrationPart]  # by kind


def _broadcast(part: CalibrationPart, shape: tuple[int, int]) -> xr.Dataset:
    return part.load().expand_dims(y=shape[0], x=shape[1])


def _cut(part: CalibrationPart, window: Window) -> xr.Dataset:
    return part.load().isel(y=window.rows, x=window.columns).copy(deep=True)


@cached(
    LRUCache(CACHE_BYTES, getsizeof=lambda value: value.nbytes),
    key=lambda part, *work: (part.key, *work),
    condition=Condition(),  # threads that want the same entry wait for the first
)
def _cached(part: Any, make: Callable[..., Any] | None = None, *args: Any) -> Any:
    return make(part.load(), *args) if make else part.origin().load()
