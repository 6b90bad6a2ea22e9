"""`kpcosim.sweep`: from its arguments to a plan, and from that to its result."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from kpcosim.analysis.requirements import stated_limits
from kpcosim.base.protocols import Controller, Progress, no_progress
from kpcosim.errors import InputError, KpcosimError
from kpcosim.laws.law import Law
from kpcosim.report.result import PathLike
from kpcosim.scenario.reading import ScenarioSource, read_scenario
from kpcosim.simulation.outcome import Status
from kpcosim.studies.procedure import deliver
from kpcosim.studies.provenance import signal_units, stated_scenario
from kpcosim.studies.repeating import Command, repeating
from kpcosim.studies.run.comparison import RUNS, chosen_runs
from kpcosim.studies.sweep import periods
from kpcosim.studies.sweep.cases import cases_of, whole_number
from kpcosim.studies.sweep.cluster import ClusterDispatcher
from kpcosim.studies.sweep.dispatch import Dispatcher, LocalDispatcher
from kpcosim.studies.sweep.jobs import MEANINGS, Row
from kpcosim.studies.sweep.journal import JOURNAL, Journal
from kpcosim.studies.sweep.outages import outages_of
from kpcosim.studies.sweep.planning import Plan
from kpcosim.studies.sweep.requirements import tally
from kpcosim.studies.sweep.result import SweepResult
from kpcosim.studies.sweep.summary import PeriodCurve, SweepSummary
from kpcosim.studies.sweep.table import table

_MOST_WORKERS = 1024
_MOST_WARNINGS = 5


def sweep(
    scenario: ScenarioSource,
    vary: Mapping[str, str | Iterable[Any]] | None = None,
    overrides: Mapping[str, Any] | None = None,
    *,
    outages: bool = False,
    outage_time: float | str | None = None,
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
        outages: Open each line and stop each converter in turn, for each of the other values. A
            case fails if a load loses its supply, the loop is unstable or a requirement is missed.
        outage_time: When each outage begins. By default, halfway to the first event.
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
        and the sweep is still `completed` if any case is.

    Raises:
        InputError: The scenario or an argument is wrong, or a file of yours is in the way.
        BuildError: A compiler or a Modelica back end is missing, or has failed.
        Interrupted: On Ctrl-C. Its `result` has the work so far.

    Example:
        >>> kpcosim.sweep("buck", {"sampling.period": "log:50us:500us:4"}).cases
    """
    names = chosen_runs(runs)
    connect = _dispatcher(workers, scheduler, executor)
    read = read_scenario(scenario, overrides, controller)
    if outage_time is not None and not outages:
        raise InputError("A time of the outages needs --outages (in Python, outages=True).")
    vary = {} if vary is None else vary
    contingencies = outages_of(read, outage_time, vary) if outages else None
    cases = cases_of(read, vary, draws, seed, contingencies)
    SweepResult.check_folder(out, force)
    progress = progress or no_progress
    plan = Plan(read, cases, names, progress)
    command = partial(repeating, scenario, overrides or {}, controller is not None)
    journal = None if out is None else Journal(Path(out))
    return deliver(_conduct(plan, command, connect, journal, progress), out, force, progress)


def _dispatcher(
    workers: int | None, scheduler: str | None, executor: Executor | None
) -> Callable[[], Dispatcher]:
    places = {"workers": workers, "scheduler": scheduler, "executor": executor}
    given = [name for name, value in places.items() if value is not None]
    if len(given) > 1:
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


def _conduct(
    plan: Plan,
    command: Command,
    connect: Callable[[], Dispatcher],
    journal: Journal | None,
    progress: Progress,
) -> SweepResult:
    """Run what the journal lacks. Ctrl-C or a breakdown is in the summary, not raised."""
    curves = periods.curves(plan)
    margin_jobs = [curve.margin for curve in curves]
    jobs = {job.identity: job for job in (*plan.jobs.values(), *margin_jobs)}
    rows, others = journal.read(jobs, plan.snapshot.differences) if journal else ({}, 0)
    resumed = sum(job.identity in rows for job in plan.jobs.values())
    missing = [job for job in jobs.values() if job.identity not in rows]
    failure = None
    interrupted = False

    try:
        if missing:
            with closing(connect()) as dispatcher:
                try:
                    for job, row in dispatcher.rows(plan, missing, progress):
                        rows[job.identity] = row.compact()
                        if journal:
                            journal.append(job.identity, plan.cases.values(job.case), row)
                except KpcosimError as error:
                    failure = str(error)
    except KeyboardInterrupt:
        failure = "Interrupted."
        interrupted = True

    done = {case: rows[job.identity] for case, job in plan.jobs.items() if job.identity in rows}
    done = dict(sorted((done | plan.refused).items()))
    summary = _summary(plan, done, [periods.describe(each, plan, rows) for each in curves], command)
    summary.resumed = resumed
    summary.interrupted = interrupted
    if journal:
        summary.warnings += _journal_warnings(done, others)
    if failure:
        summary.status = "failed"
        summary.message = f"{failure} {len(done):,} of {len(plan.cases):,} cases are done."
        if journal:
            summary.message += " Run the same sweep again to resume."
    else:
        summary.status, summary.message = _outcome(done)
    return SweepResult(summary, {"sweep": table(plan.cases, done, _is_judged(plan))})


