"""How fast the mean square decays in a loop with jitter or losses: computed, or else estimated."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kpcosim.numerics.ensemble import can_estimate, estimated_growth
from kpcosim.numerics.mean_square import RandomCycle, can_compute
from kpcosim.numerics.random_steps import RandomChain

_LEAST_GROWTH = 1e-300

# Up to these a mean square takes some hundredths of a second.
_CHEAP_PRODUCTS = 300
_CHEAP_ORDER = 100


class TooCostly(Exception):
    """Even an estimate is. Its text says why."""


class RandomLoop(NamedTuple):
    """The steps of a loop until they repeat."""

    cycle: RandomChain
    order: int
    span: float
    """In seconds."""

    why_approximate: str | None = None


@dataclass(frozen=True)
class MeanSquare:
    decay_rate: float
    """In 1/s, of the root of the mean square."""

    why_estimated: str | None = None
    error: float = 0.0
    """In 1/s, by which chance may have moved the estimate."""

    costly: bool = False
    """Whether it takes too long to be found at hundreds of periods."""

    @property
    def undecided(self) -> bool:
        return abs(self.decay_rate) < self.error


def mean_square(loops: Sequence[RandomLoop], neutral: int, certain_rate: float) -> MeanSquare:
    """The least stable of these. `certain_rate` is the decay with no chance. Raises TooCostly."""
    found = [_mean_square(loop, neutral, certain_rate) for loop in loops]
    worst = min(found, key=lambda each: each.decay_rate)
    return replace(worst, costly=any(each.costly for each in found))


def _mean_square(loop: RandomLoop, neutral: int, certain_rate: float) -> MeanSquare:
    to_rate = -1 / (2 * loop.span)
    if can_compute(loop.cycle, loop.order):
        cycle = RandomCycle(loop.cycle, neutral)
        of_mean = abs(np.linalg.eigvals(cycle.mean)).max(initial=0.0) ** 2
        growth = max(cycle.growth(of_mean), _LEAST_GROWTH)
        costly = loop.cycle.products > _CHEAP_PRODUCTS or loop.order > _CHEAP_ORDER
        return MeanSquare(to_rate * math.log(growth), loop.why_approximate, costly=costly)
    if not can_estimate(loop.cycle):
        raise TooCostly("the loop is too large even for an estimate")
    estimate = estimated_growth(loop.cycle, loop.order, certain_rate / to_rate)
    return MeanSquare(
        decay_rate=to_rate * estimate.growth,
        why_estimated=loop.why_approximate or "the loop is too large to compute it",
        error=abs(to_rate) * estimate.error,
        costly=True,
    )


def listed(effects: Sequence[str]) -> str:
    """As "jitter, lost samples and lost exchanges"."""
    *others, last = effects
    return f"{', '.join(others)} and {last}" if others else last


def mean_square_remarks(found: MeanSquare, effects: Sequence[str]) -> list[str]:
    remarks = [f"That holds in the mean square, with {listed(effects)}."]
    if found.decay_rate < 0:
        remarks.append("One run may look calm between rare bursts.")
    if found.why_estimated:
        remarks.append(f"The mean square is an estimate, because {found.why_estimated}.")
    return remarks
