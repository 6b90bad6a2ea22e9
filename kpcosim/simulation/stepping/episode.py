"""One stepped run from time 0 to its end, in the process of its plant."""

import contextvars
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from kpcosim.base.signals import Limits
from kpcosim.errors import SimulationError
from kpcosim.fmi.log import collecting_warnings
from kpcosim.host.abi import NativePlant
from kpcosim.simulation.outcome import DivergenceError, Outcome
from kpcosim.simulation.recording import TIME, Recording
from kpcosim.simulation.simulation import Simulation
from kpcosim.simulation.stepping.engines import CompiledEngine, PythonEngine
from kpcosim.simulation.stepping.manual import under_manual_control
from kpcosim.simulation.stepping.panel import ControlPanel

# The orders besides a number of periods.
BEGIN = 0
STOP = -1

_STRETCH = 1000  # periods in one call of the loop: bounds its random numbers, and Ctrl-C's wait


class Episode:
    """A `Resident`. It answers an order with None until the run ends, and then with the outcome."""

    def __init__(
        self, simulation: Simulation, recording: Recording, panel: ControlPanel, limits: Limits
    ) -> None:
        """`limits` bound the program's commands, with an element for each channel."""
        self._simulation = simulation
        self._recording = recording
        self._panel = panel
        self._limits = limits
        self._periods_done = 0
        self._stack = ExitStack()
        self._context: contextvars.Context | None = None

    def __call__(self, order: int) -> Outcome | None:
        if self._context is None:
            # FMUs' warnings and NumPy's settings stay apart from the program's and other loops'.
            self._context = contextvars.copy_context()
        return self._context.run(self._take, order)

    def abandon(self) -> None:
        """Free its plant, if the run has begun and no order has ended it."""
        if self._context is not None:
            self._context.run(self._stack.close)

    def _take(self, order: int) -> Outcome | None:
        try:
            if order > 0:
                has_ended = self._advance(order)
            elif order == BEGIN:
                self._begin()
                has_ended = False
            else:
                has_ended = True
            if not has_ended:
                return None
            end = self._recording.time if order == STOP else self._clock.stop_time
            outcome = Outcome("completed", end)
        except DivergenceError as error:
            outcome = error.outcome
        except SimulationError as error:
            outcome = Outcome.after(error.failure, self._recording.time)
        except BaseException:
            self._stack.close()
            raise
        self._stack.close()
        return replace(outcome, warnings=tuple(self._warnings))

    def _begin(self) -> None:
        panel = self._panel
        loop = self._simulation.loop
        marks = self._recording.marks  # alone, or the FMU's log would keep the rows
        self._clock = loop.clock
        self._last_instant = loop.clock.stop_time - loop.clock.slack
        self._warnings = self._stack.enter_context(collecting_warnings(lambda: float(marks[TIME])))
        self._stack.enter_context(np.errstate(over="ignore", invalid="ignore"))
        plant = self._stack.enter_context(self._simulation.open_plant())
        tasks = (
            under_manual_control(task, panel.channels, panel.manual, self._limits)
            for task in loop.tasks
        )
        self._begun = PythonEngine(replace(loop, tasks=tuple(tasks)), plant, self._recording)
        self._signals = panel.signals
        self._set_values = panel.part("values")
        self._values = self._begun.board.values
        self._use(self._begun)
        try:
            self._begun.look()
        finally:
            np.concatenate(self._shown, out=self._signals)

    def _use(self, engine: PythonEngine | CompiledEngine) -> None:
        board = self._begun.board
        self._engine = engine
        self._shown = (
            engine.last_outputs,
            board.values,
            board.commands,
            board.means,
            board.measured,
        )

    def _advance(self, periods: int) -> bool:
        """Returns whether the run has reached its stop time."""
        self._values[...] = self._set_values
        done = self._periods_done + periods
        try:
            if not self._periods_done:
                self._cross_first_period()
                periods -= 1
            self._periods_done = done
            engine = self._engine
            while periods > _STRETCH and not engine.finished:
                engine.run(_STRETCH)
                periods -= _STRETCH
            engine.run(periods)
            if done * self._clock.period < self._last_instant:
                engine.look()
                return False
            engine.run(1)  # the row at the stop time belongs to the period that begins there
            return True
        finally:
            np.concatenate(self._shown, out=self._signals)

    def _cross_first_period(self) -> None:
        """In Python, as in any run, since the controllers start in it."""
        begun = self._begun
        begun.run(1)
        if self._simulation.compiled:
            assert isinstance(begun.plant, NativePlant)
            self._use(CompiledEngine(begun, begun.plant))
