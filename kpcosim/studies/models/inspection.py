"""`kpcosim.inspect`, and its result."""

import itertools
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kpcosim.base.records import Record
from kpcosim.coupling.overview import is_ssp, overview
from kpcosim.coupling.ssp.reading import SspSystem
from kpcosim.errors import KpcosimError
from kpcosim.fmi.archive import unpacked
from kpcosim.fmi.description import INTERFACE_NAMES, Description, describe
from kpcosim.fmi.loading import load
from kpcosim.host.isolation import isolated
from kpcosim.report.content import TextTable
from kpcosim.report.result import PathLike, Result, frame
from kpcosim.report.summary import Summary

if TYPE_CHECKING:
    from pandas import DataFrame

_LOAD_SECONDS = 30.0  # after which a library counts as hung, as plant.timeout has it by default
_MOST_ROWS = 60
_MOST_VALUES = 4
_SUBSCRIPTS = re.compile(r"\[[\d, ]+\]$")


class ListedVariable(Record):
    name: str
    causality: str
    variability: str
    type: str
    unit: str | None
    min: float | None
    max: float | None
    description: str | None
    shape: list[int]
    start: Any


class InspectSummary(Summary):
    command: str = "inspect"
    runnable: bool
    obstacle: str | None
    sha256: str
    tool: str | None
    fmi_version: str
    interfaces: list[str]
    platforms: list[str]
    has_sources: bool
    states: int
    inputs: list[ListedVariable]
    outputs: list[ListedVariable]
    parameters: list[ListedVariable]
    parts: dict[str, str] | None = None
    """Of an SSP archive: the model of each."""

    connections: list[tuple[str, str]] | None = None


class InspectResult(Result):
    record_type = InspectSummary
    record: InspectSummary

    @property
    def variables(self) -> "DataFrame":
        return self.tables["variables"]

    @property
    def runnable(self) -> bool:
        """Whether the FMU can run on this machine."""
        return self.record.runnable

    def text_tables(self) -> Iterator[TextTable]:
        summary = self.record
        platforms = list(summary.platforms)
        if summary.has_sources:
            platforms.append("C sources")
        rows = [
            ["tool", summary.tool or "not stated"],
            ["FMI version", summary.fmi_version],
            ["interfaces", ", ".join(INTERFACE_NAMES[i] for i in summary.interfaces) or "none"],
            ["platforms", ", ".join(platforms) or "none"],
            ["states", str(summary.states)],
            ["runs here", "yes" if summary.runnable else f"no. {summary.obstacle}"],
        ]
        yield TextTable("SSP archive" if summary.parts else "FMU", [], rows)
        if summary.parts:
            yield TextTable("Parts", [], list(summary.parts.items()))
        if summary.connections:
            yield TextTable("Connections", ["from", "to"], summary.connections)
        for kind in ("inputs", "outputs", "parameters"):
            families = itertools.groupby(getattr(summary, kind), _family)
            rows = [_row(list(family)) for _, family in families]
            notes = [] if rows else ["none"]
            if len(rows) > _MOST_ROWS:
                notes = [f"{len(rows) - _MOST_ROWS} more: --json lists them all."]
            header = ["", "type", "unit", "start", "description"] if rows else []
            yield TextTable(kind.capitalize(), header, rows[:_MOST_ROWS], notes)


def _family(variable: ListedVariable) -> tuple[str | None, ...]:
    """FMI 2 lists an array element by element, and a reader wants one row of it."""
    return _SUBSCRIPTS.sub("[]", variable.name), variable.type, variable.unit


def _row(family: list[ListedVariable]) -> list[str]:
    first = family[0]
    name = family[0].name
    if len(family) > 1:
        name += f"…{family[-1].name[name.rindex('[') :]}"
    elif first.shape:
        name += f" ({'×'.join(map(str, first.shape))})"
    starts: list[str] = []
    for variable in family:
        if variable.shape:
            starts += map(_value, variable.start or ())
        else:
            starts.append(_value(variable.start))
    if len(set(starts)) == 1:
        starts = starts[:1]
    start = ", ".join(starts[:_MOST_VALUES])
    if len(starts) > _MOST_VALUES:
        start += ", …"
    return [name, first.type, first.unit or "", start[:40], first.description or ""]


def _value(value: Any) -> str:
    if value is None:
        return ""
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def inspect(fmu: PathLike) -> InspectResult:
    """What an FMU holds, and whether it can run here. It is loaded, in a child process.

    Args:
        fmu: The path of the FMU, or of an SSP archive.

    Returns:
        Its `variables`, and whether it is `runnable`.

    Raises:
        InputError: The file is no FMU that can be read.

    Example:
        >>> kpcosim.inspect("my.fmu").variables
    """
    parts = None
    connections = None
    if is_ssp(Path(fmu)):
        description, system, _ = overview(Path(fmu))
        obstacle = _first_obstacle(system)
        parts = {name: _in_a_line(each.description) for name, each in system.components.items()}
        of_ports = [each for port in system.ports.values() for each in port.connections]
        connections = [(each.source, each.target) for each in (*system.connections, *of_ports)]
    else:
        description = describe(Path(fmu))
        obstacle = description.obstacle() or _load_failure(description)
    variables = [
        ListedVariable.model_validate(v, from_attributes=True) for v in description.variables
    ]
    summary = InspectSummary(
        name=Path(fmu).stem,
        title=description.model_name,
        warnings=list(description.warnings),
        runnable=obstacle is None,
        obstacle=obstacle,
        sha256=description.sha256,
        tool=description.tool,
        fmi_version=description.fmi_version,
        interfaces=list(description.interfaces),
        platforms=list(description.platforms),
        has_sources=description.has_sources,
        states=sum(state.size for state, _ in description.structure.states),
        inputs=[v for v in variables if v.causality == "input"],
        outputs=[v for v in variables if v.causality == "output"],
        parameters=[v for v in variables if v.causality in ("parameter", "structuralParameter")],
        parts=parts,
        connections=connections,
    )
    table = frame([dict(v) for v in variables], columns=list(ListedVariable.model_fields))
    return InspectResult(summary, {"variables": table})


def _in_a_line(description: Description) -> str:
    interfaces = " and ".join(INTERFACE_NAMES[each] for each in description.interfaces)
    return f"{description.model_name}, FMI {description.fmi_version}, {interfaces}"


def _first_obstacle(system: SspSystem) -> str | None:
    for name, component in system.components.items():
        if obstacle := component.description.obstacle() or _load_failure(component.description):
            return f"In the part '{name}': {obstacle}"
    return None


def _load_failure(description: Description) -> str | None:
    """Only the loader can tell that a library which the FMU needs is missing."""
    try:
        with unpacked(description) as folder:
            isolated(partial(_load, description, folder), _LOAD_SECONDS)
    except KpcosimError as error:
        return str(error)
    return None


def _load(description: Description, folder: Path) -> None:
    for interface in description.interfaces:
        load(description, folder, interface)
