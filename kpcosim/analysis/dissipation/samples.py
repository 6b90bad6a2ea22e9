"""Which samples of a run to record, and over which windows of them the identity must hold."""

import math

import numpy as np
from numpy.typing import NDArray

from kpcosim.base.signals import Vector
from kpcosim.plants.grid import BREAKERS
from kpcosim.simulation.clock import Clock
from kpcosim.simulation.timeline import Timeline, Track

Indices = NDArray[np.int64]

_MOST_VALUES = 5_000_000
_MOST_ROWS = 250_000
_DIED_AWAY = 1e-13
_SHORT = 4  # samples in a stretch away from any event: two windows
_LEAST_AFTER_A_START = 64


def sample_count(clock: Clock) -> int:
    """The samples from time 0 to the stop time, both included."""
    return math.floor((clock.stop_time + clock.slack) / clock.period) + 1


def first_sample(clock: Clock, times: Vector) -> Indices:
    """The first sample at or after each time."""
    return np.ceil((times - clock.slack) / clock.period).astype(np.int64)


def chosen_samples(clock: Clock, timeline: Timeline, columns: int) -> Indices:
    """Every sample, if that fits in memory.

    Else half of the room goes to the time after each event, where most happens, and half to short
    stretches spread over the run.
    """
    count = sample_count(clock)
    room = min(_MOST_ROWS, _MOST_VALUES // columns)
    if count <= room:
        return np.arange(count)
    starts = np.unique(first_sample(clock, np.array([0.0, *_busy_times(timeline)])).clip(0))
    starts = spread(starts[starts < count], room // 2 // _LEAST_AFTER_A_START)
    after = starts[:, None] + np.arange(room // 2 // len(starts))
    even = np.linspace(0, count - _SHORT, room // 2 // _SHORT).astype(np.int64)
    chosen = np.union1d(after, even[:, None] + np.arange(_SHORT))
    return chosen[chosen < count]


def spread(items: Indices, most: int) -> Indices:
    """At most so many of the items, evenly from the first to the last."""
    return items[np.linspace(0, len(items) - 1, min(max(most, 1), len(items))).astype(np.int64)]


def steady(timeline: Timeline, starts: Vector, span: float, slack: float) -> NDArray[np.bool_]:
    """Whether every load and reference is constant for `span` seconds from each start."""
    calm = np.ones(len(starts), dtype=bool)
    for (name, i), track in timeline.tracks.items():
        changes = _changes(track, timeline.start[name][i])
        passed = np.searchsorted(track.times[changes], starts + slack, side="right")
        calm &= passed == np.searchsorted(track.times[changes], starts + span - slack)
        calm &= np.append(0.0, track.slopes[changes])[passed] == 0
    return calm


def breaking(
    timeline: Timeline, starts: Vector, breaker_time: float, clock: Clock
) -> NDArray[np.bool_]:
    """Whether a breaker that has opened still carries current, for which there is no term."""
    steps = clock.period / breaker_time
    factor = max(math.exp(-steps), abs(2 - steps) / (2 + steps))  # in a period, true or midpoint
    span = clock.period * math.ceil(math.log(_DIED_AWAY) / math.log(factor))
    found = np.zeros(len(starts), dtype=bool)
    for (name, i), track in timeline.tracks.items():
        opens = _changes(track, timeline.start[name][i]) & (track.values == 0)
        for time in track.times[opens] if name in BREAKERS else ():
            found |= (starts > time - clock.slack) & (starts < time + span)
    return found


def first_change(timeline: Timeline) -> float:
    """When a load or reference first moves, or infinity."""
    times = (
        track.times[_changes(track, timeline.start[name][i])]
        for (name, i), track in timeline.tracks.items()
    )
    return max(0.0, min((float(t[0]) for t in times if t.size), default=math.inf))


def _changes(track: Track, start: float) -> NDArray[np.bool_]:
    """Which of a track's points change its course."""
    before = np.append(start, track.values[:-1])
    slope_before = np.append(0.0, track.slopes[:-1])
    return np.asarray((track.values != before) | (track.slopes != 0) | (slope_before != 0))


def _busy_times(timeline: Timeline) -> list[float]:
    """The events, and where each profile is at its extremes."""
    tracks = [track for track in timeline.tracks.values() if track.times.size]
    extremes = (t.times[i] for t in tracks for i in (t.values.argmin(), t.values.argmax()))
    return [*timeline.event_times, *extremes]
