"""Exports of a finished OUT."""

from collections.abc import Sequence
from typing import Any

from ..calibration.calibration import as_calibration, lens_flat_of, parts_of
from ..calibration.parts import CalibrationPart
from ..extraction.blocks import Setup
from ..extraction.matrix import rectification_matrix
from ..sequence.selection import Roles
from .drp import export_calibration
from .sequences import export_cubes


def export(
    out: str,
    tool: str,
    folder: str,
    method: str | None = None,
    centre: tuple[float, float] | None = None,
    calibrations: Sequence[str] = (),
    roles: Roles | None = None,
    **options: Any,
) -> list[str]:
    """Write what this tool reads into the folder, and return the files. `calibrations` add to the one in OUT.

    `options` are those of `export_cubes`.
    """
    if tool != "scales-drp":
        return export_cubes(out, tool, folder, kind=method, centre=centre, roles=roles, **options)
    calibration = as_calibration([out, *calibrations])

    def matrix_of(optics: CalibrationPart) -> Any:
        traces = Setup(optics, None, None).traces
        matrix = rectification_matrix(optics, lens_flat_of(calibration, optics))
        return matrix, traces.bins.cube_edges, traces.optics.grid

    return export_calibration(out, parts_of(calibration), matrix_of, folder)
