"""The tasks of a loop near its equilibrium, and what they do at one instant."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import attrgetter

import numpy as np

from kpcosim.analysis.linear.chance import TooCostly
from kpcosim.analysis.linear.linearization import OperatingPoint
from kpcosim.analysis.linear.losses import StepSlopes, slopes_with_losses
from kpcosim.analysis.linear.readings import Readings, gathered, readings_of
from kpcosim.analysis.linear.rest import Cycle, NoDerivatives
from kpcosim.analysis.linear.schedule import Instant
from kpcosim.analysis.linear.state_space import LinearSystem, reaching_output
from kpcosim.base.signals import Layout, Matrix, Vector
from kpcosim.numerics.equilibrium import NoEquilibrium
from kpcosim.numerics.matrices import dense
from kpcosim.numerics.row_updates import Rows, RowUpdate
from kpcosim.sampling.joined import memory_name
from kpcosim.sampling.placed import PlacedController
from kpcosim.sampling.system import ControlSystem
from kpcosim.sampling.task import REHEARSALS, Task
from kpcosim.tracing.controller import TracedController

_MOST_ENTRIES = 5e7  # in the dense steps of a task with each of its exchanges lost


@dataclass(frozen=True)
class LinearTask:
    task: Task
    steps: list[LinearSystem]
    """At each sample until it repeats, with the part of its memory that has any effect.

    The inputs are the readings and then the board. The outputs are its commands, and then what it
    publishes.
    """

    memory: list[str]
    """The names of the states."""

    targets: Rows
    published: Rows
    """Places on the board."""

    exchange_loss: float = 0.0
    """The probability on each of its links, where lost exchanges are asked for."""

    losing: Mapping[int, list[int]] = field(default_factory=dict)
    """Then `steps` goes on. For a sample with an exchange, these are its steps with one lost."""

    losses_add_up: bool = True

    @property
    def waiting(self) -> int:
        """The number of commands under way to each target, counting one that is just arriving."""
        return math.ceil(self.task.hardware.delay)


@dataclass(frozen=True)
class LinearTasks:
    """Their state is the board, and then each task's memory and the commands that are under way.

    The board holds u, the signals between controllers, and what linked tasks publish.
    """

    board: Layout
    tasks: list[LinearTask]
    readings: Readings

    @cached_property
    def state(self) -> Layout:
        sizes = dict(self.board.sizes)
        for number, task in enumerate(self.tasks):
            sizes[f"memory {number}"] = task.steps[0].order
            sizes[f"waiting {number}"] = task.waiting * len(task.targets)
        return Layout(sizes)

    @property
    def size(self) -> int:
        return self.board.sizes["u"]

    def state_names(self) -> list[str]:
        board = self.board.columns()
        names = [f"held_{name}" for name in board]
        for number, task in enumerate(self.tasks, 1):
            names += [f"memory{number}_{name}" for name in task.memory]
            for age in range(1, task.waiting + 1):
                names += [f"waiting{age}_{board[target]}" for target in task.targets]
        return names

    def latest_command(self, number: int) -> Rows:
        """Where that of a task lies in the state, just after its sample."""
        task = self.tasks[number]
        if task.waiting:
            return self.state.indices([f"waiting {number}"])[: len(task.targets)]
        return task.targets

    def update(self, instant: Instant, C: Matrix, D: Matrix) -> RowUpdate:
        """Of the vector [x, their state, d], where the readings are C x + D u.

        d is added to each command for u, to open the loop there.
        """
        first = C.shape[1]
        width = first + self.state.size + self.size
        board = first + np.arange(self.board.size)
        # A sample shows u as it was before this instant, so it is no part of what is updated.
        outputs = np.zeros((len(C), width))
        outputs[:, :first] = C
        outputs[:, first : first + self.size] = D
        changed: dict[int, Vector] = {}

        def now(rows: Rows) -> Matrix:
            values = np.zeros((len(rows), width))
            for i, row in enumerate(rows.tolist()):
                if row in changed:
                    values[i] = changed[row]
                else:
                    values[i, row] = 1.0
            return values

        def write(rows: Rows, values: Matrix) -> None:
            changed.update(zip(rows.tolist(), values, strict=True))

        def step(number: int, phase: int) -> tuple[Matrix, Matrix]:
            """The new memory and the commands. It publishes on the way."""
            task = self.tasks[number]
            law = task.steps[phase]
            read = np.flatnonzero(law.used_inputs)
            of_plant = read < len(outputs)
            inputs = np.vstack(
                [outputs[read[of_plant]], now(board[read[~of_plant] - len(outputs)])]
            )
            memory = now(first + self.state.indices([f"memory {number}"]))
            answers = law.C @ memory + law.D[:, read] @ inputs
            write(first + task.published, answers[len(task.targets) :])
            return law.A @ memory + law.B[:, read] @ inputs, answers[: len(task.targets)]

        for number in instant.arrivals:
            targets = self.tasks[number].targets
            waiting = first + self.state.indices([f"waiting {number}"])
            write(first + targets, now(waiting[-len(targets) :]))
        for number, phase in instant.samples * REHEARSALS:
            if len(self.tasks[number].published):
                step(number, phase)
        for number, phase in instant.samples:
            task = self.tasks[number]
            memory, commands = step(number, phase)
            write(first + self.state.indices([f"memory {number}"]), memory)
            if task.task.drives_plant:
                commands = commands + now(width - self.size + task.targets)
            waiting = first + self.state.indices([f"waiting {number}"])
            if task.waiting:
                write(waiting, np.vstack([commands, now(waiting[: -len(commands)])]))
            else:
                write(first + task.targets, commands)
        rows = np.array(list(changed), dtype=np.intp)
        return RowUpdate(rows, np.reshape(list(changed.values()), (len(rows), width)))


def linear_tasks(
    control: ControlSystem,
    point: OperatingPoint,
    signals: Mapping[str, Vector],
    memory: Vector,
    *,
    losing: bool = False,
) -> LinearTasks:
    """With `memory`, `control.vectorized` rests at this point. Raises NoEquilibrium.

    With `losing` they also have steps for lost exchanges, or TooCostly is raised.
    """
    assert control.vectorized is not None
    kept = control.vectorized.memory.split(memory)
    at_rest = {**signals, **point.outputs.split(point.y), "u": point.rest.u}
    if control.is_one_law:
        kept = {memory_name(0, name): values for name, values in kept.items()}
    else:
        outputs = [kept[memory_name(number)] for number in range(len(control.controllers))]
        at_rest |= control.driven.assembled(outputs)
    board = Layout({"u": control.size}) + control.driven.between_controllers
    for each in control.controllers:
        board += each.link_signals

    found = []
    for number, each in enumerate(control.controllers):
        if each.name in control.acting:
            links = each.design.links
            loss = links.loss_probability if losing and links else 0.0
            own_memory = _memory_of(number, kept)
            found += _linearized(each, own_memory, at_rest, point.outputs, board, loss)
    return _without_constants(_on_readings(found, point.outputs, board))


def _memory_of(number: int, memories: Mapping[str, Vector]) -> dict[str, Vector]:
    """That of one controller, under its law's names."""
    prefix = memory_name(number, "")
    names = [name for name in memories if name.startswith(prefix)]
    return {name.removeprefix(prefix): memories[name] for name in names}


