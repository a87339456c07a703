"""`index`: a table of the finished exposures under a folder, from their records alone."""

from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import InputError
from ..core.identity import digest
from ..instrument.values import UNIX_EPOCH
from . import files
from .series import finished

_FACTS = ("target", "object_name", "mode", "filter", "camera", "clock", "window")
_NUMBERS = ("reads", "frame_time", "airmass", "ra", "dec", "north_angle")


def index(out: files.PathLike, *, match: str = "*") -> pd.DataFrame:
    """List the finished exposures under a folder, in order of time. No pixel is read.

    Parameters
    ----------
    out : path or URL
        The output folder of `reduce`, or one night's folder in it.
    match : str, optional
        List only the exposures whose names match this pattern, such as ``night1/*``.

    Returns
    -------
    pandas.DataFrame
        A row for each exposure, with its name in `exposure`, its `time` in UTC, `target`, `mode`, `verdict` and other
        facts. `calibration` is equal for exposures that had the same parts, and `calibration_dark` and so on are each
        part's identity, as `Calibration.select` takes it. `open_products` takes any selection of the rows.

    Raises
    ------
    InputError
        If there are none.

    Examples
    --------
    >>> table = sd.index("out")
    >>> cubes = sd.open_products(table[(table.target == "HR 8799") & (table.verdict == "good")])
    """
    if not (records := finished(out, match)):
        raise InputError(out, "holds no finished exposure that matches", "check the path, or run reduce")
    table = pd.DataFrame([_row(name, record) for name, record in records.items()])
    milliseconds = ((table["time"].to_numpy(float) - UNIX_EPOCH) * 86_400_000).round()
    parts = [column for column in table if column.startswith("calibration_")]
    table[parts] = table[parts].fillna("")
    return table.assign(time=milliseconds.astype("timedelta64[ms]").view("datetime64[ms]"), folder=files.resolve(out))


def _row(name: str, record: dict[str, Any]) -> dict[str, Any]:
    facts = record["exposure"]
    parts = {kind: identity for kind, identity in record.get("calibration", {}).items() if identity}
    return {
        "exposure": name,
        "time": facts["mjd"] or np.nan,
        **{key: facts.get(key, "") for key in _FACTS},
        **{key: np.nan if facts.get(key) is None else facts[key] for key in _NUMBERS},
        **{key: record.get(key, "") for key in ("verdict", "verdict_reasons", "changed")},
        "products": ",".join(record["products"]),
        "source": record["source"],
        "calibration": digest(parts) if parts else "",
        **{f"calibration_{kind}": identity for kind, identity in parts.items()},
    }
