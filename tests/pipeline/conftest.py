from types import SimpleNamespace

import pytest

from scales_dask import cli


@pytest.fixture
def command(capsys):
    """Runs the command in this process, and gives its `status`, `out`, `err` and the lines of its `failures`."""

    def run(*arguments):
        capsys.readouterr()
        status = cli.run(list(map(str, arguments)))
        out, err = capsys.readouterr()
        assert "--debug" in arguments or "Traceback" not in out + err
        failures = [line for line in err.splitlines() if line.startswith(("failed:", "error:"))]
        return SimpleNamespace(status=status, out=out, err=err, failures=failures)

    return run


@pytest.fixture
def science(night, reduced):
    """Arguments that give the shared night's science frames and their calibration, and no -o."""
    return [*night.paths("science"), "--calibration", reduced]
