"""The exported C inside an FMI 2.0 co-simulation FMU."""

from collections.abc import Mapping

from kpcosim.exporter.c_source import render
from kpcosim.exporter.definition import Definition, Label, unused_name
from kpcosim.runtime.archive import fmu_archive
from kpcosim.runtime.description import ModelDescription, ScalarVariable
from kpcosim.runtime.names import c_number, guid


def controller_fmu(definition: Definition, sources: Mapping[str, str]) -> bytes:
    """The archive, with its sources and a binary for this platform."""
    no_fault = 0
    starts = [*definition.signals.join(definition.start).tolist(), definition.step_size, no_fault]
    description = ModelDescription(
        name=definition.name,
        identifier=definition.name,
        guid=guid([*sources.values(), repr(starts)]),
        description=_description(definition),
        variables=_variables(definition, starts),
        interfaces={"CoSimulation": {"canHandleVariableCommunicationStepSize": False}},
        experiment={"stepSize": definition.step_size},
    )
    model = render("model.c", definition, description=description, defaults=map(c_number, starts))
    return fmu_archive(description, "controller", {**sources, "model.c": model})


def _description(definition: Definition) -> str:
    text = definition.title
    system = definition.system
    if system:
        text += (
            f". Its first sample is at {system.offset:g} s, and its outputs act {system.delay:g} "
            "periods after their sample"
        )
    if system and len(system.controllers) > 1:
        text += f". At one instant, step in this order: {', '.join(system.controllers)}"
    if definition.delay:
        text += (
            f". It predicts past a delay: apply u {definition.delay:g} periods after its sample."
        )
    return text


def _variables(definition: Definition, starts: list[float]) -> list[ScalarVariable]:
    signals = definition.signals
    variables = []
    for signal, where in signals.items():
        text, unit, _ = definition.labels.get(signal, Label())
        for i, column in enumerate(definition.columns(signals.only([signal]))):
            place = where.start + i
            meaning = definition.system.meanings[signal][i] if definition.system else text
            variable = ScalarVariable(column, place, "input", description=meaning, unit=unit)
            if signal in definition.outputs:
                variable.causality = "output"
                variable.variability = "discrete"
                variable.initial = "calculated"
            else:
                variable.values = {"start": starts[place]}
            variables.append(variable)
    period = ScalarVariable(
        name=unused_name("period", signals),
        place=signals.size,
        variability="constant",
        description="the only step size that the controller takes",
        unit="s",
        values={"start": definition.step_size},
    )
    fault = ScalarVariable(
        name=unused_name("fault", signals),
        place=signals.size + 1,
        causality="output",
        variability="discrete",
        initial="calculated",
        type="Boolean",
        description="the last sample was not used, and u is held",
    )
    return [*variables, period, fault]
