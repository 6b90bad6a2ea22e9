"""modelDescription.xml through FMPy, with the slips of real exporters forgiven."""

import io
import re
import zipfile
from collections.abc import Mapping
from typing import Any

from kpcosim.base.units import BASE_UNITS, Unit, declared_unit
from kpcosim.fmi.platforms import own_tuple
from kpcosim.fmi.variables import TEXT_TYPES, Variable, parse_value

DESCRIPTION = "modelDescription.xml"
BUILD_DESCRIPTION = "sources/buildDescription.xml"

_PARAMETERS = ("parameter", "calculatedParameter", "structuralParameter")
# FMPy knows this attribute only by its name in FMI 2, which has no "s".
_DIRECTIONAL_IN_FMI3 = re.compile(
    rb"<ModelExchange\b[^>]*\bprovidesDirectionalDerivatives\s*=\s*[\"'](true|1)"
)
_TYPE_ATTRIBUTES = {"name", "quantity", "unit", "displayUnit", "min", "max", "nominal"}
_TYPE_ATTRIBUTES |= {"relativeQuantity", "value"}


def read_model(files: Mapping[str, bytes], validate: bool) -> tuple[Any, list[str]]:
    """FMPy's ModelDescription of these XML files, and what its validation objects to."""
    problems: list[str] = []
    try:
        return _parse(files, validate), problems
    except Exception as error:  # FMPy raises plain Exception, among others
        problems += getattr(error, "problems", [str(error)])
    return _parse({**files, DESCRIPTION: _mended(files[DESCRIPTION])}, False), problems


def _parse(files: Mapping[str, bytes], validate: bool) -> Any:
    from fmpy import read_model_description

    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    model = read_model_description(buffer, validate=validate)
    if model.modelExchange and _DIRECTIONAL_IN_FMI3.search(files[DESCRIPTION]):
        model.modelExchange.providesDirectionalDerivative = True
    if b"relativeQuantity" in files[DESCRIPTION]:
        _read_relative_quantities(model, _root(files[DESCRIPTION]))
    if BUILD_DESCRIPTION in files:
        _choose_builds(model, _root(files[BUILD_DESCRIPTION]))
    return model


def _root(xml: bytes) -> Any:
    from lxml import etree

    return etree.fromstring(xml, etree.XMLParser(remove_comments=True, resolve_entities=False))


def _read_relative_quantities(model: Any, root: Any) -> None:
    """FMPy reads the attribute of a type, and misses that of a variable."""
    variables = {variable.name: variable for variable in model.modelVariables}
    for element in root.iterfind("ModelVariables//*[@relativeQuantity]"):
        name = element.get("name") or element.getparent().get("name")
        variables[name].relativeQuantity = element.get("relativeQuantity") in ("true", "1")


def _choose_builds(model: Any, root: Any) -> None:
    """This platform's configurations, then those for any. FMPy does not read whom one is for."""
    written = [element.get("platform") for element in root.iterfind("BuildConfiguration")]
    model.buildConfigurations = [
        configuration
        for wanted in (own_tuple(), None)
        for configuration, platform in zip(model.buildConfigurations, written, strict=False)
        if platform == wanted
    ]


def _mended(xml: bytes) -> bytes:
    """Without the slips that FMPy cannot read past and that change no number."""
    from lxml import etree

    root = _root(xml)
    if (root.get("fmiVersion") or "").startswith("2.0."):
        root.set("fmiVersion", "2.0")
    types = {element.get("name") for element in root.iterfind("TypeDefinitions/*")}
    for element in root.xpath("TypeDefinitions/*|TypeDefinitions/*/*[not(self::Item)]"):
        for attribute in set(element.attrib) - _TYPE_ATTRIBUTES:
            del element.attrib[attribute]
    for element in root.iterfind("ModelVariables//*[@declaredType]"):
        if element.get("declaredType") not in types:
            del element.attrib["declaredType"]
    for element in root.iterfind("ModelVariables/*"):
        causality = element.get("causality")
        variability = element.get("variability")
        if causality in _PARAMETERS and variability in (None, "continuous", "discrete"):
            element.set("variability", "fixed")
        if element.get("initial") is None and causality == "output" and variability == "fixed":
            element.set("initial", "calculated")
    for element in root.iterfind("ModelStructure//*[@dependencies]"):
        element.set("dependencies", " ".join(element.get("dependencies").split()))
    return bytes(etree.tostring(root))


def read_variables(model: Any) -> tuple[Variable, ...]:
    """In the order of `model.modelVariables`."""
    defined = {}
    for unit in model.unitDefinitions:
        if base := unit.baseUnit:
            dimension = tuple(getattr(base, name) for name in BASE_UNITS)
            defined[unit.name] = Unit(dimension, base.factor, base.offset)
    return tuple(_variable(variable, defined) for variable in model.modelVariables)


def _variable(source: Any, defined: Mapping[str, Unit]) -> Variable:
    declared = source.declaredType

    def inherited(attribute: str) -> Any:
        return getattr(source, attribute) or getattr(declared, attribute, None)

    def number(attribute: str) -> Any:
        return parse_value("Real", inherited(attribute))

    unit = inherited("unit") or None
    scale = declared_unit(unit, defined.get(unit)) if unit else None
    is_difference = source.relativeQuantity
    if is_difference is None:
        is_difference = getattr(declared, "relativeQuantity", False)
    if scale and is_difference:
        scale = scale._replace(offset=0.0)
    start: Any = parse_value(source.type, source.start)
    if source.shape and source.start is not None and source.type not in TEXT_TYPES:
        start = tuple(parse_value(source.type, word) for word in source.start.split())
    return Variable(
        name=source.name,
        type=source.type,
        causality=source.causality,
        variability=source.variability,
        unit=unit,
        description=source.description,
        start=start,
        shape=source.shape,
        min=number("min"),
        max=number("max"),
        reference=source.valueReference,
        initial=source.initial,
        nominal=number("nominal"),
        scale=scale,
        is_difference=bool(is_difference),
        sized_by=tuple(dimension.valueReference for dimension in source.dimensions),
        items=tuple((item.name, int(item.value)) for item in declared.items) if declared else (),
    )
