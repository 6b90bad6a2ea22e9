"""Finds where an event indicator first crosses zero within a step. `pulses.c` is the same in C.

Two crossings in one step hide each other, and the error control cannot see them: a PWM carrier
moves no state. So the indicators are followed along the step, in stretches of their own. A stretch
is halved if an indicator bends much for its distance from zero, or if it could have gone to zero
and back at the speed that it has lately shown.
"""

from collections.abc import Callable

import numpy as np

from kpcosim.base.signals import Vector
from kpcosim.solvers.course import Course

_SHORTEST = 1e-6  # stretch, relative to the call's step
_MEMORY = 0.7  # the share of an indicator's speed that is remembered from stretch to stretch
_TRAVEL = 0.25  # of an indicator in a stretch, relative to its size
_BEND = 0.25  # off its chord, relative to its distance from zero
_STRAIGHT = 0.02  # the same relative to its change, for one that comes close to zero
_DEPTH = 1e-9  # of the least pulse that counts, relative to the indicator's size
_NOISE = 1e-14
_GOLDEN = 0.6180339887498949  # moves the point inside a stretch, so that no carrier keeps in step


class Scan:
    def __init__(self, course: Course) -> None:
        self._course = course
        # The slopes are those over the end of the last stretch, and NaN after a crossing.
        self._speeds, self._sizes, self._slopes = np.zeros((3, course.system.indicator_count))
        self._reach = self._phase = 0.0
        self.last = course.z
        """The indicators at the end of a step that had no crossing."""

    def first_crossing(
        self, start: float, stop: float, state_at: Callable[[float], Vector]
    ) -> float | None:
        """A time just after it, if there is one. Times count from the call's start."""
        course = self._course
        left = self._course.z
        shortest = _SHORTEST * course.step
        while start < stop:
            self._reach = max(self._reach, shortest)
            self._phase = (self._phase + _GOLDEN) % 1
            end = min(start + self._reach, stop)
            h = end - start
            first = (0.3 + 0.4 * self._phase) * h
            middle = course.indicators(start + first, state_at(start + first))
            if course.crossed(middle).any():
                if h <= 2 * shortest:
                    self._slopes[:] = np.nan
                    return start + first
                self._reach = first
                continue
            right = course.indicators(end, state_at(end))
            with np.errstate(all="ignore"):
                seen = np.fmax(abs(middle - left) / first, abs(right - middle) / (h - first))
                speeds = np.fmax(self._speeds, np.where(np.isfinite(seen), seen, 0))
                doubtful = self._may_hide_pulse((left, middle, right), speeds, first, h - first)
            if doubtful and h > 2 * shortest:
                self._reach = h / 2
                continue
            self._sizes = np.fmax(self._sizes, np.where(np.isfinite(middle), abs(middle), 0))
            pace = float((speeds / (_TRAVEL * self._sizes + _NOISE)).max())
            self._reach = min(max(self._reach, 2 * h), 1 / pace if pace else np.inf)
            self._speeds = _MEMORY * speeds
            self._slopes = np.where(course.crossed(right), np.nan, (right - middle) / (h - first))
            if course.crossed(right).any():
                return end
            start = end
            left = right
        self.last = left
        return None

    def _may_hide_pulse(
        self, points: tuple[Vector, Vector, Vector], speeds: Vector, first: float, second: float
    ) -> bool:
        """`first` and `second` are the times between the three points."""
        a, b, c, slopes = np.where(self._course.z > 0, 1, -1) * np.array([*points, self._slopes])
        depth = _DEPTH * np.fmax(self._sizes, b) + _NOISE
        # It may also come back faster than it goes, as a saw tooth does.
        later = np.fmax(speeds * second - b - c, (a - b) / first * second - b)
        later[self._course.crossed(points[2])] = 0
        off = abs(b - (a * second + c * first) / (first + second))
        least = np.min([a, b, c], axis=0)
        rise = abs(c - a)
        bent = off - np.fmax(_BEND * least, _STRAIGHT * rise)
        # The middle of an S lies on the chord, and only the stretch before tells.
        surprise = abs(b - a - slopes * first) - np.fmax(least, _BEND * rise)
        return bool((np.array([bent, surprise, speeds * first - a - b, later]) > depth).any())
