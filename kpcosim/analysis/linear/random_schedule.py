"""The cycle of several tasks with losses or jitter, as independent random steps.

Losses leave the instants where they are, and their steps are exact. With jitter the samples of
different clocks pass each other, and no time is free of them all. So the cycle is cut into blocks
of a few periods, which no sample may leave, and a set of trials stands for all that a block may do.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count, pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import hadamard

from kpcosim.analysis.linear.chance import RandomLoop, TooCostly
from kpcosim.analysis.linear.random_tasks import RandomTasks, RandomUpdate
from kpcosim.analysis.linear.schedule import Instant, Schedule
from kpcosim.base.signals import Matrix, Vector
from kpcosim.numerics.random_steps import Drawable, RandomChoice, RandomStep, joined
from kpcosim.numerics.row_updates import RowUpdate, product
from kpcosim.sampling.clocks import SampleClock

_BLOCK = 4  # periods: a longer one has rarer bursts, and a shorter one cuts more jitter off
_DIGITS = 8  # of a time in periods, so that equal blocks and equal steps are known as equal

# So many pairs of trials are made of a block: the most that the work allows.
_PAIRS = (64, 32, 16)
_USUAL_WORK = 2e4  # events in all trials, of a small loop: about a second
_MOST_WORK = 1e6
_SMALL_ORDER = 80  # up to which an event's time is Python's overhead
_MOST_ENTRIES = 1e8  # in the matrices of all steps

_LONG = 400  # factors of a product

_TOO_LONG = "the clocks' cycle is too long even for an estimate"


class _Event(NamedTuple):
    """What moves together. Times are in units of the shortest period."""

    time: float
    instant: Instant
    clock: SampleClock | None
    """That whose jitter moves it."""

    position: float
    """In the periods of that clock, on which its samples are the whole numbers."""


_Block = tuple[tuple[_Event, ...], float]
"""Its events, with times and positions from its start on, and its length."""


@dataclass(frozen=True)
class RandomSchedule:
    tasks: RandomTasks
    schedule: Schedule
    unit: float
    """The shortest period, in seconds."""

    def loops(self, why_approximate: str | None) -> list[RandomLoop]:
        """One for each time scale, of which the least stable counts. Raises TooCostly."""
        if not any(task.task.clock.jitter for task in self.tasks.tasks.tasks):
            scale = _TimeScale(self, 0.0)
            steps = scale.with_losses((tuple(scale.events), self.schedule.span))
            span = self.schedule.span * self.unit
            return [RandomLoop(joined(steps), self.tasks.order, span, why_approximate)]
        why = why_approximate or "there are several controllers or clocks"
        return [_TimeScale(self, period).with_jitter(why) for period in self._scales()]

    @cached_property
    def times(self) -> Vector:
        """Of each instant."""
        lengths = np.array(self.schedule.durations)[[time for _, time in self.schedule.instants]]
        return np.asarray(np.cumsum(lengths) - lengths)

    @cached_property
    def samples(self) -> list[tuple[float, float]]:
        """For each task, the time of its first sample, and its period."""
        times: list[list[float]] = [[] for _ in self.tasks.tasks.tasks]
        for time, (kind, _) in zip(self.times.tolist(), self.schedule.instants, strict=True):
            for number, _ in self.schedule.kinds[kind].samples:
                times[number].append(time)
        return [(own[0], self.schedule.span / len(own)) for own in times]

    def _scales(self) -> list[float]:
        """The shortest period with chance, and each whose jitter is too wide for the one before."""
        sources = []
        for task, (_, period) in zip(self.tasks.tasks.tasks, self.samples, strict=True):
            if task.task.clock.jitter or task.task.hardware.loss_probability or task.losing:
                sources.append((period, task.task.clock.jitter_bound / self.unit))
        scales: list[float] = []
        for period, jitter in sorted(sources):
            if not scales or jitter > scales[-1]:
                scales.append(period)
        return scales


@dataclass(frozen=True)
class _TimeScale:
    """The cycle with the chance of the tasks whose period is at least about this one."""

    whole: RandomSchedule
    period: float
    _products: dict[tuple[int, ...], RandomStep] = field(default_factory=dict)

    @cached_property
    def events(self) -> list[_Event]:
        schedule = self.whole.schedule
        parts = [self._by_clock(kind) for kind in schedule.kinds]
        found = []
        for time, (kind, _) in zip(self.whole.times.tolist(), schedule.instants, strict=True):
            for clock, (instant, number) in parts[kind].items():
                first, period = self.whole.samples[number]
                found.append(_Event(time, instant, clock, (time - first) / period))
        return found

    def with_losses(self, block: _Block) -> list[Drawable]:
        """The exact steps of a block with no jitter."""
        events, length = block
        steps: list[Drawable] = []
        made: dict[int, RandomStep] = {}
        certain = []
        time = 0.0
        for event in events:
            certain.append(self._motion(event.time - time))
            time = event.time
            for update in self.whole.tasks.updates(event.instant):
                if not self._is_drawn(update, event):
                    certain.append(update.mean)
                    continue
                if id(update) not in made:
                    made[id(update)] = update.as_step()
                steps += [self._certain(certain), made[id(update)]]
                certain = []
                if len(steps) * self.whole.tasks.order**2 > _MOST_ENTRIES:
                    raise TooCostly(_TOO_LONG)
        return [*steps, self._certain([*certain, self._motion(length - time)])]

    def with_jitter(self, why_approximate: str) -> RandomLoop:
        order = self.whole.tasks.order
        repeats = math.ceil(_BLOCK * self.period / self.whole.schedule.span - 0.5) or 1
        blocks = list(self._blocks(repeats))
        distinct = list(dict.fromkeys(blocks))
        moving = [block for block in distinct if any(event.clock for event in block[0])]
        work = sum(len(events) for events, _ in moving) * max(order / _SMALL_ORDER, 1) ** 2
        pairs = next((each for each in _PAIRS if 2 * each * work <= _USUAL_WORK), _PAIRS[-1])
        if 2 * pairs * work > _MOST_WORK or 2 * pairs * len(moving) * order**2 > _MOST_ENTRIES:
            raise TooCostly(_TOO_LONG)
        made: dict[_Block, Sequence[Drawable]] = {}
        for seed, block in enumerate(moving):
            made[block] = [self._trials(block, _Design(pairs, seed))]
        for block in distinct:
            if block not in made:
                made[block] = joined(self.with_losses(block)).steps
        cycle = joined(step for block in blocks for step in made[block])
        span = repeats * self.whole.schedule.span * self.whole.unit
        return RandomLoop(cycle, order, span, why_approximate)

    def _by_clock(self, instant: Instant) -> dict[SampleClock | None, tuple[Instant, int]]:
        """Its part on each clock with jitter and on all others, each with one of its tasks."""
        numbers: dict[SampleClock | None, list[int]] = {}
        for number in [*instant.arrivals, *dict(instant.samples)]:
            clock = self.whole.tasks.tasks.tasks[number].task.clock
            moves = clock.jitter and self._counts(number)
            numbers.setdefault(clock if moves else None, []).append(number)
        parts = {}
        for moving, own in numbers.items():
            arrivals = tuple(number for number in instant.arrivals if number in own)
            samples = tuple(sample for sample in instant.samples if sample[0] in own)
            parts[moving] = Instant(arrivals, samples), own[0]
        return parts

    def _counts(self, number: int) -> bool:
        """Whether a task's chance does. That of a much faster one has a time scale of its own."""
        _, period = self.whole.samples[number]
        return period > self.period / 2

    def _is_drawn(self, update: RandomUpdate, event: _Event) -> bool:
        return bool(update.changes) and any(self._counts(n) for n, _ in event.instant.samples)

    def _blocks(self, repeats: int) -> Iterator[_Block]:
        """Each ends near its due time, where the samples before and after it are furthest apart."""
        span = self.whole.schedule.span
        total = len(self.events)
        laid_out = repeats + 3  # the first block starts in the second, and jitter reaches further
        times = np.array([event.time for event in self.events])
        times = (times + span * np.arange(laid_out)[:, None]).ravel()
        bounds = [event.clock.jitter_bound if event.clock else 0.0 for event in self.events]
        reach = np.tile(bounds, laid_out) / self.whole.unit
        latest = np.maximum.accumulate(times + reach)[:-1]
        earliest = np.minimum.accumulate((times - reach)[::-1])[::-1][1:]
        cuts = np.clip((latest + earliest) / 2, times[:-1], times[1:])
        room = np.round(np.minimum(cuts - latest, earliest - cuts), _DIGITS - 2)
        room[np.diff(times) == 0] = -np.inf

        ends = [total + int(room[total : 2 * total].argmax())]
        number = max(round(repeats * span / (_BLOCK * self.period)), 1)
        for due in cuts[ends[0]] + repeats * span * np.arange(1, number) / number:
            first, last = np.searchsorted(cuts, [due - self.period, due + self.period])
            near = np.arange(first, last + 1)
            ends.append(int(near[np.lexsort((abs(cuts[near] - due), -room[near]))[0]]))
        ends.append(ends[0] + repeats * total)

        for start, end in pairwise(ends):
            events = []
            origins: dict[SampleClock | None, int] = {}
            for i in range(start + 1, end + 1):
                cycles, place = divmod(i, total)
                event = self.events[place]
                position = round(event.position + cycles * self._samples_of(event), _DIGITS - 2)
                position -= origins.setdefault(event.clock, math.floor(position))
                time = round(float(times[i] - cuts[start]), _DIGITS)
                position = round(position, _DIGITS - 2) if event.clock else 0.0
                events.append(event._replace(time=time, position=position))
            yield tuple(events), round(float(cuts[end] - cuts[start]), _DIGITS)

    def _samples_of(self, event: _Event) -> int:
        """Of its clock, in one cycle."""
        number = [*event.instant.arrivals, *dict(event.instant.samples)][0]
        return round(self.whole.schedule.span / self.whole.samples[number][1])

    def _trials(self, block: _Block, design: "_Design") -> RandomChoice:
        events, length = block
        times = np.array([event.time for event in events]) + self._lateness(events, design)
        updates = [self.whole.tasks.updates(event.instant) for event in events]
        draws = {}
        for i, event in enumerate(events):
            for j, update in enumerate(updates[i]):
                if self._is_drawn(update, event):
                    draws[i, j] = np.column_stack([design.signs() for _ in update.changes])
        outcomes = []
        for trial, own_times in enumerate(times):
            factors = []
            now = 0.0
            inside = own_times.clip(0, length).tolist()
            for i in np.argsort(own_times, kind="stable").tolist():
                factors.append(self._motion(inside[i] - now))
                now = inside[i]
                for j, update in enumerate(updates[i]):
                    factors.append(
                        update.at(draws[i, j][trial]) if (i, j) in draws else update.mean
                    )
            factors.append(self._motion(length - now))
            outcomes.append(RandomStep.certain(_multiplied(factors)))
        return RandomChoice(outcomes, np.full(len(times), 1 / len(times)))

    def _lateness(self, events: Sequence[_Event], design: "_Design") -> Matrix:
        """A row for each trial. An arrival between two samples moves with both."""
        late = np.zeros((2 * design.pairs, len(events)))
        for clock in dict.fromkeys(event.clock for event in events if event.clock):
            own = [i for i, event in enumerate(events) if event.clock == clock]
            positions = np.array([events[i].position for i in own])
            samples = np.arange(math.ceil(positions.max()) + 1)
            shares = np.maximum(1 - abs(positions - samples[:, None]), 0.0)
            draws = np.column_stack([design.uniform() for _ in samples])
            late[:, own] = clock.jitter_bound / self.whole.unit * draws @ shares
        return late

    def _motion(self, periods: float) -> RowUpdate:
        return self.whole.tasks.motion(round(periods, _DIGITS) * self.whole.unit)

    def _certain(self, factors: Sequence[RowUpdate]) -> RandomStep:
        key = tuple(map(id, factors))
        if key not in self._products:
            matrix = _multiplied(factors) if factors else np.eye(self.whole.tasks.order)
            self._products[key] = RandomStep.certain(matrix)
        return self._products[key]


