"""A scenario as numbers, checked as a whole. Nothing of the nominal model is built yet."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from kpcosim import limits
from kpcosim.errors import KeyProblem
from kpcosim.keys import interval, vector
from kpcosim.plants.equilibria import NoEquilibriumError
from kpcosim.plants.grid import LOADS, Grid
from kpcosim.sampling.actuator import Actuator
from kpcosim.sampling.sensors import Sensor
from kpcosim.scenario import controller, events, feasibility, hardware
from kpcosim.scenario.design import ConsensusGains, Design
from kpcosim.scenario.nominal import Nominal, nominal_model, stated_inputs
from kpcosim.scenario.plant_file import PlantFile, check_plant_table, foreign_plant
from kpcosim.scenario.reading import Scenario, blaming
from kpcosim.scenario.schema import ScenarioFile
from kpcosim.signals import Layout, Vector
from kpcosim.simulation.clock import Clock, row_times
from kpcosim.simulation.timeline import Timeline


@dataclass(frozen=True)
class Setup:
    scenario: Scenario
    model: Nominal | None
    foreign: PlantFile | None
    inputs: Layout
    outputs: Layout
    references: Layout
    timeline: Timeline
    """Starts each input of the plant and of the nominal model, and each reference."""

    start_state: Mapping[str, Vector]
    """The nominal model's: for a grid, the closed loop's equilibrium under the first loads."""

    design: Design
    clock: Clock
    sensors: tuple[Sensor, ...]
    actuator: Actuator | None
    bounds: Mapping[str, tuple[Vector, Vector]]
    warnings: tuple[str, ...]

    @property
    def tables(self) -> ScenarioFile:
        return self.scenario.tables

    @property
    def ideal(self) -> bool:
        """True with no sampling hardware."""
        return not (self.sensors or self.actuator or self.tables.sampling.loss_probability)


def assemble(scenario: Scenario) -> Setup:
    """Raises InputError, with the file and the key, for all that is wrong with a scenario."""
    with blaming(scenario.origin):
        return _assemble(scenario)


def _assemble(scenario: Scenario) -> Setup:
    tables = scenario.tables
    check_plant_table(tables.plant)
    _check_samples(tables)
    model = nominal_model(tables)
    mapped = Layout(dict.fromkeys(tables.plant.signals or (), 0))
    converter = controller.converter_of(tables.controller, model, mapped)
    foreign = foreign_plant(scenario, converter) if tables.plant.foreign else None
    inputs, outputs, start = _ports(model, foreign)

    size = inputs.sizes["u"]
    first_references = controller.references(tables.controller, converter, size)
    references = Layout(dict.fromkeys(first_references, size))
    start |= stated_inputs(tables, model) | first_references
    timeline = events.timeline(scenario, start, inputs.without("u") + references)
    design = controller.design(tables.controller, converter, model, timeline.start)
    _check_measured(design, tables.sampling.period, outputs)
    feasibility.check_references(design, timeline, tables)

    state = _start_state(tables, model, design, timeline)
    if isinstance(design.gains, ConsensusGains):
        if isinstance(model, Grid) and not foreign:
            feed_forward = timeline.start["voltage_reference"] + design.gains.R * state["I"]
            gains = replace(design.gains, start_offset=state["u"] - feed_forward)
            design = replace(design, gains=gains)
            timeline = replace(timeline, start={**timeline.start, "u": state["u"]})
    else:
        timeline = replace(timeline, start={**timeline.start, "u": design.u_star(timeline.start)})

    setup = Setup(
        *(scenario, model, foreign, inputs, outputs, references, timeline, state, design),
        clock=_clock(tables, timeline, outputs.size + size),
        sensors=hardware.sensor_chains(tables.sampling, outputs),
        actuator=hardware.actuator(tables.sampling, size, converter),
        bounds=_stated_bounds(tables, outputs),
        warnings=(),
    )
    found = list(feasibility.warnings(tables, model, design, timeline, setup.actuator))
    design = replace(design, limits=hardware.reachable(design.limits, setup.actuator))
    return replace(setup, design=design, warnings=tuple(found))


def _ports(
    model: Nominal | None, foreign: PlantFile | None
) -> tuple[Layout, Layout, dict[str, Vector]]:
    """The plant's inputs and outputs, and the inputs' values where the file states none."""
    nominal_inputs = nominal_outputs = Layout({})
    if model:
        equations = model.equations()
        nominal_inputs, nominal_outputs = equations.inputs, equations.outputs
    start = nominal_inputs.split(np.zeros(nominal_inputs.size))
    if foreign is None:
        present = (name for name, size in nominal_outputs.sizes.items() if size)
        return nominal_inputs, nominal_outputs.only(present), start

    inputs, outputs = foreign.binding.inputs, foreign.binding.outputs
    for names, wrong, kind in (
        ((*LOADS, *nominal_inputs), outputs, "inputs"),
        (("I", "V", "I_line", "y", *nominal_outputs), inputs, "outputs"),
    ):
        for name in wrong.keys() & set(names):
            raise KeyProblem(f"plant.signals.{name}", f"must name {kind} of the FMU. Write those.")
    expected = (nominal_inputs + nominal_outputs).sizes
    for name, size in (inputs + outputs).sizes.items():
        if expected.get(name, size) != size:
            raise KeyProblem(
                f"plant.signals.{name}",
                f"has {size} variables, and the nominal model has {expected[name]}. "
                "Make them agree.",
            )
    return inputs, outputs, start | inputs.split(foreign.binding.start_inputs.copy())


def _check_measured(design: Design, period: float, outputs: Layout) -> None:
    for name, size in design.controller(period).measured.sizes.items():
        key = f"plant.signals.{name}"
        if name not in outputs:
            other = ', or write controller.predictor = "node"' if name == "I_line" else ""
            raise KeyProblem(key, f"is missing, and the controller measures it. Map it{other}.")
        if outputs.sizes[name] != size:
            raise KeyProblem(
                key, f"has {outputs.sizes[name]} variables. Write {size}: one for each input in u."
            )


def _start_state(
    tables: ScenarioFile, model: Nominal | None, design: Design, timeline: Timeline
) -> dict[str, Vector]:
    if isinstance(model, Grid):
        try:
            rest = design.rest(model, timeline.start)
        except NoEquilibriumError:
            loads = [name for name in LOADS if timeline.start[name].any()] or ["load_power"]
            raise KeyProblem(
                f"grid.{loads[-1]}",
                "the grid has no equilibrium at positive voltages under these loads. Write smaller "
                "loads, or check that lines of low enough resistance join the nodes.",
            ) from None
        feasibility.check_within_limits(design, rest["u"], "the first loads need")
        return rest
    if model and tables.port_hamiltonian:
        start = tables.port_hamiltonian.start
        return {"x": vector("port_hamiltonian.start", start, len(model.J), "state")}
    return {}


def _check_samples(tables: ScenarioFile) -> None:
    samples = tables.simulation.stop_time / tables.sampling.period
    if samples > limits.SAMPLES:
        raise KeyProblem(
            "sampling.period",
            f"gives {samples:.3g} samples, over the limit of {limits.SAMPLES:,}. Write a longer "
            "period or a shorter simulation.stop_time.",
        )


def _clock(tables: ScenarioFile, timeline: Timeline, columns: int) -> Clock:
    period, stop = tables.sampling.period, tables.simulation.stop_time
    interval, detail = tables.simulation.record_interval or period, tables.simulation.record_detail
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


def _stated_bounds(tables: ScenarioFile, outputs: Layout) -> dict[str, tuple[Vector, Vector]]:
    bounds = {}
    for name, value in (tables.simulation.bounds or {}).items():
        hardware.check_output(f"simulation.bounds.{name}", name, outputs)
        bounds[name] = interval(f"simulation.bounds.{name}", value, outputs.sizes[name])
    return bounds
