"""`kpcosim.margin`: how slowly a scenario's loop may be sampled."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from kpcosim.analysis import linearization
from kpcosim.analysis.linear_loop import LinearLaw, LinearLoop
from kpcosim.analysis.stability_scan import first_unstable_period
from kpcosim.errors import InputError, SimulationError
from kpcosim.numerics.equilibrium import NoEquilibrium
from kpcosim.protocols import Progress, no_progress
from kpcosim.report.result import PathLike, Tables
from kpcosim.scenario.reading import ScenarioSource
from kpcosim.simulation.experiment import Experiment
from kpcosim.studies.margin.result import MarginResult
from kpcosim.studies.margin.summary import (
    LoadSetMargin,
    MarginSummary,
    SamplingMargin,
    SurrogateMargin,
)
from kpcosim.studies.procedure import deliver, prepare
from kpcosim.studies.provenance import fmu_identity

MOST_STATES = 4000
_QUICK_STATES, _QUICK_SETS = 100, 6
_QUICK_REACH = 100  # periods
_NEAR = 0.5  # of the first unstable period
_CURVE_POINTS = 80


@dataclass
class _LoadSet:
    time: float
    loops: dict[str, LinearLoop] = field(default_factory=dict)
    """Around the true plant, as `sampled`, and around the `surrogate`."""

    limits: dict[str, float | None] = field(default_factory=dict)
    trials: dict[float, bool] = field(default_factory=dict)
    reason: str | None = None
    """Why the true plant has no answer."""

    def summary(self, period: float) -> LoadSetMargin:
        true, surrogate = self.loops.get("sampled"), None
        if "surrogate" in self.loops:
            surrogate = SurrogateMargin(
                first_unstable_period=self.limits.get("surrogate"),
                decay_rate=self.loops["surrogate"].decay_rate(period),
            )
        return LoadSetMargin(
            time=self.time,
            first_unstable_period=self.limits.get("sampled"),
            decay_rate=true.decay_rate(period) if true else None,
            continuous_decay_rate=true.continuous_decay_rate() if true else None,
            neutral_modes=true.neutral_modes if true else None,
            surrogate=surrogate,
            reason=self.reason,
        )


def margin(
    scenario: ScenarioSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    max_period: float | None = None,
    out: PathLike | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> MarginResult:
    """Find the first sampling period at which the loop is unstable, for each set of loads.

    `max_period` is the longest period to try, in seconds. By default it is the slowest time
    constant of the continuous loop, and at least 100 periods. The rest is as in `run`.
    """
    progress = progress or no_progress
    MarginResult.check_folder(out, force)
    experiment = prepare(scenario, overrides, progress)
    if max_period is not None and not 0 < max_period < math.inf:
        raise InputError(f"The longest period is {max_period}. Write a positive number of seconds.")
    _check_size(experiment)
    progress("building the plant", 0.0)
    with experiment.opened() as experiment:
        sets = _linearized(experiment, progress, with_surrogate=True)
        longest = max_period or _reach(experiment, sets)
        for number, loads in enumerate(sets, 1):
            stage = f"scanning, loads {number} of {len(sets)}"
            _scan(experiment, loads, longest, partial(progress, stage))

    found = _summary(experiment, sets, longest)
    troubles = [f"Under the loads from {s.time:g} s on, {s.reason}." for s in sets if s.reason]
    summary = MarginSummary(
        name=experiment.name,
        title=experiment.title,
        status="failed" if troubles else "completed",
        message="\n".join(troubles),
        warnings=[*experiment.warnings, *_caveats(experiment, sets), *margin_warnings(found)],
        fmu=fmu_identity(experiment.plant.fmu),
        scenario=experiment.scenario,
        **dict(found),
    )
    return deliver(
        MarginResult(summary, _tables(experiment, sets, longest, progress)), out, force, progress
    )


def quick_margin(experiment: Experiment) -> SamplingMargin | None:
    """The true plant's margin, within 100 periods of the scenario's. None unless that is cheap."""
    if not (experiment.plant.loaded and experiment.plant.fmu.has_model_exchange):
        return None
    if (
        _order(experiment) > _QUICK_STATES
        or len(linearization.load_times(experiment)) > _QUICK_SETS
    ):
        return None
    sets = _linearized(experiment, no_progress, with_surrogate=False)
    loops = [loads.loops.get("sampled") for loads in sets]
    if not all(loop and loop.order <= _QUICK_STATES and not loop.point.timed for loop in loops):
        return None
    longest = max(_QUICK_REACH * experiment.clock.period, min(_reach(experiment, sets), 0.03))
    for loads in sets:
        _scan(experiment, loads, longest, lambda fraction: None)
    return _summary(experiment, sets, longest)


def margin_warnings(margin: SamplingMargin) -> list[str]:
    limit, period = margin.first_unstable_period, margin.period
    if limit is None or period < _NEAR * limit:
        return []
    if limit == 0:
        return ["The loop is unstable near its equilibrium however fast it is sampled."]
    where = "past" if period >= limit else "near"
    return [
        f"The period of {period:.4g} s is {where} the first unstable period, {limit:.4g} s. "
        "'kpcosim margin' shows the decay rate against the period."
    ]


def _order(experiment: Experiment) -> int:
    """About how many states the closed loop has, as far as the scenario tells."""
    delay = math.ceil(experiment.hardware.delay) * experiment.plant.inputs.sizes["u"]
    return experiment.plant.outputs.size + experiment.controller.traced.memory.size + delay


def _check_size(experiment: Experiment) -> None:
    if (order := _order(experiment)) > MOST_STATES:
        raise InputError(
            f"{experiment.origin}: the closed loop has about {order:,} states, over the "
            f"margin's limit of {MOST_STATES:,}. Sweep sampling.period instead."
        )


def _linearized(
    experiment: Experiment, progress: Progress, *, with_surrogate: bool
) -> list[_LoadSet]:
    delay = experiment.hardware.delay
    sets = [_LoadSet(time) for time in linearization.load_times(experiment)]
    progress("linearizing", 0.0)
    law = LinearLaw(experiment.controller)
    for done, loads in enumerate(sets):
        progress("linearizing", done / len(sets))
        if experiment.plant.fmu.has_model_exchange:
            try:
                point = linearization.operating_point(experiment, loads.time)
            except SimulationError as error:
                loads.reason = str(error).rstrip(".")
                continue
            loads.loops["sampled"] = LinearLoop(point, law, "hold", delay)
        if with_surrogate and experiment.plant.nominal:
            try:
                point = linearization.nominal_point(experiment, loads.time)
            except NoEquilibrium:
                continue
            loads.loops["surrogate"] = LinearLoop(point, law, experiment.settings.surrogate, delay)
        elif with_surrogate and experiment.plant.fmu.has_model_exchange:
            loads.loops["surrogate"] = LinearLoop(point, law, "midpoint", delay)
    return sets


def _reach(experiment: Experiment, sets: list[_LoadSet]) -> float:
    """The continuous loop's slowest time constant: no one samples more slowly than that."""
    period = experiment.clock.period
    rates = [s.loops["sampled"].continuous_decay_rate() for s in sets if "sampled" in s.loops]
    slowest = max((1 / rate for rate in rates if rate and rate > 0), default=0.0)
    return float(f"{np.clip(slowest, _QUICK_REACH * period, 1e6 * period):.2g}")


