"""The eigenvalues that decide whether a large sparse step x ← M x is stable.

A slow mode lies too near 1, among too many others, for powers of M to tell it from a growing one.
But (z − a)/(1 − a z) maps the unit disk onto itself, and sends the modes near a to 0. A product of
such maps, one for each time scale, soon leaves only what grows or is lightly damped.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from kpcosim.base.signals import Matrix
from kpcosim.numerics.matrices import AnyMatrix, solver

Operator = Callable[[Any], Any]

_NEAR_ONE = 1e-8  # the least shift from 1 that finds the slowest modes
_CLEAR_OF_NEUTRAL = 100  # the shift is so many times the distance within which a mode is neutral
_SPACING = 40.0  # between the time scales
_FAST_GAP = 0.3  # from 1: plain steps remove the modes beyond it, so they need no map
_PLAIN_STEPS = 8
_MOST_SWEEPS = 120
_DECIDED = 1e7  # by which a vector has shrunk or grown

_BASIS = 24  # vectors of Arnoldi's method
_EXHAUSTED = 1e-12  # a new vector this short is round-off, and the basis is complete

_CANDIDATES = 2  # so many of the least damped modes are refined
_SHIFTS = 4
_STEPS_PER_SHIFT = 8
_ROUND_OFF = 1e-13  # of an eigenvalue near 1
_CONVERGED = 1e-7  # the residual, as a share of the eigenvalue's distance from 1

# The estimate of the growth.
_POWERS = (4, 16)  # a higher one costs more than all eigenvalues do
_FIRST_POWERS = 4  # are applied to the start, which takes the fast modes out of it
_MOST_VECTORS = 48
_COMPARED_EVERY = 8  # vectors
_CLEARLY = 3  # times the last change, by which the estimate may still be off


def dominant_eigenvalues(matrix: AnyMatrix, neutral: float) -> NDArray[np.complex128]:
    """The slowest and the least damped, without those within `neutral` of 1.

    The slowest comes from Arnoldi's method with a shift near 1. The least damped come from the
    same method on the product of maps, and are refined by inverse iteration.
    """
    M = sparse.csr_array(matrix)
    identity = sparse.eye_array(matrix.shape[0], format="csr")
    shift = max(_NEAR_ONE, _CLEAR_OF_NEUTRAL * neutral)
    inverse = solver(M - (1 + shift) * identity)

    def without_neutral(x: Any) -> Any:
        """(M − 1)/(M − 1 − shift) x"""
        return x + shift * inverse(x)

    x = np.random.default_rng(0).standard_normal(M.shape[0])
    x = without_neutral(without_neutral(x))
    slow_shape = _ritz_vectors(lambda x: without_neutral(inverse(x)), inverse(x))[0]
    image = inverse(slow_shape.real) + 1j * inverse(slow_shape.imag)
    slowest = 1 + shift + 1 / np.vdot(slow_shape, image)
    least_gap = min(1.0, max(abs(slowest - 1), neutral))
    maps = [(1 - gap, solver(M - identity / (1 - gap))) for gap in _gaps(least_gap)]

    def sweep(x: Any) -> Any:
        for a, solve in maps:
            x = (x + (1 / a - a) * solve(x)) / a
        for _ in range(_PLAIN_STEPS):
            x = M @ x
        return without_neutral(x)

    first_norm = np.linalg.norm(x)
    for _ in range(_MOST_SWEEPS):
        x = sweep(x)
        growth = np.linalg.norm(x) / first_norm
        if not 1 / _DECIDED < growth < _DECIDED:
            break
    found = [slowest]
    for shape in _ritz_vectors(sweep, x)[:_CANDIDATES]:
        found += _refined(M, identity, shape)
    poles = np.array(found, dtype=complex)
    is_neutral = abs(poles - 1) <= neutral
    return np.asarray(poles[~is_neutral])


def _gaps(least: float) -> list[float]:
    """1 − a for each map: from a little above the slowest mode's, one for each time scale."""
    gaps = least * _SPACING ** np.arange(0.3, 10)
    return list(gaps[gaps < _FAST_GAP])


def _ritz_vectors(operator: Operator, start: Any) -> list[Any]:
    """Those of the largest values first, and one of each conjugate pair."""
    *_, (basis, H) = _arnoldi(operator, start, _BASIS)
    values, vectors = np.linalg.eig(H)
    order = [i for i in np.argsort(-abs(values)) if values[i].imag >= 0]
    return [vectors[:, i] @ basis for i in order]


def _arnoldi(operator: Operator, start: Any, most: int) -> Iterator[tuple[Matrix, Matrix]]:
    """Arnoldi's method. After each step: the basis by rows, and the operator in that basis."""
    basis = np.zeros((most + 1, len(start)))
    H = np.zeros((most + 1, most))
    basis[0] = start / np.linalg.norm(start)
    largest = 0.0
    for j in range(most):
        known = basis[: j + 1]
        x = operator(basis[j])
        largest = max(largest, math.sqrt(x @ x))
        for _ in range(2):  # one pass of Gram-Schmidt leaves too much round-off
            parts = known @ x
            H[: j + 1, j] += parts
            x = x - parts @ known
        length = math.sqrt(x @ x)
        yield known, H[: j + 1, : j + 1]
        if not length > _EXHAUSTED * largest:
            return
        H[j + 1, j] = length
        basis[j + 1] = x / length


def estimated_growth(
    matrix: AnyMatrix, accuracy: float, matters: tuple[float, float] = (-math.inf, math.inf)
) -> float | None:
    """The logarithm of the spectral radius, to about this relative accuracy. None if not found.

    It is for a search that tries many matrices, and no proof: it can miss a mode. Arnoldi's method
    runs on ever higher powers of the matrix, until more vectors no longer change its largest value.
    One that is clearly outside the range that `matters` is returned as soon as that is seen.
    """
    least, most = matters
    start = np.random.default_rng(0).standard_normal(matrix.shape[0])
    with np.errstate(all="ignore"):
        for power in _POWERS:
            operator = partial(_stepped, matrix, power)
            for _ in range(_FIRST_POWERS):
                start = operator(start / np.linalg.norm(start))
            before = math.nan
            for _, H in _arnoldi(operator, start, _MOST_VECTORS):
                if not np.isfinite(H[0, -1]):
                    return None
                if len(H) % _COMPARED_EVERY:
                    continue
                growth = float(np.log(abs(np.linalg.eigvals(H)).max())) / power
                error = abs(growth - before)
                is_outside = not least - _CLEARLY * error <= growth <= most + _CLEARLY * error
                if error <= accuracy * abs(growth) or (is_outside and math.isfinite(error)):
                    return growth
                before = growth
    return None


def _stepped(matrix: AnyMatrix, count: int, x: Any) -> Any:
    for _ in range(count):
        x = matrix @ x
    return x


def _refined(M: AnyMatrix, identity: AnyMatrix, shape: Any) -> list[complex]:
    """The eigenvalue that inverse iteration finds from near its vector, and its conjugate.

    The shift is the Rayleigh quotient. The list is empty if it does not converge.
    """
    x = shape.astype(complex)
    for _ in range(_SHIFTS):
        shift = np.vdot(x, M @ x) + _ROUND_OFF  # so that the matrix is not singular
        solve = solver(M - shift * identity)
        for _ in range(_STEPS_PER_SHIFT):
            y = solve(x)
            value = shift + 1 / np.vdot(x, y)
            x = y / np.linalg.norm(y)
        residual = np.linalg.norm(M @ x - value * x)
        if residual < _CONVERGED * abs(value - 1) + _ROUND_OFF:
            return [value, value.conjugate()]
    return []
