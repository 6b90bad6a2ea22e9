"""The loop margins in the report of `kpcosim margin`: their table, the Bode plot and the poles."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kpcosim.analysis.linear.linear_loop import ROUND_OFF
from kpcosim.base.signals import Vector
from kpcosim.report.annotations import as_annotations
from kpcosim.report.charts import (
    BLACK,
    BLUE,
    COLOURS,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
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
from kpcosim.studies.margin.summary import MarginSummary, TightestLoop

if TYPE_CHECKING:
    from pandas import DataFrame

_LEAST_GAIN = 1e-10  # a zero at half the sampling frequency has no logarithm
_SAME_MARGIN = 1e-9  # by which those of two loops may differ, as a share
_ON_THE_CURVE = 3.0  # dB, by which the plot's points may miss the gain at a sharp resonance
_LOOP_COLOURS = (BLUE, ORANGE, COLOURS[5], GREY)
_MARGIN_COLOURS = {"phase_margin": GREEN, "gain_margin": RED, "gain_reduction_margin": PURPLE}


def loop_statement(summary: MarginSummary) -> Iterator[Statement]:
    if not summary.disk_margin:
        return
    phase = f"{summary.phase_margin:.3g}°" if summary.phase_margin else "without limit"
    gain = _factor(summary.gain_margin) if summary.gain_margin else "without limit"
    subject = "Its" if summary.opened_at == "u" else f"Opened at {summary.opened_at}, its"
    text = f"{subject} phase margin is {phase}, and its gain margin {gain}."
    if summary.measurement:
        text += f" They are measured with a test signal, to about {summary.measurement.accuracy}."
    yield Statement(text)


def loop_tables(summary: MarginSummary, tables: Tables) -> Iterator[TextTable]:
    if summary.loop_margins_left_out:
        yield TextTable("Loop margins", [], [["left out", summary.loop_margins_left_out]])
    elif summary.disk_margin == 0:
        yield TextTable("Loop margins", [], [["none", "the loop is unstable"]])
    elif summary.tightest_input is not None:
        signal = summary.opened_at
        notes = [
            f"Each is the worst over the sets of loads, and over the elements of {signal} opened "
            "one at a time."
        ]
        if measurement := summary.measurement:
            notes.append(
                f"They are measured, with a test signal of up to {measurement.amplitude:.3g} rms "
                f"in {signal}. Half that signal gives the same to {measurement.accuracy}."
            )
        yield TextTable("Loop margins", [], _margin_rows(summary, tables), notes)


class OpenedLoop(NamedTuple):
    """The loop under one set of loads, opened at one input."""

    load_time: float
    input: int
    """From 1."""


def named_loops(summary: TightestLoop, margins: "DataFrame") -> dict[str, OpenedLoop]:
    """The loop that has each of the summary's margins, by its key. Ties go to the same loop."""
    assert summary.tightest_time is not None and summary.tightest_input is not None
    named = {"disk_margin": OpenedLoop(summary.tightest_time, summary.tightest_input)}
    for key in ("phase_margin", "gain_margin", "gain_reduction_margin"):
        value = getattr(summary, key) or math.nan
        rows = margins[np.isclose(margins[key], value, rtol=_SAME_MARGIN, atol=0)]
        loops = list(map(OpenedLoop, rows["load_time"], map(int, rows["input"])))
        if loops:
            named[key] = next((loop for loop in named.values() if loop in loops), loops[0])
    return named


def _name(loop: OpenedLoop, margins: "DataFrame", signal: str) -> str:
    """By what sets it apart from the others. Empty if there is no other."""
    parts = []
    if margins["input"].nunique() > 1:
        parts.append(f"at {signal}[{loop.input}]")
    if margins["load_time"].nunique() > 1:
        parts.append(f"under the loads from {duration(loop.load_time)} on")
    return " ".join(parts)


