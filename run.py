"""Set up a private environment in this folder, with only Python and pip, and run something in it.

python run.py demo [DIR]            simulate a small night, reduce it, and say where to look
python run.py test [--all] [...]    the tests; --all adds pyKLIP and VIP, and the rest goes to pytest
python run.py lowest [...]          the tests, among the lowest versions that pyproject.toml allows
python run.py check                 ruff, mypy and import-linter
python run.py docs [--figures]      the manual's site, in docs/_build; --figures draws its pictures again
python run.py benchmark [...]       the speed table; --help lists its options
"""

import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
TOOLS = ROOT / ".tools" / ("Scripts" if os.name == "nt" else "bin")
CHECKS = (["ruff", "check"], ["ruff", "format", "--check"], ["mypy"], ["lint-imports"])


def run(*command: object, folder: Path | None = ROOT) -> None:
    if status := subprocess.call([str(word) for word in command], cwd=folder):
        sys.exit(status)


def uv() -> Path:
    """The installer, which is itself installed first if need be."""
    if not list(TOOLS.glob("uv*")):
        venv.create(TOOLS.parent, with_pip=True)
        run(TOOLS / "python", "-m", "pip", "install", "--quiet", "uv")
    return TOOLS / "uv"


def environment(*choice: str) -> list[object]:
    """The start of a command that runs among the locked versions."""
    return [uv(), "run", "--project", ROOT, "--frozen", "--python", sys.executable, *choice]


def test_lowest(*options: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        python = Path(folder, TOOLS.name, "python")
        run(uv(), "venv", "--python", sys.executable, folder)
        run(uv(), "pip", "install", "--python", python, "--resolution", "lowest-direct", "--group", "dev", "-e", ".",
            "-r", "pyproject.toml", "--all-extras")  # fmt: skip
        run(python, "-m", "pytest", "-n", "2", *options)


def main(task: str = "", *rest: str) -> None:
    if sys.version_info < (3, 11):  # noqa: UP036 (this runs before anything has checked)
        sys.exit("scales_dask needs Python 3.11 or later")
    if task == "demo":
        run(*environment("--no-dev", "--extra", "quicklook"), "scales-dask", "demo", *rest, folder=None)
    elif task == "test":
        groups = ["--all-groups"] if "--all" in rest else []
        run(*environment(*groups), "pytest", "-n", "2", *(word for word in rest if word != "--all"))
    elif task == "lowest":
        test_lowest(*rest)
    elif task == "check":
        for check in CHECKS:
            run(*environment(), *check)
    elif task == "docs":
        if "--figures" in rest:
            run(*environment(), "python", "docs/figures.py")
        run(*environment(), "sphinx-build", "--quiet", "--fail-on-warning", "--fresh-env", "docs", "docs/_build")
        print(f"Open {ROOT / 'docs/_build/index.html'}")
    elif task == "benchmark":
        run(*environment(), "python", "-m", "benchmarks", *rest)
    else:
        sys.exit(__doc__)


if __name__ == "__main__":
    main(*sys.argv[1:])
