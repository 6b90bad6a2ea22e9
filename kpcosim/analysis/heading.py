"""Where a signal is bound, by the parabola through its last quarter."""

import numpy as np

from kpcosim.signals import Vector
from kpcosim.simulation.envelope import Envelope

_SURE = 5  # standard errors, by which a slope or a bend stands clear of noise and ringing
_LEAST_BINS = 12
_LEAST_BEND = 1e-4  # the logarithm of a slope's fall over an eighth: a battery's sag has less


def heading(envelope: Envelope, name: str, since: float) -> tuple[Vector, Vector]:
    """The value that it tends to. Where it drifts with no end in sight, also by how much it has."""
    last, end = envelope.last(name), envelope.ends[-1]
    half = (end - since) / 8
    late = envelope.starts >= end - 2 * half
    if late.sum() < _LEAST_BINS:
        return last, 0 * last
    times = ((envelope.starts + envelope.ends)[late] / 2 - end) / half + 1
    middles = (envelope.lowest(name)[late] + envelope.highest(name)[late]) / 2 - last
    powers = times[:, None] ** np.arange(3)
    fit = np.linalg.pinv(powers)
    terms = fit @ middles
    errors = np.linalg.norm(fit, axis=1)[:, None] * (middles - powers @ terms).std(axis=0)
    _, slope, bend = np.where(abs(terms) > _SURE * errors, terms, 0.0)
    decay = -2 * bend / np.where(slope, slope, np.inf)
    ends = decay > _LEAST_BEND
    to_go = slope * np.exp(-decay, where=ends, out=0 * decay) / np.where(ends, decay, 1.0)
    return last + to_go, np.where(ends, 0.0, 2 * abs(slope))
