"""A plant whose equations we know. They are written apart from its Modelica, so as to check it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Literal, Protocol, Self

import numpy as np

from kpcosim.backends.choice import Backend, BuiltFmu
from kpcosim.base.signals import Layout, Vector
from kpcosim.plants.ports import Port
from kpcosim.solvers.midpoint import DiscreteModel
from kpcosim.tracing.forms import traced_once
from kpcosim.tracing.kernel import Kernel
from kpcosim.tracing.methods import Array, Arrays, stack, trace

Rule = Literal["midpoint", "euler"]
RULES = {"midpoint": "the implicit midpoint rule", "euler": "forward Euler"}


class Equations(Protocol):
    """A dataclass that can be traced."""

    @property
    def states(self) -> Layout: ...

    @property
    def inputs(self) -> Layout: ...

    @property
    def outputs(self) -> Layout: ...

    def slope(self, before: Arrays, after: Arrays, inputs: Arrays) -> Arrays:
        """Δx of the midpoint surrogate over one step. With `after = before` it is ẋ."""

    def observe(self, state: Arrays) -> Arrays: ...


class NominalModel(Equations, ABC):
    """The signals of `product` and `dissipation` may have a row for each of many times."""

    @property
    @abstractmethod
    def port(self) -> Port: ...

    @abstractmethod
    def guess(self, signals: Mapping[str, Vector]) -> dict[str, Vector]:
        """A state from which to seek its equilibrium under these loads and references."""

    def complete(self, outputs: Mapping[str, Vector]) -> dict[str, Vector]:
        """As much of the state as these outputs of another model of the plant tell."""
        return dict(outputs)

    def unlimited(self) -> Self:
        """With nothing that limits the u that acts."""
        return self

    @abstractmethod
    def product(self, left: Arrays, right: Arrays) -> Array:
        """The inner product of states that its energy is made of."""

    @abstractmethod
    def dissipation(self, slope: Arrays, first: Arrays, last: Arrays, inputs: Arrays) -> Array:
        """W, over a window of three samples with this mean slope."""

    @property
    @abstractmethod
    def is_damped(self) -> bool:
        """Whether W = 0 only at rest, as far as that does not depend on the loads."""

    @abstractmethod
    def build(self, backend: Backend) -> BuiltFmu: ...

    @property
    @abstractmethod
    def fmu_parameters(self) -> dict[str, Vector]: ...


def surrogate(equations: Equations, nominals: Vector, rule: Rule = "midpoint") -> DiscreteModel:
    """The discrete model of the implicit midpoint rule, or of forward Euler."""

    def slope(model: Equations, before: Arrays, after: Arrays, inputs: Arrays) -> list[Array]:
        end = after if rule == "midpoint" else before
        return [stack(states, model.slope(before, end, inputs))]

    def observe(model: Equations, state: Arrays) -> list[Array]:
        return [stack(outputs, model.observe(state))]

    states = equations.states
    inputs = equations.inputs
    outputs = equations.outputs

    def tracer() -> tuple[Kernel, Kernel]:
        return trace(equations, slope, states, states, inputs), trace(equations, observe, states)

    slope_kernel, output_kernel = traced_once((surrogate, rule), equations, tracer)
    return DiscreteModel(
        inputs=inputs, outputs=outputs, slope=slope_kernel, observe=output_kernel, nominals=nominals
    )


def dot(left: Array, right: Array) -> Array:
    """Along the last axis."""
    return np.einsum("...i,...i->...", left, right)
