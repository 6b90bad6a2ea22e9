"""Where a plant rests under a continuous law, found by following the loop with ever longer steps.

Newton's method alone can land on a grid's low-voltage branch, and fails where the rest points form
a family. Implicit Euler steps keep to the loop's own way and to what it conserves, and once they
are long they are Newton steps, which reach an unstable equilibrium too.
"""

import warnings
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from kpcosim.errors import SimulationError
from kpcosim.numerics.solvers.closed_loop import ContinuousLaw
from kpcosim.signals import Layout, Matrix, Vector

_FIRST_STEP, _LONGEST_STEP, _SHORTEST_STEP = 1e-6, 1e5, 1e-13  # seconds
_MOST_STEPS = 600
_CONVERGED = 1e-7
_NONLINEARITY = 0.2  # the share of a step that its Newton correction may be


class NoOperatingPoint(SimulationError):
    """There is no equilibrium to linearize at. The message says why."""


class Dynamics(Protocol):
    """ẋ = f(x, u) and y = h(x, u), with the other inputs fixed."""

    outputs: Layout
    nominals: Vector

    def evaluate(self, x: Vector, u: Vector) -> tuple[Vector, Vector]:
        """f and h."""

    def jacobians(self, x: Vector, u: Vector) -> tuple[Matrix, Matrix, Matrix, Matrix]: ...

    def accept(self, x: Vector, u: Vector) -> Vector:
        """Let any switches follow the plant to this point. Returns the state after that."""


@dataclass(frozen=True)
class Rest:
    x: Vector
    c: Vector
    """The law's state."""

    u: Vector


def coupled_states(A: Matrix, C: Matrix) -> NDArray[np.bool_]:
    """All but the states that only count, such as an energy meter's: those never come to rest."""
    coupled = np.ones(len(A), dtype=bool)
    while (idle := coupled & ~(A[coupled].any(axis=0) | C.any(axis=0))).any():
        coupled &= ~idle
    return coupled


def find_rest(plant: Dynamics, law: ContinuousLaw, references: Vector, start: Rest) -> Rest:
    loop = _Loop(plant, law, references, start)
    z, step = np.concatenate([start.x, start.c, start.u]), _FIRST_STEP
    growth = 100.0  # until a step proves too long
    with np.errstate(all="ignore"):
        rates, jacobian, moving = loop.linearize(z)
        for _ in range(_MOST_STEPS):
            change = loop.implicit_step(z, rates, jacobian, moving, step)
            if change is None:
                step, growth = step / 5, 4.0
                if step < _SHORTEST_STEP:
                    break
                continue
            z = loop.accept(z + change)
            if step == _LONGEST_STEP and loop.size(change, z) < _CONVERGED:
                return Rest(*np.split(z, loop.cuts))
            step = min(step * growth, _LONGEST_STEP)
            rates, jacobian, moving = loop.linearize(z)
    raise NoOperatingPoint("the closed loop comes to no equilibrium")


class _Loop:
    """The unknowns z are x, c and u. The equation for u is algebraic."""

    def __init__(
        self, plant: Dynamics, law: ContinuousLaw, references: Vector, start: Rest
    ) -> None:
        self.plant, self.law, self.references = plant, law, references
        self.measured = plant.outputs.indices(law.measured)
        self.still = np.zeros(law.measured.size)
        self.cuts = [len(start.x), len(start.x) + len(start.c)]
        self.nominals = np.concatenate([plant.nominals, law.nominals, np.ones(len(start.u))])
        self.mass = (np.arange(len(self.nominals)) < self.cuts[1]).astype(float)

    def size(self, change: Vector, z: Vector) -> float:
        return float((abs(change) / (self.nominals + abs(z))).max())

    def accept(self, z: Vector) -> Vector:
        x, c, u = np.split(z, self.cuts)
        return np.concatenate([self.plant.accept(x, u), c, u])

    def rates(self, z: Vector) -> Vector:
        x, c, u = np.split(z, self.cuts)
        dx, y = self.plant.evaluate(x, u)
        (dc,) = self.law.rates(c, y[self.measured], self.still, self.references)
        (wanted,) = self.law.output(c, y[self.measured], self.references)
        return np.concatenate([dx, dc, wanted - u])

    def linearize(self, z: Vector) -> tuple[Vector, Matrix, NDArray[np.bool_]]:
        x, c, u = np.split(z, self.cuts)
        law, m = self.law, self.plant.evaluate(x, u)[1][self.measured]
        A, B, C, D = self.plant.jacobians(x, u)
        C, D = C[self.measured], D[self.measured]
        columns = [len(c), len(c) + len(m)]
        rates = law.rates.jacobian(c, m, self.still, self.references)
        output = law.output.jacobian(c, m, self.references)
        (Gc, Gm, _), (Oc, Om, _) = np.hsplit(rates, columns), np.hsplit(output, columns)
        jacobian = np.block(
            [
                [A, np.zeros((len(x), len(c))), B],
                [Gm @ C, Gc, Gm @ D],
                [Om @ C, Oc, Om @ D - np.eye(len(u))],
            ]
        )
        moving = np.concatenate([coupled_states(A, C), np.ones(len(c) + len(u), dtype=bool)])
        return self.rates(z), jacobian, moving

    def implicit_step(
        self, z: Vector, rates: Vector, jacobian: Matrix, moving: NDArray[np.bool_], step: float
    ) -> Vector | None:
        """The change over a step, or None if the step is too long for its linearization."""
        matrix = np.diag(self.mass / step) - jacobian * moving[:, None]
        try:
            with warnings.catch_warnings(action="ignore"):
                solve = splu(csc_array(matrix)).solve
            change: Vector = solve(rates * moving)
            correction: Vector = solve(
                (self.rates(z + change) - self.mass * change / step) * moving
            )
        except (RuntimeError, SimulationError):
            return None
        allowed = _NONLINEARITY * min(self.size(change, z), 1.0) + _CONVERGED
        return change + correction if self.size(correction, z) <= allowed else None
