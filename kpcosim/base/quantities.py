"""Numbers as people type them, such as "1.12 mH", and the annotations that give a key its unit.

inductance: Annotated[PositiveValues, unit("H")]
input_limits: Annotated[Interval, unit_of("u")]
bounds: Annotated[dict[str, Interval], BY_SIGNAL]
"""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import Any

from pydantic import BeforeValidator, ValidationError, ValidationInfo

from kpcosim.base.keys import shown
from kpcosim.base.units import SIGNAL_UNITS, Unit, parse_unit, symbols_of
from kpcosim.errors import suggestion

_LONGEST = 200  # characters: far above any quantity, and it keeps the exact numbers small
_QUANTITY = re.compile(
    r"([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3})?)\s*(1/.*|[^\d.,].*|)"
)


@dataclass
class SignalUnits:
    """The context in which tables are checked. The unit of u, say, is known only from the plant."""

    known: Mapping[str, str] | None = None
    needed: bool = False
    """Set if a value has to be checked again, once they are known."""


def unit(name: str) -> BeforeValidator:
    """A key's numbers are in this unit, and may be typed in any of its kind. "1" is a ratio."""
    assert parse_unit(name), name
    return BeforeValidator(lambda value: map_texts(value, partial(_in_unit, name=name)))


def unit_of(signal: str) -> BeforeValidator:
    """A key's numbers are in the unit of this signal."""
    return BeforeValidator(lambda value, info: in_unit_of_signal(value, signal, info))


def by_signal(table: Any, info: ValidationInfo, besides: tuple[str, ...] = ()) -> Any:
    """For a table whose keys are signals, and whose numbers are each in the unit of its signal."""

    def in_its_unit(signal: str, value: Any) -> Any:
        return value if signal in besides else in_unit_of_signal(value, signal, info)

    return _map_table(table, in_its_unit) if isinstance(table, dict) else table


BY_SIGNAL = BeforeValidator(lambda table, info: by_signal(table, info))


def map_texts(value: Any, change: Callable[[str], Any]) -> Any:
    """A value with each text changed, also in its lists and tables."""
    if isinstance(value, dict):
        return _map_table(value, lambda _, item: map_texts(item, change))
    if not isinstance(value, list):
        return change(value) if isinstance(value, str) else value
    changed = []
    for place, item in enumerate(value, 1):
        try:
            changed.append(map_texts(item, change))
        except ValueError as error:
            raise ValueError(f"entry {place} {error}") from None
    return changed


def split_quantity(text: str) -> tuple[Fraction, str] | None:
    """The number and the unit's text of `1.12 mH`. None for a text of another form."""
    if len(text) >= _LONGEST:
        return None
    found = _QUANTITY.fullmatch(text.replace("−", "-").strip())
    return (Fraction(found[1]), found[2]) if found else None


def convert(text: str, wanted: Unit, name: str) -> float:
    """A number with its unit, such as `1.12 mH`, as a number in the unit `wanted` of that `name`.

    It is the very number that `1.12e-3` is. Raises ValueError with what to write.
    """
    example = '"20 %" or 0.2' if name == "1" else f'"2.5 {name}"'
    quantity = split_quantity(text)
    if quantity is None or not quantity[1]:
        mark = " The decimal mark is a point." if re.search(r"\d,\d", text) else ""
        raise ValueError(
            f"Write a number with no quotes, or one with its unit, as {example}.{mark}"
        )
    number, written = quantity
    unit = parse_unit(written)
    if unit is None or unit.dimension != wanted.dimension:
        meant = (written.lower(), (written + name).lower())
        fitting = [f"'{each}'" for each in symbols_of(wanted.dimension) if each.lower() in meant]
        finding = "is of another kind" if unit else "is not known"
        hint = f" Did you mean {' or '.join(fitting)}?" if fitting else ""
        raise ValueError(f"The unit '{written}' {finding}. Write a value such as {example}.{hint}")
    shift = Fraction(repr(unit.offset)) - Fraction(repr(wanted.offset))
    value = (number * unit.ratio + shift) / wanted.ratio
    return float(value) if abs(value) < 1e300 else math.inf


def _in_unit(text: str, name: str) -> float:
    try:
        wanted = parse_unit(name)
        if wanted is None:
            raise ValueError(
                f"The unit '{name}' that it must have is not known. Write a plain number."
            )
        return convert(text, wanted, name)
    except ValueError as error:
        raise ValueError(f"is {shown(text)}. {error}") from None


def in_unit_of_signal(value: Any, signal: str, info: ValidationInfo) -> Any:
    context = info.context or SignalUnits({})
    units = {**SIGNAL_UNITS, **(context.known or {})}

    def number(text: str) -> float:
        if signal in units:
            return _in_unit(text, units[signal])
        if context.known is not None:
            problem = f"is {shown(text)}, and the unit of {signal} is not known."
            raise ValueError(f"{problem}{suggestion(signal, units)} Write a plain number.")
        context.needed = True
        _, written = split_quantity(text) or (0, "")
        return _in_unit(text, written if parse_unit(written) else "1")  # which stands in till then

    return map_texts(value, number)


def _map_table(table: dict[str, Any], change: Callable[[str, Any], Any]) -> dict[str, Any]:
    """An error is raised with its key, which pydantic then adds to the table's."""
    changed = {}
    for key, value in table.items():
        try:
            changed[key] = change(key, value)
        except ValueError as error:
            place: tuple[int | str, ...] = ()
            cause: dict[str, Any] = {"error": error}
            if isinstance(error, ValidationError):  # from a table within this one
                inner = error.errors()[0]
                place = inner["loc"]
                cause = inner["ctx"]
            raise ValidationError.from_exception_data(
                key, [{"type": "value_error", "loc": (key, *place), "input": value, "ctx": cause}]
            ) from None
    return changed
