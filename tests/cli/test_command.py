"""The command line: options, configuration files and messages."""

import json
import os
import pty
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
import typer.main
import xarray as xr
from PIL import Image

from scales_dask.cli import demo
from scales_dask.cli.commands import app
from scales_dask.io.products import read_record
from tests.pipeline.helpers import COMMAND, copied, stamps


def test_help_loads_nothing_heavy():
    code = "import sys, scales_dask.cli as c; c.run(['--help']); c.run(['reduce', '-h']); print(*sys.modules)"
    output = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "--dry-run" in output
    assert not {"numba", "dask", "astropy", "numpy", "xarray"} & set(output.splitlines()[-1].split())


def test_the_manual_has_every_command():
    manual = (Path(__file__).parents[2] / "docs" / "command.md").read_text(encoding="utf-8")
    for name in typer.main.get_command(app).commands:  # their options' page is made from the code
        assert f"scales-dask {name}" in manual


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--methd", "chi2"], "--method"),
        (["--method", "chi"], "did you mean 'chi2'?"),
        (["--cluster", "SLRUM"], "did you mean 'slurm'?"),
        (["--skip", "wing"], "did you mean 'wings'?"),
        (["--bins", "0"], "--bins: 0 is not between"),
        (["--bins", "many"], "--bins"),
        (["--shift", "nan", "0"], "--shift"),
        (["--shift", "500", "0"], "--shift"),
        (["--workers", "0"], "give 1 or more"),
        (["--adaptive"], "add --cluster and --workers"),
        (["--set", "EXPTIME"], "is not KEY=VALUE"),
        (["--set", "NAXIS1=5"], "is not a keyword that can be set"),
        (["--sky", "/no/sky.fits"], "/no/sky.fits: does not exist"),
        (["--calibration", "/no/cal"], "/no/cal: is not a calibration"),
        (["--config", "/no/config.toml"], "/no/config.toml: does not exist"),
        (["--cluster", "local", "--scheduler", "tcp://127.0.0.1:1"], "give only one"),
        (["--\x1b[2J"], "\\x1b[2J"),
    ],
)
def test_a_bad_option_is_one_line_and_status_2(science, command, tmp_path, arguments, message):
    result = command("reduce", *science, "-o", tmp_path, *arguments)
    assert (result.status, len(result.failures)) == (2, 1)
    assert message in result.failures[0]
    assert not stamps(tmp_path, "*.fits")


def test_nothing_to_start_from_is_status_2(night, command, tmp_path):
    (tmp_path / "file").touch()
    for arguments, message in [
        (["reduce", tmp_path / "absent", "-o", tmp_path / "out"], "does not exist"),
        (["reduce", night.folder, "-o", tmp_path / "file" / "out"], "cannot be"),
        (["calibrate", *night.paths("science"), "-o", tmp_path / "cal"], "gives no part of a calibration"),
        (["calibrate", night.folder, "-o", night.folder.parent], "is not a calibration"),
        (["status", tmp_path], "has no run.jsonl"),
        (["export", tmp_path, "--for", "klip", "-o", tmp_path], "did you mean 'pyklip'?"),
        (["simulate", night.folder], "is not empty"),
        (["redcue"], "reduce"),
    ]:
        result = command(*arguments)
        assert (result.status, len(result.failures), message in result.err) == (2, 1, True), result.err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_config_gives_defaults_and_the_command_line_wins(night, reduced, command, tmp_path, encoding):
    (path,) = copied(night.paths("science")[:1], tmp_path / "raw")
    lines = ['raw = "raw"', 'out = "redux"', "", f"calibration = {json.dumps(str(reduced))}", 'method = "CHI2"']
    lines += ['skip = ["Wings", "hum"]', 'bounds = "Paper"']
    lines += ["bins = 9", "shift = [0.1, 0]", "dry_run = false", "[set]", "PAOFFSET = 2.5", 'TARGNAME = "a"']
    (tmp_path / "night.toml").write_bytes("\r\n".join(lines).encode(encoding))
    assert command("reduce", "--config", tmp_path / "night.toml", "--bins", 8, "--set", "targname=b").status == 0
    record = read_record(tmp_path / "redux", path.stem)
    assert record["products"] == ["slope", "chi2"]
    expected = {"bins": 8, "shift": [0.1, 0], "bounds": "paper", "sky": [], "set": {"PAOFFSET": "2.5", "TARGNAME": "b"}}
    assert record["options"] == expected | {"estimator": "likelihood", "skip": ["hum", "wings"], "thresholds": {}}


