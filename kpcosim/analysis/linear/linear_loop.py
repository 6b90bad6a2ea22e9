"""The sampled loop near an equilibrium: its poles, and how fast it decays."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from kpcosim.analysis.linear.linearization import OperatingPoint
from kpcosim.analysis.linear.losses import Losses
from kpcosim.analysis.linear.readings import Readings, filters_of
from kpcosim.analysis.linear.rest import rest_jacobian
from kpcosim.analysis.linear.state_space import LinearSystem, Rule, chained
from kpcosim.base.signals import Layout, Matrix, Vector
from kpcosim.numerics.dominant import dominant_eigenvalues
from kpcosim.numerics.matrices import AnyMatrix, Mask, blocks, diagonal, nullity, thinned
from kpcosim.numerics.mean_square import RandomCycle

Poles = NDArray[np.complex128]

ROUND_OFF = 1e-11
"""Growth in one sample that is no more than the error of an eigenvalue."""

LARGE = 700
"""With more states, all poles take seconds to find."""

_MOST_DENSE = 2500  # states, whose poles take about ten seconds to find
_SPARSE = 1 / 12  # the share of entries up to which a sparse product is the faster
_EXACT = 1e-14  # the relative error of a derivative that is traced
_BY_DIFFERENCES = 1e-9  # the same of one from central differences


def on_circle(angles: NDArray[np.float64]) -> Poles:
    """Not every C library has the complex functions that NumPy would call for this and the next."""
    return np.asarray(np.cos(angles) + 1j * np.sin(angles))


def logarithm(poles: Poles) -> Poles:
    return np.asarray(np.log(abs(poles)) + 1j * np.angle(poles))


def _finite(find: Callable[[], Any]) -> Poles:
    """One pole at infinity where the step overflows, or has no solution."""
    with np.errstate(all="ignore"):
        try:
            return np.asarray(find(), dtype=complex)
        except (np.linalg.LinAlgError, ValueError):
            return np.array([complex(math.inf)])


@dataclass(frozen=True, kw_only=True)
class LinearLoop(ABC):
    """The loop over the time after which it repeats, as one matrix."""

    point: OperatingPoint
    period: float
    delay: float
    """In periods."""

    readings: Readings
    rule: Rule = "hold"
    exact: bool = True
    known_neutral: int | None = None
    """`neutral_modes`, if that is known from another period."""

    losses: Losses | None = None
    """With them, its poles and all that follows from those hold in the mean square."""

    why_lossless: str | None = None
    """Why the scenario's losses are left out, if they are."""

    @property
    @abstractmethod
    def order(self) -> int: ...

    @property
    @abstractmethod
    def span(self) -> float:
        """The time after which the loop repeats, to which its poles refer."""

    @property
    @abstractmethod
    def matrix(self) -> Matrix:
        """Over one `span`, of the plant's state, the commands under way and the memories."""

    @abstractmethod
    def _rest_equations(self) -> AnyMatrix:
        """The Jacobian of the equations that hold at any equilibrium."""

    @cached_property
    def plant_order(self) -> int:
        """The number of states that move in continuous time: the plant's, and the filters'."""
        return self.point.plant.order + len(filters_of(self.readings))

    @property
    def large(self) -> bool:
        """Whether only some of its poles are found."""
        return False

    @property
    def drifts(self) -> bool:
        """Whether it is the worst of several, with its clocks at different phases."""
        return False

    @property
    def remarks(self) -> list[str]:
        """What limits the meaning of its poles."""
        if self.why_lossless:
            return [f"Lost samples and exchanges are left out, because {self.why_lossless}."]
        if self.losses and self.stable:
            return ["That holds in the mean square, over the random losses."]
        if self.losses:
            return ["That holds in the mean square: one run may look calm between rare bursts."]
        return []

    @cached_property
    def lossless(self) -> Self:
        """The same loop where nothing is lost, which alone has a frequency response."""
        return replace(self, losses=None) if self.losses else self

    @cached_property
    def all_poles(self) -> Poles:
        """The nearest to 1 come first."""
        poles = _finite(lambda: np.linalg.eigvals(self.matrix))
        return poles[np.argsort(abs(poles - 1))]

    @cached_property
    def neutral_modes(self) -> int:
        """Modes that lead to a neighbouring equilibrium. They are no instability.

        A pole near 1 may be a slow mode too, so the rank of the equations of rest decides.
        """
        if self.known_neutral is not None:
            return self.known_neutral
        candidates = self.order
        if not self.large:
            candidates = int((abs(self.all_poles - 1) < math.sqrt(self._error)).sum())
        if not candidates:
            return 0
        return nullity(self._rest_equations(), candidates, self._neutral)

    @cached_property
    def poles(self) -> Poles:
        """Without the neutral ones."""
        return self.all_poles[self.neutral_modes :]

    @property
    def radius(self) -> float:
        return float(abs(self.poles).max(initial=1e-300))

    @property
    def decay_rate(self) -> float:
        """Of the slowest mode, in 1/s. It is negative where the loop is unstable."""
        return -math.log(min(self.radius, 1e300)) / self.span

    @property
    def stable(self) -> bool:
        """True if nothing grows."""
        return self.radius < 1 + ROUND_OFF

    @property
    def _error(self) -> float:
        return _EXACT if self.exact else _BY_DIFFERENCES

    @property
    def _neutral(self) -> float:
        return 1e3 * self._error  # a step adds little to a large memory, and that costs digits

    def _change(self, diagonal: Vector) -> Vector:
        """A step's diagonal less 1. An integrator's is exactly 0, whatever the round-off."""
        return np.where(abs(diagonal - 1) < 10 * self._error, 0.0, diagonal - 1)


