"""`kpcosim.export`: the files, and how they do on the test vectors."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from kpcosim.analysis.requirements import OF_THE_RUN, Requirement, judge, stated_limits
from kpcosim.analysis.verdict.stability import Assessment, Stability
from kpcosim.base.protocols import Controller, Progress, no_progress
from kpcosim.errors import InputError, SimulationError
from kpcosim.exporter.c_source import REPLAY, VECTORS
from kpcosim.host.compiler import require_compiler
from kpcosim.laws.law import Law
from kpcosim.report.result import PathLike
from kpcosim.runtime.archive import with_platforms
from kpcosim.runtime.platforms import other_platforms
from kpcosim.scenario.reading import ScenarioSource
from kpcosim.simulation.experiment import Experiment
from kpcosim.studies.export.definition import units_of
from kpcosim.studies.export.judging import judge_export
from kpcosim.studies.export.plan import ExportPlan, planned
from kpcosim.studies.export.precision import close_the_loop
from kpcosim.studies.export.result import ExportResult, ExportSummary
from kpcosim.studies.export.ssp import PlantExportResult, archive_name, plant_alone, with_plant
from kpcosim.studies.export.vectors import Vectors, record_vectors, with_listed_losses
from kpcosim.studies.export.writing import Written, written
from kpcosim.studies.procedure import deliver, prepare
from kpcosim.studies.provenance import stated_scenario
from kpcosim.studies.run.comparison import compare


def export(
    scenario: ScenarioSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    to: str,
    precision: str = "double",
    platforms: Iterable[str] = (),
    per_node: bool = False,
    plant_only: bool = False,
    controller: Law | Controller | None = None,
    out: PathLike,
    force: bool = False,
    progress: Progress | None = None,
) -> ExportResult | PlantExportResult:
    """Write a scenario's controllers as C or as FMUs, and replay the simulation through them.

    There is a module for each controller and clock, with test vectors of its own.

    Args:
        scenario: A file, the name of a shipped scenario, or a file's content as a mapping.
        overrides: Values by key, such as `{"sampling.period": 1e-3}`.
        to: `c` for a header and a source in C99, `fmu` for an FMI 2.0 co-simulation FMU, or `ssp`
            for those FMUs and an SSP archive that joins them to the plant's parts.
        precision: `double` or `single`. A warning in the result says if single is not enough.
        platforms: Those that the FMU gets a binary for besides this machine's, such as `win64`.
        per_node: Write C for each converter apart, which needs only its own samples and its
            neighbours' messages. A scenario's only controller is refused if it is not
            decentralized. One of several then stays whole, with a warning.
        plant_only: Write an SSP archive of the plant's parts alone.
        controller: A `Law` in place of the scenario's.
        out: The folder to write, in place of any earlier result in it.
        force: Also replace files there that kpcosim did not write, or that were edited since.
        progress: Is called with what is being done, and the fraction of it that is done.

    Returns:
        The `paths` of the files, and how the replay went. A simulation that diverges or fails
        gives a result with that status, and a RuntimeWarning.

    Raises:
        InputError: The scenario or an argument is wrong, or a file of yours is in the way.
        BuildError: A compiler or a Modelica back end is missing, or has failed.
        Interrupted: On Ctrl-C. Its `result` has the work so far.

    Example:
        >>> kpcosim.export("boost", to="c", precision="single", out="firmware").paths
    """
    if to not in ("c", "fmu", "ssp"):
        raise InputError(f"to is {to!r}. Write 'c' or 'fmu', or 'ssp' for the whole system.")
    if plant_only and (to != "ssp" or platforms):
        raise InputError("The plant alone is written --to ssp, with its FMUs as they are.")
    if precision not in ("double", "single"):
        raise InputError(f"precision is {precision!r}. Write 'double' or 'single'.")
    if platforms and to == "c":
        raise InputError("A platform is for an FMU. The C compiles anywhere, so leave it out.")
    if per_node and to != "c":
        raise InputError("A module for each node is written as C. Write to = 'c', as in --to c.")
    others = other_platforms(platforms)
    progress = progress or no_progress
    experiment = prepare(scenario, overrides, progress, controller)
    archives = [archive_name(experiment)] if to == "ssp" else []
    if plant_only:
        PlantExportResult.check_folder(out, force, also=archives)
        return deliver(plant_alone(experiment, Path(out)), out, force, progress)
    if archives:
        to = "fmu"
    on_time = _without_jitter(experiment)
    plan = planned(on_time, per_node)
    if experiment.controller.jitter:
        plan.warnings.append(
            "The jitter is left out of the test vectors and of the runs that check the code. The "
            "verdict and the requirements count it."
        )
    unused = () if on_time.controller.is_one_task else (VECTORS,)
    patterns = [*_file_patterns(on_time, plan, to), *archives]
    ExportResult.check_folder(out, force, also=patterns, unused=unused)
    result = _exported(experiment, plan, to, precision, others, per_node, Path(out), progress)
    if archives:
        result = with_plant(on_time, result, Path(out))
    return deliver(result, out, force, progress)


def _without_jitter(experiment: Experiment) -> Experiment:
    """Jitter is no part of a law, so the code and its files are the same with it."""
    return replace(experiment, controller=experiment.controller.without_jitter())


def _file_patterns(experiment: Experiment, plan: ExportPlan, to: str) -> list[str]:
    """They match each file that the parts will have."""
    patterns = []
    for part in plan.parts:
        prefix = "" if experiment.controller.is_one_task else f"{part.name}-"
        patterns.append(prefix + VECTORS)
        if to == "fmu":
            patterns.append(f"{part.name}.fmu")
            continue
        patterns.append(prefix + REPLAY)
        if part.nodes:
            patterns += [f"{part.name}_node*.[ch]", f"{part.name}_message.h"]
        else:
            patterns.append(f"{part.name}.[ch]")
        if part.message:
            patterns.append(f"{part.message}.h")
    return patterns


def _exported(
    experiment: Experiment,
    plan: ExportPlan,
    to: str,
    precision: str,
    platforms: list[str],
    per_node: bool,
    out: Path,
    progress: Progress,
) -> ExportResult:
    require_compiler()
    progress("building the plant", 0.0)
    with experiment.opened() as stated:
        experiment = _without_jitter(stated)
        with_losses = with_listed_losses(experiment, plan)
        vectors = record_vectors(with_losses, plan, partial(progress, "test vectors"))
        not_exported = plan.not_exported | _never_sampled(vectors)
        parts = []
        for number, (part, rows) in enumerate(vectors.rows.items()):
            progress("replaying", number / len(vectors.rows))
            if len(rows):
                parts.append(written(experiment, part, rows, to, precision))
        files = {name: content for part in parts for name, content in part.files.items()}
        if to == "fmu":
            files = {name: with_platforms(fmu, platforms, progress) for name, fmu in files.items()}
        loop = None
        if precision == "single" and vectors.run.outcome.status == "completed":
            loop = close_the_loop(with_losses, plan, vectors.run, progress)
        stability, requirements = _assessed(stated, progress)

    # The summary is of the outputs that come nearest to their tolerance.
    candidates = [(part, kind) for part in parts for kind in part.kinds]
    worst, kind = max(candidates, key=lambda pair: Written.share_of_tolerance(*pair))
    tables = {Path(part.vectors_file).stem: part.table for part in parts}
    warnings = [f"{name} is not exported. {reason}" for name, reason in not_exported.items()]
    summary = ExportSummary(
        name=experiment.name,
        title=experiment.title,
        warnings=[*experiment.warnings, *warnings, *plan.warnings],
        stability=stability,
        requirements=requirements,
        to=to,
        precision=precision,
        per_node=per_node,
        identifier=worst.whole.name,
        replay=worst.replay(kind),
        modules=[record for part in parts for record in part.module_records()],
        not_exported=not_exported,
        closed_loop=loop,
        units=units_of(experiment),
        paths=[str(out / name) for name in (*files, *(part.vectors_file for part in parts))],
        scenario=stated_scenario(experiment),
    )
    judge_export(experiment, vectors.run, parts, summary)
    return ExportResult(summary, {**tables, "differences": worst.envelope(kind)}, files)


def _never_sampled(vectors: Vectors) -> dict[str, str]:
    """Code with no test vector is not written. Raises SimulationError if that leaves none."""
    reason = (
        f"It takes no sample until {vectors.run.times[-1]:g} s, where the test vectors end. "
        f"{vectors.run.outcome.message or 'Write a shorter offset, or a longer run.'}"
    )
    reasons = {part.name: reason for part, rows in vectors.rows.items() if not len(rows)}
    if len(reasons) == len(vectors.rows):
        raise SimulationError(f"The controller has no test vectors. {reason}")
    return reasons


def _assessed(experiment: Experiment, progress: Progress) -> tuple[Stability, list[Requirement]]:
    """The test vectors may end early, so a requirement on the run needs a run of its own."""
    if stated_limits(experiment).keys().isdisjoint(OF_THE_RUN):
        progress("stability", 0.0)
        assessment = Assessment(experiment)
        return assessment.stability, judge(experiment, None, assessment=assessment)
    comparison = compare(experiment, ["sampled"], progress)
    if comparison.interrupted:
        raise KeyboardInterrupt
    return comparison.stability, comparison.requirements
