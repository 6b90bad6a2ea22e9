"""The three runs of an opened experiment, each a loop and the plant to close it around."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from kpcosim.base.protocols import Plant
from kpcosim.base.signals import Indices, Layout, Limits, Vector
from kpcosim.fmi.cosimulation import co_simulation
from kpcosim.fmi.description import INTERFACE_NAMES
from kpcosim.fmi.exchange import PlantSystem
from kpcosim.plants import nominal
from kpcosim.plants.collapse import replayed_collapse
from kpcosim.plants.fmu import FmuPlant
from kpcosim.sampling.filters import FilterBank
from kpcosim.sampling.memory import recording_memory
from kpcosim.sampling.task import Task
from kpcosim.simulation.bounds import output_bounds
from kpcosim.simulation.clock import Clock
from kpcosim.simulation.detection import detection
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.loop import Loop
from kpcosim.simulation.simulation import OpenPlant, Simulation
from kpcosim.simulation.starting import at_initial_state
from kpcosim.simulation.stepped_filters import (
    approximation,
    step_parts,
    with_checked_filters,
    with_filters,
)
from kpcosim.solvers.closed_loop import ClosedLoop
from kpcosim.solvers.filters import FilteredSystem
from kpcosim.solvers.integration import integrated
from kpcosim.solvers.midpoint import mapped, midpoint

_BASELINE_STOPS = 1000  # where the baseline is checked for divergence, besides its rows
_BASELINE_TOLERANCE = 0.1  # of the scenario's: no hold restarts it, so its errors add up
_LEAST_TOLERANCE = 1e-12  # below this, round-off makes a solver reject good steps


def why_python(experiment: Experiment) -> str | None:
    """Why the Python loop runs, if it does."""
    if reason := experiment.controller.why_not_traced:
        return reason
    if experiment.settings.engine == "python":
        return "simulation.engine asks for it"
    controllers = experiment.controller.controllers
    recorded = [each for each in controllers if each.name in experiment.recorded_memory]
    records_foreign_code = any(each.design.timeout for each in recorded)
    if records_foreign_code and any(each.exchanges_between_clocks for each in controllers):
        # The compiled loop rehearses each task that copies out its memory. Foreign code can't be.
        return "the memory of foreign code is recorded beside a law with links on several clocks"
    return None


def sampled(
    experiment: Experiment, substeps: int | None = None, *, split: bool = False
) -> Simulation:
    """The FMU under the sampled controller.

    The result of another tool's solver can depend on its steps. So they are split to look between
    the samples only on request.
    """
    unstated = experiment.plant.first_outputs
    experiment = at_initial_state(experiment)
    plant = experiment.plant
    fmu = plant.fmu
    compiled = why_python(experiment) is None
    outputs = fmu.binding.outputs
    bank = FilterBank(experiment.hardware.filters, outputs)
    method = f"the FMU by {INTERFACE_NAMES[fmu.interface]}, under the sampled law"
    substeps = substeps or plant.table.substeps

    def solver(system: PlantSystem) -> AbstractContextManager[Plant]:
        whole = FilteredSystem(system, bank) if bank else system
        return integrated(whole, tolerance=fmu.tolerance)

    open_plant: OpenPlant
    if fmu.interface == "me":
        open_plant = partial(_solved, fmu, experiment.timeline.initial.fmu_state, solver)
    elif bank:
        parts = step_parts(plant, substeps)
        open_fmu = _co_simulation(experiment, 1)
        open_plant = partial(with_checked_filters, open_fmu, bank, parts)
        method += approximation(parts)
    else:
        open_plant = _co_simulation(experiment, substeps)
    may_split = split or fmu.interface == "me" or fmu.backend == "embedded"
    bounds = _bounds(experiment, outputs, plant.first_outputs, unstated)
    loop = _sampled_loop(experiment, outputs, bounds, bank, may_split)
    return _simulation(experiment, loop, open_plant, compiled, fmu, method)


def continuous(experiment: Experiment) -> Simulation:
    """The FMU under the continuous law. Needs model exchange."""
    unstated = experiment.plant.first_outputs
    experiment = at_initial_state(experiment)
    plant = experiment.plant
    law = experiment.controller.continuous
    assert law is not None
    fmu = plant.fmu
    can_compile = getattr(law.rates, "can_compile", True)
    clock = Clock(experiment.clock.stop_time / _BASELINE_STOPS, experiment.clock.row_times)
    # Here u is an output, and a row is read before its instant's events. The row must show the
    # input from then on, as a sampled run's does, so the references move an instant sooner.
    timeline = experiment.timeline.earlier(law.references, 4 * clock.slack)
    outputs = fmu.binding.outputs + plant.inputs.only(["u"])
    shown = _recorded_states(experiment)
    outputs += Layout({name: len(places) for name, places in shown.items()})
    others = {**timeline.start, **dict.fromkeys(shown, np.array([np.inf]))}  # which have no bounds
    bounds = _bounds(experiment, outputs, {**plant.first_outputs, **others}, {**unstated, **others})
    loop = Loop(
        clock=clock,
        timeline=timeline,
        outputs=outputs,
        bounds=bounds,
        detection=detection(experiment, outputs),
        stated_bounds=frozenset(experiment.bounds),
    )
    direct = not fmu.feedthrough.isdisjoint(law.measured)
    if can_compile:  # here, where no time limit runs
        kernels = [law.start, law.output, law.rates, law.project]
        if direct:
            kernels.append(law.output_rate)
        for kernel in kernels:
            kernel.native()
    references = law.references.join(_first_references(experiment))
    tolerance = max(fmu.tolerance * _BASELINE_TOLERANCE, _LEAST_TOLERANCE)

    def solver(system: PlantSystem) -> AbstractContextManager[Plant]:
        closed = ClosedLoop(system, law, references, direct=direct, shown=shown)
        return integrated(closed, tolerance=tolerance)

    method = "the FMU by model exchange, under the continuous law"
    compiled = can_compile and why_python(experiment) is None
    open_plant = partial(_solved, fmu, timeline.initial.fmu_state, solver)
    return _simulation(experiment, loop, open_plant, compiled, fmu, method)


def surrogate(experiment: Experiment) -> Simulation:
    """The nominal model's surrogate, or else the midpoint rule on the FMU's own derivatives."""
    unstated = experiment.plant.first_outputs
    experiment = at_initial_state(experiment)
    plant = experiment.plant
    period = experiment.clock.period
    compiled = why_python(experiment) is None
    rule = experiment.settings.surrogate
    open_plant: OpenPlant
    if plant.nominal is None:
        fmu = plant.fmu
        outputs = plant.outputs
        first = plant.first_outputs
        state = experiment.timeline.initial.fmu_state
        open_plant = partial(_solved, fmu, state, partial(midpoint, period=period))
        method = "the implicit midpoint rule on the FMU's derivatives, under the sampled law"
    else:
        fmu = None
        # It starts where a user's FMU does, as far as that one's outputs tell.
        seen = plant.nominal.complete(plant.first_outputs) if plant.foreign else {}
        state = plant.nominal.states.join({**plant.state, **seen})
        model = nominal.surrogate(plant.nominal, np.maximum(abs(state), 1.0), rule)
        outputs = model.outputs
        first = outputs.split(*model.observe(state))
        inputs = model.inputs.join(experiment.timeline.start)
        open_plant = partial(mapped, model, state, inputs, period)
        method = f"{nominal.RULES[rule]} on the nominal model, under the sampled law"
    bank = FilterBank(experiment.hardware.filters, outputs)
    if bank:
        open_plant = partial(with_filters, open_plant, bank, 1)
        method += approximation(1)
    bounds = _bounds(experiment, outputs, first, {**first, **unstated})
    loop = _sampled_loop(experiment, outputs, bounds, bank)
    return _simulation(experiment, loop, open_plant, compiled, fmu, method)


def _co_simulation(experiment: Experiment, substeps: int) -> OpenPlant:
    """Our own FMUs tell where a step has failed. A grid's from another back end does not."""
    plant = experiment.plant
    fmu = plant.fmu
    if plant.foreign or plant.grid is None or fmu.description.is_ours:
        return partial(fmu.open_co_simulation, substeps)
    diagnose = partial(replayed_collapse, plant.grid, experiment.clock.period)
    return partial(co_simulation, fmu.setup, substeps, diagnose=diagnose)


