"""The charts of a run's signals: the paper's, a close-up after each event, and the gaps."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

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
    signal_columns,
    signal_marks,
    signal_times,
    signal_values,
)
from kpcosim.studies.run.summary import RunSummary

_TITLES = {"V": "Voltages", "I": "Currents", "y": "Outputs"}
_CLOSE_UP_STYLES = {
    "surrogate": Trace([], [], colour="#f4d48c", width=3),
    "sampled": Trace([], []),
    "continuous": Trace([], [], colour=BLACK, dash="dotted"),
}
_MOST_CLOSE_UPS = 12
_MOST_PANELS = 6
_CLOSE_UP_SAMPLES = 40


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
        outputs = [n for n in self.summary.units if n != "u" and self._has(self.runs[0], n)]
        for name in (name for name in _TITLES if name in outputs):
            yield Chart(_TITLES[name].lower(), _TITLES[name], "", [self._panel(name)])
        if others := [name for name in outputs if name not in _TITLES][:_MOST_PANELS]:
            panels = [self._panel(name) for name in others]
            title = "Line currents" if others == ["I_line"] else "Other outputs"
            yield Chart("other-outputs", title, "", panels, height=2.2)
        scenario = self.summary.scenario
        caption = "Under PWM, the mean over each period." if scenario.sampling.pwm else ""
        yield Chart("inputs", "Inputs", caption, self._input_panels())
        if "driven" in self.tables and scenario.profiles:
            names = dict.fromkeys(c.partition("[")[0] for c in self.tables["driven"].columns[1:])
            panels = [
                Panel(signal_marks({"": self.tables["driven"]}, name), self.time, self._axis(name))
                for name in list(names)[:_MOST_PANELS]
            ]
            caption = "What profiles and events drive, the same in every run."
            yield Chart("driven", "Loads and references", caption, panels, height=2.2)
        yield from self._close_ups()
        inputs = self.summary.input_kinds or ["u"]
        compared = (
            n for n in (*_TITLES, *inputs) if any(n in g for g in self.summary.gaps.values())
        )
        if panels := [self._gap(name) for name in compared]:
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
        marks = signal_marks(runs, name, printed=2 if name == "u" else 1, period=self.period)
        if "continuous" in self.runs:  # its u is not held
            smooth = label("continuous")
            marks = [
                replace(m, steps=False) if isinstance(m, Trace) and m.run == smooth else m
                for m in marks
            ]
        if name == "V":
            marks += self._references()
            table = self.tables[self.runs[0]]
            if (V := signal_values(table, "V")).shape[1] > 1:
                mean = Trace(table["time"], V.mean(axis=1), width=0.8, run=label(self.runs[0]))
                marks.insert(0, replace(mean, label="mean", colour=BLACK))
        return Panel(marks, self.time, self._axis(name))

    def _references(self) -> list[Mark]:
        """The distinct courses of the voltage reference."""
        if self._has("driven", "voltage_reference"):
            driven = self.tables["driven"][: self.summary.runs[self.runs[0]].rows]
            courses = np.unique(signal_values(driven, "voltage_reference"), axis=1).T[:MOST_TRACES]
            return [Trace(driven["time"], V, label="reference", colour=GREY) for V in courses]
        levels = sorted(set(self.summary.references.get("voltage_reference", ())))[:MOST_TRACES]
        return [ReferenceLine("y", V, "solid", label="reference", colour=GREY) for V in levels]

    def _close_ups(self) -> Iterator[Chart]:
        table = self.tables[self.runs[0]]
        times = signal_times(table)
        near = _CLOSE_UP_SAMPLES * self.period
        wide = max(self.summary.scenario.simulation.record_detail, 5 * near)
        events = [t for t in self.summary.event_times if t < times[-1]]
        watched = next(name for name in ("V", "y", "I", "u") if self._has(self.runs[0], name))
        for number, time in enumerate((events or [0.0])[: _MOST_CLOSE_UPS * (len(times) > 1)], 1):
            soon = times[(times >= time) & (times <= time + 10 * self.period)]
            spans = [wide, near]
            caption = "The response, and then its first samples with the hold's steps."
            if len(soon) < 3 or np.diff(soon).max() > 1.001 * self.period:
                spans = [max(wide, _CLOSE_UP_SAMPLES * float(np.diff(times).max()))]
                caption = "To see each sample here, set simulation.record_detail."
            if number == _MOST_CLOSE_UPS < len(events):
                caption += f" The {len(events) - number} later events have no close-up."
            early = signal_values(table[(times >= time) & (times <= time + spans[0])], "u")
            size = np.maximum(abs(early).max(axis=0, initial=0), 1)  # a duty ratio beside a voltage
            node = int((np.ptp(early, axis=0) / size).argmax()) if len(early) else 0
            panels = [self._close_up(n, node, time, span) for n in (watched, "u") for span in spans]
            title = f"After the event at {duration(time)}" if events else "After the start"
            yield Chart(f"close-up-{number}", title, caption, panels, columns=2, height=2.5)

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
                    steps=name == "u" and run != "continuous",
                    period=self.period,
                    dots=name != "u" and run == "sampled" and len(times[rows]) < 100,
                )
                marks.append(trace)
        x = Axis(f"time from {duration(event)}", durations=True, link=f"{event}+{span}", events=[0])
        y = Axis(with_unit(columns[element], self.summary.unit_of(name, element)))
        return Panel(marks, x, y)

    def _gap(self, name: str) -> Panel:
        kind = self.summary.input_kinds.get(name)
        signal, elements = ("u", kind.elements) if kind else (name, slice(None))
        own = signal_values(self.tables["sampled"], signal)
        marks = []
        for run in (run for run, gaps in self.summary.gaps.items() if name in gaps):
            other = signal_values(self.tables[run], signal)[: len(own)]
            gap = abs(own[: len(other)] - other)[:, elements].max(axis=1)
            times = signal_times(self.tables[run])[: len(gap)]
            label = f"sampled − {self.summary.run_label(run)}"
            colour = RED if run == "continuous" else GREEN
            marks.append(Trace(times, gap, width=0.8, label=label, colour=colour))
        y = replace(self._axis(name, f"gap in {name}"), log=True, decades=6)
        return Panel(marks, self.time, y)
