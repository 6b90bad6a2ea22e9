"""Which samples of a run to record, and over which windows of them the identity must hold."""

import math

import numpy as np
from numpy.typing import NDArray

from kpcosim.base.signals import Flags, Vector
from kpcosim.plants.grid import BREAKERS
from kpcosim.simulation.clock import Clock
from kpcosim.simulation.timeline import Timeline, Track

SampleNumbers = NDArray[np.int64]

_MOST_VALUES = 5_000_000  # 40 MB for each run
_MOST_ROWS = 250_000
_DIED_AWAY = 1e-13  # of the current that a breaker interrupts: the identity's round-off
_SHORT = 4  # samples in a stretch away from any event: two windows
_LEAST_AFTER_A_START = 64


def sample_count(clock: Clock) -> int:
    """The samples from time 0 to the stop time, both included."""
    return math.floor((clock.stop_time + clock.slack) / clock.period) + 1


def first_sample(clock: Clock, times: Vector) -> SampleNumbers:
    """The first sample at or after each time."""
    return np.ceil((times - clock.slack) / clock.period).astype(np.int64)


def chosen_samples(clock: Clock, timeline: Timeline, columns: int) -> SampleNumbers:
    """Every sample, if that fits in memory.

    Else half of the room goes to the time after each event, where most happens, and half to short
    stretches spread over the run.
    """
    count = sample_count(clock)
    room = min(_MOST_ROWS, _MOST_VALUES // columns)
    if count <= room:
        return np.arange(count)
    starts = np.unique(first_sample(clock, np.array([0.0, *_busy_times(timeline)])).clip(0))
    half = room // 2
    starts = spread(starts[starts < count], half // _LEAST_AFTER_A_START)
    after = starts[:, None] + np.arange(half // len(starts))
    even = np.linspace(0, count - _SHORT, half // _SHORT).astype(np.int64)
    chosen = np.union1d(after, even[:, None] + np.arange(_SHORT))
    return chosen[chosen < count]


def spread(items: SampleNumbers, most: int) -> SampleNumbers:
    """At most so many of the items, evenly from the first to the last."""
    count = min(max(most, 1), len(items))
    return items[np.linspace(0, len(items) - 1, count).astype(np.int64)]


def steady(timeline: Timeline, starts: Vector, span: float, slack: float) -> Flags:
    """Whether every load and reference is constant for `span` seconds from each start."""
    constant = np.ones(len(starts), dtype=bool)
    for (name, i), track in timeline.tracks.items():
        changes = _changes(track, timeline.start[name][i])
        before_start = np.searchsorted(track.times[changes], starts + slack, side="right")
        before_end = np.searchsorted(track.times[changes], starts + span - slack)
        slopes = np.append(0.0, track.slopes[changes])[before_start]
        constant &= (before_start == before_end) & (slopes == 0)
    return constant


def breaking(timeline: Timeline, starts: Vector, breaker_time: float, clock: Clock) -> Flags:
    """Whether a breaker that has opened still carries current, for which there is no term."""
    steps = clock.period / breaker_time
    factor = max(math.exp(-steps), abs(2 - steps) / (2 + steps))  # in a period, true or midpoint
    span = clock.period * math.ceil(math.log(_DIED_AWAY) / math.log(factor))
    found = np.zeros(len(starts), dtype=bool)
    for (name, i), track in timeline.tracks.items():
        if name not in BREAKERS:
            continue
        opens = _changes(track, timeline.start[name][i]) & (track.values == 0)
        for time in track.times[opens]:
            found |= (starts > time - clock.slack) & (starts < time + span)
    return found


def first_change(timeline: Timeline) -> float:
    """When a load or reference first moves, or infinity."""
    first = math.inf
    for (name, i), track in timeline.tracks.items():
        times = track.times[_changes(track, timeline.start[name][i])]
        first = min(first, float(times.min(initial=math.inf)))
    return max(first, 0.0)


def _changes(track: Track, start: float) -> Flags:
    """Which of a track's points change its course."""
    before = np.append(start, track.values[:-1])
    slope_before = np.append(0.0, track.slopes[:-1])
    return np.asarray((track.values != before) | (track.slopes != 0) | (slope_before != 0))


def _busy_times(timeline: Timeline) -> list[float]:
    """The events, and where each profile is at its extremes."""
    times = list(timeline.event_times)
    for track in timeline.tracks.values():
        if track.times.size:
            times += [track.times[track.values.argmin()], track.times[track.values.argmax()]]
    return times
