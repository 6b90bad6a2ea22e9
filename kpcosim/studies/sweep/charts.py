"""A sweep's charts: curves for one key, maps for two, histograms for tolerances, gaps against δ."""

import math
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np

from kpcosim.analysis.figures.merits import FIGURES
from kpcosim.base.signals import Vector
from kpcosim.report.charts import (
    BLACK,
    BLUE,
    GREEN,
    PERIOD_AXIS,
    RED,
    Axis,
    Bars,
    Chart,
    Mark,
    Markers,
    Panel,
    ReferenceLine,
    Shape,
    Trace,
    with_unit,
)
from kpcosim.report.content import duration
from kpcosim.studies.key_values import PERIOD
from kpcosim.studies.sweep.maps import map_charts, map_keys
from kpcosim.studies.sweep.summary import PeriodCurve
from kpcosim.studies.sweep.view import (
    CONDITION_COLOURS,
    Measure,
    SweepView,
    curve_label,
    is_number,
    value_label,
    wants_log,
)

_TROUBLE_SHAPES: dict[str, Shape] = {
    "load lost": "ring",
    "diverged": "cross",
    "unstable": "cross",
    "failed": "plus",
}
_MOST_KEYS = 6
_FEWEST_BINS = 5
_MOST_BINS = 40
_MARGIN_IN_SIGHT = 100  # times the longest period
_CAPTION = (
    "The largest difference from the sampled run. Each line is a power law, drawn over the periods "
    "that it was fitted to: the shortest that follow a line, clear of the solvers' noise and below "
    "half the first unstable period."
)
_HOLLOW = (
    " At a hollow point an event falls between two samples. The surrogate spreads it over that "
    "step, which adds to its gap by an amount that varies with δ."
)


def sweep_charts(view: SweepView) -> list[Chart]:
    gaps = list(_gap_charts(view))
    others = [*map_charts(view), *_case_charts(view)]
    return gaps + others if len(view.varied) < 2 else others + gaps


def _case_charts(view: SweepView) -> Iterator[Chart]:
    measures = view.main_measures()
    if not measures:
        return
    if view.summary.outage_time is not None:
        measures = [*view.figure("lowest_voltage"), *measures]
    required = [measure for name in _stated_limits(view) for measure in view.figure(name)]
    measures = list({measure.title: measure for measure in (*required, *measures)}.values())
    of_run = f"Of the {view.run_label(view.runs[0])} run, where it completed."
    keys = [key for key in view.varied if key not in map_keys(view)][:_MOST_KEYS]
    for number, key in enumerate(keys, 1):
        name = "merits" if len(keys) == 1 else f"merits-{number}"
        panels = [_against(view, key, measure) for measure in measures]
        caption = f"{of_run} A point for each case."
        yield Chart(name, f"Against {key}", caption, panels, columns=3, height=2.5)
    if view.summary.tolerances:
        caption = of_run
        panels = [_histogram(view, measure) for measure in measures]
        if view.varied:
            caption += f" All values of {' and '.join(view.varied)} are counted together."
        yield Chart(
            "histograms", "Spread under the tolerances", caption, panels, columns=3, height=2.5
        )


def _troubles(x: Vector, conditions: Any) -> Iterator[Markers]:
    """Along the top edge, the cases that have gone wrong."""
    for name, shape in _TROUBLE_SHAPES.items():
        places = np.unique(x[conditions == name])
        if len(places):
            yield Markers(places, None, shape, label=name, colour=CONDITION_COLOURS[name])


def _required(
    view: SweepView, measure: Measure, axis: Literal["x", "y"]
) -> Iterator[ReferenceLine]:
    """The limit on a figure, unless the sweep varies it."""
    for name, limit in _stated_limits(view).items():
        if measure.title in (each.title for each in view.figure(name)):
            yield ReferenceLine(axis, limit, label="required", colour=RED, annotation=True)


def _stated_limits(view: SweepView) -> dict[str, float]:
    requirements = view.summary.scenario.requirements
    stated = requirements.model_dump(exclude_none=True) if requirements else {}
    changed = {*view.lists, *view.summary.tolerances}
    return {
        name: limit
        for name, limit in stated.items()
        if name in FIGURES and f"requirements.{name}" not in changed
    }


