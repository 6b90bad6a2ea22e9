"""The plant of `[grid]`, `[port_hamiltonian]` and `[plant]`."""

import numpy as np

from kpcosim import limits
from kpcosim.errors import KeyProblem
from kpcosim.keys import check_definite, check_edges, matrix, vector
from kpcosim.plants.converters import CONVERTERS, Converter
from kpcosim.plants.fmu import FmuPlant
from kpcosim.plants.graphs import incidence
from kpcosim.plants.grid import LOADS, Grid
from kpcosim.plants.model import PlantModel
from kpcosim.plants.nominal import NominalModel
from kpcosim.plants.port_hamiltonian import PortHamiltonian
from kpcosim.plants.ports import Converters, Port
from kpcosim.scenario.schema import GridTable, PortHamiltonianTable, ScenarioFile
from kpcosim.signals import Layout, Vector
from kpcosim.toolchain.backends import BuiltFmu


def plant_model(
    tables: ScenarioFile, built: BuiltFmu | None
) -> tuple[PlantModel, dict[str, Vector]]:
    """With the first value of each input."""
    table = tables.plant
    table.check()
    model, stated = _nominal(tables)
    stated_kind = tables.controller.converter
    if model and stated_kind and not (tables.grid and tables.grid.converter == stated_kind):
        raise KeyProblem("controller.converter", "contradicts the nominal model. Remove it.")
    start = model.inputs.split(np.zeros(model.inputs.size)) if model else {}
    if model and not table.foreign:
        plant = PlantModel(table, model.port, model.inputs, model.outputs, model, None, built)
        return plant, start | stated

    kind = None if model else _assumed_converter(tables)
    unit = model.port.input_unit if model else kind.input_unit if kind else None
    fmu = FmuPlant.foreign(table, unit, built)
    inputs, outputs = fmu.binding.inputs, fmu.binding.outputs
    _check_signals(inputs, outputs, model)
    size = inputs.sizes["u"]
    port = model.port if model else Port(size)
    if kind:
        sources = tables.controller.vector("source_voltage", size, np.nan)
        port = Converters(size, (kind,) * size, sources, np.zeros(size))
    start |= inputs.split(fmu.binding.start_inputs.copy())
    return PlantModel(table, port, inputs, outputs, model, fmu), start | stated


def _assumed_converter(tables: ScenarioFile) -> Converter | None:
    """Of a plant with no nominal model. None is a plant with `y`."""
    table, signals = tables.controller, tables.plant.signals or {}
    if table.converter or "y" in signals:
        return CONVERTERS.get(table.converter or "")
    if "I" not in signals:
        raise KeyProblem("plant.signals", "maps no output to control. Map y, or I and V.")
    return CONVERTERS.get(table.assumed_converter or "")


def _check_signals(inputs: Layout, outputs: Layout, model: NominalModel | None) -> None:
    nominal_inputs, nominal_outputs = (model.inputs, model.outputs) if model else (Layout({}),) * 2
    for names, wrong, kind in (
        ((*LOADS, *nominal_inputs), outputs, "inputs"),
        (("I", "V", "I_line", "y", *nominal_outputs), inputs, "outputs"),
    ):
        for name in wrong.keys() & set(names):
            raise KeyProblem(f"plant.signals.{name}", f"must name {kind} of the FMU. Write those.")
    expected = (nominal_inputs + nominal_outputs).sizes
    for name, size in (inputs + outputs).sizes.items():
        if expected.get(name, size) != size:
            raise KeyProblem(
                f"plant.signals.{name}",
                f"has {size} variables, and the nominal model has {expected[name]}. "
                "Make them agree.",
            )


def _nominal(tables: ScenarioFile) -> tuple[NominalModel | None, dict[str, Vector]]:
    """With the first loads, or the first disturbance, as far as the file states them."""
    grid, linear = tables.grid, tables.port_hamiltonian
    if grid and linear:
        raise KeyProblem("port_hamiltonian", "cannot stand beside [grid]. Keep one of the two.")
    if grid:
        loads = {name: value for name in LOADS if (value := getattr(grid, name)) is not None}
        return _grid(grid), {n: vector(f"grid.{n}", v, grid.nodes) for n, v in loads.items()}
    if linear:
        model, d = _port_hamiltonian(linear), linear.d
        size = len(model.J)
        return model, {} if d is None else {"d": vector("port_hamiltonian.d", d, size, "state")}
    if not tables.plant.foreign:
        raise KeyProblem(
            "grid",
            "is missing. Add a [grid] or [port_hamiltonian] table, or a [plant] table with "
            "fmu or modelica.",
        )
    return None, {}


def _grid(table: GridTable) -> Grid:
    check_edges("grid.lines", table.lines, table.nodes)
    kind = CONVERTERS[table.converter]
    if ("source_voltage" in kind.parameters) != (table.source_voltage is not None):
        unused = (
            f"a {kind.name} converter has no source. For PWM, write sampling.pwm.supply_voltage."
        )
        missing = f"is missing. A {kind.name} converter needs it, in V."
        raise KeyProblem("grid.source_voltage", unused if table.source_voltage else missing)
    if "resistance" not in kind.parameters and np.any(table.resistance or 0):
        raise KeyProblem(
            "grid.resistance", f"the paper's {kind.name} converter has none. Remove it."
        )

    def per_node(name: str, default: float = 0.0) -> Vector:
        value = getattr(table, name)
        return vector(f"grid.{name}", default if value is None else value, table.nodes)

    def per_line(name: str) -> Vector:
        value = getattr(table, name)
        if value is None and table.lines:
            raise KeyProblem(f"grid.{name}", "is missing. Write one value, or one for each line.")
        return vector(f"grid.{name}", [] if value is None else value, len(table.lines), "line")

    sources, resistance = per_node("source_voltage", np.nan), per_node("resistance")
    return Grid(
        converters=Converters(table.nodes, (kind,) * table.nodes, sources, resistance),
        inductance=per_node("inductance"),
        capacitance=per_node("capacitance"),
        lines=tuple(table.lines),
        incidence=incidence(table.nodes, table.lines),
        line_resistance=per_line("line_resistance"),
        line_inductance=per_line("line_inductance"),
    )


def _port_hamiltonian(table: PortHamiltonianTable) -> PortHamiltonian:
    B = np.array(table.B, dtype=float)
    if B.ndim != 2 or not B.size or max(B.shape) > limits.NODES:
        raise KeyProblem(
            "port_hamiltonian.B",
            f"must be a matrix of at most {limits.NODES:,} rows and columns. Write a row for each "
            "state, with a value for each input, as in [[1.0], [0.0]].",
        )
    J, R, H = (
        matrix(f"port_hamiltonian.{name}", getattr(table, name), len(B), "row of B")
        for name in "JRH"
    )
    for name, value, sign in (("J", J, -1), ("R", R, 1), ("H", H, 1)):
        if abs(value - sign * value.T).max() > 1e-12 * abs(value).max():
            wanted = "equal to its transpose" if sign > 0 else "equal to minus its transpose"
            raise KeyProblem(f"port_hamiltonian.{name}", f"must be {wanted}. Write it so.")
        if sign > 0:
            check_definite(f"port_hamiltonian.{name}", value, strictly=False)
    return PortHamiltonian(
        J, R, H, B, vector("port_hamiltonian.start", table.start, len(B), "state")
    )
