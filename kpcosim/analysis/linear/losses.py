"""A law on one clock whose samples or exchanges are lost by chance, as random steps."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from kpcosim.analysis.linear.rest import Cycle
from kpcosim.analysis.linear.state_space import LinearSystem, reaching_output
from kpcosim.base.signals import Vector
from kpcosim.laws.links import LINK_LOST
from kpcosim.numerics.matrices import SMALL, AnyMatrix, dense, diagonal, stacked
from kpcosim.numerics.random_steps import RandomStep

_SAME_SLOPES = 1e-6  # of the largest, which covers the error of central differences


@dataclass(frozen=True)
class StepSlopes:
    """The whole Jacobian of one of a law's steps."""

    intact: AnyMatrix
    all_lost: AnyMatrix
    changes: list[AnyMatrix]
    """What the loss of each link's exchange adds to `intact`. None, if no exchange is due."""

    @property
    def add_up(self) -> bool:
        """False for a user's law in which one lost exchange changes the effect of another."""
        error = sum(self.changes, self.intact) - self.all_lost
        return bool(abs(error).max() <= _SAME_SLOPES * abs(self.all_lost).max())


def slopes_with_losses(
    cycle: Cycle, memory: Vector, measured: Vector, links: Sequence[int]
) -> list[StepSlopes]:
    """Of each step of a law that rests, where these links may lose their exchanges."""

    def losing(lost: Iterable[int]) -> Cycle:
        flags = np.zeros(len(cycle.signals[LINK_LOST]))
        flags[list(lost)] = 1.0
        return replace(cycle, signals={**cycle.signals, LINK_LOST: flags})

    intact = cycle.slopes(memory, measured)
    all_lost = losing(links).slopes(memory, measured) if links else intact
    found = []
    for k, (whole, lost) in enumerate(zip(intact, all_lost, strict=True)):
        changes = []
        if abs(lost - whole).sum():
            for link in links:
                (one_lost,) = losing([link]).step(k).slopes(memory, measured)
                changes.append(one_lost - whole)
        found.append(StepSlopes(whole, lost, changes))
        memory, _ = cycle.step(k).advance(memory, measured)
    return found


def deviation(probability: float) -> float:
    """The standard one, of a number that is 1 with this probability and else 0."""
    return math.sqrt(probability * (1 - probability))


@dataclass(frozen=True)
class Losses:
    of_samples: float
    of_exchanges: float
    """The probability of each, which may be 0."""

    cycle: Cycle
    memory: Vector
    measured: Vector
    """Where the law rests."""

    @property
    def add_up(self) -> bool:
        return all(step.add_up for step in self._slopes)

    def steps(self, plant: LinearSystem) -> list[list[RandomStep]]:
        """Those at each sample of a cycle, on [the plant's state, memory, last good sample]."""
        n = plant.order
        memory_end = n + len(self._live)
        order = memory_end + (plant.C.shape[0] if self.of_samples else 0)
        form: Any = sparse.csr_array if order > SMALL else dense
        identity = diagonal(np.ones(order))
        x = identity[:n]
        memory = identity[n:memory_end]
        held = identity[memory_end:]
        sample = form(plant.C) @ x
        read = stacked([memory, held if self.of_samples else sample])
        written = stacked([memory, form(plant.B.T) @ x]).T
        without_law = x.T @ form(plant.A) @ x + held.T @ held

        sampling = []
        if self.of_samples:  # one draw decides for all signals
            change = sample - held
            mean = identity + (1 - self.of_samples) * held.T @ change
            draws = np.zeros(held.shape[0], dtype=np.intp)
            sampling.append(RandomStep(mean, deviation(self.of_samples) * held.T, change, draws))

        found = []
        for slopes in self._slopes:
            law = self._exchanging(slopes)
            mean = without_law + written @ form(law.mean) @ read
            step = RandomStep(mean, written @ form(law.B), form(law.C) @ read, law.draws)
            found.append([*sampling, step])
        return found

    def _exchanging(self, slopes: StepSlopes) -> RandomStep:
        """From [memory, samples] to [memory, command]. Each link's draw reaches a few rows."""
        mean = self._reaching_u(slopes.intact)
        rows: list[int] = []
        draws: list[int] = []
        C = [mean[:0]]
        for link, change in enumerate(map(self._reaching_u, slopes.changes)):
            changed = np.flatnonzero(abs(change).sum(axis=1))
            mean = mean + self.of_exchanges * change
            rows += changed.tolist()
            draws += [link] * len(changed)
            C.append(change[changed])
        B = deviation(self.of_exchanges) * diagonal(np.ones(mean.shape[0]))[:, rows]
        return RandomStep(mean, B, stacked(C), np.array(draws, dtype=np.intp))

    def _reaching_u(self, jacobian: AnyMatrix) -> AnyMatrix:
        """Without the references, and without the memory that never acts."""
        size = len(self.memory)
        rows = np.append(self._live, np.arange(size, jacobian.shape[0]))
        columns = np.append(self._live, size + np.arange(len(self.measured)))
        return jacobian[rows][:, columns]

    @cached_property
    def _slopes(self) -> list[StepSlopes]:
        links = range(len(self.cycle.signals[LINK_LOST]) if self.of_exchanges else 0)
        return slopes_with_losses(self.cycle, self.memory, self.measured, links)

    @cached_property
    def _live(self) -> AnyMatrix:
        """The places of the memory that reaches u, with or without a loss."""
        jacobians = [each for step in self._slopes for each in (step.intact, step.all_lost)]
        steps = [LinearSystem.split(each, len(self.memory), 0) for each in jacobians]
        return np.flatnonzero(reaching_output(steps))