def _against(view: SweepView, key: str, measure: Measure) -> Panel:
    values = view.lists[key]
    numeric = all(map(is_number, values))
    positions = np.array(values if numeric else range(len(values)), dtype=float)
    x = positions[view.places[key]]
    y = measure.values
    marks: list[Mark] = [Markers(x, y), *_troubles(x, view.conditions)]
    marks += _required(view, measure, "y")
    if numeric and len(view.varied) == 1 and not view.summary.tolerances:
        marks.append(Trace(np.sort(x), y[np.argsort(x, kind="stable")]))
    if numeric:
        axis = Axis(key, log=wants_log(positions))
    else:
        axis = Axis(key, names=[value_label(key, value) for value in values])
    return Panel(marks, axis, Axis(log=wants_log(y)), measure.title)


def _histogram(view: SweepView, measure: Measure) -> Panel:
    values = measure.values[np.isfinite(measure.values)]
    required = list(_required(view, measure, "x"))
    # The bins reach the limit too, or beside a far one they would be too narrow to see.
    spanned = np.append(values, [line.value for line in required])
    low = spanned.min()
    high = spanned.max()
    log = wants_log(spanned)
    if high - low <= 1e-9 * abs(high):  # all alike, so one bar in a range of 1% to each side
        low = low - (0.01 * abs(low) or 0.5)
        high = high + (0.01 * abs(high) or 0.5)
    bins = int(np.clip(math.sqrt(2 * len(values)), _FEWEST_BINS, _MOST_BINS))
    spaced = np.geomspace if log else np.linspace
    counts, edges = np.histogram(values, spaced(low, high, bins + 1))
    median = ReferenceLine("x", float(np.median(values)), label="median", colour=BLACK)
    marks = [Bars(edges, counts), median, *required]
    return Panel(marks, Axis(measure.title, log=log), Axis("cases"))


def _gap_charts(view: SweepView) -> Iterator[Chart]:
    for number, curve in enumerate(view.curves, 1):
        rows = np.isin(view.numbers, curve.cases)
        if not any((gap.values[rows] > 0).any() for gap in view.gaps()):
            continue
        name = "gaps" if len(view.curves) == 1 else f"gaps-{number}"
        title = ", ".join(filter(None, ["Gaps against the period", curve_label(curve)]))
        caption = _CAPTION
        if curve.first_unstable_period is None and not curve.max_period:
            caption += " The margin is not known here: 'kpcosim margin' finds it."
        if curve.events_between_samples and "surrogate" in curve.orders:
            caption += _HOLLOW
        panels = [_gap_panel(view, curve, signal) for signal in view.signals]
        yield Chart(name, title, caption, panels, columns=3, height=4)


def _gap_panel(view: SweepView, curve: PeriodCurve, signal: str) -> Panel:
    rows = np.isin(view.numbers, curve.cases)
    periods = np.array([view.lists[PERIOD][i] for i in view.places[PERIOD][rows]], dtype=float)
    marks: list[Mark] = []
    for run, fits in curve.orders.items():
        gap = view.gap(run, signal)
        fit = fits.get(signal)
        if gap is None or not (gap.values[rows] > 0).any():
            continue
        gaps = gap.values[rows]
        colour = BLUE if run == "continuous" else GREEN
        label = f"{signal} to {view.run_label(run)}"
        if fit:
            label += f": order {fit.label()}"
        hollow = np.isin(view.numbers[rows], curve.events_between_samples) & (run == "surrogate")
        marks.append(Markers(periods, gaps, label=label, colour=colour))
        marks.append(Markers(periods[hollow], gaps[hollow], "ring", label=label, colour=colour))
        if fit:
            ends = np.array([fit.shortest_period, fit.longest_period])
            line = fit.gap_at_shortest * (ends / ends[0]) ** fit.order
            marks.append(Trace(ends, line, label=label, colour=colour))
    margin = curve.first_unstable_period
    if margin and margin <= _MARGIN_IN_SIGHT * periods.max():
        marks.append(
            ReferenceLine("x", margin, label=f"first unstable: {duration(margin)}", colour=BLACK)
        )
    y = Axis(with_unit(f"gap in {signal}", view.summary.units[signal]), log=True)
    return Panel([*marks, *_troubles(periods, view.conditions[rows])], PERIOD_AXIS, y)
