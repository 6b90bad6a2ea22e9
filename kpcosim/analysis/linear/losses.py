"""A loop on one clock whose samples or exchanges are lost by chance, as random steps."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from kpcosim.analysis.linear.rest import Cycle
from kpcosim.analysis.linear.state_space import LinearSystem, reaching_output
from kpcosim.base.signals import Matrix, Vector
from kpcosim.laws.links import LINK_LOST
from kpcosim.numerics.matrices import Mask
from kpcosim.numerics.mean_square import RandomStep

_SAME_SLOPES = 1e-6  # of the largest, which covers the error of central differences


@dataclass(frozen=True)
class _LawStep:
    """From [memory, samples] to [memory, command]."""

    intact: Matrix
    changes: list[Matrix]
    """What the loss of each link's exchange adds to that."""


@dataclass(frozen=True)
class Losses:
    of_samples: float
    of_exchanges: float
    """The probability of each."""

    cycle: Cycle
    memory: Vector
    measured: Vector
    """Where the law rests."""

    @property
    def random_steps(self) -> int:
        """In a cycle, at most."""
        return self.cycle.length if self.of_samples else 1

    @property
    def add_up(self) -> bool:
        """False for a user's law in which one lost exchange changes the effect of another."""
        steps, _ = self._law
        return all(
            abs(sum(step.changes, step.intact) - lost).max() <= _SAME_SLOPES * abs(lost).max()
            for step, lost in zip(steps, self._matrices(self._all_lost), strict=True)
        )

    def steps(self, plant: LinearSystem) -> list[RandomStep]:
        """Of a cycle around the sampled `plant`, on [its state, memory, the last good sample]."""
        law_steps, memory_size = self._law
        n = plant.order
        held_size = len(plant.C) if self.of_samples else 0
        identity = np.eye(n + memory_size + held_size)
        x, memory, held = np.vsplit(identity, [n, n + memory_size])
        sample = plant.C @ x
        read = np.vstack([memory, held if self.of_samples else sample])
        written = np.hstack([memory.T, x.T @ plant.B])
        without_law = x.T @ plant.A @ x + held.T @ held

        found = []
        for step in law_steps:
            if self.of_samples:
                found.append(self._sampling(identity, held, sample))
            law = self._exchanging(step)
            mean = without_law + written @ law.mean @ read
            found.append(RandomStep(mean, written @ law.B, law.C @ read, law.covariance))
        return found

    def _sampling(self, identity: Matrix, held: Matrix, sample: Matrix) -> RandomStep:
        """One draw decides for all signals."""
        p = self.of_samples
        change = sample - held
        covariance = np.full((len(held), len(held)), p * (1 - p))
        return RandomStep(identity + (1 - p) * held.T @ change, held.T, change, covariance)

    def _exchanging(self, step: _LawStep) -> RandomStep:
        """Each link has a draw of its own, which reaches a few rows."""
        p = self.of_exchanges
        outputs, inputs = step.intact.shape
        B = [np.zeros((outputs, 0))]
        C = [np.zeros((0, inputs))]
        covariances = [np.zeros((0, 0))]
        for change in step.changes:
            rows = np.flatnonzero(change.any(axis=1))
            B.append(np.eye(outputs)[:, rows])
            C.append(change[rows])
            covariances.append(np.full((len(rows), len(rows)), p * (1 - p)))
        mean = sum((p * change for change in step.changes), step.intact)
        return RandomStep(mean, np.hstack(B), np.vstack(C), block_diag(*covariances))

    @cached_property
    def _law(self) -> tuple[list[_LawStep], int]:
        """Its steps, and the size of the memory that reaches u with or without a loss."""
        intact = self._matrices(self._intact)
        lost = self._matrices(self._all_lost)
        steps = []
        memory = self.memory
        for k, matrix in enumerate(intact):
            changes = []
            if (lost[k] != matrix).any():  # an exchange is due
                for link in np.eye(self._links):
                    one = self._losing(link).step(k).linearized(memory, self.measured)
                    changes.append(self._matrices(one)[0] - matrix)
            steps.append(_LawStep(matrix, changes))
            memory, _ = self.cycle.step(k).advance(memory, self.measured)
        return steps, int(self._live.sum())

    @property
    def _links(self) -> int:
        return len(self.cycle.signals[LINK_LOST])

    def _losing(self, lost: Vector) -> Cycle:
        return replace(self.cycle, signals={**self.cycle.signals, LINK_LOST: lost})

    @cached_property
    def _intact(self) -> list[LinearSystem]:
        return self.cycle.linearized(self.memory, self.measured)

    @cached_property
    def _all_lost(self) -> list[LinearSystem]:
        if not self.of_exchanges:
            return self._intact
        return self._losing(np.ones(self._links)).linearized(self.memory, self.measured)

    @cached_property
    def _live(self) -> Mask:
        return reaching_output([*self._intact, *self._all_lost])

    def _matrices(self, steps: list[LinearSystem]) -> list[Matrix]:
        live = (step.with_states(self._live).dense() for step in steps)
        return [np.block([[step.A, step.B], [step.C, step.D]]) for step in live]
