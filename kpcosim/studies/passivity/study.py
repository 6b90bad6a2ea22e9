"""`kpcosim.check`."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

from kpcosim.analysis.dissipation.exact import exact_simulation
from kpcosim.analysis.dissipation.samples import chosen_samples
from kpcosim.analysis.linear.load_sets import fmu_warnings, load_sets
from kpcosim.analysis.linear.load_times import MOST_LOAD_SETS, load_set_count
from kpcosim.base.protocols import Controller, Progress, no_progress
from kpcosim.errors import SimulationError
from kpcosim.laws.law import Law
from kpcosim.report.result import PathLike
from kpcosim.scenario.reading import ScenarioSource
from kpcosim.simulation import runs
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.simulation import Simulation
from kpcosim.studies.passivity.evidence import Evidence
from kpcosim.studies.passivity.linear import linear_passivity
from kpcosim.studies.passivity.result import CheckResult
from kpcosim.studies.passivity.summary import CheckSummary
from kpcosim.studies.procedure import deliver, prepare
from kpcosim.studies.provenance import fmu_identity, overall_status, stated_scenario

_MOST_NOMINAL_STATES = 60  # beyond these, the model's storage function is proof enough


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

    Args:
        scenario: A file, the name of a shipped scenario, or a file's content as a mapping.
        overrides: Values by key, such as `{"sampling.period": 1e-3}`.
        controller: A `Law`, or an object with `init` and `step`, in place of the scenario's.
        out: A folder to save the result in. Nothing is written without one.
        force: Also replace files there that kpcosim did not write, or that were edited since.
        progress: Is called with what is being done, and the fraction of it that is done.

    Returns:
        The answer in `passive`, and the dissipation along the runs. A run that diverges or fails
        gives a result with that status, and a RuntimeWarning.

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
    experiment = prepare(scenario, overrides, progress, controller)
    evidence = Evidence(
        experiment, chosen_samples(experiment.clock, experiment.timeline, _columns(experiment))
    )
    warnings = list(experiment.warnings)
    failure = ""
    interrupted = False
    try:
        progress("building the plant", 0.0)
        with experiment.opened() as experiment:
            warnings = list(experiment.warnings)
            warnings += _linearize(evidence, experiment, progress)
            warnings += _run(evidence, experiment, progress)
    except SimulationError as error:
        failure = f"The plant failed before its first step: {error}"
    except KeyboardInterrupt:
        failure = "Interrupted."
        interrupted = True

    found = evidence.summary()
    if failure and found.passive:
        found.passive = None
        found.strictly_passive = None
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


def _columns(experiment: Experiment) -> int:
    """At least as many as any of the runs records in a row."""
    plant = experiment.plant
    outputs = max(plant.outputs.size, plant.nominal.outputs.size if plant.nominal else 0)
    signals = outputs + plant.inputs.sizes["u"]
    # Hardware adds what is measured, what is commanded, and the mean.
    copies = 1 if experiment.hardware.ideal else 3
    return 1 + copies * signals


def _linearize(evidence: Evidence, experiment: Experiment, progress: Progress) -> Iterator[str]:
    """Gives its warnings as it goes, as `_run` does."""
    if experiment.plant.foreign or experiment.plant.outputs.size <= _MOST_NOMINAL_STATES:
        sets = load_sets(experiment)
        evidence.add_linearization(*linear_passivity(sets, progress))
        yield from fmu_warnings(sets)
    if experiment.plant.foreign and load_set_count(experiment) > MOST_LOAD_SETS:
        yield "The loads take many values. The plant is linearized only at their extremes."


def _run(evidence: Evidence, experiment: Experiment, progress: Progress) -> Iterator[str]:
    exact = partial(exact_simulation, compiled=not runs.why_python(experiment))
    makers: dict[str, Callable[[Experiment], Simulation]]
    makers = {"sampled": runs.sampled, "surrogate": runs.surrogate, "exact": exact}
    for name, make in makers.items():
        run_warnings = evidence.add_run(name, partial(make, experiment), progress)
        yield from (f"In the {name} run: {text}" for text in run_warnings)
