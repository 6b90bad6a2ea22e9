"""The FMU of a grid or a port-Hamiltonian plant of any size, wired from the library.

Its text holds structure only. Every value is a parameter or an input, so one FMU serves them all.
"""

from collections.abc import Sequence

from kpcosim.backends.choice import Backend, BuiltFmu, build_text
from kpcosim.plants.converters import CONVERTERS

GRID_MODEL = "Grid"
PORT_HAMILTONIAN_MODEL = "PortHamiltonianPlant"

# The paper's grids, with one kind of converter and no breakers.
_FIXED_SOURCES = """\
  parameter Microgrid.SI.Voltage source_voltage[{n}] = fill(380.0, {n})
    "Source voltage of each converter";
"""
_PLAIN_CONVERTERS = """\
  parameter Microgrid.SI.Resistance resistance[{n}] = fill({R}, {n}) "Resistance of each converter";
  input Real u[{n}]{u};
  Microgrid.Components.{kind}Converter converter[{n}](L = inductance, C = capacitance,
    R = resistance, {more}I_start = I_start, V_start = V_start);
"""

_NODES = """\
  parameter Microgrid.SI.Inductance inductance[{n}] = fill(0.001, {n})
    "Inductance of each converter";
  parameter Microgrid.SI.Capacitance capacitance[{n}] = fill(0.001, {n})
    "Capacitance of each converter";
  parameter Microgrid.SI.Current I_start[{n}] = fill(0.0, {n}) "Inductor currents at the start";
  parameter Microgrid.SI.Voltage V_start[{v}] = fill(380.0, {v}) "Node voltages at the start";
  output Microgrid.SI.Current I[{n}] "Inductor current of each converter";
  output Microgrid.SI.Voltage V[{v}] "Voltage of each node";
"""
_LOADS = """\
  input Microgrid.SI.Conductance load_conductance[{v}](each start = 0) "Conductance of each load";
  input Microgrid.SI.Current load_current[{v}](each start = 0) "Constant current of each load";
  input Microgrid.SI.Power load_power[{v}](each start = 0) "Constant power of each load";
"""
_LOAD_INPUTS = (
    "load[i].G = load_conductance[i]",
    "load[i].I = load_current[i]",
    "load[i].P = load_power[i]",
)
_LINES = """\
  parameter Microgrid.SI.Resistance line_resistance[{m}] = fill(0.1, {m}) "Resistance of each line";
  parameter Microgrid.SI.Inductance line_inductance[{m}] = fill(1e-06, {m})
    "Inductance of each line";
  parameter Microgrid.SI.Current I_line_start[{m}] = fill(0.0, {m}) "Line currents at the start";
  output Microgrid.SI.Current I_line[{m}] "Current of each line, from its first node to its second";
  Microgrid.Components.{part} line[{m}](R = line_resistance, L = line_inductance,
    {more}I_start = I_line_start);
"""
_SWITCHED = """\
  parameter Microgrid.SI.Resistance resistance[{n}] = fill(0.1, {n}) "Resistance of each converter";
  parameter Microgrid.SI.Time breaker_time = 0.0001 "Time constant of an interrupted current";
  parameter Microgrid.SI.Voltage minimum_load_voltage[{v}] = fill(38.0, {v})
    "Voltage below which each load acts as a resistor";
  input Real u[{n}](each start = 0) "Input of each converter: a duty ratio, or a voltage";
  input Real converter_on[{n}](each start = 1) "1 while a converter runs, 0 while it is stopped";
  Microgrid.Components.UndervoltageLoad load[{v}](V_min = minimum_load_voltage);
"""
_SOURCES = """\
  input Microgrid.SI.Voltage source_voltage[{n}](each start = 380.0) "Source of each converter";
"""
_SWITCHED_CONVERTER = """\
  Microgrid.Components.Switched{kind}Converter node{i}(L = inductance[{i}], C = capacitance[{i}],
    R = resistance[{i}], T_break = breaker_time, {more}
    I_start = I_start[{i}], V_start = V_start[{i}]);
"""
_BUSES = """\
  parameter Microgrid.SI.Capacitance bus_capacitance[{b}] = fill(0.001, {b})
    "Capacitance of each bus";
"""
_BUS = "  Microgrid.Components.Bus node{i}(C = bus_capacitance[{k}], V_start = V_start[{i}]);\n"
_BREAKERS = '  input Real line_closed[{m}](each start = 1) "1 while a line is closed, else 0";\n'


def build_grid(
    converter: str, nodes: int, lines: Sequence[tuple[int, int]], backend: Backend = "auto"
) -> BuiltFmu:
    return build_text(GRID_MODEL, grid_text(converter, nodes, lines), backend)


