"""The charts of a run's signals: the paper's, the ripple, close-ups, and the gaps."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from kpcosim.analysis.figures.merits import FROM_FINAL_VALUE
from kpcosim.base.signals import Role, Vector, main_outputs, role_of, signal_of, signal_with
from kpcosim.plants.state_equations import STATE
from kpcosim.report.annotations import Annotations, peak_marks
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
from kpcosim.report.content import duration, quantity
from kpcosim.report.envelope import envelope_caption, signal_ranges
from kpcosim.report.framing import limits as axis_limits
from kpcosim.report.result import Tables
from kpcosim.report.signals import (
    MOST_TRACES,
    band_around,
    is_held,
    line_values,
    node_switch,
    signal_columns,
    signal_marks,
    signal_times,
    signal_values,
)
from kpcosim.simulation.regulation import REFERENCE
from kpcosim.studies.run.summary import RunSummary

RIPPLE_CARRIERS = 3
"""The number of the carrier's periods in the table `ripple`."""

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


def run_annotations(summary: RunSummary, tables: Tables) -> Annotations:
    """A limit is drawn about V* only if its figure is measured from V* at each node."""
    first = next(iter(summary.runs.values()))
    meanings = summary.meanings_of(first)
    not_from_reference = {
        name
        for name, qualifier in meanings.items()
        if name == "regulation_error" or qualifier == FROM_FINAL_VALUE.qualifier
    }
    if "driven" in tables and signal_columns(tables["driven"], REFERENCE):
        driven = tables["driven"][: first.rows]
        courses = np.unique(signal_values(driven, REFERENCE), axis=1).T
        references = [(signal_times(driven), V) for V in courses]
    else:
        levels = sorted(set(summary.references.get(REFERENCE, ())))
        references = [(np.array([0, first.end_time]), np.full(2, V)) for V in levels]
    return Annotations(
        event_times=[time for time in summary.event_times if 0 < time <= first.end_time],
        requirements=[each for each in summary.requirements if each.name not in not_from_reference],
        units=summary.units,
        regulated=signal_with(Role.VOLTAGE, summary.units) or "y",
        references=references[:MOST_TRACES],
        last_change=None if summary.scenario.profiles else max(summary.event_times, default=0.0),
    )


def _not_drawn(signals: Sequence[str]) -> str:
    """For the caption of a chart with a panel for each of the first of these."""
    if len(signals) <= _MOST_PANELS:
        return ""
    return f"These are {_MOST_PANELS} of {len(signals)}; the CSV files have all."


