"""The `[requirements]` table. `docs/requirements.md` says what each key means."""

from typing import Annotated, Any

from pydantic import BeforeValidator, ValidationInfo

from kpcosim.base.keys import NotNegative, Table, between, shown
from kpcosim.base.quantities import SignalUnits, split_quantity, unit, unit_of


def _unit_of_first(*signals: str) -> BeforeValidator:
    """The unit of a converter's signal, or of y on a plant that has a y of its own."""

    def in_its_unit(value: Any, info: ValidationInfo) -> Any:
        context = info.context or SignalUnits({})
        signal = next((s for s in signals if context.known is None or s in context.known), None)
        convert: Any = unit_of(signal or signals[-1]).func
        return convert(value, info)

    return BeforeValidator(in_its_unit)


def _from_decibels(value: Any) -> Any:
    number, written = (isinstance(value, str) and split_quantity(value)) or (0, "")
    return 10 ** (float(min(max(number, -1000), 1000)) / 20) if written == "dB" else value


def _flag_or_nodes(value: Any) -> Any:
    is_nodes = isinstance(value, list) and all(type(node) is int for node in value)
    if not (isinstance(value, bool) or is_nodes):
        raise ValueError(f"is {shown(value)}. Write true, or a list of nodes such as [4, 5].")
    return value


_Regulated = Annotated[NotNegative, _unit_of_first("y", "V")]


class RequirementsTable(Table):
    peak_deviation: _Regulated | None = None
    overshoot: _Regulated | None = None
    lowest_voltage: Annotated[NotNegative, unit("V")] | None = None
    highest_voltage: Annotated[NotNegative, unit("V")] | None = None
    peak_current: Annotated[NotNegative, unit("A")] | None = None
    settling_time: Annotated[NotNegative, unit("s")] | None = None
    regulation_error: _Regulated | None = None
    sharing_error: Annotated[NotNegative, _unit_of_first("y", "I")] | None = None
    decay_rate: Annotated[NotNegative, unit("1/s")] | None = None
    period_ratio: Annotated[float, between(1, 1e6), unit("1")] | None = None
    phase_margin: Annotated[float, between(0, 180), unit("deg")] | None = None
    gain_margin: Annotated[float, between(1, 1e6), BeforeValidator(_from_decibels)] | None = None
    disk_margin: Annotated[float, between(0, 2), unit("1")] | None = None
    allow_lost_supply: Annotated[bool | list[int], BeforeValidator(_flag_or_nodes)] | None = None
