"""`kpcosim export --to ssp`: the plant's parts, with or without the controllers' FMUs."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from kpcosim.base.signals import signal_of
from kpcosim.base.units import SIGNAL_UNITS
from kpcosim.coupling.plant import CoupledPlant
from kpcosim.coupling.ssp.writing import (
    PARAMETERS,
    Link,
    Terminal,
    WrittenComponent,
    ssp_archive,
    with_whole_arrays,
)
from kpcosim.errors import InputError
from kpcosim.fmi.binding import Channel
from kpcosim.fmi.description import describe
from kpcosim.fmi.variables import Element, Value
from kpcosim.host.scratch import Scratch
from kpcosim.plants.fmu import FmuPlant
from kpcosim.report.content import Statement, TextTable
from kpcosim.report.result import Result
from kpcosim.report.summary import Summary
from kpcosim.simulation.experiment import Experiment
from kpcosim.studies.export.result import ExportResult
from kpcosim.studies.provenance import FmuIdentity, fmu_identity


class PlantExportSummary(Summary):
    command: str = "export-plant"
    fmu: FmuIdentity | None
    paths: list[str]


class PlantExportResult(Result):
    record_type = PlantExportSummary
    record: PlantExportSummary

    @property
    def paths(self) -> list[Path]:
        """The files that were written."""
        return [Path(path) for path in self.record.paths]

    def answer(self) -> Iterator[Statement]:
        yield Statement(f"{self.paths[0].name} holds the plant's parts, and no controller.")

    def text_tables(self) -> Iterator[TextTable]:
        rows = [[path.name, "an SSP archive, which plant.ssp runs"] for path in self.paths]
        yield TextTable(f"Files in {self.paths[0].parent}", [], rows)


def archive_name(experiment: Experiment) -> str:
    return f"{experiment.name}.ssp"


def plant_alone(experiment: Experiment, out: Path) -> PlantExportResult:
    """Each signal is a connector of the system, under its column's name."""
    system = _ExportedSystem(experiment)
    system.links += [link for links in system.inputs.values() for link in links]
    archive, warnings = system.written(system.delay_note("Shorten the step"))
    name = archive_name(experiment)
    summary = PlantExportSummary(
        name=experiment.name,
        title=experiment.title,
        warnings=[*experiment.warnings, *warnings],
        fmu=fmu_identity(system.plant),
        paths=[str(out / name)],
    )
    return PlantExportResult(summary, {}, {name: archive})


def with_plant(experiment: Experiment, controllers: ExportResult, out: Path) -> ExportResult:
    """The export of the controllers' FMUs, and an archive that closes their loop."""
    system = _ExportedSystem(experiment)
    with Scratch() as folder:
        modules = {}
        for file, content in controllers.attachments.items():
            (folder / file).write_bytes(content)
            name = Path(file).stem if len(controllers.attachments) > 1 else "controller"
            while name in system.components:
                name += "_"
            modules[name] = WrittenComponent(describe(folder / file, validate=False))
        system.close_loop(modules)
        period = f"The controllers step by their period alone, {experiment.clock.period:g} s."
        delay = system.delay_note("Export it again with a shorter sampling.period")
        archive, warnings = system.written(f"{period} {delay}".strip())
        if delay:
            warnings.append(f"{period} {delay}")
    if experiment.timeline.moved or not (
        experiment.hardware.ideal and experiment.controller.is_one_task
    ):
        warnings.append(
            "The archive holds the first loads and references. Events, profiles, clocks and the "
            "sampling hardware are not in it, since SSP has no place for them."
        )
    name = archive_name(experiment)
    record = controllers.record
    changes = {
        "to": "ssp",
        "paths": [str(out / name), *record.paths],
        "warnings": [*record.warnings, *warnings],
    }
    files = {name: archive, **controllers.attachments}
    return ExportResult(record.model_copy(update=changes), controllers.tables, files)


