"""An FMU's equations ẋ = f(t, x, v), in the coordinates of the signals that measure its state."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

import numpy as np
from scipy.linalg import qr

from kpcosim.base.keys import counted
from kpcosim.base.signals import Flags, Indices, Layout, Matrix, Vector
from kpcosim.errors import KeyProblem, SimulationError
from kpcosim.fmi.exchange import PlantSystem
from kpcosim.fmi.ranges import input_ranges
from kpcosim.fmi.variables import Element
from kpcosim.numerics.equilibrium import Dynamics, find_equilibrium
from kpcosim.plants.fmu import FmuPlant

T = TypeVar("T")

STATE = "x"
STATE_KEY = f"plant.signals.{STATE}"

_STEP = 0.02  # of a value's size: far above round-off, and clear of most limits inside a model
_SAME = 1e-6  # of the terms of a sum: the error of a Jacobian from finite differences
_MOST_NAMED = 8


def state_names(fmu: FmuPlant) -> list[str]:
    """In the order of its state vector. Coupled parts do not list theirs."""
    return [Element(state, i).name for state, _ in fmu.binding.states for i in range(state.size)]


def with_equations(fmu: FmuPlant, states: Layout | None, job: Callable[["StateEquations"], T]) -> T:
    """The job's result on a fresh instance, in a child process unless the FMU is our own."""
    return fmu.guarded(partial(_on_instance, fmu, states, job))


def _on_instance(fmu: FmuPlant, states: Layout | None, job: Callable[["StateEquations"], T]) -> T:
    with fmu.open_system() as system:
        return job(StateEquations(fmu, system, states))


