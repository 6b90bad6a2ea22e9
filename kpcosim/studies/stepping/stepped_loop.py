"""The loop that `kpcosim.start` gives."""

import math
import os
import warnings
import weakref
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, Literal, Self

from numpy.typing import ArrayLike

from kpcosim.base.signals import Vector
from kpcosim.errors import InputError, SimulationError
from kpcosim.host.isolation import PrivateArray, SharedArray, end_of_an_fmu
from kpcosim.host.processes import ChildDiedError, ChildStalledError
from kpcosim.host.residents import Resident, in_child
from kpcosim.report.result import frame
from kpcosim.scenario.initial import initial_table, with_initial_state
from kpcosim.simulation import runs
from kpcosim.simulation.compiled_loop import compile_loop
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.outcome import Outcome
from kpcosim.simulation.peak_detector import loop_library
from kpcosim.simulation.program import Program
from kpcosim.simulation.recording import Recording
from kpcosim.simulation.simulation import Simulation
from kpcosim.simulation.stepping.engines import stepping_library
from kpcosim.simulation.stepping.episode import BEGIN, STOP, Episode
from kpcosim.simulation.stepping.panel import ControlPanel
from kpcosim.studies.stepping.signals import LoopSignals
from kpcosim.studies.wording import start_failure

if TYPE_CHECKING:
    from pandas import DataFrame

Values = Mapping[str, ArrayLike | None]


