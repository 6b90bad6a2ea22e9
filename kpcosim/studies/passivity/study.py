"""`kpcosim.check`."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from kpcosim.analysis.dissipation_exact import simulate_exact
from kpcosim.analysis.dissipation_samples import chosen_samples
from kpcosim.analysis.linearization import all_loads_covered, load_times
from kpcosim.errors import SimulationError
from kpcosim.protocols import Progress, no_progress
from kpcosim.report.result import PathLike
from kpcosim.scenario import plans
from kpcosim.scenario.bench import Bench, open_bench
from kpcosim.scenario.reading import ScenarioSource
from kpcosim.scenario.setup import Setup
from kpcosim.simulation.simulation import Trajectory
from kpcosim.studies.passivity.evidence import Evidence
from kpcosim.studies.passivity.linear import linear_passivity
from kpcosim.studies.passivity.result import CheckResult
from kpcosim.studies.passivity.summary import (
    CheckSummary,
)
from kpcosim.studies.procedure import deliver, prepare
from kpcosim.studies.provenance import fmu_identity, overall_status, resolved_scenario

_MOST_OWN_STATES = 60  # beyond these, the nominal model's storage function is proof enough
_RULES = {"midpoint": "the implicit midpoint rule", "euler": "forward Euler"}


def check(
    scenario: ScenarioSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    out: PathLike | None = None,
    progress: Progress | None = None,
) -> CheckResult:
    """Check that the plant is Krasovskii passive, and what sampling does to that.

    Args:
        scenario: A file, the name of a shipped scenario, or a file's content as a mapping.
        overrides: Values by key, such as `{"sampling.period": 1e-3}`.
        out: A folder to save the result in. Nothing is written without one.
        progress: Is called with what is being done, and the fraction of it that is done.

    A plant that is not passive is an answer, not a failure: see the result's `passive`. A run
    that diverges or fails gives a result with that status, and a RuntimeWarning.
    """
    progress = progress or no_progress
    setup = prepare(scenario, overrides, out, progress)
    evidence = Evidence(setup, chosen_samples(setup.clock, setup.timeline, _columns(setup)))
    warnings, file, failure, interrupted = list(setup.warnings), setup.foreign, "", False
    try:
        progress("building the plant", 0.0)
        with open_bench(setup) as bench:
            assert bench.stand is not None
            warnings, file = list(bench.warnings), bench.stand.file
            warnings += _linearize(evidence, bench, progress)
            _run(evidence, bench, progress)
    except SimulationError as error:
        failure = f"The FMU failed before its first step: {error}"
    except KeyboardInterrupt:
        failure, interrupted = "Interrupted.", True

    found = evidence.summary()
    if failure and found.passive:
        found.passive, found.strictly_passive = None, None
        found.reason = "The check did not finish."
    found.warnings = list(dict.fromkeys([*warnings, *found.warnings]))
    status, message = overall_status(found.runs, failure)
    summary = CheckSummary(
        name=setup.scenario.name,
        title=setup.scenario.title,
        status=status,
        message=message,
        interrupted=interrupted,
        fmu=fmu_identity(file),
        event_times=list(setup.timeline.event_times),
        scenario=resolved_scenario(setup),
        **dict(found),
    )
    return deliver(CheckResult(summary, evidence.tables()), out, progress)


def _columns(setup: Setup) -> int:
    """At least as many as any of the runs records in a row."""
    outputs = max(setup.outputs.size, setup.model.equations().outputs.size if setup.model else 0)
    return (outputs + setup.inputs.sizes["u"]) * (1 if setup.ideal else 3) + 1


def _linearize(evidence: Evidence, bench: Bench, progress: Progress) -> list[str]:
    setup = bench.setup
    if not setup.foreign and setup.outputs.size > _MOST_OWN_STATES:
        return []
    evidence.add_linearization(*linear_passivity(bench, load_times(setup), progress))
    if setup.foreign and not all_loads_covered(setup):
        return ["The loads take many values. The plant is linearized only at their extremes."]
    return []


def _run(evidence: Evidence, bench: Bench, progress: Progress) -> None:
    setup, times = bench.setup, evidence.row_times
    simulate: Callable[..., Trajectory]
    for name in ("sampled", "surrogate", "exact"):
        if reason := evidence.why_no_balance(name):
            evidence.left_out[name] = reason
            continue
        if name == "exact":
            simulate = partial(simulate_exact, setup, times, compiled=not plans.why_python(bench))
            rule = _RULES[setup.tables.simulation.surrogate]
            method = f"{rule} under the paper's implicit law, with no limits and no hardware"
        else:
            plan = plans.sampled_plan(bench) if name == "sampled" else plans.surrogate_plan(bench)
            simulate, method = plan.recording(times).simulate, plan.method
        progress(name, 0.0)
        run = simulate(progress=partial(progress, name))
        evidence.add_run(name, run, method)
        if run.outcome.interrupted:
            raise KeyboardInterrupt
        del run  # before the next one is recorded
