"""Whatever has become of numba's cache, a kernel gives the right answer."""

import os
import resource
import runpy
import subprocess
import sys

import numba
import pytest

SOURCE = """
from scales_dask.core.compiled import kernel

@kernel
def double(x):
    return 2 * x

if __name__ == "__main__":
    print(double(4), len(double.stats.cache_hits))
"""


@pytest.fixture
def script(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "script.py").write_text(SOURCE)
    return tmp_path / "script.py"


def call(script, value):
    """The answer of a kernel that is new to this process, and whether it came from the cache."""
    double = runpy.run_path(script)["double"]
    return double(value), bool(double.stats.cache_hits)


def call_apart(script, limit=None, **environment):
    """As `call` with 4, in a process of its own."""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(script.with_name("cache"))} | environment
    run = subprocess.run([sys.executable, script], env=environment, preexec_fn=limit, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return tuple(map(int, run.stdout.split()))


def swap_the_code(script):
    """Leave the cache as two processes do that compile at once: each entry of the index names the other's code."""
    first, second = script.parent.rglob("*.nbc")
    contents = first.read_bytes(), second.read_bytes()
    first.write_bytes(contents[1])
    second.write_bytes(contents[0])


TEARS = {
    "empty": lambda content: b"",
    "cut": lambda content: content[: len(content) // 2],
    "hole": lambda content: content[:100] + bytes(len(content) // 2) + content[100 + len(content) // 2 :],
}


@pytest.mark.parametrize("tear", TEARS)
@pytest.mark.parametrize("ending", ["nbi", "nbc"])
def test_a_torn_file_is_compiled_again_and_mended(script, ending, tear):
    assert [call(script, 4), call(script, 4)] == [(8, False), (8, True)]
    (path,) = script.parent.rglob(f"*.{ending}")
    path.write_bytes(TEARS[tear](path.read_bytes()))
    assert [call(script, 4), call(script, 4)] == [(8, False), (8, True)]


def test_code_for_other_types_is_not_run(script):
    call(script, 4), call(script, 0.25)
    swap_the_code(script)
    assert [call(script, 4), call(script, 0.25)] == [(8, False), (0.5, False)]


def test_code_for_another_cpu_is_not_run(script):
    call_apart(script), call_apart(script, NUMBA_CPU_NAME="generic")
    swap_the_code(script)
    assert [call_apart(script, NUMBA_CPU_NAME="generic") for _ in range(2)] == [(8, False), (8, True)]


def test_a_full_disk_only_costs_the_cache(script):
    assert call_apart(script, lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10))) == (8, False)
