"""The paper's condition on a metric Q: Q ∂f/∂x + (∂f/∂x)ᵀ Q ⪯ 0, at points of a plant.

Where it holds, the plant is Krasovskii passive with the storage function ½ ẋᵀ Q ẋ.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kpcosim.base.signals import Matrix, Vector

TOLERANCE = 1e-6
"""By which the condition may be missed, as a share of the rates at which the states that miss it
act on each other. A lossless circuit meets it with equality, so there must be one, and this is the
error of a Jacobian from finite differences."""

_EIGENVALUE_ERROR = 1e-10  # of the largest eigenvalue: more than round-off moves a small one
_MOST_SHOWN = 8  # values of a vector in a message


WrittenMetric = list[float] | list[list[float]]
"""A diagonal, or the rows of a matrix."""


StatedMetric = float | str | list[float | str] | list[list[float | str]]
"""The same or one value, where the name of an FMU's parameter may stand for a number."""


@dataclass(frozen=True)
class PlantPoint:
    """A state and the inputs with it."""

    time: float
    is_rest: bool
    x: Vector
    u: Vector
    v: Vector
    """All the inputs, u among them."""

    A: Matrix
    """∂f/∂x, in 1/s."""

    def __str__(self) -> str:
        when = "at rest under the loads from" if self.is_rest else "in the run at"
        return f"{when} {self.time:.6g} s, with x = {listed(self.x)} and u = {listed(self.u)}"


class Misfit(NamedTuple):
    point: PlantPoint
    growth: float
    """The fastest rate at which the storage can grow there under a held u, in 1/s."""

    def __str__(self) -> str:
        return f"{self.point}, its storage can grow by itself at {self.growth:.3g} 1/s"


def listed(values: Vector) -> str:
    shown = [f"{value:.5g}" for value in values[:_MOST_SHOWN]]
    if len(values) > _MOST_SHOWN:
        shown.append("...")
    return shown[0] if len(shown) == 1 else f"[{', '.join(shown)}]"


def written(metric: Matrix) -> WrittenMetric:
    """As `controller.metric` has it: the diagonal alone, if that is all."""
    is_diagonal = np.count_nonzero(metric) == np.count_nonzero(metric.diagonal())
    values: WrittenMetric = (metric.diagonal() if is_diagonal else metric).tolist()
    return values


def worst_misfit(metric: Matrix, points: Sequence[PlantPoint]) -> Misfit | None:
    """Where a positive definite metric misses the condition by most, if it does anywhere."""
    if not points:
        return None
    jacobians = in_coordinates_of(metric, np.array([point.A for point in points]))
    misses = (excesses(jacobians) > TOLERANCE) | (unstable_rates(jacobians) > 0)
    if not misses.any():
        return None
    growths = np.linalg.eigvalsh(jacobians + jacobians.swapaxes(1, 2))[:, -1]
    worst = int(np.where(misses, growths, -np.inf).argmax())
    return Misfit(points[worst], float(growths[worst]))


def square_root(metric: Matrix) -> Matrix:
    """T with Tᵀ T = Q. The diagonal is taken out first, since its entries may be far apart."""
    sizes = np.sqrt(metric.diagonal())
    values, vectors = np.linalg.eigh(metric / np.outer(sizes, sizes))
    return np.asarray((vectors * np.sqrt(values)) @ vectors.T * sizes)


def in_coordinates_of(metric: Matrix, jacobians: Matrix) -> Matrix:
    """A stack of Jacobians in the coordinates T x, in which this metric is the identity."""
    root = square_root(metric)
    return np.asarray(root @ jacobians @ np.linalg.inv(root))


def weights(jacobians: Matrix) -> Matrix:
    """For each of a stack: 1/√(r_i r_j), where r_i sums the rates in row i and in column i.

    Under them each state counts by its own speed, so a farad's slow growth shows beside the
    round-off of a microhenry's fast oscillation.
    """
    rates = abs(jacobians).sum(axis=1) + abs(jacobians).sum(axis=2)
    scales = 1 / np.sqrt(np.where(rates > 0, rates, 1.0))
    return np.asarray(scales[:, :, None] * scales[:, None, :])


def excesses(jacobians: Matrix) -> Vector:
    """For each of a stack: the largest eigenvalue of the weighted A + Aᵀ, from −1 to 1."""
    weighted = weights(jacobians) * (jacobians + jacobians.swapaxes(1, 2))
    return np.asarray(np.linalg.eigvalsh(weighted)[:, -1])


def unstable_rates(jacobians: Matrix) -> Vector:
    """For each of a stack: how fast its fastest unstable mode grows in 1/s, or 0 with none."""
    poles = np.linalg.eigvals(jacobians)
    errors = TOLERANCE * abs(poles) + _EIGENVALUE_ERROR * abs(poles).max(axis=1, keepdims=True)
    return np.asarray(np.where(poles.real > errors, poles.real, 0.0).max(axis=1))
