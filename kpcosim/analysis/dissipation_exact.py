"""The loop of the paper's theorems: its implicit law on the surrogate, with no shift or prediction.

u_k needs sample k + 1, and that sample needs u_k. No processor can run this, but a simulation can
solve for both at once.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import casadi as ca
import numpy as np

from kpcosim.laws.law import Law
from kpcosim.numerics.solvers.midpoint import DiscreteModel, mapped
from kpcosim.numerics.tracing import Columns
from kpcosim.plants.equations import Equations, Method, surrogate
from kpcosim.sampling.realization import past, recall, remember
from kpcosim.scenario.bounds import output_bounds
from kpcosim.scenario.setup import Setup
from kpcosim.signals import Layout, Vector
from kpcosim.simulation.loop import Loop
from kpcosim.simulation.simulation import Trajectory, simulate


@dataclass(frozen=True)
class ExactLoop:
    """Plant and law as one implicit map. At sample k its state's `u` is u_{k−1}."""

    plant: Equations
    law: Law
    method: Method

    @property
    def states(self) -> Layout:
        return self.plant.states + past(self.law.measured, 1) + self.law.memory + self._u

    @property
    def inputs(self) -> Layout:
        return self.plant.inputs.without("u") + self.law.references

    @property
    def outputs(self) -> Layout:
        outputs = self.plant.outputs
        return outputs.only(name for name, size in outputs.sizes.items() if size) + self._u

    @property
    def _u(self) -> Layout:
        return self.plant.inputs.only(["u"])

    def slope(self, before: Columns, after: Columns, inputs: Columns) -> Columns:
        measured = self.law.measured
        a, b, c = recall(measured, 1, before), self.observe(before), self.observe(after)
        now = {name: (b[name] + c[name]) / 2 for name in measured}
        memory, u = self.law.update(before, a, b, c, now, inputs)
        kept = {**memory, **remember(measured, 1, b), "u": u}
        end = after if self.method == "midpoint" else before
        return {
            **{n: (kept[n] - before[n]) / self.law.period for n in self.states if n in kept},
            **self.plant.slope(before, end, {**inputs, "u": after["u"]}),
        }

    def observe(self, state: Columns) -> Columns:
        return {**self.plant.observe(state), "u": state["u"]}


def exact_model(setup: Setup) -> tuple[DiscreteModel, Layout, Vector]:
    """The map, the layout of its state, and its first state. The paper's laws have no limits."""
    assert setup.model is not None
    plant, law = setup.model.equations(), replace(setup.design, limits=None).law(setup.clock.period)
    loop = ExactLoop(plant, law, setup.tables.simulation.surrogate)
    state = {name: ca.vec(ca.DM(setup.start_state[name])) for name in plant.states}
    references = {name: ca.DM(setup.timeline.start[name]) for name in law.references}
    samples = plant.observe(state)
    memory = law.start(samples, references)
    u = law.output(memory, samples, references)
    start = loop.states.join({**state, **remember(law.measured, 1, samples), **memory, "u": u})
    return surrogate(loop, np.maximum(abs(start), 1.0)), loop.states, start


def simulate_exact(
    setup: Setup,
    row_times: Vector,
    *,
    compiled: bool,
    progress: Callable[[float], None] = lambda fraction: None,
) -> Trajectory:
    """Rows on samples. As in any run a row has u_k, except at the end of a stretch of rows."""
    model, _, start = exact_model(setup)
    first = model.outputs.split(*model.observe(start))
    loop = Loop(
        *(replace(setup.clock, row_times=row_times), setup.timeline, model.outputs),
        *output_bounds(setup, model.outputs, first),
        references=Layout({}),
        controller=None,
    )
    inputs = model.inputs.join(setup.timeline.start)
    open_plant = partial(mapped, model, start, inputs, setup.clock.period, compiled=compiled)
    run = simulate(loop, open_plant, compiled=compiled, progress=progress)
    u = run.signal("u")
    u[:-1] = u[1:]
    return run
