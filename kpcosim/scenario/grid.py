"""The grid of `[grid]`, checked."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from kpcosim.base.keys import check_edges, counted, vector
from kpcosim.base.signals import Vector
from kpcosim.errors import KeyProblem
from kpcosim.laws.links import LINK_UP
from kpcosim.plants.converters import CONVERTERS, Converter
from kpcosim.plants.graphs import incidence
from kpcosim.plants.grid import BREAKERS, LOADS, Grid
from kpcosim.plants.model import PlantModel
from kpcosim.plants.ports import Converters
from kpcosim.scenario.schema import GridTable, ScenarioFile
from kpcosim.simulation.timeline import Timeline

# The default of minimum_load_voltage, as a share of the reference. The first is where a run counts
# as collapsed. The second, for a node that must come up from 0 V, at most doubles a load's current.
_AT_COLLAPSE = 0.1
_FROM_ZERO = 0.5


def entry_of(name: str, tables: ScenarioFile) -> str:
    """What a list of this key or signal has an entry for."""
    grid = tables.grid
    if name == LINK_UP:
        return "link"
    if grid and name.startswith(("line_", "bus_")):
        return name.partition("_")[0]
    if not (grid and grid.buses):
        return "node"
    if name in (*LOADS, "minimum_load_voltage"):
        nodes = counted(grid.nodes, "node")
        buses = counted(grid.buses, "bus", "buses")
        return f"of the {nodes} with a converter, and then for the {buses}"
    return "converter"


def switched_grid(tables: ScenarioFile) -> Grid:
    """With every switch that an event could set."""
    table = _table(tables)
    kinds = _kinds(table)
    size = table.nodes + (table.buses or 0)
    check_edges("grid.lines", table.lines, size)
    if table.bus_capacitance is not None and not table.buses:
        raise KeyProblem("grid.bus_capacitance", "needs grid.buses. Write how many there are.")
    for kind in kinds:
        if kind.needs_source and table.source_voltage is None:
            raise KeyProblem(
                "grid.source_voltage", f"is missing. A {kind.name} converter needs it, in V."
            )

    def values(name: str, default: float | None = None) -> Vector:
        value = getattr(table, name)
        count = table.entries(name)
        each = entry_of(name, tables)
        if value is None and default is None and count:
            raise KeyProblem(
                f"grid.{name}", f"is missing. Write one value, or one for each {each}."
            )
        if value is None:
            value = default or 0.0
        return vector(f"grid.{name}", value, count, each)

    sources = values("source_voltage", np.nan)
    has = {"source_voltage": table.source_voltage, "line_closed": table.lines, "converter_on": True}
    grid = Grid(
        converters=Converters(table.nodes, kinds, sources, values("resistance", 0.0)),
        inductance=values("inductance"),
        capacitance=values("capacitance"),
        bus_capacitance=values("bus_capacitance"),
        lines=tuple(table.lines),
        incidence=incidence(size, table.lines),
        line_resistance=values("line_resistance"),
        line_inductance=values("line_inductance"),
        switches=tuple(name for name, present in has.items() if present),
        breaker_time=table.breaker_time or Grid.breaker_time,
        minimum_load_voltage=values("minimum_load_voltage", np.nan),
    )
    supplied = grid.supplied_nodes({})
    if not supplied.all():
        bus = int(supplied.argmin()) + 1
        raise KeyProblem(
            "grid.lines",
            f"no line leads from a converter to the bus at node {bus}. Add one such as [1, {bus}].",
        )
    return grid


def first_inputs(tables: ScenarioFile) -> dict[str, Vector]:
    """Those that the table states."""
    table = _table(tables)
    inputs = {}
    for name in (*LOADS, "source_voltage", *BREAKERS):
        value = getattr(table, name)
        if value is not None:
            each = entry_of(name, tables)
            inputs[name] = vector(f"grid.{name}", value, table.entries(name), each)
    return inputs


def fitted(plant: PlantModel, tables: ScenarioFile, timeline: Timeline) -> PlantModel:
    """Once the events are known: a grid of the paper's kind loses its switches if none is used."""
    grid = plant.grid
    if grid is None:
        return plant
    table = _table(tables)
    if plant.grid_part:  # its FMU is built already, with all switches
        grid = replace(grid, minimum_load_voltage=_minimum_load_voltage(grid, tables, timeline))
        return replace(plant, grid_part=grid, starts_from_zero=table.start == "zero")
    if table.start == "zero" and plant.foreign:
        raise KeyProblem("grid.start", "cannot move an FMU of your own from its start. Remove it.")
    if timeline.moved & set(grid.switches) or not _is_the_papers(table):
        grid = replace(grid, minimum_load_voltage=_minimum_load_voltage(grid, tables, timeline))
    else:
        grid = replace(grid, switches=(), minimum_load_voltage=None)
    inputs = plant.inputs if plant.foreign else grid.inputs
    return replace(plant, nominal=grid, inputs=inputs, starts_from_zero=table.start == "zero")


