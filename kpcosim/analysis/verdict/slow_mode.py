"""A mode that is slow beside a trial. A pulse hardly excites it, so it is sought after a step."""

import math
from typing import NamedTuple

import numpy as np

from kpcosim.analysis.verdict.fitted_modes import slowest_decay
from kpcosim.base.signals import Matrix

_PARTS = 8  # of a trial: the four of its second half give three changes, enough to see a trend
_NOISE_FLOOR = 0.01  # of the noise that is allowed for: a mean over many rows has far less
_STANDARD_ERRORS = 4  # jitter alone moves no mean so far
_SIGNIFICANT = 1e-3  # of a signal's response, in each part: a smaller change is faint
_PLANT_DRIFT = 0.01  # a faint mode with less decay in a trial is the plant's, as a battery's
_FAR_FROM_REST = 0.02  # of u: with more still to go, the loop may be another one at its rest
# The fit is finer than the estimate from the means, but may have found another mode. It is believed
# up to this factor times the estimate, plus this allowance.
_FIT_FACTOR = 1.3
_FIT_ALLOWANCE = 0.5


class SlowMode(NamedTuple):
    decay: float | None = None
    """The logarithm of its fall over the whole trial, where that can be told."""

    far_from_rest: bool = False
    """True if the trial may end far from the loop's equilibrium."""

    may_be_hidden: bool = False
    """True if a ringing lasts to the end, under which one could lie."""


def slow_mode(response: Matrix, u: Matrix) -> SlowMode:
    """From the response to a step, in units of the noise, and the inputs of runs without it.

    A slow mode moves a signal's mean in one direction through the whole second half of the trial.
    The ratio of the first such change to the last estimates its decay, and a fit refines that.
    """
    changes = _late_changes(response)
    rows = len(response) // _PARTS
    standard_error = np.diff(response[-rows:], 2, axis=0).std(axis=0) / math.sqrt(rows)
    above_noise = abs(changes) > _NOISE_FLOOR + _STANDARD_ERRORS * standard_error
    shares = np.where(above_noise, changes, 0) / (abs(response).max(axis=0) + _NOISE_FLOOR)
    # Of each signal: its least change, which is positive if all have one direction.
    trend = np.maximum(shares.min(axis=0), -shares.max(axis=0))
    still_moves = bool((abs(shares) > _SIGNIFICANT).any())
    if trend.max() <= 0:
        return SlowMode(may_be_hidden=still_moves)

    first, _, last = changes[:, trend.argmax()]
    estimate = math.log(first / last) * _PARTS / 2
    significant = bool(trend.max() > _SIGNIFICANT)
    decay = (slowest_decay(response) or 0.0) * len(response)
    least = 0 if significant else _PLANT_DRIFT
    if not least < decay < _FIT_FACTOR * estimate + _FIT_ALLOWANCE:
        may_be_hidden = still_moves or abs(estimate) > _PLANT_DRIFT
        return SlowMode(far_from_rest=significant, may_be_hidden=may_be_hidden)

    # The changes still to come are a geometric series.
    last_change = abs(_late_changes(u)[-1])
    remaining = last_change * math.exp(-decay / _PARTS) / -math.expm1(-decay / _PARTS)
    is_far = bool((remaining > _FAR_FROM_REST * abs(u).max(axis=0)).any())
    return SlowMode(decay, far_from_rest=significant and is_far)


def _late_changes(signals: Matrix) -> Matrix:
    """From each part of the second half to the next. A Hann window averages out the ringing."""
    parts = np.array_split(signals, _PARTS)[_PARTS // 2 :]
    means = [np.average(part, axis=0, weights=np.hanning(len(part))) for part in parts]
    return np.diff(means, axis=0)
