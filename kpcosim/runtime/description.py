"""An FMU's variables and abilities, as modelDescription.xml and as the runtime's table."""

import re
import xml.etree.ElementTree as ET
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from kpcosim import __version__
from kpcosim.base.units import base_unit
from kpcosim.runtime.names import c_string

Attribute = str | bool | int | float | None

_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_PART = r"[A-Za-z_]\w*(\[\d+(,\d+)*\])?"
_STRUCTURED = re.compile(rf"{_PART}(\.{_PART})*", re.ASCII)
_LONGEST_NAME = 1500  # in a message of the runtime
_COMMON_CAPABILITIES = dict.fromkeys(
    ("canNotUseMemoryManagementFunctions", "canGetAndSetFMUstate", "canSerializeFMUstate"), True
)


@dataclass
class ScalarVariable:
    """In the standard's words. Its value reference is its position in the description."""

    name: str
    place: int
    """Where an instance keeps its value."""

    causality: str = "local"
    variability: str | None = None
    initial: str | None = None
    type: str = "Real"
    description: str = ""
    unit: str = ""
    values: Mapping[str, float] = field(default_factory=dict)
    """Any of `start`, `min`, `max` and `nominal`."""

    derivative_of: int | None = None
    dependencies: Sequence[int] = ()
    """The states and inputs that an output or a derivative follows at once."""


@dataclass(frozen=True)
class ModelDescription:
    name: str
    identifier: str
    guid: str
    description: str
    variables: Sequence[ScalarVariable]
    interfaces: Mapping[str, Mapping[str, bool]]
    """The capabilities under `ModelExchange` and `CoSimulation`, in this order."""

    experiment: Mapping[str, float]
    event_indicators: int | None = None

    def c_variables(self) -> Iterable[str]:
        """The rows of a table of `kp_variable`."""
        states = self._states()
        for reference, variable in enumerate(self.variables):
            phases = {
                "KP_STARTING": "start" in variable.values and variable.variability != "constant",
                "KP_RUNNING": variable.causality == "input",
                "KP_EXCHANGING": reference in states,
            }
            settable = " | ".join(name for name, holds in phases.items() if holds) or 0
            name = c_string(variable.name[:_LONGEST_NAME])
            yield f"{{{variable.place}, KP_{variable.type.upper()}, {settable}, {name}}}"

    def xml(self, files: Iterable[str]) -> bytes:
        """`files` are the sources to compile."""
        names = [each.name for each in self.variables if each.derivative_of is None]
        structured = all(map(_STRUCTURED.fullmatch, names))
        root = _element(
            "fmiModelDescription",
            fmiVersion="2.0",
            modelName=self.name,
            guid=self.guid,
            description=self.description or None,
            generationTool=f"kpcosim {__version__}",
            variableNamingConvention="structured" if structured else "flat",
            numberOfEventIndicators=self.event_indicators,
        )
        for tag, abilities in self.interfaces.items():
            face = _element(
                tag, modelIdentifier=self.identifier, **abilities, **_COMMON_CAPABILITIES
            )
            _add_list(face, "SourceFiles", [_element("File", name=name) for name in files])
            root.append(face)
        units = sorted({each.unit for each in self.variables} - {""})
        _add_list(root, "UnitDefinitions", [_unit(name) for name in units])
        categories = [f"logStatus{status}" for status in ("Warning", "Discard", "Error")]
        _add_list(root, "LogCategories", [_element("Category", name=name) for name in categories])
        root.append(_element("DefaultExperiment", startTime=0, **self.experiment))
        _add_list(root, "ModelVariables", [_variable(i, v) for i, v in enumerate(self.variables)])
        root.append(self._structure())
        ET.indent(root)
        return bytes(ET.tostring(root, "UTF-8", xml_declaration=True)) + b"\n"

    def _states(self) -> set[int | None]:
        return {each.derivative_of for each in self.variables}

    def _structure(self) -> ET.Element:
        outputs = []
        rates = []
        initial = []
        states = self._states()
        for reference, variable in enumerate(self.variables):
            follows = " ".join(str(known + 1) for known in sorted(variable.dependencies))
            unknown = _element("Unknown", index=reference + 1, dependencies=follows)
            is_output = variable.causality == "output"
            is_rate = variable.derivative_of is not None
            if is_output:
                outputs.append(unknown)
            if is_rate:
                rates.append(unknown)
            if variable.causality == "calculatedParameter" or (
                variable.initial == "calculated" and (is_output or is_rate or reference in states)
            ):
                initial.append(_element("Unknown", index=reference + 1))
        structure = ET.Element("ModelStructure")
        _add_list(structure, "Outputs", outputs)
        _add_list(structure, "Derivatives", rates)
        _add_list(structure, "InitialUnknowns", initial)
        return structure


def _variable(reference: int, variable: ScalarVariable) -> ET.Element:
    element = _element(
        "ScalarVariable",
        name=variable.name,
        valueReference=reference,
        causality=variable.causality,
        variability=variable.variability,
        initial=variable.initial,
        description=variable.description or None,
    )
    convert = {"Real": float, "Integer": int, "Boolean": bool}[variable.type]
    values = {name: convert(value) for name, value in variable.values.items()}
    state = None if variable.derivative_of is None else variable.derivative_of + 1
    element.append(_element(variable.type, unit=variable.unit or None, **values, derivative=state))
    return element


def _unit(name: str) -> ET.Element:
    unit = _element("Unit", name=name)
    base = base_unit(name)
    if base is not None:
        unit.append(_element("BaseUnit", **base))
    return unit


def _add_list(parent: ET.Element, tag: str, children: Sequence[ET.Element]) -> None:
    """The schema allows no empty list."""
    if children:
        ET.SubElement(parent, tag).extend(children)


def _element(tag: str, /, **attributes: Attribute) -> ET.Element:
    """Attributes that are None are left out."""
    return ET.Element(tag, {n: _text(v) for n, v in attributes.items() if v is not None})


def _text(value: Attribute) -> str:
    if isinstance(value, str):
        return _NOT_XML.sub(" ", value)
    return str(value).lower().replace("inf", "INF").replace("nan", "NaN")
