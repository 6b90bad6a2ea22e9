"""The result of `kpcosim margin`."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from kpcosim.report.charts import (
    BLACK,
    BLUE,
    GREEN,
    ORANGE,
    PERIOD_AXIS,
    RED,
    Axis,
    Chart,
    Mark,
    Markers,
    Panel,
    ReferenceLine,
    Shade,
    Trace,
)
from kpcosim.report.content import Statement, TextTable, duration, quantity
from kpcosim.report.result import Result, Tables
from kpcosim.studies.margin.summary import LoadSetMargin, MarginSummary, SamplingMargin

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_PANELS = 3


class MarginResult(Result):
    record_type = MarginSummary
    record: MarginSummary
    file_patterns = "decay.csv trials.csv decay.png"

    @property
    def first_unstable_period(self) -> float | None:
        """In seconds, the least over the scenario's sets of loads. None if none was found."""
        return self.record.first_unstable_period

    @property
    def decay(self) -> "DataFrame":
        """The decay rate against the period."""
        return self.tables["decay"]

    def answer(self) -> Iterator[Statement]:
        yield margin_statement(self.record)

    def text_tables(self) -> Iterator[TextTable]:
        summary = self.record
        rows = [["first unstable period", headline(summary)], ["period", duration(summary.period)]]
        if summary.delay_periods:
            rows.append(["delay", f"{summary.delay_periods:g} δ, at every δ"])
        yield TextTable("Sampling margin", [], rows)

        header = [
            "Loads from",
            "first unstable δ",
            "on the surrogate",
            "decay rate",
            "if continuous",
        ]
        rows = [_row(loads, summary) for loads in summary.load_sets]
        yield TextTable("For each set of loads", header, rows, list(_notes(summary)))

    def charts(self) -> Iterator[Chart]:
        answered = [loads for loads in self.record.load_sets if not loads.reason]
        tightest = sorted(
            answered, key=lambda s: (s.first_unstable_period is None, s.first_unstable_period)
        )
        shown = sorted(tightest[:_MOST_PANELS], key=lambda loads: loads.time)
        if shown:
            caption = "Below zero the loop is unstable."
            if len(shown) < len(answered):
                caption += f" These are the {len(shown)} sets of loads with the least margin."
            panels = [_decay_panel(self.record, self.tables, loads) for loads in shown]
            yield Chart("decay", "Decay rate against the period", caption, panels, height=2.8)


def margin_statement(margin: SamplingMargin) -> Statement:
    limit, period = margin.first_unstable_period, duration(margin.period)
    if limit == 0:
        return Statement("The loop is unstable however fast it is sampled.", "unstable", "bad")
    rates = [loads.decay_rate for loads in margin.load_sets]
    if limit is not None and margin.period >= limit:
        if None not in rates and all(rate and rate > 0 for rate in rates):
            text = f"The loop is stable at {period}, but unstable at the shorter {duration(limit)}."
            return Statement(text, "past the margin", "doubtful")
        text = (
            f"The loop is unstable at a period of {period}. It is stable below {duration(limit)}."
        )
        return Statement(text, "unstable", "bad")
    if any(loads.reason for loads in margin.load_sets):
        text = "Under some of the loads it cannot be told whether the loop is stable."
        return Statement(text, "stability unknown", "doubtful")
    if limit is None and margin.max_period < margin.period:
        return Statement(
            f"The loop is stable at all periods tried, up to {duration(margin.max_period)}."
        )
    reach = (
        f"It turns unstable at {duration(limit)}, {margin.ratio:.3g} times that"
        if limit
        else f"No period up to {duration(margin.max_period)} makes it unstable"
    )
    return Statement(f"The loop is stable at a period of {period}. {reach}.", "stable", "good")


def headline(margin: SamplingMargin) -> str:
    limit = margin.first_unstable_period
    if limit is None and any(loads.reason for loads in margin.load_sets):
        return "unknown"
    text = _limit(limit, margin)
    if limit:
        text += f", {margin.ratio:.3g} times the period"
    if any(loads.reason for loads in margin.load_sets):
        text += ", under those loads that have an answer"
    return text + (" (by bisection on simulations)" if margin.method == "simulation" else "")


def _limit(limit: float | None, margin: SamplingMargin) -> str:
    if limit is None:
        return f"none up to {duration(margin.max_period)}"
    return duration(limit) if limit else "unstable at any δ"


def _row(loads: LoadSetMargin, summary: SamplingMargin) -> list[str]:
    surrogate = loads.surrogate
    return [
        duration(loads.time),
        "no answer" if loads.reason else _limit(loads.first_unstable_period, summary),
        _limit(surrogate.first_unstable_period, summary) if surrogate else quantity(None),
        quantity(loads.decay_rate, "1/s"),
        quantity(loads.continuous_decay_rate, "1/s"),
    ]


def _notes(summary: SamplingMargin) -> Iterator[str]:
    if summary.method == "simulation":
        yield (
            "The FMU gives no derivatives, so this comes from bisection on simulations, in strides "
            "of 30% from the scenario's period. A narrow unstable window can be missed."
        )
    elif summary.method:
        yield (
            f"The plant is linearized at each equilibrium by {summary.method}. The decay rate "
            "is the slowest mode's, at the scenario's period."
        )
    yield "The result is local: a large disturbance can upset a loop that is stable here."
    if summary.effects_left_out:
        yield f"Left out: {'; '.join(summary.effects_left_out)}."
    if neutral := max(loads.neutral_modes or 0 for loads in summary.load_sets):
        yield f"Modes that neither grow nor decay at any δ are no instability. There are {neutral}."


def _decay_panel(summary: MarginSummary, tables: Tables, loads: LoadSetMargin) -> Panel:
    decay = tables["decay"][tables["decay"]["load_time"] == loads.time]
    marks: list[Mark] = [Shade("y", -math.inf, 0, colour=RED)]
    for name, label, width, colour in (
        ("surrogate", "surrogate", 2.5, ORANGE),
        ("sampled", "true plant", 1.5, BLUE),
    ):
        if decay[name].notna().any():
            marks.append(
                Trace(decay["period"], decay[name], width=width, label=label, colour=colour)
            )
    if (continuous := loads.continuous_decay_rate) is not None:
        marks.append(ReferenceLine("y", continuous, "dotted", label="continuous", colour=BLACK))
    if "trials" in tables:
        trials = tables["trials"][tables["trials"]["load_time"] == loads.time]
        good, bad = (trials["period"][trials["stable"] == stable] for stable in (True, False))
        marks.append(Markers(good, 0 * good, label="simulated, stable", colour=GREEN))
        marks.append(Markers(bad, 0 * bad, "cross", label="simulated, unstable", colour=RED))
    marks.append(ReferenceLine("x", summary.period, label="your δ", colour=GREEN))
    title = f"Loads from {duration(loads.time)}"
    if limit := loads.first_unstable_period:
        marks.append(ReferenceLine("x", limit, "solid", label="first unstable δ", colour=RED))
        title += f": unstable from {duration(limit)}"

    rates = decay[["sampled", "surrogate"]]
    best = rates.max().max() if rates.notna().any(axis=None) else 1.0
    top = 1.3 * (max(best, continuous or 0) if best > 0 else abs(best) * 2 or 1.0)
    return Panel(marks, PERIOD_AXIS, Axis("decay rate (1/s)", limits=(-0.6 * top, top)), title)
