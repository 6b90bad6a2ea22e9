"""The search for a point at which a dissipation inequality fails."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kpcosim.base.signals import Layout, Vector
from kpcosim.errors import InputError
from kpcosim.theory.maps import as_vector

Box = tuple[ArrayLike, ArrayLike]
"""The lowest and the highest value of each element."""

_FLOOR = 1e-3  # of the terms' typical size: near an equilibrium all of them are round-off
_TINY = 1e-300  # stands for zero in a divisor


@dataclass(frozen=True, eq=False)
class Verdict:
    """True in an `if` where no counterexample was found. That is evidence, and no proof."""

    passive: bool
    reason: str
    """What failed, or nothing."""

    point: Mapping[str, Vector]
    """The counterexample, or else the point that came nearest to being one."""

    excess: float
    """The change in storage less the supply, at that point."""

    def __bool__(self) -> bool:
        return self.passive


class Step(NamedTuple):
    """The storage before and after one step, and the two factors of the supply over it."""

    before: float
    after: float
    effort: Vector
    flow: Vector


@dataclass(frozen=True)
class Inequality:
    step: Callable[..., Step]
    """Takes an argument for each of `boxes`."""

    boxes: Mapping[str, tuple[Vector, Vector]]
    period: float
    zero: Callable[[Mapping[str, Vector]], float]
    """The storage where it must vanish, which may depend on the point that is tried."""


class _TriedPoint(NamedTuple):
    point: dict[str, Vector]
    excess: float
    """The change in storage less the supply."""

    size: float
    """Of the terms that `excess` is made of."""

    least_storage: float


def box(name: str, ends: Box) -> tuple[Vector, Vector]:
    try:
        lowest, highest = ends
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a pair (lowest, highest) of arrays.") from None
    lower = as_vector(f"The lowest of {name}", lowest)
    upper = as_vector(f"The highest of {name}", highest, len(lower))
    if (lower > upper).any():
        raise InputError(f"{name} must be (lowest, highest), in that order.")
    return lower, upper


def search(inequality: Inequality, samples: int, seed: int, tolerance: float) -> Verdict:
    """Try random points, then climb from the worst: a violation may fill little of the box.

    A point's score is its excess over the size of its terms. The climb is L-BFGS-B.
    """
    from scipy.optimize import minimize

    if not isinstance(samples, Integral) or samples < 1:
        raise InputError(f"samples is {samples!r}. Write a whole number above 0.")
    if not 0 <= tolerance < 1:
        raise InputError(f"tolerance is {tolerance!r}. Write a number from 0 to below 1.")
    boxes = inequality.boxes
    period = inequality.period
    layout = Layout({name: len(lower) for name, (lower, _) in boxes.items()})
    lower, upper = (np.concatenate(ends) for ends in zip(*boxes.values(), strict=True))
    tried: list[_TriedPoint] = []

    def attempt(shares: Vector) -> tuple[float, float]:
        point = layout.split(lower + shares * (upper - lower))
        before, after, effort, flow = inequality.step(*point.values())
        excess = (after - before) / period - float(effort @ flow)
        size = (abs(after) + abs(before)) / period + float(abs(effort) @ abs(flow))
        tried.append(_TriedPoint(point, excess, size, min(before, after)))
        return excess, size

    starts = np.random.default_rng(seed).random((samples, layout.size))
    excesses, sizes = np.array([attempt(shares) for shares in starts]).T
    floor = _FLOOR * float(np.median(sizes)) or _TINY
    scores = excesses / (sizes + floor)
    spread = float(abs(scores).max())
    if scores.max() <= tolerance < spread:

        def descent(shares: Vector) -> float:
            excess, size = attempt(shares)
            return -excess / (size + floor) / spread

        minimize(
            descent,
            starts[scores.argmax()],
            method="L-BFGS-B",
            bounds=[(0, 1)] * layout.size,
            options={"maxfun": 2 * samples, "eps": 1e-6, "ftol": 1e-14, "gtol": 1e-10},
        )

    return _verdict(inequality, tried, floor, tolerance)


def _verdict(
    inequality: Inequality, tried: list[_TriedPoint], floor: float, tolerance: float
) -> Verdict:
    period = inequality.period
    point, excess, _, least = min(tried, key=lambda trial: trial.least_storage)
    if least < -tolerance * floor * period:
        return Verdict(False, f"The storage is negative: {least:.6g}.", point, excess)
    point, excess, size, _ = max(tried, key=lambda trial: trial.excess / (trial.size + floor))
    zero = inequality.zero(point)
    if abs(zero) > tolerance * floor * period / _FLOOR:
        return Verdict(False, f"The storage is {zero:.6g} where it must be 0.", point, excess)
    if excess > tolerance * (size + floor):
        return Verdict(False, f"The storage outgrows the supply by {excess:.6g}.", point, excess)
    return Verdict(True, "", point, excess)
