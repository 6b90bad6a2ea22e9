"""A scenario's controller, with the names and words that it is exported under."""

import json
from collections.abc import Mapping

from kpcosim.base.signals import Vector
from kpcosim.base.units import SIGNAL_UNITS
from kpcosim.exporter.definition import (
    TIME,
    Definition,
    Label,
    vector_signals,
)
from kpcosim.laws.links import ENABLED, LINK_LOST, LINK_UP, WiredExchange
from kpcosim.runtime.names import identifier
from kpcosim.simulation.experiment import Experiment
from kpcosim.studies.provenance import signal_units
from kpcosim.tracing.controller import TracedController

# These are released, so they stay.
_C_NAMES = {"I": "current", "V": "voltage", "I_line": "line_current"}
_MEANINGS = {
    "I": "converter current",
    "V": "node voltage",
    "I_line": "line current",
    "y": "plant output",
    "x": "plant state",
    "u": "plant input",
    "voltage_reference": "voltage reference V*",
    "input_reference": "input reference u*",
    ENABLED: "1 while the converter runs, 0 while it is stopped",
    LINK_UP: "1 while the link is up, else 0",
    LINK_LOST: "1 if the link's exchange at this sample fails, else 0",
    TIME: "time of this sample",
}
_MEMORY_MEANINGS = {
    "w": "input last computed",
    "xi": "integral of the disagreement on each link",
    "rho": "filtered output",
    "excess": "what the limits cut off the last input",
    "link_phase": "samples since the last exchange",
    WiredExchange.SENT: "the value that the last samples gave to send",
    WiredExchange.HELD: "for each link, the difference of the last exchange",
    WiredExchange.OWED: "for each link, what faults have kept from its integral",
}


def units_of(experiment: Experiment) -> dict[str, str]:
    inputs = {
        name: unit for name, unit in signal_units(experiment).items() if name.split("[")[0] == "u"
    }
    like_u = dict.fromkeys(("w", "input_reference"), inputs["u"])
    return {**SIGNAL_UNITS, "voltage_reference": "V", **inputs, **like_u}


def exported_name(experiment: Experiment) -> str:
    return identifier(f"{experiment.name}_controller")


def define(
    experiment: Experiment,
    controller: TracedController,
    precision: str,
    start: Mapping[str, Vector],
) -> Definition:
    """`start` holds the signals of the first test vector."""
    stated = experiment.scenario["controller"]
    settings = [f"controller.{key} = {json.dumps(value)}" for key, value in stated.items()]
    settings = [line if len(line) <= 90 else f"{line[:86]} ..." for line in settings]
    if delay := experiment.controller.only.design.compensated_delay:
        settings.append(f"sampling.delay_periods = {delay:g}")
    signals = vector_signals(controller)
    units = units_of(experiment)
    units |= {**signal_units(experiment), TIME: "s"}
    return Definition(
        name=exported_name(experiment),
        title=experiment.title,
        settings=[*settings, f"sampling.period = {experiment.clock.period!r}"],
        controller=controller,
        period=experiment.clock.period,
        real="float" if precision == "single" else "double",
        start=start,
        delay=delay,
        labels={name: _label(name, units) for name in (*signals, TIME)},
        memory_labels={name: _memory_label(name, controller, units) for name in controller.memory},
    )


def _label(signal: str, units: dict[str, str]) -> Label:
    return Label(_MEANINGS.get(signal, ""), units.get(signal, ""), _C_NAMES.get(signal, signal))


def _memory_label(name: str, controller: TracedController, units: dict[str, str]) -> Label:
    """`V_2` is V, two periods old. A memory that is only named as a signal is not that signal."""
    signal, _, age = name.rpartition("_")
    if age.isdecimal() and signal in (*controller.measured, "u"):
        text, unit, c_name = _label(signal, units)
        ago = f"{age} period{'s' * (age != '1')} ago"
        return Label(f"{text or signal}, {ago}", unit, f"{c_name}_{age}")
    return (
        Label(_MEMORY_MEANINGS[name], units.get(name, "")) if name in _MEMORY_MEANINGS else Label()
    )
