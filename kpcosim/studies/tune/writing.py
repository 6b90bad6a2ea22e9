"""`tuned.toml`: the user's own file, with its comments, made whole and given the new gains."""

from collections.abc import MutableMapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from kpcosim.base import limits
from kpcosim.base.textfiles import read_text
from kpcosim.errors import InputError
from kpcosim.scenario.control import by_name
from kpcosim.scenario.overrides import plain
from kpcosim.scenario.reading import Scenario, file_keys


def scenario_text(scenario: Scenario) -> str:
    """Its paths hold in any folder."""
    import tomlkit

    document = plain(scenario.document)
    text = ""
    for holder, key in file_keys(document):
        holder[key] = scenario.path(holder[key]).absolute().as_posix()
    for name, given in by_name(scenario.tables, scenario.controller).items():
        table = document["controllers"][name] if name else document["controller"]
        table["replaced_by"] = type(given).__name__
    with suppress(InputError):  # it came as a mapping
        text = read_text(Path(scenario.origin), limits.FILE_BYTES)
    edited = tomlkit.parse(text)
    _update(edited, document)
    # Dotted keys and tables in parts do not always survive an edit.
    with suppress(ValueError):
        written = tomlkit.dumps(edited)
        if tomlkit.parse(written).unwrap() == document:
            return written
    comments = [line for line in text.splitlines() if line.lstrip().startswith("#")]
    return "\n".join([*comments, tomlkit.dumps(document)])


def _update(table: MutableMapping[str, Any], wanted: dict[str, Any]) -> None:
    for key in [key for key in table if key not in wanted]:
        del table[key]
    for key, value in wanted.items():
        held: Any = table.get(key)
        if isinstance(value, dict) and isinstance(held, MutableMapping):
            _update(held, value)
        elif _are_tables(value) and _are_tables(held) and len(value) == len(held):
            for old, new in zip(held, value, strict=True):
                _update(old, new)
        elif key not in table or held != value:
            table[key] = value


def _are_tables(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, MutableMapping) for item in value)
