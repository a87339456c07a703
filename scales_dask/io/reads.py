"""The reads of an exposure, or of a list of them, as a lazy array."""

import glob
import math
import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..core.errors import InputError, NotScalesError
from ..core.identity import digest
from ..core.variables import ATTRS, IMAGE, portable, shared_attrs
from ..instrument import edits, readout, window
from ..instrument import keywords as header
from ..instrument.exposure import DIFFERENCE
from ..instrument.labels import from_cards, labels
from . import files, names, staging
from .fits import rates, raw
from .fits.headers import COMMENTARY, STRUCTURAL
from .fits.images import Image
from .sources import find_inputs
from .tiles import Section, TiledArray, tile_chunks
from .zarr import stores
from .zarr.ingest import open_input


def open_reads(
    path: files.PathLike | Iterable[files.PathLike],
    *,
    chunks: Any = None,
    frame_time: float | None = None,
    keywords: Mapping[str, Any] | None = None,
) -> xr.DataArray:
    """Open exposures lazily: only their headers are read, and each task later reads only its own rows.

    Parameters
    ----------
    path : path or URL, or a list of them
        A FITS file, plain, packed or tile-compressed, or an exposure in an ingested store. A folder, a glob or
        an ``@list.txt`` stands for the list of its files, as for `reduce`. The files of a list must agree in their size
        and number of reads.
    chunks : optional
        As in xarray, for example ``{"y": 64}``. By default a chunk is all reads of some rows, about 4 MB.
    frame_time : float, optional
        Seconds between reads, in place of EXPTIME / NREADS.
    keywords : mapping, optional
        Values that replace the header's. An empty value removes the keyword.

    Returns
    -------
    xarray.DataArray
        Reads in DN on (read, y, x) or (ramp, read, y, x), with `exposure` in front for a list. They are uint16 if
        every file's are, and otherwise float32, with NaN for undefined pixels. Each exposure's `time`, `frame_time`,
        `target`, `mode`, angles and so on are coordinates, and the attrs hold the keywords that all share. A 2-D
        file gives rates (y, x) in DN/s, with the coordinates `variance` and `dq` from its UNCERT and DQ, and
        `applied` for the corrections that it has had.

    Raises
    ------
    InputError
        If a file cannot be used. The message gives the cause and the remedy.

    Examples
    --------
    >>> one = sd.open_reads("raw/ss261221_00043.fits")
    >>> night = sd.open_reads("raw/ss261221_0004[3-9].fits")
    >>> night.sel(exposure=night.target == "HR 8799").isel(y=100, x=200).plot(hue="exposure")
    """
    given: list[Any] = [path] if isinstance(path, str | os.PathLike) else list(path)
    expanded = [find_inputs(each) if _stands_for_many(os.fspath(each)) else None for each in given]
    single = isinstance(path, str | os.PathLike) and expanded == [None]
    paths = [found for each, many in zip(given, expanded, strict=True) for found in many or [each]]
    if not paths:
        raise InputError("open_reads", "was given no file", "check the folder and the pattern")
    if frame_time is not None and not 0 < frame_time < math.inf:
        raise InputError(paths[0], f"frame_time is {frame_time}", "give the seconds between reads")
    corrections = _corrections(keywords or {})
    inputs = [_open(files.resolve(each), frame_time, corrections) for each in paths]
    first, exposures = inputs[0], [from_cards(each.attrs, each.sizes) for each in inputs]
    if single:
        sizes, coords = first.sizes, labels(exposures[0])
    else:
        _check_stack(inputs)
        distinct = _distinct_names([each.source for each in exposures])
        sizes = {"exposure": len(inputs), **first.sizes}
        coords = labels([replace(each, name=name) for each, name in zip(exposures, distinct, strict=True)])

    name, shape, tiles = next(iter(first.images)), tuple(first.sizes.values()), None
    for key in first.images:
        images = [each.images[key] for each in inputs]
        unsigned = key != "rate" and all(image.dtype == np.uint16 for image in images)
        section = Section.whole(images[0] if single else images, shape, np.uint16 if unsigned else np.float32)
        tiles = tiles or tile_chunks(sizes, section.dtype, chunks)
        coords[key] = xr.Variable(tuple(sizes), TiledArray.over(section, tiles), ATTRS.get(key))
    indices = _indices(*first.sizes.items())
    if not single:
        indices = xr.Coordinates({"exposure": coords.pop("exposure"), **indices.variables})
    variable, indexes = coords.pop(name), dict(indices.xindexes)
    variable.attrs = portable(shared_attrs([each.attrs for each in inputs]))
    coords["identity"].attrs = edits.note(variable.attrs)
    coords |= {str(dim): index.copy(deep=False) for dim, index in indices.variables.items()}
    array = xr.DataArray(
        variable, coords, name=name, indexes=indexes, fastpath=True
    )  # its checks would double the time
    if array.dtype == np.uint16:
        array.encoding["dtype"] = np.dtype(np.int32)  # netCDF 3 has no unsigned type
    return array


