"""`kpcosim.run`: the three runs, with the margin and the dissipation beside them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kpcosim.base.protocols import Controller, Progress, no_progress
from kpcosim.errors import SimulationError
from kpcosim.laws.law import Law
from kpcosim.report.result import PathLike, Tables, frame
from kpcosim.scenario.reading import ScenarioSource
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.runs import why_python
from kpcosim.simulation.supply import lost_loads, lost_supply
from kpcosim.studies.margin.search import margin_warnings, quick_margin
from kpcosim.studies.passivity import in_run as dissipation
from kpcosim.studies.procedure import deliver, prepare
from kpcosim.studies.provenance import (
    fmu_identity,
    overall_status,
    signal_units,
    state_variables,
    stated_scenario,
)
from kpcosim.studies.run.comparison import RUNS, Comparison, chosen_runs, compare
from kpcosim.studies.run.controllers import controller_records
from kpcosim.studies.run.details import detail_tables
from kpcosim.studies.run.result import RunResult
from kpcosim.studies.run.summary import RunSummary
from kpcosim.studies.wording import start_failure


def run(
    scenario: ScenarioSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    runs: str | Sequence[str] = RUNS,
    analyses: bool = True,
    controller: Law | Controller | None = None,
    out: PathLike | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> RunResult:
    """Run a scenario sampled, continuous and on the surrogate, and compare the three.

    Args:
        scenario: A file, the name of a shipped scenario, or a file's content as a mapping.
        overrides: Values by key, such as `{"sampling.period": 1e-3}`.
        runs: Which of `sampled`, `continuous` and `surrogate` to make.
        analyses: False gives only the rows and the figures of merit, of the sampled run unless
            you name `runs`. That run calls the controller once for each sample. There is no
            verdict, so a requirement that needs one, such as `phase_margin`, is not met.
        controller: A `Law`, or an object with `init` and `step`, in place of the scenario's.
        out: A folder to save the result in. Nothing is written without one.
        force: Also replace files there that kpcosim did not write, or that were edited since.
        progress: Is called with what is being done, and the fraction of it that is done.

    Returns:
        The rows of each run in SI units, their figures of merit, and the verdict. A run that
        diverges or fails gives a result with that status, and a RuntimeWarning.

    Raises:
        InputError: The scenario or an argument is wrong, or a file of yours is in the way.
        BuildError: A compiler or a Modelica back end is missing, or has failed.
        Interrupted: On Ctrl-C. Its `result` has the work so far.

    Example:
        >>> kpcosim.run("buck", {"sampling.frequency": "5 kHz"}).merits
    """
    if runs is RUNS and not analyses:  # the caller has named none
        runs = "sampled"
    names = chosen_runs(runs)
    progress = progress or no_progress
    RunResult.check_folder(out, force, unused=[f"{run}.csv" for run in RUNS if run not in names])
    experiment = prepare(scenario, overrides, progress, controller)
    result = run_study(experiment, names, progress, analyses=analyses)
    return deliver(result, out, force, progress)


def run_study(
    experiment: Experiment, names: Sequence[str], progress: Progress, *, analyses: bool = True
) -> RunResult:
    """A failure or Ctrl-C is in the summary, and is not raised."""
    comparison = Comparison(experiment, warnings=list(experiment.warnings))
    details: Tables = {}
    try:
        progress("building the plant", 0.0)
        with experiment.opened(with_fmu=tuple(names) != ("surrogate",)) as experiment:
            watched = dissipation.watched_samples(experiment) if analyses else 0
            comparison = compare(
                experiment, names, progress, watched_samples=watched, analyses=analyses
            )
            details = detail_tables(comparison, progress)
            if analyses and not comparison.interrupted:
                progress("margin and dissipation", 0.0)
                _add_extras(experiment, comparison)
    except SimulationError as error:
        comparison.failure = start_failure(error)
    except KeyboardInterrupt:
        comparison.interrupted = True
        comparison.failure = "Interrupted."

    runs = comparison.figures()
    status, message = overall_status(runs, comparison.failure)
    summary = RunSummary(
        name=experiment.name,
        title=experiment.title,
        status=status,
        message=message,
        warnings=list(dict.fromkeys(comparison.warnings)),
        interrupted=comparison.interrupted,
        analyses=analyses,
        stability=comparison.stability,
        requirements=comparison.requirements,
        runs=runs,
        left_out=comparison.left_out,
        gaps=comparison.gaps(),
        gap_notes=comparison.gap_notes(),
        margin=comparison.margin,
        passivity=comparison.passivity,
        controller=experiment.controller.description,
        controllers=[] if experiment.controller.is_one_task else controller_records(experiment),
        python_loop_reason=why_python(experiment),
        fmu=fmu_identity(experiment.plant.loaded),
        units=signal_units(experiment),
        states=state_variables(experiment),
        references={
            name: experiment.timeline.start[name].tolist() for name in experiment.references
        },
        event_times=list(experiment.timeline.event_times),
        lost_supply=lost_supply(experiment),
        lost_loads=lost_loads(experiment),
        scenario=stated_scenario(experiment),
    )
    rows = {
        name: frame(run.trajectory.rows, run.trajectory.columns)
        for name, run in comparison.runs.items()
    }
    tables = rows | details | _driven(experiment, summary) | comparison.passivity_tables
    return RunResult(summary, tables)


def _add_extras(experiment: Experiment, comparison: Comparison) -> None:
    """The runs are made by now, and no fault of the FMU in these may cost them."""
    ends = {name: run.trajectory.outcome.status for name, run in comparison.runs.items()}
    if "failed" in ends.values() or comparison.assessment is None:
        return
    watched = {}
    for name, run in comparison.runs.items():
        if ends[name] == "completed" and run.at_samples and comparison.watched_samples:
            first_rows = run.at_samples.rows[: comparison.watched_samples]
            watched[name] = (replace(run.at_samples, rows=first_rows), run.simulation.method)
    try:
        comparison.margin = quick_margin(comparison.assessment)
        if comparison.margin:
            comparison.warnings += margin_warnings(comparison.margin)
        if experiment.controller.continuous:
            comparison.passivity, comparison.passivity_tables = dissipation.for_run(
                experiment, comparison.watched_samples, watched
            )
    except SimulationError as error:
        comparison.warnings.append(f"The margin or the dissipation is left out: {error}")


def _driven(experiment: Experiment, summary: RunSummary) -> Tables:
    """What profiles drive, and references that move, at the times of the rows."""
    moved = experiment.timeline.moved
    if not (summary.scenario.profiles or moved & experiment.references.keys()):
        return {}
    layout = experiment.plant.inputs + experiment.references
    layout = layout.only(name for name in layout if name in moved)
    times = experiment.clock.row_times
    courses = [experiment.timeline.course(name, times, experiment.clock.slack) for name in layout]
    return {"driven": frame(np.column_stack([times, *courses]), ["time", *layout.columns()])}
