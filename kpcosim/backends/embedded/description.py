"""What the FMU of a system says of itself."""

import math

from kpcosim.backends.embedded.arrays import symbolic
from kpcosim.backends.embedded.layout import Entry, InstanceLayout
from kpcosim.backends.embedded.variables import FlatVariable
from kpcosim.runtime.description import ModelDescription, ScalarVariable

_TOLERANCE = 1e-8  # the runtime's, where the master gives none
_INTERFACES = {
    "ModelExchange": {"providesDirectionalDerivative": True},
    "CoSimulation": {
        "canHandleVariableCommunicationStepSize": True,
        "canInterpolateInputs": True,
        "providesDirectionalDerivative": True,
    },
}


def describe(layout: InstanceLayout, identifier: str, guid: str) -> ModelDescription:
    model = layout.system.variables.model
    entries = layout.entries
    states = dict(zip(layout.system.states, layout.state_references, strict=True))
    variables = [_variable(layout, entry, states) for entry in entries]
    knowns = [*layout.state_references, *layout.input_references]
    unknowns = [i for i, entry in enumerate(entries) if entry.is_rate or entry.is_output]
    if unknowns:
        rows = layout.dependencies([entries[i].value for i in unknowns]).tolil().rows
        for i, row in zip(unknowns, rows, strict=True):
            variables[i].dependencies = [knowns[j] for j in row]
    return ModelDescription(
        name=model.name,
        identifier=identifier,
        guid=guid,
        description=model.description,
        variables=variables,
        interfaces=_INTERFACES,
        experiment={"tolerance": _TOLERANCE},
        event_indicators=len(layout.switches.margins),
    )


def _variable(
    layout: InstanceLayout, entry: Entry, states: dict[FlatVariable, int]
) -> ScalarVariable:
    name = entry.name
    place = entry.place
    variable = entry.variable
    unit = _unit(entry)
    if variable is None:
        return ScalarVariable(name, place, "independent", "continuous", unit=unit)
    if entry.is_rate:
        state = states[variable]
        return ScalarVariable(name, place, initial="calculated", unit=unit, derivative_of=state)
    causality, variability, initial, start = _kind(layout, variable)
    values = {} if start is None else {"start": start}
    for attribute in ("min", "max", "nominal"):
        value = layout.system.variables.attribute(variable, attribute)
        # A bound that follows a parameter has no fixed value to state.
        if value is not None and not symbolic(value) and math.isfinite(value):
            values[attribute] = value
    kind = variable.declaration.type
    text = variable.declaration.description
    unit = unit if kind == "Real" else ""
    return ScalarVariable(name, place, causality, variability, initial, kind, text, unit, values)


def _unit(entry: Entry) -> str:
    """That of a derivative is per second, as in V/s or J/(K.s)."""
    if entry.variable is None:
        return "s"
    unit = entry.variable.declaration.unit
    if not entry.is_rate or not unit:
        return unit
    above, _, below = unit.partition("/")
    return f"{above}/({below.strip('()')}.s)" if below else f"{unit}/s"


def _kind(
    layout: InstanceLayout, variable: FlatVariable
) -> tuple[str, str, str | None, float | None]:
    """Causality, variability, initial and start."""
    declaration = variable.declaration
    causality = "output" if declaration.port == "output" else "local"
    at_events = (
        variable.role == "unknown"
        and hash(variable.value) not in layout.system.variables.ops.varying
    )
    changing = "continuous" if declaration.type == "Real" and not at_events else "discrete"
    match variable.role:
        case "input":
            return "input", changing, None, variable.default
        case "parameter":
            return "parameter", "fixed", "exact", variable.default
        case "constant":
            return causality, "constant", "exact", variable.value
        case "calculated" | "free" if causality == "local":
            return "calculatedParameter", "fixed", "calculated", None
    start = layout.system.starts.get(variable)
    return causality, changing, "calculated" if start is None else "exact", start
