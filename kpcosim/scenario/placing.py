"""Where each controller of a scenario stands: its nodes, and the signal that it drives."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from kpcosim.errors import KeyProblem
from kpcosim.laws.law import ALL_NODES
from kpcosim.laws.links import ENABLED, LINK_HELD, LINK_LOST, LINK_SENT, LINK_UP
from kpcosim.laws.table import ControllerTable
from kpcosim.plants.model import PlantModel
from kpcosim.sampling.placed import REFERENCES
from kpcosim.scenario.schema import ScenarioFile

_SIGNAL_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]*")
_CONTROLLER_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_-]*")
_RESERVED = {
    *("time", "period", "lost", "u_command", "u_mean", "converter_on"),
    *(ENABLED, LINK_UP, LINK_LOST, LINK_SENT, LINK_HELD),
}


@dataclass(frozen=True)
class Placement:
    name: str
    """Empty for `[controller]`."""

    table: ControllerTable
    nodes: tuple[int, ...]
    """Counted from 0."""

    @property
    def key(self) -> str:
        return f"controllers.{self.name}" if self.name else "controller"

    @property
    def drives(self) -> str:
        return self.table.drives or "u"

    @property
    def signal(self) -> str:
        return self.name if self.drives in REFERENCES else self.drives

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        """A problem with a key of `[controller]`, or one that its own sampling sets, is its."""
        try:
            yield
        except KeyProblem as error:
            table, _, rest = error.key.partition(".")
            own_sampling = self.table.sampling.stated() if self.table.sampling else {}
            if table == "controller":
                raise KeyProblem(f"{self.key}.{rest}".rstrip("."), error.problem) from error
            if table == "sampling" and rest.partition(".")[0] in own_sampling:
                raise KeyProblem(f"{self.key}.{error.key}", error.problem) from error
            raise


def places_of(tables: ScenarioFile, plant: PlantModel) -> list[Placement]:
    """In the order of the file. Each converter has exactly one controller that drives its u."""
    size = plant.port.size
    places = []
    for name, table in tables.controller_tables.items():
        if tables.controllers and not _CONTROLLER_NAME.fullmatch(name):
            raise KeyProblem(
                f'controllers."{name}"',
                "is no name for a controller. Write a letter, and then letters, digits, _ or -.",
            )
        numbers = range(1, size + 1) if table.nodes is None else table.nodes
        place = Placement(name, table, tuple(number - 1 for number in numbers))
        _check_nodes(place, plant)
        _check_drives(place, plant)
        places.append(place)
    _check_drivers(places, size)
    return places


def _check_nodes(place: Placement, plant: PlantModel) -> None:
    size = plant.port.size
    buses = plant.grid.buses if plant.grid else 0
    key = f"{place.key}.nodes"
    if not place.nodes:
        raise KeyProblem(key, "is empty. Write its nodes, or remove the key for all of them.")
    for node in place.nodes:
        if not 0 <= node < size:
            what = (
                "is a bus, with no converter" if size <= node < size + buses else "does not exist"
            )
            raise KeyProblem(key, f"node {node + 1} {what}. Write nodes from 1 to {size}.")
        if place.nodes.count(node) > 1:
            raise KeyProblem(key, f"has node {node + 1} twice. Write it once.")


def _check_drives(place: Placement, plant: PlantModel) -> None:
    if place.drives == "u":
        return
    key = f"{place.key}.drives"
    if not place.name:
        raise KeyProblem(
            key, "leaves no controller for u. Write this one and those as [controllers.NAME]."
        )
    taken = {*plant.inputs, *plant.outputs, *REFERENCES, *_RESERVED}
    if place.drives in REFERENCES:
        if place.name in taken or place.name.startswith(ALL_NODES):
            raise KeyProblem(
                place.key,
                f"its output is recorded under its name, and '{place.name}' is taken. Rename it.",
            )
    elif place.drives in taken or place.drives.startswith(ALL_NODES):
        raise KeyProblem(
            key,
            f"'{place.drives}' is a signal of the plant or of the loop. Write \"u\", "
            '"voltage_reference", or a new name for other controllers to read.',
        )
    elif not _SIGNAL_NAME.fullmatch(place.drives):
        raise KeyProblem(
            key,
            f"'{place.drives}' is no name for a signal. Write letters, digits and _ alone. Its "
            "elements are those of the controller's nodes.",
        )


def _check_drivers(places: Sequence[Placement], size: int) -> None:
    drivers: dict[tuple[str, int], Placement] = {}
    new_signals = {place.drives for place in places}
    for place in places:
        if place.drives in REFERENCES and place.name in new_signals:
            raise KeyProblem(
                place.key,
                f"its output is recorded under its name, and another controller drives a signal "
                f"'{place.name}'. Rename one of the two.",
            )
        for node in place.nodes:
            first = drivers.setdefault((place.signal, node), place)
            if first is not place:
                raise KeyProblem(
                    f"{place.key}.nodes",
                    f"node {node + 1} has two controllers for {place.signal}: {first.name} and "
                    f"{place.name}. Take it from one, or let one drive the other's reference.",
                )
    for node in range(size):
        if ("u", node) not in drivers:
            raise KeyProblem(
                "controllers" if places[0].name else "controller.nodes",
                f"node {node + 1} has no controller that drives its u. Add it to the nodes of one.",
            )
