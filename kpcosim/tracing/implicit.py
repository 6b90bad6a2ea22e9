"""Newton's method, with a sparse linear solve, as straight-line code.

CasADi's own symbolic solve is a dense QR within each block, whose size grows with the cube of the
number of nodes. On a grid's sparse matrix this grows linearly.
"""

import heapq
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from kpcosim.tracing.methods import Array
from kpcosim.tracing.traced import Traced

Column = Any


def newton(residual: Callable[[Array], Array], guess: Array, steps: int) -> Array:
    """A fixed number of steps, so that the work of a sample is bounded. One, if that is exact."""
    if not len(guess):
        return guess
    if not isinstance(guess, Traced):
        return _by_differences(residual, guess, steps)
    x = Traced(ca.SX.sym("x", len(guess)), guess.shape)
    value = Traced.of(residual(x)).value
    jacobian = ca.jacobian(value, x.value)
    found = guess.value
    improved = x.value - solve(jacobian, value)
    for _ in range(steps if ca.depends_on(jacobian, x.value) else 1):
        found = ca.substitute(improved, x.value, found)
    return Traced(found, guess.shape)


def _by_differences(residual: Callable[[Array], Array], x: Array, steps: int) -> Array:
    for _ in range(steps):
        value = residual(x)
        nudges = 1e-7 * np.maximum(abs(x), 1.0)
        jacobian = np.array([residual(x + nudge) - value for nudge in np.diag(nudges)]).T / nudges
        x = x - (step := np.linalg.solve(jacobian, value))
        if (abs(step) <= 1e-3 * nudges).all():
            break
    return x


def solve(matrix: Column, right: Column) -> Column:
    """Gaussian elimination on the diagonal, emptiest row first.

    There is no pivoting, so the matrix must be a positive definite one plus a skew one, up to the
    scaling of its rows. The implicit midpoint step of a passive loop is.
    """
    size = matrix.shape[0]
    rows: list[dict[int, Column]] = [{} for _ in range(size)]
    users: list[set[int]] = [set() for _ in range(size)]
    for i, j, entry in zip(*matrix.sparsity().get_triplet(), matrix.nonzeros(), strict=True):
        rows[i][j] = entry
        users[j].add(i)
    b = ca.vertsplit(ca.densify(right))

    queue = sorted((len(row), i) for i, row in enumerate(rows))
    done: dict[int, None] = {}
    while queue:
        count, k = heapq.heappop(queue)
        if k in done or count != len(rows[k]):
            continue
        done[k] = None
        inverse = 1 / rows[k].pop(k)
        rows[k] = {j: entry * inverse for j, entry in rows[k].items()}
        b[k] = b[k] * inverse
        for i in sorted(i for i in users[k] if i not in done):
            factor = rows[i].pop(k)
            for j, entry in rows[k].items():
                rows[i][j] = rows[i].get(j, 0) - factor * entry
                users[j].add(i)
            b[i] = b[i] - factor * b[k]
            heapq.heappush(queue, (len(rows[i]), i))

    for k in reversed(done):
        for j, entry in rows[k].items():
            b[k] = b[k] - entry * b[j]
    return ca.vertcat(*b)
