"""Matrices that are dense where they are small and sparse where they are large."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from kpcosim.signals import Matrix, Vector

AnyMatrix = Any
Mask = NDArray[np.bool_]

SMALL = 150
"""Up to this many rows and columns, the bookkeeping of a sparse matrix costs more than it saves."""


def dense(matrix: AnyMatrix) -> Matrix:
    return np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix)


def compact(matrix: AnyMatrix) -> AnyMatrix:
    return dense(matrix) if max(matrix.shape) <= SMALL else sparse.csr_array(matrix)


def diagonal(values: Vector) -> AnyMatrix:
    return np.diag(values) if len(values) <= SMALL else sparse.diags_array(values, format="csr")


def blocks(rows: Sequence[Sequence[AnyMatrix]], sizes: Sequence[int]) -> AnyMatrix:
    """A square matrix from blocks with these numbers of rows and columns. None is zero."""
    if sum(sizes) > SMALL:
        return sparse.block_array(
            [
                [
                    sparse.csr_array((m, n) if b is None else b)
                    for b, n in zip(row, sizes, strict=True)
                ]
                for row, m in zip(rows, sizes, strict=True)
            ],
            format="csr",
        )
    whole, ends = np.zeros((sum(sizes), sum(sizes))), np.cumsum(sizes).tolist()
    for row, bottom, m in zip(rows, ends, sizes, strict=True):
        for block, right, n in zip(row, ends, sizes, strict=True):
            if block is not None:
                whole[bottom - m : bottom, right - n : right] = dense(block)
    return whole


def solver(matrix: AnyMatrix) -> Callable[[Any], Any]:
    """Factorizes once. What it gives for a singular matrix is not finite."""
    if isinstance(matrix, np.ndarray):
        factors, pivots, _ = lapack.dgetrf(matrix)
        return lambda right: lapack.dgetrs(factors, pivots, right)[0]
    try:
        return splu(sparse.csc_array(matrix)).solve
    except RuntimeError:
        return lambda right: right * np.nan


def upstream(links: AnyMatrix, ends: Mask) -> Mask:
    """The ends, and all that reaches one. Entry (i, j) of `links` is positive if j acts on i."""
    while ((more := ends | (ends @ links > 0)) != ends).any():
        ends = more
    return ends


def nullity(matrix: AnyMatrix, most: int, accuracy: float) -> int:
    """How many directions, up to `most`, a square matrix takes to zero, whatever their units."""
    size, rng = matrix.shape[0], np.random.default_rng(0)
    for _ in range(8):  # Ruiz's equilibration
        rows, columns = (dense(abs(matrix).max(axis=axis)).ravel() for axis in (1, 0))
        left, right = (np.where(each > 0, each, 1.0) ** -0.5 for each in (rows, columns))
        matrix = left[:, None] * matrix * right
    # One step of inverse iteration leaves nothing but the null space, and what is nearest to it.
    solve = solver(matrix + diagonal(1e-14 * rng.uniform(1, 2, size)))
    basis = solve(rng.standard_normal((size, min(most + 4, size))))
    if not np.isfinite(basis).all():
        return 0
    images = np.linalg.svd(matrix @ np.linalg.qr(basis)[0], compute_uv=False)
    return min(int((images < accuracy).sum()), most)
