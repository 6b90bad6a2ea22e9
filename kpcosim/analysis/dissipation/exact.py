"""The loop of the paper's theorems: its implicit law on the surrogate, with no shift or prediction.

u_k needs sample k + 1, and that sample needs u_k. No processor can run this, but a simulation can
solve for both at once.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kpcosim.base.signals import Layout, Vector
from kpcosim.laws.law import Law, Samples
from kpcosim.laws.links import Exchange
from kpcosim.plants.nominal import RULES, NominalModel, Rule, surrogate
from kpcosim.sampling.realization import first_memory, implicit_step, recall, remember
from kpcosim.simulation.bounds import output_bounds
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.loop import Loop
from kpcosim.simulation.simulation import Simulation, Trajectory
from kpcosim.simulation.starting import nominal_at_initial_state
from kpcosim.solvers.midpoint import DiscreteModel, mapped
from kpcosim.tracing.methods import Array, Arrays
from kpcosim.tracing.nests import Nest

_OF_LAW = "law "  # before the names in its memory, which may be those of the plant's states


@dataclass(frozen=True)
class ExactLoop:
    """Plant and law as one implicit map. At sample k its state's `u` is u_{k−1}."""

    plant: NominalModel
    law: Law
    rule: Rule
    states: Layout
    inputs: Layout
    outputs: Layout

    def slope(self, before: Arrays, after: Arrays, inputs: Arrays) -> Arrays:
        """Δ of each state over one period. a, b and c are the samples k − 1, k and k + 1."""
        period = self.law.period
        measured = self.law.implicit_signals
        a = recall(measured, 1, before)
        b = self.observe(before)
        c = self.observe(after)
        means = {name: (b[name] + c[name]) / 2 for name in b}
        now = {**inputs, **means, "period": period}
        memory, u = implicit_step(self.law, _unmarked(before), a, b, c, now)

        kept = {**_marked(memory), **remember(measured, 1, b), "u": u}
        law_slopes = {name: (value - before[name]) / period for name, value in kept.items()}
        end = after if self.rule == "midpoint" else before
        return {**law_slopes, **self.plant.slope(before, end, {**inputs, "u": after["u"]})}

    def observe(self, state: Arrays) -> Arrays:
        return {**self.plant.observe(state), "u": state["u"]}


def _marked(memory: Arrays) -> dict[str, Array]:
    return {_OF_LAW + name: value for name, value in memory.items()}


def _unmarked(state: Arrays) -> dict[str, Array]:
    """The law's memory."""
    names = [name for name in state if name.startswith(_OF_LAW)]
    return {name.removeprefix(_OF_LAW): state[name] for name in names}


def exact_model(experiment: Experiment) -> tuple[DiscreteModel, Vector]:
    """The map, and its first state. The paper's laws have no limits, and instant links."""
    plant = experiment.plant.nominal
    design = experiment.controller.only.design
    assert plant is not None
    design = replace(design, limits=None, exchange=Exchange(design.exchange.links))
    law = design.law
    plant = plant.unlimited()
    state = {name: experiment.plant.state[name] for name in plant.states}
    samples = Samples({**experiment.timeline.start, **plant.observe(state)}, period=law.period)
    memory = first_memory(law, samples)
    # One number in the first memory may stand for an array, which a step shows.
    stepped, _ = implicit_step(law, memory, samples, samples, samples, samples)
    nest = Nest(memory).widened(stepped)
    memory = nest.unflatten(nest.flatten(memory))
    first = state | remember(law.implicit_signals, 1, samples) | _marked(memory)
    first["u"] = law.output(memory, samples)
    states = Nest(first).layout
    u = plant.inputs.only(["u"])
    inputs = plant.inputs.without("u") + design.wiring.references
    loop = ExactLoop(plant, law, experiment.settings.surrogate, states, inputs, plant.outputs + u)
    start = states.join(first)
    return surrogate(loop, np.maximum(abs(start), 1.0)), start


def exact_simulation(experiment: Experiment, *, compiled: bool) -> Simulation:
    """Its rows must lie on samples, and be passed through `with_present_input`."""
    model, start = exact_model(nominal_at_initial_state(experiment))
    clock = experiment.clock
    timeline = experiment.timeline
    bounds = output_bounds(experiment, model.outputs, model.outputs.split(*model.observe(start)))
    inputs = model.inputs.join(timeline.start)
    rule = RULES[experiment.settings.surrogate]
    return Simulation(
        Loop(clock, timeline, model.outputs, bounds),
        partial(mapped, model, start, inputs, clock.period),
        compiled,
        method=f"{rule} under the paper's implicit law, with no limits and no hardware",
    )


def with_present_input(run: Trajectory) -> Trajectory:
    """As in any run a row then has u_k, except at the end of a stretch of rows."""
    u = run.signal("u")
    u[:-1] = u[1:]
    return run
