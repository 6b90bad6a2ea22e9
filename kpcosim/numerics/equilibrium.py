"""Where a system rests: by following it in ever longer implicit Euler steps, or by Newton steps.

Implicit steps keep to the system's own way, and so to the branch that a run would reach. Once they
are long they are Newton steps. They can be caught in a limit cycle, which damped Newton steps from
a near guess are not. Both keep what the system conserves, where its rest points form a family.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kpcosim.base.signals import Vector
from kpcosim.errors import SimulationError
from kpcosim.numerics.matrices import AnyMatrix, compact, dense, diagonal, solver

# Of an implicit step, in the system's time scale. The longest is a Newton step.
_FIRST_STEP = 1e-2
_LONGEST_STEP = 1e10
_SHORTEST_STEP = 1e-9

_LEAST_SHARE = 1e-9  # of a Newton step
_FIRST_GROWTH = 100.0  # of a step or of its share, until one has been rejected
_LATER_GROWTH = 4.0
_SHRINKING = 5
_MOST_STEPS = 300
_CONVERGED = 1e-7  # of a state's size; Newton's method leaves about the square of that
_ROUND_OFF = 1e-15  # of the terms of an equation
_NONLINEARITY = 0.2  # the share of a step that its Newton correction may be
_AT_CORNER = 1e-4  # of a state's size: smooth equations are linear over so short a step
_PROGRESS = 0.01  # of the way that is left: far more than the steps about a fold cover


class NoEquilibrium(SimulationError):
    """The message says why."""


@dataclass(frozen=True)
class Dynamics:
    """mass ż = rates(z). An equation without mass is algebraic."""

    rates: Callable[[Vector], Vector]
    jacobian: Callable[[Vector], AnyMatrix]
    """Is asked first at each new point."""

    mass: Vector
    nominals: Vector
    accept: Callable[[Vector], Vector] = lambda z: z
    """Lets any switches follow the system to a point, and returns the point after that."""

    time_scale: float = 1.0
    """In seconds. What takes 1e10 times as long counts as standing still."""


def find_equilibrium(system: Dynamics, z: Vector, *, follow: bool = False) -> Vector:
    """By damped Newton steps, which keep to z's branch, unless it is to `follow` the system.

    A step is accepted if a second solve with the same Jacobian corrects it by little, and then the
    next one is longer. At a corner, such as a limit's, no step is short enough for that. So a very
    short one crosses it uncorrected, and the next has the slopes of the other side.
    Raises NoEquilibrium.
    """
    longest = _LONGEST_STEP * system.time_scale
    step = _FIRST_STEP * system.time_scale if follow else longest
    growth = _FIRST_GROWTH
    share = 1.0
    steps_left = _MOST_STEPS
    renewals_left = len(z)  # so that steps which go round in a circle end
    covered = 0.0  # the shares of Newton steps taken since `steps_left` was set

    def size(change: Vector) -> float:
        return float((abs(change) / (system.nominals + abs(z))).max())

    with np.errstate(all="ignore"):
        jacobian = compact(system.jacobian(z))
        rates = system.rates(z)
        while steps_left:
            steps_left -= 1
            if (abs(rates) <= _ROUND_OFF * (abs(jacobian) @ abs(z))).all():
                return z
            solve = solver(diagonal(system.mass / step) - jacobian)
            change = solve(share * rates)
            error = math.nan
            if np.isfinite(change).all():
                try:
                    after = system.rates(z + change) - (1 - share) * rates
                    correction = solve(after - system.mass * change / step)
                    error = size(correction)
                except SimulationError:  # the model refuses this point
                    pass
            is_linear = error <= _NONLINEARITY * min(size(change), 1.0) + _CONVERGED
            is_at_corner = not is_linear and math.isfinite(error) and size(change) < _AT_CORNER
            if not (is_linear or is_at_corner):
                if follow:
                    step /= _SHRINKING
                else:
                    share /= _SHRINKING
                growth = _LATER_GROWTH
                if step < _SHORTEST_STEP * system.time_scale or share < _LEAST_SHARE:
                    break
                continue
            if is_linear:
                change = change + correction
            z = system.accept(z + change)
            is_whole_newton_step = is_linear and step == longest and share == 1
            if is_whole_newton_step and size(change) < _CONVERGED:
                return z
            if share < 1:
                covered += share
            # Each of many corners takes its own steps.
            if is_at_corner and covered > _PROGRESS and renewals_left:
                renewals_left -= 1
                steps_left = _MOST_STEPS
                covered = 0.0
            step = min(step * growth, longest)
            share = min(share * growth, 1.0)
            jacobian = compact(system.jacobian(z))
            rates = system.rates(z)
    raise NoEquilibrium("the closed loop comes to no equilibrium")


def nearest_root(system: Dynamics, z: Vector) -> Vector:
    """For equations that leave a family of solutions: one near z. Raises NoEquilibrium.

    Gauss-Newton steps of least norm, with each equation scaled by the size of its terms.
    """
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            sizes = system.nominals + abs(z)
            slopes = dense(system.jacobian(z)) * sizes
            terms = abs(slopes).sum(axis=1)
            terms[terms == 0] = 1.0
            errors = system.rates(z) / terms
            if not (np.isfinite(errors).all() and np.isfinite(slopes).all()):
                break
            if abs(errors).max() < 10 * _ROUND_OFF:
                return z
            z = z - sizes * np.linalg.lstsq(slopes / terms[:, None], errors)[0]
    raise NoEquilibrium("the closed loop comes to no equilibrium")
