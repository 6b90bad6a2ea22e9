"""Stability by simulation, for a loop that has no linearization, or none that can be believed.

A trial is two runs, of which one is excited by a short pulse. Their difference shows what becomes
of a disturbance, without the plant's start-up and without its ripple. A third run, with a lasting
step, is for `slow_mode`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from kpcosim.analysis.verdict.fitted_modes import slowest_decay
from kpcosim.analysis.verdict.limited_outputs import LimitedOutput, limited_in_run
from kpcosim.analysis.verdict.rounding import RoundedSignals, RoundingSwing, step_share
from kpcosim.analysis.verdict.slow_mode import slow_mode
from kpcosim.analysis.verdict.stability_scan import bracket
from kpcosim.base import limits
from kpcosim.base.signals import Matrix, Vector, signal_of
from kpcosim.errors import SimulationError
from kpcosim.simulation import runs
from kpcosim.simulation.clock import Clock
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.simulation import Simulation, Trajectory
from kpcosim.simulation.timeline import Timeline, Track

# The length of a run.
_LEAST_SAMPLES = 750  # so that a quarter of it shows a growth of 0.03% in a sample
_MOST_ROWS = 200_000  # that are recorded, which bounds its memory
_MOST_SAMPLES = 2_000_000  # which bounds its time, and so the shortest period that is tried
_SLOWEST_SAMPLES = 30  # of the slowest clock, so that each quarter of a run has several
_LONGER = 4  # a trial that cannot tell is made again, so many times as long

# The excitation.
_PULSE = 0.01  # of each reference: small enough that the loop stays nearly linear
_PULSE_SAMPLES = 10
_LEAST_SCALE = 0.1  # in a reference's unit, so that one at zero is moved too

# Motion in the last quarter of a run, as a share of that in the third.
_SUSTAINED = 0.97  # from here on it does not die away: a limit cycle's share scatters about 1
_GROWING = 1.05  # from here on, a run that failed did so because it diverged
_LIMIT_CYCLE = 0.8  # with less, an oscillation is no limit cycle
_DECISIVE = 0.2  # the logarithm of a share so far from 1 that a longer run would not change it

# What is too small to be motion.
_SOLVER_NOISE = 100  # times the solver's tolerance, since its errors add up over the steps
_NEGLIGIBLE = 1e-4  # of a signal's whole range in the run
_LEAST_AMPLITUDE = 0.01  # of a signal, in a limit cycle
_ABOVE_RIPPLE = 5  # a limit cycle is so many times the ripple under a fixed u
_ROUND_OFF = 1e-9  # of u, within which it is on its limit

_SLOWER = 0.95  # a step moves the rest, so it tells the same mode less well than a pulse
_STRIDE = 1.3  # between the periods that are tried; wider than a scan's, since each takes runs
_PRECISION = 2e-3  # of the first unstable period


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

    limited: tuple[LimitedOutput, ...] = ()
    """The outputs of outer controllers that end on their limits."""

    far_from_rest: bool = False
    """True if it ends too far from its rest to tell what it does there."""

    stepped: bool = True
    """False if the run with a lasting step broke off, so that no slow mode was sought."""

    rounding: RoundingSwing | None = None
    """Where it ends in a swing that the controller's rounding may keep up."""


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
        found = bracket(self.stable, first, longest, _STRIDE, self.progress, shortest)
        if found is None:
            return None
        good, bad = found
        if good == 0:
            return 0.0
        while self._allowed(bad) > self._allowed(good) * (1 + _PRECISION):
            middle = math.sqrt(good * bad)
            if self.stable(middle):
                good = middle
            else:
                bad = middle
            if bad < good * (1 + _PRECISION / 4):  # on both sides of one of the FMU's fixed steps
                break
        return self._allowed(bad)

    def stable(self, period: float) -> bool:
        return self.at(period).stable

    def at(self, period: float) -> Trial:
        """Raises SimulationError if the FMU or the controller fails."""
        period = self._allowed(period)
        clock = self.experiment.clock
        if period not in self.made:
            samples = max(_LEAST_SAMPLES, self._needed_samples, round(self._duration / period))
            trial = self._trial(period, samples)
            # A mode that is lightly damped looks sustained in a short run.
            is_for_verdict = period == clock.period
            most = _LONGER**2 * samples if is_for_verdict else _LONGER * _LEAST_SAMPLES
            while samples < min(most, _MOST_ROWS) and trial.undecided:
                samples *= _LONGER
                trial = self._trial(period, samples)
            self.made[period] = trial
        return self.made[period]

    @property
    def why_too_short(self) -> str | None:
        """Why no trial that is affordable would show what the slowest controller does."""
        clock = self.experiment.clock
        needed = self._needed_samples
        if needed <= max(_MOST_ROWS, min(clock.stop_time / clock.period + 1, _MOST_SAMPLES)):
            return None
        duration = needed * clock.period
        reason = (
            f"a simulation must last {duration:.6g} s to show what the slowest clock does, which "
            f"takes {needed:,} samples of the fastest"
        )
        if needed > _MOST_SAMPLES:
            return f"{reason}, over the limit of {_MOST_SAMPLES:,}"
        return f"{reason}. Write such a simulation.stop_time to have it made"

    @property
    def _needed_samples(self) -> int:
        """Of the shortest period. A late first sample counts as a long period."""
        control = self.experiment.controller
        longest = max(max(clock.period, clock.offset) for clock in control.clocks)
        return round(_SLOWEST_SAMPLES * longest / control.period)

    @property
    def _pulse_samples(self) -> int:
        """Of the shortest period: so many that each clock has a sample within the pulse."""
        control = self.experiment.controller
        latest = max(clock.offset + clock.period * (1 + clock.drift) for clock in control.clocks)
        return max(_PULSE_SAMPLES, math.ceil(latest / control.period))

    @property
    def _duration(self) -> float:
        """No trial is shorter, or a slow growth would pass at a short period."""
        return min(self.experiment.clock.stop_time, _MOST_ROWS * self.experiment.clock.period)

    def _allowed(self, period: float) -> float:
        """The nearest period that the FMU can step by."""
        step = self.experiment.plant.fmu.first_look.fixed_step
        scenario_period = self.experiment.clock.period
        if not step or math.isclose(period, scenario_period):
            return period
        multiple = max(round(period / step), 1) * step
        return scenario_period if math.isclose(multiple, scenario_period) else multiple

    def _trial(self, period: float, samples: int) -> Trial:
        """Stable if the difference between the runs with and without the pulse dies away."""
        is_for_verdict = period == self.experiment.clock.period
        excited_run = self._simulation(period, samples, _PULSE).trial()
        outcome = excited_run.outcome
        if is_for_verdict:
            self.warnings = outcome.warnings
        excited = self._signals(excited_run)
        tolerance = self.experiment.settings.tolerance
        noise = _SOLVER_NOISE * tolerance * (1 + abs(excited).min(axis=0, initial=math.inf))
        if outcome.status != "completed":
            # The motion that rounding keeps up may grow by chance just before a crash.
            has_grown = self._resolutions is None and _kept_motion(excited, noise) >= _GROWING
            if outcome.status == "failed" and not has_grown:
                raise SimulationError(f"at a period of {period:.4g} s: {outcome.message}")
            return Trial(False, diverged_at=outcome.time)

        without_pulse = self._simulation(period, samples, 0.0)
        undisturbed = self._signals(without_pulse.trial())
        # A controller that reads no reference is excited by its start alone.
        pulse_acts = len(undisturbed) == len(excited) and (excited != undisturbed).any()
        disturbance = excited - undisturbed if pulse_acts else excited
        kept = _kept_motion(disturbance, noise)
        rounded = self._rounded_signals(excited_run, noise)
        if rounded and len(undisturbed) == len(excited):
            stepped = partial(self._stepped_signals, period, samples)
            if swing := rounded.swing(excited, undisturbed, stepped, kept):
                saturated = self._saturated(excited_run)
                undecided = not swing.is_stable
                return Trial(True, undecided=undecided, saturated=saturated, rounding=swing)
        if kept < 1 and self._ends_in_limit_cycle(without_pulse, excited_run):
            return Trial(False)

        stable = kept < _SUSTAINED
        rates = []
        if kept:
            rates.append(-math.log(kept) / (samples / 4 * period))
        if stable:
            responses = [disturbance]
            # The start excites modes that the pulse does not, but a third-party FMU may move by
            # itself.
            if pulse_acts and not self.experiment.plant.foreign:
                responses.append(excited)
            rates += _fitted_rates(responses, noise, excited_run.times, period, self._pulse_samples)
        rate = min(rates, default=None)
        drifts = stable and rate is not None and rate < 0
        is_marginal = kept > 0 and abs(math.log(kept)) < _DECISIVE
        trial = Trial(stable, rate, drifts or is_marginal, saturated=self._saturated(excited_run))
        trial = replace(trial, limited=limited_in_run(self.experiment.controller, excited_run))
        if stable and is_for_verdict:
            return self._with_slow_mode(trial, samples, excited, undisturbed, noise)
        return trial

    def _rounded_signals(self, run: Trajectory, noise: Vector) -> RoundedSignals | None:
        if (resolutions := self._resolutions) is None:
            return None
        columns = [column for name in (*self._outputs, "u") for column in run.names(name)]
        counts = [resolutions.get(signal_of(column), 0.0) for column in columns]
        return RoundedSignals(columns, np.array(counts), noise, len(run.names("u")))

    @property
    def _resolutions(self) -> dict[str, float] | None:
        """The coarsest of each signal. None if no controller rounds: here no sensor does."""
        controllers = self.experiment.controller.controllers
        if all(each.design.resolutions is None for each in controllers):
            return None
        coarsest: dict[str, float] = {}
        for each in controllers:
            for name, count in (each.design.resolutions or {}).items():
                if name != "u" or each.drives == "u":
                    coarsest[name] = max(count, coarsest.get(name, 0.0))
        return coarsest

    def _stepped_signals(self, period: float, samples: int) -> Matrix:
        """Of the run with a lasting step. It has no rows if that broke off."""
        count = (self._resolutions or {}).get("V", 0.0)
        references = self.experiment.timeline.at(self.time).get("voltage_reference", np.zeros(1))
        share = step_share(_PULSE, count, float(references.max()))
        run = self._simulation(period, samples, share, lasting=True).trial()
        signals = self._signals(run)
        return signals if run.outcome.status == "completed" else signals[:0]

    def _with_slow_mode(
        self, trial: Trial, samples: int, excited: Matrix, undisturbed: Matrix, noise: Vector
    ) -> Trial:
        """The trial, with what a third run with a lasting step adds to it."""
        period = self.experiment.clock.period
        inputs = self.experiment.plant.port.size
        run = self._simulation(period, samples, _PULSE, lasting=True).trial()
        if run.outcome.status != "completed":
            return replace(trial, stepped=False)
        stepped = self._signals(run)
        if len(stepped) > len(undisturbed):
            return replace(trial, stepped=False)

        u = np.hstack([excited[:, -inputs:], undisturbed[:, -inputs:]])
        mode = slow_mode((stepped - undisturbed) / noise, u)
        rate = trial.decay_rate
        if mode.decay is not None:
            slow_rate = mode.decay / (samples * period)
            if slow_rate < _SLOWER * (rate or math.inf):
                rate = slow_rate
        elif mode.far_from_rest:
            rate = None
        undecided = trial.undecided or mode.far_from_rest or mode.may_be_hidden
        return replace(
            trial, decay_rate=rate, undecided=undecided, far_from_rest=mode.far_from_rest
        )

    def _ends_in_limit_cycle(self, simulation: Simulation, run: Trajectory) -> bool:
        """Both runs can end in the very same limit cycle. It is no ripple if a fixed u ends it."""
        outputs = self._signals(run, with_input=False)
        last = _last_quarter(outputs)
        least_amplitude = _LEAST_AMPLITUDE * abs(last).max(axis=0, initial=0.0)
        if _kept_motion(outputs, least_amplitude) < _LIMIT_CYCLE:
            return False
        loop = simulation.loop
        mean_u = _last_quarter(run.signal("u")).mean(axis=0)
        timeline = Timeline({**loop.timeline.start, "u": mean_u})
        open_loop = replace(loop, timeline=timeline, tasks=())
        open_run = replace(simulation, loop=open_loop).trial()
        if open_run.outcome.status != "completed":
            return True
        ripple = _last_quarter(self._signals(open_run, with_input=False)).std(axis=0)
        return bool((last.std(axis=0) > _ABOVE_RIPPLE * ripple + least_amplitude).any())

    @property
    def _outputs(self) -> list[str]:
        """Those of the loop: a meter's reading is none."""
        plant = self.experiment.plant
        names = [name for name in plant.port.measured if name in plant.outputs] or [*plant.outputs]
        rounded = [name for name in self._resolutions or () if name in plant.outputs]
        return list(dict.fromkeys([*rounded, *names]))

    def _signals(self, run: Trajectory, *, with_input: bool = True) -> Matrix:
        names = self._outputs
        if with_input:
            names.append("u")
        signals = np.hstack([run.signal(name) for name in names])
        # The first row of a late trial is at time 0, long before the others.
        return signals[1:] if self.late else signals

    def _saturated(self, run: Trajectory) -> bool:
        """Whether u stays on a limit through the last tenth of the run."""
        u = np.array_split(run.signal("u"), 10)[-1]
        signals = self.experiment.timeline.at(self.time)
        round_off = _ROUND_OFF * (1 + abs(u[-1]))
        ends = (u.min(axis=0) + round_off, u.max(axis=0) - round_off)
        return any(self.experiment.beyond_limits(end, signals) for end in ends)

    def _simulation(
        self, period: float, samples: int, excitation: float, *, lasting: bool = False
    ) -> Simulation:
        """With a pulse, or a lasting step, of the share `excitation` on the references."""
        experiment = self.experiment
        every = math.ceil(samples / _MOST_ROWS) | 1  # odd, to see a ringing from sample to sample
        first = round(experiment.clock.stop_time / period) if self.late else 0
        recorded = np.union1d(0.0, first + np.arange(0, samples + 1, every))
        clock = Clock(period, recorded * period)
        signals = experiment.timeline.at(self.time)
        edges = (first + np.array([1, 1 + self._pulse_samples])) * period
        levels = np.array([1, 1] if lasting else [1, 0])
        names = {"voltage_reference", "input_reference"}
        if not lasting:
            names.add("load_current")
        tracks = {}
        for name in names & signals.keys():
            values = signals[name]
            sizes = excitation * np.maximum(abs(values), _LEAST_SCALE) * unequal(len(values))
            for i, (value, size) in enumerate(zip(values, sizes, strict=True)):
                tracks[name, i] = Track(edges, value + size * levels, np.zeros(2))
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
        scenario_step = experiment.clock.period / experiment.plant.table.substeps
        step = fmu.first_look.fixed_step or scenario_step
        substeps = max(math.ceil(period / step - 1e-9), 1)
        simulation = runs.sampled(trial, min(substeps, limits.SUBSTEPS))
        return replace(simulation, loop=replace(simulation.loop, detection=None))


