"""A DC microgrid of converters and buses, with ZIP loads and RL lines.

The converters' nodes come first, then the buses. V and the loads have an entry for both.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from kpcosim.backends.choice import Backend, BuiltFmu, build_text
from kpcosim.base.signals import Layout, Vector
from kpcosim.plants.generated_models import GRID_MODEL, build_grid, switched_grid_text
from kpcosim.plants.graphs import Topology, components, incidence
from kpcosim.plants.nominal import NominalModel, dot
from kpcosim.plants.ports import Converters
from kpcosim.tracing.implicit import newton
from kpcosim.tracing.methods import Array, Arrays

LOADS = ("load_conductance", "load_current", "load_power")
BREAKERS = ("line_closed", "converter_on")

_BUS_STEPS = 4  # of Newton's method, which settle a drop of a fifth to the last digits
_BUS_LEAK = 1e-12  # S: gives a voltage to a bus with no line and no load


@dataclass(frozen=True)
class Grid(NominalModel):
    """Circuit values in SI units, one for each converter, bus or line. Nodes count from 1.

    The paper's grids have no `switches` and no `minimum_load_voltage`, and a leaner FMU.
    """

    converters: Converters
    inductance: Vector
    capacitance: Vector
    bus_capacitance: Vector
    lines: tuple[tuple[int, int], ...]
    incidence: csr_array
    """D: a row for each node and bus, with −1 where a line begins and +1 where it ends."""

    line_resistance: Vector
    line_inductance: Vector
    switches: tuple[str, ...] = ()
    """Those of `source_voltage` and BREAKERS that are inputs."""

    source_limits: bool = True
    """Whether a source that is an input limits the u that acts."""

    breaker_time: float = 1e-4
    minimum_load_voltage: Vector | None = None
    """Below it, a current or power load acts as the resistor that it is at that voltage."""

    @property
    def nodes(self) -> int:
        """Those with a converter."""
        return self.converters.size

    @property
    def buses(self) -> int:
        return len(self.bus_capacitance)

    @property
    def resistance(self) -> Vector:
        return self.converters.resistance

    @property
    def source_voltage(self) -> Vector:
        return self.converters.source_voltage

    @property
    def port(self) -> Converters:
        return self.converters

    @cached_property
    def states(self) -> Layout:
        sizes = {"I": self.nodes, "V": self.nodes + self.buses}
        if self.lines:
            sizes["I_line"] = len(self.lines)
        return Layout(sizes)

    @cached_property
    def inputs(self) -> Layout:
        sizes = {"u": self.nodes, **dict.fromkeys(LOADS, self.nodes + self.buses)}
        for name in self.switches:
            sizes[name] = len(self.lines) if name == "line_closed" else self.nodes
        return Layout(sizes)

    @property
    def outputs(self) -> Layout:
        return self.states

    def slope(self, before: Arrays, after: Arrays, inputs: Arrays) -> Arrays:
        """Kirchhoff's laws at the mean of both states, in A/s and V/s.

        L İ = v(u, V) − R I,  C V̇ = i(u, I) − G V − I_l − P/V + D I_t,  L_t İ_t = −Dᵀ V − R_t I_t
        """
        mean = {name: (before[name] + after[name]) / 2 for name in self.states}
        I = mean["I"]
        V = mean["V"]
        It = mean.get("I_line", np.zeros(0))
        u = self.acting_input(inputs)
        converters = self._fed(inputs)
        D = self.incidence
        supplied = np.append(converters.supplied(u, I), np.zeros(self.buses))
        # The mean of P/V at both ends, not P over the mean: only that form keeps the passivity.
        Il_0, Ip_0 = self._stiff_loads(before["V"], inputs)
        Il_1, Ip_1 = self._stiff_loads(after["V"], inputs)
        Il = Il_0 if self.minimum_load_voltage is None else (Il_0 + Il_1) / 2
        net = supplied - inputs["load_conductance"] * V - Il - (Ip_0 + Ip_1) / 2 + D @ It
        dI = (converters.coil_voltage(u, V) - self.resistance * I) / self.inductance
        dIt = (-D.T @ V - self.line_resistance * It) / self.line_inductance
        return {
            "I": self._behind_breaker(dI, I, inputs, "converter_on"),
            "V": net / self._node_capacitance,
            "I_line": self._behind_breaker(dIt, It, inputs, "line_closed"),
        }

    def acting_input(self, inputs: Arrays) -> Array:
        limited = self.source_limits and "source_voltage" in self.switches
        return self._fed(inputs).acting(inputs["u"]) if limited else inputs["u"]

    def observe(self, state: Arrays) -> Arrays:
        return state

    def input_at(self, V: Array, signals: Arrays) -> Array:
        """The u with which the converters' nodes rest at these voltages."""
        if self.buses:
            V = self._with_buses(V, signals)
        I = self.converters.current_for(self._drawn(V, signals)[: self.nodes], V)
        return self.converters.input_for(self.resistance * I, V)

    def guess(self, signals: Mapping[str, Vector]) -> dict[str, Vector]:
        V = signals.get("voltage_reference")
        if V is None:  # where the given input leaves no voltage across the coils
            u = signals["input_reference"]
            zero = np.zeros(self.nodes)
            at_0 = self._fed(signals).coil_voltage(u, zero)
            at_1 = self._fed(signals).coil_voltage(u, zero + 1)
            V = at_0 / (at_0 - at_1)
        V = np.append(V, np.full(self.buses, V.mean()))
        # Without the coils' losses there is always a current that feeds the loads.
        lossless = replace(self._fed(signals), coil_resistance=np.zeros(self.nodes))
        I = lossless.current_for(self._drawn(V, signals)[: self.nodes], V)
        I = I * signals.get("converter_on", 1)
        u = lossless.input_for(self.resistance * I, V)
        V = V * self.supplied_nodes(signals)
        return {"I": I, "V": V, "I_line": self._line_currents(V, signals), "u": u}

    @property
    def topology(self) -> Topology:
        """Of the nodes with a converter."""
        return Topology(self.nodes + self.buses, self.lines, tuple(range(self.nodes)))

    def islands(self, signals: Mapping[str, Vector]) -> NDArray[np.intp]:
        """A label for each node and bus, which is the same for those that closed lines join."""
        return components(self.nodes + self.buses, self.lines, signals.get("line_closed", ()))

    def supplied_nodes(self, signals: Mapping[str, Vector]) -> NDArray[np.bool_]:
        """For each node and bus, whether its island has a converter that runs."""
        islands = self.islands(signals)
        running = np.ones(self.nodes) * signals.get("converter_on", 1) != 0
        running_in_island = np.bincount(islands[: self.nodes][running], minlength=len(islands))
        return running_in_island[islands] > 0

    def undervoltages(self, signals: Mapping[str, Vector], V: Vector) -> NDArray[np.intp]:
        """The supplied nodes, from 0, whose loads do not get what they ask for at these voltages.

        Such a load acts as a resistor, and a rest there is no working point.
        """
        least = 0.0 if self.minimum_load_voltage is None else self.minimum_load_voltage
        stiff = (signals["load_power"] > 0) | (signals["load_current"] > 0)
        is_served = least * stiff < V
        return np.flatnonzero(~is_served & self.supplied_nodes(signals))

    def complete(self, outputs: Mapping[str, Vector]) -> dict[str, Vector]:
        lines = {"I_line": self._line_currents(outputs["V"], {})} if "V" in outputs else {}
        return {**lines, **outputs}

    def unlimited(self) -> Self:
        return replace(self, source_limits=False)

    def converters_alone(self) -> "Grid":
        """With no lines, buses or breakers."""
        none = np.zeros(0)
        least = self.minimum_load_voltage
        return replace(
            self,
            bus_capacitance=none,
            lines=(),
            incidence=incidence(self.nodes, ()),
            line_resistance=none,
            line_inductance=none,
            switches=(),
            minimum_load_voltage=None if least is None else least[: self.nodes],
        )

    def product(self, left: Arrays, right: Arrays) -> Array:
        C = self._node_capacitance
        weights = {"I": self.inductance, "V": C, "I_line": self.line_inductance}
        return sum(dot(left[name] * weights[name], right[name]) for name in self.states)

    def dissipation(self, slope: Arrays, first: Arrays, last: Arrays, inputs: Arrays) -> Array:
        loads = self.net_conductance(inputs, first["V"], last["V"])
        weights = {"I": self.resistance, "V": loads, "I_line": self.line_resistance}
        return sum(dot(slope[name] * weights[name], slope[name]) for name in self.states)

    def net_conductance(self, loads: Arrays, first: Array, last: Array) -> Array:
        """The slope of the loads' current between two voltages, in S: G − P/V² if they are equal.

        Where it is negative, a load feeds a disturbance instead of damping it.
        """
        G = loads["load_conductance"]
        P = loads["load_power"]
        least = self.minimum_load_voltage
        with np.errstate(divide="ignore", invalid="ignore"):
            if least is None:
                return G - np.where(P == 0, 0.0, P / (first * last))
            low = np.minimum(first, last)
            high = np.maximum(first, last)
            share_below = np.where(high <= least, 1.0, np.clip((least - low) / (high - low), 0, 1))
            share_below = np.where(low >= least, 0.0, share_below)
        current_at_least = loads["load_current"] + P / least
        slope_above = -P / (np.maximum(low, least) * np.maximum(high, least))
        return G + share_below * current_at_least / least + (1 - share_below) * slope_above

    @property
    def is_damped(self) -> bool:
        return bool((self.resistance > 0).all())

    def build(self, backend: Backend) -> BuiltFmu:
        if not self.switches:
            return build_grid(self.converters.name, self.nodes, self.lines, backend)
        kinds = [kind.name for kind in self.converters.kinds]
        sourced = self.converters.has_source
        return build_text(
            GRID_MODEL, switched_grid_text(kinds, self.buses, self.lines, sourced), backend
        )

    @property
    def fmu_parameters(self) -> dict[str, Vector]:
        names = ["inductance", "capacitance", "resistance", "line_resistance", "line_inductance"]
        if self.switches:
            names += ["bus_capacitance", "minimum_load_voltage", "breaker_time"]
        elif self.converters.has_source:
            names += ["source_voltage"]
        return {name: np.asarray(getattr(self, name)) for name in names}

    @property
    def _node_capacitance(self) -> Array:
        return np.append(self.capacitance, self.bus_capacitance)

    def _fed(self, inputs: Arrays) -> Converters:
        if "source_voltage" in self.switches:
            return replace(self.converters, source_voltage=inputs["source_voltage"])
        return self.converters

    def _behind_breaker(self, rate: Array, current: Array, inputs: Arrays, name: str) -> Array:
        """A share between 0 and 1 is that of a step in which the breaker moves."""
        if name not in self.switches:
            return rate
        return inputs[name] * rate - (1 - inputs[name]) * current / self.breaker_time

    def _stiff_loads(self, V: Array, loads: Arrays) -> tuple[Array, Array]:
        """What the current loads and the power loads draw."""
        Il = loads["load_current"]
        P = loads["load_power"]
        least = self.minimum_load_voltage
        if least is None:
            return Il, np.where(P == 0, 0, P / V)
        level = np.clip(V, least, None)
        return Il * (V / level), P / level * (V / level)

    def _drawn(self, V: Array, signals: Arrays) -> Array:
        """What the loads and the lines take from each node at rest."""
        Il, Ip = self._stiff_loads(V, signals)
        lines = self.incidence @ self._line_currents(V, signals)
        return signals["load_conductance"] * V + Il + Ip - lines

    def _with_buses(self, V: Array, signals: Arrays) -> Array:
        """The converters' voltages, followed by those at which the buses then rest."""

        def surplus(buses: Array) -> Array:
            return self._drawn(np.append(V, buses), signals)[self.nodes :] + _BUS_LEAK * buses

        # A neighbour's voltage as the first guess keeps each bus free of far nodes' references.
        return np.append(V, newton(surplus, V[self._nearest_converters()], _BUS_STEPS))

    def _nearest_converters(self) -> NDArray[np.intp]:
        """For each bus, counted from 0."""
        from scipy.sparse.csgraph import dijkstra

        joins = abs(incidence(self.nodes + self.buses, self.lines))
        *_, nearest = dijkstra(
            joins @ joins.T, indices=np.arange(self.nodes), min_only=True, return_predecessors=True
        )
        return np.maximum(nearest[self.nodes :], 0)

    def _line_currents(self, V: Array, signals: Arrays) -> Array:
        first, second = np.array(self.lines, dtype=np.intp).reshape(-1, 2).T - 1
        currents = (V[first] - V[second]) / self.line_resistance
        return currents * signals.get("line_closed", 1) + 0.0  # which turns −0 into 0
