"""What each controller sees of the loop's signals, and of the plant."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from kpcosim.base.signals import Layout, Role, Vector, role_of, signal_with
from kpcosim.laws.law import ALL_NODES
from kpcosim.laws.links import ENABLED, LINK_LOST, LINK_UP
from kpcosim.plants.model import PlantModel
from kpcosim.plants.subsets import GridSubset, port_of
from kpcosim.sampling.placed import REFERENCES
from kpcosim.sampling.view import Tap, View
from kpcosim.scenario.placing import Placement
from kpcosim.scenario.references import References

_Taps = dict[str, tuple[Tap, ...]]


def view_of(
    place: Placement,
    places: Sequence[Placement],
    plant: PlantModel,
    references: References,
    links: range,
) -> View:
    """`links` are its own among those of all controllers."""
    everyone = tuple(range(plant.port.size))
    if len(places) == 1 and place.nodes == everyone:
        return View()
    taps = _on_nodes(place.nodes, place, places, plant, references)
    if place.nodes != everyone:
        for name, tapped in _on_nodes(everyone, place, places, plant, references).items():
            taps[ALL_NODES + name] = tapped
    for name, stated in references.stated.items():
        if not stated[list(place.nodes)].all():
            taps[name] = ()
    for other in places:
        if other.drives in REFERENCES:  # it is seen in the reference
            taps[other.signal] = ()
    for name in (LINK_UP, LINK_LOST):
        taps[name] = (Tap(name, tuple(links)),) if links else ()
    return View(tuple(taps.items()))


def plant_seen(
    plant: PlantModel, nodes: tuple[int, ...], view: View, start: Mapping[str, Vector]
) -> PlantModel:
    """With the port, the outputs and the nominal model of these nodes alone."""
    if nodes == tuple(range(plant.port.size)):
        return plant
    nominal = None
    if plant.grid:
        voltages = start.get("voltage_reference", np.ones(plant.port.size))
        nominal = GridSubset.of(plant.grid, nodes, voltages)
    outputs = view.layout(plant.outputs)
    return replace(plant, port=port_of(plant.port, nodes), outputs=outputs, nominal=nominal)


def _on_nodes(
    nodes: tuple[int, ...],
    reader: Placement,
    places: Sequence[Placement],
    plant: PlantModel,
    references: References,
) -> _Taps:
    """Each signal that has an element for each converter. V goes on with the buses."""
    size = plant.port.size
    new_signals = [place.drives for place in places if place.drives not in REFERENCES]
    names = [*_outputs_by_node(plant.outputs, size), *references.first, *new_signals]
    if plant.inputs.sizes.get("converter_on") == size:
        names += ["converter_on", ENABLED]
    taps: _Taps = {name: (Tap(name, nodes),) for name in names}
    if voltage := signal_with(Role.VOLTAGE, taps):
        buses = range(size, plant.outputs.sizes[voltage])
        taps[voltage] = (Tap(voltage, (*nodes, *buses)),)
    for place in places:
        adds = place.drives in references.first and place is not reader
        if adds and set(place.nodes) & set(nodes):
            taps[place.drives] += (Tap(place.signal, nodes),)
    return taps


def _outputs_by_node(outputs: Layout, size: int) -> list[str]:
    """A ring has as many lines as nodes, so the size alone does not tell."""
    return [
        name
        for name, count in outputs.sizes.items()
        if name != "I_line" and (count == size or (role_of(name) is Role.VOLTAGE and count > size))
    ]
