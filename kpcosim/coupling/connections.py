"""Connections as they are written, and the checked wires that they stand for."""

from collections.abc import Iterable, Mapping
from math import inf
from typing import NamedTuple

from kpcosim.base.keys import counted
from kpcosim.coupling.parts import FmuPart, Pin, find_pins
from kpcosim.errors import InputError, KeyProblem
from kpcosim.fmi.variables import TEXT_TYPES, Variable


class Connection(NamedTuple):
    source: str
    target: str
    key: str
    """Where the scenario states it."""

    factor: float = 1.0
    offset: float = 0.0
    """The target gets `factor` times the source, in the target's unit, plus `offset`."""

    converts_units: bool = True


class Wire(NamedTuple):
    """The target's number is `factor` times the source's plus `offset`, with units converted."""

    source: Pin
    target: Pin
    factor: float
    offset: float


def wires_of(
    connections: Iterable[Connection], parts: Mapping[str, FmuPart]
) -> tuple[list[Wire], list[str]]:
    """A wire for each element, and the warnings. Raises KeyProblem."""
    wires: dict[object, Wire] = {}
    warnings: list[str] = []
    for connection in connections:
        try:
            for source, target in _pin_pairs(connection, parts):
                _check_ends(source, target)
                if earlier := wires.get(target.identity):
                    raise InputError(two_sources(target, earlier.source.name, source.name))
                wires[target.identity] = _wire(connection, source, target, warnings)
        except InputError as error:
            raise KeyProblem(connection.key, str(error)) from None
    return list(wires.values()), list(dict.fromkeys(warnings))


def two_sources(target: Pin, first: str, second: str) -> str:
    return f"the input '{target.name}' has two sources, '{first}' and '{second}'. Keep one."


def unit_conversion(source: Variable, target: Variable) -> tuple[float, float]:
    """The factor and the offset from one's unit to the other's, if both are known."""
    if source.scale is None or target.scale is None:
        return 1.0, 0.0
    factor = float(source.scale.ratio / target.scale.ratio)
    if source.is_difference or target.is_difference:
        return factor, 0.0
    return factor, (source.scale.offset - target.scale.offset) / target.scale.factor


def _pin_pairs(connection: Connection, parts: Mapping[str, FmuPart]) -> Iterable[tuple[Pin, Pin]]:
    sources, source_shape = find_pins(connection.source, parts)
    targets, target_shape = find_pins(connection.target, parts)
    are_matrices = len(source_shape) > 1 and len(target_shape) > 1
    if len(sources) != len(targets) or (are_matrices and source_shape != target_shape):
        raise InputError(
            f"'{connection.source}' has {_size(source_shape)}, and '{connection.target}' has "
            f"{_size(target_shape)}. Connect equal sizes, or single elements as in 'grid.V[2]'."
        )
    return zip(sources, targets, strict=True)


def _size(shape: tuple[int, ...]) -> str:
    if len(shape) > 1:
        return f"{' by '.join(map(str, shape))} values"
    return counted(shape[0] if shape else 1, "value")


def _check_ends(source: Pin, target: Pin) -> None:
    order = "Write each connection as [output, input]."
    if source.is_input or source.variable.causality.lower().endswith("parameter"):
        raise InputError(
            f"'{source.name}' is no output, so it cannot feed '{target.name}'. {order}"
        )
    if not target.is_input:
        raise InputError(f"'{target.name}' is no input, so '{source.name}' cannot feed it. {order}")
    if _kind(source.variable) != _kind(target.variable):
        raise InputError(
            f"'{source.name}' is of type {source.variable.type}, and '{target.name}' of type "
            f"{target.variable.type}. Connect variables of one type."
        )
    if source.variable.type in (*TEXT_TYPES, "Clock"):
        raise InputError(
            f"'{source.name}' and '{target.name}' are of type {source.variable.type}. A connection "
            "carries numbers."
        )


def _kind(variable: Variable) -> str:
    """The number of bits does not count, and many tools export an enumeration as an integer."""
    if variable.is_real:
        return "Real"
    if "Int" in variable.type or variable.items:
        return "Integer"
    return variable.type


def _wire(connection: Connection, source: Pin, target: Pin, warnings: list[str]) -> Wire:
    factor = 1.0
    offset = 0.0
    if connection.converts_units:
        warnings += _check_units(source, target)
        factor, offset = unit_conversion(source.variable, target.variable)
    if source.variable.is_continuous and not target.variable.is_continuous:
        warnings.append(
            f"'{target.name}' can jump but not ramp, so it follows '{source.name}' as a staircase, "
            "with an error that is not controlled. Export it as a continuous input."
        )
    offset = connection.factor * offset + connection.offset
    return Wire(source, target, connection.factor * factor, offset)


def _check_units(source: Pin, target: Pin) -> list[str]:
    """Refuses two dimensions. Warns where a conversion may be needed, and cannot be made."""
    first = source.variable
    second = target.variable
    scales = [scale for scale in (first.scale, second.scale) if scale]
    units = (
        f"'{source.name}' is in {first.unit or 'no stated unit'}, and '{target.name}' in "
        f"{second.unit or 'no stated unit'}"
    )
    if not all(0 < abs(scale.factor) < inf for scale in scales):
        raise InputError(f"{units}. An FMU defines one of these by a factor of 0 or infinity.")
    if len(scales) == 2:
        if scales[0].dimension != scales[1].dimension:
            raise InputError(f"{units}, which has another dimension. Connect other variables.")
        return []
    is_si = [(scale.factor, scale.offset) for scale in scales] == [(1, 0)]
    one_has_no_unit = not (first.unit and second.unit)
    if first.unit == second.unit or (is_si and one_has_no_unit):
        return []
    return [f"{units}. The number is passed as it is, with no conversion."]