def _bounds(
    experiment: Experiment,
    outputs: Layout,
    first: Mapping[str, Vector],
    unstated: Mapping[str, Vector],
) -> Limits:
    """A run from a stated state may return to where it would else have started."""
    bounds = output_bounds(experiment, outputs, first)
    if not experiment.timeline.initial.plant:
        return bounds
    usual = output_bounds(experiment, outputs, unstated)
    return Limits(np.minimum(bounds.lower, usual.lower), np.maximum(bounds.upper, usual.upper))


def _tasks(experiment: Experiment, outputs: Layout) -> list[Task]:
    control = experiment.controller
    remaining = control.tasks(outputs)
    tasks: list[Task] = []
    for each in control.controllers:
        own = remaining[: len(each.outputs_by_clock)]
        remaining = remaining[len(own) :]
        entries = experiment.recorded_memory.get(each.name)
        tasks += recording_memory(each, own, entries) if entries else own
    return tasks


def _recorded_states(experiment: Experiment) -> dict[str, Indices]:
    """The recorded entries that the continuous law has too, with their places in its state."""
    found = {}
    first = 0
    for each in experiment.controller.controllers:
        law = each.design.continuous
        assert law is not None and law.state is not None
        for entry in experiment.recorded_memory.get(each.name, ()):
            if entry in law.state:
                found[each.memory_signal(entry)] = first + law.state.indices([entry])
        first += law.state.size
    return dict(sorted(found.items()))


