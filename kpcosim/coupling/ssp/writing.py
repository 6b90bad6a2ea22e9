"""An SSP archive of FMUs, their connections and their parameters."""

import io
import math
import re
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple
from xml.etree.ElementTree import Element as Xml
from xml.etree.ElementTree import SubElement, indent, tostring

import numpy as np

from kpcosim import __version__
from kpcosim.base.signals import signal_of
from kpcosim.base.units import base_unit
from kpcosim.coupling.ssp.archive import STRUCTURE
from kpcosim.fmi.description import Description
from kpcosim.fmi.variables import Element, Value, Variable

PARAMETERS = "resources/parameters.ssv"

_NAMESPACES = {
    "xmlns:ssc": "http://ssp-standard.org/SSP1/SystemStructureCommon",
    "xmlns:ssd": "http://ssp-standard.org/SSP1/SystemStructureDescription",
    "xmlns:ssv": "http://ssp-standard.org/SSP1/SystemStructureParameterValues",
}


@dataclass
class WrittenComponent:
    description: Description
    by_co_simulation: bool = False
    """True to ask for that of an FMU that has model exchange too."""

    values: dict[str, tuple[Variable, list[Value]]] = field(default_factory=dict)
    """Its parameters and start values, by name."""


class Terminal(NamedTuple):
    """One number of a component's variable. With no component, a connector of the system."""

    component: str | None
    element: Element


class Link(NamedTuple):
    """The end gets `factor` times the start's number, plus `offset`."""

    start: Terminal
    end: Terminal
    factor: float = 1.0
    offset: float = 0.0
    joins_whole_arrays: bool = False

    @property
    def has_indices(self) -> bool:
        """Whether it takes a single element of an array of FMI 3."""
        has_array = self.start.element.variable.shape or self.end.element.variable.shape
        return bool(has_array) and not self.joins_whole_arrays

    @property
    def converts(self) -> bool:
        return (self.factor, self.offset) != (1, 0)


def ssp_archive(
    name: str, components: dict[str, WrittenComponent], links: Sequence[Link], description: str
) -> bytes:
    """Of version 1.0, unless an FMU is of FMI 3. The same system gives the same bytes."""
    descriptions = [component.description for component in components.values()]
    version = "2.0" if any(each.major_version == 3 for each in descriptions) else "1.0"
    heading = {"version": version, "name": name, "generationTool": f"kpcosim {__version__}"}
    root = Xml("ssd:SystemStructureDescription", _NAMESPACES | heading)
    system = _add(root, "ssd:System", name=name)
    if description:
        system.set("description", description)
    _add_connectors(system, None, links)
    files = {}
    if any(component.values for component in components.values()):
        _add(_add(system, "ssd:ParameterBindings"), "ssd:ParameterBinding", source=PARAMETERS)
        files[PARAMETERS] = _parameter_set(components, heading)

    elements = _add(system, "ssd:Elements")
    sources: dict[str, str] = {}
    for number, (part, component) in enumerate(components.items(), 1):
        stem = re.sub(r"[^\w-]", "_", part, flags=re.ASCII)
        source = sources.setdefault(component.description.sha256, f"resources/{number}_{stem}.fmu")
        files[source] = component.description.path.read_bytes()
        element = _add(elements, "ssd:Component", name=part, source=source)
        element.set("type", "application/x-fmu-sharedlibrary")
        if component.by_co_simulation:
            element.set("implementation", "CoSimulation")
        _add_connectors(element, part, links)
    connections = _add(system, "ssd:Connections")
    for link in links:
        _add_connection(connections, link)
    ends = (end for link in links for end in (link.start, link.end))
    _add_units(root, (end.element.variable.unit or "" for end in ends if end.component is None))

    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for path, content in {STRUCTURE: _text(root), **files}.items():
            archive.writestr(zipfile.ZipInfo(path), content, zipfile.ZIP_DEFLATED)
    return packed.getvalue()


def with_whole_arrays(links: Sequence[Link]) -> list[Link]:
    """With one link for all elements of an array of FMI 3. The system's `V[1]`, ... become `V`.

    That needs no indices, of which SSP 2.0 does not say whether they count from 0 or from 1.
    """
    inner = [link for link in links if link.start.component and link.end.component]
    families: dict[str, list[Link]] = {}
    for link in links:
        for terminal in (link.start, link.end):
            if terminal.component is None:
                families.setdefault(signal_of(terminal.element.name), []).append(link)
    found = []
    for group in _by_arrays(inner):
        found += _merged(group) or group
    for family in families.values():
        # The system has either one connector for all of a signal, or one for each element.
        groups = _by_arrays(family)
        merged = [link for group in groups for link in _merged(group)]
        size = len({_connector_of_system(link).name for link in family})
        is_whole = len(merged) == len(groups) and all(len(group) == size for group in groups)
        found += merged if is_whole else family
    return found


def _connector_of_system(link: Link) -> Element:
    return link.end.element if link.start.component else link.start.element


