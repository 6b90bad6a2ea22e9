"""Which nodes of a grid have a supply, and which converters run, from each change on."""

import math
from dataclasses import dataclass

import numpy as np

from kpcosim.base.records import Record
from kpcosim.base.signals import Flags, Role, Vector, signals_with, stretches
from kpcosim.base.units import SIGNAL_UNITS
from kpcosim.errors import KeyProblem
from kpcosim.plants.grid import BREAKERS
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.timeline import Channel, Timeline

ALLOW_KEY = "allow_lost_supply"
"""The key of `[requirements]` that names the nodes whose loss is intended."""

_MOST_NODES_NAMED = 8


@dataclass(frozen=True)
class Supply:
    time: float
    supplied: Flags
    """For each voltage: whether its island has a converter that runs."""

    running: Flags
    """For each input."""

    def is_like(self, other: "Supply") -> bool:
        return bool((self.supplied == other.supplied).all() & (self.running == other.running).all())


class LostSupply(Record):
    """Nodes and buses that no running converter feeds. With no `end`, that lasts."""

    nodes: list[int]
    start: float
    end: float | None = None

    @property
    def when(self) -> str:
        until = "on" if self.end is None else f"to {self.end:g} s"
        return f"from {self.start:g} s {until}"

    def __str__(self) -> str:
        if len(self.nodes) == 1:
            loss = f"Node {self.nodes[0]} has lost its supply"
        else:
            loss = f"Nodes {_listed(self.nodes)} have lost their supply"
        return (
            f"{loss} {self.when}: no converter runs in that island. The figures leave it out for "
            "that time."
        )


class LostLoad(LostSupply):
    """Those nodes of a `LostSupply` that have a load, from when the first of them has one."""

    loads: dict[str, float]
    """By signal, in SI units: the sum over the nodes of the largest load in that time."""

    allowed: bool
    """Whether the scenario says that the loss is intended."""

    def __str__(self) -> str:
        sizes = " and ".join(f"{x:,.6g} {SIGNAL_UNITS[name]}" for name, x in self.loads.items())
        place = f"node {self.nodes[0]}" if len(self.nodes) == 1 else f"nodes {_listed(self.nodes)}"
        loss = f"The load at {place} ({sizes}) has lost its supply {self.when}"
        if self.allowed:
            return f"{loss}, as the scenario allows."
        return f"{loss}: no converter runs in that island."


def _listed(nodes: list[int]) -> str:
    words = [str(node) for node in nodes]
    if len(words) > _MOST_NODES_NAMED + 1:
        words[_MOST_NODES_NAMED:] = [f"{len(words) - _MOST_NODES_NAMED} more"]
    return f"{', '.join(words[:-1])} and {words[-1]}"


def supply(experiment: Experiment) -> list[Supply]:
    """The first is at time 0, and the only one for a plant without breakers."""
    plant = experiment.plant
    timeline = experiment.timeline
    all_supplied = np.ones(plant.outputs.size_with(Role.VOLTAGE), dtype=bool)
    all_running = np.ones(plant.port.size, dtype=bool)
    if plant.inputs.keys().isdisjoint(BREAKERS) and not (plant.grid and plant.grid.switches):
        return [Supply(0.0, all_supplied, all_running)]

    stages: list[Supply] = []
    for time in timeline.change_times(BREAKERS):
        if time >= experiment.clock.stop_time:
            break
        breakers = {n: timeline.course(n, time)[0] for n in BREAKERS if n in timeline.start}
        running = breakers.get("converter_on", all_running) != 0
        supplied = all_supplied
        if plant.grid and len(all_supplied):
            supplied = plant.grid.supplied_nodes(breakers)
        stage = Supply(time, supplied, running)
        if not stages or not stage.is_like(stages[-1]):
            stages.append(stage)
    return stages


