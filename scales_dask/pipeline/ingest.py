"""Ingesting many raw files into one store."""

from collections.abc import Sequence
from contextlib import closing
from typing import Any

from ..core.errors import InputError, collected_warnings
from ..io import files, staging
from ..io.names import stem_of
from ..io.zarr import stores
from ..io.zarr.ingest import open_input, stage_file
from .executor import Executor
from .inputs import find_sources, label_of
from .ledger import Outcome, read_ledger, write_ledger
from .log import LOG, RunLog
from .names import product_names
from .options import Resources
from .tidying import tidied

_LEDGER = ".ingested.jsonl"  # hidden, so that a search of the store passes over it


def run_ingest(raw: Sequence[str], store: str, resources: Resources, log: RunLog) -> None:
    """Copy each source that the store lacks."""
    with log.running():
        if not (sources := find_sources(raw, store, log)):
            raise InputError(label_of(raw), "holds no FITS file", "check the path")
        with files.writing(store):
            if stores.read_attrs(store, "raw") is None:
                if any(not name.startswith(".") for name in files.listdir(store)):
                    raise InputError(store, "holds files, and is not an ingested store", "give a new or empty folder")
                stores.write_attrs(store, "raw", {})
        with (
            log.writing_in(store, f".{LOG}"),
            tidied(store, staging.tidy),
            Executor(resources, log, sources) as executor,
        ):
            names = _names(sources, raw, store)
            copies = ((source, store, names[source]) for source in sources)
            with closing(executor.each(_ingest, copies, len(sources), _install)) as ended:
                for (source, _, name), future in log.progress("Ingesting", ended, len(sources)):
                    if error := future.exception():
                        log.reject(source, error)
                    else:
                        copied, warnings = future.result()
                        log.add(Outcome(source, "done" if copied else "current", name, "ingested", tuple(warnings)))


def _names(sources: list[str], raw: Sequence[str], store: str) -> dict[str, str]:
    """Each source's name in the store, which has the same tree as the folders among RAW. The ledger keeps them."""
    ledger = files.join(store, _LEDGER)
    earlier = {source: outcome.name for source, outcome in read_ledger(ledger).items()}

    def is_same(old: str, new: str) -> bool:
        attrs = stores.read_attrs(files.join(store, f"{earlier[old]}.zarr"), "raw")
        try:
            return attrs is None or attrs["identity"] == open_input(new).identity
        except InputError:
            return False

    roots = [f"{files.resolve(each)}/" for each in raw]
    names = product_names({source: _relative(source, roots) for source in sources}, earlier, is_same)
    owners = {name: source for source, name in (earlier | names).items()}
    write_ledger(ledger, (Outcome(source, "pending", name) for name, source in owners.items()))
    return names


def _ingest(item: tuple[str, str, str], scheduler: Any) -> tuple[staging.Staged | None, list[str]]:
    with collected_warnings() as warnings:
        return stage_file(*item), warnings


def _install(result: tuple[staging.Staged | None, list[str]]) -> tuple[bool, list[str]]:
    staged, warnings = result
    if staged:
        staged.install()
    return bool(staged), warnings


def _relative(source: str, roots: list[str]) -> str:
    root = next((root for root in roots if source.startswith(root)), None)
    folders = source.removeprefix(root).split("/")[:-1] if root else []
    return "/".join([*folders, stem_of(source)])
