"""The verdict: whether the loop is stable at its period, under all of the scenario's loads."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal

from kpcosim.analysis.linear.chance import listed
from kpcosim.analysis.linear.continuous_loop import continuous_decay_rate, continuous_loop
from kpcosim.analysis.linear.linear_loop import ROUND_OFF
from kpcosim.analysis.linear.load_sets import LoadSet, Saturated, load_sets
from kpcosim.analysis.linear.load_times import load_set_count, load_times, most_different
from kpcosim.analysis.linear.rest import NoDerivatives
from kpcosim.analysis.verdict.confirmation import linearization_mismatch
from kpcosim.analysis.verdict.limited_outputs import LimitedOutput, limit_remarks, limited_at_rest
from kpcosim.analysis.verdict.trial import Verdict
from kpcosim.analysis.verdict.trials import Trials
from kpcosim.base.records import Record
from kpcosim.base.units import SIGNAL_UNITS
from kpcosim.errors import KpcosimError, SimulationError
from kpcosim.numerics.equilibrium import NoEquilibrium
from kpcosim.simulation.experiment import Experiment

_DRIFT_REMARK = "A state that drifts slowly, such as a battery's charge, is taken as constant."

_MOST_NAMED = 3  # sets of loads without an answer, so that the reason stays short
# How many sets of loads are examined. It goes by the plant's size, never by the machine's speed.
_WORK = 1e6  # sets of loads times the square of the plant's outputs
_MOST_SETS = 500  # of the smallest plant, whose time goes to the fixed cost of each
_LEAST_SETS = 4  # of the largest
MOST_SIMULATED_SETS = 6  # each of which takes five runs or more


class Stability(Record):
    verdict: Verdict
    reason: str
    decay_rate: float | None
    """In 1/s, the least over the sets of loads that have one. It is negative where one grows."""

    method: Literal["linearization", "simulation"] = "linearization"
    lasting_swing: dict[str, float] | None = None
    """Of each output, the span that rounding or a dead band keeps up in a measured, stable loop."""


@dataclass(frozen=True)
class Finding:
    """The verdict under one set of loads."""

    time: float
    verdict: Verdict
    decay_rate: float | None = None
    reason: str = ""
    simulated: bool = False
    limited: tuple[LimitedOutput, ...] = ()
    lasting_swing: dict[str, float] | None = None
    drifts: bool = False
    why_simulated: str | None = None
    """What its linear loop has come to, if other sets of loads may have one."""


class Assessment:
    """An opened experiment's stability: by its linear loops where they hold, else by simulation."""

    def __init__(
        self, experiment: Experiment, most_sets: int | None = None, sets: Sequence[LoadSet] = ()
    ) -> None:
        affordable = int(_WORK / experiment.plant.outputs.size**2)
        most = most_sets or min(max(affordable, _LEAST_SETS), _MOST_SETS)
        self.experiment = experiment
        self.sets = sets or load_sets(experiment, load_times(experiment, most))

    def under(self, variant: Experiment) -> "Assessment":
        """With other gains or another period, by the linear loops alone if they are believed."""
        other = Assessment(variant, sets=[loads.under(variant) for loads in self.sets])
        other.why_not_linear = self.why_not_linear
        if not self.why_not_linear:
            other.trials = {}
            other._late = None
        return other

    @cached_property
    def why_not_linear(self) -> str | None:
        """Why no linear loop of it is to be believed."""
        troubles = [loads.find() for loads in self.sets]
        if isinstance(troubles[0], NoDerivatives):
            return str(troubles[0])
        return linearization_mismatch(self.sets)

    @cached_property
    def trials(self) -> dict[float, Trials]:
        """By their time, for the sets of loads under which it is simulated."""
        experiment = self.experiment
        if not experiment.plant.loaded:
            return {}
        if self.why_not_linear:
            times = load_times(experiment, MOST_SIMULATED_SETS)
        else:
            times = [loads.time for loads in self.sets if _needs_measuring(loads)]
        times = most_different(experiment, times, MOST_SIMULATED_SETS)
        trials = {time: Trials(experiment, time) for time in sorted(times)}
        if self._late:
            late_trials, at_end = self._late
            if at_end.verdict == "unstable":
                trials[at_end.time] = late_trials
        return trials

    @cached_property
    def findings(self) -> list[Finding]:
        if self.why_not_linear and not self.trials:
            return [
                Finding(0.0, "unknown", reason=f"{self.why_not_linear}, and no FMU is simulated")
            ]
        found = {}
        if not self.why_not_linear:
            found = {loads.time: _linear_finding(loads) for loads in self.sets}
        sets = {loads.time: loads for loads in self.sets}
        for time, trials in self.trials.items():
            simulated = simulated_finding(trials)
            if self.why_not_linear or trials.late:
                found[time] = simulated
            elif simulated.verdict == "stable":
                drifts = simulated.drifts or sets[time].has_loop
                found[time] = replace(simulated, drifts=drifts, why_simulated=found[time].reason)
            elif simulated.verdict == "unstable" and not isinstance(sets[time].find(), Saturated):
                reason = f"{found[time].reason}, and {simulated.reason}"
                found[time] = replace(simulated, reason=reason)
        if self.trials and all(found[time].verdict == "stable" for time in self.trials):
            # Those were the most different of the sets that need it, and stand for the others.
            for time in found.keys() - self.trials.keys():
                if _needs_measuring(sets[time]) and not isinstance(sets[time].find(), Saturated):
                    del found[time]
        return list(found.values())

    @cached_property
    def _late(self) -> tuple[Trials, Finding] | None:
        """Of an FMU that changes by its own clock, and is stable as it starts: how it ends."""
        last = self.sets[-1]
        if self.why_not_linear or not (
            last.has_loop and last.loop().point.timed and last.loop().stable
        ):
            return None
        trials = Trials(self.experiment, last.time, late=True)
        return trials, simulated_finding(trials)

    @cached_property
    def unstable_in_continuous_time(self) -> bool:
        rates = (continuous_decay_rate(s, continuous_loop(s)) for s in self.sets if s.has_loop)
        return not self.why_not_linear and any(rate is not None and rate < 0 for rate in rates)

    @cached_property
    def stability(self) -> Stability:
        try:
            found = _concluded(self.sets, self.findings)
        except KpcosimError as error:
            return unknown(f"The analysis failed: {error}")
        if not self.why_not_linear:
            loops = [loads.loop() for loads in self.sets if loads.has_loop]
            remarks = dict.fromkeys(remark for loop in loops for remark in loop.remarks)
            found.reason = " ".join([found.reason, *remarks])
        causes = [self.why_not_linear, *(finding.why_simulated for finding in self.findings)]
        cause = next(filter(None, causes), None)
        if self.trials and cause:
            found.reason += f" This is measured by simulation, because {cause}."
            if effects := self.experiment.controller.random_effects:
                found.reason += f" So the mean square with {listed(effects)} is not judged."
        if self._late:
            _, end = self._late
            found.reason += " The FMU changes by its own clock, and is linearized as it starts."
            if end.verdict != "unstable":
                found.reason += f" As it ends, {end.reason}."
            if end.verdict == "unknown" and found.verdict == "stable":
                found.verdict = "unknown"
        return found


