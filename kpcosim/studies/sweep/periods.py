"""What a sweep over δ finds besides its rows: the margin and the orders of each curve."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from kpcosim.base.signals import Vector
from kpcosim.scenario.schema import ScenarioFile
from kpcosim.simulation.clock import slack
from kpcosim.studies.key_values import PERIOD
from kpcosim.studies.sweep.jobs import Job, Row
from kpcosim.studies.sweep.journal import MARGIN
from kpcosim.studies.sweep.planning import Plan
from kpcosim.studies.sweep.summary import OrderFit, PeriodCurve

_MOST_CURVES = 8

_ABOVE_NOISE = 3.0  # times the solvers' error, below which a gap is mostly that error
_BELOW_MARGIN = 0.5  # of the first unstable period, above which a gap grows faster than any power
_LEAST_SPAN = 3.0  # the ratio of the longest period in a fit to the shortest
_LEAST_ORDER = 0.25  # a flatter line is a floor that does not come from sampling
_LARGEST_ERROR = 0.15  # of the order
# How far a gap may lie from the line, as the logarithm of their ratio. Gaps scatter, since an event
# falls at another place between two samples at each period.
_ON_THE_LINE = 0.05
_SCATTERED = 0.7
_MOST_ENDS = 40  # of the stretches that are tried, whose number grows with its square


@dataclass(frozen=True)
class Curve:
    """The valid cases that differ in δ alone."""

    periods: dict[int, float]
    margin: Job


def curves(plan: Plan) -> list[Curve]:
    """None for random draws, or if there would be more than a report can show."""
    if PERIOD not in plan.cases.listed or plan.cases.drawn:
        return []
    if any(isinstance(period, list) for period in plan.cases.listed[PERIOD]):
        return []  # one for each converter, so there is no single δ
    groups: dict[tuple[int, ...], dict[int, float]] = defaultdict(dict)
    for case in sorted(plan.jobs):
        places = plan.cases.places(case)
        period = plan.cases.listed[PERIOD][places.pop(PERIOD)]
        groups[tuple(places.values())][case] = period
    if len(groups) > _MOST_CURVES:
        return []
    found = []
    for periods in groups.values():
        # The search reaches a fixed way past the case's period, so it starts from the longest.
        job = plan.jobs[max(periods, key=periods.__getitem__)]
        found.append(Curve(periods, replace(job, identity=job.identity + MARGIN, margin=True)))
    return found


def describe(curve: Curve, plan: Plan, rows: Mapping[str, Row]) -> PeriodCurve:
    values = plan.cases.values(curve.margin.case)
    tables = plan.scenario.changed(plan.cases.overrides(curve.margin.case)).tables
    searched = rows.get(curve.margin.identity, Row("failed")).figures
    margin = searched.get("first_unstable_period")
    identities = {case: plan.jobs[case].identity for case in curve.periods}
    done = {case: rows[identity] for case, identity in identities.items() if identity in rows}
    periods = np.array([curve.periods[case] for case in done], dtype=float)
    orders: dict[str, dict[str, OrderFit | None]] = defaultdict(dict)
    for column in dict.fromkeys(name for row in done.values() for name in row.figures):
        if column.startswith("gap."):
            _, run, signal = column.split(".", 2)
            gaps = np.array([row.figures.get(column) for row in done.values()], dtype=float)
            noise = np.array(
                [row.noise.get(signal.partition("[")[0], 0.0) for row in done.values()]
            )
            orders[run][signal] = fitted_order(periods, gaps, noise, margin)
    return PeriodCurve(
        values={key: value for key, value in values.items() if key != PERIOD},
        cases=[case + 1 for case in done],
        events_between_samples=[
            case + 1 for case in done if _between_samples(tables, curve.periods[case])
        ],
        completed_past_margin=[
            case + 1
            for case, row in done.items()
            if margin is not None and curve.periods[case] >= margin
            if row.figures.get("sampled.status") == "completed"
        ],
        first_unstable_period=margin,
        max_period=searched.get("max_period"),
        orders=dict(orders),
    )


def _between_samples(tables: ScenarioFile, period: float) -> bool:
    stop = tables.simulation.stop_time
    times = [event.time for event in tables.events or () if event.time < stop]
    return any(abs(math.remainder(time, period)) > slack(period, stop) for time in times)


def fitted_order(
    periods: Vector, gaps: Vector, noise: Vector, margin: float | None
) -> OrderFit | None:
    """An order describes δ → 0, so the fit starts at the shortest period that it can.

    Left out are gaps that are NaN or within the solvers' noise, and periods near the margin. None
    if no stretch of the rest rises along a line.
    """
    usable = gaps > _ABOVE_NOISE * noise
    if margin is not None:
        usable &= periods <= _BELOW_MARGIN * margin
    periods, first = np.unique(periods[usable], return_index=True)
    count = len(periods)
    if count < 2:
        return None
    x = np.log(periods)
    y = np.log(gaps[usable][first])
    # Among many points, some three lie on a line by chance.
    fewest = min(count, max(3, (count + 1) // 2), 5)
    span = min(np.log(_LEAST_SPAN), x[-1] - x[0]) - 1e-9
    ends = np.unique(np.linspace(0, count - 1, _MOST_ENDS).round().astype(int))
    for low in ends:
        for high in ends[::-1]:
            if high - low + 1 < fewest or x[high] - x[low] < span:
                break
            if fit := _line(periods[low : high + 1], y[low : high + 1]):
                return fit
    return None


def _line(periods: Vector, y: Vector) -> OrderFit | None:
    """The least-squares line through the logarithms of the periods (in s) and of the gaps, `y`.

    None unless the points lie on it, or scatter about it without a bend. A bend is a parabola that
    fits better by an F-test at two standard errors.
    """
    x = np.log(periods) - np.log(periods[0])
    order, offset = np.polyfit(x, y, 1)
    residuals = y - order * x - offset
    squares = residuals @ residuals
    furthest = abs(residuals).max()
    error = None
    if len(x) > 2:
        error = float(np.sqrt(squares / (len(x) - 2) / np.var(x) / len(x)))
    if order < _LEAST_ORDER or furthest > _SCATTERED or (error or 0) > _LARGEST_ERROR:
        return None
    if furthest > _ON_THE_LINE and len(x) > 3:  # three points cannot tell the two apart
        about_a_bend = y - np.polyval(np.polyfit(x, y, 2), x)
        squares_of_bend = about_a_bend @ about_a_bend
        if (squares - squares_of_bend) * (len(x) - 3) > 4 * squares_of_bend:
            return None
    return OrderFit(
        order=order,
        standard_error=error,
        gap_at_shortest=np.exp(offset),
        shortest_period=periods[0],
        longest_period=periods[-1],
        points=len(periods),
    )
