"""The command `companions`."""

from typing import TYPE_CHECKING, Annotated, Any

from typer import Context, Option
from typer.core import TyperCommand

from ..core.errors import InputError, choose, printable
from ..pipeline.options import METHODS
from . import options as shared
from .options import resolved, resources_of
from .sequence import Band, Centre, Keep, Method, Out, Sky, Spectrum, Standard

if TYPE_CHECKING:
    import xarray as xr

Psf = Annotated[str | None, Option(metavar="NAME", help="The same star with no mask (default: the standard's image).")]
PsfScale = Annotated[float | None, Option(metavar="X", help="The star's rates over those of --psf (default: 1).")]


class WithPairs(TyperCommand):
    """typer has no type for a list of pairs, so the two words after each `--at` reach it as one."""

    def parse_args(self, context: Any, words: list[str]) -> list[str]:
        words = list(words)
        for at in reversed([at for at, word in enumerate(words) if word == "--at"]):
            words[at + 1 : at + 3] = [" ".join(words[at + 1 : at + 3])]
        return super().parse_args(context, words)


def _place(words: str) -> tuple[float, float]:
    try:
        separation, angle = map(float, words.split())
    except ValueError:
        raise InputError("--at", f"is {words!r}", "give arcseconds and degrees, as in --at 0.45 211") from None
    return separation, angle


def companions(
    context: Context,
    out: Out,
    file: Annotated[str, Option("-o", "--out", metavar="FILE", help="The FITS file to write.")],
    target: Annotated[str | None, Option(metavar="NAME", help="The exposures to search (default: the rest).")] = None,
    sky: Sky = None,
    standard: Standard = None,
    spectrum: Spectrum = None,
    psf: Psf = None,
    psf_scale: PsfScale = None,
    reference: Annotated[
        str | None, Option(metavar="NAME", help="Another star, whose speckles are subtracted.")
    ] = None,
    at: Annotated[
        list[str] | None,
        Option(
            metavar="SEPARATION ANGLE",
            help="Measure a known source, at these arcseconds and degrees east of north. May repeat.",
        ),
    ] = None,
    mask: Annotated[
        str | None, Option(metavar="TABLE", help="The mask's throughput against separation (default: not corrected).")
    ] = None,
    band: Band = None,
    keep: Keep = None,
    method: Method = None,
    centre: Centre = None,
    workers: shared.Workers = None,
    scheduler: shared.Scheduler = None,
    cluster: shared.Cluster = None,
    adaptive: shared.Adaptive = False,
) -> None:
    """Subtract a target's star in OUT, and find and measure its companions.

    NAME is a target's name as in the header, or a glob of exposures' names.
    """
    if method is not None:
        method = choose("--method", method, METHODS["both"])
    if not file.strip():
        raise InputError("-o", "is an empty name", "name a FITS file")
    resources = resources_of(context)
    from ..companions.find import Request
    from ..pipeline.companions import run_companions
    from ..pipeline.log import RunLog
    from ..sequence.selection import Roles, Selection
    from .screen import Screen

    roles, request = (
        Roles(sky, standard, spectrum, band, keep or ()),
        Request(psf_scale, list(map(_place, at or ())), mask, centre),
    )
    names = {"target": target, "psf": psf, "reference": reference}
    with Screen(context.find_root().params["debug"]) as screen, (log := RunLog(screen)).running():
        selection = Selection(resolved(out), roles, method)
        found, written = run_companions(selection, names, request, resolved(file), resources, log)
    for line in summary(found):
        print(line)
    beside = ", and tables for other programs" * (len(written) > 2)
    print(printable(f"Wrote {file} and its picture{beside}. Fluxes are in {found['flux'].units}."))
    if mask is None:
        print("A mask's own throughput is not corrected, so sources near it are too faint; --mask TABLE corrects it.")


def summary(found: "xr.Dataset") -> list[str]:
    """A line for each companion."""
    names = ("separation", "separation_error", "angle", "angle_error", "sigma")
    lines = []
    for number, row in enumerate(zip(*(found[f"companion_{name}"].values for name in names), strict=True), 1):
        separation, separation_error, angle, angle_error, sigma = row
        place = f'{separation:.3f}" and {angle:.1f} degrees, as given'
        if separation_error > 0:
            place = f'{separation:.3f} +- {separation_error:.3f}" and {angle:.1f} +- {angle_error:.1f} degrees'
        lines.append(f"Companion {number}: {sigma:.1f} sigma, at {place}")
    return lines or ["No companion reaches 5 sigma."]
