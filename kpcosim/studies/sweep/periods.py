"""What a sweep over δ finds besides its rows: the margin and the orders of each curve."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from kpcosim.scenario.schema import ScenarioFile
from kpcosim.simulation.clock import slack
from kpcosim.studies.sweep.jobs import Job, Row
from kpcosim.studies.sweep.journal import MARGIN
from kpcosim.studies.sweep.orders import fitted_order
from kpcosim.studies.sweep.planning import Plan
from kpcosim.studies.sweep.stated import PERIOD
from kpcosim.studies.sweep.summary import OrderFit, PeriodCurve

_MOST_CURVES = 8


@dataclass(frozen=True)
class Curve:
    """The valid cases that differ in δ alone."""

    periods: dict[int, float]
    margin: Job


def curves(plan: Plan) -> list[Curve]:
    """None for random draws, or if there would be more than a report can show."""
    if PERIOD not in plan.cases.listed or plan.cases.drawn:
        return []
    groups: dict[tuple[int, ...], dict[int, float]] = defaultdict(dict)
    for case in sorted(plan.jobs):
        places = plan.cases.places(case)
        period = plan.cases.listed[PERIOD][places.pop(PERIOD)]
        groups[tuple(places.values())][case] = period
    found = []
    for periods in groups.values() if len(groups) <= _MOST_CURVES else ():
        # The search reaches a fixed way past the case's period, so it starts from the longest.
        job = plan.jobs[max(periods, key=periods.__getitem__)]
        found.append(Curve(periods, replace(job, identity=job.identity + MARGIN, margin=True)))
    return found


def describe(curve: Curve, plan: Plan, rows: Mapping[str, Row]) -> PeriodCurve:
    values = plan.cases.values(curve.margin.case)
    tables = plan.scenario.changed(values).tables
    searched = rows.get(curve.margin.identity, Row("failed")).figures
    margin = searched.get("first_unstable_period")
    done = {case: rows[i] for case in curve.periods if (i := plan.jobs[case].identity) in rows}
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
