"""Exports of a finished OUT."""

from collections.abc import Sequence
from typing import Any

from ..calibration.parts import Part
from ..calibration.public import library_of
from ..io.drp import export_calibration
from ..io.export import export_cubes
from ..spectra.matrix import rectification_matrix
from ..spectra.setup import Setup


def export(
    out: str,
    tool: str,
    folder: str,
    method: str | None = None,
    centre: tuple[float, float] | None = None,
    calibrations: Sequence[str] = (),
) -> list[str]:
    """Write what this tool reads into the folder, and return the files. `calibrations` add to the one in OUT."""
    if tool != "scales-drp":
        return export_cubes(out, tool, folder, kind=method, centre=centre)
    calibration = library_of([out, *calibrations])

    def matrix_of(optics: Part) -> Any:
        traces = Setup(optics, None, None).traces
        matrix = rectification_matrix(optics, calibration.lens_flat_of(optics))
        return matrix, traces.bins.cube_edges, traces.optics.grid

    return export_calibration(out, calibration.parts, matrix_of, folder)
