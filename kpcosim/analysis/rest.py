"""Where a plant rests under a continuous law."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from kpcosim.numerics.equilibrium import Dynamics, find_equilibrium
from kpcosim.numerics.solvers.closed_loop import ContinuousLaw
from kpcosim.signals import Layout, Matrix, Vector


class OpenLoop(Protocol):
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


def find_rest(plant: OpenLoop, law: ContinuousLaw, references: Vector, start: Rest) -> Rest:
    """The unknowns are x, c and u. The equation for u is algebraic."""
    measured, still = plant.outputs.indices(law.measured), np.zeros(law.measured.size)
    cuts = [len(start.x), len(start.x) + len(start.c)]
    moving = np.ones((len(start.x), 1), dtype=bool)

    def rates(z: Vector) -> Vector:
        x, c, u = np.split(z, cuts)
        dx, y = plant.evaluate(x, u)
        (dc,) = law.rates(c, y[measured], still, references)
        (wanted,) = law.output(c, y[measured], references)
        return np.concatenate([dx * moving[:, 0], dc, wanted - u])

    def jacobian(z: Vector) -> Matrix:
        x, c, u = np.split(z, cuts)
        m = plant.evaluate(x, u)[1][measured]
        A, B, C, D = plant.jacobians(x, u)
        C, D, columns = C[measured], D[measured], [len(c), len(c) + len(m)]
        moving[:, 0] = coupled_states(A, C)
        Gc, Gm, _ = np.hsplit(law.rates.jacobian(c, m, still, references), columns)
        Oc, Om, _ = np.hsplit(law.output.jacobian(c, m, references), columns)
        return np.block(
            [
                [A * moving, np.zeros((len(x), len(c))), B * moving],
                [Gm @ C, Gc, Gm @ D],
                [Om @ C, Oc, Om @ D - np.eye(len(u))],
            ]
        )

    def accept(z: Vector) -> Vector:
        x, c, u = np.split(z, cuts)
        return np.concatenate([plant.accept(x, u), c, u])

    nominals = np.concatenate([plant.nominals, law.nominals, np.ones(len(start.u))])
    mass = np.where(np.arange(len(nominals)) < cuts[1], 1.0, 0.0)
    system = Dynamics(rates, jacobian, mass, nominals, accept)
    return Rest(*np.split(find_equilibrium(system, np.r_[start.x, start.c, start.u]), cuts))
