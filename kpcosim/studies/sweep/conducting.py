"""A sweep from its plan to its result."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from pathlib import Path

from kpcosim.analysis.requirements import stated_limits
from kpcosim.errors import KpcosimError
from kpcosim.protocols import Progress
from kpcosim.studies.provenance import signal_units, stated_scenario
from kpcosim.studies.sweep import periods
from kpcosim.studies.sweep.dispatch import Dispatcher
from kpcosim.studies.sweep.jobs import Row
from kpcosim.studies.sweep.journal import JOURNAL, Journal
from kpcosim.studies.sweep.planning import Plan
from kpcosim.studies.sweep.requirements import Call, tally
from kpcosim.studies.sweep.result import SweepResult
from kpcosim.studies.sweep.summary import PeriodCurve, SweepSummary
from kpcosim.studies.sweep.table import table

_MOST_WARNINGS = 5


def conduct(
    plan: Plan,
    call: Call,
    connect: Callable[[], Dispatcher],
    folder: Path | None,
    progress: Progress,
) -> SweepResult:
    """Run what the folder's journal lacks. Ctrl-C or a breakdown is in the summary, not raised."""
    curves = periods.curves(plan)
    jobs = {job.identity: job for job in (*plan.jobs.values(), *(c.margin for c in curves))}
    journal = Journal(folder) if folder else None
    rows, others = journal.read(jobs) if journal else ({}, 0)
    resumed = sum(job.identity in rows for job in plan.jobs.values())
    missing = [job for job in jobs.values() if job.identity not in rows]
    failure, interrupted = None, False

    try:
        if missing:
            with closing(connect()) as dispatcher:
                try:
                    for job, row in dispatcher.rows(plan, missing, progress):
                        rows[job.identity] = row.compact()
                        if journal and row.final:
                            journal.append(job.identity, plan.cases.values(job.case), row)
                except KpcosimError as error:
                    failure = str(error)
    except KeyboardInterrupt:
        failure, interrupted = "Interrupted.", True

    done = {case: rows[job.identity] for case, job in plan.jobs.items() if job.identity in rows}
    done = dict(sorted((done | plan.refused).items()))
    if failure:
        failure += f" {len(done):,} of {len(plan.cases):,} cases are done."
        failure += " Run the same sweep again to resume." if journal else ""
    described = [periods.describe(curve, plan, rows) for curve in curves]
    counts = Counter(row.status for row in done.values())
    verdicts = Counter(row.figures.get("stability", "unknown") for row in done.values())
    cases, experiment = plan.cases, plan.first
    assert experiment is not None
    has_requirements = bool(stated_limits(experiment))
    summary = SweepSummary(
        name=plan.scenario.name,
        title=plan.scenario.title,
        status="failed" if failure else "completed",
        message=failure or "",
        interrupted=interrupted,
        warnings=list(_warnings(done, described, others)),
        cases=len(cases),
        counts={status: counts[status] for status in ("completed", "diverged", "failed")},
        stability_counts={name: verdicts[name] for name in ("stable", "unstable", "unknown")},
        requirements=tally(cases, done, call) if has_requirements else None,
        resumed=resumed,
        curves=described,
        runs=list(plan.runs),
        lists=cases.listed,
        tolerances={drawn.key: drawn.share for drawn in cases.drawn},
        draws=cases.draws if cases.drawn else None,
        seed=cases.drawn[0].seed if cases.drawn else None,
        units=signal_units(experiment),
        fmus=plan.fmus,
        scenario=stated_scenario(experiment),
    )
    return SweepResult(summary, {"sweep": table(cases, done, has_requirements)})


def _warnings(rows: Mapping[int, Row], curves: list[PeriodCurve], others: int) -> Iterator[str]:
    if rows and not any(row.status == "completed" for row in rows.values()):
        yield "No case has completed. The column 'reason' says why."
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
    if others:
        yield (
            f"{JOURNAL} also holds {others:,} row{'s' * (others > 1)} of other values, or of "
            "another scenario, FMU, profile or version. None of those is in this result."
        )
