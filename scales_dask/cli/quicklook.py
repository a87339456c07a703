"""The `quicklook` command."""

import os
import signal
import threading
import warnings
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING, Annotated

import typer

from ..core.errors import InputError, ScalesWarning, printable
from .config import parse_keywords
from .options import Settings

if TYPE_CHECKING:
    from panel.io.server import Server

    from ..display.catalogue import Catalogue
    from ..report.entries import Entry


def quicklook(
    folder: Annotated[str, typer.Argument(metavar="DIR", help="The folder to watch, or an OUT that reduce wrote.")],
    out: Annotated[
        str | None, typer.Option("--out", "-o", metavar="OUT", help="Watch DIR, and write the quicklook files here.")
    ] = None,
    calibration: Annotated[
        list[str] | None, typer.Option(metavar="CAL", help="A calibration; may repeat. With none, there are no cubes.")
    ] = None,
    settings: Settings = None,
    page: Annotated[bool, typer.Option("--page/--no-page", help="Serve the page, or only write the files.")] = True,
    port: Annotated[
        int, typer.Option(min=0, max=65535, metavar="N", help="The page's port; 0 takes a free one.")
    ] = 5006,
    address: Annotated[
        str, typer.Option(metavar="IP", help="Where to listen. Beyond loopback, visitors need a token.")
    ] = "127.0.0.1",
    prefix: Annotated[str, typer.Option(metavar="PATH", help="The URL path that a proxy passes on.")] = "",
    origin: Annotated[
        list[str] | None, typer.Option(metavar="HOST", help="The host of a proxy, as the browser sees it; may repeat.")
    ] = None,
) -> None:
    """Reduce each exposure as it arrives, and show it in a browser. Or show a night that is reduced already."""
    from ..display.catalogue import Catalogue
    from ..pipeline.process import process_ready
    from ..pipeline.watch import NO_CALIBRATION

    if not page and out is None:
        raise InputError("--no-page", "leaves nothing to do without a folder to write to", "add -o OUT")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    warnings.simplefilter("ignore", ScalesWarning)  # each exposure has its own notes
    with suppress(KeyboardInterrupt), process_ready(_say), ExitStack() as stack:
        catalogue = Catalogue(folder, calibration or (), out, parse_keywords(settings or ()), _announce)
        server = _server(catalogue, address, port, prefix, origin or []) if page else None
        if catalogue.watcher:
            _say(f"Watching {catalogue.folder}{'' if calibration else f'; {NO_CALIBRATION}'}. Ctrl-C stops.")
            if server is None:
                catalogue.watcher.run(threading.Event())
            stack.enter_context(catalogue.watcher.running())
        if server is not None:
            server.start()
            server.io_loop.start()


def _server(catalogue: "Catalogue", address: str, port: int, prefix: str, origins: list[str]) -> "Server":
    from ..display.quicklook import importing_the_page

    with importing_the_page(", or add --no-page"):
        from ..display.page.server import address_of, make_server, token_for
    token = token_for(address, os.environ.get("SCALES_DASK_TOKEN"))
    server = make_server(catalogue, address=address, port=port, prefix=prefix, origins=origins, token=token)
    _say(f"The page is at {address_of(server, token)}")
    return server


def _announce(entry: "Entry") -> None:
    if entry.message:
        _say(f"{entry.state.capitalize()}: {entry.message}", err=True)
        return
    peak, saturated = entry.metrics.get("peak", float("nan")), entry.metrics["saturated"]
    _say(f"{entry.name}  {entry.target}  {entry.mode}  peak {peak:.0f} DN/s  {100 * saturated:.3g}% saturated")
    if entry.doubt:
        _say(f"  {entry.doubt}: {'; '.join(entry.reasons)}", err=True)
    for note in entry.other_notes:
        _say(f"  {note}", err=True)


def _say(line: str, err: bool = False) -> None:
    typer.echo(printable(line), err=err)
