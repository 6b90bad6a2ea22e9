"""The course of everything that the scenario drives: loads, other inputs and references."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kpcosim.base.signals import TIME, Layout, Matrix, Vector
from kpcosim.laws.stated_state import StatedEntry

Channel = tuple[str, int]
"""A signal's name, and an element of it counted from 0."""


@dataclass(frozen=True)
class Track:
    """From `times[i]` on, a channel is `values[i] + slopes[i] * (t - times[i])`."""

    times: Vector
    values: Vector
    slopes: Vector

    @classmethod
    def held(cls, times: Vector, values: Vector) -> "Track":
        moves = _changes(values)
        return cls(times[moves], values[moves], np.zeros(np.count_nonzero(moves)))

    @classmethod
    def interpolated(cls, times: Vector, values: Vector) -> "Track":
        """Straight lines through points; two at one time are a jump. The last value is held."""
        rises = np.diff(values, append=values[-1])
        runs = np.diff(times, append=np.inf)
        slopes = np.divide(rises, runs, out=np.zeros(len(times)), where=runs > 0)
        # A point on a level stretch changes nothing, and would only stop the solver.
        moves = _changes(values) | (slopes != 0)
        moves[1:] |= slopes[:-1] != 0
        return cls(times[moves], values[moves], slopes[moves])

    def between(self, start: float, stop: float) -> "Track":
        """The same course from `start` to `stop`, without the points that play no part in it."""
        first, last = np.searchsorted(self.times, [start, stop], side="right")
        kept = slice(max(first - 1, 0), last + 1)
        slopes = self.slopes[kept].copy()
        slopes[-1] = 0.0
        return Track(self.times[kept], self.values[kept], slopes)

    def at(self, times: Vector, before: float, slack: float = 0.0) -> Vector:
        """The channel's values. Until its first point it is `before`."""
        index = np.searchsorted(self.times, times + slack, side="right") - 1
        course = self.values[index] + self.slopes[index] * (times - self.times[index])
        return np.where(index < 0, before, course)


def _changes(values: Vector) -> NDArray[np.bool_]:
    changes = np.ones(len(values), dtype=bool)
    changes[1:] = values[1:] != values[:-1]
    return changes


@dataclass(frozen=True)
class InitialState:
    """What is stated of time 0. It is a disturbance as an event is, and no part of the system.

    So the linear loops, and a trial with a timeline of its own, do not depend on it.
    """

    plant: Mapping[str, Vector] = field(default_factory=dict)
    """By signal, with NaN for an element that is not stated."""

    memory: Mapping[str, tuple[StatedEntry, ...]] = field(default_factory=dict)
    """By the name of a controller."""

    fmu_state: Vector | None = None
    """The continuous states that give `plant`, once they are found for an FMU that needs them."""