def build_port_hamiltonian(states: int, ports: int, backend: Backend = "auto") -> BuiltFmu:
    return build_text(PORT_HAMILTONIAN_MODEL, port_hamiltonian_text(states, ports), backend)


def grid_text(converter: str, nodes: int, lines: Sequence[tuple[int, int]]) -> str:
    """The model `GRID_MODEL`. Nodes count from 1; a line's current leaves its first node."""
    kind = CONVERTERS[converter]
    sources = _FIXED_SOURCES if kind.needs_source else ""
    declarations = (_NODES + sources + _PLAIN_CONVERTERS + _LOADS).format(
        n=nodes,
        v=nodes,
        kind=kind.name.title(),
        R=kind.modelica_resistance,
        u=kind.modelica_input,
        more="V_s = source_voltage, " if kind.needs_source else "",
    )
    declarations += f"  Microgrid.Components.ZIPLoad load[{nodes}];\n"
    signals = ("converter[i].u = u[i]", *_LOAD_INPUTS, "I[i] = converter[i].I")
    equations = _for_each(nodes, *signals, "V[i] = converter[i].V")
    if lines:  # with none, the arrays are left out: not every tool takes an empty one
        declarations += _LINES.format(m=len(lines), part="RLLine", more="")
        equations += _for_each(len(lines), "I_line[i] = line[i].I")
    equations += _connections("converter[{:d}]", nodes, lines)
    return _grid_model(f"A grid of {converter} converters", declarations, equations)


def switched_grid_text(
    converters: Sequence[str], buses: int, lines: Sequence[tuple[int, int]], sourced: bool
) -> str:
    """The same with a kind for each node, buses after the nodes, and breakers.

    With `sourced`, each converter's source voltage is an input.
    """
    n = len(converters)
    v = len(converters) + buses
    m = len(lines)
    parts = _NODES + _SWITCHED + _LOADS
    if sourced:
        parts += _SOURCES
    if buses:
        parts += _BUSES
    declarations = parts.format(n=n, v=v, b=buses)
    equations = _for_each(v, *_LOAD_INPUTS)
    for i, kind in enumerate(converters, 1):
        more = "" if sourced else "limited = false, "
        declarations += _SWITCHED_CONVERTER.format(kind=kind.title(), i=i, more=more)
        source = f"source_voltage[{i}]" if sourced else "0"
        equations += f"  node{i}.u = u[{i}];\n  node{i}.on = converter_on[{i}];\n"
        equations += f"  node{i}.V_s = {source};\n  I[{i}] = node{i}.I;\n"
    declarations += "".join(_BUS.format(i=n + k, k=k) for k in range(1, buses + 1))
    equations += "".join(f"  V[{i}] = node{i}.V;\n" for i in range(1, v + 1))
    if lines:
        more = "each T_break = breaker_time, "
        declarations += (_LINES + _BREAKERS).format(m=m, part="SwitchedLine", more=more)
        equations += _for_each(m, "I_line[i] = line[i].I", "line[i].closed = line_closed[i]")
    equations += _connections("node{:d}", v, lines)
    return _grid_model("A grid with buses and breakers", declarations, equations)


def _for_each(count: int, *equations: str) -> str:
    body = "".join(f"    {equation};\n" for equation in equations)
    return f"  for i in 1:{count} loop\n{body}  end for;\n"


def _connections(node: str, nodes: int, lines: Sequence[tuple[int, int]]) -> str:
    """`node` is the pattern of a node's name."""
    wires = [f"{node.format(i)}.p, load[{i}].p" for i in range(1, nodes + 1)]
    for k, (first, second) in enumerate(lines, start=1):
        wires += [f"{node.format(first)}.p, line[{k}].p", f"{node.format(second)}.p, line[{k}].n"]
    return "".join(f"  connect({wire});\n" for wire in wires)


def _grid_model(title: str, declarations: str, equations: str) -> str:
    return f'model {GRID_MODEL} "{title}"\n{declarations}equation\n{equations}end {GRID_MODEL};\n'


def port_hamiltonian_text(states: int, ports: int) -> str:
    """The model `PORT_HAMILTONIAN_MODEL`: the library's block, with its sizes fixed."""
    return (
        f'model {PORT_HAMILTONIAN_MODEL} "A linear port-Hamiltonian plant"\n'
        "  extends Microgrid.Blocks.LinearPortHamiltonian"
        f"(final n = {states:d}, final m = {ports:d});\n"
        f"end {PORT_HAMILTONIAN_MODEL};\n"
    )
