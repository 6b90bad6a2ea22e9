"""The loop margins in the report of `kpcosim margin`: their table, the Bode plot and the poles."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kpcosim.analysis.linear.linear_loop import ROUND_OFF
from kpcosim.report.charts import (
    BLACK,
    BLUE,
    GREEN,
    GREY,
    RED,
    Axis,
    Chart,
    Mark,
    Markers,
    Panel,
    ReferenceLine,
    Trace,
)
from kpcosim.report.content import Statement, TextTable, duration, quantity
from kpcosim.report.result import Tables
from kpcosim.studies.margin.summary import MarginSummary

_LEAST_GAIN = 1e-10  # a zero at half the sampling frequency has no logarithm
_STYLES = {
    "continuous": Trace([], [], "dashed", label="continuous", colour=BLACK),
    "sampled": Trace([], [], label="sampled"),
}


def loop_statement(summary: MarginSummary) -> Iterator[Statement]:
    if not summary.disk_margin:
        return
    phase = f"{summary.phase_margin:.3g}°" if summary.phase_margin else "without limit"
    gain = _factor(summary.gain_margin) if summary.gain_margin else "without limit"
    yield Statement(f"Its phase margin is {phase}, and its gain margin {gain}.")


def loop_tables(summary: MarginSummary, tables: Tables) -> Iterator[TextTable]:
    if summary.loop_margins_left_out:
        yield TextTable("Loop margins", [], [["left out", summary.loop_margins_left_out]])
    elif summary.disk_margin == 0:
        yield TextTable("Loop margins", [], [["none", "the loop is unstable"]])
    elif summary.tightest_input is not None:
        note = "Each is the worst over the sets of loads, and over the inputs opened one at a time."
        yield TextTable("Loop margins", [], _margin_rows(summary, tables), [note])


def _margin_rows(summary: MarginSummary, tables: Tables) -> list[list[str]]:
    by_input = tables["loop-margins"]

    def row(label: str, key: str, text: str) -> list[str]:
        """With the input that has the value, if there are several."""
        value = getattr(summary, key) or math.nan
        inputs = by_input["input"][np.isclose(by_input[key], value, rtol=1e-9, atol=0)]
        if len(inputs) and by_input["input"].max() > 1:
            text += f", at u[{inputs.iloc[0]:g}]"
        return [label, text]

    phase = "no limit: the loop gain is never 1"
    if summary.phase_margin:
        phase = f"{summary.phase_margin:.3g}°"
    gain = _factor(summary.gain_margin) if summary.gain_margin else "no limit"
    crossover = quantity(summary.crossover_frequency, "Hz")
    rows = [
        row("phase margin", "phase_margin", phase),
        row("crossover frequency", "crossover_frequency", crossover),
        row("gain margin", "gain_margin", gain),
    ]
    if fall := summary.gain_reduction_margin:
        rows.append(row("gain may fall to", "gain_reduction_margin", _factor(fall)))
    rows.append(row("disk margin", "disk_margin", quantity(summary.disk_margin, digits=3)))
    return rows


def _factor(gain: float) -> str:
    return f"{gain:.4g} times ({20 * math.log10(gain):.3g} dB)"


def loop_charts(summary: MarginSummary, tables: Tables) -> Iterator[Chart]:
    if "bode" not in tables or not len(tables["bode"]):
        return
    loads = f"under the loads from {duration(summary.tightest_time)} on"
    yield _bode_chart(summary, tables, loads)
    yield _pole_chart(tables, loads)


def _bode_chart(summary: MarginSummary, tables: Tables, loads: str) -> Chart:
    bode = tables["bode"]
    gains: list[Mark] = [ReferenceLine("y", 0.0, "dotted", colour=GREY)]
    phases: list[Mark] = [ReferenceLine("y", -180.0, "dotted", colour=GREY)]
    for name, style in _STYLES.items():
        if f"{name}_gain" in bode:
            decibels = 20 * np.log10(bode[f"{name}_gain"].clip(lower=_LEAST_GAIN))
            gains.append(replace(style, x=bode["frequency"], y=decibels))
            phases.append(replace(style, x=bode["frequency"], y=bode[f"{name}_phase"]))
    margins = tables["loop-margins"]
    is_plotted = margins["load_time"] == summary.tightest_time
    is_plotted &= margins["input"] == summary.tightest_input
    for crossover in margins["crossover_frequency"][is_plotted].dropna():
        for marks in (gains, phases):
            marks.append(ReferenceLine("x", crossover, label="crossover", colour=GREEN))
    frequency = Axis("frequency (Hz)", log=True, link="bode")
    return Chart(
        "bode",
        "Bode plot of the loop",
        f"Opened at u[{summary.tightest_input}] with any other inputs closed, {loads}. That loop "
        "has the least disk margin. The plot ends at half the sampling frequency.",
        [Panel(gains, frequency, Axis("gain (dB)")), Panel(phases, frequency, Axis("phase (°)"))],
        height=2.6,
    )


def _pole_chart(tables: Tables, loads: str) -> Chart:
    poles = tables["poles"]
    turn = np.linspace(0, math.tau, 721)
    outside = np.hypot(poles["real"], poles["imaginary"]) >= 1 + ROUND_OFF
    marks: list[Mark] = [Trace(np.cos(turn), np.sin(turn), width=0.8, colour=GREY)]
    for label, chosen, colour in (("stable", ~outside, BLUE), ("unstable", outside, RED)):
        if chosen.any():
            x = poles["real"][chosen]
            y = poles["imaginary"][chosen]
            marks.append(Markers(x, y, "cross", label=label, colour=colour))
    return Chart(
        "poles",
        "Poles of the sampled loop",
        f"At the scenario's period, {loads}. A pole outside the unit circle is unstable.",
        [Panel(marks, Axis("real part"), Axis("imaginary part"), square=True)],
        height=4.5,
    )