@dataclass(frozen=True)
class Timeline:
    """Each signal keeps its `start` value until its tracks, if it has any, take over."""

    start: Mapping[str, Vector]
    tracks: Mapping[Channel, Track] = field(default_factory=dict)
    event_times: tuple[float, ...] = ()
    initial: InitialState = field(default_factory=InitialState)

    def course(self, name: str, times: ArrayLike, slack: float = 0.0) -> Matrix:
        """A signal's values, a row for each time. A change within `slack` after it counts."""
        instants = np.atleast_1d(np.asarray(times, dtype=float))
        if name in TIME:
            return instants[:, None]
        values = self.start[name][None].repeat(len(instants), axis=0)
        for i, start in enumerate(self.start[name]):
            if track := self.tracks.get((name, i)):
                values[:, i] = track.at(instants, start, slack)
        return values

    def at(self, time: float) -> dict[str, Vector]:
        signals = {name: start.copy() for name, start in self.start.items()}
        for (name, i), track in self.tracks.items():
            if name not in signals:
                continue
            k = track.times.searchsorted(time, side="right") - 1
            if k >= 0:
                signals[name][i] = track.values[k] + track.slopes[k] * (time - track.times[k])
        return signals | {"time": np.array([float(time)])}

    @property
    def moved(self) -> set[str]:
        return {name for name, _ in self.tracks}

    @property
    def ramps(self) -> set[str]:
        return {name for (name, _), track in self.tracks.items() if track.slopes.any()}

    def change_times(self, names: Collection[str]) -> list[float]:
        """0, and each later time at which one of these signals has a point."""
        times = (track.times for (name, _), track in self.tracks.items() if name in names)
        return [float(time) for time in np.unique(np.concatenate([[0.0], *times]).clip(0))]

    def extremes(self, name: str) -> tuple[Vector, Vector]:
        """The lowest and the highest value of each element of a signal."""
        lowest = self.start[name].copy()
        highest = self.start[name].copy()
        for (signal, i), track in self.tracks.items():
            if signal == name:
                lowest[i] = track.values.min(initial=lowest[i])
                highest[i] = track.values.max(initial=highest[i])
        return lowest, highest

    def distinct(self, stop: float) -> tuple[Vector, Matrix]:
        """The times before `stop` at which the tracks have new values, and a row of those."""
        if stop not in self._distinct:
            self._distinct[stop] = self._find_distinct(stop)
        return self._distinct[stop]

    def _find_distinct(self, stop: float) -> tuple[Vector, Matrix]:
        instants = [np.zeros(1)]
        for track in self.tracks.values():
            before_stop = track.times < stop
            instants.append(track.times[before_stop])
            ramps_at_end = track.slopes[before_stop][-1:].any()
            if ramps_at_end:
                instants.append(np.array([stop]))
        times = np.unique(np.concatenate(instants).clip(0))
        columns = [track.at(times, self.start[name][i]) for (name, i), track in self.tracks.items()]
        values = np.column_stack([0 * times, *columns])  # with a column even if nothing moves
        order = np.lexsort(values.T)  # stable, so the first of equal rows comes first
        is_new = np.append(True, np.diff(values[order], axis=0).any(axis=1))
        kept = np.sort(order[is_new])
        return times[kept], values[kept]

    @cached_property
    def _distinct(self) -> dict[float, tuple[Vector, Matrix]]:
        return {}

    def earlier(self, names: Layout, lead: float) -> "Timeline":
        """The same, with the named signals moving `lead` seconds sooner."""
        tracks = {
            channel: replace(track, times=track.times - lead) if channel[0] in names else track
            for channel, track in self.tracks.items()
        }
        return replace(self, tracks=tracks)


class Drive:
    """A timeline as it is played: the present `values` and `slopes` of a layout's channels."""

    def __init__(self, timeline: Timeline, layout: Layout, slack: float) -> None:
        tracks = {
            layout[name].start + i: track
            for (name, i), track in timeline.tracks.items()
            if name in layout
        }
        if "time" in layout:
            tracks[layout["time"].start] = Track(np.zeros(1), np.zeros(1), np.ones(1))
        # One last change that never comes spares every test for the end of the list.
        tracks[-1] = Track(np.array([np.inf]), np.zeros(1), np.zeros(1))
        times = np.concatenate([track.times for track in tracks.values()])
        order = np.argsort(times, kind="stable")
        counts = [len(track.times) for track in tracks.values()]
        self.change_times = times[order]
        self.change_channels = np.repeat(np.array(list(tracks), dtype=np.intc), counts)[order]
        self.change_values = np.concatenate([track.values for track in tracks.values()])[order]
        self.change_slopes = np.concatenate([track.slopes for track in tracks.values()])[order]

        self.values = layout.join({**timeline.start, "time": 0.0})
        self.slopes = np.zeros(layout.size)
        # Each channel's last point, from which a ramp is worked out without adding up round-off.
        self.anchor_values = self.values.copy()
        self.anchor_times = np.zeros(layout.size)
        self.cursor = 0
        self.next_time = float(self.change_times[0])
        self.ramping = False
        self._slack = slack

    def move_to(self, time: float) -> None:
        if self.next_time <= time + self._slack:
            self._apply_changes(time)
        if self.ramping:
            moving = self.slopes != 0
            ramps = self.anchor_values + self.slopes * (time - self.anchor_times)
            self.values[moving] = ramps[moving]

    def _apply_changes(self, time: float) -> None:
        while self.next_time <= time + self._slack:
            channel = self.change_channels[self.cursor]
            value = self.change_values[self.cursor]
            self.values[channel] = value
            self.anchor_values[channel] = value
            self.slopes[channel] = self.change_slopes[self.cursor]
            self.anchor_times[channel] = self.next_time
            self.cursor += 1
            self.next_time = float(self.change_times[self.cursor])
        self.ramping = bool(self.slopes.any())