def test_accents_survive_a_plain_ascii_locale(night, reduced, tmp_path):
    (path,) = copied(night.paths("science")[:1], tmp_path / "données")
    (tmp_path / "liste é.txt").write_text(f"données/{path.name}", encoding="utf-8")
    lines = ['raw = "@liste é.txt"', 'out = "réduit"', f"calibration = {json.dumps(str(reduced))}", 'method = "none"']
    (tmp_path / "night.toml").write_text("\n".join([*lines, "[set]", 'TARGNAME = "β Pic"']), encoding="utf-8")
    plain = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}

    def output(*arguments):
        return subprocess.run([*COMMAND, *arguments], cwd=tmp_path, env=plain, check=True, capture_output=True).stdout

    assert rb"\u03b2 Pic" in output("reduce", "--config", "night.toml", "--dry-run")
    output("reduce", "--config", "night.toml")
    assert read_record(tmp_path / "réduit", path.stem)["options"]["set"] == {"TARGNAME": "β Pic"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("bnis = 3", "'bnis' is not an option; did you mean 'bins'?"),
        ("bins = 2.5", "--bins"),
        ("bins = [2, 3]", "has 2 values"),
        ("shift = 1", "takes 2 values"),
        ("overwrite = 'perhaps'", "overwrite"),
        ("dry-run = true\ndry_run = false", "twice"),
        ("method = chi2", "is not TOML"),
    ],
)
def test_a_bad_config_is_refused(science, command, tmp_path, text, message):
    (tmp_path / "c.toml").write_text(text)
    result = command("reduce", *science, "-o", tmp_path / "out", "--config", tmp_path / "c.toml")
    assert (result.status, len(result.failures)) == (2, 1)
    assert message in result.err
    assert "c.toml" in result.err


def test_a_traceback_needs_debug(science, command, tmp_path, monkeypatch):
    def broken(*_):
        raise ZeroDivisionError("a bug")

    monkeypatch.setattr("scales_dask.pipeline.exposure.build", broken)
    result = command("reduce", *science, "-o", tmp_path)
    assert (result.status, len(result.failures)) == (1, 3)
    assert "unexpected ZeroDivisionError: a bug; run again with --debug" in result.failures[0]
    assert "in broken" in (tmp_path / "run.log").read_text()
    assert "in broken" in command("reduce", *science, "-o", tmp_path, "--debug").err


def test_users_text_stays_text_on_a_terminal(night, reduced, tmp_path):
    (path,) = copied(night.paths("science")[:1], tmp_path / "raw", TARGNAME="[red]x[/blue] :cat:")
    (path.parent / "[bold]\x1b]0;title\x07\n.fits").touch()
    ours, theirs = pty.openpty()
    arguments = ["reduce", path.parent, "-o", tmp_path / "out", "--calibration", reduced, "--dry-run"]
    environment = {**os.environ, "COLUMNS": "250", "TERM": "xterm"}
    with subprocess.Popen([*COMMAND, *arguments], stdout=theirs, stderr=theirs, env=environment) as process:
        os.close(theirs)
        shown = b""
        with suppress(OSError):  # Linux raises when the other end closes
            while piece := os.read(ours, 4096):
                shown += piece
    os.close(ours)
    text = shown.decode()
    assert process.returncode == 1
    assert re.search(r"Reading headers .*2/2", text)
    assert "[red]x[/blue] :cat:" in text
    assert r"[bold]\x1b]0;title\x07\n.fits" in text
    assert "\x1b]" not in text


def test_only_the_first_run_says_that_it_compiles(tmp_path):
    (tmp_path / "run.py").write_text(
        "from scales_dask.core.compiled import kernel\n"
        "from scales_dask.pipeline.process import process_ready\n"
        "@kernel\ndef double(x):\n    return 2 * x\n"
        "with process_ready(print):\n    double(1), double(1.0)\n"
    )
    runs = [subprocess.run([sys.executable, tmp_path / "run.py"], capture_output=True, text=True) for _ in range(2)]
    assert [(run.returncode, run.stdout.count("Compiling")) for run in runs] == [(0, 1), (0, 0)]


def test_calibrate_adds_to_a_store_and_reduce_takes_from_it(night, reduced, command, tmp_path):
    store = tmp_path / "cal"
    assert "14 done" in command("calibrate", *night.paths("bias", "dark"), "-o", store).out
    assert sorted(path.name.split("-")[0] for path in store.glob("*-*")) == ["bias", "dark", "noise"]
    assert (store / "report.html").exists()
    result = command("calibrate", night.folder, "-o", store, "--calibration", reduced)
    assert result.status == 0
    assert stamps(store, "*-*/**/*").keys() == stamps(reduced / "calibration.zarr", "*-*/**/*").keys()


def test_simulate_writes_a_night_that_reduce_can_plan(command, tmp_path):
    assert command("simulate", tmp_path / "raw", "--mode", "imager", "--size", 256, "--seed", 4).status == 0
    plan = command("reduce", tmp_path / "raw", "-o", tmp_path / "out", "--dry-run")
    assert (plan.status, plan.out.count("reduce: it is new"), "256 × 256" in plan.out) == (0, 3, True)


def test_export_lists_what_it_wrote(reduced, command, tmp_path):
    result = command("export", reduced, "--for", "vip", "-o", tmp_path, "--centre", 4, 3)
    assert result.status == 0
    assert sorted(result.out.splitlines()) == sorted(map(str, tmp_path.iterdir())) != []


def test_the_demo_says_where_to_look(command, tmp_path, monkeypatch):
    monkeypatch.setattr(demo, "SIZE", 384)
    result = command("demo", tmp_path / "demo")
    assert result.status == 0
    planet, _, cube, picture, report, page = result.out.splitlines()[-6:]
    assert planet.startswith("Companion 1")
    assert xr.open_dataset(cube.split()[-1], engine="scales").flux.units == "Jy"
    assert Image.open(picture.split()[-1]).width > 400
    assert str(tmp_path / "demo/out/report.html") in report
    assert f"scales-dask quicklook {tmp_path / 'demo/out'}" in page

    (tmp_path / "raw").mkdir()
    assert "is not the demo's" in command("demo", tmp_path).err
