"""Reading and setting a scenario's values by key, as in `grid.inductance[2]`."""

import math
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import pairwise
from typing import Any

from kpcosim.base.keys import shown
from kpcosim.base.quantities import split_quantity
from kpcosim.base.units import parse_unit
from kpcosim.errors import InputError, KeyProblem
from kpcosim.scenario.profiles.table import frame_as_profile

Document = dict[str, Any]

_PART = re.compile(r'"([^"]*)"|\[(\d+)\]|([^.\[\]"]+)')
_KEY = re.compile(r'("[^"]*"|[^.\[\]"]+)(\[\d+\]|\.("[^"]*"|[^.\[\]"]+))*')
_TOKEN = re.compile(r""""(?:\\.|[^"\\])*"|'[^']*'|.""", re.DOTALL)
_DEEPEST = 32
_ALTERNATIVES = {"sampling": ("period", "frequency"), "profiles": ("file", "table")}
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
    """A value as TOML has it. A bare word is text, also in a list: `[1mH, 2mH]`."""
    text = text.strip()
    with suppress(ValueError, RecursionError):
        return tomllib.loads(f"value = {text}")["value"]
    with suppress(ValueError):
        return float(text)  # such as .5 or 5., which TOML does not take
    listed = text.startswith("[") and text.endswith("]") and text[:_DEEPEST].strip("[ ")
    with suppress(RecursionError):
        if listed and (items := split_list(text[1:-1])) and all(items):
            return check_units_shared([parse_value(item) for item in items])
    return text


def split_list(text: str) -> list[str] | None:
    """At the commas that are outside brackets and quotes. None if the brackets do not match."""
    items = [""]
    depth = 0
    for token in _TOKEN.findall(text):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if depth < 0:
            break
        if token == "," and not depth:
            items.append("")
        else:
            items[-1] += token
    return None if depth else [item.strip() for item in items]


def check_units_shared(values: list[Any]) -> list[Any]:
    """Refuse `1,2,5mH`, whose writer does not mean 1 H. `1e-3,5mH` is in no doubt."""
    for bare, typed in (*pairwise(values), *pairwise(values[::-1])):
        quantity = split_quantity(typed) if isinstance(typed, str) else None
        if type(bare) not in (int, float) or not quantity or not (unit := parse_unit(quantity[1])):
            continue
        if 0 < abs(bare) < 1e100 and 0 < abs(quantity[0]) < 1e100:
            apart = math.log(abs(bare / quantity[0]))
            if abs(apart) < abs(apart - math.log(unit.factor)):
                raise InputError(
                    f"{bare} has no unit, and stands beside '{typed}'. Write the unit after each "
                    f"value, as in {bare}{quantity[1]}, and a point as the decimal mark."
                )
    return values


def plain(value: Any, within: tuple[str, ...] = ()) -> Any:
    """A deep copy in TOML's types, also from NumPy, pandas, tuples and paths. None drops a key."""
    if len(within) > _DEEPEST:
        problem = f"has tables or lists nested more than {_DEEPEST} deep. No key is written so."
        raise KeyProblem(within[0][:50], problem)
    if type(value) in (float, int, str):
        return value
    if isinstance(value, Mapping):
        given = {str(key): item for key, item in value.items() if item is not None}
        return {key: plain(item, (*within, key)) for key, item in given.items()}
    if isinstance(value, list | tuple):
        return [plain(item, (*within, "a list")) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "to_csv") and hasattr(value, "columns"):
        return frame_as_profile(value)
    return value.tolist() if hasattr(value, "tolist") else value


def drop_replaced(table: Document, name: str, key: str) -> None:
    """Before `key` is set in the table of that name, remove the key that it stands in place of."""
    pair = _ALTERNATIVES.get(name, ())
    for other in pair if key in pair else ():
        if other != key:
            table.pop(other, None)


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
                drop_replaced(holder, _table_name(parts), slot)
                holder[slot] = plain(value, (key,))
            return
        if isinstance(holder, dict):
            inner = holder.setdefault(slot, {} if isinstance(following, str) else 0.0)
            if isinstance(following, str) and isinstance(inner, bool):
                holder[slot] = {}
            elif isinstance(following, int) and isinstance(inner, int | float | str):
                holder[slot] = _spread(document, key, str(part), inner)
        holder = holder[slot]


def _table_name(parts: list[str | int]) -> str:
    """Of the innermost table in a key that has a name."""
    return next((part for part in reversed(parts[:-1]) if isinstance(part, str)), "")


def key_parts(key: str) -> list[str | int]:
    if key.startswith(_PARAMETERS):  # a variable's name may hold dots and brackets
        return ["plant", "parameters", key.removeprefix(_PARAMETERS).strip('"')]
    if not _KEY.fullmatch(key) or len(_PART.findall(key)) > _DEEPEST:
        raise InputError(
            f"{shown(key)} is no key. Write one such as sampling.period or events[1].time."
        )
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


def _spread(document: Document, key: str, name: str, value: float | str) -> list[float | str]:
    """One value as a list for every node or line, so that one entry of it can be set."""
    lines = get(document, "grid.lines")
    nodes = get(document, "grid.nodes")
    buses = get(document, "grid.buses") or 0
    links = get(document, "controller.links")
    parts = key_parts(key)
    if parts[0] == "controllers" and "sensors" not in parts:
        own = get(document, f'controllers."{parts[1]}".nodes')
        nodes = len(own) if isinstance(own, list) else nodes
    edges = lines if name.startswith("line_") else links if name == "link_up" else None
    size = len(edges) if isinstance(edges, list) else buses if name.startswith("bus_") else nodes
    if name == "link_up" and links is None:  # those of a user's law, which are not known here
        size = None
    if "load_" in name and isinstance(nodes, int) and isinstance(buses, int):
        size = nodes + buses
    whole_key = re.sub(r"(\[\d+\]|\.\d+)$", "", key)
    is_zero_by_default = key.startswith("grid.load_") or (
        name in ("offset", "drift", "phase") and "sensors" not in parts
    )
    if not isinstance(size, int) or size > 1_000_000 or not (value or is_zero_by_default):
        raise KeyProblem(key, f"{whole_key} is not a list in this scenario. Set the whole value.")
    return [value] * size
