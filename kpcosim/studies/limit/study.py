"""`kpcosim.limit`: from a key and its range to the last value that passes."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from kpcosim.base.protocols import Controller, Progress, no_progress
from kpcosim.laws.law import Law
from kpcosim.report.envelope import envelope_table
from kpcosim.report.result import PathLike, frame
from kpcosim.scenario.reading import Scenario, ScenarioSource, read_scenario
from kpcosim.studies.limit import search
from kpcosim.studies.limit.result import LimitResult
from kpcosim.studies.limit.span import KeySpan, span_of
from kpcosim.studies.limit.summary import LimitSummary, PassingChange, TriedValue
from kpcosim.studies.limit.trials import LimitTrial, try_value
from kpcosim.studies.procedure import deliver
from kpcosim.studies.provenance import signal_units, stated_scenario
from kpcosim.studies.repeating import Command, repeating

if TYPE_CHECKING:
    from pandas import DataFrame

Trials = dict[float, LimitTrial]


def limit(
    scenario: ScenarioSource,
    vary: str | Mapping[str, str | Sequence[float | str]],
    overrides: Mapping[str, object] | None = None,
    *,
    controller: Law | Controller | None = None,
    out: PathLike | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> LimitResult:
    """Find how far a key can go: the last value at which the design passes, to 0.5%.

    A value passes if the sampled run completes, the loop is not unstable, and each requirement is
    met.

    Args:
        scenario: A file, the name of a shipped scenario, or a file's content as a mapping.
        vary: One key with the ends of its range: `{key: (low, high)}`, `{key: "LOW:HIGH"}` or
            `"KEY=LOW:HIGH"`.
        overrides: Values by key that hold throughout.
        controller: A `Law`, or an object with `init` and `step`, in place of the scenario's.
        out: A folder to save the result in. Nothing is written without one.
        force: Also replace files there that kpcosim did not write, or that were edited since.
        progress: Is called with what is being done, and the fraction of it that is done.

    Returns:
        The `limit`, the `cause` of failing beyond it, and the runs on both sides. The limit is
        None if both ends pass or both fail.

    Raises:
        InputError: The scenario or an argument is wrong, or a file of yours is in the way.
        BuildError: A compiler or a Modelica back end is missing, or has failed.
        Interrupted: On Ctrl-C. Its `result` has the work so far.

    Example:
        >>> kpcosim.limit("buck-droop", {"sampling.period": ("50 us", "2 ms")}).limit
    """
    progress = progress or no_progress
    read = read_scenario(scenario, overrides, controller)
    span = span_of(read, vary)
    LimitResult.check_folder(out, force)
    command = partial(repeating, scenario, overrides or {}, controller is not None)
    trials: Trials = {}
    interrupted = False
    try:
        _search(read, span, command, trials, progress)
    except KeyboardInterrupt:
        if not any(trial.experiment for trial in trials.values()):
            raise
        interrupted = True
    return deliver(_result(span, trials, interrupted), out, force, progress)


def _search(
    scenario: Scenario, span: KeySpan, command: Command, trials: Trials, progress: Progress
) -> None:
    """Fills `trials`. Raises if no value is valid, as with a misspelt key."""
    passes: dict[float, bool] = {}
    share_done = 0.0

    def report(*_: object) -> None:
        progress("searching for the limit", share_done)

    for value in search.values_to_try(span, passes):
        share_done = max(share_done, len(passes) / (len(passes) + search.trials_left(span, passes)))
        report()
        trials[value] = try_value(scenario, span.key, value, command, report)
        passes[value] = trials[value].record.passes
        # Rows can be many, and only those beside a change or at an end will be shown.
        if len(passes) >= search.SCAN_POINTS:
            shown = {span.low, span.high}.union(*search.changes(passes))
            for other in passes.keys() - shown:
                trials[other].run = None
    refusals = [trial.refusal for trial in trials.values() if trial.refusal]
    if len(refusals) == len(trials):
        raise refusals[0]


def _result(span: KeySpan, trials: Trials, interrupted: bool) -> LimitResult:
    records = {value: trials[value].record for value in sorted(trials)}
    passes = {value: record.passes for value, record in records.items()}
    low_passes = passes.get(span.low)
    high_passes = passes.get(span.high)
    changes = []
    for pair in search.changes(passes):
        passing, failing = pair if passes[pair[0]] else pair[::-1]
        changes.append(PassingChange(passing=records[passing], failing=records[failing]))
    if high_passes and not low_passes:
        changes.reverse()
    found = None
    if low_passes != high_passes and not interrupted:
        found = changes[0]

    shown = {"low": span.low, "high": span.high}
    if changes:
        shown = {"passing": changes[0].passing.value, "failing": changes[0].failing.value}
    shown_trials = {name: trials[value] for name, value in shown.items() if value in trials}
    candidates = (*shown_trials.values(), *trials.values())
    experiment = next(trial.experiment for trial in candidates if trial.experiment)
    summary = LimitSummary(
        name=experiment.name,
        title=experiment.title,
        warnings=list(_warnings(span, shown_trials)),
        interrupted=interrupted,
        key=span.key,
        unit=span.unit,
        low=span.low,
        high=span.high,
        limit=found.passing.value if found else None,
        cause=found.failing.cause if found else None,
        low_passes=low_passes,
        high_passes=high_passes,
        monotone=len(changes) <= 1,
        changes=changes,
        trials=list(records.values()),
        units=signal_units(experiment),
        scenario=stated_scenario(experiment),
    )
    if interrupted:
        summary.status = "failed"
        summary.message = f"Interrupted after {len(trials)} values."
    elif all(record.status != "completed" for record in summary.trials):
        ran = next(trial.record for trial in trials.values() if trial.experiment)
        summary.status = ran.status
        summary.message = f"No run has completed. {ran.cause}"

    tables = {"trials": _table(summary.trials)}
    for name, trial in shown_trials.items():
        if trial.run is None or trial.experiment is None:
            continue
        tables[name] = frame(trial.run.rows, trial.run.columns)
        envelope = envelope_table(trial.run, trial.experiment)
        if envelope is not None:
            tables[f"envelope-{name}"] = envelope
    return LimitResult(summary, tables)


def _warnings(span: KeySpan, shown: Mapping[str, LimitTrial]) -> Iterator[str]:
    """Those of the values that pass. Of the others, the cause says what matters."""
    for trial in shown.values():
        if trial.record.passes:
            for warning in trial.record.warnings:
                yield f"At {span.key} = {trial.record.value:g}: {warning}"


def _table(records: Sequence[TriedValue]) -> "DataFrame":
    rows = []
    for record in records:
        stability = record.stability
        row = record.model_dump(include={"value", "passes", "cause", "status"})
        row["stability"] = stability.verdict if stability else "unknown"
        figures = {"decay_rate": stability.decay_rate if stability else None}
        if record.status == "completed":
            figures |= record.merits
        for requirement in record.requirements:
            figures.setdefault(requirement.name, requirement.value)
        rows.append(row | {name: np.nan if x is None else x for name, x in figures.items()})
    return frame(rows)
