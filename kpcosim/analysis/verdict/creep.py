"""A mode that is slow beside a trial. A pulse leaves it alone, so it is sought after a step."""

import math
from typing import NamedTuple

import numpy as np

from kpcosim.analysis.verdict.fitted_modes import slowest_decay
from kpcosim.base.signals import Matrix

_PARTS = 8
_FLOOR = 0.01  # of the noise that is allowed for
_SURE = 4  # that jitter alone moves no mean so far
_MARKED = 1e-3  # of a signal's response, in each part
_OWN = 0.01  # the decay below which a creep that is not marked is the plant's own, as a battery's
_FAR = 0.02  # of u


class Creep(NamedTuple):
    decay: float | None = None
    """The logarithm of its fall over the whole trial, where that can be told."""

    far: bool = False
    """True if the trial may end far from the loop's rest."""

    hidden: bool = False
    """True if a ringing lasts to the end, under which one could lie."""


def creep(response: Matrix, u: Matrix) -> Creep:
    """From the response to a step, in units of the noise, and the inputs of runs without it."""
    moves = _late_moves(response)
    rows = len(response) // _PARTS
    jitter = np.diff(response[-rows:], 2, axis=0).std(axis=0) / math.sqrt(rows)
    clear = abs(moves) > _FLOOR + _SURE * jitter
    shares = np.where(clear, moves, 0) / (abs(response).max(axis=0) + _FLOOR)
    steady = np.maximum(shares.min(axis=0), -shares.max(axis=0))
    hidden = bool((abs(shares) > _MARKED).any())
    if steady.max() <= 0:
        return Creep(hidden=hidden)
    first, _, last = moves[:, steady.argmax()]
    rough = math.log(first / last) * _PARTS / 2
    marked = bool(steady.max() > _MARKED)
    # The fit is the finer of the two, but may have found another mode.
    decay = (slowest_decay(response) or 0.0) * len(response)
    if not (0 if marked else _OWN) < decay < 1.3 * rough + 0.5:
        return Creep(far=marked, hidden=hidden or abs(rough) > _OWN)
    to_go = abs(_late_moves(u)[-1]) * math.exp(-decay / _PARTS) / -math.expm1(-decay / _PARTS)
    return Creep(decay, far=marked and bool((to_go > _FAR * abs(u).max(axis=0)).any()))


def _late_moves(signals: Matrix) -> Matrix:
    """From each part of the second half to the next, with ripple and ringing averaged out."""
    parts = np.array_split(signals, _PARTS)[_PARTS // 2 :]
    return np.diff([np.average(x, axis=0, weights=np.hanning(len(x))) for x in parts], axis=0)
