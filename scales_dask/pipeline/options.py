"""The options of a run. This module is light, so that the command can import it for its help."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches

from ..instrument.errors import InputError

METHODS = {"both": ("optimal", "chi2"), "optimal": ("optimal",), "chi2": ("chi2",), "none": ()}
BOUNDS = ("paper", "positive", "none")
CLUSTERS = ("local", "slurm", "pbs", "gateway")


@dataclass(frozen=True)
class Options:
    """What the products depend on, besides their input and their calibration."""

    method: str = "both"
    bins: int | None = None
    bounds: str = "paper"
    shift: tuple[float, float] | None = None
    sky: tuple[str, ...] = ()
    keywords: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        from ..instrument.limits import check_bins
        from ..steps.cubes import LARGEST_SHIFT

        choose("--method", self.method, METHODS)
        choose("--bounds", self.bounds, BOUNDS)
        check_bins(self.bins)
        if self.shift is not None and (len(self.shift) != 2 or not all(abs(d) <= LARGEST_SHIFT for d in self.shift)):
            raise InputError("--shift", f"is {self.shift}", f"give DX and DY, each within {LARGEST_SHIFT} pixels")


@dataclass(frozen=True)
class Where:
    """Where the work runs: on threads here, on the scheduler at an address, or on a cluster that we start."""

    workers: int | None = None
    scheduler: str | None = None
    cluster: str | None = None
    adaptive: bool = False

    def __post_init__(self) -> None:
        if self.workers is not None and self.workers < 1:
            raise InputError("--workers", f"is {self.workers}", "give 1 or more")
        if self.cluster is not None:
            choose("--cluster", self.cluster, CLUSTERS)
        if self.cluster and self.scheduler:
            raise InputError("--cluster", "starts a cluster, and --scheduler joins one", "give only one of them")
        if self.adaptive and not (self.cluster and self.workers):
            raise InputError("--adaptive", "needs a cluster and its greatest size", "add --cluster and --workers")


def choose(option: str, value: str, choices: Collection[str]) -> None:
    if value not in choices:
        raise InputError(option, f"cannot be {value!r}", nearest_choice(value, choices))


def nearest_choice(word: object, choices: Collection[str]) -> str:
    """The remedy for a misspelt word."""
    spellings = {choice.lower(): choice for choice in choices}
    close = get_close_matches(str(word).lower(), spellings, n=1)
    return f"did you mean {spellings[close[0]]!r}?" if close else f"choose from {', '.join(choices)}"
