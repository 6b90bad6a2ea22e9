"""`kpcosim.check`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from kpcosim.analysis.dissipation.exact import exact_simulation
from kpcosim.analysis.dissipation.samples import SampleNumbers, chosen_samples
from kpcosim.analysis.linear.load_sets import LoadSet, fmu_warnings, load_sets
from kpcosim.analysis.linear.load_times import MOST_LOAD_SETS, load_set_count
from kpcosim.base.protocols import Controller, Progress, no_progress
from kpcosim.errors import InputError, SimulationError
from kpcosim.laws.given_input import GivenInput
from kpcosim.laws.law import Law
from kpcosim.plants.state_model import MetricMissing
from kpcosim.report.result import PathLike
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.reading import Scenario, ScenarioSource, read_scenario
from kpcosim.simulation import runs
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.simulation import Simulation
from kpcosim.studies.passivity import audit
from kpcosim.studies.passivity.evidence import Evidence
from kpcosim.studies.passivity.linear import derivative_mismatch, linear_passivity
from kpcosim.studies.passivity.metric import along_run, judge_metric, survey_plant
from kpcosim.studies.passivity.result import CheckResult
from kpcosim.studies.passivity.summary import CheckSummary, MetricSearch
from kpcosim.studies.procedure import deliver
from kpcosim.studies.provenance import fmu_identity, overall_status, stated_scenario
from kpcosim.studies.wording import start_failure

_MOST_NOMINAL_STATES = 60  # beyond these, the model's storage function is proof enough
_OWN_STATES = "states_of_the_fmu"  # a signal that the scenario is unlikely to have
_SEARCHING = "searching for a metric"


def check(
    scenario: ScenarioSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    controller: Law | Controller | None = None,
    out: PathLike | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> CheckResult:
    """Check that the plant is Krasovskii passive, and what sampling does to that.

    For a plant of your own it tries `controller.metric`, or searches for a metric Q.

    Args:
        scenario: A file, the name of a shipped scenario, or a file's content as a mapping.
        overrides: Values by key, such as `{"sampling.period": 1e-3}`.
        controller: A `Law`, or an object with `init` and `step`, in place of the scenario's.
        out: A folder to save the result in. Nothing is written without one.
        force: Also replace files there that kpcosim did not write, or that were edited since.
        progress: Is called with what is being done, and the fraction of it that is done.

    Returns:
        The answer in `passive`, Q in `metric`, and the dissipation along the runs. A run that
        diverges or fails gives a result with that status, and a RuntimeWarning.

    Raises:
        InputError: The scenario or an argument is wrong, or a file of yours is in the way.
        BuildError: A compiler or a Modelica back end is missing, or has failed.
        Interrupted: On Ctrl-C. Its `result` has the work so far.

    Example:
        >>> kpcosim.check("buck").passive
        True
    """
    progress = progress or no_progress
    CheckResult.check_folder(out, force)
    read = read_scenario(scenario, overrides, controller)
    progress("building the plant", 0.0)
    read, experiment = _assembled(read)
    if experiment.controller.jitter:
        note = "The jitter is left out, since the balance needs samples at even times."
        on_time = experiment.controller.without_jitter()
        experiment = replace(experiment, controller=on_time, warnings=(*experiment.warnings, note))
    evidence = Evidence(experiment, _samples(experiment))
    warnings = list(experiment.warnings)
    failure = ""
    interrupted = False
    try:
        with experiment.opened() as experiment:
            warnings = list(experiment.warnings)
            evidence.experiment = experiment
            sets = load_sets(experiment)
            if read.controller is controller:  # else it waits for a metric, and has no output yet
                warnings += _linearize(evidence, sets, progress)
            warnings += _run(evidence, progress)
            if experiment.plant.foreign:
                evidence.metric_search = _metric(evidence, read, sets, progress)
    except SimulationError as error:
        failure = start_failure(error)
    except KeyboardInterrupt:
        failure = "Interrupted."
        interrupted = True

    found = evidence.summary()
    if failure and found.passive:
        found.passive = None
        found.strictly_passive = None
        found.metric = None
        found.reason = "The check did not finish."
    found.warnings = list(dict.fromkeys([*warnings, *found.warnings]))
    status, message = overall_status(found.runs, failure)
    summary = CheckSummary(
        name=experiment.name,
        title=experiment.title,
        status=status,
        message=message,
        interrupted=interrupted,
        fmu=fmu_identity(experiment.plant.loaded),
        event_times=list(experiment.timeline.event_times),
        scenario=stated_scenario(experiment),
        **dict(found),
    )
    return deliver(CheckResult(summary, evidence.tables()), out, force, progress)


def _assembled(scenario: Scenario) -> tuple[Scenario, Experiment]:
    """A law that waits for its metric gives way to u = u*."""
    try:
        return scenario, assemble(scenario)
    except InputError as error:
        problem: BaseException | None = error
        while problem and not isinstance(problem, MetricMissing):
            problem = problem.__cause__
        if problem is None:
            raise
    held = replace(scenario, controller=GivenInput())
    return held, assemble(held)


def _samples(experiment: Experiment) -> SampleNumbers:
    """Those that the runs record."""
    plant = experiment.plant
    outputs = max(plant.outputs.size, plant.nominal.outputs.size if plant.nominal else 0)
    signals = outputs + plant.inputs.sizes["u"]
    # Hardware adds what is measured, what is commanded, and the mean.
    copies = 1 if experiment.hardware.ideal else 3
    columns = 1 + copies * signals
    if plant.nominal is None:
        columns = max(columns, audit.LEAST_COLUMNS)
    return chosen_samples(experiment.clock, experiment.timeline, columns)


def _linearize(evidence: Evidence, sets: Sequence[LoadSet], progress: Progress) -> Iterator[str]:
    """Gives its warnings as it goes, as `_run` does."""
    experiment = evidence.experiment
    if experiment.plant.foreign or experiment.plant.outputs.size <= _MOST_NOMINAL_STATES:
        evidence.add_linearization(*linear_passivity(sets, progress))
        yield from fmu_warnings(sets)
    if experiment.plant.foreign and load_set_count(experiment) > MOST_LOAD_SETS:
        yield "The loads take many values. The plant is linearized only at their extremes."


def _run(evidence: Evidence, progress: Progress) -> Iterator[str]:
    experiment = evidence.experiment
    simulations: dict[str, Callable[[], Simulation]] = {
        "sampled": partial(runs.sampled, experiment),
        "surrogate": partial(runs.surrogate, experiment),
    }
    with_model: Experiment | str = experiment
    if audit.is_audited(experiment) and not evidence.why_no_balance("exact"):
        with_model = audit.for_exact_run(experiment)
    if isinstance(with_model, str):
        evidence.left_out["exact"] = with_model
    else:
        compiled = not runs.why_python(experiment)
        simulations["exact"] = partial(exact_simulation, with_model, compiled=compiled)
    for name, simulation in simulations.items():
        run_warnings = evidence.add_run(name, simulation, progress)
        yield from (f"In the {name} run: {text}" for text in run_warnings)


def _metric(
    evidence: Evidence, scenario: Scenario, sets: Sequence[LoadSet], progress: Progress
) -> MetricSearch:
    """Over the equilibria and the sampled run, which is made here if it lacks the states."""
    experiment = evidence.experiment
    progress(_SEARCHING, 0.0)
    sets[0].find()
    survey = survey_plant(experiment, sets, derivative_mismatch(sets, evidence.linearization))
    if isinstance(survey, str):
        return judge_metric(experiment, survey)
    signals = list(survey.states or [_OWN_STATES])
    run = evidence.sampled if survey.states else None
    if run is None:
        if not survey.states:
            scenario = scenario.changed({f"plant.signals.{_OWN_STATES}": survey.names})
        try:
            with assemble(scenario).opened() as recorded:
                simulation = runs.sampled(recorded).recording(evidence.row_times)
                run = simulation.run(partial(progress, _SEARCHING))
        except InputError:
            return judge_metric(experiment, survey, " (the FMU does not let its states be read)")
        if run.outcome.interrupted:
            raise KeyboardInterrupt
    return judge_metric(experiment, *along_run(experiment, survey, run, signals))
