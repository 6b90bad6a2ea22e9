"""The highest impedance of a scenario, over its sets of loads and over several nodes."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kpcosim.analysis.linear.impedance import Impedance, NoImpedance, input_port, why_no_port
from kpcosim.analysis.linear.load_sets import LoadSet

NODES_KEY = "impedance_nodes"
"""In `[requirements]`: the nodes that count. By default, all that have a supply."""

_RISE_IN_A_DECADE = 3.0  # between the 1 of a resistance and the 10 of a capacitance


class ImpedancePeak(NamedTuple):
    """In Ω, Hz and s. The node counts from 1."""

    value: float
    frequency: float
    node: int
    time: float

    def __str__(self) -> str:
        return (
            f"It is at node {self.node} and {self.frequency:.4g} Hz, under the loads from "
            f"{self.time:g} s on."
        )


def peak_impedance(sets: Sequence[LoadSet]) -> ImpedancePeak:
    """Of stable linear loops. Raises SimulationError with a sentence on why there is none."""
    experiment = sets[0].experiment
    if reason := why_no_port(experiment):
        raise NoImpedance(f"There is no impedance, because {reason}.")
    count = experiment.plant.outputs.sizes["V"]
    nodes = experiment.scenario.get("requirements", {}).get(NODES_KEY) or range(1, count + 1)
    if max(nodes) > count:
        raise NoImpedance(f"{NODES_KEY} names node {max(nodes)}, and the plant has {count}.")
    peaks = [peak for loads in sets for peak in _peaks(loads, nodes)]
    if not peaks:
        raise NoImpedance("None of the nodes has a supply.")
    return max(peaks)


def _peaks(loads: LoadSet, nodes: Sequence[int]) -> Iterator[ImpedancePeak]:
    plant = loads.experiment.plant
    if plant.grid and not plant.foreign:
        is_supplied = plant.grid.supplied_nodes(loads.signals)
        nodes = [node for node in nodes if is_supplied[node - 1]]
    port = input_port(loads, "load_current")
    for node in nodes:
        try:
            frequency, value = _bounded_peak(Impedance.at_node(loads.loop(), port, node - 1))
        except NoImpedance as error:
            raise NoImpedance(f"Under the loads from {loads.time:g} s on, {error}.") from None
        yield ImpedancePeak(value, frequency, node, loads.time)


def _bounded_peak(impedance: Impedance) -> tuple[float, float]:
    """The scan begins below every mode that decays, so only an integrator rises further down."""
    lowest = impedance.frequencies[0]
    at_end, below = abs(impedance(np.array([lowest, lowest / 10])))
    if below > _RISE_IN_A_DECADE * at_end:
        raise NoImpedance("the impedance grows without limit toward 0 Hz")
    return impedance.peak
