"""What the surrogate, the predictor and the analyses need of a nominal plant."""

from typing import Literal, Protocol

from kpcosim.numerics.solvers.midpoint import DiscreteModel
from kpcosim.numerics.tracing import Column, Columns, stack, trace
from kpcosim.signals import Layout, Vector

Method = Literal["midpoint", "euler"]


class Equations(Protocol):
    """A frozen dataclass that `native.tracing.trace` can trace."""

    @property
    def states(self) -> Layout: ...

    @property
    def inputs(self) -> Layout: ...

    @property
    def outputs(self) -> Layout: ...

    def slope(self, before: Columns, after: Columns, inputs: Columns) -> Columns:
        """Δx of the midpoint surrogate over one step. With `after = before` it is ẋ."""

    def observe(self, state: Columns) -> Columns: ...


def surrogate(equations: Equations, nominals: Vector, method: Method = "midpoint") -> DiscreteModel:
    """The discrete model of the implicit midpoint rule, or of forward Euler."""

    def slope(model: Equations, before: Columns, after: Columns, inputs: Columns) -> list[Column]:
        end = after if method == "midpoint" else before
        return [stack(model.states, model.slope(before, end, inputs))]

    def observe(model: Equations, state: Columns) -> list[Column]:
        return [stack(model.outputs, model.observe(state))]

    states = equations.states
    return DiscreteModel(
        inputs=equations.inputs,
        outputs=equations.outputs,
        slope=trace(equations, slope, states, states, equations.inputs),
        observe=trace(equations, observe, states),
        nominals=nominals,
    )
