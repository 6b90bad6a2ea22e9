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
from kpcosim.analysis.verdict.stability import Assessment
from kpcosim.analysis.verdict.stability_scan import FINE_STATES, STRIDE, PeriodScan, ScanEnded
from kpcosim.analysis.verdict.trials import Trials
from kpcosim.errors import SimulationError
from kpcosim.simulation.experiment import Experiment
from kpcosim.studies.margin.summary import LoadSetMargin, SamplingMargin, SurrogateMargin

# A run scans only what costs little beside the run itself.
_QUICK_STATES = 100  # up to which it scans as `margin` does
_QUICK_SETS = 6  # of loads; of more, it scans only those that may have the least margin
_RUN_STATES = 600  # up to which it scans an unstable loop, whose user needs a shorter period
_QUICK_LONGEST = 0.03  # s: it goes on to this period, if the loop has a mode that slow

_LEAST_REACH = 100  # periods, up to which every search goes
_MOST_REACH = 1e6  # periods, for a loop with a mode that hardly decays
_WIDE_STRIDE = 2.5  # between the periods tried on a loop of more than _RUN_STATES
_JUST_BELOW = 1 - 1e-4  # of a first unstable period: farther from it than a scan's precision
_NEAR = 0.5  # of the first unstable period, from which a run warns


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
                self.decay_rate = scan.base_loop.decay_rate
                self.limit = scan.limit(longest, stride(scan.base_loop.order), self.expected, fine)
            elif trials := self.trials:
                trials.progress = progress
                self.limit = trials.first_unstable_period(longest)
        except ScanEnded as error:
            self.reason = str(error).rstrip(".")
        except SimulationError as error:
            self.reason = f"the FMU failed {error}".rstrip(".")

    def summary(self) -> LoadSetMargin:
        twin = None
        other = self.surrogate
        if other and not other.reason:
            twin = SurrogateMargin(first_unstable_period=other.limit, decay_rate=other.decay_rate)
        return LoadSetMargin(
            time=self.time,
            first_unstable_period=self.limit,
            decay_rate=self.decay_rate,
            continuous_decay_rate=self.continuous_decay_rate,
            neutral_modes=self.scan.base_loop.neutral_modes if self.scan else None,
            surrogate=twin,
            reason=self.reason,
        )


def stride(order: int) -> float:
    """The factor between the periods that are tried on a large loop."""
    return STRIDE if order <= _RUN_STATES else _WIDE_STRIDE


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
    longest = np.clip(slowest, _LEAST_REACH * period, _MOST_REACH * period)
    return float(f"{longest:.2g}")


def quick_margin(assessment: Assessment) -> SamplingMargin | None:
    """The true plant's margin, within 100 periods of the scenario's. None unless that is cheap.

    Of many sets of loads it lists only those that it has had to scan to find the least.
    """
    experiment = assessment.experiment
    every = searches(assessment)
    loops = [search.scan.base_loop for search in every if search.scan]
    if not (experiment.plant.loaded and loops) or assessment.trials:
        return None
    order = max(loop.order for loop in loops)
    unstable = not all(loop.stable for loop in loops)
    is_random = any(loop.mean_square for loop in loops)  # which costs many times more
    most_states = _RUN_STATES if unstable and not is_random else _QUICK_STATES
    if order > most_states or any(loop.point.timed or loop.costly for loop in loops):
        return None
    if any(loop.drifts for loop in loops):  # each period would be tried at all phases
        return None
    scans_all = len(every) <= _QUICK_SETS
    found = every
    if not scans_all:
        linear = [search for search in every if search.scan]
        found = [min(linear, key=lambda search: search.decay_rate or 0.0)]
    longest = min(reach(experiment, found), _QUICK_LONGEST)
    longest = max(_LEAST_REACH * experiment.clock.period, longest)
    for search in found:  # which grows, until no other set is unstable below the least limit
        search.run(longest, fine=_QUICK_STATES)
        if scans_all:
            continue
        least_limit = min(_limits(found), default=longest)
        if less_stable := _less_stable(every, found, least_limit):
            found.append(less_stable)
    unanswered = [search for search in every if search.reason and search not in found]
    listed = sorted(found + unanswered[:1], key=lambda search: search.time)
    return sampling_margin(experiment, listed, longest)


def _less_stable(every: Sequence[Search], done: Sequence[Search], period: float) -> Search | None:
    """The one that grows fastest just below a period, if any grows."""
    if period == 0:
        return None
    radii = {
        search: abs(search.scan.poles(period * _JUST_BELOW)).max(initial=0.0)
        for search in every
        if search.scan and search not in done
    }
    growing = [search for search, radius in radii.items() if radius > 1]
    return max(growing, key=lambda search: radii[search], default=None)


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
        if search.scan and search.scan.base_loop.large and search is not tightest:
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
    methods = [search.scan.base_loop.point.method for search in found if search.scan]
    of_samples, of_exchanges = experiment.controller.loss_probabilities
    counts_chance = all(search.scan.base_loop.mean_square for search in found if search.scan)
    where = ", in the loop margins" if counts_chance and methods else ""
    is_linear = bool(methods)  # a measurement has all of the hardware, but for what is random
    modulators = hardware.modulators if is_linear else []
    left_out = {
        "sensor offset, noise, resolution and range": is_linear and hardware.chains,
        "sensor noise": not is_linear and any(each.noise is not None for each in hardware.chains),
        f"jitter{where}": experiment.controller.jitter,
        f"lost samples{where}": of_samples,
        f"lost exchanges on the links{where}": of_exchanges,
        "input resolution": is_linear and hardware.resolution is not None,
        "input limits": is_linear and experiment.controller.limits is not None,
        "PWM ripple": modulators,
        "the carriers' phases": any(each.phase is not None for each in modulators),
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