def _stands_for_many(path: str) -> bool:
    """Whether it is a folder, a glob or an @list. The name of a FITS file is answered with no look at the disk."""
    if (glob.has_magic(path) or path.startswith("@")) and not files.exists(path):  # a real name may hold brackets
        return True
    if names.is_fits(path) or not path.strip():
        return False
    source = files.resolve(path)
    with files.reading(source):
        if files.info(place := staging.located(source))["type"] != "directory":
            return False
        entries = files.listdir(place)
        is_exposure = "reads" in entries and names.is_store(source)
        return not is_exposure and (stores.MARK not in entries or stores.layout_of(place) == "raw")


def read_header(source: str, keywords: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, int]]:
    """The attrs and the sizes that `open_reads` would give one file, in a third of the time."""
    opened = _open(files.resolve(source), None, _corrections(keywords))
    return opened.attrs, opened.sizes


class _Opened(NamedTuple):
    attrs: dict[str, Any]
    sizes: dict[str, int]
    images: dict[str, Image]  # by the name of the variable


def _open(source: str, frame_time: float | None, corrections: dict[str, Any]) -> _Opened:
    found = open_input(source)
    attrs = {
        key: value for key, value in {**found.cards, **corrections}.items() if key not in corrections or value != ""
    }
    attrs.update(source=source, stem=names.stem_of(source), frame_shape=list(found.shape[-2:]))
    window.check(attrs)
    if corrections:
        attrs["corrected"] = sorted(corrections)
    attrs["identity"] = digest([found.identity, corrections, frame_time and float(frame_time)])
    attrs, image = header.one_date(attrs), found.images["DATA"]
    sizes = _sizes(found.shape, attrs, counts=image.dtype == np.uint16)
    if "read" in sizes:
        if "ramp" not in sizes:
            sizes["read"] = readout.reads_taken(attrs, sizes["read"])
        if sizes["read"] == 1:  # a bias, whose EXPTIME may be 0
            seconds = float(frame_time or rates.frame_time(attrs))
        else:
            seconds = float(frame_time or readout.frame_time(attrs, sizes["read"], sizes.get("ramp", 1)))
        attrs.update(reads=sizes["read"], frame_time=seconds, long_name="counts", units="DN")
        return _Opened(attrs, sizes, {"reads": image})
    if rates.is_difference(attrs):
        step, span = (0.0, float(frame_time)) if frame_time else readout.difference_timing(attrs)
        if not step:  # the first read is then taken to be at the reset
            attrs.pop("NREADS", None)
        attrs.update(reads=0, frame_time=step or span, applied=[DIFFERENCE], **ATTRS["rate"])
        return _Opened(attrs, sizes, {"rate": rates.PerSecond(image, span)})
    rates.check(attrs)
    seconds = float(frame_time or rates.frame_time(attrs))
    attrs.update(reads=0, frame_time=seconds, applied=rates.applied(attrs), **ATTRS["rate"])
    return _Opened(attrs, sizes, {"rate": image, **rates.errors_and_flags(found.images, attrs)})


