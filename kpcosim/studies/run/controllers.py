"""Who samples when, and what drives what: a run's record of it, and its table."""

from collections.abc import Iterable, Sequence

import numpy as np

from kpcosim.base.records import Record
from kpcosim.base.signals import Layout, stretches
from kpcosim.errors import InputError
from kpcosim.report.content import TextTable, duration
from kpcosim.sampling.placed import REFERENCES, PlacedController
from kpcosim.simulation.experiment import Experiment
from kpcosim.studies.provenance import stated_scenario

_MOST_CLOCKS = 8  # of one controller, that get a row each


class ClockRecord(Record):
    nodes: list[int]
    period: float
    offset: float
    drift: float
    jitter: float = 0.0


class ControllerRecord(Record):
    name: str
    kind: str
    drives: str
    driven_by: list[str]
    """The controllers whose outputs it reads."""

    measures: dict[str, list[int]] | None = None
    """The elements, from 1, that it reads of the plant's outputs. None unless it is traced."""

    delay_periods: float
    clocks: list[ClockRecord]

    @property
    def signal(self) -> str:
        """That of its output in the rows. What it adds to a reference goes by its own name."""
        return self.name if self.drives in REFERENCES else self.drives


def controller_records(experiment: Experiment) -> list[ControllerRecord]:
    """In the order in which they run at one instant."""
    tables = stated_scenario(experiment).controller_tables
    control = experiment.controller
    return [
        ControllerRecord(
            name=each.name,
            kind=each.design.description or tables[each.name].kind,
            drives=each.drives,
            driven_by=control.drivers[each.name],
            measures=_measures(each, experiment.plant.outputs),
            delay_periods=each.hardware.delay,
            clocks=_clocks(each),
        )
        for each in control.controllers
    ]


def _measures(controller: PlacedController, outputs: Layout) -> dict[str, list[int]] | None:
    try:
        traced = controller.design.traced
    except InputError:
        return None
    uses = traced.step.pattern(0, 1).sum(axis=0) + traced.step.pattern(1, 1).sum(axis=0)
    targets, sources = controller.view.places(traced.measured, outputs)
    is_read = np.zeros(outputs.size, dtype=bool)
    is_read[sources[np.ravel(uses)[targets] > 0]] = True
    return {
        name: (np.flatnonzero(is_read[where]) + 1).tolist()
        for name, where in outputs.items()
        if is_read[where].any()
    }


def _clocks(controller: PlacedController) -> list[ClockRecord]:
    return [
        ClockRecord(
            nodes=[controller.nodes[i] + 1 for i in outputs],
            period=clock.period,
            offset=clock.offset,
            drift=clock.drift,
            jitter=clock.jitter_bound,
        )
        for clock, outputs in controller.outputs_by_clock.items()
    ]


def controllers_table(records: Sequence[ControllerRecord]) -> TextTable:
    has_jitter = any(clock.jitter for record in records for clock in record.clocks)
    rows = []
    for record in records:
        readers = [other.name for other in records if record.name in other.driven_by]
        target = f"{record.drives} of {', '.join(readers)}" if readers else record.drives
        groups = [[clock] for clock in record.clocks]
        if len(groups) > _MOST_CLOCKS:
            groups = [record.clocks]
        for clocks in groups:
            periods = sorted(clock.period for clock in clocks)
            offsets = sorted(clock.offset for clock in clocks)
            drifts = sorted(clock.drift for clock in clocks)
            rows.append(
                [
                    f"{record.name} ({record.kind})" if record.name else record.kind,
                    listed_numbers(node for clock in clocks for node in clock.nodes),
                    target,
                    ordered_span([duration(period) for period in periods]),
                    ordered_span([duration(offset) for offset in offsets]),
                    ordered_span([f"{1e6 * drift:.4g} ppm" for drift in drifts]),
                    f"{record.delay_periods:g} δ",
                ]
            )
            if has_jitter:
                jitters = sorted(clock.jitter for clock in clocks)
                rows[-1].append(ordered_span([f"±{duration(jitter)}" for jitter in jitters]))
    header = ["controller", "nodes", "drives", "period", "offset", "drift", "delay"]
    if has_jitter:
        header.append("jitter")
    notes = ["At one instant the controllers run in this order."] if len(records) > 1 else []
    return TextTable("Who samples when", header, rows, notes)


def ordered_span(ordered: Sequence[str]) -> str:
    return ordered[0] if ordered[0] == ordered[-1] else f"{ordered[0]} to {ordered[-1]}"


def listed_numbers(nodes: Iterable[int]) -> str:
    """As "1, 2, 5 to 9"."""
    present = np.bincount(list(nodes)) > 0
    parts = []
    for first, end in stretches(present).tolist():
        if end - first > 2:
            parts.append(f"{first} to {end - 1}")
        else:
            parts += map(str, range(first, end))
    return ", ".join(parts)
