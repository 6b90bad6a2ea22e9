"""A linear system, in continuous time or from one sample to the next."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Literal

import numpy as np
from scipy import sparse

from kpcosim.numerics.matrices import (
    AnyMatrix,
    Mask,
    blocks,
    compact,
    dense,
    exponential,
    stacked,
    thinned,
    upstream,
)

Rule = Literal["hold", "midpoint", "euler"]

_DENSE_STATES = 250  # beyond these, the exponential of a sparse matrix is the faster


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
        whole = compact(jacobian)
        n = states
        end = states + inputs
        return cls(whole[:n, :n], whole[:n, n:end], whole[n:, :n], whole[n:, n:end])

    @property
    def order(self) -> int:
        return int(self.A.shape[0])

    @property
    def matrices(self) -> tuple[AnyMatrix, AnyMatrix, AnyMatrix, AnyMatrix]:
        return self.A, self.B, self.C, self.D

    @property
    def finite(self) -> bool:
        return math.isfinite(sum(_entries(matrix).sum() for matrix in self.matrices))

    @property
    def used_inputs(self) -> Mask:
        """Those that act on its state or on its output."""
        return _used_columns(self.B) | _used_columns(self.D)

    def dense(self) -> "LinearSystem":
        if all(type(matrix) is np.ndarray for matrix in self.matrices):
            return self
        return LinearSystem(dense(self.A), dense(self.B), dense(self.C), dense(self.D))

    def with_states(self, kept: Mask) -> "LinearSystem":
        if kept.all():
            return self
        return LinearSystem(self.A[kept][:, kept], self.B[kept], self.C[:, kept], self.D)

    def with_outputs(self, rows: AnyMatrix) -> "LinearSystem":
        return LinearSystem(self.A, self.B, self.C[rows], self.D[rows])


def _entries(matrix: AnyMatrix) -> AnyMatrix:
    return matrix if isinstance(matrix, np.ndarray) else matrix.data


def _used_columns(matrix: AnyMatrix) -> Mask:
    if isinstance(matrix, np.ndarray):
        return np.asarray(matrix.any(axis=0))
    rows = matrix.tocsr()
    used = np.zeros(matrix.shape[1], dtype=bool)
    used[rows.indices[rows.data != 0]] = True
    return used


def chained(steps: Sequence[LinearSystem]) -> LinearSystem:
    """Several steps as one, under one input, with the output of the last."""
    whole = steps[0]
    for step in steps[1:]:
        A = whole.A
        B = whole.B
        whole = LinearSystem(step.A @ A, step.A @ B + step.B, step.C @ A, step.C @ B + step.D)
    return whole


def lifted(steps: Sequence[LinearSystem]) -> LinearSystem:
    """Several steps as one, with the inputs and the outputs of all."""
    n, size = steps[0].B.shape
    x, *inputs = np.vsplit(np.eye(n + size * len(steps)), n + size * np.arange(len(steps)))
    outputs = []
    for step, u in zip(steps, inputs, strict=True):
        outputs.append(step.C @ x + step.D @ u)
        x = step.A @ x + step.B @ u
    return LinearSystem.split(np.vstack([x, *outputs]), n, size * len(steps)).dense()


def reaching_output(steps: Sequence[LinearSystem]) -> Mask:
    """The states that act on the output, at once or by way of others."""
    shown = reduce(np.logical_or, (_used_columns(step.C) for step in steps))
    if shown.all():
        return shown
    links: AnyMatrix = sum((abs(step.A) for step in steps[1:]), abs(steps[0].A))
    return upstream(links, shown)


def sampled(plant: LinearSystem, period: float, delay: float, rule: Rule) -> LinearSystem:
    """From one sample to the next, `period` seconds later, under a held command.

    A command takes effect `delay` periods after its sample. Those under way are states, after the
    plant's. Each signal below is a matrix that gives it from [state, new command].
    """
    large = plant.order > _DENSE_STATES
    form: Any = sparse.csr_array if large else dense
    A, B, C, D = map(form, plant.matrices)
    n, size = B.shape
    whole = int(delay)
    fraction = delay % 1
    has_feedthrough = _entries(D).any()
    kept = whole  # so many past commands
    if fraction or has_feedthrough:
        kept += 1
    order = n + kept * size
    Phi, newer, older = _plant_step(A, B, period, fraction, rule)
    if not kept:
        return LinearSystem(Phi, newer, C, D)
    identity = sparse.eye_array(order + size, format="csr") if large else np.eye(order + size)
    x = identity[:n]
    past = [identity[i : i + size] for i in range(n, order, size)]
    by_age = [identity[order:], *past]
    later = Phi @ x + newer @ by_age[whole]
    y = C @ x
    if fraction:
        later = later + older @ by_age[whole + 1]
    if has_feedthrough:  # a sample shows the input that the last period ended with
        y = y + D @ past[whole]
    step = stacked([later, *by_age[:kept]])
    return LinearSystem(step[:, :order], step[:, order:], y[:, :order], y[:, order:])


def _plant_step(
    A: AnyMatrix, B: AnyMatrix, period: float, fraction: float, rule: Rule
) -> tuple[AnyMatrix, AnyMatrix, AnyMatrix]:
    """Φ, and Γ of the command that arrives at `fraction` and of the one before it."""
    if rule == "hold":
        Phi, newer = held_input(A, B, (1 - fraction) * period)
        if not fraction:
            return Phi, newer, newer
        first, older = held_input(A, B, fraction * period)
        return Phi @ first, newer, Phi @ older
    n, size = B.shape
    change: AnyMatrix = period * np.hstack([dense(A), dense(B)])
    if rule == "midpoint":
        change = np.linalg.solve(np.eye(n) - period / 2 * dense(A), change)
    step = change + np.eye(n, n + size)
    if not isinstance(A, np.ndarray):
        step = thinned(step)
    Gamma = step[:, n:]  # of the input's mean over the step
    return step[:, :n], (1 - fraction) * Gamma, fraction * Gamma


def held_input(A: AnyMatrix, B: AnyMatrix, time: float) -> tuple[AnyMatrix, AnyMatrix]:
    """Φ and Γ of an exact step of so many seconds, from one exponential (Van Loan, 1978)."""
    n, size = B.shape
    if isinstance(A, np.ndarray):
        whole = np.zeros((n + size, n + size))
        whole[:n, :n] = A
        whole[:n, n:] = dense(B)
    else:
        whole = blocks([[A, B], [None, None]], [n, size])
    step = exponential(whole * time)
    return step[:n, :n], step[:n, n:]
