"""A system on its way through time: its state, inputs, clock and pending events.

Both the error-controlled solver and the midpoint rule move one along. `course.c` is the same in C.
"""

import contextlib
import ctypes
from dataclasses import replace
from typing import Any, Protocol, cast, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from kpcosim.base.failures import Failure, FailureKind
from kpcosim.base.protocols import System
from kpcosim.base.signals import Layout, Vector
from kpcosim.errors import SimulationError
from kpcosim.host.abi import CompilableSystem, NativePlant, PlantStruct
from kpcosim.solvers.sources import allocate, library
from kpcosim.solvers.sparsity import plan

# Relative to the time. It covers an event clock that sums some thousand periods.
_SAME_TIME = 1e-12


@runtime_checkable
class NeedsSlopes(Protocol):
    """A system whose derivatives depend on dv/dt. A course keeps that in this array."""

    input_slopes: Vector


def with_signal(failure: Failure, observed: Any, outputs: Layout) -> Failure:
    """Names the first output that shows the failing state alone. `observed` is ∂h/∂x."""
    rows, columns = observed.nonzero()
    showing = rows[(np.bincount(rows)[rows] == 1) & (columns == failure.index)]
    if not failure.kind.of_a_state or not len(showing):
        return failure
    return replace(failure, signal=outputs.columns()[showing[0]])


def _located(failure: Failure, system: System, x: Vector, v: Vector) -> Failure:
    """With the signals at the last point that the system has accepted."""
    with contextlib.suppress(SimulationError):
        y = system.observe(failure.time or 0.0, x, v)
        failure = failure.seen(system.inputs.split(v) | system.outputs.split(y))
    return with_signal(failure, system.patterns()[2], system.outputs)


def _start_arrays(system: System) -> tuple[Vector, Vector, Vector]:
    """The state, the inputs and their slopes, for a course to write to."""
    x, v = (np.array(start, dtype=float) for start in (system.start_state, system.start_inputs))
    return x, v, system.input_slopes if isinstance(system, NeedsSlopes) else np.zeros(len(v))


class Course:
    """A `Plant`, once a subclass has said how it crosses a step."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.inputs = system.inputs
        self.outputs = system.outputs
        self.x, self.v, self.slopes = _start_arrays(system)
        self.z = np.zeros(0)  # the indicators at `now`
        self.start = self.step = 0.0  # of the present call
        self.now = 0.0  # the last time that the system has accepted
        self.next_time = np.inf
        self._held = self.v
        self._ramping = False
        try:
            self.update(self.v)
        except SimulationError as error:
            raise self._failed(error) from None

    def read(self) -> Vector:
        try:
            return self.system.observe(self.now, self.x, self.v)
        except SimulationError as error:
            raise self._failed(error) from None

    def advance(self, time: float, step: float, inputs: Vector, slopes: Vector | None) -> None:
        try:
            self.cross(self._begin(time, step, inputs, slopes))
        except SimulationError as error:
            raise self._failed(error) from None

    def cross(self, changed: bool) -> None:
        """Go from `start` by `step`. `changed` says whether f has changed since the last step."""
        raise NotImplementedError

    def _failed(self, error: SimulationError) -> SimulationError:
        failure = replace(error.failure, time=self.now)
        return SimulationError(_located(failure, self.system, self.x, self.v))

    def _begin(self, time: float, step: float, inputs: Vector, slopes: Vector | None) -> bool:
        """Take on a call's inputs and handle the events at its start. True if f has changed."""
        self.start = time
        self.step = step
        self._held = np.array(inputs, dtype=float)
        self._ramping = slopes is not None
        wanted = 0.0 if slopes is None else slopes
        bent = bool((self.slopes != wanted).any())
        self.slopes[:] = wanted

        due = self.next_time <= time + self._round_off()
        self.now = max(self.now, time, self.next_time if due else 0.0)
        if due or (self._held != self.v).any():
            self.update(self._held)
            return True
        return bent

    def at(self, elapsed: float) -> float:
        """Set v for `elapsed` after the call's start, and return the time to tell the system."""
        if self._ramping:
            self.v = self._held + self.slopes * elapsed
        return max(self.now, min(self.start + elapsed, self.next_time))

    def interrupted(self) -> bool:
        """Whether the next time event comes before the call's end, by more than round-off."""
        return self.next_time < self.start + self.step - self._round_off()

    def update(self, after: Vector) -> None:
        """Handle an event at `now`, in which the inputs go from v to `after`."""
        x, self.next_time = self.system.update(self.now, self.x, self.v, after)
        self.x = np.array(x)
        self.v = after
        if self.system.indicator_count:
            self.z = np.array(self.system.indicators(self.now, self.x, self.v))

    def derivatives(self, elapsed: float, x: Vector) -> Vector:
        t = self.at(elapsed)
        rates = self.system.derivatives(t, x, self.v)
        if not np.isfinite(rates).all():
            wrong = int(np.argmax(np.isinf(rates) if np.isinf(rates).any() else np.isnan(rates)))
            raise SimulationError(Failure(FailureKind.NOT_FINITE, wrong, float(rates[wrong])))
        return rates

    def indicators(self, elapsed: float, x: Vector) -> Vector:
        t = self.at(elapsed)
        return np.array(self.system.indicators(t, x, self.v))

    def crossed(self, z: Vector) -> NDArray[np.bool_]:
        """Which indicators are on another side in `z` than at `now`."""
        return np.not_equal(z > 0, self.z > 0)

    def complete_step(self) -> bool:
        return self.system.complete_step(self.now, self.x, self.v)

    def _round_off(self) -> float:
        return min(_SAME_TIME * (self.start + self.step), self.step / 4)


def native_course(system: System, method: str, setting: float, *, whole_steps: bool) -> NativePlant:
    """The plant that the C functions `kp_METHOD_bytes` and `kp_METHOD_open` make of a system."""
    compilable = cast(CompilableSystem, system)
    struct = compilable.native()
    compiled = library()
    table = plan(system.patterns()[0])
    arrays = (*_start_arrays(system), table, np.array(system.nominals, dtype=float))
    memory = allocate(compiled[f"kp_{method}_bytes"], ctypes.byref(struct), table.ctypes)
    failed = compiled[f"kp_{method}_open"](
        memory.ctypes, ctypes.byref(struct), *(a.ctypes for a in arrays), ctypes.c_double(setting)
    )
    plant = NativePlant(
        PlantStruct.from_buffer(memory.data),
        system.inputs,
        system.outputs,
        whole_steps=whole_steps,
        explain=lambda failure: _located(compilable.explain(failure), system, *arrays[:2]),
        owner=(struct, arrays, memory),
    )
    if failed:
        raise plant.failure()
    return plant
