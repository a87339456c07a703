"""A standard star's true spectrum, from a table as its users have it."""

import csv
import gzip
import io
import re
import unicodedata
import warnings
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table
from scipy.integrate import cumulative_trapezoid

from ..core import limits
from ..core.errors import InputError
from ..io import files
from ..io.text import read_text

# The usual ends, in µm, of the Mauna Kea filters. SCALES's own curves are not published.
FILTERS = {"j": (1.17, 1.33), "h": (1.49, 1.78), "kp": (1.95, 2.29), "ks": (1.99, 2.31), "k": (2.03, 2.37)}
FILTERS |= {"lp": (3.43, 4.13), "ms": (4.57, 4.79), "mp": (4.57, 4.79)}
_FLAM = "erg / (s cm2 AA)"
_SPELLINGS = {"a": "AA", "å": "AA", "ang": "AA", "angstrom": "AA", "angstroms": "AA", "microns": "um", "um": "um"}
_SPELLINGS |= {"micron": "um", "micrometer": "um", "micrometers": "um", "nm": "nm", "nanometers": "nm", "jy": "Jy"}
_SPELLINGS |= {"jansky": "Jy", "flam": _FLAM, "fnu": "erg / (s cm2 Hz)", "photlam": "ph / (s cm2 AA)"}
_ERRORS = re.compile(r"err|unc|sig|std|fwhm|width|delta|^e_|^d_?(f|w|lam)", re.IGNORECASE)
_NAMED_UNIT = re.compile(r"(.*?)\s*(?:\((.*)\)|\[(.*)\]|[_ ]([^_ ]+))\s*")
_EXAMPLE = 'name the columns as in "wavelength (um), flux (Jy)", or save it as ECSV or FITS with units'
_GAP = 0.1  # the share of its wavelength that a table may skip within the band


def filter_key(name: str) -> str:
    return name.lower().replace("'", "p")


def filter_band(name: str, band: tuple[float, float] | None) -> tuple[float, float]:
    """The ends of one of the imager's filters, unless they are given."""
    if band is None and not (band := FILTERS.get(filter_key(name))):
        raise InputError(f"the filter {name}", "has no known band", "give its ends in µm, as in --band 3.4 4.1")
    if not 0.9 <= band[0] < band[1] <= 5.59:
        raise InputError("--band", f"is {band[0]:g} to {band[1]:g}", "give rising ends in µm, between 0.9 and 5.59")
    return band


def bin_means(microns: np.ndarray, values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The mean in each bin of a curve that is straight between its points."""
    total = cumulative_trapezoid(values, microns, initial=0)

    def up_to(edge: np.ndarray) -> np.ndarray:
        at = np.clip(np.searchsorted(microns, edge) - 1, 0, len(microns) - 1)
        return total[at] + (edge - microns[at]) * (values[at] + np.interp(edge, microns, values)) / 2

    return (up_to(high) - up_to(low)) / (high - low)


def true_spectrum(table: Any, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The star's flux density in Jy, averaged over the photons of each bin."""
    source = "the standard's spectrum" if isinstance(table, Table) else files.resolve(table)
    microns, jansky = _columns(table if isinstance(table, Table) else read_table(source), source)
    known = np.isfinite(microns) & np.isfinite(jansky) & (microns > 0) & (jansky > 0)
    microns, group = np.unique(microns[known], return_inverse=True)
    jansky = np.bincount(group, jansky[known]) / np.bincount(group)
    band = f"{low.min():.4g} to {high.max():.4g} µm"
    if len(microns) < 2 or microns[0] > low.min() * 1.0001 or microns[-1] < high.max() * 0.9999:
        covered = f"covers {microns[0]:.4g} to {microns[-1]:.4g} µm" if len(microns) else "has no positive flux"
        raise InputError(source, f"{covered}, and the band is {band}", "check its units, or extend it with a model")
    gaps = np.diff(np.log(microns)) * (microns[1:] > low.min()) * (microns[:-1] < high.max())
    if gaps.max() > max(_GAP, 5 * np.median(np.diff(np.log(microns)))):
        cause = f"has no flux from {microns[gaps.argmax()]:.4g} to {microns[gaps.argmax() + 1]:.4g} µm"
        raise InputError(source, f"{cause}, and the band is {band}", "fill the gap with a model")
    # Between far points a star's spectrum is nearer to a power law than to a straight line.
    fine = np.union1d(microns, np.geomspace(low.min(), high.max(), 2000))
    jansky = np.exp(np.interp(np.log(fine), np.log(microns), np.log(jansky)))
    return bin_means(fine, jansky / fine, low, high) / bin_means(fine, 1 / fine, low, high)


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
            return re.findall(r"[^\s(\[]+(?:\s*(?:\(.*?\)+|\[.*?\]))?|\(.*?\)+|\[.*?\]", line)
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]

    rows = [(at, row) for at, line in enumerate(lines, 1) if any(row := cells(line.strip(" ").lstrip("#").lstrip(" ")))]
    data = [
        (at, row) for at, row in rows if sum(map(_is_number, row)) > 1 and not lines[at - 1].lstrip().startswith("#")
    ]
    if not data:
        raise InputError(source, "has no rows of numbers", "give a CALSPEC file, or a table as ECSV, CSV or FITS")
    used = [k for k, cell in enumerate(data[0][1]) if _is_number(cell)]
    for at, row in rows:
        numbers = [cell for cell in row if _is_number(cell)]
        if data[0][0] <= at <= data[-1][0] and numbers and not lines[at - 1].lstrip().startswith("#"):
            if odd := [c for k, c in enumerate(row) if c and k in used and not _is_number(c) and re.search(r"\d", c)]:
                raise InputError(
                    source, f"line {at} has {odd[0]!r}", "write plain numbers, with no separator of thousands"
                )
            if any(row[len(data[0][1]) :]):
                raise InputError(
                    source, f"line {at} has more values than line {data[0][0]}", "give each row the same columns"
                )
    if any("," in cell for _, row in data for cell in row if _is_number(cell)):
        written = [cell for _, row in data for cell in row if _is_number(cell)]
        if any("." in cell for cell in written) or all(re.fullmatch(r"[1-9]\d{0,2},\d{3}|[^,]*", c) for c in written):
            raise InputError(source, "has commas that may mark decimals or thousands", "write numbers as in 12345.6")
    columns = [[_number(row[k]) if k < len(row) else np.nan for _, row in data] for k in used]
    heads = [[row[k] for k in used] for at, row in rows if at < data[0][0] and len(row) > max(used)]
    heads = [row for row in heads if all(re.search(r"[^\W\d]", c) for c in row[:2]) and not any(map(_is_number, row))]
    heads = heads[-2:]
    names = heads[-1] if heads else [""] * len(used)
    if len(heads) == 2 and sum(_unit(cell.strip("()[]")) is not None for cell in names) > 1:
        names = [f"{name} [{unit.strip('()[]')}]" for name, unit in zip(*heads, strict=True)]
    return Table(
        columns, names=[name if name and names.count(name) == 1 else f"{k}: {name}" for k, name in enumerate(names)]
    )


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([ed][-+]?\d+)?|nan", cell, re.IGNORECASE))


