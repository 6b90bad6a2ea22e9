"""The signals at which a loop can be opened, and how a test signal gets in there."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kpcosim.base.signals import Layout, Vector
from kpcosim.errors import InputError
from kpcosim.sampling.clocks import SampleClock
from kpcosim.sampling.placed import REFERENCES
from kpcosim.sampling.sensors import Sensor
from kpcosim.sampling.task import InjectedSignal, Task
from kpcosim.simulation.experiment import Experiment


@dataclass(frozen=True)
class Opening:
    """One element of a signal that a controller writes, or of an output that controllers read."""

    signal: str
    element: int
    """Counted from 0."""

    is_sensed: bool
    tasks: tuple[int, ...]
    """The one that writes it, or all that read it. They share the clock."""

    clock: SampleClock
    column: str
    """That of a run's rows which has it with the test signal added."""

    lag: int = 0
    """The samples by which that column is late."""

    adds_to: str | None = None
    """The reference to which it is added. Such a signal goes by its controller's name."""

    @property
    def name(self) -> str:
        return f"{self.signal}[{self.element + 1}]"

    @property
    def names(self) -> list[str]:
        """All by which a user may ask for it."""
        signals = [self.signal, self.adds_to] if self.adds_to else [self.signal]
        return [*signals, *(f"{signal}[{self.element + 1}]" for signal in signals)]

    @property
    def plain_column(self) -> str:
        """That of the signal in a run with no test signal."""
        return self.column.replace("_measured", "") if self.is_sensed else self.column


def input_openings(experiment: Experiment) -> list[Opening]:
    """One for each input of the plant."""
    return openings_at(experiment, "u")


def openings_at(experiment: Experiment, wanted: str) -> list[Opening]:
    """Of a signal, such as `V`, or of one element, such as `V[2]`. Raises InputError."""
    control = experiment.controller
    outputs = experiment.plant.fmu.binding.outputs
    tasks = control.tasks(outputs)
    references = {
        each.signal: each.drives for each in control.controllers if each.drives in REFERENCES
    }
    every = [*_written(tasks, references), *_read(tasks, outputs)]
    found = [opening for opening in every if wanted.replace(" ", "") in opening.names]
    if not found:
        sizes = {each.signal: each.element + 1 for each in every}
        choices = ", ".join(name if n == 1 else f"{name} (1 to {n})" for name, n in sizes.items())
        raise InputError(
            f"{experiment.origin}: the loop cannot be opened at '{wanted}'. Name a signal that a "
            f"controller writes or measures, or one element of it: {choices}."
        )
    for opening in found:
        if any(tasks[number].clock != opening.clock for number in opening.tasks):
            raise InputError(
                f"{experiment.origin}: the loop cannot be opened at {opening.name}, since "
                "controllers on different clocks measure it. Name a signal that one of them writes."
            )
    return found


def _written(tasks: Sequence[Task], references: Mapping[str, str]) -> list[Opening]:
    has_actuator = any(task.actuator and task.drives_plant for task in tasks)
    found = []
    for number, task in enumerate(tasks):
        signal, elements = task.target
        recorded = "u_command" if task.drives_plant and has_actuator else signal
        lag = 0 if task.drives_plant else math.ceil(task.hardware.delay)
        for i in elements:
            column = f"{recorded}[{i + 1}]"
            found.append(
                Opening(
                    signal, i, False, (number,), task.clock, column, lag, references.get(signal)
                )
            )
    return sorted(found, key=lambda each: (each.signal != "u", each.signal, each.element))


def _read(tasks: Sequence[Task], outputs: Layout) -> list[Opening]:
    places = [task.view.places(task.controller.measured, outputs)[1] for task in tasks]
    found = []
    for signal, where in outputs.items():
        columns = Layout({f"{signal}_measured": outputs.sizes[signal]}).columns()
        for i, place in enumerate(range(where.start, where.stop)):
            readers = tuple(number for number, read in enumerate(places) if place in read)
            if readers:
                column = f"{signal}_measured" if signal in outputs.scalars else columns[i]
                found.append(Opening(signal, i, True, readers, tasks[readers[0]].clock, column))
    return found


def with_injection(task: Task, outputs: Layout, values: Vector, at: dict[Opening, float]) -> Task:
    """A task that adds one of these values at each sample, times each opening's factor."""
    on_commands = np.zeros(len(task.own_outputs))
    on_sensed = np.zeros(outputs.size)
    hardware = task.hardware
    for opening, factor in at.items():
        if opening.is_sensed:
            on_sensed[outputs[opening.signal].start + opening.element] = factor
            if hardware.sensors(outputs) is None:  # only a sensor keeps a sample of its own
                hardware = replace(hardware, chains=(Sensor(opening.signal),))
        else:
            on_commands[task.target.elements.index(opening.element)] = factor
    injected = InjectedSignal(values, on_commands, on_sensed)
    return replace(task, hardware=hardware, injected=injected)
