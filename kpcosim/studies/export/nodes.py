"""A scenario's controller as a module for each converter, if it is decentralized."""

from collections.abc import Mapping
from dataclasses import replace

from kpcosim.base.signals import Layout, Matrix, Vector
from kpcosim.errors import InputError
from kpcosim.exporter import c_source
from kpcosim.exporter.definition import (
    TIME,
    Bus,
    Label,
    Module,
    NodePlace,
    vector_signals,
)
from kpcosim.exporter.parts import Dependencies, Elements
from kpcosim.laws.links import ENABLED, LINK_LOST, LINK_UP, WiredExchange
from kpcosim.simulation.experiment import Experiment
from kpcosim.studies.export.definition import define, exported_name
from kpcosim.tracing.controller import TracedController

_MOST_NAMED = 4


class Decentralized:
    """Raises InputError, with the reason, for a controller that is not."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment
        self.bus = _bus(experiment)
        self.controller = (
            _wired(experiment) if self.bus else experiment.controller.only.design.traced
        )
        self._dependencies = Dependencies(self.controller)
        self._needs = [self._needs_of(i) for i in range(self.controller.size)]

    @property
    def signals(self) -> Layout:
        """Those of a test vector, after its time."""
        signals = vector_signals(self.controller)
        losses = Layout({LINK_LOST: len(self.bus.links)} if self.bus else {})
        return signals.without("u") + losses + signals.only(["u"])

    def cut_stopped_links(self, rows: Matrix) -> None:
        """In test vectors: a module is told that a link is down if either converter is stopped."""
        exchange = self._experiment.controller.only.design.exchange
        timeline = self._experiment.timeline
        if self.bus:
            names = (name for name in (LINK_UP, ENABLED) if name in timeline.start)
            told = {n: timeline.course(n, rows[:, 0], self._experiment.clock.slack) for n in names}
            rows[:, 1:][:, self.signals[LINK_UP]] = exchange.live(told)

    def sources(
        self, precision: str, start: Mapping[str, Vector], samples: int, tolerance: Vector
    ) -> dict[str, str]:
        """Each file's text. `start` holds the signals of the first test vector."""
        whole = replace(define(self._experiment, self.controller, precision, start), bus=self.bus)
        texts = {f"{self.bus.message}.h": c_source.render("message.h", whole)} if self.bus else {}
        modules = []
        for i, needs in enumerate(self._needs):
            given = {**needs["measured"], **needs["references"]}
            elements = {**given, "u": [i]}
            definition = replace(
                whole,
                name=f"{whole.name}_node{i + 1}",
                title=f"Node {i + 1} of: {whole.title}",
                controller=self._dependencies.part(i, needs),
                start={name: start[name][each] for name, each in elements.items() if name != TIME},
                labels={n: self._label(whole.labels[n], n, e, i) for n, e in elements.items()},
                node=self._node(i),
            )
            modules.append(Module(definition, given))
            texts |= c_source.controller_sources(definition)
        replay = c_source.replay_source(whole, samples, tolerance, modules, self.signals)
        return {**texts, c_source.REPLAY: replay}

    def _links(self, i: int) -> list[int]:
        return [e for e, ends in enumerate(self.bus.links if self.bus else ()) if i + 1 in ends]

    def _node(self, i: int) -> NodePlace:
        ends = [self.bus.links[e] for e in self._links(i)] if self.bus else []
        neighbours = [sum(pair) - (i + 1) for pair in ends]
        return NodePlace(i + 1, neighbours, [1 if a == i + 1 else -1 for a, _ in ends])

    def _needs_of(self, i: int) -> Mapping[str, Elements]:
        links = self._links(i)
        kept = [(name, e) for name in (WiredExchange.HELD, WiredExchange.OWED) for e in links]
        needs = self._dependencies.of_input(i, kept + [(WiredExchange.SENT, i)] * bool(links))
        foreign = [
            f"{name}[{at + 1}]"
            for name, elements in needs["measured"].items()
            for at in elements
            if not self._is_own(name, at, i)
        ]
        if foreign:
            more = f" and {len(foreign) - _MOST_NAMED} more" * (len(foreign) > _MOST_NAMED)
            reason = f"needs {', '.join(foreign[:_MOST_NAMED])}{more}, which it does not measure"
            raise self._refusal(i, reason, self._advice)
        if needs["references"].get(ENABLED, [i]) != [i]:
            raise self._refusal(i, "needs converter_on of other nodes", self._advice)
        if links and needs["references"][LINK_UP] != links:
            raise self._refusal(i, "needs the integrals of other nodes' links", self._advice)
        instant = links and self.bus and not self.bus.delay
        if (
            instant
            and WiredExchange.HELD in self._dependencies.of_memory(WiredExchange.SENT, i)["memory"]
        ):
            raise self._refusal(
                i,
                "sends a prediction that depends on its neighbours' messages of the same sample",
                'Write sampling.links.delay_periods = 1 or more, or realization = "shifted".',
            )
        return needs

    def _is_own(self, name: str, at: int, i: int) -> bool:
        """A node measures its own element of a signal, and the currents of its own lines."""
        grid = self._experiment.plant.grid
        size = self.controller.size
        if grid and name in ("I_line", "V"):
            return i + 1 in grid.lines[at] if name == "I_line" else at == i
        return size == 1 or (at == i and self.controller.measured.sizes[name] == size)

    @property
    def _advice(self) -> str:
        stated = self._experiment.scenario["controller"]
        design = self._experiment.controller.only.design
        if design.own:
            return "Let each element of u, and of the state, follow from its own node's samples."
        if stated["realization"] == "predictive" and stated.get("predictor") != "node":
            return (
                'The predictor "grid" solves the whole grid. Write controller.predictor = "node".'
            )
        return "Write each gain as one value or as a list, and not as a matrix that joins nodes."

    def _refusal(self, i: int, reason: str, advice: str) -> InputError:
        return InputError(
            f"{self._experiment.origin}: the controller is not decentralized, so it cannot be "
            f"exported for each node: node {i + 1} {reason}. {advice}"
        )

    def _label(self, label: Label, name: str, elements: list[int], i: int) -> Label:
        """Says whose the elements are, unless there is just the node's own."""
        if name == LINK_UP:
            text = "for each neighbour: 1 while the link is up and both converters run, else 0"
            return label._replace(description=text)
        if name == TIME or (elements == [i] and name != "I_line"):
            return label
        numbers = ", ".join(str(at + 1) for at in elements)
        return label._replace(description=f"{label.description or name}: the scenario's {numbers}")


def _bus(experiment: Experiment) -> Bus | None:
    pairs = experiment.controller.only.design.exchange.links
    links = experiment.controller.only.design.links
    if not pairs:
        return None
    if len({frozenset(pair) for pair in pairs}) < len(pairs):
        raise InputError(
            f"{experiment.origin}: controller.links: joins two nodes twice, and a message names "
            "its sender alone. Keep one link between two nodes."
        )
    every, delay = (links.every, links.delay) if links else (1, 0)
    return Bus(f"{exported_name(experiment)}_message", pairs, every, delay)


def _wired(experiment: Experiment) -> TracedController:
    """The controller with its exchange left to the modules, which know only `link_up`."""
    design = experiment.controller.only.design
    pairs = design.exchange.links
    wiring = replace(
        design.wiring, references=experiment.references + Layout({LINK_UP: len(pairs)})
    )
    exchange = WiredExchange(pairs, simulated=design.exchange)
    traced = replace(design, exchange=exchange, wiring=wiring).traced
    if WiredExchange.SENT not in traced.memory:
        raise InputError(
            f"{experiment.origin}: {design.name} has links, and its memory has no place for their "
            "messages. Make it a dictionary with the entries of self.link_exchange.first_memory."
        )
    return traced