def supply_at(experiment: Experiment, times: Vector) -> tuple[Flags, Flags]:
    """`supplied` and `running`, each with a row for each time."""
    stages = supply(experiment)
    starts = [stage.time for stage in stages]
    index = np.searchsorted(starts, times + experiment.clock.slack, side="right") - 1
    supplied = np.array([stage.supplied for stage in stages])
    running = np.array([stage.running for stage in stages])
    return supplied[index], running[index]


def lost_supply(experiment: Experiment) -> list[LostSupply]:
    """Each set of nodes that lose their supply together and get it back together.

    Raises KeyProblem if the scenario allows the loss of a node that it does not have.
    """
    _allowed_nodes(experiment)
    stages = supply(experiment)
    times: list[float | None] = [*(stage.time for stage in stages), None]
    unsupplied = ~np.array([stage.supplied for stage in stages])
    nodes_by_span: dict[tuple[int, int], list[int]] = {}
    for node in np.flatnonzero(unsupplied.any(axis=0)):
        for first, after in stretches(unsupplied[:, node]).tolist():
            nodes_by_span.setdefault((first, after), []).append(int(node) + 1)
    return [
        LostSupply(nodes=nodes, start=stages[first].time, end=times[after])
        for (first, after), nodes in sorted(nodes_by_span.items())
    ]


def lost_loads(experiment: Experiment) -> list[LostLoad]:
    """The loads that are without a supply at some time, the earliest first."""
    allowed = _allowed_nodes(experiment)
    found = []
    for loss in lost_supply(experiment):
        for is_allowed in (False, True):
            nodes = [node for node in loss.nodes if (node in allowed) == is_allowed]
            if lost := _lost_load(experiment, loss, nodes, is_allowed):
                found.append(lost)
    return sorted(found, key=lambda lost: lost.start)


def _lost_load(
    experiment: Experiment, loss: LostSupply, nodes: list[int], allowed: bool
) -> LostLoad | None:
    timeline = experiment.timeline
    end = experiment.clock.stop_time if loss.end is None else loss.end
    start = math.inf
    loaded = set()
    loads: dict[str, float] = {}
    for name in signals_with(Role.LOAD, timeline.start):
        for node in nodes:
            if load := _load_between(timeline, (name, node - 1), loss.start, end):
                first_time, largest = load
                start = min(start, first_time)
                loaded.add(node)
                loads[name] = loads.get(name, 0.0) + largest
    if not loaded:
        return None
    return LostLoad(nodes=sorted(loaded), start=start, end=loss.end, loads=loads, allowed=allowed)


def _load_between(
    timeline: Timeline, channel: Channel, start: float, end: float
) -> tuple[float, float] | None:
    """When a load is first not zero, and its value of the largest size. None if it stays zero."""
    name, element = channel
    before = float(timeline.start[name][element])
    track = timeline.tracks.get(channel)
    if track is None:
        return (start, before) if before else None
    times = np.append(start, track.times[(track.times > start) & (track.times < end)])
    piece = np.searchsorted(track.times, times, side="right") - 1
    slopes = np.where(piece < 0, 0.0, track.slopes[piece])
    at_starts = track.at(times, before)
    at_ends = at_starts + slopes * np.diff(times, append=end)
    is_loaded = (at_starts != 0) | (slopes != 0)
    if not is_loaded.any():
        return None
    values = np.append(at_starts, at_ends)
    return float(times[is_loaded.argmax()]), float(values[abs(values).argmax()])


def _allowed_nodes(experiment: Experiment) -> set[int]:
    """Counted from 1."""
    stated = experiment.scenario.get("requirements", {}).get(ALLOW_KEY, False)
    count = experiment.plant.outputs.size_with(Role.VOLTAGE)
    nodes = set(range(1, count + 1))
    if isinstance(stated, bool):
        return nodes if stated else set()
    if unknown := set(stated) - nodes:
        raise KeyProblem(
            f"requirements.{ALLOW_KEY}",
            f"names node {min(unknown)}, and the plant has {count} nodes and buses. Count from 1.",
        )
    return set(stated)
