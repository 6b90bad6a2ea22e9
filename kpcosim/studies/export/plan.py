"""Which modules an export has, and what they are called."""

import re
from dataclasses import dataclass, field, replace

from kpcosim.errors import InputError
from kpcosim.exporter.definition import NodePlace
from kpcosim.exporter.parts import Dependencies
from kpcosim.laws.links import LINK_SENT
from kpcosim.runtime.names import identifier
from kpcosim.sampling.placed import PlacedController
from kpcosim.simulation.experiment import Experiment
from kpcosim.studies.export.locality import (
    NotDecentralizedError,
    require_local_samples,
    require_single_links,
)
from kpcosim.studies.export.parts import ExportPart, cut_part, linked_part, whole_part, wired_part
from kpcosim.studies.export.tasks import ExportedTask

_OUR_ENDINGS = re.compile(r".*_(node\d+|clock\d+|message)", re.IGNORECASE)


@dataclass
class ExportPlan:
    parts: list[ExportPart] = field(default_factory=list)
    """In the order in which they run at one instant."""

    not_exported: dict[str, str] = field(default_factory=dict)
    """The reasons, by the keys of the controllers."""

    warnings: list[str] = field(default_factory=list)

    @property
    def tasks(self) -> list[ExportedTask]:
        return list(dict.fromkeys(part.task for part in self.parts))


def planned(experiment: Experiment, per_node: bool) -> ExportPlan:
    """Raises InputError if no controller can be exported as asked."""
    controllers = experiment.controller.controllers
    plan = ExportPlan()
    first_task = 0
    for placed, name in zip(controllers, _names(experiment), strict=True):
        try:
            tasks = _tasks(placed, first_task)
            plan.parts += _parts_or_whole(experiment, tasks, name, per_node, plan.warnings)
        except InputError as error:
            if len(controllers) == 1:
                raise
            plan.not_exported[placed.key] = str(error).removeprefix(f"{experiment.origin}: ")
        first_task += len(placed.outputs_by_clock)
    if not plan.parts:
        reasons = [f"{key}: {reason}" for key, reason in plan.not_exported.items()]
        raise InputError(
            "\n".join([f"{experiment.origin}: no controller can be exported.", *reasons])
        )
    return plan


def _names(experiment: Experiment) -> list[str]:
    """Of the controllers in C. They differ in more than case, as files and macros must."""
    names: list[str] = []
    for placed in experiment.controller.controllers:
        name = identifier(f"{experiment.name}_{placed.name or 'controller'}")
        while name.lower() in map(str.lower, names) or _OUR_ENDINGS.fullmatch(name):
            name += "_"
        names.append(name)
    return names


def _tasks(placed: PlacedController, first_number: int) -> list[ExportedTask]:
    return [
        ExportedTask(number, placed, clock, design.traced)
        for number, (clock, design) in enumerate(placed.designs.items(), first_number)
    ]


def _parts_or_whole(
    experiment: Experiment, tasks: list[ExportedTask], name: str, per_node: bool, notes: list[str]
) -> list[ExportPart]:
    """Beside controllers for each node there may be a central one, such as a secondary control."""
    if not per_node:
        return _parts(experiment, tasks, name)
    try:
        return _parts_for_nodes(experiment, tasks, name)
    except NotDecentralizedError as error:
        if len(experiment.controller.controllers) == 1:
            raise
        parts = _parts(experiment, tasks, name)
        notes.append(f"{tasks[0].placed.key} is not split into local modules: {error.reason}.")
        return parts


def _parts(experiment: Experiment, tasks: list[ExportedTask], name: str) -> list[ExportPart]:
    """One for each clock. A law with links between its clocks has one for each node."""
    if experiment.controller.is_one_task:
        return [whole_part(tasks[0], name)]
    if _has_links_between_clocks(tasks[0]):
        return _linked_parts(experiment, tasks, name)
    parts = []
    for number, task in enumerate(tasks, 1):
        dependencies = Dependencies(task.controller)
        if len(tasks) == 1:
            parts.append(cut_part(task, dependencies, task.outputs, name))
        elif len(task.outputs) == 1:
            parts.append(_node_part(task, dependencies, task.outputs[0], name))
        else:
            parts.append(cut_part(task, dependencies, task.outputs, f"{name}_clock{number}"))
    return parts


def _parts_for_nodes(
    experiment: Experiment, tasks: list[ExportedTask], name: str
) -> list[ExportPart]:
    first = tasks[0]
    has_links_on_one_clock = len(tasks) == 1 and bool(first.design.exchange.links)
    if experiment.controller.is_one_task or has_links_on_one_clock:
        return [wired_part(experiment, first, name)]
    if _has_links_between_clocks(first):
        parts = _linked_parts(experiment, tasks, name)
    else:
        parts = []
        for task in tasks:
            dependencies = Dependencies(task.controller)
            parts += [_node_part(task, dependencies, output, name) for output in task.outputs]
    for part in parts:
        (output,) = part.elements["u"]
        require_local_samples(experiment, part.task, output, part.measured)
    return parts


def _has_links_between_clocks(task: ExportedTask) -> bool:
    """A law with no place for messages in its memory reads its neighbours' samples instead."""
    return task.placed.exchanges_between_clocks and LINK_SENT in task.controller.memory


def _node_part(
    task: ExportedTask, dependencies: Dependencies, output: int, name: str
) -> ExportPart:
    number = task.node_number(output)
    part = cut_part(task, dependencies, [output], f"{name}_node{number}")
    return replace(part, node=NodePlace(number, (), ()))


def _linked_parts(experiment: Experiment, tasks: list[ExportedTask], name: str) -> list[ExportPart]:
    require_single_links(experiment, tasks[0], tasks[0].design.exchange.links)
    parts = []
    for task in tasks:
        for output in task.outputs:
            node_name = f"{name}_node{task.node_number(output)}"
            parts.append(linked_part(experiment, task, output, node_name, f"{name}_message"))
    return parts
