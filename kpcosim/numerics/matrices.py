"""Matrices that are dense where they are small and sparse where they are large."""

import math
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import expm, lapack
from scipy.sparse.linalg import splu

from kpcosim.base.signals import Matrix, Vector

AnyMatrix = Any
Mask = NDArray[np.bool_]

SMALL = 300
"""Up to this many rows and columns, the bookkeeping of a sparse matrix costs more than it saves."""

_NEGLIGIBLE = 1e-17  # beside the 1 on a step's diagonal
_TAYLOR_NORM = 0.25  # up to which so many terms give the exponential to round-off
_TAYLOR_TERMS = 12
_EQUILIBRATIONS = 8  # each halves the logarithm of the spread of the rows' and columns' sizes
_REGULARIZATION = 1e-14  # on the diagonal, so that a singular matrix can be factorized
_FIRST_NULLITY = 32  # is looked for at first, and then four times as many each time
_SPARE_VECTORS = 4
_DENSE_SPEED = 12  # a product of matrices with one entry in so many is faster dense


def dense(matrix: AnyMatrix) -> Matrix:
    if type(matrix) is np.ndarray:
        return matrix
    return np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix)


def compact(matrix: AnyMatrix) -> AnyMatrix:
    return dense(matrix) if max(matrix.shape) <= SMALL else sparse.csr_array(matrix)


def diagonal(values: Vector) -> AnyMatrix:
    return np.diag(values) if len(values) <= SMALL else sparse.diags_array(values, format="csr")


def blocks(rows: Sequence[Sequence[AnyMatrix]], sizes: Sequence[int]) -> AnyMatrix:
    """A square matrix from blocks with these numbers of rows and columns. None is zero."""
    if sum(sizes) > SMALL:
        return _sparse_blocks(rows, sizes)
    whole = np.zeros((sum(sizes), sum(sizes)))
    ends = list(accumulate(sizes))
    for row, bottom, m in zip(rows, ends, sizes, strict=True):
        for block, right, n in zip(row, ends, sizes, strict=True):
            if block is not None:
                whole[bottom - m : bottom, right - n : right] = dense(block)
    return whole


def _sparse_blocks(rows: Sequence[Sequence[AnyMatrix]], sizes: Sequence[int]) -> AnyMatrix:
    filled = []
    for row, m in zip(rows, sizes, strict=True):
        pairs = zip(row, sizes, strict=True)
        filled.append([sparse.csr_array((m, n) if block is None else block) for block, n in pairs])
    return sparse.block_array(filled, format="csr")


def stacked(rows: Sequence[AnyMatrix]) -> AnyMatrix:
    if all(isinstance(row, np.ndarray) for row in rows):
        return np.vstack(rows)
    return sparse.vstack([sparse.csr_array(row) for row in rows], format="csr")


def exponential(matrix: AnyMatrix) -> AnyMatrix:
    """Of a sparse matrix it is sparse, since what is far below the round-off is dropped.

    That one is by scaling and squaring of Taylor's series. It squares e^M − 1 and not e^M, which
    keeps the digits of the slow modes.
    """
    if isinstance(matrix, np.ndarray):
        # States in volts, amperes and whatever else an FMU uses differ by orders of magnitude.
        balanced, _, _, scale, _ = lapack.dgebal(np.asarray_chkfinite(matrix), scale=1, permute=0)
        return scale[:, None] * expm(balanced) / scale
    norm = abs(matrix).sum(axis=1).max()
    halvings = math.ceil(math.log2(max(norm / _TAYLOR_NORM, 1.0)))
    small = matrix / 2.0**halvings
    term = small
    change = small
    for k in range(2, _TAYLOR_TERMS + 1):
        term = thinned(term @ small / k)
        change = change + term
    size = matrix.shape[0]
    for _ in range(halvings):
        if change.nnz * _DENSE_SPEED > size**2:
            change = dense(change)
        change = thinned(2 * change + change @ change)
    return change + sparse.eye_array(size, format="csr")


def thinned(matrix: AnyMatrix) -> AnyMatrix:
    """Sparse, and without its negligible entries. One that is sparse already is changed."""
    if isinstance(matrix, np.ndarray):
        return sparse.csr_array(np.where(abs(matrix) < _NEGLIGIBLE, 0.0, matrix))
    matrix.data[abs(matrix.data) < _NEGLIGIBLE] = 0.0
    matrix.eliminate_zeros()
    return matrix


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
    acted_on_by = links.T
    while True:
        more = ends | (acted_on_by @ ends > 0)
        if (more == ends).all():
            return ends
        ends = more


def nullity(matrix: AnyMatrix, most: int, accuracy: float) -> int:
    """How many directions, up to `most`, a square matrix takes to zero, whatever their units.

    One step of inverse iteration on random vectors leaves nothing but the null space, and what is
    nearest to it. The singular values on that space are then compared with `accuracy`.
    """
    size = matrix.shape[0]
    rng = np.random.default_rng(0)
    matrix = _equilibrated(matrix)
    solve = solver(matrix + diagonal(_REGULARIZATION * rng.uniform(1, 2, size)))
    tried = min(most, _FIRST_NULLITY)
    while True:
        basis = solve(rng.standard_normal((size, min(tried + _SPARE_VECTORS, size))))
        if not np.isfinite(basis).all():
            return 0
        images = np.linalg.svd(matrix @ np.linalg.qr(basis)[0], compute_uv=False)
        found = int((images < accuracy).sum())
        if found <= tried or tried >= most:
            return min(found, most)
        tried *= 4


def _equilibrated(matrix: AnyMatrix) -> AnyMatrix:
    """Ruiz's scaling, after which the largest entry of each row and column is near 1."""

    def factors(axis: int) -> Vector:
        largest = dense(abs(matrix).max(axis=axis)).ravel()
        return np.where(largest > 0, largest, 1.0) ** -0.5

    for _ in range(_EQUILIBRATIONS):
        matrix = factors(axis=1)[:, None] * matrix * factors(axis=0)
    return matrix
