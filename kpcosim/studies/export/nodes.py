"""A controller on one clock as a module for each converter, which one replay wires together."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from kpcosim.base.signals import Layout, Matrix, Vector
from kpcosim.errors import InputError
from kpcosim.exporter.definition import (
    TIME,
    Bus,
    Definition,
    Label,
    Module,
    NodePlace,
    vector_signals,
)
from kpcosim.exporter.parts import Dependencies, Elements
from kpcosim.laws.links import ENABLED, LINK_LOST, LINK_UP, WiredExchange
from kpcosim.simulation.experiment import Experiment
from kpcosim.studies.export.definition import in_system
from kpcosim.studies.export.locality import (
    SAME_SAMPLE_PREDICTION,
    refusal,
    require_local_samples,
    require_single_links,
)
from kpcosim.studies.export.tasks import ExportedTask
from kpcosim.tracing.controller import TracedController

_SWITCHES = (LINK_UP, LINK_LOST, ENABLED)


class Decentralized:
    """Raises InputError, with the reason, for a controller that is not."""

    def __init__(self, experiment: Experiment, task: ExportedTask, name: str) -> None:
        self._task = task
        self._links = task.design.exchange.links
        self.bus = None
        self.controller = task.controller
        if self._links:
            require_single_links(experiment, task, self._links)
            self.bus = _bus(task, name)
            self.controller = _wired(experiment, task)
        self._dependencies = Dependencies(self.controller)
        self._needs = [self._needs_of(experiment, i) for i in range(self.controller.size)]

    @property
    def signals(self) -> Layout:
        """Those of a test vector, after its time."""
        signals = vector_signals(self.controller)
        losses = Layout({LINK_LOST: len(self._links)} if self._links else {})
        return signals.without("u") + losses + signals.only(["u"])

    def link_states(self, experiment: Experiment, times: Vector) -> dict[str, Matrix]:
        """For the test vectors. A module is told that a link is down if either end is stopped."""
        if not self._links:
            return {}
        timeline = experiment.timeline
        courses = {
            name: timeline.course(name, times, experiment.clock.slack)
            for name in _SWITCHES
            if name in timeline.start
        }
        seen = self._task.placed.view.seen(courses)
        return {LINK_UP: self._task.design.exchange.live(seen), LINK_LOST: seen[LINK_LOST]}

    def modules(self, experiment: Experiment, whole: Definition) -> list[Module]:
        """`whole` is that of all nodes together."""
        task = self._task
        modules = []
        for i, needs in enumerate(self._needs):
            given = {**needs["measured"], **needs["references"]}
            elements = {**given, "u": [i]}
            start = {name: whole.start[name][at] for name, at in elements.items() if name != TIME}
            labels = {name: _label(whole, name, at, i) for name, at in elements.items()}
            number = task.node_number(i)
            definition = replace(
                whole,
                name=f"{whole.name}_node{number}",
                title=f"Node {number} of: {whole.title}",
                controller=self._dependencies.part([i], needs),
                start=start,
                labels=labels,
                node=node_place(task, i),
            )
            modules.append(Module(in_system(experiment, task, definition, elements), given))
        return modules

    def _needs_of(self, experiment: Experiment, i: int) -> Mapping[str, Elements]:
        task = self._task
        links = links_at(self._links, i)
        kept = [(name, link) for name in (WiredExchange.HELD, WiredExchange.OWED) for link in links]
        if links:
            kept.append((WiredExchange.SENT, i))
        needs = self._dependencies.of_outputs([i], kept)
        require_local_samples(experiment, task, i, needs["measured"])
        if needs["references"].get(ENABLED, [i]) != [i]:
            raise refusal(experiment, task, i, "needs converter_on of other nodes")
        if links and needs["references"][LINK_UP] != links:
            raise refusal(experiment, task, i, "needs the integrals of other nodes' links")
        if links and self.bus and not self.bus.delay:
            message_needs = self._dependencies.of_memory(WiredExchange.SENT, i)
            if WiredExchange.HELD in message_needs["memory"]:
                raise refusal(experiment, task, i, *SAME_SAMPLE_PREDICTION)
        return needs


def links_at(links: Sequence[tuple[int, int]], output: int) -> list[int]:
    """Those that begin or end at the node behind an output. Both count from 0."""
    return [link for link, ends in enumerate(links) if output + 1 in ends]


def neighbours_of(links: Sequence[tuple[int, int]], output: int) -> list[int]:
    """The output, from 0, at the other end of each of `links_at`."""
    pairs = [links[link] for link in links_at(links, output)]
    return [second - 1 if first - 1 == output else first - 1 for first, second in pairs]


def node_place(task: ExportedTask, output: int) -> NodePlace:
    links = task.design.exchange.links
    neighbours = [task.node_number(other) for other in neighbours_of(links, output)]
    signs = [1 if links[link][0] == output + 1 else -1 for link in links_at(links, output)]
    return NodePlace(task.node_number(output), neighbours, signs)


def _label(whole: Definition, name: str, elements: list[int], i: int) -> Label:
    """Says whose the elements are, unless there is just the node's own or a table names them."""
    label = whole.labels[name]
    if name == LINK_UP:
        text = "for each neighbour: 1 while the link is up and both converters run, else 0"
        return label._replace(description=text)
    if whole.system or name == TIME or (elements == [i] and name != "I_line"):
        return label
    numbers = ", ".join(str(at + 1) for at in elements)
    return label._replace(description=f"{label.description or name}: the scenario's {numbers}")


def _bus(task: ExportedTask, name: str) -> Bus:
    timing = task.design.links
    return Bus(
        message=f"{name}_message",
        links=task.design.exchange.links,
        every=timing.every if timing else 1,
        delay=timing.delay if timing else 0,
    )


def _wired(experiment: Experiment, task: ExportedTask) -> TracedController:
    """The controller with its exchange left to the modules, which know only `link_up`."""
    design = task.design
    links = design.exchange.links
    references = design.wiring.references.without(*_SWITCHES) + Layout({LINK_UP: len(links)})
    wiring = replace(design.wiring, references=references)
    exchange = WiredExchange(links, simulated=design.exchange)
    traced = replace(design, exchange=exchange, wiring=wiring).traced
    if WiredExchange.SENT not in traced.memory:
        raise InputError(
            f"{experiment.origin}: {design.name} has links, and its memory has no place for their "
            "messages. Make it a dictionary with the entries of self.link_exchange.first_memory."
        )
    return traced
