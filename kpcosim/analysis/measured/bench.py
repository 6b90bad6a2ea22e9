"""The loop on a test bench: brought to one operating point, and run from there with test signals.

The hardware stays in it, with its rounding, limits and PWM. What is random is switched off.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kpcosim.analysis.measured.openings import Opening, with_injection
from kpcosim.base import limits
from kpcosim.base.signals import Limits, Matrix, Role, Vector, role_of
from kpcosim.errors import SimulationError
from kpcosim.sampling.placed import PlacedController
from kpcosim.sampling.system import ControlSystem
from kpcosim.simulation import runs
from kpcosim.simulation.clock import Clock
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.loop import Loop
from kpcosim.simulation.simulation import Trajectory
from kpcosim.simulation.timeline import Channel, Timeline, Track

# The length of a run, in samples. It goes by the scenario, never by the machine's speed.
_LEAST_SAMPLES = 1000
_MOST_SAMPLES = 200_000  # unless a slow clock needs more
_MOST_PYTHON_SAMPLES = 30_000  # where each takes some tens of times as long
_SLOWEST_SAMPLES = 30  # of the slowest clock, so that each part of a run has several
MOST_SAMPLES = 2_000_000
"""Of any run, which bounds its time, and so the shortest period that can be tried."""

LONGER = 4
"""A run that cannot tell is made again, so many times as long."""

_MOST_VALUES = 500_000  # of a record's outputs, which bounds its memory
_LEAST_ROWS = 2000  # enough to fit some tens of modes, and to average out rounding

# The way to the operating point.
_RAMP = 0.25  # of the first run, in which loads and references move there without a shock
_BLOCKS = 50  # of that run, whose means are compared, so that ripple and ringing average out
_AT_REST = 2e-3  # of the regulated output: so near, the loop's gain differs by about as much
_NEAR_REST = 1e-2  # the same for an output that still creeps, as a battery's voltage does
_SETTLING_RUNS = 3  # each longer than the last
_RECOVERED = 0.1  # of its reference: an output that is so near has started up, whatever its droop

LEAST_SCALE = 0.1
"""In a signal's unit, so that a test signal moves one that rests at zero too."""

_LEAST_COUNTS = 100  # the same for a signal that is rounded: the largest test signal is then 27

# A signal rests at zero if its mean is less than one of these.
_ZERO = 1e-3  # in its unit
_ZERO_COUNTS = 10  # a dead band may leave it so far off
_ZERO_SHARE = 0.1  # of its own swing


class Stimulus(NamedTuple):
    """A test signal: its course against the time, and its factor at each opening."""

    course: Callable[[Vector], Vector]
    """From the times of a task's samples. It may end sooner, and is 0 from there on."""

    factors: Mapping[Opening, float]


class Settling(NamedTuple):
    """The run with no test signal."""

    run: Trajectory
    lead: int
    """The samples after which the regulated output stays near its last value."""

    is_at_rest: bool
    may_collapse: bool = False
    """True if the output passes its lower bound on the way, as it does under a soft start."""


