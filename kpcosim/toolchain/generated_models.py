"""Modelica text for a grid or a port-Hamiltonian plant of any size, wired from the library.

The text holds structure only. Every value is a parameter, so one FMU serves them all. The parts
stand in arrays, which Rumoca flattens in half the time that it takes for one declaration each.
"""

import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from kpcosim.errors import InputError, suggestion

GRID_MODEL = "Grid"
PORT_HAMILTONIAN_MODEL = "PortHamiltonianPlant"

_RESTING_VOLTAGE = 380.0  # the default values describe a grid at rest with no load


@dataclass(frozen=True)
class _Converter:
    """What sets one kind of converter apart."""

    part: str
    input_attributes: str
    input_description: str
    part_parameter: str
    grid_parameter: str
    parameter_type: str
    default: float


_CONVERTERS = {
    "boost": _Converter(
        part="BoostConverter",
        input_attributes='each unit = "1", each min = 0, each max = 1, each start = 0',
        input_description="Duty ratio",
        part_parameter="V_s",
        grid_parameter="source_voltage",
        parameter_type="Voltage",
        default=_RESTING_VOLTAGE,
    ),
    "buck": _Converter(
        part="BuckConverter",
        input_attributes=f'each unit = "V", each start = {_RESTING_VOLTAGE}',
        input_description="Mean switched voltage",
        part_parameter="R",
        grid_parameter="resistance",
        parameter_type="Resistance",
        default=0.1,
    ),
}


def grid_text(converter: str, nodes: int, lines: Sequence[tuple[int, int]]) -> str:
    """The model `GRID_MODEL`. Nodes count from 1; a line's current leaves its first node."""
    _check_grid(converter, nodes, lines)
    kind = _CONVERTERS[converter]
    declarations, equations = _node_declarations(kind, nodes), _node_equations(nodes)
    if lines:  # with none, the arrays are left out: not every tool takes an empty one
        declarations += _line_declarations(len(lines))
        equations += _line_equations(lines)
    return (
        f'model {GRID_MODEL} "A grid of {converter} converters"\n'
        f"{_statements(declarations)}equation\n{_statements(equations)}end {GRID_MODEL};\n"
    )


def port_hamiltonian_text(states: int, ports: int) -> str:
    """The model `PORT_HAMILTONIAN_MODEL`: the library's block, with its sizes fixed."""
    if states < 1 or ports < 1:
        raise InputError(
            "A port-Hamiltonian plant needs at least one state and one port, "
            f"not {states} and {ports}."
        )
    return (
        f'model {PORT_HAMILTONIAN_MODEL} "A linear port-Hamiltonian plant"\n'
        "  extends Microgrid.Blocks.LinearPortHamiltonian"
        f"(final n = {states:d}, final m = {ports:d});\n"
        f"end {PORT_HAMILTONIAN_MODEL};\n"
    )


def _check_grid(converter: str, nodes: int, lines: Sequence[tuple[int, int]]) -> None:
    if converter not in _CONVERTERS:
        raise InputError(
            f"There is no converter '{converter}': write 'boost' or 'buck'."
            + suggestion(converter, _CONVERTERS)
        )
    if nodes < 1:
        raise InputError(f"A grid needs at least one node, not {nodes}.")
    for k, (first, second) in enumerate(lines, start=1):
        if first == second or not (1 <= first <= nodes and 1 <= second <= nodes):
            raise InputError(
                f"Line {k} runs from node {first} to node {second}. "
                f"A line joins two different nodes, which count from 1 to {nodes}."
            )


def _node_declarations(kind: _Converter, n: int) -> list[str]:
    own = kind.grid_parameter.replace("_", " ").capitalize()
    return [
        _parameter("Inductance", "inductance", n, 1e-3, "Inductance of each converter"),
        _parameter("Capacitance", "capacitance", n, 1e-3, "Capacitance of each converter"),
        _parameter(
            kind.parameter_type, kind.grid_parameter, n, kind.default, f"{own} of each converter"
        ),
        _parameter("Current", "I_start", n, 0.0, "Inductor currents at the start"),
        _parameter("Voltage", "V_start", n, _RESTING_VOLTAGE, "Node voltages at the start"),
        f'input Real u[{n}]({kind.input_attributes}) "{kind.input_description} of each converter"',
        _load_input("Conductance", "load_conductance", n, "Conductance of each load"),
        _load_input("Current", "load_current", n, "Constant current of each load"),
        _load_input("Power", "load_power", n, "Constant power of each load"),
        f'output Microgrid.SI.Current I[{n}] "Inductor current of each converter"',
        f'output Microgrid.SI.Voltage V[{n}] "Voltage of each node"',
        f"Microgrid.Components.{kind.part} converter[{n}](L = inductance, C = capacitance, "
        f"{kind.part_parameter} = {kind.grid_parameter}, I_start = I_start, V_start = V_start)",
        f"Microgrid.Components.ZIPLoad load[{n}]",
    ]


def _node_equations(n: int) -> list[str]:
    signals = [
        "converter[i].u = u[i]",
        "load[i].G = load_conductance[i]",
        "load[i].I = load_current[i]",
        "load[i].P = load_power[i]",
        "I[i] = converter[i].I",
        "V[i] = converter[i].V",
    ]
    wires = [f"connect(converter[{i}].p, load[{i}].p)" for i in range(1, n + 1)]
    return [_loop("i", n, signals), *wires]


def _line_declarations(m: int) -> list[str]:
    return [
        _parameter("Resistance", "line_resistance", m, 0.1, "Resistance of each line"),
        _parameter("Inductance", "line_inductance", m, 1e-6, "Inductance of each line"),
        _parameter("Current", "I_line_start", m, 0.0, "Line currents at the start"),
        f"output Microgrid.SI.Current I_line[{m}] "
        '"Current of each line, from its first node to its second"',
        f"Microgrid.Components.RLLine line[{m}](R = line_resistance, L = line_inductance, "
        "I_start = I_line_start)",
    ]


def _line_equations(lines: Sequence[tuple[int, int]]) -> list[str]:
    # Rumoca joins every node into one when it cannot evaluate a subscript, so these are literal.
    wires = [
        f"connect(converter[{node:d}].p, line[{k}].{pin})"
        for k, ends in enumerate(lines, start=1)
        for node, pin in zip(ends, "pn", strict=True)
    ]
    return [_loop("k", len(lines), ["I_line[k] = line[k].I"]), *wires]


def _parameter(quantity: str, name: str, size: int, default: float, description: str) -> str:
    return (
        f"parameter Microgrid.SI.{quantity} {name}[{size}] = fill({default}, {size}) "
        f'"{description}"'
    )


def _load_input(quantity: str, name: str, size: int, description: str) -> str:
    return f'input Microgrid.SI.{quantity} {name}[{size}](each start = 0) "{description}"'


def _loop(index: str, size: int, body: Iterable[str]) -> str:
    return f"for {index} in 1:{size} loop\n{_statements(body)}end for"


def _statements(lines: Iterable[str]) -> str:
    return textwrap.indent("".join(f"{line};\n" for line in lines), "  ")
