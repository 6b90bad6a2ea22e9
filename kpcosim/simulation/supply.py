"""Which nodes of a grid have a supply, and which converters run, from each change on."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kpcosim.base.records import Record
from kpcosim.base.signals import Vector, stretches
from kpcosim.plants.grid import BREAKERS
from kpcosim.simulation.experiment import Experiment

Flags = NDArray[np.bool_]


@dataclass(frozen=True)
class Supply:
    time: float
    supplied: Flags
    """For each entry of V: whether its island has a converter that runs."""

    running: Flags
    """For each input."""


class LostSupply(Record):
    """Nodes and buses that no running converter feeds. With no `end`, that lasts."""

    nodes: list[int]
    start: float
    end: float | None = None

    def __str__(self) -> str:
        *others, last = map(str, self.nodes)
        if len(others) > 8:
            others, last = others[:8], f"{len(others) - 7} more"
        who = f"Nodes {', '.join(others)} and {last} have" if others else f"Node {last} has"
        until = "on" if self.end is None else f"to {self.end:g} s"
        return (
            f"{who} lost {'their' if others else 'its'} supply from {self.start:g} s {until}: "
            "no converter runs in that island. The figures leave it out for that time."
        )


def supply(experiment: Experiment) -> list[Supply]:
    """The first is at time 0, and the only one for a plant without breakers."""
    plant = experiment.plant
    timeline = experiment.timeline
    stop = experiment.clock.stop_time
    if plant.inputs.keys().isdisjoint(BREAKERS) and not (plant.grid and plant.grid.switches):
        sizes = plant.outputs.sizes.get("V", 0), plant.port.size
        return [Supply(0.0, np.ones(sizes[0], dtype=bool), np.ones(sizes[1], dtype=bool))]
    found: list[Supply] = []
    for time in timeline.change_times(BREAKERS):
        signals = {n: timeline.course(n, time)[0] for n in BREAKERS if n in timeline.start}
        running = signals.get("converter_on", np.ones(plant.port.size)) != 0
        supplied = np.ones(plant.outputs.sizes.get("V", 0), dtype=bool)
        if plant.grid and len(supplied):
            supplied = plant.grid.supplied_nodes(signals)
        same = found and (found[-1].supplied == supplied).all()
        if not found or (time < stop and not (same and (found[-1].running == running).all())):
            found.append(Supply(time, supplied, running))
    return found


def supply_at(experiment: Experiment, times: Vector) -> tuple[Flags, Flags]:
    """`supplied` and `running`, each with a row for each time."""
    stages = supply(experiment)
    starts = [stage.time for stage in stages]
    index = np.searchsorted(starts, times + experiment.clock.slack, side="right") - 1
    supplied = np.array([s.supplied for s in stages])
    running = np.array([s.running for s in stages])
    return supplied[index], running[index]


def lost_supply(experiment: Experiment) -> list[LostSupply]:
    """Each set of nodes that lose their supply together and get it back together."""
    stages = supply(experiment)
    spans: dict[tuple[int, int], list[int]] = {}
    times: list[float | None] = [*(stage.time for stage in stages), None]
    dead = ~np.array([stage.supplied for stage in stages])
    for node in np.flatnonzero(dead.any(axis=0)):
        for first, after in stretches(dead[:, node]).tolist():
            spans.setdefault((first, after), []).append(int(node) + 1)
    return [
        LostSupply(nodes=nodes, start=stages[first].time, end=times[after])
        for (first, after), nodes in sorted(spans.items())
    ]
