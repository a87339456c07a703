"""The command `combine`, and the options that it shares with `companions` and `export`."""

from typing import Annotated

from typer import Argument, Context, Option

from ..core.errors import InputError, choose, printable
from ..pipeline.options import METHODS
from . import options as shared
from .options import resolved, resources_of

Out = Annotated[str, Argument(metavar="OUT")]
Sky = Annotated[str | None, Option(metavar="NAME", help="The sky exposures; or nod, for the other nod; or edge.")]
Standard = Annotated[str | None, Option(metavar="NAME", help="The exposures of a standard star, for fluxes in Jy.")]
Spectrum = Annotated[str | None, Option(metavar="TABLE", help="The standard's true spectrum, with units.")]
Band = Annotated[tuple[float, float] | None, Option(metavar="LOW HIGH", help="The ends of the imager's filter in µm.")]
Keep = Annotated[list[str] | None, Option(metavar="NAME", help="Use these exposures, however they look. May repeat.")]
Method = Annotated[str | None, Option(metavar="chi2|optimal", help="Which cubes (default: χ², if made).")]
Centre = Annotated[
    tuple[float, float] | None, Option(metavar="X Y", help="The star's 0-based position (default: measured).")
]
Align = Annotated[
    str | None,
    Option(metavar="star|header", help="Place exposures by their star, or by their pointings (default: judged)."),
]


def combine(
    context: Context,
    out: Out,
    file: Annotated[str, Option("-o", "--out", metavar="FILE", help="The FITS file to write.")],
    target: Annotated[str | None, Option(metavar="NAME", help="The exposures to combine (default: the rest).")] = None,
    sky: Sky = None,
    standard: Standard = None,
    spectrum: Spectrum = None,
    band: Band = None,
    keep: Keep = None,
    method: Method = None,
    centre: Centre = None,
    edge: Annotated[
        bool | None, Option("--edge/--no-edge", help="Whether the field's edge is blank sky (default: judged).")
    ] = None,
    align: Align = None,
    workers: shared.Workers = None,
    scheduler: shared.Scheduler = None,
    cluster: shared.Cluster = None,
    adaptive: shared.Adaptive = False,
) -> None:
    """Combine a target's exposures in OUT into one cube, north up, in Jy.

    NAME is a target's name as in the header, or a glob of exposures' names.
    """
    if method is not None:
        method = choose("--method", method, METHODS["both"])
    if not file.strip():
        raise InputError("-o", "is an empty name", "name a FITS file")
    resources = resources_of(context)
    from ..pipeline.combine import run_combine
    from ..pipeline.log import RunLog
    from ..sequence.selection import Roles, Selection
    from .screen import Screen

    roles = Roles(sky, standard, spectrum, band, keep or ())
    with Screen(context.find_root().params["debug"]) as screen, (log := RunLog(screen)).running():
        selection = Selection(resolved(out), roles, method)
        cube = run_combine(selection, target, resolved(file), resources, log, centre=centre, edge=edge, align=align)
    used = f"{int((cube['weight'] > 0).sum())} of {cube.sizes['member']} exposures"
    level = "was taken for sky and removed" if cube["edge_removed"] else "is kept"
    mosaic = "a mosaic, " if cube["aligned_on"] == "header" else ""
    print(
        printable(
            f"Combined {used} into {mosaic}{file}, in {cube['flux'].units}. The level at the field's edge {level}."
        )
    )