def unequal(size: int) -> Vector:
    """Weights from 0.3 to 1, which the golden ratio spreads in no order.

    Equal ones would not excite the modes in which nodes move against each other.
    """
    return 1 - 0.7 * (np.arange(size) * 0.618 % 1)


def _last_quarter(signals: Matrix) -> Matrix:
    return np.array_split(signals, 4)[-1]


def _fitted_rates(
    responses: list[Matrix], noise: Vector, times: Vector, period: float, pulse_samples: int
) -> list[float]:
    """In 1/s, the slowest decay after the pulse in each response that shows one."""
    spacing = times[-1] - times[-2]
    after_pulse = math.ceil((pulse_samples + 2) * period / spacing)
    decays = [slowest_decay(response[after_pulse:] / noise) for response in responses]
    return [decay / spacing for decay in decays if decay is not None]


def _kept_motion(signals: Matrix, noise: Vector) -> float:
    """The share of the third quarter's motion that the last has. 0 if that is lost in the noise.

    Motion is the standard deviation of the second differences, for a ringing from sample to sample,
    or that about the least-squares line, for a slow one. So a steady drift is none.
    """
    quarter = len(signals) // 4
    if quarter < 4:
        return 0.0
    floor = _NEGLIGIBLE * np.ptp(signals, axis=0) + noise
    quarters = np.stack([signals[-2 * quarter : -quarter], signals[-quarter:]])
    line = np.linspace(-1, 1, quarter)[:, None]
    trend = line * (line * quarters).sum(axis=1, keepdims=True) / (line**2).sum()
    kept = 0.0
    for motion in (np.diff(quarters, 2, axis=1), quarters - trend):
        before, after = motion.std(axis=1)
        above_noise = after > floor
        shares = after[above_noise] / np.maximum(before, floor)[above_noise]
        kept = max(kept, float(shares.max(initial=0.0)))
    return kept