def _scan(
    experiment: Experiment, loads: _LoadSet, longest: float, progress: Callable[[float], None]
) -> None:
    for name, loop in loads.loops.items():
        loads.limits[name] = first_unstable_period(loop, experiment.clock.period, longest, progress)
    if not experiment.plant.fmu.has_model_exchange:
        from kpcosim.analysis.simulated_margin import Trials

        trials = Trials(experiment, loads.time, progress, loads.trials)
        try:
            loads.limits["sampled"] = trials.first_unstable_period(longest)
        except SimulationError as error:
            loads.reason = f"the FMU failed {error}".rstrip(".")


def _least(sets: list[_LoadSet], name: str) -> float | None:
    return min((limit for s in sets if (limit := s.limits.get(name)) is not None), default=None)


def _summary(experiment: Experiment, sets: list[_LoadSet], longest: float) -> SamplingMargin:
    period, sampling, least = experiment.clock.period, experiment.hardware, _least(sets, "sampled")
    methods = (s.loops["sampled"].point.method for s in sets if "sampled" in s.loops)
    actuator = sampling.actuator
    left_out = {
        "sensor offset, noise, resolution and range": sampling.chains,
        "lost samples": sampling.loss_probability,
        "input resolution": actuator and actuator.resolution is not None,
        "input limits": experiment.controller.limits or (actuator and actuator.limits),
        "PWM ripple": actuator and actuator.modulator,
    }
    return SamplingMargin(
        first_unstable_period=least,
        period=period,
        ratio=None if least is None else least / period,
        max_period=longest,
        surrogate_first_unstable_period=_least(sets, "surrogate"),
        method=next(methods, "simulation" if any(s.trials for s in sets) else None),
        delay_periods=sampling.delay,
        effects_left_out=[effect for effect, present in left_out.items() if present],
        load_sets=[loads.summary(period) for loads in sets],
    )


def _caveats(experiment: Experiment, sets: list[_LoadSet]) -> Iterator[str]:
    if not linearization.all_loads_covered(experiment):
        yield (
            f"The loads take more than {linearization.MOST_LOAD_SETS} values. The margin is found "
            "at the start, at the end, and where a signal is at its lowest or highest."
        )
    if any(loop.point.timed for s in sets for loop in s.loops.values()):
        yield (
            "The FMU changes by its own clock, and the margin is that of the FMU as it is at time "
            "0. Drive its loads by events to get a margin for each."
        )


def _tables(
    experiment: Experiment, sets: list[_LoadSet], longest: float, progress: Progress
) -> Tables:
    import pandas as pd

    limits = [limit for s in sets for limit in s.limits.values() if limit]
    period, least = experiment.clock.period, min(limits, default=longest)
    complete = all(limit is not None for s in sets for limit in s.limits.values())
    highest = min(longest, max(2 * max(limits, default=longest), period)) if complete else longest
    grid = np.geomspace(min(period, least / 10), highest, _CURVE_POINTS)
    rows = []
    for done, loads in enumerate(sets):
        # Near a limit the curve falls steeply, so it gets points of its own there.
        near = [limit * np.linspace(0.9, 1.1, 21) for limit in loads.limits.values() if limit]
        for delta in np.unique(np.concatenate([grid, *near])).tolist() if loads.loops else ():
            progress("drawing the decay rate", done / len(sets))
            rates = {name: loop.decay_rate(delta) for name, loop in loads.loops.items()}
            rows.append({"load_time": loads.time, "period": delta, **rates})
    tables = {
        "decay": pd.DataFrame(
            rows, columns=["load_time", "period", "sampled", "surrogate"], dtype=float
        )
    }
    if tried := [(s.time, *trial) for s in sets for trial in sorted(s.trials.items())]:
        tables["trials"] = pd.DataFrame(tried, columns=["load_time", "period", "stable"])
    return tables
