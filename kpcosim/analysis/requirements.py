"""Whether an experiment meets its `[requirements]`. `docs/requirements.md` defines each."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

from kpcosim.analysis.figures.merits import Merits, merits, too_coarse
from kpcosim.analysis.figures.settling import ends_far_from, rest_is_known, unrest
from kpcosim.analysis.linear.loop_margins import LoopMargins, loop_margins
from kpcosim.analysis.verdict.stability import Assessment
from kpcosim.analysis.verdict.stability_scan import PeriodScan, ScanEnded
from kpcosim.base.records import Real, Record
from kpcosim.errors import SimulationError
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.peak_detector import Peaks
from kpcosim.simulation.simulation import Trajectory

AT_MOST = (
    "highest_voltage",
    "peak_deviation",
    "overshoot",
    "peak_current",
    "settling_time",
    "regulation_error",
    "sharing_error",
)
"""Each is at most its limit. The others are at least theirs."""

OF_THE_RUN = (*AT_MOST, "lowest_voltage")
"""The others belong to the linear loop."""

_REACH = 100.0  # periods, up to which an unstable one is sought


class Requirement(Record):
    name: str
    limit: float
    value: Real | None
    """None if it cannot be evaluated, and infinite for a margin that has no end."""

    met: bool
    note: str = ""
    """Why there is no value, or what kind of value it is."""

    @property
    def shortfall(self) -> float:
        """By what share of its limit it is missed: negative with room to spare, inf if no value."""
        if self.value is None or not math.isfinite(self.value):
            return -math.inf if self.met else math.inf
        beyond = self.value - self.limit if self.name in AT_MOST else self.limit - self.value
        return beyond / (self.limit or 1.0)


def all_met(requirements: Iterable[Requirement]) -> bool | None:
    """None if there are none."""
    met = [requirement.met for requirement in requirements]
    return all(met) if met else None


def stated_limits(experiment: Experiment) -> dict[str, float]:
    return dict(experiment.scenario.get("requirements", {}))


def judge(
    experiment: Experiment,
    run: Trajectory | None,
    limits: Mapping[str, float] | None = None,
    *,
    assessment: Assessment | None = None,
) -> list[Requirement]:
    """The scenario's requirements, or `limits`, for an opened experiment and its sampled run.

    Only what they ask for is computed. `run` may be None if none of `OF_THE_RUN` is asked. An
    `assessment` that is passed in keeps its linear loops for the next call.
    """
    limits = stated_limits(experiment) if limits is None else limits
    figures = _Figures(experiment, run, assessment)
    judged = []
    for name, limit in limits.items():
        try:
            of_run = name in OF_THE_RUN
            value, note = figures.of_run(name) if of_run else figures.of_loop(name, limit)
        except (_NoValueError, SimulationError) as error:
            value = None
            note = str(error)
        met = value is not None and (value <= limit if name in AT_MOST else value >= limit)
        judged.append(Requirement(name=name, limit=limit, value=value, met=met, note=note))
    return judged


def unjudged(experiment: Experiment, reason: str) -> list[Requirement]:
    """For a command that has ended before it could judge them."""
    return [
        Requirement(name=name, limit=limit, value=None, met=False, note=reason)
        for name, limit in stated_limits(experiment).items()
    ]


class _NoValueError(Exception):
    """Says why."""


@dataclass
class _Figures:
    """Each method gives a value and a note."""

    experiment: Experiment
    run: Trajectory | None
    given: Assessment | None

    def of_run(self, name: str) -> tuple[float, str]:
        if self.run is None or self.run.peaks is None:
            raise _NoValueError("There is no sampled run.")
        if self.run.outcome.status != "completed":
            raise _NoValueError(f"The sampled run {self.run.outcome.status}.")
        if name not in self._merits:
            raise _NoValueError("This plant and controller have no such figure.")
        if name == "settling_time" and self._assessment.stability.verdict == "unstable":
            raise _NoValueError("The loop is unstable.")
        if (value := self._merits[name]) is None:
            raise _NoValueError(
                f"The run {unrest(self.experiment, self.run) or 'has not settled'}."
            )
        note = self._slow_tail(self.run.peaks) if name == "settling_time" else ""
        if name.endswith("_error") or self.run.peaks.detection.may_split:
            return value, note
        if too_coarse(self.run.peaks):
            raise _NoValueError(f"The FMU's steps are too long to tell. At them it is {value:.4g}.")
        return value, f"It is taken at the FMU's steps alone. {note}".strip()

    def _slow_tail(self, peaks: Peaks) -> str:
        rate = self._assessment.stability.decay_rate
        watched = self.experiment.clock.stop_time - peaks.detection.last_change
        if rest_is_known(self.experiment) or not rate or rate * watched > 1:
            return ""
        short = f"too short to show the slowest mode, whose time constant is {1 / rate:.3g} s"
        linear = () if self._assessment.doubt else self._assessment.sets
        points = [loads.loop().point for loads in linear if loads.has_loop]
        if points and all(
            ends_far_from(self.experiment, peaks, p.outputs.split(p.y)) for p in points
        ):
            raise _NoValueError(f"The run ends far from its equilibrium, and is {short}.")
        return f"The run is {short}. A longer one may settle far later."

    def of_loop(self, name: str, limit: float) -> tuple[float, str]:
        verdict = self._assessment.stability
        if verdict.verdict == "unknown":
            raise _NoValueError(f"The loop's stability is unknown. {verdict.reason}")
        if name == "period_ratio":
            return self._period_ratio(max(_REACH, 2 * limit))
        if name == "decay_rate":
            if verdict.decay_rate is None:
                raise _NoValueError(f"The loop has no decay rate. {verdict.reason}")
            fitted = "It is fitted to a simulation, which can miss a mode that is hardly stirred."
            return verdict.decay_rate, fitted if verdict.method == "simulation" else ""
        if verdict.verdict == "unstable":
            return 0.0, "The loop is unstable."
        return getattr(self._margins, name), ""

    @cached_property
    def _merits(self) -> Merits:
        return merits(self.experiment, self.run) if self.run else {}

    @cached_property
    def _assessment(self) -> Assessment:
        return self.given or Assessment(self.experiment)

    @cached_property
    def _margins(self) -> LoopMargins:
        if doubt := self._assessment.doubt:
            raise _NoValueError(f"It needs a linear model of the loop, and {doubt}.")
        return loop_margins(loads.loop() for loads in self._assessment.sets)

    def _period_ratio(self, reach: float) -> tuple[float, str]:
        assessment = self._assessment
        period = self.experiment.clock.period
        linear = () if assessment.doubt else assessment.sets
        searches = [trials.first_unstable_period for trials in assessment.trials.values()]
        searches += [PeriodScan(s).limit for s in linear if s.time not in assessment.trials]
        least = reach * period
        note = "It is at least this: no longer period was tried."
        for search in searches:
            try:
                if least and (found := search(least)) is not None and found < least:
                    least = found
                    note = ""
            except ScanEnded as error:
                if not error.reached:
                    raise
                least = error.reached
                note = f"It is at least this: {error}"
        return least / period, note
