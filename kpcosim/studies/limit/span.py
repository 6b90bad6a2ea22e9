"""The key whose limit is sought, and the range to seek it in."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from kpcosim.base.keys import shown
from kpcosim.errors import InputError, KeyProblem
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.overrides import check_units_shared, parse_value, plain, split_assignments
from kpcosim.scenario.reading import Scenario
from kpcosim.studies.key_values import in_numbers

_UNITS = ("V", "A", "W", "Ohm", "S", "H", "F", "s", "Hz")
_LARGEST = 1e100
_EXAMPLE = "Write LOW:HIGH, as in 0.1mF:2mF"


@dataclass(frozen=True)
class KeySpan:
    key: str
    low: float
    high: float
    unit: str
    """That of the values. Empty if the key has none, or it is not known."""

    is_whole: bool
    """True for a key that takes whole numbers alone, such as an ADC's bits."""


def span_of(scenario: Scenario, vary: str | Mapping[str, Any]) -> KeySpan:
    if isinstance(vary, str):
        vary = split_assignments([vary])
    if not isinstance(vary, Mapping) or [type(key) for key in vary] != [str]:
        raise InputError(
            "A limit is sought for one key. Give that with its range, as in "
            "grid.capacitance=0.1mF:2mF."
        )
    ((key, given),) = vary.items()
    low, high = sorted(_ends(scenario, key, given))
    if low == high:
        raise KeyProblem(key, f"has the same value at both ends. {_EXAMPLE}.")
    return KeySpan(key, low, high, _unit(scenario, key), _is_whole(scenario, key, low, high))


def _ends(scenario: Scenario, key: str, given: Any) -> list[float]:
    ends = plain(given)
    if isinstance(given, str):
        ends = [parse_value(part) for part in given.split(":")]
    if isinstance(ends, list) and len(ends) == 2:
        ends = [in_numbers(scenario, key, end) for end in check_units_shared(ends)]
        if all(type(end) in (int, float) and abs(end) <= _LARGEST for end in ends):
            return [float(end) for end in ends]
    raise KeyProblem(key, f"is to vary over {shown(given)}. {_EXAMPLE}, with two finite numbers.")


def _unit(scenario: Scenario, key: str) -> str:
    """The scenario knows each key's unit, and tells it by accepting a value in that."""
    for unit in _UNITS:
        with suppress(InputError):
            if in_numbers(scenario, key, f"1 {unit}") == 1:
                return "Ω" if unit == "Ohm" else unit
    return ""


def _is_whole(scenario: Scenario, key: str, low: float, high: float) -> bool:
    """Whether it takes a whole number in the range, and refuses a value just beside that."""
    if not (low.is_integer() and high.is_integer()):
        return False
    beside = math.pi * 1e-4
    for whole, step in ((int(low), beside), (int(high), -beside)):
        if _is_valid(scenario, key, whole):
            neighbours = (whole + step, whole - step)
            return not any(_is_valid(scenario, key, value) for value in neighbours)
    return False


def _is_valid(scenario: Scenario, key: str, value: float) -> bool:
    try:
        assemble(scenario.changed({key: value}))
    except InputError:
        return False
    return True
