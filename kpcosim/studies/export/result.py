"""The result of `kpcosim export`."""

from collections.abc import Iterator
from pathlib import Path

from kpcosim.analysis.requirements import Requirement, all_met
from kpcosim.analysis.verdict.stability import Stability
from kpcosim.base.records import Real, Record
from kpcosim.report.charts import (
    BLACK,
    Axis,
    Chart,
    Panel,
    ReferenceLine,
    Trace,
    with_unit,
)
from kpcosim.report.content import Statement, TextTable, duration, quantity
from kpcosim.report.result import Result
from kpcosim.report.summary import Summary
from kpcosim.simulation.outcome import Status
from kpcosim.studies.provenance import StatedScenario
from kpcosim.studies.wording import (
    requirement_statements,
    requirement_tables,
    verdict_statement,
    worst_first,
)

_PURPOSES = {
    "replay.c": "feeds the vectors to the controller; its first lines say how to build it",
    "vectors.csv": "what the simulated controller measured and commanded at each sample",
    "_message.h": "the message between the nodes, and the order of the calls",
    ".h": "the state, init and step",
    ".c": "the law, in C99",
    ".fmu": "FMI 2.0 co-simulation: set sample k, step by the period, read u",
}
_NODE_PURPOSES = {
    "replay.c": "wires the modules together, and feeds them the vectors; it says how to build it",
    ".h": "one node's state and functions",
    ".c": "one node's law, in C99",
}


class Replay(Record):
    samples: int
    end_time: float
    largest_difference: Real
    signal: str
    unit: str | None = None
    """Of that signal. An earlier result has only that of u."""

    time: float
    input_swing: Real
    tolerance: Real
    within_tolerance: bool


class SinglePrecisionLoop(Record):
    status: Status
    message: str
    gaps: dict[str, Real]
    tolerances: dict[str, Real] = {}  # noqa: RUF012
    end_time: float | None = None

    @property
    def furthest_beyond(self) -> str | None:
        """The signal whose gap is the most times its tolerance, if any is beyond that."""
        beyond = [name for name, limit in self.tolerances.items() if not self.gaps[name] <= limit]
        return min(beyond, key=lambda name: self.tolerances[name] / self.gaps[name], default=None)

    @property
    def is_enough(self) -> bool:
        return self.status == "completed" and not self.furthest_beyond


class ExportSummary(Summary):
    command: str = "export"
    stability: Stability | None = None
    requirements: list[Requirement] = []  # noqa: RUF012
    to: str
    precision: str
    per_node: bool = False
    identifier: str
    replay: Replay
    closed_loop: SinglePrecisionLoop | None
    units: dict[str, str]
    paths: list[str]
    scenario: StatedScenario

    @property
    def unit_of_replay(self) -> str:
        return self.replay.unit or self.units["u"]


class ExportResult(Result):
    record_type = ExportSummary
    record: ExportSummary
    file_patterns = "vectors.csv differences.csv differences.png"

    @property
    def paths(self) -> list[Path]:
        """The files that were written."""
        return [Path(path) for path in self.record.paths]

    @property
    def requirements_met(self) -> bool | None:
        return all_met(self.record.requirements)

    def answer(self) -> Iterator[Statement]:
        verdict = []
        if stability := self.record.stability:
            verdict.append(verdict_statement(stability, self.record.scenario.shortest_period))
        yield from worst_first([verdict, requirement_statements(self.record.requirements)])
        yield _fidelity(self.record)

    def text_tables(self) -> Iterator[TextTable]:
        summary = self.record
        yield from requirement_tables(summary.requirements, summary.units)
        yield _replay(summary)
        if loop := summary.closed_loop:
            yield _closed_loop(loop, summary.units)
        purposes = _PURPOSES | (_NODE_PURPOSES if summary.per_node else {})
        rows = [
            [p.name, next(v for k, v in purposes.items() if p.name.endswith(k))] for p in self.paths
        ]
        yield TextTable(f"Files in {self.paths[0].parent}", [], rows)

    def charts(self) -> Iterator[Chart]:
        if self.record.precision == "single":
            table = self.tables["differences"]
            limit = self.record.replay.tolerance
            marks = [
                Trace(table["time"], table["difference"], label="difference"),
                ReferenceLine("y", limit, label="limit", colour=BLACK),
            ]
            y = Axis(with_unit("difference in u", self.record.unit_of_replay))
            caption = (
                "The largest difference over the elements of u of one unit, given the same samples."
            )
            panel = Panel(marks, Axis("time (s)", link="time"), y)
            yield Chart("differences", "Exported against simulated input", caption, [panel])


def _fidelity(summary: ExportSummary) -> Statement:
    replay = summary.replay
    loop = summary.closed_loop
    code = f"The exported {'C' if summary.to == 'c' else 'FMU'}"
    if summary.per_node:
        code += ", with its nodes wired together,"
    repeats = f"{code} repeats the simulated controller on {replay.samples:,} samples."
    if summary.precision == "double":
        if replay.within_tolerance:
            return Statement(repeats)
        return Statement(f"{code} differs from the simulated controller.", "differs", "bad")
    if not replay.within_tolerance or (loop and not loop.is_enough):
        return Statement("Single precision is not enough. Export in double.", "needs double", "bad")
    if loop is None:
        text = f"{repeats} Whether single precision is enough in the loop could not be tried."
        return Statement(text, tone="doubtful")
    return Statement(f"{repeats} Single precision is enough, also in the loop.")


def _replay(summary: ExportSummary) -> TextTable:
    replay = summary.replay
    unit = summary.unit_of_replay
    largest = replay.largest_difference
    swing = replay.input_swing
    finite = largest < float("inf")
    difference = quantity(largest, unit, 3) if finite else "not finite"
    if largest != 0:
        difference += f", in {replay.signal} at {duration(replay.time)}"
    stop = summary.scenario.simulation.stop_time
    span = f"{duration(replay.end_time)} of the run's {duration(stop)}"
    rows = [["samples", f"{replay.samples:,}, over {span}"], ["largest difference", difference]]
    if summary.precision == "single":
        share = (
            f"; the difference is {100 * largest / swing:.2g}% of it" if finite and swing else ""
        )
        rows.append(["swing of u", quantity(swing, unit, 3) + share])
        rows.append(["limit", quantity(replay.tolerance, unit, 3)])
        rows.append(["single precision", _verdict(replay, summary.closed_loop)])
    what = "C" if summary.to == "c" else "FMU"
    return TextTable(f"Replay of the {what} in {summary.precision} precision", [], rows)


def _verdict(replay: Replay, loop: SinglePrecisionLoop | None) -> str:
    if not replay.within_tolerance:
        return "NOT enough, beyond that limit"
    if loop is None:
        return "within that limit, but not judged in the loop, as the run did not complete"
    if not loop.is_enough:
        return "NOT enough: within that limit, but not in the loop"
    return "enough, here and in the loop"


def _closed_loop(loop: SinglePrecisionLoop, units: dict[str, str]) -> TextTable:
    rows = []
    for name, gap in loop.gaps.items():
        unit = units.get(name, "")
        limit = loop.tolerances.get(name)
        allowed = "" if limit is None else f"; the limit is {quantity(limit, unit, 3)}"
        rows.append([f"in {name}", quantity(gap, unit) + allowed])
    notes = [f"The loop {loop.status}: {loop.message}"] * bool(loop.message)
    span = "" if loop.end_time is None else f", over {duration(loop.end_time)}"
    title = f"Largest gap with that code in the loop, to double precision{span}"
    return TextTable(title, [], rows, notes)
