"""The nominal model of `[grid]` or `[port_hamiltonian]`."""

import numpy as np

from kpcosim import limits
from kpcosim.errors import KeyProblem
from kpcosim.keys import check_definite, check_edges, matrix, vector
from kpcosim.plants.grid import LOADS, Grid
from kpcosim.plants.port_hamiltonian import PortHamiltonian
from kpcosim.scenario.schema import GridTable, PortHamiltonianTable, ScenarioFile
from kpcosim.signals import Vector

Nominal = Grid | PortHamiltonian


def nominal_model(tables: ScenarioFile) -> Nominal | None:
    if tables.grid and tables.port_hamiltonian:
        raise KeyProblem("port_hamiltonian", "cannot stand beside [grid]. Keep one of the two.")
    if tables.grid:
        return _grid(tables.grid)
    if tables.port_hamiltonian:
        return _port_hamiltonian(tables.port_hamiltonian)
    if not tables.plant.foreign:
        raise KeyProblem(
            "grid",
            "is missing. Add a [grid] or [port_hamiltonian] table, or a [plant] table with "
            "fmu or modelica.",
        )
    return None


def stated_inputs(tables: ScenarioFile, model: Nominal | None) -> dict[str, Vector]:
    """The first loads, or the first disturbance, as far as the file states them."""
    if isinstance(model, Grid):
        loads = {name: getattr(tables.grid, name) for name in LOADS}
        return {n: vector(f"grid.{n}", v, model.nodes) for n, v in loads.items() if v is not None}
    if model and tables.port_hamiltonian and tables.port_hamiltonian.d is not None:
        return {"d": vector("port_hamiltonian.d", tables.port_hamiltonian.d, len(model.J), "state")}
    return {}


def _grid(table: GridTable) -> Grid:
    check_edges("grid.lines", table.lines, table.nodes)
    if table.converter == "boost":
        if table.source_voltage is None:
            raise KeyProblem("grid.source_voltage", "is missing. Boost converters need it, in V.")
        if np.any(table.resistance or 0):
            raise KeyProblem(
                "grid.resistance",
                "the paper's boost converter has none. Remove it; for a converter with losses, "
                "start from 'kpcosim init boost-lossy'.",
            )
    elif table.source_voltage is not None:
        raise KeyProblem(
            "grid.source_voltage",
            "a buck converter's input is a voltage, so it has no source. Remove it; for PWM, "
            "write sampling.pwm.supply_voltage.",
        )

    def per_node(name: str) -> Vector:
        value = getattr(table, name)
        return vector(f"grid.{name}", 0.0 if value is None else value, table.nodes)

    def per_line(name: str) -> Vector:
        value = getattr(table, name)
        if value is None and table.lines:
            raise KeyProblem(f"grid.{name}", "is missing. Write one value, or one for each line.")
        return vector(f"grid.{name}", [] if value is None else value, len(table.lines), "line")

    return Grid(
        converter=table.converter,
        inductance=per_node("inductance"),
        capacitance=per_node("capacitance"),
        resistance=per_node("resistance"),
        source_voltage=per_node("source_voltage"),
        lines=tuple(table.lines),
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
    return PortHamiltonian(J, R, H, B)
