"""The `[requirements]` table. `docs/requirements.md` says what each key means."""

from fractions import Fraction
from typing import Annotated, Any

from pydantic import BeforeValidator, ValidationInfo

from kpcosim.base.keys import NotNegative, Table, between, shown
from kpcosim.base.quantities import SignalUnits, split_quantity, unit, unit_of

_MOST_DECIBELS = Fraction(1000)  # so that the factor is finite, and the key's range refuses it


def _unit_of_y_or(converter_unit: str) -> BeforeValidator:
    """The unit of y on a plant that has a y of its own, and else this one."""

    def in_its_unit(value: Any, info: ValidationInfo) -> Any:
        known = (info.context or SignalUnits({})).known
        if known is None or "y" in known:
            convert_as_y: Any = unit_of("y").func
            return convert_as_y(value, info)
        convert: Any = unit(converter_unit).func
        return convert(value)

    return BeforeValidator(in_its_unit)


def _from_decibels(value: Any) -> Any:
    parts = split_quantity(value) if isinstance(value, str) else None
    if not parts or parts[1] != "dB":
        return value
    decibels = float(min(max(parts[0], -_MOST_DECIBELS), _MOST_DECIBELS))
    return 10 ** (decibels / 20)


def _flag_or_nodes(value: Any) -> Any:
    is_nodes = isinstance(value, list) and all(type(node) is int for node in value)
    if not (isinstance(value, bool) or is_nodes):
        raise ValueError(f"is {shown(value)}. Write true, or a list of nodes such as [4, 5].")
    return value


def _nodes(value: Any) -> Any:
    is_nodes = isinstance(value, list) and all(type(node) is int and node > 0 for node in value)
    if not (is_nodes and value):
        raise ValueError(f"is {shown(value)}. Write a list of nodes, from 1, such as [4, 5].")
    return value


_Regulated = Annotated[NotNegative, _unit_of_y_or("V")]


class RequirementsTable(Table):
    peak_deviation: _Regulated | None = None
    overshoot: _Regulated | None = None
    lowest_voltage: Annotated[NotNegative, unit("V")] | None = None
    highest_voltage: Annotated[NotNegative, unit("V")] | None = None
    peak_current: Annotated[NotNegative, unit("A")] | None = None
    settling_time: Annotated[NotNegative, unit("s")] | None = None
    regulation_error: _Regulated | None = None
    sharing_error: Annotated[NotNegative, _unit_of_y_or("A")] | None = None
    decay_rate: Annotated[NotNegative, unit("1/s")] | None = None
    period_ratio: Annotated[float, between(1, 1e6), unit("1")] | None = None
    phase_margin: Annotated[float, between(0, 180), unit("deg")] | None = None
    gain_margin: Annotated[float, between(1, 1e6), BeforeValidator(_from_decibels)] | None = None
    disk_margin: Annotated[float, between(0, 2), unit("1")] | None = None
    peak_impedance: Annotated[NotNegative, unit("Ohm")] | None = None
    impedance_nodes: Annotated[list[int], BeforeValidator(_nodes)] | None = None
    allow_lost_supply: Annotated[bool | list[int], BeforeValidator(_flag_or_nodes)] | None = None
