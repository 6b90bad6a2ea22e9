"""Stability by simulation, for a loop that has no linearization, or none that can be believed.

A trial is two runs, of which one is stirred by a short pulse. Their difference shows what becomes
of a disturbance, without the plant's start-up and without its ripple. A third run is for `creep`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from kpcosim.analysis.verdict.creep import creep
from kpcosim.analysis.verdict.fitted_modes import slowest_decay
from kpcosim.analysis.verdict.stability_scan import bracket
from kpcosim.base import limits
from kpcosim.base.signals import Matrix, Vector
from kpcosim.errors import SimulationError
from kpcosim.simulation import runs
from kpcosim.simulation.clock import Clock
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.simulation import Simulation, Trajectory
from kpcosim.simulation.timeline import Timeline, Track

_SAMPLES, _MOST_ROWS, _MOST_SAMPLES = 750, 200_000, 2_000_000  # in a run
_KICK = 0.01
_KICK_SAMPLES = 10
_SUSTAINED, _GROWING = 0.97, 1.05  # of the third quarter's motion, in the last
_NOISE = 1e-4  # of the whole response
_SWING, _LOCKED = 0.01, 0.8  # of a signal, and of the motion before: the least in a limit cycle
_RIPPLES = 5  # times the ripple under a fixed u
_STRIDE = 1.3
_PRECISION = 2e-3
_CLEAR = 0.2  # the logarithm of a change over a quarter of a trial that leaves no doubt
_SLOWER = 0.95  # a step moves the rest, so it tells the same mode less well than a pulse
_LONGER = 4  # a trial that cannot tell is made again, so many times as long


@dataclass(frozen=True)
class Trial:
    stable: bool
    decay_rate: float | None = None
    """In 1/s, where the disturbance stands clear of the noise for long enough to tell."""

    undecided: bool = False
    """True if a longer trial might tell otherwise."""

    diverged_at: float = math.inf
    saturated: bool = False
    """True if an input ends on its limit, where the loop is open."""

    creeps: bool = False
    """True if it ends too far from its rest to tell what it does there."""

    stepped: bool = True
    """False if the run with a lasting step broke off, so that no creep was sought."""


@dataclass
class Trials:
    """Under the loads and references that hold at `time`."""

    experiment: Experiment
    time: float
    progress: Callable[[float], None] = lambda fraction: None
    late: bool = False
    """True to let the scenario's time pass first, for an FMU that changes by its own clock."""

    warnings: tuple[str, ...] = ()
    """Of the FMU, at the scenario's period."""

    made: dict[float, Trial] = field(default_factory=dict)
    """By period."""

    def first_unstable_period(self, longest: float) -> float | None:
        """The search begins at the scenario's period. 0 if no period tried is short enough."""
        first = min(self.experiment.clock.period, longest)
        shortest = self._duration / _MOST_SAMPLES
        if (
            found := bracket(self.stable, first, longest, _STRIDE, self.progress, shortest)
        ) is None:
            return None
        good, bad = found
        while good and self._allowed(bad) > self._allowed(good) * (1 + _PRECISION):
            middle = math.sqrt(good * bad)
            good, bad = (middle, bad) if self.stable(middle) else (good, middle)
            if bad < good * (1 + _PRECISION / 4):
                break
        return good and self._allowed(bad)

    def stable(self, period: float) -> bool:
        return self.at(period).stable

    def at(self, period: float) -> Trial:
        """Raises SimulationError if the FMU or the controller fails."""
        period = self._allowed(period)
        clock = self.experiment.clock
        if period not in self.made:
            samples = max(_SAMPLES, round(self._duration / period))
            trial = self._trial(period, samples)
            # A mode that is lightly damped looks sustained in a short run.
            most = _LONGER * (_LONGER * samples if period == clock.period else _SAMPLES)
            while samples < min(most, _MOST_ROWS) and trial.undecided:
                samples *= _LONGER
                trial = self._trial(period, samples)
            self.made[period] = trial
        return self.made[period]

    @property
    def _duration(self) -> float:
        """No trial is shorter, or a slow growth would pass at a short period."""
        return min(self.experiment.clock.stop_time, _MOST_ROWS * self.experiment.clock.period)

    def _allowed(self, period: float) -> float:
        """The nearest period that the FMU can step by."""
        step = self.experiment.plant.fmu.first_look.fixed_step
        own = self.experiment.clock.period
        if not step or math.isclose(period, own):
            return period
        multiple = max(round(period / step), 1) * step
        return own if math.isclose(multiple, own) else multiple

    def _trial(self, period: float, samples: int) -> Trial:
        stirred = self._simulation(period, samples, _KICK).trial()
        outcome = stirred.outcome
        tolerance = self.experiment.settings.tolerance
        if period == self.experiment.clock.period:
            self.warnings = outcome.warnings
        signals = self._signals(stirred)
        noise = 100 * tolerance * (1 + abs(signals).min(axis=0, initial=math.inf))
        if outcome.status != "completed":
            if outcome.status == "failed" and _kept_motion(signals, noise) < _GROWING:
                raise SimulationError(f"at a period of {period:.4g} s: {outcome.message}")
            return Trial(False, diverged_at=outcome.time)
        calm = self._simulation(period, samples, 0.0)
        still = self._signals(calm.trial())
        # A controller that reads no reference is stirred by its start alone.
        moved = len(still) == len(signals) and (signals != still).any()
        kept = _kept_motion(signals - still if moved else signals, noise)
        if kept < 1 and self._locked(calm, stirred):
            return Trial(False)
        rates = [-math.log(kept) / (samples / 4 * period)] if kept else []
        if kept < _SUSTAINED:
            spacing = stirred.times[-1] - stirred.times[-2]
            pulse = math.ceil((_KICK_SAMPLES + 2) * period / spacing)
            # The start stirs modes that the pulse does not, but another's FMU may move by itself.
            responses = [signals - still] if moved else []
            responses += [] if moved and self.experiment.plant.foreign else [signals]
            decays = (slowest_decay(response[pulse:] / noise) for response in responses)
            rates += [decay / spacing for decay in decays if decay is not None]
        rate = min(rates, default=None)
        saturated = self._saturated(stirred)
        drifts = kept < _SUSTAINED and (rate or 0.0) < 0
        undecided = drifts or (kept > 0 and abs(math.log(kept)) < _CLEAR)
        trial = Trial(kept < _SUSTAINED, rate, undecided, saturated=saturated)
        if trial.stable and period == self.experiment.clock.period:
            return self._with_creep(trial, samples, signals, still, noise)
        return trial

    def _with_creep(
        self, trial: Trial, samples: int, stirred: Matrix, still: Matrix, noise: Vector
    ) -> Trial:
        period = self.experiment.clock.period
        inputs = self.experiment.plant.port.size
        run = self._simulation(period, samples, _KICK, lasting=True).trial()
        if run.outcome.status != "completed" or len(stepped := self._signals(run)) > len(still):
            return replace(trial, stepped=False)
        u = np.hstack([stirred[:, -inputs:], still[:, -inputs:]])
        found = creep((stepped - still) / noise, u)
        rate = trial.decay_rate
        if found.decay is None:
            rate = None if found.far else rate
        elif (slow := found.decay / (samples * period)) < _SLOWER * (rate or math.inf):
            rate = slow
        undecided = trial.undecided or found.far or found.hidden
        return replace(trial, decay_rate=rate, undecided=undecided, creeps=found.far)

    def _locked(self, simulation: Simulation, run: Trajectory) -> bool:
        """Both runs can end in the very same limit cycle. It is no ripple if a fixed u ends it."""
        signals = self._signals(run, with_input=False)
        last = np.array_split(signals, 4)[-1]
        if _kept_motion(signals, _SWING * abs(last).max(axis=0, initial=0.0)) < _LOCKED:
            return False
        loop = simulation.loop
        u = np.array_split(run.signal("u"), 4)[-1].mean(axis=0)
        timeline = Timeline({**loop.timeline.start, "u": u})
        held = replace(loop, timeline=timeline, tasks=())
        ripple = replace(simulation, loop=held).trial()
        if ripple.outcome.status != "completed":
            return True
        own = np.array_split(self._signals(ripple, with_input=False), 4)[-1]
        least = _RIPPLES * own.std(axis=0) + _SWING * abs(last).max(axis=0)
        return bool((last.std(axis=0) > least).any())

    def _signals(self, run: Trajectory, *, with_input: bool = True) -> Matrix:
        """Those of the loop: a meter's reading is none."""
        plant = self.experiment.plant
        names = [name for name in plant.port.measured if name in plant.outputs] or [*plant.outputs]
        return np.hstack([run.signal(name) for name in names + ["u"] * with_input])[self.late :]

    def _saturated(self, run: Trajectory) -> bool:
        u = np.array_split(run.signal("u"), 10)[-1]
        signals = self.experiment.timeline.at(self.time)
        nudge = 1e-9 * (1 + abs(u[-1]))
        ends = (u.min(axis=0) + nudge, u.max(axis=0) - nudge)
        return any(self.experiment.beyond_limits(end, signals) for end in ends)

    def _simulation(
        self, period: float, samples: int, kick: float, *, lasting: bool = False
    ) -> Simulation:
        experiment = self.experiment
        every = math.ceil(samples / _MOST_ROWS) | 1  # odd, to see a ringing from sample to sample
        first = round(experiment.clock.stop_time / period) * self.late
        clock = Clock(period, np.union1d(0.0, first + np.arange(0, samples + 1, every)) * period)
        signals = experiment.timeline.at(self.time)
        tracks = {}
        pulse = (first + np.array([1, 1 + _KICK_SAMPLES])) * period
        names = {"voltage_reference", "input_reference"} | (set() if lasting else {"load_current"})
        for name in names & signals.keys():
            # Unequal, so as to stir the modes in which nodes move against each other.
            sizes = kick * np.maximum(abs(signals[name]), 0.1) * unequal(len(signals[name]))
            for i, (value, size) in enumerate(zip(signals[name], sizes, strict=True)):
                tracks[name, i] = Track(pulse, value + size * np.array([1, lasting]), np.zeros(2))
        fmu = replace(experiment.plant.fmu, stop_time=clock.stop_time + period)
        rescaled = experiment.at_period(period)
        trial = replace(
            rescaled,
            plant=replace(experiment.plant, loaded=fmu),
            controller=rescaled.controller.with_delays_alone(),
            clock=clock,
            timeline=Timeline(signals, tracks),
        )
        # The FMU's own step stays as short as in the scenario, so that its solver is not blamed.
        own = fmu.first_look.fixed_step or experiment.clock.period / experiment.plant.table.substeps
        substeps = max(math.ceil(period / own - 1e-9), 1)
        simulation = runs.sampled(trial, min(substeps, limits.SUBSTEPS))
        return replace(simulation, loop=replace(simulation.loop, detection=None))


def unequal(size: int) -> Vector:
    """Weights from 0.3 to 1, in no order."""
    return 1 - 0.7 * (np.arange(size) * 0.618 % 1)


def _kept_motion(signals: Matrix, noise: Vector) -> float:
    """The share of the third quarter's motion that the last has. 0 if that is lost in the noise.

    Motion is a ringing from sample to sample, or a slow one. A steady drift is none.
    """
    quarter = len(signals) // 4
    if quarter < 4:
        return 0.0
    floor = _NOISE * np.ptp(signals, axis=0) + noise
    line = np.linspace(-1, 1, quarter)[:, None]
    parts = np.stack([signals[-2 * quarter : -quarter], signals[-quarter:]])
    kept = 0.0
    trend = line * (line * parts).sum(axis=1, keepdims=True) / (line**2).sum()
    for motion in (np.diff(parts, 2, axis=1), parts - trend):
        before, after = motion.std(axis=1)
        clear = after > floor
        kept = max(kept, float((after[clear] / np.maximum(before, floor)[clear]).max(initial=0.0)))
    return kept
