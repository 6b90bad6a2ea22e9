"""Whether the controller can do what the scenario asks of it."""

from collections.abc import Iterator

import numpy as np

from kpcosim.errors import KeyProblem
from kpcosim.laws.law import Limits
from kpcosim.laws.set_points import BoostDuty
from kpcosim.numerics.tracing import numbers
from kpcosim.plants.equilibria import NoEquilibriumError
from kpcosim.plants.grid import Grid
from kpcosim.sampling.actuator import Actuator
from kpcosim.scenario.design import ConsensusGains, Design
from kpcosim.scenario.hardware import actuator_ranges
from kpcosim.scenario.nominal import Nominal
from kpcosim.scenario.schema import ScenarioFile
from kpcosim.signals import Vector
from kpcosim.simulation.timeline import Timeline

_MOST_EVENTS_TRIED = 50


def check_references(design: Design, timeline: Timeline, tables: ScenarioFile) -> None:
    moved = {name for name, _ in timeline.tracks}
    if "voltage_reference" in moved and design.reference not in moved:
        raise KeyProblem(
            "controller.input_reference",
            "fixes u*, so moving voltage_reference would change nothing. Move input_reference "
            "with it, or write source_voltage in its place.",
        )
    if isinstance(design.gains, ConsensusGains):
        return
    if isinstance(design.gains.set_point, BoostDuty):
        for i, source in enumerate(numbers(design.gains.set_point.Vs)):
            track = timeline.tracks.get(("voltage_reference", i))
            first = timeline.start["voltage_reference"][i]
            lowest = min(first, track.values.min()) if track else first
            if lowest < source:
                raise KeyProblem(
                    _reference_key(tables, lowest)
                    if first >= source
                    else "controller.voltage_reference",
                    f"is {lowest:g} V at node {i + 1}, below its source of {source:g} V, and a "
                    f"boost converter only steps up. Write at least {source:g}.",
                )
    u_star = design.u_star(timeline.start)
    if design.converter == "boost" and ((u_star < 0) | (u_star >= 1)).any():
        raise KeyProblem(
            "controller.input_reference",
            "is no duty ratio. Write a value from 0 to below 1 for a boost converter; for a buck "
            'converter add converter = "buck".',
        )
    check_within_limits(design, u_star, "the reference needs")


def check_within_limits(design: Design, u: Vector, who_needs: str) -> None:
    if found := _outside(u, design.limits):
        raise KeyProblem("controller.input_limits", f"{who_needs} {found}. Widen them.")


def warnings(
    tables: ScenarioFile,
    model: Nominal | None,
    design: Design,
    timeline: Timeline,
    actuator: Actuator | None,
) -> Iterator[str]:
    """What is allowed, but likely not meant."""
    stop = tables.simulation.stop_time
    if late := [event.time for event in tables.events or () if event.time > stop]:
        yield f"The event at {min(late):g} s comes after the stop time, and does nothing."
    if tables.sampling.period > stop:
        yield "The sampling period is longer than the run, so the controller acts only once."
    if design.converter and not (model or tables.controller.converter):
        yield (
            f"With I and V and no [grid], the law for {design.converter} converters is used. Set "
            "controller.converter to confirm or change that."
        )
    for name in ("K1", "K2", "K"):
        gain = getattr(design.gains, name, None)
        if gain is not None and not np.allclose(gain, gain.T, rtol=1e-9, atol=0):
            yield f"controller.{name} is not symmetric, so the paper's theorems do not cover it."

    if not isinstance(model, Grid):
        return
    passed: set[str] = set()
    for time in (0.0, *timeline.event_times[:_MOST_EVENTS_TRIED]):
        try:
            u = design.rest(model, timeline.at(time))["u"]
        except NoEquilibriumError:
            yield f"The grid has no equilibrium under the loads from {time:g} s on."
            continue
        for key, found in beyond_limits(design, actuator, u).items():
            if key not in passed:
                passed.add(key)
                yield f"{key}: from {time:g} s on the equilibrium needs {found}."


def beyond_limits(design: Design, actuator: Actuator | None, u: Vector) -> dict[str, str]:
    """The keys whose limits an input passes, and how."""
    ranges = {"controller.input_limits": design.limits, **actuator_ranges(actuator)}
    return {key: found for key, limits in ranges.items() if (found := _outside(u, limits))}


def _outside(u: Vector, limits: Limits | None) -> str:
    if limits is None:
        return ""
    lower, upper = numbers(limits.lower), numbers(limits.upper)
    for i in np.flatnonzero((u < lower - 1e-12) | (u > upper + 1e-12)):
        return f"u[{i + 1}] = {u[i]:.6g}, which is outside [{lower[i]:g}, {upper[i]:g}]"
    return ""


def _reference_key(tables: ScenarioFile, value: float) -> str:
    """The event that moves the voltage reference to this value, or else the profiles."""
    for number, event in enumerate(tables.events or (), 1):
        if value in np.atleast_1d((event.model_extra or {}).get("voltage_reference", ())):
            return f"events[{number}].voltage_reference"
    return "profiles (voltage_reference)"
