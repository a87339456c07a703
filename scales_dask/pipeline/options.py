"""The options of a run. This module is light, so that the command can import it for its help."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from ..core.corrections import checked_skip
from ..core.errors import InputError, choose
from ..core.limits import check_bins, checked_shift, checked_wavelengths
from ..core.thresholds import DEFAULTS, Thresholds, checked_thresholds

METHODS = {"both": ("optimal", "chi2"), "optimal": ("optimal",), "chi2": ("chi2",), "none": ()}
BOUNDS = ("paper", "positive", "none")
CLUSTERS = ("local", "slurm", "pbs", "gateway")


def _option(default: Any, steps: str, *products: str) -> Any:
    """An argument of `steps`. The pipeline passes it, records it, and makes these products again when it changes."""
    return field(default=default, metadata={"steps": steps.split(), "products": {*products}})


@dataclass(frozen=True)
class Options:
    """What the products depend on, besides their input and their calibration."""

    method: str = "both"
    lean: bool = False
    sky: tuple[str, ...] = ()
    keywords: Mapping[str, str] = field(default_factory=dict)
    skip_wavelengths: tuple[float, ...] = _option((), "calibrate")  # products follow through their calibration
    estimator: str = _option("likelihood", "fit_ramps", "slope")
    bins: int | None = _option(None, "extract", "optimal", "chi2")
    shift: tuple[float, float] | None = _option(None, "extract", "optimal", "chi2")
    bounds: str = _option("paper", "extract", "chi2")
    skip: tuple[str, ...] = _option((), "fit_ramps extract", "slope")
    thresholds: Thresholds = _option(DEFAULTS, "fit_ramps", "slope")  # noqa: RUF009

    def __post_init__(self) -> None:
        object.__setattr__(self, "method", choose("--method", self.method, METHODS))
        object.__setattr__(self, "bounds", choose("--bounds", self.bounds, BOUNDS))
        object.__setattr__(self, "skip", checked_skip("--skip", self.skip))
        object.__setattr__(self, "thresholds", checked_thresholds("--thresholds", self.thresholds))
        check_bins("--bins", self.bins)
        checked_shift("--shift", self.shift)
        object.__setattr__(self, "skip_wavelengths", checked_wavelengths("--skip-wavelengths", self.skip_wavelengths))

    @classmethod
    def among(cls, values: Mapping[str, Any], **more: Any) -> "Options":
        """The steps' options that are among a command's parameters, or in a record."""
        return cls(**{each.name: values[each.name] for each in _OF_STEPS if each.name in values}, **more)

    def of_step(self, step: str) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in _OF_STEPS if step in each.metadata["steps"]}

    def recorded(self, products: Collection[str]) -> dict[str, Any]:
        """Those that touch these products, under their flags' names and as JSON gives them back."""
        values = {each.name: getattr(self, each.name) for each in _OF_STEPS if each.metadata["products"] & {*products}}
        listed = {name: list(value) for name, value in values.items() if isinstance(value, tuple)}
        if "thresholds" in values:  # products follow the calibration's thresholds through its identities
            values["thresholds"] = self.thresholds.changed("slope")
        return {"set": dict(self.keywords), **values, **listed}


_OF_STEPS = [each for each in fields(Options) if each.metadata]


@dataclass(frozen=True)
class Resources:
    """What the work runs on: threads here, the scheduler at an address, or a cluster that we start."""

    workers: int | None = None
    scheduler: str | None = None
    cluster: str | None = None
    adaptive: bool = False
    may_start_processes: bool = False  # never a user's own Python session

    def __post_init__(self) -> None:
        if self.workers is not None and self.workers < 1:
            raise InputError("--workers", f"is {self.workers}", "give 1 or more")
        if self.cluster is not None:
            object.__setattr__(self, "cluster", choose("--cluster", self.cluster, CLUSTERS))
        if self.cluster and self.scheduler:
            raise InputError("--cluster", "starts a cluster, and --scheduler joins one", "give only one of them")
        if self.adaptive and not (self.cluster and self.workers):
            raise InputError("--adaptive", "needs a cluster and its greatest size", "add --cluster and --workers")


def keyword_texts(keywords: Mapping[str, Any] | None) -> dict[str, str]:
    """Keywords from Python, as --set would give them."""
    return {key.strip().upper(): "" if value is None else str(value) for key, value in (keywords or {}).items()}
