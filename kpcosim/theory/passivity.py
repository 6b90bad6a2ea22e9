"""The three kinds of passivity of a discrete map, each checked against a storage function."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from kpcosim.base.signals import Vector
from kpcosim.errors import InputError
from kpcosim.theory.maps import DiscreteMap, as_vector, next_state, output_of, stored
from kpcosim.theory.search import Box, Inequality, Step, Verdict, box, search

_AT_REST = 1e-9  # of a state and its range: the most that an equilibrium may move in a step


def check_incremental(
    system: DiscreteMap,
    storage: Callable[[Vector, Vector], float],
    *,
    states: Box,
    inputs: Box,
    samples: int = 500,
    seed: int = 0,
    tolerance: float = 1e-9,
) -> Verdict:
    """ΔS(x, x′) ≤ (u − u′)ᵀ(y − y′), with S ≥ 0 and S(x, x) = 0.

    Args:
        system: The map.
        storage: The storage function S(x, x′).
        states: The lowest and the highest x that are tried.
        inputs: The lowest and the highest u that are tried.
        samples: How many random points are tried. The worst is then improved on.
        seed: Of those points.
        tolerance: An excess counts if it is above this share of the size of the terms.

    Returns:
        The verdict, with a counterexample if one was found.

    Raises:
        InputError: An argument is wrong, or a function returns a wrong size or no finite number.

    Example:
        >>> lag = theory.DiscreteMap(
        ...     step=lambda x, u: (x + 2 * u) / 3, output=lambda x, u: (2 * x + u) / 3, period=1.0
        ... )
        >>> box = {"states": (-1, 1), "inputs": (-1, 1)}
        >>> theory.check_incremental(lag, lambda a, b: (a - b) ** 2 / 2, **box).passive
        True
    """

    def step(x: Vector, u: Vector, x_other: Vector, u_other: Vector) -> Step:
        after = stored(storage, next_state(system, x, u), next_state(system, x_other, u_other))
        flow = output_of(system, x, u) - output_of(system, x_other, u_other)
        return Step(stored(storage, x, x_other), after, u - u_other, flow)

    X = box("states", states)
    U = box("inputs", inputs)
    boxes = {"x": X, "u": U, "x_other": X, "u_other": U}
    inequality = Inequality(step, boxes, system.period, lambda p: stored(storage, p["x"], p["x"]))
    return search(inequality, samples, seed, tolerance)


def check_krasovskii(
    system: DiscreteMap,
    storage: Callable[[Vector, Vector], float],
    *,
    equilibrium: tuple[ArrayLike, ArrayLike] | None = None,
    states: Box,
    inputs: Box,
    samples: int = 500,
    seed: int = 0,
    tolerance: float = 1e-9,
) -> Verdict:
    """ΔS(x, u) ≤ Δuᵀz, with S ≥ 0, and S(x*, u*) = 0 if an `equilibrium` (x*, u*) is given.

    Args:
        system: The map.
        storage: The storage function S(x, u).
        equilibrium: The pair (x*, u*).
        states: The lowest and the highest x that are tried.
        inputs: The lowest and the highest u that are tried.
        samples: How many random points are tried. The worst is then improved on.
        seed: Of those points.
        tolerance: An excess counts if it is above this share of the size of the terms.

    Returns:
        The verdict, with a counterexample if one was found.

    Raises:
        InputError: An argument is wrong, or a function returns a wrong size or no finite number.

    Example:
        >>> lag = theory.DiscreteMap(
        ...     step=lambda x, u: (x + 2 * u) / 3, output=lambda x, u: (2 * x + u) / 3, period=1.0
        ... )
        >>> box = {"states": (-1, 1), "inputs": (-1, 1)}
        >>> theory.check_krasovskii(lag, lambda x, u: (u - x) ** 2 / 4.5, **box).passive
        True
    """

    def step(x: Vector, u: Vector, u_next: Vector) -> Step:
        x_next = next_state(system, x, u)
        if system.krasovskii_output is None:
            z = (output_of(system, x_next, u_next) - output_of(system, x, u)) / system.period
        else:
            given = system.krasovskii_output(x.copy(), u.copy(), u_next.copy())
            z = as_vector("What krasovskii_output returns", given, len(u))
        before = stored(storage, x, u)
        after = stored(storage, x_next, u_next)
        return Step(before, after, (u_next - u) / system.period, z)

    X = box("states", states)
    U = box("inputs", inputs)
    zero = 0.0
    if equilibrium is not None:
        zero = stored(storage, *_rest(system, equilibrium, X, U))
    inequality = Inequality(step, {"x": X, "u": U, "u_next": U}, system.period, lambda _: zero)
    return search(inequality, samples, seed, tolerance)


def check_shifted(
    system: DiscreteMap,
    storage: Callable[[Vector], float],
    *,
    equilibrium: tuple[ArrayLike, ArrayLike],
    states: Box,
    inputs: Box,
    samples: int = 500,
    seed: int = 0,
    tolerance: float = 1e-9,
) -> Verdict:
    """ΔS(x) ≤ (u − u*)ᵀ(y − y*), with S ≥ 0 and S(x*) = 0 at the `equilibrium` (x*, u*).

    Args:
        system: The map.
        storage: The storage function S(x).
        equilibrium: The pair (x*, u*).
        states: The lowest and the highest x that are tried.
        inputs: The lowest and the highest u that are tried.
        samples: How many random points are tried. The worst is then improved on.
        seed: Of those points.
        tolerance: An excess counts if it is above this share of the size of the terms.

    Returns:
        The verdict, with a counterexample if one was found.

    Raises:
        InputError: An argument is wrong, or a function returns a wrong size or no finite number.

    Example:
        >>> lag = theory.DiscreteMap(
        ...     step=lambda x, u: (x + 2 * u) / 3, output=lambda x, u: (2 * x + u) / 3, period=1.0
        ... )
        >>> box = {"states": (-1, 1), "inputs": (-1, 1)}
        >>> theory.check_shifted(lag, lambda x: x**2 / 2, equilibrium=(0, 0), **box).passive
        True
    """
    X = box("states", states)
    U = box("inputs", inputs)
    x_star, u_star = _rest(system, equilibrium, X, U)
    y_star = output_of(system, x_star, u_star)

    def step(x: Vector, u: Vector) -> Step:
        before = stored(storage, x)
        after = stored(storage, next_state(system, x, u))
        return Step(before, after, u - u_star, output_of(system, x, u) - y_star)

    zero = stored(storage, x_star)
    inequality = Inequality(step, {"x": X, "u": U}, system.period, lambda _: zero)
    return search(inequality, samples, seed, tolerance)


def _rest(
    system: DiscreteMap,
    equilibrium: tuple[ArrayLike, ArrayLike],
    states: tuple[Vector, Vector],
    inputs: tuple[Vector, Vector],
) -> tuple[Vector, Vector]:
    try:
        state, given_input = equilibrium
    except (TypeError, ValueError):
        raise InputError("equilibrium must be a pair (x*, u*).") from None
    x = as_vector("x*", state, len(states[0]))
    u = as_vector("u*", given_input, len(inputs[0]))
    moved = abs(next_state(system, x, u) - x)
    if (moved > _AT_REST * (abs(x) + np.ptp(states, axis=0))).any():
        raise InputError(
            f"equilibrium is none: one step moves state {moved.argmax() + 1} by {moved.max():.3g}. "
            "Write (x*, u*) with step(x*, u*) = x*."
        )
    return x, u
