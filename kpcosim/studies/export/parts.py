"""The parts of an export. Each has test vectors and a replay of its own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kpcosim.base.signals import Indices, Layout, Vector
from kpcosim.exporter.definition import (
    RECEIVED,
    SENT,
    Definition,
    Module,
    NodePlace,
    vector_signals,
)
from kpcosim.exporter.parts import Dependencies, Elements, with_link_values
from kpcosim.laws.links import LINK_HELD, LINK_SENT, SharedExchange
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.timeline import Channel
from kpcosim.studies.export.definition import define, in_system
from kpcosim.studies.export.locality import SAME_SAMPLE_PREDICTION, refusal
from kpcosim.studies.export.nodes import Decentralized, links_at, neighbours_of, node_place
from kpcosim.studies.export.recorder import recordable
from kpcosim.studies.export.tasks import ExportedTask
from kpcosim.tracing.controller import TracedController


@dataclass(frozen=True, eq=False)
class ExportPart:
    """One module, or the modules of all `nodes` of a task."""

    name: str
    task: ExportedTask
    controller: TracedController
    elements: Elements
    """Of each signal that it reads, and of `u`: those that it has of the task's law."""

    places: Mapping[str, Indices]
    """Where its signals lie among the `recordable` values of the task."""

    node: NodePlace | None = None
    message: str | None = None
    nodes: Decentralized | None = None

    @property
    def signals(self) -> Layout:
        """Those of a test vector, after its time."""
        return self.nodes.signals if self.nodes else vector_signals(self.controller)

    @property
    def measured(self) -> Elements:
        return {name: self.elements[name] for name in self.controller.measured}

    def defined(
        self, experiment: Experiment, precision: str, start: Mapping[str, Vector]
    ) -> tuple[Definition, list[Module]]:
        """As a whole, and its modules. `start` holds the signals of the first test vector."""
        whole = define(experiment, self.task, self.controller, self.name, precision, start)
        whole = in_system(experiment, self.task, whole, self.elements)
        if self.nodes:
            whole = replace(whole, bus=self.nodes.bus)
            return whole, self.nodes.modules(experiment, whole)
        if self.node:
            title = f"Node {self.node.number} of: {whole.title}"
            whole = replace(whole, title=title, node=self.node, message=self.message)
        return whole, [Module(whole, {})]


def whole_part(task: ExportedTask, name: str) -> ExportPart:
    """The law as it is, with all elements of each signal that it reads."""
    elements = _all_elements(_signals_with_time(task.controller))
    return ExportPart(name, task, task.controller, elements, _places(task, elements))


def wired_part(experiment: Experiment, task: ExportedTask, name: str) -> ExportPart:
    """A module for each node of a law on one clock."""
    nodes = Decentralized(experiment, task, name)
    elements = _all_elements(_signals_with_time(nodes.controller)) | _all_elements(nodes.signals)
    return replace(
        whole_part(task, name), controller=nodes.controller, elements=elements, nodes=nodes
    )


def cut_part(
    task: ExportedTask, dependencies: Dependencies, outputs: Sequence[int], name: str
) -> ExportPart:
    """What these outputs of the task's law need, and no more."""
    needs = dependencies.of_outputs(outputs)
    elements = {**needs["measured"], **needs["references"], "u": list(outputs)}
    return ExportPart(
        name, task, dependencies.part(outputs, needs), elements, _places(task, elements)
    )


def linked_part(
    experiment: Experiment, task: ExportedTask, output: int, name: str, message: str
) -> ExportPart:
    """One node of a law whose links join different clocks.

    A link's first node receives the second's value and sends back the difference to act on. So a
    node has one value to receive and one to send for each of its links.
    """
    links = task.design.exchange.links
    neighbours = neighbours_of(links, output)
    received: list[Channel] = []
    sent: list[Channel] = []
    for link, neighbour in zip(links_at(links, output), neighbours, strict=True):
        if links[link][0] == output + 1:
            received.append((LINK_SENT, neighbour))
            sent.append((LINK_HELD, link))
        else:
            received.append((LINK_HELD, link))
            sent.append((LINK_SENT, output))

    dependencies = Dependencies(with_link_values(_node_alone(task, output), received, sent))
    every_link = list(range(len(neighbours)))
    needs = dependencies.of_outputs([output], [(SENT, link) for link in every_link])
    if needs["references"].keys() & {LINK_SENT, LINK_HELD}:
        raise refusal(experiment, task, output, "needs the values of other nodes' links")
    timing = task.design.links
    has_delay = timing is not None and timing.delay > 0
    shares_clock = not set(neighbours).isdisjoint(task.outputs)
    answers_at_once = RECEIVED in dependencies.of_memory(LINK_SENT, output)["references"]
    if shares_clock and answers_at_once and not has_delay:
        raise refusal(experiment, task, output, *SAME_SAMPLE_PREDICTION)

    elements = {**needs["measured"], **needs["references"], "u": [output]}
    elements.pop(RECEIVED, None)
    places = _places(task, elements)
    if neighbours:  # a message is taken even where the law makes no use of it
        needs["references"] = {**needs["references"], RECEIVED: every_link}
    # After its step, the task's memory holds all that its links have carried.
    places[RECEIVED] = _places_in_memory(task, received)
    places[SENT] = _places_in_memory(task, sent)
    return ExportPart(
        name=name,
        task=task,
        controller=dependencies.part([output], needs),
        elements={**elements, RECEIVED: neighbours, SENT: neighbours},
        places=places,
        node=node_place(task, output),
        message=message if neighbours else None,
    )


def _node_alone(task: ExportedTask, output: int) -> TracedController:
    """The task's law as if no other node were on this one's clock."""
    if len(task.outputs) == 1:
        return task.controller
    shared = task.design.exchange
    assert isinstance(shared, SharedExchange)
    is_this_node = np.eye(task.controller.size)[output]
    return replace(task.design, exchange=SharedExchange.around(shared.timing, is_this_node)).traced


def _signals_with_time(controller: TracedController) -> Layout:
    return controller.measured + controller.references + Layout({"u": controller.size})


def _all_elements(signals: Layout) -> dict[str, list[int]]:
    return {name: list(range(size)) for name, size in signals.sizes.items()}


def _places(task: ExportedTask, elements: Elements) -> dict[str, Indices]:
    controller = task.controller
    values = recordable(controller)
    firsts = {"u": values["u"].start}
    for name, where in controller.measured.items():
        firsts[name] = values["measured"].start + where.start
    for name, where in controller.references.items():
        firsts[name] = values["references"].start + where.start
    return {name: firsts[name] + np.array(at, dtype=np.intp) for name, at in elements.items()}


def _places_in_memory(task: ExportedTask, channels: Sequence[Channel]) -> Indices:
    first = recordable(task.controller)["memory"].start
    memory = task.controller.memory
    return np.array([first + memory[name].start + i for name, i in channels], dtype=np.intp)
