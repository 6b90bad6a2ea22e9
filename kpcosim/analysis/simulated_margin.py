"""The first unstable period of an FMU that gives no derivatives, by bisection on simulations."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.signal import detrend

from kpcosim import limits
from kpcosim.analysis.stability_scan import boundary
from kpcosim.errors import SimulationError
from kpcosim.sampling.actuator import Actuator
from kpcosim.scenario.bench import Bench
from kpcosim.scenario.plans import sampled_plan
from kpcosim.signals import Matrix
from kpcosim.simulation.clock import Clock
from kpcosim.simulation.simulation import Trajectory
from kpcosim.simulation.timeline import Timeline, Track

_SAMPLES = 3000  # at least, in a trial
_MOST_ROWS = 200_000
_KICK, _KICK_SAMPLES = 0.01, 10
_SUSTAINED = 0.95  # of the third quarter's motion, in the last
_NOISE = 1e-4  # of the whole swing
_STRIDE, _PRECISION, _HALVINGS = 1.3, 2e-3, 8


@dataclass
class Trials:
    """Runs under one set of loads, each with a short pulse on the reference to stir the loop."""

    bench: Bench
    time: float
    progress: Callable[[float], None]
    verdicts: dict[float, bool] = field(default_factory=dict)

    def first_unstable_period(self, longest: float) -> float | None:
        """The search begins at the scenario's period. 0 if no period tried is short enough."""
        period = min(self.bench.setup.clock.period, longest)
        if not self.stable(period):
            for _ in range(_HALVINGS):
                period /= 2
                if self.stable(period):
                    return boundary(self.stable, period, 2 * period, _PRECISION)
            return 0.0
        first = period
        while period < longest:
            self.progress(math.log(period / first) / math.log(longest / first))
            ahead = min(period * _STRIDE, longest)
            if not self.stable(ahead):
                return boundary(self.stable, period, ahead, _PRECISION)
            period = ahead
        return None

    def stable(self, period: float) -> bool:
        run = self._run(period)
        if run.outcome.interrupted:
            raise KeyboardInterrupt
        setup = self.bench.setup
        signals = np.hstack([run.signal(name) for name in setup.design.law(period).measured])
        lasting = _lasts(signals, setup.tables.simulation.tolerance)
        if run.outcome.status == "failed" and not lasting:
            raise SimulationError(f"at a period of {period:.4g} s: {run.outcome.message}")
        self.verdicts[period] = run.outcome.status == "completed" and not lasting
        return self.verdicts[period]

    def _run(self, period: float) -> Trajectory:
        bench, setup = self.bench, self.bench.setup
        assert bench.stand is not None
        samples = min(max(_SAMPLES, round(setup.clock.stop_time / period)), _MOST_ROWS)
        clock = Clock(period, np.arange(samples + 1, dtype=np.float64) * period)
        signals, name = bench.timeline.at(self.time), setup.design.reference
        pulse = np.array([0.5, 0.5 + _KICK_SAMPLES]) * period
        # Unequal, so as to stir the modes in which nodes move against each other.
        kicks = (
            _KICK * np.maximum(abs(signals[name]), 0.1) * np.linspace(1, 0.3, len(signals[name]))
        )
        tracks = {
            (name, i): Track.held(pulse, np.array([value + kick, value]))
            for i, (value, kick) in enumerate(zip(signals[name], kicks, strict=True))
        }
        actuator = setup.actuator
        delay = actuator and Actuator(actuator.size, actuator.whole_delay, actuator.fraction)
        trial = replace(
            bench,
            setup=replace(setup, clock=clock),
            stand=replace(bench.stand, stop_time=clock.stop_time + period),
            timeline=Timeline(signals, tracks),
        )
        # The FMU's own step stays as short as in the scenario, so that its solver is not blamed.
        substeps = math.ceil(setup.tables.plant.substeps * period / setup.clock.period - 1e-9)
        plan = sampled_plan(trial, substeps=min(substeps, limits.SUBSTEPS))
        return replace(plan, loop=replace(plan.loop, sensors=None, actuator=delay)).simulate()


def _lasts(signals: Matrix, tolerance: float) -> bool:
    """Whether some motion fails to die away: a ringing from sample to sample, or a slow one."""
    if len(signals) < 16:
        return False
    floor = _NOISE * np.ptp(signals, axis=0) + 100 * tolerance * (1 + abs(signals[-1]))
    third, last = np.array_split(signals, 4)[2:]
    for motion in (lambda part: np.diff(part, 2, axis=0), lambda part: detrend(part, axis=0)):
        before, after = (motion(part).std(axis=0) for part in (third, last))
        if ((after > _SUSTAINED * before) & (after > floor)).any():
            return True
    return False
