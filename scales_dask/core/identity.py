"""Identities that say when a result is out of date."""

import hashlib
import json
from collections.abc import Mapping

from .errors import InputError

# The version of each step's algorithm. What a step made is made again when its version rises, and so is all that
# was made from that. `python -m tests.pipeline.fingerprints` raises those whose numbers changed, and a test insists.
VERSIONS = {
    "references": 1,
    "bias": 1,
    "response": 2,
    "noise": 2,
    "dark": 3,
    "flat": 2,
    "slope": 2,
    "optics": 3,
    "scan": 1,
    "shift": 1,
    "lensflat": 2,
    "optimal": 3,
    "chi2": 3,
}


def algorithm(*steps: str) -> dict[str, int]:
    return {step: VERSIONS[step] for step in steps}


def check_versions(planned: Mapping[str, int], source: str) -> None:
    """Refuse work that a process with other algorithms has planned, since its record would be wrong."""
    if planned != VERSIONS:
        raise InputError(source, "a worker has another version of scales-dask", "install one on all nodes")


def digest(value: object) -> str:
    """A short hash of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]
