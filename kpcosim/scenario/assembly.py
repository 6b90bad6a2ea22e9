"""From a scenario to its experiment, checked as a whole."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from kpcosim.base import limits
from kpcosim.base.keys import blaming
from kpcosim.base.signals import Layout, Limits, Vector
from kpcosim.errors import KeyProblem
from kpcosim.laws.links import LINK_UP
from kpcosim.numerics.equilibrium import NoEquilibrium
from kpcosim.plants.grid import LOADS
from kpcosim.plants.model import PlantModel
from kpcosim.sampling.system import ControlSystem
from kpcosim.scenario import events, feasibility
from kpcosim.scenario.control import ControlPlan
from kpcosim.scenario.grid import fitted
from kpcosim.scenario.grid_part import with_grid_at, with_what_parts_feed
from kpcosim.scenario.hardware import check_output, limits_of
from kpcosim.scenario.initial import with_initial_state, with_recorded_memory
from kpcosim.scenario.links import check_carried, first_link_signals, told_switches
from kpcosim.scenario.metric import with_state_model
from kpcosim.scenario.plant import plant_model
from kpcosim.scenario.reading import Scenario
from kpcosim.scenario.schema import ScenarioFile
from kpcosim.scenario.timing import shortest_period_key
from kpcosim.simulation.clock import Clock, row_times
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.foreign_starts import may_start_away, with_start_warnings
from kpcosim.simulation.timeline import Timeline


def assemble(scenario: Scenario) -> Experiment:
    """Raises InputError, with the file and the key, for all that is wrong with a scenario."""
    with blaming(scenario.origin):
        return _assemble(scenario)


def _assemble(scenario: Scenario) -> Experiment:
    tables = scenario.located()
    _check_samples(tables)
    plant, first_inputs = plant_model(tables, scenario.built)
    if scenario.needs_units:
        tables = scenario.located(plant.signal_units)
    plan = ControlPlan.of(tables, plant, scenario.controller)
    timeline = _timeline(tables, plan, plant, first_inputs)
    plant = fitted(plant, tables, timeline)
    plant, of_metric = with_state_model(plan, plant, timeline)
    told = plan.references.layout + told_switches(plan.samplings, plant, timeline)

    first = timeline.start
    if plant.grid_part and not plant.starts_from_zero:

        def rest_under(signals: Mapping[str, Vector]) -> dict[str, Vector]:
            system = plan.system(plant, told, signals)
            with feasibility.blaming_connections(plan, system):
                return _first_rest(system, signals)

        first = with_what_parts_feed(plant, first, rest_under, tables.shortest_period)
    control = plan.system(plant, told, first)
    feasibility.check_references(plan, control, plant, timeline)
    plant, control, commands = _started(plan, plant, control, first)
    timeline = replace(timeline, start={**timeline.start, **commands})
    experiment = Experiment(
        plant=plant,
        controller=control,
        clock=_clock(tables, timeline, plant.outputs.size + plant.port.size),
        timeline=timeline,
        settings=tables.simulation,
        bounds=_stated_bounds(tables, plant.outputs),
        name=scenario.name,
        title=scenario.title,
        origin=scenario.origin,
        scenario=_resolved(plan, control, plant, timeline),
    )
    if tables.plant.is_coupled and plant.fmu.interface == "cs" and tables.plant.check_steps:
        from kpcosim.simulation.coupling_steps import with_coupling_steps

        experiment = replace(experiment, refined=with_coupling_steps)
    reachable = _within_reach(plan, control)
    warnings = (*feasibility.warnings(plan, experiment), *of_metric)
    experiment = replace(experiment, controller=reachable, warnings=warnings)
    experiment = with_recorded_memory(with_initial_state(experiment, tables.initial or {}))
    if may_start_away(experiment):  # a grid alone, which has no coupling step to refine
        experiment = replace(experiment, refined=partial(with_start_warnings, timeline.start))
    return experiment


def _timeline(
    tables: ScenarioFile, plan: ControlPlan, plant: PlantModel, first_inputs: Mapping[str, Vector]
) -> Timeline:
    links = first_link_signals(sum(map(len, plan.links)))
    drivable = plant.inputs.without("u") + plan.references.layout
    if LINK_UP in links and LINK_UP not in drivable:
        drivable += Layout({LINK_UP: len(links[LINK_UP])})
    between = {name: np.zeros(plan.size) for name in plan.between_controllers}
    start = {**links, **first_inputs, **plan.references.first, **between}
    return plan.references.kept_where_unread(events.timeline(tables, start, drivable))


def _started(
    plan: ControlPlan, plant: PlantModel, control: ControlSystem, start: Mapping[str, Vector]
) -> tuple[PlantModel, ControlSystem, dict[str, Vector]]:
    """A grid starts at rest or from zero. Another plant starts as it says, under any law's u*.

    Also gives the first values of the signals that the controllers drive.
    """
    commands = control.held_inputs(start)
    first_rest = None
    if plant.grid and plant.starts_from_zero:
        states = plant.grid.states
        plant = _starting(plant, states.split(np.zeros(states.size)))
        commands = {name: np.zeros(plan.size) for name in commands}
    elif plant.grid:
        with feasibility.blaming_connections(plan, control):
            rest = _first_rest(control, start)
            feasibility.check_start(plan, control, rest)
        plant = _starting(plant, rest)
        if plant.grid_part or not plant.foreign:
            commands = {name: rest[name] for name in commands}
            first_rest = {**start, **rest}
    elif plant.nominal:
        plant = plant.starting(plant.nominal.guess(start))
    return plant, control.started({**start, **commands}, first_rest), commands


def _starting(plant: PlantModel, state: Mapping[str, Vector]) -> PlantModel:
    return with_grid_at(plant, state) if plant.grid_part else plant.starting(state)


def _first_rest(control: ControlSystem, start: Mapping[str, Vector]) -> dict[str, Vector]:
    try:
        return control.rest(start)
    except NoEquilibrium:
        loads = [name for name in LOADS if start[name].any()] or ["load_power"]
        remedy = "Write smaller loads, or check that lines of low enough resistance join the nodes."
        if len(control.controllers) > 1:
            remedy += " Or see whether two controllers hold one signal at different values."
        raise KeyProblem(
            f"grid.{loads[-1]}",
            f"the grid has no equilibrium at positive voltages under these loads. {remedy}",
        ) from None


def _within_reach(plan: ControlPlan, control: ControlSystem) -> ControlSystem:
    """With each law's limits narrowed to what its hardware can put out."""
    controllers = []
    for each in control.controllers:
        with plan.place(each.name).named_in_errors():
            if each.hardware.ranges():
                limits = each.hardware.reachable(each.design.limits)
                each = replace(each, design=replace(each.design, limits=limits))
            check_carried(each.design)
        controllers.append(each)
    if not control.hardware.ranges():
        return control
    return replace(control, controllers=tuple(controllers))


