"""The result of `kpcosim export`."""

import math
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pydantic import SerializerFunctionWrapHandler, model_serializer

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
    periods_of,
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
    ".ssp": "an SSP archive of the plant's parts and the controllers' FMUs, connected",
    ".fmu": "FMI 2.0 co-simulation: set sample k, step by the period, read u",
}
_MODULE_FILES = {
    "c": [
        ["MODULE.h", "what it reads and writes, its clock, and its state, init and step"],
        ["MODULE.c", _PURPOSES[".c"]],
        ["MODULE-replay.c", _PURPOSES["replay.c"]],
        ["MODULE-vectors.csv", _PURPOSES["vectors.csv"]],
    ],
    "fmu": [["MODULE.fmu", _PURPOSES[".fmu"]], ["MODULE-vectors.csv", _PURPOSES["vectors.csv"]]],
}
_MOST_SIGNALS = 4  # that a cell of a table names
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


class ModuleRecord(Record):
    """One of the modules of several controllers or clocks."""

    identifier: str
    controller: str
    """Its name in the scenario. That of `[controller]` is empty."""

    nodes: list[int]
    order: int
    """At one instant, a lower number runs first."""

    period: float
    offset: float
    drift: float
    delay_periods: float
    reads: list[str]
    writes: list[str]
    vectors: str
    """The name of the file."""

    replay: Replay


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
    """Of several modules, this and `identifier` are of the one nearest to its tolerance."""

    modules: list[ModuleRecord] = []  # noqa: RUF012
    not_exported: dict[str, str] = {}  # noqa: RUF012
    """The reasons, by the key of a controller or the name of a module."""

    closed_loop: SinglePrecisionLoop | None
    units: dict[str, str]
    paths: list[str]
    scenario: StatedScenario

    @property
    def unit_of_replay(self) -> str:
        return self.units["u"] if self.replay.unit is None else self.replay.unit

    @model_serializer(mode="wrap")
    def _as_released(self, serialize: SerializerFunctionWrapHandler) -> Any:
        """That of one controller on one clock has no keys for modules."""
        unused = () if self.modules else ("modules", "not_exported")
        return {key: value for key, value in serialize(self).items() if key not in unused}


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
        stability = self.record.stability
        if stability:
            verdict.append(verdict_statement(stability, periods_of(self.record.scenario)))
        yield from worst_first([verdict, requirement_statements(self.record.requirements)])
        yield _fidelity(self.record)
        if self.record.not_exported:
            text = f"Not exported: {', '.join(self.record.not_exported)}."
            yield Statement(text, "partly exported", "doubtful")

    def text_tables(self) -> Iterator[TextTable]:
        summary = self.record
        yield from requirement_tables(summary.requirements, summary.units)
        if summary.modules:
            yield _clocks(summary.modules)
            yield _signals(summary.modules)
            yield _module_replays(summary)
        else:
            yield _replay(summary)
        if summary.closed_loop:
            yield _closed_loop(summary.closed_loop, summary.units)
        yield _files(summary, self.paths)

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
            if self.record.modules:
                caption += f" This is {self.record.identifier}, which is nearest to its limit."
            panel = Panel(marks, Axis("time (s)", link="time"), y)
            yield Chart("differences", "Exported against simulated input", caption, [panel])


def _subject(summary: ExportSummary) -> str:
    """Of a sentence about the replay that is nearest to its tolerance."""
    code = f"The exported {_product(summary)}"
    if summary.modules:
        return f"{code} of {summary.identifier}"
    return f"{code}, with its nodes wired together," if summary.per_node else code


def _repeats(summary: ExportSummary) -> str:
    if len(summary.modules) < 2:
        samples = summary.replay.samples
        return f"{_subject(summary)} repeats the simulated controller on {samples:,} samples."
    products = "C modules" if summary.to == "c" else "FMUs"
    samples = sum(module.replay.samples for module in summary.modules)
    return (
        f"Each of the {len(summary.modules)} exported {products} repeats its simulated "
        f"controller, on {samples:,} samples in all."
    )


def _fidelity(summary: ExportSummary) -> Statement:
    replay = summary.replay
    loop = summary.closed_loop
    repeats = _repeats(summary)
    if summary.precision == "double":
        if replay.within_tolerance:
            return Statement(repeats)
        text = f"{_subject(summary)} differs from the simulated controller."
        return Statement(text, "differs", "bad")
    if not replay.within_tolerance or (loop and not loop.is_enough):
        return Statement("Single precision is not enough. Export in double.", "needs double", "bad")
    if loop is None:
        text = f"{repeats} Whether single precision is enough in the loop could not be tried."
        return Statement(text, tone="doubtful")
    return Statement(f"{repeats} Single precision is enough, also in the loop.")


