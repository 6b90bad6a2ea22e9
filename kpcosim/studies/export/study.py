"""`kpcosim.export`: the files, and how they do on the test vectors."""

from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kpcosim.analysis.figures.inputs import input_kinds
from kpcosim.analysis.requirements import OF_THE_RUN, Requirement, judge, stated_limits
from kpcosim.analysis.verdict.stability import Assessment, Stability
from kpcosim.base.protocols import Controller, Progress, no_progress
from kpcosim.base.signals import Matrix, Vector
from kpcosim.errors import InputError
from kpcosim.exporter import c_source, replays
from kpcosim.exporter.definition import vector_signals
from kpcosim.exporter.fmu import controller_fmu
from kpcosim.exporter.linked import linked_controller
from kpcosim.host.compiler import require_compiler
from kpcosim.laws.law import Law
from kpcosim.report.content import quantity
from kpcosim.report.csv_files import csv_chunks
from kpcosim.report.result import PathLike
from kpcosim.runtime.archive import with_platforms
from kpcosim.runtime.platforms import other_platforms
from kpcosim.scenario.reading import ScenarioSource
from kpcosim.simulation.experiment import Experiment
from kpcosim.studies.export.definition import define, exported_name, units_of
from kpcosim.studies.export.nodes import Decentralized
from kpcosim.studies.export.precision import close_the_loop, swing, tolerance
from kpcosim.studies.export.result import ExportResult, ExportSummary, Replay
from kpcosim.studies.export.vectors import Vectors, record_vectors, with_listed_losses
from kpcosim.studies.procedure import deliver, prepare
from kpcosim.studies.provenance import stated_scenario
from kpcosim.studies.run.comparison import compare

_AT_REST = 1e-6  # u moves by no more than this share of its size
_CHART_ROWS = 2000
_MORE_PRECISION = "Export in double precision, or sample more slowly."


