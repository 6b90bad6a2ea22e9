"""The sample-and-hold loop. This is its definition; `loop.c` does the same, faster."""

import math
from typing import Any

import numpy as np

from kpcosim.base.protocols import Plant
from kpcosim.base.signals import Vector
from kpcosim.sampling.python import PythonController
from kpcosim.sampling.sensors import Draws
from kpcosim.simulation.compiled_detector import CompiledDetector
from kpcosim.simulation.loop import Loop
from kpcosim.simulation.outcome import escaped_command, escaped_output
from kpcosim.simulation.peak_detector import JUMP, PeakDetector, noticed_changes
from kpcosim.simulation.recording import ROWS_DONE, TIME, Recording
from kpcosim.simulation.timeline import Drive
from kpcosim.tracing.controller import TracedController


class PythonLoop:
    def __init__(self, loop: Loop, plant: Plant, recording: Recording, native: bool) -> None:
        """`native` chooses the peak detector in C."""
        self.loop = loop
        self.plant = plant
        self.period = loop.clock.period
        self.slack = loop.clock.slack
        self.table = recording.table
        self.marks = recording.marks
        self.row_times = np.append(loop.clock.row_times, np.inf)
        self.k = self.row = 0
        self.next_row_time = 0.0

        channels = plant.inputs + loop.references
        self.drive = Drive(loop.timeline, channels, self.slack)
        self.inputs = self.drive.values[: plant.inputs.size]
        self.slopes = self.drive.slopes[: plant.inputs.size]
        self.references = self.drive.values[plant.inputs.size :]
        self.u = self.inputs[: loop.size]

        # With the outputs laid between their bounds, one comparison checks both sides.
        count = loop.outputs.size
        chain = np.concatenate([loop.bounds.lower, np.zeros(count), loop.bounds.upper])
        self.lesser = chain[: 2 * count]
        self.greater = chain[count:]
        self.between = chain[count : 2 * count]
        self.all_inside = np.ones(2 * count, bool).tobytes()
        self.memory: Any = None
        self.measured = np.zeros(loop.outputs.size)
        self.command = self.mean = self.u.copy()
        self.lost = 0.0
        self.draws = Draws(loop.sensors) if loop.sensors else None
        self.actuate = loop.actuator.kernel if loop.actuator else None
        self.line = np.tile(self.u, len(loop.actuator.line) if loop.actuator else 0)
        self.switchings: list[tuple[float, int, float]] = []
        self.gather = loop.outputs.indices(loop.controller.measured if loop.controller else ())

        noticed = channels.indices(channels.keys() & {*plant.inputs, "voltage_reference"})
        self.change_kinds = noticed_changes(self.drive, noticed)
        self.detector: PeakDetector | CompiledDetector | None = None
        if recording.peaks:
            detector = CompiledDetector if native else PeakDetector
            reference = channels.get("voltage_reference", slice(0))
            self.detector = detector(recording.peaks, loop.clock, self.drive, reference)

    @property
    def finished(self) -> bool:
        return self.next_row_time == math.inf

    def run(self, samples: int) -> None:
        """Go on for so many samples, or to the end."""
        draws = self.draws.take(samples) if self.draws else None
        drive = self.drive
        controller = self.loop.controller
        for i in range(samples):
            if self.next_row_time == math.inf:
                return
            time = self.marks[TIME] = self.k * self.period  # never a running sum
            outputs = self._read(time)  # before this instant's events, which it must not show
            if drive.ramping or drive.next_time <= time + self.slack:
                self._move_to(time, outputs)
            if controller is not None:
                self.measured = outputs if draws is None else self._sensed(outputs, draws[i])
                self._control(controller)
                self._actuate(time)
            if self.detector:
                self.detector.sample(time, outputs, self.mean)
            if self.plant.whole_steps:
                self._step_over_period(time, outputs)
            else:
                self._cross_period(time, outputs)
            self.k += 1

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
        first = self.drive.cursor
        if self.detector and drive.next_time <= time + self.slack:
            self.detector.see(time, outputs, self.mean)
        drive.move_to(time)
        kind = drive.cursor > first and self.change_kinds[first : drive.cursor].max()
        if self.detector and kind:
            self.detector.change(time, outputs, self.mean, bool(kind == JUMP))

    def _sensed(self, outputs: Vector, draws: Vector) -> Vector:
        assert self.loop.sensors
        self.lost = draws[0]
        return self.loop.sensors.kernel(self.measured, outputs, draws)[0]

    def _control(self, controller: TracedController | PythonController) -> None:
        measured = self.measured[self.gather]
        if self.k == 0:
            first = self.loop.first_references
            (self.memory,) = controller.start(measured, self.references if first is None else first)
        memory, self.command = controller.step(self.memory, measured, self.references)
        if not math.isfinite(self.command.dot(self.command)):
            raise escaped_command(
                self.loop, self.k, self.command, self.memory, measured, self.references
            )
        self.memory = memory

    def _actuate(self, time: float) -> None:
        """Set the input, or plan its switchings over this period, the last one first."""
        if self.actuate is None:
            self.u[...] = self.mean = self.command
            return
        self.line, fractions, levels, self.mean = self.actuate(self.line, self.command)
        times = time + fractions * self.period
        order = np.argsort(times, kind="stable")[::-1]
        self.switchings = [(times[i], i % len(self.u), levels[i]) for i in order]
        self._switch(time)

    def _switch(self, time: float) -> None:
        while self.switchings and self.switchings[-1][0] <= time + self.slack:
            _, channel, level = self.switchings.pop()
            self.u[channel] = level

    def _next_stop(self, time: float, end: float) -> float:
        """The next change, switching, look or row before `end`, else `end`."""
        stop = self.drive.next_time if self.drive.next_time < end else end  # faster than `min`
        if self.switchings:
            stop = min(stop, self.switchings[-1][0])
        if self.detector and self.detector.looking:
            stop = self.detector.plan(time, stop)
        if self.next_row_time < stop:
            stop = self.next_row_time
        return stop if stop < end - self.slack else end

    def _cross_period(self, start: float, outputs: Vector) -> None:
        """Take the plant to the next sample, with a stop wherever something happens."""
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
            due = min(self.next_row_time, self.drive.next_time) <= time + self.slack
            if due or (self.detector and self.detector.looking):
                outputs = self._read(time)
                if self.detector:
                    self.detector.see(time, outputs, self.mean)
            self._move_to(time, outputs)
            self._switch(time)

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
                self._switch(time)
        if self.finished and self.row == first_row:
            return
        self.plant.advance(start, self.period, mean, None)
        if self.row > first_row:
            rows = self.table[first_row : self.row]
            shares = (rows[:, :1] - start) / self.period
            rows[:, 1 : 1 + len(outputs)] += shares * (self._read(end) - outputs)
            self.marks[ROWS_DONE] = self.row

    def _record(self, outputs: Vector) -> None:
        parts: list[Any] = [(self.next_row_time,), outputs, self.u]
        if self.actuate:
            parts += [self.command, self.mean]
        if self.draws:
            parts += [self.measured, (self.lost,)]
        np.concatenate(parts, out=self.table[self.row])
        self.row += 1
        self.next_row_time = float(self.row_times[self.row])
