"""`kpcosim.tune`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from kpcosim.analysis.requirements import OPTIONS, stated_limits
from kpcosim.base.protocols import Controller, Progress, no_progress
from kpcosim.errors import InputError
from kpcosim.laws.law import Law
from kpcosim.report.result import PathLike
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.overrides import key_parts
from kpcosim.scenario.reading import Scenario, ScenarioSource, read_scenario
from kpcosim.studies.compare.result import tables_of
from kpcosim.studies.procedure import deliver
from kpcosim.studies.run.result import RunResult
from kpcosim.studies.run.study import run_study
from kpcosim.studies.sweep.cases import cases_of, whole_number
from kpcosim.studies.tune.gains import Gains, gains_of
from kpcosim.studies.tune.result import TUNED, TunedGain, TuneResult, TuneSummary
from kpcosim.studies.tune.trials import BEST, FRAGILE
from kpcosim.studies.tune.tuner import Tuner
from kpcosim.studies.tune.writing import scenario_text

_MOST_CASES = 2000  # each is judged once in every round of the search


def tune(
    scenario: ScenarioSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    vary: Mapping[str, str | Iterable[Any]] | None = None,
    slowest: bool = False,
    gains: Sequence[str] = (),
    draws: int = 100,
    seed: int = 0,
    controller: Law | Controller | None = None,
    out: PathLike | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> TuneResult:
    """Find gains that meet a scenario's `[requirements]`, with its hardware and all its loads.

    Among those it takes the fastest decay that is also stable at twice the period.

    Args:
        scenario: A file, the name of a shipped scenario, or a file's content as a mapping.
        overrides: Values by key, such as `{"requirements.phase_margin": 50}`.
        vary: Tolerances and listed cases in which the gains must hold too, as in `sweep`.
        slowest: Also find the longest period at which the requirements can be met.
        gains: The names of the gains to tune. By default all, and of your own controller each real
            parameter that is not 0.
        draws: How many times all the tolerances are drawn.
        seed: The seed of those draws, and of the search.
        controller: A `Law`, or an object with `init` and `step`, in place of the scenario's.
        out: A folder to save the result in, with `tuned.toml`. Nothing is written without one.
        force: Also replace files there that kpcosim did not write, or that were edited since.
        progress: Is called with what is being done, and the fraction of it that is done.

    Returns:
        The `gains`, and the full runs before and after. Where no gains do all of it,
        `requirements_met` is False and the gains are the nearest.

    Raises:
        InputError: The scenario or an argument is wrong.
        Interrupted: On Ctrl-C. Its `result` has the best gains so far.

    Example:
        >>> tuned = kpcosim.tune("buck-droop", {"requirements.phase_margin": 50})
        >>> kpcosim.run("buck-droop", tuned.gains)
    """
    progress = progress or no_progress
    TuneResult.check_folder(out, force)
    read = read_scenario(scenario, overrides, controller)
    experiment = assemble(read)
    if slowest and not stated_limits(experiment):
        raise InputError(
            f"{read.origin}: requirements: is missing, and the slowest period is that at which "
            "they can still be met. Add one, such as decay_rate or settling_time."
        )
    chosen = gains_of(read, experiment, [gains] if isinstance(gains, str) else gains)
    cases = _cases(read, vary, chosen, slowest, draws, whole_number("seed", seed, 0))
    tuner = Tuner(read, chosen, cases, seed, progress)
    runs = {}
    interrupted = False
    try:
        if slowest:
            tuner.slowest()
        else:
            tuner.at_own_period()
        for label, each in (("before", read), ("after", tuner.tuned_scenario())):
            runs[label] = run_study(assemble(each), ("sampled",), progress)
            interrupted |= runs[label].record.interrupted
    except KeyboardInterrupt:
        if tuner.best is None:
            raise
        interrupted = True
    return deliver(_result(tuner, runs, slowest, interrupted), out, force, progress)


def _cases(
    scenario: Scenario, vary: Any, gains: Gains, slowest: bool, draws: int, seed: int
) -> list[dict[str, Any]]:
    if not vary:
        return [{}]
    cases = cases_of(scenario, vary, draws, seed)
    sought = list(gains.written)
    if slowest:
        timing = list(scenario.tables.at_period(1.0))
        sought += timing + [key.removesuffix("period") + "frequency" for key in timing]
    for key in cases.keys:
        if any(key_parts(key)[: len(parts)] == parts for parts in map(key_parts, sought)):
            raise InputError(f"{key} is what tune is to find, so it cannot be varied too.")
    if len(cases) > _MOST_CASES:
        raise InputError(f"There are {len(cases):,} cases, over the limit of {_MOST_CASES:,}.")
    # A wrong case is refused now, and not after the search. One that repeats another is left out.
    distinct: dict[str, dict[str, Any]] = {}
    for values in ({}, *map(cases.values, range(len(cases)))):
        distinct.setdefault(scenario.changed(values).tables.model_dump_json(), values)
    return list(distinct.values())


def _result(
    tuner: Tuner, runs: dict[str, RunResult], slowest: bool, interrupted: bool
) -> TuneResult:
    best = tuner.best
    scenario = tuner.scenario
    after = runs.get("after")
    assert best is not None
    stated = scenario.tables.requirements.model_fields_set if scenario.tables.requirements else ()
    asked = any(name not in OPTIONS for name in stated)
    good_enough = FRAGILE if asked else BEST
    obstacles: list[str] = []
    if best.score.rank > good_enough:
        obstacles += best.score.missed
    warnings = list(after.warnings) if after else []
    if after:
        record = after.record
        obstacles += [each.name for each in record.requirements if not each.met]
        if record.status != "completed":
            obstacles.append("a run that completes")
        if not record.stability or record.stability.verdict != "stable":
            obstacles.append("stability")
    if asked and best.score.rank == FRAGILE and not slowest:
        warnings.append("No gains were found that also keep the loop stable at twice its period.")
    if tuner.simulated:
        warnings.append("The loop has no linear model, so fewer gains were tried, by simulation.")
    if tuner.hides_rate:
        warnings.append(
            "Rounding hides the decay rate, so the search ends at the first gains that will do. "
            "For a faster loop, require a settling_time."
        )
    if tuner.unbounded:
        warnings.append("No period was too long, up to a tenth of the stop time.")
    values = tuner.gains.at(best.decades)
    summary = TuneSummary(
        name=scenario.name,
        title=scenario.title,
        status="failed" if interrupted else "completed",
        message="Interrupted." if interrupted else "",
        interrupted=interrupted,
        warnings=warnings,
        differences=[],
        compared={label: run.record for label, run in runs.items()},
        found=not obstacles and not interrupted,
        obstacles=list(dict.fromkeys(obstacles)),
        gains={k: TunedGain(before=v, after=values[k]) for k, v in tuner.gains.written.items()},
        period=best.period,
        slowest=slowest,
        timing=scenario.tables.at_period(best.period) if slowest else None,
        seed=tuner.seed,
        trials=len(tuner.tried),
        cases=len(tuner.cases),
        worst_case=tuner.cases[best.worst_case],
    )
    text = scenario_text(tuner.tuned_scenario())
    return TuneResult(summary, tables_of(runs), {TUNED: text.encode()})
