"""An SSP archive as flat parts and connections. A nested part is named `system.component`."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

from kpcosim.coupling.connections import Connection
from kpcosim.coupling.ssp.archive import (
    STRUCTURE,
    Archive,
    Xml,
    children,
    not_covered,
    open_ssp,
    tag_of,
)
from kpcosim.coupling.ssp.values import (
    Affine,
    NamedUnit,
    ParameterValue,
    Transfer,
    bound_values,
    transfer_of,
    unit_named,
    units_of,
)
from kpcosim.errors import InputError
from kpcosim.fmi.description import Description, describe
from kpcosim.fmi.variables import Variable

SSP_KEY = "plant.ssp"

_FMU = "application/x-fmu-sharedlibrary"
_INTERFACES: dict[str, Literal["auto", "cs", "me"]] = {
    "any": "auto",
    "ModelExchange": "me",
    "CoSimulation": "cs",
}
_TAKING = ("input", "parameter", "structuralParameter")
_NAMES_SHOWN = 5


@dataclass
class SspComponent:
    description: Description
    interface: Literal["auto", "cs", "me"]
    parameters: dict[str, Any] = field(default_factory=dict)


class SystemPort(NamedTuple):
    """A connector of the whole system, with its connections to or from the parts."""

    is_input: bool
    unit: NamedUnit | None
    connections: list[Connection]


@dataclass
class SspSystem:
    name: str
    version: str
    tool: str | None
    components: dict[str, SspComponent] = field(default_factory=dict)
    connections: list[Connection] = field(default_factory=list)
    ports: dict[str, SystemPort] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


class _End(NamedTuple):
    """A connector. The outermost system's path is empty."""

    path: str
    connector: str
    subscript: str = ""
    """Such as `[2,1]`, for one element of a component's array."""

    @property
    def variable_name(self) -> str:
        return self.connector + self.subscript

    @property
    def name(self) -> str:
        return _joined(self.path, self.variable_name)


def read_ssp(path: Path) -> SspSystem:
    """Raises InputError, which names what is wrong or not covered."""
    with open_ssp(path) as archive:
        return _Reader(archive).read()


