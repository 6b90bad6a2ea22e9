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

_STYLES = {
    "continuous": Trace([], [], "dashed", label="continuous", colour=BLACK),
    "sampled": Trace([], [], label="sampled"),
}


def loop_statement(summary: MarginSummary) -> Iterator[Statement]:
    if summary.disk_margin:
        phase = summary.phase_margin
        gain = summary.gain_margin
        yield Statement(
            f"Its phase margin is {f'{phase:.3g}°' if phase else 'without limit'}, and its gain "
            f"margin {_factor(gain) if gain else 'without limit'}."
        )


def loop_tables(summary: MarginSummary, tables: Tables) -> Iterator[TextTable]:
    if summary.loop_margins_left_out:
        yield TextTable("Loop margins", [], [["left out", summary.loop_margins_left_out]])
    elif summary.disk_margin == 0:
        yield TextTable("Loop margins", [], [["none", "the loop is unstable"]])
    elif summary.tightest_input is not None:
        phase = summary.phase_margin
        gain = summary.gain_margin
        each = tables["loop-margins"]

        def row(name: str, text: str, key: str = "") -> list[str]:
            """With the input that has the value."""
            key = key or name.replace(" ", "_")
            inputs = each["input"][
                np.isclose(each[key], getattr(summary, key) or math.nan, 1e-9, 0)
            ]
            shown = len(inputs) and each["input"].max() > 1
            return [name, text + (f", at u[{inputs.iloc[0]:g}]" if shown else "")]

        rows = [
            row("phase margin", f"{phase:.3g}°" if phase else "no limit: the loop gain is never 1"),
            row("crossover frequency", quantity(summary.crossover_frequency, "Hz")),
            row("gain margin", _factor(gain) if gain else "no limit"),
            row("disk margin", quantity(summary.disk_margin, digits=3)),
        ]
        if fall := summary.gain_reduction_margin:
            rows.insert(3, row("gain may fall to", _factor(fall), "gain_reduction_margin"))
        note = "Each is the worst over the sets of loads, and over the inputs opened one at a time."
        yield TextTable("Loop margins", [], rows, [note])


def _factor(gain: float) -> str:
    return f"{gain:.4g} times ({20 * math.log10(gain):.3g} dB)"


def loop_charts(summary: MarginSummary, tables: Tables) -> Iterator[Chart]:
    if "bode" not in tables or not len(bode := tables["bode"]):
        return
    loads = f"under the loads from {duration(summary.tightest_time)} on"
    gains: list[Mark] = [ReferenceLine("y", 0.0, "dotted", colour=GREY)]
    phases: list[Mark] = [ReferenceLine("y", -180.0, "dotted", colour=GREY)]
    for name, style in _STYLES.items():
        if f"{name}_gain" in bode:
            decibels = 20 * np.log10(bode[f"{name}_gain"].clip(lower=1e-10))
            gains.append(replace(style, x=bode["frequency"], y=decibels))
            phases.append(replace(style, x=bode["frequency"], y=bode[f"{name}_phase"]))
    margins = tables["loop-margins"]
    own = margins[["load_time", "input"]] == [summary.tightest_time, summary.tightest_input]
    for crossover in margins["crossover_frequency"][own.all(axis=1)].dropna():
        for marks in (gains, phases):
            marks.append(ReferenceLine("x", crossover, label="crossover", colour=GREEN))
    frequency = Axis("frequency (Hz)", log=True, link="bode")
    yield Chart(
        "bode",
        "Bode plot of the loop",
        f"Opened at u[{summary.tightest_input}] with any other inputs closed, {loads}. That loop "
        "has the least disk margin. The plot ends at half the sampling frequency.",
        [Panel(gains, frequency, Axis("gain (dB)")), Panel(phases, frequency, Axis("phase (°)"))],
        height=2.6,
    )

    poles = tables["poles"]
    turn = np.linspace(0, math.tau, 721)
    outside = np.hypot(poles["real"], poles["imaginary"]) >= 1 + ROUND_OFF
    marks = [Trace(np.cos(turn), np.sin(turn), width=0.8, colour=GREY)]
    for label, chosen, colour in (("stable", ~outside, BLUE), ("unstable", outside, RED)):
        if chosen.any():
            x = poles["real"][chosen]
            y = poles["imaginary"][chosen]
            marks.append(Markers(x, y, "cross", label=label, colour=colour))
    yield Chart(
        "poles",
        "Poles of the sampled loop",
        f"At the scenario's period, {loads}. A pole outside the unit circle is unstable.",
        [Panel(marks, Axis("real part"), Axis("imaginary part"), square=True)],
        height=4.5,
    )
