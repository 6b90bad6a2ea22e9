"""How good a set of gains is, in one case of the scenario.

A search tries a thousand gains, so most get a quick score: under only the sets of loads that have
proved to decide, and with estimates for what is costly. The best gains are checked without those.
"""

import math
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

from kpcosim.analysis.linear.linear_loop import LinearLoop, SingleRateLoop
from kpcosim.analysis.linear.load_sets import LoadSet
from kpcosim.analysis.measured.bench import rounds
from kpcosim.analysis.requirements import OF_THE_RUN, RatioScan, Requirement, judge, stated_limits
from kpcosim.analysis.verdict.stability import Assessment
from kpcosim.errors import InputError, SimulationError
from kpcosim.numerics.dominant import estimated_growth
from kpcosim.sampling.system import ControlSystem
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.control import ControlPlan
from kpcosim.scenario.reading import Scenario
from kpcosim.simulation import runs
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.program import Program
from kpcosim.studies.tune.gains import with_gains

# The ranks of a score.
BEST = 0
FRAGILE = 1  # meets the requirements, and is unstable at twice the period
MISSES_IN_RUN = 2  # a requirement on the run
MISSES = 3  # a requirement on the linear loop
UNSTABLE = 4
NO_LOOP = 5  # no equilibrium, or no linearization of it

_AT_TWICE = 50  # the decay at twice the period counts until it is this much slower
_INEXACT_RADIUS = 1e3  # beside a pole this large, those near 1 have lost their digits
_DECAYING_RADIUS = 1 - 1e-9  # below which a pole is inside the circle by more than round-off
_SETTLES_IN = 5  # time constants
_MOST_SHORTFALL = 100  # of a requirement's limit, for a figure that cannot be had
_INCOMPLETE_RUN = 1e3  # as a shortfall: more than that of all requirements together
_FAILS_AT_TWICE = 1e30  # as a rate of growth in 1/s: worse than any that is measured
_BARELY_STABLE = 1e-9  # 1/s, for a simulation that is stable and shows no rate
_NOT_STABLE = -1e9  # 1/s, for any other that shows none
# The share of its limit by which a requirement is kept. That of a run may be a whole bus voltage.
_ROOM = {MISSES: 0.005, MISSES_IN_RUN: 1e-5}

# Quick scores. The first three are shares of a score's value.
_SAME_LOADS = 0.002  # a set of loads that is no worse than this has no say in the gains
_ESTIMATE_ACCURACY = 0.003
_MISLEADING = 0.01  # an estimate that is off by more would cost the gains more than they may lose
_PLENTY = 2.0  # times the bar's rate: beyond it a rough estimate ranks gains well enough
_LEAST_ESTIMATED = 100  # states: all poles of a smaller loop take no longer than an estimate
_LEAST_SPARSE = 400  # states, from which a sparse product pays for making the sparse matrix


class Score(NamedTuple):
    """Less is better: first the rank, then the value."""

    rank: int
    value: float
    missed: tuple[str, ...] = ()

    @property
    def cost(self) -> float:
        """One number in the same order. The value moves it by less than half a rank."""
        return self.rank + math.atan(math.asinh(self.value)) / 4

    def is_worse_than(self, other: "Score", share: float) -> bool:
        """By its rank, or by more than this share of the value."""
        if self.rank != other.rank:
            return self.rank > other.rank
        return self.value > other.value + share * abs(other.value)


NO_BAR = Score(NO_LOOP + 1, 0.0)
"""Every score reaches it."""


@dataclass(frozen=True)
class _Care:
    """With how much of it a score is made."""

    sets: tuple[LoadSet, ...]
    estimates: bool
    """True to estimate the decay rate of a large loop, and to scan periods in wide strides."""