def _by_arrays(links: Sequence[Link]) -> list[list[Link]]:
    """Those together that join the same variables of components in the same way."""
    groups: dict[object, list[Link]] = {}
    for link in links:
        ends = (link.start, link.end)
        variables = tuple((end.component, end.element.variable) for end in ends if end.component)
        groups.setdefault((variables, link.factor, link.offset), []).append(link)
    return list(groups.values())


def _merged(group: list[Link]) -> list[Link]:
    """One link, if these join two arrays element by element. Else none."""
    first = group[0]
    shape = first.start.element.variable.shape or first.end.element.variable.shape
    starts = [_as_array(link.start, shape) for link in group]
    ends = [_as_array(link.end, shape) for link in group]
    if not shape or starts[0].element.variable.shape != ends[0].element.variable.shape:
        return []
    places = sorted((a.element.at, b.element.at) for a, b in zip(starts, ends, strict=True))
    if places != [(at, at) for at in range(math.prod(shape))]:
        return []
    return [first._replace(start=starts[0], end=ends[0], joins_whole_arrays=True)]


def _as_array(terminal: Terminal, shape: tuple[int, ...]) -> Terminal:
    variable = terminal.element.variable
    stem, _, subscript = variable.name.removesuffix("]").partition("[")
    if terminal.component or not subscript:
        return terminal
    array = replace(variable, name=stem, shape=shape, reference=0, start=None)
    return Terminal(None, Element(array, int(subscript) - 1))


def _add_connectors(parent: Xml, component: str | None, links: Sequence[Link]) -> None:
    """Only those that are connected: FMPy's runner needs a source for each input."""
    found = {}
    for link in links:
        for terminal, takes in ((link.start, False), (link.end, True)):
            if terminal.component == component:
                variable = terminal.element.variable
                is_input = takes if component else not takes
                found[variable.name] = variable, "input" if is_input else "output"
    if not found:
        return
    connectors = _add(parent, "ssd:Connectors")
    for name, (variable, kind) in found.items():
        connector = _add(connectors, "ssd:Connector", name=name, kind=kind)
        # An enumeration's type would need its definition, which the FMU has.
        if variable.type != "Enumeration":
            typed = _add(connector, f"ssc:{variable.type}")
            unit = variable.unit or ""
            if component is None and variable.is_real and base_unit(unit) is not None:
                typed.set("unit", unit)
        _add_dimensions(connector, variable)


def _add_dimensions(parent: Xml, variable: Variable) -> None:
    for size in variable.shape:
        _add(parent, "ssc:Dimension", size=size)


def _add_connection(parent: Xml, link: Link) -> None:
    connection = _add(parent, "ssd:Connection")
    for side, (component, element) in (("start", link.start), ("end", link.end)):
        if component:
            connection.set(f"{side}Element", component)
        connection.set(f"{side}Connector", element.variable.name)
        if element.variable.shape and link.has_indices:
            subscripts = np.unravel_index(element.at, element.variable.shape)
            connection.set(f"{side}Indices", " ".join(str(i + 1) for i in subscripts))
    units = {end.element.variable.unit for end in (link.start, link.end)} - {None}
    if link.converts or len(units) > 1:  # the transformation holds the conversion of units
        connection.set("suppressUnitConversion", "true")
    if link.converts:
        _add(connection, "ssc:LinearTransformation", factor=link.factor, offset=link.offset)


def _add_units(root: Xml, names: Iterable[str]) -> None:
    known = {name: base for name in names if (base := base_unit(name)) is not None}
    if known:
        units = _add(root, "ssd:Units")
        for name, base in known.items():
            _add(_add(units, "ssc:Unit", name=name), "ssc:BaseUnit", **base)


def _parameter_set(components: dict[str, WrittenComponent], heading: dict[str, str]) -> bytes:
    root = Xml("ssv:ParameterSet", _NAMESPACES | heading)
    parameters = _add(root, "ssv:Parameters")
    for part, component in components.items():
        for name, (variable, values) in component.values.items():
            parameter = _add(parameters, "ssv:Parameter", name=f"{part}.{name}")
            typed = _add(parameter, f"ssv:{variable.type}")
            texts = [_spelt(variable, value) for value in values]
            if variable.shape and variable.type in ("String", "Binary", "Enumeration"):
                for text in texts:
                    _add(typed, "ssv:Value", value=text)
            else:
                typed.set("value", " ".join(texts))
            _add_dimensions(parameter, variable)
    return _text(root)


def _spelt(variable: Variable, value: Value) -> str:
    if variable.type == "Boolean":
        return "true" if value else "false"
    if variable.items:
        return next(name for name, number in variable.items if number == value)
    if isinstance(value, str):
        return value
    return repr(float(value)) if variable.is_real else str(round(value))


def _add(parent: Xml, tag: str, **attributes: object) -> Xml:
    return SubElement(parent, tag, {name: str(value) for name, value in attributes.items()})


def _text(root: Xml) -> bytes:
    indent(root)
    text: bytes = tostring(root, encoding="UTF-8", xml_declaration=True)
    return text
