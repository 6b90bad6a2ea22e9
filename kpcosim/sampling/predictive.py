"""The predictive realization: a model's step stands in for the sample that lies in the future."""

from dataclasses import dataclass, replace
from typing import Any, cast

import casadi as ca

from kpcosim.laws.law import Law
from kpcosim.numerics.elimination import solve
from kpcosim.numerics.tracing import Column, Columns, stack
from kpcosim.plants.equations import Equations
from kpcosim.sampling.realization import past, recall, remember
from kpcosim.signals import Layout

# Fixed, so that the work of a sample is bounded. The equations are nearly linear, and the first
# step is nearly exact; input limits take further steps to settle which of them hold.
_NEWTON_STEPS = 3
_NEWTON_STEPS_WITH_LIMITS = 5


@dataclass(frozen=True)
class Predictive:
    """The law on samples k − 1, k and the prediction of k + 1 gives u_k.

    The prediction is the model's midpoint step under u_k and `disturbance` (its inputs after u),
    plus the bias that the last step showed, which cancels constant errors in that disturbance.
    """

    law: Law
    model: Equations
    disturbance: Column

    @property
    def measured(self) -> Layout:
        states = self.model.states
        return states.only(name for name, size in states.sizes.items() if size)

    @property
    def memory(self) -> Layout:
        return self.law.memory + past(self.measured, 1) + Layout({"u_1": self.law.size})

    def start(self, samples: Columns, references: Columns) -> Columns:
        outputs = self._outputs(stack(self.measured, samples))
        kept = self.law.start(outputs, references)
        u = self.law.output(kept, outputs, references)
        return {**kept, **remember(self.measured, 1, samples), "u_1": u}

    def step(
        self, memory: Columns, samples: Columns, references: Columns
    ) -> tuple[Columns, Column]:
        delta = self.law.period
        x_past = stack(self.measured, recall(self.measured, 1, memory))
        x = stack(self.measured, samples)
        a, b = self._outputs(x_past), self._outputs(x)
        bias = (x - x_past) / delta - self._slope(x_past, x, memory["u_1"])

        def respond(law: Law, x_next: Column) -> tuple[Columns, Column]:
            c = self._outputs(x_next)
            now = {name: (b[name] + c[name]) / 2 for name in b}
            return law.update(memory, a, b, c, now, references)

        guess = ca.SX.sym("guess", x.shape[0])

        def newton_step(law: Law) -> Column:
            _, u = respond(law, guess)
            residual = (guess - x) / delta - self._slope(x, guess, u) - bias
            return guess - solve(ca.jacobian(residual, guess), residual)

        # Begun inside the limits' clipping, Newton's method can jump from one limit to the other
        # for ever. The first step therefore ignores them.
        unlimited = cast(Law, replace(cast(Any, self.law), limits=None))
        x_next = ca.substitute(newton_step(unlimited), guess, x)
        improved = newton_step(self.law)
        for _ in range((_NEWTON_STEPS_WITH_LIMITS if self.law.limits else _NEWTON_STEPS) - 1):
            x_next = ca.substitute(improved, guess, x_next)

        kept, u = respond(self.law, x_next)
        return {**kept, **remember(self.measured, 1, samples), "u_1": u}, u

    def _outputs(self, x: Column) -> Columns:
        return self.model.observe(self.model.states.split(x))

    def _slope(self, before: Column, after: Column, u: Column) -> Column:
        states = self.model.states
        inputs = self.model.inputs.split(ca.vertcat(u, self.disturbance))
        return stack(states, self.model.slope(states.split(before), states.split(after), inputs))
