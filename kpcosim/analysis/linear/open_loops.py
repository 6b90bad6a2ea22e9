"""An FMU and a nominal model as the finder of equilibria sees them: at fixed loads, and time 0.

Both are ẋ = f(x, u) and y = h(x, u), and `evaluate` gives f and h.
"""

from collections.abc import Mapping

import numpy as np

from kpcosim.analysis.linear.state_space import LinearSystem
from kpcosim.base.signals import Vector
from kpcosim.errors import SimulationError
from kpcosim.fmi.exchange import PlantSystem
from kpcosim.numerics.matrices import compact
from kpcosim.solvers.midpoint import DiscreteModel

_LATER_TIMES = (0.382, 1.0)  # shares of the run; the golden section is in step with no ripple
_SAME_RATE = 1e-6


class FmuDynamics:
    def __init__(self, system: PlantSystem) -> None:
        self.system = system
        self.outputs = system.outputs
        self.nominals = system.nominals
        self.start_state = np.array(system.start_state)
        self.exact = system.exact_jacobians
        self.method = "directional derivatives" if self.exact else "finite differences"
        self._u = system.inputs["u"]
        self._v = np.array(system.start_inputs)
        self._x = self.start_state
        self._next_event = np.inf

    def load(self, signals: Mapping[str, Vector], x: Vector, u: Vector) -> Vector:
        return self._update(x, self.system.inputs.join({**signals, "u": u}))

    def accept(self, x: Vector, u: Vector) -> Vector:
        """Let any switches follow the plant to this point. Returns the state after that."""
        self._v = self._with(u)
        self.system.derivatives(0.0, x, self._v)
        self.system.complete_step(0.0, x, self._v)
        return self._update(x, self._v)

    def evaluate(self, x: Vector, u: Vector) -> tuple[Vector, Vector]:
        v = self._with(u)
        return self.system.derivatives(0.0, x, v).copy(), self.system.observe(0.0, x, v).copy()

    def linearized(self, x: Vector, u: Vector, by: str = "u") -> LinearSystem:
        """From the input `by` to the outputs."""
        A, B, C, D = self.system.jacobians(0.0, x, self._with(u))
        B = B[:, self.system.inputs[by]]
        D = D[:, self.system.inputs[by]]
        return LinearSystem(compact(A), compact(B), compact(C), compact(D))

    def changes_before(self, stop: float) -> bool:
        """Whether it changes by its own clock."""
        if self._next_event < stop:
            return True
        system = self.system
        x = self._x
        v = self._v

        def seen(time: float) -> Vector:
            """The rates, and the side of zero on which each event indicator is."""
            sides = np.zeros(0, dtype=bool)
            if system.indicator_count:
                sides = system.indicators(time, x, v) > 0
            return np.concatenate([system.derivatives(time, x, v), sides])

        try:
            first = seen(0.0)
            later = (seen(share * stop) for share in _LATER_TIMES)
            return not all(np.allclose(each, first, _SAME_RATE, _SAME_RATE) for each in later)
        except SimulationError:
            return True

    def _update(self, x: Vector, v: Vector) -> Vector:
        after, self._next_event = self.system.update(0.0, x, self._v, v)
        self._x = np.array(after)
        self._v = v
        return self._x

    def _with(self, u: Vector) -> Vector:
        v = self._v.copy()
        v[self._u] = u
        return v


class NominalDynamics:
    method = "the nominal model's equations"
    exact = True

    def __init__(self, model: DiscreteModel, start_state: Vector) -> None:
        self._model = model
        self.start_state = start_state
        self.outputs = model.outputs
        self.nominals = model.nominals
        self._signals: Mapping[str, Vector] = {}

    def load(self, signals: Mapping[str, Vector], x: Vector, u: Vector) -> Vector:
        self._signals = signals
        return x

    def accept(self, x: Vector, u: Vector) -> Vector:
        return x

    def evaluate(self, x: Vector, u: Vector) -> tuple[Vector, Vector]:
        return self._model.slope(x, x, self._with(u))[0], self._model.observe(x)[0]

    def linearized(self, x: Vector, u: Vector, by: str = "u") -> LinearSystem:
        """The map's slope g(x0, x1, v) is f(x, v) where x0 = x1 = x."""
        slope = self._model.slope.compact_jacobian(x, x, self._with(u))
        n = len(x)
        A = slope[:, :n] + slope[:, n : 2 * n]
        B = slope[:, 2 * n :][:, self._model.inputs[by]]
        C = self._model.observe.compact_jacobian(x)
        return LinearSystem(compact(A), compact(B), C, 0 * (C @ B))

    def changes_before(self, stop: float) -> bool:
        return False

    def _with(self, u: Vector) -> Vector:
        return self._model.inputs.join({**self._signals, "u": u})


OpenLoop = FmuDynamics | NominalDynamics
