"""The first unstable period under each set of loads, for `margin` and in short for a run."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest

import numpy as np

from kpcosim.analysis.linear.continuous_loop import continuous_decay_rate, continuous_loop
from kpcosim.analysis.linear.load_sets import LoadSet
from kpcosim.analysis.linear.state_space import LinearSystem
from kpcosim.analysis.verdict.simulated_margin import Trials
from kpcosim.analysis.verdict.stability import Assessment
from kpcosim.analysis.verdict.stability_scan import FINE_STATES, STRIDE, PeriodScan, ScanEnded
from kpcosim.errors import SimulationError
from kpcosim.simulation.experiment import Experiment
from kpcosim.studies.margin.summary import LoadSetMargin, SamplingMargin, SurrogateMargin

_QUICK_STATES, _QUICK_SETS = 100, 6  # that a run scans as `margin` does
_RUN_STATES = 600  # beyond which a run scans nothing
_REACH = 100  # periods
_NEAR = 0.5  # of the first unstable period


@dataclass(eq=False)
class Search:
    """Under one set of loads: by `scan` or by `trials`, or else there is a `reason`."""

    time: float
    scan: PeriodScan | None = None
    trials: Trials | None = None
    reason: str | None = None
    limit: float | None = None
    decay_rate: float | None = None
    expected: float | None = None
    """Where a scan of a large loop begins."""

    surrogate: "Search | None" = None

    @cached_property
    def continuous(self) -> LinearSystem | None:
        """The closed loop under the continuous law."""
        return continuous_loop(self.scan.loads) if self.scan else None

    @cached_property
    def continuous_decay_rate(self) -> float | None:
        return continuous_decay_rate(self.scan.loads, self.continuous) if self.scan else None

    def run(
        self,
        longest: float,
        progress: Callable[[float], None] = lambda fraction: None,
        fine: int = FINE_STATES,
    ) -> None:
        try:
            if scan := self.scan:
                scan.progress = progress
                self.decay_rate = scan.own.decay_rate
                self.limit = scan.limit(longest, stride(scan.own.order), self.expected, fine)
            elif trials := self.trials:
                trials.progress = progress
                self.limit = trials.first_unstable_period(longest)
        except ScanEnded as error:
            self.reason = str(error).rstrip(".")
        except SimulationError as error:
            self.reason = f"the FMU failed {error}".rstrip(".")

    def summary(self) -> LoadSetMargin:
        twin = None
        if (other := self.surrogate) and not other.reason:
            twin = SurrogateMargin(first_unstable_period=other.limit, decay_rate=other.decay_rate)
        return LoadSetMargin(
            time=self.time,
            first_unstable_period=self.limit,
            decay_rate=self.decay_rate,
            continuous_decay_rate=self.continuous_decay_rate,
            neutral_modes=self.scan.own.neutral_modes if self.scan else None,
            surrogate=twin,
            reason=self.reason,
        )


def stride(order: int) -> float:
    """The factor between the periods that are tried on a large loop."""
    return STRIDE if order <= _RUN_STATES else 2.5


def searches(assessment: Assessment) -> list[Search]:
    """One for each set of loads that the verdict has looked at."""
    sets = {loads.time: loads for loads in assessment.sets}
    found = []
    for finding in assessment.findings:
        search = Search(finding.time, decay_rate=finding.decay_rate)
        if finding.simulated and finding.verdict != "unknown":
            search.trials = assessment.trials[finding.time]
        elif not finding.simulated and sets[finding.time].has_loop:
            search.scan = PeriodScan(sets[finding.time])
        else:
            search.reason = finding.reason
        found.append(search)
    return found


def reach(experiment: Experiment, found: Sequence[Search]) -> float:
    """The continuous loop's slowest time constant: no one samples more slowly than that."""
    period = experiment.clock.period
    rates = [search.continuous_decay_rate or search.decay_rate for search in found if search.scan]
    slowest = max((1 / rate for rate in rates if rate and rate > 0), default=0.0)
    return float(f"{np.clip(slowest, _REACH * period, 1e6 * period):.2g}")