def _product(summary: ExportSummary) -> str:
    return "C" if summary.to == "c" else "FMU"


def _clocks(modules: list[ModuleRecord]) -> TextTable:
    rows = [
        [
            module.identifier,
            str(module.order),
            duration(module.period),
            duration(module.offset),
            f"{1e6 * module.drift:.4g} ppm",
            f"{module.delay_periods:g} δ",
        ]
        for module in modules
    ]
    header = ["module", "order", "period", "offset", "drift", "delay"]
    notes = []
    if len({module.order for module in modules}) > 1:
        notes.append("At one instant all read the plant, and then the lowest order runs first.")
    return TextTable("When each module runs", header, rows, notes)


def _signals(modules: list[ModuleRecord]) -> TextTable:
    rows = [[each.identifier, _listed(each.reads), _listed(each.writes)] for each in modules]
    return TextTable("What each module reads and writes", ["module", "reads", "writes"], rows)


def _listed(columns: list[str]) -> str:
    text = ", ".join(columns[:_MOST_SIGNALS])
    if len(columns) > _MOST_SIGNALS:
        text += f" and {len(columns) - _MOST_SIGNALS} more"
    return text


def _module_replays(summary: ExportSummary) -> TextTable:
    rows = []
    for module in summary.modules:
        replay = module.replay
        unit = replay.unit or ""
        limit = quantity(replay.tolerance, unit, 3)
        if not replay.within_tolerance:
            limit += ", NOT met"
        rows.append([module.identifier, f"{replay.samples:,}", _difference(replay, unit), limit])
    end = max(module.replay.end_time for module in summary.modules)
    notes = [f"The test vectors cover {_span(summary, end)}."]
    if summary.precision == "single":
        notes.append(f"Single precision: {_verdict(summary.replay, summary.closed_loop)}.")
    header = ["module", "samples", "largest difference", "limit"]
    return TextTable(_replay_title(summary), header, rows, notes)


def _replay(summary: ExportSummary) -> TextTable:
    replay = summary.replay
    unit = summary.unit_of_replay
    rows = [
        ["samples", f"{replay.samples:,}, over {_span(summary, replay.end_time)}"],
        ["largest difference", _difference(replay, unit)],
    ]
    if summary.precision == "single":
        swing = quantity(replay.input_swing, unit, 3)
        if math.isfinite(replay.largest_difference) and replay.input_swing:
            percent = 100 * replay.largest_difference / replay.input_swing
            swing += f"; the difference is {percent:.2g}% of it"
        rows.append(["swing of u", swing])
        rows.append(["limit", quantity(replay.tolerance, unit, 3)])
        rows.append(["single precision", _verdict(replay, summary.closed_loop)])
    return TextTable(_replay_title(summary), [], rows)


def _replay_title(summary: ExportSummary) -> str:
    return f"Replay of the {_product(summary)} in {summary.precision} precision"


def _span(summary: ExportSummary, end: float) -> str:
    return f"{duration(end)} of the run's {duration(summary.scenario.simulation.stop_time)}"


def _difference(replay: Replay, unit: str) -> str:
    largest = replay.largest_difference
    text = quantity(largest, unit, 3) if math.isfinite(largest) else "not finite"
    if largest != 0:
        text += f", in {replay.signal} at {duration(replay.time)}"
    return text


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
        text = quantity(gap, unit)
        if name in loop.tolerances:
            text += f"; the limit is {quantity(loop.tolerances[name], unit, 3)}"
        rows.append([f"in {name}", text])
    notes = [f"The loop {loop.status}: {loop.message}"] if loop.message else []
    title = "Largest gap with that code in the loop, to double precision"
    if loop.end_time is not None:
        title += f", over {duration(loop.end_time)}"
    return TextTable(title, [], rows, notes)


def _files(summary: ExportSummary, paths: list[Path]) -> TextTable:
    title = f"Files in {paths[0].parent}"
    if not summary.modules:
        purposes = _PURPOSES | _NODE_PURPOSES if summary.per_node else _PURPOSES
        return TextTable(title, [], [[path.name, _purpose(path, purposes)] for path in paths])
    others = [path for path in paths if path.name.endswith(("_message.h", ".ssp"))]
    rows = _MODULE_FILES["c" if summary.to == "c" else "fmu"]
    rows = rows + [[path.name, _purpose(path, _PURPOSES)] for path in others]
    shared = Counter(module.vectors for module in summary.modules)
    notes = [
        f"Linked nodes on one clock share {name} and its replay."
        for name, count in shared.items()
        if count > 1
    ]
    return TextTable(title, [], rows, notes)


def _purpose(path: Path, by_ending: dict[str, str]) -> str:
    return next(text for ending, text in by_ending.items() if path.name.endswith(ending))