def unknown(reason: str) -> Stability:
    return Stability(verdict="unknown", reason=reason, decay_rate=None)


def _needs_measuring(loads: LoadSet) -> bool:
    """A user's model may rest, repeat itself or drift where its derivatives find no single rest."""
    experiment = loads.experiment
    if loads.has_loop:
        return experiment.plant.foreign and abs(loads.loop().radius - 1) <= ROUND_OFF
    is_users = experiment.plant.foreign or experiment.controller.has_users_code
    return is_users and isinstance(loads.find(), NoEquilibrium)


def _linear_finding(loads: LoadSet) -> Finding:
    try:
        loop = loads.loop()
    except SimulationError as error:
        return Finding(loads.time, "unknown", reason=str(error).rstrip("."))
    finding = partial(Finding, loads.time, limited=limited_at_rest(loads))
    rate = loop.decay_rate
    if abs(loop.radius - 1) <= ROUND_OFF:
        return finding("unknown", 0.0, "a mode neither grows nor decays")
    if loop.stable and loop.random_effects and not loop.mean_square:
        return finding("unknown", reason=f"with nothing random it would decay at {rate:.4g} 1/s")
    estimate = loop.mean_square
    if estimate and estimate.undecided:
        reason = f"a decay rate of {rate:.2g} ± {estimate.error:.2g} 1/s is too near 0 to tell"
        return finding("unknown", rate, reason)
    if loop.stable:
        return finding("stable", rate, f"its slowest mode decays at {rate:.4g} 1/s")
    factor = math.exp(-rate * loop.period)
    reason = f"a disturbance grows at {-rate:.4g} 1/s, by a factor of {factor:.6g} in each sample"
    return finding("unstable", rate, reason)


