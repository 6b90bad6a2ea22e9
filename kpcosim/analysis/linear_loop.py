"""The closed loop near an equilibrium: how fast it decays, in continuous time and at any period."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm, matrix_balance

from kpcosim.analysis.linearization import OperatingPoint
from kpcosim.sampling.design import ControllerDesign
from kpcosim.signals import Matrix, Vector

Rule = Literal["hold", "midpoint", "euler"]

_NEUTRAL = 1e-9  # of the fastest mode: a slower one is at rest
_NEUTRAL_RATE = 1e-5  # 1/s: a faster one is not, however stiff the plant


class LinearLaw:
    """The Jacobians of the very controller that is simulated, away from its limits."""

    def __init__(self, design: ControllerDesign) -> None:
        self.design = replace(design, limits=None)
        self.continuous, self.controller = self.design.continuous, self.design.traced
        self.cycles: int = getattr(self.design.law, "idle_modes", 0)

    def rest(self, point: OperatingPoint) -> tuple[Vector, Vector, Vector]:
        """The arguments of the controller's step at an equilibrium."""
        controller = self.controller
        measured = point.y[point.outputs.indices(controller.measured)]
        (memory,) = controller.start(measured, point.references)
        memory[: len(point.law_state)] = point.law_state
        memory = controller.memory.join(controller.memory.split(memory) | {"u_1": point.u})
        return memory, measured, point.references

    def step(self, rest: tuple[Vector, Vector, Vector], period: float) -> Matrix:
        """∂(memory, u)/∂(memory, measured)."""
        design = self.design.at_period(period)
        if len(numbers := design.coefficients) == len(self.controller.step.coefficients):
            jacobian = self.controller.step.jacobian(*rest, coefficients=numbers)
        else:  # at this period a gain has other zeros
            jacobian = design.traced.step.jacobian(*rest)
        return jacobian[:, : len(rest[0]) + len(rest[1])]


class LinearLoop:
    """A command takes effect `delay` periods after its sample."""

    def __init__(self, point: OperatingPoint, law: LinearLaw, rule: Rule, delay: float) -> None:
        self.point, self.law, self.rule, self.delay = point, law, rule, delay
        self._rest = law.rest(point)
        self._measured = point.outputs.indices(law.controller.measured)
        # States in volts, amperes and whatever else an FMU uses differ by orders of magnitude.
        self._A: Any = point.A
        scale: Any = np.ones(len(point.A))
        if len(scale):
            self._A, (scale, _) = matrix_balance(point.A, permute=False, separate=True)
        self._B, self._C = point.B / scale[:, None], point.C * scale

    @property
    def order(self) -> int:
        return len(self._A) + len(self._rest[0]) + len(self.point.u) * math.ceil(self.delay)

    @cached_property
    def plant_poles(self) -> NDArray[np.complex128]:
        return np.linalg.eigvals(self._A).astype(complex)

    @cached_property
    def continuous_poles(self) -> NDArray[np.complex128] | None:
        """Under the continuous law, slowest first. None if its algebraic loop has no solution."""
        point, law = self.point, self.law.continuous
        rows = point.outputs.indices(law.measured)
        C, D, m, c, r = (
            self._C[rows],
            point.D[rows],
            point.y[rows],
            point.law_state,
            point.references,
        )
        cuts = np.cumsum([len(c), len(m), len(m)])
        rates = law.rates.jacobian(c, m, 0 * m, r)
        Gc, Gm, Gslope, _ = np.hsplit(rates, cuts)
        Oc, Om, _ = np.hsplit(law.output.jacobian(c, m, r), cuts[:2])
        n = len(self._A)
        x, state = np.vsplit(np.eye(n + len(c)), [n])
        try:
            u = np.linalg.solve(np.eye(len(Oc)) - Om @ D, Oc @ state + Om @ C @ x)
            y = C @ x + D @ u
            mass = np.vstack([x, state - Gslope @ y])
            matrix = np.linalg.solve(
                mass, np.vstack([self._A @ x + self._B @ u, Gc @ state + Gm @ y])
            )
        except np.linalg.LinAlgError:
            return None
        poles = np.linalg.eigvals(matrix).astype(complex)
        return poles[np.argsort(abs(poles))]

    @cached_property
    def neutral_modes(self) -> int:
        """Modes that lead to a neighbouring equilibrium. They are no instability."""
        if (poles := self.continuous_poles) is None:
            return self.law.cycles
        resting = abs(poles) <= min(_NEUTRAL * abs(poles[-1]), _NEUTRAL_RATE)
        return max(self.law.cycles, int(resting.sum()))

    def continuous_decay_rate(self) -> float | None:
        poles = self.continuous_poles
        if poles is None or len(poles) == self.neutral_modes:
            return None
        return float(-poles[self.neutral_modes :].real.max())

    def decay_rate(self, period: float) -> float:
        """Of the slowest mode, in 1/s. It is negative where the loop is unstable."""
        return -math.log(abs(self.poles(period)).max(initial=1e-300)) / period

    def poles(self, period: float) -> NDArray[np.complex128]:
        """Of the sampled loop, without the neutral ones."""
        with np.errstate(all="ignore"):
            try:
                poles = np.linalg.eigvals(self.matrix(period)).astype(complex)
            except np.linalg.LinAlgError:  # the step has overflowed, or has no solution
                return np.array([complex(math.inf)])
        return poles[np.argsort(abs(poles - 1))[self.neutral_modes :]]

    def matrix(self, period: float) -> Matrix:
        """From one sample to the next, of the plant's state, the memory and the past commands."""
        whole, fraction = int(self.delay), self.delay % 1
        D, size = self.point.D[self._measured], len(self.point.u)
        kept = whole + bool(fraction or D.any())
        sizes = [len(self._A), len(self._rest[0]), *[size] * kept]
        x, memory, *past = np.vsplit(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])

        y = self._C[self._measured] @ x
        if D.any():  # a sample shows the input that the last period ended with
            y = y + D @ past[whole]
        memory, u = np.vsplit(
            self.law.step(self._rest, period) @ np.vstack([memory, y]), [sizes[1]]
        )
        by_age = [u, *past]
        Phi, newer, older = self._plant_step(period, fraction)
        x = Phi @ x + newer @ by_age[whole] + (older @ by_age[whole + 1] if fraction else 0)
        return np.vstack([x, memory, *by_age[:kept]])

    def _plant_step(self, period: float, fraction: float) -> tuple[Matrix, Matrix, Matrix]:
        """Φ, and Γ of the command that arrives at `fraction` and of the one before it."""
        if self.rule == "hold":
            Phi, newer = self._held((1 - fraction) * period)
            if not fraction:
                return Phi, newer, newer
            first, older = self._held(fraction * period)
            return Phi @ first, newer, Phi @ older
        identity = np.eye(len(self._A))
        implicit = identity - (period / 2 if self.rule == "midpoint" else 0) * self._A
        Gamma = np.linalg.solve(implicit, period * self._B)
        Phi = identity + np.linalg.solve(implicit, period * self._A)
        return Phi, (1 - fraction) * Gamma, fraction * Gamma

    def _held(self, time: float) -> tuple[Matrix, Matrix]:
        n, size = self._B.shape
        whole = np.zeros((n + size, n + size))
        whole[:n] = np.hstack([self._A, self._B]) * time
        step = expm(whole)
        return step[:n, :n], step[:n, n:]
