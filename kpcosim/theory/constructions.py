"""From incremental passivity to Krasovskii passivity, and from that to shifted passivity."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from kpcosim.base.signals import Vector
from kpcosim.theory.maps import DiscreteMap, as_vector, next_state, stored

_NODES = 6  # of the Gauss-Legendre rule
_STEP = 1e-4  # of a central difference, relative to the input


def krasovskii_from_incremental(
    system: DiscreteMap, storage: Callable[[Vector, Vector], float]
) -> Callable[[Vector, Vector], float]:
    """S_K(x, u) = S_I(x, step(x, u)) / δ², a Krasovskii storage function for z = Δy.

    Args:
        system: An incrementally passive map.
        storage: Its incremental storage function S_I(x, x′).

    Returns:
        The function S_K(x, u).

    Raises:
        InputError: When that function is called, if a value is not finite or has a wrong size.

    Example:
        >>> lag = theory.DiscreteMap(
        ...     step=lambda x, u: (x + 2 * u) / 3, output=lambda x, u: (2 * x + u) / 3, period=1.0
        ... )
        >>> theory.krasovskii_from_incremental(lag, lambda a, b: (a - b) ** 2 / 2)(0.0, 3.0)
        2.0
    """

    def krasovskii(x: Vector, u: Vector) -> float:
        x = as_vector("x", x)
        u = as_vector("u", u)
        return stored(storage, x, next_state(system, x, u)) / system.period**2

    return krasovskii


def shifted_from_krasovskii(
    system: DiscreteMap, storage: Callable[[Vector, Vector], float], u_star: ArrayLike
) -> tuple[DiscreteMap, Callable[[Vector], float]]:
    """The same map with an output for which it is shifted passive, and S_S(x) = δ² S_K(x, u*).

    The output is δ times the mean, along the line from u* to u, of the gradient of
    S_K(step(x, ·), u*). It is found numerically.

    Args:
        system: A Krasovskii-passive map.
        storage: Its Krasovskii storage function S_K(x, u).
        u_star: The input at the equilibrium.

    Returns:
        The map with the new output, and the function S_S(x).

    Raises:
        InputError: A value is not finite, or has a wrong size.

    Example:
        >>> lag = theory.DiscreteMap(
        ...     step=lambda x, u: (x + 2 * u) / 3, output=lambda x, u: (2 * x + u) / 3, period=1.0
        ... )
        >>> _, shifted = theory.shifted_from_krasovskii(lag, lambda x, u: (u - x) ** 2 / 4.5, 1.0)
        >>> shifted(4.0)
        2.0
    """
    rest = as_vector("u_star", u_star)
    delta = system.period
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)

    def shifted(x: Vector) -> float:
        return delta**2 * stored(storage, as_vector("x", x), rest)

    def output(x: Vector, u: Vector) -> Vector:
        x = as_vector("x", x)
        u = as_vector("u", u, len(rest))
        line = u - rest
        steps = _STEP * np.maximum(np.maximum(abs(u), abs(rest)), 1.0)

        def reached(v: Vector) -> float:
            return shifted(next_state(system, x, v)) / delta

        def gradient(v: Vector) -> Vector:
            rises = np.array([reached(v + step) - reached(v - step) for step in np.diag(steps)])
            return np.asarray(rises / (2 * steps))

        gradients = np.array([gradient(rest + (1 + node) / 2 * line) for node in nodes])
        y = weights / 2 @ gradients
        if (abs(line) > steps).any():
            # Along the line the integral is known, and the theorem needs just that part exactly.
            y += line * (reached(u) - reached(rest) - line @ y) / (line @ line)
        return np.asarray(y)

    return DiscreteMap(step=system.step, output=output, period=delta), shifted
