"""One signal of the compared runs: a panel for each node, and a colour for each scenario."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from kpcosim.base.signals import Matrix, Role, role_of, signal_of
from kpcosim.report.annotations import Annotations
from kpcosim.report.charts import COLOURS, Axis, Chart, Mark, Panel, Trace, with_unit
from kpcosim.report.envelope import envelope_caption, signal_ranges
from kpcosim.report.signals import (
    band_around,
    is_held,
    line_values,
    notable_elements,
    signal_columns,
    signal_times,
    signal_values,
)
from kpcosim.simulation.regulation import REFERENCE
from kpcosim.studies.run.charts import run_annotations
from kpcosim.studies.run.summary import RunSummary

if TYPE_CHECKING:
    from pandas import DataFrame

_USUAL_PANELS = 4  # there are more only where the scenarios' extremes lie in more nodes
_TITLES = {Role.VOLTAGE: "Voltages", Role.CURRENT: "Currents", Role.INPUT: "Inputs"}


class Overlaid(NamedTuple):
    """A scenario's sampled run."""

    label: str
    summary: RunSummary
    rows: "DataFrame"
    envelope: "DataFrame | None"

    def reached(self, name: str) -> Matrix:
        """Values of a signal among which are its extremes. A column for each element."""
        ranges = signal_ranges(self.envelope, signal_columns(self.rows, name))
        values = signal_values(self.rows, name)
        return ranges.with_rows(values) if ranges else values


def overlay_chart(chart_name: str, name: str, runs: Sequence[Overlaid]) -> Chart:
    having = [run for run in runs if signal_columns(run.rows, name)]
    labels = max((signal_columns(run.rows, name) for run in having), key=len)
    shown = _shown_elements([run.reached(name) for run in having])
    annotations = _shared_annotations(having)
    time = Axis("time (s)", link="time", events=[0.0, *annotations.event_times])
    panels = []
    for i in shown:
        units = dict.fromkeys(run.summary.unit_of(name, i) for run in having)
        unit = " or ".join(each or "ratio" for each in units) if any(units) else ""
        panel = Panel(_overlay(runs, name, i), time, Axis(with_unit(labels[i], unit)))
        panels.append(annotations.added_to(panel, name))

    bands = envelope_caption([run.envelope for run in having], name)
    caption = f"The sampled runs, laid over each other. {bands}".strip()
    if len(shown) < len(labels):
        caption += f" {len(shown)} of {len(labels)} are shown, with each run's lowest and highest."
    title = "Line currents" if name == "I_line" else _TITLES.get(role_of(name), name)
    height = 2.8 if len(panels) <= 2 else 2.2
    return Chart(chart_name, title, caption, panels, min(len(panels), 2), height)


def _shown_elements(reached: Sequence[Matrix]) -> list[int]:
    extreme: dict[int, None] = {}
    for values in reached:
        extreme[int(values.max(axis=0).argmax())] = None
        extreme[int(values.min(axis=0).argmin())] = None
    ranked = extreme | dict.fromkeys(notable_elements(reached[0]))
    return sorted(list(ranked)[: max(_USUAL_PANELS, len(extreme))])


def _shared_annotations(runs: Sequence[Overlaid]) -> Annotations:
    """All events, and the limits that hold for every run. One is met if all runs meet it."""
    each = [run_annotations(run.summary, {}) for run in runs]
    first = each[0]
    has_one_reference = all(
        run.summary.references == runs[0].summary.references and not _moves_reference(run.summary)
        for run in runs
    )
    requirements = []
    for stated in first.requirements:
        key = (stated.name, stated.limit)
        same = [r for one in each for r in one.requirements if (r.name, r.limit) == key]
        if len(same) == len(runs):
            requirements.append(stated.model_copy(update={"met": all(r.met for r in same)}))
    return replace(
        first,
        event_times=sorted({time for one in each for time in one.event_times}),
        requirements=requirements,
        references=first.references if has_one_reference else (),
        last_change=first.last_change if len({one.last_change for one in each}) == 1 else None,
    )


def _moves_reference(summary: RunSummary) -> bool:
    """Or may do so. A comparison keeps no course of V*, only its first value."""
    scenario = summary.scenario
    changed = (key for event in scenario.events or () for key in event.model_extra or ())
    return bool(scenario.profiles) or REFERENCE in map(signal_of, changed)


def _overlay(runs: Sequence[Overlaid], name: str, element: int) -> list[Mark]:
    bands: list[Mark] = []
    traces: list[Mark] = []
    for number, run in enumerate(runs):
        columns = signal_columns(run.rows, name)
        if element >= len(columns):
            continue
        trace = Trace(
            signal_times(run.rows),
            line_values(run.rows, name, run.envelope)[:, element],
            steps=is_held(name),
            period=run.summary.period,
            run=run.label,
            label=run.label,
            colour=COLOURS[number % len(COLOURS)],
        )
        traces.append(trace)
        if ranges := signal_ranges(run.envelope, [columns[element]]):
            bands.append(band_around(trace, ranges))
    return bands + traces
