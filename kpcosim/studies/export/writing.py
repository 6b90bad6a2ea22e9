"""The files of one part of an export, and how they do on its test vectors."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kpcosim.analysis.figures.inputs import input_kinds
from kpcosim.base.signals import Matrix, Vector
from kpcosim.exporter import c_source, replays
from kpcosim.exporter.definition import RECEIVED, SENT, Definition, Module
from kpcosim.exporter.fmu import controller_fmu
from kpcosim.report.csv_files import csv_chunks
from kpcosim.report.result import frame
from kpcosim.simulation.experiment import Experiment
from kpcosim.studies.export.definition import output_unit
from kpcosim.studies.export.parts import ExportPart
from kpcosim.studies.export.precision import swing, tolerance
from kpcosim.studies.export.result import ModuleRecord, Replay

if TYPE_CHECKING:
    from pandas import DataFrame

_CHART_ROWS = 2000  # about two for each column of pixels


class OutputKind(NamedTuple):
    """Outputs of a part that share a unit, and so a tolerance."""

    outputs: list[int]
    unit: str
    tolerance: float


@dataclass(frozen=True)
class Written:
    part: ExportPart
    whole: Definition
    modules: list[Module]
    files: dict[str, bytes]
    table: "DataFrame"
    """The test vectors."""

    kinds: list[OutputKind]
    differences: Matrix
    """Between the exported and the simulated outputs, a row for each sample."""

    @property
    def vectors_file(self) -> str:
        return c_source.replay_files(self.whole)[1]

    @property
    def times(self) -> Vector:
        return self.table["time"].to_numpy()

    @property
    def expected(self) -> Matrix:
        return self.table.to_numpy()[:, -self.whole.outputs.size :]

    def share_of_tolerance(self, kind: OutputKind) -> float:
        largest = float(self.differences[:, kind.outputs].max())
        return largest / max(kind.tolerance, float(np.finfo(float).tiny))

    def replay(self, kind: OutputKind) -> Replay:
        """Of these outputs."""
        differences = self.differences[:, kind.outputs]
        row, place = np.unravel_index(differences.argmax(), differences.shape)
        largest = differences[row, place]
        return Replay(
            samples=len(differences),
            end_time=float(self.times[-1]),
            largest_difference=largest,
            signal=self.whole.columns(self.whole.outputs)[kind.outputs[place]],
            unit=kind.unit,
            time=float(self.times[row]),
            input_swing=swing(self.expected[:, kind.outputs]),
            tolerance=kind.tolerance,
            within_tolerance=bool(largest <= kind.tolerance),
        )

    def envelope(self, kind: OutputKind) -> "DataFrame":
        """The largest difference in each of a few thousand stretches, at the stretch's start."""
        count = len(self.differences)
        starts = np.arange(0, count, math.ceil(count / _CHART_ROWS))
        largest = np.maximum.reduceat(self.differences[:, kind.outputs].max(axis=1), starts)
        return frame(np.column_stack([self.times[starts], largest]), ["time", "difference"])

    def module_records(self) -> list[ModuleRecord]:
        """Empty for the only controller of a loop with one clock."""
        task = self.part.task
        records = []
        for number, (definition, _) in enumerate(self.modules):
            system = definition.system
            if system is None:
                continue
            outputs = self.part.elements["u"]
            kinds = self.kinds
            if self.part.nodes:
                outputs = [number]
                kinds = [kind._replace(outputs=outputs) for kind in kinds if number in kind.outputs]
            read = definition.signals.without(*definition.outputs)
            record = ModuleRecord(
                identifier=definition.name,
                controller=task.placed.name,
                nodes=[task.node_number(output) for output in outputs],
                order=system.order,
                period=definition.period,
                offset=system.offset,
                drift=system.drift,
                delay_periods=system.delay,
                reads=definition.columns(read),
                writes=definition.columns(definition.outputs),
                vectors=self.vectors_file,
                replay=self.replay(max(kinds, key=self.share_of_tolerance)),
            )
            records.append(record)
        return records


def written(
    experiment: Experiment, part: ExportPart, rows: Matrix, to: str, precision: str
) -> Written:
    """`rows` are its test vectors. The files are built and run on them, as their user would."""
    signals = part.signals
    whole, modules = part.defined(experiment, precision, signals.split(rows[0, 1:]))
    table = frame(rows, ["time", *whole.columns(signals)])
    kinds = _output_kinds(experiment, part, rows, precision)
    if to == "c":
        files = _c_files(part, whole, modules, len(rows), kinds)
        vectors = c_source.replay_files(whole)[1]
        outputs = replays.replay_c({**files, vectors: b"".join(csv_chunks(table))}, vectors)
    else:
        archive = controller_fmu(whole, c_source.controller_sources(whole) | _message(whole))
        files = {f"{whole.name}.fmu": archive}
        outputs = replays.replay_fmu(whole, archive, rows)
    expected = rows[:, -whole.outputs.size :]
    differences = np.nan_to_num(abs(outputs - expected), nan=np.inf, posinf=np.inf)
    return Written(part, whole, modules, files, table, kinds, differences)


def _c_files(
    part: ExportPart,
    whole: Definition,
    modules: list[Module],
    samples: int,
    kinds: list[OutputKind],
) -> dict[str, bytes]:
    texts = _message(whole)
    for module in modules:
        texts |= c_source.controller_sources(module.definition)
    tolerances = np.empty(whole.outputs.size)
    for kind in kinds:
        tolerances[kind.outputs] = kind.tolerance
    program = c_source.replay_files(whole)[0]
    texts[program] = c_source.replay_source(whole, samples, tolerances, modules, part.signals)
    return {name: text.encode() for name, text in texts.items()}


def _message(whole: Definition) -> dict[str, str]:
    """The header that linked nodes share, if there is one."""
    if whole.bus:
        return {f"{whole.bus.message}.h": c_source.render("message.h", whole)}
    if whole.message:
        return {f"{whole.message}.h": c_source.render("clock_message.h", whole)}
    return {}


def _output_kinds(
    experiment: Experiment, part: ExportPart, rows: Matrix, precision: str
) -> list[OutputKind]:
    """A duty ratio may stand beside a voltage, and beside the values that its links carry."""
    signals = part.signals
    values = rows[:, 1:]
    u = values[:, signals["u"]]
    law_outputs = part.elements["u"]
    kinds = []
    for outputs in _outputs_by_converter(experiment, part):
        unit = output_unit(experiment, part.task, [law_outputs[i] for i in outputs])
        kinds.append(OutputKind(outputs, unit, tolerance(u[:, outputs], precision)))
    if SENT in signals:
        # A difference near 0 has the round-off of the values that it is taken of.
        carried = values[:, signals.indices([RECEIVED, SENT])]
        outputs = [len(law_outputs) + link for link in range(signals.sizes[SENT])]
        kinds.append(OutputKind(outputs, "", tolerance(carried, precision)))
    return kinds


def _outputs_by_converter(experiment: Experiment, part: ExportPart) -> list[list[int]]:
    """One group, unless the part sets the inputs of converters whose units differ."""
    placed = part.task.placed
    nodes = [placed.nodes[i] for i in part.elements["u"]]
    kinds = input_kinds(experiment)
    if placed.drives != "u" or not kinds:
        return [list(range(len(nodes)))]
    groups = []
    for kind in kinds.values():
        outputs = [i for i, node in enumerate(nodes) if node in kind.elements]
        if outputs:
            groups.append(outputs)
    return groups
