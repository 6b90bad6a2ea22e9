"""Gaussian elimination that tells which equations depend on each other, whatever the parameters."""

import math
from collections.abc import Sequence

import casadi as ca
import numpy as np

from kpcosim.backends.embedded.scalars import symbols
from kpcosim.backends.embedded.sorting import column

Row = dict[int, float]  # by column. NaN is a factor that changes during the run
_CANCELLED = 1e-11  # of its terms: a smaller difference is their round-off
_GENERIC = (0.5, 0.9)  # values of parameters at which roots, logarithms and arcsines all exist


def factors(expressions: Sequence[ca.SX], unknowns: Sequence[ca.SX], steady: set[int]) -> list[Row]:
    """The Jacobian, with random parameters, which have no special relation to each other."""
    jacobian = ca.jacobian(column(expressions), column(unknowns))
    entries = jacobian.nonzeros()
    known = ca.symvar(jacobian)
    point = np.random.default_rng(0).uniform(*_GENERIC, len(known))
    numbers = ca.Function("f", [column(known)], [column(entries)])(point).nonzeros()
    rows: list[Row] = [{} for _ in expressions]
    row_numbers, column_numbers = jacobian.sparsity().get_triplet()
    for i, j, entry, number in zip(row_numbers, column_numbers, entries, numbers, strict=True):
        # A zero at one point, as of `if R > 1 then R else 0`, may not be one at others.
        is_generic = math.isfinite(number) and number != 0
        is_steady = entry.is_constant() or (is_generic and symbols(entry) <= steady)
        if not is_steady:
            rows[i][j] = math.nan
        elif number:
            rows[i][j] = number
    return rows


def subtract(row: Row, share: float, other: Row) -> None:
    """In place, `row -= share * other`. What cancels is left out."""
    for j, value in other.items():
        before = row.get(j, 0.0)
        change = share * value
        row[j] = before - change
        if abs(row[j]) <= _CANCELLED * abs(change):
            del row[j]


def eliminate(rows: dict[int, Row], i: int, j: int) -> dict[int, float]:
    """Takes row i out, and column j out of the others. Gives those, with the share of i in each."""
    pivot = rows.pop(i)
    size = pivot.pop(j)
    shares = {}
    for k, row in rows.items():
        if j in row:
            shares[k] = row.pop(j) / size
            subtract(row, shares[k], pivot)
    return shares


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
        for k, share in eliminate(rows, i, pivots[i]).items():
            subtract(weights[k], share, weights[i])
    return None