def quick_margin(assessment: Assessment) -> SamplingMargin | None:
    """The true plant's margin, within 100 periods of the scenario's. None unless that is cheap.

    Of many sets of loads it lists only those that it has had to scan to find the least.
    """
    experiment = assessment.experiment
    every = searches(assessment)
    loops = [search.scan.own for search in every if search.scan]
    if not (experiment.plant.loaded and loops) or assessment.trials:
        return None
    order = max(loop.order for loop in loops)
    unstable = not all(loop.stable for loop in loops)
    if order > (_RUN_STATES if unstable else _QUICK_STATES) or any(s.point.timed for s in loops):
        return None
    if any(loop.drifts for loop in loops):  # each period would be tried at all phases
        return None
    found = every
    if len(every) > _QUICK_SETS:
        found = [min((s for s in every if s.scan), key=lambda s: s.decay_rate or 0.0)]
    longest = max(_REACH * experiment.clock.period, min(reach(experiment, found), 0.03))
    for search in found:
        search.run(longest, fine=_QUICK_STATES)
        if found is not every:
            found += _less_stable(every, found, min(_limits(found), default=longest))
    unanswered = [search for search in every if search.reason and search not in found]
    listed = sorted(found + unanswered[:1], key=lambda search: search.time)
    return sampling_margin(experiment, listed, longest)


def _less_stable(every: Sequence[Search], done: Sequence[Search], period: float) -> list[Search]:
    """The one that grows fastest just below a period, if any grows."""
    scans = [(s, s.scan) for s in every if period and s.scan and s not in done]
    radii = [abs(scan.poles(period * (1 - 1e-4))).max(initial=0.0) for _, scan in scans]
    return [scans[int(np.argmax(radii))][0]] if max(radii, default=0.0) > 1 else []


def surrogates(
    experiment: Experiment, found: Sequence[Search], nominal: Sequence[LoadSet]
) -> Iterator[Search]:
    """Gives each search its twin on the nominal model, or else on the FMU's derivatives.

    Of a large loop only the tightest gets one. A loop of several tasks gets none, since the
    surrogate's margin is that of the paper's one map.
    """
    if not experiment.controller.is_one_task:
        return
    tightest = min(found, key=lambda search: search.limit or math.inf)
    for search, loads in zip_longest(found, nominal):
        if search.scan and search.scan.own.large and search is not tightest:
            continue
        if loads and loads.has_loop and search.reason is None:
            scan = PeriodScan(loads, rule=experiment.settings.surrogate)
        elif search.scan and not nominal:
            scan = PeriodScan(search.scan.loads, rule="midpoint")
        else:
            continue
        search.surrogate = Search(search.time, scan, expected=search.limit)
        yield search.surrogate


def sampling_margin(
    experiment: Experiment, found: Sequence[Search], longest: float
) -> SamplingMargin:
    period = experiment.clock.period
    hardware = experiment.hardware
    least = min(_limits(found), default=None)
    methods = [search.scan.own.point.method for search in found if search.scan]
    designs = experiment.controller.designs
    left_out = {
        "sensor offset, noise, resolution and range": hardware.chains,
        "lost samples": hardware.loss_probability,
        "lost exchanges on the links": any(d.links and d.links.loss_probability for d in designs),
        "input resolution": hardware.resolution is not None,
        "input limits": any(design.limits for design in designs),
        "PWM ripple": hardware.modulators,
        "the carriers' phases": any(each.phase is not None for each in hardware.modulators),
    }
    others = [search.surrogate for search in found if search.surrogate]
    return SamplingMargin(
        first_unstable_period=least,
        period=period,
        ratio=None if least is None else least / period,
        max_period=longest,
        surrogate_first_unstable_period=min(_limits(others), default=None),
        method="simulation" if any(s.trials for s in found) else next(iter(methods), None),
        delay_periods=hardware.delay,
        effects_left_out=[effect for effect, present in left_out.items() if present],
        load_sets=[search.summary() for search in found],
    )


def _limits(found: Sequence[Search]) -> list[float]:
    return [search.limit for search in found if search.limit is not None]


def margin_warnings(margin: SamplingMargin) -> list[str]:
    limit = margin.first_unstable_period
    period = margin.period
    if limit is None or period < _NEAR * limit:
        return []
    if limit == 0:
        return ["The loop is unstable near its equilibrium however fast it is sampled."]
    where = "past" if period >= limit else "near"
    return [
        f"The period of {period:.4g} s is {where} the first unstable period, {limit:.4g} s. "
        "'kpcosim margin' shows the decay rate against the period."
    ]
