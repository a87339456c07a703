"""What a file's name says."""

import re
from collections.abc import Collection, Iterable

from . import files

BESIDE_RAW = ("qramp", "dramp")  # the endings of the ramps that the instrument has fitted
STORE = ".zarr"
CALIBRATION = f"calibration{STORE}"  # where `reduce` keeps it in OUT
_PACKED = r"\.(gz|bz2|xz|lzma|zip|z|zst)"
_FITS = re.compile(rf"\.(fits|fit|fts)(\.fz)?({_PACKED})?$|\.fz$|(?<=s[si]\d{{6}}_\d{{5}}){_PACKED}$", re.IGNORECASE)
# The endings that the instrument, SCALES-DRP and we add to the stem of a raw file.
_RATES = re.compile(
    r"_([qd]ramp|L1|L1_ramp|ql|mbias|([\d.]+s_)?mdark|mflatlamp|mflatlens|[\d.]+_mcalunit)$", re.IGNORECASE
)
_CUBE = re.compile(r"_((opt|chi)_(L2|cube)|L2|ql_cube|cube_flatlens)$", re.IGNORECASE)


def is_fits(source: str) -> bool:
    return bool(_FITS.search(files.basename(source)))


def is_packed(source: str) -> bool:
    return bool(re.search(rf"({_PACKED}|\.fz)$", source, re.IGNORECASE))


def is_store(source: str) -> bool:
    return files.basename(source).endswith(STORE)


def stem_of(source: files.PathLike) -> str:
    """A file's name without the endings of its format. Keck's archive puts dots inside a stem."""
    name = files.basename(source)
    stem = name.removesuffix(STORE) if name.endswith(STORE) else _FITS.sub("", name)
    return stem if stem.strip(".") else name


def rate_ending(stem: str) -> str:
    """The ending, in lower case, that marks a fitted ramp, such as "qramp" or "l1"; empty if there is none."""
    return match[1].lower() if (match := _RATES.search(stem)) else ""


def is_cube(stem: str) -> bool:
    return bool(_CUBE.search(stem))


def raw_stem(stem: str) -> str:
    """The stem of the raw file from which a file of this stem was made."""
    return _RATES.sub("", _CUBE.sub("", stem))


def originals(paths: Iterable[str], known: Collection[str] = ()) -> list[str]:
    """One of these files for each exposure: the raw one, or else a ramp that the instrument has fitted.

    Packed copies, cubes and the quicklook's slopes are left out, as is all that was made from one of the `known` stems.
    """
    by_stem = {stem_of(path): path for path in sorted(paths, key=len, reverse=True)}

    def is_made(stem: str) -> bool:
        raw, ending = raw_stem(stem), rate_ending(stem)
        better = [raw, f"{raw}_qramp"] if ending == "dramp" else [raw] if raw != stem else []
        return is_cube(stem) or ending == "ql" or any(each in by_stem or each in known for each in better)

    return [path for stem, path in by_stem.items() if not is_made(stem)]
