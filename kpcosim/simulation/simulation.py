"""One run from start to end: which loop, in which process, with what outcome."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from kpcosim.base.failures import Failure
from kpcosim.base.protocols import Plant
from kpcosim.base.signals import Indices, Matrix, Vector, signal_of
from kpcosim.errors import SimulationError
from kpcosim.fmi.log import collecting_warnings
from kpcosim.host.abi import NativePlant
from kpcosim.host.isolation import PrivateArray, SharedArray, isolated
from kpcosim.simulation.compiled_loop import CompiledLoop, compile_loop
from kpcosim.simulation.loop import Loop
from kpcosim.simulation.outcome import DivergenceError, Outcome
from kpcosim.simulation.peak_detector import loop_library
from kpcosim.simulation.peaks import Peaks
from kpcosim.simulation.python_loop import PythonLoop
from kpcosim.simulation.recording import TIME, Recording

OpenPlant = Callable[[], AbstractContextManager[Plant]]

_STRETCH_SECONDS = 0.05  # how long progress and Ctrl-C may have to wait
_STRETCH_VALUES = 1 << 18  # bounds the random numbers that are drawn at once


@dataclass(frozen=True)
class Trajectory:
    """The rows that a run recorded before it ended."""

    columns: list[str]
    rows: Matrix
    outcome: Outcome
    compiled: bool
    peaks: Peaks | None = None
    """What lies between the rows."""

    @property
    def times(self) -> Vector:
        return self.rows[:, 0]

    def names(self, signal: str) -> list[str]:
        """The columns of a signal, if it was recorded."""
        return self.columns[self._places.get(signal, slice(0))]

    def signal(self, name: str) -> Matrix:
        """A signal's values, a column for each element."""
        return self.rows[:, self._places.get(name, slice(0))]

    @cached_property
    def _places(self) -> dict[str, slice]:
        """The columns of each signal, which lie side by side."""
        places: dict[str, slice] = {}
        for i, signal in enumerate(map(signal_of, self.columns)):
            first = places[signal].start if signal in places else i
            places[signal] = slice(first, i + 1)
        return places