class Assessor:
    def __init__(self, scenario: Scenario, experiment: Experiment, program: Program) -> None:
        """The experiment must be opened, with this program."""
        self._program = program
        self.experiment = experiment
        self._scenario = scenario
        self._tables = scenario.located(experiment.plant.signal_units)
        self._assessment = Assessment(experiment)
        limits = stated_limits(experiment)
        self._of_run = {name: limit for name, limit in limits.items() if name in OF_THE_RUN}
        self._of_loop = {name: limit for name, limit in limits.items() if name not in OF_THE_RUN}
        self.simulated = self._assessment.why_not_linear is not None
        """True where the loop has no linear model that can be believed."""

        self.unbeatable: Score | None = None
        """The score of all gains that will do, where rounding hides the decay rate."""

        if self.simulated and rounds(experiment.controller):
            self.unbeatable = Score(BEST, -_BARELY_STABLE)

        self._whole = _Care(tuple(self._assessment.sets), estimates=False)
        self._quick = self._whole
        if not self.simulated:
            least_stable = min(self._assessment.sets, key=_written_rate)
            self._quick = _Care((least_stable,), estimates=True)
        self._neutral: dict[float, int] = {}
        self._scores: dict[tuple[str, bool], Score] = {}

    def score(self, gains: Mapping[str, Any], *, with_run: bool, bar: Score = NO_BAR) -> Score:
        """With no run it is a quick one, which `sharpen` checks.

        A trial ends once it cannot reach the `bar`. Its score is then the best that it might have.
        """
        key = (repr(gains), with_run)
        if key in self._scores:
            return self._scores[key]
        score = self._tried(gains, self._whole if with_run else self._quick, with_run, bar)
        if score <= bar:
            self._scores[key] = score
        return score

    def sharpen(self, gains: Mapping[str, Any]) -> bool:
        """Check the quick score of these gains. True if it was wrong, and now takes more care.

        A set of loads that is worse joins those that are looked at. Else the estimates end.
        """
        quick = self._quick
        if len(quick.sets) == len(self._whole.sets) and not quick.estimates:
            return False
        exact = {
            loads: self._tried(gains, _Care((loads,), estimates=False))
            for loads in self._whole.sets
        }
        worst = max(exact, key=exact.__getitem__)
        if exact[worst].is_worse_than(max(exact[loads] for loads in quick.sets), _SAME_LOADS):
            self._quick = replace(quick, sets=(worst, *quick.sets))
        elif quick.estimates and self._misleads(gains, exact[worst]):
            self._quick = replace(quick, estimates=False)
        else:
            return False
        self._scores.clear()
        return True

    def _misleads(self, gains: Mapping[str, Any], exact: Score) -> bool:
        estimate = self.score(gains, with_run=False)
        return exact.is_worse_than(estimate, _MISLEADING)

    def _tried(
        self, gains: Mapping[str, Any], care: _Care, with_run: bool = False, bar: Score = NO_BAR
    ) -> Score:
        try:
            return self._score(gains, care, with_run, bar)
        except (SimulationError, InputError, ArithmeticError, ValueError):
            return Score(NO_LOOP, 0.0, ("an equilibrium",))

    def _score(self, gains: Mapping[str, Any], care: _Care, with_run: bool, bar: Score) -> Score:
        """What is cheap comes first, and ends the trial if it fails."""
        experiment = replace(self.experiment, controller=self._control(gains))
        assessment = self._assessment_of(care).under(experiment)
        at_twice = cache(partial(self._at_twice, assessment, care, bar))
        plenty = math.inf
        if bar.rank == BEST:  # near the best gains, this ends most trials and at less cost
            if at_twice() > bar:
                return at_twice()
            plenty = -at_twice().value
        rate = self._decay(assessment, care, _needed_rate(bar), plenty)
        if rate <= 0:
            return Score(UNSTABLE, -rate, ("stability",))
        if Score(BEST, -rate) > bar:
            return Score(BEST, -rate)
        missed = self._missed_by_loop(assessment, care)
        if with_run and not missed:
            missed = self._missed_by_run(gains, assessment, rate)
        if missed:
            return missed
        if at_twice().value == _FAILS_AT_TWICE:
            return at_twice()._replace(value=_FAILS_AT_TWICE / (1 + rate))
        return max(Score(BEST, -rate), at_twice())

    def _assessment_of(self, care: _Care) -> Assessment:
        """Under the written gains."""
        if care is self._whole:
            return self._assessment
        assessment = Assessment(self.experiment, sets=care.sets)
        assessment.why_not_linear = None  # as is known of all sets of loads
        return assessment

    def _missed_by_loop(self, assessment: Assessment, care: _Care) -> Score | None:
        with_room = self._of_loop.get("period_ratio", 0.0) * (1 + 2 * _ROOM[MISSES])
        scan = RatioScan(with_room, coarse=care.estimates)
        judged = judge(assessment.experiment, None, self._of_loop, assessment=assessment, scan=scan)
        return _missed(MISSES, judged)

    def _missed_by_run(
        self, gains: Mapping[str, Any], assessment: Assessment, rate: float
    ) -> Score | None:
        with self._anew(gains) as experiment:
            run = runs.sampled(experiment).trial()
        stop_time = experiment.clock.stop_time
        if run.outcome.status != "completed":
            left = 1 - run.outcome.time / stop_time
            return Score(MISSES_IN_RUN, _INCOMPLETE_RUN * (1 + left), ("a run that completes",))
        score = _missed(MISSES_IN_RUN, judge(experiment, run, self._of_run, assessment=assessment))
        if score is None:
            return None
        # So that no gains come nearest by ringing through the whole run.
        ringing = 1 / (1 + rate * stop_time / _SETTLES_IN)
        return score._replace(value=score.value * (1 + ringing))

    def _at_twice(self, assessment: Assessment, care: _Care, bar: Score) -> Score:
        """The best score that the loop at twice the period allows."""
        experiment = assessment.experiment
        slower = experiment.at_period(2 * experiment.clock.period)
        needed = -math.inf
        plenty = math.inf
        if bar.rank == BEST:
            needed = -bar.value / _AT_TWICE
            plenty = _PLENTY * needed
        try:
            twice = self._decay(assessment.under(slower), care, needed, plenty)
        except (SimulationError, InputError) as error:  # which is still better than unstable
            obstacle = f"stability at twice the period, where {error}".rstrip(".")
            return Score(FRAGILE, _FAILS_AT_TWICE, (obstacle,))
        if twice <= 0:
            return Score(FRAGILE, -twice, ("stability at twice the period",))
        return Score(BEST, -_AT_TWICE * twice)

    def _anew(self, gains: Mapping[str, Any]) -> AbstractContextManager[Experiment]:
        """Where the plant and the law start may depend on the gains. The plant's FMU does not."""
        return assemble(self._scenario.changed(gains)).opened(self._program)

    def _decay(self, assessment: Assessment, care: _Care, needed: float, plenty: float) -> float:
        """In 1/s, the least over the sets of loads. It is rough outside `needed` to `plenty`."""
        if self.simulated:
            found = assessment.stability
            if found.verdict != "unknown" and found.decay_rate:
                return found.decay_rate
            return _BARELY_STABLE if found.verdict == "stable" else _NOT_STABLE
        least = math.inf
        for loads in assessment.sets:
            rate = None
            # An estimate would take a neutral mode for the slowest.
            if care.estimates and self._neutral.get(loads.time) == 0:
                rate = _estimated_rate(loads.loop(), needed, plenty)
            if rate is None:
                rate = 0.0 if self._is_frozen(loads) else loads.loop().decay_rate
            least = min(least, rate)
            if least <= 0 or least < needed:
                break
        return least

    def _is_frozen(self, loads: LoadSet) -> bool:
        """A gain next to nothing freezes a mode, which would then pass for a neutral one.

        The poles of a very unstable loop are too inexact to count those, so it sets no standard.
        """
        loop = loads.loop()
        if loop.radius > _INEXACT_RADIUS:
            return False
        fewest = self._neutral.setdefault(loads.time, loop.neutral_modes)
        if loop.neutral_modes < fewest and loop.radius < _DECAYING_RADIUS:
            self._neutral[loads.time] = loop.neutral_modes
            self._scores.clear()
        return loop.neutral_modes > fewest

    def _control(self, gains: Mapping[str, Any]) -> ControlSystem:
        experiment = self.experiment
        control = experiment.controller
        tables = with_gains(self._tables, gains)
        plan = ControlPlan.of(tables, experiment.plant, self._scenario.controller)
        others = plan.controllers(experiment.plant, control.references, experiment.timeline.start)
        return control.with_gains_of(others)