class SignalCharts:
    def __init__(self, summary: RunSummary, tables: Tables) -> None:
        self.summary = summary
        self.tables = tables
        self.period = summary.period
        self.runs = [name for name, run in summary.runs.items() if run.rows]
        self.envelope = tables.get("envelope")
        self.annotations = run_annotations(summary, tables) if self.runs else Annotations()
        # If the first run has ended early, how it did is what matters.
        end = tables[self.runs[0]]["time"].iloc[-1] if self.runs else 0.0
        if self.envelope is not None:
            end = max(end, self.envelope["end"].iloc[-1])
        limits = (0.0, float(end)) if end else None
        events = [0.0, *summary.event_times]
        self.time = Axis("time (s)", limits=limits, link="time", events=events)

    def __iter__(self) -> Iterator[Chart]:
        if not self.runs:
            return
        caption = envelope_caption([self.envelope], "u")
        if self.summary.scenario.sampling.pwm:
            caption = f"Under PWM, the mean over each period. {caption}".strip()
        main = [*self._outputs(), Chart("inputs", "Inputs", caption, self._input_panels())]
        yield from sorted(main, key=lambda chart: chart.name != self._chart_of_answer())
        yield from self._ripple()
        yield from self._memory()
        yield from self._between_controllers()
        if "driven" in self.tables and self.summary.scenario.profiles:
            yield self._driven()
        yield from self._close_ups()
        yield from self._gaps()

    def following(self, chart: Chart) -> Chart:
        """Another chart against time, so that it zooms with these. Zoomed out, it keeps its own."""
        panels = []
        for panel in chart.panels:
            if panel.x.label == self.time.label:
                x = replace(self.time, limits=axis_limits(panel, "x"))
                panel = replace(panel, x=x, marks=[*self.annotations.events(), *panel.marks])
            panels.append(panel)
        return replace(chart, panels=panels)

    def _chart_of_answer(self) -> str:
        """The name of the one that shows what went wrong, if that is not the first output's."""
        escaped = self.summary.runs[self.runs[0]].signal or ""
        missed = {each.name for each in self.summary.requirements if each.value and not each.met}
        if role_of(signal_of(escaped)) is Role.CURRENT or missed == {"peak_current"}:
            return "currents"
        if missed and missed <= {"lowest_input", "highest_input"}:
            return "inputs"
        return ""

    def _ripple(self) -> Iterator[Chart]:
        if "ripple" not in self.tables:
            return
        table = self.tables["ripple"]
        start = float(table["time"].iloc[0])
        table = table.assign(time=table["time"] - start)
        x = Axis(f"time from {start:.7g} s", durations=True, link="ripple")
        signals = dict.fromkeys(map(signal_of, table.columns))
        panels = []
        for name in (*main_outputs(signals), "u"):
            marks = [replace(mark, label=mark.switch) for mark in signal_marks({"": table}, name)]
            title = "at the switches"
            if not is_held(name):
                heights = np.ptp(signal_values(table, name), axis=0)
                element = int(heights.argmax())
                height = quantity(heights[element], self.summary.unit_of(name, element), 3)
                title = f"{height} from peak to peak, in {signal_columns(table, name)[element]}"
            panels.append(Panel(marks, x, self._axis(name), title))
        caption = f"{RIPPLE_CARRIERS} periods of the PWM's carrier in the sampled run."
        yield Chart("ripple", "Switching ripple", caption, panels, height=1.9)

    def _outputs(self) -> Iterator[Chart]:
        recorded = [name for name in self.summary.units if self._has(self.runs[0], name)]
        main = main_outputs(recorded)
        for name in main:
            title = _TITLES[role_of(name)]
            caption = envelope_caption([self.envelope], name)
            yield Chart(title.lower(), title, caption, [self._panel(name)])
        others = [name for name in recorded if name not in main and role_of(name) is not Role.INPUT]
        if self.summary.states and STATE in others:
            others.remove(STATE)
            yield self._states()
        others = [name for name in others if not self.summary.is_memory(name)]
        if others:
            title = "Line currents" if others == ["I_line"] else "Other outputs"
            yield self._signals("other-outputs", title, others)

    def _memory(self) -> Iterator[Chart]:
        entries = filter(self.summary.is_memory, self.summary.units)
        recorded = [name for name in entries if self._has(self.runs[0], name)]
        if recorded:
            yield self._signals("memory", "Controller memory", recorded)

    def _signals(self, name: str, title: str, signals: Sequence[str]) -> Chart:
        panels = [self._panel(signal) for signal in signals[:_MOST_PANELS]]
        return Chart(name, title, _not_drawn(signals), panels, height=2.2)

    def _states(self) -> Chart:
        """A panel for each element of x, since currents and voltages share no axis."""
        columns = signal_columns(self.tables[self.runs[0]], STATE)
        panels = []
        for column, state in zip(columns[:_MOST_PANELS], self.summary.states, strict=False):
            panel = self._panel(STATE, [other for other in columns if other != column])
            panels.append(replace(panel, y=Axis(with_unit(state.name, state.unit))))
        caption = _not_drawn([state.name for state in self.summary.states])
        return Chart("states", "States", caption, panels, height=1.7)

    def _between_controllers(self) -> Iterator[Chart]:
        drivers = {each.signal: each for each in self.summary.controllers if each.drives != "u"}
        panels = []
        for signal, driver in list(drivers.items())[:_MOST_PANELS]:
            recorded = [run for run in self.runs if self._has(run, signal)]
            if not recorded:
                continue
            runs = {self.summary.run_label(run): self.tables[run] for run in recorded}
            period = max(clock.period * (1 + clock.drift) for clock in driver.clocks)
            marks = [*self.annotations.events(), *signal_marks(runs, signal, of_nodes=True)]
            for i, mark in enumerate(marks):
                if isinstance(mark, Trace) and not mark.run.startswith("continuous"):
                    marks[i] = replace(mark, steps=True, period=period)
            title = "" if signal == driver.drives else f"added to {driver.drives}"
            unit = "V" if driver.drives == REFERENCE else None
            panels.append(Panel(marks, self.time, Axis(with_unit(signal, unit)), title))
        if panels:
            caption = "What one controller drives for another, as it acts after its delay."
            caption = f"{caption} {_not_drawn(list(drivers))}".strip()
            yield Chart("between-controllers", "Between controllers", caption, panels, height=2.2)

    def _driven(self) -> Chart:
        table = self.tables["driven"]
        names = list(dict.fromkeys(map(signal_of, table.columns[1:])))
        panels = []
        for name in names[:_MOST_PANELS]:
            marks = [*self.annotations.events(), *signal_marks({"": table}, name)]
            panels.append(Panel(marks, self.time, self._axis(name)))
        caption = f"What profiles and events drive, the same in every run. {_not_drawn(names)}"
        return Chart("driven", "Loads and references", caption.strip(), panels, height=2.2)

    def _gaps(self) -> Iterator[Chart]:
        known = {name for gaps in self.summary.gaps.values() for name in gaps}
        inputs = self.summary.input_kinds or ["u"]
        panels = [self._gap(name) for name in (*main_outputs(known), *inputs) if name in known]
        if panels:
            caption = (
                "The difference from the sampled run at each row, in the node where it grows "
                "largest. A level line is the table's gap, which may lie between the rows."
            )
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
            y = replace(panel.y, label=self._axis(name, "u").label)
            panels.append(replace(panel, y=y, title=title))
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
        marks = signal_marks(
            runs, name, printed=printed, period=self.period, envelope=self.envelope
        )
        if "continuous" in self.runs:  # its u is not held
            for i, mark in enumerate(marks):
                if isinstance(mark, Trace) and mark.run == label("continuous"):
                    marks[i] = replace(mark, steps=False)
        if role_of(name) is Role.VOLTAGE:
            marks = [*self._mean(runs, name), *marks, *self._references()]
        panel = Panel(marks, self.time, self._axis(name))
        merits = self.summary.runs[self.runs[0]].merits
        unit = self.summary.units.get(name, "")
        peaks = peak_marks(panel, label(self.runs[0]), name, merits, unit)
        return self.annotations.added_to(replace(panel, marks=[*marks, *peaks]), name)

    def _mean(self, runs: Tables, name: str) -> list[Mark]:
        """Over the elements of a signal in the first run, if it has several."""
        run, table = next(iter(runs.items()))
        values = line_values(table, name, self.envelope)
        if values.shape[1] < 2:
            return []
        mean = values.mean(axis=1)
        return [Trace(table["time"], mean, width=0.8, run=run, label="mean", colour=BLACK)]

    def _references(self) -> list[Mark]:
        """The distinct courses of the voltage reference."""
        courses = self.annotations.references
        if self._has("driven", REFERENCE):
            return [Trace(times, V, label="reference", colour=GREY) for times, V in courses]
        return [
            ReferenceLine("y", V[0], "solid", label="reference", colour=GREY) for _, V in courses
        ]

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
                for name in dict.fromkeys((self._close_up_output(), "u"))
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
        """The voltage, else the first that there is of y, the current, the state and u."""
        recorded = [name for name in self.summary.units if self._has(self.runs[0], name)]
        voltage = signal_with(Role.VOLTAGE, recorded)
        choices = (voltage, "y", signal_with(Role.CURRENT, recorded), STATE)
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
        marks: list[Mark] = []
        for run, style in _CLOSE_UP_STYLES.items():
            if run in self.runs and self._has(run, name):
                times = signal_times(self.tables[run]) - event
                rows = slice(*np.searchsorted(times, [-span / 20, span * 1.0001]))
                envelope = self.envelope if run == self.runs[0] else None
                trace = replace(
                    style,
                    x=times[rows],
                    y=line_values(self.tables[run][rows], name, envelope)[:, element],
                    label=self.summary.run_label(run),
                    run=self.summary.run_label(run),
                    switch=node_switch(columns[element]),
                    steps=is_held(name) and run != "continuous",
                    period=self.period,
                    dots=not is_held(name) and run == "sampled" and len(times[rows]) < _MOST_DOTS,
                )
                marks.append(trace)
                if run == self.runs[0] and not is_held(name):
                    marks[:0] = self._close_up_band(trace, columns[element], event)
        x = Axis(f"time from {duration(event)}", durations=True, link=f"{event}+{span}", events=[0])
        y = Axis(with_unit(columns[element], self.summary.unit_of(name, element)))
        return Panel(marks, x, y)

    def _close_up_band(self, trace: Trace, column: str, event: float) -> list[Mark]:
        ranges = signal_ranges(self.envelope, [column])
        times = np.asarray(trace.x)
        if ranges is None or len(times) < 2:
            return []
        rows = self.tables[self.runs[0]]
        name = signal_of(column)
        y = line_values(rows, name, self.envelope)[:, signal_columns(rows, name).index(column)]
        band = band_around(replace(trace, x=signal_times(rows), y=y), ranges)
        x = np.asarray(band.x) - event
        shown = (times[0] <= x) & (x <= times[-1])
        low = np.asarray(band.low)[shown]
        return [replace(band, x=x[shown], low=low, high=np.asarray(band.high)[shown])]

    def _gap(self, name: str) -> Panel:
        kind = self.summary.input_kinds.get(name)
        signal = "u" if kind else name
        columns = signal_columns(self.tables["sampled"], signal)
        elements = kind.elements if kind else list(range(len(columns)))
        sampled = signal_values(self.tables["sampled"], signal)
        marks = self.annotations.events()
        widest = []
        for run, gaps in self.summary.gaps.items():
            if name not in gaps:
                continue
            other = signal_values(self.tables[run], signal)[: len(sampled)]
            differences = abs(sampled[: len(other)] - other)
            element = elements[differences.max(axis=0, initial=0)[elements].argmax()]
            times = signal_times(self.tables[run])[: len(other)]
            label = f"sampled − {self.summary.run_label(run)}"
            colour = RED if run == "continuous" else GREEN
            level = ReferenceLine("y", gaps[name], "dotted", label=label, colour=colour, run=label)
            gap = Trace(times, differences[:, element], width=0.8, label=label, colour=colour)
            marks += [replace(gap, run=label, switch=node_switch(columns[element])), level]
            widest.append(f"{columns[element]} to {run}")
        y = replace(self._axis(name, f"gap in {name}"), log=True, decades=6)
        return Panel(marks, self.time, y, ", ".join(widest) if len(elements) > 1 else "")
