"""From the keys of `[plant]` to a coupled plant, with all that can be refused before it runs."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from kpcosim.base.keys import Names
from kpcosim.base.units import SIGNAL_UNITS
from kpcosim.coupling.connections import Connection, Wire, two_sources, wires_of
from kpcosim.coupling.network import connect, wires_from
from kpcosim.coupling.parts import FmuPart, Pin, find_pins, split_name
from kpcosim.coupling.plant import CoupledPlant
from kpcosim.coupling.ports import Ports
from kpcosim.coupling.ssp.reading import SSP_KEY, SspSystem, read_ssp
from kpcosim.coupling.table import GRID, PartsTable
from kpcosim.errors import InputError, KeyProblem, suggestion
from kpcosim.fmi.binding import bind, start_values
from kpcosim.fmi.description import Capabilities, Description, Interface, Structure
from kpcosim.fmi.variables import Element, Variable
from kpcosim.host.cache import digest
from kpcosim.plants.fmu import PlantTable
from kpcosim.plants.grid import LOADS
from kpcosim.plants.nominal import NominalModel

_INHERITED = ("backend", "interface", "timeout", "libraries")


def coupled_plant(
    table: PartsTable, unit: str | None, grid: NominalModel | None, supplies: Sequence[float] = ()
) -> CoupledPlant:
    """`unit` is that of u, `grid` is a part, and `supplies` are those of `bind`.

    Raises KeyProblem.
    """
    tables = dict(table.parts or {})
    signals = table.all_signals
    connections = [
        Connection(source, target, f"plant.connections[{number}]")
        for number, (source, target) in enumerate(table.connections or (), 1)
    ]
    system = SspSystem("", "", None)
    if table.ssp is not None:
        system = _archive(table.ssp)
        tables = _with_components(table, system, has_grid=grid is not None)
        connections = [*system.connections, *connections]
    parts = {name: FmuPart.load(name, own) for name, own in _completed(table, tables).items()}
    of_grid: dict[str, Names] = {}
    if grid:
        parts[GRID] = _grid_part(table, grid)
        of_grid = {name: f"{GRID}.{name}" for name in grid.inputs + grid.outputs}
        for name in of_grid.keys() & signals.keys():
            if signals[name] != of_grid[name]:
                raise KeyProblem(
                    f"plant.signals.{name}", "is a signal of [grid] already. Choose another name."
                )
    wires, warnings = wires_of(connections, parts)
    warnings += dict.fromkeys(system.warnings)
    try:
        ports = Ports.of(system.ports, parts)
    except InputError as error:
        raise KeyProblem(SSP_KEY, str(error)) from None
    mapped, variables, names = _mapped({**of_grid, **signals}, parts, ports, wires, of_grid)
    driven = _driven(mapped, ports, wires)

    in_order = sorted(parts.values(), key=lambda part: part.fmu.interface != "cs")
    description = whole_description(in_order, variables)
    units = {**SIGNAL_UNITS, "u": unit} if unit else SIGNAL_UNITS
    binding = bind(description, names, {}, units, supplies)
    warnings += [warning for part in parts.values() for warning in part.fmu.binding.warnings]
    return CoupledPlant(
        replace(binding, warnings=(*binding.warnings, *warnings), interpolates_inputs=True),
        in_order[0].fmu.interface,
        backend=None,
        timeout=max(part.fmu.timeout or 0.0 for part in parts.values()),
        network=connect(in_order, wires, binding, mapped, ports.wires, has_grid=grid is not None),
        wires=tuple(wires),
        idle_inputs=_idle_inputs(parts, driven),
    )


def _archive(path: str) -> SspSystem:
    try:
        return read_ssp(Path(path))
    except InputError as error:
        raise KeyProblem(SSP_KEY, str(error)) from error


def _with_components(plant: PartsTable, system: SspSystem, has_grid: bool) -> dict[str, PlantTable]:
    """The archive's components, each under the scenario's table of its name, and any others."""
    if has_grid and GRID in system.components:
        raise KeyProblem(SSP_KEY, "has a part 'grid', which is the name of [grid]. Remove [grid].")
    own = dict(plant.parts or {})
    tables = {}
    for name, component in system.components.items():
        table = own.pop(name, PlantTable())
        changes: dict[str, Any] = {"parameters": component.parameters | (table.parameters or {})}
        if not table.foreign:
            changes["fmu"] = str(component.description.path)
            if table.interface == plant.interface == "auto":
                changes["interface"] = component.interface
        tables[name] = table.model_copy(update=changes)
    for name, table in own.items():
        if not table.foreign:
            known = f"{suggestion(name, tables)} It has {', '.join(tables)}."
            raise KeyProblem(f"plant.parts.{name}", f"the archive has no such part.{known}")
    return tables | own


def _driven(mapped: Sequence[Pin], ports: Ports, wires: Sequence[Wire]) -> list[Pin]:
    """All inputs of parts that have a source. One behind a system's connector may have no other."""
    sources = {pin.identity: "plant.signals" for pin in mapped}
    sources |= {wire.target.identity: wire.source.name for wire in wires}
    behind = [wire for pin in mapped if not pin.part for wire in wires_from(pin, ports.wires)]
    for wire in behind:
        if other := sources.get(wire.target.identity):
            raise KeyProblem("plant.signals", two_sources(wire.target, wire.source.name, other))
    return [*mapped, *(wire.target for wire in (*wires, *behind))]


