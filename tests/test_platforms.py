"""Astronomers' machines need no compiler: the locked versions have wheels there, and conda gets the same libraries."""

import ntpath
import os
import tomllib
from itertools import product
from pathlib import Path
from types import SimpleNamespace

import pytest
import yaml
from packaging.markers import Marker
from packaging.requirements import Requirement
from packaging.tags import compatible_tags, cpython_tags, mac_platforms
from packaging.utils import parse_wheel_filename

from scales_dask.io import files

ROOT = Path(__file__).parent.parent
PACKAGES = tomllib.loads((ROOT / "uv.lock").read_text("utf-8"))["package"]


def manylinux(machine):
    return [f"manylinux_2_{glibc}_{machine}" for glibc in range(5, 29)] + [
        f"manylinux{name}_{machine}" for name in (1, 2010, 2014)
    ]


# sys_platform, platform_machine, and the wheels that macOS 14, or a Linux as old as RHEL 8, takes.
PLATFORMS = {
    "Intel Mac": ("darwin", "x86_64", list(mac_platforms((14, 0), "x86_64"))),
    "ARM Mac": ("darwin", "arm64", list(mac_platforms((14, 0), "arm64"))),
    "Intel Linux": ("linux", "x86_64", manylinux("x86_64")),
    "ARM Linux": ("linux", "aarch64", manylinux("aarch64")),
    "Windows": ("win32", "AMD64", ["win_amd64"]),
}


def installed(environment):
    """The locked packages that `run.py test` installs there, which include every extra."""
    (project,) = (package for package in PACKAGES if package["name"] == "scales-dask")
    wanted, seen = list(project["dev-dependencies"]["dev"]), {}
    while wanted:
        need = wanted.pop()
        key = need["name"], need.get("version"), *need.get("extra", ())
        if key in seen or ("marker" in need and not Marker(need["marker"]).evaluate(environment)):
            continue
        (package,) = (each for each in PACKAGES if each["name"] == key[0] and key[1] in (None, each["version"]))
        seen[key] = package
        wanted += package.get("dependencies", ())
        for extra in need.get("extra", ()):
            wanted += package["optional-dependencies"][extra]
    return [package for package in seen.values() if package is not project]


@pytest.mark.parametrize(("platform", "minor"), list(product(PLATFORMS, (11, 12, 13))))
def test_every_locked_package_has_a_wheel(platform, minor):
    system, machine, wheels = PLATFORMS[platform]
    packages = installed(
        {
            "sys_platform": system,
            "os_name": "nt" if system == "win32" else "posix",
            "platform_machine": machine,
            "python_version": f"3.{minor}",
            "python_full_version": f"3.{minor}.9",
        }
    )
    tags = {*cpython_tags((3, minor), [f"cp3{minor}"], wheels), *compatible_tags((3, minor), f"cp3{minor}", wheels)}

    def has_wheel(package):
        return any(tags & parse_wheel_filename(each["url"].rpartition("/")[2])[3] for each in package.get("wheels", ()))

    assert {"numba", "llvmlite", "panel", "pytest"} <= {package["name"] for package in packages}
    assert {f"{package['name']} {package['version']}" for package in packages if not has_wheel(package)} == set()


def test_windows_paths_are_split_like_any_other(monkeypatch):
    monkeypatch.setattr(files, "os", SimpleNamespace(path=ntpath, sep="\\", fspath=os.fspath))
    path = r"D:\nights\first\a.fits"
    assert (files.parent(path), files.basename(path)) == ("D:/nights/first", "a.fits")
    assert files.join(files.parent(path), "b.fits") == "D:/nights/first/b.fits"
    assert [files.is_relative(name) for name in (path, r"first\a.fits", "s3://bucket/a.fits")] == [False, True, False]


def test_the_conda_environment_has_what_the_package_needs():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    needs = map(Requirement, project["dependencies"] + project["optional-dependencies"]["quicklook"])
    conda_names = {
        "dask": "dask-core",
        "matplotlib": "matplotlib-base",
        "zlib-ng": "python-zlib-ng",
        "astropy": "astropy-base",
    }
    wanted = {(conda_names.get(need.name, need.name), need.specifier) for need in needs if not need.marker}
    listed = yaml.safe_load((ROOT / "environment.yml").read_text("utf-8"))["dependencies"]
    assert wanted <= {(each.name, each.specifier) for each in (Requirement(x) for x in listed if isinstance(x, str))}