def _missed(rank: int, requirements: list[Requirement]) -> Score | None:
    """A figure that cannot be had counts as missed by far."""
    room = _ROOM[rank]
    short = {
        each.name: min(each.shortfall + room, _MOST_SHORTFALL)
        for each in requirements
        if each.shortfall > -room
    }
    return Score(rank, sum(short.values()), tuple(short)) if short else None


def _written_rate(loads: LoadSet) -> float:
    return loads.loop().decay_rate if loads.has_loop else -math.inf


def _needed_rate(bar: Score) -> float:
    """The decay rate in 1/s below which no gains reach the bar."""
    if bar.rank in (BEST, UNSTABLE):
        return -bar.value
    return 0.0 if bar.rank < UNSTABLE else -math.inf


def _estimated_rate(loop: LinearLoop, needed: float, plenty: float) -> float | None:
    """The decay rate in 1/s, of a loop whose poles cost more than an estimate does."""
    if not isinstance(loop, SingleRateLoop) or loop.random_effects or loop.order < _LEAST_ESTIMATED:
        return None
    matrix = loop.sparse_matrix if loop.order >= _LEAST_SPARSE else loop.matrix
    matters = (-plenty * loop.span, -needed * loop.span)
    growth = estimated_growth(matrix, _ESTIMATE_ACCURACY, matters)
    return None if growth is None else -growth / loop.span
