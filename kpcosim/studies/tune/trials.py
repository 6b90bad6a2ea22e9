"""How good a set of gains is, in one case of the scenario."""

import math
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, NamedTuple

from kpcosim.analysis.linear.load_sets import LoadSet
from kpcosim.analysis.requirements import OF_THE_RUN, Requirement, judge, stated_limits
from kpcosim.analysis.verdict.stability import Assessment
from kpcosim.errors import InputError, SimulationError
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


class Score(NamedTuple):
    """Less is better: first the rank, then the value."""

    rank: int
    value: float
    missed: tuple[str, ...] = ()

    @property
    def cost(self) -> float:
        """One number in the same order. The value moves it by less than half a rank."""
        return self.rank + math.atan(math.asinh(self.value)) / 4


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

        self._neutral: dict[float, int] = {}
        self._scores: dict[tuple[str, bool], Score] = {}

    def score(self, gains: Mapping[str, Any], *, with_run: bool) -> Score:
        """No gains are judged twice."""
        key = (repr(gains), with_run)
        if key not in self._scores:
            try:
                self._scores[key] = self._score(gains, with_run)
            except (SimulationError, InputError, ArithmeticError, ValueError):
                self._scores[key] = Score(NO_LOOP, 0.0, ("an equilibrium",))
        return self._scores[key]

    def _score(self, gains: Mapping[str, Any], with_run: bool) -> Score:
        """What is cheap comes first, and ends the trial if it fails."""
        experiment = replace(self.experiment, controller=self._control(gains))
        assessment = self._assessment.under(experiment)
        rate = self._decay(assessment)
        if rate <= 0:
            return Score(UNSTABLE, -rate, ("stability",))
        judged = judge(experiment, None, self._of_loop, assessment=assessment)
        if score := _missed(MISSES, judged):
            return score
        if with_run:
            with self._anew(gains) as experiment:
                run = runs.sampled(experiment).trial()
            if run.outcome.status != "completed":
                left = 1 - run.outcome.time / experiment.clock.stop_time
                return Score(MISSES_IN_RUN, _INCOMPLETE_RUN * (1 + left), ("a run that completes",))
            judged = judge(experiment, run, self._of_run, assessment=assessment)
            if score := _missed(MISSES_IN_RUN, judged):
                # So that no gains come nearest by ringing through the whole run.
                ringing = 1 / (1 + rate * experiment.clock.stop_time / _SETTLES_IN)
                return score._replace(value=score.value * (1 + ringing))
        slower = assessment.experiment.at_period(2 * experiment.clock.period)
        try:
            twice = self._decay(assessment.under(slower))
        except (SimulationError, InputError) as error:  # which is still better than unstable
            obstacle = f"stability at twice the period, where {error}".rstrip(".")
            return Score(FRAGILE, _FAILS_AT_TWICE / (1 + rate), (obstacle,))
        if twice <= 0:
            return Score(FRAGILE, -twice, ("stability at twice the period",))
        return Score(BEST, -min(rate, _AT_TWICE * twice))

    def _anew(self, gains: Mapping[str, Any]) -> AbstractContextManager[Experiment]:
        """Where the plant and the law start may depend on the gains. The plant's FMU does not."""
        return assemble(self._scenario.changed(gains)).opened(self._program)

    def _decay(self, assessment: Assessment) -> float:
        """In 1/s, the least over the sets of loads."""
        if self.simulated:
            found = assessment.stability
            if found.verdict != "unknown" and found.decay_rate:
                return found.decay_rate
            return _BARELY_STABLE if found.verdict == "stable" else _NOT_STABLE
        least = math.inf
        for loads in assessment.sets:
            least = min(least, 0.0 if self._is_frozen(loads) else loads.loop().decay_rate)
            if least <= 0:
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
