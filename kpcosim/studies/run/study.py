"""`kpcosim.run`."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from kpcosim.errors import InputError
from kpcosim.protocols import Controller
from kpcosim.report.files import check_writable
from kpcosim.report.findings import Progress, no_progress
from kpcosim.scenario.reading import ScenarioSource, read_scenario
from kpcosim.scenario.setup import Setup, assemble
from kpcosim.studies.results import PathLike, Result, RunResult
from kpcosim.studies.run.comparison import RUNS, chosen_runs
from kpcosim.studies.run.findings import study


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, with the `result` so far. If there is an `out`, that result is saved there."""

    def __init__(self, result: Result) -> None:
        super().__init__()
        self.result = result


def run(
    scenario: ScenarioSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    runs: str | Sequence[str] = RUNS,
    controller: Controller | None = None,
    out: PathLike | None = None,
    progress: Progress | None = None,
) -> RunResult:
    """Run a scenario sampled, continuous and on the surrogate, and compare the three.

    Args:
        scenario: A file, the name of a shipped scenario, or a file's content as a mapping.
        overrides: Values by key, such as `{"sampling.period": 1e-3}`.
        runs: Which of `sampled`, `continuous` and `surrogate` to make.
        controller: An object with `init` and `step`, in place of the scenario's sampled law.
        out: A folder to save the result in. Nothing is written without one.
        progress: Is called with what is being done, and the fraction of it that is done.

    A run that diverges or fails gives a result with that status, and a RuntimeWarning.
    """
    names = chosen_runs(runs)
    if controller is not None:
        _check_controller(controller)
    progress = progress or no_progress
    result = RunResult(
        study(prepare(scenario, overrides, out, progress), names, controller, progress)
    )
    deliver(result, out, progress)
    return result


def prepare(
    scenario: ScenarioSource,
    overrides: Mapping[str, Any] | None,
    out: PathLike | None,
    progress: Progress,
) -> Setup:
    """Find all that is wrong with a command's input before the work begins."""
    read = read_scenario(scenario, overrides)
    if out is not None:
        check_writable(Path(out))
    if read.tables.plant.modelica:
        progress("building the plant", 0.0)
    return assemble(read)


def deliver(result: Result, out: PathLike | None, progress: Progress) -> None:
    """Save a result if there is a place for it, and let no trouble in it pass in silence."""
    if out is not None:
        progress("writing the report", 0.0)
        result.save(out)
    if result.summary.get("interrupted"):
        raise Interrupted(result)
    if result.status != "completed":
        warnings.warn(result.message, RuntimeWarning, stacklevel=3)


def _check_controller(controller: object) -> None:
    if isinstance(controller, type):
        raise InputError(f"controller is the class {controller.__name__}. Pass an instance of it.")
    for method in ("init", "step"):
        if not callable(getattr(controller, method, None)):
            raise InputError(
                f"The controller has no method '{method}'. It needs init(samples), which returns "
                "its memory, and step(memory, samples), which returns (memory, u)."
            )
