"""Where a grid rests. Each function gives I, V, I_line and u by name."""

from collections.abc import Callable, Mapping

import numpy as np

from kpcosim.plants.grid import LOADS, Grid
from kpcosim.signals import Matrix, Vector

Signals = Mapping[str, Vector]


class NoEquilibriumError(ArithmeticError):
    """The loads draw more than the grid can carry at positive voltages."""


def at_voltage(grid: Grid, loads: Signals, V: Vector) -> dict[str, Vector]:
    """The rest point with the given node voltages."""
    G, Il, P = (loads[name] for name in LOADS)
    supplied = G * V + Il + P / V + grid.admittance @ V
    if grid.converter == "boost":
        I, u = supplied * V / grid.source_voltage, 1 - grid.source_voltage / V
    else:
        I, u = supplied, V + grid.resistance * supplied
    return {"I": I, "V": V, "I_line": grid.resting_line_currents(V), "u": u}


def at_input(grid: Grid, loads: Signals, u: Vector) -> dict[str, Vector]:
    """The rest point under a constant input."""
    if grid.converter == "boost":
        if (u >= 1).any():
            raise NoEquilibriumError
        return at_voltage(grid, loads, grid.source_voltage / (1 - u))
    demand = _demand(grid, loads)
    R = grid.resistance

    def residual(V: Vector, share: float) -> tuple[Vector, Matrix]:
        I, dI = demand(V, share)
        return V + R * I - u, np.eye(grid.nodes) + R[:, None] * dI

    return at_voltage(grid, loads, _follow_loads(residual, u, grid.nodes))


def at_consensus(
    grid: Grid, loads: Signals, M: Matrix, reference: Vector, unmatched: Vector
) -> dict[str, Vector]:
    """The buck grid's rest point with M I = α 1 and 1ᵀ M⁻ᵀ (V − V* + `unmatched` I) = 0.

    `unmatched` is the part of the filter's resistance that the feed-forward does not cancel.
    """
    weights = np.linalg.solve(M, np.ones(grid.nodes))
    demand = _demand(grid, loads)

    def residual(unknowns: Vector, share: float) -> tuple[Vector, Matrix]:
        V, alpha = unknowns[:-1], unknowns[-1]
        I, dI = demand(V, share)
        drop = weights @ (unmatched * weights)
        jacobian = np.block([[dI, -weights[:, None]], [weights[None, :], np.full((1, 1), drop)]])
        return np.append(I - alpha * weights, weights @ (V - reference) + alpha * drop), jacobian

    return at_voltage(grid, loads, _follow_loads(residual, np.append(reference, 0), grid.nodes))


def _demand(grid: Grid, loads: Signals) -> Callable[[Vector, float], tuple[Vector, Matrix]]:
    """The current that loads and lines draw, and its Jacobian, at a share of the power loads."""
    G, Il, P = (loads[name] for name in LOADS)
    linear = grid.admittance.toarray() + np.diag(G)
    return lambda V, share: (linear @ V + Il + share * P / V, linear - np.diag(share * P / V**2))


def _follow_loads(
    residual: Callable[[Vector, float], tuple[Vector, Matrix]], guess: Vector, nodes: int
) -> Vector:
    """The voltages, followed from no power load to all of it so as to stay on the upper branch."""
    solution = _newton(residual, guess, 0.0, nodes, reach=np.inf)
    share, stride = 0.0, 1.0
    while solution is not None and stride > 1e-4:
        target = min(1.0, share + stride)
        ahead = _newton(residual, solution, target, nodes, reach=0.2)
        if ahead is None:
            stride /= 4
        elif target == 1.0:
            return ahead[:nodes]
        else:
            solution, share, stride = ahead, target, stride * 2
    raise NoEquilibriumError


def _newton(
    residual: Callable[[Vector, float], tuple[Vector, Matrix]],
    start: Vector,
    share: float,
    nodes: int,
    reach: float,
) -> Vector | None:
    """A root whose voltages are positive and within the fraction `reach` of the start, or None."""
    x = start
    for _ in range(10):
        with np.errstate(all="ignore"):
            value, jacobian = residual(x, share)
        try:
            step = np.linalg.solve(jacobian, value)
        except np.linalg.LinAlgError:
            return None
        x = x - step
        V = x[:nodes]
        if not (V > 0).all() or (abs(V / start[:nodes] - 1) > reach).any():
            return None
        if (abs(step[:nodes]) <= 1e-10 * V).all():
            return x
    return None
