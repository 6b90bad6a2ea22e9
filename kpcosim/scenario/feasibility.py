"""Whether the controller can do what the scenario asks of it."""

from collections.abc import Iterator

import numpy as np

from kpcosim.errors import KeyProblem
from kpcosim.numerics.equilibrium import NoEquilibrium
from kpcosim.plants.model import PlantModel
from kpcosim.plants.ports import Converters
from kpcosim.sampling.design import ControllerDesign
from kpcosim.scenario.schema import ScenarioFile
from kpcosim.signals import Vector
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.timeline import Timeline

_MOST_EVENTS_TRIED = 50


def check_references(
    design: ControllerDesign, plant: PlantModel, timeline: Timeline, tables: ScenarioFile
) -> None:
    port, start, u_star = plant.port, timeline.start, design.law.rest_input(timeline.start)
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
                'buck converter add converter = "buck".',
            )
    elif isinstance(port, Converters) and "voltage_reference" in start:
        sources = tables.controller.vector(
            "source_voltage", port.size, port.source_voltage.tolist()
        )
        for values in (start["voltage_reference"], *timeline.extremes("voltage_reference")):
            for i, (kind, V, source) in enumerate(zip(port.kinds, values, sources, strict=True)):
                if reason := kind.out_of_reach(V, source):
                    first = start["voltage_reference"][i] == V
                    key = "controller.voltage_reference" if first else _reference_key(tables, V)
                    raise KeyProblem(key, f"is {V:g} V at node {i + 1}, {reason}.")
    if u_star is not None:
        check_within_limits(design, u_star, "the reference needs")


def check_within_limits(design: ControllerDesign, u: Vector, who_needs: str) -> None:
    if design.limits and (found := design.limits.excess(u)):
        raise KeyProblem("controller.input_limits", f"{who_needs} {found}. Widen them.")


def warnings(tables: ScenarioFile, experiment: Experiment) -> Iterator[str]:
    """What is allowed, but likely not meant."""
    plant, timeline, stop = experiment.plant, experiment.timeline, tables.simulation.stop_time
    if late := [event.time for event in tables.events or () if event.time > stop]:
        yield f"The event at {min(late):g} s comes after the stop time, and does nothing."
    if tables.sampling.period > stop:
        yield "The sampling period is longer than the run, so the controller acts only once."
    if isinstance(plant.port, Converters) and not (plant.nominal or tables.controller.converter):
        yield (
            f"With I and V and no [grid], the law for {plant.port.name} converters is used. Set "
            "controller.converter to confirm or change that."
        )
    yield from tables.controller.warnings(plant.port.size)
    passed: set[str] = set()
    for time in (0.0, *timeline.event_times[:_MOST_EVENTS_TRIED]) if plant.grid else ():
        try:
            u = experiment.controller.rest(timeline.at(time))["u"]
        except NoEquilibrium:
            yield f"The grid has no equilibrium under the loads from {time:g} s on."
            continue
        for key, found in experiment.beyond_limits(u).items():
            if key not in passed:
                passed.add(key)
                yield f"{key}: from {time:g} s on the equilibrium needs {found}."


def _reference_key(tables: ScenarioFile, value: float) -> str:
    """The event that moves the voltage reference to this value, or else the profiles."""
    for number, event in enumerate(tables.events or (), 1):
        if value in np.atleast_1d((event.model_extra or {}).get("voltage_reference", ())):
            return f"events[{number}].voltage_reference"
    return "profiles (voltage_reference)"
