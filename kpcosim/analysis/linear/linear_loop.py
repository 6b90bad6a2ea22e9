"""The sampled loop near an equilibrium: its poles, and how fast it decays."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from kpcosim.analysis.linear.chance import (
    MeanSquare,
    RandomLoop,
    TooCostly,
    listed,
    mean_square,
    mean_square_remarks,
)
from kpcosim.analysis.linear.jitter import JitteredPlant
from kpcosim.analysis.linear.linearization import OperatingPoint
from kpcosim.analysis.linear.losses import Losses
from kpcosim.analysis.linear.readings import Readings, behind_filters, filters_of
from kpcosim.analysis.linear.rest import rest_jacobian
from kpcosim.analysis.linear.state_space import LinearSystem, Rule, chained
from kpcosim.base.signals import Layout, Matrix, Vector
from kpcosim.numerics.dominant import dominant_eigenvalues
from kpcosim.numerics.matrices import AnyMatrix, Mask, blocks, diagonal, nullity, thinned
from kpcosim.numerics.random_steps import Drawable, joined

Poles = NDArray[np.complex128]

ROUND_OFF = 1e-11
"""Growth in one sample that is no more than the error of an eigenvalue."""

LARGE = 700
"""With more states, all poles take seconds to find."""

_MOST_DENSE = 2500  # states, whose poles take about ten seconds to find
_SPARSE = 1 / 12  # the share of entries up to which a sparse product is the faster
_MOST_GROWTH = 690  # the logarithm of a radius, short of an overflow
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

    random_effects: tuple[str, ...] = ()
    """By name. With any, its poles and all that follows from those hold in the mean square."""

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

    @abstractmethod
    def _random_loops(self) -> list[RandomLoop]:
        """Its steps with their jitter and losses. Raises TooCostly."""

    @cached_property
    def plant_order(self) -> int:
        """The number of states that move in continuous time: the plant's, and the filters'."""
        return self.point.plant.order + len(filters_of(self.readings))

    @property
    def large(self) -> bool:
        """Whether only some of its poles are found."""
        return False

    @property
    def costly(self) -> bool:
        """Whether chance makes its poles too slow to find at hundreds of periods."""
        return self.mean_square is not None and self.mean_square.costly

    @property
    def drifts(self) -> bool:
        """Whether it is the worst of several, with its clocks at different phases."""
        return False

    @property
    def remarks(self) -> list[str]:
        """What limits the meaning of its poles."""
        if isinstance(self._mean_square, MeanSquare):
            return mean_square_remarks(self._mean_square, self.random_effects)
        if self.random_effects:
            effects = listed(self.random_effects)
            return [f"That leaves out the {effects}, because {self._mean_square}."]
        return []

    @cached_property
    def lossless(self) -> Self:
        """The same loop with no loss and no jitter, which alone has a frequency response."""
        return replace(self, random_effects=()) if self.random_effects else self

    @property
    def mean_square(self) -> MeanSquare | None:
        """None if nothing is random, or if not even an estimate can be made."""
        return self._mean_square if isinstance(self._mean_square, MeanSquare) else None

    @cached_property
    def _mean_square(self) -> MeanSquare | TooCostly | None:
        if not self.random_effects:
            return None
        with np.errstate(all="ignore"):
            try:
                loops = self._random_loops()
                return mean_square(loops, self.neutral_modes, self.lossless.decay_rate)
            except TooCostly as error:
                return error
            except (np.linalg.LinAlgError, ValueError):  # the step overflows
                return MeanSquare(-math.inf)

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
        if self.random_effects:
            return self.lossless.neutral_modes
        candidates = self.order
        if not self.large:
            candidates = int((abs(self.all_poles - 1) < math.sqrt(self._error)).sum())
        if not candidates:
            return 0
        return nullity(self._rest_equations(), candidates, self._neutral)

    @cached_property
    def poles(self) -> Poles:
        """Without the neutral ones. Of a `large` loop, only the slowest and the least damped.

        With chance, the largest is a real one, by which the root of the mean square grows.
        """
        if not self.random_effects:
            return self._certain_poles()
        poles = self.lossless.poles
        if self.mean_square is None or not np.isfinite(poles).all():
            return poles
        radius = math.exp(min(-self.mean_square.decay_rate * self.span, _MOST_GROWTH))
        within = np.minimum(radius / np.maximum(abs(poles), 1e-300), 1.0)
        return np.append(radius, within * poles)

    def _certain_poles(self) -> Poles:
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
    random_law: Losses | None = None
    """The same controller with its losses, if anything is random."""

    jitter: float = 0.0
    """In seconds. It counts in the mean square alone."""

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
            command = np.concatenate([law.D @ plant.C, law.C], axis=1)
            n = plant.order
            B = np.zeros((n + law.order, size))
            B[:n] = plant.B
            A = np.empty((len(B), len(B)))
            A[:n] = plant.B @ command
            A[:n, :n] += plant.A
            A[n:, :n] = law.B @ plant.C
            A[n:, n:] = law.A
            return LinearSystem(A, B, command, np.eye(size))

        return [close(step.dense()) for step in self.steps]

    @cached_property
    def matrix(self) -> Matrix:
        return np.asarray(reduce(lambda so_far, A: A @ so_far, (step.A for step in self.closed)))

    def _certain_poles(self) -> Poles:
        if self.large and (self.order >= _MOST_DENSE or self._is_sparse):
            return _finite(lambda: dominant_eigenvalues(self.sparse_matrix, self._neutral))
        return self.all_poles[self.neutral_modes :]

    def _random_loops(self) -> list[RandomLoop]:
        law = self.random_law
        assert law is not None
        why_approximate = None
        steps: Sequence[Drawable]
        if self.jitter:
            filtered = behind_filters(self.point.plant, self.readings)
            to_samples = filtered.with_outputs(self.point.outputs.indices(self.measured))
            plant = JitteredPlant(to_samples, self.period, self.jitter, self.delay)
            samples = law.steps(plant.at_sample)
            steps = plant.around(samples)
            why_approximate = plant.why_approximate
        else:
            samples = law.steps(self.lossless.plant)
            steps = [step for at_sample in samples for step in at_sample]
        if not law.add_up:
            why_approximate = "the law treats several losses unlike single ones"
        order = samples[0][0].mean.shape[0]
        return [RandomLoop(joined(steps), order, self.span, why_approximate)]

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
