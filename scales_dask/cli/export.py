"""The command `export`."""

from typing import Annotated

from typer import Option

from ..core.errors import choose, printable
from ..pipeline.options import METHODS
from .companions import Psf, PsfScale
from .options import resolved
from .sequence import Align, Band, Centre, Keep, Method, Out, Sky, Spectrum, Standard

EXPORTS = ("pyklip", "vip", "specutils", "scales-drp")


def export(
    out: Out,
    tool: Annotated[str, Option("--for", metavar="|".join(EXPORTS), help="The program that will read it.")],
    folder: Annotated[str, Option("-o", "--out", metavar="DIR", help="The folder to write.")],
    method: Method = None,
    centre: Centre = None,
    calibration: Annotated[
        list[str] | None, Option(metavar="CAL", help="For scales-drp: a store that reduce took parts from. May repeat.")
    ] = None,
    sky: Sky = None,
    standard: Standard = None,
    spectrum: Spectrum = None,
    band: Band = None,
    keep: Keep = None,
    target: Annotated[
        str | None, Option(metavar="NAME", help="The exposures to export (default: each target).")
    ] = None,
    psf: Psf = None,
    psf_scale: PsfScale = None,
    align: Align = None,
) -> None:
    """Write OUT's products in another program's format.

    NAME is a target's name as in the header, or a glob of exposures' names.
    """
    tool = choose("--for", tool, EXPORTS)
    if method is not None:
        method = choose("--method", method, METHODS["both"])
    from ..export.tools import export as write
    from ..sequence.selection import Roles

    roles = Roles(sky, standard, spectrum, band, keep or ())
    choice = {"target": target, "psf": psf, "psf_scale": psf_scale, "align": align}
    for path in write(resolved(out), tool, resolved(folder), method, centre, calibration or (), roles, **choice):
        print(printable(path))
