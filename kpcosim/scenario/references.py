"""The references of the whole loop, from those that each controller states for its nodes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kpcosim.base.keys import vector
from kpcosim.base.signals import Layout, Vector
from kpcosim.errors import KeyProblem
from kpcosim.numerics.matrices import Mask
from kpcosim.plants.ports import Converters, Port
from kpcosim.plants.subsets import port_of
from kpcosim.sampling.placed import REFERENCES
from kpcosim.scenario.placing import Placement
from kpcosim.simulation.timeline import Timeline


@dataclass(frozen=True)
class References:
    first: dict[str, Vector]
    """With an element for each converter."""

    stated: dict[str, Mask]
    """The nodes for which a controller has the key. Only those can be read, and moved."""

    assumed_voltages: tuple[int, ...] = ()
    """The nodes, from 0, for which no controller asks for a voltage."""

    @property
    def layout(self) -> Layout:
        return Layout({name: len(values) for name, values in self.first.items()})

    def kept_where_unread(self, timeline: Timeline) -> Timeline:
        """An event does not move the reference of a node whose controllers cannot read it."""
        for name in timeline.moved & self.stated.keys():
            if not self.stated[name].any():
                raise KeyProblem(
                    f"events ({name})",
                    f"would do nothing, since the reference is a fixed number. Write {name} = ... "
                    "in its place.",
                )
        tracks = {
            (name, node): track
            for (name, node), track in timeline.tracks.items()
            if name not in self.stated or self.stated[name][node]
        }
        if len(tracks) == len(timeline.tracks):
            return timeline
        start = dict(timeline.start)
        for name, stated in self.stated.items():
            start[name] = np.where(stated, start[name], self.first[name])
        return replace(timeline, start=start, tracks=tracks)

    def warnings(self) -> list[str]:
        if not self.assumed_voltages:
            return []
        nodes = ", ".join(str(node + 1) for node in self.assumed_voltages)
        level = self.first["voltage_reference"][self.assumed_voltages[0]]
        return [
            f"No controller has a voltage_reference for node {nodes}, so the figures of merit "
            f"take {level:g} V there."
        ]


def references_of(places: Sequence[Placement], port: Port) -> References:
    first = {name: np.full(port.size, np.nan) for name in REFERENCES}
    for place in places:
        nodes = list(place.nodes)
        with place.named_in_errors():
            of_controller = place.table.references(port_of(port, place.nodes))
        for name, values in of_controller.items():
            conflicts = np.flatnonzero(abs(first[name][nodes] - values) > 0)
            if len(conflicts):
                i = conflicts[0]
                raise KeyProblem(
                    f"{place.key}.{name}",
                    f"is {values[i]:g} at node {nodes[i] + 1}, where another controller has "
                    f"{first[name][nodes[i]]:g}. A node has one {name}. Write it once.",
                )
            first[name][nodes] = values
    stated = {name: ~np.isnan(values) for name, values in first.items()}

    voltages = first["voltage_reference"]
    levels = _enter_fixed(places, port.watched[0], voltages)
    assumed = np.isnan(voltages) if levels else np.zeros(port.size, dtype=bool)
    if levels:
        voltages[assumed] = np.mean(levels)
    first = {name: np.nan_to_num(x) for name, x in first.items() if not np.isnan(x).all()}
    if isinstance(port, Converters) and not first:
        raise KeyProblem(
            f"{places[0].key}.voltage_reference", "is missing. Write the voltage V*, in V."
        )
    stated = {name: stated[name] for name in first}
    return References(first, stated, tuple(np.flatnonzero(assumed).tolist()))


def _enter_fixed(places: Sequence[Placement], regulated: str, voltages: Vector) -> list[float]:
    """A number that a controller holds a node at is its V*. Gives all voltages asked for."""
    elsewhere = []
    for place in places:
        with place.named_in_errors():
            fixed = place.table.fixed_reference(regulated)
            if fixed is None:
                continue
            value, at_own_nodes = fixed
            if not at_own_nodes:
                elsewhere += np.ravel(value).tolist()
                continue
            nodes = list(place.nodes)
            values = vector("controller.reference", value, len(nodes))
            voltages[nodes] = np.where(np.isnan(voltages[nodes]), values, voltages[nodes])
    return voltages[~np.isnan(voltages)].tolist() or elsewhere
