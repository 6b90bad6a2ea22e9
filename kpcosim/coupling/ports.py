"""The connectors of an SSP system as a whole, which a signal may name as it names a variable."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from kpcosim.coupling.connections import Connection, Wire
from kpcosim.coupling.parts import FmuPart, Pin, find_pins
from kpcosim.coupling.ssp.reading import SystemPort
from kpcosim.errors import InputError
from kpcosim.fmi.variables import Catalogue, Element, Variable


@dataclass(frozen=True)
class Ports:
    """Their pins have no part."""

    variables: tuple[Variable, ...]
    wires: tuple[Wire, ...]

    @classmethod
    def of(cls, ports: Mapping[str, SystemPort], parts: Mapping[str, FmuPart]) -> "Ports":
        variables: list[Variable] = []
        wires = []
        for name, port in ports.items():
            variable = _port_variable(name, port, parts, reference=len(variables))
            variables.append(variable)
            for connection in port.connections:
                inner_name = _inner_end(port, connection)
                inner, _ = find_pins(inner_name, parts)
                if len(inner) != variable.size:
                    raise InputError(f"'{name}' and '{inner_name}' have different sizes.")
                for at, pin in enumerate(inner):
                    outer = Pin("", Element(variable, at))
                    ends = (outer, pin) if port.is_input else (pin, outer)
                    wires.append(Wire(*ends, connection.factor, connection.offset))
        return cls(tuple(variables), tuple(wires))

    def find(self, name: str) -> tuple[list[Pin], tuple[int, ...]] | None:
        if name not in self._names:
            return None
        elements, shape = self._catalogue.find(name)
        return [Pin("", element) for element in elements], shape

    @cached_property
    def _catalogue(self) -> Catalogue:
        return Catalogue(self.variables)

    @cached_property
    def _names(self) -> set[str]:
        """Of each variable, each element and each family of names such as `V[1]`."""
        elements = {Element(each, at).name for each in self.variables for at in range(each.size)}
        return elements | {name.rpartition("[")[0] for name in elements}


def _inner_end(port: SystemPort, connection: Connection) -> str:
    return connection.target if port.is_input else connection.source


def _port_variable(
    name: str, port: SystemPort, parts: Mapping[str, FmuPart], reference: int
) -> Variable:
    """It has the type, the size and the start of the first variable that it is connected to."""
    first = port.connections[0]
    inner, shape = find_pins(_inner_end(port, first), parts)
    starts = [float(parts[pin.part].start_of(pin.element)) for pin in inner]
    variable = replace(
        inner[0].variable,
        name=name,
        reference=reference,
        causality="input" if port.is_input else "output",
        unit=port.unit.name if port.unit else None,
        scale=port.unit.scale if port.unit else None,
        start=tuple((start - first.offset) / (first.factor or 1.0) for start in starts),
        shape=shape,
        sized_by=(),
    )
    if (first.factor, first.offset) == (1, 0):
        return variable
    return replace(variable, min=None, max=None, nominal=None)