@lru_cache(16)  # building indexes takes longer than reading a header
def _indices(*sizes: tuple[str, int]) -> xr.Coordinates:
    return xr.Coordinates({dim: (dim, np.arange(size), ATTRS.get(dim)) for dim, size in sizes})


def _check_stack(inputs: list[_Opened]) -> None:
    def contents(each: _Opened) -> str:
        *leading, (_, ny), (_, nx) = each.sizes.items()
        held = " of ".join(f"{size} {dim}s" for dim, size in leading) or ", ".join(each.images)
        return f"{held} on {ny} × {nx} pixels"

    for each in inputs:
        if contents(each) != contents(inputs[0]):
            cause = f"holds {contents(each)}, but {inputs[0].attrs['source']} holds {contents(inputs[0])}"
            raise InputError(each.attrs["source"], cause, "open each kind as a list of its own")


def _distinct_names(sources: list[str]) -> list[str]:
    """Each file's stem. Namesakes get the folders that tell them apart, as in night2/stem, or else a number."""
    stems = list(map(names.stem_of, sources))
    counts, distinct = Counter(stems), dict[str, None]()
    folders = {s: f"{files.parent(s)}/" for s, stem in zip(sources, stems, strict=True) if counts[stem] > 1}
    common = os.path.commonprefix(list(folders.values()))  # noqa: RUF071  (`commonpath` takes no URL)
    shared, numbers = common.rfind("/") + 1, Counter[str]()
    for source, stem in zip(sources, stems, strict=True):
        name = wanted = folders.get(source, "")[shared:] + stem
        while name in distinct:
            numbers[wanted] += 1
            name = f"{wanted}-{numbers[wanted] + 1}"
        distinct[name] = None
    return list(distinct)


def verify_reads(reads: xr.DataArray) -> None:
    """Find now the faults that only the pixels show: a broken packing or tile raises, and a wrong DATASUM warns.

    A plain file with no DATASUM is not read.
    """
    raw.verify(open_input(str(reads["source"].values)))


def _corrections(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Users' keywords as a header would hold them: in upper case, with numbers as numbers."""
    corrections = {}
    for name, value in keywords.items():
        key = name.strip().upper()
        if not re.fullmatch(r"[A-Z0-9_-]{1,8}", key) or STRUCTURAL.fullmatch(key) or key in COMMENTARY:
            raise InputError(f"--set {name}", "is not a keyword that can be set", "name one such as EXPTIME or IMTYPE")
        value = value.item() if isinstance(value, np.generic) else value
        if not isinstance(value, int):
            value = "" if value is None else str(value).strip()
            if re.fullmatch(r"[+-]?(0|[1-9]\d{0,14})(\.\d+)?", value, re.ASCII):
                value = float(value) if "." in value else int(value)
        corrections[key] = value
    return corrections


def _sizes(shape: tuple[int, ...], attrs: dict[str, Any], counts: bool) -> dict[str, int]:
    """The array's dimensions, without any leading axes of length one. Only a bias may be a single read."""
    source, ours = attrs["source"], header.is_scales(attrs)
    leading = list(shape[:-2])
    while leading and leading[0] == 1:
        leading.pop(0)
    problem = InputError if ours else NotScalesError
    if leading and (names.is_cube(attrs["stem"]) or "WAVE" in header.text(attrs, "CTYPE3")):
        raise NotScalesError(source, "is a spectral cube, not a ramp", "give the raw file instead")
    if len(leading) > 2:
        raise problem(source, f"has {len(shape)} axes", "give reads as (read, y, x) or (ramp, read, y, x)")
    if leading[-1:] == [1] or (not leading and rates.is_single_read(attrs, shape, counts)):
        if not ours or header.text(attrs, "IMTYPE").upper() != "BIAS":
            remedy = "take at least two reads; if it does hold rates, add --set BUNIT=DN/s"
            raise problem(source, "has a single read, which gives no rate", remedy)
        leading = leading or [1]
    return dict(zip(("ramp", "read")[2 - len(leading) :] + IMAGE, [*leading, *shape[-2:]], strict=True))