def _linearized(
    controller: PlacedController,
    memory: Mapping[str, Vector],
    signals: Mapping[str, Vector],
    outputs: Layout,
    board: Layout,
    exchange_loss: float,
) -> list[LinearTask]:
    """`memory` is that with which its whole law rests on the fastest of its clocks."""
    if any(design.vectorized is None for design in controller.designs.values()):
        raise NoDerivatives("the controller does not give its derivatives")
    tasks = controller.tasks(attrgetter("vectorized"))
    links = controller.link_signals
    published = np.zeros(links.size)
    periods = {task.clock.period for task in tasks}
    memories = {period: _at_period(controller, memory, signals, period) for period in periods}

    def resting(task: Task) -> tuple[Cycle, Vector, Vector]:
        law = task.controller
        assert isinstance(law, TracedController)
        seen = task.view.seen({**signals, **links.split(published)})
        cycle = Cycle(law, seen, task.clock.period, task.cycle)
        measured = law.measured.join(seen)
        started = law.memory.split(cycle.start(measured))
        return cycle, law.memory.join({**started, **memories[task.clock.period]}), measured

    for task in tasks * REHEARSALS:
        if task.published:
            cycle, vector, measured = resting(task)
            sources, targets = task.published_places(links)
            published[targets] = cycle.advance(vector, measured)[0][sources]

    found = []
    for task in tasks:
        cycle, vector, measured = resting(task)
        if task.published:  # its queues fill with what the others publish
            vector = cycle.advance(vector, measured)[0]
        if not exchange_loss:
            found.append(_task(task, cycle.slopes(vector, measured), outputs, board))
            continue
        edges = enumerate(controller.design.exchange.links)
        own_links = [link for link, (first, _) in edges if first - 1 in task.own_outputs]
        if len(own_links) * len(vector) * (len(vector) + outputs.size) > _MOST_ENTRIES:
            raise TooCostly("the loop is too large even for an estimate")
        slopes = slopes_with_losses(cycle, vector, measured, own_links)
        found.append(_losing_task(task, slopes, exchange_loss, outputs, board))
    return found


