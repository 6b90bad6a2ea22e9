"""The growth of the mean square under x' = A x, where each A is drawn independently."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy.linalg import matrix_balance
from scipy.sparse.linalg import LinearOperator, eigs

from kpcosim.base.signals import Matrix

_PRECISION = 1e-4  # of the decay rate: a smaller effect of chance is not sought
_LEAST_EXCESS = 1e-10  # over the mean's growth, which is known no better
_SERIES_END = 40  # time constants, after which a term is round-off
_KRYLOV_VECTORS = 8
_OTHER_DIRECTIONS = 0.1  # in a start, since another part of the system may be the worst next time


@dataclass(frozen=True)
class RandomStep:
    """A = mean + B diag(w) C, where the draws w have no mean and this covariance."""

    mean: Matrix
    B: Matrix
    C: Matrix
    covariance: Matrix

    def followed_by(self, certain: Matrix) -> "RandomStep":
        return replace(self, mean=certain @ self.mean, B=certain @ self.B)

    def spread(self, moment: Matrix) -> Matrix:
        """What the draws add to E[x xᵀ]."""
        return np.asarray(self.B @ (self.covariance * (self.C @ moment @ self.C.T)) @ self.B.T)


class RandomCycle:
    """Steps that repeat, less so many `neutral` directions that every step leaves as they are."""

    def __init__(self, steps: Sequence[RandomStep], neutral: int) -> None:
        self._steps = [steps[0]]
        for step in steps[1:]:
            if len(step.C):
                self._steps.append(step)
            else:
                self._steps[-1] = self._steps[-1].followed_by(step.mean)
        mean = reduce(lambda so_far, A: A @ so_far, (step.mean for step in self._steps))
        balanced, (scales, _) = matrix_balance(mean, permute=False, separate=True)
        order = len(mean)
        directions = np.linalg.svd(balanced - np.eye(order))[2][: order - neutral]
        self._into = scales[:, None] * directions.T
        self._out_of = directions / scales
        self.mean: Matrix = self._out_of @ mean @ self._into
        """Over one cycle."""

        self._worst_moment = np.eye(order - neutral).ravel()  # each search starts from the last

    def growth(self, of_mean: float) -> float:
        """The spectral radius of E[A ⊗ A] over a cycle, given that of E[A] ⊗ E[A].

        The map X → E[A X Aᵀ] is M + N, where M is the mean's part. Both keep X positive, so the
        answer is the λ beyond M's radius at which (λ - M)⁻¹ N has the radius 1 (Damm, Rational
        Matrix Equations in Stochastic Control, 2004). That has no cluster of slow modes, as M has.
        """
        of_mean = max(of_mean, _LEAST_EXCESS)

        def log_gain(log_excess: float) -> float:
            return math.log(self._gain(of_mean, math.exp(log_excess)))

        lower = math.log(max(_PRECISION * abs(math.log(of_mean)), _LEAST_EXCESS))
        found = {lower: log_gain(lower)}
        if found[lower] <= 0:
            return of_mean
        upper = lower
        while found[upper] > 0:  # the gain falls about as 1 / excess
            lower = upper
            upper += found[lower] + 1
            found[upper] = log_gain(upper)
        from scipy.optimize import brentq  # which takes a tenth of a second to import

        root = brentq(lambda s: found.get(s) or log_gain(s), lower, upper, xtol=_PRECISION / 10)
        return of_mean * (1 + math.exp(root))

    def _gain(self, of_mean: float, excess: float) -> float:
        """The radius of (λ - M)⁻¹ N at λ = of_mean (1 + excess), with the series by squaring."""
        growth = of_mean * (1 + excess)
        powers = [self.mean / math.sqrt(growth)]
        order = len(self.mean)
        terms = order + _SERIES_END / math.log1p(excess)
        while 2 ** len(powers) < terms:
            powers.append(powers[-1] @ powers[-1])

        def applied(vector: Matrix) -> Matrix:
            total = self._spread(vector.reshape(order, order)) / growth
            for power in powers:
                total = total + power @ total @ power.T
            return total.ravel()

        start = applied(self._worst_moment)
        if not np.isfinite(start).all():
            raise np.linalg.LinAlgError("the mean square overflows")
        if not start.any():
            return _LEAST_EXCESS
        if order == 1:
            return float(start[0])
        operator = LinearOperator((order**2, order**2), applied, dtype=float)
        vectors = min(_KRYLOV_VECTORS, order**2)
        largest, moments = eigs(operator, 1, v0=start, ncv=vectors, tol=_PRECISION / 10)
        self._worst_moment = moments[:, 0].real + _OTHER_DIRECTIONS * np.eye(order).ravel() / order
        return max(float(abs(largest[0])), _LEAST_EXCESS)

    def _spread(self, moment: Matrix) -> Matrix:
        """N: what the draws of a whole cycle add to E[x xᵀ]."""
        whole = self._into @ moment @ self._into.T
        added = self._steps[0].spread(whole)
        for before, step in zip(self._steps, self._steps[1:], strict=False):
            whole = before.mean @ whole @ before.mean.T
            added = step.mean @ added @ step.mean.T + step.spread(whole + added)
        return np.asarray(self._out_of @ added @ self._out_of.T)