def _resolved(
    plan: ControlPlan, control: ControlSystem, plant: PlantModel, timeline: Timeline
) -> dict[str, Any]:
    """The scenario with its defaults, as a result keeps it."""
    resolved = plan.tables.model_dump(mode="json", exclude_none=True)
    resolved["simulation"].setdefault("record_interval", control.period)
    for each in control.controllers:
        if each.name in plan.given:
            table = resolved["controllers"][each.name] if each.name else resolved["controller"]
            table["replaced_by"] = each.design.name
    if plant.grid:
        for name in LOADS:
            resolved["grid"].setdefault(name, timeline.start[name].tolist())
    return resolved


def _check_samples(tables: ScenarioFile) -> None:
    samples = tables.simulation.stop_time / tables.shortest_period
    if samples > limits.SAMPLES:
        key = shortest_period_key(tables)
        remedy = "lower frequency" if key.endswith("frequency") else "longer period"
        raise KeyProblem(
            key,
            f"gives {samples:.3g} samples, over the limit of {limits.SAMPLES:,}. Write a {remedy} "
            "or a shorter simulation.stop_time.",
        )


def _clock(tables: ScenarioFile, timeline: Timeline, columns: int) -> Clock:
    period = tables.shortest_period
    stop = tables.simulation.stop_time
    interval = tables.simulation.record_interval or period
    detail = tables.simulation.record_detail
    regular = stop / interval
    close_up = sum(min(detail, stop - time) for time in timeline.event_times) / period
    if (values := (regular + close_up) * (columns + 1)) > limits.RECORDED_VALUES:
        key, remedy = ("interval", "longer") if regular > close_up else ("detail", "shorter")
        raise KeyProblem(
            f"simulation.record_{key}",
            f"gives {values:.3g} recorded values, over the limit of {limits.RECORDED_VALUES:,}. "
            f"Write a {remedy} one.",
        )
    return Clock(period, row_times(period, stop, interval, detail, timeline.event_times))


def _stated_bounds(tables: ScenarioFile, outputs: Layout) -> dict[str, Limits]:
    bounds = {}
    for name, value in (tables.simulation.bounds or {}).items():
        check_output(key := f"simulation.bounds.{name}", name, outputs)
        if stated := limits_of(key, value, outputs.sizes[name]):
            bounds[name] = stated
    return bounds
