"""The eigenvalues that decide whether a large sparse step x ← M x is stable.

A slow mode lies too near 1, among too many others, for powers of M to tell it from a growing one.
But (z − a)/(1 − a z) maps the unit disk onto itself, and sends the modes near a to 0. A product of
such maps, one for each time scale, soon leaves only what grows or is lightly damped.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from kpcosim.numerics.matrices import AnyMatrix, solver

Operator = Callable[[Any], Any]

_NEAR_ONE = 1e-8  # the shift that finds the slowest modes
_SPACING = 40.0  # between the time scales
_BASIS = 24
_MOST_SWEEPS = 120
_PLAIN_STEPS = 8
_DECIDED = 1e7  # by which a vector has shrunk or grown
_CANDIDATES = 2
_POLISHES = 4


def dominant_eigenvalues(matrix: AnyMatrix, neutral: float) -> NDArray[np.complex128]:
    """The slowest and the least damped, without those within `neutral` of 1."""
    M = sparse.csr_array(matrix)
    identity = sparse.eye_array(matrix.shape[0], format="csr")
    shift = max(_NEAR_ONE, 100 * neutral)
    inverse = solver(M - (1 + shift) * identity)

    def moving(x: Any) -> Any:
        """(M − 1)/(M − 1 − shift): without the neutral modes."""
        return x + shift * inverse(x)

    x = moving(moving(np.random.default_rng(0).standard_normal(M.shape[0])))
    shapes = _ritz_vectors(lambda x: moving(inverse(x)), inverse(x))
    found = [1 + shift + 1 / np.vdot(v, inverse(v.real) + 1j * inverse(v.imag)) for v in shapes[:1]]
    slowest = min([1.0, *(max(abs(z - 1), neutral) for z in found)])
    maps = [(1 - gap, solver(M - identity / (1 - gap))) for gap in _gaps(slowest)]

    def sweep(x: Any) -> Any:
        for a, solve in maps:
            x = (x + (1 / a - a) * solve(x)) / a
        for _ in range(_PLAIN_STEPS):
            x = M @ x
        return moving(x)

    first = np.linalg.norm(x)
    for _ in range(_MOST_SWEEPS):
        if not 1 / _DECIDED < np.linalg.norm(x := sweep(x)) / first < _DECIDED:
            break
    for shape in _ritz_vectors(sweep, x)[:_CANDIDATES]:
        found += _polished(M, identity, shape)
    poles = np.array(found, dtype=complex)
    return np.asarray(poles[~(abs(poles - 1) <= neutral)])


def _gaps(slowest: float) -> list[float]:
    gaps = slowest * _SPACING ** np.arange(0.3, 10)
    return list(gaps[gaps < 0.3])


def _ritz_vectors(operator: Operator, start: Any) -> list[Any]:
    """Arnoldi's method: those of the largest values first, and one of each conjugate pair."""
    basis = np.zeros((_BASIS + 1, len(start)))
    H = np.zeros((_BASIS + 1, _BASIS))
    basis[0] = start / np.linalg.norm(start)
    for j in range(_BASIS):
        x = operator(basis[j])
        for _ in range(2):
            H[: j + 1, j] += (parts := basis[: j + 1] @ x)
            x = x - parts @ basis[: j + 1]
        H[j + 1, j] = np.linalg.norm(x)
        if not H[j + 1, j] > 1e-12 * abs(H).max():
            break
        basis[j + 1] = x / H[j + 1, j]
    values, vectors = np.linalg.eig(H[: j + 1, : j + 1])
    order = [i for i in np.argsort(-abs(values)) if values[i].imag >= 0]
    return [vectors[:, i] @ basis[: j + 1] for i in order]


def _polished(M: AnyMatrix, identity: AnyMatrix, shape: Any) -> list[complex]:
    """The eigenvalue that inverse iteration finds from near its vector, if it converges."""
    x = shape.astype(complex)
    for _ in range(_POLISHES):
        near = np.vdot(x, M @ x) + 1e-13
        solve = solver(M - near * identity)
        for _ in range(8):
            y = solve(x)
            value = near + 1 / np.vdot(x, y)
            x = y / np.linalg.norm(y)
        if np.linalg.norm(M @ x - value * x) < 1e-7 * abs(value - 1) + 1e-13:
            return [value, value.conjugate()]
    return []
