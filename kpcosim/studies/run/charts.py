"""The figures of a run's signals: the paper's, a close-up after each event, and the gaps."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from kpcosim.report.content import Chart, duration
from kpcosim.report.drawing import COLOURS, legend, plain, thinned
from kpcosim.report.result import Tables
from kpcosim.signals import Matrix, Vector
from kpcosim.studies.run.summary import RunSummary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TITLES = {
    "V": "Voltages",
    "I": "Currents",
    "I_line": "Line currents",
    "y": "Outputs",
    "x": "States",
}
_MOST_CURVES = len(COLOURS) - 1
_MOST_CLOSE_UPS = 12
_MOST_PANELS = 6
_CLOSE_UP_SAMPLES = 40


def signal_charts(summary: RunSummary, tables: Tables) -> Iterator[Chart]:
    plots = _Plots(summary, tables)
    if not plots.runs:
        return
    label, units = summary.run_label(plots.main), summary.units
    outputs = [name for name in units if name != "u" and plots.has(plots.main, name)]
    for name in [name for name in ("V", "I", "y") if name in outputs]:
        extra = ", with their mean and the reference" if name == "V" else ""
        caption = f"The {label} run{extra}.{plots.crowd_note(name)}"
        yield Chart(_TITLES[name].lower(), _TITLES[name], caption, partial(plots.output, name))
    others = [name for name in outputs if name not in ("V", "I", "y")][:_MOST_PANELS]
    if others:
        draw = partial(plots.panels, plots.main, others)
        yield Chart(
            "other-outputs", "Other outputs", f"The {label} run.", draw, 1 + 1.8 * len(others)
        )

    caption = f"Solid: {label}." + (f" Dotted: {plots.other_label}." if plots.other else "")
    if summary.scenario["sampling"].get("pwm"):
        caption += " Under PWM, the mean over each period."
    yield Chart("inputs", "Inputs", caption + plots.crowd_note("u"), plots.inputs)

    if "driven" in tables and summary.scenario.get("profiles"):
        names = list(dict.fromkeys(c.partition("[")[0] for c in tables["driven"].columns[1:]))
        draw = partial(plots.panels, "driven", names[:_MOST_PANELS])
        caption = "What profiles and events drive, the same in every run."
        yield Chart(
            "driven", "Loads and references", caption, draw, 1 + 1.8 * len(names[:_MOST_PANELS])
        )
    yield from _close_ups(plots)
    if len(plots.runs) > 1 and plots.main == "sampled":
        caption = (
            "The largest difference from the sampled run among the nodes, at each recorded time."
        )
        yield Chart("gaps", "Gaps over time", caption, plots.gaps, 5.4)


def _close_ups(plots: "_Plots") -> Iterator[Chart]:
    times, period = plots.times(plots.main), plots.period
    events = [t for t in plots.summary.event_times if t < times[-1]]
    for number, time in enumerate((events or [0.0])[:_MOST_CLOSE_UPS], 1):
        soon = times[(times >= time) & (times <= time + 10 * period)]
        caption = "Left: the response. Right: its first samples, with the steps of the hold."
        if len(soon) < 3 or np.diff(soon).max() > 1.001 * period:
            caption += " Not every sample was recorded here: set simulation.record_detail."
        if number == _MOST_CLOSE_UPS < len(events):
            caption += f" The {len(events) - number} later events have no close-up."
        title = f"After the event at {duration(time)}" if events else "After the start"
        if len(times) > 1:
            yield Chart(f"close-up-{number}", title, caption, partial(plots.close_up, time), 5.6)


class _Plots:
    def __init__(self, summary: RunSummary, tables: Tables) -> None:
        self.summary, self.tables = summary, tables
        self.period: float = self.summary.scenario["sampling"]["period"]
        self.runs = [name for name, run in self.summary.runs.items() if run.rows]
        self.main = self.runs[0] if self.runs else ""
        self.other = "continuous" if "continuous" in self.runs[1:] else ""
        self.other_label = self.summary.run_label(self.other) if self.other else ""

    def columns(self, table: str, name: str) -> list[str]:
        return [column for column in self.tables[table].columns if column.partition("[")[0] == name]

    def has(self, table: str, name: str) -> bool:
        return table in self.tables and bool(self.columns(table, name))

    def times(self, table: str) -> Vector:
        return self.tables[table]["time"].to_numpy(dtype=float)

    def values(self, table: str, name: str) -> Matrix:
        return self.tables[table][self.columns(table, name)].to_numpy(dtype=float)

    def felt(self, table: str, name: str) -> Matrix:
        """Under PWM an input is compared by its mean."""
        return self.values(table, "u_mean" if name == "u" and self.has(table, "u_mean") else name)

    def crowd_note(self, name: str) -> str:
        count = len(self.columns(self.main, name))
        return f" The band spans all {count}; the curves move most." * (count > _MOST_CURVES)

    def output(self, name: str, figure: "Figure") -> None:
        axes = figure.subplots()
        times, values = self.times(self.main), self.values(self.main, name)
        self._curves(axes, self.main, name)
        if name == "V":
            if (reference := self._reference(len(times))) is not None:
                lines = axes.plot(
                    *thinned(times, reference), color="#00a5b8", linewidth=1, zorder=3
                )
                lines[0].set_label("reference")
            if values.shape[1] > 1:
                axes.plot(*thinned(times, values.mean(axis=1)), "k--", linewidth=1, label="mean")
        self._finish(axes, name)

    def panels(self, table: str, names: list[str], figure: "Figure") -> None:
        for axes, name in zip(figure.subplots(len(names), squeeze=False)[:, 0], names, strict=True):
            self._curves(axes, table, name)
            self._finish(axes, name, last=name == names[-1])

    def inputs(self, figure: "Figure") -> None:
        axes = figure.subplots()
        shown = self._curves(axes, self.main, "u", drawstyle="steps-post")
        if self.other:
            times, values = thinned(self.times(self.other), self.values(self.other, "u")[:, shown])
            axes.plot(times, values, "k:", linewidth=0.9)[0].set_label(self.other_label)
        self._finish(axes, "u")

    def close_up(self, event: float, figure: "Figure") -> None:
        watched = next(name for name in ("V", "y", "I") if self.has(self.main, name))
        near = _CLOSE_UP_SAMPLES * self.period
        wide = max(self.summary.scenario["simulation"]["record_detail"], 5 * near)
        times = self.times(self.main)
        early = self.felt(self.main, "u")[(times >= event) & (times <= event + wide)]
        node = int(np.ptp(early, axis=0).argmax()) if len(early) else 0
        scale, unit = (1e3, "ms") if wide < 2 else (1.0, "s")
        grid = figure.subplots(2, 2, sharex="col")
        for name, row in zip((watched, "u"), grid, strict=True):
            element = min(node, len(self.columns(self.main, name)) - 1)
            for axes, span in zip(row, (wide, near), strict=True):
                for run in (run for run in self.runs if self.has(run, name)):
                    t = self.times(run) - event
                    inside = (t >= -span / 20) & (t <= span * 1.0001)
                    style = self._close_up_style(run, name, span == near and inside.sum() < 100)
                    axes.plot(
                        *thinned(scale * t[inside], self.felt(run, name)[inside, element]), **style
                    )
            row[0].set_ylabel(self._label(name, self.columns(self.main, name)[element]))
        for axes in grid[1]:
            axes.set_xlabel(f"time from {duration(event)} ({unit})")
        figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper right", ncols=3)

    def gaps(self, figure: "Figure") -> None:
        names = [n for n in ("V", "I", "y", "u") if any(n in g for g in self.summary.gaps.values())]
        for axes, name in zip(
            figure.subplots(len(names), sharex=True, squeeze=False)[:, 0], names, strict=True
        ):
            own, largest = self.felt("sampled", name), 0.0
            for run in (run for run in self.runs[1:] if name in self.summary.gaps[run]):
                other = self.felt(run, name)
                rows = min(len(own), len(other))
                gap = abs(own[:rows] - other[:rows]).max(axis=1)
                largest = max(largest, gap.max())
                label = f"sampled − {self.summary.run_label(run)}"
                colour = COLOURS[1 if run == "continuous" else 2]
                axes.plot(
                    *thinned(self.times(run)[:rows], gap), color=colour, linewidth=0.8, label=label
                )
            if largest > 0:
                axes.set_yscale("log")
                axes.set_ylim(largest * 1e-6, largest * 3)
                axes.minorticks_off()
            axes.set_ylabel(self._label(name, f"gap in {name}"))
        legend(figure.axes[0])
        figure.axes[-1].set_xlabel("time (s)")

    def _close_up_style(self, run: str, name: str, dots: bool) -> dict[str, Any]:
        style: dict[str, Any] = {"label": self.summary.run_label(run)}
        if run == "continuous":
            return style | {"color": "k", "linestyle": ":", "zorder": 4}
        if name == "u":
            style["drawstyle"] = "steps-post"
        elif dots and run == "sampled":
            style |= {"marker": "o", "markersize": 2.5}
        if run == "surrogate":
            return style | {"color": COLOURS[4], "linewidth": 3, "alpha": 0.45, "zorder": 1}
        return style | {"color": COLOURS[0]}

    def _curves(self, axes: "Axes", table: str, name: str, drawstyle: str = "default") -> list[int]:
        """Draws a signal's elements, or of many only those that move most. Returns which."""
        times, values = thinned(self.times(table), self.felt(table, name))
        shown = list(range(values.shape[1]))
        if len(shown) > _MOST_CURVES:
            shown = sorted(np.argsort(-np.ptp(values, axis=0))[:4].tolist())
            axes.fill_between(
                times, values.min(axis=1), values.max(axis=1), color="#d9dde2", label="all"
            )
        labels = self.columns(table, name)
        for i, colour in zip(shown, COLOURS, strict=False):
            axes.plot(
                times, values[:, i], color=colour, drawstyle=drawstyle, label=plain(labels[i])
            )
        return shown

    def _reference(self, rows: int) -> Matrix | None:
        """The distinct courses of the voltage reference."""
        first = self.summary.references.get("voltage_reference")
        if first is None:
            return None
        moving = self.has("driven", "voltage_reference")
        course = self.values("driven", "voltage_reference")[:rows] if moving else np.array([first])
        distinct = np.unique(course, axis=1)[:, :_MOST_CURVES]
        return np.broadcast_to(distinct, (rows, distinct.shape[1]))

    def _label(self, name: str, text: str) -> str:
        unit = self.summary.units.get(name)
        return plain(f"{text} ({unit})" if unit else text)

    def _finish(self, axes: "Axes", name: str, *, last: bool = True) -> None:
        low, high = axes.get_ylim()
        if high - low < (least := 1e-5 * max(abs(low), abs(high))):  # else round-off fills the plot
            axes.set_ylim(low - least, high + least)
        axes.set_ylabel(self._label(name, name))
        if last:
            axes.set_xlabel("time (s)")
        legend(axes)