class _Design:
    """The draws of all trials, from the columns of a Hadamard matrix and their negatives.

    They have no odd moments, and no two of `pairs` successive ones are correlated. Random numbers
    would need thousands of trials for that, since an error of the mean is made again in each block.
    """

    _TIE = 1e-10  # far below `_DIGITS`: it only orders samples that have drawn the same time

    def __init__(self, pairs: int, seed: int) -> None:
        self.pairs = pairs
        self._random = np.random.default_rng(seed)
        self._columns = hadamard(pairs)[self._random.permutation(pairs)]
        self._used = count()

    def signs(self) -> Vector:
        half = self._random.choice([-1.0, 1.0]) * self._columns[next(self._used) % self.pairs]
        return np.concatenate([half, -half])

    def uniform(self) -> Vector:
        """Four levels, with the variance of a draw between -1 and 1."""
        ties = self._TIE * self._random.standard_normal(self.pairs)
        levels = (2 * self.signs() + self.signs()) / math.sqrt(15)
        return np.asarray(levels + np.concatenate([ties, -ties]))


def _multiplied(factors: Sequence[RowUpdate]) -> Matrix:
    """One after the other. A long sequence repeats itself, which `product` makes use of."""
    if len(factors) < _LONG:
        whole = np.eye(factors[0].width)
        for factor in factors:
            whole[factor.rows] = factor.values @ whole
        return whole
    places: dict[int, int] = {}
    sequence = [places.setdefault(id(factor), len(places)) for factor in factors]
    distinct = {id(factor): factor for factor in factors}
    return product(list(distinct.values()), sequence).dense()
