"""Follows a run between its samples, whatever is recorded. `peak_detector.h` does the same in C.

To look between two samples costs further steps of the plant, and no step can be taken back. So the
detector looks only into the periods that may show something new, and there it chooses each step by
the curvature that it has just seen. `docs/results.md` has the method and its limits.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kpcosim.base.signals import Layout, Vector
from kpcosim.host.isolation import Allocator, Memory
from kpcosim.simulation.clock import Clock
from kpcosim.simulation.envelope import DEVIATION, Envelope
from kpcosim.simulation.timeline import Drive

KINK = 1
JUMP = 2

_TOLERANCE = 3e-4  # of a signal's range, that may lie between two looks: 1.5% of the settling band
_QUIET = 1e-7  # of a signal's size: a movement this small is the solver's
_STILL, _STILL_INPUT = 0.25, 1e-6  # of the tolerance, and of the size of u
_PROBE_EVERY = 61  # samples; a prime, so that it keeps step with no cycle of the controller
_FIRST_SHARE = 0.381966  # uneven, so that no regular wave looks like a straight line
_AFTER_JUMP, _AFTER_FREQUENT_JUMP, _FREQUENT = 1 / 4096, 1 / 64, 16  # periods
_SHORTEST, _AMONG_CORNERS = 1e-6, 1 / 256  # periods


@dataclass(frozen=True)
class Detection:
    """What a detector follows, and how."""

    signals: Layout
    """The outputs, then u unless it is one of them, then any `DEVIATION`."""

    edges: Vector
    supplied: NDArray[np.bool_]
    """For each bin, whether each entry of V has a supply."""

    running: NDArray[np.bool_]
    """For each bin, whether each input's converter runs."""

    watched: NDArray[np.intc]
    """The columns whose curvature sets the steps."""

    groups: NDArray[np.intc]
    """Watched columns with the same number share one range. It is less than their count."""

    sources: NDArray[np.intc]
    """The output behind each watched column."""

    last_change: float
    may_split: bool = True
    """False for a plant whose steps must stay as they are."""

    every_period: bool = False
    """True where the period is no sampling period."""

    pwm: bool = False
    may_ripple: bool = False
    """Then the samples get an envelope of their own."""


@dataclass(frozen=True)
class Peaks:
    """What a detector has found so far, in memory that outlives a child process."""

    detection: Detection
    envelope: Envelope
    at_samples: Envelope | None
    _tallies: Memory

    @classmethod
    def empty(cls, detection: Detection, zeros: Allocator) -> "Peaks":
        signals = detection.signals
        edges = detection.edges
        at_samples = Envelope.empty(signals, edges, zeros) if detection.may_ripple else None
        tallies = zeros((1 + len(detection.watched),))
        return cls(detection, Envelope.empty(signals, edges, zeros), at_samples, tallies)

    @property
    def tallies(self) -> Vector:
        """`most_looks`, then `bends`."""
        return self._tallies.array

    @property
    def most_looks(self) -> int:
        """Into any one period."""
        return int(self.tallies[0])

    @property
    def bends(self) -> Vector:
        """The largest second difference of each watched column's samples."""
        return self.tallies[1:]


def noticed_changes(drive: Drive, channels: NDArray[np.intp]) -> NDArray[np.intc]:
    """For each change of a drive: `JUMP`, `KINK`, or 0 if it is of none of these channels."""
    kinds = np.zeros(len(drive.change_times), dtype=np.intc)
    for channel in set(channels.tolist()).intersection(drive.change_channels.tolist()):
        own = np.flatnonzero(drive.change_channels == channel)
        times = drive.change_times[own]
        values = drive.change_values[own]
        reached = values[:-1] + drive.change_slopes[own[:-1]] * np.diff(times)
        jumps = abs(values - np.append(drive.values[channel], reached))
        kinds[own] = np.where(jumps > 1e-9 * abs(values).max(), JUMP, KINK)
    return kinds


