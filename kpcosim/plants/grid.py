"""A DC microgrid of boost or buck converters, with ZIP loads and RL lines."""

from dataclasses import dataclass
from typing import Literal

import casadi as ca
import numpy as np
from scipy.sparse import csr_array, diags_array

from kpcosim.numerics.kernel import sparse
from kpcosim.numerics.tracing import Column, Columns
from kpcosim.plants.graphs import incidence
from kpcosim.signals import Layout, Vector

Converter = Literal["boost", "buck"]

LOADS = ("load_conductance", "load_current", "load_power")


@dataclass(frozen=True)
class Grid:
    """Circuit values in SI units, one for each node or line. Nodes count from 1."""

    converter: Converter
    inductance: Vector
    capacitance: Vector
    resistance: Vector  # zero for boost converters
    source_voltage: Vector  # zero for buck converters
    lines: tuple[tuple[int, int], ...]
    line_resistance: Vector
    line_inductance: Vector

    @property
    def nodes(self) -> int:
        return len(self.inductance)

    @property
    def incidence(self) -> csr_array:
        return incidence(self.nodes, self.lines)

    @property
    def admittance(self) -> csr_array:
        """At rest, the lines draw the currents `admittance @ V` from the nodes."""
        D = self.incidence
        return csr_array(D @ diags_array(1 / self.line_resistance) @ D.T)

    def resting_line_currents(self, V: Vector) -> Vector:
        return np.asarray(-(self.incidence.T @ V) / self.line_resistance + 0.0)

    def equations(self) -> "GridEquations":
        return GridEquations(
            converter=self.converter,
            L=ca.DM(self.inductance),
            C=ca.DM(self.capacitance),
            R=ca.DM(self.resistance),
            Vs=ca.DM(self.source_voltage),
            D=sparse(self.incidence),
            Rt=ca.vec(ca.DM(self.line_resistance)),
            Lt=ca.vec(ca.DM(self.line_inductance)),
        )


@dataclass(frozen=True)
class GridEquations:
    """The grid in the paper's symbols. Products of vectors are element by element."""

    converter: Converter
    L: Column
    C: Column
    R: Column
    Vs: Column
    D: Column
    Rt: Column
    Lt: Column

    @property
    def states(self) -> Layout:
        nodes, lines = self.D.shape
        return Layout({"I": nodes, "V": nodes, "I_line": lines})

    @property
    def inputs(self) -> Layout:
        return Layout(dict.fromkeys(("u", *LOADS), self.D.shape[0]))

    @property
    def outputs(self) -> Layout:
        return self.states

    def slope(self, before: Columns, after: Columns, inputs: Columns) -> Columns:
        I, V, It = ((before[name] + after[name]) / 2 for name in ("I", "V", "I_line"))
        u, G, Il, P = (inputs[name] for name in ("u", *LOADS))
        # The mean of P/V at both ends, not P over the mean: only that form keeps the passivity.
        power_load = ca.if_else(P == 0, 0, (P / before["V"] + P / after["V"]) / 2)
        if self.converter == "boost":
            inductor_voltage, supplied = self.Vs - (1 - u) * V, (1 - u) * I
        else:
            inductor_voltage, supplied = u - self.R * I - V, I
        return {
            "I": inductor_voltage / self.L,
            "V": (supplied - G * V - Il - power_load + self.D @ It) / self.C,
            "I_line": (-self.D.T @ V - self.Rt * It) / self.Lt,
        }

    def observe(self, state: Columns) -> Columns:
        return state
