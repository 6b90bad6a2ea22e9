"""A frequency response on a grid that resolves it, with its peak and its changes of sign."""

import math
from collections.abc import Callable

import numpy as np

from kpcosim.analysis.linear.forced_response import Phasors
from kpcosim.analysis.linear.linear_loop import LinearLoop, logarithm
from kpcosim.base.signals import Flags, Vector

_PER_DECADE = 50
_BELOW_SLOWEST = 100  # times slower than the slowest mode, a response is on its asymptote
_MOST_DECADES = 9  # below half the sampling rate: lower, a step's change is lost in round-off
_ABOVE_RESONANCE = 3  # times the plant's fastest resonance, beyond which none is left to find
_NARROW = 0.1  # the damping ratio below which the grid may step over a resonance
_MOST_RESONANCES = 100  # the narrowest, each of which gets points of its own
_AROUND = np.array([-2, -1, -0.5, 0, 0.5, 1, 2])  # those points, in half-widths from its centre
_SAME = 1e-9  # of a frequency
_MOST_MAXIMA = 8  # the highest on the grid, each of which is narrowed
_ZOOM_POINTS = 17
_ZOOMS = 4  # each narrows 8 times or more, so a frequency is found to about 1e-5


def scan_frequencies(loop: LinearLoop, plant_poles: Phasors) -> Vector:
    """In Hz, from far below the slowest mode to half the sampling rate, or past any resonance."""
    span = loop.span
    nyquist = 0.5 / loop.period
    poles = loop.poles
    modes = logarithm(poles[np.isfinite(poles) & (poles != 0)]) / (2 * np.pi * span)
    ringing = plant_poles[plant_poles.imag > abs(plant_poles.real)] / (2 * np.pi)
    highest = max(nyquist, _ABOVE_RESONANCE * ringing.imag.max(initial=0))
    slowest = abs(modes).min(initial=nyquist)
    lowest = max(slowest / _BELOW_SLOWEST, nyquist / 10**_MOST_DECADES)
    lowest = 10.0 ** math.floor(math.log10(lowest))
    count = math.ceil(_PER_DECADE * math.log10(highest / lowest))
    grid = lowest * 10 ** (np.arange(count) / _PER_DECADE)

    # A pole gives its frequency only up to multiples of the cycle's, so each may be the true one.
    modes = modes[modes.imag != 0]
    aliases = (modes[:, None] + 1j * np.arange(math.ceil(nyquist * span) + 1) / span).ravel()
    resonances = np.append(aliases[(aliases.imag > 0) & (aliases.imag <= highest)], ringing)
    damping = abs(resonances.real) / resonances.imag
    narrowest = np.argsort(damping)[:_MOST_RESONANCES]
    narrow = resonances[narrowest[damping[narrowest] < _NARROW]]
    around = (narrow.imag[:, None] + abs(narrow.real)[:, None] * _AROUND).ravel()
    points = np.concatenate([grid, around[(around > lowest) & (around < highest)], [highest]])
    points = np.sort(points)
    # Points that differ by round-off alone would make false maxima.
    return np.asarray(points[np.diff(np.log(points), prepend=-np.inf) > _SAME])


def highest_point(
    function: Callable[[Vector], Vector], frequencies: Vector, values: Vector
) -> tuple[float, float]:
    """The frequency and the value of a function's maximum, from its `values` on a grid."""
    padded = np.pad(values, 1, constant_values=-np.inf)
    maxima = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]))
    maxima = maxima[np.argsort(-values[maxima])[:_MOST_MAXIMA]]
    low = frequencies[np.maximum(maxima - 1, 0)]
    high = frequencies[np.minimum(maxima + 1, len(values) - 1)]
    rows = np.arange(len(maxima))
    for _ in range(_ZOOMS):
        points = np.linspace(low, high, _ZOOM_POINTS, axis=1)
        found = function(points.ravel()).reshape(points.shape)
        best = found.argmax(axis=1)
        low = points[rows, np.maximum(best - 1, 0)]
        high = points[rows, np.minimum(best + 1, _ZOOM_POINTS - 1)]
    return float(points.flat[found.argmax()]), float(found.max())


def change_points(
    condition: Callable[[Vector], Flags], frequencies: Vector, holds: Flags
) -> Vector:
    """The frequencies at which a condition changes, from where it `holds` on a grid."""
    before = np.flatnonzero(holds[1:] != holds[:-1])
    if not len(before):
        return np.zeros(0)
    low = frequencies[before]
    high = frequencies[before + 1]
    rows = np.arange(len(before))
    for _ in range(_ZOOMS):
        points = np.linspace(low, high, _ZOOM_POINTS, axis=1)
        has_changed = condition(points.ravel()).reshape(points.shape) != holds[before, None]
        has_changed[:, 0] = False  # the ends are known, whatever the round-off
        has_changed[:, -1] = True
        first = has_changed.argmax(axis=1)
        low = points[rows, first - 1]
        high = points[rows, first]
    return np.asarray((low + high) / 2)