def simulated_finding(trials: Trials) -> Finding:
    finding = partial(Finding, trials.time, simulated=True)
    if trials.why_too_short:
        return finding("unknown", reason=trials.why_too_short)
    try:
        trial = trials.at_own_period
    except SimulationError as error:
        return finding("unknown", reason=f"a simulation failed {error}".rstrip("."))
    if trials.late and trial.diverged_at <= trials.experiment.clock.stop_time:
        return finding("unknown", reason="it cannot be simulated, since the run diverges before")
    return finding(
        trial.verdict,
        trial.decay_rate,
        trial.reason,
        limited=trial.limited,
        lasting_swing=trial.lasting_swing,
        drifts=trial.drifts,
    )


def _concluded(sets: Sequence[LoadSet], findings: Sequence[Finding]) -> Stability:
    """One set of loads without an answer hides no other."""
    count = load_set_count(sets[0].experiment)
    slowest_first = sorted(findings, key=_rate)
    unstable = [finding for finding in slowest_first if finding.verdict == "unstable"]
    undecided = [finding for finding in slowest_first if finding.verdict == "unknown"]
    stable = [finding for finding in slowest_first if finding.verdict == "stable"]
    worst = (unstable or undecided or stable)[0]
    is_one_reason = len(undecided) == count and len({each.reason for each in undecided}) == 1
    if is_one_reason and worst.simulated:
        undecided = []

    def sentence(finding: Finding) -> str:
        if count == 1 or finding.verdict == "stable" or not (unstable or undecided):
            return f"{finding.reason[:1].upper()}{finding.reason[1:]}."
        return f"Under the loads from {finding.time:g} s on, {finding.reason}."

    sentences = [sentence(worst)]
    if len(unstable) > 1:
        some = "every set" if len(unstable) == count else f"{len(unstable)} of the {count:,} sets"
        sentences.append(f"It is unstable under {some} of loads.")
    sentences += [sentence(finding) for finding in undecided[:_MOST_NAMED] if finding is not worst]
    if stable and worst.verdict != "stable":
        sentences.append(f"It is stable under {len(stable)} of the {count:,} sets of loads.")
    if len(findings) < count:
        sentences.append(
            f"Of the {count:,} sets of loads, the {len(findings)} most different were examined."
        )
    swing = _widest_swing(findings) if worst.verdict == "stable" else None
    if swing:
        sentences.append(_swing_sentence(sets[0].experiment, swing))
    if any(finding.drifts for finding in findings):
        sentences.append(_DRIFT_REMARK)
    sentences += limit_remarks({finding.time: finding.limited for finding in findings})
    rates = [f.decay_rate for f in findings if f.decay_rate is not None]
    # The rate of another, stable set would pass for that of the loop.
    has_rate = worst.verdict != "unstable" or worst.decay_rate is not None
    if worst.verdict != "unstable" and any(each.decay_rate is None for each in stable):
        has_rate = False
    return Stability(
        verdict=worst.verdict,
        reason=" ".join(sentences),
        decay_rate=min(rates) if rates and has_rate else None,
        method="simulation" if any(f.simulated for f in findings) else "linearization",
        lasting_swing=swing,
    )


def _widest_swing(findings: Sequence[Finding]) -> dict[str, float] | None:
    swings = [finding.lasting_swing for finding in findings if finding.lasting_swing]
    if not swings:
        return None
    return {name: max(swing[name] for swing in swings) for name in swings[0]}


def _swing_sentence(experiment: Experiment, swing: dict[str, float]) -> str:
    plant = experiment.plant
    name = next(name for name in (*plant.port.watched, *swing) if swing.get(name))
    unit = (SIGNAL_UNITS | plant.signal_units).get(name, "")
    span = f"{swing[name]:.2g} {unit}".strip()
    return f"Rounding or a dead band keeps {name} swinging by {span}, and hides the decay rate."


def _rate(finding: Finding) -> float:
    """One that is not known may be the least, if the loop is stable."""
    if finding.decay_rate is not None:
        return finding.decay_rate
    return 0.0 if finding.verdict == "stable" else math.inf
