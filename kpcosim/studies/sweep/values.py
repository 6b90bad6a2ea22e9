"""The values that one key takes: a list, a range or a tolerance."""

import contextlib
import json
import math
import re
from collections.abc import Callable, Iterable, Mapping, Set
from dataclasses import dataclass
from itertools import islice
from typing import Any

from kpcosim.base.keys import shown
from kpcosim.errors import KeyProblem
from kpcosim.scenario.overrides import check_units_shared, parse_value, plain, split_list

MOST_CASES = 100_000

_FORMS = (
    "Write a list 1e-4,2e-4, a range lin:FROM:TO:COUNT or log:FROM:TO:COUNT, or a tolerance "
    "tol:10%."
)
_NAMED = re.compile(r"(lin|log|tol)\s*:(.*)", re.IGNORECASE | re.DOTALL)
_LIKE_A_RANGE = re.compile(r"[\w.+-]*(\s*:\s*[\d.eE+%-]+)+")


@dataclass(frozen=True)
class Tolerance:
    share: float
    """Each value is drawn evenly from within this share of its nominal value."""


def parse_values(
    key: str, given: object, numbers: Callable[[Any], Any] = lambda value: value
) -> list[Any] | Tolerance:
    """From the text after `KEY=`, or from a sequence. `numbers` reads a value that has units."""
    if isinstance(given, str):
        values = _from_text(key, given.strip(), numbers)
    elif isinstance(given, bytes | Mapping | Set) or not _is_iterable(given):
        raise KeyProblem(key, f"is to vary over {shown(given)}. Give a list of values, or a text.")
    else:
        assert isinstance(given, Iterable)
        values = [plain(value) for value in islice(given, MOST_CASES + 1)]
    if isinstance(values, Tolerance):
        return values
    if not values:
        raise KeyProblem(key, f"has no values to take. {_FORMS}")
    _check_count(key, len(values))
    as_json = json.loads(json.dumps(values, default=str))  # a date, say, becomes text
    return list(map(numbers, as_json))


def _is_iterable(value: Any) -> bool:
    with contextlib.suppress(TypeError):  # an array of no dimensions only claims to be
        iter(value)
        return True
    return False


def _from_text(key: str, text: str, numbers: Callable[[Any], Any]) -> list[Any] | Tolerance:
    if named := _NAMED.fullmatch(text):
        form = named[1].lower()
        rest = named[2].strip()
        return _tolerance(key, rest) if form == "tol" else _range(key, form, rest, numbers)
    items = split_list(text) if text else []
    if items is None:
        raise KeyProblem(key, f"the brackets in '{text}' do not match. Write, say, [1,2],[3,4].")
    for item in items:
        if not item:
            raise KeyProblem(key, f"'{text}' has an empty entry. Remove the spare comma.")
        if _LIKE_A_RANGE.fullmatch(item):
            raise KeyProblem(key, f"'{text}' is no list and no range. {_FORMS}")
    values = check_units_shared([parse_value(item) for item in items])
    # One value is no sweep, so brackets around the whole are those of the list of values.
    return values[0] if len(values) == 1 and isinstance(values[0], list) else values


def _range(key: str, form: str, text: str, numbers: Callable[[Any], Any]) -> list[Any]:
    parts = [parse_value(part) for part in text.split(":")]
    parts[:2] = map(numbers, check_units_shared(parts[:2]))
    are_numbers = all(type(part) in (int, float) and abs(part) <= 1e100 for part in parts)
    if len(parts) != 3 or not are_numbers:
        raise KeyProblem(
            key,
            f"'{form}:{text}' is no range. Write {form}:FROM:TO:COUNT with three finite numbers, "
            f"as in {form}:1e-5:1e-3:9.",
        )
    first, last, count = parts
    if count != int(count) or count < 2 or first == last:
        raise KeyProblem(
            key, f"'{form}:{text}' needs two different ends, and a whole COUNT of 2 or more."
        )
    _check_count(key, count)
    if form == "log" and not (min(first, last) > 0 or max(first, last) < 0):
        raise KeyProblem(key, f"'log:{text}' reaches 0. Write ends of one sign, or use lin.")

    steps = int(count) - 1
    if form == "log":
        low = math.log(abs(first))
        high = math.log(abs(last))
        inner = [math.exp(low + (high - low) * i / steps) for i in range(1, steps)]
        inner = [math.copysign(value, first) for value in inner]
    else:
        inner = [(first * (steps - i) + last * i) / steps for i in range(1, steps)]
        round_off = 1e-14 * max(abs(first), abs(last))
        inner = [value if abs(value) > round_off else 0.0 for value in inner]
    # So that the middle of log:1e-5:1e-3:3 is the 1e-4 that a user would look for.
    values = [float(first), *(float(f"{value:.13g}") for value in inner), float(last)]
    if type(first) is type(last) is int and all(value.is_integer() for value in values):
        return [first, *map(int, values[1:-1]), last]
    return values


def _tolerance(key: str, text: str) -> Tolerance:
    percent = parse_value(text.removeprefix("±").removesuffix("%").strip())
    if not text.endswith("%") or type(percent) not in (int, float) or not 0 < percent < 100:
        raise KeyProblem(
            key, f"'tol:{text}' is no tolerance. Write one above 0% and below 100%, as in tol:10%."
        )
    return Tolerance(percent / 100)


def _check_count(key: str, count: float) -> None:
    if count > MOST_CASES:
        raise KeyProblem(key, f"has more values than the limit of {MOST_CASES:,} cases. Use fewer.")
