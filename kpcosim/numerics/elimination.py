"""A sparse linear solve as straight-line code.

CasADi's own symbolic solve is a dense QR within each block, whose size grows with the cube of the
number of nodes. On a grid's sparse matrix this grows linearly.
"""

import heapq

import casadi as ca

from kpcosim.numerics.tracing import Column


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
