"""An FMU's Jacobians: from its directional derivatives where they hold, else by differences."""

from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np

from kpcosim.base.protocols import System
from kpcosim.base.signals import Matrix, Vector
from kpcosim.errors import SimulationError
from kpcosim.fmi.binding import Channel
from kpcosim.fmi.directional import Directional, offered
from kpcosim.fmi.instance import FmuInstance
from kpcosim.fmi.ports import Packing
from kpcosim.fmi.ranges import input_ranges

# Relative to each value's size. The cube root of the round-off suits a central difference.
_STEP = 6e-6
_FLOAT32_STEP = 5e-3
_AGREEMENT = 1e-4  # of the FMU's derivative with a difference, well above the latter's error
_SMALL_ROW = 1e-3  # of the largest row: a smaller one is judged as if it were of this size
_STANDSTILL = 1e-200  # a speed that is none, since dividing by it could overflow

Values = Callable[[float, Vector, Vector], Vector]


class Differentiable(System, Protocol):
    def move(self, t: float, x: Vector, v: Vector) -> None: ...

    def differentiate(self, directional: Directional, dx: Vector, dv: Vector) -> Vector: ...


class Sensitivity:
    def __init__(self, system: Differentiable, instance: FmuInstance, *, may_ask: bool) -> None:
        """Without `may_ask`, the FMU's directional derivatives are never called."""
        binding = instance.binding
        inputs = binding.input_channels
        outputs = binding.output_channels
        self._system = system
        self._instance = instance
        self._may_ask = may_ask

        states = Packing([state for state, _ in binding.states])
        self.state_of = np.array([states.slot(channel) for channel in outputs], dtype=np.intc)
        """For each output, the state that it is, or -1."""
        self.factors = np.array([channel.factor for channel in outputs], dtype=float)
        # A state is known by its place in the description. Its value must bear that out.
        offsets = np.array([channel.offset for channel in outputs], dtype=float)
        expected = self._through_states(system.start_state) + offsets
        self.state_of[~np.isclose(expected, instance.read(), atol=0)] = -1
        continuous = np.array([channel.variable.is_continuous for channel in outputs], dtype=bool)
        self.derived = np.flatnonzero(continuous & (self.state_of < 0)).astype(np.intc)
        """The outputs that move between events, and are no states."""

        self.input_sizes = np.array([abs((c.variable.nominal or 1) * c.factor) for c in inputs])
        self._stepwise = np.array([not c.variable.is_continuous for c in inputs], dtype=bool)
        self._whole = np.array([not c.variable.is_real for c in inputs], dtype=bool)
        is_coarse = any(channel.variable.type == "Float32" for channel in (*inputs, *outputs))
        self.step = _FLOAT32_STEP if is_coarse else _STEP
        self._trusted: dict[str, bool] = {}

    @property
    def sizes(self) -> Vector:
        """The nominal size of each state, and then of each input."""
        return np.concatenate([self._system.nominals, self.input_sizes])

    @cached_property
    def of_outputs(self) -> Directional | None:
        outputs = self._instance.binding.output_channels
        return self._directional([outputs[i] for i in self.derived])

    @cached_property
    def _of_rates(self) -> Directional | None:
        rates = [rate for _, rate in self._instance.binding.states]
        return self._directional([Channel(r, i, 1.0, 0.0) for r in rates for i in range(r.size)])

    def is_refused(self, t: float, x: Vector, v: Vector) -> bool:
        """Whether the FMU fails a directional derivative that it offers. That may break it."""
        for directional in filter(None, (self._of_rates, self.of_outputs)):
            self._system.move(t, x, v)
            try:
                self._system.differentiate(directional, *self._random_direction(x, v))
            except SimulationError:
                return True
        return False

    def exact(self, t: float, x: Vector, v: Vector) -> bool:
        """Whether all of the Jacobians come from the FMU's directional derivatives."""
        if (self._stepwise & ~self._whole).any():
            return False
        if len(self.derived) and not self.trusts_outputs(t, x, v):
            return False
        return not len(x) or self._trusts("rates", self._of_rates, self._rates, t, x, v)

    def trusts_outputs(self, t: float, x: Vector, v: Vector) -> bool:
        return self._trusts("outputs", self.of_outputs, self._derived_outputs, t, x, v)

    def jacobians(self, t: float, x: Vector, v: Vector) -> tuple[Matrix, Matrix, Matrix, Matrix]:
        """∂f/∂x, ∂f/∂v, ∂h/∂x and ∂h/∂v, whatever the description declares of their patterns.

        An input that takes whole numbers has columns of zeros.
        """
        x = np.array(x, dtype=float)
        v = np.array(v, dtype=float)
        n = len(x)
        both = self._given_jacobian(t, x, v) if self.exact(t, x, v) else None
        if both is None:
            both = self._jacobian(x, v, lambda j, dx, dv: self._column(j, t, x, v, dx, dv))
        self._system.move(t, x, v)
        return both[:n, :n], both[:n, n:], both[n:, :n], both[n:, n:]

    def _jacobian(
        self, x: Vector, v: Vector, column: Callable[[int, Vector, Vector], Vector]
    ) -> Matrix:
        """Of the rates and then the outputs, in the states and then the inputs."""
        n = len(x)
        width = n + len(v)
        jacobian = np.zeros((n + len(self.state_of), width))
        for j in range(width):
            if j >= n and self._whole[j - n]:
                continue
            direction = np.zeros(width)
            direction[j] = 1.0
            jacobian[:, j] = column(j, direction[:n], direction[n:])
        return jacobian

    def _given_jacobian(self, t: float, x: Vector, v: Vector) -> Matrix | None:
        """None where the FMU discards a call at this point."""
        system = self._system

        def column(j: int, dx: Vector, dv: Vector) -> Vector:
            rates = system.differentiate(self._of_rates, dx, dv) if self._of_rates else dx
            outputs = self._through_states(dx)
            if self.of_outputs:
                outputs[self.derived] = system.differentiate(self.of_outputs, dx, dv)
            return np.concatenate([rates, outputs])

        system.move(t, x, v)
        try:
            return self._jacobian(x, v, column)
        except SimulationError:
            if self._instance.struct.broken:
                raise
            return None

    def _column(self, j: int, t: float, x: Vector, v: Vector, dx: Vector, dv: Vector) -> Vector:
        """One column, by a difference."""
        n = len(x)
        if j >= n and self._stepwise[j - n]:
            return self._jump_difference(j - n, t, x, v)  # a discrete output may follow it too
        both = self._difference(self._both, t, x, v, dx, dv)
        outputs = self._through_states(dx)
        outputs[self.derived] = both[n:][self.derived]
        return np.concatenate([both[:n], outputs])

    def _directional(self, channels: list[Channel]) -> Directional | None:
        if self._may_ask and channels and offered(self._instance, channels):
            return Directional(self._instance, channels)
        return None

    def _through_states(self, dx: Vector) -> Vector:
        """How the outputs that are states move with these. The others get 0."""
        return np.asarray(self.factors * np.append(dx, 0.0)[self.state_of])

    def _derived_outputs(self, t: float, x: Vector, v: Vector) -> Vector:
        return self._system.observe(t, x, v)[self.derived]

    def _rates(self, t: float, x: Vector, v: Vector) -> Vector:
        return self._system.derivatives(t, x, v).copy()

    def _both(self, t: float, x: Vector, v: Vector) -> Vector:
        return np.concatenate([self._rates(t, x, v), self._system.observe(t, x, v)])

    def _difference(
        self, values: Values, t: float, x: Vector, v: Vector, dx: Vector, dv: Vector
    ) -> Vector:
        """Central, over a step that moves no value by more than a small share of its size."""
        speeds = abs(np.concatenate([dx, dv])) / (self.sizes + abs(np.concatenate([x, v])))
        speed = speeds.max(initial=0.0)
        h = self.step / speed if speed > _STANDSTILL else 1.0
        ahead = values(t, x + h * dx, v + h * dv)
        behind = values(t, x - h * dx, v - h * dv)
        return np.asarray((ahead - behind) / (2 * h))

    def _jump_difference(self, place: int, t: float, x: Vector, v: Vector) -> Vector:
        """In an input that changes only in events. It stays within its declared range."""
        ranges = input_ranges(self._instance.binding)
        h = self.step * (self.input_sizes[place] + abs(v[place]))
        ahead = v[place] + h
        behind = v[place] - h
        if ahead > ranges.upper[place]:
            ahead = v[place]
        elif behind < ranges.lower[place]:
            behind = v[place]

        def at(value: float) -> Vector:
            moved = v.copy()
            moved[place] = value
            self._system.update(t, x, moved, moved)
            return self._both(t, x, moved)

        difference = (at(ahead) - at(behind)) / (ahead - behind)
        at(v[place])
        return np.asarray(difference)

    def _random_direction(self, x: Vector, v: Vector) -> tuple[Vector, Vector]:
        rng = np.random.default_rng(0)
        dx = rng.uniform(0.5, 1.0, len(x)) * (self._system.nominals + abs(x))
        dv = rng.uniform(0.5, 1.0, len(v)) * (self.input_sizes + abs(v))
        return dx, np.where(self._stepwise, 0.0, dv)

    def _trusts(
        self,
        what: str,
        directional: Directional | None,
        values: Values,
        t: float,
        x: Vector,
        v: Vector,
    ) -> bool:
        """Holds the FMU's derivatives against a difference, once. Some FMUs give only zeros."""
        if directional is None:
            return False
        if what not in self._trusted:
            dx, dv = self._random_direction(x, v)
            try:
                wanted = self._difference(values, t, x, v, dx, dv)
                scale = abs(wanted) + abs(values(t, x, v)) + _SMALL_ROW * abs(wanted).max()
                error = abs(self._system.differentiate(directional, dx, dv) - wanted)
                self._trusted[what] = bool((error <= max(_AGREEMENT, self.step) * scale).all())
            except SimulationError:
                if self._instance.struct.broken:
                    raise
                self._trusted[what] = False
        return self._trusted[what]