def _completed(plant: PartsTable, tables: Mapping[str, PlantTable]) -> dict[str, PlantTable]:
    """Each part's table, with what `[plant]` says for all parts, or for that one by its name."""
    parameters = {name: dict(table.parameters or {}) for name, table in tables.items()}
    for name, value in (plant.parameters or {}).items():
        try:
            part, variable = split_name(name, tables)
        except InputError as error:
            raise KeyProblem(f"plant.parameters.{name}", str(error)) from None
        parameters[part].pop(variable, None)
        parameters[part][variable] = value
    completed = {}
    for name, table in tables.items():
        changes: dict[str, Any] = {"parameters": parameters[name]}
        for key in _INHERITED:
            # A result states each default, so a value that is the default counts as not given.
            if getattr(table, key) == PlantTable.model_fields[key].default:
                changes[key] = getattr(plant, key)
        completed[name] = table.model_copy(update=changes)
    return completed


def _grid_part(table: PartsTable, grid: NominalModel) -> FmuPart:
    built = grid.build(table.backend)
    part = FmuPart.load(GRID, PlantTable(fmu=str(built.path), timeout=table.timeout))
    return part.changed(backend=built.backend)


def _mapped(
    signals: Mapping[str, Names],
    parts: Mapping[str, FmuPart],
    ports: Ports,
    wires: Sequence[Wire],
    of_grid: Mapping[str, Names],
) -> tuple[list[Pin], list[Variable], dict[str, Names]]:
    """The pins that the signals name, a scalar variable for each, and the signals by those."""
    fed = {wire.target.identity: wire for wire in wires}
    pins: dict[object, Pin] = {}
    variables = []
    names: dict[str, Names] = {}
    for signal, written in signals.items():
        key = f"plant.signals.{signal}"
        listed = [written] if isinstance(written, str) else written
        try:
            found = [ports.find(name) or find_pins(name, parts) for name in listed]
        except InputError as error:
            raise KeyProblem(key, str(error)) from None
        own = [pin for each, _ in found for pin in each]
        # A load of the grid adds to what feeds it. Any other driven signal is a second source.
        is_driven = signal == "u" or (signal in LOADS and signal not in of_grid)
        for pin in own:
            wire = fed.get(pin.identity)
            if wire and is_driven:
                raise KeyProblem(key, two_sources(pin, wire.source.name, key))
            if pin.identity not in pins:
                is_recorded = wire is not None and signal not in of_grid
                variables.append(_scalar(pin, parts.get(pin.part), len(pins), is_recorded))
                pins[pin.identity] = pin
        each_name = [pins[pin.identity].name for pin in own]
        is_scalar = isinstance(written, str) and not found[0][1]
        names[signal] = each_name[0] if is_scalar else each_name
    return list(pins.values()), variables, names


def _scalar(pin: Pin, part: FmuPart | None, reference: int, is_recorded: bool) -> Variable:
    """An input that a connection feeds can only be recorded, as an output is."""
    return replace(
        pin.variable,
        name=pin.name,
        reference=reference,
        causality="local" if is_recorded else pin.variable.causality,
        start=part.start_of(pin.element) if part else pin.variable.start_values()[pin.element.at],
        shape=(),
        sized_by=(),
    )


def whole_description(parts: Sequence[FmuPart], variables: Sequence[Variable]) -> Description:
    """Of the whole, as if it were one FMU."""
    own = [part.fmu.description for part in parts]
    stepped = [
        part.fmu.description.capabilities["cs"] for part in parts if part.fmu.interface == "cs"
    ]
    capabilities: dict[Interface, Capabilities] = {}
    if all("me" in each.interfaces for each in own):
        capabilities["me"] = own[0].capabilities["me"]
    if stepped:
        capabilities["cs"] = replace(
            stepped[0],
            variable_step=all(each.variable_step for each in stepped),
            internal_step=max(each.internal_step or 0.0 for each in stepped) or None,
        )
    return replace(
        own[0],
        path=Path(),
        sha256=digest(f"{part.name} {part.fmu.description.sha256}" for part in parts),
        model_name=", ".join(part.name for part in parts),
        tool=", ".join(dict.fromkeys(each.tool or "a tool with no name" for each in own)),
        fmi_version=" and ".join(sorted({each.fmi_version for each in own})),
        interfaces=tuple(capabilities),
        warnings=(),
        variables=tuple(variables),
        capabilities=capabilities,
        structure=Structure((), {}, (), 0),
    )


def _idle_inputs(parts: Mapping[str, FmuPart], driven: Sequence[Pin]) -> tuple[str, ...]:
    taken = {pin.identity for pin in driven}
    idle = []
    for part in parts.values():
        for variable in part.variables:
            if variable.causality != "input" or variable.type == "Clock":
                continue
            for at, value in enumerate(start_values(variable, part.fmu.binding.settings)):
                pin = Pin(part.name, Element(variable, at))
                if pin.identity in taken:
                    continue
                taken.add(pin.identity)
                text = f"{value:g}" if variable.is_real else str(value).lower()
                idle.append(f"{pin.name} = {text} {variable.unit or ''}".rstrip())
    return tuple(idle)
