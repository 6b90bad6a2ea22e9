"""From a scenario to its experiment, checked as a whole."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from kpcosim.base import limits
from kpcosim.base.keys import blaming
from kpcosim.base.signals import Layout, Limits, Vector
from kpcosim.errors import KeyProblem
from kpcosim.laws.links import LINK_UP
from kpcosim.numerics.equilibrium import NoEquilibrium
from kpcosim.plants.grid import LOADS
from kpcosim.plants.model import PlantModel
from kpcosim.sampling.design import ControllerDesign
from kpcosim.scenario import events, feasibility
from kpcosim.scenario.controller import controller_design
from kpcosim.scenario.grid import fitted
from kpcosim.scenario.hardware import check_output, hardware_of, limits_of
from kpcosim.scenario.links import check_carried, first_link_signals, told_switches
from kpcosim.scenario.plant import plant_model
from kpcosim.scenario.reading import Scenario
from kpcosim.scenario.schema import ScenarioFile
from kpcosim.simulation.clock import Clock, row_times
from kpcosim.simulation.experiment import Experiment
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
    first_references = tables.controller.references(plant.port)
    references = Layout(dict.fromkeys(first_references, plant.port.size))
    links = first_link_signals(tables, scenario.controller)
    drivable = plant.inputs.without("u") + references
    if LINK_UP in links and LINK_UP not in drivable:
        drivable += Layout({LINK_UP: len(links[LINK_UP])})
    timeline = events.timeline(tables, links | first_inputs | first_references, drivable)
    plant = fitted(plant, tables, timeline)
    references += told_switches(tables, plant, timeline)
    hardware = hardware_of(tables.sampling, plant)

    design = controller_design(tables, plant, references, timeline.start, scenario.controller)
    feasibility.check_references(design, plant, timeline, tables)
    plant, design = _started(tables, plant, design, timeline.start)
    timeline = replace(timeline, start={**timeline.start, "u": design.wiring.start_input})

    resolved = tables.model_dump(mode="json", exclude_none=True)
    resolved["simulation"].setdefault("record_interval", tables.sampling.period)
    if scenario.controller is not None:
        resolved["controller"]["replaced_by"] = design.name
    for name in LOADS if plant.grid else ():
        resolved["grid"].setdefault(name, timeline.start[name].tolist())
    experiment = Experiment(
        plant=plant,
        controller=design,
        hardware=hardware,
        clock=_clock(tables, timeline, plant.outputs.size + plant.port.size),
        timeline=timeline,
        settings=tables.simulation,
        bounds=_stated_bounds(tables, plant.outputs),
        name=scenario.name,
        title=scenario.title,
        origin=scenario.origin,
        scenario=resolved,
    )
    if hardware.ranges():
        design = replace(design, limits=hardware.reachable(design.limits))
    check_carried(design)
    warnings = tuple(feasibility.warnings(tables, experiment))
    return replace(experiment, controller=design, warnings=warnings)


def _started(
    tables: ScenarioFile, plant: PlantModel, design: ControllerDesign, start: Mapping[str, Vector]
) -> tuple[PlantModel, ControllerDesign]:
    """A grid starts at rest or from zero. Another plant starts as it says, under any law's u*."""
    u = design.rest_input(start)
    first_rest = None
    if plant.grid and plant.starts_from_zero:
        states = plant.grid.states
        plant, u = plant.starting(states.split(np.zeros(states.size))), np.zeros(plant.port.size)
    elif plant.grid:
        try:
            rest = design.rest(start)
        except NoEquilibrium:
            loads = [name for name in LOADS if start[name].any()] or ["load_power"]
            raise KeyProblem(
                f"grid.{loads[-1]}",
                "the grid has no equilibrium at positive voltages under these loads. Write smaller "
                "loads, or check that lines of low enough resistance join the nodes.",
            ) from None
        feasibility.check_within_limits(design, tables, rest["u"], "the first loads need")
        plant = plant.starting(rest)
        if not plant.foreign:
            u = rest["u"]
            first_rest = {**start, **rest}
    elif plant.nominal:
        plant = plant.starting(plant.nominal.guess(start))
    return plant, design.started(start["u"] if u is None else np.array(u), start, first_rest)


def _check_samples(tables: ScenarioFile) -> None:
    samples = tables.simulation.stop_time / tables.sampling.period
    if samples > limits.SAMPLES:
        raise KeyProblem(
            "sampling.period",
            f"gives {samples:.3g} samples, over the limit of {limits.SAMPLES:,}. Write a longer "
            "period or a shorter simulation.stop_time.",
        )


def _clock(tables: ScenarioFile, timeline: Timeline, columns: int) -> Clock:
    period = tables.sampling.period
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
