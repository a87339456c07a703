"""The arguments and options that several commands share."""

from typing import Annotated

from typer import Argument, Context, Option

from ..core.corrections import CORRECTIONS
from ..core.errors import InputError
from ..core.thresholds import ABOUT, DEFAULTS
from ..pipeline.options import CLUSTERS, Resources
from .config import from_config, load_config, parse_keywords

Raw = Annotated[
    list[str], Argument(metavar="RAW...", help="Folders, files, globs, @list.txt, ingested stores or fsspec URLs.")
]
Stores = Annotated[
    list[str] | None, Option("--calibration", metavar="CAL", help="Gives what RAW's own frames lack. May repeat.")
]
Wavelengths = Annotated[
    list[str] | None, Option(metavar="NM", help="Leave out the CALUNIT frames at this MONOWAVE. May repeat.")
]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Correct a header keyword in every input. May repeat."),
]
_SKIP = "; ".join(f"{name}, {what}" for name, what in CORRECTIONS.items())
Skip = Annotated[
    list[str] | None, Option(metavar="NAME", help=f"Switch off a correction. May repeat. They are: {_SKIP}.")
]


def _on_top_of_config(context: Context, words: list[str] | None) -> list[str]:
    return [*(from_config(context, "thresholds") or ()), *(words or ())]


_THRESHOLDS = "; ".join(f"{name}={getattr(DEFAULTS, name):g}, {about['meaning']}" for name, about in ABOUT.items())
Thresholds = Annotated[
    list[str] | None,
    Option(
        "--thresholds",
        "--threshold",
        metavar="NAME=VALUE",
        callback=_on_top_of_config,
        help=f"Change a threshold. May repeat. The defaults are: {_THRESHOLDS}.",
    ),
]
Workers = Annotated[
    int | None, Option(metavar="N", help="Cores to use here (default: all), or with --cluster its workers.")
]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on a dask cluster that exists.")]
Cluster = Annotated[str | None, Option(metavar="|".join(CLUSTERS), help="Start a cluster, as dask is configured.")]
Adaptive = Annotated[bool, Option("--adaptive", help="Let the cluster grow and shrink, up to --workers.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Redo finished work.")]
Config = Annotated[
    str | None,
    Option(metavar="FILE", is_eager=True, callback=load_config, help="TOML with any option. The command line wins."),
]


def keywords_of(context: Context, settings: list[str] | None) -> dict[str, str]:
    """The command line's --set, on top of the file's."""
    return parse_keywords([*(from_config(context, "settings") or ()), *(settings or ())])


def resources_of(context: Context) -> Resources:
    """A --scheduler or --cluster on the command line overrules the file's other choice."""
    given = {name: context.params[name] for name in ("workers", "scheduler", "cluster", "adaptive")}
    for typed, overruled in (("scheduler", ("cluster", "adaptive")), ("cluster", ("scheduler",))):
        if given[typed] and given[typed] != from_config(context, typed):
            given = {
                name: value for name, value in given.items() if not (name in overruled and from_config(context, name))
            }
            break
    return Resources(**given, may_start_processes=bool(context.obj))


def resolved(out: str) -> str:
    from ..io.files import resolve

    if not out.strip():
        raise InputError("-o", "is an empty name", "name a folder")
    return resolve(out)
