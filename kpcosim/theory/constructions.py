"""From incremental passivity to Krasovskii passivity, and from that to shifted passivity."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from kpcosim.signals import Vector
from kpcosim.theory.maps import DiscreteMap, as_vector, next_state, stored

_NODES = 6  # of the Gauss-Legendre rule
_STEP = 1e-4  # of a central difference, relative to the input


def krasovskii_from_incremental(
    system: DiscreteMap, storage: Callable[[Vector, Vector], float]
) -> Callable[[Vector, Vector], float]:
    """S_K(x, u) = S_I(x, step(x, u)) / δ², a Krasovskii storage function for z = Δy."""

    def krasovskii(x: Vector, u: Vector) -> float:
        x, u = as_vector("x", x), as_vector("u", u)
        return stored(storage, x, next_state(system, x, u)) / system.period**2

    return krasovskii


def shifted_from_krasovskii(
    system: DiscreteMap, storage: Callable[[Vector, Vector], float], u_star: ArrayLike
) -> tuple[DiscreteMap, Callable[[Vector], float]]:
    """The same map with an output for which it is shifted passive, and S_S(x) = δ² S_K(x, u*).

    The output is δ times the mean, along the line from u* to u, of the gradient of
    S_K(step(x, ·), u*). It is found numerically.
    """
    rest, delta = as_vector("u_star", u_star), system.period
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)

    def shifted(x: Vector) -> float:
        return delta**2 * stored(storage, as_vector("x", x), rest)

    def output(x: Vector, u: Vector) -> Vector:
        x, u = as_vector("x", x), as_vector("u", u, len(rest))
        line, steps = u - rest, _STEP * np.maximum(np.maximum(abs(u), abs(rest)), 1.0)

        def reached(v: Vector) -> float:
            return shifted(next_state(system, x, v)) / delta

        def gradient(v: Vector) -> Vector:
            rises = np.array([reached(v + step) - reached(v - step) for step in np.diag(steps)])
            return np.asarray(rises / (2 * steps))

        y = weights / 2 @ np.array([gradient(rest + (1 + node) / 2 * line) for node in nodes])
        if (abs(line) > steps).any():
            # Along the line the integral is known, and the theorem needs just that part exactly.
            y += line * (reached(u) - reached(rest) - line @ y) / (line @ line)
        return np.asarray(y)

    return DiscreteMap(step=system.step, output=output, period=delta), shifted
