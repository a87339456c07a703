"""Tables of numbers as their users have them, in astropy's formats or as plain text."""

import csv
import gzip
import io
import re
import unicodedata
import warnings
from collections import Counter
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table

from ..core import limits
from ..core.errors import InputError
from . import files
from .text import read_text

_FLAM = "erg / (s cm2 AA)"
_SPELLINGS = {"a": "AA", "å": "AA", "ang": "AA", "angstrom": "AA", "angstroms": "AA", "microns": "um", "um": "um"}
_SPELLINGS |= {"micron": "um", "micrometer": "um", "micrometers": "um", "nm": "nm", "nanometers": "nm", "jy": "Jy"}
_SPELLINGS |= {"jansky": "Jy", "flam": _FLAM, "fnu": "erg / (s cm2 Hz)", "photlam": "ph / (s cm2 AA)"}
_CELL = re.compile(r"[^\s(\[]+(?:\s*(?:\(.*?\)+|\[.*?\]))?|\(.*?\)+|\[.*?\]")  # between spaces, with any unit

Rows = list[tuple[int, list[str]]]  # each with the number of its line


def read_table(source: str) -> Table:
    with files.reading(source), files.open_binary(source) as file:
        content = file.read(limits.MAX_TEXT_BYTES)
    try:
        with warnings.catch_warnings(action="ignore"):  # about units that we go on to read ourselves
            if packed := content.startswith(b"\x1f\x8b"):
                content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(limits.MAX_TEXT_BYTES)
            if content.startswith(b"SIMPLE  ="):
                return Table.read(io.BytesIO(content), format="fits", unit_parse_strict="silent")
            if content.startswith((b"\x89HDF", b"PAR1")):
                return Table.read(io.BytesIO(content))
            return _from_text(content.decode() if packed else read_text(source), source)
    except InputError:
        raise
    except Exception as error:  # each of astropy's readers has errors of its own
        cause = f"is no table that can be read ({str(error).strip().splitlines()[0] if str(error) else 'damaged'})"
        raise InputError(source, cause, "give a CALSPEC file, or a table as ECSV, CSV or FITS") from error


def _from_text(text: str, source: str) -> Table:
    lines = [line for line in text.splitlines() if line.strip(' \t,;"')]
    if "<VOTABLE" in text[:4000].upper():
        return Table.read(io.BytesIO(text.encode()), format="votable")
    for mark, kind in ((r"#\s*%ECSV", "ecsv"), (r"\\|\|.*\|\s*$", "ipac"), (r"Byte-by-byte", "cds")):
        if any(re.match(mark, line.strip()) for line in lines[: 200 if kind == "cds" else 1]):
            return Table.read(lines, format=f"ascii.{kind}")
    return _from_plain_text(text.splitlines(), source)


def _from_plain_text(lines: list[str], source: str) -> Table:
    """Columns of numbers under a line of names, or of names and one of units. Titles and comments are passed over."""
    lines = [unicodedata.normalize("NFKC", line).replace("\N{MINUS SIGN}", "-") for line in lines]
    numeric = [line for line in lines if re.match(r'[\s",;|]*[-+]?[.,]?\d', line)]
    delimiter = next((d for d in ";\t|," if sum(d in line.strip() for line in numeric) > len(numeric) / 2), None)

    def cells(line: str) -> list[str]:
        if delimiter is None:
            return _CELL.findall(line)
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]

    rows = [(at, row) for at, line in enumerate(lines, 1) if any(row := cells(line.strip(" ").lstrip("#").lstrip(" ")))]
    data = [
        (at, row) for at, row in rows if sum(map(_is_number, row)) > 1 and not lines[at - 1].lstrip().startswith("#")
    ]
    if not data:
        raise InputError(source, "has no rows of numbers", "give a CALSPEC file, or a table as ECSV, CSV or FITS")
    above = [row for at, row in rows if at < data[0][0] and not any(map(_is_number, row))]
    header, width = above[-1] if above else [], Counter(len(row) for _, row in data).most_common(1)[0][0]
    if delimiter is None:
        data = _with_blanks(data, lines, max(len(row) for _, row in data), source)
    width = max(width, len(header), len(data[0][1]))
    used = [
        k for k in range(width) if _holds_numbers([row[k] for _, row in data if k < len(row)], any(header[k : k + 1]))
    ]
    for at, row in rows:
        if data[0][0] <= at <= data[-1][0] and any(map(_is_number, row)) and not lines[at - 1].lstrip().startswith("#"):
            if odd := [c for k, c in enumerate(row) if k in used and not _is_number(c) and re.search(r"\d", c)]:
                remedy = "write plain numbers, with no separator of thousands"
                raise InputError(source, f"line {at} has {odd[0]!r}", remedy)
            if any(map(_is_number, row[width:])):
                raise InputError(source, f"line {at} has more values than the others", "give each the same columns")
    if any("," in cell for _, row in data for cell in row if _is_number(cell)):
        written = [cell for _, row in data for cell in row if _is_number(cell)]
        if any("." in cell for cell in written) or all(re.fullmatch(r"[1-9]\d{0,2},\d{3}|[^,]*", c) for c in written):
            raise InputError(source, "has commas that may mark decimals or thousands", "write numbers as in 12345.6")
    columns = [[_number(row[k]) if k < len(row) else np.nan for _, row in data] for k in used]
    heads = [[row[k] for k in used] for at, row in rows if at < data[0][0] and len(row) > max(used)]
    heads = [row for row in heads if all(re.search(r"[^\W\d]", c) for c in row[:2]) and not any(map(_is_number, row))]
    heads = heads[-2:]
    names = heads[-1] if heads else [""] * len(used)
    if len(heads) == 2 and sum(unit_of(cell.strip("()[]")) is not None for cell in names) > 1:
        names = [f"{name} [{unit.strip('()[]')}]" for name, unit in zip(*heads, strict=True)]
    return Table(
        columns, names=[name if name and names.count(name) == 1 else f"{k}: {name}" for k, name in enumerate(names)]
    )


