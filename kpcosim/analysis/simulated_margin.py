"""The first unstable period of an FMU that gives no derivatives, by bisection on simulations."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.signal import detrend

from kpcosim import limits
from kpcosim.analysis.stability_scan import boundary
from kpcosim.errors import SimulationError
from kpcosim.signals import Matrix
from kpcosim.simulation import runs
from kpcosim.simulation.clock import Clock
from kpcosim.simulation.experiment import Experiment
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

    experiment: Experiment
    time: float
    progress: Callable[[float], None]
    verdicts: dict[float, bool] = field(default_factory=dict)

    def first_unstable_period(self, longest: float) -> float | None:
        """The search begins at the scenario's period. 0 if no period tried is short enough."""
        period = min(self.experiment.clock.period, longest)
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
        experiment = self.experiment
        signals = np.hstack([run.signal(name) for name in experiment.plant.port.measured])
        lasting = _lasts(signals, experiment.settings.tolerance)
        if run.outcome.status == "failed" and not lasting:
            raise SimulationError(f"at a period of {period:.4g} s: {run.outcome.message}")
        self.verdicts[period] = run.outcome.status == "completed" and not lasting
        return self.verdicts[period]

    def _run(self, period: float) -> Trajectory:
        experiment = self.experiment
        samples = min(max(_SAMPLES, round(experiment.clock.stop_time / period)), _MOST_ROWS)
        clock = Clock(period, np.arange(samples + 1, dtype=np.float64) * period)
        signals = experiment.timeline.at(self.time)
        name = next(iter(experiment.controller.sampled(experiment.plant.outputs).references))
        pulse = np.array([0.5, 0.5 + _KICK_SAMPLES]) * period
        # Unequal, so as to stir the modes in which nodes move against each other.
        kicks = (
            _KICK * np.maximum(abs(signals[name]), 0.1) * np.linspace(1, 0.3, len(signals[name]))
        )
        tracks = {
            (name, i): Track.held(pulse, np.array([value + kick, value]))
            for i, (value, kick) in enumerate(zip(signals[name], kicks, strict=True))
        }
        fmu = replace(experiment.plant.fmu, stop_time=clock.stop_time + period)
        trial = replace(
            experiment.at_period(period),
            plant=replace(experiment.plant, loaded=fmu),
            hardware=experiment.hardware.linear(),
            clock=clock,
            timeline=Timeline(signals, tracks),
        )
        # The FMU's own step stays as short as in the scenario, so that its solver is not blamed.
        substeps = math.ceil(
            experiment.plant.table.substeps * period / experiment.clock.period - 1e-9
        )
        return runs.sampled(trial, min(substeps, limits.SUBSTEPS)).trial()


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
