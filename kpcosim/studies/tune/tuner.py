"""Gains that hold in all cases, at one period or at the longest that will do."""

import math
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from kpcosim.base.protocols import Progress
from kpcosim.base.signals import Vector
from kpcosim.laws.table import rounded
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.reading import Scenario
from kpcosim.simulation.program import Program
from kpcosim.studies.tune.gains import Gains
from kpcosim.studies.tune.search import GainSearch
from kpcosim.studies.tune.trials import FRAGILE, MISSES_IN_RUN, NO_BAR, Assessor, Score

_MOST_ROUNDS = 8  # in each, the worst case joins those that are searched on
_WORSE = 0.03  # of the decay rate, by which a case must be worse to join them
_EFFORT_WITH_RUNS = 0.4  # of a search on linear loops, where each score takes a run
_EFFORT_SIMULATED = 0.12  # where even the verdict takes several
_PERIOD_STEP = 1.03  # the factor within which the longest period is found
_MOST_HALVINGS = 6  # of the period, in search of one at which the requirements can be met
_LEAST_SAMPLES = 10  # in a run, which bounds the longest period


@dataclass(frozen=True)
class Candidate:
    decades: Vector
    period: float
    score: Score
    """In its worst case."""

    worst_case: int = 0
    checked: bool = False
    """Whether it has been run in every case."""

    @property
    def meets(self) -> bool:
        return self.checked and self.score.rank <= FRAGILE


@dataclass
class Tuner:
    """`best` holds what has been found so far, also after Ctrl-C."""

    scenario: Scenario
    gains: Gains
    cases: list[dict[str, Any]]
    """The overrides of each. The first has none."""

    seed: int
    progress: Progress
    best: Candidate | None = None
    tried: set[tuple[float, str]] = field(default_factory=set)
    """Each period and set of gains."""

    simulated: bool = False
    hides_rate: bool = False
    """True if rounding does, so that the search ends at the first gains that will do."""

    unbounded: bool = False
    """True if no period was too long."""

    def tuned_scenario(self) -> Scenario:
        assert self.best is not None
        values = zip(self.gains.at(self.best.decades).items(), self.best.decades, strict=True)
        changes = {key: value for (key, value), moved in values if moved}
        return self.scenario.changed(changes | self.timing(self.best.period))

    def timing(self, period: float) -> dict[str, Any]:
        """The overrides that make this the shortest period."""
        tables = self.scenario.tables
        return {} if period == tables.shortest_period else tables.at_period(period)

    def at_own_period(self) -> None:
        self.best = self._tuned(self.scenario.tables.shortest_period, None)

    def slowest(self) -> None:
        """By doubling and bisection. Each search starts from the gains of the one before."""
        self.at_own_period()
        good = self.best
        assert good
        failing = math.inf  # the shortest period at which the requirements were not met
        for _ in range(_MOST_HALVINGS):
            if good.meets:
                break
            failing = good.period
            good = self._tuned(good.period / 2, None)
        if not good.meets:
            return
        self.best = good
        longest = self.scenario.tables.simulation.stop_time / _LEAST_SAMPLES
        while failing > _PERIOD_STEP * self.best.period:
            if self.best.period >= longest:
                self.unbounded = True
                return
            middle = math.sqrt(self.best.period * failing)
            period = rounded(min(2 * self.best.period, middle), 3)
            period = min(period, longest)
            found = self._tuned(period, self.best.decades)
            if found.meets:
                self.best = found
            else:
                failing = period

    def _tuned(self, period: float, start: Vector | None) -> Candidate:
        """With a `start` it looks only near that, and stops at any gains that will do."""
        with ExitStack() as stack:
            working = {0: self._assessor(stack, 0, period)}
            self.simulated = working[0].simulated
            self.hides_rate = working[0].unbeatable is not None
            point = start
            stops_when_met = start is not None
            for _ in range(_MOST_ROUNDS):
                point, score = self._searched(list(working.values()), period, point, stops_when_met)
                found = self._checked(point, period, working)
                noticeable = found.score.value > score.value + _WORSE * abs(score.value)
                is_worse = found.score.rank > score.rank or (noticeable and not stops_when_met)
                if score.rank > FRAGILE or not is_worse or (stops_when_met and found.meets):
                    break
                working[found.worst_case] = self._assessor(stack, found.worst_case, period)
        return found

    def _searched(
        self, trials: list[Assessor], period: float, start: Vector | None, stops_when_met: bool
    ) -> tuple[Vector, Score]:
        """On the linear loops, and then with runs if those show something that they do not."""

        def score(with_run: bool, decades: Vector, bar: Score = NO_BAR) -> Score:
            gains = self.gains.at(decades)
            worst = Score(0, -math.inf)
            self.tried.add((period, repr(gains)))
            for trial in reversed(trials):  # the latest to join is the likeliest to fail
                worst = max(worst, trial.score(gains, with_run=with_run, bar=bar))
                if worst.rank > MISSES_IN_RUN or worst > bar:
                    break
            if self.best is None or (not self.best.checked and worst < self.best.score):
                self.best = Candidate(decades, period, worst)
            return worst

        def sharpen(decades: Vector) -> bool:
            return any(trial.sharpen(self.gains.at(decades)) for trial in trials)

        size = len(self.gains.written)
        stage = f"searching at {period:.3g} s"
        effort = _EFFORT_SIMULATED if self.simulated else 1.0
        progress = partial(self.progress, stage)
        quick = partial(score, False)
        search = GainSearch(quick, size, self.seed, effort, progress=progress, sharpen=sharpen)
        search.unbeatable = trials[0].unbeatable
        if start is not None:
            search.near([start])
        elif self.simulated:
            search.cautiously()
        else:
            search.widely()
        point = search.simplified()
        found = score(True, point)
        if found.rank != MISSES_IN_RUN:
            return point, found

        origin = np.zeros(size) if start is None else start
        runners_up = search.ranked(4)[1:]
        starts = [point, *runners_up, origin]
        effort *= _EFFORT_WITH_RUNS
        progress = partial(self.progress, f"{stage}, with runs")
        search = GainSearch(partial(score, True), size, self.seed, effort, stops_when_met, progress)
        search.unbeatable = trials[0].unbeatable
        search.near(sorted(starts, key=partial(score, True))[:2])
        point = search.simplified()
        return point, score(True, point)

    def _checked(self, decades: Vector, period: float, working: dict[int, Assessor]) -> Candidate:
        gains = self.gains.at(decades)
        scores = []
        for case in range(len(self.cases)):
            self.progress("checking the cases", case / len(self.cases))
            with ExitStack() as stack:
                assessor = working.get(case) or self._assessor(stack, case, period)
                scores.append(assessor.score(gains, with_run=True))
        worst = max(scores)
        return Candidate(decades, period, worst, scores.index(worst), checked=True)

    def _assessor(self, stack: ExitStack, case: int, period: float) -> Assessor:
        scenario = self.scenario.changed({**self.timing(period), **self.cases[case]})
        program = stack.enter_context(Program())
        experiment = stack.enter_context(assemble(scenario).opened(program))
        return Assessor(scenario, experiment, program)
