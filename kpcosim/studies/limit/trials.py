"""One value of the key: its sampled run, its verdict and its requirements."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from kpcosim.analysis.requirements import Requirement
from kpcosim.analysis.verdict.stability import Stability
from kpcosim.base.protocols import Progress
from kpcosim.errors import InputError, SimulationError
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.reading import Scenario
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.simulation import Trajectory
from kpcosim.simulation.supply import lost_loads
from kpcosim.studies.limit.summary import TriedValue
from kpcosim.studies.provenance import RunEnd, signal_units
from kpcosim.studies.repeating import Command
from kpcosim.studies.run.comparison import compare
from kpcosim.studies.wording import shown_limit, shown_value, start_failure


@dataclass
class LimitTrial:
    record: TriedValue
    experiment: Experiment | None = None
    run: Trajectory | None = None
    refusal: InputError | None = None


def try_value(
    scenario: Scenario, key: str, value: float, command: Command, progress: Progress
) -> LimitTrial:
    """It passes if its run completes, its loop is not unstable, and each requirement is met."""
    repeat = command({key: value})
    failed = TriedValue(value=value, passes=False, cause="", status="failed", command=repeat)
    experiment = None
    try:
        experiment = assemble(scenario.changed({key: value}))
        with experiment.opened() as opened:
            comparison = compare(opened, ["sampled"], progress)
    except InputError as error:
        problems = (line.removeprefix(f"{scenario.origin}: ") for line in str(error).splitlines())
        failed.cause = f"The scenario is refused: {' '.join(problems)}"
        return LimitTrial(failed, refusal=error)
    except SimulationError as error:
        failed.cause = start_failure(error)
        return LimitTrial(failed, experiment)
    if comparison.interrupted:
        raise KeyboardInterrupt

    run = comparison.figures()["sampled"]
    requirements = comparison.requirements
    causes = list(_causes(run, comparison.stability, requirements, signal_units(opened)))
    record = TriedValue(
        value=value,
        passes=not causes,
        cause=" ".join(causes),
        status=run.status,
        stability=comparison.stability,
        requirements=requirements,
        merits=run.merits,
        meanings=run.meanings or {},
        lost_loads=lost_loads(opened),
        warnings=list(dict.fromkeys(comparison.warnings)),
        command=repeat,
    )
    return LimitTrial(record, experiment, comparison.runs["sampled"].trajectory)


def _causes(
    run: RunEnd, stability: Stability, requirements: Sequence[Requirement], units: dict[str, str]
) -> Iterator[str]:
    if stability.verdict == "unstable":
        yield f"The loop is unstable. {stability.reason}"
    if run.status != "completed":
        yield f"The run {run.status}: {' '.join(run.message.split())}"
        return  # which leaves its requirements without values
    for each in requirements:
        if each.met:
            continue
        if each.value is None:
            yield f"{each.name} is not met: it has no value. {each.note}"
        else:
            found = shown_value(each, units)
            yield f"{each.name} is not met: it is {found}, and must be {shown_limit(each, units)}."
