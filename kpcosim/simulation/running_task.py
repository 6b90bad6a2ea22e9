"""A task in a run: sense, control, actuate. This is its definition; `task.h` does the same."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from kpcosim.base.signals import Layout, Matrix, Vector
from kpcosim.sampling.filters import FilterBank
from kpcosim.sampling.python import PythonController
from kpcosim.sampling.sensors import Draws
from kpcosim.sampling.task import Task
from kpcosim.sampling.view import Indices
from kpcosim.simulation.outcome import escaped_command


@dataclass(frozen=True)
class Board:
    """What the tasks of a run share."""

    channels: Layout
    values: Vector
    """Of the channels: the plant's inputs, the references, and the signals between tasks."""

    commands: Vector
    means: Vector
    """For each channel that a task drives, its latest command, and its mean over that period."""

    outputs: Layout
    measured: Vector
    """The outputs as they were last sensed, and then 1 if that sample was lost."""

    slack: float


class RunningTask:
    def __init__(self, task: Task, number: int, board: Board) -> None:
        self.task = task
        self.board = board
        self.controller = task.controller
        self.clock = task.clock
        self.injected = task.injected
        self.k = 0
        self.next_sample = task.clock.offset
        self.interval = task.clock.true_period
        """From its last sample to its next. A switching comes at a share of this."""

        if isinstance(self.controller, PythonController):
            self.controller.time_of = task.clock.time

        self.sensors = task.hardware.sensors(board.outputs)
        self.bank = task.hardware.bank or FilterBank((), board.outputs)
        self.filters = self.bank.numbers(task.hardware.filters)
        self.filtered_places = self.bank.places[self.filters]
        self.draws = Draws(self.sensors, number) if self.sensors else None
        self.drawn: Matrix = np.zeros((0, 0))
        self.lateness: Vector = np.zeros(0)
        self.first_drawn = 0
        self.sensed = np.zeros(board.outputs.size)
        self.shown: Indices = np.zeros(0, dtype=np.intp)
        """The outputs of which the rows show its own measurement."""

        self.gather = task.view.places(self.controller.measured, board.outputs)[1]
        self.tap_targets, self.tap_sources = task.view.places(
            self.controller.references, board.channels
        )
        self.taps_add = len(self.tap_targets) != self.controller.references.size
        self.memory: Any = None
        self.own_outputs = np.array(task.own_outputs, dtype=np.intp)
        self.targets = task.target_places(board.channels)
        self.recorded_sources, self.recorded_targets = task.recorded_places(board.channels)
        linked_sources, linked_targets = task.published_places(board.channels)
        self.published_sources = np.append(linked_sources, self.recorded_sources)
        self.published_targets = np.append(linked_targets, self.recorded_targets)
        """The channels to which each step copies its memory: for other tasks, and for the rows."""

        actuator = task.actuator
        self.actuator = actuator.kernel if actuator else None
        under_way = len(actuator.line) if actuator else 0
        self.line = np.tile(board.values[self.targets], under_way)
        planned = self.actuator.output_sizes[1] if self.actuator else 0
        self.fractions = np.zeros(planned)
        self.levels = np.zeros(planned)
        self.switchings: list[tuple[float, int, float]] = []
        """The time, channel and level of each that is still to come, the last one first."""

    @property
    def next_stop(self) -> float:
        """Its next sample or switching."""
        if self.switchings:
            return min(self.next_sample, self.switchings[-1][0])
        return self.next_sample

    def draw_for(self, duration: float) -> None:
        """The random numbers for all its samples in a stretch of this length."""
        self.first_drawn = self.k
        samples = math.ceil(duration / self.clock.true_period) + 2  # with one at each end
        if self.draws:
            self.drawn = self.draws.rows(self.k, samples)
        if self.clock.jitter:  # a sample also needs the time of the next
            self.lateness = self.clock.jitter.lateness(self.k, samples + 1)

    def sense(self, outputs: Vector) -> None:
        measured = self.board.measured
        if self.sensors:
            if len(self.filters):
                outputs = outputs.copy()
                outputs[self.filtered_places] = self.bank.values[self.filters]
            draws = self.drawn[self.k - self.first_drawn]
            (self.sensed,) = self.sensors.kernel(self.sensed, outputs, draws)
            measured[-1] = draws[0]
            if self.injected and self.k < len(self.injected.values):
                self.sensed = self.sensed + self.injected.values[self.k] * self.injected.on_sensed
        else:
            self.sensed = outputs
        if len(self.shown):
            measured[self.shown] = self.sensed[self.shown]

    def start(self, outputs: Vector, values: Vector) -> None:
        """Every task starts at time 0, also one whose first sample comes later."""
        self.sense(outputs)
        (self.memory,) = self.controller.start(self.sensed[self.gather], self._references(values))
        if len(self.recorded_sources):
            self.board.values[self.recorded_targets] = self.memory[self.recorded_sources]
        elif self.task.recorded:
            self._record_from_python()

    def rehearse(self) -> None:
        """Publish what its step will, and change nothing else."""
        arguments = self.memory, self.sensed[self.gather], self._references(self.board.values)
        self._publish(self.controller.step(*arguments)[0])

    def control(self) -> Vector:
        arguments = self.memory, self.sensed[self.gather], self._references(self.board.values)
        memory, outputs = self.controller.step(*arguments)
        command: Vector = outputs[self.own_outputs]
        if self.injected and self.k < len(self.injected.values):
            command = command + self.injected.values[self.k] * self.injected.on_commands
        if not math.isfinite(command.dot(command)):
            raise escaped_command(self.task, self.k, command, *arguments)
        self.memory = memory
        if len(self.published_sources):
            self._publish(memory)
        elif self.task.recorded:
            self._record_from_python()
        return command

    def actuate(self, command: Vector) -> None:
        """Set its targets, or plan their switchings until its next sample."""
        board = self.board
        time = self.next_sample
        self.k += 1
        self.next_sample = self.clock.due(self.k)
        if self.clock.jitter:
            self.next_sample += float(self.lateness[self.k - self.first_drawn])
            self.interval = self.next_sample - time
        if self.actuator is None:
            board.values[self.targets] = command
            if board.means is not board.values:
                board.commands[self.targets] = command
                board.means[self.targets] = command
            return
        self.line, self.fractions, self.levels, mean = self.actuator(self.line, command)
        board.commands[self.targets] = command
        board.means[self.targets] = mean
        times = time + self.fractions * self.interval
        self.switchings = [
            (times[i], self.targets[i % len(command)], self.levels[i])
            for i in np.argsort(self.fractions, kind="stable")[::-1]
        ]
        self.switch(time)

    def switch(self, time: float) -> None:
        while self.switchings and self.switchings[-1][0] <= time + self.board.slack:
            _, channel, level = self.switchings.pop()
            self.board.values[channel] = level

    def _references(self, values: Vector) -> Vector:
        taps = values[self.tap_sources]
        return np.bincount(self.tap_targets, taps).astype(float) if self.taps_add else taps

    def _publish(self, memory: Vector) -> None:
        self.board.values[self.published_targets] = memory[self.published_sources]

    def _record_from_python(self) -> None:
        assert isinstance(self.controller, PythonController)
        for entry, tap in self.task.recorded:
            signal = self.board.values[self.board.channels[tap.signal]]
            elements = list(tap.elements)
            signal[elements] = self.controller.entry(self.memory, entry, len(signal))[elements]


def show_measurements(tasks: list[RunningTask], count: int) -> None:
    """Choose whose measurement of each of so many outputs the rows show.

    It is that of the first task which reads it, and else that of the first with sensors.
    """
    shown_by = np.full(count, next(n for n, task in enumerate(tasks) if task.sensors))
    for number, task in reversed(list(enumerate(tasks))):
        shown_by[task.gather] = number
    for number, task in enumerate(tasks):
        task.shown = np.flatnonzero(shown_by == number)
