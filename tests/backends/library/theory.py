"""The plants' equations as the paper has them, written without Modelica or kpcosim."""

import tomllib

import numpy as np
import pandas as pd

from kpcosim.base.resources import SCENARIOS
from tests.paths import REFERENCE

RING = [(1, 2), (2, 3), (3, 4), (1, 4)]
# Parallel lines in both directions, a line against the node order, and a node left alone.
TANGLE = [(1, 2), (2, 1), (1, 2), (4, 2), (3, 4), (4, 1)]
GRIDS = [("boost", 1, []), ("buck", 5, TANGLE)]
STATES = ("I", "V", "I_line")
OWN_PARAMETER = {"boost": "source_voltage", "buck": "resistance"}


def grid_rates(converter, lines, values):
    """The rates of I, V and I_line, from values under the names of the FMU."""
    I, V, u = values["I"], values["V"], values["u"]
    if converter == "boost":
        across, delivered = values["source_voltage"] - (1 - u) * V, (1 - u) * I
    else:
        across, delivered = u - values["resistance"] * I - V, I
    P = values["load_power"]
    power_current = np.divide(P, V, out=np.zeros(len(V)), where=P != 0)
    net = delivered - values["load_conductance"] * V - values["load_current"] - power_current
    rates = {"I": across / values["inductance"]}
    if lines:
        D = np.zeros((len(V), len(lines)))
        for k, (first, second) in enumerate(lines):
            D[first - 1, k], D[second - 1, k] = -1, 1
        net = net + D @ values["I_line"]
        drop = -D.T @ V - values["line_resistance"] * values["I_line"]
        rates["I_line"] = drop / values["line_inductance"]
    return rates | {"V": net / values["capacitance"]}


def random_grid(converter, nodes, lines):
    """Parameters, inputs and states, no two of them alike."""
    per_node = {
        "inductance": (1e-3, 3e-3),
        "capacitance": (1e-3, 7e-3),
        OWN_PARAMETER[converter]: (200, 300) if converter == "boost" else (0.1, 0.5),
        "u": (0.1, 0.9) if converter == "boost" else (300, 400),
        "load_conductance": (0.01, 0.1),
        "load_current": (-10, 20),
        "load_power": (-2000, 5000),
        "I": (-50, 50),
        "V": (300, 400),
    }
    per_line = {"line_resistance": (0.05, 0.1), "line_inductance": (1e-6, 3e-6), "I_line": (-9, 9)}
    draw = np.random.default_rng(1).uniform
    return {name: draw(*bounds, nodes) for name, bounds in per_node.items()} | {
        name: draw(*bounds, len(lines)) for name, bounds in per_line.items() if lines
    }


def random_port_hamiltonian(states, ports):
    """Values with no symmetry, so that a transposed matrix shows, and their x' and y."""
    draw = np.random.default_rng(2).normal
    J, R, H = draw(size=(3, states, states))
    B, (x, d), u = draw(size=(states, ports)), draw(size=(2, states)), draw(size=ports)
    values = {"J": J, "R": R, "H": H, "B": B, "x": x, "d": d, "u": u}
    return values, (J - R) @ H @ x + B @ u + d, B.T @ H @ x


def shipped_grid(converter):
    """The values of a shipped scenario, with the first state and input of its reference run."""
    grid = tomllib.loads((SCENARIOS / f"{converter}.toml").read_text(encoding="utf-8"))["grid"]
    assert [tuple(line) for line in grid["lines"]] == RING
    reference = REFERENCE / f"{converter}-continuous.csv"
    first = pd.read_csv(reference, nrows=1).iloc[0]
    started = {name: first[[f"{name}[{i}]" for i in (1, 2, 3, 4)]] for name in (*STATES, "u")}
    names = random_grid(converter, 4, RING)
    return {name: np.ones(4) * np.array((grid | started).get(name, 0.0)) for name in names}
