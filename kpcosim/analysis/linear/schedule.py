"""The cycle after which several clocks repeat, as a list of instants.

Times are in units of the shortest nominal period, so one schedule serves a whole scan of periods.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kpcosim.base.signals import Vector
from kpcosim.sampling.task import Task

MOST_SAMPLES = 200_000
"""In one cycle, of all tasks together."""

PHASES = 8
"""The sets of offsets that stand for the phases through which drifting clocks pass."""

_SAME = 1e-9  # instants or ratios that differ by less are equal but for round-off
_DIGITS = 11  # of a ratio of times, so that all periods of a scan find the same cached cycle
_FINEST = 100  # each period is a multiple of the shortest over this, or less; each costs a step
_NEAR = 0.01  # by which a period may be moved to close the cycle: the decay moves about as much


class Timing(NamedTuple):
    """Of one task."""

    period: float
    offset: float
    drift: float
    cycle: int
    """The number of samples after which its step repeats itself."""

    arrival: float | None
    """The share of its period, up to 1, after each sample at which a delayed command arrives."""

    @classmethod
    def of(cls, task: Task, unit: float) -> "Timing":
        delay = task.hardware.delay
        arrival = delay - (math.ceil(delay) - 1) if delay else None
        period = round(task.clock.period / unit, _DIGITS)
        offset = round(task.clock.offset / unit, _DIGITS)
        return cls(period, offset, task.clock.drift, task.cycle, arrival)


class Instant(NamedTuple):
    """What happens at once. Commands arrive first."""

    arrivals: tuple[int, ...]
    """The tasks whose delayed commands arrive."""

    samples: tuple[tuple[int, int], ...]
    """The tasks that sample, in their order, each with the number of its step in its own cycle."""


@dataclass(frozen=True)
class Schedule:
    span: float
    kinds: list[Instant]
    durations: list[float]
    """Each different instant, and each different time from one to the next."""

    instants: list[tuple[int, int]]
    """In the order of time, each as its place among the `kinds` and among the `durations`."""


@dataclass(frozen=True)
class ClockCycle:
    """One schedule if the clocks keep their phases, and else one for each of `PHASES`."""

    schedules: list[Schedule]
    drifts: bool
    moved_by: float
    """The largest share by which a period was changed so that the clocks repeat."""


class CycleTooLong(Exception):
    pass


@lru_cache(maxsize=8)
def clock_cycle(timings: tuple[Timing, ...]) -> ClockCycle:
    """Raises CycleTooLong if no periods within 1% of the true ones repeat soon enough."""
    true_periods = np.array([timing.period * (1 + timing.drift) for timing in timings])
    ratios = true_periods / true_periods.min()
    drifts = len({timing.drift for timing in timings}) > 1
    tolerances = [_NEAR] if drifts else [_SAME, _NEAR]
    for tolerance in tolerances:
        counts = _whole_numbers(ratios, tolerance)
        if counts is None:
            continue
        cycle = math.lcm(*(n * timing.cycle for n, timing in zip(counts, timings, strict=True)))
        if sum(cycle // n for n in counts) > MOST_SAMPLES:
            continue
        # The mean error of the periods is zero, so that the span is the true one.
        tick = float(np.mean(true_periods / counts))
        periods = tick * np.array(counts)
        offsets = np.array([timing.offset for timing in timings])
        if tolerance == _SAME:
            return ClockCycle([_schedule(timings, periods, offsets, cycle * tick)], False, 0.0)
        spread = _spread_offsets(timings, periods, true_periods / periods, offsets)
        schedules = [_schedule(timings, periods, each, cycle * tick) for each in spread]
        return ClockCycle(schedules, True, float(abs(periods / true_periods - 1).max()))
    raise CycleTooLong


def _whole_numbers(ratios: Vector, tolerance: float) -> list[int] | None:
    """The smallest that are in these ratios. The least ratio is 1."""
    if tolerance == _SAME:
        fractions = [Fraction(ratio).limit_denominator(_FINEST) for ratio in ratios]
        candidates = [math.lcm(*(fraction.denominator for fraction in fractions))]
    else:
        candidates = list(range(1, _FINEST + 1))
    for least in candidates:
        counts = np.round(ratios * least)
        if least <= _FINEST and (abs(counts / least / ratios - 1) <= tolerance).all():
            return [int(count) for count in counts]
    return None


def _spread_offsets(
    timings: Sequence[Timing], periods: Vector, paces: Vector, offsets: Vector
) -> list[Vector]:
    """The stated ones, and others. Clocks at one pace keep their phases to each other.

    It is a Latin hypercube with a fixed seed: each clock is once in each part of its own cycle.
    """
    _, group = np.unique(np.round(paces, 12), return_inverse=True)
    cycles = periods * np.array([timing.cycle for timing in timings])
    lengths = np.array([cycles[group == g].max() for g in range(group.max() + 1)])
    random = np.random.default_rng(0)
    others = PHASES - 1
    shares = np.array([random.permutation(others) + random.random(others) for _ in lengths])
    shares[0] = 0.0
    shifts = (shares / others * lengths[:, None])[group]
    return [offsets, *(offsets + shift for shift in shifts.T)]


def _schedule(timings: Sequence[Timing], periods: Vector, offsets: Vector, span: float) -> Schedule:
    """The samples and arrivals of all tasks, folded into one span and grouped by their times."""
    arrival = -1  # in place of a step's number
    times = []
    events = []
    for task, timing in enumerate(timings):
        numbers = np.arange(round(span / periods[task]))
        times.append(offsets[task] + numbers * periods[task])
        events += [(task, k % timing.cycle) for k in range(len(numbers))]
        if timing.arrival is not None:
            times.append(times[-1] + timing.arrival * periods[task])
            events += [(task, arrival)] * len(numbers)
    close = _SAME * max(1.0, span / 100)  # the round-off of a time grows with the span
    folded = (np.concatenate(times) + close) % span
    order = np.argsort(folded, kind="stable")
    firsts = np.flatnonzero(np.diff(folded[order], prepend=-np.inf) > close)
    starts = folded[order][firsts]
    lengths = np.diff(starts, append=starts[0] + span)

    kinds: dict[Instant, int] = {}
    durations: dict[int, int] = {}
    true_lengths: list[float] = []
    instants = []
    bounds = [*firsts.tolist(), len(order)]
    places = order.tolist()
    for first, end, length in zip(bounds, bounds[1:], lengths.tolist(), strict=False):
        together = sorted(events[i] for i in places[first:end])
        instant = Instant(
            arrivals=tuple(task for task, step in together if step == arrival),
            samples=tuple(event for event in together if event[1] != arrival),
        )
        duration = durations.setdefault(round(length / (10 * close)), len(durations))
        if duration == len(true_lengths):
            true_lengths.append(length)
        instants.append((kinds.setdefault(instant, len(kinds)), duration))
    return Schedule(span, list(kinds), true_lengths, instants)
