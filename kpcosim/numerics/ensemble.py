"""An estimate of how the mean square grows, where E[x xᵀ] itself is too costly to follow.

A few states stand for that matrix by the sum of their own x xᵀ, and each takes its own draws. Left
alone they would soon be typical runs, which miss the rare bursts that make the mean square. So
after each step they are mixed by a random rotation. That keeps the sum, and shares a burst among
all. The growth that is still missed falls as one over their number.
"""

import math
from typing import NamedTuple

import numpy as np

from kpcosim.base.signals import Vector
from kpcosim.numerics.random_steps import RandomChain, random_signs

_STATES = 64
_MISSED = 0.05  # of the growth that chance adds, as found with so many beside the exact method

# How long they are followed. It goes by counts, never by the machine's speed.
_MOST_STEPS = 4000
_LEAST_STEPS = 600
_LEAST_CYCLES = 12
_MULTIPLICATIONS = 1e8  # for each state, which take some seconds for all
_MOST_MULTIPLICATIONS = 2e9  # beyond which there is no estimate
_STEP_OVERHEAD = 1e4  # multiplications that take as long as Python does for a step

_WINDOWS = 9  # of the second half, whose slopes give the error
_STANDARD_ERRORS = 3
_ROUND_OFF = 1e-14  # of a state's square: a smaller change is that of a neutral mode
_DIED_OUT = math.log(1e3)  # a fall from the peak, after which only slow modes are left
_TRANSIENT = 1.0  # a logarithm by which slow modes may rise together before they decay


class GrowthEstimate(NamedTuple):
    """Logarithms of the factor by which the mean square grows in a cycle."""

    growth: float
    error: float


def can_estimate(cycle: RandomChain) -> bool:
    return _cycles(cycle) * _cost(cycle) <= _MOST_MULTIPLICATIONS


def estimated_growth(cycle: RandomChain, order: int, certain: float) -> GrowthEstimate:
    """It is never less than `certain`, the growth with no chance.

    That one stands for the slow modes, which no short run tells apart and chance hardly moves.
    """
    sizes = _changes(cycle, order)
    if not np.isfinite(sizes).all():
        return GrowthEstimate(math.inf, 0.0)
    late = sizes[len(sizes) // 2 :]
    length = max(len(late) // _WINDOWS, 1)
    windows = late[len(late) % length :].reshape(-1, length).mean(axis=1)
    if len(windows) < 3:  # all has died out at once
        return GrowthEstimate(certain, 0.0)
    slopes = np.diff(windows) / length
    slope = float(slopes.mean())
    error = _STANDARD_ERRORS * float(slopes.std(ddof=1)) / math.sqrt(len(slopes))
    if slope - error <= certain and sizes.max() - windows[-1] > _DIED_OUT:
        return GrowthEstimate(certain, 0.0)
    if slope <= certain:
        return GrowthEstimate(certain, max(slope + error - certain, 0.0))
    if 0 < slope * len(late) < _TRANSIENT:
        error = max(error, slope - certain)
    return GrowthEstimate(slope, error + _MISSED * (slope - certain))


def _changes(cycle: RandomChain, order: int) -> Vector:
    """For each cycle, the logarithm of the mean square of what the state has changed by.

    A neutral mode has no part in that change, and a slow one too little to hide a faster one.
    """
    random = np.random.default_rng(0)
    rotation = np.linalg.qr(random.standard_normal((_STATES, _STATES)))[0]
    states = random.standard_normal((order, _STATES))
    scale = 0.0
    sizes = []
    for _ in range(_cycles(cycle)):
        before = states
        for step in cycle.steps:
            mixing = random_signs(random, (_STATES, 1)) * rotation
            states = step.drawn(states, random) @ mixing
            before = before @ mixing
        square = float(np.vdot(states, states))
        change = float(np.sum((states - before) ** 2))
        if not math.isfinite(square + change):
            return np.array([math.inf])
        if square == 0 or change < _ROUND_OFF * square:
            break
        sizes.append(scale + math.log(change))
        scale += math.log(square)
        states /= math.sqrt(square)
    return np.array(sizes)


def _cycles(cycle: RandomChain) -> int:
    steps = len(cycle.steps)
    affordable = min(_MULTIPLICATIONS / _cost(cycle), _MOST_STEPS / steps)
    return math.ceil(max(affordable, _LEAST_STEPS / steps, _LEAST_CYCLES))


def _cost(cycle: RandomChain) -> float:
    return cycle.multiplications + _STEP_OVERHEAD * len(cycle.steps)