class _ExportedSystem:
    """The plant's parts and links. Those from the system's inputs are kept apart, by column."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment
        self.plant = experiment.plant.with_fmu().fmu
        self.components: dict[str, WrittenComponent] = {}
        self.links: list[Link] = []
        self.inputs: dict[str, list[Link]] = {}
        self.outputs: dict[str, Link] = {}
        binding = self.plant.binding
        start = binding.inputs.join(experiment.timeline.start)
        self._first = dict(zip(binding.inputs.columns(), start, strict=True))
        given = list(map(self._connector, binding.inputs.columns(), binding.input_channels))
        shown = list(map(self._connector, binding.outputs.columns(), binding.output_channels))
        if isinstance(self.plant, CoupledPlant):
            links = self._of_parts(self.plant, given, shown)
        else:
            links = self._of_one_fmu(given, shown)
        for link in links:
            if link.start.component is None:
                column = link.start.element.name
                self.inputs.setdefault(column, []).append(link)
                self._start(link.end, link.factor * self._first[column] + link.offset)
                continue
            self.links.append(link)
            if link.end.component is None:
                self.outputs[link.end.element.name] = link

    def close_loop(self, modules: Mapping[str, WrittenComponent]) -> None:
        """A controller's FMU names each variable as the loop names its column."""
        self.components |= modules
        terminals = [
            Terminal(name, Element(variable, 0))
            for name, module in modules.items()
            for variable in module.description.variables
            if variable.is_real
        ]
        written = {each.element.name: each for each in terminals if _is(each, "output")}
        for column in self.plant.binding.inputs.columns("u"):
            if column in written:
                self.links += [link._replace(start=written[column]) for link in self.inputs[column]]
        for reader in (each for each in terminals if _is(each, "input")):
            self._feed(reader, written)
        linked = {link.start for link in self.links}
        open_ends = [name for name, writer in written.items() if writer not in linked]
        if open_ends:
            raise InputError(
                f"The controllers' output {open_ends[0]} cannot be a connection of SSP, which has "
                "no messages and no sums. Write --plant-only, and export the controllers --to fmu."
            )
        for writer in written.values():
            self.links.append(Link(writer, Terminal(None, writer.element)))

    def delay_note(self, remedy: str) -> str:
        """For a plant of connected parts."""
        if not (isinstance(self.plant, CoupledPlant) and self.plant.wires):
            return ""
        return (
            "A tool that steps the parts side by side, as FMPy does, delays each connection by a "
            "step. That takes damping from a resonance between two parts, and can make a stable "
            f"plant diverge. {remedy} if it does, or use model exchange."
        )

    def written(self, description: str) -> tuple[bytes, list[str]]:
        """The archive, and what other tools may lack for it."""
        links = with_whole_arrays(self.links)
        archive = ssp_archive(self._experiment.name, self.components, links, description)
        warnings = []
        if any(link.has_indices for link in links):
            warnings.append(
                "The archive connects single elements of arrays, and counts them from 1. SSP does "
                "not say where indices begin, so check these connections in another tool."
            )
        if any(link.converts for link in self.links):
            warnings.append(
                "The archive has linear transformations on connections. FMPy's SSP runner ignores "
                "them, and its numbers are then wrong."
            )
        if any(component.values for component in self.components.values()):
            warnings.append(
                f"The archive's parameters and start values are in {PARAMETERS}. FMPy's SSP runner "
                "uses them only if they are passed to it as its parameter_set."
            )
        return archive, warnings

    def _feed(self, reader: Terminal, written: Mapping[str, Terminal]) -> None:
        """A reference may be a sum, which its description spells out: `a[1] + b[1]`."""
        variable = reader.element.variable
        if link := self.outputs.get(variable.name):
            self.links.append(link._replace(end=reader))
            return
        terms = (variable.description or "").split(" + ")
        driven = [term for term in terms if term in written]
        if len(driven) == 1:
            start = self._experiment.timeline.start
            held = [term for term in terms if term not in written]
            offset = sum(start[signal_of(term)][_subscript(term)] for term in held)
            self.links.append(Link(written[driven[0]], reader, offset=float(offset)))

    def _connector(self, column: str, channel: Channel) -> Terminal:
        """Of the system. It is in the signal's SI unit, or else in that of its variable."""
        signal = signal_of(column)
        known = SIGNAL_UNITS.get(signal)
        if signal == "u":
            known = self._experiment.plant.port.input_unit
        variable = replace(
            channel.variable, name=column, shape=(), unit=known or channel.variable.unit
        )
        return Terminal(None, Element(variable, 0))

    def _of_one_fmu(self, given: list[Terminal], shown: list[Terminal]) -> Iterator[Link]:
        model = self._experiment.plant
        name = "grid" if model.grid and not model.foreign else "plant"
        self._add(name, self.plant, asks_co_simulation=False)
        binding = self.plant.binding
        for start, channel in zip(given, binding.input_channels, strict=True):
            variable, at, factor, offset = channel
            yield Link(start, Terminal(name, Element(variable, at)), 1 / factor, -offset / factor)
        for end, (variable, at, factor, offset) in zip(shown, binding.output_channels, strict=True):
            yield Link(Terminal(name, Element(variable, at)), end, factor, offset)

    def _of_parts(
        self, plant: CoupledPlant, given: list[Terminal], shown: list[Terminal]
    ) -> Iterator[Link]:
        network = plant.network
        for part in network.parts:
            asks = part.fmu.interface == "cs" and part.fmu.has_model_exchange
            self._add(part.name, part.fmu, asks)
        sources = [*given, *(Terminal(*pin) for pin in network.source_pins.values())]
        sinks = [*shown, *(Terminal(*pin) for pin in network.sink_pins.values())]
        for row, sink in enumerate(sinks):
            terms = network.gains[[row]]
            *stated, (source, factor) = sorted(zip(terms.indices, terms.data, strict=True))
            # SSP has no sums, so a load that the scenario states beside a part's is an offset.
            added = sum(gain * self._first[sources[i].element.name] for i, gain in stated)
            yield Link(sources[source], sink, float(factor), float(network.offsets[row] + added))

    def _add(self, name: str, fmu: FmuPlant, asks_co_simulation: bool) -> None:
        settings = fmu.binding.settings.values()
        values = {each.variable.name: (each.variable, list(each.values)) for each in settings}
        self.components[name] = WrittenComponent(fmu.description, asks_co_simulation, values)

    def _start(self, terminal: Terminal, value: Value) -> None:
        """Gives an input the scenario's first value, unless it has that already."""
        variable, at = terminal.element
        values = self.components[terminal.component or ""].values
        _, starts = values.get(variable.name, (variable, variable.start_values()))
        if starts[at] != value:
            starts[at] = value
            values[variable.name] = variable, starts


def _is(terminal: Terminal, causality: str) -> bool:
    return terminal.element.variable.causality == causality


def _subscript(column: str) -> int:
    """From 0."""
    return int(column.partition("[")[2].removesuffix("]") or 1) - 1