def _losing_task(
    task: Task, slopes: Sequence[StepSlopes], loss: float, outputs: Layout, board: Layout
) -> LinearTask:
    jacobians = [step.intact for step in slopes]
    losing: dict[int, list[int]] = {}
    for phase, step in enumerate(slopes):
        for change in step.changes:
            losing.setdefault(phase, []).append(len(jacobians))
            jacobians.append(step.intact + change)
    add_up = all(step.add_up for step in slopes)
    linear = _task(task, jacobians, outputs, board)
    return replace(linear, exchange_loss=loss, losing=losing, losses_add_up=add_up)


def _at_period(
    controller: PlacedController,
    memory: Mapping[str, Vector],
    signals: Mapping[str, Vector],
    period: float,
) -> Mapping[str, Vector]:
    """The memory with which the whole law holds the same point at another period."""
    design = controller.design
    if period == design.wiring.period:
        return memory
    law = design.at_period(period).vectorized
    assert law is not None
    seen = controller.seen(signals)
    cycle = Cycle(law, seen, period, design.cycle)
    held = cycle.holding(law.memory.join(memory), law.measured.join(seen), seen["u"])
    if held is None:
        raise NoDerivatives(f"{controller.key} does not rest at one point on each of its clocks")
    return law.memory.split(held[0])


def _task(task: Task, jacobians: Sequence[Matrix], outputs: Layout, board: Layout) -> LinearTask:
    """Each Jacobian is of [memory, commands] by [memory, measured signals, references]."""
    law = task.controller
    assert isinstance(law, TracedController)
    order = law.memory.size
    inputs = np.zeros((law.measured.size + law.references.size, outputs.size + board.size))
    targets, sources = task.view.places(law.measured, outputs)
    inputs[targets, sources] = 1.0
    targets, sources = task.view.places(law.references, board)
    inputs[law.measured.size + targets, outputs.size + sources] = 1.0
    published_memory, published = task.published_places(board)
    answers = np.append(order + np.array(task.own_outputs), published_memory)

    steps = []
    for jacobian in map(dense, jacobians):
        by_memory = jacobian[:, :order]
        by_inputs = jacobian[:, order:] @ inputs
        steps.append(
            LinearSystem(
                by_memory[:order], by_inputs[:order], by_memory[answers], by_inputs[answers]
            )
        )
    live = reaching_output(steps)
    steps = [step.with_states(live) for step in steps]
    if not all(step.finite for step in steps):
        raise NoEquilibrium("the controller has no finite derivatives at the equilibrium")
    names = np.array(law.memory.columns(), dtype=str)[live].tolist()
    return LinearTask(task, steps, names, task.target_places(board), published)


def _on_readings(tasks: list[LinearTask], outputs: Layout, board: Layout) -> LinearTasks:
    """From tasks whose inputs begin with the plant's outputs, to tasks behind their filters."""
    wanted = []
    for task in tasks:
        is_read = np.any([step.used_inputs[: outputs.size] for step in task.steps], axis=0)
        wanted.append(readings_of(task.task.hardware, outputs, np.flatnonzero(is_read)))
    readings = gathered([reading for of_task in wanted for reading in of_task], outputs)
    if len(readings) == outputs.size:  # each is in the place of its output
        return LinearTasks(board, tasks, readings)

    columns = {reading: column for column, reading in enumerate(readings)}
    moved = []
    for task, of_task in zip(tasks, wanted, strict=True):
        inputs = np.zeros((outputs.size + board.size, len(readings) + board.size))
        inputs[outputs.size :, len(readings) :] = np.eye(board.size)
        for reading in of_task:
            inputs[reading.output, columns[reading]] = 1.0
        steps = [replace(step, B=step.B @ inputs, D=step.D @ inputs) for step in task.steps]
        moved.append(replace(task, steps=steps))
    return LinearTasks(board, moved, readings)


def _without_constants(whole: LinearTasks) -> LinearTasks:
    """Without the elements of the board that no task writes, each of which would be a mode at 1."""
    written = np.zeros(whole.board.size, dtype=bool)
    for task in whole.tasks:
        written[task.targets] = True
        written[task.published] = True
    names = np.array(whole.board.columns())[written].tolist()
    others = names[whole.size :]
    board = Layout({"u": whole.size, **dict.fromkeys(others, 1)}, others)
    place = np.cumsum(written) - 1
    read = np.append(np.ones(len(whole.readings), dtype=bool), written)
    tasks = []
    for task in whole.tasks:
        steps = [replace(step, B=step.B[:, read], D=step.D[:, read]) for step in task.steps]
        moved = {"targets": place[task.targets], "published": place[task.published]}
        tasks.append(replace(task, steps=steps, **moved))
    return LinearTasks(board, tasks, whole.readings)
