"""A scenario's controller, with the names and words that it is exported under."""

import json
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import replace

from kpcosim.analysis.figures.inputs import input_kinds
from kpcosim.base.signals import Layout, Vector, signal_of
from kpcosim.base.units import SIGNAL_UNITS
from kpcosim.exporter.definition import (
    RECEIVED,
    SENT,
    TIME,
    Definition,
    Label,
    SystemPlace,
    vector_signals,
)
from kpcosim.exporter.parts import Elements
from kpcosim.laws.law import ALL_NODES
from kpcosim.laws.links import ENABLED, LINK_LOST, LINK_UP, WiredExchange
from kpcosim.plants.ports import Converters
from kpcosim.plants.state_equations import STATE
from kpcosim.report.charts import with_unit
from kpcosim.sampling.placed import REFERENCES
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.timeline import Channel
from kpcosim.studies.export.tasks import ExportedTask, loop_signals, stated_table
from kpcosim.studies.provenance import signal_units, state_variables
from kpcosim.tracing.controller import TracedController

_LONGEST_SETTING = 90  # characters, so that a line of the header's comment stays under 100

# These are released, so they stay.
_C_NAMES = {"I": "current", "V": "voltage", "I_line": "line_current"}
_C_NAMES |= {RECEIVED: "link_in", SENT: "link_out"}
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
    RECEIVED: "for each neighbour, the value of its last message",
    SENT: "for each neighbour, the value to send",
}
_INPUT_MEANINGS = {
    "1": "the duty ratio, from 0 to 1",
    "V": "the mean voltage of its switch node: divide it by the source's to get the duty ratio",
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
    units = signal_units(experiment)
    inputs = {name: unit for name, unit in units.items() if signal_of(name) == "u"}
    like_u = dict.fromkeys(("w", "input_reference"), inputs["u"])
    return {**SIGNAL_UNITS, "voltage_reference": "V", **inputs, **like_u}


def output_unit(experiment: Experiment, task: ExportedTask, outputs: Sequence[int]) -> str:
    """Of these outputs of the law. A signal that the scenario names itself has none."""
    drives = task.placed.drives
    nodes = {task.placed.nodes[i] for i in outputs}
    if drives == "u":
        for kind in input_kinds(experiment).values():
            if nodes <= set(kind.elements):
                return kind.unit.strip("1")
    return units_of(experiment)[drives] if drives in ("u", *REFERENCES) else ""


def define(
    experiment: Experiment,
    task: ExportedTask,
    controller: TracedController,
    name: str,
    precision: str,
    start: Mapping[str, Vector],
) -> Definition:
    """Of the task's law, or of a part of it. `start` holds the signals of the first test vector."""
    units = units_of(experiment) | signal_units(experiment) | {TIME: "s"}
    labels = {signal: _label(signal, units) for signal in (*vector_signals(controller), TIME)}
    memory_labels = {entry: _memory_label(entry, controller, units) for entry in controller.memory}
    title = experiment.title
    if task.placed.name:
        title = f"The controller {task.placed.name} of: {title}"
    return Definition(
        name=name,
        title=title,
        settings=_settings(experiment, task),
        controller=controller,
        period=task.clock.period,
        real="float" if precision == "single" else "double",
        start=start,
        delay=task.design.compensated_delay,
        simulated_delay=task.placed.hardware.delay,
        remarks=_remarks(experiment, task, controller),
        labels=labels,
        memory_labels=memory_labels,
    )


def in_system(
    experiment: Experiment, task: ExportedTask, definition: Definition, elements: Elements
) -> Definition:
    """With its clock, and with its signals named as the loop has them, if there are more tasks.

    `elements` are those of the task's law that it has of each signal, `u` among them.
    """
    control = experiment.controller
    if control.is_one_task:
        return definition
    placed = task.placed
    columns: dict[str, list[str]] = {}
    meanings: dict[str, list[str]] = {}
    taken: set[str] = set()
    for signal, places in elements.items():
        described = _described(experiment, task, signal, places)
        columns[signal] = [_unused_column(column, taken) for column, _ in described]
        meanings[signal] = [meaning for _, meaning in described]
    names = [each.name for each in control.controllers]
    system = SystemPlace(
        controllers=names,
        order=names.index(placed.name) + 1,
        offset=task.clock.offset,
        drift=task.clock.drift,
        delay=placed.hardware.delay,
        columns=columns,
        meanings=meanings,
    )
    first_u = experiment.timeline.start[placed.signal][[placed.nodes[i] for i in elements["u"]]]
    u_label = Label(unit=output_unit(experiment, task, elements["u"]))
    return replace(
        definition,
        system=system,
        start={**definition.start, "u": first_u},
        labels={**definition.labels, "u": u_label},
    )


def _described(
    experiment: Experiment, task: ExportedTask, signal: str, elements: Sequence[int]
) -> list[tuple[str, str]]:
    """For each element, its name in the loop and its meaning."""
    if signal == "u":
        return [_output(experiment, task, i) for i in elements]
    if signal in (RECEIVED, SENT):
        way = "from" if signal == RECEIVED else "to"
        neighbours = map(task.node_number, elements)
        return [(f"{_C_NAMES[signal]}[{n}]", f"the message {way} node {n}") for n in neighbours]
    loop = loop_signals(experiment)
    described = []
    for terms in task.sources(loop, signal, elements):
        names = [_column(loop, term) for term in _without_undriven(experiment, terms)]
        described.append((names[0], " + ".join(names)))
    return described


def _without_undriven(experiment: Experiment, terms: list[Channel]) -> list[Channel]:
    """What a controller adds to a reference is 0 at the nodes that are not its own."""
    controllers = experiment.controller.controllers
    driven = {(each.signal, node) for each in controllers for node in each.nodes}
    first, *added = terms
    return [first, *(term for term in added if term in driven)]


def _output(experiment: Experiment, task: ExportedTask, output: int) -> tuple[str, str]:
    placed = task.placed
    node = task.node_number(output)
    column = f"{placed.signal}[{node}]"
    if placed.drives == "u":
        return column, f"{column}, the plant's input"
    if placed.drives in REFERENCES:
        return column, f"{column}, which is added to {placed.drives}[{node}]"
    drivers = experiment.controller.drivers
    readers = [name for name in drivers if placed.name in drivers[name]]
    return column, f"{column}, for {', '.join(readers) or 'no other controller'}"


def _column(loop: Layout, channel: Channel) -> str:
    signal, element = channel
    return loop.columns(signal)[element]


def _unused_column(column: str, taken: set[str]) -> str:
    """A law may read one element in two ways, or read its own last output. Adds it to `taken`."""
    signal, bracket, rest = column.partition("[")
    while signal + bracket + rest in taken:
        signal += "_"
    taken.add(signal + bracket + rest)
    return signal + bracket + rest


def _settings(experiment: Experiment, task: ExportedTask) -> list[str]:
    table = stated_table(experiment, task.placed)
    stated = {f"{task.placed.key}.{key}": value for key, value in table.items()}
    source = experiment.scenario.get("grid", {}).get("source_voltage")
    if source and task.placed.drives == "u" and "source_voltage" not in table:
        stated["grid.source_voltage"] = source  # in a feed-forward, or as the limit of u
    lines = []
    for key, value in stated.items():
        line = f"{key} = {json.dumps(value)}"
        if len(line) > _LONGEST_SETTING:
            line = f"{line[: _LONGEST_SETTING - 4]} ..."
        lines.append(line)
    if task.design.compensated_delay:
        lines.append(f"sampling.delay_periods = {task.design.compensated_delay:g}")
    if experiment.controller.is_one_task:  # else the header has its clock in full
        lines.append(f"sampling.period = {task.clock.period!r}")
    return lines


def _remarks(experiment: Experiment, task: ExportedTask, controller: TracedController) -> list[str]:
    """What a board must do with u, and which quantity each element of x is."""
    port = experiment.plant.port
    sentences = []
    if task.placed.drives == "u" and isinstance(port, Converters):
        kinds = {port.kinds[node].name: port.kinds[node].input_unit for node in task.placed.nodes}
        for name, unit in kinds.items():
            sentences.append(f"The u of a {name} converter is {_INPUT_MEANINGS[unit]}.")
    if experiment.controller.is_one_task and STATE in controller.measured:
        states = [with_unit(state.name, state.unit) for state in state_variables(experiment)]
        if states:
            sentences.append(f"The state x is, in this order: {', '.join(states)}.")
    return [line for text in sentences for line in textwrap.wrap(text, _LONGEST_SETTING)]


def _label(signal: str, units: dict[str, str]) -> Label:
    known = signal.removeprefix(ALL_NODES)
    if known not in _MEANINGS:
        known = signal
    return Label(_MEANINGS.get(known, ""), units.get(known, ""), _C_NAMES.get(known, known))


def _memory_label(name: str, controller: TracedController, units: dict[str, str]) -> Label:
    """`V_2` is V, two periods old. A memory that is only named as a signal is not that signal."""
    signal, _, age = name.rpartition("_")
    if age.isdecimal() and signal in (*controller.measured, "u"):
        text, unit, c_name = _label(signal, units)
        ago = "1 period ago" if age == "1" else f"{age} periods ago"
        return Label(f"{text or signal}, {ago}", unit, f"{c_name}_{age}")
    if name == SENT:
        return _label(name, units)
    if name in _MEMORY_MEANINGS:
        return Label(_MEMORY_MEANINGS[name], units.get(name, ""))
    return Label()
