"""Comparing folders of products, and faults for a run to meet."""

import multiprocessing
import os
import resource
import shutil
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import xarray as xr
from astropy.io import fits

from benchmarks.harness import until
from scales_dask import cli
from scales_dask.io import files, products

COMMAND = (sys.executable, "-m", "scales_dask")


def assert_same_products(out, reference, names=None, among_others=False):
    """The exposures in `out` are those of `reference`, with the same numbers in zarr and in FITS, from any path."""
    names = names or products.list_exposures(reference)
    assert [name for name in products.list_exposures(out) if name in names or not among_others] == names != []
    for name in names:
        for kind in products.read_record(reference, name)["products"]:
            ours, theirs = (products.open_product(each, name, kind) for each in (out, reference))
            uploaded = not files.is_local(ours.source.item())  # an identity includes the file's time stamp
            xr.testing.assert_equal(*(each.drop_vars(["source", *["identity"] * uploaded]) for each in (ours, theirs)))
            with files.open_binary(products.fits_path(out, name, kind)) as file:
                np.testing.assert_array_equal(fits.getdata(file), theirs["rate" if kind == "slope" else "flux"])


def stamps(folder, pattern="**/*"):
    """When each file below the folder was written, by its relative name."""
    found = (path for path in Path(folder).glob(pattern) if path.is_file())
    return {str(path.relative_to(folder)): path.stat().st_mtime_ns for path in found}


def flip(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


def copied(paths, folder, **cards):
    """Copies of raw files, with these cards changed, or removed if None."""
    folder.mkdir(parents=True, exist_ok=True)
    copies = [Path(shutil.copy2(path, folder)) for path in paths]
    for path in copies if cards else ():
        with fits.open(path, "update", do_not_scale_image_data=True) as hdus:
            for key, value in cards.items():
                hdus[0].header.remove(key) if value is None else hdus[0].header.set(key, value)
    return copies


def meet(fault, pattern, marker=None, after=()):
    """In this process, let a fault strike as a file whose path matches is about to get its name.

    With a `marker` file it strikes once among all processes, and the marker shows that it did. It waits for the files
    `after`, which other threads may still be putting on the disk.
    """
    replace = os.replace

    def replace_or_fail(source, target):
        if Path(target).match(pattern):
            os.replace = replace
            try:
                marker is None or Path(marker).touch(exist_ok=False)
            except FileExistsError:
                pass
            else:
                until(lambda: all(path.exists() for path in after), "the earlier exposures", 60)
                _strike(fault)
        replace(source, target)

    os.replace = replace_or_fail


def die_at_upload(ending):
    """Let this process be killed as it is about to put an object with this ending in S3."""
    _before_upload(ending, lambda: _strike("SIGKILL"))


def hold_upload(ending, marker, dask_worker):
    """Let the first worker that is about to upload such an object write its address in `marker`, and hang."""

    def hang_once():
        with suppress(FileExistsError):
            with Path(marker).open("x") as file:
                file.write(dask_worker.address)
            _strike("hang")

    _before_upload(ending, hang_once)


def _before_upload(ending, act):
    from s3fs import S3FileSystem

    upload = S3FileSystem._pipe_file

    async def act_and_upload(self, path, *arguments, **options):
        if path.endswith(ending):
            act()
        return await upload(self, path, *arguments, **options)

    S3FileSystem._pipe_file = act_and_upload
    S3FileSystem.clear_instance_cache()


def _strike(fault):
    if fault == "full disk":  # from now on the kernel refuses to let any file grow
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
    elif fault == "hang":
        time.sleep(600)
    elif fault.endswith(" to all"):  # as a terminal or a batch system sends it
        os.killpg(0, signal.Signals[fault.split()[0]])
    else:
        os.kill(os.getpid(), signal.Signals[fault])


def start_command(arguments, fault, pattern, marker=None, after=()):
    """Start the command in a process of its own, which will meet the fault. Its `errors` is a pipe's end."""
    context = multiprocessing.get_context("forkserver")  # which imports the package once for all such processes
    context.set_forkserver_preload(["scales_dask.pipeline.reduce", __name__])
    errors, writer = context.Pipe(duplex=False)
    process = context.Process(target=_command, args=(list(map(str, arguments)), writer, fault, pattern, marker, after))
    process.start()
    writer.close()
    process.errors = errors
    return process


def finish(process):
    """The exit status and standard error of a process from `start_command`."""
    with process.errors, os.fdopen(process.errors.fileno(), closefd=False) as pipe:
        text = pipe.read()
    process.join()
    return process.exitcode, text


def _command(arguments, writer, *fault):
    os.setpgid(0, 0)
    os.dup2(writer.fileno(), 2)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    meet(*fault)
    sys.argv[1:] = arguments
    cli.main()
