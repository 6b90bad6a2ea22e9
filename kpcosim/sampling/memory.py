"""Which task's copy of a controller's memory the rows show."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from kpcosim.base.signals import Matrix
from kpcosim.sampling.placed import PlacedController
from kpcosim.sampling.task import Task
from kpcosim.sampling.view import Tap
from kpcosim.tracing.controller import TracedController


def recording_memory(
    controller: PlacedController, tasks: Sequence[Task], entries: Sequence[str]
) -> list[Task]:
    """Its tasks, of which one copies each element of these entries to a signal of the loop.

    On several clocks each task keeps the whole memory. An element is taken from the task whose own
    outputs it reaches in the fewest steps, and among those from that of its node.
    """
    shapes = controller.design.memory_shapes
    recorded: list[list[tuple[str, Tap]]] = [[] for _ in tasks]
    steps = [_steps_to_outputs(task) if len(tasks) > 1 else None for task in tasks]
    for entry in entries:
        shape = shapes[entry]
        elements = np.arange(int(np.prod(shape)))
        is_by_node = shape[-1:] == (len(controller.nodes),)
        ranks: Matrix = np.zeros((len(tasks), len(elements)))
        for rank, task, of_task in zip(ranks, tasks, steps, strict=True):
            if of_task is not None:
                rank += of_task[task.memory_places(entry)]
            if is_by_node:
                rank += 0.5 * ~np.isin(elements % shape[-1], task.own_outputs)
        owners = ranks.argmin(axis=0)
        for number in np.unique(owners):
            own = tuple(elements[owners == number].tolist())
            recorded[number].append((entry, Tap(controller.memory_signal(entry), own)))
    return [replace(task, recorded=tuple(own)) for task, own in zip(tasks, recorded, strict=True)]


def _steps_to_outputs(task: Task) -> Matrix | None:
    """For each element of its memory. One that never reaches them has more than any that does."""
    if not isinstance(task.controller, TracedController):
        return None
    step = task.controller.step
    size = task.controller.memory.size
    read = np.unique(csr_array(step.pattern(1, 0))[list(task.own_outputs)].indices)
    if not len(read):
        return np.full(size, float(size))
    steps = dijkstra(step.pattern(0, 0), indices=read, unweighted=True, min_only=True)
    return np.asarray(np.minimum(steps, size))
