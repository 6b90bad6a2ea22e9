"""A plant on one clock with jitter, from the middle of one period to the middle of the next.

Such a step has one sample in it, so the steps are independent.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from kpcosim.analysis.linear.state_space import LinearSystem, held_input
from kpcosim.numerics.matrices import SMALL, AnyMatrix, blocks, dense, diagonal, stacked
from kpcosim.numerics.random_steps import RandomChoice, RandomStep, joined

# Gauss's rule over the sample's time. Two nodes have the variance, and a third the next order.
_LEAST_NODES = 3
_MOST_NODES = 24
_DIES_OUT = 8.0  # time constants, after which a mode has no part in a step
_MOST_FOR_MODES = 1500  # states, whose modes take seconds to find
_NODES_OF_LARGE = 5


@dataclass(frozen=True)
class JitteredPlant:
    """Its state is [x, u, the commands under way], with a copy of [x, u] for a fractional delay.

    A command then arrives after that fraction of the time to the next sample, which is not known
    before the next step. So the copy takes the change of u at once, and moves more slowly by as
    much as it has started early. It is added to [x, u] at that sample.
    """

    plant: LinearSystem
    """In continuous time, from u to the samples."""

    period: float
    jitter: float
    """In seconds."""

    delay: float
    """In periods."""

    @cached_property
    def at_sample(self) -> LinearSystem:
        """From just before a sample to just after it, and from the command to the samples."""
        n, size = self.plant.B.shape
        order = len(self._paces) * (n + size) + int(self.delay) * size
        form: Any = sparse.csr_array if order > SMALL else dense
        identity = form(diagonal(np.ones(order + size)))
        waiting = range(len(self._paces) * (n + size), order, size)
        by_age = [identity[order:], *(identity[i : i + size] for i in waiting)]
        arriving = by_age.pop()
        x = identity[:n]
        u = identity[n : n + size]
        moving = [x, arriving]
        if self.delay % 1:
            x = x + identity[n + size : 2 * n + size]
            u = u + identity[2 * n + size : 2 * (n + size)]
            moving = [x, u, 0 * x, arriving - u]
        step = stacked([*moving, *by_age])
        y = form(self.plant.C) @ x + form(self.plant.D) @ u
        return LinearSystem(step[:, :order], step[:, order:], y[:, :order], y[:, order:])

    def around(self, samples: Sequence[Sequence[RandomStep]]) -> list[RandomChoice]:
        """A step for each sample, from what happens at it to a state that begins with this one."""
        order = samples[0][0].mean.shape[0]
        nodes, weights = np.polynomial.legendre.leggauss(self._nodes)
        before = [self._motion(self.period / 2 + self.jitter * node, order) for node in nodes]
        after = before[::-1]  # since the nodes are symmetric
        found = []
        for steps in samples:
            outcomes = [
                joined([first, *steps, last]) for first, last in zip(before, after, strict=True)
            ]
            found.append(RandomChoice(outcomes, weights / 2))
        return found

    @property
    def why_approximate(self) -> str | None:
        if self._wanted_nodes > _MOST_NODES:
            return "the plant rings many times within the jitter"
        return None

    @property
    def _paces(self) -> list[float]:
        """Of each copy of [x, u]."""
        fraction = self.delay % 1
        return [1.0, 1 - fraction] if fraction else [1.0]

    def _motion(self, seconds: float, order: int) -> RandomStep:
        n, size = self.plant.B.shape
        parts = []
        for pace in self._paces:
            Phi, Gamma = held_input(self.plant.A, self.plant.B, pace * seconds)
            parts.append(blocks([[Phi, Gamma], [None, diagonal(np.ones(size))]], [n, size]))
        parts.append(diagonal(np.ones(order - len(parts) * (n + size))))
        return RandomStep.certain(_block_diagonal(parts))

    @property
    def _nodes(self) -> int:
        return min(self._wanted_nodes, _MOST_NODES)

    @cached_property
    def _wanted_nodes(self) -> int:
        """One more for each radian by which a lasting mode turns over the range of the jitter."""
        if self.plant.order > _MOST_FOR_MODES:
            return _NODES_OF_LARGE
        modes = np.linalg.eigvals(dense(self.plant.A))
        lasting = modes[-modes.real * self.period / 2 < _DIES_OUT]
        turn = 2 * self.jitter * float(abs(lasting).max(initial=0.0))
        return _LEAST_NODES + math.floor(turn + 0.75)


def _block_diagonal(parts: Sequence[AnyMatrix]) -> AnyMatrix:
    rows = [[part if j == i else None for j in range(len(parts))] for i, part in enumerate(parts)]
    return blocks(rows, [part.shape[0] for part in parts])