def export(
    scenario: ScenarioSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    to: str,
    precision: str = "double",
    platforms: Iterable[str] = (),
    per_node: bool = False,
    controller: Law | Controller | None = None,
    out: PathLike,
    force: bool = False,
    progress: Progress | None = None,
) -> ExportResult:
    """Write a scenario's controller as C or as an FMU, and replay the simulation through it.

    Args:
        scenario: A file, the name of a shipped scenario, or a file's content as a mapping.
        overrides: Values by key, such as `{"sampling.period": 1e-3}`.
        to: `c` for a header and a source in C99, or `fmu` for an FMI 2.0 co-simulation FMU.
        precision: `double` or `single`. A warning in the result says if single is not enough.
        platforms: Those that the FMU gets a binary for besides this machine's, such as `win64`.
        per_node: Write C for each converter apart, which needs only its own samples and its
            neighbours' messages. A controller that is not decentralized is refused.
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
    if to not in ("c", "fmu"):
        raise InputError(f"to is {to!r}. Write 'c' or 'fmu'.")
    if precision not in ("double", "single"):
        raise InputError(f"precision is {precision!r}. Write 'double' or 'single'.")
    if platforms and to == "c":
        raise InputError("A platform is for an FMU. The C compiles anywhere, so leave it out.")
    if per_node and to != "c":
        raise InputError("A module for each node is written as C. Write to = 'c', as in --to c.")
    others = other_platforms(platforms)
    progress = progress or no_progress
    experiment = prepare(scenario, overrides, progress, controller)
    stem = exported_name(experiment)
    sources = [f"{stem}.fmu"] if to == "fmu" else [f"{stem}.[ch]", c_source.REPLAY]
    if per_node:
        sources = [f"{stem}_node*.[ch]", f"{stem}_message.h", c_source.REPLAY]
    ExportResult.check_folder(out, force, also=sources)
    result = _exported(experiment, to, precision, others, per_node, Path(out), progress)
    return deliver(result, out, force, progress)


def _exported(
    experiment: Experiment,
    to: str,
    precision: str,
    platforms: list[str],
    per_node: bool,
    out: Path,
    progress: Progress,
) -> ExportResult:
    import pandas as pd

    require_compiler()
    controller = experiment.controller.only.design.traced
    nodes = Decentralized(experiment) if per_node else None
    signals = nodes.signals if nodes else vector_signals(controller)
    progress("building the plant", 0.0)
    with experiment.opened() as experiment:
        told = with_listed_losses(experiment, controller)
        vectors = record_vectors(told, controller, signals, partial(progress, "test vectors"))
        progress("replaying", 0.0)
        if nodes:
            nodes.cut_stopped_links(vectors.rows)
        start = {**told.timeline.at(0.0), **signals.split(vectors.rows[0, 1:])}
        definition = define(experiment, controller, precision, start)
        table = pd.DataFrame(vectors.rows, columns=["time", *signals.columns()], copy=False)
        expected = vectors.rows[:, -controller.size :]
        kinds = _kinds_of_input(experiment)
        allowed = np.empty(controller.size)
        for elements in kinds.values():
            allowed[elements] = tolerance(expected[:, elements], precision)

        sources = c_source.controller_sources(definition)
        if to == "c":
            if nodes:
                texts = nodes.sources(precision, start, len(expected), allowed)
            else:
                replay = c_source.replay_source(definition, len(expected), allowed)
                texts = {**sources, c_source.REPLAY: replay}
            files = {name: text.encode() for name, text in texts.items()}
            u = replays.replay_c({**files, c_source.VECTORS: b"".join(csv_chunks(table))})
        else:
            archive = controller_fmu(definition, sources)
            files = {f"{definition.name}.fmu": with_platforms(archive, platforms, progress)}
            u = replays.replay_fmu(definition, archive, vectors.rows)
        loop = None
        if precision == "single" and vectors.run.outcome.status == "completed":
            # Modules for each node do the arithmetic of this code too, operation for operation.
            linked = linked_controller(definition, sources)
            loop = close_the_loop(told, linked, vectors, progress)
        stability, requirements = _assessed(experiment, progress)

    differences = np.nan_to_num(abs(u - expected), nan=np.inf, posinf=np.inf)
    # The summary is of the kind of input that comes nearest to its tolerance.
    shares = differences.max(axis=0) / np.maximum(allowed, np.finfo(float).tiny)
    kind, elements = max(kinds.items(), key=lambda item: shares[item[1]].max())
    units = units_of(experiment)
    summary = ExportSummary(
        name=experiment.name,
        title=experiment.title,
        warnings=list(experiment.warnings),
        stability=stability,
        requirements=requirements,
        to=to,
        precision=precision,
        per_node=per_node,
        identifier=definition.name,
        replay=_replay(vectors, differences, allowed, elements, units[kind]),
        closed_loop=loop,
        units=units,
        paths=[str(out / name) for name in (*files, c_source.VECTORS)],
        scenario=stated_scenario(experiment),
    )
    _judge(experiment, vectors, summary, [expected[:, each] for each in kinds.values()])
    worst = pd.DataFrame(
        _envelope(vectors, differences[:, elements]), columns=["time", "difference"]
    )
    return ExportResult(summary, {Path(c_source.VECTORS).stem: table, "differences": worst}, files)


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


def _kinds_of_input(experiment: Experiment) -> dict[str, list[int]]:
    """The elements of u that share a unit, and so a tolerance."""
    kinds = {name: kind.elements for name, kind in input_kinds(experiment).items()}
    return kinds or {"u": list(range(experiment.plant.port.size))}


def _replay(
    vectors: Vectors, differences: Matrix, allowed: Vector, elements: list[int], unit: str
) -> Replay:
    """Of these elements of u."""
    row, place = divmod(int(differences[:, elements].argmax()), len(elements))
    column = elements[place]
    u = vectors.rows[:, -len(allowed) :]
    return Replay(
        samples=len(differences),
        end_time=float(vectors.run.times[-1]),
        largest_difference=differences[row, column],
        signal=f"u[{column + 1}]",
        unit=unit,
        time=float(vectors.run.times[row]),
        input_swing=swing(u[:, elements]),
        tolerance=allowed[column],
        within_tolerance=bool(differences[row, column] <= allowed[column]),
    )


def _judge(
    experiment: Experiment, vectors: Vectors, summary: ExportSummary, inputs: list[Matrix]
) -> None:
    """Set the summary's status and message, and add its warnings."""
    outcome = vectors.run.outcome
    replay = summary.replay
    loop = summary.closed_loop
    summary.status = outcome.status
    warnings = summary.warnings
    warnings += [f"In the sampled run: {text}" for text in outcome.warnings]
    off = f"{replay.signal} is off by {replay.largest_difference:.3g} at {replay.time:g} s"
    if outcome.status != "completed":
        summary.message = (
            f"The sampled run {outcome.status}: {outcome.message} The test vectors end there."
        )
    elif missed := [t for t in experiment.timeline.event_times if t >= replay.end_time]:
        warnings.append(
            f"The test vectors end at {replay.end_time:g} s, before the event at {missed[0]:g} "
            "s. Move it earlier to have it tested."
        )
    if summary.stability and summary.stability.verdict == "unstable":
        warnings.append("The loop is unstable at this period. Do not put this code on hardware.")
    if all(swing(u) <= _AT_REST * abs(u).max() for u in inputs):
        warnings.append("u hardly moves in this run, so the replay tests little. Add an event.")

    if summary.precision == "double" and not replay.within_tolerance:
        summary.status = "failed"
        summary.message = (
            f"The exported controller differs from the simulated one: {off}. Check that CC adds "
            "no option that changes arithmetic, such as -ffast-math."
        )
    elif not replay.within_tolerance:
        warnings.append(
            f"Single precision is not enough: {off}, and u moves by {replay.input_swing:.3g} in "
            f"all. {_MORE_PRECISION}"
        )
    elif loop and loop.status == "completed" and (name := loop.furthest_beyond):
        gap, limit = (
            quantity(x[name], summary.units.get(name, ""), 3) for x in (loop.gaps, loop.tolerances)
        )
        warnings.append(
            f"Single precision is not enough: with that code in the loop, {name} is off by {gap}, "
            f"and the limit is {limit}. {_MORE_PRECISION}"
        )
    if loop and loop.status != "completed":
        warnings.append(
            f"In single precision the loop {loop.status}: {loop.message} Export in double."
        )


def _envelope(vectors: Vectors, differences: Matrix) -> Matrix:
    """The largest difference in each of a few thousand stretches, at the stretch's start."""
    starts = np.arange(0, len(differences), -(-len(differences) // _CHART_ROWS))
    largest = np.maximum.reduceat(differences.max(axis=1), starts)
    return np.column_stack([vectors.run.times[starts], largest])
