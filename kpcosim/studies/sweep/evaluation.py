"""Jobs, done in this process."""

import re
import time
from collections.abc import Generator, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from kpcosim.analysis.figures.inputs import mean_input
from kpcosim.analysis.verdict.stability import Assessment
from kpcosim.base.protocols import Progress
from kpcosim.errors import BuildError, InputError, SimulationError
from kpcosim.host import reads
from kpcosim.host.surroundings import Mirror
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.reading import Scenario
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.program import Program
from kpcosim.simulation.supply import lost_loads
from kpcosim.studies.margin.search import quick_margin
from kpcosim.studies.provenance import overall_status
from kpcosim.studies.run.comparison import Comparison, compare
from kpcosim.studies.sweep.jobs import (
    BATCH_SECONDS,
    JUDGED,
    LOST_LOAD,
    LOST_POWER,
    MEANINGS,
    Batch,
    Job,
    Row,
    Surroundings,
)
from kpcosim.studies.sweep.unpacking import entered, fmu_texts, scenario_of
from kpcosim.studies.wording import start_failure

_program = Program(keep_loaded=True)  # unpacking can take longer than a case


def evaluate(batch: Batch, folder: Path, progress: Progress) -> list[Row]:
    """The rows of as many jobs as there is time for. Whatever goes wrong is a row.

    The cases take each step together, since code that has just run is quicker. Their files lie in
    `folder`, as the temporary files do.
    """
    job, values = batch[0]
    if job.inputs.surroundings:
        return [_watched(job, values, job.inputs.surroundings, folder, progress)]
    cases = [_guarded(_steps(*each, folder, Mirror(), progress), folder) for each in batch]
    rows: list[Row | None] = [None] * len(cases)
    while not all(rows):
        started = time.monotonic()
        for i, row in enumerate(rows):
            row = row or next(cases[i])
            rows[i] = row
            if time.monotonic() - started > 2 * BATCH_SECONDS or (row and row.spoils_worker):
                del rows[i + 1 :]
    return list(filter(None, rows))


def _watched(
    job: Job,
    values: Mapping[str, Any],
    surroundings: Surroundings,
    folder: Path,
    progress: Progress,
) -> Row:
    """The row of a case whose code may read files, with those that it has read."""
    with entered(surroundings, folder) as mirror:
        with reads.watching(mirror) as seen:
            steps = _guarded(_steps(job, values, folder, mirror, progress), folder, mirror)
            row = next(filter(None, steps))
        return replace(row, reads=seen.fingerprints, unseen=seen.incomplete)


def _guarded(
    steps: Generator[None, None, Row], folder: Path, mirror: Mirror | None = None
) -> Iterator[Row | None]:
    try:
        row = yield from steps
    except InputError as error:
        row = invalid(error, "scenario")
    except SimulationError as error:
        row = Row("failed", start_failure(error))
    except (BuildError, OSError) as error:
        row = Row("failed", str(error), spoils_worker=True)
    except Exception as error:
        row = Row("failed", f"{type(error).__name__}: {error}", spoils_worker=True)

    def portable(text: str) -> str:
        """The same on any worker."""
        if mirror:
            text = mirror.with_originals(text)
        return text and re.sub(re.escape(str(folder)) + r"[\\/][\w-]+[\\/]?", "", text)

    yield replace(row, reason=portable(row.reason), warnings=list(map(portable, row.warnings)))


def invalid(error: Exception, origin: str) -> Row:
    """The row of a case whose values are refused."""
    problems = (line.removeprefix(f"{origin}: ") for line in str(error).splitlines())
    return Row("failed", f"Invalid: {' '.join(problems)}")


def _steps(
    job: Job, values: Mapping[str, Any], folder: Path, mirror: Mirror, progress: Progress
) -> Generator[None, None, Row]:
    scenario = scenario_of(job.inputs, values, folder, mirror)
    yield
    if archive := scenario.document.get("plant", {}).get("ssp"):  # whose FMUs may read any file
        reads.note_unseen(f"is built from {Path(archive).name}")
    surroundings = job.inputs.surroundings
    with reads.perhaps_read(fmu_texts(scenario, surroundings) if surroundings else []):
        return (yield from _simulation_steps(job, scenario, progress))