@dataclass(frozen=True)
class Simulation:
    """A loop, and the way to open a fresh plant for it."""

    loop: Loop
    open_plant: OpenPlant
    compiled: bool
    """Needs a `NativePlant`, and traced controllers or none."""

    timeout: float | None = None
    """With one, the plant lives in a child process, which may take that long for one step."""

    method: str = ""
    blamed: Callable[[Failure], Failure] | None = None
    """Adds what the plant knows of the cause, after its process has crashed or hung."""

    def recording(self, row_times: Vector) -> "Simulation":
        """The same run with other rows. It ends with the last of them."""
        clock = replace(self.loop.clock, row_times=row_times)
        return replace(self, loop=replace(self.loop, clock=clock))

    def without_peaks(self) -> "Simulation":
        """The same run, for its rows alone."""
        return replace(self, loop=replace(self.loop, detection=None))

    def run(self, progress: Callable[[float], None] = lambda fraction: None) -> Trajectory:
        """A fault of the plant, or Ctrl-C, is in the outcome, and keeps the rows so far."""
        loop = self.loop
        zeros = PrivateArray if self.timeout is None else SharedArray
        recording = Recording(len(loop.clock.row_times), loop.columns, loop.detection, zeros)

        def heartbeat() -> float:
            progress(recording.time / loop.clock.stop_time)
            return recording.time

        try:
            if self.compiled:
                compile_loop(loop)  # here, where no time limit runs
            else:
                loop_library()
            job = partial(self._drive, recording)
            if self.timeout is None:
                outcome = job(heartbeat)
            else:
                outcome = isolated(job, self.timeout, heartbeat, loop.post_mortem)
        except SimulationError as error:
            failure = self.blamed(error.failure) if self.blamed else error.failure
            outcome = Outcome.after(failure, recording.time)
        except KeyboardInterrupt:
            outcome = Outcome("failed", recording.time, "Interrupted.", interrupted=True)
        if outcome.status == "completed":
            progress(1.0)
        return Trajectory(
            recording.columns, recording.rows, outcome, self.compiled, recording.peaks
        )

    def watched(
        self, times: Vector, progress: Callable[[float], None]
    ) -> tuple[Trajectory, Trajectory]:
        """One run as two: with its own rows, and with rows at these times from its start on.

        Rows at samples cost no step of the plant, so they change nothing in the run.
        """
        clock = self.loop.clock
        own_places = np.searchsorted(times, clock.row_times - clock.slack).clip(max=len(times) - 1)
        if (abs(times[own_places] - clock.row_times) <= clock.slack).all():
            return self._watched_throughout(times, own_places, progress)
        nearest = np.searchsorted(clock.row_times, times - clock.slack)
        is_new = clock.row_times[nearest] > times + clock.slack
        added_at = nearest[is_new]
        run = self.recording(np.insert(clock.row_times, added_at, times[is_new])).run(progress)

        places = nearest + np.cumsum(is_new) - is_new
        done = places < len(run.rows)
        at_times = run.rows[places[done]]
        at_times[:, 0] = times[done]
        # The added rows are squeezed out in place, since a run's rows may fill much memory.
        added = places[done & is_new]
        end = added.max(initial=-1) + 1
        run.rows[len(added) : end] = np.delete(run.rows[:end], added, axis=0)
        return replace(run, rows=run.rows[len(added) :]), replace(run, rows=at_times)

    def _watched_throughout(
        self, times: Vector, own_places: Indices, progress: Callable[[float], None]
    ) -> tuple[Trajectory, Trajectory]:
        """Where each of its own rows is at one of the times. Then only those rows are copied."""
        own_times = self.loop.clock.row_times
        row_times = times.copy()
        row_times[own_places] = own_times  # to the last digit, which the end of the run goes by
        run = self.recording(row_times).run(progress)
        own_rows = run.rows.take(own_places[own_places < len(run.rows)], axis=0)
        run.rows[:, 0] = times[: len(run.rows)]
        return replace(run, rows=own_rows), run

    def trial(self, progress: Callable[[float], None] = lambda fraction: None) -> Trajectory:
        """A run whose rows are no result of their own, so that Ctrl-C is raised."""
        run = self.run(progress)
        if run.outcome.interrupted:
            raise KeyboardInterrupt
        return run

    def _drive(self, recording: Recording, beat: Callable[[], object] = lambda: None) -> Outcome:
        """In the plant's process, so that its warnings come back with the outcome."""
        marks = recording.marks  # alone, or the FMU's log would keep the rows until it is collected
        with collecting_warnings(lambda: float(marks[TIME])) as warnings:
            try:
                self._close_loop(recording, beat)
                outcome = Outcome("completed", self.loop.clock.stop_time)
            except DivergenceError as error:
                outcome = error.outcome
            except SimulationError as error:
                outcome = Outcome.after(error.failure, recording.time)
        return replace(outcome, warnings=tuple(warnings))

    def _close_loop(self, recording: Recording, beat: Callable[[], object]) -> None:
        loop = self.loop
        every_sensors = (task.hardware.sensors(loop.outputs) for task in loop.tasks)
        draws = sum(sensors.draws.size for sensors in every_sensors if sensors)
        longest = max(1, _STRETCH_VALUES // max(draws, 1))
        with self.open_plant() as plant, np.errstate(over="ignore", invalid="ignore"):
            begun = PythonLoop(loop, plant, recording)
            begun.run(1)
            engine: PythonLoop | CompiledLoop = begun
            if self.compiled:
                assert isinstance(plant, NativePlant)
                engine = CompiledLoop(begun, plant)
            periods = 1
            while not engine.finished:
                started = time.perf_counter()
                engine.run(periods)
                quick = time.perf_counter() - started < _STRETCH_SECONDS
                periods = min(periods * 2, longest) if quick else max(periods // 2, 1)
                beat()
