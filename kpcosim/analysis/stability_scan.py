"""The search for the first unstable period. Stability can be lost and regained as δ grows."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from kpcosim.analysis.linear_loop import LinearLoop

_ROUND_OFF = 1e-11  # growth in one sample that is no more than the error of an eigenvalue
_WIDEST, _NARROWEST = 0.1, 0.004  # strides, as shares of the period
_PHASE = 0.25  # radians by which a ringing mode may turn further in one stride
_APPROACH = 0.7  # of its distance from the unit circle, that a pole may move in one stride
_RINGS_FOR = 4.0  # time constants
_PRECISION = 1e-5
_DECADES_DOWN = 6


def first_unstable_period(
    loop: LinearLoop, own_period: float, longest: float, progress: Callable[[float], None]
) -> float | None:
    """None if the loop is stable up to `longest`, and 0 if no period is short enough."""

    def stable(period: float) -> bool:
        return _inside(loop.poles(period))

    poles = loop.plant_poles
    if loop.continuous_poles is not None:
        poles = np.append(poles, loop.continuous_poles)
        if (loop.continuous_decay_rate() or 0.0) < -1e-9 * abs(poles).max():
            return 0.0
    # Sampling is no fault of modes that die out between samples, however fast they are.
    lively = abs(poles[abs(poles.imag) > abs(poles.real) / 2]).max(initial=1 / own_period)
    shortest = min(own_period, longest, 1 / lively) / 10 / (1 + loop.delay)
    for _ in range(_DECADES_DOWN):
        if stable(shortest):
            break
        shortest /= 10
    else:
        return 0.0

    period, sampled, safe = shortest, loop.poles(shortest), _NARROWEST
    while period < longest:
        progress(math.log(period / shortest) / math.log(longest / shortest))
        ringing = abs(poles.imag[-poles.real * period < _RINGS_FOR]).max(initial=1e-300)
        turning = _PHASE / ringing / period / (1 + loop.delay)
        stride = np.clip(min(turning, safe), _NARROWEST, _WIDEST)
        ahead = min(period * (1 + stride), own_period if period < own_period else longest, longest)
        before, sampled = sampled, loop.poles(ahead)
        if not _inside(sampled):
            return boundary(stable, period, ahead, _PRECISION)
        period, safe = ahead, (ahead / period - 1) * _further_strides(before, sampled)
    return None


def _inside(poles: NDArray[np.complex128]) -> bool:
    return bool((abs(poles) < 1 + _ROUND_OFF).all())


def _further_strides(before: NDArray[np.complex128], now: NDArray[np.complex128]) -> float:
    """How many more strides like the last the poles can go, at their pace, and stay inside.

    The slowest mode alone does not tell: a lightly damped one can leave the circle and return,
    within a few percent of the period, as it passes half the sampling frequency.
    """
    moved = abs(now[:, None] - before).min(axis=1, initial=np.inf)
    room = _APPROACH * (1 + _ROUND_OFF - abs(now))
    return float((room / np.maximum(moved, 1e-300)).min(initial=4.0))


def boundary(stable: Callable[[float], bool], good: float, bad: float, precision: float) -> float:
    """Bisection between a stable period and an unstable one."""
    while bad > good * (1 + precision):
        middle = math.sqrt(good * bad)
        good, bad = (middle, bad) if stable(middle) else (good, middle)
    return float(bad)
