"""Measured verdicts under one set of loads: at the scenario's period, and at others."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

from kpcosim.analysis.measured.bench import MOST_SAMPLES, Bench
from kpcosim.analysis.verdict.stability_scan import bracket
from kpcosim.analysis.verdict.trial import Trial, trial
from kpcosim.simulation.experiment import Experiment

_STRIDE = 1.3  # between the periods that are tried; wider than a scan's, since each takes runs
_PRECISION = 2e-3  # of the first unstable period


@dataclass
class Trials:
    """Under the loads and references that hold at `time`."""

    experiment: Experiment
    time: float
    progress: Callable[[float], None] = lambda fraction: None
    late: bool = False
    """True to let the scenario's time pass first, for an FMU that changes by its own clock."""

    made: dict[float, Trial] = field(default_factory=dict)
    """By period."""

    @cached_property
    def bench(self) -> Bench:
        """At the scenario's period."""
        return Bench(self.experiment, self.time, self.experiment.clock.period, self.late)

    @property
    def at_own_period(self) -> Trial:
        return self.at(self.experiment.clock.period)

    def first_unstable_period(self, longest: float) -> float | None:
        """The search begins at the scenario's period. 0 if no period tried is short enough."""
        first = min(self.experiment.clock.period, longest)
        shortest = self.bench.duration / MOST_SAMPLES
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
        """A period with no verdict ends the stable range too."""
        return self.at(period).verdict == "stable"

    def at(self, period: float) -> Trial:
        """Raises SimulationError if the FMU or the controller fails."""
        period = self._allowed(period)
        if period not in self.made and period == self.bench.period:
            self.made[period] = trial(self.bench, thorough=True)
        elif period not in self.made:
            bench = Bench(self.experiment, self.time, period, self.late)
            self.made[period] = trial(bench, thorough=False)
        return self.made[period]

    @property
    def why_too_short(self) -> str | None:
        """Why no trial that is affordable would show what the slowest controller does."""
        clock = self.experiment.clock
        needed = self.bench.slowest_clock_samples
        stated = min(clock.stop_time / clock.period + 1, MOST_SAMPLES)
        if needed <= max(self.bench.affordable_samples, stated):
            return None
        duration = needed * clock.period
        reason = (
            f"a simulation must last {duration:.6g} s to show what the slowest clock does, which "
            f"takes {needed:,} samples of the fastest"
        )
        if needed > MOST_SAMPLES:
            return f"{reason}, over the limit of {MOST_SAMPLES:,}"
        return f"{reason}. Write such a simulation.stop_time to have it made"

    def _allowed(self, period: float) -> float:
        """The nearest period that the FMU can step by."""
        step = self.experiment.plant.fmu.first_look.fixed_step
        scenario_period = self.experiment.clock.period
        if not step or math.isclose(period, scenario_period):
            return period
        multiple = max(round(period / step), 1) * step
        return scenario_period if math.isclose(multiple, scenario_period) else multiple