class _Reader:
    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self._root = archive.xml(STRUCTURE)
        self._units = units_of(self._root)
        root = self._root
        self._system = SspSystem(
            root.get("name", ""), root.get("version", ""), root.get("generationTool")
        )
        self._kinds: dict[tuple[str, str], str] = {}
        self._stated_units: dict[tuple[str, str], NamedUnit | None] = {}
        self._feeds: dict[_End, tuple[_End, Transfer]] = {}
        self._values: dict[str, ParameterValue] = {}
        self._used: set[str] = set()

    def read(self) -> SspSystem:
        system = self._system
        if system.version.partition(".")[0] not in ("1", "2"):
            raise not_covered(f"its version is '{system.version}'", "Export it as SSP 1.0 or 2.0.")
        for outermost in children(self._root, "System"):
            self._element(outermost, "")
        if not system.components:
            raise InputError("its system has no component.")
        for name, value in self._values.items():
            self._set(name, value)
        for end in self._feeds:
            if end.path in system.components or not end.path:
                self._trace(end)
        ignored = [name for name in self._values if name not in self._used]
        if ignored:
            system.warnings.append(
                f"No part has {len(ignored)} of the archive's parameters, so these are ignored: "
                f"{', '.join(ignored[:_NAMES_SHOWN])}."
            )
        return system

    def _element(self, element: Xml, path: str) -> None:
        """The values of an outer binding are read last, and so count for more."""
        kind = tag_of(element)
        if kind == "Component":
            self._component(element, path)
        elif kind != "System":
            raise not_covered(f"'{path}' is a {kind}", "Connect the components directly.")
        for connector in children(element, "Connectors", "Connector"):
            key = path, connector.get("name", "")
            self._kinds[key] = connector.get("kind", "")
            unit = next((typed.get("unit") for typed in connector if typed.get("unit")), None)
            self._stated_units[key] = unit_named(unit, self._units)
        for inner in children(element, "Elements", "*"):
            self._element(inner, _joined(path, inner.get("name", "")))
        for connection in children(element, "Connections", "Connection"):
            self._connection(connection, path)
        for name, value in bound_values(self._archive, element, self._units):
            self._values.pop(_joined(path, name), None)
            self._values[_joined(path, name)] = value

    def _component(self, element: Xml, path: str) -> None:
        what = f"the component '{path}'"
        if element.get("type", _FMU) != _FMU:
            raise not_covered(f"{what} has the type {element.get('type')}", "Give it as an FMU.")
        implementation = element.get("implementation", "any")
        if implementation not in _INTERFACES:
            raise not_covered(f"{what} is for {implementation}", "Export it for model exchange.")
        if not element.get("source"):
            raise InputError(f"{what} has no source. Give it an FMU.")
        if not path or path in self._system.components:
            raise InputError(f"{what} has no name of its own. Rename it.")
        try:
            description = describe(self._archive.extracted(element.get("source")))
        except InputError as error:
            raise InputError(f"in {what}, {error}") from None
        self._system.components[path] = SspComponent(description, _INTERFACES[implementation])

    def _connection(self, element: Xml, path: str) -> None:
        """Its start and end say nothing of its direction. The connectors' kinds do."""
        start = self._end(element, path, "start")
        end = self._end(element, path, "end")
        what = f"the connection of '{start.name}' and '{end.name}'"
        # Seen from within, a system's input gives a value and its output takes one.
        start_takes = (self._kind(start) in _TAKING) != (start.path == path)
        end_takes = (self._kind(end) in _TAKING) != (end.path == path)
        if start_takes == end_takes:
            raise InputError(f"{what} does not join an output and an input.")
        if start_takes:
            start, end = end, start
        if end in self._feeds:
            sources = f"'{self._feeds[end][0].name}' and '{start.name}'"
            raise InputError(f"the input '{end.name}' has two sources, {sources}. Keep one.")
        self._feeds[end] = start, transfer_of(element, what)

    def _end(self, element: Xml, path: str, side: str) -> _End:
        owner = element.get(f"{side}Element")
        end = _End(_joined(path, owner) if owner else path, element.get(f"{side}Connector", ""))
        indices = [int(word) for word in element.get(f"{side}Indices", "").split()]
        return self._one_element(end, indices) if indices else end

    def _one_element(self, end: _End, indices: list[int]) -> _End:
        """The standard does not say where indices begin. Its authors' examples count from 1."""
        system = self._system
        if end.path not in system.components:
            what = f"a connection takes one element of the system's connector '{end.name}'"
            raise not_covered(what, "Connect the whole array, or the components directly.")
        if 0 in indices:
            raise not_covered(f"a connection has the index 0 on '{end.name}'", "Count from 1.")
        if not (system.tool or "").startswith("kpcosim "):
            system.warnings.append(
                "The archive connects single elements of arrays. SSP does not say where their "
                "indices begin, and they are taken to count from 1. Check the connections."
            )
        return end._replace(subscript=f"[{','.join(map(str, indices))}]")

    def _kind(self, end: _End) -> str:
        if end.path in self._system.components:
            return self._variable(end).causality
        kind = self._kinds.get((end.path, end.connector))
        if kind is None:
            raise InputError(f"a connection names '{end.name}', which the system does not have.")
        if kind in ("inout", "unspecified"):
            raise not_covered(f"'{end.name}' is of the kind {kind}", "Make it an input or output.")
        return kind

    def _variable(self, end: _End) -> Variable:
        catalogue = self._system.components[end.path].description.catalogue
        try:
            return catalogue.find(end.variable_name)[0][0].variable
        except (InputError, IndexError) as error:
            raise InputError(f"'{end.name}': in the part '{end.path}', {error}") from None

    def _unit(self, end: _End) -> NamedUnit | None:
        """A connector's unit takes the place of its variable's."""
        stated = self._stated_units.get((end.path, end.connector))
        if end.path not in self._system.components:
            return stated
        variable = self._variable(end)
        own = NamedUnit(variable.unit, variable.scale) if variable.unit else None
        if stated and own and stated.name != own.name and stated.scale != own.scale:
            self._system.warnings.append(
                f"The archive has '{end.name}' in {stated.name}, and its FMU in {own.name}. Its "
                "number is taken to be in the archive's unit."
            )
        return stated or own

    def _set(self, name: str, value: ParameterValue) -> None:
        for path, component in self._system.components.items():
            if not name.startswith(f"{path}."):
                continue
            end = _End(path, name.removeprefix(f"{path}."))
            try:
                self._variable(end)
            except InputError:  # the standard says to ignore it
                continue
            component.parameters[end.connector] = value.in_unit(
                self._unit(end), name, self._system.warnings
            )
            self._used.add(name)

    def _trace(self, end: _End) -> None:
        """Follows what feeds a part's input or the system's output back through nested systems."""
        system = self._system
        chain = [end]
        while chain[0] in self._feeds:
            source = self._feeds[chain[0]][0]
            if source in chain:
                raise InputError(f"the connections through '{source.name}' go in a circle.")
            chain.insert(0, source)
        start = chain[0]
        is_parameter = bool(end.path) and self._kind(end) != "input"
        if start.path in system.components and is_parameter:
            what = f"'{start.name}' is connected to the parameter '{end.name}'"
            raise not_covered(what, "Give that a value.")
        if start.path not in system.components and end.path:
            self._pass_value(chain)
        if is_parameter or not (start.path or end.path):
            return
        affine, start_unit, end_unit = self._along(chain)
        connection = Connection(start.name, end.name, SSP_KEY, *affine, converts_units=False)
        if not start.path:
            port = system.ports.setdefault(start.name, SystemPort(True, start_unit, []))
            port.connections.append(connection)
        elif start.path not in system.components:
            return  # an open connector of an inner system
        elif end.path:
            system.connections.append(connection)
        elif self._kind(end) == "output":
            system.ports[end.name] = SystemPort(False, end_unit, [connection])

    def _pass_value(self, chain: list[_End]) -> None:
        """From the outermost of these connectors of systems that a binding gives a value."""
        end = chain[-1]
        for i, connector in enumerate(chain[:-1]):
            if value := self._values.get(connector.name):
                affine, unit, _ = self._along(chain[i:])
                parameters = self._system.components[end.path].parameters
                parameters[end.variable_name] = affine.of(
                    value.in_unit(unit, connector.name, self._system.warnings)
                )
                self._used.update(each.name for each in chain)
                return

    def _along(self, chain: list[_End]) -> tuple[Affine, NamedUnit | None, NamedUnit | None]:
        """The whole map, and the units at its ends. A connector with none has its neighbour's."""
        total = Affine()
        first = self._unit(chain[0])
        unit = first
        for end in chain[1:]:
            source, transfer = self._feeds[end]
            own = self._unit(end)
            what = f"the connection from '{source.name}' to '{end.name}'"
            total = total.then(transfer.between(unit, own, what, self._system.warnings))
            if not transfer.converts_units:
                unit = None
            elif not unit and total == (1, 0):
                first = first or own
            unit = own or unit
        return total, first, unit


def _joined(path: str, name: str) -> str:
    return f"{path}.{name}" if path else name
