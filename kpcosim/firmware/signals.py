"""`[controller.signals]` of a firmware: its keys, and the wires of each copy."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any

from pydantic import BeforeValidator

from kpcosim.base.keys import Names, Table, Values, counted, vector
from kpcosim.base.signals import Layout
from kpcosim.errors import KeyProblem, suggestion
from kpcosim.firmware.access import C_NAME, Named
from kpcosim.firmware.wiring import FirmwareCopy, VariableWire
from kpcosim.laws.law import ALL_NODES

_SIGNAL = re.compile(r"(.*?)(?:\[(\d+)\])?", re.DOTALL)


class VariableTable(Table):
    """The signal is offset + scale × the variable."""

    variable: Names
    scale: Values = 1.0
    offset: Values = 0.0

    @property
    def names(self) -> list[str]:
        return self.variable if isinstance(self.variable, list) else [self.variable]


def _as_table(value: Any) -> Any:
    return {"variable": value} if isinstance(value, str | list) else value


MappedVariable = Annotated[VariableTable, BeforeValidator(_as_table)]


def c_name(key: str, name: str) -> Named:
    if not C_NAME.fullmatch(name):
        raise KeyProblem(
            key,
            f'\'{name}\' is no name in C. Write one such as "duty", "adc.voltage" or "results[2]".',
        )
    return Named(key, name)


def variables_of(signals: Mapping[str, VariableTable], *, outputs: bool) -> tuple[Named, ...]:
    """Those that the firmware writes, or those that it reads, in the order of the wires."""
    variables = []
    for signal, table in signals.items():
        is_output = signal == "u"
        if is_output == outputs:
            variables += [c_name(f"controller.signals.{signal}", name) for name in table.names]
    return tuple(variables)


def wired_copies(
    signals: Mapping[str, VariableTable], readable: Layout, nodes: Sequence[int], size: int
) -> list[FirmwareCopy]:
    """One for each of the controller's `nodes`, or one for all if u has a variable for each.

    `size` is the number of its outputs, and `nodes` is empty if it has all converters.
    """
    if "u" not in signals:
        raise KeyProblem(
            "controller.signals.u", "is missing. Write the variable that sets the converter."
        )
    count = size if len(signals["u"].names) == 1 else 1
    inputs: list[list[VariableWire]] = [[] for _ in range(count)]
    outputs: list[list[VariableWire]] = [[] for _ in range(count)]
    for written, table in signals.items():
        is_output = written == "u"
        known = Layout({"u": size}) if is_output else readable
        wires_of_copies = outputs if is_output else inputs
        for number, wire in _wires(written, table, known, count, size):
            wires_of_copies[number].append(wire)
    _check_distinct(variables_of(signals, outputs=False))
    _check_distinct(variables_of(signals, outputs=True))

    copies = []
    for number in range(count):
        node = nodes[number] if nodes else number + 1
        is_one_of_several = count > 1 or bool(nodes)
        place = f" of converter {node}" if count == size and is_one_of_several else ""
        copies.append(FirmwareCopy(place, tuple(inputs[number]), tuple(outputs[number])))
    return copies


def _wires(
    written: str, table: VariableTable, known: Layout, copies: int, converters: int
) -> Iterator[tuple[int, VariableWire]]:
    """Each with the number of its copy."""
    key = f"controller.signals.{written}"
    parts = _SIGNAL.fullmatch(written)
    assert parts is not None
    signal, index = parts.groups()
    if signal not in known:
        hint = suggestion(signal, known) or f" It can read {', '.join(known)}."
        raise KeyProblem(key, f"is no signal that the firmware can read.{hint}")
    length = known.sizes[signal]
    elements = list(range(length))
    if index is not None:
        if not 1 <= int(index) <= length:
            raise KeyProblem(key, f"does not exist. {signal} counts from 1 to {length}.")
        elements = [int(index) - 1]

    names = table.names
    has_own_element = copies == converters and _is_by_converter(signal, length, converters)
    if len(names) == len(elements):  # each copy gets the same elements
        elements_of = [elements] * copies
    elif len(names) == 1 and has_own_element:
        elements_of = [[number] for number in range(copies)]
    else:
        raise KeyProblem(
            key,
            f"names {counted(len(names), 'variable')} for {counted(len(elements), 'element')}. "
            f'Write a list with a variable for each, or map one element, as in "{signal}[1]".',
        )

    # A list of scales has one for each of several variables, and else one for each copy.
    by_variable = len(names) > 1
    entries = len(names) if by_variable else copies
    each = "variable" if by_variable else "converter"
    scales = vector(f"{key}.scale", table.scale, entries, each).tolist()
    offsets = vector(f"{key}.offset", table.offset, entries, each).tolist()
    if not all(scales):
        raise KeyProblem(f"{key}.scale", "is 0. Write what one count of the variable is worth.")
    for number, own in enumerate(elements_of):
        for position, (name, element) in enumerate(zip(names, own, strict=True)):
            entry = position if by_variable else number
            yield number, VariableWire(signal, element, name, scales[entry], offsets[entry])


def _is_by_converter(signal: str, length: int, converters: int) -> bool:
    """V goes on with the buses. A ring has as many lines as nodes, so the length does not tell."""
    if signal == "I_line" or signal.startswith(ALL_NODES):
        return False
    return length == converters or (signal == "V" and length > converters)


def _check_distinct(variables: Sequence[Named]) -> None:
    seen = set()
    for key, name in variables:
        if name in seen:
            raise KeyProblem(key, f"{name} holds another value already. Name another variable.")
        seen.add(name)
