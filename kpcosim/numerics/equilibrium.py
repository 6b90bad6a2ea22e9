"""Where a system rests, found by following it with ever longer implicit Euler steps.

Newton's method alone can land on a grid's low-voltage branch, and fails where the rest points form
a family. Implicit steps keep to the system's own way and to what it conserves, and once they are
long they are Newton steps, which reach an unstable equilibrium too.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csc_array, diags_array
from scipy.sparse.linalg import splu

from kpcosim.errors import SimulationError
from kpcosim.signals import Vector

_FIRST_STEP, _LONGEST_STEP, _SHORTEST_STEP = 1e-6, 1e5, 1e-13  # seconds
_MOST_STEPS = 600
_CONVERGED, _ROUND_OFF = 1e-7, 1e-14
_NONLINEARITY = 0.2  # the share of a step that its Newton correction may be


class NoEquilibrium(SimulationError):
    """The message says why."""


@dataclass(frozen=True)
class Dynamics:
    """mass ż = rates(z). An equation without mass is algebraic."""

    rates: Callable[[Vector], Vector]
    jacobian: Callable[[Vector], Any]
    mass: Vector
    nominals: Vector
    accept: Callable[[Vector], Vector] = lambda z: z
    """Lets any switches follow the system to a point, and returns the point after that."""


def find_equilibrium(system: Dynamics, z: Vector) -> Vector:
    """With no mass at all, a short step is a damped Newton step, which keeps to z's branch."""
    moves = system.mass.any()
    step, growth = (_FIRST_STEP, 100.0) if moves else (_LONGEST_STEP, 4.0)

    def size(change: Vector) -> float:
        return float((abs(change) / (system.nominals + abs(z))).max())

    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        jacobian, rates = csc_array(system.jacobian(z)), system.rates(z)
        for _ in range(_MOST_STEPS):
            left = 0.0 if moves else 1 - step / _LONGEST_STEP  # of the residual, after this step
            try:
                solve = splu(csc_array(diags_array(system.mass / step) - jacobian)).solve
                change = solve((1 - left) * rates)
                after = system.rates(z + change) - left * rates
                correction = solve(after - system.mass * change / step)
            except (RuntimeError, SimulationError):
                change = correction = np.full(len(z), np.nan)
            if step == _LONGEST_STEP and size(change) < _ROUND_OFF:
                return z
            if not size(correction) <= _NONLINEARITY * min(size(change), 1.0) + _CONVERGED:
                step, growth = step / 5, 4.0
                if step < _SHORTEST_STEP:
                    break
                continue
            z = system.accept(z + change + correction)
            if step == _LONGEST_STEP and size(change + correction) < _CONVERGED:
                return z
            step = min(step * growth, _LONGEST_STEP)
            jacobian, rates = csc_array(system.jacobian(z)), system.rates(z)
    raise NoEquilibrium("the closed loop comes to no equilibrium")
