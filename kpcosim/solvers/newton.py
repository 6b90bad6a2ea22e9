"""Solves (x1 - x0)/δ = g(x0, x1) to round-off. `newton.c` is the same in C.

Iteration starts at x0 and must contract all the way, which only the root next to x0 allows. It ends
when each equation's residual is round-off beside the terms that meet in it.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from kpcosim.base.failures import Failure, FailureKind
from kpcosim.base.signals import Vector
from kpcosim.errors import SimulationError
from kpcosim.solvers.sparsity import colours, with_diagonal

_ROUND_OFF = 16 * float(np.finfo(float).eps)
_MODEL_NOISE = 1e-8  # a model with an iteration of its own may allow no better
_PERTURBATION = 1e-7
_MAX_ITERATIONS = 16
_LEAST_STRIDE = 1e-7
_MAX_STRIDES = 400
_MOST_DENSE = 40  # states up to which an inverse is quicker than sparse factors


class _Diverged(Exception):
    pass


class Newton:
    """Steps of one period. It keeps its factors from step to step while they converge quickly."""

    def __init__(
        self,
        slope: Callable[[Vector, Vector], Vector],
        pattern: Any,
        nominals: Vector,
        period: float,
    ) -> None:
        self._slope = slope
        self._nominals = nominals
        self._period = period
        stored = with_diagonal(pattern)
        self._rows, self._columns = stored.nonzero()
        self._colour = colours(stored)
        self._colours = int(self._colour.max(initial=-1)) + 1
        self._jacobian = np.zeros(len(self._rows))
        self._solve: Callable[[Vector], Vector] = np.copy
        self._factored = False  # for the whole period
        self._wasted = 0  # iterations that a newer Jacobian might have saved

    def step(self, x0: Vector, step: float | None = None) -> Vector:
        """x1, or a SimulationError. `step`, if given, must be the period."""
        if step is not None and not abs(step - self._period) <= 1e-6 * self._period:
            raise SimulationError(Failure(FailureKind.WRONG_STEP, value=step))
        if not len(x0):
            return x0
        if self._wasted > 10 + 2 * self._colours:
            self._factored = False
        with np.errstate(all="ignore"):
            try:
                x1 = self._iterate(x0, x0, 1.0, exact=False)
            except (_Diverged, SimulationError):
                x1 = self._follow_root(x0)
            if self._crosses_pole(x0, x1):
                raise self._no_solution(x0, x1)
        return x1

    def _iterate(self, x0: Vector, x1: Vector, share: float, *, exact: bool) -> Vector:
        """From the guess x1, over a share of the period. `exact` renews the Jacobian each time."""
        rate = 1 / (share * self._period)
        before = np.inf
        scale = self._nominals + np.abs(x1)
        for iteration in range(_MAX_ITERATIONS):
            g = np.array(self._slope(x0, x1))
            if exact or not self._factored:
                self._renew(x0, x1, g, rate)
            if exact or iteration == 0:
                sizes = self._nominals + (np.abs(x0) + np.abs(x1)) / 2
                products = np.abs(self._jacobian) * sizes[self._columns]
                terms = np.bincount(self._rows, products) + rate * sizes
            defect = g - rate * (x1 - x0)
            residual = (np.abs(defect) / terms).max()
            change = self._solve(defect)
            size = (np.abs(change) / scale).max()
            if not np.isfinite(size):
                break
            if residual > _ROUND_OFF and size > (0.5 if exact else 0.2) * before:
                if exact and size <= _MODEL_NOISE:
                    return x1
                break
            x1 = x1 + change
            if residual <= _ROUND_OFF:
                return x1
            before = size
            self._wasted += iteration > 1
        raise _Diverged

    def _follow_root(self, x0: Vector) -> Vector:
        """Grow the step from nothing to the period, and stay on the root that starts at x0."""
        reached = x0
        done = 0.0
        stride = 1.0
        obstacle: Exception = _Diverged()
        for _ in range(_MAX_STRIDES):
            share = min(1.0, done + stride)
            try:
                reached = self._iterate(x0, reached, share, exact=True)
            except (_Diverged, SimulationError) as error:
                obstacle = error
                stride = (share - done) / 4
            else:
                if share == 1:
                    return reached
                obstacle = _Diverged()
                stride = (share - done) * 2
                done = share
            if stride <= _LEAST_STRIDE * (done + _LEAST_STRIDE):
                break
        raise self._no_solution(x0, reached) if isinstance(obstacle, _Diverged) else obstacle

    def _crosses_pole(self, x0: Vector, x1: Vector) -> bool:
        """Whether the model is infinite where the states that have changed sign were zero."""
        flips = x0 * x1 < 0
        return bool(flips.any()) and self._is_pole(np.where(flips, 0.0, x1))

    def _is_pole(self, x: Vector) -> bool:
        try:
            return bool(np.isinf(self._slope(x, x)).any())
        except SimulationError as error:
            # A NaN, as 0/0 gives, is no pole.
            return error.failure.kind is not FailureKind.NOT_FINITE or math.isinf(
                error.failure.value
            )

    def _no_solution(self, x0: Vector, reached: Vector) -> SimulationError:
        """Names the state that has come nearest to zero, of those with a pole there if any has."""
        fall = np.copysign(1, x0) * (x0 - reached) / (self._nominals + np.abs(x0))
        poles = [self._is_pole(np.where(np.arange(len(x0)) == i, 0.0, x0)) for i in range(len(x0))]
        most = int(np.lexsort((fall, np.array(poles)))[-1])
        return SimulationError(Failure(FailureKind.NO_SOLUTION, most, float(x0[most])))

    def _renew(self, x0: Vector, x1: Vector, g: Vector, rate: float) -> None:
        self._factored = False
        self._wasted = 0
        ahead, behind = (self._differences(x0, x1, g, sign) for sign in (1, -1))
        # A difference across a jump of g is huge and means nothing, so the gentler side wins there.
        self._jacobian = np.select(
            [np.abs(ahead) > 4 * np.abs(behind), np.abs(behind) > 4 * np.abs(ahead)],
            [behind, ahead],
            (ahead + behind) / 2,
        )
        if not np.isfinite(self._jacobian).all():
            raise _Diverged
        values = rate * (self._rows == self._columns) - self._jacobian
        try:
            self._solve = self._factor(values)
        except (RuntimeError, np.linalg.LinAlgError):
            raise SimulationError(Failure(FailureKind.SINGULAR)) from None
        self._factored = rate == 1 / self._period

    def _differences(self, x0: Vector, x1: Vector, g: Vector, sign: int) -> Vector:
        """One-sided, and infinite where the model fails on that side."""
        moved = x1 + sign * _PERTURBATION * (self._nominals + np.abs(x1))
        rises = np.full((self._colours, len(x1)), np.inf)
        for colour in range(self._colours):
            with suppress(SimulationError):
                rises[colour] = self._slope(x0, np.where(self._colour == colour, moved, x1)) - g
        slopes = rises[self._colour[self._columns], self._rows] / (moved - x1)[self._columns]
        return np.where(np.isnan(slopes), np.inf, slopes)

    def _factor(self, values: Vector) -> Callable[[Vector], Vector]:
        n = len(self._nominals)
        if n <= _MOST_DENSE:
            matrix = np.zeros((n, n))
            matrix[self._rows, self._columns] = values
            return np.linalg.inv(matrix).dot
        from scipy.sparse.linalg import splu

        return splu(csc_array((values, (self._rows, self._columns)), shape=(n, n))).solve