def _simulation_steps(
    job: Job, scenario: Scenario, progress: Progress
) -> Generator[None, None, Row]:
    inputs = job.inputs
    assembled = assemble(scenario)
    with_fmu = inputs.runs != ("surrogate",)
    yield
    with assembled.opened(_program, with_fmu=with_fmu) as experiment:
        yield
        assessment = Assessment(experiment)
        if not (inputs.foreign or job.margin):  # a verdict by simulation waits for the runs
            _ = assessment.stability
        yield
        if job.margin:
            return _margin(assessment)
        return _row(compare(experiment, inputs.runs, progress, assessment))


def _margin(assessment: Assessment) -> Row:
    found = quick_margin(assessment)
    limit = None
    longest_tried = None
    if found:
        limit = found.first_unstable_period
        if limit is not None or not any(each.reason for each in found.load_sets):
            longest_tried = found.max_period
    return Row("completed", figures={"first_unstable_period": limit, "max_period": longest_tried})


def _row(comparison: Comparison) -> Row:
    runs = comparison.figures()
    verdict = comparison.stability
    figures: dict[str, Any] = {"stability": verdict.verdict, "decay_rate": verdict.decay_rate}
    if requirements := comparison.requirements:
        figures[JUDGED] = [each.model_dump() for each in requirements]
    figures |= _losses(comparison.experiment)
    first_run = next(iter(runs.values()), None)
    if first_run and first_run.meanings:
        figures[MEANINGS] = first_run.meanings
    for name, run in runs.items():
        figures[f"{name}.status"] = run.status
        if run.approximate:
            figures[f"{name}.approximate"] = True
        figures |= {f"{name}.{merit}": value for merit, value in run.merits.items()}
    for name, gaps in comparison.gaps().items():
        # A gap over part of the time would pass for a small one among the others.
        whole = runs["sampled"].status == runs[name].status == "completed"
        figures |= {f"gap.{name}.{signal}": gap if whole else None for signal, gap in gaps.items()}
    left_out = [f"No {name} run. {reason}" for name, reason in comparison.left_out.items()]
    status, message = overall_status(runs, comparison.failure)
    warnings = [*dict.fromkeys(comparison.warnings), *left_out]
    if status == "completed":
        warnings += comparison.gap_warnings()
    if verdict.verdict == "unknown":
        warnings.append(f"Its stability is unknown. {verdict.reason}")
    return Row(status, " ".join(message.split()), figures, _noise(comparison), warnings)


def _losses(experiment: Experiment) -> dict[str, Any]:
    """The loads that lose their supply against the scenario's will, and their power at V* in W."""
    losses = [loss for loss in lost_loads(experiment) if not loss.allowed]
    if not losses:
        return {}
    figures: dict[str, Any] = {LOST_LOAD: str(losses[0])}
    references = experiment.timeline.start.get("voltage_reference")
    if references is not None:
        V = float(references.mean())
        watts = {"load_power": 1.0, "load_current": V, "load_conductance": V**2}
        sizes = (item for loss in losses for item in loss.loads.items())
        figures[LOST_POWER] = sum(abs(size) * watts[name] for name, size in sizes)
    return figures


def _noise(comparison: Comparison) -> dict[str, float]:
    """For each signal, the solvers' tolerance times its size."""
    experiment = comparison.experiment
    sampled = comparison.runs.get("sampled")
    if sampled is None or not comparison.gap_searches:
        return {}
    signals = {name: sampled.trajectory.signal(name) for name in experiment.plant.outputs}
    signals["u"] = mean_input(sampled.trajectory)
    tolerance = experiment.settings.tolerance
    return {name: tolerance * float(abs(x).max(initial=0.0)) for name, x in signals.items()}
