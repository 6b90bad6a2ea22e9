"""Whether an experiment meets its `[requirements]`. `docs/requirements.md` defines each."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

from kpcosim.analysis.figures.caveats import too_coarse
from kpcosim.analysis.figures.merits import FIGURES, Measurement, measure
from kpcosim.analysis.figures.settling import ends_far_from, rest_is_known, unrest
from kpcosim.analysis.linear.chance import listed
from kpcosim.analysis.linear.loop_margins import LoopMargins
from kpcosim.analysis.peak_impedance import NODES_KEY, peak_impedance
from kpcosim.analysis.verdict.measured_margins import least_margins
from kpcosim.analysis.verdict.stability import Assessment
from kpcosim.analysis.verdict.stability_scan import FINE_STATES, PeriodScan, ScanEnded
from kpcosim.base.records import Real, Record
from kpcosim.errors import SimulationError
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.peaks import Peaks
from kpcosim.simulation.simulation import Trajectory
from kpcosim.simulation.supply import ALLOW_KEY, lost_loads

OF_THE_RUN = tuple(FIGURES)
"""The other requirements belong to the linear loop."""

AT_MOST = (
    *(name for name, figure in FIGURES.items() if not figure.larger_is_better),
    "peak_impedance",
)
"""Each is at most its limit. The others are at least theirs."""

OPTIONS = (ALLOW_KEY, NODES_KEY)
"""The keys of `[requirements]` that are no limits."""

_LONGEST_RATIO = 100.0  # periods, up to which an unstable one is sought unless more are asked for


@dataclass(frozen=True)
class RatioScan:
    """How `period_ratio` is sought. A search for gains needs less of it than a report does."""

    longest: float | None = None
    """The ratio at which it ends, if not far beyond the limit."""

    coarse: bool = False
    """True for wide strides, which can step over a band of unstable periods."""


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
    stated = experiment.scenario.get("requirements", {})
    return {name: limit for name, limit in stated.items() if name not in OPTIONS}


def judge(
    experiment: Experiment,
    run: Trajectory | None,
    limits: Mapping[str, float] | None = None,
    *,
    assessment: Assessment | None = None,
    analyses: bool = True,
    scan: RatioScan | None = None,
) -> list[Requirement]:
    """The scenario's requirements, or `limits`, for an opened experiment and its sampled run.

    Only what they ask for is computed. `run` may be None if none of `OF_THE_RUN` is asked. An
    `assessment` that is passed in keeps its linear loops for the next call. Without `analyses`
    there is no verdict, and so no requirement on the loop is met.
    """
    limits = stated_limits(experiment) if limits is None else limits
    figures = _Figures(experiment, run, assessment, analyses, scan or RatioScan())
    judged = []
    for name, limit in limits.items():
        try:
            if name in OF_THE_RUN:
                value, note = figures.of_run(name)
            else:
                value, note = figures.of_loop(name, limit)
        except (_NoValueError, SimulationError) as error:
            value = None
            note = str(error)
        met = value is not None and _is_within(name, value, limit)
        judged.append(Requirement(name=name, limit=limit, value=value, met=met, note=note))
    return judged


def unjudged(experiment: Experiment, reason: str) -> list[Requirement]:
    """For a command that has ended before it could judge them."""
    return [
        Requirement(name=name, limit=limit, value=None, met=False, note=reason)
        for name, limit in stated_limits(experiment).items()
    ]


def _is_within(name: str, value: float, limit: float) -> bool:
    return value <= limit if name in AT_MOST else value >= limit


class _NoValueError(Exception):
    """Says why."""


@dataclass
class _Figures:
    """Each method gives a value and a note."""

    experiment: Experiment
    run: Trajectory | None
    given_assessment: Assessment | None
    analyses: bool
    scan: RatioScan

    def of_run(self, name: str) -> tuple[float, str]:
        run = self.run
        if run is None or run.peaks is None:
            raise _NoValueError("There is no sampled run.")
        if run.outcome.status != "completed":
            raise _NoValueError(f"The sampled run {run.outcome.status}.")
        if name not in self._measured.values:
            raise _NoValueError("This plant and controller have no such figure.")
        figure = FIGURES[name]
        if figure.of_voltage and self._lost_load:
            raise _NoValueError(self._lost_load)
        asks_verdict = name == "settling_time" and self.analyses
        if asks_verdict and self._assessment.stability.verdict == "unstable":
            raise _NoValueError("The loop is unstable.")
        value = self._measured.values[name]
        if value is None and name == "settling_time":
            raise _NoValueError(f"The run {unrest(self.experiment, run) or 'has not settled'}.")
        if value is None:
            raise _NoValueError("It has no value in this run, which may end too soon.")

        notes = []
        if meaning := self._measured.meanings.get(name):
            notes.append(meaning.note)
        is_final_value = figure.at_end and name != "settling_time"
        if not (is_final_value or run.peaks.detection.may_split):
            if too_coarse(run.peaks):
                raise _NoValueError(
                    f"The FMU's steps are too long to tell. At them it is {value:.4g}."
                )
            notes.append("It is taken at the FMU's steps alone.")
        if asks_verdict:
            notes.append(self._slow_tail(run.peaks))
        elif name == "settling_time":
            notes.append("With no verdict, this run may hide a mode that is slow or unstable.")
        return value, " ".join(notes).strip()

    def _slow_tail(self, peaks: Peaks) -> str:
        """A note on a run that is shorter than the time constant of the slowest mode."""
        assessment = self._assessment
        rate = assessment.stability.decay_rate
        duration = self.experiment.clock.stop_time - peaks.detection.last_change
        if rest_is_known(self.experiment) or not rate or rate * duration > 1:
            return ""
        short = f"too short to show the slowest mode, whose time constant is {1 / rate:.3g} s"
        load_sets = () if assessment.why_not_linear else assessment.sets
        points = [loads.loop().point for loads in load_sets if loads.has_loop]
        rests = [point.outputs.split(point.y) for point in points]
        if rests and all(ends_far_from(self.experiment, peaks, rest) for rest in rests):
            raise _NoValueError(f"The run ends far from its equilibrium, and is {short}.")
        return f"The run is {short}. A longer one may settle far later."

    def of_loop(self, name: str, limit: float) -> tuple[float, str]:
        if not self.analyses:
            raise _NoValueError("It needs the analyses, which were not asked for.")
        verdict = self._assessment.stability
        if verdict.verdict == "unknown":
            raise _NoValueError(f"The loop's stability is unknown. {verdict.reason}")
        if name == "period_ratio":
            return self._period_ratio(self.scan.longest or max(_LONGEST_RATIO, 2 * limit))
        if name == "decay_rate":
            if verdict.decay_rate is None:
                raise _NoValueError(f"The loop has no decay rate. {verdict.reason}")
            fitted = "It is fitted to a simulation, which can miss a mode that is hardly excited."
            return verdict.decay_rate, fitted if verdict.method == "simulation" else ""
        if name == "peak_impedance":
            if verdict.verdict == "unstable":
                raise _NoValueError("The loop is unstable.")
            peak = peak_impedance(self._assessment)
            return peak.value, self._without_chance(str(peak))
        if verdict.verdict == "unstable":
            return 0.0, "The loop is unstable."
        margins, note = self._margins
        return getattr(margins, name), self._without_chance(note)

    def _without_chance(self, note: str) -> str:
        """The note on a figure of the frequency response."""
        effects = self.experiment.controller.random_effects
        if not effects:
            return note
        return f"{note} It leaves out the {listed(effects)}.".strip()

    @cached_property
    def _measured(self) -> Measurement:
        return measure(self.experiment, self.run) if self.run else Measurement()

    @cached_property
    def _lost_load(self) -> str | None:
        """The note for a loss of supply that the scenario does not allow."""
        lost = [each for each in lost_loads(self.experiment) if not each.allowed]
        if not lost:
            return None
        nodes = sorted({node for each in lost for node in each.nodes})
        return f"{lost[0]} If that is intended, write requirements.{ALLOW_KEY} = {nodes}."

    @cached_property
    def _assessment(self) -> Assessment:
        return self.given_assessment or Assessment(self.experiment)

    @cached_property
    def _margins(self) -> tuple[LoopMargins, str]:
        return least_margins(self._assessment)

    def _period_ratio(self, longest_ratio: float) -> tuple[float, str]:
        """The least over the sets of loads. Each search ends at the least that is found so far."""
        assessment = self._assessment
        period = self.experiment.clock.period
        load_sets = () if assessment.why_not_linear else assessment.sets
        searches = [trials.first_unstable_period for trials in assessment.trials.values()]
        scans = [PeriodScan(loads) for loads in load_sets if loads.time not in assessment.trials]
        fine = 0 if self.scan.coarse else FINE_STATES
        searches += [partial(scan.limit, fine=fine) for scan in scans]
        least = longest_ratio * period
        note = "It is at least this: no longer period was tried."
        for search in searches:
            if not least:
                break
            try:
                found = search(least)
            except ScanEnded as error:
                if not error.reached:
                    raise
                least = error.reached
                note = f"It is at least this: {error}"
                continue
            if found is not None and found < least:
                least = found
                note = ""
        return least / period, note
