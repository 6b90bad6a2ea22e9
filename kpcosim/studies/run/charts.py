"""The charts of a run's signals: the paper's, a close-up after each event, and the gaps."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from kpcosim.base.signals import Role, Vector, main_outputs, role_of, signal_of, signal_with
from kpcosim.report.charts import (
    BLACK,
    GREEN,
    GREY,
    RED,
    Axis,
    Chart,
    Mark,
    Panel,
    ReferenceLine,
    Trace,
    with_unit,
)
from kpcosim.report.content import duration
from kpcosim.report.result import Tables
from kpcosim.report.signals import (
    MOST_TRACES,
    is_held,
    signal_columns,
    signal_marks,
    signal_times,
    signal_values,
)
from kpcosim.simulation.regulation import REFERENCE
from kpcosim.studies.run.summary import RunSummary

_TITLES = {Role.VOLTAGE: "Voltages", Role.CURRENT: "Currents", Role.OTHER: "Outputs"}
_CLOSE_UP_STYLES = {
    "surrogate": Trace([], [], colour="#f4d48c", width=3),
    "sampled": Trace([], []),
    "continuous": Trace([], [], colour=BLACK, dash="dotted"),
}
_MOST_CLOSE_UPS = 12
_MOST_PANELS = 6
_CLOSE_UP_SAMPLES = 40  # so few that each step of the hold shows
_MOST_DOTS = 100
_PERIOD_SLACK = 1.001  # rows that are a period apart differ by that and their rounding


class SignalCharts:
    def __init__(self, summary: RunSummary, tables: Tables) -> None:
        self.summary = summary
        self.tables = tables
        self.period = summary.period
        self.runs = [name for name, run in summary.runs.items() if run.rows]
        # If the first run has ended early, how it did is what matters.
        end = tables[self.runs[0]]["time"].iloc[-1] if self.runs else 0.0
        limits = (0.0, float(end)) if end else None
        events = [0.0, *summary.event_times]
        self.time = Axis("time (s)", limits=limits, link="time", events=events)

    def __iter__(self) -> Iterator[Chart]:
        if not self.runs:
            return
        yield from self._outputs()
        caption = (
            "Under PWM, the mean over each period." if self.summary.scenario.sampling.pwm else ""
        )
        yield Chart("inputs", "Inputs", caption, self._input_panels())
        yield from self._between_controllers()
        if "driven" in self.tables and self.summary.scenario.profiles:
            yield self._driven()
        yield from self._close_ups()
        yield from self._gaps()

    def _outputs(self) -> Iterator[Chart]:
        recorded = [name for name in self.summary.units if self._has(self.runs[0], name)]
        main = main_outputs(recorded)
        for name in main:
            title = _TITLES[role_of(name)]
            yield Chart(title.lower(), title, "", [self._panel(name)])
        others = [name for name in recorded if name not in main and role_of(name) is not Role.INPUT]
        if others:
            panels = [self._panel(name) for name in others[:_MOST_PANELS]]
            title = "Line currents" if others == ["I_line"] else "Other outputs"
            yield Chart("other-outputs", title, "", panels, height=2.2)

    def _between_controllers(self) -> Iterator[Chart]:
        drivers = {each.signal: each for each in self.summary.controllers if each.drives != "u"}
        panels = []
        for signal, driver in list(drivers.items())[:_MOST_PANELS]:
            recorded = [run for run in self.runs if self._has(run, signal)]
            if not recorded:
                continue
            runs = {self.summary.run_label(run): self.tables[run] for run in recorded}
            period = max(clock.period * (1 + clock.drift) for clock in driver.clocks)
            marks = signal_marks(runs, signal)
            for i, mark in enumerate(marks):
                if isinstance(mark, Trace) and not mark.run.startswith("continuous"):
                    marks[i] = replace(mark, steps=True, period=period)
            title = "" if signal == driver.drives else f"added to {driver.drives}"
            unit = "V" if driver.drives == REFERENCE else None
            panels.append(Panel(marks, self.time, Axis(with_unit(signal, unit)), title))
        if panels:
            caption = "What one controller drives for another, as it acts after its delay."
            if len(drivers) > _MOST_PANELS:
                caption += f" These are {_MOST_PANELS} of {len(drivers)}; the CSV files have all."
            yield Chart("between-controllers", "Between controllers", caption, panels, height=2.2)

    def _driven(self) -> Chart:
        table = self.tables["driven"]
        names = list(dict.fromkeys(map(signal_of, table.columns[1:])))
        panels = [
            Panel(signal_marks({"": table}, name), self.time, self._axis(name))
            for name in names[:_MOST_PANELS]
        ]
        caption = "What profiles and events drive, the same in every run."
        return Chart("driven", "Loads and references", caption, panels, height=2.2)

    def _gaps(self) -> Iterator[Chart]:
        known = {name for gaps in self.summary.gaps.values() for name in gaps}
        inputs = self.summary.input_kinds or ["u"]
        panels = [self._gap(name) for name in (*main_outputs(known), *inputs) if name in known]
        if panels:
            caption = "The largest difference from the sampled run among the nodes, at each row."
            yield Chart("gaps", "Gaps over time", caption, panels, height=1.7)

    def _has(self, table: str, name: str) -> bool:
        return table in self.tables and bool(signal_columns(self.tables[table], name))

    def _axis(self, name: str, text: str = "") -> Axis:
        return Axis(with_unit(text or name, self.summary.units.get(name)))

    def _input_panels(self) -> list[Panel]:
        """One for each kind of converter, since a duty ratio and a voltage share no axis."""
        kinds = self.summary.input_kinds
        panels = []
        for name, kind in kinds.items():
            others = [i + 1 for other in kinds.values() if other != kind for i in other.elements]
            panel = self._panel("u", [f"{u}[{n}]" for n in others for u in ("u", "u_mean")])
            title = f"{kind.converter} converters"
            panels.append(replace(panel, y=self._axis(name, "u"), title=title))
        return panels or [self._panel("u")]

    def _panel(self, name: str, left_out: Sequence[str] = ()) -> Panel:
        label = self.summary.run_label
        runs = {label(run): self.tables[run] for run in self.runs if self._has(run, name)}
        if left_out:
            runs = {
                run: table.drop(columns=list(left_out), errors="ignore")
                for run, table in runs.items()
            }
        printed = 2 if is_held(name) else 1  # the hold shows only beside the continuous run
        marks = signal_marks(runs, name, printed=printed, period=self.period)
        if "continuous" in self.runs:  # its u is not held
            for i, mark in enumerate(marks):
                if isinstance(mark, Trace) and mark.run == label("continuous"):
                    marks[i] = replace(mark, steps=False)
        if role_of(name) is Role.VOLTAGE:
            marks = [*self._mean(name), *marks, *self._references()]
        return Panel(marks, self.time, self._axis(name))

    def _mean(self, name: str) -> list[Mark]:
        """Over the elements of a signal in the first run, if it has several."""
        table = self.tables[self.runs[0]]
        values = signal_values(table, name)
        if values.shape[1] < 2:
            return []
        run = self.summary.run_label(self.runs[0])
        mean = values.mean(axis=1)
        return [Trace(table["time"], mean, width=0.8, run=run, label="mean", colour=BLACK)]

    def _references(self) -> list[Mark]:
        """The distinct courses of the voltage reference."""
        if self._has("driven", REFERENCE):
            driven = self.tables["driven"][: self.summary.runs[self.runs[0]].rows]
            courses = np.unique(signal_values(driven, REFERENCE), axis=1).T[:MOST_TRACES]
            return [Trace(driven["time"], V, label="reference", colour=GREY) for V in courses]
        levels = sorted(set(self.summary.references.get(REFERENCE, ())))[:MOST_TRACES]
        return [ReferenceLine("y", V, "solid", label="reference", colour=GREY) for V in levels]

    def _close_ups(self) -> Iterator[Chart]:
        times = signal_times(self.tables[self.runs[0]])
        if len(times) < 2:
            return
        events = [time for time in self.summary.event_times if time < times[-1]]
        for number, time in enumerate(events[:_MOST_CLOSE_UPS] or [0.0], 1):
            spans, caption = self._close_up_spans(times, time)
            if number == _MOST_CLOSE_UPS < len(events):
                caption += f" The {len(events) - number} later events have no close-up."
            node = self._most_active_input(time, time + spans[0])
            panels = [
                self._close_up(name, node, time, span)
                for name in (self._close_up_output(), "u")
                for span in spans
            ]
            title = f"After the event at {duration(time)}" if events else "After the start"
            yield Chart(f"close-up-{number}", title, caption, panels, columns=2, height=2.5)

    def _close_up_spans(self, times: Vector, event: float) -> tuple[list[float], str]:
        """In s, with a caption. There is a short one only where each sample was recorded."""
        near = _CLOSE_UP_SAMPLES * self.period
        wide = max(self.summary.scenario.simulation.record_detail, 5 * near)
        soon = times[(times >= event) & (times <= event + 10 * self.period)]
        if len(soon) >= 3 and np.diff(soon).max() <= _PERIOD_SLACK * self.period:
            return [wide, near], "The response, and then its first samples with the hold's steps."
        wide = max(wide, _CLOSE_UP_SAMPLES * float(np.diff(times).max()))
        return [wide], "To see each sample here, set simulation.record_detail."

    def _close_up_output(self) -> str:
        """The voltage, else the first that there is of y, the current and u."""
        recorded = [name for name in self.summary.units if self._has(self.runs[0], name)]
        choices = (signal_with(Role.VOLTAGE, recorded), "y", signal_with(Role.CURRENT, recorded))
        return next((name for name in choices if name and name in recorded), "u")

    def _most_active_input(self, start: float, end: float) -> int:
        """The element of u, from 0, that moves most in this time."""
        table = self.tables[self.runs[0]]
        times = signal_times(table)
        u = signal_values(table[(times >= start) & (times <= end)], "u")
        if not len(u):
            return 0
        size = np.maximum(abs(u).max(axis=0), 1)  # a duty ratio beside a voltage
        return int((np.ptp(u, axis=0) / size).argmax())

    def _close_up(self, name: str, node: int, event: float, span: float) -> Panel:
        columns = signal_columns(self.tables[self.runs[0]], name)
        element = min(node, len(columns) - 1)
        marks = []
        for run, style in _CLOSE_UP_STYLES.items():
            if run in self.runs and self._has(run, name):
                times = signal_times(self.tables[run]) - event
                rows = slice(*np.searchsorted(times, [-span / 20, span * 1.0001]))
                trace = replace(
                    style,
                    x=times[rows],
                    y=signal_values(self.tables[run][rows], name)[:, element],
                    label=self.summary.run_label(run),
                    steps=is_held(name) and run != "continuous",
                    period=self.period,
                    dots=not is_held(name) and run == "sampled" and len(times[rows]) < _MOST_DOTS,
                )
                marks.append(trace)
        x = Axis(f"time from {duration(event)}", durations=True, link=f"{event}+{span}", events=[0])
        y = Axis(with_unit(columns[element], self.summary.unit_of(name, element)))
        return Panel(marks, x, y)

    def _gap(self, name: str) -> Panel:
        kind = self.summary.input_kinds.get(name)
        signal = "u" if kind else name
        elements = kind.elements if kind else slice(None)
        sampled = signal_values(self.tables["sampled"], signal)
        marks = []
        for run, gaps in self.summary.gaps.items():
            if name not in gaps:
                continue
            other = signal_values(self.tables[run], signal)[: len(sampled)]
            gap = abs(sampled[: len(other)] - other)[:, elements].max(axis=1)
            times = signal_times(self.tables[run])[: len(gap)]
            label = f"sampled − {self.summary.run_label(run)}"
            colour = RED if run == "continuous" else GREEN
            marks.append(Trace(times, gap, width=0.8, label=label, colour=colour))
        y = replace(self._axis(name, f"gap in {name}"), log=True, decades=6)
        return Panel(marks, self.time, y)