def _holds_numbers(cells: list[str], named: bool) -> bool:
    """Whether a column is one of numbers, whatever marks its blanks. So is one with a name and nothing in it."""
    return any(map(_is_number, cells)) or (named and bool(cells) and len(set(cells)) == 1)


def _with_blanks(data: Rows, lines: list[str], width: int, source: str) -> Rows:
    """Rows that spaces divide, with an empty cell for each that is missing. Only aligned columns show which that is."""
    counts = [sum(map(_is_number, row)) for _, row in data]
    spans = {at: [cell.span() for cell in _CELL.finditer(lines[at - 1].expandtabs())] for at, _ in data}
    full = np.array([spans[at] for at, row in data if len(row) == width])
    starts, stops = full[..., 0].min(axis=0), full[..., 1].max(axis=0)
    padded = any(re.search(r"\S\s\s+\S", lines[at - 1]) for at, _ in data)
    aligned, needed = padded and (stops[:-1] < starts[1:]).all(), max(counts)
    result = []
    for at, row in data:
        if len(row) < needed:
            columns = [np.flatnonzero((starts < stop) & (stops > start)).tolist() for start, stop in spans[at]]
            cells = {column[0]: cell for column, cell in zip(columns, row, strict=True) if len(column) == 1}
            if not aligned or len(cells) < len(row):
                raise InputError(
                    source, f"line {at} lacks a value, which may be any column's", "write nan in its place"
                )
            row = [cells.get(k, "") for k in range(width)]
        result.append((at, row))
    return result


def numbers_of(column: Any) -> np.ndarray:
    """A table's column as floats, with NaN for whatever is masked or is no number."""
    values: Any = np.ma.asarray(column.value if isinstance(column, u.Quantity) else column).ravel()
    if values.dtype.kind in "fiu":
        return values.astype(float).filled(np.nan)
    return np.array([_number(cell.strip()) for cell in values.astype(str).filled("")])


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([ed][-+]?\d+)?|nan", cell, re.IGNORECASE))


def _number(cell: str) -> float:
    return float(cell.lower().replace(",", ".").replace("d", "e")) if _is_number(cell) else np.nan


def unit_of(text: Any) -> Any:
    """A unit as astropy, CALSPEC or a person spells it; None if it is none."""
    text = str(text or "").strip().replace("µ", "u").replace("μ", "u").replace("²", "2")
    text = re.sub(r"(?i)\bergs\b", "erg", re.sub(r"\bsec\b", "s", _SPELLINGS.get(text.lower(), text)))
    text = re.sub(r"(?i:\b(?:angstroms?|ang|å)\b)|\bA\b", "AA", re.sub(r"(?i)\bmicrons\b", "um", text))
    with warnings.catch_warnings(action="ignore"):
        unit = u.Unit(text, parse_strict="silent")
    return None if not text or isinstance(unit, u.UnrecognizedUnit) else unit
