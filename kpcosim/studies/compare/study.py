"""`kpcosim.compare`."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from kpcosim.base.protocols import Controller, Progress, no_progress
from kpcosim.errors import InputError
from kpcosim.laws.law import Law
from kpcosim.report.result import PathLike, Result
from kpcosim.scenario.reading import ScenarioSource
from kpcosim.simulation.experiment import Experiment
from kpcosim.studies.compare.differences import differences
from kpcosim.studies.compare.result import CompareResult, CompareSummary, tables_of
from kpcosim.studies.loading import load_result
from kpcosim.studies.procedure import deliver, prepare
from kpcosim.studies.provenance import stated_scenario
from kpcosim.studies.run.result import RunResult
from kpcosim.studies.run.study import run_study

GivenController = Law | Controller | None

_DATA_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xls", ".mat", ".json", ".html", ".png")


def compare(
    scenarios: Sequence[ScenarioSource | RunResult],
    overrides: Mapping[str, Any] | None = None,
    *,
    controller: GivenController | Sequence[GivenController] = None,
    out: PathLike | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> CompareResult:
    """Lay the sampled runs of several scenarios side by side.

    Args:
        scenarios: Each a file, a shipped name, a file's content as a mapping, the result of
            `run`, or a folder in which one is saved. Results are not run again.
        overrides: Values by key for all of the scenarios, such as `{"sampling.period": 1e-3}`.
        controller: A `Law` or an object with `init` and `step` for all of the scenarios, or a
            list with one for each. None keeps a scenario's own. With a list, one scenario will do.
        out: A folder to save the result in. Nothing is written without one.
        force: Also replace files there that kpcosim did not write, or that were edited since.
        progress: Is called with what is being done, and the fraction of it that is done.

    Returns:
        A row for each scenario, their sampled runs, and where their plants or events differ. A run
        that diverges or fails is a row with that status.

    Raises:
        InputError: A scenario is wrong, or a result has no sampled run. Nothing has run.

    Example:
        >>> print(kpcosim.compare(["buck", "buck-droop"]).table)
    """
    progress = progress or no_progress
    CompareResult.check_folder(out, force)
    entries = [
        _entry(source, overrides, given, out, progress)
        for source, given in _paired(scenarios, controller)
    ]
    results: dict[str, RunResult] = {}
    for label, entry in zip(_labels(entries), entries, strict=True):

        def staged(stage: str, fraction: float, label: str = label) -> None:
            progress(f"{label}: {stage}", fraction)

        interrupted = False
        if isinstance(entry, Experiment):
            entry = run_study(entry, ("sampled",), staged)
            interrupted = entry.record.interrupted
        results[label] = entry
        if interrupted:
            break

    records = {label: result.record for label, result in results.items()}
    found = differences(records)
    summary = CompareSummary(
        name="compare",
        title=" against ".join(records),
        status="failed" if interrupted else "completed",
        message="Interrupted." if interrupted else "",
        interrupted=interrupted,
        warnings=[
            f"{label}: {text}"
            for label, record in records.items()
            for text in filter(None, (record.message, *record.warnings))
        ],
        differences=found,
        compared=records,
    )
    return deliver(CompareResult(summary, tables_of(results)), out, force, progress)


def _paired(scenarios: Any, controller: Any) -> list[tuple[Any, GivenController]]:
    is_one = isinstance(scenarios, str | os.PathLike | Mapping | Result)
    sources = [scenarios] if is_one else list(scenarios)
    is_list = isinstance(controller, list | tuple)
    controllers = list(controller) if is_list else [controller] * len(sources)
    if len(sources) == 1:
        sources *= len(controllers)
    if len(controllers) != len(sources):
        raise InputError(f"There are {len(sources)} scenarios and {len(controllers)} controllers.")
    if len(sources) < 2:
        raise InputError(
            'compare needs a list of two scenarios or more, as ["buck", "buck-droop"].'
        )
    return list(zip(sources, controllers, strict=True))


def _entry(
    source: Any,
    overrides: Mapping[str, Any] | None,
    controller: GivenController,
    out: PathLike | None,
    progress: Progress,
) -> Experiment | RunResult:
    is_path = isinstance(source, str | os.PathLike)
    if is_path:
        _refuse_data_file(Path(source))
    if is_path and Path(source, "summary.json").is_file():
        if out is not None and Path(out).resolve() == Path(source).resolve():
            raise InputError(f"{out} holds a result that is to be compared. Choose another folder.")
        name = os.fspath(source)
        source = load_result(source)
    elif isinstance(source, Result):
        name = source.record.name
    else:
        return prepare(source, overrides, progress, controller)
    if not isinstance(source, RunResult) or "sampled" not in source.tables:
        raise InputError(f"{name}: this result has no sampled run. Give a result of 'kpcosim run'.")
    if overrides or controller is not None:
        raise InputError(f"{name}: a result cannot be changed any more. Give its scenario instead.")
    return source


def _refuse_data_file(path: Path) -> None:
    """A table of rows, or one file of a result, would be read as a scenario with a wrong line."""
    if path.suffix.lower() not in _DATA_SUFFIXES or path.is_dir():
        return
    if (path.parent / "summary.json").is_file():
        raise InputError(
            f"{path} is one file of a saved result. Give that result's folder: {path.parent}"
        )
    raise InputError(
        f"{path} is a data file, and compare takes scenarios and the folders of saved runs. It "
        "does not read measurements. To lay them over a run, plot them with the run's sampled.csv. "
        "To drive a load with them, name the file under [[profiles]] in a scenario."
    )


def _labels(entries: Sequence[Experiment | RunResult]) -> list[str]:
    """Each scenario's name, with its controller's class if that was passed in, and no two alike."""
    labels = []
    for entry in entries:
        if isinstance(entry, RunResult):
            name = entry.record.name
            scenario = entry.record.scenario
        else:
            name = entry.name
            scenario = stated_scenario(entry)
        tables = scenario.controller_tables.values()
        given = ", ".join(table.replaced_by for table in tables if table.replaced_by)
        labels.append(f"{name} with {given}" if given else name)
    return [
        f"{label} ({number})" if labels.count(label) > 1 else label
        for number, label in enumerate(labels, 1)
    ]
