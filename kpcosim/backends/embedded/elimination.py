"""Gaussian elimination that tells which equations depend on each other, whatever the parameters."""

import math
from collections.abc import Iterator, Sequence

import casadi as ca
import numpy as np

from kpcosim.backends.embedded.scalars import symbols
from kpcosim.backends.embedded.sorting import column

Row = dict[int, float]  # by column. NaN is a factor that changes during the run
_CANCELLED = 1e-11


def factors(expressions: Sequence[ca.SX], unknowns: Sequence[ca.SX], steady: set[int]) -> list[Row]:
    """The Jacobian, with parameters that have no special relation to each other."""
    jacobian = ca.jacobian(column(expressions), column(unknowns))
    entries = jacobian.nonzeros()
    known = ca.symvar(jacobian)
    point = np.random.default_rng(0).uniform(0.5, 0.9, len(known))
    numbers = ca.Function("f", [column(known)], [column(entries)])(point).nonzeros()
    rows: list[Row] = [{} for _ in expressions]
    for i, j, entry, number in zip(
        *jacobian.sparsity().get_triplet(), entries, numbers, strict=True
    ):
        # A zero at one point, as of `if R > 1 then R else 0`, may not be one at others.
        is_generic = math.isfinite(number) and number != 0
        if not (entry.is_constant() or (is_generic and symbols(entry) <= steady)):
            rows[i][j] = math.nan
        elif number:
            rows[i][j] = number
    return rows


def subtract(row: Row, share: float, other: Row) -> None:
    for j, value in other.items():
        before = row.get(j, 0.0)
        change = share * value
        row[j] = before - change
        if abs(row[j]) <= _CANCELLED * abs(change):
            del row[j]


def eliminate(rows: dict[int, Row], i: int, j: int) -> Iterator[tuple[int, float]]:
    """Takes row i out, and column j out of the others. Gives those, with the share of i in each."""
    pivot = rows.pop(i)
    size = pivot.pop(j)
    for k, row in rows.items():
        if j in row:
            share = row.pop(j) / size
            subtract(row, share, pivot)
            yield k, share


def dependent(matrix: Sequence[Row]) -> tuple[Row, dict[int, int]] | None:
    """Weights with which some rows without NaN add up to zero, and each row's pivot."""
    rows = {i: dict(row) for i, row in enumerate(matrix) if not any(map(math.isnan, row.values()))}
    weights = {i: {i: 1.0} for i in rows}
    pivots: dict[int, int] = {}
    while rows:
        i = min(rows, key=lambda k: len(rows[k]))
        if not rows[i]:
            return weights[i], pivots
        pivots[i] = max(rows[i], key=lambda j: abs(rows[i][j]))
        for k, share in eliminate(rows, i, pivots[i]):
            subtract(weights[k], share, weights[i])
    return None