@dataclass(frozen=True)
class Bench:
    """At one period, under the loads and references that hold at `time`."""

    scenario: Experiment
    """At its own period."""

    time: float
    period: float
    late: bool = False
    """True to let the scenario's time pass first, for an FMU that changes by its own clock."""

    warnings: dict[str, None] = field(default_factory=dict)
    """What the FMUs have warned of in its runs."""

    @cached_property
    def experiment(self) -> Experiment:
        rescaled = self.scenario.at_period(self.period)
        return replace(rescaled, controller=_without_chance(rescaled.controller))

    @cached_property
    def signals(self) -> dict[str, Vector]:
        return self.scenario.timeline.at(self.time)

    @property
    def longest_period(self) -> float:
        """In s, of the slowest clock. A late first sample counts as a long period."""
        return max(max(clock.period, clock.offset) for clock in self.experiment.controller.clocks)

    @property
    def slowest_clock_samples(self) -> int:
        """The least that show what the slowest clock does."""
        return round(_SLOWEST_SAMPLES * self.longest_period / self.period)

    @property
    def affordable_samples(self) -> int:
        """Of a run that is made many times over."""
        return _MOST_PYTHON_SAMPLES if self.scenario.controller.why_not_traced else _MOST_SAMPLES

    @property
    def duration(self) -> float:
        """In s. No run is shorter, or a slow growth would pass at a short period."""
        clock = self.scenario.clock
        return min(clock.stop_time, self.affordable_samples * clock.period)

    @cached_property
    def samples(self) -> int:
        """Of the shortest run."""
        return max(_LEAST_SAMPLES, self.slowest_clock_samples, round(self.duration / self.period))

    @property
    def regulated(self) -> str:
        """The output that tells whether the loop is at rest."""
        plant = self.scenario.plant
        return next(name for name in (*plant.port.watched, *plant.outputs) if name in plant.outputs)

    @cached_property
    def settling(self) -> Settling:
        """A user's code may hold its output off at first, and then start softly."""
        found = self._settled(may_collapse=False)
        if found.run.outcome.status == "diverged" and self.scenario.controller.has_users_code:
            started = self._settled(may_collapse=True)
            if started.is_at_rest:
                return started
        return found

    def wanted(self, run: Trajectory) -> Vector:
        """The regulated output's reference, or else its value at the start of this run."""
        first = run.signal(self.regulated)[0]
        if role_of(self.regulated) is Role.VOLTAGE and "voltage_reference" in self.signals:
            return np.full(len(first), self.signals["voltage_reference"].mean())
        return np.asarray(first)

    def _settled(self, may_collapse: bool) -> Settling:
        first = round(self.scenario.clock.stop_time / self.period) if self.late else 0
        ramp = _RAMP * self.samples if self._ramps else 0
        for attempt in range(_SETTLING_RUNS):
            samples = self.samples * LONGER**attempt
            run = self._run(self.row_times(first, samples), None, {}, may_collapse)
            if run.outcome.status != "completed":
                return Settling(run, first, is_at_rest=False)
            distances = _distances_from_end(run.signal(self.regulated)[1:])
            is_at_rest = bool(distances[_BLOCKS // 2 :].max() <= _NEAR_REST)
            if may_collapse:
                wanted = self.wanted(run)
                gap = abs(run.signal(self.regulated)[-1] - wanted).max()
                is_at_rest &= bool(gap <= _RECOVERED * abs(wanted).max())
            if is_at_rest or samples * LONGER > MOST_SAMPLES:
                break
        # A move may end early in the block after the last that shows it.
        moving = (np.flatnonzero(distances[: _BLOCKS // 2] > _AT_REST) + 2).max(initial=0)
        share = moving / _BLOCKS if is_at_rest else 1.0
        lead = first + math.ceil(max(share * samples, ramp))
        return Settling(run, lead, is_at_rest, may_collapse)

    def check_settled(self) -> None:
        """Raises SimulationError unless the loop gets to its operating point."""
        outcome = self.settling.run.outcome
        if outcome.status != "completed":
            raise SimulationError(f"a simulation does not complete: {outcome.message}".rstrip("."))
        if not self.settling.is_at_rest:
            raise SimulationError(f"{self.regulated} does not come to rest in {outcome.time:.4g} s")

    def level(self, column: str) -> float:
        """The size of a signal at the operating point, or at the start if it never gets there."""
        return max(abs(float(self._at_rest(column).mean())), LEAST_SCALE)

    def rests_at_zero(self, signal: str, columns: Sequence[str]) -> bool:
        """Then its level says nothing of what is a small or a wide swing."""
        zero = max(_ZERO, _ZERO_COUNTS * self.count(signal))
        every = map(self._at_rest, columns)
        return all(abs(each.mean()) < max(zero, _ZERO_SHARE * np.ptp(each)) for each in every)

    def are_at_zero(self, openings: Sequence[Opening]) -> bool:
        """Whether the size of a test signal there is a guess."""
        return all(
            not each.adds_to and self.rests_at_zero(each.signal, [each.plain_column])
            for each in openings
        )

    def _at_rest(self, column: str) -> Vector:
        run = self.settling.run
        values = run.rows[:, run.columns.index(column)]
        if not len(values):
            return np.zeros(1)
        return values[-len(values) // 4 :] if run.outcome.status == "completed" else values[:1]

    def size(self, opening: Opening) -> float:
        """Of which a test signal there is a share. A signal that adds to another has that one's."""
        if opening.adds_to:
            return max(abs(float(self.signals[opening.adds_to][opening.element])), LEAST_SCALE)
        return max(self.level(opening.plain_column), _LEAST_COUNTS * self.count(opening.signal))

    def count(self, signal: str) -> float:
        """What the coarsest count of an output or of u is worth. 0 if none is known."""
        control = self.experiment.controller
        counts = [(design.resolutions or {}).get(signal, 0.0) for design in control.designs]
        for chain in control.hardware.chains:
            if chain.signal == signal and chain.resolution is not None:
                counts.append(float(np.max(chain.resolution)))
        if signal == "u" and control.hardware.resolution is not None:
            counts.append(float(np.max(control.hardware.resolution)))
        return max(counts)

    def row_times(self, first: int, samples: int) -> Vector:
        """Evenly spaced samples after `first`. An odd stride shows a ringing at half their rate."""
        rows = max(_MOST_VALUES // self.scenario.plant.outputs.size, _LEAST_ROWS)
        stride = (samples // rows) | 1
        return np.asarray((first + np.arange(stride, samples + 1, stride)) * self.period, float)

    def run(
        self,
        times: Vector,
        stimulus: Stimulus | None = None,
        offsets: Mapping[Channel, Track] | None = None,
    ) -> Trajectory:
        """With a row at 0 and at these times. `offsets` are steps on top of the signals' values."""
        return self._run(times, stimulus, offsets or {}, self.settling.may_collapse)

    def _run(
        self,
        times: Vector,
        stimulus: Stimulus | None,
        offsets: Mapping[Channel, Track],
        may_collapse: bool,
    ) -> Trajectory:
        experiment = self.experiment
        clock = Clock(self.period, np.union1d(0.0, times))
        fmu = replace(experiment.plant.fmu, stop_time=clock.stop_time + self.period)
        variant = replace(
            experiment,
            plant=replace(experiment.plant, loaded=fmu),
            clock=clock,
            timeline=self._timeline(offsets),
        )
        simulation = runs.sampled(variant, self._substeps)
        loop = replace(simulation.loop, detection=None)
        if may_collapse:
            loop = replace(loop, bounds=Limits(-abs(loop.bounds.upper), loop.bounds.upper))
        if stimulus:
            loop = _injected(loop, stimulus)
        run = replace(simulation, loop=loop).trial()
        self.warnings.update(dict.fromkeys(run.outcome.warnings))
        return run

    @property
    def _substeps(self) -> int:
        """The FMU's step stays as short as in the scenario, so that its solver is not blamed."""
        plant = self.scenario.plant
        step = plant.fmu.first_look.fixed_step or self.scenario.clock.period / plant.table.substeps
        return min(max(math.ceil(self.period / step - 1e-9), 1), limits.SUBSTEPS)

    @cached_property
    def _ramps(self) -> dict[Channel, Track]:
        """From the scenario's start. A switch, or an input of unknown kind, cannot ramp."""
        ends = np.array([0.0, math.floor(_RAMP * self.samples) * self.period])
        ramps = {}
        for name, start in self.scenario.timeline.start.items():
            if role_of(name) in (Role.LOAD, Role.REFERENCE) or name == "source_voltage":
                for i in np.flatnonzero(self.signals[name] != start).tolist():
                    levels = np.array([start[i], self.signals[name][i]])
                    ramps[name, i] = Track.interpolated(ends, levels)
        return ramps

    def _timeline(self, offsets: Mapping[Channel, Track]) -> Timeline:
        start = {name: values.copy() for name, values in self.signals.items()}
        tracks = dict(self._ramps)
        for (name, i), ramp in tracks.items():
            start[name][i] = ramp.values[0]
        for (name, i), offset in offsets.items():
            steps = replace(offset, values=self.signals[name][i] + offset.values)
            tracks[name, i] = _joined(tracks[name, i], steps) if (name, i) in tracks else steps
        return Timeline(start, tracks)


def rounds(control: ControlSystem) -> bool:
    """Whether a controller or its hardware is known to. A stable loop then shows no decay rate."""
    by_sensors = any(chain.resolution is not None for chain in control.hardware.chains)
    by_code = any(design.resolutions for design in control.designs)
    return by_sensors or by_code or control.hardware.resolution is not None


def _injected(loop: Loop, stimulus: Stimulus) -> Loop:
    tasks = list(loop.tasks)
    for number in {n for opening in stimulus.factors for n in opening.tasks}:
        clock = tasks[number].clock
        count = math.floor(loop.clock.stop_time / clock.true_period) + 2
        values = stimulus.course(clock.offset + np.arange(count) * clock.true_period)
        factors = {at: factor for at, factor in stimulus.factors.items() if number in at.tasks}
        tasks[number] = with_injection(tasks[number], loop.outputs, values, factors)
    return replace(loop, tasks=tuple(tasks))


def _without_chance(control: ControlSystem) -> ControlSystem:
    def steady(each: PlacedController) -> PlacedController:
        chains = tuple(replace(chain, noise=None) for chain in each.hardware.chains)
        hardware = replace(each.hardware, chains=chains, loss_probability=0.0)
        design = each.design
        if design.links and design.links.loss_probability:
            design = replace(design, links=replace(design.links, loss_probability=0.0))
        return replace(each, hardware=hardware, design=design)

    return replace(control, controllers=tuple(map(steady, control.without_jitter().controllers)))


def _joined(first: Track, later: Track) -> Track:
    """The later one takes over at its first point."""
    kept = first.times <= later.times[0]
    return Track(
        np.append(first.times[kept], later.times),
        np.append(first.values[kept], later.values),
        np.append(first.slopes[kept], later.slopes),
    )


def _distances_from_end(rows: Matrix) -> Vector:
    """Of each block's mean, as a share of the signal's size, or of its range if it ends near 0."""
    blocks: Sequence[Matrix] = np.array_split(rows, _BLOCKS)
    means = np.array([np.average(each, axis=0, weights=np.hanning(len(each))) for each in blocks])
    size = max(abs(means[-1]).max(), np.ptp(rows, axis=0).max(), LEAST_SCALE)
    return np.asarray(abs(means - means[-1]).max(axis=1) / size)


def unequal(size: int) -> Vector:
    """Weights from 0.3 to 1, which the golden ratio spreads in no order.

    Equal ones would not excite the modes in which nodes move against each other.
    """
    return 1 - 0.7 * (np.arange(size) * 0.618 % 1)