def _margin_rows(summary: MarginSummary, tables: Tables) -> list[list[str]]:
    margins = tables["loop-margins"]
    named = named_loops(summary, margins)

    def row(label: str, key: str, text: str) -> list[str]:
        if key in named and (name := _name(named[key], margins, summary.opened_at)):
            text += f", {name}"
        return [label, text]

    phase = "no limit: the loop gain is never 1"
    if summary.phase_margin:
        phase = f"{summary.phase_margin:.3g}°"
    gain = _factor(summary.gain_margin) if summary.gain_margin else "no limit"
    crossover = quantity(summary.crossover_frequency, "Hz")
    rows = [
        row("phase margin", "phase_margin", phase),
        row("crossover frequency", "phase_margin", crossover),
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
    yield _bode_chart(summary, tables)
    if "poles" in tables:
        yield _pole_chart(tables, loads)


def _bode_chart(summary: MarginSummary, tables: Tables) -> Chart:
    """Of each loop that the table names, with the margin that it has."""
    margins = tables["loop-margins"]
    named = named_loops(summary, margins)
    responses = _responses(named, tables)
    gains: list[Mark] = [ReferenceLine("y", 0.0, "dotted", colour=GREY)]
    phases: list[Mark] = [ReferenceLine("y", -180.0, "dotted", colour=GREY)]
    for (loop, bode), colour in zip(responses.items(), _LOOP_COLOURS, strict=False):
        name = _name(loop, margins, summary.opened_at)
        styles = {"sampled": Trace([], [], label=f"sampled {name}".strip(), colour=colour)}
        if loop == named["disk_margin"] and "continuous_gain" in bode:
            label = f"continuous {name}".strip()
            styles = {"continuous": Trace([], [], "dashed", label=label, colour=BLACK)} | styles
        for run, style in styles.items():
            gains.append(replace(style, x=bode["frequency"], y=_decibels(bode[f"{run}_gain"])))
            phases.append(replace(style, x=bode["frequency"], y=bode[f"{run}_phase"]))

    for key, loop in named.items():
        if summary.disk_margin and loop in responses and key in _MARGIN_COLOURS:
            on_gain, on_phase = _margin_marks(summary, key, responses[loop])
            gains += as_annotations(on_gain)
            phases += as_annotations(on_phase)
    caption = (
        f"Each loop that the table names, opened at {summary.opened_at} with all else closed. A "
        "bar is a margin. The plot ends at half the sampling frequency."
    )
    if summary.measurement:
        caption += " It is measured, and leaves out where the gain is lost in the noise."
    if missing := [key.replace("_", " ") for key, loop in named.items() if loop not in responses]:
        caption += f" This result lacks the curve of the loop with the {' and '.join(missing)}."
    frequency = Axis("frequency (Hz)", log=True, link="bode")
    panels = [
        Panel(gains, frequency, Axis("gain (dB)")),
        Panel(phases, frequency, Axis("phase (°)")),
    ]
    return Chart("bode", "Bode plot of the loop", caption, panels, height=2.6)


def _responses(named: dict[str, OpenedLoop], tables: Tables) -> dict[OpenedLoop, "DataFrame"]:
    responses = {named["disk_margin"]: tables["bode"]}
    if "bode-others" in tables:
        others = tables["bode-others"]
        for loop in named.values():
            rows = others[(others["load_time"] == loop.load_time) & (others["input"] == loop.input)]
            if len(rows):
                responses[loop] = rows
    return responses


def _hertz(frequency: float) -> str:
    rounded = float(f"{frequency:.3g}")
    return quantity(rounded / 1000, "kHz") if rounded >= 1000 else quantity(rounded, "Hz")


def _decibels(gain: ArrayLike) -> Vector:
    known: Vector = np.asarray(gain, dtype=float).clip(min=_LEAST_GAIN)
    return 20 * np.log10(known)


def _margin_marks(
    summary: MarginSummary, key: str, bode: "DataFrame"
) -> tuple[list[Mark], list[Mark]]:
    """For the gain and for the phase: a bar as long as the margin, and a line at its frequency."""
    margin = getattr(summary, key)
    is_phase = key == "phase_margin"
    frequency = summary.crossover_frequency if is_phase else _phase_crossover(bode, 1 / margin)
    if not frequency:
        return [], []
    if is_phase:
        phase = np.interp(np.log(frequency), np.log(bode["frequency"]), bode["sampled_phase"])
        critical = 360 * math.floor(phase / 360) + 180  # the nearest angle at which L is negative
        ends = [critical, critical + math.copysign(margin, phase - critical)]
        label = f"phase margin: {margin:.3g}° at {_hertz(frequency)}"
    else:
        ends = [0.0, -20 * math.log10(margin)]
        words = "gain margin" if key == "gain_margin" else "gain may fall by"
        label = f"{words}: {abs(ends[1]):.3g} dB at {_hertz(frequency)}"
    colour = _MARGIN_COLOURS[key]
    line = ReferenceLine("x", frequency, "dotted", label=label, colour=colour)
    bar = Trace([frequency] * 2, ends, width=3, label=label, colour=colour)
    if is_phase:
        return [line], [ReferenceLine("y", ends[0], "dotted", colour=GREY), line, bar]
    return [line, bar], [line]


def _phase_crossover(bode: "DataFrame", gain: float) -> float | None:
    """In Hz: where L is negative and has this gain. None if the plot does not reach there.

    L is real at both ends too: at 0 Hz and at half the sampling frequency.
    """
    logarithms = np.log(bode["frequency"].to_numpy())
    turns = (bode["sampled_phase"].to_numpy() + 180) / 360  # a whole number where L is negative
    whole = np.floor(turns)
    before = np.flatnonzero(np.diff(whole))
    passed = np.maximum(whole[before], whole[before + 1])
    places = before + (passed - turns[before]) / np.diff(turns)[before]
    rows = np.arange(len(turns))
    ends = rows[[0, -1]]
    places = np.append(places, ends[np.cos(math.tau * turns[ends]) > 0])
    errors = abs(np.interp(places, rows, _decibels(bode["sampled_gain"])) - _decibels(gain))
    if not (errors < _ON_THE_CURVE).any():
        return None
    return float(np.exp(np.interp(places[np.nanargmin(errors)], rows, logarithms)))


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
