"""The result of `kpcosim export`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from kpcosim.records import Real, Record
from kpcosim.report.charts import (
    BLACK,
    Axis,
    Chart,
    Panel,
    ReferenceLine,
    Trace,
    with_unit,
)
from kpcosim.report.content import TextTable, duration, quantity
from kpcosim.report.result import Result
from kpcosim.report.summary import Summary
from kpcosim.simulation.outcome import Status

_PURPOSES = {
    "replay.c": "feeds the vectors to the controller; its first lines say how to build it",
    "vectors.csv": "what the simulated controller measured and commanded at each sample",
    ".h": "the state, init and step",
    ".c": "the law, in C99",
    ".fmu": "FMI 2.0 co-simulation: set sample k, step by the period, read u",
}


class Replay(Record):
    samples: int
    end_time: float
    largest_difference: Real
    signal: str
    time: float
    input_swing: Real
    tolerance: Real
    within_tolerance: bool


class SinglePrecisionLoop(Record):
    status: Status
    message: str
    gaps: dict[str, Real]


class ExportSummary(Summary):
    command: str = "export"
    to: str
    precision: str
    identifier: str
    replay: Replay
    closed_loop: SinglePrecisionLoop | None
    units: dict[str, str]
    paths: list[str]
    scenario: dict[str, Any]


class ExportResult(Result):
    record_type = ExportSummary
    record: ExportSummary

    @property
    def paths(self) -> list[Path]:
        """The files that were written."""
        return [Path(path) for path in self.record.paths]

    def text_tables(self) -> Iterator[TextTable]:
        summary = self.record
        yield _replay(summary)
        if loop := summary.closed_loop:
            units = summary.units
            rows = [[f"in {n}", quantity(gap, units.get(n, ""))] for n, gap in loop.gaps.items()]
            notes = [f"The loop {loop.status}: {loop.message}"] * bool(loop.message)
            yield TextTable(
                "Largest gap with that code in the loop, to double precision", [], rows, notes
            )
        rows = [[p.name, _PURPOSES.get(p.name) or _PURPOSES[p.suffix]] for p in self.paths]
        yield TextTable(f"Files in {self.paths[0].parent}", [], rows)

    def charts(self) -> Iterator[Chart]:
        if self.record.precision == "single":
            table, limit = self.tables["differences"], self.record.replay.tolerance
            marks = [
                Trace(table["time"], table["difference"], label="difference"),
                ReferenceLine("y", limit, label="limit", colour=BLACK),
            ]
            y = Axis(with_unit("difference in u", self.record.units["u"]))
            caption = "The largest difference over the elements of u, given the same samples."
            panel = Panel(marks, Axis("time (s)", link="time"), y)
            yield Chart("differences", "Exported against simulated input", caption, [panel])


def _replay(summary: ExportSummary) -> TextTable:
    replay, unit = summary.replay, summary.units["u"]
    largest, swing = replay.largest_difference, replay.input_swing
    finite = largest < float("inf")
    difference = quantity(largest, unit, 3) if finite else "not finite"
    if largest != 0:
        difference += f", in {replay.signal} at {duration(replay.time)}"
    stop = summary.scenario["simulation"]["stop_time"]
    span = f"{duration(replay.end_time)} of the run's {duration(stop)}"
    rows = [["samples", f"{replay.samples:,}, over {span}"], ["largest difference", difference]]
    if summary.precision == "single":
        share = (
            f"; the difference is {100 * largest / swing:.2g}% of it" if finite and swing else ""
        )
        rows.append(["swing of u", quantity(swing, unit, 3) + share])
        verdict = "enough, within" if replay.within_tolerance else "NOT enough, beyond"
        limit = quantity(replay.tolerance, unit, 3)
        rows.append(["single precision", f"{verdict} the limit of {limit}"])
    what = "C" if summary.to == "c" else "FMU"
    return TextTable(f"Replay of the {what} in {summary.precision} precision", [], rows)
