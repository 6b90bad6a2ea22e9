"""Reading and setting a scenario's values by key, as in `grid.inductance[2]`."""

import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from typing import Any

from kpcosim.errors import InputError, KeyProblem

Document = dict[str, Any]

_PART = re.compile(r'"([^"]*)"|\[(\d+)\]|([^.\[\]"]+)')
_KEY = re.compile(r'("[^"]*"|[^.\[\]"]+)(\[\d+\]|\.("[^"]*"|[^.\[\]"]+))*')
_PARAMETERS = "plant.parameters."


def split_assignments(texts: Iterable[str], *, repeats: bool = False) -> dict[str, str]:
    """The text of each value in `KEY=VALUE`. With `repeats`, a key's last value counts."""
    values: dict[str, str] = {}
    for text in texts:
        key, equals, value = (part.strip() for part in text.partition("="))
        if not key or not equals:
            raise InputError(f"'{text}' is not KEY=VALUE. Write, say, sampling.period=1e-3.")
        if values.pop(key, None) is not None and not repeats:
            raise InputError(f"{key} is given twice. Give all its values at once.")
        values[key] = value
    return values


def parse_value(text: str) -> Any:
    """A value as TOML has it. A bare word is text."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        try:
            return float(text)  # such as .5 or 5., which TOML does not take
        except ValueError:
            return text.strip()


def plain(value: Any) -> Any:
    """A deep copy in TOML's types, from NumPy arrays, tuples and paths too. None drops a key."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def get(document: Document, key: str) -> Any:
    """The value under a key, or None."""
    value: Any = document
    for part in key_parts(key):
        if isinstance(part, int) and isinstance(value, int | float):
            continue  # one value stands for each node
        if isinstance(part, int):
            value = value[part - 1] if isinstance(value, list) and 0 < part <= len(value) else None
        else:
            value = value.get(part) if isinstance(value, dict) else None
    return value


def apply(document: Document, key: str, value: Any) -> None:
    """Set a key, or with None remove it. Entries of a list count from 1."""
    parts = key_parts(key)
    holder: Any = document
    for part, following in zip(parts, [*parts[1:], None], strict=True):
        slot = _slot(holder, part, key)
        if following is None:
            if value is None and isinstance(holder, dict):
                holder.pop(slot, None)
            else:
                holder[slot] = plain(value)
            return
        if isinstance(holder, dict):
            inner = holder.setdefault(slot, {} if isinstance(following, str) else 0.0)
            if isinstance(following, str) and isinstance(inner, bool):
                holder[slot] = {}
            elif isinstance(following, int) and isinstance(inner, int | float):
                holder[slot] = _spread(document, key, str(part), inner)
        holder = holder[slot]


def key_parts(key: str) -> list[str | int]:
    if key.startswith(_PARAMETERS):  # a variable's name may hold dots and brackets
        return ["plant", "parameters", key.removeprefix(_PARAMETERS).strip('"')]
    if not _KEY.fullmatch(key):
        raise InputError(f"'{key}' is no key. Write one such as sampling.period or events[1].time.")
    return [
        int(index or bare) if index or bare.isdecimal() else quoted or bare
        for quoted, index, bare in _PART.findall(key)
    ]


def _slot(holder: Any, part: str | int, key: str) -> Any:
    if isinstance(holder, dict) and isinstance(part, str):
        return part
    if isinstance(holder, list):
        if isinstance(part, int) and 1 <= part <= len(holder):
            return part - 1
        raise KeyProblem(
            key, f"the list has no entry '{part}'. Write an entry from [1] to [{len(holder)}]."
        )
    raise KeyProblem(key, f"there is no '{part}' inside that value. Set the whole value.")


def _spread(document: Document, key: str, name: str, value: float) -> list[float]:
    """One value as a list for every node or line, so that one entry of it can be set."""
    lines, nodes = get(document, "grid.lines"), get(document, "grid.nodes")
    size = len(lines) if name.startswith("line_") and isinstance(lines, list) else nodes
    whole_key = re.sub(r"(\[\d+\]|\.\d+)$", "", key)
    unset_load = key.startswith("grid.load_")
    if not isinstance(size, int) or size > 1_000_000 or not (value or unset_load):
        raise KeyProblem(key, f"{whole_key} is not a list in this scenario. Set the whole value.")
    return [value] * size
