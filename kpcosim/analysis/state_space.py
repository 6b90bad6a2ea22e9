"""A linear system, in continuous time or from one sample to the next."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.linalg import expm, matrix_balance

from kpcosim.numerics.matrices import AnyMatrix, Mask, compact, dense, upstream
from kpcosim.signals import Matrix

Rule = Literal["hold", "midpoint", "euler"]


@dataclass(frozen=True)
class LinearSystem:
    """The state's rate, or the next state, is A x + B u. The output is C x + D u."""

    A: AnyMatrix
    B: AnyMatrix
    C: AnyMatrix
    D: AnyMatrix

    @classmethod
    def split(cls, jacobian: AnyMatrix, states: int, inputs: int) -> "LinearSystem":
        """From the rows (state, output) and the columns (state, input, any others)."""
        whole, n, end = compact(jacobian), states, states + inputs
        return cls(whole[:n, :n], whole[:n, n:end], whole[n:, :n], whole[n:, n:end])

    @property
    def order(self) -> int:
        return int(self.A.shape[0])

    @property
    def matrices(self) -> tuple[AnyMatrix, AnyMatrix, AnyMatrix, AnyMatrix]:
        return self.A, self.B, self.C, self.D

    @property
    def finite(self) -> bool:
        return all(np.isfinite(matrix.sum()) for matrix in self.matrices)

    def dense(self) -> "LinearSystem":
        return LinearSystem(dense(self.A), dense(self.B), dense(self.C), dense(self.D))

    def with_states(self, kept: Mask) -> "LinearSystem":
        if kept.all():
            return self
        return LinearSystem(self.A[kept][:, kept], self.B[kept], self.C[:, kept], self.D)

    def with_outputs(self, rows: AnyMatrix) -> "LinearSystem":
        return LinearSystem(self.A, self.B, self.C[rows], self.D[rows])


def chained(steps: Sequence[LinearSystem]) -> LinearSystem:
    """Several steps as one, under one input, with the output of the last."""
    whole = steps[0]
    for step in steps[1:]:
        A, B = whole.A, whole.B
        whole = LinearSystem(step.A @ A, step.A @ B + step.B, step.C @ A, step.C @ B + step.D)
    return whole


def reaching_output(steps: Sequence[LinearSystem]) -> Mask:
    """The states that act on the output, at once or by way of others."""
    links: AnyMatrix = sum((abs(step.A) for step in steps[1:]), abs(steps[0].A))
    return upstream(links, np.any([abs(step.C).sum(axis=0) > 0 for step in steps], axis=0))


def sampled(plant: LinearSystem, period: float, delay: float, rule: Rule) -> LinearSystem:
    """A command takes effect `delay` periods after its sample. Those under way are states."""
    A, B, C, D = plant.dense().matrices
    (n, size), whole, fraction = B.shape, int(delay), delay % 1
    kept = whole + bool(fraction or D.any())
    order = n + kept * size
    x, *past, command = np.vsplit(np.eye(order + size), n + size * np.arange(kept + 1))
    by_age = [command, *past]
    Phi, newer, older = _plant_step(A, B, period, fraction, rule)
    later = Phi @ x + newer @ by_age[whole] + (older @ by_age[whole + 1] if fraction else 0)
    # A sample shows the input that the last period ended with.
    y = C @ x + (D @ past[whole] if D.any() else 0)
    step = np.vstack([later, *by_age[:kept]])
    return LinearSystem(step[:, :order], step[:, order:], y[:, :order], y[:, order:])


def _plant_step(
    A: Matrix, B: Matrix, period: float, fraction: float, rule: Rule
) -> tuple[Matrix, Matrix, Matrix]:
    """Φ, and Γ of the command that arrives at `fraction` and of the one before it."""
    if rule == "hold":
        Phi, newer = _held(A, B, (1 - fraction) * period)
        if not fraction:
            return Phi, newer, newer
        first, older = _held(A, B, fraction * period)
        return Phi @ first, newer, Phi @ older
    identity = np.eye(len(A))
    implicit = identity - (period / 2 if rule == "midpoint" else 0) * A
    change, Gamma = np.hsplit(np.linalg.solve(implicit, period * np.hstack([A, B])), [len(A)])
    return identity + change, (1 - fraction) * Gamma, fraction * Gamma


def _held(A: Matrix, B: Matrix, time: float) -> tuple[Matrix, Matrix]:
    n, size = B.shape
    whole = np.zeros((n + size, n + size))
    whole[:n] = np.hstack([A, B]) * time
    # States in volts, amperes and whatever else an FMU uses differ by orders of magnitude.
    balanced, (scale, _) = matrix_balance(whole, permute=False, separate=True)
    step = scale[:, None] * expm(balanced) / scale
    return step[:n, :n], step[:n, n:]
