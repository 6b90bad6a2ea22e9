"""The result of `kpcosim margin`."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from kpcosim.analysis.verdict.stability import Stability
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
from kpcosim.studies.margin.loop_report import loop_charts, loop_statement, loop_tables
from kpcosim.studies.margin.summary import LoadSetMargin, MarginSummary, SamplingMargin, ScenarioRun
from kpcosim.studies.wording import (
    Periods,
    lost_load_statements,
    periods_of,
    unrest_statement,
    verdict_statement,
    worst_first,
)

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_PANELS = 3


class MarginResult(Result):
    record_type = MarginSummary
    record: MarginSummary
    file_patterns = """
        decay.csv trials.csv loop-margins.csv bode.csv bode-others.csv poles.csv
        decay.png bode.png poles.png
    """

    @property
    def first_unstable_period(self) -> float | None:
        """In seconds, the least over the scenario's sets of loads. None if none was found."""
        return self.record.first_unstable_period

    @property
    def decay(self) -> "DataFrame":
        """The decay rate against the period."""
        return self.tables["decay"]

    def answer(self) -> Iterator[Statement]:
        summary = self.record
        run = summary.run
        periods = periods_of(summary.scenario)
        margins = []
        if summary.stability:
            upset = run is not None and run.upset
            margins.append(verdict_statement(summary.stability, periods, upset=upset))
        if statement := margin_statement(summary, summary.stability, periods):
            margins.append(statement)
        margins += loop_statement(summary)
        if run is None:
            yield from margins
            return
        topics = [*lost_load_statements(run.lost_loads, run.end_time)]
        if summary.stability and summary.stability.verdict == "unstable":
            topics += [margins, _run_statements(run)]  # the cause before its effect
        else:
            topics += [_run_statements(run), margins]
        yield from worst_first(topics)

    def text_tables(self) -> Iterator[TextTable]:
        summary = self.record
        periods = periods_of(summary.scenario)
        rows = [
            ["first unstable period", headline(summary, periods)],
            ["shortest period" if periods.differ else "period", duration(summary.period)],
        ]
        if summary.delay_periods:
            rows.append(["delay", f"{summary.delay_periods:g} δ, at every δ"])
        notes = []
        if periods.differ:
            notes.append(
                "δ is the shortest period. All periods and offsets change in step with it."
            )
        yield TextTable("Sampling margin", [], rows, notes)
        yield from loop_tables(summary, self.tables)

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
        yield from loop_charts(self.record, self.tables)


def _run_statements(run: ScenarioRun) -> list[Statement]:
    """Nothing, if the scenario's own run ends well."""
    subject = "The scenario's own run"
    if run.status is None:
        text = f"{subject} was not made, so it may not survive its events. {run.message}"
        return [Statement(f"{text} 'kpcosim run' makes it.", "run not made")]
    if run.status == "diverged":
        text = f"{subject} diverged, and does not survive its events: {run.message}"
        return [Statement(text, "run diverged", "bad")]
    if run.status == "failed":
        return [Statement(f"{subject} failed: {run.message}", "run failed", "bad")]
    return [unrest_statement(subject, run.unrest)] if run.unrest else []


def margin_statement(
    margin: SamplingMargin, stability: Stability | None, periods: Periods
) -> Statement | None:
    """What follows the verdict. A result of an earlier version has none."""
    limit = margin.first_unstable_period
    if limit is None and any(loads.reason for loads in margin.load_sets):
        return None
    if limit is None and periods.differ:
        return Statement(f"It is not unstable up to {_all_periods(margin, margin.max_period)}.")
    if limit is None:
        return Statement(f"No period up to {duration(margin.max_period)} makes it unstable.")
    if limit > margin.period:
        where = f"{duration(limit)}, {margin.ratio:.3g} times the period"
        if periods.differ:
            where = _all_periods(margin, limit)
        return Statement(f"It turns unstable at {where}.")

    text = "Faster sampling does not make it stable."
    shorter = "much shorter periods"
    if limit and periods.differ:
        shorter = _all_periods(margin, limit)
        text = f"It is stable below {shorter}."
    elif limit:
        shorter = f"the shorter {duration(limit)}"
        text = f"It is stable below {duration(limit)}."
    if stability is None:
        return Statement(text, "past the margin", "bad")
    if stability.verdict != "stable":
        return Statement(text)
    return Statement(f"But it is unstable at {shorter}.", "past the margin", "doubtful")


def _all_periods(margin: SamplingMargin, shortest: float) -> str:
    factor = shortest / margin.period
    return f"{factor:.3g} times all its periods, where the shortest is {duration(shortest)}"


def headline(margin: SamplingMargin, periods: Periods) -> str:
    limit = margin.first_unstable_period
    if limit is None and any(loads.reason for loads in margin.load_sets):
        return "unknown"
    text = _limit(limit, margin)
    if limit and periods.differ:
        text += f" for the shortest, at {margin.ratio:.3g} times all periods"
    elif limit:
        text += f", {margin.ratio:.3g} times the period"
    if any(loads.reason for loads in margin.load_sets):
        text += ", under those loads that have an answer"
    if margin.method == "simulation":
        text += " (by bisection on simulations)"
    return text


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
            "This comes from bisection on measured verdicts, in strides "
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
        known = decay[decay[name].notna()]
        if len(known):
            marks.append(
                Trace(known["period"], known[name], width=width, label=label, colour=colour)
            )
    continuous = loads.continuous_decay_rate
    if continuous is not None:
        marks.append(ReferenceLine("y", continuous, "dotted", label="continuous", colour=BLACK))
    if "trials" in tables:
        trials = tables["trials"][tables["trials"]["load_time"] == loads.time]
        is_stable = trials["stable"].astype(bool)
        good = trials["period"][is_stable]
        bad = trials["period"][~is_stable]
        marks.append(Markers(good, 0 * good, label="simulated, stable", colour=GREEN))
        marks.append(Markers(bad, 0 * bad, "cross", label="simulated, unstable", colour=RED))
    marks.append(ReferenceLine("x", summary.period, label="your δ", colour=GREEN))
    title = f"Loads from {duration(loads.time)}"
    if limit := loads.first_unstable_period:
        marks.append(ReferenceLine("x", limit, "solid", label="first unstable δ", colour=RED))
        title += f": unstable from {duration(limit)}"

    rates = decay[["sampled", "surrogate"]]
    best = rates.max().max() if rates.notna().any(axis=None) else 1.0
    size = max(best, continuous or 0) if best > 0 else 2 * abs(best)
    # Past its limit the curve falls steeply, and would flatten the stable part if it set the scale.
    top = 1.3 * (size or 1.0)
    return Panel(marks, PERIOD_AXIS, Axis("decay rate (1/s)", limits=(-0.6 * top, top)), title)
