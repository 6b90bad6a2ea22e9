"""The charts of `kpcosim check`, and the one of them that `kpcosim run` shows."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from kpcosim.report.charts import (
    BLACK,
    BLUE,
    COLOURS,
    GREEN,
    GREY,
    ORANGE,
    RED,
    Axis,
    Chart,
    Mark,
    Panel,
    ReferenceLine,
    Shade,
    Trace,
)
from kpcosim.report.content import duration
from kpcosim.report.result import Tables
from kpcosim.studies.passivity.summary import Passivity

if TYPE_CHECKING:
    from pandas import DataFrame

_RUN_COLOURS = {"sampled": BLUE, "surrogate": ORANGE, "exact": GREEN}
_CLOSE_UP = 400  # windows
_LEAST_CLOSE_UP = 10  # windows before a gap, at which the close-up then ends
_GAP = 3.5  # periods between two windows: an event takes out two, and thinning more
_MOVING = 1e-9  # of the largest storage: less is the rest before the first event
_MOST_RESPONSES = 4
_TIME = Axis("time (s)", link="windows")


def check_charts(summary: Passivity, tables: Tables) -> Iterator[Chart]:
    if runs := _moving_runs(summary, tables):
        name, first = next(iter(runs.items()))
        yield _balance(name, first)
        marks = [_size(first, "storage", "storage S", GREY), *_of_runs(runs, "lyapunov")]
        caption = "The theorems say that it never rises between events, under the exact law."
        panel = Panel(marks, _TIME, Axis("Lyapunov function", log=True, decades=16))
        yield Chart("lyapunov", "The closed loop's Lyapunov function", caption, [panel])
        marks = [_size(first, "dissipation", "W", GREY), *_of_runs(runs, "residual")]
        caption = (
            f"|ΔS + W − Δuᵀz| beside the dissipation W of the {name} run. Windows over which a "
            "load or reference moves are left out."
        )
        panel = Panel(marks, _TIME, Axis("residual", log=True, decades=22))
        yield Chart("residual", "Residual of the dissipation identity", caption, [panel])
    if "load-condition" in tables:
        yield _load_condition(tables["load-condition"])
    if "frequency-response" in tables:
        yield _frequency_response(summary, tables["frequency-response"])


def run_charts(summary: Passivity, tables: Tables) -> Iterator[Chart]:
    runs = _moving_runs(summary, tables)
    if "frequency-response" in tables and not (runs and summary.passive):
        yield _frequency_response(summary, tables["frequency-response"])
    elif runs:
        name, first = next(iter(runs.items()))
        marks = [
            _size(first, "lyapunov", "Lyapunov function", BLACK),
            _size(first, "storage", "storage", GREY),
            _size(first, "supply", "|supply|", GREEN),
            _size(first, "dissipation", "dissipation", RED),
            *_of_runs(runs, "residual", "|residual|, "),
        ]
        caption = (
            f"The terms of ΔS = −W + Δuᵀz in the {name} run. What is left of that identity is "
            "round-off on the midpoint surrogate, and sampling's effect on the FMU."
        )
        panel = Panel(marks, _TIME, Axis(log=True, decades=22))
        yield Chart("dissipation", "Dissipation", caption, [panel])


def _moving_runs(summary: Passivity, tables: Tables) -> Tables:
    """The tables of the runs that have something to show, from where they begin to move."""
    runs = {}
    for name, run in summary.runs.items():
        if run.windows > 1 and not run.at_rest and run.largest_storage:
            table = tables[f"dissipation-{name}"]
            storage = table["storage"].to_numpy()
            first = int((storage > _MOVING * storage.max()).argmax())
            runs[name] = table[first:]
    return runs


def _size(table: "DataFrame", column: str, label: str, colour: str) -> Trace:
    return Trace(table["time"], abs(table[column]), width=0.9, label=label, colour=colour)


def _of_runs(runs: Tables, column: str, prefix: str = "") -> list[Trace]:
    return [_size(runs[name], column, prefix + name, _RUN_COLOURS[name]) for name in reversed(runs)]


def _balance(run: str, table: "DataFrame") -> Chart:
    steps = np.diff(table["time"][:_CLOSE_UP])
    gaps = np.flatnonzero(steps > _GAP * steps.min(initial=np.inf))
    count = gaps[0] + 1 if gaps.size and gaps[0] > _LEAST_CLOSE_UP else _CLOSE_UP
    table = table[:count]
    times = table["time"]
    x = Axis("time (s)", link="balance")
    rates = [
        Trace(times, table["supply"], label="supply Δuᵀz", colour=GREEN),
        Trace(times, table["dissipation"], label="dissipation W", colour=RED),
        Trace(times, table["storage_rate"], label="change ΔS"),
    ]
    # The fastest modes dwarf all else for a window or two.
    later = table[["supply", "dissipation", "storage_rate"]].to_numpy()[len(table) // 100 :]
    room = 0.15 * np.ptp(later)
    y = Axis("rate", limits=(later.min() - room, later.max() + room) if room > 0 else None)
    caption = (
        f"The {run} run, just after it begins to move. A passive plant keeps the change in "
        "storage below the supply. The first windows may be off the scale."
    )
    panels = [Panel([Trace(times, table["storage"])], x, Axis("storage S")), Panel(rates, x, y)]
    return Chart("balance", "Storage, supply and dissipation", caption, panels, height=2.2)


def _load_condition(table: "DataFrame") -> Chart:
    marks: list[Mark] = [ReferenceLine("y", 0, "solid", colour=BLACK)]
    for column, colour in zip(table.columns[1:], COLOURS, strict=False):
        label = f"node {column.partition('[')[2][:-1]}"
        marks.append(Trace(table["time"], table[column], label=label, colour=colour))
    caption = "G − P/V² at the nodes where it is least. It must stay above zero."
    panel = Panel(marks, Axis("time (s)", link="time"), Axis("G − P/V² (S)"))
    return Chart("load-condition", "Load condition", caption, [panel])


def _frequency_response(summary: Passivity, table: "DataFrame") -> Chart:
    assert summary.linearization
    known = [point for point in summary.linearization.points if point.passive is not None]
    gains: list[Mark] = []
    parts: list[Mark] = [ReferenceLine("y", 0, "solid", colour=BLACK)]
    failing_first = sorted(known, key=lambda point: bool(point.passive))
    for point, colour in zip(failing_first, COLOURS[:_MOST_RESPONSES], strict=False):
        rows = table[(table["time"] == point.time) & (table["gain"] > 0)]
        f = rows["frequency"]
        label = f"loads at {duration(point.time)}"
        gains.append(Trace(f, rows["gain"], label=label, colour=colour))
        parts.append(Trace(f, rows["real_part"] / rows["gain"], label=label, colour=colour))
        parts += [
            Shade("x", low or 0, high or math.inf, colour=colour) for low, high in point.bands
        ]
    caption = (
        "The least eigenvalue of the response's Hermitian part, over its gain: with one input, the "
        "cosine of the phase. This output fails where it is negative, which is shaded."
    )
    x = Axis("frequency (Hz)", log=True, link="frequency")
    panels = [Panel(gains, x, Axis("gain", log=True)), Panel(parts, x, Axis("real part over gain"))]
    return Chart("frequency-response", "Frequency response", caption, panels, height=2.2)
