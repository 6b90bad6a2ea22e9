"""The semidefinite program of the metric, and the certificate that its dual gives.

    minimize t  over Q ⪰ 0 with trace n,  subject to  W_k ∘ (Q A_k + A_kᵀ Q) ⪯ t I  for each k

W_k are the weights of `plants/metric.py`. With t the program always has an interior, even where a
lossless plant meets the condition only with equality.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_matrix

from kpcosim.base.signals import Flags, Matrix
from kpcosim.plants.metric import weights

_ACCURACY = 1e-11  # asked of the solver, which stops sooner if it can get no further


class ProgramAnswer(NamedTuple):
    metric: Matrix
    least_excess: float
    """A lower bound on t, which is checked here and does not rest on the solver's word."""

    shares: list[float]
    """Of each Jacobian in that bound."""


def solve(jacobians: Matrix, pattern: Flags) -> ProgramAnswer | None:
    """For a stack of Jacobians, in coordinates in which Q is near the identity.

    Q may differ from zero where `pattern` is true. None if the solver fails.
    """
    import clarabel

    count, n, _ = jacobians.shape
    basis = _basis(pattern)
    diagonal = len(basis) == n
    scales = weights(jacobians)
    identity = _packed(np.eye(n))

    # The solver's form is M [q, t] + s = b, with s in the cones.
    blocks = [np.append(np.trace(basis, axis1=1, axis2=2), 0.0)[None]]
    cones = [clarabel.ZeroConeT(1)]
    if diagonal:
        blocks.append(-np.eye(n, n + 1))
        cones.append(clarabel.NonnegativeConeT(n))
    else:
        blocks.append(np.column_stack([-_packed(basis).T, 0 * identity]))
        cones.append(clarabel.PSDTriangleConeT(n))
    for A, scale in zip(jacobians, scales, strict=True):
        products = basis @ A
        terms = _packed(scale * (products + products.swapaxes(1, 2)))
        blocks.append(np.column_stack([terms.T, -identity]))
        cones.append(clarabel.PSDTriangleConeT(n))
    M = csc_matrix(np.vstack(blocks))
    rows, unknowns = M.shape
    b = np.zeros(rows)
    b[0] = n
    cost = np.zeros(unknowns)
    cost[-1] = 1.0

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.chordal_decomposition_enable = False  # so that the duals are those of these cones
    settings.tol_gap_abs = _ACCURACY
    settings.tol_gap_rel = _ACCURACY
    settings.tol_feas = _ACCURACY
    no_quadratic_cost = csc_matrix((unknowns, unknowns))
    found = clarabel.DefaultSolver(no_quadratic_cost, cost, M, b, cones, settings).solve()
    q = np.array(found.x)[:-1]
    packed_duals = np.array(found.z)[-count * len(identity) :].reshape(count, -1)
    if not (np.isfinite(q).all() and np.isfinite(packed_duals).all()):
        return None
    duals = np.array([_semidefinite_part(_unpacked(each, n)) for each in packed_duals])
    traces = np.trace(duals, axis1=1, axis2=2)
    if not traces.sum() > 0:
        return None
    bound = _bound(jacobians, scales * duals / traces.sum(), diagonal)
    return ProgramAnswer(np.tensordot(q, basis, 1), bound, list(traces / traces.sum()))


def _bound(jacobians: Matrix, duals: Matrix, diagonal: bool) -> float:
    """With Z_k ⪰ 0 and S = Σ (A_k Z_k + Z_k A_kᵀ), any Q has Σ ⟨Z_k, Q A_k + A_kᵀ Q⟩ = ⟨Q, S⟩.

    That is at least n λ_min(S). So if S is positive definite, no Q meets the condition at each k.
    """
    half = (jacobians @ duals).sum(axis=0)
    S = half + half.T
    least = S.diagonal().min() if diagonal else np.linalg.eigvalsh(S)[0]
    return float(len(S) * least)


def _basis(pattern: Flags) -> Matrix:
    rows, columns = np.nonzero(np.tril(pattern))
    basis = np.zeros((len(rows), *pattern.shape))
    each = np.arange(len(rows))
    basis[each, rows, columns] = 1.0
    basis[each, columns, rows] = 1.0
    return basis


def _packed(symmetric: Matrix) -> Matrix:
    """Clarabel's vector of a matrix: one triangle, with √2 on the entries off the diagonal."""
    rows, columns = np.tril_indices(symmetric.shape[-1])
    return np.asarray(symmetric[..., rows, columns] * np.where(rows == columns, 1.0, np.sqrt(2)))


def _unpacked(packed: Matrix, n: int) -> Matrix:
    rows, columns = np.tril_indices(n)
    symmetric = np.zeros((n, n))
    symmetric[rows, columns] = packed / np.where(rows == columns, 1.0, np.sqrt(2))
    symmetric[columns, rows] = symmetric[rows, columns]
    return symmetric


def _semidefinite_part(symmetric: Matrix) -> Matrix:
    values, vectors = np.linalg.eigh(symmetric)
    return np.asarray((vectors * values.clip(0)) @ vectors.T)
