"""`--config`: a TOML file whose keys are the long names of a command's options."""

import tomllib
from collections.abc import Mapping, Sequence
from typing import Any

import typer

from ..core.errors import InputError, nearest_choice

_PATHS = ("raw", "out", "calibration", "sky")
_SPELLINGS = {"o": "out", "output": "out", "threshold": "thresholds"}


def load_config(context: typer.Context, path: str | None) -> None:
    """Make the file's values the defaults of the command that is being parsed, so that the command line wins."""
    if path is None:
        return
    from ..io import files
    from ..io.text import as_path, read_text

    try:
        table = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(path, f"is not TOML ({error})", 'write lines such as method = "chi2"') from None

    # One file may serve several commands, and each takes the keys that it has.
    commands = context.find_root().command.commands  # type: ignore[attr-defined]
    known = {_key(parameter): parameter for parameter in commands["reduce"].params if parameter.name != "config"}
    own = {_key(parameter) for parameter in context.command.params}
    defaults: dict[str, Any] = {}
    for written, value in table.items():
        key = written.strip().lower().replace("_", "-")
        key = _SPELLINGS.get(key, key)
        if key not in known:
            raise InputError(path, f"{written!r} is not an option", nearest_choice(key, known))
        parameter = known[key]
        if parameter.name in defaults:
            raise InputError(path, f"gives {key!r} twice", "keep one")
        words = _words(path, key, value)
        if key in _PATHS:
            words = [_beside(as_path(word), files.parent(path)) for word in words]
        several = parameter.multiple or parameter.nargs != 1
        if not several and len(words) != 1:
            raise InputError(path, f"{key!r} has {len(words)} values", "give it one")
        if parameter.nargs > 1 and len(words) != parameter.nargs:
            raise InputError(path, f"{key!r} takes {parameter.nargs} values", f"write it as in {key} = [0.5, 0]")
        if key in own:
            defaults[parameter.name] = words if several else words[0]
    context.default_map, context.meta["config"] = defaults, path


def from_config(context: typer.Context, name: str) -> Any:
    """The value that the file gave for a parameter, if any."""
    return (context.default_map or {}).get(name)


def parse_keywords(settings: Sequence[str]) -> dict[str, str]:
    """KEY=VALUE pairs, of which the later wins."""
    keywords = {}
    for setting in settings:
        key, equals, value = setting.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {setting}", "is not KEY=VALUE", "write it as in --set EXPTIME=8.0")
        keywords[key.strip().upper()] = value.strip()
    return keywords


def _key(parameter: Any) -> str:
    return str(max(parameter.opts, key=len)).lstrip("-").lower()


def _words(path: str, key: str, value: Any) -> list[str]:
    """A value as the command line would give it, so that one parser checks both: 2.5 is then no integer."""
    if key in ("set", "thresholds") and isinstance(value, Mapping):
        return [f"{name}={word}" for name, each in value.items() for word in _words(path, f"{key}.{name}", each)]
    values = value if isinstance(value, list) else [value]
    if any(isinstance(each, Mapping | list) for each in values):
        raise InputError(path, f"{key!r} is a table or a list of lists", "give it a value, or a list of values")
    return [str(each) for each in values]


def _beside(word: str, folder: str) -> str:
    """A relative path in the file starts from the file's folder."""
    from ..io import files

    marker, name = ("@", word[1:]) if word.startswith("@") else ("", word)
    return f"{marker}{folder}/{name}" if name and files.is_relative(name) else word
