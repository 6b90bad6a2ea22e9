"""The figure of a sweep over δ: the gaps on log axes, with their orders and the margin."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from kpcosim.report.content import Chart, duration
from kpcosim.report.drawing import COLOURS, label_periods
from kpcosim.studies.sweep.charts import mark_troubles
from kpcosim.studies.sweep.periods import PERIOD
from kpcosim.studies.sweep.summary import PeriodCurve
from kpcosim.studies.sweep.view import SweepView, curve_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CAPTION = (
    "The largest difference from the sampled run. Each line is a power law, drawn over the periods "
    "that it was fitted to: the shortest that follow a line, clear of the solvers' noise and below "
    "half the first unstable period."
)
_HOLLOW = (
    " At a hollow point an event falls between two samples. The surrogate spreads it over that "
    "step, which adds to its gap by an amount that varies with δ."
)
_COLOURS = {"continuous": COLOURS[0], "surrogate": COLOURS[2]}
_MARGIN_IN_SIGHT = 100  # times the longest period


def charts(view: SweepView) -> Iterator[Chart]:
    for number, curve in enumerate(view.curves, 1):
        rows = np.isin(view.numbers, curve.cases)
        if not any((gap.values[rows] > 0).any() for gap in view.gaps()):
            continue
        name = "gaps" if len(view.curves) == 1 else f"gaps-{number}"
        title = ", ".join(filter(None, ["Gaps against the period", curve_label(curve)]))
        unknown = curve.first_unstable_period is None and not curve.max_period
        caption = _CAPTION + " The margin is not known here: 'kpcosim margin' finds it." * unknown
        if curve.events_between_samples and "surrogate" in curve.orders:
            caption += _HOLLOW
        yield Chart(name, title, caption, partial(_draw, view, curve), 4.6)


def _draw(view: SweepView, curve: PeriodCurve, figure: "Figure") -> None:
    panels = figure.subplots(1, len(view.signals), squeeze=False)[0]
    for axes, signal in zip(panels, view.signals, strict=True):
        _panel(axes, view, curve, signal)


def _panel(axes: "Axes", view: SweepView, curve: PeriodCurve, signal: str) -> None:
    rows = np.isin(view.numbers, curve.cases)
    periods = np.array([view.lists[PERIOD][i] for i in view.places[PERIOD][rows]], dtype=float)
    axes.set_xscale("log")
    for run, fits in curve.orders.items():
        gap, fit = view.gap(run, signal), fits.get(signal)
        if gap is None or not (shown := gap.values[rows] > 0).any():
            continue
        axes.set_yscale("log")
        label = f"to {view.run_label(run)}" + (f": order {fit.label()}" if fit else "")
        size = 5 if len(periods) < 60 else 2
        colour = _COLOURS[run]
        axes.plot(periods[shown], gap.values[rows][shown], "o", ms=size, label=label, c=colour)
        if run == "surrogate":
            shown &= np.isin(view.numbers[rows], curve.events_between_samples)
            axes.plot(periods[shown], gap.values[rows][shown], "o", ms=size, c=colour, mfc="white")
        if fit:
            ends = np.array([fit.shortest_period, fit.longest_period])
            axes.plot(ends, fit.gap_at_shortest * (ends / ends[0]) ** fit.order, c=colour)
    margin = curve.first_unstable_period
    if margin and margin <= _MARGIN_IN_SIGHT * periods.max():
        axes.axvline(margin, color="black", ls="--", label=f"first unstable: {duration(margin)}")
    mark_troubles(axes, periods, view.status[rows])
    unit = view.summary.units[signal]
    axes.set(ylabel=f"gap in {signal}" + (f" ({unit})" if unit else ""))
    axes.margins(x=0.05, y=0.1)
    label_periods(axes)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, fontsize="small")
