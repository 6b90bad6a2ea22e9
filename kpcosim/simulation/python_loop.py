"""The sample-and-hold loop. This is its definition; `loop.c` does the same, faster.

It crosses one shortest period after another. Within each it stops wherever something happens: a
sample of any task, a switching, an event, a row, or a look of the peak detector.
"""

import math
from typing import Any

import numpy as np

from kpcosim.base.protocols import Plant
from kpcosim.base.signals import Vector
from kpcosim.sampling.task import REHEARSALS
from kpcosim.simulation.loop import Loop
from kpcosim.simulation.outcome import escaped_output
from kpcosim.simulation.peak_detector import JUMP, PeakDetector, noticed_changes
from kpcosim.simulation.recording import ROWS_DONE, TIME, Recording
from kpcosim.simulation.running_task import Board, RunningTask, show_measurements
from kpcosim.simulation.timeline import Drive


class PythonLoop:
    def __init__(self, loop: Loop, plant: Plant, recording: Recording) -> None:
        self.loop = loop
        self.plant = plant
        self.period = loop.clock.period
        self.slack = loop.clock.slack
        self.table = recording.table
        self.marks = recording.marks
        self.row_times = np.append(loop.clock.row_times, np.inf)
        self.k = 0
        self.row = 0
        self.next_row_time = 0.0

        channels = loop.channels(plant.inputs)
        self.drive = Drive(loop.timeline, channels, self.slack)
        values = self.drive.values
        self.inputs = values[: plant.inputs.size]
        self.slopes = self.drive.slopes[: plant.inputs.size]
        is_direct = not any(task.actuator for task in loop.tasks)
        self.board = Board(
            channels=channels,
            values=values,
            commands=values if is_direct else values.copy(),
            means=values if is_direct else values.copy(),
            outputs=loop.outputs,
            measured=np.zeros(loop.outputs.size + 1),
            slack=self.slack,
        )
        self.mean = self.board.means[: loop.size]
        self.between_tasks = np.array([channels[s].start + i for s, i in loop.between_tasks], int)

        self.tasks = [RunningTask(task, n, self.board) for n, task in enumerate(loop.tasks)]
        self.linked = [task for task in self.tasks if task.task.published]
        self.next_sample = min((task.next_sample for task in self.tasks), default=math.inf)
        self.next_task_stop = self.next_sample
        self.has_actuator = loop.has_actuator
        self.has_sensors = loop.has_sensors
        if self.has_sensors:
            show_measurements(self.tasks, loop.outputs.size)

        # With the outputs laid between their bounds, one comparison checks both sides.
        count = loop.outputs.size
        chain = np.concatenate([loop.bounds.lower, np.zeros(count), loop.bounds.upper])
        self.lesser = chain[: 2 * count]
        self.greater = chain[count:]
        self.between = chain[count : 2 * count]
        self.all_inside = np.ones(2 * count, bool).tobytes()

        noticed = channels.indices(channels.keys() & {*plant.inputs, "voltage_reference"})
        self.change_kinds = noticed_changes(self.drive, noticed)
        self.detector: PeakDetector | None = None
        if recording.peaks:
            reference = channels.get("voltage_reference", slice(0))
            self.detector = PeakDetector(recording.peaks, loop.clock, self.drive, reference)

    @property
    def finished(self) -> bool:
        return self.next_row_time == math.inf

    def run(self, periods: int) -> None:
        """Go on for so many of the shortest periods, or to the end."""
        drive = self.drive
        for task in self.tasks:
            task.draw_for(periods * self.period)
        for _ in range(periods):
            if self.next_row_time == math.inf:
                return
            time = self.marks[TIME] = self.k * self.period  # never a running sum
            outputs = self._read(time)  # before this instant's events, which it must not show
            if drive.ramping or drive.next_time <= time + self.slack:
                self._move_to(time, outputs)
            if self.k == 0:
                self._start_tasks(outputs)
            self._run_tasks(time, outputs)
            if self.detector:
                self.detector.sample(time, outputs, self.mean)
            if self.plant.whole_steps:
                self._step_over_period(time, outputs)
            else:
                self._cross_period(time, outputs)
            self.k += 1

    def _start_tasks(self, outputs: Vector) -> None:
        values = self.board.values.copy()
        for name, first in (self.loop.first_references or {}).items():
            if name in self.board.channels:
                values[self.board.channels[name]] = first
        for task in self.tasks:
            task.start(outputs, values)
        for task in self.linked * REHEARSALS:
            task.rehearse()

    def _run_tasks(self, time: float, outputs: Vector) -> None:
        """All that are due read the same outputs, since the plant sees no input until it moves."""
        now = time + self.slack
        if self.next_task_stop > now:
            return
        due = []
        for task in self.tasks:
            if task.switchings:
                task.switch(time)
            if task.next_sample <= now:
                task.sense(outputs)
                due.append(task)
        for task in self.linked * REHEARSALS:
            if task.next_sample <= now:
                task.rehearse()
        for task in due:
            task.actuate(task.control())
        self.next_sample = math.inf
        self.next_task_stop = math.inf
        for task in self.tasks:
            self.next_sample = min(self.next_sample, task.next_sample)
            self.next_task_stop = min(self.next_task_stop, task.next_stop)

    def _read(self, time: float) -> Vector:
        outputs = self.between[...] = self.plant.read().copy()
        # As bytes, a few flags compare several times faster than by `all`.
        if (self.lesser <= self.greater).tobytes() != self.all_inside:
            if self.detector:
                self.detector.see(time, outputs, self.mean)
            raise escaped_output(self.loop, time, outputs)
        return outputs

    def _move_to(self, time: float, outputs: Vector) -> None:
        """The detector sees the outputs before and after a change."""
        drive = self.drive
        first = drive.cursor
        if self.detector and drive.next_time <= time + self.slack:
            self.detector.see(time, outputs, self.mean)
        drive.move_to(time)
        if self.detector and drive.cursor > first:
            kind = self.change_kinds[first : drive.cursor].max()
            if kind:
                self.detector.change(time, outputs, self.mean, bool(kind == JUMP))

    def _next_stop(self, time: float, end: float) -> float:
        """The next change, sample, switching, look or row before `end`, else `end`."""
        stop = min(self.drive.next_time, self.next_task_stop, end)
        if self.detector and self.detector.looking:
            stop = self.detector.plan(time, stop)
        if self.next_row_time < stop:
            stop = self.next_row_time
        return stop if stop < end - self.slack else end

    def _cross_period(self, start: float, outputs: Vector) -> None:
        """Take the plant to the period's end, with a stop wherever something happens."""
        time = start
        end = (self.k + 1) * self.period
        while True:
            if self.next_row_time <= time + self.slack:
                self._record(outputs)
                self.marks[ROWS_DONE] = self.row
                if self.finished:
                    return
            stop = self._next_stop(time, end)
            step = self.period if time == start and stop == end else stop - time
            ramping = self.drive.ramping and self.slopes.any()
            self.plant.advance(time, step, self.inputs, self.slopes if ramping else None)
            if stop == end:
                return
            time = self.marks[TIME] = stop
            next_reading = min(self.next_row_time, self.drive.next_time, self.next_sample)
            if next_reading <= time + self.slack or (self.detector and self.detector.looking):
                outputs = self._read(time)
                if self.detector:
                    self.detector.see(time, outputs, self.mean)
            self._move_to(time, outputs)
            self._run_tasks(time, outputs)

    def _step_over_period(self, start: float, outputs: Vector) -> None:
        """A discrete map takes its inputs' mean. Rows inside its step lie on a straight line."""
        time = start
        end = (self.k + 1) * self.period
        first_row = self.row
        mean = np.zeros(len(self.inputs))
        while time < end:
            if self.next_row_time <= time + self.slack:
                self._record(outputs)
                if time == start:
                    first_row = self.marks[ROWS_DONE] = self.row
            stop = self._next_stop(time, end)
            step = self.period if time == start and stop == end else stop - time
            mean += step / self.period * (self.inputs + self.slopes * (step / 2))
            time = stop
            if time < end:
                self._move_to(time, outputs)
                self._run_tasks(time, outputs)
        if self.finished and self.row == first_row:
            return
        self.plant.advance(start, self.period, mean, None)
        if self.row > first_row:
            rows = self.table[first_row : self.row]
            shares = (rows[:, :1] - start) / self.period
            rows[:, 1 : 1 + len(outputs)] += shares * (self._read(end) - outputs)
            self.marks[ROWS_DONE] = self.row

    def _record(self, outputs: Vector) -> None:
        board = self.board
        size = len(self.mean)
        parts: list[Any] = [(self.next_row_time,), outputs, board.values[:size]]
        if self.has_actuator:
            parts += [board.commands[:size], self.mean]
        if self.has_sensors:
            parts.append(board.measured)
        parts.append(board.values[self.between_tasks])
        np.concatenate(parts, out=self.table[self.row])
        self.row += 1
        self.next_row_time = float(self.row_times[self.row])
