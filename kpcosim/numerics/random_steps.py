"""Steps x' = A x whose matrix is drawn at random, each independently of all others.

The mean square depends on the first two moments of A alone. So `drawn` takes a plus or a minus of
the right variance for an event, however rare that is, and a few trials see all of it.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Protocol

import numpy as np
from numpy.random import Generator

from kpcosim.base.signals import Indices, Matrix, Vector
from kpcosim.numerics.matrices import AnyMatrix, dense, thinned

_DENSE_SPEED = 12  # a product with a matrix that has one entry in so many is faster dense
_FAST_OUTCOMES = 8  # with more, each has so few columns that reading its matrix takes the time


class Drawable(Protocol):
    @property
    def mean(self) -> AnyMatrix: ...

    @property
    def products(self) -> int:
        """How many products of square matrices `spread` takes."""

    @property
    def multiplications(self) -> float:
        """For each column of `drawn`. One with a dense matrix counts for less."""

    def spread(self, moment: Matrix) -> Matrix:
        """What chance adds to E[x xᵀ], beyond what the mean of A makes of it."""

    def drawn(self, states: Matrix, random: Generator) -> Matrix:
        """The next states, with draws of its own for each column."""


@dataclass(frozen=True)
class RandomStep:
    """A = mean + B diag(w) C, where each w has the mean 0 and the variance 1."""

    mean: AnyMatrix
    B: AnyMatrix
    C: AnyMatrix
    draws: Indices
    """For each row of C, the number of its w. Different ones are independent."""

    @classmethod
    def certain(cls, matrix: AnyMatrix) -> "RandomStep":
        order = matrix.shape[0]
        return cls(matrix, np.zeros((order, 0)), np.zeros((0, order)), np.zeros(0, dtype=np.intp))

    @property
    def is_certain(self) -> bool:
        return not len(self.draws)

    @property
    def products(self) -> int:
        return 0 if self.is_certain else 2  # four, of which B and C are narrow

    @property
    def multiplications(self) -> float:
        return sum(map(_multiplications, (self.mean, self.B, self.C)))

    def after(self, certain: AnyMatrix) -> "RandomStep":
        return replace(self, mean=_product(self.mean, certain), C=_product(self.C, certain))

    def followed_by(self, certain: AnyMatrix) -> "RandomStep":
        return replace(self, mean=_product(certain, self.mean), B=_product(certain, self.B))

    def spread(self, moment: Matrix) -> Matrix:
        return _congruence(self.B, self._covariance * _congruence(self.C, moment))

    def drawn(self, states: Matrix, random: Generator) -> Matrix:
        later: Matrix = self.mean @ states
        if self.is_certain:
            return later
        signs = random_signs(random, (self.draws.max() + 1, states.shape[1]))
        return np.asarray(later + self.B @ (signs[self.draws] * (self.C @ states)))

    @cached_property
    def _covariance(self) -> Matrix:
        return np.equal.outer(self.draws, self.draws).astype(float)


@dataclass(frozen=True)
class RandomChain:
    """One step after the other."""

    steps: Sequence[Drawable]

    @cached_property
    def mean(self) -> AnyMatrix:
        return reduce(lambda so_far, A: A @ so_far, (dense(step.mean) for step in self.steps))

    @property
    def products(self) -> int:
        return sum(step.products for step in self.steps) + 4 * (len(self.steps) - 1)

    @property
    def multiplications(self) -> float:
        return sum(step.multiplications for step in self.steps)

    def spread(self, moment: Matrix) -> Matrix:
        added = self.steps[0].spread(moment)
        for before, step in zip(self.steps, self.steps[1:], strict=False):
            moment = _congruence(before.mean, moment)
            added = _congruence(step.mean, added) + step.spread(moment + added)
        return added

    def drawn(self, states: Matrix, random: Generator) -> Matrix:
        for step in self.steps:
            states = step.drawn(states, random)
        return states


@dataclass(frozen=True)
class RandomChoice:
    """One of several steps, each with its probability."""

    outcomes: Sequence[Drawable]
    probabilities: Vector

    @cached_property
    def mean(self) -> AnyMatrix:
        pairs = zip(self.probabilities, self.outcomes, strict=True)
        return sum(probability * dense(outcome.mean) for probability, outcome in pairs)

    @cached_property
    def products(self) -> int:
        return sum(2 + outcome.products for outcome in self.outcomes)

    @cached_property
    def multiplications(self) -> float:
        most = max(outcome.multiplications for outcome in self.outcomes)
        return most * max(len(self.outcomes) / _FAST_OUTCOMES, 1)

    def spread(self, moment: Matrix) -> Matrix:
        """The law of total variance: that between the outcomes, and the mean of each one's own."""
        deviations = self._deviations
        added: Matrix = (deviations @ moment @ deviations.swapaxes(1, 2)).sum(axis=0)
        for probability, outcome in zip(self.probabilities, self.outcomes, strict=True):
            if outcome.products:
                added += probability * outcome.spread(moment)
        return added

    def drawn(self, states: Matrix, random: Generator) -> Matrix:
        """Each outcome gets its share of the columns, which must be in no particular order."""
        count = states.shape[1]
        ends = np.floor(count * np.cumsum(self.probabilities)[:-1] + random.random()).astype(int)
        bounds = [0, *ends.tolist(), count]
        later = np.empty_like(states)
        for outcome, first, end in zip(self.outcomes, bounds, bounds[1:], strict=False):
            if first < end:
                later[:, first:end] = outcome.drawn(states[:, first:end], random)
        return later

    @cached_property
    def _deviations(self) -> Matrix:
        deviations = np.array([dense(outcome.mean) - self.mean for outcome in self.outcomes])
        return np.asarray(np.sqrt(self.probabilities)[:, None, None] * deviations)


def joined(steps: Iterable[Drawable]) -> RandomChain:
    """With each certain step multiplied into a neighbour, where that can take it."""
    found: list[Drawable] = []
    for step in steps:
        last = found[-1] if found else None
        if not (isinstance(last, RandomStep) and isinstance(step, RandomStep)):
            found.append(step)
        elif step.is_certain:
            found[-1] = last.followed_by(step.mean)
        elif last.is_certain:
            found[-1] = step.after(last.mean)
        else:
            found.append(step)
    return RandomChain(found)


def random_signs(random: Generator, shape: int | tuple[int, int]) -> Matrix:
    return np.copysign(1.0, random.random(shape) - 0.5)


def _congruence(matrix: AnyMatrix, moment: Matrix) -> Matrix:
    """M X Mᵀ"""
    return np.asarray(matrix @ moment @ matrix.T)


def _product(left: AnyMatrix, right: AnyMatrix) -> AnyMatrix:
    """Sparse as long as that is the faster."""
    product = left @ right
    if isinstance(product, np.ndarray):
        return product
    product = thinned(product)
    rows, columns = product.shape
    return dense(product) if product.nnz * _DENSE_SPEED > rows * columns else product


def _multiplications(matrix: AnyMatrix) -> float:
    return float(matrix.size / _DENSE_SPEED if isinstance(matrix, np.ndarray) else matrix.nnz)
