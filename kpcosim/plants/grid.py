"""A DC microgrid of converters, with ZIP loads and RL lines."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from kpcosim.numerics.tracing import Array, Arrays
from kpcosim.plants.graphs import incidence
from kpcosim.plants.nominal import NominalModel, dot
from kpcosim.plants.ports import Converters
from kpcosim.signals import Layout, Vector
from kpcosim.toolchain.backends import Backend, BuiltFmu, build_grid

LOADS = ("load_conductance", "load_current", "load_power")


@dataclass(frozen=True)
class Grid(NominalModel):
    """Circuit values in SI units, one for each node or line. Nodes count from 1."""

    converters: Converters
    inductance: Vector
    capacitance: Vector
    lines: tuple[tuple[int, int], ...]
    incidence: csr_array
    """D: a row for each node, with −1 where a line begins and +1 where it ends."""

    line_resistance: Vector
    line_inductance: Vector

    @property
    def nodes(self) -> int:
        return self.converters.size

    @property
    def resistance(self) -> Vector:
        return self.converters.resistance

    @property
    def source_voltage(self) -> Vector:
        return self.converters.source_voltage

    @property
    def port(self) -> Converters:
        return self.converters

    @property
    def states(self) -> Layout:
        lines = {"I_line": len(self.lines)} if self.lines else {}
        return Layout({"I": self.nodes, "V": self.nodes, **lines})

    @property
    def inputs(self) -> Layout:
        return Layout(dict.fromkeys(("u", *LOADS), self.nodes))

    @property
    def outputs(self) -> Layout:
        return self.states

    def slope(self, before: Arrays, after: Arrays, inputs: Arrays) -> Arrays:
        mean = {name: (before[name] + after[name]) / 2 for name in self.states}
        I, V, It = mean["I"], mean["V"], mean.get("I_line", np.zeros(0))
        u, G, Il, P = (inputs[name] for name in ("u", *LOADS))
        L, C, R, D = self.inductance, self.capacitance, self.resistance, self.incidence
        # The mean of P/V at both ends, not P over the mean: only that form keeps the passivity.
        power_load = np.where(P == 0, 0, (P / before["V"] + P / after["V"]) / 2)
        return {
            "I": (self.converters.coil_voltage(u, V) - R * I) / L,
            "V": (self.converters.supplied(u, I) - G * V - Il - power_load + D @ It) / C,
            "I_line": (-D.T @ V - self.line_resistance * It) / self.line_inductance,
        }

    def observe(self, state: Arrays) -> Arrays:
        return state

    def at_voltage(self, V: Array, loads: Arrays) -> dict[str, Array]:
        """The state and the input with which the grid rests at these voltages."""
        G, Il, P = (loads[name] for name in LOADS)
        It = self._line_currents(V)
        I = self.converters.current_for(G * V + Il + P / V - self.incidence @ It, V)
        u = self.converters.input_for(self.resistance * I, V)
        return {"I": I, "V": V, "I_line": It, "u": u}

    def guess(self, signals: Mapping[str, Vector]) -> dict[str, Vector]:
        V = signals.get("voltage_reference")
        if V is None:  # where the given input leaves no voltage across the coils
            u, zero = signals["input_reference"], np.zeros(self.nodes)
            at_0, at_1 = (self.converters.coil_voltage(u, zero + V) for V in (0, 1))
            V = at_0 / (at_0 - at_1)
        return self.at_voltage(V, signals)

    def complete(self, outputs: Mapping[str, Vector]) -> dict[str, Vector]:
        lines = {"I_line": self._line_currents(outputs["V"])} if "V" in outputs else {}
        return {**lines, **outputs}

    def without_lines(self) -> "Grid":
        none, D = np.zeros(0), incidence(self.nodes, ())
        return replace(self, lines=(), incidence=D, line_resistance=none, line_inductance=none)

    def product(self, left: Arrays, right: Arrays) -> Array:
        weights = {"I": self.inductance, "V": self.capacitance, "I_line": self.line_inductance}
        return sum(dot(left[name] * weights[name], right[name]) for name in self.states)

    def dissipation(self, slope: Arrays, first: Arrays, last: Arrays, inputs: Arrays) -> Array:
        loads = net_conductance(inputs, first["V"] * last["V"])
        weights = {"I": self.resistance, "V": loads, "I_line": self.line_resistance}
        return sum(dot(slope[name] * weights[name], slope[name]) for name in self.states)

    @property
    def is_damped(self) -> bool:
        return bool((self.resistance > 0).all())

    def build(self, backend: Backend) -> BuiltFmu:
        return build_grid(self.converters.name, self.nodes, self.lines, backend)

    @property
    def fmu_parameters(self) -> dict[str, Vector]:
        own = (name for kind in set(self.converters.kinds) for name in kind.parameters)
        names = ("inductance", "capacitance", *own, "line_resistance", "line_inductance")
        return {name: getattr(self, name) for name in names}

    def _line_currents(self, V: Array) -> Array:
        return -(self.incidence.T @ V) / self.line_resistance + 0.0


def net_conductance(loads: Arrays, V_squared: Array) -> Array:
    """G − P/V². Where it is negative, a load feeds a disturbance instead of damping it."""
    P = loads["load_power"]
    with np.errstate(divide="ignore", invalid="ignore"):
        return loads["load_conductance"] - np.where(P == 0, 0.0, P / V_squared)
