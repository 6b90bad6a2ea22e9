"""From the tables of a scenario's controllers to its control system."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate

import numpy as np

from kpcosim.base.protocols import Controller
from kpcosim.base.signals import Layout, Vector
from kpcosim.errors import InputError, KeyProblem, suggestion
from kpcosim.laws.law import Law
from kpcosim.laws.sampling_keys import SamplingTable
from kpcosim.plants.model import PlantModel
from kpcosim.sampling.clocks import SampleClock
from kpcosim.sampling.placed import PlacedController
from kpcosim.sampling.system import ControlSystem
from kpcosim.scenario.controller import controller_design
from kpcosim.scenario.hardware import hardware_of
from kpcosim.scenario.links import link_count
from kpcosim.scenario.ordering import in_running_order
from kpcosim.scenario.placing import Placement, places_of
from kpcosim.scenario.references import References, references_of
from kpcosim.scenario.schema import ScenarioFile
from kpcosim.scenario.timing import Streams, clocks_of, sampling_of
from kpcosim.scenario.views import plant_seen, view_of

Given = Law | Controller | Mapping[str, Law | Controller] | None
"""From Python: an object in place of `[controller]`, or one for some of `[controllers]` by name."""


@dataclass(frozen=True)
class ControlPlan:
    """What the tables say of the controllers, before their laws are made."""

    tables: ScenarioFile
    size: int
    places: list[Placement]
    references: References
    given: Mapping[str, Law | Controller]

    @classmethod
    def of(cls, tables: ScenarioFile, plant: PlantModel, given: Given) -> "ControlPlan":
        places = places_of(tables, plant)
        references = references_of(places, plant.port)
        return cls(tables, plant.port.size, places, references, by_name(tables, given))

    @cached_property
    def links(self) -> list[range]:
        """Those of each controller, among the links of all."""
        counts = []
        for place in self.places:
            with place.named_in_errors():
                counts.append(link_count(place.table, self.given.get(place.name)))
        return [range(end - n, end) for n, end in zip(counts, accumulate(counts), strict=True)]

    @cached_property
    def samplings(self) -> list[SamplingTable]:
        nobody_has_links = not any(self.links)  # then each is told that the table does nothing
        return [
            sampling_of(self.tables, place, self.size, bool(links) or nobody_has_links)
            for place, links in zip(self.places, self.links, strict=True)
        ]

    @cached_property
    def clocks(self) -> list[tuple[SampleClock, ...]]:
        """Those of each controller's nodes."""
        streams: Streams = {}
        found = []
        for place, sampling in zip(self.places, self.samplings, strict=True):
            with place.named_in_errors():
                found.append(clocks_of(sampling, len(place.nodes), streams))
        return found

    def place(self, name: str) -> Placement:
        return next(place for place in self.places if place.name == name)

    @property
    def between_controllers(self) -> Layout:
        return Layout({place.signal: self.size for place in self.places if place.drives != "u"})

    def system(self, plant: PlantModel, told: Layout, start: Mapping[str, Vector]) -> ControlSystem:
        """`told` are the references and switches. `start` has the first value of each signal."""
        controllers = self.controllers(plant, told, start)
        control = ControlSystem(controllers, self.size, plant.outputs, told, plant.grid)
        return replace(control, controllers=in_running_order(control))

    def controllers(
        self, plant: PlantModel, told: Layout, start: Mapping[str, Vector]
    ) -> tuple[PlacedController, ...]:
        """In the order of the file."""
        found = []
        for number, (place, clocks) in enumerate(zip(self.places, self.clocks, strict=True)):
            with place.named_in_errors():
                found.append(self._controller(number, clocks, plant, told, start))
        return tuple(found)

    def _controller(
        self,
        number: int,
        clocks: tuple[SampleClock, ...],
        plant: PlantModel,
        told: Layout,
        start: Mapping[str, Vector],
    ) -> PlacedController:
        place = self.places[number]
        sampling = self.samplings[number]
        view = view_of(place, self.places, plant, self.references, self.links[number])
        seen_plant = plant_seen(plant, place.nodes, view, start)
        hardware = hardware_of(sampling, replace(seen_plant, outputs=plant.outputs), place.drives)
        seen_start = view.seen(start)
        if place.drives != "u":
            seen_start["u"] = np.zeros(len(place.nodes))
        design = controller_design(
            place.table.on_nodes(place.nodes),
            sampling,
            seen_plant,
            view.layout(told + self.between_controllers),
            seen_start,
            self.given.get(place.name),
        )
        return PlacedController(
            place.name, design, place.nodes, clocks, hardware, view, place.drives
        )


def by_name(tables: ScenarioFile, given: Given) -> Mapping[str, Law | Controller]:
    names = list(tables.controller_tables)
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        if len(names) == 1:
            return {names[0]: given}
        raise InputError(
            f"The scenario has several controllers, so say which this one replaces, as in "
            f"controller={{{names[0]!r}: ...}}. They are {', '.join(names)}."
        )
    unknown = [name for name in given if name not in names]
    if unknown:
        name = unknown[0]
        raise KeyProblem(
            f"controllers.{name}",
            f"is not in the scenario, so nothing can replace it.{suggestion(str(name), names)}",
        )
    return given