def _first_references(experiment: Experiment) -> dict[str, Vector]:
    """A law starts where the plant does: an event at time 0 is a step for both."""
    timeline = experiment.timeline
    first = timeline.at(0.0)
    if experiment.plant.starts_from_zero:
        return first
    references = timeline.start.keys() & experiment.references
    return first | {name: timeline.start[name] for name in references}


def _simulation(
    experiment: Experiment,
    loop: Loop,
    open_plant: OpenPlant,
    compiled: bool,
    fmu: FmuPlant | None,
    method: str,
) -> Simulation:
    timeouts = (fmu.timeout if fmu else None, experiment.controller.timeout)
    timeout = max(filter(None, timeouts), default=None)
    return Simulation(loop, open_plant, compiled, timeout, method, fmu.blamed if fmu else None)


def _sampled_loop(
    experiment: Experiment,
    outputs: Layout,
    bounds: Limits,
    bank: FilterBank,
    may_split: bool = False,
) -> Loop:
    control = experiment.controller
    tasks = _tasks(experiment, outputs)
    if bank:
        tasks = [replace(task, hardware=replace(task.hardware, bank=bank)) for task in tasks]
    start = dict(experiment.timeline.start)
    for each in control.controllers:
        start |= {name: np.zeros(size) for name, size in each.link_signals.sizes.items()}
    start |= {name: np.zeros(size) for name, size in experiment.memory_signals.sizes.items()}
    timeline = experiment.timeline
    if len(start) > len(timeline.start):
        timeline = replace(timeline, start=start)
    return Loop(
        clock=experiment.clock,
        timeline=timeline,
        outputs=outputs,
        bounds=bounds,
        tasks=tuple(tasks),
        first_references=_first_references(experiment),
        detection=replace(detection(experiment, outputs), may_split=may_split),
        stated_bounds=frozenset(experiment.bounds),
    )


@contextmanager
def _solved(
    fmu: FmuPlant,
    state: Vector | None,
    solver: Callable[[PlantSystem], AbstractContextManager[Plant]],
) -> Iterator[Plant]:
    """From that state, or else from the FMU's own start."""
    with fmu.open_system() as system:
        if state is not None:
            system.start_state = state
        with solver(system) as plant:
            yield plant
