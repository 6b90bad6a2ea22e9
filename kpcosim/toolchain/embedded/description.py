"""The modelDescription.xml of a system."""

import math
import re
import xml.etree.ElementTree as ET
from collections.abc import Sequence

from kpcosim.toolchain import fmu_archive
from kpcosim.toolchain.embedded.arrays import symbolic
from kpcosim.toolchain.embedded.functions import margin_count
from kpcosim.toolchain.embedded.layout import Entry, Layout
from kpcosim.toolchain.embedded.variables import Variable
from kpcosim.toolchain.fmu_archive import Attribute, add

_TOLERANCE = 1e-8
_PART = r"[A-Za-z_]\w*(\[\d+(,\d+)*\])?"
_STRUCTURED = re.compile(rf"{_PART}(\.{_PART})*", re.ASCII)
_CAPABILITIES = {
    "canNotUseMemoryManagementFunctions": True,
    "canGetAndSetFMUstate": True,
    "canSerializeFMUstate": True,
    "providesDirectionalDerivative": True,
}


def describe(layout: Layout, identifier: str, guid: str, files: Sequence[str]) -> ET.Element:
    model = layout.system.variables.model
    structured = all(entry.is_rate or _STRUCTURED.fullmatch(entry.name) for entry in layout.entries)
    root = fmu_archive.new_description(
        model.name,
        guid,
        description=model.description or None,
        variableNamingConvention="structured" if structured else "flat",
        numberOfEventIndicators=margin_count(layout),
    )
    fmu_archive.add_interface(root, "ModelExchange", identifier, files, **_CAPABILITIES)
    stepping = {"canHandleVariableCommunicationStepSize": True, "canInterpolateInputs": True}
    fmu_archive.add_interface(root, "CoSimulation", identifier, files, **stepping, **_CAPABILITIES)
    fmu_archive.add_units(root, map(_unit, layout.entries))
    categories = add(root, "LogCategories")
    for status in ("Warning", "Discard", "Error"):
        add(categories, "Category", name=f"logStatus{status}")
    add(root, "DefaultExperiment", startTime=0, tolerance=_TOLERANCE)
    variables = add(root, "ModelVariables")
    states = dict(zip(layout.system.states, layout.state_references, strict=True))
    for reference, entry in enumerate(layout.entries):
        element = add(variables, "ScalarVariable", name=entry.name, valueReference=reference)
        if entry.variable is None:
            element.attrib |= {"causality": "independent", "variability": "continuous"}
            add(element, "Real", unit=_unit(entry))
        elif entry.is_rate:
            element.attrib |= {"causality": "local", "initial": "calculated"}
            add(element, "Real", unit=_unit(entry) or None, derivative=states[entry.variable] + 1)
        else:
            _fill(element, layout, entry.variable)
    _add_structure(root, layout, list(variables))
    return root


def _unit(entry: Entry) -> str:
    if entry.variable is None:
        return "s"
    unit = entry.variable.declaration.unit
    if not entry.is_rate or not unit:
        return unit
    above, _, below = unit.partition("/")
    return f"{above}/({below.strip('()')}.s)" if below else f"{unit}/s"


def _kind(layout: Layout, variable: Variable) -> tuple[str, str, str, float | None]:
    """Causality, variability, initial and start."""
    declaration = variable.declaration
    causality = "output" if declaration.port == "output" else "local"
    changing = "continuous" if declaration.type == "Real" else "discrete"
    match variable.role:
        case "input":
            return "input", changing, "", variable.default
        case "parameter":
            return "parameter", "fixed", "exact", variable.default
        case "constant":
            return causality, "constant", "exact", variable.value
        case "calculated" | "free" if causality == "local":
            return "calculatedParameter", "fixed", "calculated", None
    start = layout.system.starts.get(variable)
    return causality, changing, "calculated" if start is None else "exact", start


def _fill(element: ET.Element, layout: Layout, variable: Variable) -> None:
    declaration = variable.declaration
    causality, variability, initial, start = _kind(layout, variable)
    element.attrib |= {"causality": causality, "variability": variability}
    fmu_archive.annotate(
        element, initial=initial or None, description=declaration.description or None
    )
    convert = {"Real": float, "Integer": int, "Boolean": bool}[declaration.type]
    attributes: dict[str, Attribute] = {}
    if declaration.type == "Real":
        attributes["unit"] = declaration.unit or None
    for name in ("min", "max", "nominal"):
        value = layout.system.variables.attribute(variable, name)
        # A bound that follows a parameter has no fixed value to state.
        if value is not None and not symbolic(value) and math.isfinite(value):
            attributes[name] = convert(value)
    add(element, declaration.type, **attributes, start=None if start is None else convert(start))


def _add_structure(root: ET.Element, layout: Layout, variables: list[ET.Element]) -> None:
    structure, entries = add(root, "ModelStructure"), layout.entries
    knowns = [*layout.state_references, *layout.input_references]
    outputs = [i for i, element in enumerate(variables) if element.get("causality") == "output"]
    rates = [i for i, entry in enumerate(entries) if entry.is_rate]
    for tag, references in (("Outputs", outputs), ("Derivatives", rates)):
        if references:
            rows = layout.dependencies([entries[i].value for i in references]).tolil().rows
            listing = add(structure, tag)
            for i, row in zip(references, rows, strict=True):
                indices = sorted(knowns[j] + 1 for j in row)
                add(listing, "Unknown", index=i + 1, dependencies=" ".join(map(str, indices)))
    exposed = {*outputs, *rates, *layout.state_references}
    initial = [
        i
        for i, element in enumerate(variables)
        if element.get("causality") == "calculatedParameter"
        or (i in exposed and element.get("initial") == "calculated")
    ]
    if initial:
        listing = add(structure, "InitialUnknowns")
        for i in initial:
            add(listing, "Unknown", index=i + 1)