@dataclass(frozen=True, kw_only=True)
class SingleRateLoop(LinearLoop):
    """One controller on one clock. A large one stays sparse, which no product over a cycle does."""

    steps: list[LinearSystem]
    """The controller, from `measured` to u, at each sample until it repeats. Most have one."""

    live: Mask
    """The part of the controller's memory that reaches u, and so is in `steps`."""

    measured: Layout

    @cached_property
    def plant(self) -> LinearSystem:
        """Sampled, with its delay and its filters, from the command to `measured`."""
        whole = self.point.sampled(self.period, self.delay, self.rule, self.readings)
        return whole.with_outputs(self.point.outputs.indices(self.measured))

    @property
    def order(self) -> int:
        waiting = len(self.point.rest.u) * math.ceil(self.delay)
        return self.plant_order + self.steps[0].order + waiting

    @property
    def span(self) -> float:
        return len(self.steps) * self.period

    @property
    def large(self) -> bool:
        return self.order > LARGE

    @cached_property
    def closed(self) -> list[LinearSystem]:
        """At each sample, from an addition to the command to the command with that addition."""
        plant = self.plant.dense()
        size = len(self.point.rest.u)

        def close(law: LinearSystem) -> LinearSystem:
            command = np.hstack([law.D @ plant.C, law.C])
            B = np.vstack([plant.B, np.zeros((law.order, size))])
            A = B @ command
            n = plant.order
            A[:n, :n] += plant.A
            A[n:, :n] = law.B @ plant.C
            A[n:, n:] = law.A
            return LinearSystem(A, B, command, np.eye(size))

        return [close(step.dense()) for step in self.steps]

    @cached_property
    def matrix(self) -> Matrix:
        return np.asarray(reduce(lambda so_far, A: A @ so_far, (step.A for step in self.closed)))

    @cached_property
    def poles(self) -> Poles:
        """Without the neutral ones. Of a `large` loop, only the slowest and the least damped."""
        if self.losses:
            return _finite(self._mean_square_poles)
        if self.large and (self.order >= _MOST_DENSE or self._is_sparse):
            return _finite(lambda: dominant_eigenvalues(self.sparse_matrix, self._neutral))
        return self.all_poles[self.neutral_modes :]

    def _mean_square_poles(self) -> Poles:
        """Those of the mean, and a real one by which the root of the mean square grows."""
        assert self.losses is not None
        cycle = RandomCycle(self.losses.steps(self.plant.dense()), self.neutral_modes)
        of_mean = np.linalg.eigvals(cycle.mean)
        growth = cycle.growth(abs(of_mean).max() ** 2)
        return np.append(of_mean, math.sqrt(growth))

    @cached_property
    def sparse_matrix(self) -> AnyMatrix:
        plant = self.plant
        sizes = [plant.order, self.steps[0].order]
        A = csr_array(plant.A)
        B = csr_array(plant.B)
        C = csr_array(plant.C)
        steps = (
            blocks([[A + B @ (law.D @ C), B @ law.C], [law.B @ C, law.A]], sizes)
            for law in self.steps
        )
        return reduce(lambda so_far, step: thinned(step @ so_far), steps)

    @property
    def _is_sparse(self) -> bool:
        """At a long period each node feels many others, and the matrix no longer is."""
        return bool(self.sparse_matrix.nnz <= _SPARSE * self.order**2)

    def _rest_equations(self) -> AnyMatrix:
        """At rest a filter passes its input on, so it has no part in them."""
        law = chained(self.steps)
        retained = law.A.diagonal()
        change = law.A - diagonal(retained) + diagonal(self._change(retained))
        plant = self.point.plant.with_outputs(self.point.outputs.indices(self.measured))
        return rest_jacobian(plant, replace(law, A=change), self.span)
