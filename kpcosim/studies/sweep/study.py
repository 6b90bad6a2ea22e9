"""`kpcosim.sweep`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any

from kpcosim.errors import InputError
from kpcosim.laws.law import Law
from kpcosim.protocols import Controller, Progress, no_progress
from kpcosim.report.result import PathLike
from kpcosim.scenario.reading import ScenarioSource, read_scenario
from kpcosim.studies.procedure import deliver
from kpcosim.studies.run.comparison import RUNS, chosen_runs
from kpcosim.studies.sweep.cases import cases_of, whole_number
from kpcosim.studies.sweep.cluster import ClusterDispatcher
from kpcosim.studies.sweep.conducting import conduct
from kpcosim.studies.sweep.dispatch import Dispatcher, LocalDispatcher
from kpcosim.studies.sweep.planning import Plan
from kpcosim.studies.sweep.requirements import Call
from kpcosim.studies.sweep.result import SweepResult

_MOST_WORKERS = 1024


def sweep(
    scenario: ScenarioSource,
    vary: Mapping[str, str | Iterable[Any]],
    overrides: Mapping[str, Any] | None = None,
    *,
    runs: str | Sequence[str] = RUNS,
    draws: int = 100,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    executor: Executor | None = None,
    controller: Law | Controller | None = None,
    out: PathLike | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> SweepResult:
    """Run a scenario over many values of its keys.

    Args:
        scenario: A file, the name of a shipped scenario, or a file's content as a mapping.
        vary: For each key its values, or a text: `1e-4,2e-4`, `lin:FROM:TO:COUNT`,
            `log:FROM:TO:COUNT` or `tol:10%`. Several keys give their product.
        overrides: Values by key that hold in every case.
        runs: Which of `sampled`, `continuous` and `surrogate` to make in each case.
        draws: How many times all the tolerances are drawn.
        seed: The seed of those draws.
        workers: How many local processes to use. By default, one for each core.
        scheduler: The address of a Dask scheduler to run on instead.
        executor: A `concurrent.futures` executor to run on instead. It is left open.
        controller: A `Law`, or an object with `init` and `step`, in place of the scenario's.
        out: A folder for the result. Rows are saved there as they finish, and are not run again.
        force: Also replace files there that kpcosim did not write, or that were edited since.
        progress: Is called with what is being done, and the fraction of it that is done.

    Returns:
        A row for each case in `cases`. A case that diverges or fails is a row with its reason,
        and the sweep is still `completed`.

    Raises:
        InputError: The scenario or an argument is wrong, or a file of yours is in the way.
        BuildError: A compiler or a Modelica back end is missing, or has failed.
        Interrupted: On Ctrl-C. Its `result` has the work so far.

    Example:
        >>> kpcosim.sweep("buck", {"sampling.period": "log:50us:500us:4"}).cases
    """
    names, connect = chosen_runs(runs), _dispatcher(workers, scheduler, executor)
    read = read_scenario(scenario, overrides, controller)
    cases = cases_of(read, vary, draws, seed)
    folder = None if out is None else Path(out)
    SweepResult.check_folder(out, force)
    progress = progress or no_progress
    plan = Plan(read, cases, names, progress)
    call = Call(scenario, overrides or {}, has_controller=controller is not None)
    return deliver(conduct(plan, call, connect, folder, progress), out, force, progress)


def _dispatcher(
    workers: int | None, scheduler: str | None, executor: Executor | None
) -> Callable[[], Dispatcher]:
    places = {"workers": workers, "scheduler": scheduler, "executor": executor}
    if len(given := [name for name, value in places.items() if value is not None]) > 1:
        raise InputError(f"{' and '.join(given)} each say where to run. Give one of them.")
    if scheduler is not None:
        return partial(ClusterDispatcher, scheduler)
    if executor is not None:
        if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
            raise InputError("executor must be an instance of a concurrent.futures executor.")
        return partial(Dispatcher, executor)
    if workers is not None and whole_number("workers", workers, 1) > _MOST_WORKERS:
        raise InputError(f"workers is {workers}, over the limit of {_MOST_WORKERS}. Write fewer.")
    return partial(LocalDispatcher, workers)
