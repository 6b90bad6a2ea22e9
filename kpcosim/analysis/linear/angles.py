"""The angles ωδ, in radians per sample, at which a loop's sensitivity is first looked at.

A mode's rate is here the logarithm of its pole over one sample.
"""

import math

import numpy as np

from kpcosim.analysis.linear.linear_loop import Poles
from kpcosim.base.signals import Vector

_SHARP = 0.3  # a mode with less damping than this may peak between two points
_AROUND_POLE = np.array([-4, -2, -1, -0.5, 0, 0.5, 1, 2, 4])  # in widths of its resonance
_LEAST_RATE = 1e-12  # a pole that is nearer to 1 has no digits left
_BELOW_PI = 3.1415  # at π the sensitivity is real, so just below it Im S is round-off


def slowest_rate(rates: Poles) -> float:
    return float(max(abs(rates).min(initial=1.0), _LEAST_RATE))


def around_resonances(rates: Poles) -> Vector:
    sharp = rates[(rates.imag > 0) & (abs(rates.real) < _SHARP * rates.imag)]
    return np.asarray((sharp.imag[:, None] + sharp.real[:, None] * _AROUND_POLE).ravel())


def angle_grid(lowest: float, per_decade: int, even_points: int, others: Vector) -> Vector:
    """From `lowest` to π, in order: a logarithmic grid, an even one, and the others."""
    decades = math.log10(math.pi / lowest)
    logarithmic = np.geomspace(lowest, math.pi, round(per_decade * decades))
    even = np.linspace(0, math.pi, even_points)
    angles = np.concatenate([logarithmic, even, others])
    inside = angles[(angles >= lowest) & (angles < _BELOW_PI)]
    return np.append(np.unique(inside), math.pi)