class PeakDetector:
    """A span is the time from one sample, switching or change to the next. It has no kink."""

    def __init__(self, peaks: Peaks, clock: Clock, drive: Drive, reference: slice) -> None:
        """`reference` is where V* lies among the drive's channels."""
        self.peaks = peaks
        self.detection = peaks.detection
        self.drive = drive
        self.reference = reference
        self.period = clock.period
        self.slack = clock.slack
        self.stop_time = clock.stop_time
        self.values = np.zeros(self.detection.signals.size)
        self.looking = self.again = self.bent = False
        self.samples = self.looks = self.points = 0
        self.opening = self.longest = self.reach = clock.period
        self.next_look = self.span_end = self.last_jump = -math.inf
        self.span_start = self.time = self.step = self.kick = self.still_until = 0.0
        count = len(self.detection.watched)
        self.y, self.slope, self.sampled, self.moved = np.zeros((4, count))
        self.lowest, self.highest, self.bottom, self.top = np.zeros((4, count))
        self.fall, self.rise, self.tolerance, self.kept = np.zeros((4, count))
        self.sampled_u = np.zeros(0)

    def see(self, time: float, outputs: Vector, u: Vector) -> None:
        """A point on the way, before this instant's changes."""
        self._take(time, outputs, u, jump=False)
        if self.looking:
            self._follow(time)

    def change(self, time: float, outputs: Vector, u: Vector, jumped: bool) -> None:
        """The same point after them. `jumped` is False if only slopes have changed."""
        self._take(time, outputs, u, jump=True)
        y = self.values[self.detection.watched]
        if not self.samples or abs(time - self.detection.last_change) <= 8 * self.slack:
            self.lowest = y.copy()
            self.highest = y.copy()
        self.sampled = y
        self.moved = 0 * y
        if jumped:
            self._open_finely(time)
        self._begin_looking(y)
        self.again = True

    def sample(self, time: float, outputs: Vector, u: Vector) -> None:
        """The point of a sample, with the input from then on. Decides whether to look further."""
        detection = self.detection
        probe = self.samples % _PROBE_EVERY == 0 or detection.every_period
        if not (probe or self.looking) and self._is_still(time, outputs, u):
            self.samples += 1
            return
        if not self.samples:
            self.change(time, outputs, u, jumped=True)
            self.sampled_u = u.copy()
        self.see(time, outputs, u)
        if self.peaks.at_samples:
            self.peaks.at_samples.add(time, self.values, time - self.slack, jump=False)
        y = self.values[self.detection.watched]
        if self.looking:
            self._end_looking(y)
        may_be_new = self._may_show_more(time, y)
        if self._kicked(u):
            self._open_finely(time)
            self.again = True
        # A plant whose steps stay whole still shows its ripple at the switchings.
        if may_be_new or self.again or probe or (detection.pwm and not detection.may_split):
            self._begin_looking(y)
        next_edge = detection.edges[self.peaks.envelope.bins]
        self.still_until = min(next_edge, self.stop_time - 2 * self.period)
        self.again = False
        self.kept = outputs[detection.sources]
        self.samples += 1

    def plan(self, time: float, corner: float) -> float:
        """While `looking`, the time of the next look. The span ends at `corner`."""
        if not self.detection.may_split:
            return corner
        if time >= self.span_end - self.slack:
            self.span_start = time
            self.span_end = corner
            self.points = 1
            self.time = time
            self.y = self.values[self.detection.watched]
            worthwhile = corner - time > min(self.opening, self.period) / 64
            first = min(self.opening, self.longest, _FIRST_SHARE * (corner - time))
            self.next_look = time + max(first, 16 * self.slack) if worthwhile else corner
        elif time >= self.next_look - self.slack:
            self.next_look = time + (corner - time) / math.ceil((corner - time) / self.reach)
        return self.next_look

    def _is_still(self, time: float, outputs: Vector, u: Vector) -> bool:
        """Most samples of a long run are so close to the last one taken that they add nothing."""
        moved = abs(outputs[self.detection.sources] - self.kept) > _STILL * self.tolerance
        pushed = abs(u - self.sampled_u) > _STILL_INPUT * abs(u)
        return time < self.still_until and not moved.any() and not pushed.any()

    def _take(self, time: float, outputs: Vector, u: Vector, *, jump: bool) -> None:
        parts = [outputs, u]
        signals = self.detection.signals
        drive = self.drive
        if DEVIATION in signals:
            at = self.reference
            V_star = drive.anchor_values[at] + drive.slopes[at] * (time - drive.anchor_times[at])
            parts.append(outputs[signals["V"]][: len(V_star)] - V_star)
        np.concatenate(parts, out=self.values)
        until = time + 8 * self.slack if jump else time - self.slack
        self.peaks.envelope.add(time, self.values, until, jump=jump)

    def _follow(self, time: float) -> None:
        y = self.values[self.detection.watched]
        self.bottom = np.fmin(self.bottom, y)
        self.top = np.fmax(self.top, y)
        self.lowest = np.fmin(self.lowest, y)
        self.highest = np.fmax(self.highest, y)
        if time < self.next_look - self.slack or time <= self.time or not self.points:
            return
        step = time - self.time
        slope = (y - self.y) / step
        self.reach = 2 * step
        if self.points > 1:
            self._set_tolerance()
            excess = np.fmax.reduce(abs(slope - self.slope) / self.tolerance, initial=1e-200)
            self._adapt(math.sqrt(4 * (step + self.step) / excess), step)
        self.reach = max(min(self.reach, self.longest), (time - self.span_start) / 256)
        self.reach = max(self.reach, _SHORTEST * self.period, 16 * self.slack)
        self.time = time
        self.step = step
        self.y = y
        self.slope = slope
        self.points = self.points + 1
        self.looks = self.looks + 1

    def _adapt(self, allowed: float, step: float) -> None:
        """A parabola leaves its chord by the tolerance over a step of length `allowed`."""
        self.reach = min(allowed, 3 * step)
        self.bent |= allowed < self.span_end - self.span_start
        if self.points == 2:
            self.opening = max(min(allowed, 4 * self.opening, self.period), _SHORTEST * self.period)
        if allowed < step / 3 and step > self.longest / 8:  # a corner that nothing announced
            self.again |= self.longest > 2 * _AMONG_CORNERS * self.period
            self.longest = max(step / 2, _AMONG_CORNERS * self.period)

    def _set_tolerance(self) -> None:
        size = np.fmax(abs(self.lowest), abs(self.highest))
        own = np.fmax(_TOLERANCE * (self.highest - self.lowest), _QUIET * size)
        shared = np.full(len(own), 1e-12)
        np.fmax.at(shared, self.detection.groups, own)
        self.tolerance = shared[self.detection.groups]

    def _open_finely(self, time: float) -> None:
        """Nothing tells how fast the plant will answer a jump."""
        frequent = time - self.last_jump < _FREQUENT * self.period
        first = (_AFTER_FREQUENT_JUMP if frequent else _AFTER_JUMP) * self.period
        self.opening = min(self.opening, first)
        self.last_jump = time

    def _begin_looking(self, y: Vector) -> None:
        self.looking = True
        self.bent = False
        self.points = 0
        self.span_end = -math.inf
        self.bottom = y
        self.top = y

    def _end_looking(self, y: Vector) -> None:
        self.fall = np.fmin(self.sampled, y) - self.bottom
        self.rise = self.top - np.fmax(self.sampled, y)
        self.longest = min(1.3 * self.longest, self.period)
        self.peaks.tallies[0] = max(self.peaks.tallies[0], self.looks)
        self.looking = False
        self.looks = 0
        self._set_tolerance()

    def _may_show_more(self, time: float, y: Vector) -> bool:
        """Whether the next period may hold a new extreme, or a curve that settling depends on."""
        moved = y - self.sampled
        bend = abs(moved - self.moved)
        stride = abs(moved) + bend
        self.sampled = y
        self.moved = moved
        if time - self.last_jump > self.period + self.slack:  # else it is the jump's own kink
            np.fmax(self.peaks.bends, bend, out=self.peaks.bends)
        self.lowest = np.fmin(self.lowest, y)
        self.highest = np.fmax(self.highest, y)
        beyond = stride + np.fmax(y + self.rise - self.highest, self.lowest - y + self.fall)
        if time >= self.detection.last_change:
            curved = self.bent and not self.detection.pwm
            beyond = np.fmax(beyond, stride if curved else 0 if self.detection.pwm else bend / 8)
        return bool((beyond > self.tolerance).any())

    def _kicked(self, u: Vector) -> bool:
        """Whether u has jumped much further than it has of late."""
        jump = abs(u - self.sampled_u).max(initial=0.0)
        size = abs(u).max(initial=0.0)
        kicked = jump > 4 * self.kick + _QUIET * size
        self.sampled_u = u.copy()
        self.kick = max(0.99 * self.kick, jump)
        return bool(kicked)
