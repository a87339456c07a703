"""Exports of a finished OUT."""

from ..io.export import export_cubes


def export(out: str, tool: str, folder: str, method: str | None, centre: tuple[float, float] | None) -> list[str]:
    """Write what this tool reads into the folder, and return the files."""
    return export_cubes(out, tool, folder, kind=method, centre=centre)
