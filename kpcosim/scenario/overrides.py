"""Reading and setting a scenario's values by key, as in `grid.inductance[2]`."""

import math
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from fractions import Fraction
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
_DEEPEST = 32  # tables within tables: far above any key, and far below a RecursionError
_LONGEST_SPREAD = 1_000_000  # entries, so that a mistyped grid.nodes does not fill the memory
_ALTERNATIVES = {"sampling": ("period", "frequency"), "profiles": ("file", "table")}
_PARAMETER = re.compile(r'plant\.(?:parts\.("[^"]*"|[^."]+)\.)?parameters\.(.*)', re.DOTALL)


def split_assignments(texts: Iterable[str], *, repeats: bool = False) -> dict[str, str]:
    """The text of each value in `KEY=VALUE`. With `repeats`, a key's last value counts."""
    values: dict[str, str] = {}
    for text in texts:
        key, equals, value = (part.strip() for part in text.partition("="))
        if not key or not equals:
            raise InputError(f"'{text}' is not KEY=VALUE. Write, say, sampling.period=1e-3.")
        if key in values and not repeats:
            raise InputError(f"{key} is given twice. Give all its values at once.")
        values.pop(key, None)  # so that it is applied in the place of its last value
        values[key] = value
    return values


def parse_value(text: str) -> Any:
    """A value as TOML has it. A bare word is text, also in a list: `[1mH, 2mH]`."""
    text = text.strip()
    with suppress(ValueError, RecursionError):
        return tomllib.loads(f"value = {text}")["value"]
    with suppress(ValueError):
        return float(text)  # such as .5 or 5., which TOML does not take
    is_too_deep = not text[:_DEEPEST].strip("[ ")
    if not (text.startswith("[") and text.endswith("]")) or is_too_deep:
        return text
    items = split_list(text[1:-1])
    if items and all(items):
        with suppress(RecursionError):
            return check_units_shared([parse_value(item) for item in items])
    return text


def split_list(text: str) -> list[str] | None:
    """At the commas that are outside brackets and quotes. None if the brackets do not match."""
    items = [""]
    depth = 0
    for token in _TOKEN.findall(text):
        if token in ("[", "{"):
            depth += 1
        elif token in ("]", "}"):
            depth -= 1
        if depth < 0:
            break
        if token == "," and not depth:
            items.append("")
        else:
            items[-1] += token
    return None if depth else [item.strip() for item in items]


def check_units_shared(values: list[Any]) -> list[Any]:
    """Refuse `1,2,5mH`, whose writer does not mean 1 H. `1e-3,5mH` is in no doubt."""
    neighbours = (*pairwise(values), *pairwise(values[::-1]))
    for bare, typed in neighbours:
        if type(bare) not in (int, float) or not isinstance(typed, str):
            continue
        number, name = split_quantity(typed) or (Fraction(0), "")
        unit = parse_unit(name)
        if unit is None or not (0 < abs(bare) < 1e100 and 0 < abs(number) < 1e100):
            continue
        # On a logarithmic scale, the bare number is nearer to the typed one than to its SI value.
        to_typed = math.log(abs(bare / number))
        to_si = to_typed - math.log(unit.factor)
        if abs(to_typed) < abs(to_si):
            raise InputError(
                f"{bare} has no unit, and stands beside '{typed}'. Write the unit after each "
                f"value, as in {bare}{name}, and a point as the decimal mark."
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
    if key not in pair:
        return
    for other in pair:
        if other != key:
            table.pop(other, None)


def get(document: Document, key: str) -> Any:
    """The value under a key, or None."""
    value: Any = document
    for part in key_parts(key):
        if isinstance(part, str) and isinstance(value, dict):
            value = value.get(part)
        elif isinstance(part, int) and isinstance(value, int | float):
            continue  # one value stands for each node
        elif isinstance(part, int) and isinstance(value, list) and 0 < part <= len(value):
            value = value[part - 1]
        else:
            return None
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
    if found := _PARAMETER.fullmatch(key):  # a variable's name may hold dots and brackets
        table = ["plant", "parts", found[1].strip('"')] if found[1] else ["plant"]
        return [*table, "parameters", found[2].strip('"')]
    if not _KEY.fullmatch(key) or len(_PART.findall(key)) > _DEEPEST:
        raise InputError(
            f"{shown(key)} is no key. Write one such as sampling.period or events[1].time."
        )
    parts: list[str | int] = []
    for quoted, index, bare in _PART.findall(key):
        if index or bare.isdecimal():
            parts.append(int(index or bare))
        else:
            parts.append(quoted or bare)
    return parts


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
    parts = key_parts(key)
    size = _entries(document, parts, name)
    is_of_a_clock = name in ("offset", "drift", "jitter", "phase") and "sensors" not in parts
    is_zero_by_default = key.startswith("grid.load_") or is_of_a_clock
    if not isinstance(size, int) or size > _LONGEST_SPREAD or not (value or is_zero_by_default):
        whole_key = re.sub(r"(\[\d+\]|\.\d+)$", "", key)
        raise KeyProblem(key, f"{whole_key} is not a list in this scenario. Set the whole value.")
    return [value] * size


def _entries(document: Document, parts: list[str | int], name: str) -> Any:
    """How many a list of this name has. The document is not checked yet, and may hold anything."""
    nodes = get(document, "grid.nodes")
    buses = get(document, "grid.buses") or 0
    lines = get(document, "grid.lines")
    links = get(document, "controller.links")
    if parts[0] == "controllers" and "sensors" not in parts:
        controlled = get(document, f'controllers."{parts[1]}".nodes')
        if isinstance(controlled, list):
            nodes = len(controlled)
    if "load_" in name and isinstance(nodes, int) and isinstance(buses, int):
        return nodes + buses
    if name == "link_up":  # the links of a user's law are not known here
        return len(links) if isinstance(links, list) else None
    if name.startswith("line_") and isinstance(lines, list):
        return len(lines)
    if name.startswith("bus_"):
        return buses
    return nodes
