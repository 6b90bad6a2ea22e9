"""The charts of a limit: the figures against the key, and the runs on both sides."""

from collections.abc import Iterator

import numpy as np

from kpcosim.base.signals import main_outputs
from kpcosim.report.annotations import Annotations
from kpcosim.report.charts import (
    BLACK,
    GREEN,
    GREY,
    RED,
    Axis,
    Chart,
    Mark,
    Markers,
    Panel,
    ReferenceLine,
    Shape,
    with_unit,
)
from kpcosim.report.envelope import envelope_caption
from kpcosim.report.result import Tables
from kpcosim.report.signals import signal_columns, signal_marks
from kpcosim.studies.limit.search import is_logarithmic
from kpcosim.studies.limit.summary import LimitSummary, TriedValue
from kpcosim.studies.limit.wording import shown_trials, with_prefix
from kpcosim.studies.wording import unit_of

_USUAL_FIGURES = ("decay_rate", "peak_deviation")
_STYLES: dict[bool, tuple[str, str, Shape]] = {
    True: ("passes", GREEN, "dot"),
    False: ("fails", RED, "cross"),
}


def limit_charts(summary: LimitSummary, tables: Tables) -> Iterator[Chart]:
    if panels := list(_figure_panels(summary, tables)):
        caption = "A point for each value that was tried."
        yield Chart("trials", f"Against {summary.key}", caption, panels, columns=2, height=2.8)
    shown = {name: trial for name, trial in shown_trials(summary).items() if name in tables}
    panels = []
    for signal in (*main_outputs(summary.units), "u"):
        for name, trial in shown.items():
            if signal_columns(tables[name], signal):
                panels.append(_run_panel(summary, tables, name, trial, signal))
    if panels:
        title = "The runs on both sides" if summary.changes else "The runs at both ends"
        envelopes = [tables.get(f"envelope-{name}") for name in shown]
        caption = max((envelope_caption(envelopes, signal) for signal in summary.units), key=len)
        yield Chart("runs", title, caption, panels, columns=len(shown), height=2.4)


def _run_panel(
    summary: LimitSummary, tables: Tables, name: str, trial: TriedValue, signal: str
) -> Panel:
    result = "passes" if trial.passes else "fails"
    title = f"{with_prefix(trial.value, summary.unit)}: {result}"
    y = Axis(with_unit(signal, summary.units.get(signal)))
    marks = signal_marks({"": tables[name]}, signal, envelope=tables.get(f"envelope-{name}"))
    events = summary.scenario.events or []
    if summary.key.startswith("events") and summary.key.endswith(".time"):
        events = []  # the summary has their times at one value only
    end = tables[name]["time"].max()
    times = [event.time for event in events if 0 < event.time <= end]
    panel = Panel(marks, Axis("time (s)", link=name, events=times), y, title)
    return Annotations(times, trial.requirements, summary.units).added_to(panel, signal)


def _figure_panels(summary: LimitSummary, tables: Tables) -> Iterator[Panel]:
    table = tables["trials"]
    x = table["value"].to_numpy(dtype=float)
    passes = np.array([trial.passes for trial in summary.trials])
    required = {each.name: each.limit for trial in summary.trials for each in trial.requirements}
    meanings = {name: text for trial in summary.trials for name, text in trial.meanings.items()}
    axis = Axis(with_unit(summary.key, summary.unit), is_logarithmic(summary.low, summary.high))
    for name in dict.fromkeys([*required, *_USUAL_FIGURES]):
        if name not in table:
            continue
        y = table[name].to_numpy(dtype=float)
        has_value = np.isfinite(y)
        if not has_value.any():
            continue
        marks: list[Mark] = []
        for outcome, (label, colour, shape) in _STYLES.items():
            rows = passes == outcome
            if (rows & has_value).any():
                marks.append(Markers(x[rows], y[rows], shape, label=label, colour=colour))
        if not has_value.all():
            marks.append(Markers(x[~has_value], None, "plus", label="no value", colour=GREY))
        if name in required:
            marks.append(ReferenceLine("y", required[name], label="required", colour=GREY))
        if summary.limit is not None:
            label = f"limit: {with_prefix(summary.limit, summary.unit)}"
            marks.append(ReferenceLine("x", summary.limit, label=label, colour=BLACK))
        title = with_unit(name.replace("_", " "), unit_of(name, summary.units))
        yield Panel(marks, axis, Axis(), with_unit(title, meanings.get(name)))
