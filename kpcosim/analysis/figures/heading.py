"""Where a signal is bound, by the parabola through its last quarter."""

import numpy as np

from kpcosim.base.signals import Vector
from kpcosim.simulation.envelope import Envelope

_SURE = 10  # times the scatter. A loop turns noise into slow waves, which no count of bins averages
_LEAST_BINS = 12
_LEAST_BEND = 1e-4  # the logarithm of a slope's fall over `half`: a battery's sag has less


def heading(envelope: Envelope, name: str, since: float) -> tuple[Vector, Vector]:
    """The value that it tends to. Where it drifts with no end in sight, also by how much it has."""
    goal, adrift = _by_parabola(envelope, name, (envelope.ends[-1] - since) / 8)
    if not adrift.any():
        return goal, adrift
    # Noise can hide a bend that the whole second half shows.
    farther, still_adrift = _by_parabola(envelope, name, (envelope.ends[-1] - since) / 4)
    ends = (adrift > 0) & (still_adrift == 0) & (farther != goal)
    return np.where(ends, farther, goal), np.where(ends, 0.0, adrift)


def _by_parabola(envelope: Envelope, name: str, half: float) -> tuple[Vector, Vector]:
    """Through the last two times `half` seconds."""
    last = envelope.last(name)
    end = envelope.ends[-1]
    late = envelope.starts >= end - 2 * half
    if late.sum() < _LEAST_BINS:
        return last, 0 * last
    times = ((envelope.starts + envelope.ends)[late] / 2 - end) / half + 1
    middles = (envelope.lowest(name)[late] + envelope.highest(name)[late]) / 2 - last
    powers = times[:, None] ** np.arange(3)
    terms = np.linalg.pinv(powers) @ middles
    scatter = (middles - powers @ terms).std(axis=0)
    _, slope, bend = np.where(abs(terms) > _SURE * scatter, terms, 0.0)
    decay = -2 * bend / np.where(slope, slope, np.inf)
    ends = decay > _LEAST_BEND
    to_go = slope * np.exp(-decay, where=ends, out=0 * decay) / np.where(ends, decay, 1.0)
    return last + to_go, np.where(ends, 0.0, 2 * abs(slope))
