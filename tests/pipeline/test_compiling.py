"""A machine's first run, which compiles the kernels side by side."""

import json
import os
import subprocess
import sys

import psutil

from benchmarks.harness import until
from scales_dask.pipeline import compiling

from .helpers import COMMAND
from .signatures import described

IN_USE = """
import json, sys
from tests.pipeline import signatures

signatures.reduce_a_night(sys.argv[1], workers=1)
print(json.dumps(signatures.in_use()))
"""
SMALL = """
import sys
import numpy as np
from scales_dask.pipeline.compiling import compile_side_by_side

cores, sys.executable = int(sys.argv[1]), sys.argv[2]
for _ in range(2):
    compile_side_by_side(["detector.dark_flat"], cores, lambda line: print(line.split()[0]))

from scales_dask.detector.dark_flat import divide_flat, subtract_dark
from scales_dask.detector.lanes import plain

slope = np.float32([7]), np.float32([0]), np.uint16([0])
for kernel in (subtract_dark, divide_flat):
    kernel(*slope, plain([2]), plain([0]))
    print("cached" if kernel.stats.cache_hits else "late")
print(slope[0][0])
"""


def python(script, *arguments, **environment):
    line = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.run(line, env=os.environ | environment, stdout=subprocess.PIPE, text=True, check=True).stdout


def test_the_list_has_the_types_that_a_night_needs(tmp_path):
    listed = json.loads(compiling.LISTED.read_bytes())
    assert json.loads(python(IN_USE, tmp_path)) == listed, "run python -m tests.pipeline.signatures"
    arguments = [argument for signatures in listed.values() for signature in signatures for argument in signature]
    assert [described(compiling.type_of(argument)) for argument in arguments] == arguments


def test_other_processes_fill_the_cache_once(tmp_path):
    said = python(SMALL, 2, sys.executable, NUMBA_CACHE_DIR=str(tmp_path))
    assert said.split() == ["Compiling", "cached", "cached", "2.5"]


def test_with_one_core_or_no_other_process_each_kernel_is_compiled_when_it_is_called(tmp_path):
    assert python(SMALL, 1, sys.executable, NUMBA_CACHE_DIR=str(tmp_path / "a")).split() == ["late", "late", "2.5"]
    said = python(SMALL, 2, tmp_path / "no python", NUMBA_CACHE_DIR=str(tmp_path / "b"))
    assert said.split()[-3:] == ["late", "late", "2.5"]


def test_a_run_that_is_stopped_while_it_compiles_leaves_no_process(science, tmp_path):
    line = [*COMMAND, "reduce", *science, "-o", tmp_path / "out", "--workers", "2"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    with psutil.Popen(line, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as run:
        helpers = until(lambda: len(found := run.children()) == 2 and found, "two compilers")
        until(lambda: all(helper.cpu_times().user > 0.2 for helper in helpers), "them to begin")
        run.terminate()
        said = run.communicate()[0]
    assert (run.returncode, said.count("Compiling"), "Stopped" in said) == (143, 1, True)
    assert not any(helper.is_running() for helper in helpers)
    assert len(list(tmp_path.glob("cache/*/*.nbi"))) < 10
