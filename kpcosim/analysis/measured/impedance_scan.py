"""A measured impedance over a range of frequencies, which are closer where it changes fast."""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from kpcosim.analysis.linear.forced_response import Phasors
from kpcosim.analysis.linear.impedance import ImpedanceCurve
from kpcosim.analysis.measured.impedance_point import CurrentInjection, MeasuredPoint
from kpcosim.base.signals import Vector
from kpcosim.errors import SimulationError

ACCURATE = 0.02
"""The error of a point up to which no warning is given."""

USABLE = 0.1
"""The error beyond which a point has no value."""

_HIGHEST = 0.45  # of the sampling rate: at a half, a sine and its alias are one
_DECADES = 3  # at least, and down to one cycle in the scenario's stop time
_PER_DECADE = 6
_SMOOTH = 0.3  # the change of Z between neighbours, over its size, that a spline follows to 0.5%
_MOST_POINTS = 70
_FINEST = 1.002  # the ratio of two frequencies between which no other is measured
_LEAST_POINTS = 4  # for a cubic

Points = dict[float, MeasuredPoint]


def measure_range(injection: CurrentInjection, progress: Callable[[float], None]) -> Points:
    """By frequency, in Hz."""
    clock = injection.bench.scenario.clock
    highest = min(_HIGHEST / clock.period, injection.highest_frequency)
    lowest = max(min(highest / 10**_DECADES, 1 / clock.stop_time), injection.lowest_frequency)
    if lowest >= highest:
        raise SimulationError("the clocks' periods are too far apart to measure an impedance")
    count = math.ceil(_PER_DECADE * math.log10(highest / lowest)) + _LEAST_POINTS
    points: Points = {}
    pending = np.geomspace(highest, lowest, count).tolist()
    while pending and len(points) < _MOST_POINTS:
        progress(len(points) / _MOST_POINTS)
        add_point(injection, points, pending.pop(0))
        if not pending:
            pending = _widest_gap(points)
    return points


def add_point(injection: CurrentInjection, points: Points, frequency: float) -> MeasuredPoint:
    """The nearest one that is known sets its amplitude."""
    known = usable(points)
    nearest = min(known, key=lambda other: abs(math.log(other / frequency)), default=None)
    expected = None if nearest is None else abs(known[nearest].impedance)
    points[frequency] = injection.measure(frequency, expected)
    return points[frequency]


def usable(points: Points) -> Points:
    """In the order of their frequencies."""
    return {f: points[f] for f in sorted(points) if points[f].error <= USABLE}


def is_resolved(points: Points) -> bool:
    return not _widest_gap(points)


def _widest_gap(points: Points) -> list[float]:
    """The frequency between the neighbours that differ most, or none if all are near enough."""
    changes = {}
    for (low, below), (high, above) in pairwise(sorted(points.items())):
        if max(below.error, above.error) <= USABLE and high > _FINEST * low:
            size = min(abs(below.impedance), abs(above.impedance))
            changes[math.sqrt(low * high)] = abs(above.impedance - below.impedance) / size
    if max(changes.values(), default=0.0) <= _SMOOTH:
        return []
    return [max(changes, key=changes.__getitem__)]


class MeasuredImpedance(ImpedanceCurve):
    """A cubic spline through the points, over the logarithm of the frequency."""

    def __init__(self, points: Points, removed: float = 0.0) -> None:
        """With a conductance `removed` it is the source's side, 1 / (1/Z − Y)."""
        from scipy.interpolate import CubicSpline  # slow to import, and few commands need it

        known = usable(points)
        if len(known) < _LEAST_POINTS:
            raise SimulationError(
                "no amplitude of the test current gives a steady, linear answer. The loop may "
                "keep swinging, or rest on a limit"
            )
        self._frequencies = np.array(list(known))
        self._errors = np.array([point.error for point in known.values()])
        impedances = [point.impedance for point in known.values()]
        self._spline = CubicSpline(np.log(self._frequencies), impedances)
        self._removed = removed

    def __call__(self, frequencies: Vector) -> Phasors:
        Z = self._spline(np.log(frequencies))
        return np.asarray(Z / (1 - self._removed * Z), dtype=complex)

    @property
    def frequencies(self) -> Vector:
        return self._frequencies

    def uncertainty(self, frequencies: Vector) -> Vector:
        errors = np.interp(frequencies, self._frequencies, self._errors)
        return np.asarray(np.maximum(errors, ACCURATE))
