"""The highest impedance of a scenario, over its sets of loads and over several nodes."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from kpcosim.analysis.linear.impedance import Impedance, NoImpedance, input_port, why_no_port
from kpcosim.analysis.linear.load_sets import LoadSet

NODES_KEY = "impedance_nodes"
"""In `[requirements]`: the nodes that count. By default, all that have a supply."""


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
            frequency, value = Impedance.at_node(loads.loop(), port, node - 1).peak
        except NoImpedance as error:
            raise NoImpedance(f"Under the loads from {loads.time:g} s on, {error}.") from None
        yield ImpedancePeak(value, frequency, node, loads.time)
