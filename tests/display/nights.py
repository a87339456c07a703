"""Small copies of the demo's night and of one with an open loop, and a server for the page in this process."""

import asyncio
import threading
from concurrent.futures import Future
from contextlib import contextmanager
from types import SimpleNamespace

import pytest

import scales_dask as sd
from scales_dask.display.page.server import address_of, make_server
from scales_dask.simulate.high_contrast import write_search
from scales_dask.simulate.sequence import write_sequence

SIZE = 256


@pytest.fixture(scope="session")
def nights(once):
    """By name: the night's `truth`, its science `frames` in the folder `science`, its `out` and its `calibration`.

    Both have one instrument. The masked night borrows the other's calibration.
    """

    def make(folder):
        made, calibration = {}, folder / "open" / "out"
        for name, write in (("open", write_sequence), ("masked", write_search)):
            truth = write(folder / name / "raw", folder / f"{name}.ecsv", SIZE)
            frames = [frame for frame in truth.night.frames if frame.kind == "science"]
            (science := folder / name / "science").mkdir()
            for frame in frames:
                (science / frame.path.name).hardlink_to(frame.path)
            out = folder / name / "out"
            if out == calibration:
                sd.reduce(truth.night.folder, out, method="optimal")
            else:
                sd.reduce(science, out, calibration=calibration, method="optimal")
            made[name] = SimpleNamespace(truth=truth, frames=frames, science=science, out=out, calibration=calibration)
        return made

    return once("observers-nights", make)


@contextmanager
def serving(catalogue, port=0):
    """The page's server on loopback, on a thread, which starts much sooner than the command. Gives its address."""
    started = Future()

    async def serve():
        server, stop = make_server(catalogue, port=port), asyncio.Event()
        server.start()
        started.set_result((address_of(server, None), asyncio.get_running_loop(), stop))
        await stop.wait()
        for connection in list(server._tornado._clients):  # as the end of a process would
            connection._socket.close()
        server.unlisten()
        await server._http.close_all_connections()

    (thread := threading.Thread(target=asyncio.run, args=(serve(),), daemon=True)).start()
    url, loop, stop = started.result(60)
    try:
        yield url
    finally:
        loop.call_soon_threadsafe(stop.set)
        thread.join()
