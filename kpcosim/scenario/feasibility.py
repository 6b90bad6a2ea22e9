"""Whether the controller can do what the scenario asks of it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from kpcosim.base.signals import Vector
from kpcosim.errors import KeyProblem
from kpcosim.numerics.equilibrium import NoEquilibrium
from kpcosim.plants.model import PlantModel
from kpcosim.plants.ports import Converters, Port
from kpcosim.plants.subsets import port_of
from kpcosim.sampling.placed import REFERENCES, PlacedController
from kpcosim.sampling.system import ControlSystem
from kpcosim.scenario.control import ControlPlan
from kpcosim.scenario.ordering import undetermined_starts, unread_signals
from kpcosim.scenario.placing import Placement
from kpcosim.scenario.schema import ScenarioFile
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.supply import lost_supply
from kpcosim.simulation.timeline import Timeline

_MOST_EVENTS_TRIED = 50
_MOST_LOSSES_TOLD = 10


def check_references(
    plan: ControlPlan, control: ControlSystem, plant: PlantModel, timeline: Timeline
) -> None:
    stop = plan.tables.simulation.stop_time
    working = timeline.at(stop) if plant.starts_from_zero else timeline.start
    for each in control.controllers:
        place = plan.place(each.name)
        port = port_of(plant.port, each.nodes)
        seen = each.seen(working)
        with place.named_in_errors():
            u_star = each.design.rest_input(seen)
            if u_star is not None and "input_reference" in seen:
                _check_stated_input(place, port, timeline, u_star)
            elif isinstance(port, Converters) and _asks_for_voltages(plan, place):
                _check_reach(place, port, plant.starts_from_zero, timeline, plan.tables)
            if u_star is None:
                continue
            if plant.grid and np.isnan(u_star).any():
                node = each.nodes[np.isnan(u_star).argmax()] + 1
                raise KeyProblem(
                    "controller.voltage_reference",
                    f"needs more power at node {node} than its source gives through the coil's "
                    "resistance. Write smaller loads, or a smaller grid.resistance.",
                )
            _check_within_limits(place, each, u_star, "the reference needs")


def check_start(plan: ControlPlan, control: ControlSystem, rest: Mapping[str, Vector]) -> None:
    for each, output in zip(control.controllers, control.driven.outputs(rest), strict=True):
        place = plan.place(each.name)
        with place.named_in_errors():
            _check_within_limits(place, each, output, "the first loads need")


def likely_mistakes(plan: ControlPlan, control: ControlSystem) -> Iterator[KeyProblem]:
    """In how the controllers are joined. Each is allowed, as long as the loop can start."""
    yield from unread_signals(control)
    new_signals = {place.drives for place in plan.places} - {"u", *REFERENCES}
    for place in plan.places:
        for mistake in place.table.likely_mistakes(new_signals):
            yield KeyProblem(place.key + mistake.key.removeprefix("controller"), mistake.problem)


@contextmanager
def blaming_connections(plan: ControlPlan, control: ControlSystem) -> Iterator[None]:
    """A wrong connection shows as a load or a limit that cannot be met, so it is named first."""
    try:
        yield
    except KeyProblem as error:
        mistake = next(likely_mistakes(plan, control), None)
        if mistake is None:
            raise
        raise KeyProblem(
            mistake.key,
            f"{mistake.problem} The loop cannot start as it is. If this key is right, see {error}",
        ) from error


def _asks_for_voltages(plan: ControlPlan, place: Placement) -> bool:
    if "voltage_reference" not in plan.references.first:
        return False
    return set(place.nodes).isdisjoint(plan.references.assumed_voltages)


def _check_stated_input(place: Placement, port: Port, timeline: Timeline, u_star: Vector) -> None:
    moved = {name for name, node in timeline.tracks if node in place.nodes}
    if "voltage_reference" in moved and "input_reference" not in moved:
        raise KeyProblem(
            "controller.input_reference",
            "fixes u*, so moving voltage_reference would change nothing. Move input_reference "
            "with it, or write source_voltage in its place.",
        )
    if not isinstance(port, Converters):
        return
    if port.limits and ((u_star < port.limits.lower) | (u_star >= port.limits.upper)).any():
        raise KeyProblem(
            "controller.input_reference",
            "is no duty ratio. Write a value from 0 to below 1 for a boost converter; for a "
            'buck converter add converter = "buck", and stay below its source.',
        )


def _check_reach(
    place: Placement, port: Converters, from_zero: bool, timeline: Timeline, tables: ScenarioFile
) -> None:
    nodes = list(place.nodes)
    sources = place.table.vector("source_voltage", port.size, port.source_voltage.tolist())
    first = timeline.start["voltage_reference"][nodes]
    lowest, highest = (values[nodes] for values in timeline.extremes("voltage_reference"))
    last = timeline.course("voltage_reference", tables.simulation.stop_time)[0, nodes]
    own_key = "controller.reference" if place.table.fixed_reference(port.watched[0]) else None
    for V in (highest, last) if from_zero else (first, lowest, highest):
        found = replace(port, source_voltage=sources).out_of_reach(V)
        if not from_zero and (V <= 0).any():
            remedy = 'Write values above 0, or grid.start = "zero"'
            found = int(V.argmin()), f"which is not physical. {remedy}"
        if found:
            i, reason = found
            key = _reference_key(tables, V[i])
            if first[i] == V[i] and V[i] > 0:
                key = own_key or "controller.voltage_reference"
            raise KeyProblem(key, f"is {V[i]:g} V at node {nodes[i] + 1}, {reason}.")


def _check_within_limits(
    place: Placement, controller: PlacedController, output: Vector, who_needs: str
) -> None:
    limits = controller.design.limits
    i = limits.first_outside(output) if limits else None
    if limits is None or i is None:
        return
    element = f"{controller.signal}[{controller.nodes[i] + 1}]"
    needs = f"{who_needs} {element} = {output[i]:.6g}, which is outside {limits.of(i)}"
    if place.table.input_limits or place.table.input_reference is not None:
        raise KeyProblem("controller.input_limits", f"{needs}. Widen them.")
    raise KeyProblem(
        "controller.voltage_reference" if place.table.voltage_reference else "controller",
        f"{needs}, so the converter cannot reach it from its source. Write a reference "
        "further from grid.source_voltage, or smaller loads.",
    )


def warnings(plan: ControlPlan, experiment: Experiment) -> Iterator[str]:
    """What is allowed, but likely not meant."""
    tables = plan.tables
    plant = experiment.plant
    timeline = experiment.timeline
    stop = tables.simulation.stop_time
    if late := [event.time for event in tables.events or () if event.time > stop]:
        yield f"The event at {min(late):g} s comes after the stop time, and does nothing."
    for each in experiment.controller.controllers:
        who = each.key if each.name else "the controller"
        if any(clock.offset > stop for clock in each.clocks):
            yield f"The sampling offset is longer than the run, so {who} never acts on a node."
        elif any(clock.period > stop for clock in each.clocks):
            yield f"The sampling period is longer than the run, so {who} acts only once."
    is_stated = plant.design_model or tables.plant_controller.converter
    if isinstance(plant.port, Converters) and not is_stated:
        yield (
            f"With I and V and no [grid], the law for {plant.port.name} converters is used. Set "
            "controller.converter to confirm or change that."
        )
    for place in plan.places:
        for warning in place.table.warnings():
            yield warning.replace("controller.", f"{place.key}.")
    yield from plan.references.warnings()
    yield from map(str, likely_mistakes(plan, experiment.controller))
    yield from map(str, lost_supply(experiment)[:_MOST_LOSSES_TOLD])
    if experiment.hardware.modulators and _source_of_volts_moves(plant, timeline):
        yield (
            "Under PWM, a u in volts is divided by the first source_voltage. A source that falls "
            "lowers the pulses, and one that rises does not raise them."
        )
    if plant.grid:
        yield from undetermined_starts(experiment.controller)
        yield from _unreachable_rests(experiment)


def _source_of_volts_moves(plant: PlantModel, timeline: Timeline) -> bool:
    """Whether that of a converter whose u is a voltage does."""
    if not (plant.grid and "source_voltage" in plant.grid.switches):
        return False
    lowest, highest = timeline.extremes("source_voltage")
    kinds = plant.grid.converters.kinds
    return any(kinds[i].input_unit == "V" for i in np.flatnonzero(lowest != highest))


def _unreachable_rests(experiment: Experiment) -> Iterator[str]:
    timeline = experiment.timeline
    passed = set()
    for time in (0.0, *timeline.event_times[:_MOST_EVENTS_TRIED]):
        if experiment.is_starting_up(time):
            continue
        signals = timeline.at(time)
        try:
            u = experiment.controller.rest(signals)["u"]
        except NoEquilibrium:
            yield f"The grid has no equilibrium under the loads from {time:g} s on."
            continue
        for key, found in experiment.beyond_limits(u, signals).items():
            if key not in passed:
                passed.add(key)
                yield f"{key}: from {time:g} s on the equilibrium needs {found}."


def _reference_key(tables: ScenarioFile, value: float) -> str:
    """The event that moves the voltage reference to this value, or else the profiles."""
    for number, event in enumerate(tables.events or (), 1):
        if value in np.atleast_1d((event.model_extra or {}).get("voltage_reference", ())):
            return f"events[{number}].voltage_reference"
    return "profiles (voltage_reference)"
