"""Which of the compared scenarios is better at what."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from kpcosim.base.signals import Role
from kpcosim.report.content import Statement, duration, quantity
from kpcosim.studies.run.merit_rows import MeritRow, figure_rows, merit_cell
from kpcosim.studies.run.summary import RunFigures, RunSummary

_LEAST_LEAD = 0.01  # of the worse value: the figures are right to about that
_SOLVER_NOISE = 1e-6  # of a signal's size: two errors below it are both zero
_SIZE_OF = {
    Role.VOLTAGE: "highest_voltage",
    Role.CURRENT: "peak_current",
    Role.INPUT: "highest_input",
}


class _Contest(NamedTuple):
    """One figure, for the scenarios that have it."""

    label: str
    costs: dict[str, float]
    """Less is better."""

    texts: dict[str, str]
    noise: float = 0.0


def ranking_statements(runs: Mapping[str, RunSummary]) -> Iterator[Statement]:
    """A scenario that is unstable, ends early or loses a load is better at nothing."""
    sound = {label: run for label, run in runs.items() if _is_sound(run)}
    if len(sound) < 2:
        return
    leads: dict[str, list[str]] = {label: [] for label in sound}
    for contest in _contests(sound):
        if len(contest.costs) < 2:
            continue
        best, second, *_ = sorted(contest.costs, key=contest.costs.__getitem__)
        if _is_ahead(contest.costs[best], contest.costs[second], contest.noise):
            texts = contest.texts
            leads[best].append(f"{contest.label} ({texts[best]} against {texts[second]})")

    if not any(leads.values()):
        yield Statement(f"No scenario is ahead of the rest by {_LEAST_LEAD:.0%} in any figure.")
    degree = "better" if len(sound) == 2 else "best"
    among = "" if len(sound) == len(runs) else f"Of {', '.join(sound)}: "
    for label, figures in leads.items():
        if figures:
            yield Statement(f"{among}{label} is {degree} in {', '.join(figures)}.")


def _is_sound(run: RunSummary) -> bool:
    sampled = run.runs.get("sampled")
    if sampled is None or sampled.status != "completed" or run.upset:
        return False
    if run.stability and run.stability.verdict == "unstable":
        return False
    return all(loss.allowed for loss in run.lost_loads)


def _is_ahead(best: float, second: float, noise: float) -> bool:
    if math.isinf(second):
        return math.isfinite(best)
    return second - best > max(_LEAST_LEAD * abs(second), noise)


def _contests(runs: Mapping[str, RunSummary]) -> Iterator[_Contest]:
    labels = list(runs)
    columns = [(run, run.runs["sampled"]) for run in runs.values()]
    for row in figure_rows(columns):
        if row.figure.in_range:
            continue
        sign = -1 if row.figure.larger_is_better else 1
        contest = _Contest(row.label, {}, {}, _noise(row, columns[0][1]))
        for number, value in row.values.items():
            if value is not None or row.key == "settling_time":
                contest.costs[labels[number]] = math.inf if value is None else sign * value
                contest.texts[labels[number]] = merit_cell(row, number, columns[number])
        yield contest

    decay = _Contest("decay rate", {}, {})
    period = _Contest("first unstable period", {}, {})
    for label, run in runs.items():
        if run.stability and run.stability.decay_rate is not None:
            decay.costs[label] = -run.stability.decay_rate
            decay.texts[label] = quantity(run.stability.decay_rate, "1/s")
        if run.margin and run.margin.first_unstable_period is not None:
            period.costs[label] = -run.margin.first_unstable_period
            period.texts[label] = duration(run.margin.first_unstable_period)
        elif run.margin and not any(loads.reason for loads in run.margin.load_sets):
            period.costs[label] = -run.margin.max_period
            period.texts[label] = f"over {duration(run.margin.max_period)}"
    yield decay
    if _bounds_decide(period, runs):
        yield period


def _bounds_decide(period: _Contest, runs: Mapping[str, RunSummary]) -> bool:
    """A scan that has found no limit gives a lower bound, which can win but cannot lose."""
    margins = {label: runs[label].margin for label in period.costs}
    bounds = [label for label, m in margins.items() if m and m.first_unstable_period is None]
    if not bounds:
        return True
    return bounds == [min(period.costs, key=period.costs.__getitem__)]


def _noise(row: MeritRow, run: RunFigures) -> float:
    unit = row.figure.unit
    if isinstance(unit, str):
        return 0.0
    size = run.merits.get(_SIZE_OF.get(unit, "")) or run.merits.get("peak_deviation")
    return _SOLVER_NOISE * abs(size or 0.0)