class StateEquations:
    """v is all the inputs, u among them. Time must not go back from one call to the next."""

    def __init__(self, fmu: FmuPlant, system: PlantSystem, states: Layout | None) -> None:
        """x is the outputs in `states`, or with None those of the FMU's states that act on any.

        Raises KeyProblem if those outputs are no state of the plant.
        """
        self.inputs = system.inputs
        self.u = system.inputs["u"]
        self.input_ranges = input_ranges(fmu.binding)
        self._system = system
        self._has_stepwise_u = "u" in fmu.binding.stepwise
        self._own_names = state_names(fmu)
        self._own_start = np.array(system.start_state)
        self._v = np.array(system.start_inputs)
        self.next_event = 0.0
        """When the FMU next changes by its own clock, as far as the last call knows."""
        if states is None:
            acting = self._acting_states()
            self.names = [name for i, name in enumerate(self._own_names) if acting[i]]
            self.start = self._own_start[acting]
            self._from_own = np.eye(len(acting))[acting]
            self._to_own = self._from_own.T
        else:
            self.names = states.columns()
            rows = system.outputs.indices(states)
            self.start = system.observe(0.0, self._own_start, self._v)[rows]
            self._from_own = system.jacobians(0.0, self._own_start, self._v)[2][rows]
            self._to_own = self._inverse()
            self._check_linear(rows)
            self._check_complete()
        self.nominals: Vector = abs(self._from_own) @ system.nominals

    def rates(self, t: float, x: Vector, v: Vector) -> Vector:
        own = self._move(t, x, v)
        return np.asarray(self._from_own @ self._system.derivatives(t, own, v))

    def accept(self, t: float, x: Vector, v: Vector) -> None:
        """As a solver does after a step, so that a delay or a sampler in the FMU takes it in."""
        own = self._move(t, x, v)
        self._system.derivatives(t, own, v)
        self._system.complete_step(t, own, v)

    def jacobians(self, t: float, x: Vector, v: Vector) -> tuple[Matrix, Matrix]:
        """∂f/∂x and ∂f/∂u."""
        A, B, _, _ = self._system.jacobians(t, self._move(t, x, v), v)
        return self._from_own @ A @ self._to_own, self._from_own @ B[:, self.u]

    def rest(self, t: float, near: Vector, v: Vector, time_scale: float) -> Vector | None:
        """The equilibrium under constant inputs, stable or not, if one is found from `near`."""
        dynamics = Dynamics(
            rates=lambda x: self.rates(t, x, v),
            jacobian=lambda x: self.jacobians(t, x, v)[0],
            mass=np.ones(len(near)),
            nominals=self.nominals,
            time_scale=time_scale,
        )
        for follow in (False, True):
            with suppress(SimulationError):
                return find_equilibrium(dynamics, near, follow=follow)
        return None

    def state_steps(self, x: Vector) -> Vector:
        """For secants. They lead away from zero, where a diode or a power load has its corner."""
        return np.where(x < 0, -_STEP, _STEP) * (abs(x) + self.nominals)

    def input_steps(self, v: Vector) -> Vector:
        """For secants. Two of them stay below an input's declared maximum."""
        steps = _STEP * np.maximum(abs(v), 1.0) / 2
        return np.where(v + 2 * steps > self.input_ranges.upper, -steps, steps)

    def _move(self, t: float, x: Vector, v: Vector) -> Vector:
        """Lets the FMU's switches follow to this point. Returns its own state vector there."""
        own = self._own_start + self._to_own @ (x - self.start)
        self._follow(t, own, v)
        return np.asarray(own)

    def _follow(self, t: float, own: Vector, v: Vector) -> None:
        jumps = v != self._v
        if not self._has_stepwise_u:
            jumps[self.u] = False
        if jumps.any() or self._system.indicator_count or t >= self.next_event:
            _, self.next_event = self._system.update(t, own, self._v, v)
            self._v = v.copy()

    def _off_the_start(self) -> tuple[Vector, Vector]:
        """A state of the FMU and inputs at which no term vanishes by chance, as at zero."""
        own = self._own_start
        sizes = np.where(own < 0, -1, 1) * (abs(own) + self._system.nominals)
        own = own + _STEP * np.linspace(1, 2, len(own)) * sizes
        v = np.array(self._system.start_inputs)
        v[self.u] += self.input_steps(v)[self.u]
        self._follow(0.0, own, v)
        return own, v

    def _acting_states(self) -> Flags:
        """All but those that run free, such as a meter's. A lone integrator stays."""
        links = self._system.jacobians(0.0, *self._off_the_start())[0] != 0
        acting = np.ones(len(links), dtype=bool)
        while True:
            fewer = acting & links[acting].any(axis=0)
            if not fewer.any() or (fewer == acting).all():
                return acting
            acting = fewer

    def _inverse(self) -> Matrix:
        """From x to as many of the FMU's states. The others stay as they start."""
        count, own_count = self._from_own.shape
        sizes = abs(self._from_own).max(axis=1, initial=0.0)
        scaled = self._from_own / np.where(sizes > 0, sizes, 1.0)[:, None]
        if count > own_count or np.linalg.matrix_rank(scaled, tol=_SAME) < count:
            raise KeyProblem(
                STATE_KEY,
                f"has {counted(count, 'variable')}, and they are not independent states of the "
                f"plant. Map each state once.{self._listing()}",
            )
        chosen = qr(scaled, mode="r", pivoting=True)[1][:count]
        inverse = np.zeros((own_count, count))
        inverse[chosen] = np.linalg.inv(self._from_own[:, chosen])
        return inverse

    def _check_linear(self, rows: Indices) -> None:
        """x must be a fixed sum of the FMU's states, whatever the inputs."""
        own, v = self._off_the_start()
        change = own - self._own_start
        found = self._system.observe(0.0, own, v)[rows]
        error = abs(found - self.start - self._from_own @ change)
        is_off = error > _SAME * (abs(self.start) + abs(self._from_own) @ abs(change))
        if is_off.any():
            raise KeyProblem(
                STATE_KEY,
                f"{self.names[is_off.argmax()]} is no state: it follows u at once, or is not "
                f"linear in the plant's states. Map the states themselves.{self._listing()}",
            )

    def _check_complete(self) -> None:
        """A state that is left out, such as a meter's, must not act on those in x."""
        if len(self.start) == len(self._own_start):
            return
        own, v = self._off_the_start()
        A = self._system.jacobians(0.0, own, v)[0]
        unseen = np.eye(len(own)) - self._to_own @ self._from_own
        sizes = abs(own) + self._system.nominals
        effects = abs(self._from_own @ A @ unseen) * sizes
        terms = abs(self._from_own) @ abs(A) @ sizes
        acts = (effects > _SAME * terms[:, None]).any(axis=0)
        if acts.any():
            which = f"'{self._own_names[acts.argmax()]}'" if self._own_names else "a state"
            raise KeyProblem(
                STATE_KEY,
                f"leaves out {which}, which acts on the others. Map the whole state."
                f"{self._listing()}",
            )

    def _listing(self) -> str:
        names = self._own_names
        if not names or len(names) > _MOST_NAMED:
            return f" The plant has {counted(len(self._own_start), 'state')}."
        return f" The plant's states are {', '.join(names)}."
