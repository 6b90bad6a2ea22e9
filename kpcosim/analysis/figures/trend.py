"""The value that a signal tends to, from a parabola through the end of its run."""

from typing import NamedTuple

import numpy as np

from kpcosim.base.signals import Vector
from kpcosim.simulation.envelope import Envelope

# A term counts if it is this many times the scatter. That is strict, since a loop turns noise into
# slow waves, which no number of bins averages out.
_SIGNIFICANT = 10
_LEAST_BINS = 12  # four for each term of the parabola
# The logarithm of the slope's fall over half of the window. A battery's sag has less.
_LEAST_DECAY = 1e-4


class Trend(NamedTuple):
    """For each element of a signal, in its unit."""

    final_value: Vector
    drift: Vector
    """How far it has moved in the last quarter, if that shows no end. Else 0."""


def trend(envelope: Envelope, name: str, since: float) -> Trend:
    """From the last quarter of the time after `since`, or else from its second half."""
    duration = envelope.ends[-1] - since
    near = _extrapolated(envelope, name, duration / 4)
    if not near.drift.any():
        return near
    # Noise can hide a bend that the whole second half shows.
    far = _extrapolated(envelope, name, duration / 2)
    shows_end = (near.drift > 0) & (far.drift == 0) & (far.final_value != near.final_value)
    final_value = np.where(shows_end, far.final_value, near.final_value)
    return Trend(final_value, np.where(shows_end, 0.0, near.drift))


def _extrapolated(envelope: Envelope, name: str, window: float) -> Trend:
    """Fit a parabola to the last `window` seconds by least squares, and go on as an exponential.

    With the time x from −1 to 1, y = a + b x + c x² starts an exponential of the rate −2c/b. At
    x = 1 that has b exp(−rate) / rate left to go.
    """
    last = envelope.last(name)
    end = envelope.ends[-1]
    late = envelope.starts >= end - window
    if late.sum() < _LEAST_BINS:
        return Trend(last, np.zeros_like(last))

    times = (envelope.starts + envelope.ends)[late] / 2
    x = (times - end) / (window / 2) + 1
    y = (envelope.lowest(name)[late] + envelope.highest(name)[late]) / 2 - last
    powers = x[:, None] ** np.arange(3)
    terms = np.linalg.pinv(powers) @ y
    scatter = (y - powers @ terms).std(axis=0)
    _, slope, bend = np.where(abs(terms) > _SIGNIFICANT * scatter, terms, 0.0)

    rate = -2 * bend / np.where(slope, slope, np.inf)
    decays = rate > _LEAST_DECAY
    remaining = np.zeros_like(last)
    remaining[decays] = slope[decays] * np.exp(-rate[decays]) / rate[decays]
    return Trend(last + remaining, np.where(decays, 0.0, 2 * abs(slope)))