def _number(cell: str) -> float:
    return float(cell.lower().replace(",", ".").replace("d", "e")) if _is_number(cell) else np.nan


def _unit(text: Any) -> Any:
    """A unit as astropy, CALSPEC or a person spells it; None if it is none."""
    text = str(text or "").strip().replace("µ", "u").replace("μ", "u").replace("²", "2")
    text = re.sub(r"(?i)\bergs\b", "erg", re.sub(r"\bsec\b", "s", _SPELLINGS.get(text.lower(), text)))
    text = re.sub(r"(?i:\b(?:angstroms?|ang|å)\b)|\bA\b", "AA", re.sub(r"(?i)\bmicrons\b", "um", text))
    with warnings.catch_warnings(action="ignore"):
        unit = u.Unit(text, parse_strict="silent")
    return None if not text or isinstance(unit, u.UnrecognizedUnit) else unit


def _columns(table: Table, source: str) -> tuple[np.ndarray, np.ndarray]:
    """Wavelengths in µm and flux densities in Jy. The columns are known by their units."""
    axes, fluxes = {}, {}
    for name in table.colnames:
        parts = _NAMED_UNIT.fullmatch(name)
        stem, written = (parts[1], next(filter(None, parts.groups()[1:]), "")) if parts else (name, "")
        stated = getattr(table[name], "unit", None)
        unit = stated if isinstance(stated, u.FunctionUnitBase) else _unit(stated) or _unit(written)
        if unit is None or table[name].dtype.kind not in "fiu" or _ERRORS.search(name):
            continue
        column = table[name].value if isinstance(table[name], u.Quantity) else table[name]
        values = np.ma.filled(np.ma.asarray(column).astype(float), np.nan).ravel() * unit
        if unit.is_equivalent(u.um, u.spectral()):
            axes[stem.strip().lower()] = values
        elif unit.is_equivalent(u.Jy, u.spectral_density(1 * u.um)):
            fluxes[name] = values
    if not (axes and fluxes):
        lacking = "flux density" if axes else "wavelength"
        raise InputError(
            source, f"has no column with units of {lacking} among {', '.join(table.colnames[:8])}", _EXAMPLE
        )
    plain = [name for name in fluxes if re.fullmatch(r"(?i)flux\s*([(\[].*)?", name)]
    with np.errstate(all="ignore"):
        microns = next(iter(axes.values())).to(u.um, u.spectral())
        first, *others = (fluxes[name].to_value(u.Jy, u.spectral_density(microns)) for name in plain or fluxes)
    if not all(np.allclose(first, other, rtol=0.01, atol=0, equal_nan=True) for other in others):
        raise InputError(source, f"has several fluxes: {', '.join(fluxes)}", 'name the star\'s "flux", or keep only it')
    return microns.value, first
