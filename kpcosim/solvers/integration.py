"""A system under an error-controlled solver, with its events, as a plant.

`integration.c` is the same in C, on the solver of `solver.h`.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray

from kpcosim.base.failures import Failure, FailureKind
from kpcosim.base.protocols import Plant, System
from kpcosim.base.signals import Vector
from kpcosim.errors import InputError, SimulationError
from kpcosim.solvers.course import Course, native_course
from kpcosim.solvers.pulses import Scan

_EPSILON = float(np.finfo(float).eps)
_RAPID_GAP = 1e-9  # relative to the time
_RAPID_CROSSINGS = 8
_BURST_EVENTS = 1000
_BURST_SPAN = 1e-4  # relative to the call's step


@contextmanager
def integrated(system: System, *, tolerance: float, compiled: bool) -> Iterator[Plant]:
    """The plant of a system at time 0. With `compiled`, a `NativePlant` on the system's C face.

    The error allowed in each solver step is `tolerance * (system.nominals + |x|)`.
    """
    if not 0 < tolerance < 1:
        raise InputError(f"The solver's tolerance is {tolerance}. Write one such as 1e-8.")
    if compiled:
        yield native_course(system, "integration", tolerance, whole_steps=False)
    else:
        yield _Integration(system, tolerance)


class _Integration(Course):
    whole_steps = False

    def __init__(self, system: System, tolerance: float) -> None:
        from kpcosim.solvers.lsoda import Lsoda

        super().__init__(system)
        pattern = system.patterns()[0]
        self._solver = (
            Lsoda(self.derivatives, pattern, tolerance, system.nominals) if len(self.x) else None
        )
        self._scan = Scan(self)
        self._elapsed = 0.0  # since the call's start
        self._crossed_at = np.zeros(system.indicator_count)
        self._streak = np.zeros(system.indicator_count, dtype=int)
        self._burst = 0
        self._burst_start = 0.0

    def cross(self, changed: bool) -> None:
        if changed and self._solver:
            self._solver.restart()
        self._elapsed = 0.0
        while self._elapsed < self.step:
            timed = self.interrupted()
            stop = max(self.next_time - self.start, self._elapsed) if timed else self.step
            event = self._elapsed < stop and self._accepted_step(stop)
            self.now = self.at(self._elapsed)
            if timed and self._elapsed == stop:
                self.now = max(self.now, self.next_time)
                event = True
            if self.complete_step() or event:
                self._handle_event()

    def _accepted_step(self, stop: float) -> bool:
        """One accepted step towards `stop`. True if a state event has cut it short."""
        if not self.system.indicator_count:
            self._step_towards(stop)
            return False
        start = self._elapsed
        self._step_towards(min(stop, start + self._reach()))
        state_at = self._solver.interpolant() if self._solver else lambda _: self.x
        if (found := self._scan.first_crossing(start, self._elapsed, state_at)) is None:
            self.z = self._scan.last
            return False
        self._elapsed = found
        self.x = state_at(found)
        self._locate(start, state_at)
        self._note_crossings(self.crossed(self.indicators(self._elapsed, self.x)))
        return True

    def _step_towards(self, stop: float) -> None:
        taken = limit = stop - self._elapsed
        if self._solver:
            taken, self.x = self._solver.step(self._elapsed, limit, self.x, self._resolution())
        self._elapsed = stop if taken == limit else min(self._elapsed + taken, stop)

    def _resolution(self) -> float:
        return 8 * _EPSILON * (self.start + self.step)

    def _reach(self) -> float:
        """An indicator that has just crossed may soon come back, as a bouncing ball's does.

        So a step is no longer than the time since the last crossing, once that is a fair share of
        the call.
        """
        since = self.start + self._elapsed - float(self._crossed_at.max())
        return max(self._resolution(), since, min(16 * since, 1e-3 * self.step))

    def _locate(self, start: float, state_at: Callable[[float], Vector]) -> None:
        """Go back to just past the first crossing of the last step."""
        while self._elapsed - start > self._resolution():
            middle = (start + self._elapsed) / 2
            x = state_at(middle)
            if self.crossed(self.indicators(middle, x)).any():
                self._elapsed = middle
                self.x = x
            else:
                start = middle

    def _note_crossings(self, crossed: NDArray[np.bool_]) -> None:
        t = self.start + self._elapsed
        rapid = t - self._crossed_at[crossed] < _RAPID_GAP * (self.start + self.step)
        self._streak[crossed] = np.where(rapid, self._streak[crossed] + 1, 0)
        self._crossed_at[crossed] = t
        if self._streak.max() >= _RAPID_CROSSINGS:
            raise SimulationError(Failure(FailureKind.CHATTER, int(self._streak.argmax())))

    def _handle_event(self) -> None:
        if self.now - self._burst_start > _BURST_SPAN * self.step:
            self._burst = 0
            self._burst_start = self.now
        self._burst += 1
        if self._burst > _BURST_EVENTS + 2 * self.system.indicator_count:
            span = self.now - self._burst_start
            raise SimulationError(Failure(FailureKind.EVENT_BURST, self._burst, span))
        if self._solver:
            self._solver.restart()
        self.update(self.v)