class SteppedLoop:
    """A scenario's sampled run, which waits for your program between its periods.

    `kpcosim.start` makes it. `loop["V"]` is a signal now, and `loop["V[2]"]` one element. Each
    column of `rows` can be read so, and each load and reference. All are in SI units.

    Attributes:
        time: In seconds.
        period: That of one step, in seconds: the shortest sampling period.
        stop_time: The scenario's, in seconds.
        finished: Whether the run has ended, for any reason.
        status: `running`, `completed`, `diverged`, `failed`, or `stopped` by an early `close`.
        message: Why the run diverged or failed.
        warnings: Those on the scenario, and once the run has ended those of its FMUs.
    """

    def __init__(self, experiment: Experiment, *, isolate: bool = True) -> None:
        self.period = experiment.clock.period
        self.stop_time = experiment.clock.stop_time
        self.time = 0.0
        self.finished = True
        self.status: Literal["running", "completed", "diverged", "failed", "stopped"] = "stopped"
        self.message = ""
        self.warnings: list[str] = []
        self._isolate = isolate
        self._is_closed = False
        self._of_run = ExitStack()
        of_loop = ExitStack()
        self._release = weakref.finalize(self, _release, os.getpid(), self._of_run, of_loop)
        try:
            program = of_loop.enter_context(Program(keep_loaded=True))
            self._experiment = of_loop.enter_context(experiment.opened(program))
            self.reset()
        except BaseException:
            self._release()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<SteppedLoop of {self._experiment.name}: {self.status} at t = {self.time:g} s>"

    def __getitem__(self, name: str) -> Any:
        return self.time if name == "time" else self._signals.read(name)

    def __contains__(self, name: object) -> bool:
        return name in self._signals.readable

    @property
    def outputs(self) -> dict[str, Vector]:
        """The plant's true outputs now, by name."""
        return {name: values.copy() for name, values in self._signals.outputs.items()}

    @property
    def measured(self) -> dict[str, Vector]:
        """The outputs as the sensors give them to the controller, with this instant's sample."""
        return {name: values.copy() for name, values in self._signals.measured.items()}

    @property
    def signals(self) -> dict[str, int]:
        """The size of each signal that can be read."""
        return {name: len(values) for name, values in self._signals.readable.items()}

    @property
    def settable(self) -> dict[str, int]:
        """The size of each signal that can be set."""
        return dict(self._signals.settable)

    @property
    def input_limits(self) -> tuple[Vector, Vector]:
        """The lowest and the highest u, to which yours is clipped. They may be infinite."""
        limits = self._signals.command_limits()
        u = self._panel.channels["u"]
        return limits.lower[u], limits.upper[u]

    @property
    def rows(self) -> "DataFrame":
        """Those recorded so far, as in `RunResult.sampled`. They outlast a crash and `close`."""
        return frame(self._recording.rows.copy(), self._recording.columns)

    def set(self, values: Values | None = None, /, **signals: ArrayLike | None) -> None:
        """Set loads, references, switches or commands from now on, as an event would.

        A value holds until you or an event of the scenario set another. A command, such as `u`,
        replaces the controller's from its next sample on, and passes its limits, delay and PWM.
        The controller goes on computing, and `u=None` gives the input back to it.

        Args:
            values: By a signal's name or an element's, as in `{"load_power[2]": 500}`.
            **signals: By a signal's name. One number stands for all elements.

        Raises:
            InputError: A name or a value is wrong, and nothing was set. Or the run has ended.
            SimulationError: The run has diverged or failed.
        """
        if self.finished:
            raise self._ended()
        self._signals.write(signals if values is None else _merged(values, signals))

    def step(
        self,
        values: Values | None = None,
        /,
        *,
        periods: int = 1,
        until: float | None = None,
        **signals: ArrayLike | None,
    ) -> None:
        """Set signals as `set` does, and go on by one period, or as far as is asked.

        No step passes the stop time. One in which the run diverges or fails sets `status` and
        `message`, and gives a RuntimeWarning.

        Args:
            values: As for `set`.
            periods: How many to go on for.
            until: In its place, a time in seconds. The step ends with the period that reaches it.
            **signals: As for `set`.

        Raises:
            InputError: An argument is wrong, and nothing has changed. Or the run has ended.
            SimulationError: The run has diverged or failed in an earlier step.
        """
        if self.finished:
            raise self._ended()
        if until is not None or type(periods) is not int or periods != 1:
            periods = self._periods(periods, until)
        if values is not None:
            signals = _merged(values, signals)
        if signals:
            self._signals.write(signals)
        self._give(periods)
        if not self.finished:
            self._periods_done += periods
            self.time = self._periods_done * self.period
        elif self.status != "completed":
            warnings.warn(self.message, RuntimeWarning, stacklevel=2)

    def reset(self, *, seed: int | None = None, initial: Mapping[str, Any] | None = None) -> None:
        """Begin again at time 0, with nothing set and no rows. Nothing is built or compiled.

        Args:
            seed: For this run, in place of `sampling.seed`: of noise, jitter and losses.
            initial: For this run, values over those of the scenario's `[initial]`, as in
                `{"V": 370, "controller.xi": 0}`. The first that states new entries of a memory
                compiles the controller's start once.

        Raises:
            InputError: An argument is wrong, or the loop is closed.
            SimulationError: The plant fails before its first step.
        """
        if self._is_closed:
            raise self._ended()
        experiment = self._experiment
        if seed is not None:
            if not _is_whole(seed) or seed < 0:
                raise InputError(f"seed is {seed!r}. Write a whole number from 0 up.")
            experiment = _with_seed(experiment, int(seed))
        if initial is not None:
            experiment = with_initial_state(experiment, initial_table(initial, experiment))
        simulation = runs.sampled(experiment)
        self._stop()
        self._begin(experiment, simulation)
        if self.status == "failed":
            raise SimulationError(start_failure(self.message))
        if self.finished:
            warnings.warn(self.message, RuntimeWarning, stacklevel=2)

    def close(self) -> None:
        """Free the plant, its files and its process. The rows and signals can still be read."""
        self._is_closed = True
        try:
            self._stop()
        finally:
            self._release()

    def _begin(self, experiment: Experiment, simulation: Simulation) -> None:
        loop = simulation.loop
        loop_library()  # here, where no time limit runs
        if simulation.compiled:
            compile_loop(loop)
            stepping_library()
        timeout = simulation.timeout
        if not self._isolate and experiment.controller.timeout is None:
            timeout = None
        zeros = PrivateArray if timeout is None else SharedArray
        recording = Recording(len(loop.clock.row_times), loop.columns, loop.detection, zeros)
        self._simulation = simulation
        self._recording = recording
        self._panel = ControlPanel(
            loop.outputs, loop.channels(experiment.plant.fmu.binding.inputs), zeros
        )
        self._signals = LoopSignals(experiment, loop, self._panel)
        episode = Episode(simulation, recording, self._panel, self._signals.command_limits())
        self._order: Resident = episode
        if timeout is None:
            self._of_run.callback(episode.abandon)
        else:
            child = in_child(episode, timeout, lambda: recording.time)
            self._order = self._of_run.enter_context(child)
        self._periods_done = 0
        self.time = 0.0
        self.finished = False
        self.status = "running"
        self.message = ""
        self.warnings = list(experiment.warnings)
        self._give(BEGIN)

    def _give(self, order: int) -> None:
        try:
            outcome = self._order(order)
        except (ChildDiedError, ChildStalledError) as end:
            outcome = self._after_the_process(end)
        except BaseException as error:  # within a step, so that it cannot go on
            message = "Interrupted." if isinstance(error, KeyboardInterrupt) else str(error)
            self._end(Outcome("failed", self._recording.time, message))
            raise
        if outcome is not None:
            self._end(outcome)

    def _after_the_process(self, end: ChildDiedError | ChildStalledError) -> Outcome:
        simulation = self._simulation
        assert simulation.timeout is not None
        message = simulation.loop.post_mortem(end) or end_of_an_fmu(end, simulation.timeout)
        failure = SimulationError(message).failure
        if simulation.blamed:
            failure = simulation.blamed(failure)
        return Outcome.after(failure, self._recording.time)

    def _end(self, outcome: Outcome) -> None:
        self.finished = True
        self.status = outcome.status
        self.time = outcome.time
        self.message = outcome.message
        self.warnings += outcome.warnings
        self._of_run.close()

    def _stop(self) -> None:
        if not self.finished:
            self._give(STOP)
            if self.status == "completed":
                self.status = "stopped"

    def _ended(self) -> Exception:
        """The error for an order that comes too late."""
        if self._is_closed:
            return InputError("The loop is closed. Call kpcosim.start for a new one.")
        if self.status in ("diverged", "failed"):
            return SimulationError(
                f"The run has {self.status}, and cannot go on. Call reset to begin again. "
                f"The cause: {self.message}"
            )
        return InputError(
            f"The run has ended at t = {self.time:g} s. Call reset to begin again, or start "
            "with a later simulation.stop_time."
        )

    def _periods(self, periods: int, until: float | None) -> int:
        """Those of a step, with no more than are left."""
        left = math.ceil(self.stop_time / self.period) - self._periods_done
        if not _is_whole(periods) or periods < 1:
            raise InputError(f"periods is {periods!r}. Write a whole number from 1 up.")
        if until is None:
            return min(int(periods), left)
        if periods != 1:
            raise InputError("A step takes periods or until, and not both.")
        slack = self._experiment.clock.slack
        if not isinstance(until, Real) or not until > self.time + slack:
            raise InputError(f"until is {until!r}. Write a time in seconds after {self.time:g}.")
        reached = math.ceil((min(until, self.stop_time) - slack) / self.period)
        return max(reached - self._periods_done, 1)


def _with_seed(experiment: Experiment, seed: int) -> Experiment:
    """For all that is random in it, as `sampling.seed` is."""
    seeded = []
    for each in experiment.controller.controllers:
        design = each.design
        if design.links:
            design = replace(design, links=replace(design.links, seed=seed))
        hardware = replace(each.hardware, seed=seed)
        clocks = tuple(
            replace(clock, jitter=replace(clock.jitter, seed=seed)) if clock.jitter else clock
            for clock in each.clocks
        )
        seeded.append(replace(each, design=design, hardware=hardware, clocks=clocks))
    return replace(experiment, controller=replace(experiment.controller, controllers=tuple(seeded)))


def _merged(values: Values, signals: Values) -> dict[str, ArrayLike | None]:
    if not isinstance(values, Mapping):
        raise InputError(
            "Give each value with its signal's name, as in u=0.5 or {'u[1]': 0.5}. For a longer "
            "step write periods=... or until=...."
        )
    return {**values, **signals}


def _is_whole(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _release(owner: int, of_run: ExitStack, of_loop: ExitStack) -> None:
    if os.getpid() == owner:  # a fork has a copy of each loop, and owns none
        with of_loop:
            of_run.close()
