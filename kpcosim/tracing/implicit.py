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

_DIFFERENCE = 1e-7  # of a value: near the root of round-off, as is best for a forward difference
_CONVERGED = 1e-3  # of that difference: a smaller step of Newton's method changes nothing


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
    is_linear = not ca.depends_on(jacobian, x.value)
    for _ in range(1 if is_linear else steps):
        found = ca.substitute(improved, x.value, found)
    return Traced(found, guess.shape)


def _by_differences(residual: Callable[[Array], Array], x: Array, steps: int) -> Array:
    """Newton's method on plain numbers, with the Jacobian by forward differences."""
    for _ in range(steps):
        value = residual(x)
        differences = _DIFFERENCE * np.maximum(abs(x), 1.0)
        changes = [residual(x + difference) - value for difference in np.diag(differences)]
        jacobian = np.array(changes).T / differences
        step = np.linalg.solve(jacobian, value)
        x = x - step
        if (abs(step) <= _CONVERGED * differences).all():
            break
    return x


def solve(matrix: Column, right: Column) -> Column:
    """Gaussian elimination on the diagonal, emptiest row first.

    There is no pivoting, so the matrix must be a positive definite one plus a skew one, up to the
    scaling of its rows. The implicit midpoint step of a passive loop is.
    """
    size = matrix.shape[0]
    rows: list[dict[int, Column]] = [{} for _ in range(size)]
    rows_of_column: list[set[int]] = [set() for _ in range(size)]
    for i, j, entry in zip(*matrix.sparsity().get_triplet(), matrix.nonzeros(), strict=True):
        rows[i][j] = entry
        rows_of_column[j].add(i)
    b = ca.vertsplit(ca.densify(right))

    queue = sorted((len(row), i) for i, row in enumerate(rows))
    done: dict[int, None] = {}
    while queue:
        count, k = heapq.heappop(queue)
        if k in done or count != len(rows[k]):  # an entry from before the row changed
            continue
        done[k] = None
        inverse = 1 / rows[k].pop(k)
        rows[k] = {j: entry * inverse for j, entry in rows[k].items()}
        b[k] = b[k] * inverse
        for i in sorted(i for i in rows_of_column[k] if i not in done):
            factor = rows[i].pop(k)
            for j, entry in rows[k].items():
                rows[i][j] = rows[i].get(j, 0) - factor * entry
                rows_of_column[j].add(i)
            b[i] = b[i] - factor * b[k]
            heapq.heappush(queue, (len(rows[i]), i))

    for k in reversed(done):  # back substitution
        for j, entry in rows[k].items():
            b[k] = b[k] - entry * b[j]
    return ca.vertcat(*b)
