"""`kpcosim.margin`: how slowly a scenario's loop may be sampled, and its loop margins."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from kpcosim.analysis.linear.load_sets import fmu_warnings, load_sets
from kpcosim.analysis.linear.load_times import MOST_LOAD_SETS, load_set_count
from kpcosim.analysis.linear.loop_margins import approximation
from kpcosim.analysis.measured.openings import Opening, openings_at
from kpcosim.analysis.verdict.stability import Assessment, simulated_finding
from kpcosim.analysis.verdict.stability_scan import FINE_STATES, spaced_periods
from kpcosim.base.protocols import Controller, Progress, no_progress
from kpcosim.errors import InputError
from kpcosim.laws.law import Law
from kpcosim.report.result import PathLike, Tables, frame
from kpcosim.scenario.reading import ScenarioSource
from kpcosim.simulation.experiment import Experiment
from kpcosim.studies.margin.frequency import frequency_margins
from kpcosim.studies.margin.result import MarginResult
from kpcosim.studies.margin.search import (
    Search,
    margin_warnings,
    reach,
    sampling_margin,
    searches,
    stride,
    surrogates,
)
from kpcosim.studies.margin.summary import LoopMeasurement, MarginSummary, SamplingMargin
from kpcosim.studies.margin.survival import scenario_run
from kpcosim.studies.procedure import deliver, prepare
from kpcosim.studies.provenance import fmu_identity, stated_scenario

MOST_STATES = 4000
_CURVE_POINTS = 60
_NEAR_POINTS = 11
# A measured margin with a larger error gets a warning.
_GOOD_PHASE = 2.0  # degrees
_GOOD_SHARE = 0.05


def margin(
    scenario: ScenarioSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    max_period: float | None = None,
    measure: bool = False,
    at: str | None = None,
    controller: Law | Controller | None = None,
    out: PathLike | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> MarginResult:
    """Find the first unstable sampling period, and the phase, gain and disk margins.

    Args:
        scenario: A file, the name of a shipped scenario, or a file's content as a mapping.
        overrides: Values by key, such as `{"sampling.delay_periods": 1}`.
        max_period: The longest period to try, in seconds. By default it is the slowest time
            constant of the continuous loop, and at least 100 periods.
        measure: Measure the loop margins with a test signal, also where they can be computed. A
            loop that has no linear model is always measured.
        at: Open the loop at this signal, and measure it there: one that a controller writes or
            measures, such as `"current_reference"` or `"V"`, or one element, such as `"u[2]"`.
        controller: A `Law`, or an object with `init` and `step`, in place of the scenario's.
        out: A folder to save the result in. Nothing is written without one.
        force: Also replace files there that kpcosim did not write, or that were edited since.
        progress: Is called with what is being done, and the fraction of it that is done.

    Returns:
        The `first_unstable_period` in seconds, and the loop margins in the `summary`. If a set of
        loads has no answer, the status is `failed`, and there is a RuntimeWarning.

    Raises:
        InputError: The scenario or an argument is wrong, or the loop has too many states.
        BuildError: A compiler or a Modelica back end is missing, or has failed.

    Example:
        >>> kpcosim.margin("buck", {"sampling.delay_periods": 1}).summary["phase_margin"]
    """
    progress = progress or no_progress
    MarginResult.check_folder(out, force)
    experiment = prepare(scenario, overrides, progress, controller)
    if max_period is not None and not 0 < max_period < math.inf:
        raise InputError(f"The longest period is {max_period}. Write a positive number of seconds.")
    _check_size(experiment)
    progress("building the plant", 0.0)
    with experiment.opened() as experiment:
        openings = []
        if measure or at is not None:
            openings = openings_at(experiment, "u" if at is None else at)
        result = _study(experiment, max_period, openings, progress)
    return deliver(result, out, force, progress)


def _study(
    experiment: Experiment,
    max_period: float | None,
    openings: Sequence[Opening],
    progress: Progress,
) -> MarginResult:
    progress("linearizing", 0.0)
    assessment = Assessment(experiment, MOST_LOAD_SETS)
    for done, trials in enumerate(assessment.trials.values()):
        progress("measuring the verdict", done / len(assessment.trials))
        simulated_finding(trials)  # which the trials keep
    found = searches(assessment)
    longest = max_period or reach(experiment, found)
    times = [search.time for search in found]
    nominal = assessment.sets  # so that both scans share the work on the controller
    if not nominal[0].is_nominal or times != [loads.time for loads in nominal]:
        nominal = load_sets(experiment, times, nominal=True) if experiment.plant.nominal else []
    _scan(found, "scanning", longest, progress)
    _scan(list(surrogates(experiment, found, nominal)), "scanning the surrogate", longest, progress)

    sampling = sampling_margin(experiment, found, longest)
    margins, tables = frequency_margins(assessment, found, sampling, openings, progress)
    troubles = [f"Under the loads from {s.time:g} s on, {s.reason}." for s in found if s.reason]
    summary = MarginSummary(
        name=experiment.name,
        title=experiment.title,
        status="failed" if troubles else "completed",
        message="\n".join(troubles),
        warnings=[
            *experiment.warnings,
            *_caveats(assessment, found),
            *_measuring_caveats(sampling, margins.measurement),
            *margin_warnings(sampling),
        ],
        fmu=fmu_identity(experiment.plant.fmu),
        scenario=stated_scenario(experiment),
        stability=assessment.stability,
        run=scenario_run(experiment, progress),
        **dict(sampling),
        **dict(margins),
    )
    return MarginResult(summary, _tables(experiment, found, longest, progress) | tables)


def _scan(found: Sequence[Search], stage: str, longest: float, progress: Progress) -> None:
    expected = None
    for number, search in enumerate(found, 1):
        search.expected = search.expected or expected
        search.run(longest, partial(progress, f"{stage}, loads {number} of {len(found)}"))
        expected = search.limit


def _check_size(experiment: Experiment) -> None:
    """By about how many states the closed loop has, as far as the scenario tells."""
    controller = experiment.controller.vectorized
    delay = math.ceil(experiment.hardware.delay) * experiment.plant.inputs.sizes["u"]
    order = experiment.plant.outputs.size + (controller.memory.size if controller else 0) + delay
    if order > MOST_STATES:
        raise InputError(
            f"{experiment.origin}: the closed loop has about {order:,} states, over the "
            f"margin's limit of {MOST_STATES:,}. Sweep sampling.period instead."
        )


def _caveats(assessment: Assessment, found: Sequence[Search]) -> Iterator[str]:
    scans = [search.scan for search in found if search.scan]
    if (count := load_set_count(assessment.experiment)) > len(found):
        yield (
            f"The loads take {count:,} values. The margin is found under {len(found)}: at the "
            "start, at the end, where a signal is at its lowest or highest, and far from those."
        )
    yield from fmu_warnings(assessment.sets)
    if scans and (note := approximation(scans[0].base_loop)):
        yield note
    benches = [search.trials.bench for search in found if search.trials]
    said = (warning for bench in benches for warning in bench.warnings)
    yield from (f"In a simulation: {warning}" for warning in dict.fromkeys(said))
    if any(scan.base_loop.point.timed for scan in scans):
        yield (
            "The FMU changes by its own clock, and the margin is that of the FMU as it is at time "
            "0. Drive its loads by events to get a margin for each."
        )
    if any(scan.needs_its_period for scan in scans):
        yield (
            "At a much shorter period than its own the loop is unstable or the law fails, as is "
            "usual where its gains are per sample. Only longer periods were scanned."
        )
    if any(scan.is_coarse() for scan in scans):
        order = max(scan.base_loop.order for scan in scans)
        cause = f"has {order:,} states" if order > FINE_STATES else "has a costly mean square"
        yield (
            f"The loop {cause}, so periods were tried a factor of {stride(order):g} "
            "apart: from the scenario's on, and in later scans from the limit found before. An "
            "unstable band between two of them is missed."
        )


def _measuring_caveats(
    sampling: SamplingMargin, measurement: LoopMeasurement | None
) -> Iterator[str]:
    if measurement is None:
        return
    if measurement.phase_error > _GOOD_PHASE or measurement.relative_error > _GOOD_SHARE:
        yield (
            f"Two measurements of the loop margins differ by up to {measurement.accuracy}. The "
            "rounding may be coarse, or a limit near. loop-margins.csv has the error of each loop."
        )
    if measurement.lowest_frequency:
        yield (
            "The slowest mode outlasts the measurement. So it misses what lies below "
            f"{measurement.lowest_frequency:.2g} Hz, and any resonance that is narrower than that."
        )
    answered = [loads for loads in sampling.load_sets if not loads.reason]
    measured = sum(loads.loop_margins is not None for loads in answered)
    if measured < len(answered):
        yield f"The loop margins are measured under the {measured} most different sets of loads."


def _tables(
    experiment: Experiment, found: Sequence[Search], longest: float, progress: Progress
) -> Tables:
    every = [each for search in found for each in (search, search.surrogate) if each]
    limits = [search.limit for search in every if search.limit]
    period = experiment.clock.period
    least = min(limits, default=longest)
    complete = all(search.limit is not None for search in every if not search.reason)
    highest = min(longest, max(2 * max(limits, default=longest), period)) if complete else longest
    grid = spaced_periods(period, min(period, least / 10), highest, _CURVE_POINTS)
    rows = []
    for done, search in enumerate(found):
        pair = {"sampled": search, "surrogate": search.surrogate}
        scans = {name: each.scan for name, each in pair.items() if each and each.scan}
        # Near a limit the curve falls steeply, so it gets points of its own there.
        near = [
            s.limit * np.linspace(0.9, 1.1, _NEAR_POINTS) for s in pair.values() if s and s.limit
        ]
        periods = np.unique(np.concatenate([grid, *near])).tolist() if scans else []
        if any(scan.is_coarse() for scan in scans.values()):
            periods = sorted({delta for scan in scans.values() for delta in scan.rates})
        else:
            for delta, scan in ((delta, scan) for delta in periods for scan in scans.values()):
                progress("drawing the decay rate", done / len(found))
                scan.poles(delta)
        for delta in periods:
            rates = {name: scan.rates.get(delta) for name, scan in scans.items()}
            rows.append({"load_time": search.time, "period": delta, **rates})
    columns = ["load_time", "period", "sampled", "surrogate"]
    tables = {"decay": frame(rows, columns=columns, dtype=float)}
    every_trials = [search.trials for search in found if search.trials]
    tried = [
        (trials.time, delta, trials.stable(delta))
        for trials in every_trials
        for delta in sorted(trials.made)
    ]
    if tried:
        tables["trials"] = frame(tried, columns=["load_time", "period", "stable"])
    return tables
