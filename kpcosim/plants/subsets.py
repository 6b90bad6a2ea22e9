"""A plant as a controller on some of its nodes knows it."""

from dataclasses import dataclass, replace

import numpy as np

from kpcosim.base.signals import Vector
from kpcosim.plants.graphs import Topology, incidence
from kpcosim.plants.grid import Grid
from kpcosim.plants.ports import Converters, Port
from kpcosim.tracing.methods import Array, Arrays


def port_of(port: Port, nodes: tuple[int, ...]) -> Port:
    """`nodes` count from 0."""
    if not isinstance(port, Converters):
        return replace(port, size=len(nodes))
    return replace(
        port,
        size=len(nodes),
        kinds=tuple(port.kinds[i] for i in nodes),
        source_voltage=port.source_voltage[list(nodes)],
        coil_resistance=port.coil_resistance[list(nodes)],
    )


@dataclass(frozen=True, kw_only=True)
class GridSubset(Grid):
    """Some converters with their circuit values, and all buses. Only the `whole` has lines."""

    whole: Grid
    chosen: tuple[int, ...]
    """Its converters' nodes in the whole grid, from 0."""

    first_voltages: Vector
    """V* of all converters of the whole grid."""

    @classmethod
    def of(cls, grid: Grid, nodes: tuple[int, ...], first_voltages: Vector) -> "GridSubset":
        converters = port_of(grid.converters, nodes)
        assert isinstance(converters, Converters)
        with_buses = [*nodes, *range(grid.nodes, grid.nodes + grid.buses)]
        least = grid.minimum_load_voltage
        return cls(
            converters=converters,
            inductance=grid.inductance[list(nodes)],
            capacitance=grid.capacitance[list(nodes)],
            bus_capacitance=grid.bus_capacitance,
            lines=(),
            incidence=incidence(len(with_buses), ()),
            line_resistance=np.zeros(0),
            line_inductance=np.zeros(0),
            switches=grid.switches,
            breaker_time=grid.breaker_time,
            minimum_load_voltage=None if least is None else least[with_buses],
            whole=grid,
            chosen=nodes,
            first_voltages=first_voltages,
        )

    @property
    def topology(self) -> Topology:
        return replace(self.whole.topology, chosen=self.chosen)

    def input_at(self, V: Array, signals: Arrays) -> Array:
        """With the other converters at their first references."""
        places = np.arange(self.whole.nodes)
        places[list(self.chosen)] = self.whole.nodes + np.arange(self.nodes)
        voltages = np.concatenate([self.first_voltages, V])[places]
        if self.buses:
            voltages = self.whole._with_buses(voltages, signals)
        drawn = self.whole._drawn(voltages, signals)[list(self.chosen)]
        I = self.converters.current_for(drawn, V)
        return self.converters.input_for(self.resistance * I, V)
