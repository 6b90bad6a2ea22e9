"""Whether the controller can do what the scenario asks of it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kpcosim.base.signals import Vector
from kpcosim.errors import KeyProblem
from kpcosim.numerics.equilibrium import NoEquilibrium
from kpcosim.plants.model import PlantModel
from kpcosim.plants.ports import Converters
from kpcosim.sampling.design import ControllerDesign
from kpcosim.scenario.schema import ScenarioFile
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.supply import lost_supply
from kpcosim.simulation.timeline import Timeline

_MOST_EVENTS_TRIED = 50
_MOST_LOSSES_TOLD = 10


def check_references(
    design: ControllerDesign, plant: PlantModel, timeline: Timeline, tables: ScenarioFile
) -> None:
    port = plant.port
    start = timeline.start
    working = timeline.at(tables.simulation.stop_time) if plant.starts_from_zero else start
    u_star = design.rest_input(working)
    if u_star is not None and "input_reference" in start:
        if "voltage_reference" in timeline.moved and "input_reference" not in timeline.moved:
            raise KeyProblem(
                "controller.input_reference",
                "fixes u*, so moving voltage_reference would change nothing. Move input_reference "
                "with it, or write source_voltage in its place.",
            )
        if port.limits and ((u_star < port.limits.lower) | (u_star >= port.limits.upper)).any():
            raise KeyProblem(
                "controller.input_reference",
                "is no duty ratio. Write a value from 0 to below 1 for a boost converter; for a "
                'buck converter add converter = "buck", and stay below its source.',
            )
    elif isinstance(port, Converters) and "voltage_reference" in start:
        _check_reach(port, plant.starts_from_zero, timeline, tables)
    if u_star is not None:
        for i in np.flatnonzero(np.isnan(u_star)) if plant.grid else ():
            raise KeyProblem(
                "controller.voltage_reference",
                f"needs more power at node {i + 1} than its source gives through the coil's "
                "resistance. Write smaller loads, or a smaller grid.resistance.",
            )
        check_within_limits(design, tables, u_star, "the reference needs")


def _check_reach(
    port: Converters, from_zero: bool, timeline: Timeline, tables: ScenarioFile
) -> None:
    sources = tables.controller.vector("source_voltage", port.size, port.source_voltage.tolist())
    first = timeline.start["voltage_reference"]
    extremes = timeline.extremes("voltage_reference")
    last = timeline.course("voltage_reference", tables.simulation.stop_time)[0]
    for V in (extremes[1], last) if from_zero else (first, *extremes):
        found = replace(port, source_voltage=sources).out_of_reach(V)
        if not from_zero and (V <= 0).any():
            found = (
                int(V.argmin()),
                'which is not physical. Write values above 0, or grid.start = "zero"',
            )
        if found:
            i, reason = found
            stated = first[i] == V[i] and V[i] > 0
            key = "controller.voltage_reference" if stated else _reference_key(tables, V[i])
            raise KeyProblem(key, f"is {V[i]:g} V at node {i + 1}, {reason}.")


def check_within_limits(
    design: ControllerDesign, tables: ScenarioFile, u: Vector, who_needs: str
) -> None:
    if not (design.limits and (found := design.limits.excess(u))):
        return
    if tables.controller.input_limits or tables.controller.voltage_reference is None:
        raise KeyProblem("controller.input_limits", f"{who_needs} {found}. Widen them.")
    raise KeyProblem(
        "controller.voltage_reference",
        f"{who_needs} {found}, so the converter cannot reach it from its source. Write a reference "
        "further from grid.source_voltage, or smaller loads.",
    )


def warnings(tables: ScenarioFile, experiment: Experiment) -> Iterator[str]:
    """What is allowed, but likely not meant."""
    plant = experiment.plant
    timeline = experiment.timeline
    stop = tables.simulation.stop_time
    if late := [event.time for event in tables.events or () if event.time > stop]:
        yield f"The event at {min(late):g} s comes after the stop time, and does nothing."
    if tables.sampling.period > stop:
        yield "The sampling period is longer than the run, so the controller acts only once."
    if isinstance(plant.port, Converters) and not (plant.nominal or tables.controller.converter):
        yield (
            f"With I and V and no [grid], the law for {plant.port.name} converters is used. Set "
            "controller.converter to confirm or change that."
        )
    yield from tables.controller.warnings()
    yield from map(str, lost_supply(experiment)[:_MOST_LOSSES_TOLD])
    modulated = experiment.hardware.actuator and experiment.hardware.actuator.modulator
    if modulated and _source_of_volts_moves(plant, timeline):
        yield (
            "Under PWM, a u in volts is divided by the first source_voltage. A source that falls "
            "lowers the pulses, and one that rises does not raise them."
        )
    if plant.grid:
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
