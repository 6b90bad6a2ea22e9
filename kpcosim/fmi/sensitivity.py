"""Rates of outputs, and Jacobians: from the FMU where it gives them, else by differences."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from kpcosim.base.protocols import System
from kpcosim.base.signals import Matrix, Vector
from kpcosim.errors import SimulationError
from kpcosim.fmi.binding import Channel
from kpcosim.fmi.directional import Directional, offered
from kpcosim.fmi.instance import FmuInstance
from kpcosim.fmi.ports import Packing

# Relative to each value's size. The cube root of the round-off suits a central difference.
_STEPS = {"Float32": 5e-3, None: 6e-6}
_TIME_STEP = 1e-7
_AGREEMENT = 1e-4

Values = Callable[[float, Vector, Vector], Vector]


class Sensitivity:
    def __init__(
        self, system: System, instance: FmuInstance, move: Callable[[float, Vector, Vector], None]
    ) -> None:
        """`move` takes the FMU to a time, a state and inputs, and evaluates nothing."""
        binding = instance.binding
        x = system.start_state
        self._system = system
        self._instance = instance
        self._move = move
        self._nominals = system.nominals
        inputs = binding.input_channels
        outputs = binding.output_channels
        states = Packing([state for state, _ in binding.states])
        self.state_of = np.array([states.slot(channel) for channel in outputs], dtype=np.intc)
        """For each output, the state that it is, or -1."""
        self.factors = np.array([channel.factor for channel in outputs], dtype=float)
        # A state is known by its place in the description. Its value must bear that out.
        offsets = np.array([channel.offset for channel in outputs], dtype=float)
        shown = np.isclose(self._through_states(x) + offsets, instance.read(), atol=0)
        self.state_of[~shown] = -1
        continuous = np.array([channel.variable.is_continuous for channel in outputs], dtype=bool)
        self.derived = np.flatnonzero(continuous & (self.state_of < 0)).astype(np.intc)
        """The outputs that move between events, and are no states."""
        self.input_sizes = np.array([abs((c.variable.nominal or 1) * c.factor) for c in inputs])
        self._stepwise = np.array([not c.variable.is_continuous for c in inputs], dtype=bool)
        self._whole = np.array([not c.variable.is_real for c in inputs], dtype=bool)
        coarse = any(channel.variable.type == "Float32" for channel in (*inputs, *outputs))
        self.step = _STEPS["Float32" if coarse else None]

        self._derived_channels = [outputs[i] for i in self.derived]
        self._rate_channels = [
            Channel(rate, i, 1.0, 0.0) for _, rate in binding.states for i in range(rate.size)
        ]
        self._trusted: dict[str, bool] = {}

    @cached_property
    def of_outputs(self) -> Directional | None:
        return self._directional(self._derived_channels)

    @cached_property
    def _of_rates(self) -> Directional | None:
        return self._directional(self._rate_channels)

    def exact(self, t: float, x: Vector, v: Vector) -> bool:
        """Whether all of the Jacobians come from the FMU's directional derivatives."""
        return (
            not (self._stepwise & ~self._whole).any()
            and (not len(self.derived) or self.trusts_outputs(t, x, v))
            and (not len(x) or self._trusts("rates", self._of_rates, self._rates, t, x, v))
        )

    def trusts_outputs(self, t: float, x: Vector, v: Vector) -> bool:
        return self._trusts("outputs", self.of_outputs, self._outputs, t, x, v)

    def output_rates(self, t: float, x: Vector, v: Vector, dx: Vector, dv: Vector | None) -> Vector:
        rates = self._through_states(dx)
        if not len(self.derived):
            return rates
        dv = np.zeros(len(v)) if dv is None else dv
        if self.of_outputs and self.trusts_outputs(t, x, v):
            self._move(t, x, v)
            rates[self.derived] = self.of_outputs(dx, dv)
        else:
            rates[self.derived] = self._difference(self._outputs, t, x, v, dx, dv)
        rates[self.derived] += self._drift(t, x, v)
        return rates

    def jacobians(self, t: float, x: Vector, v: Vector) -> tuple[Matrix, Matrix, Matrix, Matrix]:
        """∂f/∂x, ∂f/∂v, ∂h/∂x and ∂h/∂v, whatever the description declares of their patterns.

        An input that takes whole numbers has columns of zeros.
        """
        x = np.array(x, dtype=float)
        v = np.array(v, dtype=float)
        n = len(x)
        width = len(x) + len(v)
        exact = self.exact(t, x, v)
        f = np.zeros((n, width))
        h = np.zeros((len(self.state_of), width))
        self._move(t, x, v)
        for j in range(width):
            direction = np.zeros(width)
            direction[j] = 1.0
            dx = direction[:n]
            dv = direction[n:]
            if j >= n and self._whole[j - n]:
                continue
            h[:, j] = self._through_states(dx)
            if exact:
                f[:, j] = self._of_rates(dx, dv) if self._of_rates else 0.0
                h[self.derived, j] = self.of_outputs(dx, dv) if self.of_outputs else 0.0
            else:
                jumps = j >= n and bool(self._stepwise[j - n])
                both = self._difference(self._both, t, x, v, dx, dv, jumps=jumps)
                f[:, j] = both[:n]
                h[self.derived, j] = both[n:][self.derived]
                if jumps:  # a discrete output may follow it too
                    h[:, j] = both[n:]
        self._move(t, x, v)
        return f[:, :n], f[:, n:], h[:, :n], h[:, n:]

    def _directional(self, channels: list[Channel]) -> Directional | None:
        instance = self._instance
        return Directional(instance, channels) if channels and offered(instance, channels) else None

    def _through_states(self, dx: Vector) -> Vector:
        return np.asarray(self.factors * np.append(dx, 0.0)[self.state_of])

    def _outputs(self, t: float, x: Vector, v: Vector) -> Vector:
        return self._system.observe(t, x, v)[self.derived]

    def _rates(self, t: float, x: Vector, v: Vector) -> Vector:
        return self._system.derivatives(t, x, v).copy()

    def _both(self, t: float, x: Vector, v: Vector) -> Vector:
        return np.concatenate([self._rates(t, x, v), self._system.observe(t, x, v)])

    def _difference(
        self,
        values: Values,
        t: float,
        x: Vector,
        v: Vector,
        dx: Vector,
        dv: Vector,
        jumps: bool = False,
    ) -> Vector:
        """Central, over a step that moves no value by more than a small share of its size."""
        speed = max(
            (abs(dx) / (self._nominals + abs(x))).max(initial=0.0),
            (abs(dv) / (self.input_sizes + abs(v))).max(initial=0.0),
        )
        h = self.step / speed if speed > 1e-200 else 1.0

        def at(shift: float) -> Vector:
            moved = v + shift * dv
            if jumps:
                self._system.update(t, x, moved, moved)
            return values(t, x + shift * dx, moved)

        difference = (at(h) - at(-h)) / (2 * h)
        if jumps:
            at(0.0)
        return difference

    def _drift(self, t: float, x: Vector, v: Vector) -> Vector:
        """∂h/∂t, looking ahead only: an FMU may not be taken back before its last event."""
        h = (t + max(_TIME_STEP, 1e-9 * t)) - t
        now = self._outputs(t, x, v)
        later = self._outputs(t + h, x, v)
        if np.array_equal(now, later):
            return np.zeros(len(now))
        return (4 * (later - now) - (self._outputs(t + 2 * h, x, v) - now)) / (2 * h)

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
        if directional is not None and what not in self._trusted:
            rng = np.random.default_rng(0)
            dx = rng.uniform(0.5, 1.0, len(x)) * (self._nominals + abs(x))
            dv = rng.uniform(0.5, 1.0, len(v)) * (self.input_sizes + abs(v)) * ~self._stepwise
            try:
                wanted = self._difference(values, t, x, v, dx, dv)
                scale = abs(wanted) + abs(values(t, x, v)) + 1e-3 * abs(wanted).max()
                error = abs(directional(dx, dv) - wanted)
                self._trusted[what] = bool((error <= max(_AGREEMENT, self.step) * scale).all())
            except SimulationError:
                if self._instance.struct.broken:
                    raise
                self._trusted[what] = False
        return self._trusted.get(what, False)
