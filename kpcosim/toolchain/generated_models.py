"""Modelica text for a grid or a port-Hamiltonian plant of any size, wired from the library.

The text holds structure only. Every value is a parameter, so one FMU serves them all, and the
defaults describe a grid at rest with no load. The parts stand in arrays, which Rumoca flattens in
half the time that it takes for one declaration each.
"""

from collections.abc import Sequence

GRID_MODEL = "Grid"
PORT_HAMILTONIAN_MODEL = "PortHamiltonianPlant"

_CONVERTERS = {
    "boost": """\
  parameter Microgrid.SI.Voltage source_voltage[{n}] = fill(380.0, {n})
    "Source voltage of each converter";
  input Real u[{n}](each unit = "1", each min = 0, each max = 1, each start = 0)
    "Duty ratio of each converter";
  Microgrid.Components.BoostConverter converter[{n}](L = inductance, C = capacitance,
    V_s = source_voltage, I_start = I_start, V_start = V_start);""",
    "buck": """\
  parameter Microgrid.SI.Resistance resistance[{n}] = fill(0.1, {n}) "Resistance of each converter";
  input Real u[{n}](each unit = "V", each start = 380.0) "Mean switched voltage of each converter";
  Microgrid.Components.BuckConverter converter[{n}](L = inductance, C = capacitance,
    R = resistance, I_start = I_start, V_start = V_start);""",
}

_NODES = """\
  parameter Microgrid.SI.Inductance inductance[{n}] = fill(0.001, {n})
    "Inductance of each converter";
  parameter Microgrid.SI.Capacitance capacitance[{n}] = fill(0.001, {n})
    "Capacitance of each converter";
  parameter Microgrid.SI.Current I_start[{n}] = fill(0.0, {n}) "Inductor currents at the start";
  parameter Microgrid.SI.Voltage V_start[{n}] = fill(380.0, {n}) "Node voltages at the start";
  output Microgrid.SI.Current I[{n}] "Inductor current of each converter";
  output Microgrid.SI.Voltage V[{n}] "Voltage of each node";
{converters}
  input Microgrid.SI.Conductance load_conductance[{n}](each start = 0) "Conductance of each load";
  input Microgrid.SI.Current load_current[{n}](each start = 0) "Constant current of each load";
  input Microgrid.SI.Power load_power[{n}](each start = 0) "Constant power of each load";
  Microgrid.Components.ZIPLoad load[{n}];
"""
_NODE_EQUATIONS = """\
  for i in 1:{n} loop
    converter[i].u = u[i];
    load[i].G = load_conductance[i];
    load[i].I = load_current[i];
    load[i].P = load_power[i];
    I[i] = converter[i].I;
    V[i] = converter[i].V;
  end for;
"""
_LINES = """\
  parameter Microgrid.SI.Resistance line_resistance[{m}] = fill(0.1, {m}) "Resistance of each line";
  parameter Microgrid.SI.Inductance line_inductance[{m}] = fill(1e-06, {m})
    "Inductance of each line";
  parameter Microgrid.SI.Current I_line_start[{m}] = fill(0.0, {m}) "Line currents at the start";
  output Microgrid.SI.Current I_line[{m}] "Current of each line, from its first node to its second";
  Microgrid.Components.RLLine line[{m}](R = line_resistance, L = line_inductance,
    I_start = I_line_start);
"""


def grid_text(converter: str, nodes: int, lines: Sequence[tuple[int, int]]) -> str:
    """The model `GRID_MODEL`. Nodes count from 1; a line's current leaves its first node."""
    declarations = _NODES.format(n=nodes, converters=_CONVERTERS[converter].format(n=nodes))
    equations = _NODE_EQUATIONS.format(n=nodes)
    wires = [f"converter[{i}].p, load[{i}].p" for i in range(1, nodes + 1)]
    if lines:  # with none, the arrays are left out: not every tool takes an empty one
        declarations += _LINES.format(m=len(lines))
        equations += f"  for k in 1:{len(lines)} loop\n    I_line[k] = line[k].I;\n  end for;\n"
    # Rumoca joins every node into one when it cannot evaluate a subscript, so these are literal.
    for k, (first, second) in enumerate(lines, start=1):
        wires += [f"converter[{first:d}].p, line[{k}].p", f"converter[{second:d}].p, line[{k}].n"]
    equations += "".join(f"  connect({wire});\n" for wire in wires)
    return (
        f'model {GRID_MODEL} "A grid of {converter} converters"\n'
        f"{declarations}equation\n{equations}end {GRID_MODEL};\n"
    )


def port_hamiltonian_text(states: int, ports: int) -> str:
    """The model `PORT_HAMILTONIAN_MODEL`: the library's block, with its sizes fixed."""
    return (
        f'model {PORT_HAMILTONIAN_MODEL} "A linear port-Hamiltonian plant"\n'
        "  extends Microgrid.Blocks.LinearPortHamiltonian"
        f"(final n = {states:d}, final m = {ports:d});\n"
        f"end {PORT_HAMILTONIAN_MODEL};\n"
    )
