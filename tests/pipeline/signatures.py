"""The types that each kernel gets in a night's reduction.

python -m tests.pipeline.signatures    list them again for the first run, which compiles them all to find the slowest
"""

import json
import os
import re
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from pathlib import Path


def described(kind):
    """The reverse of `compiling.type_of`."""
    from numba import types

    if isinstance(kind, types.BaseNamedTuple):
        return {_name(kind.instance_class.__module__, kind.instance_class.__name__): [*map(described, kind)]}
    if isinstance(kind, types.BaseTuple):
        return [*map(described, kind)]
    if isinstance(kind, types.Array):
        return f"{described(kind.dtype)} {kind.ndim} {kind.layout}{'' if kind.mutable else ' readonly'}"
    return "boolean" if kind == types.boolean else str(kind)


def in_use():
    """The signatures that this process has called each kernel with, but for the simulator's."""
    from numba.extending import is_jitted

    modules = [module for name, module in sys.modules.items() if re.match(r"scales_dask\.(?!simulate)", name)]
    kernels = {each for module in modules for each in vars(module).values() if is_jitted(each) and each.signatures}
    return {_name_of(each): sorted(([*map(described, s)] for s in each.signatures), key=str) for each in kernels}


def reduce_a_night(folder, workers):
    import scales_dask as sd
    from scales_dask.simulate import write_night

    with warnings.catch_warnings(action="ignore"):
        night = write_night(Path(folder, "raw"), size=192, exposures=1, rough=True)
        assert sd.reduce(night.folder, Path(folder, "out"), workers=workers).done


def _name(module, own):
    return f"{module.removeprefix('scales_dask.')}.{own}"


def _name_of(kernel):
    return _name(kernel.py_func.__module__, kernel.py_func.__name__)


def refresh():
    with tempfile.TemporaryDirectory() as folder:
        os.environ["NUMBA_CACHE_DIR"] = folder  # before numba loads
        from numba.core import event

        from scales_dask.pipeline.compiling import LISTED

        seconds = defaultdict(float)

        class Timer(event.Listener):
            def on_start(self, event):
                seconds[_name_of(event.data["dispatcher"])] -= time.perf_counter()

            def on_end(self, event):
                seconds[_name_of(event.data["dispatcher"])] += time.perf_counter()

        with event.install_listener("numba:compile", Timer()):
            reduce_a_night(folder, workers=1)
    found = in_use()
    lines = (f'"{name}": {json.dumps(found[name])}' for name in sorted(found, key=seconds.get, reverse=True))
    LISTED.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    refresh()
