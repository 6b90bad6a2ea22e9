"""The growth of the mean square under x' = A x, where each A is drawn independently."""

import math

import numpy as np
from scipy.linalg import matrix_balance
from scipy.sparse.linalg import LinearOperator, eigs

from kpcosim.base.signals import Matrix
from kpcosim.numerics.random_steps import RandomChain

_PRECISION = 1e-4  # of the decay rate: a smaller effect of chance is not sought
_LEAST_EXCESS = 1e-10  # over the mean's growth, which is known no better
_SERIES_END = 40  # time constants, after which a term is round-off
_KRYLOV_VECTORS = 8
_OTHER_DIRECTIONS = 0.1  # in a start, since another part of the system may be the worst next time

# How near the gain comes to 1. The parts of a large grid are alike, and slow to tell apart.
_FINE = 1e-5
_COARSE = 1e-3
_FINE_ORDER = 100
_ROUGH = 0.1  # a tolerance that tells a gain below this, or over its inverse, from 1

# The work is the cube of the order for each product of matrices.
_SERIES_PRODUCTS = 30  # on average
_MOST_WORK = 5e9
_LEAST_COSTED_ORDER = 110  # a cycle of thousands of small products is as slow, in Python


def can_compute(cycle: RandomChain, order: int) -> bool:
    """In seconds. It goes by counts, never by the machine's speed."""
    return (cycle.products + _SERIES_PRODUCTS) * max(order, _LEAST_COSTED_ORDER) ** 3 <= _MOST_WORK


class RandomCycle:
    """Steps that repeat, less so many `neutral` directions that every step leaves as they are."""

    def __init__(self, steps: RandomChain, neutral: int) -> None:
        self._steps = steps
        mean = steps.mean
        balanced, (scales, _) = matrix_balance(mean, permute=False, separate=True)
        order = len(mean)
        directions = np.linalg.svd(balanced - np.eye(order))[2][: order - neutral]
        self._into = scales[:, None] * directions.T
        self._out_of = directions / scales
        self.mean: Matrix = self._out_of @ mean @ self._into
        """Over one cycle."""

        self._tolerance = _FINE if order <= _FINE_ORDER else _COARSE
        self._worst_moment = np.eye(order - neutral).ravel()  # each search starts from the last

    def growth(self, of_mean: float) -> float:
        """The spectral radius of E[A ⊗ A] over a cycle, given that of E[A] ⊗ E[A].

        The map X → E[A X Aᵀ] is M + N, where M is the mean's part. Both keep X positive, so the
        answer is the λ beyond M's radius at which (λ - M)⁻¹ N has the radius 1 (Damm, Rational
        Matrix Equations in Stochastic Control, 2004). That has no cluster of slow modes, as M has.
        """
        of_mean = max(of_mean, _LEAST_EXCESS)
        found: dict[float, float] = {}

        def log_gain(log_excess: float) -> float:
            if log_excess not in found:
                value = math.log(self._gain(of_mean, math.exp(log_excess), self._tolerance))
                found[log_excess] = value if abs(value) > self._tolerance else 0.0
            return found[log_excess]

        lower = math.log(max(_PRECISION * abs(math.log(of_mean)), _LEAST_EXCESS))
        rough = self._gain(of_mean, math.exp(lower), _ROUGH)
        if rough > 1 / _ROUGH:
            found[lower] = math.log(rough)
        if rough < _ROUGH or log_gain(lower) <= 0:
            return of_mean
        upper = lower
        while log_gain(upper) > 0:  # the gain falls about as 1 / excess
            lower = upper
            upper += log_gain(lower) + 1
        from scipy.optimize import brentq  # which takes a tenth of a second to import

        root = brentq(log_gain, lower, upper, xtol=self._tolerance)
        return of_mean * (1 + math.exp(root))

    def _gain(self, of_mean: float, excess: float, tolerance: float) -> float:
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
        largest, moments = eigs(operator, 1, v0=start, ncv=vectors, tol=tolerance)
        self._worst_moment = moments[:, 0].real + _OTHER_DIRECTIONS * np.eye(order).ravel() / order
        return max(float(abs(largest[0])), _LEAST_EXCESS)

    def _spread(self, moment: Matrix) -> Matrix:
        """N: what the draws of a whole cycle add to E[x xᵀ]."""
        added = self._steps.spread(self._into @ moment @ self._into.T)
        return np.asarray(self._out_of @ added @ self._out_of.T)