def grid_structure(tables: ScenarioFile) -> list[object]:
    """All that the grid's FMU may depend on. A profile's file is not read for this."""
    table = _table(tables)
    parts = [table.converter, table.nodes, table.buses, table.lines, table.source_voltage is None]
    switched = {"source_voltage", *BREAKERS}
    if any(switched & (event.model_extra or {}).keys() for event in tables.events or ()):
        return [*parts, "switched"]
    with suppress(KeyProblem):  # which `assemble` will report
        if not _is_the_papers(table):
            return [*parts, "switched"]
    return [
        *parts,
        *((each.file, each.columns, each.sheet, each.table) for each in tables.profiles or ()),
    ]


def _table(tables: ScenarioFile) -> GridTable:
    assert tables.grid is not None
    return tables.grid


def _kinds(table: GridTable) -> tuple[Converter, ...]:
    names = [table.converter] * table.nodes if isinstance(table.converter, str) else table.converter
    if len(names) != table.nodes:
        raise KeyProblem(
            "grid.converter",
            f"has {counted(len(names), 'kind')}. Write one, not in a list, or a list "
            f"of {table.nodes}: one for each node with a converter, and none for a bus.",
        )
    return tuple(CONVERTERS[name] for name in names)


def _is_the_papers(table: GridTable) -> bool:
    """Whether the grid has one kind of converter, no bus, and no key that needs a switch."""
    kind, *others = set(_kinds(table))
    stated = (getattr(table, n) for n in (*BREAKERS, "breaker_time", "minimum_load_voltage"))
    return (
        not (others or table.buses or table.start == "zero")
        and kind.needs_source == (table.source_voltage is not None)
        and all(value is None for value in stated)
    )


def _minimum_load_voltage(grid: Grid, tables: ScenarioFile, timeline: Timeline) -> Vector:
    """In V, for each node and bus: as it is stated, or else a share of the least reference."""
    table = _table(tables)
    if table.minimum_load_voltage is not None:
        assert grid.minimum_load_voltage is not None
        return grid.minimum_load_voltage
    if "voltage_reference" in timeline.start:
        lowest, highest = timeline.extremes("voltage_reference")
    else:
        ends = (timeline.at(time) for time in (0.0, tables.simulation.stop_time))
        lowest, highest = (grid.guess(signals)["V"][: grid.nodes] for signals in ends)
    from_zero = np.full(grid.nodes + grid.buses, table.start == "zero")
    for time in timeline.change_times(BREAKERS):
        switches = {name: timeline.course(name, time)[0] for name in grid.switches}
        from_zero |= ~grid.supplied_nodes(switches)
    levels = highest if table.start == "zero" else lowest
    level = min(levels[levels > 0], default=1.0)
    return np.where(from_zero, _FROM_ZERO, _AT_COLLAPSE) * float(level)