def _is_judged(plan: Plan) -> bool:
    assert plan.first is not None
    return bool(stated_limits(plan.first) or plan.cases.outages)


def _summary(
    plan: Plan, rows: Mapping[int, Row], curves: list[PeriodCurve], command: Command
) -> SweepSummary:
    """What the rows say, whichever way they came."""
    cases = plan.cases
    experiment = plan.first
    assert experiment is not None
    counts = Counter(row.status for row in rows.values())
    verdicts = Counter(row.figures.get("stability", "unknown") for row in rows.values())
    warnings = list(_warnings(rows, curves))
    if cases.outages:
        warnings += cases.outages.warnings
    return SweepSummary(
        name=plan.scenario.name,
        title=plan.scenario.title,
        warnings=warnings,
        cases=len(cases),
        counts={status: counts[status] for status in ("completed", "diverged", "failed")},
        stability_counts={name: verdicts[name] for name in ("stable", "unstable", "unknown")},
        requirements=tally(cases, rows, command) if _is_judged(plan) else None,
        outage_time=cases.outages.time if cases.outages else None,
        meanings=_meanings(rows),
        resumed=0,
        curves=curves,
        runs=list(plan.runs),
        lists=cases.listed,
        tolerances={drawn.key: drawn.share for drawn in cases.drawn},
        draws=cases.draws if cases.drawn else None,
        seed=cases.drawn[0].seed if cases.drawn else None,
        units=signal_units(experiment),
        fmus=plan.fmus,
        scenario=stated_scenario(experiment),
    )


def _meanings(rows: Mapping[int, Row]) -> dict[str, str]:
    stated = [row.figures.get(MEANINGS, {}) for row in rows.values() if row.status == "completed"]
    meanings = {}
    for figure in dict.fromkeys(name for each in stated for name in each):
        qualifiers = {each.get(figure, "") for each in stated}
        meaning = " or ".join(sorted(qualifiers - {""}))
        meanings[figure] = f"in some cases {meaning}" if "" in qualifiers else meaning
    return meanings


def _outcome(rows: Mapping[int, Row]) -> tuple[Status, str]:
    """That of a sweep whose cases have all been tried."""
    statuses = {row.status for row in rows.values()}
    if "completed" in statuses:
        return "completed", ""
    status: Status = "failed" if "failed" in statuses else "diverged"
    case = next(case for case, row in rows.items() if row.status == status)
    return status, f"No case has completed. Case {case + 1}: {rows[case].reason}"


def _warnings(rows: Mapping[int, Row], curves: list[PeriodCurve]) -> Iterator[str]:
    if unstable := sorted(case for curve in curves for case in curve.completed_past_margin):
        yield (
            f"In {len(unstable):,} of {len(rows):,} cases, such as case {unstable[0]}, the sampled "
            "run completed past the first unstable period. That does not show it to be stable."
        )
    counts = Counter(warning for row in rows.values() for warning in row.warnings)
    for warning, count in counts.most_common(_MOST_WARNINGS):
        yield f"In {count:,} of {len(rows):,} cases: {warning}"
    if len(counts) > _MOST_WARNINGS:
        yield f"The column 'warnings' has {len(counts) - _MOST_WARNINGS:,} more."


def _journal_warnings(rows: Mapping[int, Row], others: int) -> Iterator[str]:
    if unseen := [row.unseen for row in rows.values() if row.unseen]:
        yield (
            f"{len(unseen):,} of {len(rows):,} cases are not kept for resuming. Their code "
            f"{unseen[0]}, so it cannot be known what they depend on."
        )
    if others:
        counted = "1 row" if others == 1 else f"{others:,} rows"
        yield (
            f"{JOURNAL} also holds {counted} of other values, or of another scenario, file or "
            "version. None of those is in this result."
        )
